"""Writing and reading the files of a result. docs/reference/formats.md describes them."""

from __future__ import annotations

import json
import posixpath
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import InputError
from ..parsing.arrow import Lists
from ..storage.access import create_file, read_json, write_text
from ..storage.publish import MANIFEST, result_file
from ..storage.urls import filesystem, join, open_file, redact
from ..versions import FORMAT_VERSION, VERSION_KEY, check_version

CONSTANTS = "constants.parquet"
HISTOGRAMS = "q2_histograms.parquet"
#: In a window of a watch: its own rows for the cells that the gate did not find good.
SET_ASIDE = "set_aside.parquet"
EDGES_KEY = "ofcal.q2_edges"
#: Fit, polarity and samples as JSON. Only in format version 1 is it more than a summary of the
#: ``made_with_*`` columns, which win where they are present.
OPTIONS_KEY = "ofcal.options"
#: How the name of an unfinished `attempt` begins.
ATTEMPT = ".attempt-"
_GROUP_ROWS = 16_384


def list_column(
    rows: np.ndarray, nullable: bool = True, *, ragged: bool = False
) -> pa.Array | pa.ChunkedArray:
    """Return an array (n, ...) as a column of flat lists; a row with a NaN becomes null.

    With `ragged`, a row ends at its last number instead, and is null only if it has none.
    """
    width = int(np.prod(rows.shape[1:]))
    rows = np.ascontiguousarray(rows).reshape(len(rows), width)
    step = (2**31 - 1) // max(width, 1)
    if len(rows) > step:
        return pa.chunked_array(
            [
                list_column(rows[i : i + step], nullable, ragged=ragged)
                for i in range(0, len(rows), step)
            ]
        )
    lengths, mask = np.full(len(rows), width, np.int32), None
    if ragged:
        kept = np.logical_or.accumulate(~np.isnan(rows[:, ::-1]), axis=1)[:, ::-1]
        lengths, rows = kept.sum(axis=1), rows[kept]
        mask = pa.array(lengths == 0)
    elif nullable and rows.dtype.kind == "f" and (missing := np.isnan(rows).any(axis=1)).any():
        lengths[missing], rows, mask = 0, rows[~missing], pa.array(missing)
    offsets = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    return pa.ListArray.from_arrays(offsets, rows.reshape(-1), mask=mask)


def number_column(values: np.ndarray) -> pa.Array:
    """Return floats as a column in which NaN is null."""
    return pa.array(values, mask=np.isnan(values))


def matrix(column: pa.Array | pa.ChunkedArray, width: int | None = None) -> np.ndarray:
    """Undo `list_column`: return (n, width) values, with NaN where a row is null or has ended."""
    lists = Lists.of(column)
    values = lists.values.to_numpy(zero_copy_only=False)
    width = int(lists.lengths.max(initial=0)) if width is None else width
    if lists.width == width:
        return values.reshape(len(column), width)
    if (lists.lengths > width).any():
        raise ValueError(f"a list has more than {width} values")
    rows = np.full((len(column), width), np.nan)
    rows[np.arange(width) < lists.lengths[:, None]] = values[lists.positions()]
    return rows


def stamped(schema: pa.Schema) -> pa.Schema:
    """Return the schema with the format version in its metadata."""
    return schema.with_metadata({**(schema.metadata or {}), VERSION_KEY: str(FORMAT_VERSION)})


@contextmanager
def attempt(url: str) -> Iterator[pa.NativeFile]:
    """Yield a stream to a file that a runner may have two workers write, or one write twice.

    Each attempt writes a hidden file of its own and renames it when it is complete.
    """
    store, path = filesystem(url)
    own = posixpath.join(posixpath.dirname(path), ATTEMPT + secrets.token_hex(8))
    with store.open_output_stream(own, compression=None) as stream:
        yield stream
    store.move(own, path)


def write_table(table: pa.Table, url: str) -> None:
    """Write a Parquet file that records its format version."""
    with create_file(url) as stream:
        _write_parquet(table, stream)


def parquet_bytes(table: pa.Table) -> pa.Buffer:
    """Return the file that `write_table` would write."""
    stream = pa.BufferOutputStream()
    _write_parquet(table, stream)
    return stream.getvalue()


def _write_parquet(table: pa.Table, stream: pa.NativeFile) -> None:
    """Histograms are held in 32 bits while they fit, and are widened a row group at a time."""
    narrow, wide = pa.list_(pa.uint32()), pa.list_(pa.int64())
    fields = [field.with_type(wide) if field.type == narrow else field for field in table.schema]
    schema = stamped(pa.schema(fields, table.schema.metadata))
    options: dict[str, Any] = {
        "compression": "zstd",
        "write_page_checksum": True,
        "use_dictionary": [field.name for field in schema if pa.types.is_string(field.type)],
        "write_statistics": [name for name in schema.names if name == "cell_id"],
    }
    with pq.ParquetWriter(stream, schema, **options) as writer:
        for start in range(0, len(table), _GROUP_ROWS):
            writer.write_table(table.slice(start, _GROUP_ROWS).cast(schema).combine_chunks())


def write_manifest(manifest: dict[str, Any], folder: str, name: str = MANIFEST) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **manifest}, indent=2, allow_nan=False)
    write_text(join(folder, name), text + "\n")


def read_manifest(folder: str) -> dict[str, Any]:
    """Return the manifest of a result folder, or say why it is none."""
    otherwise = (
        f"{redact(folder)} is not a result of ofcal: it has no readable {MANIFEST}. Give the "
        "folder that -o named."
    )
    return read_versioned(result_file(folder, MANIFEST), otherwise)


def options_of_version_1(manifest: dict[str, Any]) -> dict[str, Any]:
    """Return the options of a result of format version 1 that version 2 keeps in its constants."""
    options = manifest.get("options", {})
    return {name: options.get(name) for name in ("fit", "polarity", "samples", "saturation")}


def read_versioned(url: str, otherwise: str) -> dict[str, Any]:
    """Return a JSON object that states its format version, or raise the message `otherwise`."""
    try:
        content = read_json(url)
        check_version(content["format_version"], redact(url))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(otherwise) from error
    return content


def read_table(folder: str, name: str, columns: Sequence[str] | None = None) -> pa.Table:
    """Return one Parquet file of a result folder, or those of `columns` that it has."""
    url = result_file(folder, name)
    try:
        with open_file(url) as source:
            file = pq.ParquetFile(source, page_checksum_verification=True)
            schema = file.schema_arrow
            check_version((schema.metadata or {}).get(VERSION_KEY.encode()), redact(url))
            return file.read(None if columns is None else [c for c in columns if c in schema.names])
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(
            f"{redact(url)} is missing or damaged ({error}). Give the folder that ofcal calibrate "
            "wrote, or run the calibration again."
        ) from error
