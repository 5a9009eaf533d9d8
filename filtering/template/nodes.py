"""A cell's whitened curves at evenly spaced arrival times, the *nodes*, for `event_kernel`.

Between the nodes, each whitened sample is a uniform cubic B-spline in τ. That is exact where
knots and samples lie on one lattice with the nodes, and correct to fourth order elsewhere. An
event then needs neither knots nor whitening of the model, only a few products of vectors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..compiled.jit import compiled
from .rows import add, clear, dot
from .spline import Weights, basis

MOST_INTERVALS = 512
#: Row c·ROOM + j of a table belongs to curve c at node j.
ROOM = MOST_INTERVALS + 4


class Nodes(NamedTuple):
    """The work space of one cell at a time.

    Attributes
    ----------
    white
        Row i is what sample i adds to a whitened record.
    table, level
        The whitened curves, and what a fit of the pedestal would find in them.
    starts, weights
        For each node and sample, the first of the four coefficients that matter, and by how much.
    """

    white: np.ndarray
    table: np.ndarray
    level: np.ndarray
    starts: np.ndarray
    weights: np.ndarray


@compiled
def uniform_weights(f: float, per_step: float) -> tuple[Weights, Weights]:
    """Return the weights of four nodes at the fraction f of an interval, and their slopes by τ."""
    g, half = 1 - f, per_step / 2
    w0, w1, w3 = g * g * g / 6, 2 / 3 - f * f * (1 - f / 2), f * f * f / 6
    slopes = -g * g * half, f * (3 * f - 4) * half, g * (4 - 3 * g) * half, f * f * half
    return (w0, w1, 1 - w0 - w1 - w3, w3), slopes


@compiled
def build(
    nodes: Nodes,
    j: int,
    tau: float,
    step: float,
    row: int,
    count: int,
    used: int,
    vectors: np.ndarray,
    knots: np.ndarray,
    curves: np.ndarray,
) -> None:
    """Fill in the node j, which lies at `tau`, for a cell's first `used` curves."""
    white, table, level, starts, weights = nodes
    for c in range(used):
        clear(table, c * ROOM + j)
        level[c * ROOM + j] = 0.0
    at = np.int64(0)
    for i in range(len(white)):
        at, w = basis(knots, row, count, vectors[row, 0, i] - tau, at, (1.0, 0.0, -step * step / 6))
        starts[j, i] = at
        for q in range(4):
            weights[j, i, q] = w[q]
        for c in range(used):
            value = 0.0
            for q in range(4):
                value += w[q] * curves[row, c, np.uint64(at + q)]
            add(table, c * ROOM + j, value, white, i)
            level[c * ROOM + j] += value * vectors[row, 2, i]


@compiled
def pull_back(
    nodes: Nodes, j: int, used: int, pull: np.ndarray, gradient: np.ndarray, slot: int
) -> None:
    """Turn a gradient by the rows of node j into one by the coefficients: `build`, transposed."""
    white, _, _, starts, weights = nodes
    for c in range(used):
        for i in range(len(white)):
            value = dot(white, i, pull, c * ROOM + j)
            for q in range(4):
                gradient[slot, c, np.uint64(starts[j, i] + q)] += value * weights[j, i, q]
