"""Names for the columns of the arrays of sums. Each field is a view, with a row for each cell.

The order of the columns is that of the kernels and of stored state, so it must not change.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Counts(NamedTuple):
    """All records; and those above threshold, at a rail, unchanging, and below −threshold."""

    events: np.ndarray
    selected: np.ndarray
    saturated: np.ndarray
    constant: np.ndarray
    negative: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray) -> Counts:
        return cls(*counts.T)


class Moments(NamedTuple):
    """The sums that give Ψ and its error; `shape.estimator` defines w, z and x."""

    used: np.ndarray
    w: np.ndarray
    w2: np.ndarray
    z2: np.ndarray
    dz: np.ndarray
    zx: np.ndarray
    zwx: np.ndarray
    z2x2: np.ndarray

    @classmethod
    def of(cls, moments: np.ndarray) -> Moments:
        return cls(*moments[:, :5].T, *np.split(moments[:, 5:], 3, axis=1))


class Jitter(NamedTuple):
    """The sums that give the derivative: of ω = z/Ã, t·dω/dÃ, z·t and ω·t·x, with t = Ã·τ."""

    omega: np.ndarray
    t_domega: np.ndarray
    zt: np.ndarray
    omega_tx: np.ndarray

    @classmethod
    def of(cls, jitter: np.ndarray) -> Jitter:
        return cls(jitter[:, 0], jitter[:, 1], jitter[:, 2], jitter[:, 3:])


class Trend(NamedTuple):
    """The sums of a straight-line fit of each sample s against the amplitude a."""

    used: np.ndarray
    a: np.ndarray
    a2: np.ndarray
    s: np.ndarray
    a_s: np.ndarray

    @classmethod
    def of(cls, trend: np.ndarray) -> Trend:
        return cls(*trend[:, :3].T, *np.split(trend[:, 3:], 2, axis=1))


class Products(NamedTuple):
    """The sums of a mean and a covariance: of 1, s (n, N) and s·sᵀ (n, N, N)."""

    used: np.ndarray
    s: np.ndarray
    ss: np.ndarray

    @classmethod
    def of(cls, products: np.ndarray) -> Products:
        n = int(np.sqrt(products.shape[1]))
        return cls(products[:, 0], products[:, 1 : 1 + n], products[:, 1 + n :].reshape(-1, n, n))
