"""The running sums of one thread over one `Sweep`."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from . import kernels, lookup
from ._native import frozen, length
from .histograms import bin_lookup
from .sums import CellSums, blocks_of
from .sweep import Sweep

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
        Takes the two key words of some cells and returns their rows in `sweep`, or −1 for
        cells whose events are only counted.

    Attributes
    ----------
    keep
        If set, it is given the events that are selected.
    """

    def __init__(
        self, sweep: Sweep, find_rows: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> None:
        self.keep: Keep | None = None
        self._sweep, self._find_rows = sweep, find_rows
        n, cells = sweep.n_samples, len(sweep.gates)
        self._size, self._gates = length(n), frozen(sweep.gates)
        self._used = self._rows_added = 0
        self._ledger = np.zeros((0, 8), np.int64)
        self._table = np.zeros(0, np.int32)
        self._arrays = sweep.zeros(0)
        del self._arrays["counts"]  # They are kept in the ledger.
        if sweep.edges is not None:
            self._bin_lookup = bin_lookup(sweep.edges)

        # Large, since threads may wait for the GIL after each kernel. Not a power of two, or all
        # buckets would compete for the same lines of the cache.
        self._chunk = chunk = max(8192, min(32_768, 1 << (262_144 // n).bit_length() - 1)) + 8
        self._filled = np.zeros(min(256, max(32, 1 << (cells * n * n // 64_000).bit_length())), int)
        self._buckets: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._slots, self._rows, self._events, self._bins = np.zeros(
            (4, chunk + kernels.AHEAD), np.int64
        )
        self._amplitudes, self._q2 = np.zeros((2, chunk))
        self._pulses, self._no_sub = np.zeros((chunk, n)), np.zeros(chunk, np.int64)

    @property
    def full_size(self) -> int:
        """About how many bytes this takes once it has met every cell of the sweep."""
        each = 128 + sum(array.nbytes for array in self._sweep.zeros(1).values())
        buckets = len(self._filled) * self._chunk * (16 + 4 * self._sweep.n_samples)
        return len(self._sweep.gates) * each + buckets

    def expect(self, cell: np.ndarray, sub: np.ndarray) -> None:
        """Before any event, name the key of every row of the sweep, which spares `find_rows`."""
        self._grow(len(cell) + self._chunk)
        slots = np.zeros(len(cell) + kernels.AHEAD, np.int64)
        self._used = lookup.find_slots(cell.copy(), sub.copy(), self._table, self._ledger, 0, slots)
        self._ledger[slots[: len(cell)], kernels.ROW] = np.arange(len(cell))

    def add(
        self,
        cell: np.ndarray,
        sub: np.ndarray | None,
        samples: np.ndarray,
        fault: np.ndarray | None = None,
    ) -> None:
        """Add events: keys (n,), raw samples (n, N), and which of them (n,) are only counted."""
        size = self._sweep.n_samples
        if samples.shape != (len(cell), size):
            raise ValueError(f"expected {len(cell)}×{size} samples, not {samples.shape}")
        self._rows_added += len(cell)
        if self._rows_added >= 1 << 32 and "histogram" in self._arrays:
            self._arrays["histogram"] = self._arrays["histogram"].astype(np.int64, copy=False)
        if fault is not None:
            good = fault == 0
            self._count_faulty(cell[~good], None if sub is None else sub[~good])
            cell, sub, samples = cell[good], None if sub is None else sub[good], samples[good]

        buckets = self._buckets_for(samples.dtype, sub is not None)
        events = frozen(cell), frozen(self._no_sub[:0] if sub is None else sub), frozen(samples)
        start = 0
        while start < len(cell):
            start, full = lookup.deal(self._size, start, *events, self._filled, *buckets)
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
        count = self._ledger[: self._used, kernels.EVENTS if every_cell else kernels.SELECTED]
        wanted = np.flatnonzero(count)
        cell, sub = self._keys()
        for number, rows in blocks_of(cell[wanted], sub[wanted], blocks):
            slots = wanted[rows]
            arrays = {name: array.take(slots, axis=0) for name, array in self._arrays.items()}
            arrays["counts"] = self._ledger[slots, kernels.EVENTS :]
            yield number, CellSums(cell[slots], sub[slots], arrays)

    def _parts(self, events: int) -> Iterator[slice]:
        return (slice(start, start + self._chunk) for start in range(0, events, self._chunk))

    def _keys(self) -> tuple[np.ndarray, np.ndarray]:
        used = self._ledger[: self._used]
        return used[:, kernels.CELL].copy(), used[:, kernels.SUB].copy()

    def _count_faulty(self, cell: np.ndarray, sub: np.ndarray | None) -> None:
        for part in self._parts(len(cell)):
            self._find_slots(cell[part], self._no_sub if sub is None else sub[part])
            slots = self._slots[: len(cell[part])]
            np.add.at(self._arrays["faulty"], slots, 1)
            np.add.at(self._ledger[:, kernels.EVENTS], slots, 1)

    def _buckets_for(self, dtype: np.dtype, has_sub: bool) -> tuple[np.ndarray, ...]:
        held = self._buckets
        if held is None or (held[2].dtype, bool(held[1].size)) != (dtype, has_sub):
            self.flush()
            count, chunk = len(self._filled), self._chunk
            self._buckets = held = (
                np.empty((count, chunk), np.int64),
                np.empty((count, chunk * has_sub), np.int64),
                np.empty((count, chunk, self._sweep.n_samples), dtype),
            )
        return held

    def _sum_bucket(self, number: int) -> None:
        size, sweep = self._filled[number], self._sweep
        cell, sub, samples = (part[number, :size] for part in self._buckets or ())
        self._filled[number] = 0
        self._find_slots(cell, sub if len(sub) else self._no_sub)
        constants = (self._ledger, self._gates, float(sweep.sign), int(sweep.measure))
        kept = (self._slots, self._rows, self._events, self._pulses, self._amplitudes)
        if count := kernels.select(self._size, samples, *constants, *kept):
            if self.keep:
                rows = self._events[:count]
                self.keep(cell[rows], sub[rows] if len(sub) else None, samples.take(rows, axis=0))
            self._add_selected(count)

    def _add_selected(self, count: int) -> None:
        sweep, sums, size = self._sweep, self._arrays, self._size
        slots, rows, pulses, amplitudes = self._slots, self._rows, self._pulses, self._amplitudes
        if sweep.residual is not None:
            freedom = length(sweep.residual.shape[1])
            residual = frozen(sweep.residual.reshape(len(sweep.residual), -1))
            kernels.quality_factors(size, freedom, count, rows, pulses, residual, self._q2)
        if sweep.edges is not None:
            values = amplitudes if sweep.residual is None else self._q2
            kernels.fill_histograms(
                count,
                slots,
                values,
                *self._bin_lookup,
                self._bins,
                sums["histogram"],
                sums["total"],
            )
        if sweep.cuts is not None:
            cuts = frozen(sweep.cuts)
            count = kernels.reject(size, count, slots, rows, pulses, amplitudes, self._q2, cuts)
        if sweep.frames is not None:
            n = sweep.n_samples
            fitted = length((sweep.frames.shape[1] + n - 2) // (2 * n + 1))
            constants = (frozen(sweep.frames), bool(sweep.weighted))
            events = (count, slots, rows, pulses, amplitudes)
            kernels.add_moments(size, fitted, *events, *constants, sums["moments"], sums["jitter"])
        if sweep.trend:
            kernels.add_trend(size, count, slots, pulses, amplitudes, sums["trend"])
        if sweep.products:
            kernels.add_products(size, count, slots, pulses, sums["products"])
        if sweep.draw:
            kernels.draw_sample(size, count, slots, pulses, sums["tickets"], sums["sample"])

    def _find_slots(self, cell: np.ndarray, sub: np.ndarray) -> None:
        known = self._used
        if known + len(cell) > len(self._ledger):
            self._grow(max(2 * known, len(self._sweep.gates)) + self._chunk)
        self._used = lookup.find_slots(cell, sub, self._table, self._ledger, known, self._slots)
        if self._used > known:
            new = self._ledger[known : self._used]
            new[:, kernels.ROW] = self._find_rows(new[:, kernels.CELL], new[:, kernels.SUB])

    def _grow(self, capacity: int) -> None:
        # Cells without a row have no sums, and rows of zeros cost nothing until they are copied.
        summed = np.flatnonzero(self._ledger[: self._used, kernels.ROW] >= 0).max(initial=-1) + 1
        for name, array in self._arrays.items():
            kept = array[: self._used if name == "faulty" else summed]
            self._arrays[name] = _with_room(kept, capacity)
        self._ledger = _with_room(self._ledger[: self._used], capacity)
        self._table = np.zeros(1 << (4 * capacity).bit_length(), np.int32)
        slots = np.zeros(self._used + kernels.AHEAD, np.int64)
        lookup.find_slots(*self._keys(), self._table, self._ledger, 0, slots)


def _with_room(array: np.ndarray, rows: int) -> np.ndarray:
    """Copy into zeroed rows that start on a cache line and cost no memory until written."""
    shape = (rows, *array.shape[1:])
    size = int(np.prod(shape)) * array.itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    wider = raw[start : start + size].view(array.dtype).reshape(shape)
    wider[: len(array)] = array
    return wider
