"""`Calibrate`: the whole job as a transform, for a pipeline of one's own."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSingleton
from apache_beam.transforms.trigger import AccumulationMode, DefaultTrigger
from apache_beam.transforms.window import GlobalWindows

from ..filtering.settings import Settings
from ..filtering.sums.cell_sums import CellSums
from ..schemas.conditions.table import Conditions
from ..schemas.errors import BadFileError, InputError
from .bundle.share import FirstRows, first_share, rows_left
from .bundle.worker import Task, ranks_of
from .job import Job
from .one_pass import CalibrateInOnePass
from .procedures.calibration import Calibration, calibration, most_passes
from .procedures.prepare import resolve_fit
from .read import Events, PlanEvents
from .sum_cells import SumCells


@dataclass(eq=False)
class Calibrate(beam.PTransform):
    """Turns events into a `Calibration`; with ``Settings(one_pass=True)``, one for each window.

    The events come from `ReadEvents`, or are Arrow tables or record batches with the columns of
    an event file. Without `one_pass` they must be bounded and in the global window.
    """

    conditions: Conditions
    settings: Settings = field(default_factory=Settings)

    def expand(self, given: Any) -> Any:  # type: ignore[override]
        job = Job.of(self.conditions, self.settings)
        settings = resolve_fit(job.conditions, job.settings)
        _check_windows(given, settings.one_pass)
        events = given | "Read" >> PlanEvents(job.conditions, job.options.noise_select)
        if settings.one_pass:
            return events | "OnePass" >> CalibrateInOnePass(job)

        # A pipeline has no loops, so this lays out as many passes as the settings allow. Those
        # that turn out not to be needed read nothing.
        start = given.pipeline | "Job" >> beam.Create([job])
        listed = AsList(events | "List" >> beam.Map(Events.without_data))
        done, most = given.pipeline | "Nothing" >> beam.Create([]), most_passes(settings)
        for made in range(most):
            task = AsSingleton(
                start | f"Solve{made}" >> beam.Map(_next_task, listed, made, AsList(done))
            )
            sums = (
                events
                | f"Share{made + 1}" >> beam.FlatMap(_in_share, task)
                | f"Pass{made + 1}" >> SumCells(task, job.options)
                | f"Number{made + 1}" >> beam.Map(_numbered, made)
            )
            done = (done, sums) | f"Gather{made + 1}" >> beam.Flatten()
        return start | "Finish" >> beam.Map(_finish, listed, most, AsList(done))


def _check_windows(events: Any, one_pass: bool) -> None:
    windowing = events.windowing
    is_global = isinstance(windowing.windowfn, GlobalWindows)
    if not one_pass and not (is_global and events.is_bounded):
        raise InputError(
            "Calibrate reads its events several times, so they must be bounded and in the global "
            "window. For a result from each window, give it Settings(one_pass=True)."
        )
    if windowing.windowfn.is_merging():
        raise InputError(
            "Calibrate cannot use windows that merge, such as sessions: sums under different "
            "constants do not add up. Use fixed or sliding windows."
        )
    fires_once = isinstance(windowing.triggerfn, DefaultTrigger)
    if is_global and fires_once and not events.is_bounded:
        raise InputError(
            "These events never end, so Calibrate would never give a result. Put them into "
            "windows first, as with beam.WindowInto(beam.window.FixedWindows(600))."
        )
    fires_once &= windowing.allowed_lateness == 0
    if not fires_once and windowing.accumulation_mode != AccumulationMode.ACCUMULATING:
        raise InputError(
            "A window that fires more than once must keep its sums for Calibrate. Give WindowInto "
            "accumulation_mode=AccumulationMode.ACCUMULATING."
        )


def _numbered(block: tuple[int, CellSums], number: int) -> Any:
    return number, block[1]


@dataclass(frozen=True)
class _ListedTask(Task):
    """A task with the rows to read of each `Events.place`, if it reads only a first share."""

    share: dict[tuple[str, int], int] | None = None


def _in_share(events: Events, task: _ListedTask | None) -> list[Any]:
    if task is None or task.share is None:
        return [events] if task else []
    rows = task.share.get(events.place, 0)
    return [FirstRows(events, rows) if rows < events.rows else events] if rows else []


def _replay(job: Job, listed: list[Events], made: int, done: Any) -> _ListedTask | Calibration:
    """Run the procedure through the passes made so far; return its next task or its result."""
    listed, forms = sorted(listed, key=lambda events: events.place), {e.form for e in listed}
    procedure = calibration(*job.prepared(forms))
    try:
        step = next(procedure)
        for wanted in range(made):
            sums = CellSums.join([block for number, block in done if number == wanted])
            if sums.failures:
                raise BadFileError(*min(sums.failures.items()))
            if step.share:
                sums.tally["rows_left"] = rows_left(listed, first_share(listed, step.share))
            step = procedure.send(sums)
    except StopIteration as stop:
        return job.finished(stop.value, forms)
    share = {getattr(e, "element", e).place: e.rows for e in first_share(listed, step.share)}
    return _ListedTask(step, ranks=ranks_of(listed), share=share if step.share else None)


def _next_task(job: Job, listed: list[Events], made: int, done: Any) -> _ListedTask | None:
    if made and all(number != made - 1 for number, _ in done):
        return None  # The pass before had nothing to do.
    outcome = _replay(job, listed, made, done)
    return outcome if isinstance(outcome, Task) else None


def _finish(job: Job, listed: list[Events], made: int, done: Any) -> Calibration:
    if isinstance(result := _replay(job, listed, made, done), Task):
        raise RuntimeError(f"the calibration needs more than the {made} passes that were laid out")
    return result
