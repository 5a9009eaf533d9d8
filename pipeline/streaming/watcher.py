"""The bookkeeping of a watch, whichever runner calibrates its windows.

A file's events are committed to their windows before any result uses them, and a result names
the files that it covers. So after a crash the state says what is to be published, and the output
what has been. `summing.SummingWatcher` commits sums in place of events.
"""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

from ...filtering.settings import Settings
from ...schemas.conditions.table import Conditions
from ...schemas.errors import BadFileError, InputError, OfcalError
from ...schemas.events.plan import Plan
from ...schemas.events.window_store import WindowChunk
from ...schemas.storage.listing import EventFile, list_files
from ...schemas.storage.urls import absolute, redact
from ...transforms.windows import Pane
from ..inputs import Inputs
from ..manifest import described_options
from ..state.counted_files import CHANGED, CountedFiles, digest_of, was_rewritten, without
from ..state.fixed_setup import FixedSetup
from ..state.folder import RECORD, State, reading
from .folder_source import NotReadyError, Split, Waiting, split_file
from .output import WindowFolder
from .watermarks import Watermarks

log = logging.getLogger(__name__)

COUNTS = ("files", "duplicate_files", "rows_read", "in_windows", "too_late", "no_window")
#: Seconds between commits while a backlog is read, and how many late files the status lists.
_COMMIT_EVERY, _MOST_LATE = 5.0, 100


@dataclass(frozen=True)
class Watch:
    """What the user asked for. `size` and `lateness` are in seconds; no size means runs."""

    inputs: Inputs
    output: str
    state: str
    settings: Settings
    size: int | None
    lateness: float


