"""What the fits of ``ofcal reconstruct`` find in each event."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ..template.templates import Fitted, Flag
from .arrays import ByRow


class Fault(IntEnum):
    """Why the constants cannot vouch for an event's values. The name is the event's status."""

    NONE = 0
    #: The record holds too little of the pulse, or it is too far off for a fixed shape.
    OUT_OF_TIME = 1
    #: The pulse is far higher than any that taught a non-linear shape.
    TOO_HIGH = 2
    #: Two pulses came in time for the trigger, and the larger was not the first.
    AMBIGUOUS = 3
    #: The fit did not settle, or has no solution.
    FIT_FAILED = 4


@dataclass(frozen=True)
class Measured(ByRow):
    """What was found in e events; NaN for what was not.

    Attributes
    ----------
    pedestal
        What is fitted beyond the stated one, with the sign of the pulses.
    fault
        A `Fault` for each.
    others, delays
        (e, P): the amplitudes of other pulses, 0 in free places, and their times.
    """

    amplitude: np.ndarray
    error: np.ndarray
    time: np.ndarray
    pedestal: np.ndarray
    q2: np.ndarray
    ndf: np.ndarray
    sum_x2: np.ndarray
    fault: np.ndarray
    others: np.ndarray
    delays: np.ndarray

    @classmethod
    def blank(cls, events: int, places: int = 0) -> Measured:
        amplitude, error, time, pedestal, q2, ndf, sum_x2 = np.full((7, events), np.nan)
        fault = np.full(events, Fault.FIT_FAILED, np.int8)
        others, delays = np.zeros((events, places)), np.full((events, places), np.nan)
        return cls(amplitude, error, time, pedestal, q2, ndf, sum_x2, fault, others, delays)

    @classmethod
    def of(cls, fitted: Fitted, ndf: np.ndarray) -> Measured:
        """Return the pulse model's fit of one pulse."""
        flags, events = fitted.flags, len(fitted.flags)
        return cls(
            fitted.amplitude,
            fitted.amplitude_error,
            fitted.time,
            fitted.pedestal,
            fitted.q2,
            ndf.astype(float),
            sum_x2=np.full(events, np.nan),
            fault=_FAULT_OF_FLAGS.take(flags),
            others=np.zeros((events, 0)),
            delays=np.zeros((events, 0)),
        )

    def with_places(self, places: int) -> Measured:
        """Return this with the places for other pulses cut or filled up to so many."""
        others = np.zeros((len(self.others), places))
        delays, kept = np.full(others.shape, np.nan), min(places, self.others.shape[1])
        others[:, :kept], delays[:, :kept] = self.others[:, :kept], self.delays[:, :kept]
        return replace(self, others=others, delays=delays)


def _fault_of(flags: int) -> Fault:
    if flags & Flag.OUTSIDE_RECORD:
        return Fault.OUT_OF_TIME
    if flags & Flag.BEYOND_HEIGHTS:
        return Fault.TOO_HIGH
    return Fault.FIT_FAILED if flags else Fault.NONE


_FAULT_OF_FLAGS = np.array([_fault_of(flags) for flags in range(2 * max(Flag))], np.int8)
