"""The Arrow tables of a result, from what was learned."""

from __future__ import annotations

import json
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ...filtering.cells import Cells
from ...filtering.fit import Fit
from ...filtering.ofc import Filter
from ...filtering.quality.histograms import rebin
from ...filtering.quality.judge import verdict_columns
from ...filtering.settings import Settings
from ...filtering.shape.learn import Learned
from ...filtering.status import REASON_OF, STATUS_OF, Outcome, is_excluded
from ...filtering.sums.columns import Counts, Moments
from ...schemas.conditions.table import Conditions
from ...schemas.keys import KEY_COLUMNS, Keys
from ...schemas.results.files import EDGES_KEY, list_column, number_column

Columns = dict[str, pa.Array | pa.ChunkedArray]


def condition_columns(
    conditions: Conditions, keys: Keys, rows: np.ndarray, cells: Cells
) -> Columns:
    """Return the key and the conditions of `cells`, which these rows of the conditions describe."""
    index = pa.array(rows, mask=rows < 0)
    extra = conditions.extra_for(rows)
    columns: Columns = keys.columns() | {n: extra[n] for n in KEY_COLUMNS if n in extra}
    columns["shape"] = list_column(cells.shape)
    if not np.isnan(cells.derivative).all():
        columns["derivative"] = list_column(cells.derivative)
    columns["pedestal"] = pa.array(cells.pedestal, mask=rows < 0)
    stated = np.where(rows < 0, np.nan, conditions.sigma[rows])
    columns["sigma"] = number_column(np.where(np.isnan(stated), cells.sigma, stated))
    for name in ("autocorrelation", "covariance"):
        if (values := getattr(conditions, name)) is not None:
            columns[name] = list_column(values).take(index)
    columns["bad"] = pa.array(conditions.bad[rows] & (rows >= 0))
    if conditions.group is not None:
        columns["group"] = conditions.group.take(index)
    return columns | {name: extra[name] for name in extra if name not in ("ndf", "q2_cut")}


def status_columns(outcome: np.ndarray, details: np.ndarray) -> Columns:
    """Return ``status`` and ``reason``; a detail that is not empty replaces the usual reason."""
    status, reason = (
        pa.array(words, pa.string()).take(outcome) for words in (STATUS_OF, REASON_OF)
    )
    if (detailed := details != "").any():
        reason = pa.array(np.where(detailed, details, REASON_OF[outcome]), pa.string())
    return {"status": status, "reason": reason}


def problems(conditions: Conditions, rows: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """Return what exactly is wrong with the conditions of the cells that they rule out."""
    return np.where(outcome == Outcome.BAD_CONDITIONS, conditions.problem[rows], "")


def filter_columns(filters: Filter, outcome: np.ndarray) -> Columns:
    """Return the OFCs, null where the conditions are unusable. A bad channel keeps its own."""
    unusable = np.where(outcome >= Outcome.NO_CONDITIONS, np.nan, 0.0)
    weights = {"ofc_a": filters.a, "ofc_b": filters.b, "ofc_c": filters.c}
    columns: Columns = {
        name: list_column(ofc + unusable[:, None])
        for name, ofc in weights.items()
        if ofc is not None
    }
    columns["amplitude_noise"] = number_column(filters.amplitude_noise + unusable)
    columns["ndf"] = pa.array(np.full(len(outcome), filters.ndf, np.int32))
    return columns


def used_events(learned: Learned) -> np.ndarray:
    return np.where(
        is_excluded(learned.outcome), 0, Moments.of(learned.sums["moments"]).used
    ).astype(np.int64)


def learned_columns(learned: Learned, fit: Fit) -> Columns:
    """Return the columns that need events."""
    sums, shapes = learned.sums, learned.shapes
    selected = Counts.of(sums["counts"]).selected
    columns: Columns = {
        "n_events": pa.array(Counts.of(sums["counts"]).events),
        "n_selected": pa.array(selected),
        "n_used": pa.array(used_events(learned)),
        "psi": list_column(shapes.psi),
        "psi_error": list_column(shapes.psi_error),
    }
    if fit.time:
        columns["time_offset"] = number_column(shapes.time_offset)
        columns["time_offset_error"] = number_column(shapes.time_offset_error)
        columns["derivative_corrected"] = pa.array(shapes.derivative_corrected)
    columns |= filter_columns(learned.filter, learned.outcome)
    if learned.ndf is not None:
        columns["ndf"] = pa.array(learned.ndf.astype(np.int32))
    before, after = _before_and_after(learned, "_total")
    for name, total in (("q2_mean_before", before), ("q2_mean_after", after)):
        columns[name] = pa.array(total / np.maximum(selected, 1), mask=selected == 0)
    further = verdict_columns(learned.verdicts) | learned.columns
    return columns | {name: column_of(values) for name, values in further.items()}


def column_of(values: np.ndarray) -> pa.Array | pa.ChunkedArray:
    """Return an array with a row for each cell as a column, in which NaN and "" are null."""
    if values.dtype == object:
        return pa.array(values, pa.string(), mask=values == "")
    if values.ndim > 1:
        return list_column(values)
    return number_column(values) if values.dtype.kind == "f" else pa.array(values)


def histogram_table(constants: pa.Table, learned: Learned, settings: Settings) -> pa.Table:
    columns: Columns = {n: constants[n] for n in KEY_COLUMNS if n in constants.column_names}
    for name, counts in zip(("before", "after"), _before_and_after(learned, ""), strict=True):
        counts = rebin(counts, settings.fine_edges, settings.edges)
        columns[name] = list_column(counts)
    return pa.table(columns, metadata={EDGES_KEY: json.dumps(settings.edges.tolist())})


def _before_and_after(learned: Learned, suffix: str) -> Iterator[np.ndarray]:
    """A cell that was found noisy under its learned shape has gone back to its input."""
    before, after = learned.sums["before" + suffix], learned.sums["after" + suffix]
    if (noisy := learned.outcome == Outcome.NOISY).any():
        after = after.astype(np.result_type(before, after))
        after[noisy] = before[noisy]
    yield from (before, after)
