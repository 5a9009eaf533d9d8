"""Finely sampled pulse shapes, as text tables of time and value."""

from __future__ import annotations

import contextlib
import os
import re

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..limits import MAX_PULSE_TABLE_BYTES
from ..parsing.arrow import BadValueError
from ..parsing.blame import blame
from ..parsing.encoding import Text
from ..parsing.numbers import NULL_WORDS, decimal_mark, parse_numbers
from ..storage.urls import open_file

_NUMBER = re.compile(r"[+−-]?(?:(?:\d[\d.,]*|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf)", re.IGNORECASE)


def _fields(line: str) -> list[str]:
    line = line.partition("#")[0].strip().strip(",;|")
    if '"' in line:
        fields = [a or b for a, b in re.findall(r'"([^"]*)"|([^\s,;|"]+)', line)]
    elif re.search(r"[;|\t]", line):
        fields = re.split(r"[;|\t]", line)
    else:
        fields = re.split(r"\s*,\s+|\s+,\s*|\s+", line) if " " in line else line.split(",")
    return [field.strip() for field in fields if field.strip()]


def _no_row(number: int, line: str) -> InputError:
    return InputError(
        f"line {number} is {line.strip()[:50]!r}, but a row of a pulse table is two numbers: the "
        "time and the value. Begin any notes with #."
    )


def _is_a_bad_row(fields: list[str], time: np.ndarray) -> bool:
    """Tell the table's first row, spoilt, from a last line of its header such as ``401 bins``."""
    with contextlib.suppress(ValueError, IndexError):
        stated = float(fields[0].replace(",", ".").replace("−", "-"))
        if 0 < time[0] - stated < 2.5 * (time[1] - time[0]):
            return True
    numbers = [bool(_NUMBER.fullmatch(field)) for field in fields]
    if len(fields) != 2 or sum(numbers) != 1:
        return False
    other = fields[numbers.index(False)]
    return other.lower() in NULL_WORDS or not re.match(r"[^\W\d]{2}|[^\W\d][=:]?$", other)


def read_pulse_table(path: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the times, strictly rising, and the values of a two-column table.

    The table begins at the first line that holds nothing but numbers, two or more. What comes
    before is a header, as in ATLAS Tile's ``pulse*.dat``. From there on every line must be a
    row, blank, or a ``#`` comment. A last line of the header that is more like a row is refused.
    """
    path = os.fspath(path)
    with blame(path, events=False):
        with open_file(path) as source:
            text = Text.of(source).read(MAX_PULSE_TABLE_BYTES, "a pulse table")
        lines, items, above = [], [], (0, "")
        for number, line in enumerate(text.split("\n"), 1):
            fields = _fields(line)
            numeric = len(fields) > 1 and all(map(_NUMBER.fullmatch, fields))
            if fields and (lines or numeric):
                if not numeric or len(fields) != 2:
                    raise _no_row(number, line)
                lines.append(number)
                items += fields
            elif fields:
                above = (number, line)
        if len(lines) < 3:
            raise InputError(
                f"it has {len(lines)} rows of two numbers, but a pulse table needs at least 3: "
                "one time and one value in each line."
            )
        array = pa.array(items, pa.string())
        try:
            numbers = parse_numbers(array, "the row", decimal_mark([array]))
        except BadValueError as error:
            raise InputError(f"line {lines[error.row // 2]}: {error.message}") from None
        time, value = np.array(np.asarray(numbers).reshape(-1, 2).T)
        if (wrong := ~(np.isfinite(time) & np.isfinite(value))).any():
            raise InputError(f"line {lines[wrong.argmax()]}: NaN or infinity. Remove the row.")
        if (wrong := time[1:] <= time[:-1]).any():
            row = wrong.argmax() + 1
            raise InputError(
                f"line {lines[row]}: the time {time[row]:g} follows {time[row - 1]:g}. Put the "
                "time first and sort the rows by it, with one pulse in a file."
            )
        if _is_a_bad_row(_fields(above[1]), time):
            raise _no_row(*above)
        return np.ascontiguousarray(time), np.ascontiguousarray(value)
