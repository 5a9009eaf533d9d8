"""The running sums of one thread over one `SumRequest`."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..compiled import cell_index, kernels
from ..compiled.jit import frozen, length
from .cell_sums import CellSums, blocks_of, sort_draws
from .request import SumRequest
from .steps import Selected

#: Takes the two key words (the second may be None) and the raw samples of some events.
Keep = Callable[[np.ndarray, np.ndarray | None, np.ndarray], None]


class Accumulator:
    """Sums events by cell. Memory grows with the cells that it meets, not with the events.

    A detector's constants and sums are far larger than a processor's cache, and events come in
    any order. So they are first dealt into buckets by a hash of their key, and a bucket is summed
    when it is full: its cells then stay in the cache, which is four times as fast.

    Parameters
    ----------
    find_rows
        Takes the two key words of some cells and returns their rows in `request`, or −1 for
        cells whose events are only counted.

    Attributes
    ----------
    keep
        If set, it is given the events that are selected.
    """

    def __init__(
        self, request: SumRequest, find_rows: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> None:
        self.keep: Keep | None = None
        self._request, self._find_rows = request, find_rows
        n, cells = request.n_samples, len(request.selection)
        self._size, self._selection = length(n), frozen(request.selection)
        self._used = self._rows_added = 0
        self._cell_counts = np.zeros((0, 8), np.int64)
        self._table = np.zeros(0, np.int32)
        self._arrays = request.zeros(0)
        del self._arrays["counts"]  # They are kept in the cell_counts.

        # Large, since threads may wait for the GIL after each kernel. Not a power of two, or all
        # buckets would compete for the same lines of the cache.
        self._chunk = chunk = max(8192, min(32_768, 1 << (262_144 // n).bit_length() - 1)) + 8
        self._filled = np.zeros(min(256, max(32, 1 << (cells * n * n // 64_000).bit_length())), int)
        self._buckets: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._selected, self._no_gain_phase = Selected(chunk, n), np.zeros(chunk, np.int64)
        self._slots = self._selected.slots

    @property
    def full_size(self) -> int:
        """About how many bytes this takes once it has met every cell of the request."""
        each = 128 + sum(array.nbytes for array in self._request.zeros(1).values())
        buckets = len(self._filled) * self._chunk * (16 + 4 * self._request.n_samples)
        return len(self._request.selection) * each + buckets

    def expect(self, cell: np.ndarray, gain_phase: np.ndarray) -> None:
        """Before any event, name the key of every row of the request, which spares `find_rows`."""
        self._grow(len(cell) + self._chunk)
        slots = np.zeros(len(cell) + kernels.AHEAD, np.int64)
        self._used = cell_index.find_slots(
            cell.copy(), gain_phase.copy(), self._table, self._cell_counts, 0, slots
        )
        self._cell_counts[slots[: len(cell)], kernels.ROW] = np.arange(len(cell))

    def add(
        self,
        cell: np.ndarray,
        gain_phase: np.ndarray | None,
        samples: np.ndarray,
        fault: np.ndarray | None = None,
    ) -> None:
        """Add events: keys (n,), raw samples (n, N), and which of them (n,) are only counted."""
        size = self._request.n_samples
        if samples.shape != (len(cell), size):
            raise ValueError(f"expected {len(cell)}×{size} samples, not {samples.shape}")
        self._rows_added += len(cell)
        if self._rows_added >= 1 << 32:  # A histogram in 32 bits could overflow.
            narrow = {name: a for name, a in self._arrays.items() if a.dtype == np.uint32}
            self._arrays |= {name: a.astype(np.int64) for name, a in narrow.items()}
        if fault is not None:
            good = fault == 0
            self._count_faulty(cell[~good], None if gain_phase is None else gain_phase[~good])
            cell, gain_phase, samples = (
                cell[good],
                None if gain_phase is None else gain_phase[good],
                samples[good],
            )

        buckets = self._buckets_for(samples.dtype, gain_phase is not None)
        events = (
            frozen(cell),
            frozen(self._no_gain_phase[:0] if gain_phase is None else gain_phase),
            frozen(samples),
        )
        start = 0
        while start < len(cell):
            start, full = cell_index.deal(self._size, start, *events, self._filled, *buckets)
            if full >= 0:
                self._sum_bucket(full)

    def flush(self) -> None:
        """Sum the events that still wait in buckets."""
        for number in np.flatnonzero(self._filled).tolist():
            self._sum_bucket(number)
        self._buckets = None

    def blocks(self, blocks: int, every_cell: bool = True) -> Iterator[tuple[int, CellSums]]:
        """Yield the sums in at most this many blocks: of every cell met, or those with a pulse."""
        self.flush()
        count = self._cell_counts[: self._used, kernels.EVENTS if every_cell else kernels.SELECTED]
        wanted = np.flatnonzero(count)
        cell, gain_phase = self._keys()
        for number, rows in blocks_of(cell[wanted], gain_phase[wanted], blocks):
            slots = wanted[rows]
            arrays = {name: array.take(slots, axis=0) for name, array in self._arrays.items()}
            arrays["counts"] = self._cell_counts[slots, kernels.EVENTS :]
            sort_draws(arrays)
            yield number, CellSums(cell[slots], gain_phase[slots], arrays)

    def _parts(self, events: int) -> Iterator[slice]:
        return (slice(start, start + self._chunk) for start in range(0, events, self._chunk))

    def _keys(self) -> tuple[np.ndarray, np.ndarray]:
        used = self._cell_counts[: self._used]
        return used[:, kernels.CELL].copy(), used[:, kernels.GAIN_PHASE].copy()

    def _count_faulty(self, cell: np.ndarray, gain_phase: np.ndarray | None) -> None:
        for part in self._parts(len(cell)):
            self._find_slots(
                cell[part], self._no_gain_phase if gain_phase is None else gain_phase[part]
            )
            slots = self._slots[: len(cell[part])]
            np.add.at(self._arrays["faulty"], slots, 1)
            np.add.at(self._cell_counts[:, kernels.EVENTS], slots, 1)

    def _buckets_for(self, dtype: np.dtype, has_gain_phase: bool) -> tuple[np.ndarray, ...]:
        held = self._buckets
        if held is None or (held[2].dtype, bool(held[1].size)) != (dtype, has_gain_phase):
            self.flush()
            count, chunk = len(self._filled), self._chunk
            self._buckets = held = (
                np.empty((count, chunk), np.int64),
                np.empty((count, chunk * has_gain_phase), np.int64),
                np.empty((count, chunk, self._request.n_samples), dtype),
            )
        return held

    def _sum_bucket(self, number: int) -> None:
        size, request = self._filled[number], self._request
        cell, gain_phase, samples = (part[number, :size] for part in self._buckets or ())
        self._filled[number] = 0
        self._find_slots(cell, gain_phase if len(gain_phase) else self._no_gain_phase)
        constants = (self._cell_counts, self._selection, float(request.sign), int(request.measure))
        e = self._selected
        kept = (e.slots, e.rows, e.scratch, e.pulses, e.amplitudes)
        e.count = kernels.select(self._size, samples, *constants, *kept)
        if e.count and self.keep:
            rows = e.scratch[: e.count]
            second = gain_phase[rows] if len(gain_phase) else None
            self.keep(cell[rows], second, samples.take(rows, axis=0))
        for step in request.steps if e.count else ():
            step.run(e, self._arrays)

    def _find_slots(self, cell: np.ndarray, gain_phase: np.ndarray) -> None:
        known = self._used
        if known + len(cell) > len(self._cell_counts):
            self._grow(max(2 * known, len(self._request.selection)) + self._chunk)
        self._used = cell_index.find_slots(
            cell, gain_phase, self._table, self._cell_counts, known, self._slots
        )
        if self._used > known:
            new = self._cell_counts[known : self._used]
            new[:, kernels.ROW] = self._find_rows(new[:, kernels.CELL], new[:, kernels.GAIN_PHASE])

    def _grow(self, capacity: int) -> None:
        # Cells without a row have no sums, and rows of zeros cost nothing until they are copied.
        summed = (
            np.flatnonzero(self._cell_counts[: self._used, kernels.ROW] >= 0).max(initial=-1) + 1
        )
        for name, array in self._arrays.items():
            kept = array[: self._used if name == "faulty" else summed]
            self._arrays[name] = _with_room(kept, capacity)
        self._cell_counts = _with_room(self._cell_counts[: self._used], capacity)
        self._table = np.zeros(1 << (4 * capacity).bit_length(), np.int32)
        slots = np.zeros(self._used + kernels.AHEAD, np.int64)
        cell_index.find_slots(*self._keys(), self._table, self._cell_counts, 0, slots)


def _with_room(array: np.ndarray, rows: int) -> np.ndarray:
    """Copy into zeroed rows that start on a cache line and cost no memory until written."""
    shape = (rows, *array.shape[1:])
    size = int(np.prod(shape)) * array.itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    wider = raw[start : start + size].view(array.dtype).reshape(shape)
    wider[: len(array)] = array
    return wider
