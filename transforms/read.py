"""`ReadEvents`: the source of events for a pipeline of one's own."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam

from ..schemas.errors import BadFileError
from ..schemas.events.batch import EventBatch, ReadOptions
from ..schemas.events.plan import FileRange, plan, read_range
from ..schemas.storage.listing import list_files


@dataclass(frozen=True)
class _Planned:
    """A piece that knows how its file is to be read."""

    piece: FileRange
    options: ReadOptions

    def batches(self, options: ReadOptions) -> Iterator[EventBatch]:
        if self.options.n_samples != options.n_samples:
            raise BadFileError(
                self.piece.path,
                f"its records give {self.options.n_samples} samples, but the conditions are for "
                f"{options.n_samples}. Choose those that go together with ReadEvents(samples=...).",
            )
        return read_range(self.piece, self.options)


@dataclass(eq=False)
class ReadEvents(beam.PTransform):
    """Lists event files and spreads their row groups over the workers.

    The elements are opaque references, which `Calibrate` reads once in each of its passes.

    Attributes
    ----------
    patterns
        Files, folders or globs, as on the command line.
    samples
        The part of each record to use.
    columns
        The files' name for each of ofcal's column names that differs.
    """

    patterns: str | Sequence[str]
    samples: slice | None = None
    columns: Mapping[str, str] = field(default_factory=dict)

    def expand(self, pipeline: Any) -> Any:  # type: ignore[override]
        patterns = [self.patterns] if isinstance(self.patterns, str) else self.patterns
        part = self.samples and (self.samples.start, self.samples.stop, self.samples.step)
        work = plan(list_files(patterns), ReadOptions(part, tuple(self.columns.items())))
        for warning in work.warnings:
            logging.getLogger(__name__).warning("%s", warning)
        return pipeline | beam.Create([_Planned(piece, work.options) for piece in work.pieces])
