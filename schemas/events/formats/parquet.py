"""Events from Parquet files."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import pyarrow as pa
import pyarrow.parquet as pq

from ...errors import InputError
from ...parsing.arrow import Lists, is_list, is_text
from ...parsing.names import simple
from ..batch import EventBatch, ReadOptions
from ..decode import batch_rows, decode_at, record_lengths
from ..layout import Layout, layout_of
from ..lengths import check_record_length, only_short_records
from ..run_and_time import EXTRAS, converted_extras
from ..sources import FilePlan, FileRange, split_into_pieces

#: The most samples that planning decodes from one file to find the common record length.
_SCAN_VALUES = 50_000_000
#: Smaller row groups are left to Arrow, which starts on one more quickly.
_QUICK_ROWS = 5000
#: Read page by page, however large the row groups are, and verify the pages that have checksums.
_SETTINGS = {"buffer_size": 1 << 20, "pre_buffer": False, "page_checksum_verification": True}


def recognises(source: pa.NativeFile) -> bool:
    return source.read_at(4, 0) == b"PAR1"


def open_parquet(source: pa.NativeFile) -> pq.ParquetFile:
    """Open a file of which all columns are wanted."""
    file = pq.ParquetFile(source, **_SETTINGS)
    _refuse_encrypted(source, file, file.schema_arrow.names)
    return _for_data(source, file)


def _has_encrypted_columns(source: pa.NativeFile, file: pq.ParquetFile) -> bool:
    """A footer that is itself not encrypted then has a signature of 28 bytes after it."""
    footer = int.from_bytes(source.read_at(4, source.size() - 8), "little")
    return footer - file.metadata.serialized_size == 28


def _refuse_encrypted(source: pa.NativeFile, file: pq.ParquetFile, names: list[str]) -> None:
    """Arrow ends the process if asked for the metadata of such a column, so try its data."""
    for name in names if _has_encrypted_columns(source, file) and file.num_row_groups else ():
        try:
            next(file.reader.iter_batches(1, [0], leaves(file, [name]), False), None)
        except (OSError, pa.ArrowException):
            raise InputError(
                f"its column {name} is encrypted, and ofcal has no keys. Write a decrypted copy."
            ) from None


def _for_data(source: pa.NativeFile, file: pq.ParquetFile) -> pq.ParquetFile:
    """Return the file in the form in which its data is best read."""
    schema, metadata = file.schema_arrow, file.metadata
    if re.search("fixed_size_list|extension", str(schema)) and not _has_encrypted_columns(
        source, file
    ):
        # Arrow fails on a fixed-size list that is null. Without the Arrow schema in the footer
        # it sees the ordinary lists that are stored. A key of the same length keeps the framing.
        footer = pa.BufferOutputStream()
        metadata.write_metadata_file(footer)
        hidden = footer.getvalue().to_pybytes().replace(b"ARROW:schema", b"ARROW:hidden")
        metadata = pq.read_metadata(pa.BufferReader(hidden))
    # Gains given by name are then parsed once for each batch and not for each row.
    names = [f.name for f in schema if is_text(f.type) and simple(f.name) == "gain"]
    if names or metadata is not file.metadata:
        return pq.ParquetFile(source, metadata=metadata, read_dictionary=names, **_SETTINGS)
    return file


def leaves(file: pq.ParquetFile, names: list[str]) -> list[int]:
    """Return the positions of the stored columns under these top-level names."""
    wanted = set(names)
    return [i for i, path in enumerate(file.reader.column_paths) if path[0] in wanted]


def _sizes(file: pq.ParquetFile, layout: Layout, groups: range) -> list[tuple[int, int]]:
    """Return the rows and the stored samples of each row group."""
    columns = leaves(file, [layout.samples[0][0]])
    sizes = []
    for group in map(file.metadata.row_group, groups):
        values = max(group.column(i).num_values for i in columns) * len(layout.samples)
        check_record_length(values / max(group.num_rows, 1), nested=layout.nested)
        sizes.append((group.num_rows, values))
    return sizes


def _batches(
    source: pa.NativeFile, file: pq.ParquetFile, groups: range, columns: list[int], rows: int
) -> Iterator[pa.RecordBatch]:
    """Read row groups the quick way as far as they allow it, and from there on with Arrow."""
    quick = os.environ.get("OFCAL_FAST_PARQUET") != "0"
    for group in groups:
        done = 0
        if quick and file.metadata.row_group(group).num_rows >= _QUICK_ROWS:
            from ..fast_parquet.pages import UnusualError, quick_batches  # It loads numba.

            with suppress(UnusualError):
                for data in quick_batches(source, file, group, columns, rows):
                    done += data.num_rows
                    yield data
                continue
        for data in file.reader.iter_batches(rows, range(group, groups.stop), columns, False):
            if done < data.num_rows:
                yield data.slice(done)
            done = max(done - data.num_rows, 0)
        return


def plan(source: pa.NativeFile, path: str, options: ReadOptions) -> FilePlan:
    file = pq.ParquetFile(source, **_SETTINGS)
    if not file.metadata.num_rows:
        return FilePlan()
    layout = layout_of(file.schema_arrow, options, path)
    _refuse_encrypted(source, file, layout.stored(options))
    sizes = _sizes(file, layout, range(file.num_row_groups))
    lengths = _lengths(file, layout, options, sizes)
    length = max(lengths, key=lengths.__getitem__, default=1) or 1
    ranges = []
    for start, stop in split_into_pieces([values for _, values in sizes]):
        rows, values = map(sum, zip(*sizes[start:stop], strict=True))
        if rows:
            ranges.append((start, stop, max(values // length, 1) if layout.nested else rows))
    return FilePlan(layout, ranges, lengths)


def _lengths(
    file: pq.ParquetFile, layout: Layout, options: ReadOptions, sizes: list[tuple[int, int]]
) -> Counter[int]:
    """Estimate how many records have each length, decoding as little as will do."""
    rows, values = map(sum, zip(*sizes, strict=True))
    if layout.fixed_length is not None:
        return Counter({layout.fixed_length: values // max(layout.fixed_length, 1)})
    mean = values / max(rows, 1)
    direct = not layout.nested and "n_samples" not in layout.scalars
    if direct and mean == options.record_length:
        return Counter({int(mean): rows})
    groups = sorted(range(len(sizes)), key=lambda group: group % 8)  # Spread over the file.
    columns = leaves(file, layout.stored(options))
    counts: Counter[int] = Counter()
    scanned = 0
    for data in file.reader.iter_batches(max(batch_rows(mean) // 32, 1), groups, columns, False):
        counts += record_lengths(data, layout, options)
        scanned += data.num_rows
        # The footer's mean length shows whether the rows so far are typical of the file.
        common = max(counts, key=counts.__getitem__, default=0)
        typical = abs(common - mean) < 0.25 if direct else counts.total() > 100_000
        if only_short_records(counts, options) and common != mean:
            typical = False
        if typical or scanned * mean > _SCAN_VALUES:
            break
    return Counter({length: count * rows // scanned for length, count in counts.items()})


def read(source: pa.NativeFile, piece: FileRange, options: ReadOptions) -> Iterator[EventBatch]:
    file = _for_data(source, pq.ParquetFile(source, **_SETTINGS))
    layout = layout_of(file.schema_arrow, options, piece.path)
    groups = range(piece.start, piece.stop)
    sizes = _sizes(file, layout, groups)
    rows = batch_rows(max(values / max(rows, 1) for rows, values in sizes))
    first = row = sum(file.metadata.row_group(i).num_rows for i in range(piece.start))
    for data in _batches(source, file, groups, leaves(file, layout.stored(options)), rows):
        yield decode_at(row, data, layout, options)
        row += data.num_rows
    if row - first != (expected := sum(rows for rows, _ in sizes)):
        raise InputError(
            f"it is damaged: from row {first + 1} on, {row - first:,} rows are there of the "
            f"{expected:,} that its footer lists. Copy or write it again."
        )


def read_extras(
    source: pa.NativeFile, piece: FileRange, options: ReadOptions
) -> Iterator[dict[str, pa.Array]]:
    """Read the run or the time without the samples."""
    file = _for_data(source, pq.ParquetFile(source, **_SETTINGS))
    layout = layout_of(file.schema_arrow, options, piece.path)
    paths = {name: path for name, path in layout.scalars.items() if name in EXTRAS}
    # With no column at all, as when a folder gives the run, Arrow still counts the rows.
    columns = leaves(file, [path[0] for path in paths.values()])
    for data in file.reader.iter_batches(1 << 18, range(piece.start, piece.stop), columns, False):
        arrays = {name: layout.column(data, path) for name, path in paths.items()}
        yield converted_extras(
            {name: Lists.of(a).values if is_list(a.type) else a for name, a in arrays.items()}
        )
