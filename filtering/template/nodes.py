"""A cell's whitened curves at evenly spaced arrival times, the *nodes*.

Between the nodes, each whitened sample is a uniform cubic B-spline in τ. That is exact where
knots and samples lie on one lattice with the nodes, and correct to fourth order elsewhere. An
event then needs neither knots nor whitening of the model, only a few products of vectors.

A *vector* holds a whitened record in the processor's registers, padded with zeros to `width`
values. Kernels are compiled once for each width.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..compiled.jit import borrowed, compiled, inlined, length
from ..compiled.simd import constant, load, store, total
from .spline import Weights, basis

Vector = Any
Width = tuple[int, ...]

#: The curves before the modes: T₀, T₁ and T₂.
MEANS = 3
#: The search for τ covers at most this many intervals, and so has this many nodes.
MOST_INTERVALS = 512
MOST_NODES = MOST_INTERVALS + 4

#: What the kernels know of a cell beside its arrays. `Templates.tables` fills it in.
CELL = np.dtype(
    [
        ("knots", np.int64),  # How many it has; fewer than two mean that it has no template.
        ("means", np.int64),  # How many of T₀, T₁ and T₂ it has,
        ("rank", np.int64),  # and how many modes.
        ("ndf", float),
        ("fits_time", np.int64),
        ("fits_pedestal", np.int64),
        ("threshold", float),  # In amplitude, for a pulse at the usual time.
        ("least_height", float),  # A record holds a pulse if it sees this much of T.
        ("lowest", float),
        ("reference", float),
        ("highest", float),
        ("per_range", float),  # 1/(highest − lowest), or 0 without `nonlinear`.
        ("excess", float),  # κ, or 0 without `variation`.
        ("photon_share", float),
        ("first", float),  # The search for τ begins at `usual`, and stays from `first` to `last`.
        ("usual", float),
        ("last", float),
        ("origin", float),  # Node j lies at origin + (j − 1)·step.
        ("step", float),  # It is 0 without `arrival`,
        ("per_step", float),  # and so is its inverse.
        ("intervals", np.int64),
        ("usual_node", np.int64),
    ]
)


class Tables(NamedTuple):
    """What the kernels need of n cells. `Templates` describes all but `cells`, which is `CELL`."""

    cells: Any  # Records of `CELL`, whose fields the kernels read as attributes.
    times: np.ndarray
    slope: np.ndarray
    levels: np.ndarray
    whitener: np.ndarray
    knots: np.ndarray
    curves: np.ndarray


class Nodes(NamedTuple):
    """The work space of one cell at a time. A node is built when an event first needs it.

    Attributes
    ----------
    whitener
        Row i is what sample i adds to a whitened record.
    slope
        One row: the whitened dT/dτ of a cell that fits the time without `arrival`, else zero.
    curves, levels
        Row c·MOST_NODES + j has curve c at node j, whitened, and the pedestal that a fit would
        find in it.
    built, per_norm, height
        For each node: whether it is built, 1/|T₀|, and how much of T₀'s height the record holds.
    starts, weights
        For each node and sample, the first of the four coefficients that matter, and by how much.
    """

    whitener: np.ndarray
    slope: np.ndarray
    curves: np.ndarray
    levels: np.ndarray
    built: np.ndarray
    per_norm: np.ndarray
    height: np.ndarray
    starts: np.ndarray
    weights: np.ndarray


class Place(NamedTuple):
    """Where a time lies: the first of four nodes, their weights, and the weights' slopes by τ."""

    node: int
    weights: Weights
    slopes: Weights


def width_for(n_samples: int) -> Width:
    """Return the width of the vectors: 8, 16, 32 or 64, so that few kernels are compiled."""
    return length(max(8, 1 << (n_samples - 1).bit_length()))


def empty_nodes(tables: Tables) -> Nodes:
    size, rows = tables.times.shape[1], tables.curves.shape[1] * MOST_NODES
    width = len(width_for(size))
    return Nodes(
        whitener=np.zeros((size, width)),
        slope=np.zeros((1, width)),
        curves=np.empty((rows, width)),
        levels=np.empty(rows),
        built=np.zeros(MOST_NODES, bool),
        per_norm=np.empty(MOST_NODES),
        height=np.empty(MOST_NODES),
        starts=np.empty((MOST_NODES, size), np.int64),
        weights=np.empty((MOST_NODES, size, 4)),
    )


