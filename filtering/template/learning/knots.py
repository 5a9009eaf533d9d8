"""Where a template has its knots: close together where the pulse bends and the noise shows it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import spline
from ..templates import MEANS, SUBDIVISIONS, Templates

_BEYOND = np.linspace(0, 1, 13)[1:]


def most_knots(n_samples: int) -> int:
    return min(4 * n_samples + 16, 126)


@np.errstate(all="ignore")
def place_knots(model: Templates) -> np.ndarray:
    """Return knots that reach as far as any sample of an event in the searched times.

    A cubic spline's error goes as the fourth power of its spacing. So the knots between two
    samples number the fourth root of the pulse's second difference there, for a large pulse and in
    units of the noise.
    """
    times, (n, size) = model.times, model.times.shape
    if not model.arrival.any():
        return times
    first, early, late, last = model.arrivals.T[:, :, None]
    start, end = times[:, :1] - last, times[:, -1:] - first
    seen = times[:, :1] - late, times[:, -1:] - early
    grid = (
        np.concatenate([times, times[:, 1:] - np.diff(times) / 2], axis=1)
        - model.usual_time[:, None]
    )
    ends = [
        grid[:, i, None] + _BEYOND * (to - grid[:, i, None])
        for i, to in ((0, start), (size - 1, end))
    ]
    grid = np.sort(np.concatenate([grid, *ends, *seen], axis=1).clip(start, end))
    middle, gaps = grid[:, 1:] - np.diff(grid) / 2, np.diff(times)
    spacing = spline.interpolate(middle, times[:, 1:] - gaps / 2, gaps)

    around = middle[:, None] + np.arange(-2, 3)[:, None] * spacing[:, None]
    values = spline.evaluate(model.knots, model.curves[:, :1], np.arange(n), around.reshape(n, -1))
    bend = abs(np.diff(values.reshape(around.shape), 2, axis=1)).max(axis=1)
    per_noise = np.sqrt((model.whitener**2).sum(axis=2).mean(axis=1))
    density = ((bend * (4 * model.amplitudes[:, 1] * per_noise)[:, None]) ** 0.25).clip(
        1, SUBDIVISIONS
    )
    density = np.where((middle > seen[0]) & (middle < seen[1]), np.nan_to_num(density, nan=1), 1)
    effort = np.pad(np.cumsum(density * np.diff(grid) / spacing, axis=1), ((0, 0), (1, 0)))
    intervals = np.ceil(effort[:, -1:] - 1e-6).clip(2, most_knots(size) - 1)
    wanted = np.minimum(np.arange(intervals.max() + 1) / intervals, 1) * effort[:, -1:]
    lattice = model.spacing[:, None] / SUBDIVISIONS
    places = np.floor((spline.interpolate(wanted, effort, grid) - times[:, :1]) / lattice + 0.501)
    # Knots that fall together are moved to the end, where they are the padding.
    repeated = np.diff(places, prepend=-np.inf) == 0
    places = np.sort(np.where(repeated, places[:, -1:], places))
    knots = times[:, :1] + lattice * places[:, : (~repeated).sum(axis=1).max()]
    knots, times = (spline.widened(k, (max(size, knots.shape[1]),), True) for k in (knots, times))
    return np.where(model.arrival[:, None], knots, times)


def on_knots(model: Templates, knots: np.ndarray) -> np.ndarray:
    """Return the coefficients (n, k + 2) of each T₀ on other knots; zero for a cell without any."""
    values = spline.evaluate(model.knots, model.curves[:, :1], np.arange(len(model)), knots)
    return spline.through(knots, np.nan_to_num(values))[:, 0]


@np.errstate(all="ignore")
def guide_on_knots(guide: Templates, model: Templates) -> np.ndarray:
    """Return the coefficients of the pulses from which the models' roughness is measured.

    Where the pulses arrive at all phases, they say more than a derivative does. A guide then
    counts only if it is finely sampled, and is first scaled, moved and stretched to match the
    model, so that its edges and corners lie where the model's are.
    """
    curves = on_knots(guide, model.knots)
    wide = model.phase_coverage > 0.6
    curves[wide] = 0
    if not len(rows := np.flatnonzero(wide & guide.arrival)):
        return curves
    knots, times = model.knots[rows], model.times[rows] - model.usual_time[rows, None]
    wanted, moved = model.shape(rows, knots), knots
    weight = (
        np.sqrt(np.gradient(knots, axis=1)) * (knots >= times[:, :1]) * (knots <= times[:, -1:])
    )
    lever = knots - knots.mean(axis=1, keepdims=True)
    for _ in range(4):
        value, slope = guide.shape(rows, moved), guide.shape(rows, moved, derivative=1)
        level = np.full(value.shape, float(model.fitted.pedestal))
        columns = np.stack([value, level, slope, slope * lever], axis=2)
        norms = np.fmax(np.linalg.norm(columns, axis=1, keepdims=True), np.finfo(float).tiny)
        solve = np.linalg.pinv(np.nan_to_num(columns / norms * weight[:, :, None]), 1e-6)
        scale, _, shift, stretch = (solve @ (wanted * weight)[:, :, None]).T[0] / norms.T[:, 0]
        change = shift[:, None] + stretch[:, None] * lever
        moved = moved + np.nan_to_num(change / scale[:, None])
    curves[rows] = spline.through(knots, (scale[:, None] * guide.shape(rows, moved))[:, None])[:, 0]
    return np.nan_to_num(curves)


def with_new_knots(model: Templates) -> Templates:
    """Return the models' T₀, without their other curves, on the knots of `place_knots`."""
    knots = place_knots(model)
    curves = spline.widened(on_knots(model, knots)[:, None], (MEANS, 0))
    return replace(model, knots=np.where(model.present[:, None], knots, 0), curves=curves)
