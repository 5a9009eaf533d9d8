"""One pass over the events as a Beam transform, in batch or in event-time windows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.metrics.metric import Metrics
from apache_beam.pvalue import AsSideInput
from apache_beam.transforms.window import BoundedWindow
from apache_beam.typehints.decorators import with_output_types
from apache_beam.utils.windowed_value import WindowedValue

from ..filtering.sums.cell_sums import CellSums
from ..filtering.sums.columns import Counts
from ..schemas.events.batch import ReadOptions
from .bundle.worker import BLOCKS, TALLY, Task, Worker

#: The task itself, a function that a worker calls to fetch it, or None for nothing to do.
TaskSource = Task | Callable[[], Task] | None


class MergeSums(beam.CombineFn):
    """Adds up the `CellSums` of a block of cells, starting from `empty()`."""

    def __init__(self, empty: Callable[[], CellSums] = CellSums) -> None:
        super().__init__()
        self._empty = empty

    def create_accumulator(self) -> CellSums:  # type: ignore[override]
        return self._empty()

    def add_input(self, total: CellSums, sums: CellSums) -> CellSums:  # type: ignore[override]
        return total.absorb(sums)

    def merge_accumulators(self, totals: Iterable[CellSums]) -> CellSums:  # type: ignore[override]
        rest = iter(totals)
        first = next(rest, self._empty())
        for other in rest:
            first.absorb(other)
        return first

    def extract_output(self, total: CellSums) -> CellSums:  # type: ignore[override]
        return total


@dataclass(eq=False)
class SumCells(beam.PTransform):
    """Turns events into (block, `CellSums`), one for each block of cells and window.

    A bundle is summed before anything is emitted, so what is shuffled grows with the cells and
    not with the events, and a cell with many events costs no more to merge than any other.

    Attributes
    ----------
    task
        The pass to make; it may also be a singleton side input.
    threads
        How many threads share a bundle.
    empty
        Makes the accumulators, and so decides how they travel.
    """

    task: TaskSource | AsSideInput
    options: ReadOptions
    threads: int = 1
    empty: Callable[[], CellSums] = CellSums

    def expand(self, events: Any) -> Any:  # type: ignore[override]
        return (
            events
            | "CutAndSum" >> beam.ParDo(SumBundle(self.options, self.threads), self.task)
            | "Merge" >> beam.CombinePerKey(MergeSums(self.empty))
        )


@with_output_types(tuple[int, CellSums])
class SumBundle(beam.DoFn):
    """Sums all of a bundle, window by window, and emits the blocks at its end."""

    def __init__(self, options: ReadOptions, threads: int = 1) -> None:
        super().__init__()
        self._options, self._threads = options, threads

    def start_bundle(self) -> None:
        self._work: dict[BoundedWindow, tuple[Worker, list[Any]]] = {}

    def process(  # type: ignore[override]
        self, element: Any, task: TaskSource, window: Any = beam.DoFn.WindowParam
    ) -> None:
        if task is None:
            return
        if window not in self._work:
            worker = Worker(task() if callable(task) else task, self._options, self._threads)
            self._work[window] = worker, []
        worker, pending = self._work[window]
        pending.append(element)
        # Threads share best when they have all the pieces at once; data itself must not pile up.
        if self._threads == 1 or isinstance(element, pa.RecordBatch | pa.Table):
            worker.add(pending)
            pending.clear()

    def finish_bundle(self) -> Iterator[WindowedValue]:  # type: ignore[override]
        while self._work:
            window, (worker, pending) = self._work.popitem()
            worker.add(pending)
            blocks = worker.blocks()
            for block in count_cut_flow(blocks) if worker.task.step.role == "first" else blocks:
                yield WindowedValue(block, window.max_timestamp(), (window,))


def every_block(
    blocks: Iterable[tuple[int, CellSums]], **marks: int
) -> Iterator[tuple[int, CellSums]]:
    """Yield a worker's blocks and an empty one for each that it lacks, with `marks` in the tallies.

    Blocks of a stream fire one by one. The marks then tell which events each has had.
    """
    missing = {TALLY, *range(BLOCKS)}
    for block, sums in blocks:
        if block in missing:
            missing.remove(block)
            sums.tally.update(marks)
        yield block, sums
    yield from ((block, CellSums(tally=Counter(marks))) for block in missing)


def count_cut_flow(blocks: Iterable[tuple[int, CellSums]]) -> Iterator[tuple[int, CellSums]]:
    """Report the cut flow as Beam counters. Retried bundles may count twice; results never do."""
    for block, sums in blocks:
        counts = dict(sums.tally)
        if len(sums):
            total = Counts(*sums.arrays["counts"].sum(axis=0).tolist())
            valid = total.events - int(sums.arrays["faulty"].sum())
            counts |= {"saturated": total.saturated, "selected": total.selected}
            counts["not_selected"] = valid - total.saturated - total.selected
        for name, count in counts.items():
            Metrics.counter("ofcal", name).inc(int(count))
        yield block, sums
