"""A quick way through the commonest Parquet: numbers, and lists of one length, with no nulls.

Arrow's reader spends most of its time on the levels that describe nulls and list lengths. Here
they are only checked to be regular. Anything else, damage included, raises `UnusualError`, and
the caller lets Arrow read on from there: this module never decides that a file is bad.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from . import kernels
from .kernels import ABSENT

_PHYSICAL = {"INT32": "<i4", "INT64": "<i8", "FLOAT": "<f4", "DOUBLE": "<f8"}
_CODECS = {"UNCOMPRESSED": None, "SNAPPY": "snappy", "ZSTD": "zstd", "GZIP": "gzip"}
_ENCODINGS = {"PLAIN", "RLE", "BIT_PACKED", "PLAIN_DICTIONARY", "RLE_DICTIONARY"}
# Numbers from the format's parquet.thrift: page types, encodings, and fields of PageHeader.
_DATA, _DICTIONARY, _DATA_V2 = 0, 2, 3
_PLAIN, _RLE, _INDICES = 0, 3, (2, 8)
_DATA_HEADER, _DICTIONARY_HEADER, _DATA_V2_HEADER = 5, 7, 8

_BLOCK_BYTES, _HEADER_BYTES, _LARGEST_PAGE = 1 << 20, 1 << 10, 1 << 25


class UnusualError(Exception):
    """This part of the file is for Arrow's reader."""


def _require(condition: object) -> None:
    if not condition:
        raise UnusualError


def quick_batches(
    source: pa.NativeFile, file: pq.ParquetFile, group: int, leaves: Sequence[int], rows: int
) -> Iterator[pa.RecordBatch]:
    """Yield some stored columns of a row group in batches of `rows`, as Arrow would."""
    metadata, schema = file.metadata.row_group(group), file.schema_arrow
    names = [file.reader.column_paths[leaf][0] for leaf in leaves]
    _require(all(schema.names.count(name) == 1 for name in names))
    columns = [
        _Column(
            source,
            metadata.column(leaf),
            file.schema.column(leaf),
            schema.field(name).type,
            metadata.num_rows,
        )
        for leaf, name in zip(leaves, names, strict=True)
    ]
    for start in range(0, metadata.num_rows, rows):
        count = min(rows, metadata.num_rows - start)
        yield pa.RecordBatch.from_arrays([column.take(count) for column in columns], names)


