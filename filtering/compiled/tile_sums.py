"""The kernels that measure, cut and sum selected events, which `tiles` has sorted by cell.

`sums.steps` drives them, and tests/filtering/sums restates each in NumPy. A vector here holds one
quantity of `WIDTH` events, and a comparison gives 1 or 0 for each. Constants are indexed by a
cell's `ROW` in the request, and sums by its `SLOT` in the `SumTable`.
"""

import numpy as np

from .jit import compiled, inlined
from .simd import constant, load, minimum, store, total, where
from .tiles import CELLS_AHEAD, COUNT, ROW, SLOT, TILE, WIDTH, Tiles, fetch, tiles_of

#: The two sidebands, in multiples of the cut on Q²: from 1 to NEAR, and from FAR to 2·FAR.
NEAR, FAR = 2.0, 3.0
#: The last bits of a hash are kept free, to hold a place while the lowest hash is looked for.
MOST_PLACES = 1 << 13
#: The bits of a hash that only break ties.
_LOWER_BITS = np.uint64(28)


@compiled
def quality_factors(n: int, tiles: Tiles, residual: np.ndarray) -> None:
    """Set Q² as `Filter.quality_factor` does. Each row of `residual` is an (ndf, N) matrix."""
    cells, samples, width = tiles.cells, tiles.samples, residual.shape[1]
    for c in range(len(cells) - CELLS_AHEAD):
        fetch(residual, cells, c, ROW)
        row, (first, stop) = np.uint64(cells[c, ROW]), tiles_of(cells, c)
        for tile in range(first, stop):
            squares, at = constant(0.0, TILE), np.uint64(0)
            while at < np.uint64(width):
                unit = constant(0.0, TILE)
                for j in range(tile * n, tile * n + n):
                    unit = unit + residual[row, at] * load(samples, j, 0, TILE)
                    at += np.uint64(1)
                squares = squares + unit * unit
            store(tiles.q2, tile, 0, squares)


