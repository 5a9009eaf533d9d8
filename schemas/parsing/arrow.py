"""Arrow arrays of any flavour as NumPy arrays, without a copy where Arrow's layout allows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from ..errors import InputError


class BadValueError(InputError):
    """One value cannot be read. Whoever knows the file turns `row` into a place in it."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(row, message)
        self.row = row
        self.message = message

    def __str__(self) -> str:
        return f"row {self.row + 1}: {self.message}"


def compute() -> Any:
    """Return `pyarrow.compute`, which plain files never need and which is slow to import."""
    import pyarrow.compute

    return pyarrow.compute


def plain_type(kind: pa.DataType) -> pa.DataType:
    """Return the type behind extension and dictionary types."""
    while True:
        if isinstance(kind, pa.BaseExtensionType):
            kind = kind.storage_type
        elif types.is_dictionary(kind) or types.is_run_end_encoded(kind):
            kind = kind.value_type
        else:
            return kind


def is_list(kind: pa.DataType) -> bool:
    kind = plain_type(kind)
    return types.is_nested(kind) and hasattr(kind, "value_type")


def is_text(kind: pa.DataType) -> bool:
    name = str(plain_type(kind)).removeprefix("large_").removesuffix("_view")
    return name in ("string", "binary")


def is_number(kind: pa.DataType) -> bool:
    kind = plain_type(kind)
    return types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)


def nesting(kind: pa.DataType) -> tuple[int, pa.DataType]:
    """Return how many lists deep a type is, and the type of its values."""
    depth = 0
    while is_list(kind):
        depth, kind = depth + 1, plain_type(kind).value_type
    return depth, plain_type(kind)


def plain(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return one array, with chunks, extension types, dictionaries and views undone."""
    while True:
        kind = array.type
        if isinstance(array, pa.ChunkedArray):
            array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
        elif isinstance(kind, pa.BaseExtensionType):
            array = array.storage
        elif types.is_dictionary(kind):
            array = plain(array.dictionary).take(array.indices)
        elif types.is_run_end_encoded(kind):
            array = compute().run_end_decode(array)
        elif is_text(kind) and kind != pa.string():
            array = array.cast(pa.string())
        else:
            return array


def view(array: pa.Array) -> np.ndarray:
    """Return the memory of an integer or float array; what lies under a null is arbitrary."""
    kind = array.type
    letter = "f" if types.is_floating(kind) else "u" if types.is_unsigned_integer(kind) else "i"
    dtype = np.dtype(f"{letter}{kind.byte_width}")
    if not len(array):
        return np.empty(0, dtype)
    # `to_numpy` would import pandas, and would turn integers with nulls into floats.
    return np.frombuffer(array.buffers()[1], dtype, len(array), array.offset * dtype.itemsize)


def nulls(array: pa.Array) -> np.ndarray | None:
    """Return which values are null, or None if none is."""
    if not array.null_count:
        return None
    if types.is_null(array.type):
        return np.ones(len(array), bool)
    bits = np.frombuffer(array.buffers()[0], np.uint8)[array.offset // 8 :]
    skip = array.offset % 8
    return np.unpackbits(bits, count=skip + len(array), bitorder="little")[skip:] == 0


def truth(array: pa.Array) -> np.ndarray:
    """Return a boolean array, with False for null."""
    values, null = view(array.cast(pa.uint8())) != 0, nulls(array)
    return values if null is None else values & ~null


def any_in_row(mask: np.ndarray) -> np.ndarray:
    """Return which rows of a mask hold a True; quickly, if few do."""
    rows = np.zeros(len(mask), bool)
    if mask.any():
        rows[np.flatnonzero(mask) // (mask.size // len(mask))] = True
    return rows


def either(first: np.ndarray | None, second: np.ndarray | None) -> np.ndarray | None:
    """Return the union of two masks, where None is all False."""
    return second if first is None else first if second is None else first | second


@dataclass(frozen=True)
class Lists:
    """A list array taken apart: row i is ``values[starts[i] : starts[i] + lengths[i]]``.

    A null row has length 0. `width` is set if the rows all have that length and follow each
    other from the start of `values`, which is then a matrix.
    """

    values: pa.Array
    stored_starts: np.ndarray | None
    lengths: np.ndarray
    null: np.ndarray | None
    width: int | None

    @cached_property
    def starts(self) -> np.ndarray:
        """Fixed-size lists store none, and seldom need them."""
        if self.stored_starts is not None:
            return self.stored_starts
        return np.arange(len(self.lengths)) * (len(self.values) // len(self.lengths))

    def all_have(self, length: int) -> bool:
        repeated = self.lengths.strides == (0,)
        return bool((self.lengths[: 1 if repeated else None] == length).all())

    @classmethod
    def of(cls, array: pa.Array) -> Lists:
        array = plain(array)
        kind, n, null = array.type, len(array), nulls(array)
        if not n:
            return cls(plain(array.flatten()), np.zeros(0, int), np.zeros(0, int), None, None)
        if types.is_fixed_size_list(kind):
            size = kind.list_size
            values = array.values.slice(array.offset * size, n * size)
            starts, lengths = None, np.broadcast_to(size, n)
        elif types.is_list_view(kind) or types.is_large_list_view(kind):
            values, size = array.values, None
            starts, lengths = view(array.offsets), view(array.sizes)
        else:
            offsets = view(array.offsets)
            values = array.values.slice(offsets[0], offsets[-1] - offsets[0])
            starts = offsets[:-1] - offsets[0] if offsets[0] else offsets[:-1]
            lengths = offsets[1:] - offsets[:-1]
            size = int(lengths[0]) if lengths.min() == lengths.max() else None
        if null is not None:
            lengths, size = np.where(null, 0, lengths), None
        return cls(plain(values), starts, lengths, null, size)

    def positions(self) -> np.ndarray:
        """Return the index in `values` of every element, row after row."""
        return spans(self.starts, self.lengths)


def spans(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the ranges that begin at `starts` and have these `lengths`, end to end."""
    before = np.cumsum(lengths, dtype=np.int64) - lengths
    return np.repeat(starts - before, lengths) + np.arange(lengths.sum(dtype=np.int64))


def make_lists(values: pa.Array, lengths: np.ndarray, null: np.ndarray | None = None) -> pa.Array:
    """Cut values into consecutive lists of these lengths."""
    offsets = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])
    mask = pa.array(null) if null is not None and null.any() else None
    return pa.LargeListArray.from_arrays(pa.array(offsets), values, mask=mask)


