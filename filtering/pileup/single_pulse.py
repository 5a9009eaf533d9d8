"""One pulse a record: by the cell's filter, by its pulse model, or through saturation."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..cells import Cells
from ..compiled.jit import compiled, frozen, length, prefetch
from ..compiled.simd import load, total
from ..ofc import Filter
from ..template.start import pulses_of
from ..template.stored import templates_of
from ..template.templates import Templates
from .joint_fit import Events, fit_alone, with_empty_at_usual_time
from .measured import Measured

# A cell's row of the table: its rails, and the noise of its amplitude; then N levels that are taken
# off the samples; then the N rows of `Filter.weights` and `Filter.residual`, with the pulses' sign.
LOW_RAIL, HIGH_RAIL, NOISE, LEVELS = range(4)
_AHEAD = 10


@dataclass(frozen=True)
class SinglePulse:
    """The fits of n cells.

    Attributes
    ----------
    levels, rails
        The record without a pulse (n, N), and the lowest and highest level (n, 2), in ADC counts.
    period
        As in `pulses_of`: the sampling period, and whether it was stated.
    """

    cells: Cells
    filters: Filter
    levels: np.ndarray
    rails: np.ndarray
    sign: float
    period: tuple[float, bool]

    @cached_property
    def models(self) -> Templates | None:
        return templates_of(self.cells)

    @cached_property
    def pulses(self) -> Templates:
        """Those of all cells. A job with fixed shapes alone may never need them."""
        return pulses_of(self.cells, *self.period)

    @cached_property
    def modelled(self) -> np.ndarray:
        """(n + 1,): whether a cell has a model. Row −1, of events without a cell, has none."""
        has = np.zeros(len(self.cells), bool) if self.models is None else self.models.present
        return np.append(has, False)

    @cached_property
    def noise(self) -> np.ndarray:
        return self.filters.amplitude_noise

    @cached_property
    def _table(self) -> np.ndarray:
        matrix = self.sign * np.hstack([self.filters.weights, self.filters.residual])
        parts = [self.rails, self.noise, self.levels, matrix.reshape(len(matrix), -1)]
        return frozen(np.column_stack(parts))

    def by_filter(self, rows: np.ndarray, samples: np.ndarray) -> tuple[Measured, np.ndarray]:
        """Return what the filters give, NaN in row −1, and which records reach a rail."""
        (count, size), fit = samples.shape, self.cells.fit
        values, at_rail = np.empty((6, count)), np.empty(count, bool)
        given = (frozen(rows), frozen(samples), self._table, fit.time, fit.pedestal)
        _apply_filters(length(size), *given, *values, at_rail)
        no_others, no_fault = np.zeros((count, 0)), np.zeros(count, np.int8)
        amplitude, error, time, pedestal, q2, ndf = values
        rest = np.zeros(count), no_fault, no_others, no_others
        return Measured(amplitude, error, time, pedestal, q2, ndf, *rest), at_rail

    def events(self, rows: np.ndarray, samples: np.ndarray, at_rail: np.ndarray) -> Events:
        """Return raw records less their `levels`, and with their clipped samples marked."""
        clipped, some = np.zeros(samples.shape, bool), np.flatnonzero(at_rail)
        low, high = self.rails[rows[some]].T[:, :, None]
        clipped[some] = (samples[some] <= low) | (samples[some] >= high)
        records = samples - self.levels.take(rows, axis=0)
        return Events(rows, records if self.sign > 0 else -records, clipped, np.zeros(len(rows)))

    def by_model(self, events: Events) -> Measured:
        """Fit events of cells with a model, or with clipped samples."""
        pulses = self.pulses if self.models is None or events.clipped.any() else self.models
        return with_empty_at_usual_time(pulses, events, fit_alone(pulses, events), self.noise)


@compiled
def _apply_filters(
    size: tuple[int, ...],
    rows: np.ndarray,
    samples: np.ndarray,
    table: np.ndarray,
    fits_time: bool,
    fits_pedestal: bool,
    amplitude: np.ndarray,
    error: np.ndarray,
    time: np.ndarray,
    pedestal: np.ndarray,
    q2: np.ndarray,
    ndf: np.ndarray,
    at_rail: np.ndarray,
) -> None:
    """The compiled form of `Filter.amplitude`, `Filter.time` and `Filter.quality_factor`."""
    n, k = len(size), 1 + int(fits_time) + int(fits_pedestal)
    products = np.empty(n)
    for event in range(len(rows)):
        prefetch(table, rows[min(event + _AHEAD, len(rows) - 1)], table.shape[1])
        row = rows[event]
        if row < 0:
            amplitude[event] = error[event] = time[event] = pedestal[event] = np.nan
            q2[event], ndf[event], at_rail[event] = np.nan, np.nan, False
            continue
        low, high, reached = table[row, LOW_RAIL], table[row, HIGH_RAIL], False
        for j in range(n):
            reached |= (samples[event, j] <= low) | (samples[event, j] >= high)
        pulse, squares = load(samples, event, 0, size) - load(table, row, LEVELS, size), 0.0
        for i in range(n):
            products[i] = total(load(table, row, LEVELS + (i + 1) * n, size) * pulse)
            if i >= k:
                squares += products[i] ** 2
        amplitude[event], error[event] = products[0], table[row, NOISE]
        time[event] = products[1] / products[0] if fits_time and products[0] != 0 else np.nan
        pedestal[event] = products[k - 1] if fits_pedestal else np.nan
        q2[event], ndf[event], at_rail[event] = squares, n - k, reached


@compiled
def p_values(q2: np.ndarray, ndf: np.ndarray) -> np.ndarray:
    """Return `Filter.p_value` for degrees of freedom that are whole, which is a finite sum.

    It is NaN where there is no degree of freedom.
    """
    chances = np.empty(len(q2))
    for event in range(len(q2)):
        half, freedom = min(q2[event], 1e300) / 2, ndf[event]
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
