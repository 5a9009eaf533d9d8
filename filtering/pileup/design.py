"""The tables of the multi-pulse fit: what may be in a record, and how likely it is beforehand."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..compiled.jit import borrowed, compiled, frozen
from .stepwise import FREE, LANES, PULSE, TIME, Design, Search, Solution, fit_columns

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
    odds = np.hstack([np.broadcast_to(g.odds, g.values.shape[:2]) for g in groups], dtype=float)
    mean = np.hstack([np.broadcast_to(g.mean, g.values.shape[:2]) for g in groups], dtype=float)
    values = np.concatenate([g.values for g in groups], axis=1, dtype=float)
    n, k, size = values.shape
    growth = np.array(np.broadcast_to(groups[-1].growth, n), float)
    columns, (lengths, rates, entry) = np.zeros((n, size, k + -k % LANES)), np.ones((3, n, k))
    priors = (odds, rates, entry, growth, np.zeros(n))
    design = Design(frozen(whiteners), columns, kinds, lengths, *priors)
    _fill(design, frozen(values), frozen(mean))
    return Design(*map(frozen, design))


@compiled
def _fill(design: Design, values: np.ndarray, mean: np.ndarray) -> None:
    """Whiten each column, scale it to a length of 1, and put its prior into that unit."""
    design, values = borrowed((design, values))
    n, k, size = values.shape
    white = np.empty(size)
    for row in range(n):
        for j in range(k):
            kind, square = design.kinds[j], 0.0
            for i in range(size):
                value = 0.0
                for m in range(i + 1):
                    value += design.whiteners[row, i, m] * values[row, j, m]
                white[i] = value
                square += value * value
            used = square > 0 and design.odds[row, j] > 0 and (mean[row, j] > 0 or kind != PULSE)
            length = design.lengths[row, j] = np.sqrt(square) if used else 1.0
            for i in range(size if used else 0):
                design.columns[row, i, j] = white[i] * (1 / length)

            odds = design.odds[row, j] = used * (TIME_ODDS if kind == TIME else design.odds[row, j])
            if kind == TIME:
                jitter = mean[row, j] * length / design.lengths[row, 0]
                design.jitter[row] = USUAL_JITTER if np.isnan(jitter) else jitter
                design.rates[row, j] = 1 / TIME_CHANGE
            elif used and kind != FREE:
                design.rates[row, j] = 1 / (mean[row, j] * length)
            if used and kind == PULSE:
                even = -2 * np.log(np.sqrt(2 * np.pi) * odds * design.rates[row, j])
                design.entry[row, j] = even - ENTRY_MARGIN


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
