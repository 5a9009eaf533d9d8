"""Events from CSV files, among them CAEN CoMPASS's."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...parsing.arrow import BadValueError, Lists, compute, make_lists
from ...parsing.csv import Block, Header, blocks, find_header, head_of, is_numeric
from ...parsing.encoding import Text
from ...parsing.names import TIME_UNITS, Names
from ...parsing.numbers import cast_all, decimal_mark, parse_items, parse_lists, parse_numbers
from ...storage.urls import open_file
from ..batch import EventBatch, ReadOptions
from ..decode import decode, record_lengths
from ..growing import beginning, end_of_lines, is_plain, line_start
from ..layout import Layout, layout_of
from ..lengths import only_short_records
from ..sources import FilePlan, FileRange

PIECE_BYTES = 32 << 20
_HEAD_BYTES = 1 << 18
#: How many MiB planning reads in search of a record that is long enough.
_MOST_BLOCKS = 64


@dataclass(frozen=True)
class _File:
    """A CSV file of events. Whatever their form, its samples reach `decode` as one list column.

    `samples` holds the positions of the sample columns. With `open_ended`, the last header
    covers all the remaining fields of a row.
    """

    text: Text
    header: Header
    layout: Layout
    samples: tuple[int, ...]
    open_ended: bool
    head: list[str]
    decimal: str

    def batch(self, block: Block) -> pa.RecordBatch:
        names = self.header.names
        columns = {names[self.samples[0]]: self._samples(block)}
        for ours, path in self.layout.scalars.items():
            if path[0] in self.layout.folders:
                continue
            text = block.column(names.index(path[0]))
            if ours == "phase" or ours in TIME_UNITS:
                try:  # Nanoseconds since 1970 do not fit a float.
                    text = cast_all(text, pa.int64())
                except pa.ArrowInvalid:
                    text = parse_numbers(text, path[0], decimal_mark([text], self.decimal))
            columns[path[0]] = text
        for name, *_ in self.layout.selecting.values():
            if name not in columns and name not in self.layout.folders:
                columns[name] = self._with_points(block.column(names.index(name)))
        return pa.record_batch(columns)

    def _with_points(self, text: pa.Array) -> pa.Array:
        """Give numbers a decimal point. Whether they are numbers is for the expression to say."""
        if decimal_mark([text], self.decimal) != ",":
            return text
        return compute().replace_substring_regex(text, r"^(\s*[+-]?\d+),(\d)", r"\1.\2")

    def _samples(self, block: Block) -> pa.Array:
        width, first = len(self.header.names), self.samples[0]
        # In a row with too few or too many fields, nobody can say which are the samples.
        whole = (block.counts >= width) & (block.filled <= width)
        if self.open_ended:
            lengths = np.maximum(block.filled - first, 0)
            items = block.items(first, lengths)
        elif len(self.samples) > 1:
            lengths = whole * len(self.samples)
            items = block.fields.take((block.starts[whole, None] + self.samples).ravel())
        else:
            text = block.fields.take(pa.array(block.starts + first, mask=~whole))
            lists = Lists.of(parse_lists(text, "samples", self.decimal))
            null = None if lists.null is None else lists.null & whole
            return make_lists(lists.values, lists.lengths, null)
        with contextlib.suppress(pa.ArrowInvalid):
            return make_lists(cast_all(items, pa.int64()), lengths)
        return parse_items(items, lengths, None, "a sample", decimal_mark([items], self.decimal))


def recognises(source: pa.NativeFile) -> bool:
    with contextlib.suppress(InputError):
        return bool(Text.of(source))
    return False


def _borrowed_header(path: str, options: ReadOptions) -> Header:
    """CoMPASS names the columns only in the first file of a series: run.CSV, run_1.CSV, …"""
    if match := re.fullmatch(r"(.*)_\d+(\.csv(\.\w+)?)", path, re.IGNORECASE | re.DOTALL):
        with contextlib.suppress(FileNotFoundError), open_file(match[1] + match[2]) as source:
            header = find_header(head_of(Text.of(source).chunks(size=_HEAD_BYTES)), options.columns)
            if header and "TIMETAG" in header.names:
                return replace(header, lines=0)
    raise InputError(
        "it has no line of column names. Add one at the top, such as "
        "cell_id,sample_0,sample_1,… A later file of a CoMPASS run needs the first beside it."
    )


def _open(source: pa.NativeFile, path: str, options: ReadOptions) -> _File | None:
    """Work out the form of a file from its beginning; None if it has no rows."""
    text = Text.of(source)
    head = head_of(text.chunks(size=_HEAD_BYTES))
    header = find_header(head, options.columns)
    if header is None:
        return None
    if next(line for line in head if line.strip()).lstrip().startswith(("{", "[")) and (
        header.lines == 1 or not header.recognised
    ):
        raise InputError(
            "this is JSON, which serves for conditions only. Use Parquet, ROOT or CSV."
        )
    if is_numeric(header):
        header = _borrowed_header(path, options)
    names = Names(header.names, options.columns)
    found = names.many("samples")
    first = next(blocks(text.chunks(size=_HEAD_BYTES), header, header.lines), None)
    kinds = dict.fromkeys(header.names, pa.string())
    if found:
        kinds[found[0]] = pa.list_(pa.float64())
    if first is not None and (stamp := names.one("timestamp")):
        with contextlib.suppress(BadValueError):
            column = first.column(header.names.index(stamp))
            if column.null_count < len(column):
                kinds[stamp] = parse_numbers(column, stamp, decimal_mark([column])).type
    fields = [(name, kinds[name]) for name in header.names if name not in found[1:]]
    if len(found) > 1:  # Named outright, as the schema has only the first of them.
        options = replace(options, columns=(("samples", found[0]), *options.columns))
    layout = layout_of(pa.schema(fields), options, path)
    if len(found) > 1:  # As in other formats, only lists are padded.
        scalars = {ours: path for ours, path in layout.scalars.items() if ours != "n_samples"}
        layout = replace(layout, scalars=scalars)
    if first is None:
        return None
    position = {name: i for i, name in enumerate(header.names)}
    samples = tuple(position[name] for name in found)
    width = len(header.names)
    open_ended = samples == (width - 1,) and bool(np.median(first.filled) > width)
    if not open_ended and np.mean((first.counts < width) | (first.filled > width)) == 1:
        raise InputError(
            f"line {first.lines[0]} has {first.counts[0]} fields and the header has {width}, and "
            "the next lines do not fit it either. Put quotation marks around a list or a number "
            "that contains the delimiter, and name every column."
        )
    decimal = decimal_mark([first.fields], "?" if header.delimiter == ";" else ".")
    return _File(text, header, layout, samples, open_ended, head, decimal)


def _is_divisible(text: Text, lines: list[str]) -> bool:
    """Tell whether each line is a row, and can be read without those before it."""
    return is_plain(text) and not any(line.count('"') % 2 for line in lines)


def _first_row(file: _File) -> int:
    """Return the byte after the header."""
    at = 0
    for _ in range(file.header.lines):
        at = line_start(file.text.source, at + 1)
    return at


def whole_records(
    source: pa.NativeFile, path: str, options: ReadOptions, known: int
) -> range | None:
    if not is_plain(Text.of(source)):
        return None
    lines = beginning(source, end_of_lines(source))
    if (file := _open(lines, path, options) if lines.size() else None) is None:
        return range(0)
    if not _is_divisible(file.text, file.head[file.header.lines :]):
        return None
    return range(_first_row(file), lines.size())


def plan(source: pa.NativeFile, path: str, options: ReadOptions) -> FilePlan:
    return plan_from(source, path, options, 0)


def plan_from(source: pa.NativeFile, path: str, options: ReadOptions, start: int) -> FilePlan:
    file = _open(source, path, options)
    if file is None:
        return FilePlan()
    size, text = source.size(), file.text
    counts, rows = Counter[int](), 0
    chunks = text.chunks(size=1 << 20)
    for block in itertools.islice(blocks(chunks, file.header, file.header.lines), _MOST_BLOCKS):
        with _at_line(block):
            counts += record_lengths(file.batch(block), file.layout, options)
        rows += len(block)
        if len(file.samples) > 1 or not only_short_records(counts, options):
            break
    total = rows
    lines = file.head[file.header.lines :]
    if size > 1 << 20 or text.compression:
        each = (sum(map(len, lines)) + len(lines)) / max(len(lines), 1) or 1
        scale = (4 if text.compression else 1) / len("\n".encode(text.encoding))
        total = max(rows, int(size * scale / each))
    start = start if start and start > _first_row(file) else 0
    count = -(-(size - start) // PIECE_BYTES) if _is_divisible(text, lines) else 1
    edges = [start + (size - start) * i // count for i in range(count + 1)]
    ranges = [(a, b, max(total * (b - a) // size, 1)) for a, b in itertools.pairwise(edges)]
    return FilePlan(file.layout, ranges, Counter({n: c * total // rows for n, c in counts.items()}))


@contextlib.contextmanager
def _at_line(block: Block) -> Iterator[None]:
    try:
        yield
    except BadValueError as error:
        raise InputError(f"line {block.lines[error.row]}: {error.message}") from None


def read(source: pa.NativeFile, piece: FileRange, options: ReadOptions) -> Iterator[EventBatch]:
    file = _open(source, piece.path, options)
    if file is None:
        return
    text = file.text
    start, stop = line_start(source, piece.start), line_start(source, piece.stop)
    cut = (start, stop) != (0, source.size())
    skip = 0 if start else file.header.lines
    try:
        for block in blocks(text.chunks(start, stop), file.header, skip, cut=cut):
            with _at_line(block):
                batch = decode(file.batch(block), file.layout, options)
            yield batch
    except InputError as error:
        match = re.match(r"line (\d+)(.*)", str(error), re.DOTALL)
        if not (start and match):
            raise
        before = sum(chunk.count(b"\n") for chunk in text.raw(0, start))
        raise InputError(f"line {before + int(match[1])}{match[2]}") from None
