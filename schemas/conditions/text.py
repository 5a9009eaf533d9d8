"""Conditions in CSV or JSON as Arrow tables."""

from __future__ import annotations

import json
import re
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..limits import MAX_CSV_CONDITIONS_BYTES, MAX_JSON_BYTES
from ..parsing.arrow import compute, plain
from ..parsing.csv import blocks, find_header, head_of, is_numeric
from ..parsing.encoding import Text
from ..parsing.names import Names, listing, simple
from ..parsing.numbers import decimal_mark
from ..versions import check_version
from .raw import KEYS, LISTS, VALUES, Columns, RawTable, check_size

_ID = r"[+-]?\d+|0[xX][0-9a-fA-F]+"
_USE_PARQUET = "Check that it is the right file, or save it as Parquet."


def read_text_table(source: pa.NativeFile, name: str, columns: Columns) -> RawTable:
    """Read CSV or JSON, whichever the text is."""
    text = Text.of(source)
    start = next(text.chunks(size=1 << 16), "").lstrip()
    named_json = re.search(r"\.(nd)?jsonl?(\.\w+)?$", name.lower())
    if named_json or re.match(r'\{|\[\s*([\[\]{"\d]|$)', start):
        raw = RawTable(name, _json_table(text.read(MAX_JSON_BYTES, "JSON", _USE_PARQUET), columns))
    else:
        raw = _csv_table(text, name, columns)
    if text.guessed:
        strings = (column for column in raw.table.columns if column.type == pa.string())
        if any(compute().all(compute().string_is_ascii(c)).as_py() is False for c in strings):
            raw.warnings.append(
                f"{name}: it is not UTF-8, so its names were read as Windows-1252. If they look "
                "wrong, save it as UTF-8."
            )
    return raw


def _csv_table(text: Text, name: str, columns: Columns) -> RawTable:
    text.check_size(MAX_CSV_CONDITIONS_BYTES, "CSV conditions", _USE_PARQUET)
    header = find_header(head_of(text.chunks(size=1 << 18)), columns)
    if header is None or not header.names:
        raise InputError("the file is empty. Copy or write it again.")
    if is_numeric(header):
        raise InputError(
            "it has no line of column names. Add one at the top, such as "
            "cell_id,sigma,shape_0,shape_1,…"
        )
    if text.compression or text.source.size() > 1 << 26:
        check_size(sum(chunk.count(b"\n") for chunk in text.raw()) - header.lines)
    width = len(header.names)
    parts: list[list[pa.Array]] = [[] for _ in header.names]
    lines = [np.zeros(0, np.int64)]
    for block in blocks(text.chunks(), header, header.lines):
        if (misfit := (block.counts < width) | (block.filled > width)).any():
            row = misfit.argmax()
            raise InputError(
                f"line {block.lines[row]} has {block.counts[row]} fields, but the header in line "
                f"{header.lines} has {width} ({listing(header.names, 12)}). Give every row every "
                "field, put quotation marks around a list or number that contains the delimiter, "
                "and begin notes with #."
            )
        for index, part in enumerate(parts):
            part.append(block.column(index))
        lines.append(block.lines)
    table = pa.table([pa.chunked_array(part, pa.string()) for part in parts], list(header.names))
    # The decimal mark: ask ofcal's own columns of numbers first, then the others, then the lists.
    pc, names = compute(), Names(header.names, columns)
    lists = [names.many(ours) for ours in LISTS]
    numbers = [n for ours in ("phase", "pedestal", "sigma") if (n := names.one(ours))]
    numbers += [n for found in lists if len(found) > 1 for n in found]
    dotted = (pc.any(pc.match_substring(table[n[0]], ".")).as_py() for n in lists if len(n) == 1)
    otherwise = "." if header.delimiter != ";" or any(dotted) else "?"
    decimal = decimal_mark((plain(table[n]) for n in numbers), "")
    decimal = decimal or decimal_mark(map(plain, table.columns), otherwise)
    return RawTable(name, table, decimal, np.concatenate(lines))


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InputError(f"duplicate key: one object has {key[:40]!r} twice. Keep one of them.")
    return result


def _parse(text: str) -> Any:
    """Parse one JSON value, or several in a row (JSON Lines) as a list."""
    decoder, space = json.JSONDecoder(object_pairs_hook=_object), re.compile(r"\s*")
    values, position = [], 0
    try:
        while (position := space.match(text, position).end()) < len(text):  # pyright: ignore
            value, position = decoder.raw_decode(text, position)
            values.append(value)
    except json.JSONDecodeError as error:
        near = text[max(error.pos - 15, 0) : error.pos + 15]
        raise InputError(
            f"line {error.lineno}, column {error.colno}: not valid JSON near {near!r} "
            f"({error.msg}). JSON takes double quotes and decimal points, and no comments or "
            "trailing commas; or the file may be truncated."
        ) from None
    return values[0] if len(values) == 1 else values


