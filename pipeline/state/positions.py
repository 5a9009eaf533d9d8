"""How far each file has been counted, known by its content and not by its name.

A job has counted the first 40,000 bytes of ``wave0.dat``, and remembers their SHA-256. Any file
that begins with those bytes is the same *source*, whether it has grown, been renamed or been
copied, and only the records after them are new. A format that cannot grow, such as Parquet, is
counted whole, and so matches only a file of the same size.

Hashing every file against every source would be slow, and would not recognise a copy that is
still being made. So a source also has *probes*: short hashes of a few small parts of it.
"""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from itertools import chain
from typing import Any

from ...schemas.errors import BadFileError
from ...schemas.events.batch import ReadOptions
from ...schemas.events.channels import cell_of, merged_channels
from ...schemas.events.compass_runs import overlap_with_counted
from ...schemas.events.plan import whole_records
from ...schemas.parsing.blame import blame
from ...schemas.storage.access import info
from ...schemas.storage.listing import EventFile
from ...schemas.storage.urls import absolute, is_local, open_file, redact
from ...schemas.store.address import shown
from .folder import State

#: Entries move from ``state.json`` to a file of their own at this many, so a commit stays small.
_SEGMENT = 500
#: Probes end 16, 32, 64, … bytes after the first record begins, and span at most this many bytes.
_FIRST_PROBE, _PROBE_BYTES = 16, 1024
_PROBE_DIGITS = 8
#: The first probes may hold only a record's header, which different runs can share.
_WEAK_DIGITS = 5 * _PROBE_DIGITS
_BLOCK_BYTES = 1 << 20


class NotReadyError(Exception):
    """A file repeats one that is being counted, and is to be claimed again after that."""


@dataclass(frozen=True)
class Position:
    """What is known of one path. The fields are stored as a list, in this order.

    Attributes
    ----------
    size, mtime_ns
        Of the file when it was last looked at.
    sha256, offset
        The hash of the bytes that have been counted, and how many they are.
    source
        The `sha256` of the first part that was counted, which names the source for good.
    """

    path: str
    size: int
    mtime_ns: int
    sha256: str
    offset: int
    source: str
    probes: str

    @classmethod
    def restore(cls, entry: Sequence[Any]) -> Position:
        """Read a stored entry. Format versions 1 and 2 have four fields, for a whole file."""
        path, size, mtime_ns, sha256, *rest = entry
        offset, source, probes = rest or (size, sha256, "")
        return cls(path, size, mtime_ns, sha256, int(offset), source, probes)


@dataclass
class Portion:
    """The part of a source that is to be counted next.

    Attributes
    ----------
    file
        What to read, with its `span` set if it is of a format that grows.
    name, start, stop
        The source as the user knows it, and the range in it: bytes of a file, or offsets of a
        partition. The range is empty if all has been counted before.
    sha256
        Of a file up to `stop`, or None until it has been computed. Empty for messages.
    """

    file: EventFile
    name: str
    start: int
    stop: int
    sha256: str | None = None
    probes: str = ""
    #: The source that this continues or repeats; None for a new one.
    known: Position | None = None
    warning: str | None = None

    @property
    def grows(self) -> bool:
        return self.file.span is not None

    def unfinished(self) -> str | None:
        """Say that the file ends within a record, if it does."""
        if not self.grows or self.stop == self.file.size:
            return None
        return (
            f"{self.name}: its last record is cut off, or lacks its line end. It will be counted "
            "once it is whole."
        )

    def hashed(self) -> str:
        """Return `sha256`, and compute it if nobody has."""
        if self.sha256 is None:
            self.sha256 = hashes_of(self.file.path, [self.stop])[self.stop]
        return self.sha256


