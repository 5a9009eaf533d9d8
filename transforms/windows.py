"""One calibration for each event-time window of a stream."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import apache_beam as beam
from apache_beam import typehints
from apache_beam.transforms import trigger
from apache_beam.transforms.window import BoundedWindow, FixedWindows
from apache_beam.utils.windowed_value import WindowedValue

from ..filtering.settings import Settings
from ..filtering.sums.cell_sums import CellSums
from ..schemas.conditions.table import Conditions
from ..schemas.errors import BadFileError, InputError
from ..schemas.events.batch import ReadOptions
from .bundle.worker import Task, run_here
from .procedures.calibration import Calibration, calibration
from .procedures.passes import Pass, drive
from .sum_cells import SumBundle


@dataclass(frozen=True)
class Pane:
    """One firing of a window: all its elements so far, and their calibration or why none."""

    elements: tuple[Any, ...]
    outcome: Calibration | InputError
    passes: int = 0


@dataclass(eq=False)
class CalibrateWindows(beam.PTransform):
    """Turns timestamped references to events into a `Pane` for each window and revision.

    The first pass is made as the elements arrive, by the DoFn that batch jobs use. A window
    holds only those sums and the references. When it fires, one worker makes the other passes.

    Attributes
    ----------
    size, allowed_lateness
        In seconds. A window fires when the watermark passes its end, and again for late elements.
    threads
        How many threads share a pass.
    """

    conditions: Conditions
    settings: Settings
    options: ReadOptions
    size: float
    allowed_lateness: float = 0
    threads: int = 1

    def __post_init__(self) -> None:
        super().__init__()

    def expand(self, elements: Any) -> Any:  # type: ignore[override]
        job = _Job(self.conditions, self.settings, self.options, self.threads)
        windows = beam.WindowInto(
            FixedWindows(self.size),
            trigger=trigger.AfterWatermark(late=trigger.AfterCount(1)),
            accumulation_mode=trigger.AccumulationMode.ACCUMULATING,
            allowed_lateness=self.allowed_lateness,  # type: ignore[arg-type]
        )
        return (
            elements
            | "Window" >> windows
            | "CutAndSum" >> beam.ParDo(_FirstPass(job))
            | "Merge" >> beam.CombinePerKey(_MergeGathered())
            | "Calibrate" >> beam.MapTuple(job.finish)
        )


@dataclass
class _Gathered:
    """Sums, with the elements that they cover."""

    sums: CellSums = field(default_factory=CellSums)
    elements: list[Any] = field(default_factory=list)

    def absorb(self, other: _Gathered) -> _Gathered:
        self.sums.absorb(other.sums)
        self.elements += other.elements
        return self


@dataclass
class _Job:
    conditions: Conditions
    settings: Settings
    options: ReadOptions
    threads: int

    @cached_property
    def first_task(self) -> Task:
        return Task(next(calibration(self.conditions, self.settings)))

    def finish(self, _: int, gathered: _Gathered) -> Pane:
        elements, passes = tuple(gathered.elements), 0

        def make(step: Pass) -> CellSums:
            nonlocal passes
            passes += 1
            if passes == 1:  # A copy, because the window keeps its sums for late data.
                sums = CellSums().absorb(gathered.sums)
            else:
                sums = run_here(Task(step), elements, self.options, self.threads)
            if sums.failures:
                raise BadFileError(*min(sums.failures.items()))
            return sums

        try:
            return Pane(elements, drive(calibration(self.conditions, self.settings), make), passes)
        except InputError as error:
            return Pane(elements, error, passes)


@typehints.with_output_types(tuple[int, _Gathered])
class _FirstPass(SumBundle):
    """Emits one value for each bundle and window, so that no pane holds part of an element."""

    def __init__(self, job: _Job) -> None:
        super().__init__(job.options, job.threads)
        self._job = job

    def start_bundle(self) -> None:
        super().start_bundle()
        self._elements: dict[BoundedWindow, list[Any]] = {}

    def process(self, element: Any, window: Any = beam.DoFn.WindowParam) -> None:  # type: ignore[override]
        super().process(element, self._job.first_task, window)
        self._elements.setdefault(window, []).append(element)

    def finish_bundle(self) -> Iterator[WindowedValue]:  # type: ignore[override]
        blocks: dict[BoundedWindow, dict[int, CellSums]] = {w: {} for w in self._elements}
        for output in super().finish_bundle():
            block, sums = output.value
            blocks[output.windows[0]].setdefault(block, CellSums()).absorb(sums)
        for window, elements in self._elements.items():
            gathered = _Gathered(CellSums.join(list(blocks.pop(window).values())), elements)
            yield WindowedValue((0, gathered), window.max_timestamp(), (window,))


class _MergeGathered(beam.CombineFn):
    def create_accumulator(self) -> _Gathered:  # type: ignore[override]
        return _Gathered()

    def add_input(self, total: _Gathered, more: _Gathered) -> _Gathered:  # type: ignore[override]
        return total.absorb(more)

    def merge_accumulators(self, totals: Iterable[_Gathered]) -> _Gathered:  # type: ignore[override]
        merged = _Gathered()
        for total in totals:
            merged.absorb(total)
        return merged

    def extract_output(self, total: _Gathered) -> _Gathered:  # type: ignore[override]
        return total
