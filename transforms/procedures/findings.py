"""The findings of a calibration: their columns, and the records that show them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...filtering.cells import Cells
from ...filtering.ofc import noise_within_record
from ...filtering.quality.examination import examine_draws, served_by
from ...filtering.quality.fitted import FittedRecords
from ...filtering.quality.judge import MANY_OUTLIERS
from ...filtering.settings import Settings
from ...filtering.shape.learn import FROM_DRAWN, Learned
from ...filtering.status import Outcome, is_corrected, is_excluded
from ...filtering.sums.columns import Counts
from ...filtering.template.q2_law import TABLE_P_VALUES, TABLE_ROWS
from ...schemas import findings as stored
from ...schemas.conditions.table import Conditions
from ...schemas.findings import FINDINGS, Harm
from ...schemas.keys import KEY_COLUMNS
from ...schemas.results.files import number_column

#: A cell has ``saturated`` if more than this share of its pulses, and this many, reach a rail.
MANY_SATURATED = (0.1, 20)
#: A result keeps the drawn records of at most this many cells.
MOST_CELLS_SHOWN = 100
#: It keeps the fits of about this many records in all, and of this many in each cell.
ALL_FITS, FITS_EACH = 20_000, 2_000
#: It keeps the samples of this many passed records of a cell, and of as many rejected ones.
RECORDS_SHOWN = 24


@dataclass(frozen=True)
class Found:
    """Which of n cells have each named finding, and the amplitudes that stay sound, or NaN."""

    named: dict[str, np.ndarray]
    vouched_low: np.ndarray
    vouched_high: np.ndarray

    def columns(self) -> dict[str, pa.Array]:
        ends = map(number_column, (self.vouched_low, self.vouched_high))
        names = stored.findings_column(self.named, len(self.vouched_high))
        return {stored.COLUMN: names} | dict(zip(stored.RANGE_COLUMNS, ends, strict=True))

    def reasons(self, usual: pa.Array) -> pa.Array:
        """Return the column ``reason``, with the gravest doubt in cells that have no other text.

        A script that reads only ``status`` and ``reason`` must not take such a cell for sound.
        """
        for name, finding in FINDINGS.items():
            if finding.harm and name in self.named and self.named[name].any():
                silent = self.named[name] & (usual.to_numpy(zero_copy_only=False) == "")
                usual = pc.if_else(silent, f"{finding.title} ({name})", usual)  # type: ignore[attr-defined]
        return usual

    @property
    def wrong(self) -> np.ndarray:
        """Which cells have a finding that keeps events from passing."""
        grave = [cells for name, cells in self.named.items() if FINDINGS[name].harm == Harm.WRONG]
        return np.any(grave, axis=0)


def findings_of(
    learned: Learned, cells: Cells, conditions: Conditions, rows: np.ndarray, settings: Settings
) -> Found:
    """Gather what the checks, the verdicts on Q² and the conditions say of each cell.

    `rows` are the cells' rows in the conditions, or −1.
    """
    verdicts, corrected = learned.verdicts, is_corrected(learned.outcome)
    judged, counts = verdicts["judged"], Counts.of(learned.sums["counts"])
    # Where pile-up is part of the noise, no single record shows the pulse's shape.
    due = judged & corrected & np.isnan(cells.column("pileup_kurtosis"))
    sigma = noise_within_record(cells.covariance) if cells.shape.shape[1] > 1 else cells.sigma
    faults, vouched_high = examine_draws(learned.draws, due, _spans(learned, cells), sigma)
    share, least = MANY_SATURATED
    saturated = counts.saturated > np.maximum(share * (counts.saturated + counts.selected), least)
    far, unlike = (
        np.ma.filled(learned.columns.get(name, np.zeros(len(cells), bool)), False)
        for name in ("far_from_prediction", "unlike_peers")
    )
    tables = learned.columns.get("template_q2_table", np.full(len(cells), np.nan))
    measured = judged & np.isfinite(tables).any(axis=tuple(range(1, tables.ndim)))
    # A noise that is misstated raises Q² alike at all heights.
    uneven = np.zeros(len(cells), bool)
    if measured.any():
        quantiles = tables[measured].reshape(-1, TABLE_ROWS, 1 + len(TABLE_P_VALUES))[:, :, 1:]
        medians = quantiles[:, :, TABLE_P_VALUES == 0.5]
        uneven[measured] = medians.max(axis=(1, 2)) > 2 * medians.min(axis=(1, 2))
    pooled = learned.outcome == Outcome.POOLED
    named = faults._asdict() | {
        "far_from_prediction": far,
        "pileup_changed": verdicts["pileup_changed"],
        "wrongly_pooled": unlike & pooled,
        "unlike_peers": unlike & ~pooled,
        "wrong_pedestal": judged & verdicts["pedestal_off"],
        "wrong_noise": judged & verdicts["noise_off"] & ~uneven,
        "not_restored": judged & ~verdicts["chi2_restored"] & ~measured,
        "no_chi2": measured,
        "spread_in_time": judged & verdicts["spread_in_time"],
        "amplitude_dependent": judged & verdicts["amplitude_dependent"],
        "saturated": saturated & ~is_excluded(learned.outcome),
        "moved": np.isin(learned.outcome, FROM_DRAWN),
    }
    # Whoever names the term knows that the response bends.
    if settings.terms.nonlinear and not settings.terms.auto:
        del named["not_proportional"]

    # The findings of the set-up hold for every result. A cell that keeps the constants of its
    # input also keeps what made their amplitudes wrong.
    for name, has in _given(conditions, stored.SET_UP_COLUMN, rows).items():
        named[name] = named.get(name, False) | has
    for name, has in _given(conditions, stored.COLUMN, rows).items():
        if FINDINGS[name].harm == Harm.WRONG:
            named[name] = named.get(name, False) | (has & ~corrected)
    low, high = (np.where(corrected, np.nan, cells.column(name)) for name in stored.RANGE_COLUMNS)
    high = np.where(corrected, vouched_high, high)
    for name, has in named.items():  # Any other doubt touches all heights.
        if FINDINGS[name].harm >= Harm.DOUBT and name != "broken_response":
            low[has] = high[has] = np.nan
    return Found(named, low, high)


def _given(conditions: Conditions, column: str, rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return the known findings that a column of the conditions gives each cell."""
    if (names := conditions.column(column)) is None:
        return {}
    found = stored.named_in(names)
    return {name: has[rows] & (rows >= 0) for name, has in found.items() if name in FINDINGS}


