"""Selecting events into the *tiles* that the kernels of `tile_sums` work on.

A tile holds `WIDTH` events of one cell side by side, so one vector instruction serves them all, and
a cell's constants are read and its sums written once for all its events. For records of N samples::

    samples[tile·N + j]      sample j of the tile's events
    amplitudes[tile], q2[tile]
    origins[tile]            where their records start among the raw ones, if that was asked for
    kept[tile]               1 for an event; 0 for one that is not selected or was cut, or none
    cells[c]                 the slot, the row, the places in use and the first tile of cell c

Where `kept` is 0 the samples are 0 and the amplitude 1, so that no sum meets a NaN there.
"""

from typing import NamedTuple

import numpy as np

from .jit import compiled, inlined, prefetch
from .kernels import (
    BY_PEAK,
    BY_RANGE,
    CONSTANT,
    EVENTS,
    HIGH_RAIL,
    LOW_RAIL,
    NEGATIVE,
    OFC,
    PEDESTAL,
    SATURATED,
    SELECTED,
    THRESHOLD,
)
from .kernels import ROW as REQUEST_ROW
from .simd import constant, load, minimum, pick, store, total, where

WIDTH = 16
#: Makes `load` and `constant` give a vector of a whole tile.
TILE = (0,) * WIDTH
# Columns of `Tiles.cells`.
SLOT, ROW, COUNT, FIRST = range(4)
#: Kernels start to fetch the constants and sums of the cell this many places ahead.
CELLS_AHEAD = 6


class Tiles(NamedTuple):
    """The arrays described above. `cells` has `CELLS_AHEAD` spare rows after the last cell."""

    cells: np.ndarray
    samples: np.ndarray
    amplitudes: np.ndarray
    q2: np.ndarray
    origins: np.ndarray
    kept: np.ndarray


@inlined
def tiles_of(cells: np.ndarray, c: int) -> tuple[int, int]:
    """Return the range of the tiles of cell c."""
    return cells[c, FIRST], cells[c + 1, FIRST]


@inlined
def fetch(table: np.ndarray, cells: np.ndarray, c: int, column: int) -> None:
    """Start to load the row of a table that a later cell will need, by its `SLOT` or `ROW`."""
    prefetch(table, cells[c + CELLS_AHEAD, column], table.shape[1])


@compiled
def sort_by_cell(
    n: int, slots: np.ndarray, seen: np.ndarray, cells: np.ndarray, starts: np.ndarray
) -> int:
    """List the cells of some records, and where each record of n samples starts, cell after cell.

    Return how many cells there are. `seen` has a zero for every slot, before and after.
    """
    found = 0
    for i in range(len(slots)):
        slot = np.uint64(slots[i])
        if seen[slot] == 0:
            cells[found, SLOT] = slot
            found += 1
        seen[slot] += 1
    start = 0
    for c in range(found):
        cells[c, COUNT] = seen[cells[c, SLOT]]
        seen[cells[c, SLOT]] = start
        start += cells[c, COUNT]
    for i in range(len(slots)):
        slot = np.uint64(slots[i])
        starts[np.uint64(seen[slot])] = i * n
        seen[slot] += 1
    for c in range(found):
        seen[cells[c, SLOT]] = 0
    return found


