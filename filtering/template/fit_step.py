"""The step of a pass that fits each event to its cell's pulse model."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..compiled.jit import frozen
from ..sums.cell_sums import Arrays
from ..sums.steps import Layout, Selected, Step
from .nodes import CELL, Tables
from .templates import Fitted, fit_with


def as_words(records: np.ndarray) -> np.ndarray:
    """Return records (n,) of 64-bit fields as plain (n, fields) numbers, as a step holds them."""
    return records.view(np.int64).reshape(len(records), len(records.dtype.names or ()))


def as_records(words: np.ndarray, kind: np.dtype) -> np.ndarray:
    """Undo `as_words`. The records share the memory of contiguous words."""
    return np.ascontiguousarray(words).view(kind).reshape(len(words))


@dataclass(frozen=True)
class FitTemplates(Step):
    """Fits each event, and keeps and counts those above the threshold. Its fields are `Tables`.

    It gives them the model's amplitude and Q². All events of a cell without a template are kept,
    to be drawn.
    """

    cells: np.ndarray
    times: np.ndarray
    slope: np.ndarray
    levels: np.ndarray
    whitener: np.ndarray
    knots: np.ndarray
    curves: np.ndarray

    @classmethod
    def of(cls, tables: Tables, *more: np.ndarray) -> FitTemplates:
        return cls(as_words(tables.cells), *tables[1:], *more)

    @cached_property
    def kernel_tables(self) -> Tables:
        arrays = (self.times, self.slope, self.levels, self.whitener, self.knots, self.curves)
        return Tables(*map(frozen, (as_records(self.cells, CELL), *arrays)))

    @cached_property
    def _lacking(self) -> np.ndarray:
        return self.kernel_tables.cells["knots"] < 2

    def layout(self, n: int) -> Layout:
        return {"model_selected": ((), np.int64)}

    def fit(self, rows: np.ndarray, slots: np.ndarray, pulses: np.ndarray, sums: Arrays) -> Fitted:
        # The events of a cell are neighbours already.
        return fit_with(self.kernel_tables, rows, pulses, np.arange(len(rows)))

    def run(self, events: Selected, sums: Arrays) -> None:
        count = events.count
        rows, slots, pulses = events.rows[:count], events.slots[:count], events.pulses[:count]
        found = self.fit(rows, slots, pulses, sums)
        if self._lacking.any():
            found.amplitude[self._lacking[rows]] = found.q2[self._lacking[rows]] = 1.0
        kept = np.flatnonzero(found.q2 >= 0)
        events.keep(kept)
        count = len(kept)
        events.amplitudes[:count], events.q2[:count] = found.amplitude[kept], found.q2[kept]
        np.add.at(sums["model_selected"], events.slots[:count], 1)
