"""How two tables of constants differ, for ``compare`` and for each window of ``watch``."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ..filtering.fit import TERMS
from ..filtering.quality.drift import Measured, scale_drift, shape_drift
from ..filtering.settings import Settings
from ..filtering.template.drift import model_drift, models_of
from ..filtering.template.templates import Templates
from ..schemas.conditions.table import conditions_from_table
from ..schemas.errors import InputError
from ..schemas.keys import KEY_COLUMNS, Keys
from ..schemas.results.files import CONSTANTS, matrix, read_table
from ..schemas.storage.urls import redact
from ..transforms.procedures.prepare import cells_of, resolve_fit

_NEEDED = ("cell_id", "status", "shape", "psi_error", "n_used", "ofc_a")
_OPTIONAL = ("pedestal", "psi_error_noise", "amplitude_scale_error", "terms")
#: The shape of a pulse model scatters by up to this many times its ``psi_error``.
MODEL_MARGIN = 2.0


@dataclass(frozen=True)
class Comparison:
    """How two results differ.

    Attributes
    ----------
    compared
        How many cells have a shape of their own in both.
    drifted
        For each cell that drifted, the worst first: the key, the fields of `Drift`, ``scale``
        (the fraction by which amplitudes changed), ``shape_changed``, ``scale_changed``, and
        ``terms``, which lists those of the pulse model that changed.
    status_changes
        How many cells went from one status to another; ``absent`` is a cell without a row.
    model_changes
        How many of the compared cells went from one set of terms to another.
    """

    compared: int
    drifted: pa.Table
    status_changes: dict[str, int]
    model_changes: dict[str, int] = field(default_factory=dict)


def read_shapes(folder: str) -> pa.Table:
    """Return the columns of a result's constants that a comparison needs."""
    table = read_table(folder, CONSTANTS, [*KEY_COLUMNS[1:], *_NEEDED, *_OPTIONAL])
    if missing := [name for name in _NEEDED if name not in table.column_names]:
        raise InputError(
            f"{redact(folder)}: its constants have no {missing[0]}. Give a folder that ofcal "
            "calibrate or ofcal watch wrote."
        )
    return read_table(folder, CONSTANTS) if "terms" in table.column_names else table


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
    first, second, noise_error = _less_common_noise(old, rows[both], first, new, both, second)
    ofc = _numbers(old, "ofc_a", rows[both], sizes[0])
    terms = np.zeros((len(both), len(TERMS)), bool)
    was_terms, now_terms = _terms(old)[rows[both]], _terms(new)[both]
    modelled = (was_terms != "fixed") | (now_terms != "fixed")
    if modelled.any() and all("terms" in table.column_names for table in (old, new)):
        was_model, model = _models(old, rows[both]), _models(new, both)
        terms = model_drift(was_model, model).drifted
        first = replace(first, shape=_at_amplitude_of(model, was_model, first.shape, ofc))
    margin = np.where(modelled, MODEL_MARGIN, 1)[:, None]
    first, second = (replace(each, error=margin * each.error) for each in (first, second))
    drift = shape_drift(first, second)
    scale, rescaled = scale_drift(first, second, ofc, noise_error, drift.limit)
    found = {"scale": scale, "shape_changed": drift.drifted, "scale_changed": rescaled}
    worst = np.flatnonzero(drift.drifted | rescaled | terms.any(axis=1))
    worst = worst[np.lexsort((-drift.significance[worst], -(abs(scale) * rescaled)[worst]))]
    columns = {name: values[worst] for name, values in (vars(drift) | found).items()}
    names = pa.array([",".join(np.array(TERMS)[row]) for row in terms[worst]], pa.string())
    drifted = pa.table(keys[both[worst]].columns() | columns | {"terms": names})
    changed = Counter(f"{a} to {b}" for a, b in zip(was_terms, now_terms, strict=True) if a != b)
    return Comparison(len(both), drifted, dict(changes), dict(changed))


def _terms(constants: pa.Table) -> np.ndarray:
    if "terms" not in constants.column_names:
        return np.full(len(constants), "fixed", object)
    return constants["terms"].fill_null("fixed").to_numpy()


def _at_amplitude_of(
    new: Templates, old: Templates, shape: np.ndarray, ofc: np.ndarray
) -> np.ndarray:
    """Move old non-linear shapes to the new reference amplitude, which depends on the spectrum."""
    rows, shape = np.flatnonzero(old.nonlinear & new.terms.any(axis=1)), shape.copy()
    times = old.times[rows]
    change = old.shape(rows, times, new.amplitudes[rows, 1]) - old.shape(rows, times)
    shape[rows] += change - shape[rows] * np.vecdot(ofc[rows], change)[:, None]
    return shape


def _models(constants: pa.Table, rows: np.ndarray) -> Templates:
    conditions = conditions_from_table(constants.take(rows))
    own = conditions.keys.find(Keys.from_table(constants)[rows])
    cells = cells_of(conditions, resolve_fit(conditions, Settings()).fitted, own)
    try:
        return models_of(cells, cells.carried.get)
    except ValueError as error:
        raise InputError(f"The results cannot be compared: {error}.") from None


def _less_common_noise(
    old: pa.Table,
    old_rows: np.ndarray,
    first: Measured,
    new: pa.Table,
    new_rows: np.ndarray,
    second: Measured,
) -> tuple[Measured, Measured, np.ndarray]:
    """Take out of the errors what one noise run, told by its pedestal, did to both results alike.

    The third value is the error that different noise runs give to the change of scale.
    """

    def both(name: str, *width: int) -> tuple[np.ndarray, np.ndarray]:
        return _numbers(old, name, old_rows, *width), _numbers(new, name, new_rows, *width)

    same = np.equal(*both("pedestal"))
    was, now = (part * same[:, None] for part in both("psi_error_noise", first.error.shape[1]))
    first = replace(first, error=np.sqrt(abs(first.error**2 - was**2)))
    second = replace(second, error=np.sqrt(abs(second.error**2 - now**2) + (now - was) ** 2))
    return first, second, np.hypot(*both("amplitude_scale_error")) * ~same


def _numbers(table: pa.Table, name: str, rows: np.ndarray, *width: int) -> np.ndarray:
    """Return some rows of a column of numbers or of lists, with 0 for what is not there."""
    if name not in table.column_names:
        return np.zeros((len(rows), *width))
    values = table[name].take(rows)
    return np.nan_to_num(matrix(values, *width) if width else values.to_numpy())


def _measured(constants: pa.Table, rows: np.ndarray) -> Measured:
    shape, error = (matrix(constants[name].take(rows)) for name in ("shape", "psi_error"))
    return Measured(shape, error, constants["n_used"].to_numpy()[rows])
