"""The sums that teach a pulse model, from drawn pulses or from a pass over all events."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from ...compiled.jit import frozen
from ...sums.cell_sums import Arrays
from ...sums.steps import Layout
from ..arrays import quotient, widened
from ..event_fit import Fitted, empty_modes
from ..fit_step import FitTemplates, as_records, as_words
from ..nodes import Tables, empty_nodes, width_for
from ..q2_law import outlier_cut
from ..templates import Templates
from .sum_kernel import RULE, STUDENT, TOTALS, Events, Sums, empty_scratch, sum_events

#: With `arrival` the sums are kept at no fewer times than this, and at no more than the first of
#: the other numbers plus the second for each sample. Stored sums rely on all three.
FEWEST_PHASES, MOST_PHASES = 5, (32, 12)
N_TOTALS = len(TOTALS.names or ())


class ModelSums(NamedTuple):
    """Sums over the events of n cells under one model. They merge by addition.

    φ are an event's features, as in `sum_kernel`, and w is its weight. Symmetric matrices are held
    as their lower triangles, row by row.

    Attributes
    ----------
    totals
        (n, fields): see `total`.
    gradient
        (n, curves, coefficients): that of the log-likelihood.
    information
        (n, phases, pairs): w·g/(1 + κ·g)·φφᵀ, shared out between the two nearest arrival times of
        `phase_counts`. With the knots and the noise, these give the normal equations.
    latent
        (n, 2, pairs): w·φφᵀ, and the weighted covariance of z that each event leaves.
    """

    totals: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    latent: np.ndarray

    @classmethod
    def layout(cls, curves: np.ndarray, phases: np.ndarray) -> Layout:
        count, width = curves.shape[1:]
        pairs, most = count * (count + 1) // 2, int(phases.max(initial=2))
        shapes = ((N_TOTALS,), (count, width), (most, pairs), (2, pairs))
        return {name: (shape, float) for name, shape in zip(NAMES, shapes, strict=True)}

    @classmethod
    def zeros(cls, model: Templates) -> ModelSums:
        layout = cls.layout(model.curves, phase_counts(model))
        return cls(*(np.zeros((len(model), *shape)) for shape, _ in layout.values()))

    @classmethod
    def of(cls, arrays: Arrays) -> ModelSums:
        sums = cls(*(arrays[name] for name in NAMES))
        if sums.totals.shape[1] < N_TOTALS:  # In format version 2, g was A² and so φ₀ was 1.
            sums = sums._replace(totals=widened(sums.totals, (N_TOTALS,)))
            sums.total("student")[:] = sums.latent[:, 0, 0]
        return sums

    def total(self, name: str) -> np.ndarray:
        """Return one of the `sum_kernel.TOTALS` for each cell."""
        return as_records(self.totals, TOTALS)[name]

    @property
    def used(self) -> np.ndarray:
        return self.total("used")

    def take(self, rows: Any) -> ModelSums:
        return ModelSums(*(array[rows] for array in self))

    def add(self, rows: Any, more: ModelSums) -> None:
        """Add to some rows. Beyond these widths, `more` holds only the padding of other cells."""
        for array, values in zip(self, more, strict=True):
            wide = widened(values, array.shape[1:])
            array[rows] += wide[(slice(None), *map(slice, array.shape[1:]))]


NAMES = tuple(f"model_{name}" for name in ModelSums._fields)


def symmetric(lower: np.ndarray, size: int) -> np.ndarray:
    """Unpack lower triangles (..., pairs) into matrices (..., size, size)."""
    row, column = np.indices((size, size))
    high, low = np.maximum(row, column), np.minimum(row, column)
    return lower.take(high * (high + 1) // 2 + low, axis=-1)


def phase_counts(model: Templates) -> np.ndarray:
    """Return at how many times between the earliest and the latest each cell's sums are kept.

    There are two to a knot: with one, a curve could be zero at all of them and not between.
    """
    steps = quotient(model.arrivals[:, 2] - model.arrivals[:, 1], model.step, 0)
    most = MOST_PHASES[0] + MOST_PHASES[1] * model.times.shape[1]
    counts = (np.ceil(2 * steps - 1e-6) + 1).clip(FEWEST_PHASES, most)
    return np.where(model.arrival, counts, 2).astype(np.int64)


def phases_seen(model: Templates, sums: ModelSums) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the times (n, G) at which events have come, and the `information` there.

    The sums have room for the cell whose times spread most. The others must not pay for that.
    """
    seen = sums.information[:, :, 0] > 0
    phases = np.argsort(~seen, axis=1, kind="stable")[:, : seen.sum(axis=1).max(initial=1)]
    early, late = np.where(model.arrival, model.arrivals[:, 1:3].T, 0)
    times = early[:, None] + ((late - early) / (phase_counts(model) - 1))[:, None] * phases
    return times, sums.information[np.arange(len(phases))[:, None], phases]


@cache
def _consistency(most_ndf: int) -> np.ndarray:
    ndf = np.arange(most_ndf + 1).clip(1)
    q2 = chdtri(ndf[:, None], np.linspace(0, 1, 1001)[1::2])
    weight = 1 / (STUDENT + q2)
    return ndf * weight.sum(axis=1) / (weight * q2).sum(axis=1)


def consistency(ndf: np.ndarray) -> np.ndarray:
    """Return the factor by which the weights make the variance of Gaussian pulses too small."""
    return _consistency(int(ndf.max(initial=1)))[ndf.clip(1)]


def rules_of(model: Templates, summed: np.ndarray | bool = True) -> np.ndarray:
    """Return each cell's `sum_kernel.RULE`. Cells that are not `summed` are only fitted."""
    rules = np.zeros(len(model), RULE)
    early, late = np.where(model.arrival, model.arrivals[:, 1:3].T, 0)
    rules["early"], rules["late"], rules["phases"] = early, late, phase_counts(model)
    rules["per_phase"] = quotient(rules["phases"] - 1, late - early, 0)
    rules["excess"] = model.excess * ~model.variation
    rules["outlier_cut"] = np.where(summed, outlier_cut(model.ndf, model.tails), 0)
    rules["consistency"] = consistency(model.ndf)
    return rules


def add_events(tables: Tables, rules: np.ndarray, events: Events, sums: ModelSums) -> Fitted:
    """Fit the events, and add them to the sums."""
    nodes, found = empty_nodes(tables), Fitted.blank(len(events.rows))
    into = Sums(as_records(sums.totals, TOTALS), sums.gradient, sums.information, sums.latent)
    work = nodes, empty_modes(tables), empty_scratch(nodes)
    width = width_for(events.records.shape[1])
    sum_events(tables, frozen(rules), Events(*map(frozen, events)), *work, found, into, width)
    return found


@dataclass(frozen=True)
class SumTemplates(FitTemplates):
    """Fits and selects as `FitTemplates` does, and also gives `ModelSums`."""

    rules: np.ndarray

    @classmethod
    def under(
        cls, model: Templates, threshold: np.ndarray, summed: np.ndarray | bool = True
    ) -> FitTemplates:
        return cls.of(model.tables(threshold), as_words(rules_of(model, summed)))

    def layout(self, n: int) -> Layout:
        phases = as_records(self.rules, RULE)["phases"]
        return ModelSums.layout(self.curves, phases) | super().layout(n)

    def fit(self, rows: np.ndarray, slots: np.ndarray, pulses: np.ndarray, sums: Arrays) -> Fitted:
        events = Events(np.arange(len(rows)), rows, slots, pulses, np.ones(len(rows)))
        rules = as_records(self.rules, RULE)
        return add_events(self.kernel_tables, rules, events, ModelSums.of(sums))
