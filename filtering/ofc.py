"""Optimal Filtering Coefficients and what they measure, batched over cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc

from .compiled.jit import frozen
from .compiled.solve import solve_filters
from .fit import Fit

#: Why a cell has no filter, indexed by `Filter.problem`.
PROBLEMS = (
    "",
    "the noise covariance is not symmetric and positive definite",
    "the shape is zero, missing or not finite",
    "the derivative is missing, or it or the pedestal cannot be told from the shape",
)


def noise_covariance(sigma: ArrayLike, autocorrelation: ArrayLike) -> np.ndarray:
    """Return C = σ²R, of shape (..., N, N), from σ (...) and N lags (..., N) that start with 1."""
    lags = np.asarray(autocorrelation, float)
    index = np.arange(lags.shape[-1])
    scaled = np.asarray(sigma, float)[..., None] ** 2 * lags
    return scaled.take(abs(index[:, None] - index), axis=-1)


def noise_level(covariance: np.ndarray) -> np.ndarray:
    """Return σ, the RMS over the samples, of covariances (..., N, N)."""
    return np.sqrt(abs(np.einsum("...ii->...", covariance)) / covariance.shape[-1])


def amplitude_unit(shape: np.ndarray) -> np.ndarray:
    """Return the pulse height that an amplitude of 1 stands for, of shapes (..., N).

    Shapes usually have a peak of 1, which the samples miss by a little, and then this is 1. For a
    shape in another unit, such as ADC counts, it is the largest sample.
    """
    peak = abs(shape).max(axis=-1)
    return np.where(((peak > 0) & (peak < 0.25)) | (peak > 2), peak, 1.0)


def noise_within_record(covariance: np.ndarray) -> np.ndarray:
    """Return the RMS of the noise about each record's own mean. For white noise it is σ."""
    n = covariance.shape[-1]
    trace, total = np.einsum("...ii->...", covariance), np.einsum("...ij->...", covariance)
    return np.sqrt(abs(trace - total / n) / (n - 1))


def pileup_covariance(shape: ArrayLike, level: float) -> np.ndarray:
    """Return the covariance (..., N, N) of pulses of RMS `level` ADC arriving at every sample.

    The pulse is taken to be zero outside `shape` (..., N).
    """
    g = np.asarray(shape, float)
    n = g.shape[-1]
    lags = np.stack([(g[..., : n - lag] * g[..., lag:]).sum(-1) for lag in range(n)], axis=-1)
    return noise_covariance(level, lags)


@dataclass(frozen=True)
class Filter:
    """The filter of one cell, or of many along the leading axes. Made by `optimal_filter`.

    Methods take pedestal-subtracted samples (..., N) that broadcast against those axes.

    Attributes
    ----------
    columns
        What is fitted, (..., K, N): g, then −g′ and ones where `fit` names them.
    weights
        W, (..., K, N): the rows a, b and c. NaN where there is a `problem`.
    residual
        (..., ndf, N): takes samples to independent unit residuals, so Q² = ``|residual·s|²``.
    problem
        (...): 0 where the cell has a filter, else an index into `PROBLEMS`.
    """

    fit: str
    covariance: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    residual: np.ndarray
    problem: np.ndarray

    @property
    def a(self) -> np.ndarray:
        """The amplitude OFCs."""
        return self.weights[..., 0, :]

    @property
    def b(self) -> np.ndarray | None:
        """The time OFCs, if the time is fitted."""
        return self.weights[..., 1, :] if Fit.of(self.fit).time else None

    @property
    def c(self) -> np.ndarray | None:
        """The pedestal OFCs, if the pedestal is fitted."""
        return self.weights[..., -1, :] if Fit.of(self.fit).pedestal else None

    @property
    def ndf(self) -> int:
        """The degrees of freedom of Q²."""
        return self.residual.shape[-2]

    @property
    def amplitude_noise(self) -> np.ndarray:
        """The predicted RMS of Ã, in ADC counts."""
        return np.sqrt(np.vecdot(self.a, apply(self.covariance, self.a)))

    def __getitem__(self, cells: Any) -> Filter:
        parts = (self.covariance, self.columns, self.weights, self.residual, self.problem)
        return Filter(self.fit, *(part[cells] for part in parts))

    def amplitude(self, samples: ArrayLike) -> np.ndarray:
        """Return Ã = a·s. Compiled: `tiles.select`."""
        return np.vecdot(self.a, samples)

    def time(self, samples: ArrayLike) -> np.ndarray:
        """Return τ = b·s / Ã, positive when late, in the time unit of the derivative."""
        if self.b is None:
            raise ValueError("this filter does not fit the time")
        return np.vecdot(self.b, samples) / self.amplitude(samples)

    def differences(self, samples: ArrayLike) -> np.ndarray:
        """Return x = s − G W s, what the fit leaves."""
        s = np.asarray(samples, float)
        return s - apply(self.columns.swapaxes(-1, -2), apply(self.weights, s))

    def quality_factor(self, samples: ArrayLike) -> np.ndarray:
        """Return Q² = xᵀC⁻¹x. Compiled: `tile_sums.quality_factors`."""
        unit = apply(self.residual, np.asarray(samples, float))
        return np.vecdot(unit, unit)

    def p_value(self, q2: ArrayLike) -> np.ndarray:
        """Return the chance that a good pulse has a Q² at least this large."""
        return chdtrc(self.ndf, q2)

    def pseudo_residuals(self, samples: ArrayLike) -> np.ndarray:
        """Return y = (s − Ã·g)/Ã, less a fitted pedestal. Compiled: `tile_sums.add_moments`."""
        s = np.asarray(samples, float)
        pulse = s if self.c is None else s - np.vecdot(self.c, s)[..., None]
        return pulse / self.amplitude(s)[..., None] - self.columns[..., 0, :]


