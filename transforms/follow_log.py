"""An unbounded source that follows a growing file, in which each line has elements and a watermark.

Lines never change and a checkpoint holds only a byte offset, so after a failure the runner reads
exactly the same elements again.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.io.restriction_trackers import OffsetRange, OffsetRestrictionTracker
from apache_beam.io.watermark_estimators import ManualWatermarkEstimator
from apache_beam.transforms.core import RestrictionProvider
from apache_beam.transforms.window import TimestampedValue
from apache_beam.utils.timestamp import Duration, Timestamp

from ..schemas.storage.hosts import unseen

_POLL = Duration(0.25)


def append(path: Path, elements: Sequence[tuple[int, Any]], watermark: int | None) -> None:
    """Add JSON values, each after its time in seconds, and the watermark that then holds."""
    entry = {"elements": elements, "watermark": watermark}
    with path.open("a") as feed:
        feed.write(json.dumps(entry) + "\n")


def read_feed(pipeline: beam.Pipeline, path: str) -> Any:
    """Emit the timestamped elements of a feed that all workers can see, and never end."""
    return pipeline | beam.Impulse() | beam.Map(lambda _: path) | "Feed" >> beam.ParDo(_Follow())


class _Endless(OffsetRestrictionTracker):
    def try_split(self, fraction_of_remainder: float) -> Any:
        """Allow checkpoints only: what is not yet written cannot be shared out."""
        return None if fraction_of_remainder else super().try_split(0)

    def is_bounded(self) -> bool:
        return False


class _Offsets(RestrictionProvider):
    def initial_restriction(self, element: str) -> OffsetRange:
        return OffsetRange(0, sys.maxsize)

    def create_tracker(self, restriction: OffsetRange) -> _Endless:
        return _Endless(restriction)

    def restriction_size(self, element: str, restriction: OffsetRange) -> int:
        return 1


_TRACKER: Any = beam.DoFn.RestrictionParam(_Offsets())
_WATERMARK: Any = beam.DoFn.WatermarkEstimatorParam(ManualWatermarkEstimator.default_provider())


class _Follow(beam.DoFn):
    @beam.DoFn.unbounded_per_element()
    def process(  # type: ignore[override]
        self, path: str, tracker: Any = _TRACKER, estimator: Any = _WATERMARK
    ) -> Iterator[Any]:
        if not Path(path).exists():
            raise unseen(path)
        with Path(path).open("rb") as feed:
            feed.seek(tracker.current_restriction().start)
            while (line := feed.readline()).endswith(b"\n"):
                # Claiming a line's last byte makes the remainder start at the next line.
                if not tracker.try_claim(feed.tell() - 1):
                    return
                entry = json.loads(line)
                for time, element in entry["elements"]:
                    yield TimestampedValue(element, time)
                if entry["watermark"] is not None:
                    estimator.set_watermark(Timestamp(entry["watermark"]))
        tracker.defer_remainder(_POLL)
