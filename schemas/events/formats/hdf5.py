"""Events from HDF5 files, among them LEGEND's LH5.

Only what the file itself holds is read: links to other files, and data sets that are stored in
other files or put together from them, are never followed.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...parsing.arrow import make_lists
from ...parsing.blame import damaged
from ..batch import ReadOptions
from ..records import Records, arrow_array, record_reader
from . import lh5
from .arrays import Array, names_a_period, tables, with_fields

_MAGIC = b"\x89HDF\r\n\x1a\n"
#: A chunk is decompressed whole.
_MOST_CHUNK_BYTES = 1 << 30
#: No recorded signal shrinks by more than this. A data set that seems to was never written.
_MOST_COMPRESSION = 2000


def recognises(source: pa.NativeFile) -> bool:
    head = source.read_at(4096 + len(_MAGIC), 0)  # MATLAB, for one, puts a block of its own first.
    return any(head.startswith(_MAGIC, at) for at in (0, 512, 1024, 2048, 4096))


def _check(name: str, data: Any, file_size: int) -> None:
    """Refuse a data set that must not or cannot be read."""
    import h5py

    if data.is_virtual or data.external:
        raise InputError(
            f"{name} is stored in other files, which ofcal does not follow. Name those."
        )
    claimed = math.prod(data.shape) * data.dtype.itemsize
    if claimed > _MOST_COMPRESSION * file_size:
        raise InputError(damaged(EOFError(f"{name} claims {claimed:,} bytes")))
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


def _array(name: str, data: Any, file_size: int) -> Array:
    import h5py

    check = functools.cache(lambda: _check(name, data, file_size))
    units = lh5.text(data.attrs.get("units", ""))

    def read(start: int, stop: int, axis: int) -> Any:
        check()
        return data[(slice(None),) * axis + (slice(start, stop),)] if data.shape else data[...]

    item = h5py.check_vlen_dtype(data.dtype)
    if not (isinstance(item, np.dtype) and len(data.shape) == 1):
        if data.dtype.shape:  # Each element is itself an array.
            return Array(data.shape + data.dtype.shape, data.dtype.base, read, units)
        return Array(data.shape, data.dtype, read, units)

    def read_lists(start: int, stop: int, axis: int) -> pa.Array:
        rows = read(start, stop, 0)
        values = np.concatenate([np.empty(0, item), *rows])
        return make_lists(arrow_array(values), np.array([len(row) for row in rows], np.int64))

    longest = max(map(len, read(0, 64, 0)), default=0)
    return Array((data.shape[0], longest), item, read_lists, units)


def _periods(group: str, item: Any) -> dict[str, Array]:
    """Return the attributes that give the sampling period, as if they were arrays in the group."""
    names = [name for name in item.attrs if isinstance(name, str) and names_a_period(name)]
    values = {f"{group}/{name}".lstrip("/"): np.asarray(item.attrs[name]) for name in names}
    return {name: Array(v.shape, v.dtype, lambda *_, v=v: v) for name, v in values.items()}


def _arrays(file: Any, file_size: int) -> dict[str, Array]:
    import h5py

    arrays, codecs = _periods("", file), {}

    def visit(name: str | bytes, item: Any) -> None:
        name = lh5.text(name)
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            with contextlib.suppress(TypeError):  # NumPy has no such type, so it is not for us.
                arrays.update(with_fields(name, _array(name, item, file_size)))
            if len(item.shape) > 1:
                arrays.update(_periods(name.rpartition("/")[0], item))
        elif "codec" not in item.attrs:
            arrays.update(_periods(name, item))
        else:
            codecs[name] = dict(item.attrs)

    file.visititems(visit)  # It passes over soft and external links.
    return lh5.assembled(arrays, codecs)


@contextlib.contextmanager
def _open(source: pa.NativeFile, path: str, options: ReadOptions) -> Iterator[list[Records]]:
    import h5py

    try:
        with h5py.File(source, "r", rdcc_nbytes=64 << 20) as file:
            yield tables(_arrays(file, source.size()), options)
    except (RuntimeError, KeyError, TypeError) as error:  # h5py's answers to a damaged file.
        raise InputError(damaged(error)) from None


plan, read = record_reader(_open)
