"""Finding the runs and times of event files, so that conditions can be chosen and published."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import InputError
from ..events.batch import ReadOptions
from ..events.layout import layout_of
from ..events.plan import plan, read_extras, read_range
from ..events.run_and_time import EXTRAS, converted_extras
from ..events.sources import FileRange
from ..parsing.arrow import nulls
from ..parsing.blame import blame
from ..storage.listing import EventFile
from ..storage.urls import open_file
from ..validity import EARLIEST, LATEST, Axis, Coverage, Span

#: What stands for the moment of an event that states none.
UNKNOWN = LATEST
_THREADS = 4


def moments(column: pa.Array) -> np.ndarray:
    """Return the events' runs or times as int64 (n,), with `UNKNOWN` for null."""
    if column.type == pa.uint64():
        values = column.fill_null(0).to_numpy().clip(max=LATEST - 1).astype(np.int64)
    else:
        values = column.view(pa.int64())
        values = (values.fill_null(0) if column.null_count else values).to_numpy()
    null = nulls(column)
    return values if null is None else np.where(null, UNKNOWN, values)


def coverage_of(pieces: Sequence[FileRange], options: ReadOptions) -> Coverage:
    """Return the runs and times of all these pieces. A column that is unreadable is left out."""
    for axes in ([Axis.RUN, Axis.TIME], [Axis.RUN], [Axis.TIME]):
        try:
            # Most digitisers' files have neither column, and one look at them is then enough.
            if not _has_any(pieces[:1], options, axes):
                break
            by_file = coverage_by_file(pieces, options, axes)
        except InputError:  # A calibration needs neither column, so it is not stopped by them.
            continue
        return Coverage.around(span for file in by_file for span in file.spans)
    return Coverage()


def coverage_by_file(
    pieces: Sequence[FileRange], options: ReadOptions, axes: Sequence[Axis]
) -> list[Coverage]:
    """Return what each file's pieces cover on these axes."""
    options = replace(options, extras=tuple(axis.column for axis in axes), noise_select=None)
    files: dict[str, list[FileRange]] = {}
    for piece in pieces:
        files.setdefault(piece.path, []).append(piece)

    def of_file(own: list[FileRange]) -> Coverage:
        listed = _from_footer(own, options) if own[0].format == "parquet" else None
        found = _around(_from_rows(own, options) if listed is None else listed)
        if options.select is None or not found.spans:
            return found
        # Only the selected events count, and only a reading of the rows tells which those are.
        batches = (b.extras or {} for piece in own for b in read_range(piece, options) if len(b))
        if (runs := found.along(Axis.RUN)) and runs.first == runs.last:
            return Coverage() if next(batches, None) is None else found
        return _around(batches)

    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(of_file, files.values()))


def first_moment(files: Sequence[EventFile], options: ReadOptions, axis: Axis) -> int | None:
    """Return the run or time at which the first of these files begins, if it says.

    This comes before there are conditions to plan with. A file that cannot be read is passed
    over here, and reported when all are planned.
    """
    options = replace(options, extras=(axis.column,), whole=True)
    for file in files:
        try:
            work = plan([file], options)
            for piece in work.pieces:
                spans = _spans(next(read_extras(piece, work.options), {}))
                return spans[0].first if spans else None
        except InputError:
            continue
    return None


def _has_any(pieces: Sequence[FileRange], options: ReadOptions, axes: Sequence[Axis]) -> bool:
    options = replace(options, extras=tuple(axis.column for axis in axes))
    return next(_from_rows(pieces, options), None) is not None


def _around(batches: Iterable[Mapping[str, pa.Array]]) -> Coverage:
    return Coverage.around(span for extras in batches for span in _spans(extras))


def _spans(extras: Mapping[str, pa.Array]) -> list[Span]:
    known = {a: moments(extras[a.column].drop_null()) for a in Axis if a.column in extras}
    return [
        Span(axis, max(int(values.min()), EARLIEST + 1), min(int(values.max()), LATEST - 1))
        for axis, values in known.items()
        if len(values)
    ]


def _from_rows(
    pieces: Sequence[FileRange], options: ReadOptions
) -> Iterator[Mapping[str, pa.Array]]:
    for piece in pieces:
        for extras in read_extras(piece, replace(options, select=None)):
            if not extras:  # The file has neither column.
                return
            yield extras


def _from_footer(
    pieces: list[FileRange], options: ReadOptions
) -> list[Mapping[str, pa.Array]] | None:
    """Return the extremes that a Parquet file lists for its row groups; None if any are missing."""
    path, extremes = pieces[0].path, {}
    with blame(path), open_file(path) as source:
        file = pq.ParquetFile(source)
        schema, stored = file.schema_arrow, [tuple(leaf) for leaf in file.reader.column_paths]
        groups = [file.metadata.row_group(i) for p in pieces for i in range(p.start, p.stop)]
        for name, leaf in layout_of(schema, options, path).scalars.items():
            if name not in EXTRAS:
                continue
            kind = schema.field(leaf[0]).type if leaf in stored else pa.null()
            if not (pa.types.is_signed_integer(kind) or pa.types.is_timestamp(kind)):
                return None
            # Reading a row comes first, as Arrow ends the process on an encrypted column's footer.
            next(file.iter_batches(1, [pieces[0].start], [leaf[0]], use_threads=False), None)
            listed = [group.column(stored.index(leaf)).statistics for group in groups]
            if not all(one is not None and one.has_min_max for one in listed):
                return None
            if listed[0].physical_type == "INT96":  # Spark's old timestamps.
                return None
            ends = [end for one in listed for end in (one.min_raw, one.max_raw)]
            extremes[name] = pa.array(ends, kind)
        return [converted_extras(extremes)]
