"""The bookkeeping of a watch, whichever runner calibrates its windows.

A portion's events are committed to their windows, with the position after it, before any result
uses them, and a result names the portions that it covers. So after a crash the state says what is
to be published, and the output what has been. `summing.SummingWatcher` commits sums in place of
events.
"""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from ...filtering.settings import Settings
from ...schemas.conditions.table import Conditions
from ...schemas.errors import BadFileError, InputError, OfcalError
from ...schemas.events.plan import Plan
from ...schemas.events.window_store import WindowChunk
from ...schemas.results.watch_folder import is_published, window_order
from ...schemas.storage.urls import join
from ...transforms.windows import Pane
from ..inputs import Inputs
from ..manifest import described_inputs, described_options
from ..publishing import Target, publish
from ..state.fixed_setup import FixedSetup
from ..state.folder import RECORD, State, reading
from ..state.metrics import Metrics
from ..state.positions import Portion
from .feed import FATES, MOST_LISTED, Feed, OutageError, Status
from .output import WindowFolder
from .splitting import Split, split_file
from .watermarks import Watermarks

log = logging.getLogger(__name__)

#: Seconds between commits while a backlog is read, and between two writings of the metrics.
_COMMIT_EVERY, _METRICS_EVERY = 5.0, 5.0
#: Seconds before a store that has failed is tried again.
SEND_RETRY = 60.0


@dataclass(frozen=True)
class Watch:
    """What the user asked for.

    Attributes
    ----------
    size, lateness
        In seconds; no size means runs.
    target
        The store that gets each window.
    keep
        How many windows the output keeps; None for all.
    metrics, kafka_config
        The file to write metrics to, and the one with the settings of Kafka's client.
    """

    inputs: Inputs
    output: str
    state: str
    settings: Settings
    size: int | None
    lateness: float
    target: Target | None = None
    keep: int | None = None
    metrics: str | None = None
    kafka_config: str | None = None
    #: What keeps conditions from a store the same; see `fixed_setup.pinned`.
    pins: dict[str, str] = field(default_factory=dict)


