"""``watch --one-pass``: files go into the sums of their windows, and no event is stored.

The files that are ready make up a batch. It is surveyed and summed without touching the open
windows, and then one commit counts its files together with the new sums. So a job that dies reads
the batch again, and a file that breaks off leaves no trace: the batch is summed without it.
"""

from __future__ import annotations

import copy
import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby

from ...filtering.sums.cell_sums import CellSums
from ...schemas.conditions.table import Conditions
from ...schemas.errors import BadFileError, InputError
from ...schemas.events.plan import FileRange
from ...schemas.storage.listing import EventFile
from ...schemas.storage.urls import redact
from ...transforms.procedures.calibration import Calibration
from ...transforms.windows import Pane
from ..inputs import DamagedFilesError
from ..running.runner import Runner
from ..state.counted_files import was_rewritten
from ..state.folder import State
from .folder_source import Split
from .orders import Survey, SurveyOrder, take_counts
from .watcher import Watch, Watcher
from .watermarks import OpenWindow, Taught
from .window_sums import WindowSums
from .workers import FlinkWorkers, LocalWorkers, StoppedError

#: A batch takes files until it has this many rows for each worker, or this many files. A crash
#: costs the work of one batch, and each batch costs a rewriting of its windows' sums.
BATCH_ROWS, BATCH_FILES = 200_000_000, 2000

_Planned = tuple[EventFile, list[FileRange]]


class SummingWatcher(Watcher):
    """A `Watcher` whose windows hold sums. Set `workers` before the first poll."""

    workers: LocalWorkers | FlinkWorkers

    def __init__(self, job: Watch, conditions: Conditions, state: State) -> None:
        super().__init__(job, conditions, state)
        self._sums: WindowSums | None = None

    @property
    def runner(self) -> Runner:
        return self.workers.runner

    @property
    def sums(self) -> WindowSums:
        assert self.setup is not None
        if self._sums is None or self._sums.setup is not self.setup:
            self._sums = WindowSums(self.state, self.setup, self.runner.threads)
        return self._sums

    def panes(self) -> Iterator[Pane]:
        """Solve the windows that are due. Publishing one also commits what it has taught."""
        for window in self.watermarks.due():
            outcome, taught = self.sums.solve(window), self.watermarks.taught
            if isinstance(outcome, Calibration) and (not taught or taught.start <= window.start):
                in_force = self.sums.write(outcome.in_force or CellSums())
                self.watermarks.taught = Taught(window.start, window.sums or "", in_force)
            yield Pane(tuple(window.chunks), outcome, passes=1)
        if self._sums is not None:
            self._sums.forget_solved()

    def _take_all(
        self, files: Sequence[EventFile], now: float, stopped: Callable[[], bool]
    ) -> None:
        waiting = iter(files)
        with suppress(StoppedError):
            while not stopped() and (batch := self._next_batch(waiting, now)):
                assert self.setup is not None
                marks = replace(self.watermarks, windows={})
                arrival = marks.arrival(now) if marks.by == "arrival" else None
                order = SurveyOrder(batch, self.setup.options, marks, arrival)
                self._take_batch(self.workers.survey(order, stopped), now, stopped)
                self.commit_changes()

    def _next_batch(self, files: Iterator[EventFile], now: float) -> list[_Planned]:
        if not self.counts["files"]:  # Only a file that has been counted fixes the setup.
            self.setup = self.watermarks.by = None
        batch, rows = [], 0
        for file in files:
            with self._trying(file, now):
                work, by = self._plan(file, now)
                self.setup, self.watermarks.by = self.setup or self._setup_of(work), by
                self._tell(work.warnings)
                batch.append((file, work.pieces))
                rows += sum(piece.rows for piece in work.pieces)
            if rows >= BATCH_ROWS * self.runner.parallelism or len(batch) >= BATCH_FILES:
                break
        return batch

    def _take_batch(self, surveys: list[Survey], now: float, stopped: Callable[[], bool]) -> None:
        while True:
            new, refused = self._sift(surveys)
            try:
                windows, splits = self._sum(list(new.values()), stopped)
                break
            except DamagedFilesError as error:
                failed = [s for s in new.values() if s.file.path in error.failures]
                if not failed and len(new) > 1:  # Find the file by halving the batch.
                    self._take_batch(surveys[: len(surveys) // 2], now, stopped)
                    self._take_batch(surveys[len(surveys) // 2 :], now, stopped)
                    return
                for survey in failed or new.values():
                    reason = error.failures.get(survey.file.path) or max(error.failures.values())
                    survey.error = BadFileError(redact(survey.file.path), reason)
        for survey in surveys:
            with self._trying(survey.file, now):
                if error := survey.error or refused.get(survey.file.path):
                    raise error
                if self._is_new(survey.file, survey.digest):
                    self._enter(survey.file, survey.digest, splits[survey.file.path], now)
        for start, window in self.watermarks.windows.items():
            window.sums, window.in_force = windows[start].sums, windows[start].in_force

    def _sift(self, surveys: list[Survey]) -> tuple[dict[str, Survey], dict[str, InputError]]:
        """Return the files to sum by their digest, and why others of the batch repeat them."""
        new: dict[str, Survey] = {}
        refused: dict[str, InputError] = {}
        for survey in surveys:
            file, digest = survey.file, survey.digest
            if survey.error or digest in new or not self._counted.is_new(file, digest):
                continue
            if reason := self._counted.overlap(file, (other.file for other in new.values())):
                refused[file.path] = BadFileError(redact(file.path), reason)
            else:
                new[digest] = survey
        return new, refused

    def _sum(
        self, surveys: list[Survey], stopped: Callable[[], bool]
    ) -> tuple[dict[int, OpenWindow], dict[str, Split]]:
        """Return copies of the windows with these files summed in, and where their rows went."""
        windows = {start: replace(window) for start, window in self.watermarks.windows.items()}
        splits = {survey.file.path: copy.deepcopy(survey.split) for survey in surveys}
        pieces = [piece for survey in surveys for piece in survey.pieces]
        pieces.sort(key=lambda piece: (piece.window, piece.path))
        for start, own in groupby(pieces, lambda piece: piece.window):
            if stopped():
                raise StoppedError
            if (window := windows.get(start)) is None:
                in_force = self.sums.in_force_for(start, windows, self.watermarks.taught, pieces)
                window = OpenWindow(start, in_force=in_force)
            step, options = self.sums.one_pass(window).step, self.sums.setup.options
            sums = self.workers.sum(step, list(own), options, stopped)
            if sums.failures:
                raise DamagedFilesError(sums.failures)
            for path, rows in take_counts(sums, "no_key").items():
                splits[path].no_window += rows
            for path, rows in (found := +take_counts(sums, "rows")).items():
                splits[path].rows[start] = rows
            del sums.tally["shares"], sums.tally["pieces"]
            if found:
                self.sums.add(window, sums)
                windows[start] = window
            del step, sums
            gc.collect()  # A finished pipeline is a web of cycles that holds its arrays.
        for survey in surveys:
            try:
                if was_rewritten(survey.file):
                    raise BadFileError(survey.file.path, "it changed while it was read.")
            except BadFileError as error:
                raise DamagedFilesError({survey.file.path: error.message}) from None
        return windows, splits
