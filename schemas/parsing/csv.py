"""Delimited text as people save it: finding the header, and splitting the lines into fields."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..limits import MAX_COLUMNS, MAX_LINE_LENGTH
from .arrow import Lists, compute, make_lists, spans, truth, view
from .names import ALIASES, simple

#: In order of preference; a space stands for any run of white space.
_DELIMITERS = (",", ";", "\t", "|", " ")
_KNOWN = {simple(name) for ours, others in ALIASES.items() for name in (ours, *others)}
_NUMERIC = re.compile(r"[+-]?[\d.,]+(e[+-]?\d+)?|0x[0-9a-f]+|", re.IGNORECASE)
_HEADER_LINES = 1000


@dataclass(frozen=True)
class Header:
    """The column names, the delimiter, and how many lines come before the data."""

    names: tuple[str, ...]
    delimiter: str
    lines: int
    recognised: bool


def _fields(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [field.strip().strip("'") for field in fields]


def head_of(chunks: Iterable[str]) -> list[str]:
    """Return the first lines of a text, whole."""
    text = ""
    for chunk in chunks:
        text += chunk
        if text.count("\n") > _HEADER_LINES or (len(text) > 1 << 20 and text.count("\n") > 2):
            return text.split("\n", _HEADER_LINES)[:-1]
        if len(text) > MAX_LINE_LENGTH:
            raise _too_long(text.count("\n") + 1)
    return text.split("\n")


def _too_long(line: int) -> InputError:
    return InputError(
        f"line {line} goes on past the limit of {MAX_LINE_LENGTH >> 20} MiB. Check that this is "
        "a CSV file and that its quotation marks are paired."
    )


def find_header(lines: Sequence[str], columns: Sequence[tuple[str, str]]) -> Header | None:
    """Return the line that names most of ofcal's columns; None if there is no text at all.

    Titles, comments and Excel's ``sep=;`` may come before it, but nothing that looks like data.
    """
    known = _KNOWN | {simple(theirs) for _, theirs in columns if theirs}
    best, best_rank, data, since = None, (), [], 0
    for number, line in enumerate(lines, 1):
        if not line.strip(' \t,;|"'):
            continue
        comment = line.lstrip().startswith("#")
        since += not comment
        whole = line.lstrip("# ") if comment else line  # As numpy.savetxt writes a header.
        line = whole[:20_000]
        for delimiter in _DELIMITERS:
            if delimiter != _DELIMITERS[0] and delimiter not in line:
                continue
            fields = _fields(line, delimiter)
            numbers = sum(bool(f and _NUMERIC.fullmatch(f)) for f in fields)
            stems = {simple(f).rstrip("0123456789") for f in fields if f[-1:] not in ",;|"}
            score = len(known & (stems | {simple(f) for f in fields}))
            if not score and not comment and numbers > max(1, len(fields) / 2):
                data.append((number, delimiter))
            # Prose split at its spaces must be mostly names to count as a header.
            if delimiter == " " and (re.search("[,;|]", line) or len(stems) > 4 * score + 12):
                continue
            rank = (score, not comment, len(fields) > 1, not numbers, delimiter != " ", len(fields))
            if rank > best_rank:
                best, best_rank, since = (whole, delimiter, number, score > 0), rank, 0
        if len(data) > 3 or (since > 20 and best_rank and best_rank[0] > 1):
            break
    if best is None:
        return None
    line, delimiter, number, recognised = best
    above = [n for n, its in data if n < number and its == delimiter]
    if recognised and above:
        raise InputError(
            f"line {above[0]} looks like data, but the column names come after it, in line "
            f"{number}. Move them to the top, or begin the lines above them with #."
        )
    names = _fields(line, delimiter)
    while names and not names[-1]:
        names.pop()
    if len(names) > MAX_COLUMNS:
        raise InputError(
            f"line {number} has {len(names):,} columns, past the limit of {MAX_COLUMNS:,}. Check "
            "that the lines are ended, and put long records in one column of lists."
        )
    return Header(tuple(names), delimiter, number, recognised)


def is_numeric(header: Header) -> bool:
    """Tell whether what was taken for a header is really a row of data."""
    return not header.recognised and sum(map(bool, map(_NUMERIC.fullmatch, header.names))) > 1


@dataclass(frozen=True)
class Block:
    """Some rows: row i has `counts[i]` fields from `fields[starts[i]]`, and is on `lines[i]`.

    `filled` counts a row's fields up to the last that is not empty.
    """

    fields: pa.Array
    starts: np.ndarray
    counts: np.ndarray
    filled: np.ndarray
    lines: np.ndarray

    def __len__(self) -> int:
        return len(self.lines)

    def column(self, index: int) -> pa.Array:
        """Return a column as text, null where a row's field is empty or missing."""
        return self.fields.take(pa.array(self.starts + index, mask=self.counts <= index))

    def items(self, first: int, lengths: np.ndarray) -> pa.Array:
        """Return `lengths` fields of each row from column `first` on, end to end."""
        return self.fields.take(spans(self.starts + first, lengths))


