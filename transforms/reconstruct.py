"""The Beam part of ``ofcal reconstruct``: each piece of input becomes one part of the output."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, Protocol

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..filtering.sums.cell_sums import CellSums
from ..schemas.errors import BadFileError, InputError
from ..schemas.events.batch import EventBatch, ReadOptions
from ..schemas.events.plan import read_range
from ..schemas.events.sources import FileRange
from ..schemas.results.files import attempt, stamped
from ..schemas.storage.urls import join, redact
from .bundle.threads import share_out

#: Pieces of the input, each with the number of its part.
Group = Sequence[tuple[int, FileRange]]


class Job(Protocol):
    """What a worker needs to write the part of any piece."""

    def reconstruct(
        self, batch: EventBatch, /
    ) -> tuple[list[pa.Table], np.ndarray | None, Counter[str]]:
        """Return tables of results, the order of their rows that restores the batch, and counts."""
        ...

    @property
    def unsigned_ids(self) -> bool: ...

    @property
    def options(self) -> ReadOptions: ...

    @property
    def folder(self) -> str: ...


class WriteParts(beam.PTransform):
    """Writes the parts of each `Group`, and emits its first number with its counts and failures.

    A part is written under a name of its own and renamed, so a runner may repeat a group.
    """

    def __init__(self, job: Callable[[], Job], threads: int = 1) -> None:
        super().__init__()
        self._job, self._threads = job, threads

    def expand(self, input_or_inputs: Any) -> Any:
        return input_or_inputs | beam.Map(_write_group, self._job, self._threads)


def _write_group(group: Group, get_job: Callable[[], Job], threads: int) -> tuple[int, CellSums]:
    job, notes = get_job(), []
    share_out([iter(group)], lambda _, item: notes.append(_part(job, *item)), threads)
    return group[0][0], CellSums.join(notes)


def _part(job: Job, number: int, piece: FileRange) -> CellSums:
    counts, writer = Counter(pieces=1), None
    try:
        with ExitStack() as stack:
            for batch in read_range(piece, job.options):
                if not len(batch):
                    counts.update(batch.reading_counts())
                    continue
                tables, order, found = job.reconstruct(batch)
                counts.update(found)
                table, *others = (_with_key_types(t, job.unsigned_ids, piece) for t in tables)
                if order is not None:
                    table = pa.concat_tables([table, *others]).take(order)
                if writer is None:
                    url = join(job.folder, f"part-{number:06}.parquet")
                    writer = stack.enter_context(_writer(stack.enter_context(attempt(url)), table))
                writer.write_table(table)
    except BadFileError as error:
        return CellSums(tally=counts, failures={piece.path: error.message})
    return CellSums(tally=counts)


def _writer(stream: pa.NativeFile, table: pa.Table) -> pq.ParquetWriter:
    """Measured values are not compressed: that would cost more than the fit, and save 5%."""
    exact = [f.name for f in table.schema if f.type != pa.float64() or f.name == "phase"]
    options: dict[str, Any] = {
        "compression": {name: "zstd" if name in exact else "none" for name in table.column_names},
        "use_dictionary": ["status"],
    }
    return pq.ParquetWriter(stream, stamped(table.schema), write_page_checksum=True, **options)


def _with_key_types(table: pa.Table, unsigned: bool, piece: FileRange) -> pa.Table:
    """Give the key the same types in every part, whatever values this one happens to hold."""
    kinds = {"cell_id": pa.uint64() if unsigned else pa.int64(), "phase": pa.float64()}
    schema = pa.schema([(field.name, kinds.get(field.name, field.type)) for field in table.schema])
    try:
        return table.cast(schema)
    except pa.ArrowInvalid:
        raise InputError(
            f"{redact(piece.path)}: some cell ids do not fit the conditions' type, "
            f"{kinds['cell_id']}. Add a row for one of these cells to the conditions."
        ) from None
