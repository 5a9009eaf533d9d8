"""``ofcal watch``: follow a folder and publish a result for each window."""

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
from ...transforms.procedures.prepare import resolve_fit
from ..running.choose import open_runner
from ..running.passes import Execution
from ..state.folder import is_within, open_state
from ..streaming.flink import FLINK_OPTIONS, Stream
from ..streaming.local import MicroBatches
from ..streaming.watcher import Watch, Watcher
from ..summary import Summary, tally

log = logging.getLogger(__name__)

#: Seconds between two looks at the folder.
POLL = 0.5


@contextmanager
def open_watch(job: Watch, execution: Execution) -> Iterator[tuple[Watcher, MicroBatches | Stream]]:
    """Check the job, lock its state and start its runner."""
    kind = execution.runner.lower().removesuffix("runner")
    if kind not in ("direct", "flink"):
        raise InputError(
            f"ofcal watch runs on --runner direct or flink, not on {execution.runner}"
            f"{', where Beam cannot stream Python pipelines' if kind == 'spark' else ''}. Schedule "
            f"`ofcal calibrate --state DIR --runner {execution.runner}` instead: see "
            "docs/streaming.md."
        )
    _check_folders(job)
    inputs, conditions, settings = job.inputs.open(job.settings)
    job = replace(job, inputs=inputs, settings=settings)
    resolve_fit(conditions, job.settings)
    beam_args = [*(FLINK_OPTIONS if kind == "flink" else ()), *execution.beam_args]
    options = {"workers": execution.workers, "master": execution.master, "beam_args": beam_args}
    with ExitStack() as stack:
        watcher = Watcher(job, conditions, stack.enter_context(open_state(job.state, "watch")))
        home = str(watcher.state.folder)
        scratch = stack.enter_context(work_folder(home, home)) if kind == "flink" else ""
        runner = stack.enter_context(open_runner(kind, **options, streaming=kind == "flink"))
        for warning in conditions.warnings:
            log.warning("%s", warning)
        if kind == "flink":
            yield watcher, Stream(watcher, runner, scratch)
        else:
            yield watcher, MicroBatches(watcher, runner)


def watch(job: Watch, execution: Execution, stopped: Callable[[], bool]) -> Summary:
    """Run until `stopped` says so. Open windows stay in the state for the next start."""
    with open_watch(job, execution) as (watcher, engine):
        folder, counted = redact(job.inputs.events[0]), watcher.counts["files"]
        log.info("watching %s on the %s; %d files so far", folder, engine.runner.name, counted)
        while not stopped():
            watcher.poll(time.time(), stopped)
            for pane in () if stopped() else engine.panes():
                watcher.publish(pane, engine.runner.name)
                gc.collect()  # A finished pipeline is a web of cycles that holds its arrays.
                if stopped():
                    break
            time.sleep(POLL)
        watcher.commit()
    waiting = len(watcher.watermarks.unpublished())
    log.info("stopped with %d windows still to publish", waiting)
    return Summary([f"In all: {tally(watcher.counts)}.", f"Results are in {redact(job.output)}"])


def _check_folders(job: Watch) -> None:
    folder = job.inputs.events[0]
    literal = is_local(folder) and not set(folder) & set("*?[")
    if not folder or (literal and not Path(absolute(folder)).is_dir()):
        raise InputError(f"{folder!r} is not a folder. Create it first, or check the name.")
    if job.state and is_within(job.output, job.state):
        raise InputError("-o must not be the --state folder or lie inside it. Choose another.")
    for flag, own in (("-o", job.output), ("--state", job.state)):
        if own and is_within(folder, own):
            raise InputError(f"{redact(folder)} lies inside the folder of {flag}. Choose another.")
