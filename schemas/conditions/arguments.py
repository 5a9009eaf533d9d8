"""The arguments of `read_conditions`, checked before a file can be blamed for them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import pyarrow as pa

from ..parsing.selection import Slice, format_samples, parse_samples
from .raw import Columns


def paths(value: Any) -> list[str]:
    several = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    tabular = hasattr(value, "columns")  # A data frame would yield the names of its columns.
    items: list[Any] = list(value) if several and not tabular else [value]
    items = [os.fspath(item) if isinstance(item, os.PathLike) else item for item in items]
    for item in items:
        if not isinstance(item, str):
            raise TypeError(
                f"paths must be a path or a list of paths, not {type(item).__name__}. For a table "
                "in memory, use conditions_from_table."
            )
    return items


def table(value: Any) -> pa.Table:
    if isinstance(value, pa.Table):
        return value
    if isinstance(value, pa.RecordBatch | Mapping) or hasattr(value, "__arrow_c_stream__"):
        return pa.table(value)
    raise TypeError(
        f"table must be an Arrow table, not {type(value).__name__}. For a file, use "
        "read_conditions."
    )


def columns(value: Any) -> Columns:
    value = value.items() if isinstance(value, Mapping) else () if value is None else value
    pairs = list(value) if isinstance(value, Iterable) else [value]
    for pair in pairs:
        two = isinstance(pair, tuple | list) and len(pair) == 2
        if not two or not all(isinstance(name, str) for name in pair):
            raise TypeError(
                "columns must be pairs of (ofcal's name, the file's name), such as "
                f"{{'sigma': 'rms'}}, not {repr(value)[:60]}. Give several files as one list."
            )
    return tuple((ours, theirs) for ours, theirs in pairs)


def samples(value: Any) -> Slice | None:
    if value is None or isinstance(value, str):
        return None if value is None else parse_samples(value)
    parts = (value.start, value.stop, value.step) if isinstance(value, slice | range) else value
    sized = isinstance(parts, tuple | list) and len(parts) in (2, 3)
    if not sized or not all(isinstance(part, Integral | None) for part in parts):
        raise TypeError(
            f"samples must be (start, stop, step), a slice or text such as '0:5', not "
            f"{repr(value)[:60]}."
        )
    start, stop, step = (*parts, None)[:3]
    return parse_samples(format_samples((start, stop, step)))


def phase(value: Any) -> float | None:
    if value is not None and (isinstance(value, bool) or not isinstance(value, Real)):
        raise TypeError(f"phase must be a number, not {repr(value)[:60]}.")
    return None if value is None else float(value)
