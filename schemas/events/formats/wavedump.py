"""Events from the binary files of CAEN's WaveDump, which hold one channel each.

A record begins with six little-endian 32-bit numbers: its size in bytes, the board, a pattern, the
channel, the event counter and the trigger's time tag. For the x742 family, later versions add the
DC offset and the first DRS4 cell. The samples follow as 8-bit or 16-bit numbers, or for the x742
as floats. Nothing says which, so it is told from the samples themselves.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...parsing.key_columns import CHANNELS_PER_BOARD
from ..batch import EventBatch, ReadOptions
from ..lengths import check_record_length
from ..records import Columns, Records, plan_rows_from, record_reader
from ..sources import FilePlan, FileRange
from .framed import Framed

_WORDS = ("size", "board", "pattern", "channel", "counter", "time", "offset", "first_cell")
#: The id of a board that has no slot in a VME crate to take one from.
_NO_SLOT = 31
_X742_LENGTHS = (1024, 520, 256, 136)
#: The x742's trigger input ``TR_1_2`` becomes the channel 912.
_TRIGGERS = 900
#: A stated record length is checked on this many samples, if each half has so many records.
CHECKED_SAMPLES, _FEWEST_RECURRENCES = 1 << 19, 12
ODD_SIZE = (
    "its samples do not make a whole number of records. Unless it is still being written, check "
    "--column wavedump=: some boards round RECORD_LENGTH up."
)


def cell_id(board: np.ndarray, channel: np.ndarray | int) -> np.ndarray:
    return np.where(board == _NO_SLOT, 0, board.astype(np.int64)) * CHANNELS_PER_BOARD + channel


def trigger_channel(name: str) -> int | None:
    """Return the channel of an x742's trigger input, if this is the name of one."""
    found = re.search(r"TR_(\d)_(\d)", name)
    return found and _TRIGGERS + int(found[1] + found[2])


def stated_length(options: ReadOptions) -> int | None:
    """Return the record length that ``--column wavedump=LENGTH`` gives to files without headers."""
    text = dict(options.columns).get("wavedump")
    if text is None:
        return None
    if not re.fullmatch(r"[1-9][0-9]{0,11}", text):
        raise InputError(f"--column wavedump={text} is not a number of samples, such as 1024.")
    check_record_length(int(text))
    return int(text)


def check_stated_length(samples: np.ndarray, length: int) -> None:
    """Refuse a length for a file without headers if its pulses recur at another.

    Some boards round ``RECORD_LENGTH`` up: an x751 that is set to 400 writes 406 samples.
    """
    halves = np.array_split(samples[np.isfinite(samples)], 2)
    if len(halves[1]) < _FEWEST_RECURRENCES * length:
        return
    first, second = (_recurrence(half, length) for half in halves)
    if first == second != length:
        raise InputError(
            f"its pulses recur every {first} samples, and not every {length}. Some boards round "
            f"RECORD_LENGTH up. Pass --column wavedump={first}."
        )


