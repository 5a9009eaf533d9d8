"""What the Q² distribution of a cell says about the cell."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri

from ..ofc import Filter, apply
from ..sums.columns import Trend
from .histograms import chi2_distance, value_at_rank

#: The Kolmogorov–Smirnov distance from χ² that is let pass, beyond statistical scatter. A noise
#: level that is stated 2% wrong gives about this.
KS_TOLERANCE = 0.02
#: The chance that a test below fires on a sound cell. A detector has 10⁵ to 10⁶ cells.
FALSE_ALARM = 1e-8


def quantile_of(histograms: np.ndarray, edges: np.ndarray, fraction: float) -> np.ndarray:
    """Return a quantile of each cell's histogram; NaN for an empty one."""
    return value_at_rank(histograms, edges, fraction * histograms.sum(axis=1, dtype=float))


def follows_chi2(
    histograms: np.ndarray, edges: np.ndarray, ndf: int, core: float, chance: float = FALSE_ALARM
) -> np.ndarray:
    """Whether most events lie in the lowest `core` of a χ², and are distributed like it there."""
    distance, entries = chi2_distance(histograms, edges, ndf, chdtri(ndf, 1 - core))
    allowed = KS_TOLERANCE + np.sqrt(np.log(2 / chance) / 2 / np.maximum(entries, 1))
    return (distance < allowed) & (2 * entries > histograms.sum(axis=1))


def outlier_fraction(histograms: np.ndarray, edges: np.ndarray, ndf: int) -> np.ndarray:
    """Return the fraction of events in the tail of Q² beyond what a χ² puts there."""
    tail = np.searchsorted(edges, chdtri(ndf, 1e-3))
    beyond = histograms[:, tail:].sum(axis=1) / np.maximum(histograms.sum(axis=1), 1)
    return np.maximum(beyond - chdtrc(ndf, edges[tail]), 0)


@np.errstate(all="ignore")
def is_clean(histograms: np.ndarray, total: np.ndarray, edges: np.ndarray, ndf: int) -> np.ndarray:
    """Whether neither the mean nor the largest Q² gives a reason to look for outliers."""
    events = histograms.sum(axis=1, dtype=float)
    highest = len(edges) - 1 - (histograms[:, ::-1] > 0).argmax(axis=1)
    mean_is_low = chdtr(ndf * events, total / 1.01) < 1 - FALSE_ALARM
    return mean_is_low & (events * chdtrc(ndf, edges)[highest] > FALSE_ALARM)


def q2_cut(
    histograms: np.ndarray, edges: np.ndarray, ndf: int, used: np.ndarray, efficiency: float
) -> np.ndarray:
    """Return the cut for cells whose Q² is no χ²: the looser of two estimates from the data.

    One is the quantile of the `used` lowest events, the other a χ² scaled to the cell's median.
    """
    measured = value_at_rank(histograms, edges, efficiency * used)
    scale = value_at_rank(histograms, edges, 0.5 * used) / chdtri(ndf, 0.5)
    return np.fmax(measured, scale * chdtri(ndf, 1 - efficiency))


@np.errstate(all="ignore")
def amplitude_dependence(
    trend: np.ndarray, final: Filter, scale: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Test whether the samples, as straight lines in Ã, miss the origin in a way no fit absorbs.

    They pass through it if one shape serves all amplitudes and the pedestal is right.

    Parameters
    ----------
    trend
        The sums of `kernels.add_trend`.
    scale
        By how much each cell's Q² exceeds a χ².

    Returns
    -------
    p_value, dependent
        `dependent` also requires that the effect adds 0.01 or more to the mean Q².
    """
    count, a, a2, s, a_s = Trend.of(trend)
    information = count - a**2 / a2
    miss = apply(final.residual, s - a_s * (a / a2)[:, None])
    chi2 = np.vecdot(miss, miss) / information / scale
    p_value = np.where(information > 1e-9 * count, chdtrc(final.ndf, chi2), np.nan)
    return p_value, (p_value < FALSE_ALARM) & (chi2 > 0.01 * count)


@np.errstate(all="ignore")
def is_noisy(
    before: np.ndarray, after: np.ndarray, edges: np.ndarray, ndf: int, judged: np.ndarray
) -> np.ndarray:
    """Whether each cell has far more noise than its conditions state.

    A cell is noisy if even its best pulses fit three times worse than the noise allows and than
    those of the other `judged` cells, and a better shape makes little difference.
    """
    low_before, low_after = (quantile_of(h, edges, 0.25) for h in (before, after))
    scale = low_after / chdtri(ndf, 0.75)
    usual = max(np.quantile(scale[judged], 0.5, method="lower"), 1) if judged.any() else np.inf
    return judged & (scale > 9 * usual) & (abs(np.log2(low_before / low_after)) < 1)
