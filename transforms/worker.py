"""What a worker does with its share of a pass: read, cut and sum, on one thread or several."""

from __future__ import annotations

import os
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from ..filtering.accumulator import Accumulator
from ..filtering.lookup import bucket_order
from ..filtering.sums import CellSums
from ..schemas.errors import BadFileError
from ..schemas.events import FAULTS, EventBatch, ReadOptions
from ..schemas.keys import Keys
from ..schemas.reading import Piece, from_arrow, read_piece
from .conditions import check_cell_count
from .procedure import Pass
from .spill import Kept, Spill

#: Cells travel in this many blocks, each a key of the shuffle.
BLOCKS = 32
#: The key of the block that has no cells, and carries `CellSums.tally` and `CellSums.failures`.
TALLY = -1


@dataclass(frozen=True)
class Task:
    """A pass, with what only a worker in the driver's own process can be given."""

    step: Pass
    spill: Spill | None = None
    progress: Callable[[int], None] | None = None

    @cached_property
    def arranged(self) -> Pass:
        """The same pass, with the cells of each bucket side by side in memory."""
        order = bucket_order(self.step.keys.cell, self.step.keys.sub)
        return Pass(self.step.keys[order], self.step.sweep[order], self.step.role)


def batches_of(element: Any, options: ReadOptions) -> Iterator[EventBatch]:
    """Read an element: a `Piece`, Arrow data, or anything with a ``batches(options)`` method."""
    if isinstance(element, Piece):
        return read_piece(element, options)
    if isinstance(element, pa.RecordBatch | pa.Table):
        return from_arrow(element, options)
    if hasattr(element, "batches"):
        return element.batches(options)
    raise TypeError(
        f"expected pieces from ReadEvents or Arrow batches, not {type(element).__name__}"
    )


def share_out(
    sources: Sequence[Iterator[Any]], consume: Callable[[int, Any], None], threads: int
) -> None:
    """Call ``consume(thread, item)`` for every item of every source.

    A thread holds a source only while it takes an item, so even a single source keeps two
    threads busy: one decodes the next batch while the other sums the last.
    """
    waiting, turn = deque(sources), threading.Condition()
    held, stopped = 0, False

    def ready() -> bool:
        return bool(waiting) or not held or stopped

    def work(thread: int) -> None:
        nonlocal held, stopped
        try:
            while True:
                with turn:
                    turn.wait_for(ready)
                    if stopped or not waiting:
                        return
                    source, held = waiting.popleft(), held + 1
                item = next(source, None)
                with turn:
                    held -= 1
                    if item is not None:
                        waiting.appendleft(source)
                    turn.notify_all()
                if item is not None:
                    consume(thread, item)
        except BaseException:
            with turn:
                stopped = True
                turn.notify_all()
            raise

    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(work, thread) for thread in range(1, threads)]
        work(0)
        for other in others:
            other.result()


@dataclass
class Worker:
    """The sums of one pass over the elements that it is given."""

    task: Task
    options: ReadOptions
    threads: int = 1
    _accumulators: dict[int, Accumulator] = field(default_factory=dict)
    _tally: CellSums = field(default_factory=CellSums)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def __post_init__(self) -> None:
        # Each thread has sums of its own, which on many cores could outgrow the machine.
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        each = Accumulator(self.task.step.sweep, lambda cell, _: cell).full_size
        self.threads = max(1, min(self.threads, memory // 2 // each))

    def add(self, elements: Sequence[Any]) -> None:
        share_out([self._read(element) for element in elements], self._sum, self.threads)
        self._tally.tally["pieces"] += len(elements)

    def blocks(self) -> Iterator[tuple[int, CellSums]]:
        """Yield the sums by block, and let go of them. A block may come once from each thread."""
        yield TALLY, self._tally
        share_out([iter(self._accumulators.values())], lambda _, own: own.flush(), self.threads)
        while self._accumulators:
            _, accumulator = self._accumulators.popitem()
            yield from accumulator.blocks(BLOCKS, every_cell=self.task.step.role != "revisit")

    def _read(self, element: Any) -> Iterator[EventBatch]:
        """Yield an element's batches. Bad input becomes data, which the driver then reports."""
        spill = self.task.spill
        try:
            if spill and isinstance(element, Kept):
                yield spill.read(element)
            else:
                started = time.perf_counter()
                for batch in batches_of(element, self.options):
                    if spill:
                        spill.note_decoding(time.perf_counter() - started)
                    yield batch
                    started = time.perf_counter()
        except BadFileError as error:
            self._tally.failures[getattr(element, "path", error.path)] = error.message
        if self.task.progress:
            self.task.progress(element.rows)

    def _sum(self, thread: int, batch: EventBatch) -> None:
        spill, surveying = self.task.spill, self.task.step.role == "survey"
        if thread not in self._accumulators:
            self._accumulators[thread] = self._new_accumulator()
        accumulator = self._accumulators[thread]
        accumulator.keep = spill.keep if surveying and spill and spill.is_open else None
        accumulator.add(batch.cell, batch.sub, batch.samples, batch.fault)
        if not surveying:
            return
        counts = Counter(rows_read=len(batch) + batch.no_key, no_key=batch.no_key)
        if batch.fault is not None:
            faults = np.bincount(batch.fault, minlength=len(FAULTS) + 1)[1:]
            counts.update(dict(zip(FAULTS, faults.tolist(), strict=True)))
        with self._lock:
            self._tally.tally.update(counts)

    def _new_accumulator(self) -> Accumulator:
        with self._lock:
            step = self.task.arranged
        met = 0

        def find_rows(cell: np.ndarray, sub: np.ndarray) -> np.ndarray:
            nonlocal met
            if step.role == "revisit":
                return np.full(len(cell), -1)
            met += len(cell)
            check_cell_count(met, len(step.keys))
            return step.keys.match(Keys(cell, sub))

        accumulator = Accumulator(step.sweep, find_rows)
        accumulator.expect(step.keys.cell, step.keys.sub)
        return accumulator


def run_here(
    task: Task, elements: Sequence[Any], options: ReadOptions, threads: int = 1
) -> CellSums:
    """Make a whole pass in this process, without Beam."""
    worker, merged = Worker(task, options, threads), {}
    worker.add(elements)
    for block, sums in worker.blocks():
        merged.setdefault(block, CellSums()).absorb(sums)
    return CellSums.join(list(merged.values()))
