"""Events from NumPy's ``.npy`` and ``.npz`` files. Pickled objects are never loaded."""

from __future__ import annotations

import ast
import contextlib
import functools
import math
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...limits import MAX_EVENT_VALUES
from ...parsing.blame import damaged
from ..batch import ReadOptions
from ..records import Records, record_reader
from .arrays import Array, tables, with_fields

_MAGIC = b"\x93NUMPY"
_HEADER_BYTES = 1 << 16
#: Deflate cannot shrink anything by more than this.
_MOST_COMPRESSION = 1100


def recognises(source: pa.NativeFile) -> bool:
    head = source.read_at(1024, 0)
    first_member = head[30 : 30 + int.from_bytes(head[26:28], "little")]
    return head.startswith(_MAGIC) or (head[:4] == b"PK\x03\x04" and first_member.endswith(b".npy"))


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Return the shape, whether the order is Fortran's, and the type."""
    start = stream.read(8)
    try:
        size = int.from_bytes(stream.read(2 if start[6] == 1 else 4), "little")
        if not start.startswith(_MAGIC) or size > _HEADER_BYTES:
            raise ValueError("no header of a NumPy array")
        text = stream.read(size).decode("utf-8" if start[6] > 2 else "latin-1")
        header = ast.literal_eval(text.replace("L,", ",").replace("L)", ")"))  # Python 2's 5L.
        shape = tuple(header["shape"])
        if not all(isinstance(n, int) and n >= 0 for n in shape):
            raise ValueError(f"the shape is {shape}")
        return shape, bool(header["fortran_order"]), np.lib.format.descr_to_dtype(header["descr"])
    except (ValueError, SyntaxError, TypeError, LookupError, RecursionError) as error:
        raise InputError(damaged(error)) from None


def _array(stream: IO[bytes], size: int, spool: Callable[[], IO[bytes]] | None) -> Array | None:
    """Describe the array in a stream of `size` bytes; None if it is pickled.

    A member of an archive can only be read forwards. `spool` returns a copy that can be sought in.
    """
    shape, fortran, dtype = _header(stream)
    if dtype.hasobject or not dtype.itemsize:
        return None
    start, fortran = stream.tell(), fortran and len(shape) > 1
    wanted, cut_off = math.prod(shape) * dtype.itemsize, False
    if wanted > size - start:
        if fortran or spool or not shape or wanted > 2 * (size - start):
            missing = EOFError(f"{size - start:,} of the {wanted:,} bytes of its array are there")
            raise InputError(damaged(missing))
        shape, cut_off = ((size - start) // (wanted // shape[0]), *shape[1:]), True
    if dtype.itemsize > MAX_EVENT_VALUES:
        raise InputError(f"its rows are past the limit of {MAX_EVENT_VALUES:,} bytes.")
    stored = (shape[::-1] if fortran else shape) or (1,)

    @functools.lru_cache(maxsize=1)  # The fields of a structured array ask for the same rows.
    def read(first: int, stop: int, axis: int) -> np.ndarray:
        axis = len(stored) - 1 - axis if fortran else axis
        outer, inner = math.prod(stored[:axis]), math.prod(stored[axis + 1 :]) * dtype.itemsize
        parts = []
        for block in range(outer if stop > first else 0):
            file = spool() if spool and outer > 1 else stream
            file.seek(start + (block * stored[axis] + first) * inner)
            parts.append(file.read((stop - first) * inner))
        values = np.frombuffer(b"".join(parts), dtype)
        values = values.reshape(*stored[:axis], stop - first, *stored[axis + 1 :])
        return values.T if fortran else values

    return Array(shape, dtype, read, in_order=spool is not None, cut_off=cut_off)


def _members(source: Any, stack: contextlib.ExitStack) -> Iterator[tuple[str, Array | None]]:
    archive = stack.enter_context(zipfile.ZipFile(source))

    @functools.cache
    def spool(member: zipfile.ZipInfo) -> IO[bytes]:
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with archive.open(member) as stream:
            shutil.copyfileobj(stream, copy)
        return copy

    for member in archive.infolist():
        if member.file_size > _MOST_COMPRESSION * source.size():
            raise InputError(
                damaged(EOFError(f"{member.filename} claims {member.file_size:,} bytes"))
            )
        if member.filename.endswith(".npy"):
            stream = stack.enter_context(archive.open(member))
            yield (
                member.filename[:-4],
                _array(stream, member.file_size, functools.partial(spool, member)),
            )


@contextlib.contextmanager
def _open(source: Any, path: str, options: ReadOptions) -> Iterator[list[Records]]:
    source.seek(0)
    try:
        with contextlib.ExitStack() as stack:
            if source.read_at(len(_MAGIC), 0) == _MAGIC:
                source.seek(0)
                found = {"": _array(source, source.size(), None)}
            else:
                found = dict(_members(source, stack))
            arrays = {
                path: field
                for name, array in found.items()
                if array
                for path, field in with_fields(name, array).items()
            }
            if None in found.values() and all(len(array.shape) < 2 for array in arrays.values()):
                raise InputError(
                    "it holds pickled Python objects, which ofcal never loads because they can "
                    "run code. Save the samples as an array of numbers, as np.stack gives."
                )
            yield list(tables(arrays, options).values())
    # The last two are zipfile's answer to a password and to an unknown compression.
    except (zipfile.BadZipFile, zlib.error, RuntimeError, NotImplementedError) as error:
        raise InputError(damaged(error)) from None


plan, read = record_reader(_open)
