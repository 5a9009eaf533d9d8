"""Applying constants to events: the amplitude, time and quality of each."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy.special import chdtri

from ...filtering.compiled import kernels
from ...filtering.ofc import Filter, apply
from ...filtering.settings import Settings
from ...filtering.status import STATUS_OF, Outcome, is_excluded, with_filter_problems
from ...filtering.sums.request import selection_table
from ...schemas.conditions.table import Conditions
from ...schemas.errors import InputError
from ...schemas.events.batch import FAULTS, EventBatch
from ...schemas.keys import Keys
from ...schemas.results.files import number_column
from .prepare import cells_of, found_bad

#: What can become of a row that has a key. Only the first two have values.
FATES = ("ok", "saturated", "no_conditions", "bad_conditions", "bad_channel", *FAULTS)


@dataclass(frozen=True)
class Reconstructor:
    """The filters, selection, Q² cuts and fates (indices into FATES) of some conditions."""

    keys: Keys
    filters: Filter
    selection: np.ndarray
    cuts: np.ndarray
    fates: np.ndarray
    sign: float
    sum_x2: bool

    @classmethod
    def of(
        cls, conditions: Conditions, settings: Settings, stored_cuts: bool, sum_x2: bool
    ) -> Reconstructor:
        """Prepare conditions. With `stored_cuts`, their ``q2_cut`` applies if made for this fit."""
        cells = cells_of(conditions, settings.fitted)
        filters = cells.filter()
        outcome = with_filter_problems(cells.outcome, filters.problem)
        outcome[found_bad(conditions) & (outcome == Outcome.OK)] = Outcome.MASKED
        fate_of = np.array([FATES.index(s) if s in FATES else 0 for s in STATUS_OF])
        cuts = np.full(len(cells), chdtri(filters.ndf, 1 - settings.efficiency))
        if stored_cuts and "q2_cut" in conditions.extra.column_names:
            stored, ndf = (
                _numbers(conditions.extra, name, filters.ndf) for name in ("q2_cut", "ndf")
            )
            cuts = np.where((stored > 0) & (ndf == filters.ndf), stored, cuts)
        selection = selection_table(
            filters.a, cells.pedestal, 0.0, settings.sign, settings.saturation
        )
        fates = np.where(is_excluded(outcome), fate_of[outcome], 0)
        return cls(conditions.keys, filters, selection, cuts, fates, settings.sign, sum_x2)

    @np.errstate(all="ignore")
    def __call__(self, batch: EventBatch) -> tuple[dict[str, pa.Array], Counter[str]]:
        """Return the columns of a batch's results, and how many rows met each fate."""
        keys = Keys(
            batch.cell, np.zeros_like(batch.cell) if batch.gain_phase is None else batch.gain_phase
        )
        rows = self.keys.match(keys)
        selection = self.selection.take(rows, axis=0)
        low, high = batch.samples.min(axis=1), batch.samples.max(axis=1)
        saturated = (low <= selection[:, kernels.LOW_RAIL]) | (
            high >= selection[:, kernels.HIGH_RAIL]
        )
        fate = np.where(rows < 0, FATES.index("no_conditions"), self.fates[rows])
        fate[(fate == 0) & saturated] = FATES.index("saturated")
        if batch.fault is not None:
            fate = np.where(batch.fault, FATES.index(FAULTS[0]) - 1 + batch.fault, fate)

        pulses = self.sign * (batch.samples - selection[:, kernels.PEDESTAL, None])
        pulses[fate > FATES.index("saturated")] = np.nan
        # Each event takes a copy of its cell's matrices, so go through in small parts.
        parts = np.array_split(np.arange(len(batch)), pulses.size * pulses.shape[1] // 400_000 + 1)
        measured = [self._measure(rows[part], pulses[part], selection[part]) for part in parts]
        values = {name: np.concatenate([part[name] for part in measured]) for name in measured[0]}

        columns = keys.columns() | (batch.extras or {})
        columns |= {name: number_column(value) for name, value in values.items()}
        columns["passed"] = pa.array((fate == 0) & (values["q2"] <= self.cuts[rows]))
        columns["status"] = pa.array(FATES).take(fate)
        counts = Counter[str](dict(zip(FATES, np.bincount(fate).tolist(), strict=False)))
        counts.update(rows_read=len(batch) + batch.no_key, no_key=batch.no_key)
        counts["passed"] = columns["passed"].true_count  # type: ignore[attr-defined]
        return columns, counts

    def _measure(
        self, rows: np.ndarray, pulses: np.ndarray, selection: np.ndarray
    ) -> dict[str, np.ndarray]:
        own = self.filters[rows]
        fitted, q2 = apply(own.weights, pulses), own.quality_factor(pulses)
        time = np.full(len(rows), np.nan) if own.b is None else fitted[:, 1] / fitted[:, 0]
        values = {"amplitude": fitted[:, 0], "time": np.where(np.isfinite(time), time, np.nan)}
        if own.c is not None:
            values["pedestal"] = selection[:, kernels.PEDESTAL] + self.sign * fitted[:, -1]
        values |= {"q2": q2, "p_value": own.p_value(q2)}
        if self.sum_x2:
            values["sum_x2"] = (own.differences(pulses) ** 2).sum(axis=1)
        return values


def _numbers(table: pa.Table, name: str, missing: float) -> np.ndarray:
    """Return a column as floats; it may be text, if it came from a CSV file."""
    if name not in table.column_names:
        return np.full(len(table), missing)
    try:
        return table[name].cast(pa.float64()).to_numpy()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"The conditions' column {name} must hold numbers: {error}") from None
