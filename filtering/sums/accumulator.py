"""One thread's part in a pass: it selects events and takes them through a request's steps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..compiled import cell_index, kernels
from ..compiled.jit import frozen, length
from .selected import Selected
from .sum_table import SumTable

#: Takes the two key words (the second may be None) and the raw samples of some events.
Keep = Callable[[np.ndarray, np.ndarray | None, np.ndarray], None]
#: The most events that wait in one thread's buckets.
MOST_WAITING = 1 << 22


class Accumulator:
    """Sums events by cell into a `SumTable`. Memory grows with the cells, not with the events.

    A detector's constants and sums are far larger than a processor's cache, and events come in
    any order. So they are first dealt into buckets by a hash of their key, and a bucket is summed
    when it is full: its cells then stay in the cache, which is four times as fast.

    Attributes
    ----------
    keep
        If set, it is given the events that are selected.
    """

    def __init__(self, table: SumTable) -> None:
        self.keep: Keep | None = None
        self._table, self._request = table, table.request
        self._requests = [r for r in (table.request, table.request.beside) if r is not None]
        n = self._request.n_samples
        self._size = length(n)
        # Large, since threads may wait for the GIL after each kernel. Not a power of two, or all
        # buckets would compete for the same lines of the cache.
        self._filled = np.zeros(len(table.bucket_locks), int)
        most = min(32_768, MOST_WAITING // len(self._filled), 262_144 // n)
        self._chunk = chunk = max(8192, 1 << most.bit_length() - 1) + 8
        self._buckets: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._selected, self._no_gain_phase = Selected(chunk, n), np.zeros(chunk, np.int64)
        self._slots = np.zeros(chunk + kernels.AHEAD, np.int64)

    @property
    def full_size(self) -> int:
        """About how many bytes the buckets take."""
        return len(self._filled) * self._chunk * (16 + 4 * self._request.n_samples)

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
        if fault is not None:
            good = fault == 0
            self._count_faulty(cell[~good], None if gain_phase is None else gain_phase[~good])
            cell, samples = cell[good], samples[good]
            gain_phase = None if gain_phase is None else gain_phase[good]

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
        waiting = np.flatnonzero(self._filled).tolist()
        while waiting:  # Threads that flush together must not queue behind one another.
            free = (n for n in waiting if not self._table.bucket_locks[n].locked())
            waiting.remove(number := next(free, waiting[0]))
            self._sum_bucket(number)
        self._buckets = None

    def _count_faulty(self, cell: np.ndarray, gain_phase: np.ndarray | None) -> None:
        slots = self._slots
        for start in range(0, len(cell), self._chunk):
            part = slice(start, start + self._chunk)
            second = self._no_gain_phase if gain_phase is None else gain_phase[part]
            self._table.find_slots(cell[part], second, slots)
            self._table.count_faulty(slots[: len(cell[part])])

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
        size, table, events = self._filled[number], self._table, self._selected
        cell, gain_phase, samples = (part[number, :size] for part in self._buckets or ())
        self._filled[number] = 0
        table.find_slots(cell, gain_phase if len(gain_phase) else self._no_gain_phase, self._slots)
        chosen = np.zeros(size, bool) if self.keep else None
        with table.bucket_locks[number]:
            for request in self._requests:
                how, main = (
                    (request.selection, request.sign, request.measure),
                    request is self._request,
                )
                given = (samples, self._slots[:size], table.cell_counts, how)
                if events.select(*given, counting=main, chosen=chosen if main else None):
                    for step in request.steps:
                        step.run(events, table.arrays)
        if self.keep and chosen is not None and len(rows := np.flatnonzero(chosen)):
            second = gain_phase[rows] if len(gain_phase) else None
            self.keep(cell[rows], second, samples.take(rows, axis=0))
