"""The formula of the cut on Q². `trial.first_trial` and `trial.choose_cuts` give it its inputs.

The cut is Q² ≤ c·scale + d·Ã², where c is a quantile of the χ². Where good pulses follow a χ²,
the scale is 1 and d is next to nothing. Noise that is understated raises the scale. A poor shape,
or pulses that truly differ from one another, add to Q² in proportion to Ã², and d lets them pass.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

#: With fewer pulses than this, medians mean nothing.
LEAST_SAMPLE = 8
#: The share of good pulses that the cut removes. It grows with the share of outliers, since a
#: tighter cut hides fewer of those.
LEAST_LOSS, MOST_LOSS, LOSS_PER_OUTLIER = 1e-4, 0.02, 0.5
#: Of a spread along one direction, the widest-tailed case, 99% is within 15 times the median.
SPREAD_MARGIN = 15
#: Q² is put down to noise if it grows more slowly than this power of Ã², where a poor shape has the
#: power 1. That can be told only if the two halves of the pulses differ by this factor in Ã².
NOISE_POWER, LEAST_LEVER = 1 / 3, 4
#: Also, the ratio of these quantiles of Q² must be at most so many times that of a χ².
BULK, WIDEST_BULK = (0.15, 0.7), 1.8


def quantile(values: np.ndarray, fraction: float, axis: int = 1) -> np.ndarray:
    """Return a quantile along an axis, passing over NaN. Far quicker than `np.nanquantile`."""
    ordered = np.sort(np.moveaxis(values, axis, -1))
    rows = ordered.reshape(-1, ordered.shape[-1])
    at = np.full(len(rows), fraction * (rows.shape[1] - 1))
    short = np.isnan(rows[:, -1])
    at[short] = fraction * np.maximum((~np.isnan(rows[short])).sum(axis=1) - 1, 0)
    low, high = (rows[np.arange(len(rows)), f(at).astype(int)] for f in (np.floor, np.ceil))
    return ((low + high) / 2).reshape(ordered.shape[:-1])


def spread(
    q2: np.ndarray, amplitudes: np.ndarray, ndf: int, narrow: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scale and the widening of good pulses' Q², from drawn ones (n, places).

    The scale is the median Q² of the smaller pulses over a χ²'s, and the widening the median of
    Q²/Ã². They are 1 and 0 unless too few pulses fit for outliers to be the cause. Outliers may
    crowd among the larger pulses, as pile-up does, so there it is enough that a third fit.
    Where Q² does not grow with the amplitude, the noise is understated, and only the scale rises.
    That needs a Q² which `is_as_narrow_as_chi2`, and `narrow` says so if a pass has shown it.
    """
    if narrow is None:
        narrow = is_as_narrow_as_chi2(quantile(q2, BULK[0]), quantile(q2, BULK[1]), ndf)
    fits = chdtri(ndf, 0.1)
    small = amplitudes <= quantile(amplitudes, 0.5)[:, None]
    scale, widening = np.ones(len(q2)), np.zeros(len(q2))
    wide = 3 * (~small & (q2 <= fits)).sum(axis=1) < (~small & (q2 >= 0)).sum(axis=1)
    wide |= 2 * (q2 <= fits).sum(axis=1) < (q2 >= 0).sum(axis=1)
    q2, small = q2[wide], small[wide]
    level = np.fmin(quantile(np.where(small, q2, np.nan), 0.5), quantile(q2, 0.5))
    scale[wide] = np.where(level > fits, level / chdtri(ndf, 0.5), 1)
    widening[wide] = quantile(q2 / amplitudes[wide] ** 2, 0.5)

    noisy = narrow[wide] & _is_the_same_at_all_amplitudes(q2, amplitudes[wide], small)
    rows = np.flatnonzero(wide)[noisy]
    scale[rows], widening[rows] = np.fmax(quantile(q2, 0.5)[noisy] / chdtri(ndf, 0.5), 1), 0
    return scale, widening


def _is_the_same_at_all_amplitudes(
    q2: np.ndarray, amplitudes: np.ndarray, small: np.ndarray
) -> np.ndarray:
    """Whether the larger half of the pulses is clearly larger, and yet fits about as well."""

    def ratio(values: np.ndarray) -> np.ndarray:
        larger, smaller = (
            quantile(np.where(half, values, np.nan), 0.5) for half in (~small, small)
        )
        return larger / smaller

    lever = ratio(amplitudes) ** 2
    return (lever > LEAST_LEVER) & (ratio(q2) < lever**NOISE_POWER)


def is_as_narrow_as_chi2(low: np.ndarray, high: np.ndarray, ndf: int) -> np.ndarray:
    """Whether a Q² with these `BULK` quantiles could be a multiple of a χ².

    In a few dozen pulses that differ widely, both halves often have one median by chance.
    """
    return high < WIDEST_BULK * chdtri(ndf, 1 - BULK[1]) / chdtri(ndf, 1 - BULK[0]) * low


def q2_cuts(ndf: int, outliers: np.ndarray, scale: np.ndarray, widening: np.ndarray) -> np.ndarray:
    """Return the table of `CutOutliers`, given the share of outliers and the `spread`."""
    loss = np.clip(LOSS_PER_OUTLIER * outliers, LEAST_LOSS, MOST_LOSS)
    losses = np.geomspace(LEAST_LOSS, MOST_LOSS, 16)
    cut = np.interp(np.log(loss), np.log(losses), chdtri(ndf, losses))
    return np.column_stack([cut * scale, SPREAD_MARGIN * widening, np.full(len(loss), np.inf)])
