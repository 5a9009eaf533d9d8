"""The statistical error of a learned pulse at its samples, which becomes ``psi_error``."""

from __future__ import annotations

import numpy as np

from ..arrays import filled, quotient
from ..spline import basis_matrix
from ..templates import MEANS, Templates
from .equations import mean_equations
from .misfit import EACH, variance_scale
from .smoothness import Smoothness
from .sums import ModelSums, symmetric
from .update import cholesky


def shape_error(
    model: Templates, sums: ModelSums, prior: Smoothness, amplitudes: np.ndarray
) -> np.ndarray:
    """Return the error (n, N) of the reference pulse at the usual time, on a fixed scale.

    `amplitudes` (n, places) are those of some of the events that were used, NaN in free places.
    """
    covariance = _from_noise(model, sums, prior) + _from_variation(model, sums.used, amplitudes)
    kept = _kept_by_the_scale(model)
    return np.sqrt(np.vecdot(kept @ covariance, kept).clip(0))


def _intercept_variance(moments: np.ndarray) -> np.ndarray:
    """Return the variance at u = 0 of a fit in (1, u, u²) that has these normal matrices."""
    inverse = cholesky(moments * quotient(1, moments[:, :1, :1], 0))[1]
    return quotient(np.vecdot(inverse[:, :, 0], inverse[:, :, 0]), moments[:, 0, 0])


def _from_noise(model: Templates, sums: ModelSums, prior: Smoothness) -> np.ndarray:
    """Return the covariance (n, N, N) that the normal equations give."""
    matrix = mean_equations(model, sums, prior)[0]
    known = np.isfinite(matrix).all(axis=(1, 2)) & (sums.used > 0)
    matrix[~known] = np.eye(matrix.shape[1])
    samples = basis_matrix(model.knots, model.times - model.usual_time[EACH])
    moments = symmetric(sums.information.sum(axis=1), MEANS)
    # The equations are those of the weighted mean pulse. The reference one is less well known.
    leverage = np.where(known, _intercept_variance(moments) * moments[:, 0, 0], np.nan)
    return leverage[:, None, None] * samples @ np.linalg.solve(matrix, samples.swapaxes(1, 2))


def _from_variation(model: Templates, used: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Return what the modes add: along one, a pulse counts as A²/(1 + κ·g + g·|v|²)."""
    every, amplitude = np.arange(len(model)), filled(amplitudes)
    u = model.amplitude_position(every[EACH], amplitude) * model.nonlinear[EACH]
    powers, scale = np.stack([1 + 0 * u, u, u * u], axis=1), variance_scale(model, amplitude)
    per_drawn = quotient(used, np.isfinite(amplitudes).sum(axis=1), 0)

    def variance(strength: np.ndarray) -> np.ndarray:
        weight = per_drawn[EACH] * amplitude**2 / (1 + (model.excess + strength)[EACH] * scale)
        return _intercept_variance(powers * weight[:, None] @ powers.swapaxes(1, 2))

    modes = model.modes(every, model.times - model.usual_time[EACH])
    white = modes @ _kept_by_the_scale(model).swapaxes(1, 2) @ model.whitener
    covariance, of_noise = np.zeros(model.covariance.shape), variance(np.zeros(len(model)))
    for mode, strength in zip(modes.swapaxes(0, 1), np.vecdot(white, white).T, strict=True):
        size = quotient(variance(strength) - of_noise, strength, 0)
        covariance += size[:, None, None] * mode[:, :, None] * mode[:, None]
    return covariance


def _kept_by_the_scale(model: Templates) -> np.ndarray:
    """Return the matrices (n, N, N) that remove what the OFCs read as amplitude, time or level.

    `reference.place` takes those three from the prediction, so they have no error.
    """
    every, size = np.arange(len(model)), model.times.shape[1]
    usual = model.at(every, model.reference, model.usual_time)
    columns = filled(np.stack([usual.shape, usual.slope * model.timed[EACH]], axis=1))
    white = filled(columns @ model.whitener)
    per_norm = quotient(1, np.linalg.norm(white, axis=2, keepdims=True), 0)
    ofcs = model.whitener @ np.linalg.pinv(white * per_norm)
    kept = np.eye(size) - (ofcs @ (columns * per_norm)).swapaxes(1, 2)
    return kept - model.levels[:, None] @ kept
