"""What a worker does with its share of a pass: read, cut and sum, on one thread or several."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ...filtering.sums.accumulator import Accumulator
from ...filtering.sums.blocks import release_memory
from ...filtering.sums.cell_sums import CellSums
from ...filtering.sums.sum_table import SumTable
from ...schemas.errors import BadFileError
from ...schemas.events.batch import FAULTS, EventBatch, ReadOptions
from ...schemas.events.plan import FileRange, from_arrow, read_range
from ...schemas.keys import Keys
from ..procedures.passes import NOISE_EVENTS, Pass
from ..procedures.prepare import check_cell_count
from .event_cache import EventCache
from .memory import usable_memory
from .share import FirstRows, first_share, rows_left
from .threads import share_out

#: Cells travel in this many blocks, each a key of the shuffle.
BLOCKS = 32
#: The key of the block that has no cells, and carries `CellSums.tally` and `CellSums.failures`.
TALLY = -1
#: So many threads share one table of sums, if it has enough cells to keep them out of each
#: other's way.
SHARING_THREADS, SHARING_CELLS = 4, 1000
#: Rows are numbered as if every piece had this many, since some only estimate their own number.
_MOST_PIECE_ROWS = 1 << 32


@dataclass(frozen=True)
class Task:
    """A pass, with what only a worker in the driver's own process can be given.

    Attributes
    ----------
    source, target
        The cache whose `CachedChunk`s are the pieces, and one to fill.
    ranks
        The rank in the input of each piece, by its `place_of`. Without it, pieces count in the
        order in which a worker is given them.
    """

    step: Pass
    source: EventCache | None = None
    target: EventCache | None = None
    progress: Callable[[int], None] | None = None
    ranks: dict[tuple[str, int], int] | None = None


def place_of(element: Any) -> tuple[str, int] | None:
    """Return the file of a piece of input and where in it the piece starts, if it says so."""
    if isinstance(element, FirstRows):
        return place_of(element.element)
    if isinstance(element, FileRange):
        return element.path, element.start
    return getattr(element, "place", None)


def ranks_of(elements: Sequence[Any]) -> dict[tuple[str, int], int]:
    """Return `Task.ranks` for a whole input."""
    return {place: rank for rank, place in enumerate(map(place_of, elements)) if place}


def batches_of(element: Any, options: ReadOptions) -> Iterator[EventBatch]:
    """Read a `FileRange`, Arrow data, or anything with a ``batches(options)`` method."""
    if isinstance(element, FirstRows):
        return _first_rows(batches_of(element.element, options), element.rows)
    if isinstance(element, FileRange):
        return read_range(element, options)
    if isinstance(element, pa.RecordBatch | pa.Table):
        return from_arrow(element, options)
    if hasattr(element, "batches"):
        return element.batches(options)
    raise TypeError(
        f"expected pieces from ReadEvents or Arrow batches, not {type(element).__name__}"
    )


def _first_rows(batches: Iterator[EventBatch], rows: int) -> Iterator[EventBatch]:
    for batch in batches:
        yield batch if len(batch) <= rows else batch.take(np.arange(rows))
        if (rows := rows - len(batch)) <= 0:
            return


def _numbered(batches: Iterator[EventBatch], before: int) -> Iterator[tuple[int, EventBatch]]:
    for batch in batches:
        yield before, batch
        before += len(batch)


@dataclass
class Worker:
    """The sums of one pass over the elements that it is given."""

    task: Task
    options: ReadOptions
    threads: int = 1
    _tables: dict[int, SumTable] = field(default_factory=dict)
    _accumulators: dict[tuple[int, bool], Accumulator] = field(default_factory=dict)
    _tally: CellSums = field(default_factory=CellSums)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def __post_init__(self) -> None:
        # On many cores, the threads' sums and buckets could outgrow the memory.
        self._sharing = SHARING_THREADS if len(self.task.step.keys) >= SHARING_CELLS else 1
        table = SumTable(self.task.step.request, lambda cell, _: cell)
        sums, buckets, room = table.full_size, Accumulator(table).full_size, usable_memory() // 2
        while (
            self.threads > 1
            and math.ceil(self.threads / self._sharing) * sums + self.threads * buckets > room
        ):
            self.threads -= 1

    def add(self, elements: Sequence[Any]) -> None:
        ranks, sources = self.task.ranks or {}, []
        for arrival, element in enumerate(elements, self._tally.tally["pieces"]):
            rank = ranks.get(place, arrival) if (place := place_of(element)) else arrival
            sources.append(_numbered(self._read(element), rank * _MOST_PIECE_ROWS))
        share_out(sources, lambda thread, item: self._sum(thread, *item), self.threads)
        self._tally.tally["pieces"] += len(elements)

    def blocks(self) -> Iterator[tuple[int, CellSums]]:
        """Yield the sums by block, and let go of them. A block may come once from each table."""
        yield TALLY, self._tally
        share_out([iter(self._accumulators.values())], lambda _, own: own.flush(), self.threads)
        self._accumulators.clear()
        release_memory(sum(table.full_size for table in self._tables.values()))
        pa.default_memory_pool().release_unused()
        while self._tables:
            every_cell = self.task.step.role in ("seed", "first")
            yield from self._tables.popitem()[1].blocks(BLOCKS, every_cell)

    def _read(self, element: Any) -> Iterator[EventBatch]:
        """Yield an element's batches. Bad input becomes data, which the driver then reports."""
        source, target = self.task.source, self.task.target
        try:
            started = time.perf_counter()
            for batch in [source.read(element)] if source else batches_of(element, self.options):
                if target:
                    target.note_decoding(time.perf_counter() - started)
                yield batch
                started = time.perf_counter()
        except BadFileError as error:
            self._tally.failures[getattr(element, "path", error.path)] = error.message
        if self.task.progress:
            self.task.progress(element.rows)

    def _sum(self, thread: int, rows_before: int, batch: EventBatch) -> None:
        step, cache, counts = self.task.step, self.task.target, batch.reading_counts()
        if batch.fault is not None:
            faults = np.bincount(batch.fault, minlength=len(FAULTS) + 1)[1:]
            counts.update(dict(zip(FAULTS, faults.tolist(), strict=True)))
        if batch.is_noise is not None:
            is_noise = batch.is_noise & (True if batch.fault is None else batch.fault == 0)
            counts[NOISE_EVENTS] = int(is_noise.sum())
            if step.request.noise is not None:
                noise = batch.take(np.flatnonzero(is_noise))
                self._accumulator(thread, True).add(noise.cell, noise.gain_phase, noise.samples)
            batch = batch.take(np.flatnonzero(~is_noise))
        if step.request.steps or step.request.noise is None:
            accumulator = self._accumulator(thread, False)
            accumulator.keep = cache.keep if cache and cache.is_open else None
            accumulator.add(batch.cell, batch.gain_phase, batch.samples, batch.fault, rows_before)
        if step.role == "first":
            with self._lock:
                self._tally.tally.update(counts)

    def _accumulator(self, thread: int, of_noise: bool) -> Accumulator:
        if (thread, of_noise) not in self._accumulators:
            with self._lock:
                if (group := thread // self._sharing) not in self._tables:
                    self._tables[group] = self._new_table()
            self._accumulators[thread, of_noise] = Accumulator(self._tables[group], of_noise)
        return self._accumulators[thread, of_noise]

    def _new_table(self) -> SumTable:
        step, met = self.task.step, 0

        def find_rows(cell: np.ndarray, gain_phase: np.ndarray) -> np.ndarray:
            nonlocal met
            if step.role in ("later", "reselect"):
                return np.full(len(cell), -1)
            met += len(cell)
            check_cell_count(met, len(step.keys))
            return step.keys.match(Keys(cell, gain_phase))

        table = SumTable(step.request, find_rows)
        release_memory(table.full_size)  # What the driver has worked with since the last pass.
        table.expect(step.keys.cell, step.keys.gain_phase)
        return table


def run_here(
    task: Task, elements: Sequence[Any], options: ReadOptions, threads: int = 1
) -> CellSums:
    """Make a whole pass in this process, without Beam."""
    worker, merged = Worker(task, options, threads), {}
    share = first_share(elements, task.step.share)
    worker.add(share)
    for block, sums in worker.blocks():
        merged.setdefault(block, CellSums()).absorb(sums)
    whole = CellSums.join(list(merged.values()), consume=True)
    if task.step.share:
        whole.tally["rows_left"] = rows_left(elements, share)
    return whole
