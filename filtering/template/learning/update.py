"""One step from sums under a model to a better model. Drawn pulses and whole passes share it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...compiled.jit import frozen
from .. import event_kernel as kernel
from ..spline import evaluate, widened
from ..templates import MEANS, Templates
from .solve_kernel import solve_curves
from .sums import ModelSums

#: No step changes the mean pulse by more than this fraction of its height.
LARGEST_STEP = 0.25
#: T times a factor with the sampling period, or with a time warp of that period, fits every event
#: equally well. Smoothness has to choose, and must outweigh the small gains that a spline can make
#: by hiding its own errors there. It may cost each event up to this much Q²,
STIFFNESS = 0.05
#: and steps in those directions are held back as if the events saw this share of them.
DAMPING = 3e-3
#: Between the samples a curve is expected to be at most this many times as rough as the pulse is
#: at them. Otherwise, where times hardly spread, T′ would bend into a mode of variation.
ROUGHEST = 5.0
#: Times hardly spread if they cover less than this share of the sampling period.
NARROW = 0.25


class Update(NamedTuple):
    """A better model, with figures for each of its n cells.

    Attributes
    ----------
    gain, freedom
        The χ² that the step gained, and about how many parameters the data determine.
    explained
        (n, R): the share of each mode's variance that the events measure, from 0 to 1.
    absorbed
        By how much the modes' new sizes lower the mean Q².
    """

    model: Templates
    gain: np.ndarray
    freedom: np.ndarray
    explained: np.ndarray
    absorbed: np.ndarray


def symmetric(lower: np.ndarray, size: int) -> np.ndarray:
    """Unpack lower triangles (..., pairs) into matrices (..., size, size)."""
    row, column = np.indices((size, size))
    high, low = np.maximum(row, column), np.minimum(row, column)
    return lower.take(high * (high + 1) // 2 + low, axis=-1)


def _factor(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return L and L⁻¹, where moments = moments₀₀·LLᵀ. Features that never vary are left alone."""
    size = moments.shape[1]
    left = np.nan_to_num(moments / moments[:, :1, :1]).transpose(1, 2, 0).copy()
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
    return tuple(np.ascontiguousarray(m.transpose(2, 0, 1)) for m in (factor, inverse))  # type: ignore[return-value]


@np.errstate(all="ignore")
def improve(
    model: Templates,
    sums: ModelSums,
    guide: np.ndarray,
    damping: float = 0.0,
    terms: np.ndarray | None = None,
) -> Update:
    """Solve the normal equations of the curves, then size and order the modes.

    `guide` (n, coefficients) is the pulse from which T's roughness is measured. `terms` are those
    that the cells will have, if some are still to come.
    """
    n, size, width = model.curves.shape
    information = symmetric(sums.information, size)
    factor, inverse = _factor(information.sum(axis=1))
    information = inverse[:, None] @ information @ inverse.swapaxes(1, 2)[:, None]
    curves = factor.swapaxes(1, 2) @ model.curves
    change, gain, freedom = np.zeros(curves.shape), np.zeros(n), np.zeros(n)
    tables = (*model.packed(0.0)[:-1], curves, widened(guide, (width,)))
    gradient = inverse @ sums.gradient[:, :size, :width]
    every, times = np.arange(n), model.times - model.usual_time[:, None]
    pulse = np.pad(
        evaluate(model.knots, curves[:, :1], every, times)[:, 0], ((0, 0), (1, 1)), "edge"
    )
    white = (pulse[:, None, 1:-1] @ model.whitener)[:, 0]
    signal = np.vecdot(white, white) * sums.information[:, :, 0].sum(axis=1) / sums.used
    smoothest = np.fmin(4 / signal, 1e-3)  # That of a change of 2σ in a typical pulse.
    roughest = ROUGHEST * sum((np.diff(pulse, order) ** 2).sum(axis=1) for order in (2, 3))
    # Where pulses vary and their times hardly do, the likelihood gains by turning T′ into a mode.
    # So T′ is all but held there if Σ can take up its error, and is slowed if only T₁ can.
    terms = model.terms if terms is None else terms
    varies = (model.ranks > 0) | (model.excess * model.amplitudes[:, 1] ** 2 > 0.3)
    held = varies & model.arrival & (model.phase_coverage < NARROW)
    inertia = held * np.where(terms[:, 2], 30, terms[:, 1]) * np.ptp(model.typical, axis=1) ** 2
    share = np.maximum(model.phase_coverage, 0.1) * model.arrival
    bounds = (smoothest, roughest * np.where(model.arrival, share, 1), inertia)
    given = (*tables, gradient, information, STIFFNESS * sums.used * share, *bounds)
    solve_curves(*map(frozen, given), max(damping, DAMPING), change, gain, freedom)
    within = (model.knots >= times[:, :1]) & (model.knots <= times[:, -1:])
    largest = abs(change[:, 0, 1:-1] * within).max(axis=1)
    change *= np.fmin(LARGEST_STEP * np.ptp(pulse, axis=1) / largest, 1)[:, None, None]
    change[~np.isfinite(change).all(axis=(1, 2))] = 0
    curves = model.curves + inverse.swapaxes(1, 2) @ change

    explained, absorbed = np.zeros((n, size - MEANS)), np.zeros(n)
    if len(rows := np.flatnonzero((model.ranks > 0) & (sums.used > 0))):
        found = _standardise(curves[rows], model.ranks[rows], sums.take(rows))
        curves[rows], explained[rows], absorbed[rows], more = found
        gain[rows] += more
    return Update(replace(model, curves=curves), gain, freedom, explained, absorbed)