class Positions:
    """The positions of all files met so far.

    After `begin`, `claim` says what is new in each file. Once that is counted, `confirm` checks
    that it was the same file throughout, and `enter` moves the position on.
    """

    def __init__(self, state: State) -> None:
        stored = state.record.get("files", {"segments": [], "recent": []})
        self._state = state
        self.segments: list[str] = list(stored["segments"])
        self._recent = {(p.path, p.source): p for p in map(Position.restore, stored["recent"])}
        self._claims: dict[str, list[Portion]] = defaultdict(list)
        self._in_view: Sequence[Portion] = ()
        self._load()

    def __len__(self) -> int:
        """Return the number of sources."""
        return len(self._sources)

    def is_untouched(self, file: EventFile) -> bool:
        """Tell whether this path is known with this size and time, and so needs no reading."""
        known = self._paths.get(redact(file.path))
        return known is not None and (known.size, known.mtime_ns) == (file.size, file.mtime_ns)

    def begin(self, in_view: Sequence[Portion]) -> None:
        """Drop the claims that were not entered, and note the files that are claimed next."""
        self._claims.clear()
        self._in_view = in_view

    def claim(self, whole: Portion) -> Portion:
        """Return the part of a file that has not been counted, given all of it from `look_at`.

        Raises
        ------
        BadFileError
            If the file holds counted events that cannot be told from the others.
        NotReadyError
            If it shares events with a claim that is not yet entered.
        """
        portion = self._continued(whole) or self._part_of_counted(whole) or self._new(whole)
        if portion.start < portion.stop:
            if self._is_claimed(portion):
                raise NotReadyError
            self._claims[portion.probes].append(portion)
        return portion

    def enter(self, portion: Portion) -> None:
        file, known = portion.file, portion.known
        if known is not None and portion.start == portion.stop:
            position = replace(known, path=portion.name, size=file.size, mtime_ns=file.mtime_ns)
        else:
            counted = (portion.hashed(), portion.stop, known.source if known else portion.hashed())
            position = Position(portion.name, file.size, file.mtime_ns, *counted, portion.probes)
        # Entries are read back in order, so the latest of a path must come last.
        self._recent.pop((position.path, position.source), None)
        self._recent[position.path, position.source] = position
        self._index([position])

    def merged_channels(
        self, one_channel: Collection[str], portions: Iterable[Portion]
    ) -> list[str]:
        """Warn, once for a cell, if a new file without cell_id joins one that has another name."""
        new = list({p.name for p in portions if p.known is None}.intersection(one_channel))
        if not (cells := set(map(cell_of, new))):
            return []
        old = [known.path for known in self._sources.values() if cell_of(known.path) in cells]
        told = merged_channels(old) or merged_channels(new)
        return [] if told else merged_channels([*old, *new])

    def forget(self, present: Collection[str], before_ns: int) -> None:
        """Forget the oldest segments whose files are all gone, and last changed before a time."""
        kept = list(self.segments)
        for name in self.segments:
            positions = list(map(Position.restore, self._state.read_json(name)))
            if any(position.mtime_ns >= before_ns for position in positions):
                break
            if not any(position.path in present for position in positions):
                kept.remove(name)
        if kept != self.segments:
            self.segments = kept
            self._load()

    def stored(self) -> dict[str, Any]:
        """Return the ``files`` of the next commit, which must keep `segments`."""
        recent = [astuple(position) for position in self._recent.values()]
        if len(recent) >= _SEGMENT:
            self.segments.append(self._state.write_json("files", recent))
            self._recent, recent = {}, []
        return {"segments": list(self.segments), "recent": recent}

    def described(self) -> list[dict[str, Any]]:
        """Return the counted bytes of each source, for a manifest."""
        sources = self._sources.values()
        return [{"path": s.path, "bytes": s.offset, "sha256": s.sha256} for s in sources]

    def _load(self) -> None:
        self._paths: dict[str, Position] = {}
        #: The furthest position of each source, the sources by their probes, and their names.
        self._sources: dict[str, Position] = {}
        self._by_probes: dict[str, dict[str, Position]] = defaultdict(dict)
        self._renamed: set[tuple[str, str]] = set()
        for name in self.segments:
            self._index(map(Position.restore, self._state.read_json(name)))
        self._index(self._recent.values())

    def _index(self, positions: Iterable[Position]) -> None:
        for new in positions:
            self._paths[new.path] = new
            old = self._sources.get(new.source)
            if old is not None and old.path != new.path:
                self._renamed |= {(new.source, old.path), (new.source, new.path)}
            if old is None or new.offset > old.offset:
                if old is not None:
                    del self._by_probes[old.probes][old.source]
                self._sources[new.source] = self._by_probes[new.probes][new.source] = new

    def _continued(self, whole: Portion) -> Portion | None:
        """Return the rest of a file that begins with all the counted bytes of a source."""
        alike = [
            source
            for probes in _beginnings(whole.probes)
            for source in self._by_probes.get(probes, {}).values()
            if source.offset == whole.file.size or (whole.grows and source.offset < whole.file.size)
        ]
        if not alike:
            return None
        offsets = {whole.stop, *(source.offset for source in alike)}
        is_known = whole.sha256 is not None and len(offsets) == 1
        hashes = {whole.stop: whole.hashed()} if is_known else hashes_of(whole.file.path, offsets)
        whole.sha256 = hashes[whole.stop]
        if same := [source for source in alike if hashes[source.offset] == source.sha256]:
            source = max(same, key=lambda source: source.offset)
            return self._after(whole, source, "has the same content as")
        if edited := [source for source in alike if len(source.probes) > _WEAK_DIGITS]:
            raise _rewritten(whole.name, edited[0].path)
        return None

    def _part_of_counted(self, whole: Portion) -> Portion | None:
        """Return nothing to count of a file that is the beginning of a source."""
        if not (whole.grows and whole.probes):
            return None
        for probes, sources in self._by_probes.items():
            for source in sources.values() if probes.startswith(whole.probes) else ():
                if source.offset > whole.stop:
                    portion = self._after(whole, source, "is the beginning of")
                    if source.path == whole.name:
                        portion.warning = (
                            f"{whole.name} is now shorter than what was counted of it."
                        )
                    return portion
        return None

    def _after(self, whole: Portion, source: Position, relation: str) -> Portion:
        """Return the part of a file beyond a source's position, and tell of a new name for it."""
        start, before = min(source.offset, whole.stop), self._paths.get(whole.name)
        file = replace(whole.file, span=range(start, whole.stop)) if whole.grows else whole.file
        portion = replace(whole, file=file, start=start, known=source)
        if start == whole.stop and (before is None or before.source != source.source):
            portion.warning = f"{whole.name} {relation} {source.path}: not counted again."
        return portion

    def _new(self, whole: Portion) -> Portion:
        """Return a file that is a new source, unless its name says that it cannot be."""
        if (before := self._paths.get(whole.name)) is None:
            claimed = (claim.name for claim in chain.from_iterable(self._claims.values()))
            if reason := overlap_with_counted(whole.name, chain(self._paths, claimed)):
                raise BadFileError(whole.name, reason)
            return whole
        if whole.start == whole.stop:
            return whole
        if whole.grows and _mostly_alike(whole.probes, before.probes):
            raise _rewritten(whole.name, whole.name)
        if self._has_moved(before):
            return whole
        if not (whole.grows and before.probes):
            raise _rewritten(whole.name, whole.name)
        warning = (
            f"{whole.name} has been rewritten with other records, and is counted as a new file. "
            "The old records stay counted; any that were added just before are lost. To lose none, "
            "rename a file within the folder before its name is used again."
        )
        return replace(whole, warning=warning)

    def _has_moved(self, counted: Position) -> bool:
        """Tell whether what was counted under a name has been seen under another, or is now."""
        return (counted.source, counted.path) in self._renamed or any(
            hashes_of(other.file.path, [counted.offset])[counted.offset] == counted.sha256
            for other in self._in_view
            if other.name != counted.path and other.probes.startswith(counted.probes)
            if other.file.size >= counted.offset
        )

    def _is_claimed(self, portion: Portion) -> bool:
        """Tell whether an open claim is on the same source, as far as the probes can say."""
        if not portion.grows:
            alike = self._claims.get(portion.probes, ())
            return any(claim.hashed() == portion.hashed() for claim in alike)
        for claim in chain.from_iterable(self._claims.values()):
            if claim.known and claim.known == portion.known:
                return True
            if claim.probes.startswith(portion.probes) or portion.probes.startswith(claim.probes):
                shared = min(claim.stop, portion.stop)
                ours, theirs = (hashes_of(p.file.path, [shared]) for p in (portion, claim))
                if ours == theirs:
                    return True
        return False


