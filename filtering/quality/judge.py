"""The verdicts on calibrated cells, from their sums."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from ..ofc import Filter
from ..settings import Settings
from ..status import Outcome
from ..sums.cell_sums import Arrays
from ..sums.columns import Counts, Moments
from . import verdicts


def with_constant_cells(outcome: np.ndarray, sums: Arrays, sigma: np.ndarray) -> np.ndarray:
    """Mark dead and stuck cells. Below half a count of noise, most empty records are constant."""
    counts = sums["counts"]
    records = Counts.of(counts).events - sums["faulty"]
    constant = Counts.of(counts).constant >= np.where(sigma >= 0.5, 0.95, 1) * records
    found = np.where(
        Counts.of(counts).selected + Counts.of(counts).saturated > 0, Outcome.STUCK, Outcome.DEAD
    )
    return np.where((outcome == Outcome.OK) & constant & (records >= 20), found, outcome)


def judge(sums: Arrays, final: Filter, judged: np.ndarray, settings: Settings) -> Arrays:
    after, edges, ndf = sums["after"], settings.fine_edges, final.ndf
    scale = np.fmax(verdicts.quantile_of(after, edges, 0.5) / chdtri(ndf, 0.5), 1)
    _, dependent = verdicts.amplitude_dependence(sums["trend"], final, scale)
    restored = verdicts.follows_chi2(after, edges, ndf, core=0.99)
    # A tail that comes from the largest pulses is a failure of the shape, not a few outliers.
    restored[dependent] &= verdicts.follows_chi2(after[dependent], edges, ndf, core=1)
    # With a third rejected, there is no telling that the rest are the good pulses.
    restored &= Moments.of(sums["moments"]).used > 0.7 * Counts.of(sums["counts"]).selected
    cut = np.where(final.problem == 0, chdtri(ndf, 1 - settings.efficiency), np.nan)
    rows = judged & ~restored
    used = Moments.of(sums["moments"]).used[rows]
    cut[rows] = verdicts.q2_cut(after[rows], edges, ndf, used, settings.efficiency)
    return {
        "judged": judged,
        "chi2_restored": restored,
        "amplitude_dependent": dependent,
        "q2_cut": cut,
    }
