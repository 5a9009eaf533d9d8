"""Pulse models as columns of the constants, and back. See docs/reference/formats.md."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..cells import Cells
from .templates import MEANS, Templates

#: The fields of `Templates` that are stored as they are, with their columns.
PLAIN_COLUMNS = {
    name: f"template_{name}" for name in ("excess", "amplitudes", "arrivals", "typical", "events")
}


def templates_of(cells: Cells) -> Templates | None:
    """Return the models that the conditions of these cells carry; None if there is none."""
    return from_columns(cells, cells.carried.get)


def from_columns(cells: Cells, column: Any) -> Templates | None:
    """Undo `as_columns`, given a function that returns a column by its name, or None."""
    terms, times, (n, size) = (
        column("template_terms"),
        column("sample_times"),
        cells.shape.shape,
    )
    if terms is None or not (terms == 1).any():
        return None
    stored = {
        name: column(name) for name in ("template", "template_knots", *PLAIN_COLUMNS.values())
    }
    missing = [name for name, values in stored.items() if values is None]
    if missing or times is None or times.shape != (n, size):
        lacking = missing[0] if missing else f"sample_times for {size} samples"
        raise ValueError(
            f"the constants have a pulse model without its {lacking}. Use them as calibrate "
            "wrote them, or remove all columns whose names begin with 'template'"
        )
    width = stored["template"].shape[1]
    parts = [stored["template"], column("template_nonlinear"), column("template_modes")]
    parts[1] = np.zeros((n, 2 * width)) if parts[1] is None else parts[1]
    curves = np.concatenate([part for part in parts if part is not None], axis=1)
    if stored["template_knots"].shape[1] + 2 != width or curves.shape[1] % width:
        raise ValueError("the columns of the pulse model in the constants differ in their knots")
    whole = (terms == 1).any(axis=1) & np.isfinite(times).all(axis=1)
    for values in stored.values():
        whole &= np.isfinite(values.reshape(n, -1)).all(axis=1)
    pulses, slope = column("template_pulses"), column("template_slope")
    return replace(
        Templates.blank(cells, times),
        terms=(terms == 1) & whole[:, None],
        knots=np.where(whole[:, None], stored["template_knots"], 0),
        curves=np.nan_to_num(curves).reshape(n, -1, width),
        slope=cells.derivative if slope is None else slope,
        pulses=np.zeros((n, 0, size)) if pulses is None else pulses.reshape(n, -1, size),
        **{field: np.nan_to_num(stored[name]) for field, name in PLAIN_COLUMNS.items()},
    )


def as_columns(model: Templates) -> dict[str, np.ndarray]:
    """Return the columns of the constants, no wider than needed and NaN without a model."""
    n, trimmed = len(model), model.trimmed()
    linear = model.present & model.timed & ~model.arrival
    curves = trimmed.curves
    columns = {name: getattr(model, field) for field, name in PLAIN_COLUMNS.items()} | {
        "template_terms": model.terms,
        "template_knots": trimmed.knots,
        "template": curves[:, 0],
        "template_nonlinear": curves[:, 1:MEANS] if model.nonlinear.any() else curves[:, :0],
        "template_modes": curves[:, MEANS:],
        "template_pulses": model.pulses,
        "template_slope": model.slope if linear.any() else curves[:, :0],
    }
    blank = np.where(model.present, 0.0, np.nan)
    return {
        name: values + blank if values.ndim == 1 else values.reshape(n, -1) + blank[:, None]
        for name, values in columns.items()
        if values.size
    }
