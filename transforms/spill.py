"""Keeps the selected events in a temporary file, so that later passes need not decode again."""

from __future__ import annotations

import os
import shutil
import tempfile
import threading
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from ..schemas.events import EventBatch

#: The most that is kept on a disk, and where the temporary folder is itself memory.
DISK_BYTES, MEMORY_BYTES = 16 << 30, 256 << 20

_Extent = tuple[int, tuple[int, ...], np.dtype]


class Spill:
    """The selected events of each piece, for as many pieces as there is room. Thread-safe.

    The file has no name, so it goes with the process however that ends. It is only a shortcut:
    a piece that did not fit is decoded again.
    """

    def __init__(self, room: int | None = None) -> None:
        self._lock = threading.Lock()
        self._pieces: dict[Hashable, list[list[_Extent | None]]] = {}
        self._incomplete: set[Hashable] = set()
        self._file: IO[bytes] | None = None
        self._end = self._room = 0
        try:
            self._room = _room(tempfile.gettempdir()) if room is None else room
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        except OSError:
            self._room = 0

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def keep(self, piece: Hashable, batch: EventBatch, selected: np.ndarray) -> None:
        """Store the selected rows of one of the piece's batches."""
        if piece in self._incomplete:
            return
        # Copying costs more than storing a few rows that the next pass cuts again.
        if len(selected) < 0.7 * len(batch):
            batch = batch.take(selected)
        try:
            extents = [self._write(a) for a in (batch.cell, batch.sub, batch.samples, batch.fault)]
        except OSError:
            self._incomplete.add(piece)
            self._room = 0
            return
        with self._lock:
            self._pieces.setdefault(piece, []).append(extents)

    def batches(self, piece: Hashable) -> Iterator[EventBatch] | None:
        """Return what was kept of a piece, or None if it must be read from its file."""
        if piece in self._incomplete or piece not in self._pieces:
            return None
        return (EventBatch(*map(self._read, extents)) for extents in self._pieces[piece])  # type: ignore[arg-type]

    def _write(self, array: np.ndarray | None) -> _Extent | None:
        if array is None:
            return None
        with self._lock:
            start, self._end = self._end, self._end + array.nbytes
        if self._file is None or self._end > self._room:
            raise OSError("no room")
        if os.pwrite(self._file.fileno(), np.ascontiguousarray(array), start) != array.nbytes:  # type: ignore[arg-type]
            raise OSError("short write")
        return start, array.shape, array.dtype

    def _read(self, extent: _Extent | None) -> np.ndarray | None:
        if extent is None or self._file is None:
            return None
        start, shape, dtype = extent
        array = np.empty(shape, dtype)
        if array.size and os.preadv(self._file.fileno(), [array], start) != array.nbytes:  # type: ignore[list-item]
            raise OSError("the temporary file of selected events was cut short")
        return array


def _room(folder: str) -> int:
    mounts = Path("/proc/mounts")
    entries = [line.split() for line in mounts.read_text().splitlines()] if mounts.exists() else []
    holding = [entry for entry in entries if Path(folder).resolve().is_relative_to(entry[1])]
    in_memory = holding and max(reversed(holding), key=lambda e: len(e[1]))[2] in ("tmpfs", "ramfs")
    return min(MEMORY_BYTES if in_memory else DISK_BYTES, shutil.disk_usage(folder).free // 4)
