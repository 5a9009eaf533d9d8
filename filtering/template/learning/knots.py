"""Where a template has its knots: close together where the pulse bends and the noise shows it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import spline
from ..arrays import filled, interpolate, quotient, widened
from ..templates import MEANS, SUBDIVISIONS, Templates

#: The knots are close enough for a pulse this many times the reference one.
LARGE_PULSE = 4.0
#: The need for knots is measured at this many points before the first sample and after the last.
POINTS_BEYOND = 12
#: Pulses whose times cover more of the sampling period than this say more than a derivative does.
WIDE_COVERAGE = 0.6


def most_knots(n_samples: int) -> int:
    """Stored state has room for this many."""
    return min(4 * n_samples + 16, 126)


def with_new_knots(model: Templates) -> Templates:
    """Return the models' T₀, without their other curves, on knots that suit their pulses.

    Without `arrival` the knots are the samples' times.
    """
    knots = model.times
    if len(rows := np.flatnonzero(model.arrival)):
        placed = place_knots(model[rows])
        knots = np.array(widened(knots, placed.shape[1:], repeat=True))
        knots[rows] = widened(placed, knots.shape[1:], repeat=True)
    curves = widened(on_knots(model, knots)[:, None], (MEANS, 0))
    return replace(model, knots=np.where(model.present[:, None], knots, 0), curves=curves)


def place_knots(model: Templates) -> np.ndarray:
    """Return knots that reach as far as any sample of an event in the searched times."""
    grid, needed = _knots_needed(model)
    intervals = np.ceil(needed[:, -1:] - 1e-6).clip(2, most_knots(model.times.shape[1]) - 1)
    wanted = np.minimum(np.arange(intervals.max() + 1) / intervals, 1) * needed[:, -1:]
    lattice, origin = model.spacing[:, None] / SUBDIVISIONS, model.times[:, :1]
    # A little over a half, so that rounding errors do not decide where a knot falls halfway.
    places = np.floor((interpolate(wanted, needed, grid) - origin) / lattice + 0.501)
    # Knots that fall together are moved to the end, where they are the padding.
    repeated = np.diff(places, prepend=-np.inf) == 0
    places = np.sort(np.where(repeated, places[:, -1:], places))
    return origin + lattice * places[:, : (~repeated).sum(axis=1).max()]


def _knots_needed(model: Templates) -> tuple[np.ndarray, np.ndarray]:
    """Return rising times, and how many knots are needed up to each.

    A cubic spline's error goes as the fourth power of its spacing. So the knots between two
    samples number the fourth root of the pulse's second difference there, in units of the noise.
    """
    times, gaps, every = model.times, np.diff(model.times), np.arange(len(model))
    first, early, late, last = model.arrivals.T[:, :, None]
    start, end = times[:, :1] - last, times[:, -1:] - first
    first_seen, last_seen = times[:, :1] - late, times[:, -1:] - early
    usual, shares = times - model.usual_time[:, None], np.linspace(0, 1, POINTS_BEYOND + 1)[1:]
    before = usual[:, :1] + shares * (start - usual[:, :1])
    after = usual[:, -1:] + shares * (end - usual[:, -1:])
    points = [usual, usual[:, 1:] - gaps / 2, before, after, first_seen, last_seen]
    grid = np.sort(np.hstack(points).clip(start, end))

    middle = grid[:, 1:] - np.diff(grid) / 2
    spacing = interpolate(middle, times[:, 1:] - gaps / 2, gaps)
    around = middle[:, None] + np.arange(-2, 3)[:, None] * spacing[:, None]
    values = model.shape(every, around.reshape(len(model), -1)).reshape(around.shape)
    bend = abs(np.diff(values, 2, axis=1)).max(axis=1)
    per_noise = np.sqrt(np.vecdot(model.whitener, model.whitener).mean(axis=1))
    density = filled(bend * abs(LARGE_PULSE * model.reference * per_noise)[:, None]) ** 0.25
    seen = (middle > first_seen) & (middle < last_seen)
    density = np.where(seen, density.clip(1, SUBDIVISIONS), 1)
    return grid, np.pad(np.cumsum(density * np.diff(grid) / spacing, axis=1), ((0, 0), (1, 0)))


def on_knots(model: Templates, knots: np.ndarray) -> np.ndarray:
    """Return the coefficients (n, k + 2) of each T₀ on other knots; zero for a cell without any."""
    values = filled(model.shape(np.arange(len(model)), knots))
    return spline.through(knots, values[:, None])[:, 0]


def prediction_on_knots(prediction: Templates, model: Templates) -> np.ndarray:
    """Return the coefficients of the pulses from which the models' roughness is measured.

    Where the pulses arrive at all phases, a prediction counts only if it is finely sampled, which
    its `arrival` says. It is then `_matched` to the model.
    """
    curves, wide = on_knots(prediction, model.knots), model.phase_coverage > WIDE_COVERAGE
    curves[wide] = 0
    if len(rows := np.flatnonzero(wide & prediction.arrival & prediction.present & model.present)):
        matched = _matched(prediction[rows], model[rows])
        curves[rows] = spline.through(model.knots[rows], matched[:, None])[:, 0]
    return curves


def _matched(prediction: Templates, model: Templates) -> np.ndarray:
    """Return the prediction at the knots, scaled, moved and stretched to resemble the model.

    Its edges and corners then lie where the model's are.
    """
    knots, every = model.knots, np.arange(len(model))
    times = model.times - model.usual_time[:, None]
    weight = (
        np.sqrt(np.gradient(knots, axis=1)) * (knots >= times[:, :1]) * (knots <= times[:, -1:])
    )
    wanted, lever = model.shape(every, knots) * weight, knots - knots.mean(axis=1, keepdims=True)
    level = np.full(knots.shape, float(model.fitted.pedestal))
    moved, scale = knots, np.ones((len(model), 1))
    for _ in range(4):
        value, slope = (prediction.shape(every, moved, derivative=order) for order in (0, 1))
        columns = np.stack([value, level, slope, slope * lever], axis=2)
        per_norm = quotient(1, np.linalg.norm(columns, axis=1), 0)
        solver = np.linalg.pinv(columns * per_norm[:, None] * weight[:, :, None], 1e-6)
        scale, _, shift, stretch = (solver @ wanted[:, :, None] * per_norm[:, :, None]).swapaxes(
            0, 1
        )
        moved = moved + quotient(shift + stretch * lever, scale, 0)
    return scale * prediction.shape(every, moved)
