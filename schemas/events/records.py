"""The short way to an `EventSource`, for a format that can read any range of its rows."""

from __future__ import annotations

import bisect
import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from .batch import FAULTS, EventBatch, ReadOptions
from .decode import batch_rows, decode_at, record_lengths
from .layout import Layout, layout_of
from .lengths import (
    check_record_length,
    chosen_length,
    is_usable,
    of_one_length,
    only_short_records,
)
from .sources import PIECE_VALUES, FilePlan, FileRange

#: Arrow or NumPy arrays under the names of a Parquet file's columns. A NumPy array of samples has
#: the shape (rows, N), or (rows, channels, N) with a ``cell_id`` of shape (rows, channels).
Columns = Mapping[str, Any]

CUT_OFF = "its last record is cut off, and counts as unusable. The records before it are used."
#: Opening a file of many tables is slow, so such a file is cut into no more pieces than this.
_MOST_PIECES = 16


@dataclass(frozen=True)
class Records:
    """One table of an open file.

    Attributes
    ----------
    count
        Its rows.
    length
        The samples in a record; their mean, if it varies.
    read
        Returns the rows from `start` to `stop`, which may be none.
    period
        The time between samples in nanoseconds, if the file gives it.
    channels
        The records in a row.
    cut_off
        Whether an unfinished row follows.
    in_order
        Whether reading must begin at the first row, as in a compressed stream.
    warnings
        What the user should hear about the file.
    mapped
        ofcal's names for which `read` has followed a ``--column`` option.
    starts
        The byte at which each row begins, in a file that grows by rows of one size.
    examined
        Returns the table as a closer look finds it, which is too slow to take for every piece.
        It may have fewer rows, another period and more warnings.
    """

    count: int
    length: float
    read: Callable[[int, int], Columns]
    period: float | None = None
    channels: int = 1
    cut_off: bool = False
    in_order: bool = False
    warnings: Sequence[str] = ()
    mapped: frozenset[str] = frozenset()
    starts: range = range(0)
    examined: Callable[[], Records] | None = None


Opener = Callable[[pa.NativeFile, str, ReadOptions], AbstractContextManager[Sequence[Records]]]


def record_reader(
    open_records: Opener,
) -> tuple[
    Callable[[pa.NativeFile, str, ReadOptions], FilePlan],
    Callable[[pa.NativeFile, FileRange, ReadOptions], Iterator[EventBatch]],
]:
    """Return the `plan` and `read` of an `EventSource`.

    ``open_records(source, path, options)`` is a context manager that gives the file's tables.
    """

    def plan(source: pa.NativeFile, path: str, options: ReadOptions) -> FilePlan:
        with open_records(source, path, options) as tables:
            return _plan(_examined(tables), path, options)

    def read(source: pa.NativeFile, piece: FileRange, options: ReadOptions) -> Iterator[EventBatch]:
        with open_records(source, piece.path, options) as tables:
            # The pieces of a single table already end where its rows do.
            yield from _read(_examined(tables) if len(tables) > 1 else tables, piece, options)

    return plan, read


def _examined(tables: Sequence[Records]) -> list[Records]:
    return [table.examined() if table.examined else table for table in tables]


def _options_for(table: Records, tables: Sequence[Records], options: ReadOptions) -> ReadOptions:
    """A table of longer records is of no use if they are also sampled at another rate."""
    periods = {other.period for other in tables if other.length == options.record_length} - {None}
    return of_one_length(options) if periods and table.period not in periods else options


def plan_rows_from(table: Records, path: str, options: ReadOptions, start: int) -> FilePlan:
    """Plan the rows of a file's one table that begin at or after a byte."""
    found, first = _plan(_examined([table]), path, options), bisect.bisect_left(table.starts, start)
    edges = [(max(a, first), b) for a, b, _ in found.ranges if b > first]
    return replace(found, ranges=[(a, b, (b - a) * table.channels) for a, b in edges])


