"""The events that a pass has selected, as its steps see them."""

from __future__ import annotations

import numpy as np

from ..compiled import kernels, tiles
from ..compiled.jit import length
from ..compiled.tiles import CELLS_AHEAD, FIRST, WIDTH, Tiles


class Selected:
    """Up to `room` selected events, of which the first `count` are in use.

    A step reads and changes them either one by one, through the attributes, or sorted by cell,
    through `tiles`. Each form is brought up to date when it is asked for after the other.

    Attributes
    ----------
    slots, rows
        Each event's row in the sums, and in the tables of the steps.
    pulses, amplitudes, q2
        The samples less the pedestal and with a positive sign, Ã, and the latest Q².
    """

    def __init__(self, room: int, n_samples: int) -> None:
        self.size, self.n_samples = length(n_samples), n_samples
        self._slots, self._rows, self.scratch = np.zeros((3, room + kernels.AHEAD), np.int64)
        self._pulses = np.zeros((room, n_samples))
        self._amplitudes, self._q2 = np.zeros((2, room))
        self._cells = np.zeros((room + CELLS_AHEAD, 4), np.int64)
        self._seen, self._events, self._space = np.zeros(0, np.int32), np.zeros(0, np.int32), None
        self.clear()

    def clear(self) -> None:
        self._count, self._tiles, self._has_q2 = 0, None, False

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
        self._has_q2 = True
        return self._one_by_one()._q2

    @property
    def tiles(self) -> Tiles:
        """The events sorted by cell. Of these, a step may change Q² and drop events."""
        if self._tiles is None:
            count, slots = self._count, self._slots
            if len(self._seen) <= (last := slots[:count].max(initial=0)):
                self._seen = np.zeros(2 * last + 1, np.int32)
            cells = tiles.count_by_cell(count, slots, self._rows, self._seen, self._cells)
            self._tiles = Tiles(self._cells[: cells + CELLS_AHEAD], *self._room_for(cells))
            tiles.find_places(count, slots, self._seen, self._tiles.cells, self._events)
            given = (self._pulses, self._amplitudes, self._q2[: count * self._has_q2])
            tiles.fill(self.size, self._events, *given, self._tiles)
        return self._tiles

    def _room_for(self, cells: int) -> tuple[np.ndarray, ...]:
        needed = int(self._cells[cells, FIRST]) + 2
        if self._space is None or len(self._events) < needed * WIDTH:
            needed += needed // 4
            rows = (needed * self.n_samples, needed, needed, needed)
            self._space = tuple(aligned_zeros((count, WIDTH), np.dtype(float)) for count in rows)
            self._events = np.zeros(needed * WIDTH, np.int32)
        return self._space

    def _one_by_one(self) -> Selected:
        if self._tiles is not None:
            kept = np.empty(self._count, bool)
            tiles.read_back(self._events, self._tiles, self._q2, kept)
            self._tiles, self._has_q2 = None, True
            if len(rows := np.flatnonzero(kept)) < self._count:
                self._count = len(rows)
                for array in (self._slots, self._rows, self._pulses, self._amplitudes, self._q2):
                    array[: len(rows)] = array.take(rows, axis=0)
        return self


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros that start on a cache line, and cost no memory until they are written."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
