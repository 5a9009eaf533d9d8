"""How two tables of constants differ, for ``compare`` and for each window of ``watch``."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..filtering.quality.drift import Measured, shape_drift
from ..schemas.errors import InputError
from ..schemas.keys import KEY_COLUMNS, Keys
from ..schemas.results.files import CONSTANTS, matrix, read_table
from ..schemas.storage.urls import redact

_NEEDED = ("cell_id", "status", "shape", "psi_error", "n_used")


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


def _measured(constants: pa.Table, rows: np.ndarray) -> Measured:
    shape, error = (matrix(constants[name].take(rows)) for name in ("shape", "psi_error"))
    return Measured(shape, error, constants["n_used"].to_numpy()[rows])
