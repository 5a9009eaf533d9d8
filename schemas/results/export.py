"""Constants as ROOT and CSV files that read back as conditions. docs/report.md describes them."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
from pyarrow import types

from ..parsing.arrow import Lists, is_list, is_text, plain
from ..parsing.numbers import guard
from ..versions import FORMAT_VERSION, VERSION_KEY
from .files import OPTIONS_KEY, matrix

TREE = "constants"
#: The branches that have other names in ATLAS's conditions ntuples.
ATLAS_NAMES = {
    "cell_id": "channelId",
    "gain": "Gain",
    "phase": "Phase",
    "ofc_a": "OFCa",
    "ofc_b": "OFCb",
    "ofc_c": "OFCc",
    "shape": "Shape",
    "derivative": "ShapeDer",
}
_BASKET_ROWS = 32_768


def write_csv(constants: pa.Table, sink: pa.NativeFile) -> None:
    """Write one line a cell, with each list in numbered columns and every digit kept."""
    columns: list[tuple[str, pa.Array]] = []
    for name, values in _simple_columns(constants).items():
        if isinstance(values, np.ndarray):
            parts = (pa.array(part, mask=np.isnan(part)) for part in values.T)
            columns += [(f"{name}_{i}", part) for i, part in enumerate(parts)]
        else:
            columns.append((name, guard(values) if is_text(values.type) else values))
    names = guard(pa.array([name for name, _ in columns])).to_pylist()
    pyarrow.csv.write_csv(pa.table([values for _, values in columns], names), sink)  # type: ignore[attr-defined]


def write_root(constants: pa.Table, histograms: Mapping[str, Any], path: str) -> None:
    """Write a local file with a TTree of the constants, and `hist` histograms as TH1Ds."""
    import awkward as ak
    import uproot

    branches, kinds = {}, {}
    for column, values in _simple_columns(constants).items():
        name = ATLAS_NAMES.get(column) or re.sub(r"\W", "_", column, flags=re.ASCII)
        while name in branches:
            name += "_"
        if not isinstance(values, np.ndarray) and is_text(values.type):
            branches[name] = ak.drop_none(ak.from_arrow(values.fill_null("")))
            kinds[name] = "string"
        else:
            numbers = values if isinstance(values, np.ndarray) else _without_nulls(values)
            branches[name], kinds[name] = numbers, np.dtype((numbers.dtype, numbers.shape[1:]))
    options = (constants.schema.metadata or {}).get(OPTIONS_KEY.encode(), b"{}")
    with Path(path).open("w+b") as stream, uproot.recreate(stream) as file:
        file[VERSION_KEY], file[OPTIONS_KEY] = str(FORMAT_VERSION), options.decode()
        tree = file.mktree(TREE, kinds, title="Constants, one entry a cell")
        for start in range(0, len(constants), _BASKET_ROWS):
            tree.extend({name: v[start : start + _BASKET_ROWS] for name, v in branches.items()})
        for name, histogram in histograms.items():
            file[name] = histogram


def _simple_columns(constants: pa.Table) -> dict[str, pa.Array | np.ndarray]:
    """Return numbers, truth values, text and matrices. Any other column becomes text."""
    columns = {}
    for name in constants.column_names:
        array = plain(constants[name])
        if _is_number(array.type) or types.is_boolean(array.type) or is_text(array.type):
            columns[name] = array.cast(pa.float32()) if array.type == pa.float16() else array
        elif is_list(array.type) and (width := _width(array)) is not None:
            if width:
                columns[name] = matrix(array.cast(pa.list_(pa.float64()), safe=False), width)
        elif types.is_nested(array.type):
            texts = [None if v is None else json.dumps(v, default=str) for v in array.to_pylist()]
            columns[name] = pa.array(texts, pa.string())
        else:
            columns[name] = array.cast(pa.string())
    return columns


def _is_number(kind: pa.DataType) -> bool:
    return types.is_integer(kind) or types.is_floating(kind)


def _width(array: pa.Array) -> int | None:
    """Return the one length of some lists of numbers, 0 if all are null, or else None."""
    lists = Lists.of(array)
    lengths = np.unique(lists.lengths if lists.null is None else lists.lengths[~lists.null])
    if len(lengths) > 1 or not _is_number(lists.values.type) or lists.values.null_count:
        return None
    return int(lengths.max(initial=0))


def _without_nulls(array: pa.Array) -> np.ndarray:
    """ROOT has no null: a missing truth value becomes −1, and a missing number NaN."""
    if types.is_boolean(array.type):
        array = array.cast(pa.int32()).fill_null(-1)
    return array.to_numpy(zero_copy_only=False)
