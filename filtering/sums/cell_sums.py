"""Per-cell sums that merge in any order: what workers exchange and what state stores."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from .blocks import release_memory

Arrays = dict[str, np.ndarray]


@dataclass
class CellSums:
    """Sums over the events of n distinct cells, sorted by (`cell`, `gain_phase`) within each block.

    Attributes
    ----------
    cell, gain_phase
        The two words of each cell's key, int64 of shape (n,).
    arrays
        Named arrays whose first axis is the cell. They merge by addition, except for the drawn
        ``sample``, where the events with the highest ``hashes`` stay.
    tally
        Counts that belong to no cell.
    failures
        Messages about input that could not be read, by path.
    """

    cell: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    gain_phase: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    arrays: Arrays = field(default_factory=dict)
    tally: Counter[str] = field(default_factory=Counter)
    failures: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cell)

    def absorb(self, other: CellSums) -> CellSums:
        """Add `other` in place and return these sums. `other` is not changed, then or later."""
        self.tally.update(other.tally)
        self.failures.update(other.failures)
        if not len(other):
            return self
        if not len(self):
            self.cell, self.gain_phase = other.cell, other.gain_phase
            self.arrays = {name: array.copy() for name, array in other.arrays.items()}
            return self
        rows = self._make_room(other)
        draws = draws_in(other.arrays)
        for names in draws:
            both = [np.concatenate([self.arrays[n][rows], other.arrays[n]], 1) for n in names]
            best = np.argsort(both[0], axis=1)[:, other.arrays[names[0]].shape[1] :]
            for name, values in zip(names, both, strict=True):
                self.arrays[name][rows] = values[np.arange(len(best))[:, None], best]
        for name in other.arrays.keys() - {name for names in draws for name in names}:
            self.arrays[name] = add_rows(self.arrays[name], rows, other.arrays[name])
        return self

    def _make_room(self, other: CellSums) -> np.ndarray | slice:
        """Add empty rows for the cells that only `other` has, and return where its cells are."""
        if np.array_equal(self.cell, other.cell) and np.array_equal(
            self.gain_phase, other.gain_phase
        ):
            return slice(None)
        cell, gain_phase = (
            np.concatenate([self.cell, other.cell]),
            np.concatenate([self.gain_phase, other.gain_phase]),
        )
        order = np.lexsort((gain_phase, cell))
        cell, gain_phase = cell[order], gain_phase[order]
        first = np.append(True, (cell[1:] != cell[:-1]) | (gain_phase[1:] != gain_phase[:-1]))
        position = np.empty_like(order)
        position[order] = np.cumsum(first) - 1
        own, theirs = position[: len(self)], position[len(self) :]
        if not np.array_equal(own, np.arange(first.sum())):
            self.cell, self.gain_phase = cell[first], gain_phase[first]
            self.arrays = spread(self.arrays, own, len(self))
        return theirs

    @classmethod
    def join(cls, blocks: Sequence[CellSums], consume: bool = False) -> CellSums:
        """Put together blocks that share no cell. To `consume` their arrays halves the memory."""
        whole = cls()
        for block in blocks:
            whole.tally.update(block.tally)
            whole.failures.update(block.failures)
        if filled := [block for block in blocks if len(block)]:
            whole.cell = np.concatenate([block.cell for block in filled])
            whole.gain_phase = np.concatenate([block.gain_phase for block in filled])
            take = dict.pop if consume else dict.__getitem__
            for name in list(filled[0].arrays):
                whole.arrays[name] = np.concatenate([take(block.arrays, name) for block in filled])
                release_memory(consume * sum(array.nbytes for array in whole.arrays.values()))
        return whole


def blocks_of(
    cell: np.ndarray, gain_phase: np.ndarray, blocks: int
) -> Iterator[tuple[int, np.ndarray]]:
    """Deal cells evenly into blocks by a hash of the id; yield each block's rows in key order."""
    mixed = cell.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    block = ((mixed >> np.uint64(40)) % np.uint64(blocks)).astype(np.int16)
    order = np.argsort(block, kind="stable")
    for number, rows in enumerate(np.split(order, np.cumsum(np.bincount(block))[:-1])):
        if len(rows):
            yield number, rows[np.lexsort((gain_phase[rows], cell[rows]))]


def draws_in(arrays: Arrays) -> list[list[str]]:
    """Return the names of the arrays of each `DrawPulses` among these, the hashes first."""
    prefixes = [name.removesuffix("hashes") for name in arrays if name.endswith("hashes")]
    parts = ("hashes", "sample", "order")
    return [[prefix + part for part in parts if prefix + part in arrays] for prefix in prefixes]


def sort_draws(arrays: Arrays) -> None:
    """Put each cell's drawn pulses in the order of their hashes, whatever order they came in."""
    for names in draws_in(arrays):
        cells, places = arrays[names[0]].shape
        order = (arrays[names[0]].argsort(axis=1) + places * np.arange(cells)[:, None]).ravel()
        for part in names:
            shape = arrays[part].shape
            arrays[part] = arrays[part].reshape(len(order), -1).take(order, axis=0).reshape(shape)


def rows_of(arrays: Arrays, rows: np.ndarray | slice) -> Arrays:
    return {name: array[rows] for name, array in arrays.items()}


def spread(arrays: Arrays, rows: np.ndarray, cells: int) -> Arrays:
    """Return the arrays placed at `rows` of zeroed arrays with room for `cells`."""
    wider = {name: np.zeros((cells, *a.shape[1:]), a.dtype) for name, a in arrays.items()}
    for name, array in arrays.items():
        wider[name][rows] = array
    return wider


def add_rows(total: np.ndarray, rows: np.ndarray | slice, more: np.ndarray) -> np.ndarray:
    """Add in place where possible. Histograms widen from 32 bits before they can overflow."""
    if total.dtype == np.uint32 and (
        more.dtype != np.uint32 or int(total.max(initial=0)) + int(more.max(initial=0)) >= 1 << 32
    ):
        total = total.astype(np.int64)
    total[rows] += more
    return total