def blocks(
    chunks: Iterable[str], header: Header, skip: int, *, cut: bool = False
) -> Iterator[Block]:
    """Split text into rows, leaving out `skip` lines, blank rows, comments and repeated headers.

    With `cut`, the text is a byte range, which is sound only if no field spans lines.
    """
    rest, line, in_quotes = "", 1, False
    for chunk, following in itertools.pairwise(itertools.chain(chunks, [None])):
        assert chunk is not None
        last = following is None
        text = rest + chunk + "\n" * last
        if in_quotes and not last and '"' not in chunk and len(text) <= MAX_LINE_LENGTH:
            rest = text
            continue
        *lines, rest = text.split("\n")
        if line <= skip:
            dropped = min(skip - line + 1, len(lines))
            lines, line = lines[dropped:], line + dropped
        if '"' in text:
            rows, numbers, done = _split_quoted(lines, header.delimiter, line, cut)
            in_quotes = done < len(lines)
            if in_quotes and last:
                raise InputError(
                    f"line {line + done} opens a quotation mark that is never closed. If the "
                    "file is not truncated, close or remove it."
                )
            rest = "\n".join([*lines[done:], rest])
        else:
            rows, numbers, done = _split(lines, header.delimiter), np.arange(len(lines)), len(lines)
        if len(rest) > MAX_LINE_LENGTH:
            raise _too_long(line + done)
        if len(rows) and len(block := _tidy(rows, numbers + line, header)):
            yield block
        line += done


def _split(lines: list[str], delimiter: str) -> pa.Array:
    pc, text = compute(), pa.array(lines, pa.string())
    if delimiter == " ":
        return pc.utf8_split_whitespace(pc.utf8_trim_whitespace(text))
    return pc.split_pattern(text, delimiter)


def _split_quoted(
    lines: list[str], delimiter: str, first: int, cut: bool
) -> tuple[pa.Array, np.ndarray, int]:
    """Return the rows, the line that each begins on, and how many lines they took."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_LENGTH))
    padding = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    done = 0

    def feed() -> Iterator[str]:
        for i, text in enumerate(lines):
            if i == done and text.startswith("#"):  # Its quotation marks mean nothing.
                text = text.replace('"', "")
            if delimiter == " ":
                text = " ".join(text.split())
            yield (padding.sub('"', text) if '" ' in text else text) + "\n"

    reader = csv.reader(feed(), delimiter=delimiter, skipinitialspace=True, strict=True)
    fields, counts, numbers = [], [], []
    try:
        for row in reader:
            if cut and reader.line_num > done + 1:
                raise csv.Error("a field spans lines, which those at the top of the file do not")
            fields += row or [""]
            counts.append(len(row) or 1)
            numbers.append(done)
            done = reader.line_num
    except csv.Error as error:
        if "field limit" in str(error):
            raise _too_long(first + done) from None
        if "unexpected end of data" not in str(error):
            raise InputError(
                f"line {first + done} has a misplaced quotation mark ({error}). Put quotation "
                "marks around whole fields, and double any inside them."
            ) from None
    rows = make_lists(pa.array(fields, pa.string()), np.array(counts, np.int64))
    return rows, np.array(numbers, np.int64), done


def _tidy(rows: pa.Array, lines: np.ndarray, header: Header) -> Block:
    pc, lists = compute(), Lists.of(rows)
    fields = pc.utf8_trim_whitespace(lists.values)
    if pc.any(pc.starts_with(fields, '="')).as_py():  # Excel's way to keep long ids as text.
        fields = pc.replace_substring_regex(fields, '^="(.*)"$', r"\1")
    starts, counts = lists.starts.astype(np.int64), lists.lengths.astype(np.int64)
    empty = view(pc.binary_length(fields)) == 0
    filled = counts
    if empty.any():
        last = np.maximum.reduceat(np.where(empty, -1, np.arange(len(empty))), starts)
        filled = np.maximum(last - starts + 1, 0)
        fields = pc.if_else(pa.array(empty), None, fields)
    first = fields.take(starts)
    # A row such as "#N/A,…" or "#3,…" is not a comment, if it is as wide as the others.
    comment = truth(pc.starts_with(first, "#"))
    if comment.any():
        spaced = truth(pc.match_substring_regex(first, r"^#+(\s|$)"))
        comment &= spaced | (counts != len(header.names))
    drop = (filled == 0) | comment
    again = truth(pc.equal(first.fill_null(""), header.names[0])) & (filled == len(header.names))
    for index, name in enumerate(header.names):
        if not again.any():
            break
        again[again] = truth(pc.equal(fields.take(starts[again] + index).fill_null(""), name))
    keep = ~(drop | again)
    return Block(fields, starts[keep], counts[keep], filled[keep], lines[keep])
