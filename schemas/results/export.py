"""Constants as ROOT and CSV files that read back as conditions. See docs/guides/export.md."""

from __future__ import annotations

import json
import math
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import types

from ..errors import InputError
from ..own_columns import ATLAS_NAMES, OWN
from ..parsing.arrow import Lists, is_list, is_text, plain
from ..parsing.numbers import guard
from ..versions import FORMAT_VERSION, VERSION_KEY
from .files import OPTIONS_KEY, matrix

TREE = "constants"
#: ROOT checks only the baskets that it could compress, so an export has checksums of its own.
CHECKSUMS_KEY = "ofcal.checksums"
_BASKET_ROWS, _BASKET_VALUES = 32_768, 1 << 24
#: A longer list of `OWN`, such as the weights of a whole record, takes one field of a CSV file.
_MOST_NUMBERED = 256


def write_csv(constants: pa.Table, sink: pa.NativeFile) -> None:
    """Write one line a cell, with each list in numbered columns and every digit kept."""
    import pyarrow.csv

    columns: list[tuple[str, pa.Array]] = []
    for name, values in _simple_columns(constants, _MOST_NUMBERED).items():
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

    branches, kinds, checksums = {}, {}, {}
    for column, values in _simple_columns(constants).items():
        name = ATLAS_NAMES.get(column) or re.sub(r"\W", "_", column, flags=re.ASCII)
        while name in branches:
            name += "_"
        if not isinstance(values, np.ndarray) and is_text(values.type):
            branches[name] = ak.drop_none(ak.from_arrow(values.fill_null("")))
            kinds[name], checksums[name] = "string", _checksum(values.fill_null(""))
        else:
            numbers = values if isinstance(values, np.ndarray) else _without_nulls(values)
            branches[name], kinds[name] = numbers, np.dtype((numbers.dtype, numbers.shape[1:]))
            checksums[name] = _checksum(pa.array(numbers.ravel()))
    widest = max(math.prod(getattr(kind, "shape", ())) for kind in kinds.values())
    step = min(_BASKET_ROWS, max(_BASKET_VALUES // widest, 1))
    options = (constants.schema.metadata or {}).get(OPTIONS_KEY.encode(), b"{}")
    with Path(path).open("w+b") as stream, uproot.recreate(stream) as file:
        file[VERSION_KEY], file[CHECKSUMS_KEY] = str(FORMAT_VERSION), json.dumps(checksums)
        file[OPTIONS_KEY] = options.decode()
        tree = file.mktree(TREE, kinds, title="Constants, one entry a cell")
        for start in range(0, len(constants), step):
            tree.extend({name: v[start : start + step] for name, v in branches.items()})
        for name, histogram in histograms.items():
            file[name] = histogram


def verify_branches(branches: Mapping[str, pa.Array], checksums: str) -> None:
    """Refuse the branches of a ROOT export unless they are as `write_root` wrote them."""
    for name, checksum in json.loads(checksums).items():
        if name not in branches or _checksum(branches[name]) != checksum:
            raise InputError(
                f"the branch {name[:60]} is not as ofcal export wrote it, so the file is damaged. "
                f"Export it again. If you changed it on purpose, delete {CHECKSUMS_KEY} from it."
            )


def _checksum(array: pa.Array) -> int:
    array = Lists.of(array).values if is_list(array.type) else plain(array)
    if is_text(array.type):
        return zlib.crc32("\0".join(array.to_pylist()).encode())
    values = array.to_numpy(zero_copy_only=False)
    return zlib.crc32(values.astype(values.dtype.newbyteorder("<")).tobytes())


def _simple_columns(
    constants: pa.Table, longest: float = math.inf
) -> dict[str, pa.Array | np.ndarray]:
    """Return numbers, truth values, text and matrices. Any other column becomes text."""
    columns = {}
    for name in constants.column_names:
        array = plain(constants[name])
        if _is_number(array.type) or types.is_boolean(array.type) or is_text(array.type):
            columns[name] = array.cast(pa.float32()) if array.type == pa.float16() else array
        elif (width := _width(array)) is not None and (width <= longest or name not in OWN):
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
    if not is_list(array.type):
        return None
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