@compiled
def select(
    records: np.ndarray,
    starts: np.ndarray,
    cell_counts: np.ndarray,
    selection: np.ndarray,
    sign: float,
    measure: int,
    counting: bool,
    tiles: Tiles,
    traced: bool,
) -> int:
    """Count the raw records, and put those above threshold into tiles. Return the cells with any.

    The readable form of the amplitude is `Filter.amplitude`. `starts` and `tiles.cells` come from
    `sort_by_cell`. `Tiles.origins` are set only if `traced`.
    """
    cells, n, flat = tiles.cells, records.shape[1], records.reshape(-1)
    zero, one = constant(0.0, TILE), constant(1.0, TILE)
    lanes, pulses = np.arange(float(WIDTH)).reshape(1, -1), np.empty((n, WIDTH))
    found = tile = done = 0
    for i in range(0, len(flat), 64 // flat.itemsize):  # They are about to be read in any order.
        prefetch(flat, i, 1)
    for c in range(len(cells) - CELLS_AHEAD):
        if c + 2 * CELLS_AHEAD < len(cells):
            prefetch(cell_counts, cells[c + 2 * CELLS_AHEAD, SLOT], 1)
        if c + 2 * CELLS_AHEAD <= len(cells):
            ahead = cell_counts[cells[c + CELLS_AHEAD - 1, SLOT], REQUEST_ROW]
            prefetch(selection, ahead, OFC + n)
        slot, count, first = cells[c, SLOT], cells[c, COUNT], tile
        row, begin, done = cell_counts[slot, REQUEST_ROW], done, done + count
        cell_counts[slot, EVENTS] += count * counting
        if row < 0:
            continue
        own = np.uint64(row)
        pedestal, threshold = selection[own, PEDESTAL], selection[own, THRESHOLD]
        low_rail, high_rail = selection[own, LOW_RAIL], selection[own, HIGH_RAIL]
        selected = saturated = unchanging = negative = zero
        for at in range(begin, done, WIDTH):
            low = minus_high = constant(np.inf, TILE)
            amplitude = zero
            for j in range(n):
                value = pick(flat, starts, at, j, TILE)
                store(pulses, j, 0, sign * (value - pedestal))
                low, minus_high = minimum(value, low), minimum(zero - value, minus_high)
                amplitude = amplitude + selection[own, np.uint64(OFC + j)] * (value - pedestal)
            high, amplitude = zero - minus_high, sign * amplitude
            if measure == BY_PEAK:
                amplitude = sign * ((high if sign > 0 else low) - pedestal)
            elif measure == BY_RANGE:
                amplitude = high - low
            present = load(lanes, 0, 0, TILE) <= done - at - 1.0
            at_rail = where(low <= low_rail, one, high_rail <= high)
            usable = where(at_rail, zero, present)
            kept = where(amplitude <= threshold, zero, usable * (threshold <= amplitude))
            selected, saturated = selected + kept, saturated + present - usable
            unchanging = unchanging + present * (high <= low)
            negative = negative + where(-threshold <= amplitude, zero, usable - kept)
            if not total(kept):
                continue
            for j in range(n):
                store(tiles.samples, tile * n + j, 0, where(kept, load(pulses, j, 0, TILE), zero))
            store(tiles.amplitudes, tile, 0, where(kept, amplitude, one))
            store(tiles.kept, tile, 0, kept)
            for lane in range(WIDTH * traced):
                tiles.origins[tile, lane] = starts[np.uint64(at + lane)]
            tile, count = tile + 1, (tile - first) * WIDTH + min(WIDTH, done - at)
        if counting:
            cell_counts[slot, SELECTED] += np.int64(total(selected))
            cell_counts[slot, SATURATED] += np.int64(total(saturated))
            cell_counts[slot, CONSTANT] += np.int64(total(unchanging))
            cell_counts[slot, NEGATIVE] += np.int64(total(negative))
        if tile > first:
            cells[found, SLOT], cells[found, ROW] = slot, row
            cells[found, COUNT], cells[found, FIRST] = count, first
            found += 1
    cells[found, FIRST] = tile
    return found


@compiled
def copy_events(
    tiles: Tiles,
    into_tiles: bool,
    slots: np.ndarray,
    rows: np.ndarray,
    pulses: np.ndarray,
    amplitudes: np.ndarray,
    q2: np.ndarray,
    origins: np.ndarray,
) -> int:
    """Copy the kept events out of the tiles, one after another, or back in. Return how many."""
    cells, n, i = tiles.cells, pulses.shape[1], 0
    for c in range(len(cells) - CELLS_AHEAD):
        for place in range(cells[c, COUNT]):
            tile, lane = cells[c, FIRST] + place // WIDTH, place % WIDTH
            if into_tiles:
                tiles.amplitudes[tile, lane], tiles.q2[tile, lane] = amplitudes[i], q2[i]
                tiles.origins[tile, lane], tiles.kept[tile, lane] = origins[i], 1
                for j in range(n):
                    tiles.samples[tile * n + j, lane] = pulses[i, j]
                i += 1
            elif tiles.kept[tile, lane]:
                slots[i], rows[i] = cells[c, SLOT], cells[c, ROW]
                origins[i] = tiles.origins[tile, lane]
                amplitudes[i], q2[i] = tiles.amplitudes[tile, lane], tiles.q2[tile, lane]
                for j in range(n):
                    pulses[i, j] = tiles.samples[tile * n + j, lane]
                i += 1
    return i
