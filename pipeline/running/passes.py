"""Running a procedure's passes as Beam pipelines, one pipeline a pass."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam

from ...filtering.sums.cell_sums import CellSums
from ...schemas.errors import OfcalError
from ...schemas.events.batch import ReadOptions
from ...schemas.storage.publish import scratch_folder
from ...transforms.bundle.event_cache import KeptEvents
from ...transforms.bundle.share import first_share, rows_left
from ...transforms.bundle.worker import Task, ranks_of
from ...transforms.procedures.passes import Pass, Procedure, Result, drive
from ...transforms.sum_cells import SumCells
from ..inputs import DamagedFilesError
from .choose import open_runner
from .runner import Runner
from .side_channel import FolderExchange, LocalExchange

log = logging.getLogger(__name__)

#: Called with a title and a number of rows as a pass begins; returns what to call as rows are done.
Progress = Callable[[str, int], Callable[[int], None]]


@dataclass(frozen=True)
class Execution:
    """Where a job runs. The fields are those of `open_runner`."""

    runner: str = "DirectRunner"
    workers: int | None = None
    master: str | None = None
    beam_args: Sequence[str] = ()
    progress: Progress | None = field(default=None, compare=False)

    @contextmanager
    def open(self, output: str) -> Iterator[Passes]:
        """Start the runner. Workers elsewhere get a scratch folder beside `output`."""
        with ExitStack() as stack:
            options = {"workers": self.workers, "master": self.master, "beam_args": self.beam_args}
            runner = stack.enter_context(open_runner(self.runner, **options))
            scratch = None if runner.in_process else stack.enter_context(scratch_folder(output))
            yield Passes(runner, scratch, self.progress)


@dataclass
class Passes:
    """Runs procedures on one runner, and counts the passes in `made`."""

    runner: Runner
    scratch: str | None = None
    progress: Progress | None = None
    made: int = 0
    #: The rows that a cold start read. Its passes over a first share are not among those `made`.
    share_rows: int = 0

    def run(
        self, procedure: Procedure[Result], pieces: Sequence[Any], options: ReadOptions
    ) -> Result:
        """Run a procedure over pieces, which have `path` and `rows`.

        Raises
        ------
        DamagedFilesError
            If a piece cannot be read to its end.
        """
        with closing(KeptEvents()) as kept:
            return drive(procedure, lambda step: self._one(step, pieces, options, kept))

    def _one(
        self, step: Pass, pieces: Sequence[Any], options: ReadOptions, kept: KeptEvents
    ) -> CellSums:
        whole, pieces = pieces, first_share(pieces, step.share)
        if source := kept.source(step):
            pieces = source.chunks() or []
        if not pieces:
            return CellSums()
        rows = sum(piece.rows for piece in pieces)
        self.made += not step.share
        self.share_rows += rows if step.share else 0
        title = "First share" if step.share else f"Pass {self.made}"
        log.debug("%s: a %s pass over %d rows", title, step.role, rows)
        advance = self.progress(title, rows) if self.progress else None
        if self.scratch is not None:
            exchange = FolderExchange.offer(Task(step, ranks=ranks_of(pieces)), self.scratch)
        else:
            task = Task(step, source, kept.target(step), advance, ranks_of(pieces))
            exchange = LocalExchange.offer(task)
        threads = self.runner.threads

        def build(pipeline: beam.Pipeline) -> None:
            _ = (
                pipeline
                | "Pieces" >> beam.Create(pieces, reshuffle=self.runner.parallelism > 1)
                | "SumCells" >> SumCells(exchange.task, options, threads, exchange.empty)
                | "Deliver" >> beam.MapTuple(exchange.deliver)
            )

        with closing(exchange):
            self.runner.run(build)
            blocks = exchange.collect()
        sums = CellSums.join(blocks, consume=True)
        if sums.failures:
            raise DamagedFilesError(sums.failures)
        if (done := sums.tally.pop("pieces", 0)) != len(pieces):
            raise OfcalError(
                f"The workers accounted for {done} of {len(pieces)} pieces of the input, so "
                "nothing was written. They must all see the output folder under the same name as "
                "the driver."
            )
        if step.share:
            sums.tally["rows_left"] = rows_left(whole, pieces)
        return sums
