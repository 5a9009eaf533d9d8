"""W and the residual matrix of many cells: the compiled form of `ofc.optimal_filter`."""

from __future__ import annotations

import numpy as np

from .jit import compiled


@compiled
def solve_filters(columns: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, ...]:
    """Whiten [G | I] with the Cholesky factor of C, then triangulate G by reflections.

    The first K rows of the result are then [T | T·W], and the others [0 | residual].
    """
    cells, k, n = columns.shape
    weights, residual = np.empty((cells, k, n)), np.empty((cells, n - k, n))
    problem = np.zeros(cells, np.int8)
    factor, work = np.empty((n, n)), np.empty((n, k + n))
    for cell in range(cells):
        if _cholesky(covariance[cell], factor):
            _whiten(factor, columns[cell], work)
            problem[cell] = _triangulate(work, k)
        else:
            problem[cell] = 1
        failed = np.nan if problem[cell] else 0.0
        for j in range(n):
            for i in range(k - 1, -1, -1):
                value = work[i, k + j]
                for m in range(i + 1, k):
                    value -= work[i, m] * weights[cell, m, j]
                weights[cell, i, j] = value / work[i, i] + failed
            for i in range(k, n):
                residual[cell, i - k, j] = work[i, k + j] + failed
    return weights, residual, problem


@compiled
def _cholesky(c: np.ndarray, factor: np.ndarray) -> bool:
    for i in range(len(c)):
        for j in range(i + 1):
            value = c[i, j]
            if not abs(value - c[j, i]) <= 1e-5 * (c[i, i] + c[j, j]):
                return False
            for m in range(j):
                value -= factor[i, m] * factor[j, m]
            if j < i:
                factor[i, j] = value / factor[j, j]
            elif value > 1e-12 * c[i, i]:
                factor[i, i] = np.sqrt(value)
            else:
                return False
    return True


@compiled
def _whiten(factor: np.ndarray, columns: np.ndarray, work: np.ndarray) -> None:
    k, n = columns.shape
    for i in range(n):
        for j in range(k + n):
            work[i, j] = columns[j, i] if j < k else 1.0 * (j - k == i)
        for m in range(i):
            for j in range(k + m + 1):
                work[i, j] -= factor[i, m] * work[m, j]
        scale = 1 / factor[i, i]
        for j in range(k + i + 1):
            work[i, j] *= scale


@compiled
def _triangulate(work: np.ndarray, k: int) -> int:
    n, width = work.shape
    for column in range(k):
        above, below = 0.0, 0.0
        for i in range(column):
            above += work[i, column] ** 2
        for i in range(column, n):
            below += work[i, column] ** 2
        if not 1e-14 * above < below < np.inf:
            return 2 if column == 0 else 3
        diagonal = -np.copysign(np.sqrt(below), work[column, column])
        work[column, column] -= diagonal
        scale = 1 / (diagonal * work[column, column])
        for j in range(column + 1, width):
            along = 0.0
            for i in range(column, n):
                along += work[i, column] * work[i, j]
            for i in range(column, n):
                work[i, j] += along * scale * work[i, column]
        work[column, column] = diagonal
    return 0
