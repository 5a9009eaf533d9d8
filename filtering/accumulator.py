"""One pass over the events: what to sum (`Sweep`), and the running sums (`Accumulator`)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from . import kernels
from ._native import frozen, length
from .histograms import bin_lookup
from .sums import Arrays, CellSums, blocks_of

#: Events of each cell that a sweep with `Sweep.draw` keeps.
SAMPLE_SIZE = 48
#: The columns of the ``counts`` array.
COUNTS = ("events", "selected", "saturated", "constant", "negative")


@dataclass(frozen=True)
class Sweep:
    """The constants of one pass, a row for each cell, and thereby which sums it makes.

    Attributes
    ----------
    gates
        (n, 4 + N), from `make_gates`. Gives ``counts`` and ``faulty``.
    sign
        The polarity, +1 or −1.
    measure
        What the threshold applies to: one of the ``kernels.BY_`` constants.
    residual
        (n, ndf, N), see `Filter.residual`: gives each selected event a Q².
    edges
        Gives ``histogram`` and ``total`` of that Q², or without one of the measure.
    cuts
        (n, 3), see `kernels.reject`. The sums below leave out the events that fail.
    frames, weighted, jitter
        From `correction.Frame.table`. Give ``moments``, and ``jitter`` if that is set.
    trend, products, draw
        Give ``trend``, ``products``, and ``tickets`` with ``sample``.
    """

    gates: np.ndarray
    sign: float = 1.0
    measure: int = kernels.BY_AMPLITUDE
    residual: np.ndarray | None = None
    edges: np.ndarray | None = None
    cuts: np.ndarray | None = None
    frames: np.ndarray | None = None
    weighted: bool = True
    jitter: bool = False
    trend: bool = False
    products: bool = False
    draw: bool = False

    @property
    def n_samples(self) -> int:
        return self.gates.shape[1] - kernels.OFC

    def zeros(self, cells: int) -> Arrays:
        """Return the sums of this many cells without events."""
        n = self.n_samples
        layout: dict[str, tuple[tuple[int, ...], type]] = {
            "counts": ((len(COUNTS),), np.int64),
            "faulty": ((), np.int64),
        }
        if self.edges is not None:
            layout |= {"histogram": ((len(self.edges),), np.uint32), "total": ((), float)}
        if self.frames is not None:
            layout["moments"] = ((5 + 3 * (n + 1),), float)
            layout["jitter"] = ((4 + n if self.jitter else 0,), float)
        if self.trend:
            layout["trend"] = ((3 + 2 * n,), float)
        if self.products:
            layout["products"] = ((1 + n + n * n,), float)
        if self.draw:
            layout["tickets"] = ((SAMPLE_SIZE,), np.uint64)
            layout["sample"] = ((SAMPLE_SIZE, n), np.float32)
        return {name: np.zeros((cells, *shape), kind) for name, (shape, kind) in layout.items()}


def make_gates(
    a: np.ndarray,
    pedestal: np.ndarray,
    threshold: np.ndarray | float,
    sign: float = 1.0,
    saturation: float | None = None,
) -> np.ndarray:
    """Pack what selects an event: OFCs (n, N), pedestals, thresholds in ADC, and the rails.

    `saturation` is the upper end of the ADC's range. Negative pulses on a positive pedestal
    run into 0 too, and for them a level at or below the pedestal is the lower end.
    """
    low, high = -np.inf, np.inf
    if saturation is not None:
        high = saturation
        if sign < 0:
            is_lower = saturation <= pedestal
            low = np.where(is_lower, saturation, np.where(pedestal > 0, 0, -np.inf))
            high = np.where(is_lower, np.inf, saturation)
    gates = np.empty((len(a), kernels.OFC + a.shape[1]))
    gates[:, kernels.PEDESTAL], gates[:, kernels.THRESHOLD] = pedestal, threshold
    gates[:, kernels.LOW_RAIL], gates[:, kernels.HIGH_RAIL] = low, high
    gates[:, kernels.OFC :] = np.nan_to_num(a)
    return gates


class Accumulator:
    """The sums of one thread over one sweep. Memory grows with the cells that it meets.

    Parameters
    ----------
    find_rows
        Takes the two key words of some cells and returns their rows in `sweep`, or −1 for
        cells whose events are only counted.
    """

    def __init__(
        self, sweep: Sweep, find_rows: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> None:
        self._sweep, self._find_rows = sweep, find_rows
        self._size = length(sweep.n_samples)
        self._used = self._rows_added = 0
        self._ledger = np.zeros((0, 8), np.int64)
        self._table = np.zeros(0, np.int32)
        self._arrays = sweep.zeros(0)
        del self._arrays["counts"]  # They are kept in the ledger.
        if sweep.edges is not None:
            self._bin_lookup = bin_lookup(sweep.edges)

        # A chunk of events stays in the processor's cache from one kernel to the next.
        self._chunk = chunk = max(4096, 120_000 // sweep.n_samples)
        self._slots, self._rows, self._events, self._bins = np.zeros(
            (4, chunk + kernels.AHEAD), np.int64
        )
        self._amplitudes, self._q2 = np.zeros((2, chunk))
        self._pulses = np.zeros((chunk, sweep.n_samples))
        self._no_sub, self._no_fault = np.zeros(chunk, np.int64), np.zeros(chunk, np.uint8)

    def expect(self, cell: np.ndarray, sub: np.ndarray) -> None:
        """Give these cells the first slots, so that their sums lie together in memory."""
        for start in range(0, len(cell), self._chunk):
            self._find_slots(cell[start : start + self._chunk], sub[start : start + self._chunk])

    def add(
        self,
        cell: np.ndarray,
        sub: np.ndarray | None,
        samples: np.ndarray,
        fault: np.ndarray | None = None,
    ) -> np.ndarray:
        """Add events: keys (n,), raw samples (n, N) and faults (n,). Return which were selected."""
        sweep = self._sweep
        if samples.shape != (len(cell), sweep.n_samples):
            raise ValueError(f"expected {len(cell)}×{sweep.n_samples} samples, not {samples.shape}")
        self._rows_added += len(cell)
        if self._rows_added >= 1 << 32 and "histogram" in self._arrays:
            self._arrays["histogram"] = self._arrays["histogram"].astype(np.int64, copy=False)
        selected, kept = np.empty(len(cell), np.int64), 0
        for start in range(0, len(cell), self._chunk):
            part = slice(start, start + self._chunk)
            size = len(cell[part])
            self._find_slots(cell[part], self._no_sub[:size] if sub is None else sub[part])
            if fault is not None:
                np.add.at(self._arrays["faulty"], self._slots[:size][fault[part] != 0], 1)
            count = kernels.select(
                self._size,
                frozen(samples[part]),
                frozen(self._no_fault if fault is None else fault[part]),
                self._ledger,
                frozen(sweep.gates),
                float(sweep.sign),
                int(sweep.measure),
                self._slots,
                self._rows,
                self._events,
                self._pulses,
                self._amplitudes,
            )
            np.add(self._events[:count], start, out=selected[kept : kept + count])
            kept += count
            if count:
                self._add_selected(count)
        return selected[:kept]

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
        self._used = kernels.find_slots(
            frozen(cell), frozen(sub), self._table, self._ledger, known, self._slots
        )
        if self._used > known:
            new = self._ledger[known : self._used]
            new[:, kernels.ROW] = self._find_rows(new[:, kernels.CELL], new[:, kernels.SUB])

    def _grow(self, capacity: int) -> None:
        for name, array in self._arrays.items():
            self._arrays[name] = _with_room(array[: self._used], capacity)
        self._ledger = _with_room(self._ledger[: self._used], capacity)
        self._table = np.zeros(1 << (3 * capacity).bit_length(), np.int32)
        cell, sub = (frozen(self._ledger[: self._used, word]) for word in (0, 1))
        slots = np.zeros(self._used + kernels.AHEAD, np.int64)
        kernels.find_slots(cell, sub, self._table, self._ledger, 0, slots)

    def blocks(self, blocks: int, every_cell: bool = True) -> Iterator[tuple[int, CellSums]]:
        """Yield the sums in at most this many blocks: of every cell met, or those with a pulse."""
        count = self._ledger[: self._used, kernels.EVENTS if every_cell else kernels.SELECTED]
        wanted = np.flatnonzero(count)
        cell, sub = (self._ledger[: self._used, word].copy() for word in (0, 1))
        for number, rows in blocks_of(cell[wanted], sub[wanted], blocks):
            slots = wanted[rows]
            arrays = {name: array.take(slots, axis=0) for name, array in self._arrays.items()}
            arrays["counts"] = self._ledger[slots, kernels.EVENTS :]
            yield number, CellSums(cell[slots], sub[slots], arrays)


def _with_room(array: np.ndarray, rows: int) -> np.ndarray:
    """Copy into zeroed rows that start on a cache line and cost no memory until written."""
    shape = (rows, *array.shape[1:])
    size = int(np.prod(shape)) * array.itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    wider = raw[start : start + size].view(array.dtype).reshape(shape)
    wider[: len(array)] = array
    return wider
