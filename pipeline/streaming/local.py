"""The windows of a watch as one short Beam pipeline after another.

Beam's local runner fires no window of an unbounded pipeline before that pipeline ends, so each
pipeline is given the stored parts of the windows that are due.
"""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from dataclasses import dataclass

import apache_beam as beam
from apache_beam.transforms.window import TimestampedValue

from ...schemas.events.window_store import WindowChunk
from ...transforms.windows import CalibrateWindows, Pane
from ..running.runner import Runner
from .watcher import Watcher

#: Further windows join a pipeline until it has this many rows. That bounds its memory.
BATCH_ROWS = 1_000_000

_DELIVERED: dict[str, list[Pane]] = {}


@dataclass
class MicroBatches:
    """Calibrates the windows that are due, on a runner that works in this process."""

    watcher: Watcher
    runner: Runner

    def panes(self) -> Iterator[Pane]:
        table, batch, rows = self.watcher.timetable, [], 0
        for number, window in enumerate(table.due()):
            if rows >= BATCH_ROWS:
                yield from self._run(batch)
                batch, rows = [], 0
            # Runs are no times, so each gets a second to itself.
            batch += [(part, window.start if table.size else number) for part in window.parts]
            rows += sum(part.rows for part in window.parts)
        if batch:
            yield from self._run(batch)

    def _run(self, timed: list[tuple[WindowChunk, int]]) -> list[Pane]:
        basis, size, name = self.watcher.basis, self.watcher.timetable.size, secrets.token_hex(8)
        assert basis is not None
        job = (basis.conditions, basis.settings, basis.options)

        def build(pipeline: beam.Pipeline) -> None:
            _ = (
                pipeline
                | "Parts" >> beam.Create(timed, reshuffle=False)
                | "Stamp" >> beam.MapTuple(_stamp)
                | CalibrateWindows(*job, size or 1, threads=self.runner.threads)
                | "Deliver" >> beam.Map(_deliver, name)
            )

        _DELIVERED[name] = panes = []
        try:
            self.runner.run(build)
        finally:
            del _DELIVERED[name]
        return sorted(panes, key=lambda pane: pane.elements[0].window)


def _stamp(part: WindowChunk, time: int) -> TimestampedValue:
    return TimestampedValue(part, time)


def _deliver(pane: Pane, name: str) -> None:
    _DELIVERED[name].append(pane)
