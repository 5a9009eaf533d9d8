"""One column of conditions, from whatever type a file has it in to ofcal's."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from pyarrow import types

from ..errors import InputError
from ..own_columns import OWN, Kind
from ..parsing import key_columns
from ..parsing.arrow import (
    BadValueError,
    Lists,
    compute,
    is_list,
    is_text,
    make_lists,
    nulls,
    plain,
    spans,
    truth,
    view,
)
from ..parsing.numbers import as_floats, parse_items, parse_lists, unguard
from .raw import RawTable

_TRUE, _FALSE = ("true", "t", "yes", "y", "x", "bad"), ("false", "f", "no", "n", "good", "ok")


def floats(array: pa.Array) -> np.ndarray:
    """Return a float64 array with NaN for null."""
    null = nulls(array)
    return view(array) if null is None else np.where(null, np.nan, view(array))


def to_kind(kind: Kind, arrays: list[pa.Array], names: Sequence[str], raw: RawTable) -> pa.Array:
    """Return one of ofcal's own columns as Parquet holds it.

    ROOT has no null, so there a missing value is NaN, a list of NaN, −1 for a flag, or no text.
    """
    array, name = arrays[0], names[0]
    if kind.is_list:
        numbered = name[-1].isdigit() and name.casefold() not in OWN
        lists = Lists.of(to_lists(arrays, names, raw.decimal, numbered=numbered))
        values = floats(lists.values)
        known = np.concatenate([[0], np.cumsum(~np.isnan(values))])
        empty = known[lists.starts + lists.lengths] == known[lists.starts]
        lengths = np.where(empty, 0, lists.lengths)
        values = values[spans(lists.starts, lengths)] if empty.any() else values
        return make_lists(pa.array(values), lengths, empty).cast(pa.list_(pa.float64()))
    if kind is Kind.TEXT:
        if not (is_text(array.type) or array.null_count == len(array)):
            raise InputError(f"the column {name} holds {array.type}, but must hold text.")
        return to_labels(array, name, from_csv=raw.lines is not None)
    if kind is Kind.FLAG:
        return to_flags(array, name, unknown=-1)
    values = floats(to_numbers(array, name, raw.decimal))
    array = pa.array(values, mask=np.isnan(values))
    whole = (np.isnan(values) | ((values == np.rint(values)) & (abs(values) < 2**53))).all()
    return array.cast(pa.int64()) if kind is Kind.COUNT and whole else array


def single(array: pa.Array, name: str) -> pa.Array:
    """Unwrap lists of one value or none, which is how a format without nulls can say "none"."""
    if not is_list(array.type):
        return array
    lists = Lists.of(array)
    if (many := lists.lengths > 1).any():
        message = f"{name} is a list, but must be one number. Give one row for each key."
        raise BadValueError(int(many.argmax()), message)
    return lists.values.take(pa.array(lists.starts, mask=lists.lengths == 0))


def to_numbers(array: pa.Array, name: str, decimal: str) -> pa.Array:
    return as_floats(single(array, name), name, decimal)


def to_lists(
    arrays: list[pa.Array], names: Sequence[str], decimal: str, *, numbered: bool = False
) -> pa.Array:
    """Return lists of float64 from a column of lists, of matrices or of text, or from many."""
    n = len(arrays[0])
    if numbered or len(arrays) > 1:
        arrays = [
            to_numbers(array, name, decimal) for array, name in zip(arrays, names, strict=True)
        ]
        lengths = np.zeros(n, np.int64)
        for i, array in enumerate(arrays):  # A row ends at its last value.
            lengths[truth(array.is_valid())] = i + 1
        flat = spans(np.arange(n) * len(arrays), lengths)
        values = pa.concat_arrays(arrays).take(flat % len(arrays) * n + flat // len(arrays))
        return make_lists(values, lengths, lengths == 0)
    array, name = arrays[0], names[0]
    if is_text(array.type):
        array = parse_lists(array, name, decimal)
    if array.null_count == n:
        return pa.nulls(n, pa.large_list(pa.float64()))
    if not is_list(array.type):
        raise InputError(
            f"the column {name} holds one {array.type} a row, but must hold a list of numbers. "
            f"Put a row's values in one list, or in the columns {name}_0, {name}_1, …"
        )
    lengths = np.ones(n, np.int64)
    while is_list(array.type):  # Matrices are read row after row.
        lists = Lists.of(array)
        before = np.concatenate([[0], np.cumsum(lists.lengths)])
        lengths = np.diff(before[np.concatenate([[0], np.cumsum(lengths)])])
        array = lists.values if lists.width is not None else lists.values.take(lists.positions())
    return parse_items(array, lengths, lengths == 0, name, decimal)


def with_lag_zero(array: pa.Array) -> pa.Array:
    """ATLAS's ``covr`` begins at lag 1 however long it is, so its leading 1 can be put back."""
    lists = Lists.of(array)
    from_one = lists.lengths > 0
    flat = np.asarray(lists.values.fill_null(np.nan))
    from_one[from_one] = flat[lists.starts[from_one]] != 1
    values = np.insert(flat, lists.starts[from_one], 1.0)
    return make_lists(pa.array(values), lists.lengths + from_one, lists.null)


def to_flags(array: pa.Array, name: str, unknown: int | None = None) -> pa.Array:
    if types.is_boolean(array.type):
        return array
    words = dict.fromkeys(_TRUE, 1) | dict.fromkeys(_FALSE, 0)
    part = key_columns.whole_numbers(array, name, "true, false, yes, no, 1 or 0", words)
    part.check()
    null = (part.values == unknown) | (False if part.null is None else part.null)
    return pa.array(part.values != 0, mask=null)


def to_labels(array: pa.Array, name: str, *, from_csv: bool) -> pa.Array:
    if types.is_nested(array.type):
        raise InputError(f"the column {name} holds {array.type}, but must hold a name or number.")
    pc = compute()
    if types.is_floating(array.type):
        array = pc.if_else(pc.is_nan(array), None, array)
    text = unguard(array) if from_csv else plain(array.cast(pa.string()))
    if pc.all(pc.string_is_ascii(text)).as_py() is False:  # One name, however accents are coded.
        names = text.dictionary_encode()
        composed = [unicodedata.normalize("NFC", name) for name in names.dictionary.to_pylist()]
        text = pa.array(composed, pa.string()).take(names.indices)
    return pc.if_else(pc.equal(text, ""), None, text)
