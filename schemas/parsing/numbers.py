"""Numbers and lists of numbers that are spelled as text. What could be read two ways is refused."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from pyarrow import types

from ..errors import InputError
from .arrow import BadValueError, Lists, compute, is_text, make_lists, plain, truth, view

#: Text that stands for no value, in lower case.
NULL_WORDS = ("", "null", "none", "na", "n/a", "#n/a", "<na>", "\\n", "-")
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)$"
#: A number whose one mark could be decimal or could separate thousands.
_EITHER = r"^[+-]?[1-9]\d{0,2}[%s]\d{3}$"
_FORMULA = r"('*[=+\-@\t\r])"
_SPACES = "\u00a0\u202f\u2009'’ "


def numeric(array: pa.Array, name: str) -> pa.Array:
    """Return an integer or float array; text is parsed, with a point as the decimal mark."""
    array = plain(array)
    if types.is_integer(array.type) or types.is_floating(array.type):
        return array
    if types.is_decimal(array.type):  # Through text, which rounds correctly.
        return array.cast(pa.string()).cast(pa.float64())
    if types.is_null(array.type):
        return array.cast(pa.float64())
    if is_text(array.type):
        return parse_numbers(array, name)
    raise InputError(f"the column {name} holds {array.type}, where numbers are needed.")


def as_floats(array: pa.Array, name: str, decimal: str) -> pa.Array:
    if is_text(array.type):
        return parse_numbers(array, name, decimal)
    return numeric(array, name).cast(pa.float64(), safe=False)


def cast_all(text: pa.Array, kind: pa.DataType) -> pa.Array:
    """Cast, trying a few values first: Arrow is slow to fail on many."""
    text[:100].cast(kind)
    return text.cast(kind)


def _matching(text: pa.Array, pattern: str) -> np.ndarray:
    return truth(compute().match_substring_regex(text, pattern))


def _replace(text: pa.Array, pattern: str, replacement: str) -> pa.Array:
    return compute().replace_substring_regex(text, pattern, replacement)


def decimal_mark(columns: Iterable[pa.Array], otherwise: str = ".") -> str:
    """Return the decimal mark that these numbers show beyond doubt, or `otherwise`."""
    pc, votes = compute(), dict.fromkeys(".,", 0)
    for text in columns:
        for mark in votes:
            marked = text.filter(pc.match_substring(text, mark))
            for part in (marked[:2000], marked[2000:]):
                sure = _matching(part, rf"^'?[+−-]?(\d*|[\d.,]*\d{{3}})[{mark}]\d+([eE][+-]?\d+)?$")
                sure &= ~_matching(part, rf"^[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+$")
                votes[mark] += int(sure.sum())
                if votes[mark]:
                    break
    return max(votes, key=votes.__getitem__) if any(votes.values()) else otherwise


def parse_numbers(text: pa.Array, name: str, decimal: str = ".") -> pa.Array:
    """Return float64 values, null where the text is empty or says so.

    `decimal` is the decimal mark: ``.``, ``,``, or ``?`` for a point where nothing in the file
    shows that 1.234 is not a thousand and more.
    """
    if decimal == ".":
        with contextlib.suppress(pa.ArrowInvalid):
            return cast_all(text, pa.float64())
    pc = compute()
    clean = pc.replace_substring(pc.utf8_lower(pc.utf8_trim_whitespace(text)), "−", "-")
    clean = pc.if_else(pc.is_in(clean, pa.array(NULL_WORDS)), None, pc.utf8_ltrim(clean, "'"))
    mark, other = ",." if decimal == "," else ".,"
    wrong = truth(pc.match_substring(clean, other))
    if decimal == "?":
        wrong |= _matching(clean, _EITHER % ".")
    if not wrong.any():
        with contextlib.suppress(pa.ArrowInvalid):
            return pc.replace_substring(clean, mark, ".").cast(pa.float64())

    head = r"^[+-]?[1-9]\d{0,2}"
    grouped = _matching(clean, rf"{head}([{other}]\d{{3}})+[{mark}]\d+$")
    grouped |= _matching(clean, rf"{head}([{_SPACES[:-1]}]\d{{3}})+([{mark}]\d+)?$")
    clean = pc.if_else(pa.array(grouped), _replace(clean, f"[{other}{_SPACES}]", ""), clean)
    clean = _replace(pc.replace_substring(clean, mark, "."), r"(\d)d([+-]?\d)", r"\1e\2")  # Fortran
    hexadecimal = _matching(clean, "^0x[0-9a-f]{1,13}$")
    if hexadecimal.any():
        values = pc.if_else(pa.array(hexadecimal), clean, None).cast(pa.int64())
        clean = pc.coalesce(values.cast(pa.string()), clean)
    wrong = (wrong & ~grouped) | (truth(clean.is_valid()) & ~_matching(clean, _NUMBER))
    if not wrong.any():
        return clean.cast(pa.float64())
    row = int(wrong.argmax())
    culprit = text.slice(row, 1)
    if _matching(culprit, _EITHER % ".,")[0]:
        why = (
            "whose mark may be decimal or may separate thousands. Save the numbers with a "
            "decimal point and without thousands separators, with commas between the fields"
        )
    elif _matching(culprit, rf"^[+-]?\d*[{other}]\d+$")[0]:
        why = f"but the decimal mark here is {mark!r}. Use one decimal mark throughout"
    else:
        why = "which is not a number. Correct it, or leave it empty if there is no value"
    raise BadValueError(row, f"{name} has {culprit[0].as_py()[:40]!r}, {why}.")


def split_lists(text: pa.Array, decimal: str = ".") -> Lists:
    """Split texts such as ``[1, 2]``, ``[1. 2.]``, ``{1,2}``, ``1;2`` and ``0,5 1,5``."""
    pc = compute()
    if _matching(text, r"\(").any():  # As NumPy, R and pandas print them.
        text = _replace(text, r",\s*dtype=\w+|(np\.\w+|array|list|\bc)\(", "")
    text = _replace(text, r"^'|[\[\](){}\"]|'(\s*,\s*)'", r" \1")
    text = pc.utf8_trim(text, " \t\n,;|'\u00a0")
    # A comma is decimal only between digits, once in an item, with other separators about.
    separator = r"[;|\s]" if decimal == "," else r"[;|]|\d\s+[-+\d]"
    commas = _matching(text, r"\d,\d") & ~_matching(text, r"\.|\d,\d+,[-+\d]")
    commas &= _matching(text, separator)
    if commas.any():
        text = pc.if_else(pa.array(commas), _replace(text, r"(\d),(\d)", "\\1\0\\2"), text)
    text = _replace(text, r"\s*[,;|]\s*|\s+", "|")
    text = pc.if_else(pc.is_in(pc.utf8_lower(text), pa.array((*NULL_WORDS, "nan"))), None, text)
    return Lists.of(pc.split_pattern(pc.replace_substring(text, "\0", ","), "|"))


def parse_lists(text: pa.Array, name: str, decimal: str = ".") -> pa.Array:
    """Return lists of float64 from one list in each text."""
    lists = split_lists(text, decimal)
    # pandas writes lists with points even where it writes other numbers with commas.
    commas = truth(compute().match_substring(lists.values, ",")).any()
    decimal = decimal_mark([lists.values], decimal) if commas else "."
    return parse_items(lists.values, lists.lengths, lists.null, name, decimal)


def parse_items(
    items: pa.Array, lengths: np.ndarray, null: np.ndarray | None, name: str, decimal: str
) -> pa.Array:
    """Return lists of float64 from their items, end to end."""
    try:
        return make_lists(as_floats(items, name, decimal), lengths, null)
    except BadValueError as error:
        row = int(np.searchsorted(np.cumsum(lengths), error.row, side="right"))
        message = error.message
        if items[error.row].as_py() == "...":
            message = f"{name} was shortened with '...' when it was printed. Write every value."
        raise BadValueError(row, message) from None


def infer(text: pa.Array, decimal: str) -> pa.Array:
    """Return a CSV column as integers or floats if all of it is such, else as text."""
    text = plain(text)
    bare = compute().utf8_ltrim(text, "'")
    if not _matching(text, r"^0\d").any():  # A name such as 007.
        for kind in (pa.int64(), pa.uint64()):
            with contextlib.suppress(pa.ArrowInvalid):
                numbers = cast_all(bare, kind)
                if not (_matching(bare, "^0[xX]") & (view(numbers) < 0)).any():
                    return numbers
        with contextlib.suppress(BadValueError):
            return parse_numbers(text, "", decimal)
    return unguard(text)


def guard(text: pa.Array) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return _replace(text, f"^{_FORMULA}", r"'\1")


def unguard(text: pa.Array) -> pa.Array:
    return _replace(text, f"^'{_FORMULA}", r"\1")