def _recurrence(samples: np.ndarray, length: int) -> int:
    """Return the length near this one at which the samples clearly repeat best, or else this."""
    values = samples - samples.mean(dtype=np.float64)
    spectrum = np.fft.rfft(values, 1 << (2 * len(values)).bit_length())
    lags = np.arange(len(values) // 2)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2)[: len(lags)] / (len(values) - lags)
    others = range(length * 2 // 3 + 1, length * 3 // 2)
    scores = np.array([covariance[other::other].mean() for other in others])
    usual = np.median(scores)
    best, own = scores.max() - usual, covariance[length::length].mean() - usual
    is_clear = best > 1.5 * own and best > 10 * np.median(np.abs(scores - usual))
    return others[scores.argmax()] if is_clear else length


def _sample_type(data: bytes) -> np.dtype:
    """Tell the width of the samples from which of their bytes are steady.

    From one sample to the next, the highest byte hardly changes and the lowest follows the noise.
    """
    places = np.frombuffer(data, np.uint8, len(data) & ~3).reshape(-1, 4).astype(np.int16)
    if len(places) < 2:
        return np.dtype("<u2")
    change = np.abs(np.diff(places, axis=0)).mean(axis=0)
    # The high byte of a float from 2 to 32,768. That of a 14-bit sample is lower.
    counts = np.mean((places[:, 3] & 0x7F >= 0x40) & (places[:, 3] & 0x7F <= 0x46)) > 0.5
    if counts and (change[1] > 4 * change[3] or np.median(places[:, 0]) == 0):
        return np.dtype("<f4")
    return np.dtype("u1" if change[1::2].sum() > change[::2].sum() / 2 else "<u2")


def _framed(source: pa.NativeFile, words: int, sample: np.dtype, channel: int | None) -> Framed:
    head = np.dtype([(name, "<u4") for name in _WORDS[:words]])

    def lengths(heads: np.ndarray) -> np.ndarray:
        length, odd = np.divmod(heads["size"].astype(np.int64) - head.itemsize, sample.itemsize)
        plausible = (length > 0) & (odd == 0) & (heads["board"] < 32) & (heads["channel"] < 256)
        return np.where(plausible, length, -1)

    def scalars(heads: np.ndarray) -> Columns:
        cell = cell_id(heads["board"], heads["channel"] if channel is None else channel)
        others = {name: heads[name] for name in ("board", "channel", "pattern")}
        return {"cell_id": cell, "event_id": heads["counter"], **others}

    return Framed(source, 0, head, sample, lengths, scalars)


def recognises(source: pa.NativeFile) -> bool:
    lengths = _framed(source, 6, np.dtype("u1"), None).first_lengths()
    return len(lengths) > 1 or (len(lengths) == 1 and source.size() < 2 * (24 + lengths[0]))


def _open(source: pa.NativeFile, path: str) -> Framed:
    words = np.frombuffer(source.read_at(32, 0).ljust(32, b"\0"), "<u4").tolist()
    size, name = words[0], path.rpartition("/")[2]
    starts = range(0, source.size() - size + 1, size)[: max((1 << 16) // size, 1)]
    body = [source.read_at(max(size - 32, 0) & ~3, at + 32) for at in starts if size > 32]
    sample = np.dtype("u1") if size % 2 else _sample_type(b"".join(body))
    if sample.kind != "f" or size % 4:
        return _framed(source, 6, np.dtype("u1" if sample.kind == "f" else sample), None)
    # As floats, the two further words of a header would be next to nothing.
    eight = words[6] < 1 << 16 and words[7] < 1024
    eight &= any(words[6:]) or (size - 32) // 4 in _X742_LENGTHS
    # The shorter header counts the channels within each group of eight. The name has the rest.
    named = None if eight else re.search(r"wave_(\d{1,2})(?!\d)", name)
    channel = trigger_channel(name) or (
        int(named[1]) if named and int(named[1]) % 8 == words[3] else None
    )
    return _framed(source, 8 if eight else 6, sample, channel)


def _bare(source: pa.NativeFile, path: str, options: ReadOptions) -> Records:
    """Open a file that was written without headers."""
    length, sample = stated_length(options), _sample_type(source.read_at(1 << 16, 0))
    assert length is not None
    size, trigger = length * sample.itemsize, trigger_channel(path.rpartition("/")[2])

    def read(start: int, stop: int) -> Columns:
        values = np.frombuffer(source.read_at((stop - start) * size, start * size), sample)
        cell = {"cell_id": np.full(stop - start, trigger)} if trigger else {}
        return {"samples": values.reshape(-1, length), **cell}

    def examined() -> Records:
        check_stated_length(
            read(0, min(count, CHECKED_SAMPLES // length))["samples"].ravel(), length
        )
        return replace(table, warnings=[ODD_SIZE] * bool(rest))

    count, rest = divmod(source.size(), size)
    starts = range(0, count * size, size)
    table = Records(count, length, read, cut_off=bool(rest), starts=starts, examined=examined)
    return table


_plan_bare, _read_bare = record_reader(lambda *file: contextlib.nullcontext([_bare(*file)]))


def plan(source: pa.NativeFile, path: str, options: ReadOptions) -> FilePlan:
    if recognises(source):
        return _open(source, path).plan(path, options)
    return _plan_bare(source, path, options)


def plan_from(source: pa.NativeFile, path: str, options: ReadOptions, start: int) -> FilePlan:
    if recognises(source):
        return _open(source, path).plan_from(path, options, start)
    return plan_rows_from(_bare(source, path, options), path, options, start)


def whole_records(source: pa.NativeFile, path: str, options: ReadOptions, known: int) -> range:
    if recognises(source):
        return _open(source, path).whole_records(known)
    return range(_bare(source, path, options).starts.stop)


def read(source: pa.NativeFile, piece: FileRange, options: ReadOptions) -> Iterator[EventBatch]:
    if recognises(source):
        return _open(source, piece.path).read(piece, options)
    return _read_bare(source, piece, options)
