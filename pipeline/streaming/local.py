"""The windows of a watch as one short Beam pipeline after another.

Beam's local runner fires no window of an unbounded pipeline before that pipeline ends, so each
pipeline is given the stored chunks of the windows that are due.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

import apache_beam as beam
from apache_beam.transforms.window import TimestampedValue

from ...schemas.events.window_store import WindowChunk
from ...transforms.windows import CalibrateWindows, Pane
from ..running.runner import Runner
from ..running.side_channel import LocalExchange
from .watcher import Watcher

#: Further windows join a pipeline until it has this many rows. That bounds its memory.
BATCH_ROWS = 1_000_000


@dataclass
class MicroBatches:
    """Calibrates the windows that are due, on a runner that works in this process."""

    watcher: Watcher
    runner: Runner

    def panes(self) -> Iterator[Pane]:
        batch, due = [], self.watcher.watermarks.due()
        for window in due:
            batch += window.chunks
            if window is due[-1] or sum(chunk.rows for chunk in batch) >= BATCH_ROWS:
                yield from self._run(batch)
                batch = []

    def _run(self, chunks: list[WindowChunk]) -> list[Pane]:
        setup, size = self.watcher.setup, self.watcher.watermarks.size
        assert setup is not None
        job = setup.conditions, setup.settings, setup.options, size or 1
        with closing(LocalExchange.offer(None)) as exchange:
            self.runner.run(
                lambda pipeline: (
                    pipeline
                    | "Chunks" >> beam.Create(chunks, reshuffle=False)
                    # Runs are no times. They share a window, and their number keeps them apart.
                    | "Stamp" >> beam.Map(lambda c: TimestampedValue(c, c.window if size else 0))
                    | CalibrateWindows(*job, threads=self.runner.threads)
                    | "Deliver" >> beam.Map(lambda pane: exchange.deliver(pane.chunks, pane))
                )
            )
            return sorted(exchange.collect(), key=lambda pane: pane.chunks[0].window)
