"""The calibration job from end to end, apart from how a pass over the events is run.

A procedure is a generator: it yields a `Pass`, is sent that pass's `CellSums`, and returns its
result. `drive` runs one with any function that can make a pass.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import numpy as np
import pyarrow as pa

from ..filtering import flat
from ..filtering.calibration import EVENTS, SATURATED, SELECTED, Learned, Start, learn
from ..filtering.cells import Cells
from ..filtering.refinement import Request
from ..filtering.settings import Settings
from ..filtering.status import STATUS_OF, is_corrected, is_excluded
from ..filtering.sums import Arrays, CellSums, spread
from ..filtering.sweep import Sweep
from ..filtering.verdicts import quantile_of
from ..schemas.conditions import Conditions
from ..schemas.events import FAULTS
from ..schemas.keys import Keys
from . import tables
from .conditions import all_cells, cells_of, check_cell_count, pools_of, resolve_fit
from .hints import calibration_hints

Result = TypeVar("Result")


@dataclass(frozen=True)
class Pass:
    """One pass over the events.

    Attributes
    ----------
    keys
        The cell that each row of `sweep` serves, in the sense of `Keys.match`.
    role
        A ``survey`` counts every row of every cell and fixes which events are selected. A
        ``scout`` goes before it. A ``revisit`` needs only the selected events of its `keys`.
    """

    keys: Keys
    sweep: Sweep
    role: Literal["scout", "survey", "revisit"]


Procedure = Generator[Pass, CellSums, Result]


@dataclass(frozen=True)
class Calibration:
    """The result of a calibration.

    Attributes
    ----------
    constants, histograms
        The tables of ``constants.parquet`` and ``q2_histograms.parquet``.
    counts
        ``rows_read``, and how many rows met each fate.
    warnings
        Likely mistakes in the input, in words for the user.
    settings
        With `fit` decided.
    """

    constants: pa.Table
    histograms: pa.Table
    counts: dict[str, int]
    warnings: list[str]
    settings: Settings
    #: The sums to pass as `earlier` to the next run, if this one was given any.
    state: CellSums | None = None
    #: Of the selected events of the corrected cells, before and after.
    median_q2: tuple[float, float] = (math.nan, math.nan)


def drive(procedure: Procedure[Result], run: Callable[[Pass], CellSums]) -> Result:
    """Run a procedure to its end."""
    try:
        sums = [run(next(procedure))]
        while True:  # No name holds a pass or its sums for longer than they are needed.
            sums.append(run(procedure.send(sums.pop())))
    except StopIteration as stop:
        return stop.value


def calibration(
    conditions: Conditions, settings: Settings, earlier: CellSums | None = None
) -> Procedure[Calibration]:
    """Calibrate every cell of the conditions and of the events.

    Parameters
    ----------
    earlier
        `Calibration.state` of the run before, under the same conditions and settings, to make
        the result cumulative; an empty `CellSums` for the first of several runs.
    """
    settings = resolve_fit(conditions, settings)
    fit = str(settings.fit)
    cells, start = cells_of(conditions, fit), None
    if settings.flat and settings.refine:
        step = Pass(conditions.keys, flat.seed_sweep(cells, settings), "scout")
    else:
        start = Start.of(cells, settings)
        step = Pass(conditions.keys, start.sweep(settings), "survey")
    seen = yield step

    check_cell_count(len(seen), len(conditions))
    known = keys_of(seen)
    if earlier is not None:
        known = Keys.concatenate([known, keys_of(earlier)]).unique()[0]
    keys, rows = all_cells(conditions, known)
    if not np.array_equal(rows, np.arange(len(conditions))):
        cells, start = cells_of(conditions, fit, rows), None
    cells = replace(cells, pool=pools_of(conditions, keys, rows))
    first = aligned(seen, keys, step.sweep)
    stored = (
        None if earlier is None else spread(earlier.arrays, keys.find(keys_of(earlier)), len(keys))
    )

    seeds = None
    if step.role == "scout":
        seeds = _seeds(cells, first, stored)
        start = Start.of(cells, settings, seeds)
        step = Pass(keys, start.sweep(settings), "survey")
        seen = yield step
        first = aligned(seen, keys, step.sweep)
    tally = seen.tally + (earlier.tally if earlier is not None else Counter())
    del seen, step, tally["pieces"]
    start = start or Start.of(cells, settings)
    learned = yield from revisits(keys, learn(cells, start, first, stored, settings))

    published = replace(cells, shape=learned.shapes.shape, derivative=learned.shapes.derivative)
    constants = pa.table(
        tables.condition_columns(conditions, keys, rows, published)
        | tables.status_columns(learned.outcome, tables.problems(conditions, rows, learned.outcome))
        | tables.learned_columns(learned, fit)
    )
    counts = _fates(learned, tally)
    return Calibration(
        constants,
        tables.histogram_table(constants, learned, settings),
        counts,
        calibration_hints(conditions, keys, learned, counts, settings),
        settings,
        None if earlier is None else _state(keys, learned, seeds, tally),
        _median_q2(learned, settings),
    )


def keys_of(sums: CellSums) -> Keys:
    return Keys(sums.cell, sums.sub)


def aligned(sums: CellSums, keys: Keys, sweep: Sweep) -> Arrays:
    """Return the sums of a sweep with one row for each key. `sums` gives up its arrays."""
    if not len(sums):
        return sweep.zeros(len(keys))
    found = keys_of(sums).find(keys)
    arrays = {}
    for name in list(sums.arrays):
        arrays[name] = sums.arrays.pop(name).take(found, axis=0)
        arrays[name][found < 0] = 0
    return arrays


def revisits(keys: Keys, steps: Generator[Request, Arrays, Result]) -> Procedure[Result]:
    """Turn the requests of a procedure over arrays of cells into passes over keyed events."""
    try:
        rows, sweep = next(steps)
        while True:
            some = keys[rows]
            sums = [aligned((yield Pass(some, sweep, "revisit")), some, sweep)]
            del sweep  # Hold on to neither, while the next pass is prepared and made.
            rows, sweep = steps.send(sums.pop())
    except StopIteration as stop:
        return stop.value


def unusable_rows(tally: Counter[str]) -> dict[str, int]:
    """Return the counts of the rows that the reading layer left out, by cause."""
    return {cause: tally[cause] for cause in ("no_key", *FAULTS)}


def _seeds(cells: Cells, drawn: Arrays, stored: Arrays | None) -> np.ndarray:
    """Return each cell's first shape. It defines the frame of the sums, so it never changes."""
    parts = np.array_split(np.arange(len(cells)), cells.shape.size // 20_000 + 1)
    seeds = np.concatenate(
        [flat.seed_shapes(cells[p], drawn["tickets"][p], drawn["sample"][p]) for p in parts]
    )
    if stored is None or "seed" not in stored:
        return seeds
    return np.where(stored["seed"].any(axis=1, keepdims=True), stored["seed"], seeds)


def _state(keys: Keys, learned: Learned, seeds: np.ndarray | None, tally: Counter[str]) -> CellSums:
    seen = np.flatnonzero(learned.sums["counts"][:, EVENTS])
    arrays = learned.sums if seeds is None else learned.sums | {"seed": np.nan_to_num(seeds)}
    arrays = {name: array[seen] for name, array in arrays.items()}
    return CellSums(keys.cell[seen], keys.sub[seen], arrays, tally)


def _median_q2(learned: Learned, settings: Settings) -> tuple[float, float]:
    corrected = is_corrected(learned.outcome)[:, None]
    summed = [
        learned.sums[n].sum(axis=0, dtype=np.int64, where=corrected) for n in ("before", "after")
    ]
    before, after = quantile_of(np.array(summed), settings.fine_edges, 0.5).tolist()
    return before, after


def _fates(learned: Learned, tally: Counter[str]) -> dict[str, int]:
    counts = learned.sums["counts"]
    valid = counts[:, EVENTS] - learned.sums["faulty"]
    excluded = is_excluded(learned.outcome)
    by_outcome = Counter()
    for outcome in np.unique(learned.outcome[excluded]):
        by_outcome[STATUS_OF[outcome]] += int(valid[learned.outcome == outcome].sum())
    saturated, selected = (int(counts[~excluded, c].sum()) for c in (SATURATED, SELECTED))
    used = int(tables.used_events(learned).sum())
    return {
        "rows_read": tally["rows_read"],
        **unusable_rows(tally),
        **{name: by_outcome[name] for name in ("no_conditions", "bad_conditions", "bad_channel")},
        "saturated": saturated,
        "below_threshold": int(valid[~excluded].sum()) - saturated - selected,
        "outlier": selected - used,
        "used": used,
    }
