"""Templates from what the conditions hold: samples, a finely sampled table, or a learned model."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..cells import Cells
from . import spline
from .arrays import filled, interpolate, quotient, widened
from .stored import templates_of
from .templates import MEANS, SUBDIVISIONS, Templates

#: How many samples beyond either end of the record a starting template reaches.
REACH = 8
#: A derivative is in another unit if it implies a period this many times the usual one, or less
#: than its inverse. The estimate from a shape of five samples is good to some 15%.
OTHER_UNIT = 1.42
#: Nothing is known of the arrival times at first, so τ is searched over half the record on either
#: side, and over at least this many samples.
LEAST_SEARCH = 6
#: Where a shape differs from its finely sampled pulse, the difference fades out over this many
#: samples beyond the record.
FADING = 2.0


class FinePulse(NamedTuple):
    """Which of n cells have a finely sampled pulse, and its times and values in those."""

    has: np.ndarray
    times: np.ndarray
    values: np.ndarray


def pulses_of(cells: Cells, period: float, is_stated: bool = False) -> Templates:
    """Return the best that is known of every cell's pulse.

    That is its learned model, or else `through_samples` without any term: a fixed shape that can
    be evaluated at any time. The period is as in `sample_times`.
    """
    learned = templates_of(cells)
    if learned is not None and learned.present.all():
        return learned
    rows = np.arange(len(cells)) if learned is None else np.flatnonzero(~learned.present)
    fixed = through_samples(cells[rows], sample_times(cells, period, is_stated)[rows])
    fixed = replace(fixed, terms=np.zeros_like(fixed.terms))
    return fixed if learned is None else learned.with_rows(rows, fixed)


def sample_times(cells: Cells, period: float, is_stated: bool = False) -> np.ndarray:
    """Return the times (n, N) of the samples, in the unit of the derivative.

    Without a column ``sample_times`` they are a `period` apart. If nobody stated that, and the
    derivative is plainly in another unit, the period is what the shape and its derivative imply.
    """
    n, size = cells.shape.shape
    if not is_stated:
        rises, slopes = np.diff(cells.shape), cells.derivative[:, 1:] + cells.derivative[:, :-1]
        implied = quotient(2 * np.vecdot(rises, rises), np.vecdot(rises, slopes))
        known = implied[np.isfinite(implied) & (implied > 0)]
        if len(known) and not 1 / OTHER_UNIT < np.median(known) / period < OTHER_UNIT:
            period = float(np.median(known))
    times = np.tile(float(period) * np.arange(size), (n, 1))
    if (stated := cells.carried.get("sample_times")) is None:
        return times
    if stated.shape != (n, size) or (np.diff(stated) <= 0).any():
        raise ValueError(f"sample_times must be {size} rising times, one for each sample")
    return filled(stated, times)


def at_samples(cells: Cells, times: np.ndarray) -> Templates:
    """Return templates without any term: each cell's shape, with a knot at each sample."""
    known = np.isfinite(cells.shape).all(axis=1, keepdims=True)
    curves = spline.through(times, np.where(known, cells.shape, 0)[:, None])
    own = spline.evaluate(times, curves, np.arange(len(cells)), times, 1)[:, 0]
    return replace(
        Templates.blank(cells, times),
        knots=times * known,
        curves=widened(curves, (MEANS, 0)),
        slope=filled(cells.derivative, own),
    )


def through_samples(cells: Cells, times: np.ndarray) -> Templates:
    """Return templates with `arrival` alone that pass through each cell's shape.

    Between and beyond the samples they follow the finely sampled pulse if there is one, and
    otherwise the derivative. Their search is wide, since nothing is known of the arrival times.
    """
    plain, fine = at_samples(cells, times), fine_pulse(cells)
    shape = np.where(plain.present[:, None], cells.shape, 0)
    knots, heights = _continued(times, shape, plain.slope, densely=fine is not None)
    if fine is not None:
        heights[fine.has] = _from_table(fine, times[fine.has], shape[fine.has], knots[fine.has])
    known = np.reshape(shape.any(axis=1) & np.isfinite(heights).all(axis=1), (-1, 1))
    search = max(times.shape[1] / 2, LEAST_SEARCH) * plain.spacing
    return replace(
        plain,
        terms=known & [True, False, False],
        knots=np.where(known, knots, 0),
        curves=widened(spline.through(knots, np.where(known, heights, 0)[:, None]), (MEANS, 0)),
        arrivals=np.column_stack([-search, -search, search, search]),
        slope=cells.derivative,
    )


def fine_pulse(cells: Cells) -> FinePulse | None:
    times, values = cells.carried.get("pulse_times"), cells.carried.get("pulse_values")
    if times is None or values is None or cells.carried.get("sample_times") is None:
        return None
    if times.ndim != 2 or times.shape != values.shape or (np.diff(times) < 0).any():
        raise ValueError("pulse_times must be a list of rising times, and pulse_values as long")
    has = np.asarray(np.isfinite(times + values).all(axis=1))
    return FinePulse(has, times[has], values[has]) if has.any() else None


def _continued(
    times: np.ndarray, shape: np.ndarray, slope: np.ndarray, densely: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return knots between and beyond the samples, and the heights that the slope gives there."""
    size, gaps = times.shape[1], np.diff(times)
    parts = SUBDIVISIONS if densely else 2
    beyond = np.arange(1, REACH + 1) if densely else np.array([1, 2, 4, REACH])
    before, after = -beyond[::-1] * gaps[:, :1], beyond * gaps[:, -1:]
    points = np.hstack([times[:, :1] + before, times, times[:, -1:] + after])
    position = np.arange((points.shape[1] - 1) * parts + 1) / parts
    if not densely:  # Beyond the record too little is known for knots between the points.
        position = position[(position % 1 == 0) | (abs(position - position.mean()) < size / 2)]
    index = position.astype(int).clip(max=points.shape[1] - 2)
    f, gap = position - index, np.diff(points)[:, index]

    # A record that begins on the edge is continued down to zero, and a tail keeps its decay.
    head = shape[:, :1] * (1 + before * quotient(slope[:, :1], shape[:, :1], 0)).clip(0, 1)
    tail = shape[:, -1:] * quotient(shape[:, -1:], shape[:, -2:-1], 1).clip(0, 1) ** beyond
    values = np.hstack([head, shape, tail])
    slopes = np.pad(slope, ((0, 0), (len(beyond), len(beyond))))
    # Hermite's cubic has the given values and slopes at both ends of an interval.
    left, right = values[:, index], values[:, index + 1]
    bulge = gap * (slopes[:, index] * (1 - f) - slopes[:, index + 1] * f)
    heights = left + (right - left) * f * f * (3 - 2 * f) + bulge * f * (1 - f)
    return points[:, index] + f * gap, heights


def _from_table(
    fine: FinePulse, times: np.ndarray, shape: np.ndarray, knots: np.ndarray
) -> np.ndarray:
    """Return the finely sampled pulses at the knots, made to pass through the shapes.

    A shape may be in another unit than its pulse, and may have been corrected since.
    """
    sampled = interpolate(times, fine.times, fine.values)
    scale = quotient(np.vecdot(shape, sampled), np.vecdot(sampled, sampled))[:, None]
    change = spline.through(times, (shape - scale * sampled)[:, None])
    change = spline.evaluate(times, change, np.arange(len(times)), knots)[:, 0]
    outside = abs(knots - knots.clip(times[:, :1], times[:, -1:])) / np.diff(times)[:, -1:]
    pulse = scale * interpolate(knots, fine.times, fine.values)
    return pulse + change * np.exp(-((outside / FADING) ** 2))
