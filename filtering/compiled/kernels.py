"""The kernels that take one event at a time. tests/filtering/sums restates each in NumPy.

Most of the work after `select` is done on many events at a time, in `tile_sums`.

Every kernel takes a `length` tuple first, so that it is compiled for the number of samples.
Sums are indexed by `slots`, the order in which a `SumTable` met the cells, and constants by
`rows`, the order of the `SumRequest`. Cells come in random order, so each loop prefetches the rows
that it will need `AHEAD` events later; `slots` and `rows` have that many spare entries.
"""

import numpy as np

from .jit import compiled, prefetch
from .simd import add_to, extremes, load, store, total

AHEAD = 12

# Columns of `cell_counts`, one cache line for each cell.
CELL, GAIN_PHASE, ROW, EVENTS, SELECTED, SATURATED, CONSTANT, NEGATIVE = range(8)
# Columns of the selection table, followed by the N amplitude OFCs.
PEDESTAL, THRESHOLD, LOW_RAIL, HIGH_RAIL, OFC = range(5)
# What the threshold applies to.
BY_AMPLITUDE, BY_PEAK, BY_RANGE = range(3)

Length = tuple[int, ...]


@compiled
def select(
    size: Length,
    samples: np.ndarray,
    cell_counts: np.ndarray,
    selection: np.ndarray,
    sign: float,
    measure: int,
    slots: np.ndarray,
    rows: np.ndarray,
    events: np.ndarray,
    pulses: np.ndarray,
    amplitudes: np.ndarray,
) -> int:
    """Count every event and keep those above threshold. Return how many were kept.

    The readable form of the amplitude is `Filter.amplitude`.
    `slots` is compacted in place; the last four arrays receive the kept events' rows, indices,
    pedestal-subtracted samples and amplitudes.
    """
    n = len(size)
    for i in range(len(samples)):
        prefetch(cell_counts, slots[i + AHEAD], 1)
        slot = np.uint64(slots[i])
        cell_counts[slot, EVENTS] += 1
        rows[i] = cell_counts[slot, ROW]
    kept = np.uint64(0)
    for i in range(len(samples)):
        prefetch(selection, rows[i + AHEAD], OFC + n)
        if rows[i] < 0:
            continue
        row, slot = np.uint64(rows[i]), np.uint64(slots[i])
        raw = load(samples, i, 0, size)
        low, high = extremes(raw)
        s = sign * (raw - selection[row, PEDESTAL])
        amplitude = total(load(selection, row, OFC, size) * s)
        if measure == BY_PEAK:
            amplitude = sign * ((high if sign > 0 else low) - selection[row, PEDESTAL])
        elif measure == BY_RANGE:
            amplitude = high - low
        if low == high:
            cell_counts[slot, CONSTANT] += 1
        if low <= selection[row, LOW_RAIL] or high >= selection[row, HIGH_RAIL]:
            cell_counts[slot, SATURATED] += 1
        elif amplitude > selection[row, THRESHOLD]:
            cell_counts[slot, SELECTED] += 1
            slots[kept], rows[kept], events[kept], amplitudes[kept] = slot, row, i, amplitude
            store(pulses, kept, 0, s)
            kept += np.uint64(1)
        elif amplitude < -selection[row, THRESHOLD]:
            cell_counts[slot, NEGATIVE] += 1
    return int(kept)


@compiled
def add_products(
    size: Length, count: int, slots: np.ndarray, pulses: np.ndarray, products: np.ndarray
) -> None:
    """Add to `Products`: 1, s and s·sᵀ, the sums of a mean and a covariance."""
    n = len(size)
    for i in range(count):
        prefetch(products, slots[i + AHEAD], 1 + n + n * n)
        slot = np.uint64(slots[i])
        products[slot, 0] += 1
        s = load(pulses, i, 0, size)
        add_to(products, slot, 1, s)
        for j in range(n):
            add_to(products, slot, 1 + n + j * n, pulses[i, j] * s)
