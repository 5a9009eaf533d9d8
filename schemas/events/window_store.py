"""Events set aside for a window, so that its passes read nothing else and need no input file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..parsing.blame import blame
from ..results.files import list_column, matrix, stamped
from .batch import EventBatch, ReadOptions

#: The names of a chunk's fields in ``state.json``.
_STORED = ("window", "path", "groups", "rows", "source", "size", "digest", "start")


@dataclass(frozen=True)
class WindowChunk:
    """The events that one portion of input has in one window.

    Attributes
    ----------
    window
        Its start in seconds since 1970, or the run.
    path, groups
        The file that a `ChunkWriter` wrote, and the row groups in it. Empty if only sums are kept.
    source, start, size, digest
        The input file, the bytes from which and up to which it was read, and its SHA-256 up to
        there. For a partition of a topic they are offsets, and there is no hash.
    """

    window: int
    path: str
    groups: tuple[int, ...]
    rows: int
    source: str = ""
    size: int = 0
    digest: str = ""
    start: int = 0

    def stored(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STORED}

    def described(self) -> dict[str, Any]:
        """Return the entry of a window's manifest."""
        if not self.digest:
            return {"path": self.source, "offsets": [self.start, self.size], "rows": self.rows}
        entry = {"path": self.source, "bytes": self.size, "sha256": self.digest, "rows": self.rows}
        return entry | ({"from_byte": self.start} if self.start else {})

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> WindowChunk:
        chunk = cls(**{name: stored[name] for name in _STORED if name in stored})
        return replace(chunk, groups=tuple(chunk.groups))  # JSON gives a list.

    def batches(self, options: ReadOptions) -> Iterator[EventBatch]:
        with blame(self.path), pq.ParquetFile(self.path, page_checksum_verification=True) as file:
            for group in self.groups:
                table = file.read_row_group(group, use_threads=False)
                cell, gain_phase, fault = (
                    table[name].to_numpy() for name in ("cell", "sub", "fault")
                )
                samples = matrix(table["samples"])
                is_noise = (
                    table["is_noise"].to_numpy() if "is_noise" in table.schema.names else None
                )
                fault = fault if fault.any() else None
                yield EventBatch(cell, gain_phase, samples, fault, is_noise=is_noise)


class ChunkWriter:
    """Writes batches to one Parquet file, each as a row group that belongs to a window.

    Attributes
    ----------
    groups, rows
        The row groups and the number of rows of each window.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.groups: dict[int, list[int]] = {}
        self.rows: dict[int, int] = {}
        self._writer: pq.ParquetWriter | None = None
        self._written = 0

    def write(self, window: int, batch: EventBatch) -> None:
        n = len(batch)
        table = pa.table(
            {
                "cell": batch.cell,
                "sub": np.zeros(n, np.int64) if batch.gain_phase is None else batch.gain_phase,
                "fault": np.zeros(n, np.uint8) if batch.fault is None else batch.fault,
                "samples": list_column(batch.samples, nullable=False),
            }
        )
        if batch.is_noise is not None:
            table = table.append_column("is_noise", pa.array(batch.is_noise))
        if self._writer is None:
            self._writer = _open(self.path, table.schema)
        if not table.schema.equals(self._writer.schema):
            table = self._common_type(table)
        self._writer.write_table(table, row_group_size=n)
        self.groups.setdefault(window, []).append(self._written)
        self.rows[window] = self.rows.get(window, 0) + n
        self._written += 1

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()

    def discard(self) -> None:
        with suppress(OSError):
            self.close()
        self.path.unlink(missing_ok=True)

    def _common_type(self, table: pa.Table) -> pa.Table:
        """Batches of a text file may differ in type. Doubles hold them all, so turn to those."""
        assert self._writer is not None
        wide = table.schema.set(3, pa.field("samples", pa.list_(pa.float64())))
        if not wide.equals(self._writer.schema):
            self._writer.close()
            with pq.ParquetFile(self.path) as earlier:
                self.path.unlink()
                self._writer = _open(self.path, wide)
                for group in range(self._written):
                    rows = earlier.read_row_group(group).cast(wide)
                    self._writer.write_table(rows, row_group_size=len(rows))
        return table.cast(wide)


def _open(path: Path, schema: pa.Schema) -> pq.ParquetWriter:
    plain: dict[str, Any] = {"use_dictionary": False, "write_statistics": False}
    return pq.ParquetWriter(
        path, stamped(schema), compression="lz4", write_page_checksum=True, **plain
    )
