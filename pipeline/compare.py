"""``ofcal compare``: which cells' shapes differ between two results."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..filtering.drift import Measured, shape_drift
from ..schemas.errors import InputError
from ..schemas.keys import KEY_COLUMNS, Keys
from ..schemas.results import CONSTANTS, matrix, read_manifest, read_table
from ..schemas.storage import redact
from ..schemas.windows import is_watch_folder, last_window
from .summary import Summary, tally

_NEEDED = ("cell_id", "status", "shape", "psi_error", "n_used")
#: Under other values of these options, the same events give another shape.
_DEFINING = ("fit", "keep_time", "samples", "polarity")


@dataclass(frozen=True)
class Comparison:
    """How two results differ.

    Attributes
    ----------
    compared
        How many cells have a shape of their own in both.
    drifted
        The key and the fields of `Drift` for each cell that drifted, the worst first.
    status_changes
        How many cells went from one status to another; ``absent`` is a cell without a row.
    """

    compared: int
    drifted: pa.Table
    status_changes: dict[str, int]


def read_shapes(folder: str) -> pa.Table:
    """Return the columns of a result's constants that a comparison needs."""
    table = read_table(folder, CONSTANTS, [*KEY_COLUMNS[1:], *_NEEDED])
    if missing := [name for name in _NEEDED if name not in table.column_names]:
        raise InputError(
            f"{redact(folder)}: its constants have no {missing[0]}. Give a folder that ofcal "
            "calibrate or ofcal watch wrote."
        )
    return table


def compare_constants(old: pa.Table, new: pa.Table) -> Comparison:
    """Compare the cells whose status is ``ok`` in both tables of constants."""
    keys = Keys.from_table(new)
    rows = Keys.from_table(old).find(keys)
    was = np.append(old["status"].to_numpy(), "absent")[rows]
    now = new["status"].to_numpy()
    changes = Counter(f"{a} to {b}" for a, b in zip(was[was != now], now[was != now], strict=True))
    gone = np.delete(old["status"].to_numpy(), rows[rows >= 0])
    changes.update(f"{status} to absent" for status in gone)

    both = np.flatnonzero((was == "ok") & (now == "ok"))
    if not len(both):
        return Comparison(0, pa.table({}), dict(changes))
    first, second = _measured(old, rows[both]), _measured(new, both)
    if (sizes := (first.shape.shape[1], second.shape.shape[1]))[0] != sizes[1]:
        raise InputError(
            f"The first result has shapes of {sizes[0]} samples and the second of {sizes[1]}. "
            "Calibrate both with the same --samples."
        )
    drift = shape_drift(first, second)
    worst = np.flatnonzero(drift.drifted)
    worst = worst[np.argsort(-drift.significance[worst], kind="stable")]
    columns = {name: values[worst] for name, values in vars(drift).items()}
    return Comparison(len(both), pa.table(keys[both[worst]].columns() | columns), dict(changes))


def compare(first: str, second: str) -> Summary:
    folders = [_result_in(first), _result_in(second)]
    options = [read_manifest(folder).get("options", {}) for folder in folders]
    found = compare_constants(*map(read_shapes, folders))
    if not found.compared:
        raise InputError(
            f"No cell has the status ok in both {redact(first)} and {redact(second)}, so there is "
            "nothing to compare. Give two results of the same cells, each with enough events."
        )
    warnings = [
        f"The results were made with different --{name.replace('_', '-')}, which alone can "
        "change a shape."
        for name in _DEFINING
        if options[0].get(name) != options[1].get(name)
    ]
    drifted = found.drifted.to_pylist()
    lines = [f"{len(drifted):,} of {found.compared:,} cells drifted.", *map(_line, drifted)]
    if found.status_changes:
        lines.append(f"Not compared, since the status changed: {tally(found.status_changes)}.")
    return Summary(lines, warnings, 1 if drifted else 0)


def _line(cell: dict[str, Any]) -> str:
    key = [f"{n.removesuffix('_id')} {cell[n]}" for n in KEY_COLUMNS if cell.get(n) is not None]
    return (
        f"  {', '.join(key)}: {cell['significance']:.1f}σ (limit {cell['limit']:.1f}σ); sample "
        f"{cell['sample']} moved by {100 * cell['change']:+.3g}% of the peak"
    )


def _result_in(url: str) -> str:
    """Let the folder of a watch stand for its latest window."""
    if not is_watch_folder(url):
        return url
    if (window := last_window(url)) is None:
        raise InputError(f"{redact(url)} has no window yet. Wait until ofcal watch publishes one.")
    return window.url


def _measured(constants: pa.Table, rows: np.ndarray) -> Measured:
    shape, error = (matrix(constants[name].take(rows)) for name in ("shape", "psi_error"))
    return Measured(shape, error, constants["n_used"].to_numpy()[rows])