def _standardise(curves: np.ndarray, ranks: np.ndarray, sums: ModelSums) -> tuple[np.ndarray, ...]:
    """Give z a mean of 0 and a covariance of 1 again, by moving both into the curves.

    This is the parameter expansion of EM, without which a strong mode would take thousands of
    steps. Along a mode, it also gives small and large pulses an equal say in the mean.
    """
    size, z = curves.shape[1], slice(MEANS, None)
    moments, left = symmetric(sums.latent, size).swapaxes(0, 1)
    factor, inverse = _factor(moments)
    mean = factor[:, z, :MEANS] @ inverse[:, :MEANS, :MEANS]
    curves[:, :MEANS] += mean.swapaxes(1, 2) @ curves[:, z]
    spare = np.arange(size - MEANS) >= ranks[:, None]
    left = left[:, z, z] / sums.totals[:, kernel.WEIGHT, None, None]
    left = inverse[:, z, z] @ left @ inverse[:, z, z].swapaxes(1, 2)
    unexplained, axes = np.linalg.eigh(left + 1e6 * spare[:, None] * np.eye(size - MEANS))
    curves[:, z] = (factor[:, z, z] @ axes).swapaxes(1, 2) @ curves[:, z] * ~spare[:, :, None]
    variances = (factor[:, z, z] ** 2).sum(axis=2)
    gain = (np.log(variances) ** 2).sum(axis=1) / 2 + (factor[:, z, :MEANS] ** 2).sum(axis=(1, 2))
    return curves, (1 - unexplained).clip(0, 1), (variances - 1).sum(axis=1), gain * sums.used


@np.errstate(all="ignore")
def conclude(model: Templates, sums: ModelSums, guide: np.ndarray) -> Templates:
    """Take the last step, and set κ for events that did not teach the model.

    Each parameter lowers the teachers' summed Q² by 1, and raises that of as many others by 1.
    """
    update, ndf = improve(model, sums, guide), model.ndf
    _, used, weight, weight2, score, information = sums.totals.T
    spent = np.minimum(update.freedom, used * ndf / 2)
    surplus = score / weight - update.absorbed + (2 * spent - update.gain) / used
    excess = model.excess + surplus * weight / information
    significant = excess * information / weight > 2 * np.sqrt(2 * ndf * weight2) / weight
    excess = np.where(used > 0, np.where(significant, excess, 0), model.excess)
    return replace(update.model, excess=excess, events=used.copy())
