"""The calibration job from end to end, apart from how a pass over the events is run.

A procedure is a generator: it yields a `Pass`, is sent that pass's `CellSums`, and returns its
result. `drive` runs one with any function that can make a pass.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import asdict, dataclass, replace

import numpy as np
import pyarrow as pa

from ...filtering.cells import Cells
from ...filtering.quality.verdicts import quantile_of
from ...filtering.settings import Settings
from ...filtering.shape import flat_start
from ...filtering.shape.learn import Learned, Start, learn
from ...filtering.status import STATUS_OF, is_corrected, is_excluded
from ...filtering.sums.cell_sums import Arrays, CellSums, spread
from ...filtering.sums.columns import Counts
from ...schemas.conditions.context import context_columns
from ...schemas.conditions.table import Conditions
from ...schemas.keys import Keys
from . import tables
from .diagnostics import calibration_hints
from .passes import Pass, Procedure, aligned, keys_of, later_passes, unusable_rows
from .prepare import all_cells, cells_of, check_cell_count, pools_of, resolve_fit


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
    fit = settings.fitted
    cells, start = cells_of(conditions, fit), None
    if settings.flat and settings.refine:
        step = Pass(conditions.keys, flat_start.seed_request(cells, settings), "seed")
    else:
        start = Start.of(cells, settings)
        step = Pass(conditions.keys, start.request(settings), "first")
    seen = yield step

    check_cell_count(len(seen), len(conditions))
    known = keys_of(seen)
    if earlier is not None:
        known = Keys.concatenate([known, keys_of(earlier)]).unique()[0]
    keys, rows = all_cells(conditions, known)
    if not np.array_equal(rows, np.arange(len(conditions))):
        cells, start = cells_of(conditions, fit, rows), None
    cells = replace(cells, pool=pools_of(conditions, keys, rows))
    first = aligned(seen, keys, step.request)
    stored = (
        None if earlier is None else spread(earlier.arrays, keys.find(keys_of(earlier)), len(keys))
    )

    seeds = None
    if step.role == "seed":
        seeds = _seeds(cells, first, stored)
        start = Start.of(cells, settings, seeds)
        step = Pass(keys, start.request(settings), "first")
        seen = yield step
        first = aligned(seen, keys, step.request)
    tally = seen.tally + (earlier.tally if earlier is not None else Counter())
    del seen, step, tally["pieces"]
    start = start or Start.of(cells, settings)
    learned = yield from later_passes(keys, learn(cells, start, first, stored, settings))

    published = replace(cells, shape=learned.shapes.shape, derivative=learned.shapes.derivative)
    constants = pa.table(
        tables.condition_columns(conditions, keys, rows, published)
        | tables.status_columns(learned.outcome, tables.problems(conditions, rows, learned.outcome))
        | tables.learned_columns(learned, fit)
        | context_columns(asdict(settings), len(keys))
    )
    counts = _fates(learned, tally)
    return Calibration(
        constants,
        tables.histogram_table(constants, learned, settings),
        counts,
        calibration_hints(conditions, keys, learned, counts, settings) + learned.warnings,
        settings,
        None if earlier is None else _state(keys, learned, seeds, tally),
        _median_q2(learned, settings),
    )


def _seeds(cells: Cells, drawn: Arrays, stored: Arrays | None) -> np.ndarray:
    """Return each cell's first shape. It defines the estimator of the sums, so it never changes."""
    parts = np.array_split(np.arange(len(cells)), cells.shape.size // 20_000 + 1)
    seeds = np.concatenate(
        [flat_start.seed_shapes(cells[p], drawn["hashes"][p], drawn["sample"][p]) for p in parts]
    )
    if stored is None or "seed" not in stored:
        return seeds
    return np.where(stored["seed"].any(axis=1, keepdims=True), stored["seed"], seeds)


def _state(keys: Keys, learned: Learned, seeds: np.ndarray | None, tally: Counter[str]) -> CellSums:
    seen = np.flatnonzero(Counts.of(learned.sums["counts"]).events)
    arrays = learned.sums if seeds is None else learned.sums | {"seed": np.nan_to_num(seeds)}
    arrays = {name: array[seen] for name, array in arrays.items()}
    return CellSums(keys.cell[seen], keys.gain_phase[seen], arrays, tally)


def _median_q2(learned: Learned, settings: Settings) -> tuple[float, float]:
    corrected = is_corrected(learned.outcome)[:, None]
    summed = [
        learned.sums[n].sum(axis=0, dtype=np.int64, where=corrected) for n in ("before", "after")
    ]
    before, after = quantile_of(np.array(summed), settings.fine_edges, 0.5).tolist()
    return before, after


def _fates(learned: Learned, tally: Counter[str]) -> dict[str, int]:
    counts = learned.sums["counts"]
    valid = Counts.of(counts).events - learned.sums["faulty"]
    excluded = is_excluded(learned.outcome)
    by_outcome = Counter()
    for outcome in np.unique(learned.outcome[excluded]):
        by_outcome[STATUS_OF[outcome]] += int(valid[learned.outcome == outcome].sum())
    kept = Counts.of(counts[~excluded])
    saturated, selected = int(kept.saturated.sum()), int(kept.selected.sum())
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
