"""One calibration in several passes for each event-time window of a stream of stored events."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows

from ..filtering.settings import Settings
from ..schemas.conditions.table import Conditions
from ..schemas.errors import InputError
from ..schemas.events.batch import ReadOptions
from ..schemas.events.window_store import WindowChunk
from .job import drive_here
from .procedures.calibration import Calibration, calibration


@dataclass(frozen=True)
class Pane:
    """One firing of a window: all its chunks so far, and their calibration or why none."""

    chunks: tuple[WindowChunk, ...]
    outcome: Calibration | InputError
    passes: int = 0


@dataclass(eq=False)
class CalibrateWindows(beam.PTransform):
    """Turns timestamped `WindowChunk`s into a `Pane` for each window and revision.

    A window holds only these references. When it fires, one worker makes all its passes.

    Attributes
    ----------
    size, allowed_lateness
        In seconds. A window fires when the watermark passes its end, and again for late chunks.
    threads
        How many threads share a pass.
    """

    conditions: Conditions
    settings: Settings
    options: ReadOptions
    size: float
    allowed_lateness: float = 0
    threads: int = 1

    def expand(self, chunks: Any) -> Any:  # type: ignore[override]
        job = self.conditions, self.settings, self.options, self.threads
        windows = beam.WindowInto(
            FixedWindows(self.size),
            trigger=trigger.AfterWatermark(late=trigger.AfterCount(1)),
            accumulation_mode=trigger.AccumulationMode.ACCUMULATING,
            allowed_lateness=self.allowed_lateness,  # type: ignore[arg-type]
        )
        return (
            chunks
            | "Window" >> windows
            | "Gather" >> beam.GroupBy(lambda chunk: chunk.window)
            | "Calibrate" >> beam.MapTuple(lambda _, gathered: _calibrate(gathered, *job))
        )


def _calibrate(
    gathered: Iterable[WindowChunk],
    conditions: Conditions,
    settings: Settings,
    options: ReadOptions,
    threads: int,
) -> Pane:
    chunks = tuple(gathered)
    try:
        return Pane(
            chunks, *drive_here(calibration(conditions, settings), chunks, options, threads)
        )
    except InputError as error:
        return Pane(chunks, error)
