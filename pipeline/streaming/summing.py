"""``watch --one-pass``: input goes into the sums of its windows, and no event is stored.

The portions that are ready make up a batch. It is surveyed and summed without touching the open
windows, and then one commit moves the positions on together with the new sums. So a job that dies
reads the batch again, and a file that breaks off leaves no trace: the batch is summed without it.
"""

from __future__ import annotations

import copy
import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import groupby

from ...filtering.sums.cell_sums import CellSums
from ...schemas.errors import BadFileError
from ...schemas.events.plan import Plan
from ...schemas.storage.access import info
from ...schemas.storage.hosts import HostError
from ...transforms.procedures.calibration import Calibration
from ...transforms.windows import Pane
from ..inputs import DamagedFilesError
from ..running.runner import Runner
from ..state.positions import Portion
from .orders import UNSEEN, Survey, SurveyOrder, take_counts
from .splitting import Split
from .watcher import Watcher
from .watermarks import OpenWindow, Taught
from .window_sums import WindowSums
from .workers import FlinkWorkers, LocalWorkers, StoppedError

#: A batch takes portions until it has this many rows for each worker. A crash costs the work of
#: one batch, and each batch costs a rewriting of its windows' sums.
BATCH_ROWS = 200_000_000


@dataclass
class _InHand:
    """A portion of the batch, with what is known of it so far."""

    portion: Portion
    work: Plan
    survey: Survey = field(default_factory=Survey)

    @property
    def path(self) -> str:
        return self.portion.file.path


class SummingWatcher(Watcher):
    """A `Watcher` whose windows hold sums. Set `workers` before the first poll."""

    workers: LocalWorkers | FlinkWorkers
    _sums: WindowSums | None = None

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
        self, portions: Sequence[Portion], now: float, stopped: Callable[[], bool]
    ) -> None:
        waiting = iter(portions)
        with suppress(StoppedError):
            while not stopped() and (batch := self._next_batch(waiting, now)):
                self._survey(batch, now, stopped)
                self._take_batch(batch, now, stopped)
                self.commit_changes()

    def _next_batch(self, portions: Iterator[Portion], now: float) -> list[_InHand]:
        if self._stored_setup is None:  # Only a portion that has been counted fixes the setup.
            self.setup = self.watermarks.by = None
        batch, rows = [], 0
        for portion in portions:
            with self._trying(portion, now):
                work, by = self._plan(portion)
                self.setup, self.watermarks.by = self.setup or self._setup_of(work), by
                self._tell(work.warnings)
                batch.append(_InHand(portion, work))
                rows += sum(piece.rows for piece in work.pieces)
            if rows >= BATCH_ROWS * self.runner.parallelism:
                break
        return batch

    def _survey(self, batch: list[_InHand], now: float, stopped: Callable[[], bool]) -> None:
        assert self.setup is not None
        marks = replace(self.watermarks, windows={})
        arrival = marks.arrival(now) if marks.by == "arrival" else None
        files = [
            (each.work.pieces, each.portion.stop if each.portion.sha256 is None else None)
            for each in batch
        ]
        surveys = self.workers.survey(
            SurveyOrder(files, self.setup.options, marks, arrival), stopped
        )
        for each, survey in zip(batch, surveys, strict=True):
            each.survey, each.portion.sha256 = survey, survey.sha256 or each.portion.sha256
            if isinstance(survey.error, HostError) and (moved := self._moved([each], gone=True)):
                survey.error = BadFileError(each.portion.name, moved[each.path])
            elif isinstance(survey.error, HostError):
                raise survey.error

    def _take_batch(self, batch: list[_InHand], now: float, stopped: Callable[[], bool]) -> None:
        while True:
            sound = [each for each in batch if each.survey.error is None]
            try:
                windows, splits = self._sum(sound, stopped)
                break
            except DamagedFilesError as error:
                failed = [each for each in sound if each.path in error.failures]
                if not failed and len(sound) > 1:  # Find the file by halving the batch.
                    self._take_batch(batch[: len(batch) // 2], now, stopped)
                    self._take_batch(batch[len(batch) // 2 :], now, stopped)
                    return
                for each in failed or sound:
                    reason = error.failures.get(each.path) or max(error.failures.values())
                    each.survey.error = BadFileError(each.portion.name, reason)
        for each in batch:
            with self._trying(each.portion, now):
                if each.survey.error is not None:
                    raise each.survey.error
                self._enter(each.portion, each.work, splits[each.path], now)
        for start, window in self.watermarks.windows.items():
            window.sums, window.in_force = windows[start].sums, windows[start].in_force

    def _sum(
        self, batch: list[_InHand], stopped: Callable[[], bool]
    ) -> tuple[dict[int, OpenWindow], dict[str, Split]]:
        """Return copies of the windows with a batch summed in, and where its rows went."""
        windows = {start: replace(window) for start, window in self.watermarks.windows.items()}
        splits = {each.path: copy.deepcopy(each.survey.split) for each in batch}
        pieces = [piece for each in batch for piece in each.survey.pieces]
        pieces.sort(key=lambda piece: (piece.window, piece.path))
        for start, own in groupby(pieces, lambda piece: piece.window):
            if stopped():
                raise StoppedError
            if (window := windows.get(start)) is None:
                in_force = self.sums.in_force_for(start, windows, self.watermarks.taught, pieces)
                window = OpenWindow(start, in_force=in_force)
            step, options = self.sums.one_pass(window).step, self.sums.setup.options
            sums = self.workers.sum(step, list(own), options, stopped)
            if UNSEEN in sums.failures:
                if moved := self._moved(batch, gone=True):
                    raise DamagedFilesError(moved)
                raise HostError(sums.failures[UNSEEN])
            if sums.failures:
                raise DamagedFilesError(sums.failures)
            for path, rows in take_counts(sums, "no_key").items():
                splits[path].no_window += rows
            for path, rows in take_counts(sums, "deselected").items():
                splits[path].deselected += rows
            for path, rows in (found := +take_counts(sums, "rows")).items():
                splits[path].rows[start] = rows
            del sums.tally["shares"], sums.tally["pieces"]
            if found:
                self.sums.add(window, sums)
                windows[start] = window
            del step, sums
            gc.collect()  # A finished pipeline is a web of cycles that holds its arrays.
        if moved := self._moved(batch):
            raise DamagedFilesError(moved)
        return windows, splits

    def _moved(self, batch: list[_InHand], gone: bool = False) -> dict[str, str]:
        """Say which files are not what was planned. One that has been read may well be `gone`."""
        found = {}
        for each in batch:
            try:
                if gone and not info(each.path).is_file:
                    found[each.path] = "it was removed while it was read."
                else:
                    self.feed.confirm(each.portion)
            except BadFileError as error:
                found[each.path] = error.message
        return found
