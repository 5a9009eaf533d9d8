"""The files that a job has counted, known by their content and not by their name."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

from ...schemas.events.compass_runs import overlap_with_counted
from ...schemas.parsing.blame import blame
from ...schemas.storage.access import info
from ...schemas.storage.listing import EventFile
from ...schemas.storage.urls import absolute, is_local, open_file, redact
from .folder import State

#: Entries move from ``state.json`` to a file of their own at this many, so a commit stays small.
_SEGMENT = 500

CHANGED = (
    "it has changed since it was counted, and its old events cannot be taken out again. Restore "
    "it, or rename it if it holds only new events."
)


class CountedFiles:
    """Every path met so far, with the size, time and SHA-256 that its file had."""

    def __init__(self, state: State) -> None:
        stored = state.record.get("files", {"segments": [], "recent": []})
        self._state = state
        self.segments: list[str] = list(stored["segments"])
        self._recent: list[list[Any]] = list(stored["recent"])
        self._paths: dict[str, tuple[int, int, str]] = {}
        self._first: dict[str, str] = {}
        for name in self.segments:
            self._index(state.read_json(name))
        self._index(self._recent)

    def __len__(self) -> int:
        """Return the number of distinct files."""
        return len(self._first)

    def is_untouched(self, file: EventFile) -> bool:
        """Tell whether this path is known with this size and time, and so needs no reading."""
        return self._paths.get(redact(file.path), ())[:2] == (file.size, file.mtime_ns)

    def has_changed(self, file: EventFile, digest: str) -> bool:
        """Tell whether this path was counted with other content, and this content never."""
        return redact(file.path) in self._paths and digest not in self._first

    def is_new(self, file: EventFile, digest: str) -> bool:
        """Tell whether neither this path nor this content has been counted."""
        return redact(file.path) not in self._paths and digest not in self._first

    def overlap(self, file: EventFile, also: Iterable[EventFile] = ()) -> str | None:
        """Say why a file is refused, if CoMPASS saved its events in a counted one, or in `also`."""
        others = chain(self._paths, (redact(other.path) for other in also))
        return overlap_with_counted(redact(file.path), others)

    def counted_as(self, digest: str) -> str | None:
        """Return the path under which this content was counted, if it was."""
        return self._first.get(digest)

    def add(self, file: EventFile, digest: str) -> None:
        self._recent.append([redact(file.path), file.size, file.mtime_ns, digest])
        self._index(self._recent[-1:])

    def stored(self) -> dict[str, Any]:
        """Return the ``files`` of the next commit, which must keep `segments`."""
        if len(self._recent) >= _SEGMENT:
            self.segments.append(self._state.write_json("files", self._recent))
            self._recent = []
        return {"segments": list(self.segments), "recent": list(self._recent)}

    def described(self) -> list[dict[str, Any]]:
        """Return the counted files for a manifest."""
        sizes = {digest: size for size, _, digest in self._paths.values()}
        return [{"path": p, "bytes": sizes.get(d), "sha256": d} for d, p in self._first.items()]

    def _index(self, entries: Iterable[list[Any]]) -> None:
        for path, size, mtime_ns, digest in entries:
            self._paths[path] = size, mtime_ns, digest
            self._first.setdefault(digest, path)


def digest_of(file: EventFile) -> str:
    """Return the SHA-256 of a file, or raise `BadFileError`."""
    with blame(file.path), open_file(file.path) as source:
        return hashlib.file_digest(source, "sha256").hexdigest()  # type: ignore[arg-type]


def was_rewritten(file: EventFile) -> bool:
    """Tell whether a file is still there, but no longer as it was listed."""
    with blame(file.path):
        now = info(file.path)
    # An object store may give the time more coarsely for one file than in a listing.
    tolerance = 0 if is_local(file.path) else 10**9
    touched = abs((now.mtime_ns or 0) - file.mtime_ns) > tolerance
    return now.is_file and (now.size != file.size or touched)


def without(files: list[EventFile], own: Sequence[str]) -> list[EventFile]:
    """Leave out a job's own files and folders, which may lie among the events."""
    prefixes = tuple(absolute(url).rstrip("/") + "/" for url in own)
    return [file for file in files if not f"{file.path}/".startswith(prefixes)]
