"""`ReadEvents`, and the step that turns what `Calibrate` is given into `Events`."""

from __future__ import annotations

import secrets
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa

from ..schemas.conditions.table import Conditions
from ..schemas.errors import BadFileError, InputError
from ..schemas.events.batch import EventBatch, ReadOptions
from ..schemas.events.decode import record_lengths
from ..schemas.events.expression import parse_expression
from ..schemas.events.layout import layout_of
from ..schemas.events.lengths import chosen_length, with_lengths
from ..schemas.events.plan import FileRange, plan
from ..schemas.parsing.selection import format_samples
from ..schemas.storage.listing import EventFile, list_files
from .bundle.worker import batches_of
from .procedures.front_end import reading_options
from .procedures.planning import adopt_samples, plan_for

#: The length of the records in Arrow data is told from this many rows.
_PROBE_ROWS = 65_536


@dataclass(frozen=True)
class _Files:
    """Files that are yet to be planned, since how they are read depends on the conditions."""

    files: list[EventFile]
    options: ReadOptions


@dataclass(eq=False)
class ReadEvents(beam.PTransform):
    """Lists event files. The element is an opaque reference, which `Calibrate` reads.

    Attributes
    ----------
    patterns
        Files, folders or globs, as on the command line.
    samples
        The part of each record to use.
    columns
        The files' name for each of ofcal's column names that differs.
    select
        An expression that chooses events by their other columns, as ``--select`` does.
    """

    patterns: str | Sequence[str]
    samples: slice | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    select: str | None = None

    def expand(self, pipeline: Any) -> Any:  # type: ignore[override]
        patterns = [self.patterns] if isinstance(self.patterns, str) else self.patterns
        part = self.samples and (self.samples.start, self.samples.stop, self.samples.step)
        select = None if self.select is None else parse_expression(self.select, "select").text
        options = ReadOptions(part, tuple(self.columns.items()), select=select)
        files = list_files(patterns)
        try:  # A damaged file is refused here, as itself, and not later from inside a runner.
            plan(files, replace(options, whole=True))
        except BadFileError:
            raise
        except InputError:
            pass  # Whether the records have a usable length depends on the conditions.
        return pipeline | beam.Create([_Files(files, options)])


class Form(NamedTuple):
    """What `prepare` needs to know of some events, and what their planning had to say."""

    key_columns: tuple[str, ...]
    n_samples: int | None
    record_length: int | None
    samples: str | None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Events:
    """A piece of a file or an Arrow table, with how to read it.

    `place` sorts the pieces as the commands do. Arrow tables have no order, and get a random one.
    """

    data: FileRange | pa.Table | pa.RecordBatch | None
    place: tuple[str, int]
    rows: int
    options: ReadOptions
    form: Form

    @classmethod
    def of(cls, data: Any, options: ReadOptions, keys: tuple[str, ...], *warnings: str) -> Events:
        samples = options.samples and format_samples(options.samples)
        form = Form(keys, options.n_samples, options.record_length, samples, warnings)
        if isinstance(data, FileRange):
            place, rows = (data.path, data.start), data.rows
        else:
            place, rows = ("", secrets.randbits(60)), data.num_rows
        # A front end has tables for every cell, so it travels once, with the reading step.
        return cls(data, place, rows, replace(options, front_end=None), form)

    @property
    def path(self) -> str:
        return self.place[0] or "Arrow events"

    def without_data(self) -> Events:
        """Return what stands for these events in a list of all."""
        return replace(self, data=None)

    def batches(self, options: ReadOptions) -> Iterator[EventBatch]:
        if self.data is not None:
            yield from batches_of(self.data, replace(self.options, front_end=options.front_end))


@dataclass(eq=False)
class PlanEvents(beam.PTransform):
    """Turns the output of `ReadEvents`, or Arrow data, into `Events` that suit the conditions."""

    conditions: Conditions
    #: `ReadOptions.noise_select`.
    noise_select: str | None = None

    def expand(self, given: Any) -> Any:  # type: ignore[override]
        events = given | "Plan" >> beam.FlatMap(_plan, self.conditions, self.noise_select)
        if not given.is_bounded:
            return events
        pieces = events | "Pieces" >> beam.Filter(lambda e: isinstance(e.data, FileRange))
        tables = events | "Tables" >> beam.Filter(lambda e: not isinstance(e.data, FileRange))
        return (tables, pieces | "Spread" >> beam.Reshuffle()) | beam.Flatten()


def _plan(given: Any, conditions: Conditions, noise_select: str | None) -> Iterator[Events]:
    if isinstance(given, _Files):
        options, conditions = adopt_samples(
            replace(given.options, noise_select=noise_select), conditions
        )
        work = plan_for(given.files, options, conditions)
        for piece in work.pieces:
            yield Events.of(
                piece, work.options, work.key_columns, *conditions.warnings, *work.warnings
            )
    elif not isinstance(given, pa.Table | pa.RecordBatch):
        raise TypeError(f"expected what ReadEvents gives or Arrow data, not {type(given).__name__}")
    elif given.num_rows:
        options = adopt_samples(ReadOptions(noise_select=noise_select), conditions)[0]
        options = reading_options(options, conditions)
        try:
            layout = layout_of(given.schema, options)
            first = given.slice(0, _PROBE_ROWS)
            batches = first.to_batches() if isinstance(first, pa.Table) else [first]
            lengths = sum((record_lengths(b, layout) for b in batches if len(b)), Counter[int]())
            if (
                whole := options.front_end.n_in if options.front_end else options.n_samples
            ) in lengths:
                options = replace(options, samples=None)  # They have been cut already.
            if not whole or options.samples or layout.fixed_length:
                options = with_lengths(chosen_length(lengths, options), options)
        except InputError as error:
            raise InputError(f"Arrow events: {error}") from None
        yield Events.of(given, options, layout.key_columns)
