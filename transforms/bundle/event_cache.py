"""Keeps events in temporary files, so that later passes need not read the input again."""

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
from ...schemas.keys import Keys
from ..procedures.passes import Pass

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


class KeptEvents:
    """What a local job has kept of its input: all selected events, and those of a few cells.

    A first pass fills the one, if that saves time. A later pass fills the other with the cells
    that it names as `SumRequest.likely_again`, so that a pass for them alone reads next to nothing.
    """

    def __init__(self) -> None:
        self._all: EventCache | None = None
        self._few: tuple[Keys, EventCache] | None = None

    def source(self, step: Pass) -> EventCache | None:
        """Return a cache that holds all the events that a pass needs, if there is one."""
        if step.role != "later" or step.share:
            return None
        caches = [self._all]
        if self._few and (self._few[0].find(step.keys) >= 0).all():
            caches.insert(0, self._few[1])
        return next((cache for cache in caches if cache and cache.chunks() is not None), None)

    def target(self, step: Pass) -> EventCache | None:
        """Return a new cache for a pass to fill, if there is reason to."""
        if step.role == "first" and step.keeps_events:
            self.close()
            self._all = EventCache()
            return self._all
        if step.request.likely_again is None or (self._few and self.source(step) is self._few[1]):
            return None
        if self._few:
            self._few[1].close()
        self._few = step.keys[np.flatnonzero(step.request.likely_again)], EventCache()
        return self._few[1]

    def close(self) -> None:
        for cache in (self._all, self._few and self._few[1]):
            if cache:
                cache.close()


class EventCache:
    """All the events that a pass was to keep, or none. Thread-safe.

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
        """Return what to read in place of the files once the pass is done, or None."""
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
