"""Drawing a bounded number of whole records for each cell, in one read of the files.

A cell keeps the records whose values hash lowest, so the draw is random and yet the same for any
order of the rows and any split into files.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...filtering.records.kernels import survey_records
from ...schemas.errors import BadFileError
from ...schemas.events.batch import EventBatch
from ...schemas.events.plan import FileRange, Plan, read_range
from ...schemas.keys import Keys
from ...transforms.bundle.threads import share_out
from ...transforms.procedures.prepare import check_cell_count
from ..inputs import DamagedFilesError

#: Samples that are drawn in all, and for one cell.
ALL_SAMPLES, CELL_SAMPLES = 1 << 25, 1 << 20
#: Records that are drawn for one cell, whatever those two say.
FEWEST, MOST = 64, 4096
#: Each cell also keeps this many records that reach highest, and as many that reach lowest.
EXTREMES = 8
_WAITING_SAMPLES = 1 << 22


@dataclass(frozen=True)
class Drawn:
    """For each of n cells: its number of usable records, those drawn, and the other extremes."""

    keys: Keys
    counts: np.ndarray
    records: list[np.ndarray]
    extremes: list[np.ndarray]

    def reach(self, rows: np.ndarray, direction: int) -> np.ndarray:
        """Return the highest value (+1) or the lowest (−1) that each of some cells has."""
        highest, lowest = self._range
        return (highest if direction > 0 else lowest)[rows]

    @cached_property
    def _range(self) -> np.ndarray:
        both = (np.append(*parts) for parts in zip(self.records, self.extremes, strict=True))
        return np.array([(values.max(), values.min()) for values in both], float).T


@dataclass(frozen=True)
class _Rows:
    """Records with their keys, and `ranks` (k, 3): hash, −highest and lowest. Least is best."""

    keys: Keys
    ranks: np.ndarray
    records: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> _Rows:
        return _Rows(self.keys[rows], self.ranks[rows], self.records[rows])


class _Pool:
    """The best records so far, and for each cell the ranks that a newcomer must reach."""

    def __init__(self, length: int) -> None:
        self.length, self.lock = length, threading.Lock()
        self.keys = Keys(np.zeros(0, np.int64), np.zeros(0, np.int64))
        self.counts, self.bars = np.zeros(0, np.int64), np.zeros((0, 3))
        self.parts: list[_Rows] = []
        self.waiting = self.kept = 0

    def add(self, batch: EventBatch) -> None:
        if batch.fault is not None:
            batch = batch.take(np.flatnonzero(batch.fault == 0))
        others = np.zeros_like(batch.cell) if batch.gain_phase is None else batch.gain_phase
        rows = _Rows(Keys(batch.cell, others), survey_records(batch.samples), batch.samples)
        with self.lock:
            cells = self._enter(rows.keys)
            self.counts += np.bincount(cells, minlength=len(self.keys))
            self.parts.append(rows[np.flatnonzero((rows.ranks <= self.bars[cells]).any(axis=1))])
            self.waiting += self.parts[-1].records.size
            if self.waiting > max(_WAITING_SAMPLES, self.kept // 2):
                self.prune()

    def _enter(self, keys: Keys) -> np.ndarray:
        cells = self.keys.find(keys)
        if (cells >= 0).all():
            return cells
        new = keys[cells < 0].unique()[0]
        self.keys = Keys.concatenate([self.keys, new])
        check_cell_count(len(self.keys), 0)
        self.counts = np.pad(self.counts, (0, len(new)))
        self.bars = np.pad(self.bars, ((0, len(new)), (0, 0)), constant_values=np.inf)
        return self.keys.find(keys)

    def prune(self) -> tuple[np.ndarray, np.ndarray]:
        """Keep only the best, by cell and hash. Return their cells, and which of them are drawn."""
        cells = self.keys.find(Keys.concatenate([part.keys for part in self.parts]))
        ranks = np.concatenate([part.ranks for part in self.parts])
        each = min(CELL_SAMPLES, ALL_SAMPLES // max(len(self.keys), 1)) // self.length
        by_hash, best = np.lexsort((ranks[:, 0], cells)), np.zeros((len(cells), 3), bool)
        for column, size in enumerate((int(np.clip(each, FEWEST, MOST)), EXTREMES, EXTREMES)):
            order = by_hash[np.lexsort((ranks[by_hash, column], cells[by_hash]))]
            place = np.arange(len(order)) - np.searchsorted(cells[order], cells[order])
            best[order[place < size], column] = True
            last = order[place == size - 1]
            self.bars[cells[last], column] = ranks[last, column]
        rows = by_hash[best[by_hash].any(axis=1)]
        records = np.concatenate([part.records for part in self.parts])[rows]
        self.parts = [_Rows(self.keys[cells[rows]], ranks[rows], records)]
        self.waiting, self.kept = 0, records.size
        return cells[rows], best[rows, 0]


def draw(work: Plan, threads: int = 1) -> Drawn:
    """Read the planned files, and return the cells that have a usable record, sorted by key.

    Raises
    ------
    DamagedFilesError
        If a file cannot be read to its end.
    """
    pool, failures = _Pool(work.options.n_samples or 1), {}

    def batches(piece: FileRange) -> Iterator[EventBatch]:
        try:
            yield from read_range(piece, work.options)
        except BadFileError as error:
            failures[piece.path] = error.message

    share_out([batches(piece) for piece in work.pieces], lambda _, b: pool.add(b), threads)
    if failures:
        raise DamagedFilesError(failures)
    if not len(pool.keys):
        return Drawn(pool.keys, pool.counts, [], [])
    cells, is_drawn = pool.prune()
    order, records = pool.keys.order(), pool.parts[0].records
    spans = list(map(slice, np.searchsorted(cells, order), np.searchsorted(cells, order + 1)))
    drawn = [records[span][is_drawn[span]] for span in spans]
    extremes = [records[span][~is_drawn[span]] for span in spans]
    return Drawn(pool.keys[order], pool.counts[order], drawn, extremes)
