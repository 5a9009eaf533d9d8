"""Events from HDF5 files, among them LEGEND's LH5.

Only what the file itself holds is read: links to other files, and data sets that are stored in
other files or put together from them, are never followed.
"""

from __future__ import annotations

import contextlib
import functools
import math
import posixpath
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...parsing.arrow import make_lists
from ...parsing.axes import CELL_IDS
from ...parsing.blame import damaged
from ...parsing.names import listing, simple
from ...parsing.units import names_a_period
from ..batch import ReadOptions
from ..records import Records, arrow_array, record_reader
from . import lh5
from .arrays import Array, tables, with_fields

_MAGIC = b"\x89HDF\r\n\x1a\n"
#: A chunk is decompressed whole.
_MOST_CHUNK_BYTES = 1 << 30
#: No recorded signal shrinks by more than this. A data set that seems to was never written.
_MOST_COMPRESSION = 2000
_KEY_ATTRIBUTES = {
    **dict.fromkeys(("channel", "chan", "ch", "channelnumber", "channelnum"), "channel"),
    **dict.fromkeys(("board", "boardid"), "board"),
}
_QUANTITY = re.compile(r"\s*(?:ch[a-z]*[ _]?)?(\d+\.?\d*(?:e[+-]?\d+)?)\s*(\D*)", re.IGNORECASE)
#: Where HDF5 itself, NeXus and people put the names of the axes.
_LABELS = ("DIMENSION_LABELS", "axes", "dims", "dimensions")


def recognises(source: pa.NativeFile) -> bool:
    head = source.read_at(4096 + len(_MAGIC), 0)  # MATLAB, for one, puts a block of its own first.
    return any(head.startswith(_MAGIC, at) for at in (0, 512, 1024, 2048, 4096))


def _text(attribute: Any) -> str:
    return ",".join(map(lh5.text, np.ravel(attribute).tolist()))


