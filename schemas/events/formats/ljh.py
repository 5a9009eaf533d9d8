"""Events from LJH files, versions 2.1 and 2.2, which NIST's microcalorimeter systems write.

Lines of ``name: value`` end with ``#End of Header``. Each record is then its time and its
samples, as little-endian numbers. A file holds one channel.
"""

from __future__ import annotations

import contextlib
import math
import re
from datetime import datetime

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ..batch import ReadOptions
from ..channels import channel_in
from ..layout import selection_names
from ..lengths import check_record_length
from ..records import Columns, Records, plan_rows_from, record_reader
from ..sources import FilePlan

_HEADER_BYTES = 1 << 16
_END = re.compile(rb"#End of Header *(\n|\r\n|\r)", re.IGNORECASE)
#: What comes before the samples. Version 2.1 counts from the header's ``Timestamp offset``.
_TIMES = {
    "2.1": [("four_microseconds", "u1"), ("unused", "u1"), ("milliseconds", "<u4")],
    "2.2": [("subframe", "<i8"), ("microseconds", "<i8")],
}
_TIMES["2.0"] = _TIMES["2.1"]
#: For time-division multiplexing, DASTARD writes a pixel's feedback as ``chanN``, and its signed
#: error signal as ``errN``. Both headers give the channel as N.
_ERROR_SIGNAL = re.compile(r"(?:^|_)err(\d{1,5})(?:\.ljh)?$")
_ERROR_CELLS = 100_000


def recognises(source: pa.NativeFile) -> bool:
    # MASS leaves out the first line when it shortens a file.
    return source.read_at(32, 0).startswith((b"#LJH", b"Save File Format Version"))


def _header(source: pa.NativeFile) -> tuple[dict[str, str], int]:
    """Return the header's values by their names in lower case, and where the records begin."""
    head = source.read_at(_HEADER_BYTES, 0)
    # The records may begin with a byte that looks like a line end, so take the header's own.
    ending = re.search(rb"\r\n|\n|\r", head)
    end = _END.search(head)
    if not (ending and end):
        raise InputError("its LJH header has no line #End of Header. Copy or write it again.")
    start = end.start(1) + 1 if ending[0] == b"\r" else end.end()
    lines = (line.decode("latin-1").partition(":") for line in head[: end.start()].splitlines())
    return {name.strip().lower(): value.strip() for name, _, value in lines}, start


def _number(header: dict[str, str], name: str) -> float | None:
    with contextlib.suppress(KeyError, ValueError):
        if 0 <= (value := float(header[name])) < math.inf:
            return value
    return None


def _time_of_zero(header: dict[str, str], first: bytes) -> float | None:
    """Return when the clock of a version 2.1 file read zero, in seconds since 1970."""
    offset = _number(header, "timestamp offset (s)")
    with contextlib.suppress(KeyError, ValueError):
        # The offset is when the server started, but the clock may have been reset since.
        written = header["file first record time"].replace("GMT", "+0000")
        began = datetime.strptime(written, "%d %b %Y, %H:%M:%S %z").timestamp()
        implied = began - int.from_bytes(first[2:], "little") / 1000
        offset = offset if offset and abs(offset - implied) < 2 else implied
    return offset if offset and 0 < offset < 9e9 else None


def _wraps_at_zero(source: pa.NativeFile, start: int, record: np.dtype) -> bool:
    """Tell whether the first records are smoother as signed numbers. No header says so."""
    data = source.read_at(min(max(1 << 20, record.itemsize), source.size() - start), start)
    samples = np.frombuffer(data, record, len(data) // record.itemsize)["samples"]
    unsigned, signed = (
        np.count_nonzero(np.abs(np.diff(samples.view(kind).astype(np.int32))) > 1 << 15)
        for kind in ("<u2", "<i2")
    )
    return bool(unsigned > 2 * signed)


def _records(source: pa.NativeFile, path: str, options: ReadOptions) -> Records:
    header, start = _header(source)
    version = header.get("save file format version", "")[:3]
    word = _number(header, "digitized word size in bytes") or 2
    if version not in _TIMES or word != 2:
        raise InputError(
            f"it is LJH version {version!r} with samples of {word:g} bytes, and ofcal reads 2.1 "
            "and 2.2 with 2 bytes. Save its records as a NumPy array."
        )
    if not (length := int(_number(header, "total samples") or 0)):
        raise InputError("its LJH header gives no Total Samples. Copy or write it again.")
    check_record_length(length)
    record = np.dtype([*_TIMES[version], ("samples", "<u2", (length,))])
    # MASS too goes by the name: older programs put another number in the header.
    channel = channel_in(name := path.rpartition("/")[2])
    channel = _number(header, "channel") if channel is None else channel
    stated, warnings = dict(options.columns).get("ljh"), []
    if stated not in (None, "signed", "unsigned"):
        raise InputError(f"--column ljh={stated} must be signed or unsigned.")
    signed = stated == "signed"
    if error := _ERROR_SIGNAL.search(header.get("channel name", "")) or _ERROR_SIGNAL.search(name):
        channel, signed = _ERROR_CELLS + int(error[1]), True
        warnings.append(
            f"the error signal of a multiplexed channel N is read as cell {_ERROR_CELLS} + N. To "
            "leave it out, name only the files *_chan*.ljh."
        )
    elif stated is None and (signed := _wraps_at_zero(source, start, record)):
        warnings.append(
            "its samples jump between 0 and 65,535, so they are read as signed. --column "
            "ljh=signed says so for all files, also for those that stay below zero."
        )
    offset = _time_of_zero(header, source.read_at(6, start)) if version != "2.2" else None

    def read(first: int, stop: int) -> Columns:
        size, at = (stop - first) * record.itemsize, start + first * record.itemsize
        rows = np.frombuffer(source.read_at(size, at), record)
        columns = {"samples": rows["samples"].view("<i2") if signed else rows["samples"]}
        if channel is not None:
            columns["cell_id"] = np.full(len(rows), channel)
        if version == "2.2":
            columns["timestamp_us"] = rows["microseconds"]
            if selection_names(options):
                columns["subframe"] = rows["subframe"]
        elif offset:
            ticks = 250 * rows["milliseconds"].astype(np.int64) + rows["four_microseconds"]
            columns["timestamp_us"] = round(offset * 1e6) + 4 * ticks
        return columns

    count, rest = divmod(source.size() - start, record.itemsize)
    # The timebase is that of a frame, of which several may have been averaged into a sample.
    seconds = (_number(header, "timebase") or 0) * (
        _number(header, "number of samples per point") or 1
    )
    period, starts = (
        round(seconds * 1e9, 6) or None,
        range(start, source.size() - rest, record.itemsize),
    )
    return Records(
        count, length, read, period, cut_off=bool(rest), warnings=warnings, starts=starts
    )


plan, read = record_reader(lambda *file: contextlib.nullcontext([_records(*file)]))


def whole_records(source: pa.NativeFile, path: str, options: ReadOptions, known: int) -> range:
    # A line feed may yet follow a carriage return that ends the file.
    head = source.read_at(_HEADER_BYTES, 0).removesuffix(b"\r")
    if source.size() < _HEADER_BYTES and not _END.search(head):
        return range(0)
    starts = _records(source, path, options).starts
    return range(starts.start, starts.stop)


def plan_from(source: pa.NativeFile, path: str, options: ReadOptions, start: int) -> FilePlan:
    return plan_rows_from(_records(source, path, options), path, options, start)
