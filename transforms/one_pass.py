"""The job in one pass, for bounded or unbounded events, with a result for each window."""

from __future__ import annotations

import secrets
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import AsSingleton
from apache_beam.transforms.window import BoundedWindow
from apache_beam.utils.windowed_value import WindowedValue

from ..filtering.sums.cell_sums import CellSums
from ..schemas.errors import BadFileError
from .bundle.worker import BLOCKS, Task, Worker
from .job import Job, cold_start
from .procedures.calibration import Calibration
from .procedures.one_pass import PULSES_WANTED, OnePass, learn_in_force
from .read import Events, Form
from .sum_cells import MergeSums, count_cut_flow, every_block

_Block = tuple[tuple[Form, int], CellSums]


@dataclass(eq=False)
class CalibrateInOnePass(beam.PTransform):
    """Turns `Events` into a `Calibration` for each window, and again each time that it fires.

    Every window is cut under the conditions if they are constants, and its events are summed as
    they come. Otherwise each window makes a cold start, and its events wait until it first fires.
    """

    job: Job

    def expand(self, events: Any) -> Any:  # type: ignore[override]
        job, in_force = self.job, None
        if job.conditions.n_samples is None or next(learn_in_force(*job.prepared(())), None):
            in_force = AsSingleton(
                events
                | "List" >> beam.Map(lambda some: [some])
                | "FirstShare" >> beam.CombineGlobally(_first_events, job).without_defaults()
                | "ColdStart" >> beam.FlatMap(_cold_start, job)
            )
        return (
            events
            | "CutAndSum" >> beam.ParDo(_CutAndSum(job), in_force)  # Keyed by block of cells.
            | "Merge" >> beam.CombinePerKey(MergeSums())
            | "Gather" >> beam.GroupBy(lambda block: 0)  # Pools and verdicts need all the cells.
            | "Solve" >> beam.FlatMap(_solve, job, in_force)
        )


def _first_events(lists: Iterable[list[Events]], job: Job) -> list[Events]:
    """Keep what a cold start may read: every piece of a file, and the first Arrow tables.

    Of the other tables only the number of rows stays, which decides how large a share is.
    """
    kept, room = [], max(1 << 20, 4 * PULSES_WANTED * len(job.conditions))
    for events in (events for some in lists for events in some):
        is_table = isinstance(events.data, pa.Table | pa.RecordBatch)
        kept.append(events.without_data() if is_table and room <= 0 else events)
        room -= events.rows * is_table
    return kept


def _cold_start(
    share: list[Events], job: Job, pane: Any = beam.DoFn.PaneInfoParam
) -> Iterator[CellSums]:
    if pane.is_first:  # Late events must be summed under the same constants.
        prepared = job.prepared({events.form for events in share})
        ordered = sorted(share, key=lambda events: (events.data is None, events.place))
        yield cold_start(*prepared, ordered, job.options)


def _one_pass(job: Job, forms: Iterable[Form], in_force: CellSums | None) -> OnePass:
    prepared = job.prepared(set(forms))
    if in_force is None:  # The conditions are constants.
        in_force = cold_start(*prepared, [], job.options)
    return OnePass(*prepared, in_force)


class _CutAndSum(beam.DoFn):
    """Sums all of a bundle, window by window, and emits every block at its end."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self._job = job

    def setup(self) -> None:
        self._last: tuple[object, Task] | None = None

    def start_bundle(self) -> None:
        self._workers: dict[tuple[BoundedWindow, Form], Worker] = {}

    def process(  # type: ignore[override]
        self, events: Events, in_force: CellSums | None, window: Any = beam.DoFn.WindowParam
    ) -> None:
        if (key := (window, events.form)) not in self._workers:
            name = events.form if in_force is None else key
            if self._last is None or self._last[0] != name:  # A stream's bundles are short.
                self._last = name, Task(_one_pass(self._job, [events.form], in_force).step)
            self._workers[key] = Worker(self._last[1], self._job.options)
        self._workers[key].add([events])

    def finish_bundle(self) -> Iterator[WindowedValue]:  # type: ignore[override]
        while self._workers:
            (window, form), worker = self._workers.popitem()
            stamp = 1 + secrets.randbits(48)
            for block, sums in every_block(count_cut_flow(worker.blocks()), stamp=stamp):
                yield WindowedValue(((form, block), sums), window.max_timestamp(), (window,))


def _solve(
    gathered: tuple[int, Iterable[_Block]], job: Job, in_force: CellSums | None
) -> Iterator[Calibration]:
    """Solve the latest sums of each block, provided that they all cover the same events.

    Blocks fire one by one, and each firing comes here. A block's ``stamp`` is a sum of positive
    random numbers, one for each bundle in it: it grows, and is equal only for equal sets.
    """
    forms: dict[Form, dict[int, CellSums]] = {}
    for (form, block), sums in sorted(gathered[1], key=lambda block: block[1].tally["stamp"]):
        forms.setdefault(form, {})[block] = sums
    total = CellSums()
    for latest in forms.values():
        if len(latest) <= BLOCKS or len({sums.tally["stamp"] for sums in latest.values()}) > 1:
            return
        total.absorb(CellSums.join(list(latest.values())))
    if total.failures:
        raise BadFileError(*min(total.failures.items()))
    del total.tally["stamp"]
    yield job.finished(_one_pass(job, forms, in_force).solve(total), forms)