def _check(name: str, data: Any, file_size: int) -> int:
    """Refuse a data set that must not or cannot be read. Return how many rows may hold data."""
    import h5py

    if data.is_virtual or data.external:
        raise InputError(
            f"{name} is stored in other files, which ofcal does not follow. Name those."
        )
    rows, each = (*data.shape, 1)[0], math.prod(data.shape[1:]) * data.dtype.itemsize
    if rows * each > _MOST_COMPRESSION * file_size and data.chunks:
        ends = [0]
        data.id.chunk_iter(lambda chunk: ends.append(chunk.chunk_offset[0] + data.chunks[0]))
        rows = min(rows, max(ends)) or rows
    if rows * each > _MOST_COMPRESSION * file_size:
        raise InputError(damaged(EOFError(f"{name} claims {rows * each:,} bytes")))
    if math.prod(data.chunks or ()) * data.dtype.itemsize > _MOST_CHUNK_BYTES:
        raise InputError(f"the chunks of {name} are past the limit of 1 GiB. Run h5repack on it.")
    settings = data.id.get_create_plist()
    for number in (settings.get_filter(i)[0] for i in range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            with contextlib.suppress(ImportError):
                import_module("hdf5plugin")  # It registers Zstandard, LZ4, Blosc and others.
        if not h5py.h5z.filter_avail(number):
            raise InputError(
                f"{name} is compressed with HDF5's filter {number}, which is not installed. "
                "pip install hdf5plugin adds the usual ones."
            )
    return rows


def _array(name: str, data: Any, file_size: int) -> Array:
    import h5py

    check = functools.cache(lambda: _check(name, data, file_size))
    units = _text(data.attrs.get("units", data.attrs.get("unit", "")))

    def read(start: int, stop: int, axis: int) -> Any:
        if check() < (*data.shape, 1)[0] and axis:
            raise InputError(damaged(EOFError(f"most of {name} was never written")))
        return data[(slice(None),) * axis + (slice(start, stop),)] if data.shape else data[...]

    item = h5py.check_vlen_dtype(data.dtype)
    if not (isinstance(item, np.dtype) and len(data.shape) == 1):
        if data.dtype.shape:  # Each element is itself an array.
            return Array(data.shape + data.dtype.shape, data.dtype.base, read, units)
        array = Array(data.shape, data.dtype, read, units, allocated=check)
        if len(data.shape) < 2 or data.dtype.kind not in "iuf":
            return array
        labels = next((_text(data.attrs[key]) for key in _LABELS if key in data.attrs), "")
        return replace(array, labels=tuple(re.split("[,:]", labels)), fill=data.fillvalue)

    def read_lists(start: int, stop: int, axis: int) -> pa.Array:
        rows = read(start, stop, 0)
        values = np.concatenate([np.empty(0, item), *rows])
        return make_lists(arrow_array(values), np.array([len(row) for row in rows], np.int64))

    longest = max(map(len, read(0, 64, 0)), default=0)
    return Array((data.shape[0], longest), item, read_lists, units)


def _attributes(owner: str, item: Any) -> dict[str, Array]:
    """Return the attributes that give the period or the cell, as arrays within their owner."""
    found = {}
    for key in (key for key in item.attrs if isinstance(key, str)):
        ours = _KEY_ATTRIBUTES.get(simple(key))
        if not (ours or names_a_period(key) or CELL_IDS.fullmatch(simple(key))):
            continue
        value = np.asarray(item.attrs[key])
        units = _text(item.attrs.get(f"{key}_units", item.attrs.get(f"{key}_unit", "")))
        if value.dtype.kind in "SUO":  # Such as "250 MS/s" or "CH3".
            if not (parts := _QUANTITY.fullmatch(_text(value))):
                continue
            value, units = np.asarray(float(parts[1])), parts[2] or units
        array = Array(value.shape, value.dtype, lambda *_, value=value: value, units)
        found[f"{owner}/{ours or key.replace('/', '')}".lstrip("/")] = array
    return found


def _arrays(file: Any, file_size: int) -> dict[str, Array]:
    import h5py

    arrays, attributes, codecs = {}, _attributes("", file), {}

    def visit(name: str | bytes, item: Any) -> None:
        name = lh5.text(name)
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            with contextlib.suppress(TypeError):  # NumPy has no such type, so it is not for us.
                arrays.update(with_fields(name, _array(name, item, file_size)))
            if len(item.shape) > 1 or item.dtype.kind in "OV":
                attributes.update(_attributes(name, item))
        elif "codec" not in item.attrs:
            attributes.update(_attributes(name, item))
        else:
            codecs[name] = dict(item.attrs)

    file.visititems(visit)  # It passes over soft and external links.
    return attributes | lh5.assembled(arrays, codecs)


def _links(file: Any) -> dict[str, str | None]:
    """Return where in the file each soft link leads, and None for each link to another file."""
    from h5py import h5l  # type: ignore[attr-defined]

    links = {}

    def visit(name: bytes, info: Any) -> None:
        path = lh5.text(name)
        if info.type == h5l.TYPE_SOFT:
            target = lh5.text(file.id.links.get_val(name))
            links[path] = posixpath.join(posixpath.dirname(path), target).strip("/")
        elif info.type != h5l.TYPE_HARD:
            links[path] = None

    file.id.links.visit(visit, info=True)
    return links


def _tables(file: Any, file_size: int, options: ReadOptions) -> list[Records]:
    arrays, links = _arrays(file, file_size), _links(file)
    for link, target in list(links.items()):
        if (
            target and target in arrays and len(arrays[target].shape) < 2
        ):  # Such as the ids or the times.
            arrays[link] = arrays[target]
            del links[link]
    try:
        found = tables(arrays, options)
    except InputError as error:
        raise InputError(f"{error} {_unfollowed(links)}" if links else str(error)) from None
    lost = [
        link
        for link, target in links.items()
        if not any(f"{name}/".startswith(f"{target}/") for name in found if target)
    ]
    # A table without rows carries the warning.
    unread = [Records(0, 0, lambda *_: {}, warnings=[_unfollowed(lost)])] if lost else []
    return [*found.values(), *unread]


def _unfollowed(links: Iterable[str]) -> str:
    return (
        f"Links are not followed, so nothing is read from {listing(list(links), 5)}. If they "
        "lead to events, name the file or the data set that holds them."
    )


@contextlib.contextmanager
def _open(source: pa.NativeFile, path: str, options: ReadOptions) -> Iterator[list[Records]]:
    import h5py

    try:
        with h5py.File(source, "r", rdcc_nbytes=64 << 20) as file:
            yield _tables(file, source.size(), options)
    except (RuntimeError, KeyError, TypeError) as error:  # h5py's answers to a damaged file.
        raise InputError(damaged(error)) from None


plan, read = record_reader(_open)
