"""Events from Arrow IPC files, also called Feather, which have the columns of a Parquet file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import pyarrow as pa

from ..batch import EventBatch, ReadOptions
from ..decode import batch_rows, decode_at, record_lengths
from ..layout import layout_of
from ..lengths import check_record_length, only_short_records
from ..sources import FilePlan, FileRange, split_into_pieces


def recognises(source: pa.NativeFile) -> bool:
    return source.read_at(6, 0) == b"ARROW1"


def _batches(file: pa.ipc.RecordBatchFileReader, numbers: range) -> Iterator[pa.RecordBatch]:
    for data in map(file.get_batch, numbers):
        data.validate(full=True)  # Arrow trusts the offsets in a file, and would read past them.
        if data.num_rows:
            yield data


def plan(source: pa.NativeFile, path: str, options: ReadOptions) -> FilePlan:
    """Judge all batches by the first, since the footer does not give their rows."""
    file = pa.ipc.open_file(source)
    layout, count = layout_of(file.schema, options, path), file.num_record_batches
    lengths, seen = Counter[int](), []
    for data in _batches(file, range(count)):
        lengths += record_lengths(data, layout, options)
        seen.append(data.num_rows)
        if not only_short_records(lengths, options):
            break
    if not seen:
        return FilePlan()
    check_record_length(longest := max(lengths, default=1))
    rows = max(lengths.total(), sum(seen)) // len(seen)
    ranges = [(a, b, (b - a) * rows) for a, b in split_into_pieces([rows * longest] * count)]
    return FilePlan(
        layout, ranges, Counter({n: c * count // len(seen) for n, c in lengths.items()})
    )


def read(source: pa.NativeFile, piece: FileRange, options: ReadOptions) -> Iterator[EventBatch]:
    """Yield the events of some batches. Rows are numbered from the first of them."""
    file = pa.ipc.open_file(source, options=pa.ipc.IpcReadOptions(use_threads=False))
    layout, row = layout_of(file.schema, options, piece.path), 0
    for data in _batches(file, range(piece.start, piece.stop)):
        step = batch_rows(
            data.nbytes / 2 / len(data) if layout.nested else options.record_length or 1
        )
        for start in range(0, len(data), step):
            yield decode_at(row + start, data.slice(start, step), layout, options)
        row += len(data)
