"""The compiled fit of a pulse model to events: s = A·T(t − τ; A) + p + n, cov(n) = C + g(A)·Σ.

An event is fitted in three steps: `search` finds a rough time, `iterate_time` finds A and τ under
the noise alone, and `fit_variation` takes one linear step under the whole covariance. All vectors
are whitened, so C is 1 and the pedestal is gone. docs/explain/model.md gives the equations, and
tests/filtering/template restates them in NumPy.
"""

from __future__ import annotations

from enum import IntFlag
from typing import Any, NamedTuple

import numpy as np

from ..compiled.jit import borrowed, compiled, inlined
from ..compiled.simd import load, store
from .nodes import (
    MEANS,
    Nodes,
    Place,
    Tables,
    Vector,
    Width,
    begin_cell,
    blend,
    blend_level,
    build_node,
    dot,
    place_of,
    whitened,
    width_for,
)

#: There is no search if a pulse at the usual time explains this share of the record's power.
EXPLAINED = 0.9
#: The search passes over times at which the record holds less than this share of the usual signal.
FAINTEST = 1 / 20
#: The iteration raises a rough amplitude by far less than the inverse of this, so an event below
#: this share of the threshold is dropped at once.
HOPELESS = 0.7
#: The iteration has settled when what its last, linear step leaves out would add less than these
#: to Q², for the time and for the non-linearity. Both are well below the scatter of Q².
TIME_TOLERANCE, SHAPE_TOLERANCE = 1e-3, 3e-3
#: Clean pulses take two or three steps. Each moves by at most so many nodes, and one that turns
#: back by at most this share of the step before, which ends any oscillation.
MOST_STEPS, LONGEST_STEP, TURNING_BACK = 12, 2, 0.6
#: A non-linear shape is not trusted for pulses this many times the highest that taught it.
FAR_ABOVE = 1.5


class Flag(IntFlag):
    """What is wrong with the fit of an event."""

    #: The time had not settled after `MOST_STEPS`.
    UNSETTLED = 1
    #: The record holds too little of a pulse at the fitted time, or that is beyond the search.
    OUTSIDE_RECORD = 2
    #: The pulse is `FAR_ABOVE` all that taught a non-linear shape.
    BEYOND_HEIGHTS = 4
    #: There are no values: the cell has no template, the samples that are left cannot give them,
    #: or the pulse is below the threshold.
    NO_FIT = 8


_UNSETTLED, _OUTSIDE_RECORD, _BEYOND_HEIGHTS, _NO_FIT = (int(flag) for flag in Flag)


class Fitted(NamedTuple):
    """What the fit finds in each event, NaN for what is not fitted, and the bits of `Flag`."""

    amplitude: np.ndarray
    time: np.ndarray
    pedestal: np.ndarray
    q2: np.ndarray
    amplitude_error: np.ndarray
    time_error: np.ndarray
    flags: np.ndarray

    @classmethod
    def blank(cls, events: int) -> Fitted:
        amplitude, time, pedestal, q2, amplitude_error, time_error = np.full((6, events), np.nan)
        flags = np.full(events, _NO_FIT, np.int8)
        return cls(amplitude, time, pedestal, q2, amplitude_error, time_error, flags)

    def take(self, index: Any) -> Fitted:
        return Fitted(*(values[index] for values in self))

    def reshape(self, *shape: int) -> Fitted:
        return Fitted(*(values.reshape(shape) for values in self))


class Columns(NamedTuple):
    """The columns of the linear fit, T and dT/dτ, and the inverse of their matrix of products."""

    pulse: Vector
    slope: Vector
    pulse_variance: float
    covariance: float
    slope_variance: float


class Linear(NamedTuple):
    """The fit s = amplitude·T + moved·dT/dτ about the time `tau`, with T taken at `u`."""

    tau: float
    place: Place
    u: float
    columns: Columns
    amplitude: float
    moved: float
    settled: bool


class Modes(NamedTuple):
    """The work space for the R modes of one event.

    Attributes
    ----------
    vectors
        The modes at the event's time, less what the columns take up.
    along_pulse, along_slope
        What the columns take up of each.
    overlap
        The product of each with the residual, in units of the event's noise.
    z, covariance
        (R,) and (R, R): how much of each mode the event holds, in standard deviations.
    """

    vectors: np.ndarray
    along_pulse: np.ndarray
    along_slope: np.ndarray
    overlap: np.ndarray
    z: np.ndarray
    covariance: np.ndarray


