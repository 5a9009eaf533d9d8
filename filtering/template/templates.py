"""The pulse models of many cells: s = A·T(t − τ; A) + p + n, with cov(n) = C + A²·Σ(τ).

T = T₀ + u·T₁ + u²·T₂, where u measures the amplitude from the reference one, and
Σ = Σₖ vₖ(t − τ)·vₖ(t − τ)ᵀ + κ·C. See docs/explain/model.md.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..cells import Cells
from ..compiled.jit import frozen
from ..fit import TERMS, Fit
from ..ofc import whitener
from . import event_kernel as kernel
from . import spline
from .nodes import MOST_INTERVALS
from .weights import TAILS, boost, outlier_cut

#: Knots lie on a lattice this much finer than the closest samples.
SUBDIVISIONS = 4
#: The curves before the modes: T₀, T₁ and T₂.
MEANS = 3


class Fitted(NamedTuple):
    """What the fit finds in each event; NaN for what is not fitted."""

    amplitude: np.ndarray
    time: np.ndarray
    pedestal: np.ndarray
    q2: np.ndarray
    amplitude_error: np.ndarray


class Packed(NamedTuple):
    """The tables of `event_kernel.fit_events`."""

    numbers: np.ndarray
    whitener: np.ndarray
    vectors: np.ndarray
    knots: np.ndarray
    curves: np.ndarray

    def fit(self, task: int, rows: np.ndarray, pulses: np.ndarray, *sums: np.ndarray) -> np.ndarray:
        """Return the kernel's `fitted` (e, 8). Any `sums` have the same rows as these tables."""
        rows = frozen(np.asarray(rows, np.int64))
        fitted = np.full((len(rows), 8), np.nan)
        events = (frozen(np.argsort(rows)), rows, rows, frozen(np.asarray(pulses, float)))
        kernel.fit_events(task, *events, *map(frozen, self), STRICT, fitted, *(sums or NO_SUMS))
        return fitted


STRICT = frozen(np.empty(0))
NO_SUMS = (np.empty((0, 0)), *np.empty((3, 0, 0, 0)))


