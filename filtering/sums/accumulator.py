"""One thread's part in a pass: it selects events and takes them through a request's steps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..compiled import cell_index, kernels
from ..compiled.jit import frozen, length
from .selected import Selected
from .steps import DrawPulses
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
        If set, it is given the events that are selected; or all those of the request's
        `likely_again`, if it names any.
    """

    def __init__(self, table: SumTable, of_noise: bool = False) -> None:
        """Serve the table's request, or its `SumRequest.noise`."""
        self.keep: Keep | None = None
        self._table, self._request = table, table.request
        served = (table.request.noise,) if of_noise else (table.request, table.request.beside)
        self._requests = [request for request in served if request is not None]
        steps = [step for request in self._requests for step in request.steps]
        self._ordered = any(isinstance(step, DrawPulses) and step.ordered for step in steps)
        n = self._request.n_samples
        self._size = length(n)
        # Large, since threads may wait for the GIL after each kernel. Not a power of two, or all
        # buckets would compete for the same lines of the cache.
        self._filled = np.zeros(len(table.bucket_locks), int)
        most = min(32_768, MOST_WAITING // len(self._filled), 262_144 // n)
        self._chunk = chunk = max(8192, 1 << most.bit_length() - 1) + 8
        self._buckets: tuple[np.ndarray, ...] | None = None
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
        rows_before: int = 0,
    ) -> None:
        """Add events: keys (n,), raw samples (n, N), and which of them (n,) are only counted.

        `rows_before` says where they stand in the input.
        """
        size = self._request.n_samples
        if samples.shape != (len(cell), size):
            raise ValueError(f"expected {len(cell)}×{size} samples, not {samples.shape}")
        order = rows_before + 1.0 + np.arange(len(cell) if self._ordered else 0)
        if fault is not None:
            good = fault == 0
            self._count_faulty(cell[~good], None if gain_phase is None else gain_phase[~good])
            cell, samples, order = cell[good], samples[good], order[good[: len(order)]]
            gain_phase = None if gain_phase is None else gain_phase[good]

        buckets = self._buckets_for(samples.dtype, gain_phase is not None)
        events = (
            frozen(cell),
            frozen(self._no_gain_phase[:0] if gain_phase is None else gain_phase),
            frozen(samples),
            order,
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
                np.empty((count, chunk * self._ordered)),
            )
        return held

    def _sum_bucket(self, number: int) -> None:
        size, table, events = self._filled[number], self._table, self._selected
        cell, gain_phase, samples, order = (part[number, :size] for part in self._buckets or ())
        events.record_order = order
        self._filled[number] = 0
        table.find_slots(cell, gain_phase if len(gain_phase) else self._no_gain_phase, self._slots)
        slots, keep, chosen = self._slots[:size], self.keep, []
        keeps_selected = keep is not None and self._request.likely_again is None
        with table.bucket_locks[number]:
            for request in self._requests:
                main = request is self._request
                how = (request.selection, request.sign, request.measure)
                traced = self._ordered or keeps_selected
                if events.select(
                    samples, slots, table.cell_counts, how, counting=main, traced=traced
                ):
                    chosen = events.records() if keeps_selected and main else chosen
                    for step in request.steps:
                        step.run(events, table.arrays)
        if keep and not keeps_selected:
            chosen = np.flatnonzero(table.likely_again.take(slots, mode="clip"))
        if keep and len(chosen):
            second = gain_phase.take(chosen) if len(gain_phase) else None
            keep(cell.take(chosen), second, samples.take(chosen, axis=0))
