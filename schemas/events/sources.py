"""What an event format must provide, the table of formats, and how a file's format is told."""

from __future__ import annotations

import functools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from importlib import import_module, metadata
from typing import Protocol, cast, runtime_checkable

import pyarrow as pa

from ..errors import InputError, OfcalError
from ..parsing.csv import find_header
from ..parsing.encoding import Text
from .batch import EventBatch, ReadOptions
from .layout import Layout

#: The modules in `formats`, in the order in which they are asked. Plug-ins come before the last.
FORMATS = (
    "parquet",
    "arrow_ipc",
    "root",
    "hdf5",
    "npy",
    "ljh",
    "wavedump",
    "wavedump2",
    "compass",
    "wavedump_text",
    "csv",
)
#: Stored samples in one piece, where the file lets us choose.
PIECE_VALUES = 5 << 20

NO_HEADERS = (
    "If WaveDump wrote it without headers, give its RECORD_LENGTH, as in --column wavedump=1024."
)
_NUMBERS = re.compile(rb"([-.\d]{1,16}\r?\n)*[-.\d]{0,16}\r?")
_REMEDY = "Convert it, or move it away from the input."
_FOREIGN = {
    b"PK\x03\x04": "a ZIP archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"MATLAB": "a MATLAB file older than version 7.3",
    b"DRS2TIME": "a file of the DRS4 evaluation board",
    b"TDSm": "a LabVIEW TDMS file",
    b"SIMPLE  =": "a FITS file",
    b"SQLite format 3": "an SQLite database",
    b"Obj\x01": "an Avro file",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"\xfd7zXZ": "compressed with xz",
    b"%PDF": "a PDF document",
    b"PARE": "encrypted Parquet",
    b"version https://git-lfs": "a Git LFS pointer (run git lfs pull)",
}
_SUFFIXES = {
    **dict.fromkeys(("parquet", "pq"), "a Parquet"),
    **dict.fromkeys(("h5", "hdf5", "lh5"), "an HDF5"),
    **dict.fromkeys(("npy", "npz"), "a NumPy"),
    "root": "a ROOT",
    "ljh": "an LJH",
}


@dataclass(frozen=True)
class FileRange:
    """A unit of work: part of one file. Its fields are plain text and integers.

    Attributes
    ----------
    rows
        Rows of events; an estimate for text, and where a stored row holds a list of cells.
    format
        The name of its `EventSource`.
    start, stop
        The range of row groups, rows or bytes.
    size
        The size of the file when it was planned, by which a replaced file is noticed.
    may_grow
        Whether the file may be longer by now. It is then read as if it ended at `size`.
    planned_by
        The host and the process that saw the file. If another does not, its host is at fault.
    """

    path: str
    rows: int
    format: str = "parquet"
    start: int = 0
    stop: int = 1
    size: int = -1
    may_grow: bool = False
    planned_by: str = field(default="", compare=False)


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


@runtime_checkable
class Appendable(Protocol):
    """What a format has besides, if its files grow by records being appended."""

    def whole_records(
        self, source: pa.NativeFile, path: str, options: ReadOptions, known: int
    ) -> range | None:
        """Return the bytes of the whole records, or None if this file cannot be read in parts.

        `known` is an earlier end of them, or 0, which may spare a walk through the file.
        """
        ...

    def plan_from(
        self, source: pa.NativeFile, path: str, options: ReadOptions, start: int
    ) -> FilePlan:
        """Plan the records that begin at or after this byte."""
        ...


@functools.cache
def _plug_ins() -> metadata.EntryPoints:
    return metadata.entry_points(group="ofcal.event_sources")


def event_source(name: str) -> EventSource:
    """Return the format of this name."""
    if name in FORMATS:
        return cast("EventSource", import_module(f".formats.{name}", __package__))
    try:
        return _plug_ins()[name].load()
    except Exception as error:
        raise OfcalError(
            f"The plug-in {name} for event files cannot be loaded ({error!r}). Install it with "
            "its dependencies, on every worker too, or uninstall it."
        ) from error


def split_into_pieces(sizes: Sequence[float]) -> Iterator[tuple[int, int]]:
    """Group consecutive blocks with these numbers of samples into pieces, as (start, stop)."""
    start = values = 0
    for stop, size in enumerate(sizes, 1):
        values += size
        if stop == len(sizes) or values + sizes[stop] > PIECE_VALUES:
            yield start, stop
            start, values = stop, 0


def _names_columns(source: pa.NativeFile, options: ReadOptions) -> bool:
    """Tell whether a file is text with a line that names some of ofcal's columns."""
    try:
        lines = next(Text.of(source).chunks(size=1 << 16), "").split("\n")
        header = find_header(lines[:-1], options.columns)
    except (InputError, OSError, ValueError):
        return False
    return header is not None and header.recognised


def sniff(source: pa.NativeFile, path: str, options: ReadOptions | None = None) -> str:
    """Return the name of a file's format, from its content and not from its name."""
    bare = options is not None and "wavedump" in dict(options.columns)
    for name in FORMATS[:-1]:
        # Small samples can pass for the heads of CoMPASS's records.
        doubtful = bare and name == "compass" and not path.lower().endswith(".bin")
        if not doubtful and event_source(name).recognises(source):
            return name
    for name in sorted(_plug_ins().names):
        if event_source(name).recognises(source):
            return name
    head = source.read_at(32, 0)
    for magic, what in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"this is {what}, which ofcal does not read. {_REMEDY}")
    suffix = path.lower().rpartition(".")[2]
    if what := _SUFFIXES.get(suffix):
        raise InputError(
            f"despite its name this is not {what} file: it begins with {head[:12]!r}. Copy or "
            "write it again, or give it the name of its real format."
        )
    if options and bare and not _names_columns(source, options):
        # Samples can spell anything but lines of numbers, since they hardly change.
        return "wavedump_text" if _NUMBERS.fullmatch(source.read_at(512, 0)) else "wavedump"
    if event_source("csv").recognises(source):
        return "csv"
    raise InputError(
        f"its format is none that ofcal reads: it begins with {head[:12]!r}. "
        + (NO_HEADERS if re.search(r"(wave|TR)[_\d]+\.dat$", path) else _REMEDY)
    )
