"""The tables of the multi-pulse fit: what may be in a record, and how likely it is beforehand."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..compiled.jit import frozen
from .stepwise import LANES, MODE, PULSE, TIME, Design, Search, Solution, fit_columns

#: Unless its jitter is stated, a pulse may jitter so that it changes by this fraction, which is
#: 0.2 ns in ATLAS's calorimeters. It is the most that costs no resolution in benchmarks/pileup.py.
USUAL_JITTER = 0.005
#: Before the data are seen, these are the odds that a pulse is further off its time, and the
#: change is then about this fraction of it.
TIME_ODDS, TIME_CHANGE = 0.02, 0.1
#: The search starts from all pulses whose z² is within this of even odds, and over 1. One that is
#: needed may not stand out until its neighbour is fitted too.
ENTRY_MARGIN = 4.0


class Columns(NamedTuple):
    """Columns of one of `stepwise`'s kinds, (n, K, N). Those that are zero or NaN are not used.

    Pulses also have the odds that they are present, and their mean amplitude, (n, K) or less.
    Where the occupancy is not known, each pulse that is found in a record raises the odds of the
    others by the share `growth`, (n,), as it would under a beta distribution of occupancies.
    The `mean` of a `TIME` column is the RMS jitter, or NaN where that is not known.
    """

    kind: int
    values: np.ndarray
    odds: ArrayLike = 1.0
    mean: ArrayLike = 1.0
    growth: ArrayLike = 0.0

    def take(self, rows: np.ndarray) -> Columns:
        """Return some rows of columns whose every field has them."""
        tables = (self.values, self.odds, self.mean, self.growth)
        return Columns(self.kind, *(np.asarray(table)[rows] for table in tables))


def design_of(whiteners: np.ndarray, groups: Sequence[Columns]) -> Design:
    """Pack groups of columns, in rising order of kind. The first column is the amplitude's."""
    kinds = np.repeat([g.kind for g in groups], [g.values.shape[1] for g in groups])
    odds = np.hstack([np.broadcast_to(g.odds, g.values.shape[:2]) for g in groups])
    mean = np.hstack([np.broadcast_to(g.mean, g.values.shape[:2]) for g in groups])
    white = whiteners @ np.concatenate([g.values for g in groups], axis=1).mT
    n, size, k = white.shape

    lengths = np.sqrt(np.einsum("nik,nik->nk", white, white))
    used = (lengths > 0) & (odds > 0) & ((mean > 0) | (kinds != PULSE))
    lengths[~used] = 1
    columns = np.zeros((n, size, k + -k % LANES))
    np.divide(white, lengths[:, None], out=columns[:, :, :k], where=used[:, None])

    odds = np.where(used, np.where(kinds == TIME, TIME_ODDS, odds), 0)
    rates = 1 / np.where(used & ((kinds == MODE) | (kinds == PULSE)), mean * lengths, 1)
    rates[:, kinds == TIME] = 1 / TIME_CHANGE
    even = -2 * np.log(np.sqrt(2 * np.pi) * np.where(used, odds, 1) * rates)
    growth = np.broadcast_to(np.asarray(groups[-1].growth, float), n)
    jitter = (mean * lengths)[:, kinds == TIME].sum(axis=1) / lengths[:, 0]
    jitter[np.isnan(jitter)] = USUAL_JITTER
    priors = (odds, rates, even - ENTRY_MARGIN, growth, jitter)
    return Design(*map(frozen, (whiteners, columns, kinds, lengths, *priors)))


def fit_design(
    design: Design,
    records: np.ndarray,
    rows: np.ndarray | None = None,
    most_steps: int | None = None,
    covariances: np.ndarray | None = None,
) -> Solution:
    """Fit records (e, N), each with its row of the design, or by default row for row.

    The covariance of each record's values, for columns of length 1, is added to its row of any
    `covariances` (n, K, K).
    """
    count, k = len(records), len(design.kinds)
    rows = np.arange(count) if rows is None else rows.astype(np.int64, copy=False)
    solution = Solution(*np.empty((5, count)), values=np.empty((count, k)))
    most_steps = 3 * k if most_steps is None else most_steps
    covariances = np.zeros((0, k, k)) if covariances is None else covariances
    search = Search.blank(design, records.shape[1])
    fit_columns(design, frozen(rows), frozen(records), most_steps, solution, covariances, search)
    return solution
