"""From a first look to the conditions that a calibration starts from."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, replace

import numpy as np
import pyarrow as pa

from ...filtering.fit import Fit
from ...filtering.records.binning import bin_means
from ...filtering.records.cell import CellSetup, Problem
from ...filtering.records.pulse import slope
from ...filtering.records.quiet import covariance_of
from ...filtering.status import STATUS_OF, Outcome
from ...schemas.conditions.context import context_columns
from ...schemas.errors import InputError
from ...schemas.parsing.selection import format_samples
from ...transforms.procedures.calibration import Calibration
from ...transforms.procedures.tables import column_of
from .look import Look

#: The column that says why a cell could not be set up.
PROBLEM = "record_problem"
_ADVICE = {
    Problem.NO_PULSES: (
        "No pulses stand out from the noise. Give files with pulses, and records of noise alone "
        "only to --noise. For pulses that are hidden in the noise, give their shape in "
        "--conditions."
    ),
    Problem.CONSTANT: "There are no pulses: the samples never change. Check the column of samples.",
    Problem.NO_QUIET_SAMPLES: (
        "The records have no quiet samples before the pulse, so the pedestal and the noise are "
        "unknown. Give records without pulses with --noise FILES, name samples that are quiet "
        "with --quiet-samples START:STOP, or give --conditions."
    ),
    Problem.ALL_SATURATED: (
        "Every pulse is saturated, so none shows the shape. Record smaller pulses, or give the "
        "true rail with --saturation."
    ),
}


def advice(look: Look) -> str | None:
    """Return what to give, if no cell could be set up."""
    lacks = Counter(cell for cell in look.cells if isinstance(cell, Problem))
    if lacks.total() < len(look.cells):
        return None
    return " ".join(_ADVICE[lack] for lack, _ in lacks.most_common())


def setup_table(look: Look, name: str) -> pa.Table:
    """Return the conditions, with the front end and the options as further columns."""
    if words := advice(look):
        raise InputError(f"{name}: {words[0].lower()}{words[1:]}")
    rows = [_row(look, i) for i in range(len(look.cells))]
    full = max(rows, key=len)
    columns = look.drawn.keys.columns()
    for column, example in full.items():
        absent = np.full(np.shape(example), np.nan)
        columns[column] = column_of(np.array([row.get(column, absent) for row in rows], float))  # type: ignore[assignment]
    reasons = [cell.value if isinstance(cell, Problem) else None for cell in look.cells]
    columns[PROBLEM] = pa.array(reasons, pa.string())
    samples = look.work.options.samples
    options = asdict(look.settings) | {"samples": samples and format_samples(samples)}
    return pa.table(columns | context_columns(options, len(rows)))


def _row(look: Look, i: int) -> dict[str, np.ndarray | float]:
    cell, edges, settings = look.cells[i], look.edges[i], look.settings
    row = {
        "record_length": look.length,
        "record_edges": edges,
        "sample_times": settings.period * (edges[:-1] + edges[1:] - 1) / 2,
    }
    if not isinstance(cell, CellSetup):
        return row | {
            "pedestal": float(np.median(look.drawn.records[i])),
            "record_shifts": np.zeros(2),
            "record_filter": np.zeros(len(edges) - 1),
            "record_polarity": settings.sign,
        }
    noise, count = cell.quiet.noise, len(edges) - 1
    covariance = covariance_of(cell.quiet, edges, look.noise[i], look.length)
    return row | {
        "shape": bin_means(cell.pulse, edges),
        "derivative": bin_means(slope(cell.pulse), edges) / settings.period,
        "pedestal": noise.pedestal,
        "covariance": covariance.ravel(),
        # Fine bins are measured once in every few samples, the coarsest once in a window.
        "noise_records": np.ceil(cell.quiet.count / np.sqrt(count * (edges[-1] - edges[0]))),
        "threshold_unit": float(cell.filter(edges, settings.fitted, covariance).amplitude_noise),
        "record_shifts": np.array(cell.shifts),
        "record_filter": np.nan_to_num(cell.filter(edges, Fit(time=True, pedestal=True)).a),
        "record_polarity": cell.polarity,
        "record_saturation": np.nan if cell.rail is None else cell.rail,
        "record_mirror": np.nan if cell.polarity == settings.sign else noise.pedestal,
        "record_quiet": np.array(cell.quiet.samples or (np.nan, np.nan)),
        "record_pulse": cell.pulse,
    }


def with_reasons(result: Calibration) -> Calibration:
    """Say of the cells that could not be set up why, instead of that they have no shape."""
    table = result.constants
    if PROBLEM not in table.column_names:
        return result
    problem, status, reason = (table[n].to_pylist() for n in (PROBLEM, "status", "reason"))
    events, moved = table["n_events"].to_pylist(), 0
    unusable = np.array(status) == STATUS_OF[Outcome.BAD_CONDITIONS]
    for i, words in enumerate(problem):
        if words and unusable[i]:
            reason[i] = words
            if words in (Problem.NO_PULSES.value, Problem.CONSTANT.value):
                status[i], moved = STATUS_OF[Outcome.NO_PULSES], moved + events[i]
    for name, values in (("status", status), ("reason", reason)):
        table = table.set_column(
            table.column_names.index(name), name, pa.array(values, pa.string())
        )
    counts, moved = dict(result.counts), min(moved, result.counts["bad_conditions"])
    counts["bad_conditions"] -= moved
    counts["below_threshold"] += moved
    warnings = result.warnings
    if all(problem[i] for i in np.flatnonzero(unusable)):  # The user gave no such conditions.
        warnings = [words for words in warnings if "unusable conditions" not in words]
    return replace(result, constants=table, counts=counts, warnings=warnings)
