"""What both kinds of calibration share: which cells a result has, and the result itself."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict, dataclass, replace

import numpy as np
import pyarrow as pa

from ...filtering.cells import Cells
from ...filtering.pileup.learning import check_conditions
from ...filtering.settings import Settings
from ...filtering.shape.learn import Learned
from ...filtering.status import STATUS_OF, is_excluded
from ...filtering.sums.cell_sums import Arrays, CellSums, spread
from ...filtering.sums.columns import Counts
from ...schemas.conditions.context import context_columns
from ...schemas.conditions.table import Conditions
from ...schemas.errors import InputError
from ...schemas.keys import Keys
from . import tables
from .diagnostics import calibration_hints
from .findings import drawn_table, findings_of
from .passes import keys_of, unusable_rows
from .prepare import all_cells, cells_of, check_cell_count, pools_of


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
    #: After one pass: the constants in force for the next window.
    in_force: CellSums | None = None
    #: The table of ``drawn_records.parquet``, unless no records were drawn.
    drawn: pa.Table | None = None

    @property
    def untaught(self) -> bool:
        """Whether Q² after the correction is under the constants in force, not those published."""
        return self.settings.one_pass


def checked_cells(
    conditions: Conditions, settings: Settings, rows: np.ndarray | None = None
) -> Cells:
    """Return `cells_of` the conditions, if a shape can be learned under them."""
    cells = cells_of(conditions, settings.fitted, rows)
    if problem := check_conditions(cells):
        raise InputError(problem)
    return cells


@dataclass(frozen=True)
class Detector:
    """The cells of a result: those of the conditions, of the events and of earlier runs.

    Attributes
    ----------
    rows
        Each cell's row in the conditions, or −1.
    stored
        The sums of earlier runs, with a row for each cell; None in a run that stands alone.
    earlier_tally
        Their `CellSums.tally`.
    """

    conditions: Conditions
    settings: Settings
    keys: Keys
    rows: np.ndarray
    cells: Cells
    stored: Arrays | None
    earlier_tally: Counter[str]

    @classmethod
    def of(
        cls, conditions: Conditions, settings: Settings, seen: Keys, earlier: CellSums | None
    ) -> Detector:
        check_cell_count(len(seen), len(conditions))
        if earlier is not None:
            seen = Keys.concatenate([seen, keys_of(earlier)]).unique()[0]
        keys, rows = all_cells(conditions, seen)
        cells = cells_of(conditions, settings.fitted, rows)
        cells = replace(cells, pool=pools_of(conditions, keys, rows, settings.pool))
        if earlier is None:
            return cls(conditions, settings, keys, rows, cells, None, Counter())
        stored = spread(earlier.arrays, keys.find(keys_of(earlier)), len(keys))
        return cls(conditions, settings, keys, rows, cells, stored, earlier.tally)

    def result(self, learned: Learned, tally: Counter[str], to_store: Arrays) -> Calibration:
        """Return the tables of what was learned, given the `tally` of the first pass.

        `to_store` are further arrays for `Calibration.state`.
        """
        conditions, settings, keys, rows = self.conditions, self.settings, self.keys, self.rows
        tally = tally + self.earlier_tally
        del tally["pieces"]
        shapes, problems = learned.shapes, tables.problems(conditions, rows, learned.outcome)
        published = replace(self.cells, shape=shapes.shape, derivative=shapes.derivative)
        given = tables.condition_columns(conditions, keys, rows, published)
        found = findings_of(learned, self.cells, conditions, rows, settings)
        status = tables.status_columns(learned.outcome, problems)
        made = (
            (status | {"reason": found.reasons(status["reason"])})
            | tables.learned_columns(learned, settings.fitted)
            | found.columns()
            | context_columns(asdict(settings), len(keys))
        )
        constants = pa.table({name: given[name] for name in given if name not in made} | made)
        counts, state = _fates(learned, tally), None
        if self.stored is not None:
            sums = (learned.state or learned.sums) | to_store
            seen = np.flatnonzero(Counts.of(sums["counts"]).events)
            arrays = {name: array[seen] for name, array in sums.items()}
            state = CellSums(keys.cell[seen], keys.gain_phase[seen], arrays, tally)
        return Calibration(
            constants,
            tables.histogram_table(constants, learned, settings),
            counts,
            calibration_hints(conditions, keys, learned, found, counts, settings)
            + learned.warnings,
            settings,
            state,
            drawn=drawn_table(constants, learned),
        )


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
