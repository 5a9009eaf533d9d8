"""A quantity of each cell, from a few of its records and from what its peers have."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

#: A value counts as no further than this many σ from its cell's median.
OUTLIER = 3.0
#: A cell this many σ from its peers is not drawn towards them.
UNLIKE_PEERS = 4.0
#: It takes this many values for their median to outvote a stray one.
CONFIRMED = 3


@dataclass(frozen=True)
class CellMeans:
    """The `mean` (n,) of each cell's values, its `variance`, and the `count` of the values."""

    mean: np.ndarray
    variance: np.ndarray
    count: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, cell: np.ndarray, cells: int) -> CellMeans:
        """Average values (k,) by their `cell` (k,), which is sorted. A cell without any gets 0."""
        count = np.bincount(cell, minlength=cells)
        if not len(values):
            return cls(np.zeros(cells), np.zeros(cells), count)
        steps = np.diff(values)[np.diff(cell) == 0]
        scatter = (
            _clipped_square(steps) / 2 if len(steps) else _clipped_square(values - values.mean())
        )
        ordered, start = values[np.lexsort((values, cell))], np.cumsum(count) - count
        median = (
            ordered[(start + (count - 1) // 2)[cell]] + ordered[(start + count // 2)[cell]]
        ) / 2
        limit, number = OUTLIER * np.sqrt(scatter), np.maximum(count, 1)
        mean = np.bincount(cell, median + (values - median).clip(-limit, limit), cells) / number
        return cls(mean, scatter / number, count)

    def with_peers(self, confirmed: int = 1) -> CellMeans:
        """Return each cell's best estimate, if cells scatter about a common value as a Gaussian.

        A cell with no values gets the common one. One that lies far from it keeps its own, if that
        rests on `confirmed` values or more.
        """
        seen, sure = self.count > 0, self.count >= confirmed
        peers = sure if np.count_nonzero(sure) >= CONFIRMED else seen
        if not peers.any():
            return self
        middle = np.median(self.mean[peers])
        spread = _clipped_square(self.mean[peers] - middle)
        limit = OUTLIER * np.sqrt(spread)
        common = middle + (self.mean[peers] - middle).clip(-limit, limit).mean()
        between = max(spread - self.variance[peers].mean(), 0.0)
        total = between + self.variance
        own = np.divide(between, total, out=np.ones(len(total)), where=total > 0) * seen
        own[sure & ((self.mean - common) ** 2 > UNLIKE_PEERS**2 * total)] = 1
        variance = np.where(seen, own * self.variance, between)
        return CellMeans(common + own * (self.mean - common), variance, self.count)


def _clipped_square(values: np.ndarray) -> float:
    """Return the mean square of values, of which none counts as over twice the ninth decile."""
    return float(np.mean(np.minimum(abs(values), 2 * np.quantile(abs(values), 0.9)) ** 2))
