"""The amplitude scale, the time origin and the baseline of a learned model.

No fit to events can tell these three, so they are taken from the first prediction of the chain
of calibrations. The learned pulse, at the reference amplitude, is moved until that prediction's
OFCs read the time 0 on it. There they must read the amplitude and the pedestal that they read on
the input. A mistimed run therefore changes no scale.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...fit import Fit
from ...ofc import optimal_filter
from ...quality import scale
from ...shape import flat_start
from .. import spline
from ..start import through_samples
from ..templates import Templates
from .teacher import Teacher


class Placed(NamedTuple):
    """Models in their published form.

    Attributes
    ----------
    aligned
        (n, N): the pulse at the first prediction's time, on which the scale is kept.
    time_offset
        (n,): the median arrival time, counted from the origin of the input.
    absorbed
        (n,): whether the origin has moved to that median.
    factor
        (n,): what the curves were multiplied by.
    by_peak
        (n,): where a flat start had to scale to a peak of 1.
    """

    model: Templates
    aligned: np.ndarray
    time_offset: np.ndarray
    absorbed: np.ndarray
    factor: np.ndarray
    by_peak: np.ndarray


def delayed(model: Templates, delay: np.ndarray, derivative: int = 0) -> np.ndarray:
    """Return the reference pulses (n, N) or their derivative. Without `arrival` it is linear."""
    every, moves, delay = np.arange(len(model)), model.arrival[:, None], delay[:, None]
    values = model.shape(every, model.times - delay * moves, None, derivative)
    if derivative:
        return np.where(moves, values, model.slope)
    return values - np.nan_to_num(model.slope) * delay * ~moves


@np.errstate(all="ignore")
def _delay(teacher: Teacher, first: scale.FirstPrediction, model: Templates) -> np.ndarray:
    """Return by how much each template must be delayed to be in time with the first prediction."""
    cells, delay, every = teacher.cells, np.zeros(len(model)), np.arange(len(model))
    if not (model.timed & model.present).any():
        return delay
    origin = None
    if (first.inherited & model.arrival).any() or not cells.fit.time:
        plain = replace(cells, shape=first.shape, derivative=first.shape * np.nan)
        origin = through_samples(plain, teacher.times)
        # An earlier calibration may have moved the origin by many samples.
        rough = np.nan_to_num(origin.fit(every, delayed(model, delay)).time)
        delay -= rough * (first.inherited & model.arrival)
    b = first.weights[:, 1 if cells.fit.time else 0]
    if origin is not None and not cells.fit.time:
        slope, fit = delayed(origin, 0 * delay, 1), Fit(True, cells.fit.pedestal)
        b = optimal_filter(first.shape, cells.covariance, slope, fit).weights[:, 1]
    for _ in range(6):
        step = np.vecdot(b, delayed(model, delay)) / np.vecdot(b, delayed(model, delay, 1))
        delay += np.nan_to_num(step).clip(-model.spacing / 2, model.spacing / 2)
    return delay * model.timed


@np.errstate(all="ignore")
def _input(teacher: Teacher, first: scale.FirstPrediction) -> tuple[np.ndarray, np.ndarray]:
    given, delay = teacher.given, _delay(teacher, first, teacher.given)
    cells, moves = teacher.cells, given.arrival
    if cells.fit.time:  # A fixed shape's delay is linear, and adds no amplitude.
        b = first.weights[:, 1]
        delay = np.where(moves, delay, np.vecdot(b, cells.shape) / np.vecdot(b, cells.derivative))
    return np.where(moves[:, None], delayed(given, delay), cells.shape), delay


def aligned_input(teacher: Teacher) -> np.ndarray:
    """Return the input's pulse (n, N) at the first prediction's time."""
    if not len(teacher):
        return teacher.cells.shape
    return _input(teacher, scale.FirstPrediction.of(teacher.cells, teacher.start.before))[0]


@np.errstate(all="ignore")
def place(teacher: Teacher, model: Templates) -> Placed:
    """Return the models on the scale of the chain, λ included, and with their time origin.

    The origin is the first prediction's if pulses arrive there, or with ``--keep-time``. Otherwise
    it moves to the median arrival, so that `shape` and the OFCs suit the pulses.
    """
    cells, settings, n = teacher.cells, teacher.settings, len(model)
    early, median, late = model.typical.T
    level, by_peak = np.zeros(n), np.zeros(n, bool)
    if settings.flat:
        origin, aligned, offset = median, delayed(model, median), np.full(n, np.nan)
        size, by_peak = flat_start.flat_scale(cells, aligned)
        factor = (1 + settings.lam) / size
    else:
        first = scale.FirstPrediction.of(cells, teacher.start.before)
        (stated, before), delay = _input(teacher, first), _delay(teacher, first, model)
        aligned, wanted = delayed(model, delay), first.amplitude(stated)
        if settings.lam:
            wanted *= scale.lambda_factor(replace(cells, shape=stated), first, settings)
        factor = wanted / first.amplitude(aligned)
        if cells.fit.pedestal:
            level = np.vecdot(first.weights[:, -1], stated - factor[:, None] * aligned)
        stays = settings.keep_time | ((early <= delay) & (delay <= late))
        origin, offset = np.where(stays, delay, median), median - delay + before

    curves = model.curves * factor[:, None, None]
    curves[:, 0] += level[:, None] * (np.arange(curves.shape[2]) < model.knot_counts[:, None] + 2)
    moved = (origin * model.arrival)[:, None]
    if (linear := model.timed & ~model.arrival & model.present).any():
        shift = spline.through(model.times, (model.slope * (origin * factor)[:, None])[:, None])
        curves[linear, :1] -= spline.widened(shift, (1, curves.shape[2]))[linear]
    placed = replace(
        model,
        knots=model.knots + moved,
        curves=curves,
        excess=model.excess * factor**2,
        amplitudes=model.amplitudes / factor[:, None],
        arrivals=model.arrivals - moved,
        typical=model.typical - origin[:, None],
        slope=model.slope * factor[:, None],
    )
    return Placed(
        placed,
        aligned * factor[:, None] + level[:, None],
        offset,
        origin == median,
        factor,
        by_peak,
    )
