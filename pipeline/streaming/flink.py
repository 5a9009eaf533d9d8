"""The windows of a watch as one unbounded Beam pipeline.

    driver → feed → ReadFeed → CalibrateWindows → delivered panes → driver

The driver alone writes the state and the output. A runner that goes back to a checkpoint may
deliver a pane again, which `Watcher.publish` knows by its parts and drops.
"""

from __future__ import annotations

import json
import logging
import secrets
import shutil
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from pathlib import Path
from threading import Thread
from typing import Any

import apache_beam as beam

from ...schemas.errors import BadFileError, InputError, OfcalError
from ...schemas.events.window_store import WindowChunk
from ...schemas.results.files import CONSTANTS, HISTOGRAMS, read_table, write_table
from ...schemas.storage.work_folders import work_folder
from ...transforms import follow_log
from ...transforms.procedures.calibration import Calibration
from ...transforms.windows import CalibrateWindows, Pane
from ..running.runner import Runner
from .watcher import Watcher

log = logging.getLogger(__name__)

#: Otherwise Flink holds back the output of a bundle that a checkpoint ends, but not the watermark.
FLINK_OPTIONS = ("--finish_bundle_before_checkpointing",)

_NOTES = "pane.json"
#: The watermark gets at most this many windows ahead of the results. So Beam never discards a
#: window that is still wanted, even if a watermark overtakes an element.
_AHEAD = 8


class Stream:
    """Feeds a watcher's parts to the pipeline, which starts with the first, and collects panes."""

    def __init__(self, watcher: Watcher, runner: Runner) -> None:
        self.watcher, self.runner = watcher, runner
        self._stack = ExitStack()
        self._end: Future[object] | None = None
        self._fed: dict[int, int] = {}
        self._watermark: int | None = None

    def __enter__(self) -> Stream:
        home = str(self.watcher.state.folder)
        self._folder = Path(self._stack.enter_context(work_folder(home, home)))
        self._feed = self._folder / "feed.jsonl"
        self._feed.touch()
        return self

    def __exit__(self, *error: Any) -> None:
        self._stack.__exit__(*error)

    def panes(self) -> Iterator[Pane]:
        if self.watcher.basis is None:
            return
        self._send()
        if self._end is None:
            self._end = self._start()
        if self._end.done():
            self._end.result()
            raise OfcalError("The streaming job has ended. Start ofcal watch again to carry on.")
        delivered = {folder: self._notes(folder) for folder in self._folder.glob("pane-*")}
        # In time order, so that each window finds the one before; of each, the fullest first.
        for folder, (parts, notes) in sorted(
            delivered.items(), key=lambda item: (item[1][0][0].window, -len(item[1][0]))
        ):
            yield Pane(parts, self._outcome(folder, notes), notes["passes"])
            shutil.rmtree(folder)

    def _send(self) -> None:
        """Append what is new. Only committed parts get here, since a poll ends with a commit."""
        table, watermark, parts = self.watcher.timetable, self._watermark, []
        self._fed = {start: n for start, n in self._fed.items() if start in table.windows}
        if table.size is None:
            # Runs are no times. Each revision of one gets the next second to itself.
            if all(n <= table.windows[start].published for start, n in self._fed.items()):
                for window in table.due()[:_AHEAD]:
                    parts += [(watermark or 0, part) for part in window.parts]
                    self._fed[window.start], watermark = len(window.parts), (watermark or 0) + 1
        else:
            for window in table.unpublished():
                new = window.parts[self._fed.get(window.start, 0) :]
                parts += [(window.start, part) for part in new]
                self._fed[window.start] = len(window.parts)
            if table.closed is not None:
                limits = [window.start + _AHEAD * table.size for window in table.due()[:1]]
                reached = min([int(table.closed // table.size) * table.size, *limits])
                watermark = reached if watermark is None else max(watermark, reached)
        if parts or watermark != self._watermark:
            follow_log.append(self._feed, parts, watermark)
            self._watermark = watermark

    def _start(self) -> Future[object]:
        basis, table, folder = self.watcher.basis, self.watcher.timetable, str(self._folder)
        assert basis is not None
        # The timetable has judged lateness already, so Beam must keep a window for longer.
        size = table.size or 1
        timing = size, (table.lateness if table.size else 0) + _AHEAD * size

        def build(pipeline: beam.Pipeline) -> None:
            _ = (
                pipeline
                | "Feed" >> follow_log.ReadFeed(str(self._feed))
                | "Spread" >> beam.Reshuffle()
                | CalibrateWindows(basis.conditions, basis.settings, basis.options, *timing)
                | "Deliver" >> beam.Map(deliver, folder)
            )

        result, end = self.runner.start(build), Future[object]()

        def wait() -> None:
            try:
                end.set_result(self.runner.wait(result))
            except Exception as error:
                end.set_exception(error)

        def cancel() -> None:
            with suppress(Exception):  # The runner also cancels its jobs as it closes.
                result.cancel()

        self._stack.callback(cancel)
        Thread(target=wait, name="ofcal-stream", daemon=True).start()
        log.info("submitted the streaming job")
        return end

    @staticmethod
    def _notes(folder: Path) -> tuple[tuple[WindowChunk, ...], dict[str, Any]]:
        notes = json.loads((folder / _NOTES).read_text())
        return tuple(WindowChunk(**fields) for fields in notes["parts"]), notes

    def _outcome(self, folder: Path, notes: dict[str, Any]) -> Calibration | InputError:
        if "error" in notes:
            return (BadFileError if len(notes["error"]) == 2 else InputError)(*notes["error"])
        assert self.watcher.basis is not None
        constants, histograms = (read_table(str(folder), name) for name in (CONSTANTS, HISTOGRAMS))
        settings = self.watcher.basis.settings
        return Calibration(constants, histograms, notes["counts"], notes["warnings"], settings)


def deliver(pane: Pane, home: str) -> None:
    """Hand a pane to the driver, as a folder that appears whole."""
    name, outcome = secrets.token_hex(8), pane.outcome
    folder = Path(home, name)
    folder.mkdir()
    notes = {"parts": [vars(part) for part in pane.elements], "passes": pane.passes}
    if isinstance(outcome, InputError):
        notes["error"] = outcome.args
    else:
        write_table(outcome.constants, str(folder / CONSTANTS))
        write_table(outcome.histograms, str(folder / HISTOGRAMS))
        notes |= {"counts": outcome.counts, "warnings": outcome.warnings}
    (folder / _NOTES).write_text(json.dumps(notes))
    folder.rename(Path(home, f"pane-{name}"))