def look_at(file: EventFile, options: ReadOptions) -> Portion:
    """Return all of a file's whole records as a portion, reading little."""
    name = redact(file.path)
    records = whole_records(file, options)
    with blame(file.path), open_file(file.path) as stream:
        if records is None:
            ends = sorted({file.size // 2, file.size})
            parts = [
                stream.read_at(min(end, _PROBE_BYTES), max(end - _PROBE_BYTES, 0)) for end in ends
            ]
            return Portion(file, name, 0, file.size, probes=_probe(b"".join(parts)))
        probes, length = "", _FIRST_PROBE
        while length <= len(records):
            size = min(length // 2 if probes else length, _PROBE_BYTES)
            probes += _probe(stream.read_at(size, records.start + length - size))
            length *= 2
    stop = records.stop if records else 0
    return Portion(replace(file, span=range(stop)), name, 0, stop, probes=probes)


def confirm(portion: Portion, options: ReadOptions) -> None:
    """Raise `BadFileError` unless a path held the same bytes all the while that it was read."""
    file = portion.file
    portion.hashed()
    if not has_changed(file):
        return
    if portion.grows:
        now = look_at(replace(file, size=portion.stop, span=None), options)
        if (now.stop, now.probes, now.hashed()) == (portion.stop, portion.probes, portion.hashed()):
            return
    elif not info(file.path).is_file:
        return
    raise BadFileError(
        portion.name,
        "it changed while it was read, so nothing of it was counted. Have files renamed into "
        "place once complete.",
    )


def has_changed(file: EventFile) -> bool:
    """Tell whether a file is gone, or no longer as it was listed."""
    with blame(file.path):
        now = info(file.path)
    # An object store may give the time more coarsely for one file than in a listing.
    tolerance = 0 if is_local(file.path) else 10**9
    touched = abs((now.mtime_ns or 0) - file.mtime_ns) > tolerance
    return not now.is_file or now.size != file.size or touched


def hashes_of(path: str, offsets: Iterable[int]) -> dict[int, str]:
    """Return the SHA-256 of a file up to each of these offsets, in one reading."""
    running, done, found = hashlib.sha256(), 0, {}
    with blame(path), open_file(path) as stream:
        for offset in sorted(set(offsets)):
            while done < offset:
                if not (block := stream.read(min(offset - done, _BLOCK_BYTES))):
                    raise BadFileError(redact(path), "it became shorter while it was read.")
                running.update(block)
                done += len(block)
            found[offset] = running.hexdigest()
    return found


def own_files(store: str | None, metrics: str | None) -> list[str]:
    """Return the files that a job writes beside its output and its state."""
    ends = ("", "-journal", "-wal", "-shm")  # SQLite's companions of a database.
    return [*(shown(store) + end for end in ends if store), *filter(None, [metrics])]


def without(files: list[EventFile], own: Sequence[str]) -> list[EventFile]:
    """Leave out a job's own files and folders, which may lie among the events."""
    prefixes = tuple(absolute(url).rstrip("/") + "/" for url in own)
    return [file for file in files if not f"{file.path}/".startswith(prefixes)]


def _probe(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_PROBE_DIGITS]


def _beginnings(probes: str) -> Iterator[str]:
    """Yield the probes that a file had when it was shorter, from none to all."""
    return (probes[:digits] for digits in range(0, len(probes) + 1, _PROBE_DIGITS))


def _mostly_alike(ours: str, theirs: str) -> bool:
    """Tell whether two files agree in most of their larger probes, as after an edit in place."""
    places = range(_WEAK_DIGITS, min(len(ours), len(theirs)), _PROBE_DIGITS)
    same = [ours[at : at + _PROBE_DIGITS] == theirs[at : at + _PROBE_DIGITS] for at in places]
    return 2 * sum(same) > len(same)


def _rewritten(name: str, counted_as: str) -> BadFileError:
    return BadFileError(
        name,
        f"it has changed since it was counted{f' as {counted_as}' * (counted_as != name)}, and its "
        "old events cannot be taken out again. Restore it, or put its new events alone in a file "
        "of another name.",
    )
