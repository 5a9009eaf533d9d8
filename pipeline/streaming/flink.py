"""The windows of a watch as one unbounded Beam pipeline.

    driver → feed → CalibrateWindows → delivered panes → driver

The driver alone writes the state and the output. A runner that goes back to a checkpoint may
deliver a pane again, which `Watcher.publish` knows by its chunks and drops.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable, Iterator
from pathlib import Path

import apache_beam as beam

from ...schemas.events.window_store import WindowChunk
from ...transforms import follow_log
from ...transforms.windows import CalibrateWindows, Pane
from ..running.runner import Runner
from ..running.side_channel import FolderExchange
from .watcher import Watcher

#: Otherwise Flink holds back the output of a bundle that a checkpoint ends, but not the watermark.
FLINK_OPTIONS = ("--finish_bundle_before_checkpointing",)

#: The watermark gets at most this many windows ahead of the results. So Beam never discards a
#: window that is still wanted, even if a watermark overtakes an element.
_AHEAD = 8


class Stream:
    """Feeds a watcher's chunks to the pipeline, which starts with the first, and collects panes."""

    def __init__(self, watcher: Watcher, runner: Runner, scratch: str) -> None:
        self.watcher, self.runner = watcher, runner
        self._exchange = FolderExchange.offer(None, scratch)
        self._feed = Path(scratch, "feed.jsonl")
        self._feed.touch()
        self._check: Callable[[], None] | None = None
        self._fed: dict[int, int] = {}
        self._watermark: int | None = None

    def panes(self) -> Iterator[Pane]:
        if self.watcher.setup is None:
            return
        self._send()
        self._check = self._check or self.runner.keep_running(self._build)
        self._check()
        # In time order, so that each window finds the one before; of each, the fullest first.
        delivered = self._exchange.collect()
        yield from sorted(delivered, key=lambda pane: (pane.chunks[0].window, -len(pane.chunks)))

    def _send(self) -> None:
        """Append what is new. Only committed chunks get here, since a poll ends with a commit."""
        marks, watermark, chunks = self.watcher.watermarks, self._watermark, []
        self._fed = {start: n for start, n in self._fed.items() if start in marks.windows}
        if marks.size is None:
            # Runs are no times. Each revision of one gets the next second to itself.
            if all(n <= marks.windows[start].published for start, n in self._fed.items()):
                for window in marks.due()[:_AHEAD]:
                    chunks += [(watermark or 0, chunk) for chunk in window.chunks]
                    self._fed[window.start], watermark = len(window.chunks), (watermark or 0) + 1
        else:
            for window in marks.unpublished():
                new = window.chunks[self._fed.get(window.start, 0) :]
                chunks += [(window.start, chunk) for chunk in new]
                self._fed[window.start] = len(window.chunks)
            if marks.closed is not None:
                limits = [window.start + _AHEAD * marks.size for window in marks.due()[:1]]
                reached = min([int(marks.closed // marks.size) * marks.size, *limits])
                watermark = reached if watermark is None else max(watermark, reached)
        if chunks or watermark != self._watermark:
            follow_log.append(self._feed, [(t, c.stored()) for t, c in chunks], watermark)
            self._watermark = watermark

    def _build(self, pipeline: beam.Pipeline) -> None:
        setup, marks, exchange = self.watcher.setup, self.watcher.watermarks, self._exchange
        assert setup is not None
        # The driver has judged lateness already, so Beam must keep a window for longer.
        size = marks.size or 1
        timing = size, (marks.lateness if marks.size else 0) + _AHEAD * size
        _ = (
            follow_log.read_feed(pipeline, str(self._feed))
            | "Chunks" >> beam.Map(WindowChunk.restore)
            | "Spread" >> beam.Reshuffle()
            | CalibrateWindows(setup.conditions, setup.settings, setup.options, *timing)
            | "Deliver" >> beam.Map(lambda pane: exchange.deliver(secrets.token_hex(8), pane))
        )
