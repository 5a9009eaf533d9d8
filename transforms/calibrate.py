"""The transforms for a pipeline of one's own: `ReadEvents`, then `Calibrate`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSingleton

from ..filtering.settings import Settings
from ..filtering.shape.rejection import MOST_DRAWS
from ..filtering.sums.cell_sums import CellSums
from ..schemas.conditions.table import Conditions
from ..schemas.errors import BadFileError
from ..schemas.events.batch import ReadOptions
from .bundle.worker import Task
from .procedures.calibration import calibration
from .procedures.prepare import resolve_fit
from .sum_cells import SumCells


@dataclass(eq=False)
class Calibrate(beam.PTransform):
    """Turns a bounded collection of events into one `Calibration`.

    The events come from `ReadEvents`, or are Arrow tables or record batches with the columns of
    an event file. A pipeline has no loops, so this lays out as many passes as the settings allow;
    those that turn out not to be needed read nothing.
    """

    conditions: Conditions
    settings: Settings = field(default_factory=Settings)

    def expand(self, events: Any) -> Any:  # type: ignore[override]
        conditions = self.conditions.with_length(None)
        settings = resolve_fit(conditions, self.settings)
        options = ReadOptions(n_samples=conditions.n_samples)
        job = events.pipeline | "Job" >> beam.Create([(conditions, settings)])
        most = 2 + (settings.refine and settings.flat + MOST_DRAWS + settings.refine + 1)
        done = events.pipeline | "Nothing" >> beam.Create([])
        for made in range(most):
            task = job | f"Solve{made}" >> beam.Map(_next_task, made, AsList(done))
            sums = (
                events
                | f"Pass{made + 1}" >> SumCells(AsSingleton(task), options)
                | f"Number{made + 1}" >> beam.Map(_numbered, made)
            )
            done = (done, sums) | f"Gather{made + 1}" >> beam.Flatten()
        return job | "Finish" >> beam.Map(_replay, most, AsList(done))


def _numbered(block: tuple[int, CellSums], number: int) -> Any:
    return number, block[1]


def _replay(job: Any, made: int, done: Any) -> Any:
    """Run the procedure through the passes made so far; return its next `Task` or its result."""
    procedure = calibration(*job)
    try:
        step = next(procedure)
        for wanted in range(made):
            sums = CellSums.join([block for number, block in done if number == wanted])
            if sums.failures:
                raise BadFileError(*min(sums.failures.items()))
            step = procedure.send(sums)
    except StopIteration as stop:
        return stop.value
    return Task(step)


def _next_task(job: Any, made: int, done: Any) -> Any:
    if made and all(number != made - 1 for number, _ in done):
        return None  # The pass before had nothing to do.
    outcome = _replay(job, made, done)
    return outcome if isinstance(outcome, Task) else None