def _plan(tables: Sequence[Records], path: str, options: ReadOptions) -> FilePlan:
    filled = [table for table in tables if table.count]
    warnings = list(dict.fromkeys(warning for table in tables for warning in table.warnings))
    warnings += [CUT_OFF] * any(table.cut_off for table in tables)
    if not filled:
        return FilePlan(warnings=warnings)
    layouts, lengths = zip(*(_look_at(table, path, options) for table in filled), strict=True)
    if len({(layout.key_columns, layout.extras) for layout in layouts}) > 1:
        raise InputError("its tables have different columns. Choose with --column samples=NAME.")
    total = sum(lengths, Counter[int]())
    length = chosen_length(total, options)
    options = replace(options, record_length=length)
    used = [
        table
        for table, own in zip(filled, lengths, strict=True)
        if any(is_usable(n, _options_for(table, filled, options)) for n in own)
    ]
    periods = {table.period for table in used} - {None}
    if len(periods) > 1:
        raise InputError(
            "its tables have different sampling periods. Choose those that go together with "
            "--column samples=NAME, where * stands for any text."
        )
    if length and (left_out := len(filled) - len(used)):
        warnings.append(
            f"{left_out} of its {len(filled)} tables have no records of {length} samples, and are "
            "left out as wrong_length. Choose tables with --column samples=NAME."
        )

    rows = sum(table.count for table in filled)
    records = sum(table.count * table.channels for table in filled)
    values = sum(table.count * table.channels * table.length for table in filled)
    count = min(int(values // PIECE_VALUES) + 1, rows, _MOST_PIECES if filled[1:] else rows)
    count = 1 if any(table.in_order for table in filled) else count
    edges = itertools.pairwise(rows * i // count for i in range(count + 1))
    ranges = [(start, stop, (stop - start) * records // rows) for start, stop in edges]
    layout = replace(layouts[0], mapped=layouts[0].mapped | filled[0].mapped)
    return FilePlan(layout, ranges, total, next(iter(periods), None), warnings)


def _look_at(table: Records, path: str, options: ReadOptions) -> tuple[Layout, Counter[int]]:
    """Return a table's columns, and about how many of its records have each length."""
    check_record_length(table.length)
    check_record_length(table.length * table.channels, nested=True)
    layout = layout_of(to_arrow(table.read(0, 0)).schema, options, path)
    if layout.fixed_length is not None:
        return layout, Counter({layout.fixed_length: table.count * table.channels})
    counts, stop, step = Counter[int](), 0, batch_rows(16 * table.length * table.channels)
    for start in range(0, table.count, step)[:200]:
        stop = min(start + step, table.count)
        counts += record_lengths(to_arrow(table.read(start, stop)), layout, options)
        if not only_short_records(counts, options):
            break
    return layout, Counter({n: count * table.count // stop for n, count in counts.items()})


def _read(
    tables: Sequence[Records], piece: FileRange, options: ReadOptions
) -> Iterator[EventBatch]:
    before = 0  # The rows of a file are numbered through all its tables.
    for table in tables:
        start, stop = max(piece.start - before, 0), min(piece.stop - before, table.count)
        step = batch_rows(table.length * table.channels)
        own = _options_for(table, tables, options) if start < stop else options
        for row in range(start, stop, step):
            columns = table.read(row, min(row + step, stop))
            yield (batch := events_of(columns, piece.path, own, row))
            if table.cut_off and row + step >= stop == table.count:
                yield unfinished(batch)
        before += table.count


def events_of(columns: Columns, path: str, options: ReadOptions, row: int = 0) -> EventBatch:
    """Return the events in columns that begin at this row of their file."""
    data = to_arrow(columns)
    return decode_at(row, data, layout_of(data.schema, options, path), options)


def unfinished(last: EventBatch) -> EventBatch:
    """Return a cut-off record as a row of the wrong length, with the key of the row before it."""
    if not len(last):
        return replace(last, no_key=1, deselected=0)
    row = last.take(np.array([len(last) - 1]))
    fault = np.array([1 + FAULTS.index("wrong_length")], np.uint8)
    return replace(row, samples=np.zeros_like(row.samples), fault=fault)


def to_arrow(columns: Columns) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([arrow_array(c) for c in columns.values()], list(columns))


def arrow_array(values: np.ndarray | pa.Array) -> pa.Array:
    """Return a NumPy array of any byte order and layout with a fixed-size list for each axis."""
    if isinstance(values, pa.Array):
        return values
    dtype = values.dtype.newbyteorder("=")
    flat = np.require(values, np.float64 if dtype == np.longdouble else dtype, ["C", "A"]).ravel()
    if flat.dtype.kind in "iuf":  # `pa.array` would import pandas.
        kind = pa.from_numpy_dtype(flat.dtype)
        array = pa.Array.from_buffers(kind, len(flat), [None, pa.py_buffer(flat)])
    else:
        array = pa.array(flat)
    for size in values.shape[:0:-1]:
        array = pa.FixedSizeListArray.from_arrays(array, size)
    return array
