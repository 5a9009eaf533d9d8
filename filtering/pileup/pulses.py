"""The pulses of some cells as columns of a fit: at any amplitude, and delayed by any time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..cells import Cells
from ..template.templates import Templates

#: A record whose first sample is above this share of the peak is taken to begin after the rise.
RISEN = 0.2
#: The first and the last decile of a Gaussian are this many times its RMS apart.
DECILES_APART = 2.56


@dataclass(frozen=True)
class Pulses:
    """The pulses of n cells: their models where they have one, and else their sampled shapes.

    Attributes
    ----------
    period
        The time between the digitiser's samples, unless the conditions have ``sample_times``.
    """

    cells: Cells
    templates: Templates | None
    period: float

    @cached_property
    def terms(self) -> np.ndarray:
        """(n, 3): whether a cell has `arrival`, `nonlinear` and `variation`."""
        return self.templates.terms if self.templates else np.zeros((len(self.cells), 3), bool)

    @cached_property
    def modelled(self) -> np.ndarray:
        return self.terms.sum(axis=1) > 0

    @property
    def arrival(self) -> np.ndarray:
        return self.terms[:, 0]

    @cached_property
    def times(self) -> np.ndarray:
        """(n, N): those of the samples."""
        size = self.cells.shape.shape[1]
        stated = self.cells.column("sample_times", size)
        return np.where(np.isnan(stated), self.period * np.arange(size), stated)

    @cached_property
    def spacing(self) -> np.ndarray:
        """(n,): the time between the closest samples."""
        return np.diff(self.times).min(axis=1)

    @cached_property
    def averaged(self) -> np.ndarray:
        """(n,): whether the samples are means over parts of a long record."""
        return np.diff(self._edges).max(axis=1) > 1

    @cached_property
    def _edges(self) -> np.ndarray:
        return self.cells.column("record_edges", self.cells.shape.shape[1] + 1)

    @cached_property
    def _areas(self) -> np.ndarray:
        """The running sum of the mean pulse of long records, from 0."""
        pulse = self.cells.carried.get("record_pulse")
        assert pulse is not None
        return np.pad(np.nan_to_num(pulse).cumsum(axis=1), ((0, 0), (1, 0)))

    @cached_property
    def usual_time(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the RMS (n,) of the arrival times that each cell's model has seen."""
        early, centre, late = (
            self.templates.typical.T if self.templates else np.zeros((3, len(self.cells)))
        )
        return centre, np.maximum((late - early) / DECILES_APART, self.spacing / 100)

    def own(
        self, rows: np.ndarray, amplitude: np.ndarray, time: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return, for e events: T and dT/dτ (e, N), the modes (e, R, N), and κ (e,)."""
        shape, slope = self.cells.shape[rows], -self.cells.derivative[rows]
        if (models := self.templates) is None:
            return shape, slope, np.zeros((len(rows), 0, shape.shape[1])), np.zeros(len(rows))
        arrival, varies = self.arrival[rows, None], models.variation[rows]
        at = self.times[rows] - np.where(arrival, time[:, None], 0)
        modelled = self.modelled[rows, None]
        derivative = np.where(arrival, models.shape(rows, at, amplitude, 1), models.slope[rows])
        return (
            np.where(modelled, models.shape(rows, at, amplitude), shape),
            np.where(modelled, -derivative, slope),
            np.where(varies[:, None, None], models.modes(rows, at), 0),
            np.where(varies, models.excess[rows], 0),
        )

    def delayed(self, rows: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """Return pulses (e, P, N) at the reference amplitude, late by `delays` (e, P); NaN gives 0.

        The cells must have `arrival`, or be `averaged`.
        """
        known, size = np.nan_to_num(delays), self.times.shape[1]
        pulses, averaged = np.zeros((*delays.shape, size)), self.averaged[rows]
        if (smooth := ~averaged).any() and delays.size:
            assert self.templates is not None
            own = rows[smooth]
            at = self.times[own, None] - known[smooth, :, None]
            values = self.templates.shape(own, at.reshape(len(own), -1)).reshape(at.shape)
            pulses[smooth] = values * (at > self._onset[own, None, None])
        if averaged.any() and delays.size:
            # A mean over a coarse part of the record is not a sample of the template at its middle.
            own = rows[averaged]
            at = (
                self._edges[own, None]
                - known[averaged, :, None] / self._raw_period[own, None, None]
            )
            below = at.clip(0, self._areas.shape[1] - 2).astype(np.int64)
            low, high = (self._areas[own[:, None, None], below + step] for step in (0, 1))
            areas = low + (np.maximum(at, 0) - below) * (high - low)
            pulses[averaged] = np.diff(areas) / np.diff(self._edges[own])[:, None]
        return pulses * np.isfinite(delays)[:, :, None]

    def delayed_modes(self, rows: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """Return the ways (e, P, R, N) in which `delayed` pulses may differ from the reference one.

        Beside the modes of variation they are the changes towards the lowest and the highest
        amplitude. A pulse that rides on another need not have the shape of its own amplitude.
        """
        (count, places), size = delays.shape, self.times.shape[1]
        if (models := self.templates) is None or not delays.size:
            return np.zeros((count, places, 0, size))
        at = (self.times[rows, None] - np.nan_to_num(delays)[:, :, None]).reshape(count, -1)
        ways = [models.modes(rows, at) * models.variation[rows, None, None]]
        if models.nonlinear[rows].any():
            low, reference, high = (models.shape(rows, at, a) for a in models.amplitudes[rows].T)
            ways.append(np.stack([low - reference, high - reference], axis=1))
        modes = np.concatenate(ways, axis=1) * (at > self._onset[rows, None])[:, None]
        return modes.reshape(count, -1, places, size).swapaxes(1, 2)

    @cached_property
    def _raw_period(self) -> np.ndarray:
        middles = (self._edges[:, 1:] + self._edges[:, :-1]) / 2
        return np.ptp(self.times, axis=1) / np.ptp(middles, axis=1)

    @cached_property
    def _risen(self) -> np.ndarray:
        shape = self.cells.shape
        if self.cells.fit.pedestal:  # The shape then has an arbitrary offset.
            shape = shape - shape.min(axis=1, keepdims=True)
        return shape[:, 0] > RISEN * shape.max(axis=1)

    @cached_property
    def _onset(self) -> np.ndarray:
        """The time before which a pulse is zero, if its rise was never seen."""
        seen = self.times[:, 0] - (self.templates.arrivals[:, 2] if self.templates else 0)
        return np.where(self._risen, seen - self.spacing / 2, -np.inf)

    def trial_delays(self, rows: np.ndarray) -> np.ndarray:
        """Return the delays that put the rise on each sample, between them, and outside them."""
        times, spacing = self.times[rows], self.spacing[rows, None]
        middles = (times[:, 1:] + times[:, :-1]) / 2
        steepest = (np.diff(self.cells.shape[rows]) / np.diff(times)).argmax(axis=1, keepdims=True)
        rise = np.take_along_axis(middles, steepest, axis=1)
        rise = np.where(self._risen[rows, None], times[:, :1] - spacing / 4, rise)
        before = times[:, :1] - np.ptp(times, axis=1, keepdims=True) / [2, 4, 8, 16]
        return np.sort(np.hstack([before, times, middles, times[:, -1:] + spacing / 2])) - rise
