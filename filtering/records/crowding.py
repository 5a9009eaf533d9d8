"""How far from its own pulse each record stays free of others."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .binning import bin_means
from .pulse import Outline
from .spectrum import MAD_TO_SIGMA

#: Another pulse is a deviation of this many times the records' scatter there, and of this share of
#: the record's own height, which a non-linear response does not reach.
SIGNIFICANCE, SHARE = 7.0, 0.05
#: With fewer records, their scatter is not known.
FEWEST = 20


@dataclass(frozen=True)
class Crowding:
    """Record i is free of other pulses from sample ``starts[i]`` up to ``stops[i]``."""

    starts: np.ndarray
    stops: np.ndarray

    def share(self, window: tuple[int, int]) -> float:
        """Return the share of the records that have another pulse in a window."""
        return float(np.mean((self.starts > window[0]) | (self.stops < window[1])))


def core(marks: Outline, length: int) -> tuple[int, int]:
    """Return the least that a window holds: some baseline, the rise, and twice as much again."""
    return max(marks.onset - marks.rise, 0), min(marks.edge + 3 * marks.rise, length)


def crowding_of(aligned: np.ndarray, pulse: np.ndarray, marks: Outline) -> Crowding | None:
    """Fit the core of each record (k, L), and see how far from it that fit holds."""
    count, length = aligned.shape
    start, stop = core(marks, length)
    if count < FEWEST:
        return None
    before = aligned[:, max(marks.onset - 3 * marks.rise, 0) : max(marks.onset - marks.rise, 1)]
    aligned, shape = aligned - np.median(before, axis=1, keepdims=True), pulse[start:stop]
    heights = aligned[:, start:stop] @ shape[:, None] / (shape @ shape)
    edges = np.append(np.arange(0, length, max(marks.rise // 2, length // 500, 1)), length)
    left = bin_means(aligned, edges) - heights * bin_means(pulse, edges)
    left = abs(left - np.median(left, axis=0))
    scatter = MAD_TO_SIGMA * np.median(left, axis=0)
    other = (left > SIGNIFICANCE * scatter) & (left > SHARE * abs(heights))
    starts = np.where(other & (edges[1:] <= start), edges[1:], 0).max(axis=1)
    stops = np.where(other & (edges[:-1] >= stop), edges[:-1], length).min(axis=1)
    return Crowding(starts, stops)
