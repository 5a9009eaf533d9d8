"""Constants as electronics load them: OFCs for a grid of phases, and for the samples as stored."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ..filtering.cells import Cells
from ..filtering.settings import Settings
from ..filtering.status import with_filter_problems
from ..filtering.template import start
from ..filtering.template.templates import Templates
from ..schemas.conditions.table import Conditions
from ..schemas.errors import InputError
from ..schemas.keys import PHASE_MASK, Keys, pack_phase
from ..schemas.limits import MAX_CELLS
from ..schemas.own_columns import Life, names_of
from ..schemas.results.files import list_column
from ..transforms.procedures import tables
from ..transforms.procedures.prepare import cells_of, prepare, with_found_bad

#: These describe the pulse at one phase, so the rows of other phases must not have them.
_OF_ONE_PHASE = {*names_of(Life.PREDICTION), "made_with_model", "phase"} - {"threshold_unit"}


def phase_grid(conditions: Conditions, phases: Sequence[float]) -> tuple[pa.Table, list[str]]:
    """Return constants with a row for each cell and phase, and warnings.

    The row of phase P is for samples taken P later, which is a pulse that arrives P earlier. Its
    shape is the cell's template at the reference amplitude.
    """
    conditions, settings = prepare(conditions, Settings())
    phases = sorted({round(phase, 3) for phase in phases})  # As keys hold them.
    keys = Keys(conditions.keys.cell, conditions.keys.gain_phase & ~PHASE_MASK)
    if len(keys.unique()[0]) < len(keys):
        raise InputError(
            f"{conditions.name} has several phases for one cell already. Leave out --phases, or "
            "calibrate one of them with --phase."
        )
    if len(keys) * len(phases) > MAX_CELLS:
        raise InputError(
            f"{len(keys):,} cells at {len(phases):,} phases are past the limit of {MAX_CELLS:,} "
            "rows. Give fewer --phases."
        )
    rows = keys.order()
    cells = cells_of(conditions, settings.fitted, rows)
    try:
        templates, warnings = _templates(cells, settings, phases)
    except ValueError as error:
        raise InputError(f"{conditions.name}: {error}.") from None
    stale = [name for name in conditions.extra.column_names if name in _OF_ONE_PHASE]
    conditions = replace(conditions, extra=conditions.extra.drop_columns(stale))
    every, keys = np.arange(len(cells)), keys[rows]
    blank = np.where(templates.present, 0.0, np.nan)[:, None]
    parts = []
    for phase in phases:
        times = templates.times + phase
        shape, slope = (templates.shape(every, times, derivative=d) + blank for d in (0, 1))
        moved = replace(cells, shape=shape, derivative=slope)
        filters = moved.filter()
        outcome = with_filter_problems(cells.outcome, filters.problem)
        outcome = with_found_bad(outcome, conditions, rows)
        own = Keys(keys.cell, keys.gain_phase | pack_phase(np.array([phase])))
        columns = tables.condition_columns(conditions, own, rows, moved)
        columns |= tables.status_columns(outcome, tables.problems(conditions, rows, outcome))
        columns |= tables.filter_columns(filters, outcome)
        parts.append(pa.table(columns | {"derivative": list_column(slope)}))
    table = pa.concat_tables(parts, promote_options="permissive")
    return table.take(np.arange(len(table)).reshape(len(parts), -1).T.ravel()), warnings


def _templates(
    cells: Cells, settings: Settings, phases: Sequence[float]
) -> tuple[Templates, list[str]]:
    """Return the best that is known of each pulse between its samples, and where that is little."""
    templates = start.pulses_of(cells, settings.period, settings.has_chosen("period"))
    # A model without `arrival` knows its pulse only at the samples, like a fixed shape.
    if len(rows := np.flatnonzero(templates.terms.any(axis=1) & ~templates.arrival)):
        between = start.through_samples(cells[rows], templates.times[rows])
        templates = templates.with_rows(rows, replace(between, terms=np.zeros_like(between.terms)))
    guessed, timed, warnings = templates.present & ~templates.arrival, templates.arrival, []
    if (fine := start.fine_pulse(cells)) is not None:
        guessed &= ~fine.has
    first, last = -templates.arrivals[timed, 2], -templates.arrivals[timed, 1]
    slack = templates.spacing[timed] / 10
    if beyond := int(((min(phases) < first - slack) | (max(phases) > last + slack)).sum()):
        warnings.append(
            f"In {beyond:,} cells some phases lie beyond those of the pulses that taught the "
            f"template, typically {np.median(first):.3g} to {np.median(last):.3g}. Their OFCs "
            "there are an extrapolation."
        )
    if guessed.any() and any(phases):
        warnings.append(
            f"In {guessed.sum():,} cells the pulse is known only at its samples, so the OFCs of "
            "other phases rest on interpolation. Calibrate with --model arrival, or from the "
            "output of ofcal conditions."
        )
    return templates, warnings
