"""The running sums of every cell that has been met, which several threads can share."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from ..compiled import cell_index, kernels
from .cell_sums import CellSums, blocks_of, sort_draws
from .request import SumRequest
from .selected import aligned_zeros

#: Takes the two key words of some cells and returns their rows in a request, or −1 for cells
#: whose events are only counted.
FindRows = Callable[[np.ndarray, np.ndarray], np.ndarray]
#: The sums leave this much room for cells that the request does not name.
SPARE_BYTES = 64 << 20


class SumTable:
    """The sums of one request, by *slot*: the order in which the cells were met.

    A cell belongs to one bucket, by a hash of its key. A thread holds that bucket's lock while it
    adds to the cell's sums, so threads that share a table rarely wait, and need its memory once.

    Attributes
    ----------
    cell_counts, arrays
        The keys and counts that `tiles.select` keeps, and the other sums. Both are replaced when
        the table grows, so they must be looked up under a bucket's lock.
    likely_again
        That of the request by slot, after `expect`. Its last entry stands for all further slots.
    """

    def __init__(self, request: SumRequest, find_rows: FindRows) -> None:
        self.request, self._find_rows = request, find_rows
        n, cells = request.n_samples, len(request.selection)
        buckets = min(256, max(32, 1 << (cells * n * n // 64_000).bit_length()))
        self.bucket_locks = [threading.Lock() for _ in range(buckets)]
        self._lock = threading.Lock()
        self._used = self._events = self._capacity = 0
        self._index = np.zeros(0, np.int32)
        self.cell_counts = np.zeros((0, 8), np.int64)
        self.likely_again = np.zeros(cells + 1, bool)
        self.arrays = request.zeros(0)
        del self.arrays["counts"]
        self._bytes_each = 128 + sum(array.nbytes for array in request.zeros(1).values())

    @property
    def full_size(self) -> int:
        """About how many bytes this takes once it has met every cell of the request."""
        return len(self.request.selection) * self._bytes_each

    def expect(self, cell: np.ndarray, gain_phase: np.ndarray) -> None:
        """Before any event, name the key of every row of the request, which spares `find_rows`."""
        self._grow_index(len(cell) + 40_000)
        self._grow_sums(len(cell))
        rows = cell_index.bucket_order(cell, gain_phase)  # A bucket's sums are then side by side.
        slots = np.zeros(len(cell) + kernels.AHEAD, np.int64)
        self._used = cell_index.find_slots(
            cell[rows], gain_phase[rows], self._index, self.cell_counts, 0, slots
        )
        self.cell_counts[slots[: len(cell)], kernels.ROW] = rows
        if self.request.likely_again is not None:
            self.likely_again[slots[: len(cell)]] = self.request.likely_again[rows]

    def find_slots(self, cell: np.ndarray, gain_phase: np.ndarray, slots: np.ndarray) -> None:
        """Set the slots of some events, making room for new cells. Hold no bucket's lock."""
        with self._lock:
            known = self._used
            if known + len(cell) > len(self.cell_counts):
                self._grow_index(max(2 * known, len(self.request.selection)) + len(cell))
            self._events += len(cell)
            if self._events >= 1 << 32:  # A histogram in 32 bits could overflow.
                self._widen()
            self._used = cell_index.find_slots(
                cell, gain_phase, self._index, self.cell_counts, known, slots
            )
            if self._used > known:
                new = self.cell_counts[known : self._used]
                keys = new[:, kernels.CELL], new[:, kernels.GAIN_PHASE]
                new[:, kernels.ROW] = self._find_rows(*keys)
                # Cells without a row are only counted, and in a later pass they may be nearly all.
                if self._used > self._capacity and new[:, kernels.ROW].max() >= 0:
                    self._grow_sums(self._used + known // 2)

    def count_faulty(self, slots: np.ndarray) -> None:
        """Count events that cannot be used."""
        with self._lock:
            np.add.at(self.arrays["faulty"], slots, 1)

    def blocks(self, blocks: int, every_cell: bool = True) -> Iterator[tuple[int, CellSums]]:
        """Give up the sums in at most this many blocks: of every cell met, or those with any."""
        counts = self.cell_counts[: self._used]
        counts[:, kernels.EVENTS] += self.arrays["faulty"][: self._used]
        wanted = counts[:, kernels.EVENTS if every_cell else kernels.SELECTED] > 0
        if self.request.noise is not None:  # Noise events are not counted.
            noise = self.arrays["noise_histogram"][: self._used]
            wanted[: len(noise)] |= noise.any(axis=1)
        wanted = np.flatnonzero(wanted)
        if wanted.max(initial=-1) >= self._capacity:
            self._grow_sums(self._used)
        cell, gain_phase = self._keys()
        slots = {n: wanted[r] for n, r in blocks_of(cell[wanted], gain_phase[wanted], blocks)}
        parts = {n: {"counts": counts[rows, kernels.EVENTS :]} for n, rows in slots.items()}
        while self.arrays:  # One array at a time, so that the whole is never there twice.
            name, array = self.arrays.popitem()
            for number, rows in slots.items():
                parts[number][name] = array.take(rows, axis=0)
            del array
        for number, rows in slots.items():
            sort_draws(parts[number])
            yield number, CellSums(cell[rows], gain_phase[rows], parts.pop(number))

    def _keys(self) -> tuple[np.ndarray, np.ndarray]:
        used = self.cell_counts[: self._used]
        return used[:, kernels.CELL].copy(), used[:, kernels.GAIN_PHASE].copy()

    @contextmanager
    def _alone(self) -> Iterator[None]:
        with ExitStack() as stack:
            for lock in self.bucket_locks:
                stack.enter_context(lock)
            yield

    def _widen(self) -> None:
        if narrow := [name for name, array in self.arrays.items() if array.dtype == np.uint32]:
            with self._alone():
                self.arrays |= {name: self.arrays[name].astype(np.int64) for name in narrow}

    def _grow_sums(self, cells: int) -> None:
        with self._alone():
            # Cells without a row have no sums, and rows of zeros cost nothing until copied.
            known = self.cell_counts[: min(self._used, self._capacity), kernels.ROW]
            summed = np.flatnonzero(known >= 0).max(initial=-1) + 1
            self._capacity = cells + min(40_000, SPARE_BYTES // self._bytes_each)
            for name in [name for name in self.arrays if name != "faulty"]:
                self.arrays[name] = _with_room(self.arrays[name][:summed], self._capacity)

    def _grow_index(self, capacity: int) -> None:
        with self._alone():
            self.arrays["faulty"] = _with_room(self.arrays["faulty"][: self._used], capacity)
            self.cell_counts = _with_room(self.cell_counts[: self._used], capacity)
            self._index = np.zeros(1 << (4 * capacity).bit_length(), np.int32)
            slots = np.zeros(self._used + kernels.AHEAD, np.int64)
            cell_index.find_slots(*self._keys(), self._index, self.cell_counts, 0, slots)


def _with_room(array: np.ndarray, rows: int) -> np.ndarray:
    wider = aligned_zeros((rows, *array.shape[1:]), array.dtype)
    wider[: len(array)] = array
    return wider
