"""Keeps the selected events in a temporary file, so that later passes need not decode again."""

from __future__ import annotations

import os
import shutil
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...schemas.events.batch import EventBatch

#: The most that is kept on a disk, and where the temporary folder is itself memory.
DISK_BYTES, MEMORY_BYTES = 16 << 30, 256 << 20
#: Keeping events is given up if decoding yields them faster than this, in bytes a second.
#: Some machines write no more than a few times that, even into the page cache.
WORTHWHILE_SPEED = 200e6
_CHUNK_BYTES = 4 << 20

_Arrays = tuple[np.ndarray, np.ndarray | None, np.ndarray]


@dataclass(frozen=True)
class CachedChunk:
    """A chunk of a `EventCache`, which stands in for pieces of files in a later pass."""

    number: int
    rows: int


class EventCache:
    """All the selected events of a first pass, or none. Thread-safe.

    The file has no name, so it goes with the process however that ends. It is only a shortcut,
    which is given up if there is no room for it or if it would save no time.
    """

    def __init__(self, room: int | None = None) -> None:
        self._lock = threading.Lock()
        self._waiting: list[_Arrays] = []
        self._chunks: list[list[Any]] = []
        self._waiting_bytes = self._end = 0
        self._decoding = 0.0
        self._file: IO[bytes] | None = None
        with suppress(OSError):
            self._room = _room(tempfile.gettempdir()) if room is None else room
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115

    @property
    def is_open(self) -> bool:
        return self._file is not None

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file, self._waiting, self._chunks = None, [], []

    def note_decoding(self, seconds: float) -> None:
        with self._lock:
            self._decoding += seconds

    def keep(self, cell: np.ndarray, gain_phase: np.ndarray | None, samples: np.ndarray) -> None:
        with self._lock:
            if self._waiting:
                _, last_gain_phase, last_samples = self._waiting[-1]
                alike = (last_gain_phase is None, last_samples.dtype) == (
                    gain_phase is None,
                    samples.dtype,
                )
                if not alike or self._waiting_bytes > _CHUNK_BYTES:
                    self._write()
            if self.is_open:
                self._waiting.append((cell, gain_phase, samples))
                self._waiting_bytes += cell.nbytes + samples.nbytes

    def chunks(self) -> list[CachedChunk] | None:
        """Return what to read in place of the files once the first pass is done, or None."""
        if self._waiting:
            self._write()
        rows = [cell[1][0] for cell, *_ in self._chunks]
        return [CachedChunk(*chunk) for chunk in enumerate(rows)] if self.is_open else None

    def read(self, chunk: CachedChunk) -> EventBatch:
        cell, gain_phase, samples = self._chunks[chunk.number]
        return EventBatch(
            self._load(*cell), gain_phase and self._load(*gain_phase), self._load(*samples)
        )

    def _load(self, start: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        array = np.empty(shape, dtype)
        if not self._file or os.preadv(self._file.fileno(), [array.data], start) != array.nbytes:
            raise OSError("the temporary file of selected events was cut short")
        return array

    def _write(self) -> None:
        columns, extents = zip(*self._waiting, strict=True), []
        self._waiting, self._waiting_bytes = [], 0
        try:
            for parts in columns:
                extents.append(None if parts[0] is None else self._append(np.concatenate(parts)))
        except OSError:
            self.close()
            return
        self._chunks.append(extents)
        if self._end > max(8 * _CHUNK_BYTES, WORTHWHILE_SPEED * self._decoding):
            self.close()

    def _append(self, array: np.ndarray) -> tuple[int, tuple[int, ...], np.dtype]:
        start, self._end = self._end, self._end + array.nbytes
        if not self._file or self._end > self._room or self._file.write(array.data) != array.nbytes:
            raise OSError("no room")
        return start, array.shape, array.dtype


def _room(folder: str) -> int:
    mounts = Path("/proc/mounts")
    entries = [line.split() for line in mounts.read_text().splitlines()] if mounts.exists() else []
    holding = [entry for entry in entries if Path(folder).resolve().is_relative_to(entry[1])]
    in_memory = holding and max(reversed(holding), key=lambda e: len(e[1]))[2] in ("tmpfs", "ramfs")
    return min(MEMORY_BYTES if in_memory else DISK_BYTES, shutil.disk_usage(folder).free // 4)
