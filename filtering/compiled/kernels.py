"""The per-event kernels. `sums.steps` drives them; tests/filtering restates each in NumPy.

Every kernel takes a `length` tuple first, so that it is compiled for the number of samples.
Sums are indexed by `slots`, the order in which an accumulator met the cells, and constants by
`rows`, the order of the `SumRequest`. Cells come in random order, so each loop prefetches the rows
that it will need `AHEAD` events later; `slots` and `rows` have that many spare entries.
"""

import numpy as np

from .jit import compiled, prefetch
from .simd import add_to, extremes, last, load, store, total, with_zero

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
def quality_factors(
    size: Length,
    freedom: Length,
    count: int,
    rows: np.ndarray,
    pulses: np.ndarray,
    residual: np.ndarray,
    q2: np.ndarray,
) -> None:
    """Set q2 as `Filter.quality_factor` does. Each row of `residual` is an (ndf, N) matrix."""
    n, ndf = len(size), len(freedom)
    for i in range(count):
        prefetch(residual, rows[i + AHEAD], ndf * n)
        s, squares = load(pulses, i, 0, size), 0.0
        for k in range(ndf):
            unit = total(load(residual, rows[i], k * n, size) * s)
            squares += unit * unit
        q2[i] = squares


@compiled
def fill_histograms(
    count: int,
    slots: np.ndarray,
    values: np.ndarray,
    edges: np.ndarray,
    first_bin: np.ndarray,
    bins: np.ndarray,
    histograms: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Histogram and sum values that are not negative; see `histograms.bin_lookup`."""
    leading = values.view(np.uint64)
    width = histograms.shape[1]
    for i in range(count):
        at = np.uint64(first_bin[(leading[i] >> np.uint64(48)) & np.uint64(0x7FFF)])
        while values[i] >= edges[at + np.uint64(1)]:
            at += np.uint64(1)
        bins[i] = slots[i] * width + np.int64(at)
    flat = histograms.reshape(-1)
    for i in range(count):
        prefetch(flat, bins[i + AHEAD], 1)
        flat[np.uint64(bins[i])] += 1
        totals[np.uint64(slots[i])] += values[i]


@compiled
def reject(
    size: Length,
    count: int,
    slots: np.ndarray,
    rows: np.ndarray,
    pulses: np.ndarray,
    amplitudes: np.ndarray,
    q2: np.ndarray,
    cuts: np.ndarray,
) -> int:
    """Keep, in place, the events with Q² ≤ cut₀ + cut₁·Ã² and Ã ≤ cut₂. Return how many.

    `shape.q2_cuts` chooses the cuts.
    """
    kept = 0
    for i in range(count):
        row, amplitude = rows[i], amplitudes[i]
        good = (q2[i] <= cuts[row, 0] + cuts[row, 1] * amplitude**2) & (amplitude <= cuts[row, 2])
        slots[kept], rows[kept], amplitudes[kept], q2[kept] = slots[i], row, amplitude, q2[i]
        store(pulses, kept, 0, load(pulses, i, 0, size))
        kept += good
    return kept


@compiled
def add_moments(
    size: Length,
    fitted: Length,
    count: int,
    slots: np.ndarray,
    rows: np.ndarray,
    pulses: np.ndarray,
    amplitudes: np.ndarray,
    estimators: np.ndarray,
    weighted: bool,
    moments: np.ndarray,
    jitter: np.ndarray,
) -> None:
    """Add to `Moments`, and to `Jitter` if that has columns. `shape.estimator` defines them.

    x/Ã is `Filter.pseudo_residuals`, and `Estimator.table` packs `estimators`.
    """
    n, k = len(size), len(fitted)
    m, model = n + 1, 2 + (k - 1) * n
    wide = (*size, 0)
    for i in range(count):
        prefetch(estimators, rows[i + AHEAD], model + k * m)
        prefetch(moments, slots[i + AHEAD], 5 + 3 * m)
        row, slot, amplitude = np.uint64(rows[i]), np.uint64(slots[i]), amplitudes[i]
        s = load(pulses, i, 0, size)
        x = with_zero(s - amplitude * load(estimators, row, model, size))
        for column in range(1, k):
            value = total(load(estimators, row, 2 + (column - 1) * n, size) * s)
            x = x - value * load(estimators, row, model + column * m, wide)

        inverse = 1 / amplitude
        weight, slope = 1.0, 0.0
        if weighted:
            weight = min(amplitude**2 - estimators[row, 0], estimators[row, 1])
            slope = 2.0 * (weight < estimators[row, 1]) - weight * inverse**2
        z = weight * inverse
        moments[slot, 0] += 1
        moments[slot, 1] += weight
        moments[slot, 2] += weight * weight
        moments[slot, 3] += z * z
        moments[slot, 4] += slope
        zx = z * x
        add_to(moments, slot, 5, zx)
        add_to(moments, slot, 5 + m, zx * weight)
        add_to(moments, slot, 5 + 2 * m, zx * zx)
        if jitter.shape[1]:
            share = z * inverse
            jitter[slot, 0] += share
            jitter[slot, 1] += (slope - share) * inverse * last(x)
            jitter[slot, 2] += z * last(x)
            add_to(jitter, slot, 3, share * last(x) * x)


@compiled
def add_trend(
    size: Length,
    count: int,
    slots: np.ndarray,
    pulses: np.ndarray,
    amplitudes: np.ndarray,
    trend: np.ndarray,
) -> None:
    """Add to `Trend`: 1, Ã, Ã², s and Ã·s, for a straight-line fit of each sample against Ã."""
    n = len(size)
    for i in range(count):
        prefetch(trend, slots[i + AHEAD], 3 + 2 * n)
        slot, amplitude = np.uint64(slots[i]), amplitudes[i]
        trend[slot, 0] += 1
        trend[slot, 1] += amplitude
        trend[slot, 2] += amplitude * amplitude
        s = load(pulses, i, 0, size)
        add_to(trend, slot, 3, s)
        add_to(trend, slot, 3 + n, amplitude * s)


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