def _json_table(text: str, columns: Columns) -> pa.Table:
    try:
        data = _as_columns(_parse(text), columns)
        return pa.table({name: _array(values) for name, values in data.items()})
    except RecursionError:
        raise InputError("its brackets are nested too deeply to be conditions.") from None


def _known(keys: Any, columns: Columns) -> dict[str, str]:
    """Return ofcal's name for each of these keys that is one of its columns."""
    names = Names(list(keys), columns)
    return {name: ours for ours in (*KEYS, *VALUES) for name in names.many(ours)}


def _as_columns(data: Any, columns: Columns) -> dict[str, list]:
    if isinstance(data, list):
        return _from_records(data)
    if not isinstance(data, dict):
        raise InputError("it holds a single value. Write a list with one object for each cell.")
    for key in [key for key in data if simple(key) in ("formatversion", "ofcalformatversion")]:
        check_version(data.pop(key), key)
    if isinstance(data.get("columns"), list) and isinstance(data.get("data"), list):
        rows, names = data["data"], list(map(str, data["columns"]))  # pandas's "split".
        for number, row in enumerate(rows, 1):
            if not isinstance(row, list) or len(row) != len(names):
                raise InputError(f"row {number} of data does not have a value for each column.")
        return _object([(name, [row[i] for row in rows]) for i, name in enumerate(names)])

    known = _known(data, columns)
    objects = all(isinstance(value, dict) for value in data.values())
    if not known and objects and any(re.fullmatch(_ID, key) for key in data):
        rows = _from_records(list(data.values()))
        return rows if Names(list(rows), columns).one("cell_id") else {"cell_id": [*data], **rows}
    if inner := [k for k, v in data.items() if k not in known and _holds_table(v, columns)]:
        if known:
            raise InputError(
                f"it has {listing(list(known))} beside the table {inner[0]!r}. Move such values "
                "into each of the table's rows."
            )
        if len(inner) > 1:
            raise InputError(f"it holds several tables: {listing(inner)}. Give each its own file.")
        return _as_columns(data[inner[0]], columns)
    if known and objects:  # pandas's default.
        index = list(dict.fromkeys(key for value in data.values() for key in value))
        rows = {name: [value.get(key) for key in index] for name, value in data.items()}
        if "cell_id" in known.values():
            return rows
        if index == [str(i) for i in range(len(index))]:
            raise InputError(
                "it has no cell_id, and its index 0, 1, … may or may not be one. Write it with "
                'to_json(orient="records"), with cell_id as a column if there is one.'
            )
        return {"cell_id": index, **rows}
    lists = [(data[key], ours) for key, ours in known.items() if isinstance(data[key], list)]
    items = (v for values, ours in lists if ours != "covariance" for v in values)
    if all(ours in LISTS for _, ours in lists) and not any(isinstance(v, list) for v in items):
        return _from_records([data])  # One row, not an object of columns.
    lengths = {key: len(value) if isinstance(value, list) else 1 for key, value in data.items()}
    count = max(lengths[key] for key in known)
    for key in known:
        if lengths[key] != count or not isinstance(data[key], list):
            raise InputError(
                f"{key} has {lengths[key]} entries where other columns have {count}. Give every "
                "column a list with one entry for each row."
            )
    return {k: v for k, v in data.items() if isinstance(v, list) and len(v) == count}


def _holds_table(value: Any, columns: Columns) -> bool:
    if isinstance(value, list):
        return bool(value) and isinstance(value[0], dict) and bool(_known(value[0], columns))
    if not isinstance(value, dict):
        return False
    return bool(_known(value, columns)) or any(_holds_table(v, columns) for v in value.values())


def _from_records(records: list) -> dict[str, list]:
    for number, record in enumerate(records, 1):
        if not isinstance(record, dict):
            raise InputError(
                f"entry {number} is {json.dumps(record)[:40]}, but each must be an object such "
                'as {"cell_id": 1, "shape": [0.1, 1, 0.6], "sigma": 2}.'
            )
    names = dict.fromkeys(name for record in records for name in record)
    check_size(len(records), len(records) * len(names) * 8)
    data = {name: [record.get(name) for record in records] for name in names}
    for name, values in list(data.items()):  # Such as {"noise": {"sigma": 2}}.
        if set(map(type, values)) - {type(None)} == {dict}:
            inner = _from_records([value or {} for value in data.pop(name)])
            data |= {f"{name}.{key}": column for key, column in inner.items()}
    return data


def _array(values: list) -> pa.Array:
    """Return a typed array if the values agree on a type, else their text to be parsed later."""
    kinds = set(map(type, values)) - {type(None)}
    level = values
    while kinds == {list}:
        level = [item for value in level if value is not None for item in value]
        kinds = set(map(type, level)) - {type(None)}
    if kinds <= {int, float} or kinds in ({str}, {bool}):
        with suppress(pa.ArrowException, OverflowError):
            return pa.array(values)
    texts = [v if isinstance(v, str | None) else json.dumps(v) for v in values]
    return pa.array(texts, pa.string())
