"""The key of a cell, (cell_id, gain, phase), packed into two int64 words.

``cell`` holds the 64 bits of the id. ``gain_phase`` holds the rest::

    bit 57      the row has no cell_id: it serves every cell that has no row of its own
    bit 56      the id is 2**63 or more, so that 2**64 - 1 and -1 stay apart
    bits 32-55  gain + 2**23, or 0 for "any gain"
    bits 0-31   phase in thousandths + 2**31, or 0 for "any phase"

Phases are matched to a thousandth, so 0.1 as float32 and as float64 are the same phase.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from .errors import InputError

KEY_COLUMNS = ("cell_id", "gain", "phase")
ANY_CELL = 1 << 57
HIGH_ID = 1 << 56
GAIN_MASK = ((1 << 24) - 1) << 32
PHASE_MASK = (1 << 32) - 1
MAX_GAIN = (1 << 23) - 1
MAX_PHASE = 2e6


def pack_gain(gain: np.ndarray) -> np.ndarray:
    """Return the bits of ``gain_phase`` for integer gains within ±MAX_GAIN."""
    return (gain.astype(np.int64) + (1 << 23)) << 32


def pack_phase(phase: np.ndarray) -> np.ndarray:
    """Return the bits of ``gain_phase`` for finite phases within ±MAX_PHASE."""
    return np.rint(phase.astype(np.float64) * 1000).astype(np.int64) + (1 << 31)


@dataclass(frozen=True)
class Keys:
    """The keys of n cells, as two int64 arrays of shape (n,)."""

    cell: np.ndarray
    gain_phase: np.ndarray

    @classmethod
    def of(
        cls, cell_id: np.ndarray, gain: np.ndarray | None = None, phase: np.ndarray | None = None
    ) -> Keys:
        """Pack integer ids, and gains and phases where there are any."""
        cell = cell_id.astype(np.int64, copy=False)
        gain_phase = np.zeros(len(cell), np.int64)
        if cell_id.dtype == np.uint64:
            gain_phase[cell < 0] = HIGH_ID
        if gain is not None:
            gain_phase |= pack_gain(gain)
        if phase is not None:
            gain_phase |= pack_phase(phase)
        return cls(cell, gain_phase)

    @classmethod
    def from_table(cls, table: pa.Table) -> Keys:
        """Undo `columns`: read the key columns of a table that ofcal wrote."""
        ids = table["cell_id"]
        keys = cls.of(ids.fill_null(0).to_numpy())
        gain_phase = keys.gain_phase | np.where(ids.is_null().to_numpy(), ANY_CELL, 0)
        for name, pack in (("gain", pack_gain), ("phase", pack_phase)):
            if name in table.column_names:
                column = table[name]
                gain_phase |= pack(column.fill_null(0).to_numpy()) * column.is_valid().to_numpy()
        return cls(keys.cell, gain_phase)

    @classmethod
    def concatenate(cls, parts: Sequence[Keys]) -> Keys:
        return cls(
            np.concatenate([p.cell for p in parts]), np.concatenate([p.gain_phase for p in parts])
        )

    def __len__(self) -> int:
        return len(self.cell)

    def __getitem__(self, rows: Any) -> Keys:
        return Keys(self.cell[rows], self.gain_phase[rows])

    def equals(self, other: Keys) -> bool:
        return np.array_equal(self.cell, other.cell) and np.array_equal(
            self.gain_phase, other.gain_phase
        )

    def order(self) -> np.ndarray:
        """Return the stable permutation that sorts by id, then gain, then phase."""
        return np.lexsort((self.gain_phase, self.cell, self.gain_phase >> 56))

    def unique(self) -> tuple[Keys, np.ndarray]:
        """Return the distinct keys, sorted, and the position among them of each of these keys."""
        order = self.order()
        ordered = self[order]
        first = np.ones(len(self), bool)
        first[1:] = (ordered.cell[1:] != ordered.cell[:-1]) | (
            ordered.gain_phase[1:] != ordered.gain_phase[:-1]
        )
        position = np.empty(len(self), np.int64)
        position[order] = np.cumsum(first) - 1
        return ordered[first], position

    def find(self, wanted: Keys) -> np.ndarray:
        """Return the row of each wanted key among these distinct keys, or -1."""
        if self.equals(wanted):
            return np.arange(len(self))
        if not len(self):
            return np.full(len(wanted), -1)
        ids, gain_phases, codes, order = self._index
        code = np.searchsorted(ids, wanted.cell) * len(gain_phases) + np.searchsorted(
            gain_phases, wanted.gain_phase
        )
        row = order[np.searchsorted(codes, code).clip(max=len(self) - 1)]
        return np.where(
            (self.cell[row] == wanted.cell) & (self.gain_phase[row] == wanted.gain_phase), row, -1
        )

    @cached_property
    def _index(self) -> tuple[np.ndarray, ...]:
        """Each word's distinct values, the sorted codes of their ranks, and the codes' rows."""
        ids, id_rank = np.unique(self.cell, return_inverse=True)
        gain_phases, sub_rank = np.unique(self.gain_phase, return_inverse=True)
        codes = id_rank * len(gain_phases) + sub_rank
        order = np.argsort(codes, kind="stable")
        return ids, gain_phases, codes[order], order

    def match(self, wanted: Keys) -> np.ndarray:
        """Return the row that serves each wanted key, or -1.

        The most specific row wins: the cell's own before one without an id, and within each a
        row with the gain before one without, then likewise the phase.
        """
        rows = np.full(len(wanted), -1)
        gain_phases = self._index[1]
        for any_cell in (False, True):
            for dropped in (0, PHASE_MASK, GAIN_MASK, GAIN_MASK | PHASE_MASK):
                kind = ((gain_phases & ANY_CELL != 0) == any_cell) & (gain_phases & dropped == 0)
                missing = np.flatnonzero(rows < 0)
                if not (len(missing) and kind.any()):
                    continue
                cell, gain_phase = wanted.cell[missing], wanted.gain_phase[missing] & ~dropped
                if any_cell:
                    cell, gain_phase = np.zeros_like(cell), gain_phase & ~HIGH_ID | ANY_CELL
                rows[missing] = self.find(Keys(cell, gain_phase))
        return rows

    def columns(self) -> dict[str, pa.Array]:
        """Return the Arrow key columns; gain and phase only where some key has one."""
        high = self.gain_phase & HIGH_ID != 0
        if high.any() and (self.cell[~high] < 0).any():
            raise InputError(
                "Some cell ids are negative and others are 2^63 or more, which no 64-bit column "
                "can hold. Store the ids with the same signedness in every file."
            )
        ids = self.cell.view(np.uint64) if high.any() else self.cell
        columns = {"cell_id": pa.array(ids, mask=self.gain_phase & ANY_CELL != 0)}
        gain, phase = (self.gain_phase & GAIN_MASK) >> 32, self.gain_phase & PHASE_MASK
        if gain.any():
            columns["gain"] = pa.array((gain - (1 << 23)).astype(np.int32), mask=gain == 0)
        if phase.any():
            ticks = np.where(phase == 0, 0, phase - (1 << 31))
            values = ticks / 1000 if (ticks % 1000).any() else (ticks // 1000).astype(np.int32)
            columns["phase"] = pa.array(values, mask=phase == 0)
        return columns

    def describe(self, row: int) -> str:
        """Name one key for a message, such as ``cell 17, gain 1``."""
        values = {name: column[0].as_py() for name, column in self[row : row + 1].columns().items()}
        cell = values.pop("cell_id")
        head = "the row without a cell_id" if cell is None else f"cell {cell}"
        return ", ".join([head, *(f"{name} {value}" for name, value in values.items())])
