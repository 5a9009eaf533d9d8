"""Pulse models as columns of the constants, and back. See docs/reference/columns.md."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..cells import Cells
from .arrays import filled, widened
from .q2_law import TABLE_P_VALUES, TABLE_ROWS
from .templates import MEANS, Templates

#: The fields of `Templates` that are stored as they are, in columns named ``template_FIELD``.
PLAIN = ("excess", "amplitudes", "arrivals", "typical", "events")
#: The same for those that are zero where their column is missing, as in format version 2.
OPTIONAL = ("photon_share", "tails", "q2_table")

Column = Callable[[str], np.ndarray | None]


def templates_of(cells: Cells) -> Templates | None:
    """Return the models that the conditions of these cells carry; None if there is none."""
    return from_columns(cells, cells.carried.get)


def from_columns(cells: Cells, column: Column) -> Templates | None:
    """Undo `as_columns`, given a function that returns a column by its name, or None."""
    terms, (n, size) = column("template_terms"), cells.shape.shape
    if terms is None or not (terms == 1).any():
        return None
    times, knots = _needed(column, "sample_times"), _needed(column, "template_knots")
    if times.shape != (n, size):
        raise _lacking(f"sample_times for {size} samples")
    mean, plain = _needed(column, "template"), {f: _needed(column, f"template_{f}") for f in PLAIN}
    knots, curves = _curves(knots, mean, column("template_nonlinear"), column("template_modes"))
    whole = (terms == 1).any(axis=1)
    for values in (times, knots, curves[:, 0], *plain.values()):
        whole &= np.isfinite(values.reshape(n, -1)).all(axis=1)
    plain |= {f: values for f in OPTIONAL if (values := column(f"template_{f}")) is not None}
    if "q2_table" in plain:
        plain["q2_table"] = _q2_table(plain["q2_table"])
    pulses, slope = column("template_pulses"), column("template_slope")
    return replace(
        Templates.blank(cells, times),
        terms=(terms == 1) & whole[:, None],
        knots=np.where(whole[:, None], knots, 0),
        curves=filled(curves),
        slope=cells.derivative if slope is None else slope,
        pulses=np.zeros((n, 0, size)) if pulses is None else pulses.reshape(n, -1, size),
        **{field: filled(values) for field, values in plain.items()},
    )


def _curves(
    knots: np.ndarray, mean: np.ndarray, bends: np.ndarray | None, modes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the knots and curves of `Templates`, from lists that have their curves end to end.

    Rows that come from different calibrations differ in length, and are filled up with NaN.
    """
    n, counts = len(knots), np.isfinite(knots).sum(axis=1)
    curves = np.zeros((n, MEANS, knots.shape[1] + 2))
    for count in np.unique(counts[counts > 0]):
        rows, width = np.flatnonzero(counts == count), count + 2
        for first, most, values in (0, 1, mean), (1, MEANS - 1, bends), (MEANS, np.inf, modes):
            if values is None:
                continue
            length = np.flatnonzero(np.isfinite(values[rows]).any(axis=0)).max(initial=-1) + 1
            if length % width or length > most * width or (first == 0 and not length):
                raise ValueError(
                    "the columns of the pulse model in the constants differ in their knots"
                )
            own = values[rows, :length].reshape(len(rows), length // width, width)
            curves = widened(curves, (first + own.shape[1], 0))
            curves[rows, first : first + own.shape[1], :width] = own
    return np.fmax.accumulate(knots, axis=1), curves


def _needed(column: Column, name: str) -> np.ndarray:
    if (values := column(name)) is None:
        raise _lacking(name)
    return values


def _lacking(what: str) -> ValueError:
    return ValueError(
        f"the constants have a pulse model without its {what}. Use them as calibrate wrote them, "
        "or remove all columns whose names begin with 'template'"
    )


def _q2_table(values: np.ndarray) -> np.ndarray:
    shape = (len(values), TABLE_ROWS, 1 + len(TABLE_P_VALUES))
    if values.size == np.prod(shape):
        table = filled(values).reshape(shape)
        if (table[table.any(axis=(1, 2))] > 0).all():
            return table
    raise _lacking(f"{shape[1] * shape[2]} positive numbers in template_q2_table")


def as_columns(model: Templates) -> dict[str, np.ndarray]:
    """Return the columns of the constants, no wider than needed and NaN without a model."""
    n, trimmed = len(model), model.trimmed()
    columns = {f"template_{field}": getattr(model, field) for field in PLAIN} | {
        "template_terms": model.terms,
        "template_knots": trimmed.knots,
        "template": trimmed.curves[:, 0],
        "template_modes": trimmed.curves[:, MEANS:],
        "template_pulses": model.pulses,
    }
    if model.nonlinear.any():
        columns["template_nonlinear"] = trimmed.curves[:, 1:MEANS]
    if (model.present & model.timed & ~model.arrival).any():
        columns["template_slope"] = model.slope
    optional = {f"template_{field}": getattr(model, field) for field in OPTIONAL}
    columns |= {name: values for name, values in optional.items() if values.any()}
    if "template_q2_table" in columns:
        columns["template_q2_table"] = np.where(
            model.has_chi2[:, None, None], np.nan, model.q2_table
        )
    blank = np.where(model.present, 0.0, np.nan)
    return {
        name: values + blank if values.ndim == 1 else values.reshape(n, -1) + blank[:, None]
        for name, values in columns.items()
        if values.size
    }
