"""From the sums under a model to a better model, for drawn pulses and whole passes alike."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import quotient
from ..templates import MEANS, Templates
from .equations import DAMPING, Bounds, Design, Solution, solve_curves
from .smoothness import Smoothness
from .sums import ModelSums, phases_seen, symmetric

#: No step changes the mean pulse by more than this fraction of its height.
LARGEST_STEP = 0.25
#: Times hardly spread if they cover less than this share of the sampling period. If the pulses
#: then vary, by at least this share of the noise's variance, the likelihood would gain by turning
#: T′ into a mode. So T′ is all but held where Σ will take up its error, as if the times had this
#: many times their variance, and is only slowed where T₁ will.
NARROW, VARYING, HELD = 0.25, 0.3, 30.0
#: κ and the photon share are set to zero within this many standard errors of it. The share is
#: tested at every step, so it leaves zero only at the second number.
SIGNIFICANCE, PHOTON_SIGNIFICANCE = 2.0, 4.0
#: The normal equations are solved for as many cells at once as have this many numbers in them.
EQUATION_VALUES = 1_000_000


class Update(NamedTuple):
    """A better model, with figures for each of its n cells.

    Attributes
    ----------
    gain, freedom
        (n, C): the χ² that the step gained in each curve, and about how many parameters of it the
        data determine.
    explained
        (n, R): the share of each mode's variance that the events measure, from 0 to 1.
    absorbed
        (n,): by how much the modes' new sizes lower the mean Q².
    """

    model: Templates
    gain: np.ndarray
    freedom: np.ndarray
    explained: np.ndarray
    absorbed: np.ndarray


def cholesky(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return L and L⁻¹, where moments = LLᵀ. A feature that never varies is left as it is."""
    size = moments.shape[1]
    left = moments.transpose(1, 2, 0).copy()
    own = left[range(size), range(size)]
    factor, inverse = np.zeros(left.shape), np.zeros(left.shape)
    for k in range(size):
        varies = left[k, k] > 1e-12 * own[k]
        factor[k:, k] = left[k:, k] / np.sqrt(np.where(varies, left[k, k], np.inf))
        left[k:, k:] -= factor[k:, None, k] * factor[None, k:, k]
        factor[k, k] += ~varies
        inverse[k] = -(factor[k, :k, None] * inverse[:k]).sum(axis=0)
        inverse[k, k] = 1
        inverse[k] /= factor[k, k]
    return factor.transpose(2, 0, 1).copy(), inverse.transpose(2, 0, 1).copy()


