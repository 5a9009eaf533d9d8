"""What CAEN's binary files share: each record has a head that says how long it is."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...limits import MAX_RECORD_LENGTH
from ...parsing.arrow import make_lists
from ..batch import EventBatch, ReadOptions
from ..layout import layout_of
from ..lengths import only_short_records
from ..records import CUT_OFF, Columns, arrow_array, events_of, to_arrow, unfinished
from ..sources import PIECE_VALUES, FilePlan, FileRange

_BLOCK_BYTES = 2 << 20


@dataclass(frozen=True)
class Framed:
    """An open file of such records, the first of which is at the byte `start`.

    Attributes
    ----------
    head, sample
        The types of a record's head and of one sample.
    lengths
        Returns the number of samples that each of some heads announces; -1 if it is no head.
    scalars
        Returns the columns other than the samples, given the heads.
    """

    source: pa.NativeFile
    start: int
    head: np.dtype
    sample: np.dtype
    lengths: Callable[[np.ndarray], np.ndarray]
    scalars: Callable[[np.ndarray], Columns]

    def _size(self, length: int) -> int:
        return self.head.itemsize + length * self.sample.itemsize

    def length_at(self, at: int) -> int | None:
        """Return what the head at this byte announces; None if the file ends within it."""
        if at + self.head.itemsize > self.source.size():
            return None
        head = np.frombuffer(self.source.read_at(self.head.itemsize, at), self.head)
        length = int(self.lengths(head)[0])
        return length if length <= MAX_RECORD_LENGTH else -1

    def first_lengths(self, most: int = 8) -> list[int]:
        """Return the lengths of the first whole records; none unless each leads to the next."""
        found, at = [], self.start
        while len(found) < most and (length := self.length_at(at)) is not None:
            if length < 0:
                return found if len(found) > 2 else []  # The rest is damage, for `read` to report.
            if (at := at + self._size(length)) <= self.source.size():
                found.append(length)
        return found

    def _blocks(self, at: int, stop: int) -> Iterator[tuple[np.ndarray, pa.Array, int]]:
        """Yield the heads and the samples of the whole records, and the byte after them."""
        while at < stop and (length := self.length_at(at)) is not None:
            if length < 0:
                raise InputError(
                    f"it is damaged: no record begins at byte {at:,}, where the one before ends. "
                    "Copy it again, or cut it there."
                )
            if at + (size := self._size(length)) > stop:
                return
            data = self.source.read_at(min(max(_BLOCK_BYTES, size), stop - at), at)
            record = np.dtype([("head", self.head), ("samples", self.sample, (length,))])
            rows = np.frombuffer(data, record, len(data) // size)
            if length and (self.lengths(rows["head"]) == length).all():
                at += rows.nbytes
                yield rows["head"], arrow_array(rows["samples"]), at
            else:
                heads, samples, size = self._one_by_one(data)
                at += size
                yield heads, samples, at

    def _one_by_one(self, data: bytes) -> tuple[np.ndarray, pa.Array, int]:
        """Take apart records of different lengths, as from several boards."""
        heads, samples, lengths, at = [], [], [], 0
        while (body := at + self.head.itemsize) <= len(data):
            length = int(self.lengths(np.frombuffer(data, self.head, 1, at))[0])
            if length < 0 or (end := at + self._size(length)) > len(data):
                break
            heads.append(data[at:body])
            samples.append(data[body:end])
            lengths.append(length)
            at = end
        values = arrow_array(np.frombuffer(b"".join(samples), self.sample))
        return np.frombuffer(b"".join(heads), self.head), make_lists(values, np.array(lengths)), at

    def plan(self, path: str, options: ReadOptions) -> FilePlan:
        size, counts, end, layout = self.source.size(), Counter[int](), self.start, None
        for heads, samples, end in itertools.islice(self._blocks(self.start, size), 32):  # noqa: B007
            schema = to_arrow({**self.scalars(heads), "samples": samples}).schema
            layout = layout_of(schema, options, path)
            lengths, each = np.unique(self.lengths(heads), return_counts=True)
            counts.update(dict(zip(lengths.tolist(), each.tolist(), strict=True)))
            if not only_short_records(counts, options):
                break
        if layout is None:
            return FilePlan(warnings=[CUT_OFF] * (size > self.start))
        total = counts.total() * (size - self.start) // (end - self.start)
        length = max(counts)
        # Records of one length can be found without reading those before them.
        step, (rows, rest) = self._size(length), divmod(size - self.start, self._size(length))
        count = max(min(rows * length // PIECE_VALUES + 1, rows), 1)
        starts = [self.start + rows * i // count * step for i in range(count)]
        if len(counts) == 1 and all(
            self.length_at(at) == length for at in [*starts, size - rest - step]
        ):
            total, rest = rows, size - self._end_of_records(size - rest)  # Short ones may follow.
            ranges = [(a, b, (b - a) // step) for a, b in itertools.pairwise([*starts, size])]
        else:
            ranges, rest = [(self.start, size, total)], size - self._end_of_records(end)
        lengths = Counter({n: max(c * total // counts.total(), 1) for n, c in counts.items() if n})
        return FilePlan(layout, ranges, lengths, warnings=[CUT_OFF] * bool(rest))

    def plan_from(self, path: str, options: ReadOptions, start: int) -> FilePlan:
        """Plan the records that begin at or after a byte."""
        at = self._record_before(start, start)
        at = max((end for _, _, end in self._blocks(at, start)), default=at)
        if at < start:  # The byte lies within this record.
            at += self._size(self.length_at(at) or 0)
        found = replace(self, start=at).plan(path, options)
        # The few new records may all be short ones, which does not make the file one of those.
        return replace(found, lengths=self.plan(path, options).lengths) if start else found

    def whole_records(self, known: int) -> range:
        """Return the bytes of the whole records. One may be `known` to begin at some byte."""
        size = self.source.size()
        at = self._record_before(size, known)
        return range(self.start, max((end for _, _, end in self._blocks(at, size)), default=at))

    def _record_before(self, position: int, known: int) -> int:
        """Return a byte up to `position` where a record begins, as near as is quickly found."""
        length = self.length_at(self.start)
        if length is None or length < 0 or position <= self.start:
            return self.start
        rows = max((position - self.start) // (step := self._size(length)) - 1, 0)
        probes = {self.start + rows * i // 8 * step for i in range(9)}
        if all(self.length_at(at) == length for at in probes):
            return max(probes)
        if known > self.start and len(replace(self, start=known).first_lengths()) == 8:
            return known
        return self.start

    def _end_of_records(self, at: int) -> int:
        """Return where the whole records end. Only a short way is walked to find out."""
        if self.source.size() - at > 8 * _BLOCK_BYTES:
            return self.source.size()
        return max((end for _, _, end in self._blocks(at, self.source.size())), default=at)

    def read(self, piece: FileRange, options: ReadOptions) -> Iterator[EventBatch]:
        end, batch = piece.start, None
        for heads, samples, end in self._blocks(piece.start, piece.stop):  # noqa: B007
            yield (
                batch := events_of({**self.scalars(heads), "samples": samples}, piece.path, options)
            )
        if end < piece.stop:
            if batch is None or piece.stop < self.source.size():
                raise InputError(
                    f"it is damaged: the record at byte {end:,} runs into another. Copy it again."
                )
            yield unfinished(batch)