class Watcher:
    """Takes events into windows (`poll`) and publishes their results (`publish`)."""

    def __init__(
        self, job: Watch, conditions: Conditions, state: State, feed: Feed, status: Status
    ) -> None:
        self.job, self.state, self._conditions = job, state, conditions
        self.feed, self.status = feed, status
        self.setup = FixedSetup.restore(state, job.inputs, conditions, job.settings)
        self._stored_setup = state.record.get("basis")
        with reading(state.folder / RECORD):
            self.watermarks = self._restore_watermarks()
            #: The windows that the store has yet to get, and when it is next tried.
            self._unsent: set[str] = set(state.record.get("unsent", ()) if job.target else ())
            self._send_due = 0.0
        self._metrics = Metrics(job.metrics, job.output, state)
        self._output = WindowFolder(job.output, state.record["id"], self.watermarks)
        self._output.check(str(state.folder))
        self._last_poll: float | None = None
        self._last_portion, self._metrics_due = 0.0, 0.0
        self._outage = ""
        self._told: Collection[str] = ()
        self._read: list[tuple[str, int]] = []
        for window in self.watermarks.unpublished():
            if (covered := self._output.covered(window.start)) > window.published:
                window.published = covered
                self._note_unsent(window.start)
        self.commit()
        self._output.recover()

    def poll(self, now: float, stopped: Callable[[], bool] = bool) -> None:
        """Take what the feed has, and then move time on to `now`."""
        if self._last_poll is None:
            self._last_poll = self._last_portion = now
        elapsed, self._last_poll = max(now - self._last_poll, 0), now
        try:
            for portions in self.feed.batches(now):
                self._take_all(portions, now, stopped)
                if stopped():
                    break
        except OutageError as error:  # Time stands still, so an outage makes nothing late.
            if self._outage != str(error):
                log.warning("%s", error)
            self._outage = str(error)
        else:
            if self._outage:
                log.info("the input can be read again")
                self._outage = ""
            if not stopped():
                self.watermarks.advance(now, elapsed, now - self._last_portion)
        if self.watermarks.forget_final():
            self.status.changed = True
            self._thin_out()
        self._send()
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
            log.error("%s has no result: %s", name, pane.outcome)
            self.status.passed_over[name] = str(pane.outcome)
        else:
            inputs, origins = self.job.inputs, self._conditions.origins
            record = {
                "inputs": described_inputs([], inputs.conditions, {}, inputs.phase, origins),
                "options": described_options(self.setup.settings, self.setup.options),
                "runner": runner,
                "passes": pane.passes,
                "warnings": self.setup.conditions.warnings,
            }
            self._output.publish(chunks, pane.outcome, record, self._metrics)
            self._note_unsent(window.start)
        window.published = count
        self._send()
        self._thin_out()
        self.commit()

    def commit_changes(self) -> None:
        if self.status.changed:
            self.commit()
        elif time.monotonic() > self._metrics_due:
            self._write_metrics()

    def commit(self) -> None:
        status, (positions, position_files) = self.status.stored(), self.feed.stored()
        content = positions | {
            "basis": self._stored_setup,
            "timetable": self.watermarks.stored(),
            "status": status,
            "metrics": self._metrics.stored(),
            "pins": self.job.pins,
            "unsent": sorted(self._unsent),
        }
        self.state.commit(
            content, {*self.watermarks.files(), *position_files, *self._metrics.files()}
        )
        self._output.write_status(status)
        self._write_metrics()
        # Only now may these files be deleted.
        for name, rows in self._read:
            log.info("read %s: %d rows", name, rows)
        self.status.changed, self._read = False, []

    def _note_unsent(self, start: int) -> None:
        if self.job.target is not None:
            self._unsent.add(self.watermarks.name(start))

    def _send(self) -> None:
        """Give the store the windows that it lacks, in order. While it is down, they wait."""
        if self.job.target is None or time.monotonic() < self._send_due:
            return
        for name in sorted(self._unsent, key=window_order):
            try:
                if is_published(self.job.output, name):
                    log.info(
                        "%s: %s",
                        name,
                        publish(join(self.job.output, name), self.job.target).lines[0],
                    )
            except OfcalError as error:
                log.error("%s is not in the store yet, and will be tried again: %s", name, error)
                self._send_due = time.monotonic() + SEND_RETRY
                return
            self._unsent.remove(name)
            self.status.changed = True

    def _write_metrics(self) -> None:
        counts = self.status.counts
        problems = {name: counts[name] for name in ("bad_messages", "lost_messages")}
        problems["passed_over"] = len(self.status.passed_over)
        problems["unsent_windows"] = len(self._unsent)
        self._metrics.write(time.time(), {fate: counts[fate] for fate in FATES}, problems)
        self._metrics_due = time.monotonic() + _METRICS_EVERY

    def _thin_out(self) -> None:
        """With ``--keep``, remove old windows, and forget the files that are older still."""
        if self.job.keep and (last_removed := self._output.remove_old(self.job.keep, self._unsent)):
            self.feed.forget(last_removed)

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
        self, portions: Sequence[Portion], now: float, stopped: Callable[[], bool]
    ) -> None:
        """Copy the events of one portion after another into the state, window by window."""
        committed = time.monotonic()
        for portion in portions:
            if stopped():
                break
            with self._trying(portion, now):
                self._take(portion, now)
            if time.monotonic() > committed + _COMMIT_EVERY:
                self.commit_changes()
                committed = time.monotonic()

    @contextmanager
    def _trying(self, portion: Portion, now: float) -> Iterator[None]:
        """Put off a portion that turns out to be of no use."""
        try:
            yield
        except InputError as error:
            self.feed.put_off(portion, error, now)

    def _take(self, portion: Portion, now: float) -> None:
        (work, by), marks = self._plan(portion), self.watermarks
        portion.hashed()
        setup, store = self.setup or self._setup_of(work), self.state.new_file("events", "parquet")
        arrival = marks.arrival(now) if by == "arrival" else None
        split = split_file(work, store, marks.size, arrival, marks.accepts)
        try:
            self.feed.confirm(portion)
        except BadFileError:
            store.unlink(missing_ok=True)
            raise
        self.setup, marks.by = setup, by
        self._tell(work.warnings)
        self._enter(portion, work, split, now)

    def _setup_of(self, first: Plan) -> FixedSetup:
        setup = FixedSetup.of(self._conditions, self.job.settings, first)
        return replace(setup, options=replace(setup.options, extras=()))

    def _plan(self, portion: Portion) -> tuple[Plan, str]:
        """Plan a portion, and say by what its events fall into windows."""
        by = self.watermarks.by or ("run" if self.watermarks.size is None else "timestamp")
        extras = () if by == "arrival" else (by,)
        if self.setup:
            work = self.setup.plan([portion.file], extras=extras)
        else:
            inputs = self.job.inputs
            inputs = replace(inputs, options=replace(inputs.options, extras=extras))
            work = inputs.plan([portion.file], self._conditions)
        if not work.pieces:
            raise BadFileError(portion.name, "it holds no events.")
        if work.extras == extras:
            return work, by
        if by == "timestamp" and self.watermarks.by is None:
            return work, "arrival"
        reason = f"it has no column {by}, which the windows follow. Name it with --column {by}=..."
        raise BadFileError(portion.name, " ".join([reason, *work.warnings]))

    def _enter(self, portion: Portion, work: Plan, split: Split, now: float) -> None:
        path, marks, status = portion.name, self.watermarks, self.status
        if self._stored_setup is None and self.setup is not None:
            self._stored_setup = self.setup.stored()
            log.info(
                "windows follow the %s", "time of arrival" if marks.by == "arrival" else marks.by
            )
        source = path, portion.stop, portion.hashed(), portion.start
        for start, rows in split.rows.items():
            groups = tuple(split.groups.get(start, ()))
            marks.add(WindowChunk(start, split.path, groups, rows, *source), split.newest[start])
        fates = Counter(
            in_windows=sum(split.rows.values()),
            too_late=split.too_late.total(),
            no_window=split.no_window,
            deselected=split.deselected,
        )
        self.feed.enter(portion, work.one_channel)
        status.counts.update(+fates, rows_read=fates.total())
        self._last_portion = now
        times = split.newest.values() if marks.by == "timestamp" else [portion.file.mtime_ns / 1e9]
        for past in (newest for newest in times if newest <= time.time()):
            self._metrics.note_event(past)
        self._read.append((path, fates.total()))
        if split.too_late:
            late = [(marks.name(start), rows) for start, rows in sorted(split.too_late.items())]
            entries = [{"path": path, "window": name, "rows": rows} for name, rows in late]
            status.too_late = [*status.too_late, *entries][-MOST_LISTED:]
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
