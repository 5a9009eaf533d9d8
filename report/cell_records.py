"""The cells that the page holds in full."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from .findings import Examination
from .overview import rounded
from .result import WHEN, Cell, Result

#: The page holds the worst cells until either limit is reached, and any that were asked for.
MOST_CELLS, MOST_BYTES = 2000, 5_000_000
_TEXTS = ("gain", "phase", "group", "status", "reason", "n_events", "n_selected", "n_used")
_NUMBERS = (
    *("shape", "psi", "psi_error", "ofc_a", "ofc_b", "ofc_c", "pedestal", "sigma"),
    *("amplitude_noise", "time_offset", "time_offset_error", "q2_cut"),
)


def cell_records(result: Result, found: Examination, chosen: np.ndarray) -> list[dict[str, Any]]:
    """Return the `chosen` rows and the worst of the others as JSON objects, worst first."""
    rank = np.argsort(found.order)
    records = {row: _record(result, found, row) for row in chosen.tolist()}
    room = MOST_BYTES
    for row in np.argsort(found.place, kind="stable")[:MOST_CELLS].tolist():
        record = _record(result, found, row)
        room -= len(json.dumps(record))
        if room < 0:
            break
        records[row] = record
    return [records[row] | {"row": row} for row in sorted(records, key=lambda row: rank[row])]


def _record(result: Result, found: Examination, row: int) -> dict[str, Any]:
    cell = Cell(result, row)
    record = {
        "id": str(cell["cell_id"]),  # A JavaScript number holds only 53 bits.
        "findings": np.flatnonzero(found.flags[row]).tolist(),
        "input": rounded(cell.input_shape, 6),
        "outliers": rounded(100 * found.outliers[row]),
        "size": rounded(100 * found.size[row]),
        "significance": rounded(found.significance[row]),
    }
    record |= {name: cell.get(name) for name in _TEXTS}
    record |= {name: rounded(cell.get(name), 6) for name in _NUMBERS}
    for when in WHEN:
        record[when] = np.trim_zeros(result.q2_counts[when][row], "b").tolist()
        record[f"median_{when}"] = rounded(found.median[when][row])
    return {name: value for name, value in record.items() if value is not None}
