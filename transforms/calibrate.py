"""The transforms for a pipeline of one's own: `ReadEvents`, then `Calibrate`."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSingleton

from ..filtering.refinement import MOST_DRAWS
from ..filtering.settings import Settings
from ..filtering.sums import CellSums
from ..schemas.conditions import Conditions
from ..schemas.errors import BadFileError
from ..schemas.events import EventBatch, ReadOptions
from ..schemas.files import list_files
from ..schemas.reading import Piece, plan, read_piece
from .conditions import resolve_fit
from .procedure import calibration
from .sum_cells import SumCells
from .worker import Task


@dataclass(frozen=True)
class _Planned:
    """A piece that knows how its file is to be read."""

    piece: Piece
    options: ReadOptions

    def batches(self, options: ReadOptions) -> Iterator[EventBatch]:
        if self.options.n_samples != options.n_samples:
            raise BadFileError(
                self.piece.path,
                f"its records give {self.options.n_samples} samples, but the conditions are for "
                f"{options.n_samples}. Choose those that go together with ReadEvents(samples=...).",
            )
        return read_piece(self.piece, self.options)


@dataclass(eq=False)
class ReadEvents(beam.PTransform):
    """Lists event files and spreads their row groups over the workers.

    The elements are opaque references, which `Calibrate` reads once in each of its passes.

    Attributes
    ----------
    patterns
        Files, folders or globs, as on the command line.
    samples
        The part of each record to use.
    columns
        The files' name for each of ofcal's column names that differs.
    """

    patterns: str | Sequence[str]
    samples: slice | None = None
    columns: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__init__()

    def expand(self, pipeline: Any) -> Any:  # type: ignore[override]
        patterns = [self.patterns] if isinstance(self.patterns, str) else self.patterns
        part = self.samples and (self.samples.start, self.samples.stop, self.samples.step)
        work = plan(list_files(patterns), ReadOptions(part, tuple(self.columns.items())))
        for warning in work.warnings:
            logging.getLogger(__name__).warning("%s", warning)
        return pipeline | beam.Create([_Planned(piece, work.options) for piece in work.pieces])


@dataclass(eq=False)
class Calibrate(beam.PTransform):
    """Turns a bounded collection of events into one `Calibration`.

    The events come from `ReadEvents`, or are Arrow tables or record batches with the columns of
    an event file. A pipeline has no loops, so this lays out as many passes as the settings allow;
    those that turn out not to be needed read nothing.
    """

    conditions: Conditions
    settings: Settings = field(default_factory=Settings)

    def __post_init__(self) -> None:
        super().__init__()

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
