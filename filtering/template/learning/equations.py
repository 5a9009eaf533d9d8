"""The normal equations of a template's curves, from the sums of its events, and their solution."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...compiled.jit import compiled
from ..arrays import quotient
from ..spline import basis_matrix
from ..templates import MEANS, Templates
from .smoothness import Smoothness
from .sums import ModelSums, phases_seen

#: T times a factor with the sampling period, or with a time warp of that period, fits every event
#: equally well. Smoothness has to choose, and must outweigh the small gains that a spline can make
#: by hiding its own errors there. It may cost each event up to this much Q²,
STIFFNESS = 0.05
#: and steps in those directions are held back as if the events saw this share of them.
DAMPING = 3e-3
#: The means of unequal bins lie on no one curve, so there the spline has more to hide, and
#: smoothness may cost this much for each degree of freedom. That was chosen on NIST's X-ray line,
#: and on a simulated pulse that rings.
STIFFNESS_IN_BINS = 0.01
#: A curve is expected to be at least this share as rough as the pulse. For those after T₀ it is
#: less if the noise is so low that a smoother one would change a typical pulse by two σ.
SMOOTHEST = 1e-3
#: Between the samples a curve is expected to be at most this many times as rough as the pulse is
#: at them. Otherwise, where times hardly spread, T′ would bend into a mode of variation.
ROUGHEST = 5.0
#: Times that cover less of the sampling period than this count as covering so much.
LEAST_COVERAGE = 0.1
#: `STIFFNESS` is stated for a T₀ whose roughness, from its prediction, is this share of its own.
STIFF_ROUGHNESS = 0.01
#: A curve that comes out this many times as rough as expected is solved again, up to so often.
MUCH_ROUGHER, MOST_SOLUTIONS = 3.0, 6


class Design(NamedTuple):
    """How the K coefficients of a curve show in the events of n cells, at G arrival times.

    Attributes
    ----------
    effect
        (n, G, N, K): what each adds to the whitened record, less what the event's own amplitude
        and time take up.
    unseen
        (n, 3, K): their mean effect on the amplitude, the time and the level. No event can tell
        these, so they are held fixed.
    """

    effect: np.ndarray
    unseen: np.ndarray

    @classmethod
    def of(
        cls, model: Templates, arrivals: np.ndarray, weights: np.ndarray, damping: float = DAMPING
    ) -> Design:
        """`weights` (n, G) say how many of the events come at each of the times `arrivals`."""
        (n, phases), size, every = weights.shape, model.times.shape[1], np.arange(len(model))
        times = (model.times[:, None] - arrivals[:, :, None]).reshape(n, -1)
        basis = basis_matrix(model.knots, times).reshape(n, phases, size, -1)
        pulse, slope = (model.shape(every, times, None, d).reshape(n, phases, size) for d in (0, 1))
        slope = np.where(model.arrival[:, None, None], slope, model.slope[:, None])
        slope = np.where(model.timed[:, None, None], slope, 0)

        pulse, slope = _unit(pulse @ model.whitener), slope @ model.whitener
        slope = _unit(slope - np.vecdot(pulse, slope)[:, :, None] * pulse)
        fitted = np.stack([pulse, slope], axis=2)
        whitening = model.whitener.swapaxes(1, 2)[:, None]
        taken = fitted @ whitening
        left = whitening - (1 - np.sqrt(damping)) * fitted.swapaxes(2, 3) @ taken
        level = np.full((n, phases, 1, size), model.fitted.pedestal / size)
        share = quotient(weights, weights.sum(axis=1, keepdims=True), 0)[:, :, None, None]
        readings = (share * np.concatenate([taken, level], axis=2)).swapaxes(1, 2)
        unseen = readings.reshape(n, 3, -1) @ basis.reshape(n, phases * size, -1)
        return cls(left @ basis, unseen)

    def matrices(self, information: np.ndarray) -> np.ndarray:
        """Return the normal matrices (n, C, K, K) of C curves with this information (n, C, G)."""
        n, phases, size, width = self.effect.shape
        if information.shape[1] == 1:  # One long product is quicker than one for each phase.
            effect = self.effect.reshape(n, -1, width)
            return ((effect.mT * information.repeat(size, axis=2)) @ effect)[:, None]
        products = np.ascontiguousarray(self.effect.swapaxes(2, 3)) @ self.effect
        return (information @ products.reshape(n, phases, -1)).reshape(n, -1, width, width)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors * quotient(1, np.sqrt(np.vecdot(vectors, vectors)), 0)[..., None]


class Bounds(NamedTuple):
    """What each of n cells expects of its curves' roughness, in the unit of `Smoothness`.

    Attributes
    ----------
    smoothest, roughest
        The range in which it is estimated. The first is for the curves after T₀.
    stiffness
        The Q² that a curve's roughness costs in any case, over all events.
    """

    smoothest: np.ndarray
    roughest: np.ndarray
    stiffness: np.ndarray

    @classmethod
    def of(
        cls, model: Templates, prior: Smoothness, used: np.ndarray, weight: np.ndarray
    ) -> Bounds:
        """`weight` is the information on T₀ of all `used` events."""
        pulse = model.usual_shape
        white = (pulse[:, None] @ model.whitener)[:, 0]
        signal = np.vecdot(white, white) * quotient(weight, used)
        padded = np.pad(pulse, ((0, 0), (1, 1)), "edge")
        at_samples = sum((np.diff(padded, order) ** 2).sum(axis=1) for order in (2, 3))
        coverage = np.maximum(model.phase_coverage, LEAST_COVERAGE)
        is_binned = np.diff(model.times).max(axis=1) > 1.2 * model.spacing
        stiffness = np.maximum(is_binned * STIFFNESS_IN_BINS * model.ndf, STIFFNESS)
        return cls(
            np.fmin(quotient(2**2, signal), SMOOTHEST) * prior.of_pulse,
            ROUGHEST * at_samples * np.where(model.arrival, coverage, 1),
            stiffness * used * coverage * model.arrival,
        )


class Solution(NamedTuple):
    """The change (n, C, K) of the curves, the χ² that it gains and the parameters that it spends.

    The last two are (n, C).
    """

    change: np.ndarray
    gain: np.ndarray
    freedom: np.ndarray


def smoothing_of(
    data: np.ndarray, penalty: np.ndarray, roughness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the strength of a penalty by MacKay's rule, and the parameters that are then spent.

    The rule is that the penalty on a curve of this `roughness` equals those parameters. They are
    counted from the diagonals (n, K) of the normal matrix and of the penalty.
    """
    spent = (penalty > 0).sum(axis=1)
    for _ in range(3):
        strength = quotient(1 + spent, roughness, 0)
        spent = quotient(data, data + strength[:, None] * penalty, 0).sum(axis=1)
    return quotient(1 + spent, roughness, 0), spent


