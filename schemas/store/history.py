"""A store's versions, and the intervals of validity that follow from them.

Constants hold from their start until the next start. At each start they are what the gate makes
of the versions published there, one after another, beginning with the constants in force just
before. Each interval has that outcome as one whole payload, so that reading is one look-up. A
revert, or a version for a past run, therefore works out afresh the intervals that come after it.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
import sqlalchemy as sa

from ..errors import InputError
from ..results import gate
from ..results.files import parquet_bytes
from ..validity import LATEST, Axis
from ..versions import VERSION_KEY, check_version
from .address import shown
from .database import connect
from .tables import INTERVALS, PAYLOADS, VERSIONS, schema_version

PART_BYTES = 16 << 20


@dataclass(frozen=True)
class Entry:
    """One version: a publication, or a revert. Payloads are named by their SHA-256.

    Attributes
    ----------
    start
        The moment from which it is valid. A revert has that of the version which it `reverts`.
    offer
        A hash of the result and of a person's decisions on it, by which a repeat is recognised.
    payload, set_aside, reference
        The constants that it brought into force; the rows of its result that were not good; and
        the constants against which a slow creep is measured.
    details
        What the history shows of it.
    """

    axis: Axis
    start: int
    details: dict[str, Any] = field(default_factory=dict)
    version: int = 0
    created: str = ""
    reverts: int | None = None
    offer: str | None = None
    payload: str | None = None
    set_aside: str | None = None
    reference: str | None = None


@dataclass(frozen=True)
class Interval:
    """The constants in force from `start` on, and the version that was published there."""

    start: int
    source: int
    payload: str

    @property
    def name(self) -> str:
        return f"version {self.source}"


def withdrawn_by(entries: Sequence[Entry]) -> dict[int, int]:
    """Return the revert that has withdrawn each version. One that is itself withdrawn is void."""
    found: dict[int, int] = {}
    for entry in reversed(entries):
        if entry.reverts is not None and entry.version not in found:
            found[entry.reverts] = entry.version
    return found


@contextmanager
def open_store(
    address: str, as_of: int | None = None, *, write: bool = False, create: bool = False
) -> Iterator[Store]:
    """Yield a store as it was after the version `as_of`, by default its last.

    With `write`, all that the block adds appears at once at its end, or not at all.
    """
    with connect(address, write=write, create=create) as connection:
        store = Store(connection, shown(address))
        if as_of is not None:
            store.head = store.entry(as_of).version
        yield store


class Store:
    """An open store. It shows nothing beyond the version `head`, whatever others add meanwhile."""

    def __init__(self, connection: sa.Connection, name: str) -> None:
        self._connection, self.name = connection, name
        last = sa.select(VERSIONS.c.version, VERSIONS.c.axis).order_by(VERSIONS.c.version.desc())
        row = connection.execute(last.limit(1)).first() if schema_version(connection) else None
        self.head: int = row.version if row else 0
        #: What all of its versions count validity in; None while there are none.
        self.axis = Axis(row.axis) if row else None

    def entries(self, start: int | None = None) -> list[Entry]:
        """Return the versions, oldest first: all of them, or those with this start."""
        return self._entries(sa.true() if start is None else VERSIONS.c.start == start)

    def entry(self, version: int) -> Entry:
        if not 0 < version <= self.head:
            has = f"Its last is {self.head}: see ofcal history." if self.head else "It is empty."
            raise InputError(f"{self.name} has no version {version}. {has}")
        return self._entries(VERSIONS.c.version == version)[0]

    def in_force(self, moment: int = LATEST) -> Interval | None:
        """Return the interval that holds a moment, if any begins at or before it."""
        while self.head and (row := self._last_row(moment)):
            if row.source is not None:
                return Interval(row.start, row.source, row.payload)
            moment = row.start - 1  # All that was published here has been withdrawn.
        return None

    def intervals(self) -> list[Interval]:
        """Return all intervals, in the order of their starts."""
        query = sa.select(INTERVALS).where(INTERVALS.c.version <= self.head)
        query = query.order_by(INTERVALS.c.start, INTERVALS.c.version)
        rows = {row.start: row for row in self._connection.execute(query)} if self.head else {}
        return [Interval(r.start, r.source, r.payload) for r in rows.values() if r.source]

    def content(self, sha256: str) -> bytes:
        """Return the Parquet file of this name."""
        query = sa.select(PAYLOADS.c.content).where(PAYLOADS.c.sha256 == sha256)
        content = b"".join(self._connection.scalars(query.order_by(PAYLOADS.c.part)))
        if hashlib.sha256(content).hexdigest() != sha256:
            raise InputError(
                f"{self.name}: the payload {sha256[:12]} is damaged: it does not match its hash. "
                "Restore the store from a backup, or revert the version that ofcal history shows "
                "with this hash."
            )
        return content

    def table(self, sha256: str) -> pa.Table:
        table = pq.ParquetFile(pa.BufferReader(self.content(sha256))).read()
        check_version((table.schema.metadata or {}).get(VERSION_KEY.encode()), self.name)
        return table

    def add(self, table: pa.Table) -> str:
        """Store a table unless it is there already, and return its name."""
        content = memoryview(parquet_bytes(gate.in_key_order(table)))
        sha256 = hashlib.sha256(content).hexdigest()
        known = sa.select(PAYLOADS.c.part).where(PAYLOADS.c.sha256 == sha256).limit(1)
        if self._connection.scalar(known) is None:
            for part, at in enumerate(range(0, len(content), PART_BYTES)):
                row = {"sha256": sha256, "part": part, "content": bytes(content[at:][:PART_BYTES])}
                self._connection.execute(PAYLOADS.insert(), row)
        return sha256

    def publish(self, entry: Entry) -> tuple[Entry, list[Interval]]:
        """Add a version whose payloads are stored. Return it, and later intervals that changed."""
        assert entry.payload is not None
        entry = self._append(entry)
        self._set(entry.start, entry.version, entry.payload)
        return entry, self._settle_after(entry.start)

    def revert(self, version: int, details: dict[str, Any]) -> tuple[Entry, list[Interval]]:
        """Withdraw a version. Return the new entry, and the later intervals that changed."""
        target = self.entry(version)
        if by := withdrawn_by(self.entries(target.start)).get(version):
            raise InputError(
                f"{self.name}: version {version} was already withdrawn by version {by}. To bring "
                f"it back, revert {by}."
            )
        entry = self._append(Entry(target.axis, target.start, details, reverts=version))
        self._settle(entry.start)
        return entry, self._settle_after(entry.start)

    def _entries(self, which: sa.ColumnElement[bool]) -> list[Entry]:
        query = sa.select(VERSIONS).where(which, VERSIONS.c.version <= self.head)
        rows = self._connection.execute(query.order_by(VERSIONS.c.version)) if self.head else ()
        return [
            Entry(**row._asdict() | {"axis": Axis(row.axis), "details": json.loads(row.details)})
            for row in rows
        ]

    def _last_row(self, moment: int) -> sa.Row | None:
        start, version = INTERVALS.c.start, INTERVALS.c.version
        query = sa.select(INTERVALS).where(start <= moment, version <= self.head)
        query = query.order_by(start.desc(), version.desc()).limit(1)
        return self._connection.execute(query).first()

    def _append(self, entry: Entry) -> Entry:
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        entry = replace(entry, version=self.head + 1, created=now)
        row = asdict(entry) | {"axis": str(entry.axis), "details": json.dumps(entry.details)}
        self._connection.execute(VERSIONS.insert(), row)
        self.head, self.axis = entry.version, entry.axis
        return entry

    def _set(self, start: int, source: int | None, payload: str | None) -> None:
        row = {"start": start, "version": self.head, "source": source, "payload": payload}
        self._connection.execute(INTERVALS.insert(), row)

    def _settle(self, start: int) -> Interval | None:
        """Work out the constants at one start afresh. Return the interval if that changed it."""
        entries = self.entries(start)
        withdrawn = withdrawn_by(entries)
        standing = [e for e in entries if e.reverts is None and e.version not in withdrawn]
        source = payload = None
        if standing:
            before = self.in_force(start - 1)
            table, name = (self.table(before.payload), before.name) if before else (None, "")
            for entry in standing:
                assert entry.payload and entry.set_aside
                offered = gate.as_offered(self.table(entry.payload), self.table(entry.set_aside))
                table, name = gate.carried(offered, table, name), f"version {entry.version}"
            assert table is not None
            source, payload = standing[-1].version, self.add(table)
        was = self._last_row(start)
        if was and (was.source, was.payload) == (source, payload):
            return None
        self._set(start, source, payload)
        return Interval(start, source, payload) if source and payload else None

    def _settle_after(self, start: int) -> list[Interval]:
        """Pass a change on to the intervals after it, until one no longer depends on it."""
        changed = []
        for later in self.starts_after(start):
            if (interval := self._settle(later)) is None:
                break
            changed.append(interval)
        return changed

    def starts_after(self, start: int) -> Iterator[int]:
        """Yield the starts of the intervals that begin later."""
        first = sa.select(sa.func.min(INTERVALS.c.start)).where(INTERVALS.c.version <= self.head)
        while (
            later := self._connection.scalar(first.where(INTERVALS.c.start > start))
        ) is not None:
            row, start = self._last_row(later), later
            if row and row.source is not None:
                yield later
