"""The sums that teach a pulse model, and the step of a pass that fits events and makes them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...compiled.jit import frozen
from ...quality.bands import CountBands
from ...sums.cell_sums import Arrays
from ...sums.steps import CutOutliers, Layout, Selected, Step, SumTrend
from .. import event_kernel as kernel
from ..spline import widened
from ..templates import NO_SUMS, STRICT, Packed, Templates


class ModelSums(NamedTuple):
    """Sums over the events of n cells under one model. They merge by addition.

    An event's pulse is A·Σ ψ_c·curve_c, with the features ψ = (1, u, u², z₁, z₂, …). w is its
    weight, and g = 1 + κA². Symmetric matrices are held as their lower triangles, row by row.

    Attributes
    ----------
    totals
        (n, 6), with the columns `event_kernel.USED` and so on.
    gradient
        (n, curves, coefficients): that of the log-likelihood.
    information
        (n, phases, pairs): w·A²/g·ψψᵀ, shared out between the two nearest of `Templates.phases`.
        With the knots and the noise, these give the matrix of the normal equations.
    latent
        (n, 2, pairs): w·ψψᵀ, and the weighted covariance of z that each event leaves.
    """

    totals: np.ndarray
    gradient: np.ndarray
    information: np.ndarray
    latent: np.ndarray

    @classmethod
    def layout(cls, packed: Packed) -> Layout:
        curves, phases = packed.curves.shape[1:], packed.numbers[:, kernel.PHASES].max(initial=2)
        pairs = curves[0] * (curves[0] + 1) // 2
        shapes = ((kernel.EXCESS_INFORMATION + 1,), curves, (int(phases), pairs), (2, pairs))
        return {name: (shape, float) for name, shape in zip(NAMES, shapes, strict=True)}

    @classmethod
    def zeros(cls, packed: Packed) -> ModelSums:
        cells = len(packed.numbers)
        return cls(*(np.zeros((cells, *shape)) for shape, _ in cls.layout(packed).values()))

    @classmethod
    def of(cls, sums: Arrays) -> ModelSums:
        return cls(*(sums[name] for name in NAMES))

    @property
    def used(self) -> np.ndarray:
        return self.totals[:, kernel.USED]

    def take(self, rows: np.ndarray | slice) -> ModelSums:
        return ModelSums(*(array[rows] for array in self))

    def put(self, rows: np.ndarray | slice, more: ModelSums) -> None:
        """Add to some rows. Beyond these widths, `more` holds only the padding of other cells."""
        for array, values in zip(self, more, strict=True):
            wide = widened(values, array.shape[1:])
            array[rows] += wide[(slice(None), *map(slice, array.shape[1:]))]


NAMES = tuple(f"model_{name}" for name in ModelSums._fields)


def fit_drawn(
    model: Templates,
    pulses: np.ndarray,
    threshold: np.ndarray,
    task: int = kernel.FIT,
    leniency: np.ndarray = STRICT,
) -> tuple[np.ndarray, ModelSums]:
    """Fit pulses (n, places, N), NaN in free places. Return `fitted` (n, places, 8) and sums."""
    packed, (n, places, size) = model.packed(threshold), pulses.shape
    sums = ModelSums.zeros(packed) if task == kernel.SUM else ModelSums(*NO_SUMS)
    flat, rows = frozen(pulses.reshape(-1, size)), frozen(np.arange(n).repeat(places))
    order, fitted = frozen(np.flatnonzero(~np.isnan(flat[:, 0]))), np.full((len(flat), 8), np.nan)
    kernel.fit_events(
        task, order, rows, rows, flat, *map(frozen, (*packed, leniency.ravel())), fitted, *sums
    )
    return fitted.reshape(n, places, 8), sums


@dataclass(frozen=True)
class FitTemplates(Step):
    """Fits each event to its cell's model, and keeps and counts those above the threshold.

    It gives them the model's amplitude and Q². The task `SEARCH` finds only a rough amplitude, and
    `SUM` also gives `ModelSums`. All events of a cell without a template are kept, to be drawn.
    """

    numbers: np.ndarray
    whitener: np.ndarray
    vectors: np.ndarray
    knots: np.ndarray
    curves: np.ndarray
    task: int

    @property
    def _packed(self) -> Packed:
        return Packed(self.numbers, self.whitener, self.vectors, self.knots, self.curves)

    @cached_property
    def _lacking(self) -> np.ndarray:
        return self.knots[:, 1] <= self.knots[:, 0]

    def layout(self, n: int) -> Layout:
        sums = ModelSums.layout(self._packed) if self.task == kernel.SUM else {}
        return sums | {"model_selected": ((), np.int64)}

    def run(self, events: Selected, sums: Arrays) -> None:
        e, task = events, int(self.task)
        rows, slots = e.rows[: e.count], e.slots[: e.count]
        given = map(frozen, (np.argsort(slots), rows, slots, e.pulses, *self._packed))
        fitted = np.full((e.count, kernel.SCALED_Q2 + 1), np.nan)
        into = ModelSums.of(sums) if task == kernel.SUM else NO_SUMS
        kernel.fit_events(task, *given, STRICT, fitted, *into)
        if self._lacking.any():
            fitted[self._lacking[rows]] = 1.0
        kept = np.flatnonzero(
            fitted[:, kernel.AMPLITUDE if task == kernel.SEARCH else kernel.Q2] >= 0
        )
        e.count = count = len(kept)
        e.rows[:count], e.slots[:count] = rows[kept], slots[kept]
        e.pulses[:count] = e.pulses.take(kept, axis=0)
        e.amplitudes[:count], e.q2[:count] = fitted[kept, kernel.AMPLITUDE], fitted[kept, kernel.Q2]
        np.add.at(sums["model_selected"], e.slots[:count], 1)


@dataclass(frozen=True)
class SumVerdicts(Step):
    """The steps of `judge.verdict_steps` for a model, whose sums must not mix with the fixed ones.

    Events with a Q² beyond their cell's `cut` are left out of the trend.
    """

    limits: np.ndarray
    cut: np.ndarray

    @cached_property
    def _steps(self) -> tuple[Step, ...]:
        cuts = np.stack(np.broadcast_arrays(self.cut, 0.0, np.inf), axis=1)
        return CountBands(self.limits), CutOutliers(cuts), SumTrend()

    def layout(self, n: int) -> Layout:
        return {f"model_{name}": kind for s in self._steps for name, kind in s.layout(n).items()}

    def run(self, events: Selected, sums: Arrays) -> None:
        own = {n.removeprefix("model_"): a for n, a in sums.items() if n.startswith("model_")}
        for step in self._steps:
            step.run(events, own)
