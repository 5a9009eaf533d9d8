"""Events from the files of CAEN's WaveDump 2, written with headers.

A binary event begins with its number (4 bytes), a time tag (8), the number of samples (4) and the
sampling period in nanoseconds (8), little-endian. In a file of several channels their count (4)
follows. The samples of each channel are floats or 16-bit numbers, and some versions put the
channel's number (2) before them. Nothing says which form a file has, so it is told from which
leads from each head to the next.

In a text file an event begins with ``Event n.``. After its header, a line such as ``S CH: 0
CH: 2`` names the columns of a table with a row for each sample.
"""

from __future__ import annotations

import contextlib
import itertools
import re
import struct
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...limits import MAX_EVENT_VALUES, MAX_LINE_LENGTH, MAX_RECORD_LENGTH, MIN_SAMPLES
from ...parsing.arrow import BadValueError, make_lists
from ...parsing.encoding import Text
from ...parsing.numbers import decimal_mark, parse_numbers
from ...parsing.units import period_ns
from ..batch import EventBatch, ReadOptions
from ..decode import record_lengths
from ..layout import layout_of
from ..records import Columns, Records, events_of, plan_rows_from, record_reader, to_arrow
from ..sources import FilePlan, FileRange

_HEAD = [("event_id", "<u4"), ("timetag", "<u8"), ("length", "<u4"), ("period", "<u8")]
_MOST_CHANNELS, _LONGEST_PERIOD = 1024, 1 << 20
_FIRST = "Event n."
_TABLE = re.compile(r"^[ \t]*S\s+((?:CH:\s*\d+[ \t]*)+)\n", re.MULTILINE)
_PERIOD = re.compile(r"1 Sample = *(\d*\.?\d+) *(\S+)")


def _event_type(source: pa.NativeFile) -> np.dtype | None:
    """Return the type of a binary file's events, or None if it is no such file."""
    _, _, length, period, count = struct.unpack("<IQIQi", source.read_at(28, 0).ljust(28, b"\0"))
    if not (MIN_SAMPLES <= length <= MAX_RECORD_LENGTH and 0 < period <= _LONGEST_PERIOD):
        return None
    several = [True] * (0 < count <= _MOST_CHANNELS and count * length <= MAX_EVENT_VALUES)
    for counted, sample, numbered in itertools.product([*several, False], "fH", [0, 1]):
        record = [*[("channel", "<u2")] * numbered, ("samples", f"<{sample}", (length,))]
        records = ("records", record, (count if counted else 1,))
        event = np.dtype([*_HEAD, *[("count", "<i4")] * counted, records])
        starts = range(0, source.size() - 23, event.itemsize)[:4]
        alike = len({source.read_at(12, at + 12) for at in starts}) == 1
        if alike and (len(starts) > 1 or source.size() == event.itemsize):
            return event
    return None


def _binary(source: pa.NativeFile, path: str, options: ReadOptions) -> Records:
    event = _event_type(source)
    if event is None:
        raise InputError("it is damaged: its second event does not follow the first.")
    size, fields = event.itemsize, event.names or ()
    first = np.frombuffer(source.read_at(size, 0), event)[0]
    channels, length = first["records"]["samples"].shape

    def read(start: int, stop: int) -> Columns:
        rows = np.frombuffer(source.read_at((stop - start) * size, start * size), event)
        for name in {"length", "period", "count"} & set(fields):
            if (odd := rows[name] != first[name]).any():
                raise InputError(
                    f"the event at byte {(start + odd.argmax()) * size:,} is damaged, or has other "
                    "settings than the first. Copy the file again, or cut it there."
                )
        records = rows["records"]
        columns: dict[str, np.ndarray] = {"samples": records["samples"].reshape(-1, length)}
        columns["event_id"] = np.repeat(rows["event_id"], channels)
        if "channel" in (records.dtype.names or ()):
            columns["cell_id"] = records["channel"].ravel()
        elif channels > 1:
            columns["cell_id"] = np.tile(np.arange(channels), len(rows))
        return columns

    count, rest = divmod(source.size(), size)
    starts = range(0, count * size, size)
    return Records(count, length, read, float(first["period"]), channels, bool(rest), starts=starts)


