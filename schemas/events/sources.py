"""What the event formats share: telling them apart, units of work, and reporting damage."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import pyarrow as pa

from ..errors import InputError
from .layout import Layout

#: Stored samples in one piece, where the file lets us choose.
PIECE_VALUES = 5 << 20

_FOREIGN = {
    b"\x89HDF": "an HDF5 file",
    b"PK\x03\x04": "a ZIP archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x93NUMPY": "a NumPy array",
    b"ARROW1": "an Arrow IPC (Feather) file",
    b"\xfd7zXZ": "compressed with xz",
    b"%PDF": "a PDF document",
    b"PARE": "encrypted Parquet",
    b"version https://git-lfs": "a Git LFS pointer (run git lfs pull)",
}


@dataclass(frozen=True)
class FileRange:
    """A unit of work: part of one file. Its fields are plain text and integers.

    Attributes
    ----------
    rows
        Rows of events; an estimate for CSV, and where a stored row holds a list of cells.
    format
        ``parquet``, ``root`` or ``csv``.
    start, stop
        The range of row groups, entries or bytes.
    size
        The size of the file when it was planned, by which a replaced file is noticed.
    """

    path: str
    rows: int
    format: str = "parquet"
    start: int = 0
    stop: int = 1
    size: int = -1


@dataclass(frozen=True)
class FilePlan:
    """What planning learns about a file: `lengths` estimates the records of each length."""

    layout: Layout | None = None
    pieces: list[FileRange] = field(default_factory=list)
    lengths: Counter[int] = field(default_factory=Counter)


def sniff(source: pa.NativeFile, path: str) -> str:
    """Return ``parquet``, ``root`` or ``text``, from the first bytes and not from the name."""
    head = source.read_at(min(32, source.size()), 0)
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"root\0"):
        return "root"
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(
                f"this is {what}, which ofcal does not read. Use Parquet, ROOT or CSV."
            )
    for suffix, what in ((".parquet", "Parquet"), (".pq", "Parquet"), (".root", "ROOT")):
        if path.lower().endswith(suffix):
            raise InputError(
                f"despite its name this is not a {what} file: it begins with {head[:12]!r}. "
                "Copy or write it again, or give it the name of its real format."
            )
    return "text"
