"""Pulses that are continuous in time, for the simulator."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Pulse:
    """A pulse tabulated finely at rising times, in ns. It is zero outside them."""

    times: np.ndarray
    heights: np.ndarray

    def __call__(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, self.times, self.heights, 0.0, 0.0)

    def slope(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, self.times, np.gradient(self.heights, self.times), 0.0, 0.0)

    @cached_property
    def peak_time(self) -> float:
        return float(self.times[self.heights.argmax()])

    @classmethod
    def through(cls, heights: np.ndarray, slopes: np.ndarray, period: float) -> Pulse:
        """Return the smooth pulse that has these heights and slopes at 0, period, 2·period, ….

        It leaves zero half a period before the first, and is back one period after the last.
        """
        from scipy.interpolate import CubicHermiteSpline

        knots = period * np.array([-0.5, *range(len(heights) + 1)])
        spline = CubicHermiteSpline(knots, np.pad(heights, 1), np.pad(slopes, 1))
        times = period / 200 * np.arange(-100, 200 * len(heights) + 1)
        return cls(times, spline(times))

    @classmethod
    def of_scintillator(cls, rise: float, decay: float) -> Pulse:
        """Return a pulse of height 1 that begins at time 0, with these time constants."""
        times = np.linspace(0, 14 * decay, 20_001)
        heights = np.expm1(-times / rise) ** 2 * np.exp(-times / decay)
        return cls(times, heights / heights.max())


def between_samples(values: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Return each row of values (n, N) at fractional indices (n, M).

    The curve is level at each sample, and zero from one sample beyond the first and the last.
    """
    size = values.shape[1]
    padded, position = np.pad(values, ((0, 0), (1, 2))), position.clip(-1, size) + 1
    index = position.astype(int)
    left, right = (np.take_along_axis(padded, index + step, axis=1) for step in (0, 1))
    share = position - index
    return left + (right - left) * share**2 * (3 - 2 * share)
