"""The template with which a cell begins: the one it carries, or a spline through its samples."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..cells import Cells
from . import spline
from .templates import MEANS, SUBDIVISIONS, Templates

#: How many samples beyond either end of the record a starting template reaches.
REACH = 8


@np.errstate(all="ignore")
def sample_times(cells: Cells, period: float, is_stated: bool = False) -> np.ndarray:
    """Return the times (n, N) of the samples, in the unit of the derivative.

    Without a column ``sample_times`` they are a `period` apart. If nobody stated that, and the
    derivative is plainly in another unit, the period is what the shape and its derivative imply.
    """
    n, size = cells.shape.shape
    periods = np.full(n, period, float)
    if not is_stated:
        rises, slopes = np.diff(cells.shape), cells.derivative[:, 1:] + cells.derivative[:, :-1]
        implied = 2 * np.vecdot(rises, rises) / np.vecdot(rises, slopes)
        known = implied[np.isfinite(implied) & (implied > 0)]
        if len(known) and abs(np.log(np.median(known) / period)) > 0.35:
            periods[:] = np.median(known)
    times, stated = periods[:, None] * np.arange(size), cells.carried.get("sample_times")
    if stated is None:
        return times
    if stated.shape != (n, size) or (np.diff(stated) <= 0).any():
        raise ValueError(f"sample_times must be {size} rising times, one for each sample")
    return np.where(np.isnan(stated), times, stated)


@np.errstate(all="ignore")
def through_samples(cells: Cells, times: np.ndarray) -> Templates:
    """Return templates with `arrival` alone that pass through each cell's shape.

    Between and beyond the samples they follow the finely sampled pulse if there is one, and
    otherwise the derivative. Their search is wide, since nothing is known of the arrival times.
    """
    n, size = times.shape
    every, fine = np.arange(n), fine_pulse(cells)
    parts, gaps = (2 if fine is None else SUBDIVISIONS), np.diff(times)
    beyond = np.array([1, 2, 4, REACH]) if fine is None else np.arange(1, REACH + 1)
    before, after = -beyond[::-1] * gaps[:, :1], beyond * gaps[:, -1:]
    coarse = np.concatenate([times[:, :1] + before, times, times[:, -1:] + after], axis=1)
    position = np.arange((coarse.shape[1] - 1) * parts + 1) / parts
    if fine is None:  # Beyond the record too little is known for knots between the points.
        position = position[(position % 1 == 0) | (abs(position - position.mean()) < size / 2)]
    index = position.astype(int).clip(max=coarse.shape[1] - 2)
    knots = coarse[:, index] + (position - index) * np.diff(coarse)[:, index]

    shape = np.nan_to_num(cells.shape)
    smooth = spline.through(times, shape[:, None])
    slope = spline.evaluate(times, smooth, every, times, 1)[:, 0]
    slope = np.where(np.isnan(cells.derivative), slope, cells.derivative)
    # A record that begins on the edge is continued down to zero, and a tail keeps its decay.
    head = shape[:, :1] * np.nan_to_num(1 + before * slope[:, :1] / shape[:, :1]).clip(0, 1)
    tail = shape[:, -1:] * np.nan_to_num(shape[:, -1:] / shape[:, -2:-1]).clip(0, 1) ** beyond
    values = np.concatenate([head, shape, tail], axis=1)
    slopes = np.concatenate([0 * head, slope, 0 * tail], axis=1)
    heights = _hermite(values, slopes, np.diff(coarse), index, position - index)
    if fine is not None:
        has, pulse_times, pulse_values = fine
        at_samples = spline.interpolate(times[has], pulse_times, pulse_values)
        # The shape may be in another unit than the pulse, and may have been corrected since.
        scale = (np.vecdot(shape[has], at_samples) / np.vecdot(at_samples, at_samples))[:, None]
        change = spline.through(times[has], (shape[has] - scale * at_samples)[:, None])
        change = spline.evaluate(times[has], change, np.arange(has.sum()), knots[has])[:, 0]
        outside = abs(knots - knots.clip(times[:, :1], times[:, -1:])) / gaps[:, -1:]
        pulse = scale * spline.interpolate(knots[has], pulse_times, pulse_values)
        heights[has] = pulse + change * np.exp(-((outside[has] / 2) ** 2))

    known = (np.isfinite(cells.shape + heights.sum(axis=1)[:, None]) & (shape != 0)).any(axis=1)
    curves = spline.through(knots, np.where(known[:, None], heights, 0)[:, None])
    search = max(size / 2, 6) * gaps.min(axis=1, keepdims=True)
    return replace(
        Templates.blank(cells, times),
        terms=known[:, None] & [True, False, False],
        knots=np.where(known[:, None], knots, 0),
        curves=spline.widened(curves, (MEANS, 0)),
        arrivals=search * [-1, -1, 1, 1],
    )


def at_samples(cells: Cells, times: np.ndarray) -> Templates:
    """Return templates without any term: each cell's shape, with a knot at each sample."""
    known = np.isfinite(cells.shape).all(axis=1, keepdims=True)
    curves = spline.through(times, np.nan_to_num(cells.shape)[:, None])
    own = spline.evaluate(times, curves, np.arange(len(cells)), times, 1)[:, 0]
    return replace(
        Templates.blank(cells, times),
        knots=times * known,
        curves=spline.widened(curves, (MEANS, 0)),
        slope=np.where(np.isnan(cells.derivative), own, cells.derivative),
    )


def fine_pulse(cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return which cells have a finely sampled pulse, and its times and values in those."""
    times, values = cells.carried.get("pulse_times"), cells.carried.get("pulse_values")
    if times is None or values is None or cells.carried.get("sample_times") is None:
        return None
    if times.ndim != 2 or times.shape != values.shape or (np.diff(times) < 0).any():
        raise ValueError("pulse_times must be a list of rising times, and pulse_values as long")
    has = np.asarray(np.isfinite(times + values).all(axis=1))
    return (has, times[has], values[has]) if has.any() else None


def _hermite(
    values: np.ndarray, slopes: np.ndarray, gaps: np.ndarray, index: np.ndarray, f: np.ndarray
) -> np.ndarray:
    """Interpolate at the fractions f of some intervals, given the values and slopes at the ends."""
    left, right = values[:, index], values[:, index + 1]
    bulge = gaps[:, index] * (slopes[:, index] * (1 - f) - slopes[:, index + 1] * f)
    return left + (right - left) * f * f * (3 - 2 * f) + bulge * f * (1 - f)