def apply(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return matrix·vector over leading axes that broadcast."""
    return np.einsum("...ij,...j->...i", matrix, vector)


def corrected_shape(shape: ArrayLike, psi: ArrayLike, lam: float = 0.0) -> np.ndarray:
    """Return g_c = (1 + λ)(g + Ψ). λ = 0 keeps the amplitude scale."""
    return (1 + lam) * np.add(shape, psi)


def optimal_filter(
    shape: ArrayLike,
    covariance: ArrayLike,
    derivative: ArrayLike | None = None,
    fit: str | Fit | None = None,
) -> Filter:
    """Solve W = (GᵀC⁻¹G)⁻¹GᵀC⁻¹ for one cell or many. Compiled: `compiled.solve`.

    Parameters
    ----------
    shape, derivative
        g and g′, (..., N).
    covariance
        C in ADC², (..., N, N).
    fit
        One of `fit.FITS`. The default is ``time`` with a derivative and ``amplitude`` without.

    Returns
    -------
    Filter
        A cell that cannot be solved gets NaN and a `Filter.problem`; the others are untouched.
    """
    fit = Fit.of(fit) if fit else Fit(time=derivative is not None)
    k = fit.count
    g, c = np.asarray(shape, float), np.asarray(covariance, float)
    n = g.shape[-1]
    if c.shape[-2:] != (n, n):
        raise ValueError(f"a shape of {n} samples needs a {n}×{n} covariance, not {c.shape[-2:]}")
    if n < k:
        raise ValueError(f"{n} samples cannot determine {k} quantities")
    cells = np.broadcast_shapes(g.shape[:-1], c.shape[:-2])
    columns = np.ones((*cells, k, n))
    columns[..., 0, :] = g
    if fit.time:
        if derivative is None:
            raise ValueError("a time fit needs the derivative of the shape")
        columns[..., 1, :] = np.negative(derivative)
    c = np.broadcast_to(c, (*cells, n, n))
    weights, residual, problem = solve_filters(
        columns.reshape(-1, k, n), frozen(c.reshape(-1, n, n))
    )
    return Filter(
        str(fit),
        c,
        columns,
        weights.reshape(*cells, k, n),
        residual.reshape(*cells, n - k, n),
        problem.reshape(cells),
    )


def whitener(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return L⁻¹ (n, N, N) of covariances C = LLᵀ, and which of them are positive definite."""
    n, size, _ = covariance.shape
    _, residual, problem = solve_filters(np.empty((n, 0, size)), frozen(covariance))
    return residual, problem == 0
