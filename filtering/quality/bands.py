"""Q² by amplitude: whether it is the largest pulses that misfit, and whether Q² grows with Ã.

The bands are fixed in units of the amplitude's noise σ_A, so the sums of any runs add up.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..compiled.jit import compiled, frozen
from ..compiled.simd import bits, constant, floor, load, minimum, sqrt, store, total, where
from ..compiled.tiles import CELLS_AHEAD, ROW, SLOT, TILE, WIDTH, Tiles, fetch, tiles_of
from ..sums.cell_sums import Arrays
from ..sums.steps import Layout, Selected, Step

#: Band k starts at 2^(FIRST_OCTAVE + k/PER_OCTAVE)·σ_A. The first and the last are open-ended.
BANDS, PER_OCTAVE, FIRST_OCTAVE = 16, 1.5, 3.0
#: Pile-up raises Ã by about as much as it misfits, and would crowd the top bands. So a pulse that
#: misfits is counted at Ã − DISCOUNT·√Q²·σ_A, which is what it can be trusted to hold.
DISCOUNT = 3.0


class Growth(NamedTuple):
    """The sums of a straight-line fit of y = log₂ Q² against x = log₂ (Ã/σ_A)."""

    x: np.ndarray
    x2: np.ndarray
    y: np.ndarray
    xy: np.ndarray

    @classmethod
    def of(cls, growth: np.ndarray) -> Growth:
        return cls(*growth.T)


@dataclass(frozen=True)
class CountBands(Step):
    """Gives ``growth``, and ``bands``: for each band, the pulses that fit and those that misfit.

    `limits` is (n, 3): σ_A, r₀ and r₁. A pulse misfits if √Q² > r₀ + r₁·Ã.
    """

    limits: np.ndarray

    def layout(self, n: int) -> Layout:
        return {"bands": ((2 * BANDS,), np.uint32), "growth": ((len(Growth._fields),), float)}

    def run(self, events: Selected, sums: Arrays) -> None:
        _count_bands(events.tiles, frozen(self.limits), sums["bands"], sums["growth"])


@compiled
def _log2(values: Any, lowest: float) -> Any:
    """Return log₂ to within 0.09: the bits of a double are its exponent, then a straight line."""
    values = minimum(values, constant(2.0**60, TILE))
    return bits(where(values <= lowest, constant(lowest, TILE), values)) * 2.0**-52 - 1023.0


@compiled
def _count_bands(tiles: Tiles, limits: np.ndarray, bands: np.ndarray, growth: np.ndarray) -> None:
    cells, zero, found = tiles.cells, constant(0.0, TILE), np.empty((1, WIDTH))
    for c in range(len(cells) - CELLS_AHEAD):
        fetch(limits, cells, c, ROW)
        fetch(bands, cells, c, SLOT)
        fetch(growth, cells, c, SLOT)
        row, slot = np.uint64(cells[c, ROW]), np.uint64(cells[c, SLOT])
        first, stop = tiles_of(cells, c)
        sum_x = sum_x2 = sum_y = sum_xy = zero
        for tile in range(first, stop):
            amplitude, q2 = load(tiles.amplitudes, tile, 0, TILE), load(tiles.q2, tile, 0, TILE)
            size, kept = amplitude * (1 / limits[row, 0]), load(tiles.kept, tile, 0, TILE)
            x, y = kept * _log2(size, 1.0), kept * _log2(q2, 2.0**-10)
            sum_x, sum_x2, sum_y, sum_xy = sum_x + x, sum_x2 + x * x, sum_y + y, sum_xy + x * y
            fits = sqrt(q2) <= limits[row, 1] + limits[row, 2] * amplitude
            trusted = where(fits, size, size - DISCOUNT * sqrt(q2))
            band = (_log2(where(zero <= trusted, trusted, zero), 1.0) - FIRST_OCTAVE) * PER_OCTAVE
            band = minimum(where(band <= 0.0, zero, band), constant(BANDS - 1.0, TILE))
            store(found, 0, 0, where(kept, 2.0 * floor(band) + 1.0 - fits, constant(-1.0, TILE)))
            for lane in range(WIDTH):
                at = np.int64(found[0, lane])
                bands[slot, np.uint64(max(at, 0))] += at >= 0
        growth[slot, 0] += total(sum_x)
        growth[slot, 1] += total(sum_x2)
        growth[slot, 2] += total(sum_y)
        growth[slot, 3] += total(sum_xy)


#: The largest pulses misfit if this share of them does, and this many times that of the others.
LEAST_SHARE, LEAST_RATIO = 0.12, 8.0
#: Fewer pulses that misfit, or a smaller share of all, may be a few odd events.
LEAST_MISFITS, LEAST_OF_ALL = 8, 1e-3


@np.errstate(all="ignore")
def largest_misfit(bands: np.ndarray) -> np.ndarray:
    """Whether, above some amplitude, pulses misfit far more often than below it."""
    found = np.zeros(len(bands), bool)
    rows = np.flatnonzero(bands[:, 1::2].sum(axis=1) >= LEAST_MISFITS)
    for part in np.array_split(rows, len(rows) // 8192 + 1):
        fit, misfit = (bands[part, k::2].cumsum(axis=1, dtype=float) for k in (0, 1))
        below, above = misfit[:, :-1], misfit[:, -1:] - misfit[:, :-1]
        events, lower = fit[:, -1:] + misfit[:, -1:], fit[:, :-1] + below
        share, usual = above / (events - lower), (below + 1) / lower
        enough = above >= np.maximum(LEAST_MISFITS, LEAST_OF_ALL * events)
        found[part] = (enough & (share > np.maximum(LEAST_SHARE, LEAST_RATIO * usual))).any(axis=1)
    return found


@np.errstate(all="ignore")
def q2_growth(sums: Arrays) -> tuple[np.ndarray, np.ndarray]:
    """Return the power of Ã with which Q² grows, and about its error; NaN if Ã hardly varies.

    It is 0 for noise, and up to 2 for pulses that differ from the shape.
    """
    count, (x, x2, y, xy) = sums["bands"].sum(axis=1, dtype=float), Growth.of(sums["growth"])
    squares = np.where(x2 - x**2 / count > count * 0.2**2, x2 - x**2 / count, np.nan)
    return (xy - x * y / count) / squares, 2 / np.sqrt(squares)


@np.errstate(all="ignore")
def mean_inverse_amplitude(bands: np.ndarray) -> np.ndarray:
    """Return the mean of σ_A/Ã over the pulses that fit, to some 20%."""
    middles = 2 ** (FIRST_OCTAVE + (np.arange(BANDS) + 0.5) / PER_OCTAVE)
    return bands[:, ::2] @ (1 / middles) / bands[:, ::2].sum(axis=1)
