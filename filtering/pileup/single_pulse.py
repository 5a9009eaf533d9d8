"""The compiled form of `Filter` for `ofcal reconstruct`: one pulse of a fixed shape a record."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..compiled.jit import compiled, frozen, length, prefetch
from ..compiled.simd import load, total
from ..ofc import Filter

# A cell's row of the table: its rails; then N levels that are taken off the samples; then the N
# rows of `Filter.weights` and `Filter.residual`, with the sign of the pulses.
LOW_RAIL, HIGH_RAIL, LEVELS = range(3)
_AHEAD = 10


@dataclass(frozen=True)
class SinglePulse:
    """The filters of n cells, packed for the kernel."""

    table: np.ndarray
    fitted: int

    @classmethod
    def of(cls, filters: Filter, levels: np.ndarray, rails: np.ndarray, sign: float) -> SinglePulse:
        """Pack filters with the levels (n, N) of records without a pulse, and the rails (n, 2)."""
        matrix = sign * np.concatenate([filters.weights, filters.residual], axis=1)
        table = np.concatenate([rails, levels, matrix.reshape(len(matrix), -1)], axis=1)
        return cls(frozen(table), filters.weights.shape[1])

    def __call__(self, rows: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return W·s (K, e), Q² (e,) and which records reach a rail. All are NaN in row −1."""
        fitted, q2 = np.empty((self.fitted, len(rows))), np.empty(len(rows))
        saturated = np.empty(len(rows), bool)
        _apply(
            length(samples.shape[1]),
            frozen(rows),
            frozen(samples),
            self.table,
            fitted,
            q2,
            saturated,
        )
        return fitted, q2, saturated

    def clipped(self, rows: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Return which samples (e, N) are at a rail."""
        rails = self.table[rows, :LEVELS]
        return (samples <= rails[:, LOW_RAIL, None]) | (samples >= rails[:, HIGH_RAIL, None])


@compiled
def _apply(
    size: tuple[int, ...],
    rows: np.ndarray,
    samples: np.ndarray,
    table: np.ndarray,
    fitted: np.ndarray,
    q2: np.ndarray,
    saturated: np.ndarray,
) -> None:
    n, k = len(size), len(fitted)
    for event in range(len(rows)):
        prefetch(table, rows[min(event + _AHEAD, len(rows) - 1)], table.shape[1])
        if rows[event] < 0:
            fitted[:, event], q2[event], saturated[event] = np.nan, np.nan, False
            continue
        row, raw, squares = rows[event], load(samples, event, 0, size), 0.0
        low, high, at_rail = table[row, LOW_RAIL], table[row, HIGH_RAIL], False
        for j in range(n):
            at_rail |= (samples[event, j] <= low) | (samples[event, j] >= high)
        pulse = raw - load(table, row, LEVELS, size)
        for i in range(n):
            value = total(load(table, row, LEVELS + (i + 1) * n, size) * pulse)
            if i < k:
                fitted[i, event] = value
            else:
                squares += value * value
        q2[event], saturated[event] = squares, at_rail


@compiled
def p_values(q2: np.ndarray, ndf: np.ndarray) -> np.ndarray:
    """Return `Filter.p_value` for degrees of freedom that are whole, and one for all or for each.

    It is then a finite sum. NaN where there is no degree of freedom.
    """
    chances = np.empty(len(q2))
    for event in range(len(q2)):
        half, freedom = min(q2[event], 1e300) / 2, ndf[min(event, len(ndf) - 1)]
        if not (q2[event] >= 0 and freedom >= 1):
            chances[event] = np.nan
            continue
        term, chance, order = math.exp(-half), 0.0, 1.0
        if int(freedom) % 2:
            root = math.sqrt(half)
            term, chance, order = term * root * (2 / math.sqrt(math.pi)), math.erfc(root), 1.5
        for _ in range(int(freedom) // 2):
            chance += term
            term, order = term * half / order, order + 1
        chances[event] = min(chance, 1.0)
    return chances