_plan_binary, _read_binary = record_reader(lambda *file: contextlib.nullcontext([_binary(*file)]))


def _text_head(source: pa.NativeFile) -> str | None:
    """Return the beginning of a text file of events, or None if it is none."""
    with contextlib.suppress(InputError):
        head = next(Text.of(source).chunks(size=4096), "")
        return head if head.lstrip().startswith(_FIRST) else None
    return None


def _text_events(source: pa.NativeFile) -> Iterator[list[str]]:
    """Yield the events, some at a time, each as its text after `_FIRST`."""
    rest = ""
    for chunk in Text.of(source).chunks(size=1 << 20):
        _, *events, rest = (rest + chunk).split(_FIRST)
        rest = _FIRST + rest
        if len(rest) > MAX_LINE_LENGTH:
            raise InputError(f"an event goes on past the limit of {MAX_LINE_LENGTH >> 20} MiB.")
        if events:
            yield events
    yield [rest.removeprefix(_FIRST).rpartition("\n")[0] + "\n"]  # An unended line may be cut.


def _text_columns(events: list[str]) -> Columns:
    """An event whose table is missing or ragged becomes one empty record without a key."""
    cells, numbers, lengths, words = [], [], [], []
    for event in events:
        table, number = _TABLE.search(event), re.match(r" *(\d{1,18})", event)
        channels = re.findall(r"\d+", table[1]) if table else []
        fields, width = event[table.end() :].split() if table else [], len(channels) + 1
        length, ragged = divmod(len(fields), width)
        if ragged or fields[::width][-1:] not in ([str(length - 1)], [str(length)]):
            channels, length = channels or [None], 0
        for column, channel in enumerate(channels, 1):
            cells.append(channel)
            numbers.append(number and int(number[1]))
            lengths.append(length)
            words += fields[column::width][:length]
    text = pa.array(words, pa.string())
    try:
        values = parse_numbers(text, "a sample", decimal_mark([text[:100]]))
    except BadValueError as error:
        raise InputError(error.message) from None
    return {
        "cell_id": pa.array(cells, pa.string()),
        "event_id": pa.array(numbers, pa.int64()),
        "samples": make_lists(values, np.array(lengths)),
    }


def recognises(source: pa.NativeFile) -> bool:
    return _event_type(source) is not None or _text_head(source) is not None


def plan(source: pa.NativeFile, path: str, options: ReadOptions) -> FilePlan:
    if (head := _text_head(source)) is None:
        return _plan_binary(source, path, options)
    events = next(_text_events(source))
    if not _TABLE.search(events[0]):
        raise InputError(
            "it is WaveDump 2's text, but no line such as 'S CH: 0' names the columns of its "
            "first event. Record in the binary format."
        )
    data = to_arrow(_text_columns(events))
    layout, scale = layout_of(data.schema, options, path), source.size() / len("".join(events))
    counts = record_lengths(data, layout, options)
    lengths = Counter({length: max(int(count * scale), 1) for length, count in counts.items()})
    stated = _PERIOD.search(head)
    period = stated and period_ns("period", float(stated[1]), stated[2])
    return FilePlan(layout, [(0, source.size(), max(int(len(data) * scale), 1))], lengths, period)


def whole_records(
    source: pa.NativeFile, path: str, options: ReadOptions, known: int
) -> range | None:
    return None if _text_head(source) else range(_binary(source, path, options).starts.stop)


def plan_from(source: pa.NativeFile, path: str, options: ReadOptions, start: int) -> FilePlan:
    return plan_rows_from(_binary(source, path, options), path, options, start)


def read(source: pa.NativeFile, piece: FileRange, options: ReadOptions) -> Iterator[EventBatch]:
    if _text_head(source) is None:
        return _read_binary(source, piece, options)
    return (events_of(_text_columns(e), piece.path, options) for e in _text_events(source))