def solve_curves(
    model: Templates,
    design: Design,
    prior: Smoothness,
    bounds: Bounds,
    gradient: np.ndarray,
    information: np.ndarray,
    inertia: np.ndarray,
) -> Solution:
    """Solve for one curve after another, by one sweep of Gauss and Seidel.

    That will do because the features are uncorrelated: `information` (n, G, C, C) is diagonal once
    it is summed over the phases. A change of T′ at the samples is held back as if the arrival times
    had a further variance of `inertia`.
    """
    n, count, width = model.curves.shape
    own = np.einsum("ngcc->ncg", information)
    matrices, weights = design.matrices(own), own.sum(axis=2)
    if inertia.any():
        matrices[:, :MEANS] += (inertia[:, None] * weights[:, :MEANS])[..., None, None] * _slopes(
            model
        )
    effect = design.effect.reshape(n, -1, width)
    moved = np.zeros((n, own.shape[2], count, model.times.shape[1]))
    found = Solution(np.zeros(model.curves.shape), np.zeros((n, count)), np.zeros((n, count)))
    for c in np.flatnonzero((weights > 0).any(axis=0)):
        done = (information[:, :, c, None] @ moved).reshape(n, 1, -1)
        pull = gradient[:, c] - (done @ effect)[:, 0]
        curve = Curve(c == 0, model.curves[:, c], matrices[:, c], pull, weights[:, c])
        change, spent = solve_curve(curve, design.unseen, prior, bounds)
        moved[:, :, c] = (effect @ change[:, :, None]).reshape(n, own.shape[2], -1)
        found.change[:, c] = change
        found.gain[:, c] = np.vecdot(own[:, c], np.vecdot(moved[:, :, c], moved[:, :, c]))
        found.freedom[:, c] = np.minimum(spent, moved.shape[3] * (own[:, 0] > 0).sum(axis=1))
    return found


def _slopes(model: Templates) -> np.ndarray:
    """Return the matrix (n, 1, K, K) of Σ T′²/σ² over the samples."""
    slopes = basis_matrix(model.knots, model.times - model.usual_time[:, None], 1)
    precision = np.vecdot(model.whitener, model.whitener)[:, :, None]
    return (slopes.swapaxes(1, 2) @ (precision * slopes))[:, None]


