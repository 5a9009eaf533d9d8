"""What a set-up from whole records adds to the result of a calibration."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...filtering.records.problems import Problem
from ...filtering.status import STATUS_OF, Outcome
from .assemble import Calibration

#: The column that says why a cell could not be set up.
PROBLEM = "record_problem"
#: The column with the time of a cell's pulse in its records, from that of the median cell.
OFFSET = "record_offset"


def with_set_up(result: Calibration) -> Calibration:
    """Return a result with the reasons and time offsets that its conditions' set-up found."""
    names = result.constants.column_names
    result = with_reasons(result) if PROBLEM in names else result
    return replace(result, constants=_with_offsets(result.constants)) if OFFSET in names else result


def _with_offsets(constants: pa.Table) -> pa.Table:
    """Add the set-up's offset to the one that the calibration has measured from there."""
    found = constants[OFFSET].cast(pa.float64()).to_numpy()
    since = constants["time_offset"].fill_null(0.0).to_numpy()
    return _with_column(constants, "time_offset", pa.array(found + since, from_pandas=True))


def _with_column(table: pa.Table, name: str, values: pa.Array) -> pa.Table:
    return table.set_column(table.column_names.index(name), name, values)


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
        table = _with_column(table, name, pa.array(values, pa.string()))
    counts, moved = dict(result.counts), min(moved, result.counts["bad_conditions"])
    counts["bad_conditions"] -= moved
    counts["below_threshold"] += moved
    warnings = result.warnings
    if all(problem[i] for i in np.flatnonzero(unusable)):  # The user gave no such conditions.
        warnings = [words for words in warnings if "unusable conditions" not in words]
    return replace(result, constants=table, counts=counts, warnings=warnings)
