"""``ofcal watch``: follow a folder or a topic, and publish a result for each window."""

from __future__ import annotations

import gc
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from ...schemas.errors import InputError
from ...schemas.storage.urls import absolute, is_local, redact
from ...schemas.storage.work_folders import work_folder
from ...schemas.validity import Axis, Coverage, Span
from ...transforms.procedures.prepare import resolve_fit
from ..kafka.topic import Topic, is_topic
from ..publishing import check_target
from ..running.choose import open_runner
from ..running.passes import Execution
from ..state.fixed_setup import pinned
from ..state.folder import RECORD, State, is_within, open_state, reading
from ..state.metrics import check_metrics_file
from ..state.positions import own_files
from ..streaming import flink, workers
from ..streaming.feed import Feed, Status
from ..streaming.folder_feed import FolderFeed
from ..streaming.local import MicroBatches
from ..streaming.summing import SummingWatcher
from ..streaming.watcher import Watch, Watcher
from ..summary import Summary, tally

log = logging.getLogger(__name__)

#: Seconds between two looks at a folder, and at a topic, where each look finds something to commit.
POLL, TOPIC_POLL = 0.5, 2.0

#: What yields the panes of the windows that are due.
Engine = MicroBatches | flink.Stream | SummingWatcher


@contextmanager
def open_watch(job: Watch, execution: Execution) -> Iterator[tuple[Watcher, Engine]]:
    """Check the job, lock its state and start its runner."""
    kind = execution.runner.lower().removesuffix("runner")
    if kind not in ("direct", "flink"):
        raise InputError(
            f"ofcal watch runs on --runner direct or flink, not on {execution.runner}"
            f"{', where Beam cannot stream Python pipelines' if kind == 'spark' else ''}. Schedule "
            f"`ofcal calibrate --state DIR --runner {execution.runner}` instead: see "
            "docs/guides/streaming.md."
        )
    _check_folders(job)
    check_metrics_file(job.metrics)
    # A watch starts from a store's newest constants, whatever events are there already.
    inputs, pins = pinned(replace(job.inputs, events=[]), job.state)
    inputs, conditions, settings = replace(inputs, events=job.inputs.events).open(job.settings)
    job = replace(job, inputs=inputs, settings=settings, pins=pins)
    resolve_fit(conditions, job.settings)
    if job.target is not None:
        axis = Axis.RUN if job.size is None else Axis.TIME
        check_target(job.target, Coverage.around([Span(axis, 0)]))
    on_flink, one_pass = kind == "flink", job.settings.one_pass
    own = (workers if one_pass else flink).FLINK_OPTIONS if on_flink else ()
    options = {"workers": execution.workers, "master": execution.master, "streaming": on_flink}
    with ExitStack() as stack:
        state = stack.enter_context(open_state(job.state, "watch"))
        with reading(state.folder / RECORD):
            status = Status.restore(state.record.get("status"))
        feed = stack.enter_context(_open_feed(job, state, status))
        watcher = (SummingWatcher if one_pass else Watcher)(job, conditions, state, feed, status)
        home = str(state.folder)
        scratch = stack.enter_context(work_folder(home, home)) if on_flink else ""
        beam_args = [*own, *execution.beam_args]
        runner = stack.enter_context(open_runner(kind, beam_args=beam_args, **options))
        for warning in conditions.warnings:
            log.warning("%s", warning)
        if isinstance(watcher, SummingWatcher):
            local = workers.LocalWorkers(runner)
            watcher.workers = workers.FlinkWorkers(runner, scratch) if on_flink else local
            yield watcher, watcher
        elif on_flink:
            yield watcher, flink.Stream(watcher, runner, scratch)
        else:
            yield watcher, MicroBatches(watcher, runner)


def watch(job: Watch, execution: Execution, stopped: Callable[[], bool]) -> Summary:
    """Run until `stopped` says so. Open windows stay in the state for the next start."""
    with open_watch(job, execution) as (watcher, engine):
        source, rows = redact(job.inputs.events[0]), watcher.status.counts["rows_read"]
        log.info("watching %s on the %s; %d rows so far", source, engine.runner.name, rows)
        while not stopped():
            next_poll = time.monotonic() + (TOPIC_POLL if is_topic(source) else POLL)
            watcher.poll(time.time(), stopped)
            for pane in () if stopped() else engine.panes():
                watcher.publish(pane, engine.runner.name)
                gc.collect()  # A finished pipeline is a web of cycles that holds its arrays.
                if stopped():
                    break
            time.sleep(max(next_poll - time.monotonic(), 0))
        watcher.commit()
    waiting = len(watcher.watermarks.unpublished())
    log.info("stopped with %d windows still to publish", waiting)
    return Summary(
        [f"In all: {tally(watcher.status.counts)}.", f"Results are in {redact(job.output)}"]
    )


@contextmanager
def _open_feed(job: Watch, state: State, status: Status) -> Iterator[Feed]:
    source, options = job.inputs.events[0], job.inputs.options
    if state.record.get("basis") and is_topic(source) != bool(state.record.get("topic")):
        raise InputError(
            f"{state.folder} was made from a {'folder' if is_topic(source) else 'topic'}. Give "
            "the same, or a new --state."
        )
    if is_topic(source):
        topic = Topic.of(source, job.kafka_config)
        from ..kafka.topic_feed import open_topic_feed

        options = replace(options, extras=("run" if job.size is None else "timestamp",))
        with open_topic_feed(topic, options, state, status) as feed:
            yield feed
        return
    store = job.target and job.target.store
    own = [job.output, job.state, *job.inputs.conditions, *own_files(store, job.metrics)]
    with reading(state.folder / RECORD):
        feed = FolderFeed(job.inputs.events, own, options, state, status)
    yield feed


def _check_folders(job: Watch) -> None:
    folder = job.inputs.events[0]
    if job.state and is_within(job.output, job.state):
        raise InputError("-o must not be the --state folder or lie inside it. Choose another.")
    if is_topic(folder):
        Topic.of(folder, job.kafka_config)
        return
    if job.kafka_config is not None:
        raise InputError("--kafka-config is for a topic, as in kafka://HOST:PORT/TOPIC.")
    literal = is_local(folder) and not set(folder) & set("*?[")
    if not folder or (literal and not Path(absolute(folder)).is_dir()):
        raise InputError(f"{folder!r} is not a folder. Create it first, or check the name.")
    for flag, own in (("-o", job.output), ("--state", job.state)):
        if own and is_within(folder, own):
            raise InputError(f"{redact(folder)} lies inside the folder of {flag}. Choose another.")
