"""Events from the text files of CAEN's WaveDump: a sample on each line, and one channel a file.

With headers, each record begins with ``Record Length: N`` and a few more lines of that form.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...limits import MAX_LINE_LENGTH
from ...parsing.arrow import BadValueError, Lists, compute, make_lists, view
from ...parsing.encoding import Text
from ...parsing.numbers import decimal_mark, parse_numbers
from ..batch import EventBatch, ReadOptions
from ..decode import record_lengths
from ..growing import beginning, end_of_lines, find, is_plain, line_start, tail
from ..layout import layout_of
from ..records import CUT_OFF, Columns, events_of, to_arrow
from ..sources import NO_HEADERS, FilePlan, FileRange
from .wavedump import (
    CHECKED_SAMPLES,
    ODD_SIZE,
    cell_id,
    check_stated_length,
    stated_length,
    trigger_channel,
)

_FIRST = "Record Length:"
_FIELD = re.compile(r"\s*([A-Za-z][^:\n]*):(.*)")
_ONE_A_LINE = re.compile(r"(\s*-?\d{1,5}(\.\d{6})?[ \t]*\n){32}")
_CHUNK_BYTES = 1 << 20


def _head(source: pa.NativeFile) -> str:
    try:
        return next(Text.of(source).chunks(size=4096), "")
    except InputError:
        return ""


def recognises(source: pa.NativeFile) -> bool:
    head = _head(source)
    return head.lstrip().startswith(_FIRST) or bool(_ONE_A_LINE.match(head))


def _samples(text: str, lengths: list[int]) -> pa.Array:
    lines = compute().ascii_split_whitespace(pa.array([text.strip()])).flatten()
    try:
        values = parse_numbers(lines[: sum(lengths)], "a sample", decimal_mark([lines[:100]]))
    except BadValueError as error:
        raise InputError(error.message) from None
    return make_lists(values, np.array(lengths))


def _with_headers(records: list[str], path: str) -> Columns:
    """Return the columns of records, each given as its text after `_FIRST`."""
    bodies, lengths, numbers = [], [], []
    for record in records:
        stated, _, record = record.partition("\n")
        fields, at = {}, 0
        while field := _FIELD.match(record, at):
            fields[field[1].strip()], at = field[2].strip(), field.end()
        try:
            channel = trigger_channel(fields["Channel"]) or int(fields["Channel"])
            pattern = int(fields.get("Pattern") or "0", 16)
            numbers.append((int(fields["BoardID"]), channel, int(fields["Event Number"]), pattern))
            body, stated = record[at:].split(), int(stated)
        except (KeyError, ValueError):
            raise InputError(
                "it is damaged: a record's header lacks the length, BoardID, Channel or Event "
                "Number. Copy or write it again."
            ) from None
        # A record that is not as long as it says becomes an empty one, and so is of wrong length.
        lengths.append(stated if len(body) == stated else 0)
        bodies.append(record[at:] if lengths[-1] else "")
    board, channel, counter, pattern = np.array(numbers, np.int64).T
    cell = cell_id(board, trigger_channel(path.rpartition("/")[2]) or channel)
    others = {"event_id": counter, "board": board, "channel": channel, "pattern": pattern}
    return {"cell_id": cell, **others, "samples": _samples("\n".join(bodies), lengths)}


def _bare_length(source: pa.NativeFile, options: ReadOptions) -> int | None:
    """Return the record length of a file without headers, or None if it has them."""
    if _head(source).lstrip().startswith(_FIRST):
        return None
    if not (length := stated_length(options)):
        raise InputError(f"it has one number on each line. {NO_HEADERS}")
    return length


def _blocks(
    source: pa.NativeFile, path: str, options: ReadOptions, start: int
) -> Iterator[Columns]:
    """Yield the records from a byte on. A last one that is cut off comes with no samples."""
    length, rest, last = _bare_length(source, options), "", None
    for chunk in Text.of(source).chunks(start, size=_CHUNK_BYTES):
        rest += chunk
        if length:
            whole, _, unended = rest.rpartition("\n")
            words = whole.split()
            count = len(words) // length
            if count:
                yield {"samples": _samples(whole, [length] * count)}
            rest = "".join(word + "\n" for word in words[count * length :]) + unended
        else:
            _, *records, rest = rest.split(_FIRST)
            rest = _FIRST + rest
            if records:
                last = records[-1]
                yield _with_headers(records, path)
        if len(rest) > MAX_LINE_LENGTH:
            raise InputError(f"a record goes on past the limit of {MAX_LINE_LENGTH >> 20} MiB.")
    ended, _, unended = rest.rpartition("\n")
    if not length and ended and unended and _FIRST.startswith(unended):  # One more had just begun.
        last, rest = ended.removeprefix(_FIRST), ""
        yield _with_headers([last], path)
    whole = ended if _ends_short(rest) else rest
    if length and rest.strip():
        yield {"samples": _samples(whole, [length if len(whole.split()) == length else 0])}
    elif not length and "Pattern" in whole:
        yield _with_headers([whole.removeprefix(_FIRST)], path)
    elif last:  # Not even its header is whole. It is of the same channel as the record before.
        yield _with_headers(["-1\n" + last.partition("\n")[2]], path)


def _ends_short(text: str) -> bool:
    """Tell whether the last number seems cut: no line end, and fewer digits than the one before."""
    *_, before, last = ["", "", *text[-100:].split("\n")]
    # Floats have six decimals each, so compare those.
    digits, usual = (len(line.strip().rpartition(".")[2]) for line in (last, before))
    return len(last.strip()) > 0 and digits < usual


def _is_cut_off(source: pa.NativeFile, length: int) -> bool:
    """Look at the end of a file with headers, if that can be reached directly."""
    text = Text.of(source)
    if text.compression and source.size() > _CHUNK_BYTES:
        return False
    start = 0 if text.compression else max(source.size() - 64 * length - 4096, 0) & ~3
    _, found, record = "".join(text.chunks(start)).rpartition(_FIRST)
    samples = [line for line in record.split("\n")[1:] if line.strip() and ":" not in line]
    return bool(found) and (len(samples) != length or _ends_short(record))


def _record_ends(source: pa.NativeFile, length: int) -> Iterator[np.ndarray]:
    """Yield the bytes at which the records of a file without headers end."""
    numbers = 0
    for at in range(0, source.size(), _CHUNK_BYTES):
        data = source.read_at(_CHUNK_BYTES + 1, at) + b"\n" * (at + _CHUNK_BYTES >= source.size())
        is_space = np.frombuffer(data, np.uint8) <= ord(" ")
        ends = at + 1 + np.flatnonzero(is_space[1:] & ~is_space[:-1])
        yield ends[(length - 1 - numbers) % length :: length]
        numbers += len(ends)


def whole_records(
    source: pa.NativeFile, path: str, options: ReadOptions, known: int
) -> range | None:
    if not is_plain(Text.of(source)):
        return None
    length, lines = _bare_length(source, options), beginning(source, end_of_lines(source))
    if length:
        end = max((int(ends[-1]) for ends in _record_ends(lines, length) if len(ends)), default=0)
        return range(line_start(lines, end))
    _, found, record = tail(lines, _FIRST.encode(), 1).rpartition(_FIRST.encode())
    stated, *others = record.split(b"\n")
    samples = [line for line in others if line.strip() and b":" not in line]
    is_whole = stated.strip() == str(len(samples)).encode()
    return range(lines.size() if is_whole else lines.size() - len(found + record))


def plan(source: pa.NativeFile, path: str, options: ReadOptions) -> FilePlan:
    return plan_from(source, path, options, 0)


def plan_from(source: pa.NativeFile, path: str, options: ReadOptions, start: int) -> FilePlan:
    if start and (length := _bare_length(source, options)):
        # The record that ends before this byte, with its line end, is followed by the first.
        later = (
            int(end) for ends in _record_ends(source, length) for end in ends[ends > start - 3]
        )
        starts = (line_start(source, end) for end in later)
        start = next((at for at in starts if at >= start), source.size())
    elif start:
        start = find(source, _FIRST.encode(), start)
    if start == source.size():
        return FilePlan()
    blocks = list(map(to_arrow, itertools.islice(_blocks(source, path, options, start), 2)))
    if not blocks:
        return FilePlan(warnings=[CUT_OFF])
    layout = layout_of(blocks[0].schema, options, path)
    counts = sum((record_lengths(data, layout, options) for data in blocks), Counter[int]())
    scale = max((source.size() - start) / (2 * _CHUNK_BYTES), 1)
    rows, warnings = sum(map(len, blocks)), []
    if "cell_id" in blocks[0].schema.names:
        cut_off = _is_cut_off(source, max(counts, default=0))
    else:  # Without headers, the end of a long file does not show it.
        values = np.concatenate([view(data["samples"].flatten()) for data in blocks])
        check_stated_length(values[:CHECKED_SAMPLES], _bare_length(source, options) or 1)
        cut_off = 0 in Lists.of(blocks[-1]["samples"]).lengths
        warnings = [ODD_SIZE] * cut_off
    lengths = Counter({length: int(count * scale) for length, count in counts.items()})
    return FilePlan(
        layout,
        [(start, source.size(), int(rows * scale))],
        lengths,
        None,
        [CUT_OFF] * cut_off + warnings,
    )


def read(source: pa.NativeFile, piece: FileRange, options: ReadOptions) -> Iterator[EventBatch]:
    for columns in _blocks(source, piece.path, options, piece.start):
        yield events_of(columns, piece.path, options)