@compiled
def fill_histograms(
    tiles: Tiles,
    values: np.ndarray,
    edges: np.ndarray,
    first_bin: np.ndarray,
    histograms: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Histogram and sum values that are not negative; see `histograms.bin_lookup`."""
    cells, flat, kept = tiles.cells, values.reshape(-1), tiles.kept.reshape(-1).view(np.int64)
    leading = flat.view(np.uint64)
    for c in range(len(cells) - CELLS_AHEAD):
        fetch(histograms, cells, c, SLOT)
        slot, (first, stop) = np.uint64(cells[c, SLOT]), tiles_of(cells, c)
        summed = constant(0.0, TILE)
        for tile in range(first, stop):
            own = load(values, tile, 0, TILE)
            summed = summed + where(load(tiles.kept, tile, 0, TILE), own, constant(0.0, TILE))
        totals[slot] += total(summed)
        for i in range(np.uint64(first * WIDTH), np.uint64(first * WIDTH + cells[c, COUNT])):
            at = np.uint64(first_bin[(leading[i] >> np.uint64(48)) & np.uint64(0x7FFF)])
            while flat[i] >= edges[at + np.uint64(1)]:
                at += np.uint64(1)
            histograms[slot, at] += kept[i] != 0


@compiled
def reject(n: int, tiles: Tiles, cuts: np.ndarray) -> None:
    """Keep the events with Q² ≤ cut₀ + cut₁·Ã² and Ã ≤ cut₂.

    `shape.trial.set_cuts` sets the cuts of a calibration, where cut₂ is infinite. The noise
    measurement uses it.
    """
    cells = tiles.cells
    for c in range(len(cells) - CELLS_AHEAD):
        fetch(cuts, cells, c, ROW)
        row, (first, stop) = np.uint64(cells[c, ROW]), tiles_of(cells, c)
        for tile in range(first, stop):
            amplitude = load(tiles.amplitudes, tile, 0, TILE)
            cut = cuts[row, 0] + cuts[row, 1] * amplitude * amplitude
            good = (load(tiles.q2, tile, 0, TILE) <= cut) * (amplitude <= cuts[row, 2])
            store(tiles.kept, tile, 0, good * load(tiles.kept, tile, 0, TILE))
            store(tiles.amplitudes, tile, 0, where(good, amplitude, constant(1.0, TILE)))
            # With `where`, LLVM would store under a mask, which takes AMD's processors far longer.
            for j in range(tile * n, tile * n + n):
                store(tiles.samples, j, 0, good * load(tiles.samples, j, 0, TILE))


@compiled
def add_sidebands(
    n: int, tiles: Tiles, cuts: np.ndarray, limits: np.ndarray, weighted: bool, sums: np.ndarray
) -> None:
    """Add z·s of the events in each sideband. `cut_bias.hidden_outliers` reads the sums."""
    cells, zero = tiles.cells, constant(0.0, TILE)
    for c in range(len(cells) - CELLS_AHEAD):
        fetch(sums, cells, c, SLOT)
        fetch(cuts, cells, c, ROW)
        row, (first, stop) = np.uint64(cells[c, ROW]), tiles_of(cells, c)
        for tile in range(first, stop):
            amplitude, q2 = load(tiles.amplitudes, tile, 0, TILE), load(tiles.q2, tile, 0, TILE)
            squared, kept = amplitude * amplitude, load(tiles.kept, tile, 0, TILE)
            cut = cuts[row, 0] + cuts[row, 1] * squared
            for band in range(2):
                low, high = (FAR, 2 * FAR) if band else (1.0, NEAR)
                within = kept * ((q2 <= high * cut) - (q2 <= low * cut))
                if total(within):
                    z = within / amplitude
                    if weighted:
                        z = z * minimum(squared - limits[row, 0], constant(limits[row, 1], TILE))
                    for j in range(n):
                        zs = where(within, z * load(tiles.samples, tile * n + j, 0, TILE), zero)
                        sums[cells[c, SLOT], band * n + j] += total(zs)


@compiled
def add_moments(
    n: int,
    tiles: Tiles,
    estimators: np.ndarray,
    weighted: bool,
    moments: np.ndarray,
    jitter: np.ndarray,
) -> None:
    """Add to `Moments`, and to `Jitter` if that has columns. `shape.estimator` defines them.

    x/Ã is `Filter.pseudo_residuals`, and `Estimator.table` packs `estimators`.
    """
    cells, samples, zero = tiles.cells, tiles.samples, constant(0.0, TILE)
    m, k = n + 1, (estimators.shape[1] + n - 2) // (2 * n + 1)
    model, longest = 2 + (k - 1) * n, cells[:, COUNT].max()
    # Five vectors for each tile of a cell: the second and third fitted values, w, z and ω·t.
    work = np.zeros((longest // WIDTH + 1, 5 * WIDTH))
    for c in range(len(cells) - CELLS_AHEAD):
        fetch(estimators, cells, c, ROW)
        fetch(moments, cells, c, SLOT)
        fetch(jitter, cells, c, SLOT)
        own, slot = estimators[np.uint64(cells[c, ROW])], np.uint64(cells[c, SLOT])
        first, stop = tiles_of(cells, c)
        cap, timed = constant(own[1], TILE), -own[model + m + n] if k > 1 else 0.0
        used = sum_w = sum_w2 = sum_z2 = sum_slope = sum_omega = sum_t_slope = sum_zt = zero
        for tile in range(first, stop):
            for column in range(k - 1):
                value = zero
                for j in range(n):
                    ofc = own[np.uint64(2 + column * n + j)]
                    value = value + ofc * load(samples, tile * n + j, 0, TILE)
                store(work, tile - first, column * WIDTH, value)
            amplitude, kept = load(tiles.amplitudes, tile, 0, TILE), load(tiles.kept, tile, 0, TILE)
            inverse, w, slope = 1.0 / amplitude, kept, zero
            if weighted:
                w = kept * minimum(amplitude * amplitude - own[0], cap)
                slope = 2.0 * (kept - kept * (cap <= w)) - w * inverse * inverse
            z, t = w * inverse, timed * load(work, tile - first, 0, TILE)
            omega = z * inverse
            used, sum_w, sum_w2, sum_z2 = used + kept, sum_w + w, sum_w2 + w * w, sum_z2 + z * z
            sum_slope, sum_omega, sum_zt = sum_slope + slope, sum_omega + omega, sum_zt + z * t
            sum_t_slope = sum_t_slope + (slope - omega) * inverse * t
            store(work, tile - first, 2 * WIDTH, w)
            store(work, tile - first, 3 * WIDTH, z)
            store(work, tile - first, 4 * WIDTH, omega * t)
        moments[slot, 0] += total(used)
        moments[slot, 1] += total(sum_w)
        moments[slot, 2] += total(sum_w2)
        moments[slot, 3] += total(sum_z2)
        moments[slot, 4] += total(sum_slope)
        if jitter.shape[1]:
            jitter[slot, 0] += total(sum_omega)
            jitter[slot, 1] += total(sum_t_slope)
            jitter[slot, 2] += total(sum_zt)

        for j in range(m):
            at = np.uint64(model + j)
            second = own[at + np.uint64(m)] if k > 1 else 0.0
            third = own[at + np.uint64(2 * m)] if k > 2 else 0.0
            sum_zx = sum_zwx = sum_z2x2 = sum_omega_tx = zero
            for tile in range(first, stop):
                x = load(samples, tile * n + j, 0, TILE) if j < n else zero
                x = x - own[at] * load(tiles.amplitudes, tile, 0, TILE)
                x = x - second * load(work, tile - first, 0, TILE)
                x = x - third * load(work, tile - first, WIDTH, TILE)
                zx = load(work, tile - first, 3 * WIDTH, TILE) * x
                sum_zx, sum_z2x2 = sum_zx + zx, sum_z2x2 + zx * zx
                sum_zwx = sum_zwx + zx * load(work, tile - first, 2 * WIDTH, TILE)
                sum_omega_tx = sum_omega_tx + x * load(work, tile - first, 4 * WIDTH, TILE)
            moments[slot, np.uint64(5 + j)] += total(sum_zx)
            moments[slot, np.uint64(5 + m + j)] += total(sum_zwx)
            moments[slot, np.uint64(5 + 2 * m + j)] += total(sum_z2x2)
            if jitter.shape[1]:
                jitter[slot, np.uint64(3 + j)] += total(sum_omega_tx)


@compiled
def add_trend(n: int, tiles: Tiles, trend: np.ndarray) -> None:
    """Add to `Trend`: 1, Ã, Ã², s and Ã·s, for a straight-line fit of each sample against Ã."""
    cells, zero = tiles.cells, constant(0.0, TILE)
    for c in range(len(cells) - CELLS_AHEAD):
        fetch(trend, cells, c, SLOT)
        slot, (first, stop) = np.uint64(cells[c, SLOT]), tiles_of(cells, c)
        used = sum_a = sum_a2 = zero
        for tile in range(first, stop):
            kept = load(tiles.kept, tile, 0, TILE)
            amplitude = kept * load(tiles.amplitudes, tile, 0, TILE)
            used, sum_a, sum_a2 = used + kept, sum_a + amplitude, sum_a2 + amplitude * amplitude
        trend[slot, 0] += total(used)
        trend[slot, 1] += total(sum_a)
        trend[slot, 2] += total(sum_a2)
        for j in range(n):
            sum_s = sum_as = zero
            for tile in range(first, stop):
                s = load(tiles.samples, tile * n + j, 0, TILE)
                sum_s, sum_as = sum_s + s, sum_as + s * load(tiles.amplitudes, tile, 0, TILE)
            trend[slot, np.uint64(3 + j)] += total(sum_s)
            trend[slot, np.uint64(3 + n + j)] += total(sum_as)


@compiled
def draw_pulses(
    n: int,
    tiles: Tiles,
    mixers: np.ndarray,
    record_order: np.ndarray,
    hashes: np.ndarray,
    sample: np.ndarray,
    order: np.ndarray,
) -> None:
    """Keep each cell's events with the highest hashes. Place 0 has the lowest; 0 means free.

    The hash is of the samples, so the draw does not depend on the order of the events. Its upper
    bits come from the ratio of two weighted sums of them, without the last digits, so the draw
    does not depend on the unit of the samples either. The lower bits only break ties.

    Unless `record_order` is empty, each drawn event's entry in it is kept in `order`.
    """
    cells, places = tiles.cells, np.uint64(hashes.shape[1])
    sums = np.empty((2, WIDTH))
    bits, spare = sums.view(np.uint64), np.uint64(MOST_PLACES - 1)
    for c in range(len(cells) - CELLS_AHEAD):
        fetch(hashes, cells, c, SLOT)
        slot, (first, stop) = np.uint64(cells[c, SLOT]), tiles_of(cells, c)
        for tile in range(first, stop):
            above = below = constant(0.0, TILE)
            for j in range(np.uint64(n)):
                s = load(tiles.samples, tile * n + np.int64(j), 0, TILE)
                above, below = above + mixers[0, j] * s, below + mixers[1, j] * s
            store(sums, 0, 0, above / below)
            store(sums, 1, 0, below)
            for lane in range(WIDTH):
                upper = _mix(bits[0, lane] >> np.uint64(16)) << _LOWER_BITS
                if upper >> _LOWER_BITS < hashes[slot, 0] >> _LOWER_BITS:
                    continue  # Nearly every event ends here.
                value = upper | (_mix(bits[1, lane]) >> (np.uint64(64) - _LOWER_BITS)) | spare
                if value <= hashes[slot, 0] or not tiles.kept[tile, lane]:
                    continue
                # The event takes the place of the lowest, and changes places with the next lowest.
                hashes[slot, 0] = lowest = value
                for place in range(places):
                    lowest = min(lowest, (hashes[slot, place] & ~spare) | place)
                at = lowest & spare
                hashes[slot, 0], hashes[slot, at] = hashes[slot, at], value
                for j in range(np.uint64(n)):
                    sample[slot, 0, j] = sample[slot, at, j]
                    sample[slot, at, j] = tiles.samples[np.uint64(tile * n) + j, lane]
                if len(record_order):
                    order[slot, 0] = order[slot, at]
                    order[slot, at] = record_order[tiles.origins[tile, lane] // n]


@inlined
def _mix(value: np.uint64) -> np.uint64:
    value *= np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(32))) * np.uint64(0xD1342543DE82EF95)
    return value ^ (value >> np.uint64(29))