def improve(
    model: Templates,
    sums: ModelSums,
    prior: Smoothness,
    damping: float = DAMPING,
    final_terms: np.ndarray | None = None,
) -> Update:
    """Solve the normal equations of the curves, then size and order the modes.

    `final_terms` are those that the cells will have, if some are still to come.
    """
    terms = model.terms if final_terms is None else final_terms
    varies = (model.ranks > 0) | (model.excess * model.reference**2 > VARYING)
    held = varies & model.arrival & (model.phase_coverage < NARROW)
    inertia = held * np.where(terms[:, 2], HELD, terms[:, 1]) * np.ptp(model.typical, axis=1) ** 2

    values = sums.information.shape[1] * model.curves.shape[2] ** 2 * len(model)
    parts = np.array_split(np.arange(len(model)), min(values // EQUATION_VALUES + 1, len(model)))
    blocks = (slice(part[0], part[-1] + 1) for part in parts)
    solved = [_solve(model[b], sums.take(b), prior.take(b), damping, inertia[b]) for b in blocks]
    change, gain, freedom = map(np.concatenate, zip(*solved, strict=True))

    model = replace(model, curves=model.curves + change, photon_share=model.photon_share.copy())
    explained, absorbed = np.zeros((len(model), gain.shape[1] - MEANS)), np.zeros(len(model))
    if len(rows := np.flatnonzero((model.ranks > 0) & (sums.used > 0))):
        some = sums.take(rows)
        sized = standardised(model.curves[rows], model.ranks[rows], some)
        share, factor, photon_gain = photon_step(model.photon_share[rows], some)
        sized.curves[:, MEANS:] *= factor[:, None, None]
        model.curves[rows], model.photon_share[rows] = sized.curves, share
        explained[rows], absorbed[rows] = sized.explained, sized.absorbed
        gain[rows, MEANS] += sized.gain + photon_gain
    # A new object, since the curves have changed in place.
    return Update(replace(model), gain, freedom, explained, absorbed)


def _solve(
    model: Templates, sums: ModelSums, prior: Smoothness, damping: float, inertia: np.ndarray
) -> Solution:
    """Solve in a basis of uncorrelated features, whose first curve is the weighted mean pulse."""
    _, count, width = model.curves.shape
    arrivals, information = phases_seen(model, sums)
    information = symmetric(information, count)
    weights, moments = information[:, :, 0, 0], information.sum(axis=1)
    factor, inverse = cholesky(moments * quotient(1, moments[:, :1, :1], 0))
    information = inverse[:, None] @ information @ inverse.swapaxes(1, 2)[:, None]
    turned = replace(model, curves=factor.swapaxes(1, 2) @ model.curves)
    design = Design.of(turned, arrivals, weights, damping)
    bounds = Bounds.of(turned, prior, sums.used, weights.sum(axis=1))
    gradient = inverse @ sums.gradient[:, :count, :width]
    change, gain, freedom = solve_curves(
        turned, design, prior, bounds, gradient, information, inertia
    )

    times = model.times - model.usual_time[:, None]
    within = (model.knots >= times[:, :1]) & (model.knots <= times[:, -1:])
    largest = abs(change[:, 0, 1:-1] * within).max(axis=1)
    allowed = LARGEST_STEP * np.ptp(turned.usual_shape, axis=1)
    change *= quotient(allowed, largest, 1).clip(max=1)[:, None, None]
    # A cell whose equations have no solution keeps its curves, and its Q² will tell.
    failed = ~np.isfinite(change).all(axis=(1, 2))
    change[failed], gain[failed], freedom[failed] = 0, 0, 0
    return Solution(inverse.swapaxes(1, 2) @ change, gain, freedom)


class Sized(NamedTuple):
    """Curves whose modes have their new sizes. The rest is as in `Update`, but `gain` is (n,)."""

    curves: np.ndarray
    explained: np.ndarray
    absorbed: np.ndarray
    gain: np.ndarray


def standardised(curves: np.ndarray, ranks: np.ndarray, sums: ModelSums) -> Sized:
    """Give z a mean of 0 and a covariance of 1 again, by moving both into the curves.

    This is the parameter expansion of EM, without which a strong mode would take thousands of
    steps. Along a mode, it also gives small and large pulses an equal say in the mean.
    """
    count, z = curves.shape[1], slice(MEANS, None)
    moments, left = symmetric(sums.latent, count).swapaxes(0, 1)
    factor, inverse = cholesky(moments / sums.total("student")[:, None, None])
    mean = factor[:, z, :MEANS] @ inverse[:, :MEANS, :MEANS]
    curves[:, :MEANS] += mean.swapaxes(1, 2) @ curves[:, z]

    # The modes are turned so that the events measure each on its own, the best one first.
    spare = np.arange(count - MEANS) >= ranks[:, None]
    left = left[:, z, z] / sums.total("weight")[:, None, None]
    left = inverse[:, z, z] @ left @ inverse[:, z, z].swapaxes(1, 2)
    unexplained, axes = np.linalg.eigh(left + 1e6 * spare[:, None] * np.eye(count - MEANS))
    curves[:, z] = (factor[:, z, z] @ axes).swapaxes(1, 2) @ curves[:, z] * ~spare[:, :, None]
    variances = (factor[:, z, z] ** 2).sum(axis=2)
    gain = (np.log(variances) ** 2).sum(axis=1) / 2 + (factor[:, z, :MEANS] ** 2).sum(axis=(1, 2))
    return Sized(
        curves, (1 - unexplained).clip(0, 1), (variances - 1).sum(axis=1), gain * sums.used
    )


def photon_step(share: np.ndarray, sums: ModelSums) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the photon share after a Newton step, the factor that it asks of the modes, and the
    χ² that it gains.

    The step is the slope of z² against x = d log g/d share. The factor keeps the mean of log g,
    which `standardised` has just set.
    """
    mean_x = quotient(sums.total("photon_overlap"), sums.total("size_information"), 0)
    score = sums.total("photon_score") - mean_x * sums.total("size_score")
    information = (sums.total("photon_information") - mean_x * sums.total("photon_overlap")).clip(0)
    best = share + quotient(score, information, 0)
    needed = np.where(share > 0, SIGNIFICANCE, PHOTON_SIGNIFICANCE)
    step = np.where(best * np.sqrt(information / 2) > needed, best.clip(max=1), 0) - share
    growth = (1 + step * mean_x).clip(0.25)
    return share + step, growth**-0.5, step**2 * information / 2


def last_step(model: Templates, sums: ModelSums, prior: Smoothness) -> Templates:
    """Improve the model once more, and set κ for events that did not teach it.

    Each parameter lowers the summed Q² of those that did by 1, and raises that of as many others.
    """
    update, ndf, used, weight = (
        improve(model, sums, prior),
        model.ndf,
        sums.used,
        sums.total("weight"),
    )
    spent = np.minimum(update.freedom.sum(axis=1), used * ndf / 2)
    surplus = quotient(sums.total("excess_score"), weight) - update.absorbed
    surplus += quotient(2 * spent - update.gain.sum(axis=1), used)
    per_surplus = quotient(weight, sums.total("excess_information"))
    excess = model.excess + surplus * per_surplus
    error = quotient(np.sqrt(2 * ndf * sums.total("weight2")), weight) * per_surplus
    excess = np.where(excess > SIGNIFICANCE * error, excess, 0)
    return replace(
        update.model, excess=np.where(used > 0, excess, model.excess), events=used.copy()
    )