def commonest(lengths: np.ndarray) -> int | None:
    """Return the most frequent length other than 0 (the longer, on a tie), or None."""
    if len(lengths) and lengths.min() == lengths.max():
        return int(lengths[0]) or None
    values, counts = np.unique(lengths[lengths > 0], return_counts=True)
    return int(values[::-1][counts[::-1].argmax()]) if len(values) else None


def flat_fields(schema: pa.Schema) -> list[tuple[str, tuple[str, ...], pa.DataType]]:
    """List the (dotted name, path, type) of all columns, with structs and lists of them opened."""

    def walk(path: tuple[str, ...], kind: pa.DataType, listed: bool) -> list:
        inner = plain_type(kind)
        if not listed and is_list(inner) and types.is_struct(plain_type(inner.value_type)):
            inner, listed = plain_type(inner.value_type), True
        if types.is_struct(inner):
            return [leaf for f in inner for leaf in walk((*path, f.name), f.type, listed)]
        return [(".".join(path), path, pa.large_list(kind) if listed else kind)]

    return [leaf for field in schema for leaf in walk((field.name,), field.type, False)]


def column_at(data: pa.RecordBatch | pa.Table, path: tuple[str, ...]) -> pa.Array:
    """Return the column at a path from `flat_fields`: `plain`, or a batch's dictionary column."""

    def descend(array: pa.Array, path: tuple[str, ...]) -> pa.Array:
        array = plain(array)
        if not path:
            return array
        if is_list(array.type):
            lists = Lists.of(array)
            values = descend(lists.values, path).take(lists.positions())
            return make_lists(values, lists.lengths, lists.null)
        return descend(array.flatten()[array.type.get_field_index(path[0])], path[1:])

    column = data.column(path[0])
    return column if isinstance(column, pa.DictionaryArray) else descend(column, path[1:])