def _spans(learned: Learned, cells: Cells) -> np.ndarray:
    """Return the time (n, N) that each sample stands for, in any unit."""
    times = learned.columns.get("sample_times", cells.carried.get("sample_times"))
    if times is None or times.shape != cells.shape.shape or times.shape[1] < 2:
        return np.broadcast_to(1.0, cells.shape.shape)
    return np.where(np.isfinite(times).all(axis=1, keepdims=True), np.gradient(times, axis=1), 1)


def drawn_table(constants: pa.Table, learned: Learned) -> pa.Table | None:
    """Return the table of `stored.DRAWN_RECORDS`, or None if no records were drawn."""
    chosen, found = _cells_to_show(constants, learned), {}
    low, high = stored.vouched_range(constants)
    places = min(ALL_FITS // max(chosen.sum(), 1), FITS_EACH)
    for draw, some in served_by(learned.draws, chosen):
        fitted = draw.fit(some, min(places, draw.places))
        for at, row in enumerate(draw.rows[some].tolist()):
            own = FittedRecords(*(values[at] for values in fitted))
            if np.isfinite(own.amplitude).any():
                vouched = (own.amplitude >= low[row]) & (own.amplitude <= high[row])
                found[row] = _lists_of(own._replace(passed=own.passed & vouched))
    if not found:
        return None
    rows = sorted(found)
    table = constants.select([name for name in KEY_COLUMNS if name in constants.column_names])
    table = table.take(rows)
    for name in found[rows[0]]:
        lists = [found[row][name] for row in rows]
        offsets = np.cumsum([0, *map(len, lists)]).astype(np.int32)
        table = table.append_column(name, pa.ListArray.from_arrays(offsets, np.concatenate(lists)))
    return table


def _cells_to_show(constants: pa.Table, learned: Learned) -> np.ndarray:
    """Choose cells (n,) from each finding in turn, so that none crowds out another, then any."""
    has_pulses = Counts.of(learned.sums["counts"]).selected > 0
    kinds = [*stored.findings_of(constants).values(), learned.verdicts["q2_tail"] > MANY_OUTLIERS]
    turn = np.full(len(constants), np.inf)
    for cells in kinds:
        rows = np.flatnonzero(cells & has_pulses)
        turn[rows] = np.minimum(turn[rows], np.arange(len(rows)))
    flagged = np.flatnonzero(np.isfinite(turn))
    chosen = np.zeros(len(constants), bool)
    chosen[flagged[turn[flagged].argsort(kind="stable")][:MOST_CELLS_SHOWN]] = True
    chosen[_evenly(np.flatnonzero(has_pulses & ~chosen), MOST_CELLS_SHOWN - chosen.sum())] = True
    return chosen


def _lists_of(records: FittedRecords) -> dict[str, np.ndarray]:
    """Return one cell's row of the table. Its arrays lack the axis of the cells."""
    taken = np.flatnonzero(np.isfinite(records.amplitude))
    taken = taken[records.order[taken].argsort(kind="stable")]
    records = FittedRecords(*(values[taken] for values in records))
    by_size = records.amplitude.argsort()
    sides = (by_size[records.passed[by_size] == side] for side in (True, False))
    shown = np.concatenate([_evenly(side, RECORDS_SHOWN) for side in sides])
    numbers = {
        "amplitude": records.amplitude,
        "time": records.time,
        "q2": records.q2,
        "p_value": records.p_value,
        "samples": (records.samples[shown] - records.level[shown, None]).ravel(),
        "fitted": records.pulse[shown].ravel(),
    }
    largest = np.finfo(np.float32).max
    lists = {name: one.clip(-largest, largest).astype(np.float32) for name, one in numbers.items()}
    return lists | {"passed": records.passed, "shown": shown.astype(np.int32)}


def _evenly(values: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many of the values, evenly spread from the first to the last."""
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)]
