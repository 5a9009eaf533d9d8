"""The kernels that bring events to their cells. `kernels` has the conventions."""

import numpy as np

from .jit import compiled, frozen, inlined, prefetch
from .kernels import AHEAD, CELL, GAIN_PHASE, Length


@inlined
def _place(cell: int, gain_phase: int, places: int) -> int:
    """Hash a key to below `places`. Keys that share a bucket are neighbours in a larger table."""
    golden, half = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
    mixed = (np.uint64(cell) + np.uint64(gain_phase) * np.uint64(0xD1342543DE82EF95)) * golden
    mixed = (mixed ^ (mixed >> half)) * golden
    return np.int64(((mixed >> half) * np.uint64(places)) >> half)  # type: ignore[return-value]


def bucket_order(cell: np.ndarray, gain_phase: np.ndarray) -> np.ndarray:
    """Return the order of keys in which those that share a bucket are neighbours."""
    return np.argsort(_places(frozen(cell), frozen(gain_phase)))


@compiled
def _places(cell: np.ndarray, gain_phase: np.ndarray) -> np.ndarray:
    places = np.empty(len(cell), np.int64)
    for i in range(len(cell)):
        places[i] = _place(cell[i], gain_phase[i], 1 << 30)
    return places


@compiled
def deal(
    size: Length,
    start: int,
    cell: np.ndarray,
    gain_phase: np.ndarray,
    samples: np.ndarray,
    order: np.ndarray,
    filled: np.ndarray,
    cells: np.ndarray,
    gain_phases: np.ndarray,
    records: np.ndarray,
    orders: np.ndarray,
) -> tuple[int, int]:
    """Copy events from `start` on into the buckets of their keys, until one of those is full.

    Return where to go on, and the full bucket or −1. `gain_phase` is empty if it would be all zero,
    and `order` if no step needs it.
    """
    n, room = len(size), np.uint64(cells.shape[1])
    source, target, ids = samples.reshape(-1), records.reshape(-1), cells.reshape(-1)
    words, ordered = gain_phases.reshape(-1), orders.reshape(-1)
    for i in range(np.uint64(start), np.uint64(len(cell))):
        own = gain_phase[i] if len(gain_phase) else 0
        bucket = np.uint64(_place(cell[i], own, len(filled)))
        at = np.uint64(filled[bucket])
        filled[bucket] += 1
        place = bucket * room + at
        ids[place] = cell[i]
        # The processor cannot follow so many streams by itself.
        prefetch(ids, np.int64(place) + AHEAD, 1)
        prefetch(target, (np.int64(place) + AHEAD) * n, n)
        if len(gain_phase):
            words[place] = own
            prefetch(words, np.int64(place) + AHEAD, 1)
        if len(order):
            ordered[place] = order[i]
        for j in range(np.uint64(n)):
            target[place * np.uint64(n) + j] = source[i * np.uint64(n) + j]
        if at + np.uint64(1) == room:
            return np.int64(i) + 1, np.int64(bucket)  # type: ignore[return-value]
    return len(cell), -1


@compiled
def find_slots(
    cell: np.ndarray,
    gain_phase: np.ndarray,
    table: np.ndarray,
    cell_counts: np.ndarray,
    used: int,
    slots: np.ndarray,
) -> int:
    """Look the keys up in an open-addressing table, adding new ones. Return the slots in use.

    `table` holds slot + 1, or 0, and `cell_counts` has room for every key to be new.
    """
    mask = len(table) - 1
    for i in range(len(cell)):
        slots[i] = _place(cell[i], gain_phase[i], len(table))
    for i in range(len(cell)):
        slots[i] = table[np.uint64(slots[i])] - 1
    for i in range(len(cell)):
        prefetch(cell_counts, slots[i + AHEAD], 1)
        slot = slots[i]
        if (
            slot >= 0
            and cell_counts[slot, CELL] == cell[i]
            and cell_counts[slot, GAIN_PHASE] == gain_phase[i]
        ):
            continue
        at = _place(cell[i], gain_phase[i], len(table))
        while True:
            slot = table[at] - 1
            if slot < 0:
                slot = used
                used += 1
                table[at] = used
                cell_counts[slot, CELL], cell_counts[slot, GAIN_PHASE] = cell[i], gain_phase[i]
            if (
                cell_counts[slot, CELL] == cell[i]
                and cell_counts[slot, GAIN_PHASE] == gain_phase[i]
            ):
                break
            at = (at + 1) & mask
        slots[i] = slot
    return used