class Varied(NamedTuple):
    """The fit under C + g·Σ.

    Attributes
    ----------
    scale, inflation
        g(A), and the factor 1 + κ·g on the noise.
    residual
        What the pulse and the modes leave of the record.
    amplitude, moved
        As in `Linear`.
    amplitude_variance, moved_variance
        Their squared errors.
    """

    scale: float
    inflation: float
    residual: Vector
    q2: float
    amplitude: float
    moved: float
    amplitude_variance: float
    moved_variance: float


def empty_modes(tables: Tables) -> Modes:
    rank, width = tables.curves.shape[1] - MEANS, len(width_for(tables.times.shape[1]))
    along_pulse, along_slope, overlap, z = np.zeros((4, rank))
    vectors, covariance = np.zeros((rank, width)), np.zeros((rank, rank))
    return Modes(vectors, along_pulse, along_slope, overlap, z, covariance)


@inlined
def search(
    nodes: Nodes, tables: Tables, row: int, record: Vector, width: Width
) -> tuple[int, float]:
    """Return the node at which T₀ explains most of the record, and the signal there in σ."""
    cell = tables.cells[row]
    best, most = cell.usual_node, -np.inf
    for trial in range(cell.intervals + 1 if cell.step else 1):
        node = trial if trial else cell.usual_node
        if not nodes.built[node]:
            build_node(nodes, tables, row, node, width)
        signal = dot(load(nodes.curves, node, 0, width), record) * nodes.per_norm[node]
        if signal > most and FAINTEST * nodes.per_norm[node] < nodes.per_norm[cell.usual_node]:
            best, most = node, signal
        if trial == 0 and most > 0 and most * most > EXPLAINED * dot(record, record):
            break
    return best, most


@inlined
def template_at(
    nodes: Nodes, cell: Any, place: Place, u: float, width: Width
) -> tuple[Vector, Vector, float]:
    """Return T = T₀ + u·T₁ + u²·T₂, dT/dτ, and |T₁|² + |T₂|²."""
    pulse = blend(nodes.curves, 0, place.node, place.weights, width)
    slope = blend(nodes.curves, 0, place.node, place.slopes, width) + load(nodes.slope, 0, 0, width)
    bend, power = 0.0, 1.0
    for c in range(1, cell.means):
        power *= u
        curve = blend(nodes.curves, c, place.node, place.weights, width)
        pulse = pulse + power * curve
        slope = slope + power * blend(nodes.curves, c, place.node, place.slopes, width)
        bend += dot(curve, curve)
    return pulse, slope, bend


@inlined
def columns_of(pulse: Vector, slope: Vector, fits_time: int) -> Columns:
    """Invert the products of the two columns. Without a time fit the slope is zero."""
    pp, ps, ss = dot(pulse, pulse), dot(pulse, slope), dot(slope, slope) if fits_time else 1.0
    per_determinant = 1 / (pp * ss - ps * ps)
    return Columns(pulse, slope, ss * per_determinant, -ps * per_determinant, pp * per_determinant)


@inlined
def least_squares(columns: Columns, vector: Vector) -> tuple[float, float]:
    """Return the multiples of T and of dT/dτ that come closest to a vector."""
    on_pulse, on_slope = dot(columns.pulse, vector), dot(columns.slope, vector)
    return (
        columns.pulse_variance * on_pulse + columns.covariance * on_slope,
        columns.covariance * on_pulse + columns.slope_variance * on_slope,
    )


@inlined
def time_has_settled(
    cell: Any, tau: float, columns: Columns, amplitude: float, moved: float
) -> bool:
    """Whether the next step is small enough to stay linear, or would leave the search.

    A linear step of δτ = moved/A leaves out about A·T″·δτ², and |T″| is about |T′|²/|T|.
    """
    if not cell.step or (tau <= cell.first if moved < 0 else tau >= cell.last):
        return True
    left_out = moved**4 * dot(columns.slope, columns.slope) ** 2
    return left_out < TIME_TOLERANCE * amplitude**2 * dot(columns.pulse, columns.pulse)


