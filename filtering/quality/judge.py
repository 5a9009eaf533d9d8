"""The verdicts on calibrated cells, from their sums."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from ..cells import Cells
from ..ofc import Filter
from ..settings import Settings
from ..status import Outcome, is_excluded
from ..sums.cell_sums import Arrays
from ..sums.columns import Counts, Moments, Trend
from ..sums.steps import Step, SumTrend
from . import noise_run, verdicts
from .advice import MODEL_OF
from .bands import CountBands, largest_misfit

#: This share of outliers is too many for any cell.
MANY_OUTLIERS = 0.2
#: The square of a shape's error, which is itself random, stays below this multiple of its mean.
EXCESS_MARGIN = 10.0


def verdict_steps(
    cells: Cells, selecting: Filter, ndf: int, excess: np.ndarray | float = 0.0
) -> tuple[tuple[Step, ...], tuple[Step, ...]]:
    """Return the steps whose sums `judge_q2` needs: those before the outlier cut, and those after.

    Parameters
    ----------
    selecting
        The filter that gives Ã. It must be the same in runs whose sums are added.
    excess
        What the error of the constants adds to the mean of Q²/Ã², if other events taught them.
    """
    limit = np.fmax(chdtri(ndf, 1e-3), cells.column("pileup_reach"))
    widening = np.broadcast_to(np.nan_to_num(excess) * EXCESS_MARGIN, len(cells))
    limits = np.column_stack([selecting.amplitude_noise, np.sqrt(limit), np.sqrt(widening)])
    return (CountBands(limits),), (SumTrend(),)


def with_constant_cells(outcome: np.ndarray, sums: Arrays, sigma: np.ndarray) -> np.ndarray:
    """Mark dead and stuck cells. Below half a count of noise, most empty records are constant."""
    counts = sums["counts"]
    records = Counts.of(counts).events - sums["faulty"]
    constant = Counts.of(counts).constant >= np.where(sigma >= 0.5, 0.95, 1) * records
    found = np.where(
        Counts.of(counts).selected + Counts.of(counts).saturated > 0, Outcome.STUCK, Outcome.DEAD
    )
    return np.where((outcome == Outcome.OK) & constant & (records >= 20), found, outcome)


def with_inverted_cells(outcome: np.ndarray, sums: Arrays) -> np.ndarray:
    """Mark the cells whose pulses are nearly all beyond the threshold on the wrong side."""
    counts = Counts.of(sums["counts"])
    inverted = counts.negative > 10 * (counts.selected + counts.saturated + 1)
    return np.where(inverted & ~is_excluded(outcome), Outcome.INVERTED, outcome)


@np.errstate(all="ignore")
def judge_q2(
    cells: Cells,
    sums: Arrays,
    ndf: int,
    judged: np.ndarray,
    settings: Settings,
    fixed: Filter | None = None,
    varies: np.ndarray | bool = False,
) -> Arrays:
    """Return the verdicts (n,) on the Q² of any pulse model, each cell on its own.

    They mean something where `judged`; `verdict_columns` says which are published.

    Parameters
    ----------
    sums
        The histogram ``after``, its ``after_total``, and the sums of `verdict_steps`, whose
        ``trend`` counts the events that are no outliers. ``q2_excess`` is as `excess` there.
    fixed
        The filter that gave Q², if the model is one fixed shape.
    varies
        Whether a cell's model has variation. Q² then understates how far pile-up has raised a
        pulse, so the largest records cannot be told from pile-up here. The `checks` judge them.
    """
    after, edges, trend = sums["after"], settings.fine_edges, Trend.of(sums["trend"])
    events, records = after.sum(axis=1, dtype=float), noise_run.noise_records(cells)
    used = Moments.of(sums["moments"]).used if fixed is not None else trend.used
    kurtosis = noise_run.pileup_kurtosis(cells)
    piled_up = np.isfinite(kurtosis)
    excess = np.nan_to_num(sums.get("q2_excess", 0) * trend.a2 / trend.used / ndf)

    restored, scale = verdicts.follows_chi2(after, edges, ndf, core=0.99), np.ones(len(after))
    doubted = np.flatnonzero(judged & ~restored & (np.isfinite(records) | (excess > 0)))
    for rows in np.array_split(doubted, len(doubted) // 16_384 + 1):
        low, high = noise_run.q2_scale_range(records[rows], ndf)
        high *= 1 + np.minimum(EXCESS_MARGIN * excess[rows], 1)
        scale[rows] = verdicts.chi2_scale(after[rows], edges, ndf, low, high)
        slack = np.minimum(0.15 * ndf / records[rows] + 0.3 * excess[rows], 0.1)
        restored[rows] = verdicts.follows_scaled_chi2(after[rows], edges, ndf, scale[rows], slack)
    # Pile-up in the covariance gives Q² the mean of a χ², but not its form.
    scatter = np.sqrt(2 * kurtosis * cells.shape.shape[1] * (1 / events + 1 / records)) / ndf
    mean_fits = abs(sums["after_total"] / events / ndf - 1) < 0.1 + 5 * scatter + 3 * excess
    restored = np.where(piled_up, mean_fits, restored)

    dependent = largest_misfit(sums["bands"]) & np.logical_not(varies)
    offset, bends = np.zeros((2, len(after)), bool)
    restored &= ~dependent
    noise = np.zeros(len(after)) if fixed is None else fixed.amplitude_noise
    if fixed is not None:
        level = np.fmax(verdicts.quantile_of(after, edges, 0.5) / chdtri(ndf, 0.5), 1)
        level = np.where(piled_up, np.sqrt(kurtosis).clip(1), level)
        chance, misses = verdicts.amplitude_dependence(sums["trend"], fixed, level, records)
        # A tail that comes from the largest pulses is a failure of the shape, not a few outliers.
        rows = np.flatnonzero(misses & ~piled_up & (scale == 1))
        restored[rows] &= verdicts.follows_chi2(after[rows], edges, ndf, core=1)
        dependent, bends = dependent | misses, chance < 1e-4
        offset = misses & verdicts.misses_by_offset(sums["trend"], fixed)
    # With a third rejected, there is no telling that the rest are the good pulses.
    restored &= used > 0.7 * events

    noise_off = np.zeros(len(after), bool)
    rows = np.flatnonzero(judged & ~restored & ~piled_up & ~dependent)
    noise_off[rows], scale[rows] = verdicts.noise_is_misstated(sums, rows, edges, ndf)

    cut = chdtri(ndf, 1 - settings.efficiency) * np.where(restored | noise_off, scale.clip(1), 1)
    rows = judged & (~restored | piled_up) & ~noise_off
    cut[rows] = verdicts.q2_cut(after[rows], edges, ndf, used[rows], settings.efficiency)
    return {
        "judged": judged,
        "chi2_restored": restored,
        "amplitude_dependent": dependent,
        "amplitude_tested": dependent | verdicts.amplitudes_spread(sums["trend"], noise),
        "pedestal_off": offset,
        "noise_off": noise_off,
        "bends": bends,
        "spread_in_time": np.zeros(len(after), bool),
        "suggested_model": np.zeros(len(after), np.int64),
        "q2_tail": np.where(piled_up, np.nan, verdicts.outlier_fraction(after, edges, ndf)),
        "q2_cut": cut if fixed is None else np.where(fixed.problem == 0, cut, np.nan),
    }


def verdict_columns(found: Arrays) -> Arrays:
    """Return the verdicts as columns of the constants. What is masked or NaN is null."""
    judged = found["judged"]
    return {
        "chi2_restored": np.ma.array(found["chi2_restored"], mask=~judged),
        "amplitude_dependent": np.ma.array(
            found["amplitude_dependent"], mask=~(judged & found["amplitude_tested"])
        ),
        "spread_in_time": np.ma.array(found["spread_in_time"], mask=~judged),
        "suggested_model": np.where(judged, MODEL_OF[found["suggested_model"]], ""),
        "q2_tail": np.where(judged, found["q2_tail"], np.nan),
        "q2_cut": found["q2_cut"],
    }
