"""Whether bands of records differ in their medians, whatever the distribution of the values.

Sort a cell's records by amplitude, say, and cut them into bands of m each. Within a band, the
values from the k-th smallest to the k-th largest are a confidence interval of its median. If two
bands come from one distribution, the chance that their intervals do not meet depends on m and k
alone. So heavy tails, pile-up and a wrong noise level cannot raise the rate of false alarms.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

#: The chance that a test fires on a sound cell. A detector has 10⁵ to 10⁶ cells.
FALSE_ALARM = 1e-8


class Medians(NamedTuple):
    """The confidence intervals (n, bands, K) of the medians of K quantities."""

    low: np.ndarray
    high: np.ndarray

    def gaps(self, margin: float = 0.0) -> np.ndarray:
        """Return by how much any two bands differ at least, (n, bands, bands), in any quantity.

        A `margin` first widens the intervals by that multiple of their widths.
        """
        widening = margin / 2 * (self.high - self.low) if margin else 0
        low, high = self.low - widening, self.high + widening
        above = (low[:, :, None] - high[:, None]).max(axis=3)
        return np.maximum(above, above.swapaxes(1, 2))


def bands_by(key: np.ndarray, most: int, least_size: int) -> np.ndarray:
    """Sort the records (n, P) into at least two bands of one size. Return indices (n, bands, m)."""
    cells, records = key.shape
    bands = min(max(records // least_size, 2), most)
    # The few records that are left over are dropped before the sorting, and so at random.
    return key[:, : records - records % bands].argsort(axis=1).reshape(cells, bands, -1)


def in_bands(values: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Return values (n, P, ...) as (n, bands, m, ...)."""
    return values[np.arange(len(values))[:, None, None], bands]


def medians_of(values: np.ndarray, bands: np.ndarray) -> Medians:
    """Return the intervals of values (n, P, K), such that no two are apart in a sound cell."""
    _, count, size = bands.shape
    ordered = np.ascontiguousarray(in_bands(values, bands).swapaxes(2, 3))
    ordered.sort(axis=3)
    left_out = _left_out(size, FALSE_ALARM / (count * (count - 1) * values.shape[2]))
    if left_out < 0:
        unknown = np.full(ordered.shape[:3], np.inf)
        return Medians(-unknown, unknown)
    return Medians(ordered[..., left_out], ordered[..., size - 1 - left_out])


@cache
def _left_out(size: int, chance: float) -> int:
    """Return how many values an interval may leave out at each end; −1 if even none are too many.

    One interval lies above another only if at most that many of its band's values are in the lower
    half of both bands together. That count is hypergeometric.
    """
    count = np.arange(size + 1)
    log_ways = gammaln(size + 1) - gammaln(count + 1) - gammaln(size - count + 1)
    log_all = gammaln(2 * size + 1) - 2 * gammaln(size + 1)
    return int((np.exp(2 * log_ways - log_all).cumsum() <= chance).sum()) - 1
