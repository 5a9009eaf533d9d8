"""From messages to files, so that a topic is read by the same code, and workers, as a folder."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from ...schemas.errors import InputError
from ...schemas.events.batch import ReadOptions
from ...schemas.events.formats.parquet import open_parquet
from ...schemas.events.layout import layout_of
from ...schemas.events.plan import from_arrow
from ...schemas.parsing.arrow import Lists, is_list
from ...schemas.storage.listing import EventFile
from ...schemas.storage.work_folders import write_errors
from ..state.positions import Portion

#: Small messages are joined into batches of this size, which are much quicker to read.
_JOINED_BYTES = 4 << 20
#: A message is decoded whole, and a few bytes of Parquet can stand for any number of values.
_MOST_VALUES = 1 << 27
_IPC_STREAM = b"\xff\xff\xff\xff"


def events_in(message: bytes | None, options: ReadOptions) -> pa.Table:
    """Return the columns that are needed of a message, having checked that they hold events."""
    if not message:
        raise InputError("it is empty.")
    if message.startswith(b"PAR1"):
        file = open_parquet(pa.BufferReader(message))
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        values = sum(g.column(i).num_values for g in groups for i in range(g.num_columns))
        if values > _MOST_VALUES:
            raise InputError(f"it holds over {_MOST_VALUES:,} values. Send smaller messages.")
        table = file.read(layout_of(file.schema_arrow, options).stored(options), use_threads=False)
    elif message.startswith((b"ARROW1", _IPC_STREAM)):
        open_ipc = pa.ipc.open_stream if message.startswith(_IPC_STREAM) else pa.ipc.open_file
        table = open_ipc(message).read_all()
        table = table.select(layout_of(table.schema, options).stored(options))
        table.validate(full=True)
    else:
        raise InputError(f"it is neither Parquet nor Arrow IPC: it begins with {message[:12]!r}.")
    table = pa.table([_plain(column) for column in table.columns], names=table.column_names)
    deque(from_arrow(table, options), maxlen=0)
    return table


def _plain(column: pa.ChunkedArray) -> pa.Array:
    """Return a column in the form that is quickest to read, and that any batch can share."""
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if pa.types.is_primitive(array.type):
        return array
    if is_list(array.type) and (lists := Lists.of(array)).width:
        return pa.FixedSizeListArray.from_arrays(lists.values, lists.width)
    return array.cast(_without_dictionaries(array.type))


def _without_dictionaries(kind: pa.DataType) -> pa.DataType:
    """One file of Arrow's cannot hold a dictionary that changes from batch to batch."""
    if pa.types.is_dictionary(kind):
        return kind.value_type
    return pa.list_(_without_dictionaries(kind.value_type)) if is_list(kind) else kind


@dataclass
class _File:
    """Consecutive messages of one partition that have the same columns."""

    path: Path
    name: str
    start: int
    schema: pa.Schema
    stop: int = 0
    sent_ms: int = 0
    _writer: Any = None
    _held: list[pa.Table] = field(default_factory=list)
    _held_bytes: int = 0

    def add(self, table: pa.Table, offset: int, sent_ms: int) -> None:
        self.stop, self.sent_ms = offset + 1, max(self.sent_ms, sent_ms)
        self._held.append(table)
        self._held_bytes += table.nbytes
        if self._held_bytes >= _JOINED_BYTES:
            self._write()

    def close(self) -> Portion:
        self._write()
        self._writer.close()
        file = EventFile(str(self.path), self.path.stat().st_size, self.sent_ms * 10**6)
        return Portion(file, self.name, self.start, self.stop, sha256="")

    def _write(self) -> None:
        self._writer = self._writer or pa.ipc.new_file(str(self.path), self.schema)
        if self._held:
            self._writer.write_table(pa.concat_tables(self._held).combine_chunks())
        self._held, self._held_bytes = [], 0


@dataclass
class Spool:
    """The messages of one batch, as files in `folder`. Nothing in it is needed after a crash."""

    folder: Path
    bytes: int = 0
    #: In the order of their offsets, within each partition.
    portions: list[Portion] = field(default_factory=list)
    _open: dict[str, _File] = field(default_factory=dict)

    def add(self, partition: str, offset: int, sent_ms: int, table: pa.Table) -> None:
        """Add the events of a message. `partition` is the URL of the topic, and then its number."""
        with write_errors(str(self.folder)):
            if (file := self._open.get(partition)) and not file.schema.equals(table.schema):
                self.portions.append(self._open.pop(partition).close())
            if partition not in self._open:
                name = f"partition-{partition.rpartition('/')[2]}-from-{offset}.arrow"
                self._open[partition] = _File(self.folder / name, partition, offset, table.schema)
            self._open[partition].add(table, offset, sent_ms)
        self.bytes += table.nbytes

    def close(self) -> list[Portion]:
        with write_errors(str(self.folder)):
            self.portions += [file.close() for file in self._open.values()]
        self._open.clear()
        return self.portions

    def discard(self) -> None:
        for path in self.folder.iterdir():
            path.unlink()
