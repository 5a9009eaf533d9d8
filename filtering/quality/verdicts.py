"""What the Q² distribution of a cell says about the cell."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri

from ..ofc import Filter, apply
from ..sums.cell_sums import Arrays
from ..sums.columns import Counts, Trend
from .bands import q2_growth
from .histograms import chi2_distance, value_at_rank
from .medians import FALSE_ALARM

#: The Kolmogorov–Smirnov distance from χ² that is let pass, beyond statistical scatter. A noise
#: level that is stated 2% wrong gives about this.
KS_TOLERANCE = 0.02
#: Amplitudes whose RMS is below this share of their mean cannot show a dependence on amplitude.
LEAST_SPREAD = 0.125
#: A factor on Q² whose logarithm is below this is within `KS_TOLERANCE`, and no other noise.
LEAST_NOISE_CHANGE = 0.04
#: Q² comes from noise if it grows with a lower power of the amplitude than this. A misfit of the
#: shape gives up to 2, and pile-up, which raises both, gives a few tenths.
NOISE_GROWTH = 0.6


def quantile_of(histograms: np.ndarray, edges: np.ndarray, fraction: float) -> np.ndarray:
    """Return a quantile of each cell's histogram; NaN for an empty one."""
    return value_at_rank(histograms, edges, fraction * histograms.sum(axis=1, dtype=float))


def follows_chi2(
    histograms: np.ndarray,
    edges: np.ndarray,
    ndf: int,
    core: float,
    chance: float = FALSE_ALARM,
    slack: np.ndarray | float = 0.0,
) -> np.ndarray:
    """Whether most events lie in the lowest `core` of a χ², and are distributed like it there."""
    distance, entries = chi2_distance(histograms, edges, ndf, chdtri(ndf, 1 - core))
    allowed = KS_TOLERANCE + np.sqrt(np.log(2 / chance) / 2 / np.maximum(entries, 1))
    return (distance < allowed + slack) & (2 * entries > histograms.sum(axis=1))


