"""The tables of the multi-pulse fit: what may be in a record, and how likely it is beforehand."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..compiled.jit import frozen
from . import stepwise
from .stepwise import LANES, MODE, PULSE, TIME

#: Before the data are seen, one pulse in this many is off its time by enough to matter, and then
#: by so much that the change is this fraction of the pulse.
TIME_ODDS, TIME_CHANGE = 0.02, 0.1
#: The search starts from all pulses whose z² is within this of even odds, and over 1. One that is
#: needed may not stand out until its neighbour is fitted too.
LENIENCE = 4.0


class Columns(NamedTuple):
    """Columns of one of `stepwise`'s kinds, (n, K, N). Those that are zero or NaN are not used.

    Pulses also have the odds that they are present, and their mean amplitude, (n, K) or less.
    Where the occupancy is not known, each pulse that is found in a record raises the odds of the
    others by the share `growth`, (n, 1), as it would under a beta distribution of occupancies.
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


class Solution(NamedTuple):
    """The fit of e records. NaN where the columns that are always fitted cannot be told apart.

    Attributes
    ----------
    amplitude, error
        The expected value of the first column, and its RMS error.
    q2, ndf
        Of the least-squares fit of the chosen columns.
    shift
        The value of the `TIME` column if it were fitted beside the chosen ones, A·τ.
    values
        (e, K): of the chosen columns, and 0 for the others.
    """

    amplitude: np.ndarray
    error: np.ndarray
    q2: np.ndarray
    ndf: np.ndarray
    shift: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Design:
    """The arguments of `stepwise.fit_columns` for n cells, or for n events with one each.

    Attributes
    ----------
    whiteners
        (n, N, N), lower triangular: L⁻¹ of the noise. A sample that is not to be used has a row
        and a column of zeros.
    columns
        (n, N, K or more): whitened, of length 1, and padded with zeros.
    """

    whiteners: np.ndarray
    columns: np.ndarray
    priors: np.ndarray
    kinds: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, whiteners: np.ndarray, groups: Sequence[Columns]) -> Design:
        """Pack groups of columns, in rising order of kind. The first is the amplitude's."""
        kinds = np.repeat([g.kind for g in groups], [g.values.shape[1] for g in groups])
        white = whiteners @ np.concatenate([g.values for g in groups], axis=1).mT
        n, size, k = white.shape
        odds, mean = (
            np.concatenate([np.broadcast_to(g[i], g.values.shape[:2]) for g in groups], axis=1)
            for i in (2, 3)
        )
        lengths = np.sqrt(np.einsum("nik,nik->nk", white, white))
        used = (lengths > 0) & (odds > 0)
        lengths[~used] = 1
        columns, priors = np.zeros((n, size, k + -k % LANES)), np.ones((n, 5, k))
        np.divide(white, lengths[:, None], out=columns[:, :, :k], where=used[:, None])
        priors[:, stepwise.LENGTH] = lengths
        priors[:, stepwise.ODDS] = np.where(used, np.where(kinds == TIME, TIME_ODDS, odds), 0)
        rates = np.where(used & np.isin(kinds, (MODE, PULSE)), 1 / (mean * lengths), 1)
        priors[:, stepwise.RATE] = np.where(kinds == TIME, 1 / TIME_CHANGE, rates)
        even = -2 * np.log(np.sqrt(2 * np.pi) * priors[:, stepwise.ODDS] * rates)
        priors[:, stepwise.ENTRY] = even - LENIENCE
        priors[:, stepwise.GROWTH] = groups[-1].growth
        return cls(*map(frozen, (whiteners, columns, priors, kinds)))

    def fit(
        self,
        records: np.ndarray,
        rows: np.ndarray | None = None,
        most_steps: int | None = None,
        spreads: np.ndarray | None = None,
    ) -> Solution:
        """Fit records (e, N), each with its row of the tables, or by default row for row."""
        count, k = len(records), len(self.kinds)
        rows = np.arange(count) if rows is None else rows.astype(np.int64, copy=False)
        found, values = np.empty((count, 5)), np.empty((count, k))
        stepwise.fit_columns(
            frozen(rows),
            frozen(records),
            self.whiteners,
            self.columns,
            self.priors,
            self.kinds,
            3 * k if most_steps is None else most_steps,
            found,
            values,
            np.zeros((0, k, k)) if spreads is None else spreads,
        )
        amplitude, error, q2, ndf, shift = found.T
        return Solution(amplitude, error, q2, ndf, shift, values)
