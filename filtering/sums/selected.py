"""The events that a pass has selected, as its steps see them."""

from __future__ import annotations

import numpy as np

from ..compiled import kernels, tiles
from ..compiled.jit import frozen, length
from ..compiled.tiles import CELLS_AHEAD, COUNT, FIRST, ROW, SLOT, WIDTH, Tiles


class Selected:
    """Up to `room` selected events, of which the first `count` are in use.

    Those of a cell are neighbours. A step reads and changes them either one by one, through the
    attributes, or many at a time, through `tiles`.
    Each form is brought up to date when it is asked for after the other.

    Attributes
    ----------
    slots, rows
        Each event's row in the sums, and in the tables of the steps.
    pulses, amplitudes, q2
        The samples less the pedestal and with a positive sign, Ã, and the latest Q².
    record_order
        The place in the input of each raw record, or nothing if no step asks for it.
    """

    def __init__(self, room: int, n_samples: int) -> None:
        self.size, self.n_samples = length(n_samples), n_samples
        self._slots, self._rows = np.zeros((2, room + kernels.AHEAD), np.int64)
        self._pulses = np.zeros((room, n_samples))
        self._amplitudes, self._q2 = np.zeros((2, room))
        self._origins, self.record_order = np.zeros(room, np.int32), np.zeros(0)
        self._cells = np.zeros((room + CELLS_AHEAD + 1, 4), np.int64)
        self._seen, self._starts = np.zeros(0, np.int32), np.zeros(room + WIDTH, np.int64)
        self._space: tuple[np.ndarray, ...] = ()
        self._tiles: Tiles | None = None
        self._count = 0

    def select(
        self,
        records: np.ndarray,
        slots: np.ndarray,
        cell_counts: np.ndarray,
        how: tuple[np.ndarray, float, int],
        *,
        counting: bool = True,
        traced: bool = False,
    ) -> bool:
        """Replace the events by the raw records that pass a selection. Return whether any do.

        `how` is the `selection`, `sign` and `measure` of a request; `tiles.select` has the rest.
        """
        if len(self._seen) < len(cell_counts):
            self._seen = np.zeros(len(cell_counts), np.int32)
        found = tiles.sort_by_cell(self.n_samples, slots, self._seen, self._cells, self._starts)
        self._starts[len(slots) : len(slots) + WIDTH] = 0
        room = self._room(found, len(slots) // WIDTH + found + 1)
        selection, sign, measure = how
        given = (cell_counts, frozen(selection), float(sign), int(measure), counting, room)
        found = tiles.select(records, self._starts, *given, traced)
        self._tiles = self._room(found, 0)
        return found > 0

    def records(self) -> np.ndarray:
        """Return the index of each event among the raw records, after a `traced` selection."""
        room = self.tiles
        used = slice(room.cells[len(room.cells) - CELLS_AHEAD, FIRST])
        return room.origins[used][room.kept[used] > 0] // self.n_samples

    def keep(self, events: np.ndarray) -> None:
        """Drop all but the events with these rising indices."""
        self.count = len(events)
        for values in self._arrays():
            values[: len(events)] = values.take(events, axis=0)

    @property
    def count(self) -> int:
        return self._one_by_one()._count

    @count.setter
    def count(self, count: int) -> None:
        self._one_by_one()._count = count

    @property
    def slots(self) -> np.ndarray:
        return self._one_by_one()._slots

    @property
    def rows(self) -> np.ndarray:
        return self._one_by_one()._rows

    @property
    def pulses(self) -> np.ndarray:
        return self._one_by_one()._pulses

    @property
    def amplitudes(self) -> np.ndarray:
        return self._one_by_one()._amplitudes

    @property
    def q2(self) -> np.ndarray:
        return self._one_by_one()._q2

    @property
    def tiles(self) -> Tiles:
        """The events in tiles. Of these, a step may change Q² and drop events."""
        if self._tiles is None:
            starts = np.flatnonzero(np.diff(self._slots[: self._count], prepend=-1))
            found, counts = len(starts), np.diff(starts, append=self._count)
            cells, firsts = self._cells[:found], np.append(0, np.cumsum(-(-counts // WIDTH)))
            cells[:, SLOT], cells[:, ROW] = self._slots[starts], self._rows[starts]
            cells[:, COUNT], self._cells[: found + 1, FIRST] = counts, firsts
            self._tiles = room = self._room(found, firsts[-1])
            last = firsts[1:] - 1
            room.samples.reshape(-1, self.n_samples, WIDTH)[last] = room.kept[last] = 0
            room.amplitudes[last] = 1
            self._copy(room, into_tiles=True)
        return self._tiles

    def _room(self, cells: int, needed: int) -> Tiles:
        if not self._space or len(self._space[-1]) < needed:
            needed += needed // 4
            samples, amplitudes, q2, kept = (
                aligned_zeros((needed * rows, WIDTH), np.dtype(float))
                for rows in (self.n_samples, 1, 1, 1)
            )
            self._space = samples, amplitudes, q2, np.zeros((needed, WIDTH), np.int32), kept
        return Tiles(self._cells[: cells + CELLS_AHEAD], *self._space)

    def _one_by_one(self) -> Selected:
        if self._tiles is not None:
            self._count, self._tiles = self._copy(self._tiles, into_tiles=False), None
        return self

    def _copy(self, room: Tiles, *, into_tiles: bool) -> int:
        return tiles.copy_events(room, into_tiles, *self._arrays())

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self._slots, self._rows, self._pulses, self._amplitudes, self._q2, self._origins


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros that start on a cache line, and cost no memory until they are written."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
