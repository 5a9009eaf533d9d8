"""Other pulses in a record, at any delay, as columns of its fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..cells import Cells
from ..template import spline
from ..template.arrays import filled
from ..template.templates import MEANS, Templates
from .binned import RawPulses

#: A record whose first sample is above this share of the peak is taken to begin after the rise.
RISEN = 0.2
#: In so many bins a delayed pulse may be off by the error of its interpolation. A sharp rise spoils
#: up to three neighbouring samples.
ROUGH_BINS = 3
#: Pulses before the record are tried with their rise these fractions of its length before it.
BEFORE = np.array([1 / 2, 1 / 4, 1 / 8, 1 / 16])


@dataclass(frozen=True)
class OtherPulses:
    """The delayed pulses of n cells. Delays (e, P) count from time 0, and NaN is a free place.

    Attributes
    ----------
    averaged
        (n,): whether the samples are means over the bins of a long record.
    raw, edges, period
        For those cells: the pulses, the edges (n, N + 1) of the bins, and the time (n,) between
        raw samples.
    rise
        (n,): the time at which the pulse rises.
    onset
        (n,): the time before which it is taken to be zero, if its rise was never seen.
    """

    pulses: Templates
    averaged: np.ndarray
    raw: RawPulses | None
    edges: np.ndarray
    period: np.ndarray
    rise: np.ndarray
    onset: np.ndarray

    @classmethod
    def of(cls, cells: Cells, pulses: Templates) -> OtherPulses:
        times, spacing, shape = pulses.times, pulses.spacing, cells.shape
        edges, raw = cells.column("record_edges", times.shape[1] + 1), None
        averaged = np.diff(edges).max(axis=1) > 1
        if averaged.any():
            if (mean_pulse := cells.carried.get("record_pulse")) is None:
                raise ValueError("--multi-pulse needs the column record_pulse for long records")
            raw = RawPulses.of(mean_pulse, edges, shape)
        period = np.ptp(times, axis=1) / np.ptp(edges[:, 1:] + edges[:, :-1], axis=1) * 2

        if cells.fit.pedestal:  # The shape then has an arbitrary offset.
            shape = shape - shape.min(axis=1, keepdims=True)
        risen = shape[:, 0] > RISEN * shape.max(axis=1)
        steepest = (np.diff(shape) / np.diff(times)).argmax(axis=1, keepdims=True)
        rise = np.take_along_axis(times, steepest + np.arange(2), axis=1).mean(axis=1)
        rise = np.where(risen, times[:, 0] - spacing / 4, rise)
        first_seen = times[:, 0] - pulses.arrivals[:, 2] * pulses.arrival
        onset = np.where(risen, first_seen - spacing / 2, -np.inf)
        return cls(pulses, averaged, raw, edges, period, rise, onset)

    def trial_delays(self, rows: np.ndarray) -> np.ndarray:
        """Return the delays that put the rise on each sample, between them, and outside them."""
        times = self.pulses.times[rows]
        before = times[:, :1] - np.ptp(times, axis=1, keepdims=True) * BEFORE
        between, after = (times[:, 1:] + times[:, :-1]) / 2, times[:, -1:]
        after = after + self.pulses.spacing[rows, None] / 2
        return np.sort(np.hstack([before, times, between, after])) - self.rise[rows, None]

    def shapes(self, rows: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """Return the pulses (e, P, N) at the reference amplitude."""
        return self._sampled(rows, delays, derivative=0)

    def slopes(self, rows: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """Return how `shapes` change with the delay."""
        return self._sampled(rows, delays, derivative=1)

    def modes(self, rows: np.ndarray, delays: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return the ways (e, R, N), in counts, in which such pulses may differ from `shapes`.

        Beside the modes of variation they are the changes towards the lowest and the highest
        amplitude, since a pulse that rides on another need not have the shape of its own
        amplitude; and the `roughness`.
        """
        pulses, rough = self.pulses, self.roughness(rows, delays, amplitudes)
        if not (delays.size and pulses.terms[rows, 1:].any()):
            return rough
        times, shape = self._times(rows, delays), (len(rows), -1, *delays.shape[1:], rough.shape[2])
        curves = spline.evaluate(pulses.knots, pulses.curves, rows, times)
        curves = (curves * (times > self.onset[rows, None])[:, None]).reshape(shape)
        scale = pulses.variance_scale(rows[:, None], amplitudes) * pulses.variation[rows, None]
        ways = [curves[:, MEANS:] * np.sqrt(scale)[:, None, :, None]]
        if pulses.nonlinear[rows].any():
            u = pulses.amplitude_position(rows[:, None], pulses.amplitudes[rows][:, [0, 2]])
            u = u[:, :, None, None]
            ways.append(u * (curves[:, 1:2] + u * curves[:, 2:3]) * amplitudes[:, None, :, None])
        return np.hstack([np.hstack(ways).reshape(len(rows), -1, rough.shape[2]), rough])

    def roughness(self, rows: np.ndarray, delays: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Return the errors of `shapes` in long records as modes (e, R, N), in counts."""
        size = self.edges.shape[1] - 1
        if self.raw is None or not delays.size:
            return np.zeros((len(rows), 0, size))
        errors = self.raw.errors(rows, self._edges(rows, delays))
        errors *= (amplitudes * self.averaged[rows, None])[:, :, None]
        worst = np.argsort(abs(errors))[:, :, -ROUGH_BINS:, None]
        return (errors[:, :, None] * (worst == np.arange(size))).reshape(len(rows), -1, size)

    def _sampled(self, rows: np.ndarray, delays: np.ndarray, derivative: int) -> np.ndarray:
        values, binned = np.zeros((*delays.shape, self.edges.shape[1] - 1)), self.averaged[rows]
        if delays.size and not binned.all():
            own, times = rows[~binned], self._times(rows[~binned], delays[~binned])
            curve = self.pulses.shape(own, times, None, derivative) * (-1) ** derivative
            curve *= times > self.onset[own, None]
            values[~binned] = curve.reshape(len(own), -1, values.shape[-1])
        if delays.size and self.raw is not None:
            own, edges = rows[binned], self._edges(rows[binned], delays[binned])
            if derivative:  # A difference over half a sample also serves a sharp rise.
                change = self.raw.means(own, edges - 0.25) - self.raw.means(own, edges + 0.25)
                values[binned] = 2 * change / self.period[own, None, None]
            else:
                values[binned] = self.raw.means(own, edges)
        return values * np.isfinite(delays)[:, :, None]

    def _times(self, rows: np.ndarray, delays: np.ndarray) -> np.ndarray:
        """Return the times (e, P·N) within the pulses at which the samples fall."""
        times = self.pulses.times[rows, None] - filled(delays)[:, :, None]
        return times.reshape(len(rows), times.shape[1] * times.shape[2])

    def _edges(self, rows: np.ndarray, delays: np.ndarray) -> np.ndarray:
        return self.edges[rows, None] - (filled(delays) / self.period[rows, None])[:, :, None]