class _Column:
    """One column chunk, read page by page."""

    def __init__(
        self,
        source: pa.NativeFile,
        chunk: pq.ColumnChunkMetaData,
        leaf: pq.ColumnSchema,
        kind: pa.DataType,
        rows: int,
    ) -> None:
        self._is_list = pa.types.is_list(kind) or pa.types.is_large_list(kind)
        item = kind.value_type if self._is_list else kind
        _require(pa.types.is_integer(item) or item in (pa.float32(), pa.float64()))
        _require(chunk.physical_type in _PHYSICAL and chunk.compression in _CODECS)
        _require(set(chunk.encodings) <= _ENCODINGS and not chunk.file_path)
        _require(leaf.max_repetition_level == self._is_list and leaf.max_definition_level <= 3)
        self._length, odd = divmod(chunk.num_values, rows)
        _require(not odd and (self._length > 1 if self._is_list else self._length == 1))
        self._stored = np.dtype(_PHYSICAL[chunk.physical_type])
        self._dtype = np.dtype({"float": "f4"}.get(str(item), str(item)))
        _require(self._stored.itemsize >= self._dtype.itemsize)
        codec = _CODECS[chunk.compression]
        self._codec, self._level = codec and pa.Codec(codec), leaf.max_definition_level

        self._source, self._at = source, chunk.data_page_offset
        if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < self._at:
            self._at = chunk.dictionary_page_offset
        self._end = self._at + chunk.total_compressed_size
        _require(0 < self._at < self._end <= source.size())
        self._block, self._block_at = _bytes(b""), self._at
        self._fields = np.empty((kernels.FIELDS, kernels.FIELDS), np.int64)
        self._dictionary = self._rest = np.empty(0, self._dtype)
        self._phase, self._unread = 0, chunk.num_values

    def take(self, rows: int) -> pa.Array:
        values, done = np.empty(rows * self._length, self._dtype), 0
        while done < len(values):
            free = values[done:]
            page = self._rest if len(self._rest) else self._next_page(free)
            part, self._rest = page[: len(free)], page[len(free) :]
            if part.base is not values:
                free[: len(part)] = part
            done += len(part)
        kind = pa.from_numpy_dtype(self._dtype)
        array = pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(values)])
        return pa.FixedSizeListArray.from_arrays(array, self._length) if self._is_list else array

    def _peek(self, size: int) -> np.ndarray:
        """Return the next bytes of the chunk, or as many as are left."""
        size, start = min(size, self._end - self._at), self._at - self._block_at
        if start + size > len(self._block):
            wanted = min(max(size, _BLOCK_BYTES), self._end - self._at)
            self._block, self._block_at = _bytes(self._source.read_at(wanted, self._at)), self._at
            start = 0
        return self._block[start : start + size]

    def _next_page(self, free: np.ndarray) -> np.ndarray:
        """Return the values of the next page, in `free` if that suits; none for the dictionary."""
        header = kernels.read_header(self._peek(_HEADER_BYTES), self._fields)
        fields = self._fields
        kind, size, stored, crc = fields[0, 1:5].tolist()
        _require(header > 0 and 0 <= stored <= _LARGEST_PAGE and 0 <= size <= _LARGEST_PAGE)
        self._at += header
        page = self._peek(stored)
        self._at += stored
        _require(len(page) == stored and (crc == ABSENT or zlib.crc32(page.data) == crc % 2**32))

        if kind == _DICTIONARY:
            count, encoding = fields[_DICTIONARY_HEADER, 1:3].tolist()
            _require(encoding in (_PLAIN, _INDICES[0]) and not len(self._dictionary))
            self._dictionary = self._plain(self._unpacked(page, size), count).astype(self._dtype)
            return self._dictionary[:0]
        if kind == _DATA:
            count, encoding, *level_encodings = fields[_DATA_HEADER, 1:5].tolist()
            data = self._unpacked(page, size)
            repetition, data = _levels(data, self._is_list, level_encodings[1])
            definition, data = _levels(data, self._level > 0, level_encodings[0])
        else:
            count, _, _, encoding = fields[_DATA_V2_HEADER, 1:5].tolist()
            defining, repeating, packed = fields[_DATA_V2_HEADER, 5:8].tolist()
            levels = repeating + defining
            _require(
                kind == _DATA_V2 and min(repeating, defining) >= 0 and levels <= min(size, stored)
            )
            repetition, definition, data = page[:repeating], page[repeating:levels], page[levels:]
            data = self._unpacked(data, size - levels, packed != 0)

        _require(0 <= count <= min(self._unread, _LARGEST_PAGE))
        self._unread -= count
        _require(encoding == _PLAIN or encoding in _INDICES)
        wanted = 0 if encoding == _PLAIN else count
        values = free[:wanted] if wanted <= len(free) else np.empty(wanted, self._dtype)
        lists = (self._level, self._length, self._phase, count)
        self._phase = kernels.read_page(
            repetition, definition, data, *lists, self._dictionary, values
        )
        _require(self._phase >= 0)
        return self._plain(data, count) if encoding == _PLAIN else values

    def _unpacked(self, page: np.ndarray, size: int, packed: bool = True) -> np.ndarray:
        if not (self._codec and packed):
            _require(len(page) == size)
            return page
        # Snappy and gzip would leave the rest of a buffer that is too large as they found it.
        _require(self._codec.name == "zstd" or _stated_size(page, self._codec.name) == size)
        try:
            return _bytes(self._codec.decompress(page, size))
        except (OSError, pa.ArrowException) as error:
            raise UnusualError from error

    def _plain(self, data: np.ndarray, count: int) -> np.ndarray:
        _require(count * self._stored.itemsize == len(data))
        return np.frombuffer(data, self._stored, count)


def _bytes(buffer: bytes | pa.Buffer) -> np.ndarray:
    return np.frombuffer(memoryview(buffer).toreadonly(), np.uint8)


def _levels(data: np.ndarray, present: bool, encoding: int) -> tuple[np.ndarray, np.ndarray]:
    """Split a section of levels, which begins with its length, off a version 1 page."""
    if not present:
        return data[:0], data
    end = 4 + int.from_bytes(data[:4].tobytes(), "little")
    _require(encoding == _RLE and end <= len(data))
    return data[4:end], data[end:]


def _stated_size(page: np.ndarray, codec: str) -> int:
    """Return the size that compressed data gives for itself."""
    if codec == "gzip":
        return int.from_bytes(page[-4:].tobytes(), "little")
    return kernels.varint(page, 0)[0]