@inlined
def iterate_time(
    nodes: Nodes,
    tables: Tables,
    row: int,
    record: Vector,
    tau: float,
    amplitude: float,
    width: Width,
) -> Linear:
    """Take Gauss-Newton steps in s = A·T(t − τ; A) from a rough A and τ. The last stays linear."""
    cell = tables.cells[row]
    longest, change, steps = LONGEST_STEP * cell.step, 0.0, 0
    while True:
        place = place_of(cell, tau)
        for node in range(place.node, place.node + 4):
            if not nodes.built[node]:
                build_node(nodes, tables, row, node, width)
        u = (min(max(amplitude, cell.lowest), cell.highest) - cell.reference) * cell.per_range
        pulse, slope, bend = template_at(nodes, cell, place, u, width)
        columns, before = columns_of(pulse, slope, cell.fits_time), amplitude
        amplitude, moved = least_squares(columns, record)

        steps += 1
        shape_left_out = ((amplitude - before) * cell.per_range * amplitude) ** 2 * bend
        settled = shape_left_out < SHAPE_TOLERANCE
        settled &= time_has_settled(cell, tau, columns, amplitude, moved)
        if settled or steps == MOST_STEPS or not amplitude > 0:
            return Linear(tau, place, u, columns, amplitude, moved, settled or steps < MOST_STEPS)
        if moved * change < 0:
            longest = min(longest, TURNING_BACK * abs(change))
        change = min(max(moved / amplitude, -longest), longest)
        tau = min(max(tau + change, cell.first), cell.last)


@inlined
def rough_fit(
    nodes: Nodes, tables: Tables, row: int, record: Vector, width: Width
) -> tuple[float, float, bool]:
    """Return τ and A from the `search`, and whether the pulse may reach the threshold."""
    cell = tables.cells[row]
    node, signal = search(nodes, tables, row, record, width)
    tau = cell.usual if node == cell.usual_node else cell.origin + (node - 1) * cell.step
    hopeful = signal * nodes.per_norm[cell.usual_node] > HOPELESS * cell.threshold
    return tau, signal * nodes.per_norm[node], hopeful


@inlined
def is_selected(nodes: Nodes, cell: Any, fit: Linear) -> bool:
    """Whether the pulse stands out as much as one of the threshold does at the usual time."""
    signal = fit.amplitude * np.sqrt(dot(fit.columns.pulse, fit.columns.pulse))
    return signal * nodes.per_norm[cell.usual_node] > cell.threshold


@inlined
def variance_scale(cell: Any, amplitude: float) -> float:
    """Return g(A): A² for a shape that varies, and A·reference for one made of photons."""
    size = abs(amplitude)
    return size * (size + cell.photon_share * (cell.reference - size))


@inlined
def invert(matrix: np.ndarray, size: int) -> None:
    """Invert the upper left corner of a positive definite matrix in place, by Gauss and Jordan."""
    for c in range(size):
        per_pivot, matrix[c, c] = 1 / matrix[c, c], 1.0
        for k in range(size):
            matrix[c, k] *= per_pivot
        for other in range(size):
            if other != c:
                factor, matrix[other, c] = matrix[other, c], 0.0
                for k in range(size):
                    matrix[other, k] -= factor * matrix[c, k]


@inlined
def project_modes(nodes: Nodes, modes: Modes, rank: int, fit: Linear, width: Width) -> None:
    """Split each mode into what the amplitude and the time take up, and the rest."""
    for c in range(rank):
        mode = blend(nodes.curves, MEANS + c, fit.place.node, fit.place.weights, width)
        along_pulse, along_slope = least_squares(fit.columns, mode)
        modes.along_pulse[c], modes.along_slope[c] = along_pulse, along_slope
        rest = mode - along_pulse * fit.columns.pulse - along_slope * fit.columns.slope
        store(modes.vectors, c, 0, rest)


@inlined
def fit_variation(
    nodes: Nodes, modes: Modes, cell: Any, record: Vector, fit: Linear, width: Width
) -> Varied:
    """Refit with the modes as further columns √g·vₖ, whose sizes zₖ have a Gaussian prior.

    That equals least squares under the covariance (1 + κ·g)·C + g·Σ vₖvₖᵀ.
    """
    scale = variance_scale(cell, fit.amplitude)
    inflation = 1 + cell.excess * scale
    size, per_inflation = np.sqrt(scale), 1 / inflation
    residual = record - fit.amplitude * fit.columns.pulse - fit.moved * fit.columns.slope

    project_modes(nodes, modes, cell.rank, fit, width)
    for c in range(cell.rank):
        mode = load(modes.vectors, c, 0, width)
        modes.overlap[c] = size * per_inflation * dot(mode, residual)
        for k in range(c + 1):
            product = scale * per_inflation * dot(mode, load(modes.vectors, k, 0, width))
            modes.covariance[c, k] = modes.covariance[k, c] = product + (c == k)
    invert(modes.covariance, cell.rank)

    amplitude, moved, penalty, amplitude_share, moved_share = (
        fit.amplitude,
        fit.moved,
        0.0,
        0.0,
        0.0,
    )
    for c in range(cell.rank):
        z = 0.0
        for k in range(cell.rank):
            z += modes.covariance[c, k] * modes.overlap[k]
            amplitude_share += modes.along_pulse[c] * modes.covariance[c, k] * modes.along_pulse[k]
            moved_share += modes.along_slope[c] * modes.covariance[c, k] * modes.along_slope[k]
        modes.z[c] = z
        penalty += z * z
        amplitude -= size * z * modes.along_pulse[c]
        moved -= size * z * modes.along_slope[c]
        residual = residual - size * z * load(modes.vectors, c, 0, width)
    return Varied(
        scale,
        inflation,
        residual,
        dot(residual, residual) * per_inflation + penalty,
        amplitude,
        moved,
        inflation * fit.columns.pulse_variance + scale * amplitude_share,
        inflation * fit.columns.slope_variance + scale * moved_share,
    )