@dataclass(frozen=True)
class Templates:
    """The models of n cells. Times are in the unit of the derivative.

    Attributes
    ----------
    terms
        (n, 3): whether a cell has `arrival`, `nonlinear` and `variation`.
    times
        (n, N): those of the samples.
    knots, curves
        (n, k) and (n, 3 + R, k + 2): T₀, T₁, T₂ and the modes, as `spline` holds them. A cell
        without a model has no two different knots.
    excess
        (n,): κ. Without `variation` it serves only the weights of the learning.
    amplitudes
        (n, 3): the lowest, the reference and the highest. T stays constant beyond them.
    arrivals
        (n, 4): the earliest τ searched and the earliest seen, then the latest seen and searched.
    typical
        (n, 3): the first decile, the median and the last decile of τ.
    events
        (n,): how many events taught the model.
    slope
        (n, N): the derivative for the time fit of cells without `arrival`.
    whitener, levels
        (n, N, N) and (n, N): see `noise_tables`.
    pulses
        (n, ..., N): some of the cell's pulses, to be shown.
    """

    terms: np.ndarray
    times: np.ndarray
    knots: np.ndarray
    curves: np.ndarray
    excess: np.ndarray
    amplitudes: np.ndarray
    arrivals: np.ndarray
    typical: np.ndarray
    events: np.ndarray
    slope: np.ndarray
    covariance: np.ndarray
    whitener: np.ndarray
    levels: np.ndarray
    pulses: np.ndarray
    fitted: Fit

    @classmethod
    def blank(cls, cells: Cells, times: np.ndarray) -> Templates:
        """Return cells that have no model yet."""
        n, size = cells.shape.shape
        return cls(
            np.zeros((n, 3), bool),
            times,
            np.zeros((n, 2)),
            np.zeros((n, MEANS, 4)),
            np.zeros(n),
            np.tile([0.0, 1.0, 2.0], (n, 1)),
            np.zeros((n, 4)),
            np.zeros((n, 3)),
            np.zeros(n),
            cells.derivative,
            cells.covariance,
            *noise_tables(cells),
            np.zeros((n, 0, size)),
            cells.fit,
        )

    def trimmed(self) -> Templates:
        """Return the same models without the knots and modes that no cell uses."""
        width, curves = (
            int(self.knot_counts.max(initial=2)),
            self.curves * self.present[:, None, None],
        )
        rank = replace(self, curves=curves).ranks.max(initial=0)
        knots, curves = self.knots[:, :width], curves[:, : MEANS + rank, : width + 2]
        return replace(
            self, knots=knots.copy(), curves=curves.copy(), terms=self.terms & self.present[:, None]
        )

    def __len__(self) -> int:
        return len(self.terms)

    def __getitem__(self, rows: Any) -> Templates:
        return replace(self, **{name: array[rows] for name, array in self._arrays().items()})

    def with_rows(self, rows: np.ndarray, other: Templates) -> Templates:
        """Return these models with some rows replaced."""
        changed = {}
        for name, mine in self._arrays().items():
            theirs, repeat = getattr(other, name), name == "knots"
            changed[name] = np.array(spline.widened(mine, theirs.shape[1:], repeat))
            changed[name][rows] = spline.widened(theirs, mine.shape[1:], repeat)
        return replace(self, **changed)

    @classmethod
    def join(cls, parts: list[Templates]) -> Templates:
        joined = {}
        for name in parts[0]._arrays():
            arrays = [getattr(part, name) for part in parts]
            shape = tuple(np.max([array.shape for array in arrays], axis=0)[1:])
            joined[name] = np.concatenate(
                [spline.widened(a, shape, name == "knots") for a in arrays]
            )
        return replace(parts[0], **joined)

    def _arrays(self) -> dict[str, np.ndarray]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "fitted"}

    @property
    def present(self) -> np.ndarray:
        return self.knots[:, -1] > self.knots[:, 0]

    @property
    def arrival(self) -> np.ndarray:
        return self.terms[:, 0]

    @property
    def nonlinear(self) -> np.ndarray:
        return self.terms[:, 1]

    @property
    def variation(self) -> np.ndarray:
        return self.terms[:, 2]

    @property
    def names(self) -> np.ndarray:
        """Each cell's terms as ``--model`` spells them."""
        words = [
            ",".join(t for i, t in enumerate(TERMS) if k >> i & 1) or "fixed" for k in range(8)
        ]
        return np.array(words, object).take(self.terms.astype(int) @ np.array([1, 2, 4]))

    @property
    def timed(self) -> np.ndarray:
        return self.arrival | self.fitted.time

    @property
    def ndf(self) -> np.ndarray:
        """The degrees of freedom of each cell's Q². `arrival` always fits the time."""
        return self.times.shape[1] - 1 - self.fitted.pedestal - self.timed.astype(np.int64)

    @property
    def knot_counts(self) -> np.ndarray:
        return 1 + (np.diff(self.knots) > 0).sum(axis=1)

    @property
    def ranks(self) -> np.ndarray:
        """How many modes each cell has. They come first among its rows for modes."""
        return self.curves[:, MEANS:].any(axis=2).sum(axis=1)

    @property
    def usual_time(self) -> np.ndarray:
        """The τ at which the curves are usually evaluated."""
        return self.typical[:, 1] * self.arrival

    @property
    def phase_coverage(self) -> np.ndarray:
        """From 0 to 1: how much of a sampling period the iterated times cover."""
        return (np.ptp(self.typical, axis=1) / (0.8 * self.spacing)).clip(max=1) * self.arrival

    @property
    def spacing(self) -> np.ndarray:
        """The time between each cell's closest samples."""
        return np.diff(self.times).min(axis=1)

    @property
    def step(self) -> np.ndarray:
        """The time between nodes."""
        searched = self.arrivals[:, 3] - self.arrivals[:, 0]
        return self.arrival * np.fmax(self.spacing / SUBDIVISIONS, searched / (MOST_INTERVALS - 2))

    @property
    @np.errstate(all="ignore")
    def phases(self) -> np.ndarray:
        """At how many times between the earliest and the latest the normal equations are summed.

        There are two to a knot: with one, a curve could be zero at all of them and not between.
        """
        steps = np.ceil(2 * (self.arrivals[:, 2] - self.arrivals[:, 1]) / self.step - 1e-6)
        most = 32 + 12 * self.times.shape[1]
        return np.where(self.step > 0, np.nan_to_num(steps + 1).clip(5, most), 2).astype(np.int64)

    def shape(
        self, rows: np.ndarray, times: np.ndarray, amplitude: Any = None, derivative: int = 0
    ) -> np.ndarray:
        """Return T(t; A), or dT/dt, of e cells at times (e, M), by default at the reference A."""
        curves = spline.evaluate(self.knots, self._means, rows, times, derivative)
        if amplitude is None:
            return curves[:, 0]
        low, reference, high = self.amplitudes[rows].T
        u = (np.clip(amplitude, low, high) - reference) / np.where(high > low, high - low, np.inf)
        return curves[:, 0] + u[:, None] * (curves[:, 1] + u[:, None] * curves[:, 2])

    @cached_property
    def _means(self) -> np.ndarray:
        return frozen(self.curves[:, :MEANS])

    def modes(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the modes (e, R, M) at times (e, M): the strongest first, zero past the rank."""
        return spline.evaluate(self.knots, self.curves, rows, times)[:, MEANS:]

    def variation_at(self, rows: np.ndarray, tau: Any = 0.0) -> np.ndarray:
        """Return Σ (e, N, N) of pulses that arrive at these times."""
        modes = self.modes(rows, self.times[rows] - (self.arrival[rows] * tau)[:, None])
        excess = (self.excess * self.variation)[rows, None, None]
        return modes.swapaxes(1, 2) @ modes + excess * self.covariance[rows]

    def fit(self, rows: np.ndarray, pulses: np.ndarray) -> Fitted:
        """Fit pulses (e, N), pedestal off and sign positive, of the cells in these rows."""
        found = self._unselective.fit(kernel.FIT, rows, pulses)
        found[~self.timed[rows], kernel.TIME] = np.nan
        if not self.fitted.pedestal:
            found[:, kernel.PEDESTAL] = np.nan
        return Fitted(*found.T[: len(Fitted._fields)])

    def drawn(self, row: int) -> tuple[np.ndarray, Fitted]:
        """Return the pulses (k, N) that were kept of a cell, and their fits."""
        pulses = self.pulses[row][np.nan_to_num(self.pulses[row]).any(axis=1)]
        return pulses, self.fit(np.full(len(pulses), row), pulses)

    @cached_property
    def _unselective(self) -> Packed:
        return self.packed(-np.inf)

    def packed(self, threshold: np.ndarray | float) -> Packed:
        """Return the kernel's tables, for events above a threshold in amplitude."""
        ndf, k = np.maximum(self.ndf, 1), kernel
        numbers = np.empty((len(self), k.NDF + 1))
        numbers[:, k.TIMED], numbers[:, k.NDF] = self.timed, ndf
        numbers[:, k.NONLINEAR] = self.nonlinear & (self.amplitudes[:, 2] > self.amplitudes[:, 0])
        numbers[:, k.RANK], numbers[:, k.THRESHOLD] = self.ranks, threshold
        numbers[:, k.EXCESS], numbers[:, k.KEPT_EXCESS] = self.excess, self.excess * self.variation
        numbers[:, k.LOW : k.HIGH + 1] = self.amplitudes
        numbers[:, k.FIRST : k.LAST + 1] = self.arrivals * self.arrival[:, None]
        numbers[:, k.CENTRE] = self.usual_time
        numbers[:, k.STEP], numbers[:, k.PHASES] = np.nan_to_num(self.step), self.phases
        numbers[:, k.CUT], numbers[:, k.TAILS] = outlier_cut(ndf), TAILS
        numbers[:, k.BOOST] = boost(ndf)
        vectors = np.stack([self.times, self.slope, self.levels], axis=1)
        return Packed(numbers, self.whitener, vectors, self.knots, self.curves)


@np.errstate(all="ignore")
def noise_tables(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Return what each sample adds to a whitened record, and to the pedestal if that is fitted.

    A fitted pedestal is projected out of the whitened record, so that no kernel need fit it.
    """
    white = whitener(cells.covariance)[0].swapaxes(1, 2)
    if not cells.fit.pedestal:
        return np.ascontiguousarray(white), np.zeros(cells.shape.shape)
    ones = white.sum(axis=1)
    levels = np.einsum("nij,nj->ni", white, ones) / np.vecdot(ones, ones)[:, None]
    return np.ascontiguousarray(white - levels[:, :, None] * ones[:, None]), levels
