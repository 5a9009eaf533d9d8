"""The bookkeeping of a watch, whichever runner calibrates its windows.

A file's events are committed to their windows before any result uses them, and a result names
the files that it covers. So after a crash the state says what is to be published, and the output
what has been.
"""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path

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
        self._last_file = 0.0
        self._told: Collection[str] = ()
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
        changed, committed = False, time.monotonic()
        for file in self._waiting.to_try(unknown, now):
            if stopped():
                break
            changed |= self._try(file, now)
            if changed and time.monotonic() > committed + _COMMIT_EVERY:
                self.commit()
                changed, committed = False, time.monotonic()
        else:
            self.watermarks.advance(now, elapsed, now - self._last_file)
        if self.watermarks.forget_final() or changed:
            self.commit()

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
        keep = {Path(c.path).name for w in self.watermarks.windows.values() for c in w.chunks}
        self.state.commit(content, keep.union(self._counted.segments))
        self._output.write_status(status)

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

    def _try(self, file: EventFile, now: float) -> bool:
        """Count a file if it is ready. Tell whether there is something to commit."""
        try:
            self._take(file, now)
        except NotReadyError:
            return False
        except InputError as error:
            return self._waiting.failed(file, error, now)
        self._waiting.passed_over.pop(redact(file.path), None)
        return True

    def _take(self, file: EventFile, now: float) -> None:
        path, (work, by) = redact(file.path), self._plan(file)
        if work.pieces[0].format != "parquet":
            self._waiting.require_rest(file, now)
        digest = digest_of(file)
        if self._counted.has_changed(file, digest):
            raise BadFileError(path, CHANGED)
        if original := self._counted.counted_as(digest):
            self._counted.add(file, digest)
            if original != path:
                self.counts["duplicate_files"] += 1
                log.warning("%s has the same content as %s: not counted again", path, original)
            return
        setup = self.setup or FixedSetup.of(self._conditions, self.job.settings, work)
        marks, store = self.watermarks, self.state.new_file("events", "parquet")
        arrival = marks.arrival(now) if by == "arrival" else None
        split = split_file(work, store, marks.size, arrival, marks.accepts)
        if was_rewritten(file):
            split.writer.discard()
            raise NotReadyError
        if self.setup is None:
            self.setup = replace(setup, options=replace(setup.options, extras=()))
            self._stored_setup, marks.by = setup.stored(), by
            log.info("windows follow the %s", "time of arrival" if by == "arrival" else by)
        self._tell(work.warnings)
        self._enter(file, digest, store, split, now)

    def _plan(self, file: EventFile) -> tuple[Plan, str]:
        """Plan a file, and say by what its events fall into windows."""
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
        if work.extras == extras:
            return work, by
        if by == "timestamp" and self.watermarks.by is None:
            return work, "arrival"
        reason = f"it has no column {by}, which the windows follow. Name it with --column {by}=..."
        raise BadFileError(redact(file.path), " ".join([reason, *work.warnings]))

    def _enter(self, file: EventFile, digest: str, store: Path, split: Split, now: float) -> None:
        path, marks, writer = redact(file.path), self.watermarks, split.writer
        for start, groups in writer.groups.items():
            source = (path, file.size, digest)
            chunk = WindowChunk(start, str(store), tuple(groups), writer.rows[start], *source)
            marks.add(chunk, split.newest[start])
        fates = {
            "in_windows": sum(writer.rows.values()),
            "too_late": split.too_late.total(),
            "no_window": split.no_window,
        }
        self._counted.add(file, digest)
        self.counts.update(fates, files=1, rows_read=sum(fates.values()))
        self._last_file = now
        log.info("read %s: %d rows", path, sum(fates.values()))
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
