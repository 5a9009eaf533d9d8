"""Sorting selected events by cell, into the *tiles* that the kernels of `tile_sums` work on.

A tile holds `WIDTH` events of one cell side by side, so one vector instruction serves them all, and
a cell's constants are read and its sums written once for all its events. For records of N samples::

    samples[tile·N + j]      sample j of the tile's events
    amplitudes[tile], q2[tile]
    kept[tile]               1 for an event; 0 for one that was cut, and for a free place
    cells[c]                 the slot, the row, the count of events and the first tile of cell c

Where `kept` is 0 the samples are 0 and the amplitude 1, so that no sum meets a NaN there.
"""

from typing import NamedTuple

import numpy as np

from .jit import compiled, prefetch
from .kernels import Length
from .simd import constant, load, store

WIDTH = 16
#: Makes `load` and `constant` give a vector of a whole tile.
TILE = (0,) * WIDTH
# Columns of `Tiles.cells`.
SLOT, ROW, COUNT, FIRST = range(4)
#: Kernels start to fetch the constants and sums of the cell this many places ahead.
CELLS_AHEAD = 2


class Tiles(NamedTuple):
    """The arrays described above. `cells` has `CELLS_AHEAD` spare rows after the last cell."""

    cells: np.ndarray
    samples: np.ndarray
    amplitudes: np.ndarray
    q2: np.ndarray
    kept: np.ndarray


@compiled
def tiles_of(cells: np.ndarray, c: int) -> tuple[int, int]:
    """Return the range of the tiles of cell c."""
    return cells[c, FIRST], cells[c + 1, FIRST]


@compiled
def fetch(table: np.ndarray, cells: np.ndarray, c: int, column: int) -> None:
    """Start to load the row of a table that a later cell will need, by its `SLOT` or `ROW`."""
    prefetch(table, cells[c + CELLS_AHEAD, column], table.shape[1])


@compiled
def count_by_cell(
    count: int, slots: np.ndarray, rows: np.ndarray, seen: np.ndarray, cells: np.ndarray
) -> int:
    """Fill `cells`, and return how many there are. `seen`, by slot, goes from 0 to 1 + c."""
    found = 0
    for i in range(count):
        slot = np.uint64(slots[i])
        if not seen[slot]:
            cells[found, SLOT], cells[found, ROW], cells[found, COUNT] = slot, rows[i], 0
            found += 1
            seen[slot] = found
        cells[np.uint64(seen[slot] - 1), COUNT] += 1
    cells[0, FIRST] = 0
    for c in range(found):
        cells[c + 1, FIRST] = cells[c, FIRST] + (cells[c, COUNT] + WIDTH - 1) // WIDTH
    return found


@compiled
def find_places(
    count: int,
    slots: np.ndarray,
    seen: np.ndarray,
    cells: np.ndarray,
    events: np.ndarray,
) -> None:
    """Write each event's index into its place (tile·WIDTH + lane) of `events`, and clear `seen`."""
    for c in range(len(cells) - CELLS_AHEAD):
        seen[cells[c, SLOT]] = cells[c, FIRST] * WIDTH
    for i in range(count):
        slot = np.uint64(slots[i])
        events[np.uint64(seen[slot])] = i
        seen[slot] += 1
    for c in range(len(cells) - CELLS_AHEAD):
        seen[cells[c, SLOT]] = 0


@compiled
def fill(
    size: Length,
    events: np.ndarray,
    pulses: np.ndarray,
    amplitudes: np.ndarray,
    q2: np.ndarray,
    tiles: Tiles,
) -> None:
    """Copy the events into their places. `q2` is empty if none has been measured."""
    n, width = np.uint64(len(size)), np.uint64(WIDTH)
    source, samples, lanes = pulses.reshape(-1), tiles.samples.reshape(-1), np.arange(WIDTH)
    own_amplitudes, own_q2 = tiles.amplitudes.reshape(-1), tiles.q2.reshape(-1)
    for c in range(len(tiles.cells) - CELLS_AHEAD):
        first, stop = tiles_of(tiles.cells, c)
        for j in range(len(size)):
            store(tiles.samples, (stop - 1) * len(size) + j, 0, constant(0.0, TILE))
        store(tiles.amplitudes, stop - 1, 0, constant(1.0, TILE))
        store(tiles.q2, stop - 1, 0, constant(0.0, TILE))
        for tile in range(first, stop):
            used = min(tiles.cells[c, COUNT] - (tile - first) * WIDTH, WIDTH)
            store(tiles.kept, tile, 0, load(lanes.reshape(1, -1), 0, 0, TILE) <= used - 1.0)
            for lane in range(np.uint64(used)):
                place = np.uint64(tile) * width + lane
                i = np.uint64(events[place])
                prefetch(pulses, np.int64(events[place + 2 * width]), 1)
                own_amplitudes[place] = amplitudes[i]
                if len(q2):
                    own_q2[place] = q2[i]
                for j in range(n):
                    samples[(np.uint64(tile) * n + j) * width + lane] = source[i * n + j]


@compiled
def read_back(events: np.ndarray, tiles: Tiles, q2: np.ndarray, kept: np.ndarray) -> None:
    """Give each event its Q², and whether it is kept, from its place in the tiles."""
    own_q2, own_kept = tiles.q2.reshape(-1), tiles.kept.reshape(-1)
    for c in range(len(tiles.cells) - CELLS_AHEAD):
        start = tiles.cells[c, FIRST] * WIDTH
        for place in range(start, start + tiles.cells[c, COUNT]):
            q2[events[place]], kept[events[place]] = own_q2[place], own_kept[place] > 0