class Watcher:
    """Takes files into windows (`poll`) and publishes their results (`publish`)."""

    def __init__(self, job: Watch, conditions: Conditions, state: State) -> None:
        self.job, self.state, self._conditions = job, state, conditions
        self.setup = FixedSetup.restore(state, job.inputs, conditions, job.settings)
        self._stored_setup, record = state.record.get("basis"), state.record
        with reading(state.folder / RECORD):
            self._counted, self.watermarks = CountedFiles(state), self._restore_watermarks()
            status = record.get("status", {"counts": {}, "too_late": [], "passed_over": {}})
            self.counts = Counter(dict.fromkeys(COUNTS, 0) | status["counts"])
            self._too_late, self._waiting = status["too_late"], Waiting(status["passed_over"])
        self._output = WindowFolder(job.output, record["id"], self.watermarks)
        self._output.check(str(state.folder))
        self._last_poll: float | None = None
        self._last_file, self._changed = 0.0, False
        self._told: Collection[str] = ()
        self._read: list[tuple[str, int]] = []
        for window in self.watermarks.unpublished():
            window.published = max(window.published, self._output.covered(window.start))
        self.commit()
        self._output.recover()

    def poll(self, now: float, stopped: Callable[[], bool] = bool) -> None:
        """Take the files that are ready, and then move time on to `now`."""
        if self._last_poll is None:
            self._last_poll = self._last_file = now
        elapsed, self._last_poll = max(now - self._last_poll, 0), now
        own = (self.job.output, self.job.state, *self.job.inputs.conditions)
        try:
            files = without(list_files(self.job.inputs.events, allow_empty=True), own)
        except InputError as error:  # Time stands still, so an outage makes nothing late.
            self._tell([str(error)])
            return
        unknown = [file for file in files if not self._counted.is_untouched(file)]
        self._take_all(self._waiting.to_try(unknown, now), now, stopped)
        if not stopped():
            self.watermarks.advance(now, elapsed, now - self._last_file)
        self._changed |= self.watermarks.forget_final()
        self.commit_changes()

    def publish(self, pane: Pane, runner: str) -> None:
        """Publish a window's result, unless it is one that a runner has repeated or overtaken."""
        window, count = self.watermarks.windows.get(pane.chunks[0].window), len(pane.chunks)
        if window is None or count <= window.published:
            return
        if set(pane.chunks) != set(chunks := window.chunks[:count]):
            return
        assert self.setup is not None
        if isinstance(pane.outcome, BadFileError):
            raise OfcalError(
                f"The stored events of a window cannot be read. {pane.outcome} Every worker must "
                "see the state folder; if it is damaged, restore it or give a new --state."
            )
        if isinstance(pane.outcome, InputError):
            name = self.watermarks.name(window.start)
            log.error("%s has no result for its %d files: %s", name, count, pane.outcome)
            self._waiting.passed_over[name] = str(pane.outcome)
        else:
            record = {
                "inputs": {"conditions": [absolute(url) for url in self.job.inputs.conditions]},
                "options": described_options(self.setup.settings, self.setup.options),
                "runner": runner,
                "passes": pane.passes,
                "warnings": [*self.setup.conditions.warnings, *pane.outcome.warnings],
            }
            self._output.publish(chunks, pane.outcome, record)
        window.published = count
        self.commit()

    def commit_changes(self) -> None:
        if self._changed:
            self.commit()

    def commit(self) -> None:
        status = {
            "counts": dict(self.counts),
            "too_late": self._too_late,
            "passed_over": self._waiting.passed_over,
        }
        content = {
            "basis": self._stored_setup,
            "files": self._counted.stored(),
            "timetable": self.watermarks.stored(),
            "status": status,
        }
        self.state.commit(content, self.watermarks.files().union(self._counted.segments))
        self._output.write_status(status)
        # Only now may these files be deleted.
        for path, rows in self._read:
            log.info("read %s: %d rows", path, rows)
        self._changed, self._read = False, []

    def _restore_watermarks(self) -> Watermarks:
        job, stored = self.job, self.state.record.get("timetable")
        if stored is None or self.setup is None:
            return Watermarks(job.size, job.lateness)
        before = {"window": stored["size"], "allowed-lateness": stored["lateness"]}
        # A longer lateness would reopen windows whose events are gone.
        for (flag, old), new in zip(before.items(), (job.size, job.lateness), strict=True):
            if old != new:
                raise InputError(
                    f"{self.state.folder} was made with --{flag} "
                    f"{'run' if old is None else f'{old:.10g}s'}. Use the same, or give a new "
                    "--state and a new output folder."
                )
        return Watermarks.restore(stored, self.state.folder)

    def _take_all(
        self, files: Sequence[EventFile], now: float, stopped: Callable[[], bool]
    ) -> None:
        """Copy the events of one file after another into the state, window by window."""
        committed = time.monotonic()
        for file in files:
            if stopped():
                break
            with self._trying(file, now):
                self._take(file, now)
            if time.monotonic() > committed + _COMMIT_EVERY:
                self.commit_changes()
                committed = time.monotonic()

    @contextmanager
    def _trying(self, file: EventFile, now: float) -> Iterator[None]:
        """Put off a file that turns out not to be ready, or to be of no use."""
        try:
            yield
        except NotReadyError:
            pass
        except InputError as error:
            self._changed |= self._waiting.failed(file, error, now)

    def _take(self, file: EventFile, now: float) -> None:
        (work, by), marks = self._plan(file, now), self.watermarks
        if not self._is_new(file, digest := digest_of(file)):
            return
        setup, store = self.setup or self._setup_of(work), self.state.new_file("events", "parquet")
        arrival = marks.arrival(now) if by == "arrival" else None
        split = split_file(work, store, marks.size, arrival, marks.accepts)
        if was_rewritten(file):
            store.unlink(missing_ok=True)
            raise NotReadyError
        self.setup, marks.by = setup, by
        self._tell(work.warnings)
        self._enter(file, digest, split, now)

    def _setup_of(self, first: Plan) -> FixedSetup:
        setup = FixedSetup.of(self._conditions, self.job.settings, first)
        return replace(setup, options=replace(setup.options, extras=()))

    def _is_new(self, file: EventFile, digest: str) -> bool:
        """Tell whether a file is to be counted. Note it if it is a copy of one that has been."""
        path = redact(file.path)
        if self._counted.has_changed(file, digest):
            raise BadFileError(path, CHANGED)
        if original := self._counted.counted_as(digest):
            self._remember(file, digest)
            if original != path:
                self.counts["duplicate_files"] += 1
                log.warning("%s has the same content as %s: not counted again", path, original)
        elif reason := self._counted.overlap(file):
            raise BadFileError(path, reason)
        return not original

    def _remember(self, file: EventFile, digest: str) -> None:
        self._counted.add(file, digest)
        self._waiting.passed_over.pop(redact(file.path), None)
        self._changed = True

    def _plan(self, file: EventFile, now: float) -> tuple[Plan, str]:
        """Plan a file that is ready, and say by what its events fall into windows."""
        by = self.watermarks.by or ("run" if self.watermarks.size is None else "timestamp")
        extras = () if by == "arrival" else (by,)
        if self.setup:
            work = self.setup.plan([file], extras=extras)
        else:
            inputs = self.job.inputs
            inputs = replace(inputs, options=replace(inputs.options, extras=extras))
            work = inputs.plan([file], self._conditions)
        if not work.pieces:
            raise BadFileError(redact(file.path), "it holds no events.")
        if work.pieces[0].format != "parquet":
            self._waiting.require_rest(file, now)
        if work.extras == extras:
            return work, by
        if by == "timestamp" and self.watermarks.by is None:
            return work, "arrival"
        reason = f"it has no column {by}, which the windows follow. Name it with --column {by}=..."
        raise BadFileError(redact(file.path), " ".join([reason, *work.warnings]))

    def _enter(self, file: EventFile, digest: str, split: Split, now: float) -> None:
        path, marks = redact(file.path), self.watermarks
        if self._stored_setup is None and self.setup is not None:
            self._stored_setup = self.setup.stored()
            log.info(
                "windows follow the %s", "time of arrival" if marks.by == "arrival" else marks.by
            )
        for start, rows in split.rows.items():
            stored, source = (
                (split.path, tuple(split.groups.get(start, ()))),
                (path, file.size, digest),
            )
            marks.add(WindowChunk(start, *stored, rows, *source), split.newest[start])
        fates = {
            "in_windows": sum(split.rows.values()),
            "too_late": split.too_late.total(),
            "no_window": split.no_window,
        }
        self._remember(file, digest)
        self.counts.update(fates, files=1, rows_read=sum(fates.values()))
        self._last_file = now
        self._read.append((path, sum(fates.values())))
        if split.too_late:
            late = [(marks.name(start), rows) for start, rows in sorted(split.too_late.items())]
            entries = [{"path": path, "window": name, "rows": rows} for name, rows in late]
            self._too_late = [*self._too_late, *entries][-_MOST_LATE:]
            names = late[0][0] + (f" to {late[-1][0]}" if late[1:] else "")
            log.warning("%s: %d rows came too late for %s", path, fates["too_late"], names)
        if split.no_window:
            log.warning("%s: %d rows have no cell_id or no %s", path, split.no_window, marks.by)
        if marks.size and max(split.newest.values(), default=now) > time.time() + 60:
            log.warning("%s has events from the future, which wait for their time. UTC?", path)

    def _tell(self, warnings: Collection[str]) -> None:
        """Log warnings, but not those of the last call again."""
        for warning in warnings:
            if warning not in self._told:
                log.warning("%s", warning)
        self._told = warnings