class Curve(NamedTuple):
    """One curve of n cells: its coefficients, normal equations, and total information."""

    is_mean: bool
    coefficients: np.ndarray
    matrix: np.ndarray
    gradient: np.ndarray
    weight: np.ndarray

    def measured_from(self, prior: Smoothness) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients whose roughness counts, and the matrix that measures it."""
        if self.is_mean:
            return self.coefficients - prior.prediction, prior.of_mean
        return self.coefficients, prior.of_others


def roughness_of(curve: Curve, prior: Smoothness, bounds: Bounds, change: Any = 0.0) -> np.ndarray:
    """Return the roughness that is expected of a curve: its own after a change, within bounds."""
    offset, penalty = curve.measured_from(prior)
    offset = offset + change
    least = SMOOTHEST * prior.of_pulse if curve.is_mean else bounds.smoothest
    own = np.vecdot(offset, (penalty @ offset[:, :, None])[:, :, 0])
    return np.minimum(least + own, bounds.roughest)


def penalised(
    curve: Curve, unseen: np.ndarray, prior: Smoothness, bounds: Bounds, roughness: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a curve's matrix and gradient under its prior, and the parameters that it spends.

    T₀ keeps its scale, time and level. The other curves are drawn towards having none of these.
    """
    offset, penalty = curve.measured_from(prior)
    data, used = np.einsum("nkk->nk", curve.matrix), np.einsum("nkk->nk", prior.of_mean) > 0
    strength, spent = smoothing_of(data, np.einsum("nkk->nk", penalty) * used, roughness)
    stiff = STIFF_ROUGHNESS * prior.of_pulse * curve.is_mean
    strength += quotient(bounds.stiffness, np.maximum(roughness, stiff), 0)

    firmness = np.column_stack([curve.weight, curve.weight, data.sum(axis=1)])
    matrix = (unseen * firmness[:, :, None]).swapaxes(1, 2) @ unseen
    pull = 0.0 if curve.is_mean else matrix @ offset[:, :, None]
    pull = pull + strength[:, None, None] * (penalty @ offset[:, :, None])
    matrix += strength[:, None, None] * penalty
    matrix += curve.matrix
    # Spare coefficients, and those that nothing determines, stay as they are.
    np.einsum("nkk->nk", matrix)[:] += 1e-10 * data.mean(axis=1, keepdims=True)
    return matrix, curve.gradient - pull[:, :, 0], spent


def mean_equations(
    model: Templates, sums: ModelSums, prior: Smoothness
) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix (n, K, K) and the gradient (n, K) of T₀ alone, under its prior."""
    arrivals, information = phases_seen(model, sums)
    weights, width = information[:, :, 0], model.curves.shape[2]
    design, weight = Design.of(model, arrivals, weights), weights.sum(axis=1)
    matrix = design.matrices(weights[:, None])[:, 0]
    curve = Curve(True, model.curves[:, 0], matrix, sums.gradient[:, 0, :width], weight)
    bounds = Bounds.of(model, prior, sums.used, weight)
    return penalised(curve, design.unseen, prior, bounds, roughness_of(curve, prior, bounds))[:2]


def solve_curve(
    curve: Curve, unseen: np.ndarray, prior: Smoothness, bounds: Bounds
) -> tuple[np.ndarray, np.ndarray]:
    """Return the change of one curve, and the parameters that it spends.

    A curve that begins at zero is taken to be very smooth. If the events show it to be much
    rougher, it is solved again, which is cheaper than another step.
    """
    roughness, left = roughness_of(curve, prior, bounds), 1 if curve.is_mean else MOST_SOLUTIONS
    while True:
        matrix, change, spent = penalised(curve, unseen, prior, bounds, roughness)
        solve_in_place(matrix, change)
        found, left = roughness_of(curve, prior, bounds, change), left - 1
        rougher = found > MUCH_ROUGHER * roughness
        if not (left and rougher.any()):
            return np.where(curve.weight[:, None] > 0, change, 0), spent
        roughness = np.where(rougher, found, roughness)


@compiled
def solve_in_place(matrices: np.ndarray, vectors: np.ndarray) -> None:
    """Replace each vector by matrix⁻¹·vector, by Cholesky's method. The matrices are used up.

    One that is not positive definite gives NaN, where `numpy.linalg` would give up on all.
    """
    for cell in range(len(matrices)):
        lower, x = matrices[cell], vectors[cell]
        for i in range(len(x)):
            row = lower[i]
            for j in range(i + 1):
                value, other = row[j], lower[j]
                for k in range(j):
                    value -= row[k] * other[k]
                row[j] = value * other[j] if j < i else 1 / np.sqrt(value)
            value = x[i]
            for k in range(i):
                value -= row[k] * x[k]
            x[i] = value * row[i]
        for i in range(len(x) - 1, -1, -1):
            x[i] *= lower[i, i]
            for k in range(i):
                x[k] -= lower[i, k] * x[i]