@inlined
def dot(one: Vector, other: Vector) -> float:
    return total(one * other)


@inlined
def whitened(nodes: Nodes, records: np.ndarray, row: int, width: Width) -> Vector:
    """Return a row of `records` in units of the noise, without any fitted pedestal."""
    vector = constant(0.0, width)
    for i in range(records.shape[1]):
        vector = vector + records[row, i] * load(nodes.whitener, i, 0, width)
    return vector


@inlined
def begin_cell(nodes: Nodes, tables: Tables, row: int, width: Width) -> None:
    """Forget the nodes of the cell before, and take this one's noise."""
    cell, size = tables.cells[row], tables.times.shape[1]
    for j in range(cell.intervals + 3):
        nodes.built[j] = False
    for i in range(size):
        for k in range(size):
            nodes.whitener[i, k] = tables.whitener[row, i, k]
    slope = constant(0.0, width)
    if cell.fits_time and not cell.step:
        slope = slope - whitened(nodes, tables.slope, row, width)
    store(nodes.slope, 0, 0, slope)


@compiled
def build_node(nodes: Nodes, tables: Tables, row: int, j: int, width: Width) -> None:
    """Fill in node j for all of a cell's curves."""
    nodes, tables = borrowed((nodes, tables))
    cell, size = tables.cells[row], tables.times.shape[1]
    tau, start = cell.origin + (j - 1) * cell.step, np.int64(0)
    # f − f″·step²/6 are the coefficients of the uniform spline that follows f.
    mix = (1.0, 0.0, -cell.step * cell.step / 6)
    for i in range(size):
        start, weights = basis(
            tables.knots, row, cell.knots, tables.times[row, i] - tau, start, mix
        )
        nodes.starts[j, i] = start
        for q in range(4):
            nodes.weights[j, i, q] = weights[q]
    for c in range(MEANS + cell.rank if cell.rank else cell.means):
        vector, level, low, high = constant(0.0, width), 0.0, np.inf, -np.inf
        for i in range(size):
            value = 0.0
            for q in range(4):
                at = np.uint64(nodes.starts[j, i] + q)
                value += nodes.weights[j, i, q] * tables.curves[row, c, at]
            vector = vector + value * load(nodes.whitener, i, 0, width)
            level += value * tables.levels[row, i]
            low, high = min(low, value), max(high, value)
        store(nodes.curves, c * MOST_NODES + j, 0, vector)
        nodes.levels[c * MOST_NODES + j] = level
        if c == 0:
            nodes.per_norm[j] = 1 / np.sqrt(dot(vector, vector))
            nodes.height[j] = high - low if cell.fits_pedestal else max(high, -low)
    nodes.built[j] = True


@inlined
def place_of(cell: Any, tau: float) -> Place:
    """Return the weights of a uniform cubic B-spline over the nodes, at the time τ."""
    position = (tau - cell.origin) * cell.per_step
    node = min(max(int(position), 0), cell.intervals - 1)
    f = position - node
    g, half = 1 - f, cell.per_step / 2
    w0, w1, w3 = g * g * g / 6, 2 / 3 - f * f * (1 - f / 2), f * f * f / 6
    slopes = -g * g * half, f * (3 * f - 4) * half, g * (4 - 3 * g) * half, f * f * half
    return Place(node, (w0, w1, 1 - w0 - w1 - w3, w3), slopes)


@inlined
def blend(table: np.ndarray, curve: int, node: int, weights: Weights, width: Width) -> Vector:
    """Return the weighted sum of a curve at four nodes."""
    at = curve * MOST_NODES + node
    early = weights[0] * load(table, at, 0, width) + weights[1] * load(table, at + 1, 0, width)
    late = weights[2] * load(table, at + 2, 0, width) + weights[3] * load(table, at + 3, 0, width)
    return early + late


@inlined
def blend_level(levels: np.ndarray, curve: int, node: int, weights: Weights) -> float:
    at, level = curve * MOST_NODES + node, 0.0
    for q in range(4):
        level += weights[q] * levels[at + q]
    return level
