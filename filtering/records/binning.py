"""How the records of some cells are aligned and averaged down to a few values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..compiled.jit import frozen
from .kernels import BinTables, align_and_average, swings_beyond_window

#: Noise spans about 5σ in a window, and hardly 8σ in the longest record. One that spans this many
#: times as much as its window holds a pulse elsewhere.
BEYOND_WINDOW = 3.0


@dataclass(frozen=True, eq=False)
class Binning:
    """The bins of n cells, each with N values.

    Attributes
    ----------
    edges
        (n, N + 1), int64 and rising: at a shift of 0, bin i is the mean of the samples from
        ``edges[i]`` up to, but without, ``edges[i + 1]``.
    shifts
        (n, 2), int64: the earliest and the latest shift that is tried, in samples.
    weights
        (n, N): the matched filter of a positive pulse, which chooses among the shifts.
    polarity
        (n,): +1.0 or −1.0.
    rail, undershoot_rail
        (n,): the values at which the peak and the undershoot are clipped, or NaN.
    least_height
        (n,): a record whose matched filter stays below this keeps a shift of 0, since its
        largest bump is only noise. NaN aligns every record.
    """

    edges: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray
    polarity: np.ndarray
    rail: np.ndarray
    undershoot_rail: np.ndarray
    least_height: np.ndarray

    @classmethod
    def of_one(
        cls,
        edges: np.ndarray,
        shifts: tuple[int, int],
        weights: np.ndarray,
        polarity: int,
        rails: tuple[float, float] = (np.nan, np.nan),
        least_height: float = np.nan,
    ) -> Binning:
        """Return the bins of a single cell, which is row 0."""
        numbers = np.array([polarity, *rails, least_height], float)[:, None]
        return cls(edges[None], np.array([shifts]), weights[None], *numbers)

    def apply(self, records: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values (k, N) and shifts (k,) of records (k, L) of the cells in `rows`.

        Both are zero where the row is −1. Compiled: `kernels.align_and_average`.
        """
        reach = self.edges[:, [0, -1]] + self.shifts
        if len(reach) and (reach.min() < 0 or reach.max() > records.shape[1]):
            raise ValueError(f"the bins reach beyond records of {records.shape[1]} samples")
        values = np.zeros((len(records), self.weights.shape[1]))
        found = np.zeros(len(records), np.int32)
        zero = 0.0 if records.dtype.kind == "f" else 0
        tables = BinTables(*(frozen(getattr(self, name)) for name in BinTables._fields))
        align_and_average(frozen(records), frozen(rows), tables, zero, values, found)
        return values, found

    def beyond_window(
        self, records: np.ndarray, rows: np.ndarray, shifts: np.ndarray
    ) -> np.ndarray:
        """Return which records that were not moved have their largest pulse outside the window."""
        given = map(frozen, (records, rows, self.edges, shifts))
        return swings_beyond_window(*given, BEYOND_WINDOW)


def bin_means(samples: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the means (..., N) of samples (..., L) between the edges."""
    return np.add.reduceat(samples[..., : edges[-1]], edges[:-1], axis=-1) / np.diff(edges)


def bin_centres(edges: np.ndarray) -> np.ndarray:
    """Return the middle (N,) of each bin, as a sample number."""
    return (edges[:-1] + edges[1:] - 1) / 2


def sample_weights(weights: np.ndarray, edges: np.ndarray, length: int) -> np.ndarray:
    """Return the weights (L,) of the samples that do what `weights` (N,) do to their bins."""
    widths = np.diff(edges)
    return np.pad(np.repeat(weights / widths, widths), (edges[0], length - edges[-1]))
