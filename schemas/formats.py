"""What the event formats share: telling them apart, units of work, and reporting damage."""

from __future__ import annotations

import contextlib
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import pyarrow as pa

from .errors import BadFileError, InputError
from .layout import Layout
from .storage import redact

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
class Piece:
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
class Survey:
    """What planning learns about a file: `lengths` estimates the records of each length."""

    layout: Layout | None = None
    pieces: list[Piece] = field(default_factory=list)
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


@contextlib.contextmanager
def blame(path: str, *, events: bool = True) -> Iterator[None]:
    """Turn what goes wrong while reading a file into an error that names the file."""
    name = redact(path)
    try:
        yield
    except BadFileError:
        raise
    except InputError as error:
        message = str(error)
    except MemoryError:
        message = (
            "reading it needs more memory than there is. If it is not damaged, split it or "
            "write it with smaller row groups."
        )
    except (OSError, ValueError, OverflowError, EOFError, pa.ArrowException) as error:
        if isinstance(error, OSError) and error.errno:
            message = f"cannot be read: {os.strerror(error.errno)}. Check the name and permissions."
        else:
            message = damaged(error)
    else:
        return
    if events:
        raise BadFileError(name, message) from None
    raise InputError(f"{name}: {message}") from None


def damaged(error: BaseException) -> str:
    """Describe a library's complaint about a file."""
    lines = redact(str(error)).strip().splitlines() or [type(error).__name__]
    detail = "".join(c if c.isprintable() else "?" for c in lines[0][:200]).rstrip(".")
    return f"it is truncated or damaged ({detail}). Copy or write it again."
