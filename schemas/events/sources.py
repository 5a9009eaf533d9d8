"""What an event format must provide, the table of formats, and how a file's format is told."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from importlib import import_module, metadata
from typing import Protocol, cast

import pyarrow as pa

from ..errors import InputError
from .batch import EventBatch, ReadOptions
from .layout import Layout

#: The modules in `formats`, in the order in which they are asked. Plug-ins come before the last.
FORMATS = ("parquet", "root", "csv")
#: Stored samples in one piece, where the file lets us choose.
PIECE_VALUES = 5 << 20

_REMEDY = "Convert it, or move it away from the input."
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
        The name of its `EventSource`.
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
    """What planning learns about a file.

    Attributes
    ----------
    ranges
        The (start, stop, rows) of each piece; see `FileRange`.
    lengths
        About how many records have each length.
    period
        The time between samples in nanoseconds, if the file gives it.
    warnings
        What the user should hear about this file.
    """

    layout: Layout | None = None
    ranges: list[tuple[int, int, int]] = field(default_factory=list)
    lengths: Counter[int] = field(default_factory=Counter)
    period: float | None = None
    warnings: list[str] = field(default_factory=list)


class EventSource(Protocol):
    """A format of event files: a module with these functions, which raise `InputError`."""

    def recognises(self, source: pa.NativeFile) -> bool:
        """Tell from the content whether a file is in this format."""
        ...

    def plan(self, source: pa.NativeFile, path: str, options: ReadOptions) -> FilePlan:
        """Find the columns and cut the file into pieces, reading little. Counts may be rough."""
        ...

    def read(
        self, source: pa.NativeFile, piece: FileRange, options: ReadOptions
    ) -> Iterator[EventBatch]:
        """Yield the events of a piece in batches of bounded size."""
        ...


@functools.cache
def _plug_ins() -> metadata.EntryPoints:
    return metadata.entry_points(group="ofcal.event_sources")


def event_source(name: str) -> EventSource:
    """Return the format of this name."""
    if name not in FORMATS:
        return _plug_ins()[name].load()
    return cast("EventSource", import_module(f".formats.{name}", __package__))


def cut(sizes: Sequence[float]) -> Iterator[tuple[int, int]]:
    """Group consecutive blocks with these numbers of samples into pieces, as (start, stop)."""
    start = values = 0
    for stop, size in enumerate(sizes, 1):
        values += size
        if stop == len(sizes) or values + sizes[stop] > PIECE_VALUES:
            yield start, stop
            start, values = stop, 0


def sniff(source: pa.NativeFile, path: str) -> str:
    """Return the name of a file's format, from its content and not from its name."""
    for name in FORMATS[:-1]:
        if event_source(name).recognises(source):
            return name
    for name in sorted(_plug_ins().names):
        if event_source(name).recognises(source):
            return name
    head = source.read_at(32, 0)
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"this is {what}, which ofcal does not read. {_REMEDY}")
    for suffix, what in ((".parquet", "Parquet"), (".pq", "Parquet"), (".root", "ROOT")):
        if path.lower().endswith(suffix):
            raise InputError(
                f"despite its name this is not a {what} file: it begins with {head[:12]!r}. "
                "Copy or write it again, or give it the name of its real format."
            )
    if event_source("csv").recognises(source):
        return "csv"
    raise InputError(f"this is neither Parquet, ROOT nor text: it begins {head[:12]!r}. {_REMEDY}")
