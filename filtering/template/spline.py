"""Cubic B-splines, with knots of their own in each of many cells.

A cell's k rising knots carry k + 2 coefficients for each curve. Cells with fewer knots than the
array is wide repeat their last one, and have zeros for the spare coefficients. A curve keeps its
value beyond the first and the last knot.
"""

from __future__ import annotations

import numpy as np

from ..compiled.jit import borrowed, compiled, frozen, inlined

Weights = tuple[float, float, float, float]


@compiled
def knots_in_use(knots: np.ndarray, row: int) -> int:
    count = 1
    while count < knots.shape[1] and knots[row, count] > knots[row, count - 1]:
        count += 1
    return count


@inlined
def basis(
    knots: np.ndarray, row: int, count: int, x: float, at: int, mix: tuple[float, float, float]
) -> tuple[int, Weights]:
    """Return the first of the four coefficients that matter at x, and their weights.

    The weights give mix₀·f + mix₁·f′ + mix₂·f″. The search for x begins in the interval `at`.
    """
    value, slope, bend = mix
    if not knots[row, 0] <= x <= knots[row, count - 1]:
        x, slope, bend = knots[row, count - 1 if x > knots[row, 0] else 0], 0.0, 0.0
    while at < count - 2 and x >= knots[row, at + 1]:
        at += 1
    while at > 0 and x < knots[row, at]:
        at -= 1
    l1, l2, l3 = x - knots[row, at], x - knots[row, max(at - 1, 0)], x - knots[row, max(at - 2, 0)]
    r1, r2 = knots[row, at + 1] - x, knots[row, min(at + 2, count - 1)] - x
    r3 = knots[row, min(at + 3, count - 1)] - x
    # De Boor's recurrence, in which each order's derivative is a difference of the order below.
    per_gap, per_left, per_right = 1 / (l1 + r1), 1 / (l2 + r1), 1 / (l1 + r2)
    p, q = r1 * per_gap * per_left, l1 * per_gap * per_right
    s0, s1, s2 = 1 / (l3 + r1), 1 / (l2 + r2), 1 / (l1 + r3)
    a, b, c = r1 * p * s0, (l2 * p + r2 * q) * s1, l1 * q * s2
    d0 = 3 * slope * a - 6 * bend * p * s0
    d1 = 3 * slope * b + 6 * bend * (p - q) * s1
    d2 = 3 * slope * c + 6 * bend * q * s2
    return at, (
        value * r1 * a - d0,
        value * (l3 * a + r2 * b) + d0 - d1,
        value * (l2 * b + r3 * c) + d1 - d2,
        value * l1 * c + d2,
    )


@compiled
def _evaluate(
    knots: np.ndarray, curves: np.ndarray, rows: np.ndarray, x: np.ndarray, slope: float
) -> np.ndarray:
    knots, curves = borrowed((knots, curves))
    values = np.full((len(rows), curves.shape[1], x.shape[1]), np.nan)
    row, count = -1, 0
    for e in range(len(rows)):
        if rows[e] != row:
            row, count = rows[e], knots_in_use(knots, rows[e])
        at = np.int64(0)
        for i in range(x.shape[1] if count > 1 else 0):
            if np.isnan(x[e, i]):
                continue
            at, w = basis(knots, row, count, x[e, i], at, (1 - slope, slope, 0.0))
            for c in range(curves.shape[1]):
                value = 0.0
                for q in range(4):
                    value += w[q] * curves[np.uint64(row), np.uint64(c), np.uint64(at + q)]
                values[e, c, i] = value
    return values


def evaluate(
    knots: np.ndarray, curves: np.ndarray, rows: np.ndarray, x: np.ndarray, derivative: int = 0
) -> np.ndarray:
    """Return the curves (n, C, k + 2) of e cells, or their derivative, at x (e, M): (e, C, M).

    A cell without knots gives NaN.
    """
    rows = np.asarray(rows, np.int64)
    x = np.broadcast_to(np.asarray(x, float), (len(rows), np.shape(x)[-1]))
    return _evaluate(frozen(knots), frozen(curves), frozen(rows), frozen(x), float(derivative))


@compiled
def _fill_basis(
    knots: np.ndarray, x: np.ndarray, mix: tuple[float, float, float], matrix: np.ndarray
) -> None:
    for row in range(len(knots)):
        count, at = knots_in_use(knots, row), np.int64(0)
        for i in range(x.shape[1] if count > 1 else 0):
            at, w = basis(knots, row, count, x[row, i], at, mix)
            for q in range(4):
                matrix[row, i, at + q] = w[q]


def basis_matrix(knots: np.ndarray, x: np.ndarray, derivative: int = 0) -> np.ndarray:
    """Return the matrices (n, M, k + 2) that turn coefficients into f, f′ or f″ at x (n, M)."""
    matrix = np.zeros((*x.shape, knots.shape[1] + 2))
    mix = tuple(float(order == derivative) for order in range(3))
    _fill_basis(frozen(knots), frozen(x), mix, matrix)
    return matrix


def through(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the coefficients (n, C, k + 2) of natural splines with these values (n, C, k)."""
    gaps = np.diff(knots).T[:, :, None]
    real = gaps > 0
    f = values.transpose(2, 0, 1)
    slopes = np.diff(f, axis=0) / np.where(real, gaps, np.inf)
    # The second derivatives solve a tridiagonal system; they are zero at the ends.
    bend, ratio = np.zeros(f.shape), np.zeros((len(f), len(knots), 1))
    for j in range(1, len(f) - 1):
        pivot = 2 * (gaps[j - 1] + gaps[j]) - gaps[j - 1] * ratio[j - 1]
        pivot = np.where(real[j], pivot, np.inf)
        ratio[j] = gaps[j] / pivot
        bend[j] = (6 * (slopes[j] - slopes[j - 1]) - gaps[j - 1] * bend[j - 1]) / pivot
    for j in range(len(f) - 2, 0, -1):
        bend[j] -= ratio[j] * bend[j + 1]

    # A coefficient follows from f, f′ and f″ at its middle knot (de Boor and Fix).
    before, after = (np.pad(gaps, (ends, (0, 0), (0, 0))) for ends in ((1, 0), (0, 1)))
    slope = np.empty(f.shape)
    slope[0] = slopes[0] - gaps[0] * bend[1] / 6
    slope[1:] = slopes + gaps * (bend[:-1] + 2 * bend[1:]) / 6
    coefficients = np.zeros((len(f) + 2, *f.shape[1:]))
    coefficients[0] = f[0]
    inner = f + slope * (after - before) / 3 - bend * before * after / 6
    coefficients[1:-1] = np.where((before > 0) | (after > 0), inner, 0)
    last, cells = real.sum(axis=0)[:, 0], np.arange(len(knots))
    coefficients[last + 2, cells] = f[last, cells]
    return np.ascontiguousarray(coefficients.transpose(1, 2, 0))