@inlined
def flags_of(nodes: Nodes, cell: Any, fit: Linear) -> int:
    flags = 0 if fit.settled else _UNSETTLED
    if cell.step:
        reached = fit.tau + fit.moved / fit.amplitude
        early = fit.tau <= cell.first and reached < cell.first - cell.step
        late = fit.tau >= cell.last and reached > cell.last + cell.step
        height = blend_level(nodes.height, 0, fit.place.node, fit.place.weights)
        if early or late or height < cell.least_height:
            flags |= _OUTSIDE_RECORD
    if cell.per_range and fit.amplitude > FAR_ABOVE * cell.highest:
        flags |= _BEYOND_HEIGHTS
    return flags


@inlined
def report(found: Fitted, event: int, nodes: Nodes, cell: Any, fit: Linear, varied: Varied) -> None:
    """Write down all but the pedestal."""
    if not varied.q2 < np.inf:
        return
    found.amplitude[event], found.q2[event] = varied.amplitude, varied.q2
    found.amplitude_error[event] = np.sqrt(varied.amplitude_variance)
    found.flags[event] = flags_of(nodes, cell, fit)
    if cell.fits_time:
        found.time[event] = fit.tau + varied.moved / fit.amplitude
        found.time_error[event] = np.sqrt(varied.moved_variance) / abs(fit.amplitude)


@inlined
def level_of_pulse(nodes: Nodes, modes: Modes, cell: Any, fit: Linear, varied: Varied) -> float:
    """Return the pedestal that a fit would find in the fitted pulse itself."""
    node, weights = fit.place.node, fit.place.weights
    level = varied.amplitude * blend_level(nodes.levels, 0, node, weights)
    level += varied.moved * blend_level(nodes.levels, 0, node, fit.place.slopes)
    for c in range(1, cell.means):
        level += fit.amplitude * fit.u**c * blend_level(nodes.levels, c, node, weights)
    for c in range(cell.rank):
        size = np.sqrt(varied.scale) * modes.z[c]
        level += size * blend_level(nodes.levels, MEANS + c, node, weights)
    return level


@compiled
def fit_events(
    tables: Tables,
    order: np.ndarray,
    rows: np.ndarray,
    records: np.ndarray,
    nodes: Nodes,
    modes: Modes,
    found: Fitted,
    width: Width,
) -> None:
    """Fit the `records` that `order` lists, which keeps those of a cell together.

    `rows` are the events' cells in the `tables`. Events without a fit are left alone in `found`.
    """
    tables, records, nodes, modes, found = borrowed((tables, records, nodes, modes, found))
    current = -1
    for event in order:
        row = rows[event]
        cell = tables.cells[row]
        if cell.knots < 2:
            continue
        if row != current:
            begin_cell(nodes, tables, row, width)
            current = row
        record = whitened(nodes, records, event, width)
        tau, amplitude, hopeful = rough_fit(nodes, tables, row, record, width)
        if not hopeful:
            continue
        fit = iterate_time(nodes, tables, row, record, tau, amplitude, width)
        if not is_selected(nodes, cell, fit):
            continue
        varied = fit_variation(nodes, modes, cell, record, fit, width)
        report(found, event, nodes, cell, fit, varied)
        if cell.fits_pedestal:
            # Without `arrival` the pulse is moved along the cell's own slope, not the nodes'.
            shift = varied.moved if cell.fits_time and not cell.step else 0.0
            pedestal = -level_of_pulse(nodes, modes, cell, fit, varied)
            for i in range(records.shape[1]):
                sample = records[event, i] + (shift * tables.slope[row, i] if shift else 0.0)
                pedestal += tables.levels[row, i] * sample
            found.pedestal[event] = pedestal
