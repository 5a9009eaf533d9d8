"""Events from the binary files of CAEN's CoMPASS. Its CSV files are read by `csv`.

A record is, in little-endian order: board (2 bytes), channel (2), time tag (8), energy (2),
calibrated energy (8), short-gate energy (2), flags (4), waveform code (1), the number of samples
(4), and the samples (2 each). The three energies are optional. From version 2 on a file begins
with 0xCAE0 plus a bit for each of them and for the waveform. Version 1 has neither that header nor
the code, and the later files of a series may lack the header too.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...parsing.key_columns import CHANNELS_PER_BOARD
from ..batch import EventBatch, ReadOptions
from ..records import Columns
from ..sources import FilePlan, FileRange
from .framed import Framed

_MAGIC, _WAVEFORMS = 0xCAE0, 8
#: The optional fields by their bit in the header, named as in CoMPASS's CSV files.
_ENERGIES = {1: ("energy", "<u2"), 2: ("calib_energy", "<f8"), 4: ("energyshort", "<u2")}
#: Those bits, for the sizes that the energies can have without doubt in a file without a header.
_ENERGIES_OF_SIZE = {0: 0, 4: 5, 8: 2, 12: 7}
#: The sizes that a record's head can have, the commonest first.
_HEADS = (24, 25, 22, 23, 32, 33, 30, 31, 28, 29, 21, 20)
_MOST_BOARDS, _MOST_CHANNELS = 256, 256


def _lengths(heads: np.ndarray) -> np.ndarray:
    plausible = (heads["board"] < _MOST_BOARDS) & (heads["channel"] < _MOST_CHANNELS)
    return np.where(plausible, heads["length"].astype(np.int64), -1)


def _scalars(heads: np.ndarray) -> Columns:
    cell = heads["board"].astype(np.int64) * CHANNELS_PER_BOARD + heads["channel"]
    named = [name for name in heads.dtype.names or () if name not in ("unknown", "code", "length")]
    return {"cell_id": cell} | {name: heads[name] for name in named}


def _energies(bits: int) -> list[tuple[str, str]]:
    return [field for bit, field in _ENERGIES.items() if bits & bit]


def _framed(source: pa.NativeFile, start: int, size: int, bits: int | None = None) -> Framed:
    between, has_code = size - 20 - size % 2, size % 2
    bits = _ENERGIES_OF_SIZE.get(between) if bits is None else bits
    fields = [("board", "<u2"), ("channel", "<u2"), ("timetag", "<u8")]
    fields += [("unknown", f"V{between}")] if bits is None else _energies(bits)
    fields += [("flags", "<u4"), *[("code", "u1")] * has_code, ("length", "<u4")]
    return Framed(source, start, np.dtype(fields), np.dtype("<u2"), _lengths, _scalars)


def _flags(source: pa.NativeFile) -> int | None:
    header = int.from_bytes(source.read_at(2, 0), "little")
    return header & 15 if header & ~15 == _MAGIC else None


def _without_header(source: pa.NativeFile) -> Framed | None:
    """Find the size of head with which each record leads to the next."""
    best, most = None, 0
    for file in (_framed(source, 0, size) for size in _HEADS):
        lengths = file.first_lengths()
        alone = sum(file.head.itemsize + 2 * length for length in lengths) == source.size()
        if len(lengths) > most and max(lengths) > 1 and (len(lengths) > 1 or alone):
            best, most = file, len(lengths)
    return best


def _is_list_without_waveforms(source: pa.NativeFile) -> bool:
    """Tell whether this is version 1 with records of no samples, whose time tags differ."""
    for size in (24, 22):
        if _framed(source, 0, size).first_lengths() == [0] * 8:
            return len({source.read_at(8, size * i + 4) for i in range(8)}) > 4
    return False


def recognises(source: pa.NativeFile) -> bool:
    if _flags(source) is not None:
        return True
    return _without_header(source) is not None or _is_list_without_waveforms(source)


def _open(source: pa.NativeFile) -> Framed:
    flags = _flags(source)
    if (
        flags is None
        and not _is_list_without_waveforms(source)
        and (file := _without_header(source))
    ):
        return file
    if flags is None or not flags & _WAVEFORMS:
        raise InputError(
            "this CoMPASS file lists energies but holds no waveforms. Record in the acquisition "
            "mode Waves, or move it away from the input."
        )
    return _framed(source, 2, 21 + np.dtype(_energies(flags)).itemsize, flags)


def plan(source: pa.NativeFile, path: str, options: ReadOptions) -> FilePlan:
    return _open(source).plan(path, options)


def plan_from(source: pa.NativeFile, path: str, options: ReadOptions, start: int) -> FilePlan:
    return _open(source).plan_from(path, options, start)


def whole_records(source: pa.NativeFile, path: str, options: ReadOptions, known: int) -> range:
    return _open(source).whole_records(known)


def read(source: pa.NativeFile, piece: FileRange, options: ReadOptions) -> Iterator[EventBatch]:
    return _open(source).read(piece, options)
