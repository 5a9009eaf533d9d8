"""Finding event files that are copies of each other, while reading little of those that are not."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Hashable, Mapping

from ..parsing.blame import blame
from ..storage.urls import open_file

_PROBE_BYTES = 1 << 14


def find_copies(kinds: Mapping[str, Hashable], each: Callable = map) -> dict[str, str]:
    """Return the path of each copy with that of its original, which is the first of them.

    `kinds` has something for each path that copies share, such as the size. Files that agree in
    it are compared in three short probes, and only if those agree too are they read in full.
    `each` is `map`, or a thread pool's.
    """
    groups = _alike(kinds)
    for digest in (_probe, _digest):
        paths = [path for group in groups for path in group]
        digests = dict(zip(paths, each(digest, paths), strict=True))
        groups = [same for group in groups for same in _alike({p: digests[p] for p in group})]
    return {copy: original for original, *copies in groups for copy in copies}


def _alike(kinds: Mapping[str, Hashable]) -> list[list[str]]:
    groups: dict[Hashable, list[str]] = {}
    for path, kind in kinds.items():
        groups.setdefault(kind, []).append(path)
    return [group for group in groups.values() if len(group) > 1]


def _probe(path: str) -> bytes:
    with blame(path), open_file(path) as source:
        last = max(source.size() - _PROBE_BYTES, 0)
        probes = (source.read_at(_PROBE_BYTES, at) for at in sorted({0, last // 2, last}))
        return hashlib.sha256(b"".join(probes)).digest()


def _digest(path: str) -> bytes:
    digest = hashlib.sha256()
    with blame(path), open_file(path) as source:
        while block := source.read(1 << 20):
            digest.update(block)
    return digest.digest()
