"""Finding each event's row of the conditions, in the order of the events."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..compiled import cell_index, kernels

#: Keys are looked up this many at a time. Beyond the most, those met so far are forgotten.
_STEP, _MOST_KEYS = 16_384, 2_000_000


class RowFinder:
    """A hash table of the keys met so far, for one thread. `find_rows` is asked for new ones."""

    def __init__(self, find_rows: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> None:
        self._find_rows, self._used = find_rows, 0
        self._keys, self._table = np.zeros((0, 8), np.int64), np.zeros(0, np.int32)
        self._slots = np.zeros(_STEP + kernels.AHEAD, np.int64)

    def __call__(self, cell: np.ndarray, gain_phase: np.ndarray | None) -> np.ndarray:
        rows = np.empty(len(cell), np.int64)
        for start in range(0, len(cell), _STEP):
            ids = cell[start : start + _STEP].copy()
            others = np.zeros_like(ids) if gain_phase is None else gain_phase[start:][:_STEP].copy()
            if self._used + len(ids) > len(self._keys):
                self._grow()
            known, keys = self._used, self._keys
            self._used = cell_index.find_slots(ids, others, self._table, keys, known, self._slots)
            if len(new := keys[known : self._used]):
                new[:, kernels.ROW] = self._find_rows(
                    new[:, kernels.CELL], new[:, kernels.GAIN_PHASE]
                )
            rows[start : start + _STEP] = keys[:, kernels.ROW][self._slots[: len(ids)]]
        return rows

    def _grow(self) -> None:
        kept = self._keys[: self._used if self._used < _MOST_KEYS else 0]
        self._keys = np.pad(kept, ((0, len(kept) + 2 * _STEP), (0, 0)))
        self._table = np.zeros(1 << (2 * len(self._keys)).bit_length(), np.int32)
        words = (kept[:, word].copy() for word in (kernels.CELL, kernels.GAIN_PHASE))
        slots = np.zeros(len(kept) + kernels.AHEAD, np.int64)
        self._used = cell_index.find_slots(*words, self._table, self._keys, 0, slots)
