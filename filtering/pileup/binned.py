"""The pulse of long records at every raw sample, so that it can be averaged over any bins.

A cell's template holds near its own bins only: the mean over a wide bin is not a sample of the
pulse at the bin's middle. So a pulse that comes much later, or bins of another set-up, need this.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

#: The error of interpolating between raw samples, over the pulse's fourth difference. It covers a
#: rise that starts with a kink, and makes Q² of two simulated pulses a χ².
ROUGHNESS = 1 / 12


@dataclass(frozen=True)
class RawPulses:
    """The pulses of n cells as running sums (n, L + 1) over the raw samples, and their errors."""

    areas: np.ndarray
    error_areas: np.ndarray

    @classmethod
    def of(cls, mean_pulse: np.ndarray, edges: np.ndarray, shape: np.ndarray) -> RawPulses:
        """Bend each set-up's mean pulse (n, L) so that its bins have the learned `shape` (n, N)."""
        edges, raw = edges.astype(np.int64), np.arange(mean_pulse.shape[1])
        binned = np.diff(np.take_along_axis(_running_sum(mean_pulse), edges, 1)) / np.diff(edges)
        change = shape - binned
        # Within a bin the change is taken to be flat, though its neighbours' is another.
        steps = np.pad(abs(np.diff(change)), ((0, 0), (1, 1)))
        unknown = (steps[:, 1:] + steps[:, :-1]) / 4 * (np.diff(edges) > 1)
        bins = np.array([np.searchsorted(own[1:-1], raw, side="right") for own in edges])
        pulse = mean_pulse + np.take_along_axis(change, bins, 1)
        rough = abs(np.diff(np.pad(mean_pulse, ((0, 0), (2, 2)), "edge"), 4))
        errors = ROUGHNESS * rough + np.take_along_axis(unknown, bins, 1)
        return cls(_running_sum(pulse), _running_sum(errors))

    def means(self, rows: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Return the pulses' means (e, ..., M) between `edges` (e, ..., M + 1), in raw samples."""
        return np.diff(_cubic(self.areas, rows, edges)) / np.diff(edges)

    def errors(self, rows: np.ndarray, edges: np.ndarray) -> np.ndarray:
        """Return by how much `means` may be off."""
        return abs(np.diff(_cubic(self.error_areas, rows, edges))) / np.diff(edges)


def _running_sum(values: np.ndarray) -> np.ndarray:
    return np.pad(values.cumsum(axis=1), ((0, 0), (1, 0)))


def _cubic(areas: np.ndarray, rows: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Interpolate running sums through four points.

    The pulse is zero before the record, and keeps its last value after it.
    """
    width, rows = areas.shape[1], rows.reshape(-1, *[1] * (at.ndim - 1))
    inside = at.clip(0, width - 1)
    second = inside.astype(np.int64).clip(1, width - 3)
    a, b, c, d = (areas.take(rows * width + second + step) for step in (-1, 0, 1, 2))
    f = inside - second
    bend = (2 - f) * (a - 2 * b + c) + (1 + f) * (b - 2 * c + d)
    beyond = np.maximum(at - inside, 0) * (areas[rows, -1] - areas[rows, -2])
    return b + f * (c - b) - f * (1 - f) * bend / 6 + beyond