@np.errstate(all="ignore")
def chi2_scale(
    histograms: np.ndarray, edges: np.ndarray, ndf: int, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Return the factor from `low` to `high`, in steps of 1%, that best takes a χ² to each core."""
    scale = np.ones(len(histograms))
    for _ in range(3):
        core = edges <= chdtri(ndf, 1e-3) * scale[:, None]
        half = 0.5 * histograms.sum(axis=1, dtype=float, where=core)
        scale = np.fmin(
            np.fmax(value_at_rank(histograms, edges, half) / chdtri(ndf, 0.5), low), high
        )
    return np.exp(np.log(scale).round(2))


def follows_scaled_chi2(
    histograms: np.ndarray, edges: np.ndarray, ndf: int, scale: np.ndarray, slack: np.ndarray
) -> np.ndarray:
    """Like `follows_chi2` in the lowest 99%, but of `scale` times a χ², and within more `slack`."""
    found = np.zeros(len(scale), bool)
    for value in np.unique(scale):
        rows = np.flatnonzero(scale == value)
        found[rows] = follows_chi2(histograms[rows], edges / value, ndf, 0.99, slack=slack[rows])
    return found


def noise_is_misstated(
    sums: Arrays, rows: np.ndarray, edges: np.ndarray, ndf: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return in which of some cells Q² is one multiple of a χ² at all amplitudes, and the multiple.

    Whatever is wrong with the pulse grows with the amplitude, so this can only be the noise.
    """
    own = {name: sums[name][rows] for name in ("after", "bands", "growth")}
    after = own["after"]
    # A noise that is stated over three times too low makes a bad channel: see `has_excess_noise`.
    scale = chi2_scale(after, edges, ndf, np.full(len(rows), 0.01), np.full(len(rows), 9.0))
    is_multiple = follows_scaled_chi2(after, edges, ndf, scale, np.zeros(len(rows)))
    is_noise = is_multiple & (abs(np.log(scale)) > LEAST_NOISE_CHANGE)
    return is_noise & ~_grows(own), scale


def _grows(sums: Arrays) -> np.ndarray:
    """Whether Q² may grow with the amplitude. It may if the amplitudes are too alike to tell."""
    power, error = q2_growth(sums)
    return ~(abs(power) + 2 * error < NOISE_GROWTH)


def outlier_fraction(histograms: np.ndarray, edges: np.ndarray, ndf: int) -> np.ndarray:
    """Return the fraction of events in the tail of Q² beyond what a χ² puts there."""
    tail = np.searchsorted(edges, chdtri(ndf, 1e-3))
    beyond = histograms[:, tail:].sum(axis=1) / np.maximum(histograms.sum(axis=1), 1)
    return np.maximum(beyond - chdtrc(ndf, edges[tail]), 0)


def has_far_tail(histograms: np.ndarray, edges: np.ndarray, ndf: int) -> np.ndarray:
    """Whether a third of the events in the tail of Q² lie beyond four times its start."""
    near, far = (histograms[:, edges >= k * chdtri(ndf, 1e-3)].sum(axis=1) for k in (1, 4))
    return 3 * far > near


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
    trend: np.ndarray, final: Filter, scale: np.ndarray, records: np.ndarray | float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Test whether the samples, as straight lines in Ã, miss the origin in a way no fit absorbs.

    They pass through it if one shape serves all amplitudes and the pedestal is right.

    Parameters
    ----------
    trend
        The sums of `tile_sums.add_trend`.
    scale
        By how much each cell's Q² exceeds a χ².
    records
        How many records gave the pedestal, whose error is a miss too.

    Returns
    -------
    p_value, dependent
        `dependent` also requires that the effect adds 0.01 or more to the mean Q².
    """
    count, (miss, information) = Trend.of(trend).used, _miss(trend, final)
    chi2 = np.vecdot(miss, miss) / information / (scale + information / records)
    p_value = np.where(information > 1e-9 * count, chdtrc(final.ndf, chi2), np.nan)
    return p_value, (p_value < FALSE_ALARM) & (chi2 > 0.01 * count / (1 + information / records))


def _miss(trend: np.ndarray, final: Filter) -> tuple[np.ndarray, np.ndarray]:
    """Return the lines' residuals at Ã = 0 times their statistical weight, and that weight."""
    count, a, a2, s, a_s = Trend.of(trend)
    return apply(final.residual, s - a_s * (a / a2)[:, None]), count - a**2 / a2


@np.errstate(all="ignore")
def misses_by_offset(trend: np.ndarray, final: Filter) -> np.ndarray:
    """Whether one offset of all samples explains 95% of what `amplitude_dependence` finds."""
    miss, offset = _miss(trend, final)[0], final.residual.sum(axis=2)
    explained = np.vecdot(miss, offset) ** 2 / np.vecdot(offset, offset)
    return (explained > 0.95 * np.vecdot(miss, miss)) & (final.c is None)


@np.errstate(all="ignore")
def amplitudes_spread(trend: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Whether the amplitudes differ enough, beyond their `noise`, to show a dependence on them."""
    count, a, a2, _, _ = Trend.of(trend)
    mean = a / count
    # A threshold close to the noise narrows what the noise adds, so it counts only above that.
    variance = a2 / count - mean**2 - np.where(mean > 12 * noise, noise**2, 0)
    return variance > (LEAST_SPREAD * mean) ** 2


@np.errstate(all="ignore")
def has_excess_noise(sums: Arrays, edges: np.ndarray, ndf: int, judged: np.ndarray) -> np.ndarray:
    """Whether each cell has far more noise than its conditions state.

    Even its best pulses must fit three times worse than the noise allows and than those of the
    other `judged` cells. Pulses that differ from the shape do that too, so the excess must also
    look like noise: it crosses the threshold on both sides, or it is a multiple of a χ² that does
    not grow with the amplitude.
    """
    low, high = (quantile_of(sums["after"], edges, share) for share in (0.25, 0.6))
    scale = low / chdtri(ndf, 0.75)
    usual = max(np.quantile(scale[judged], 0.5, method="lower"), 1) if judged.any() else np.inf
    counts = Counts.of(sums["counts"])
    two_sided = abs(counts.negative - counts.selected) < 0.5 * counts.selected
    narrow = high / chdtri(ndf, 0.4) < 1.6 * scale
    return judged & (scale > 9 * usual) & narrow & (two_sided | ~_grows(sums))
