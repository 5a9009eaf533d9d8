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
from ..arrays import filled, quotient, widened
from ..start import through_samples
from ..templates import Templates
from .known import Known

#: Newton's steps in the delay, each of at most half a sample.
DELAY_STEPS = 6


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

    def take(self, rows: np.ndarray) -> Placed:
        return Placed(self.model[rows].trimmed(), *(part[rows] for part in self[1:]))


def delayed(model: Templates, delay: np.ndarray, derivative: int = 0) -> np.ndarray:
    """Return the reference pulses (n, N) or their derivative. Without `arrival` it is linear."""
    every, moves, delay = np.arange(len(model)), model.arrival[:, None], delay[:, None]
    values = model.shape(every, model.times - delay * moves, None, derivative)
    if derivative:
        return np.where(moves, values, model.slope)
    return values - filled(model.slope) * delay * ~moves


def _delay(known: Known, first: scale.FirstPrediction, model: Templates) -> np.ndarray:
    """Return by how much each template must be delayed to be in time with the first prediction."""
    cells, delay, every = known.cells, np.zeros(len(model)), np.arange(len(model))
    if not (model.timed & model.present).any():
        return delay
    origin = None
    if (first.inherited & model.arrival).any() or not cells.fit.time:
        plain = replace(cells, shape=first.shape, derivative=first.shape * np.nan)
        origin = through_samples(plain, known.times)
        # An earlier calibration may have moved the origin by many samples.
        rough = filled(origin.fit(every, delayed(model, delay)).time)
        delay -= rough * (first.inherited & model.arrival)
    b = first.weights[:, 1 if cells.fit.time else 0]
    if origin is not None and not cells.fit.time:
        slope, fit = delayed(origin, 0 * delay, 1), Fit(True, cells.fit.pedestal)
        b = optimal_filter(first.shape, cells.covariance, slope, fit).weights[:, 1]
    for _ in range(DELAY_STEPS):
        step = quotient(
            np.vecdot(b, delayed(model, delay)), np.vecdot(b, delayed(model, delay, 1)), 0
        )
        delay += step.clip(-model.spacing / 2, model.spacing / 2)
    return delay * model.timed


def _input(known: Known, first: scale.FirstPrediction) -> tuple[np.ndarray, np.ndarray]:
    given, delay = known.given, _delay(known, first, known.given)
    cells, moves = known.cells, given.arrival
    if cells.fit.time:  # A fixed shape's delay is linear, and adds no amplitude.
        b = first.weights[:, 1]
        linear = quotient(np.vecdot(b, cells.shape), np.vecdot(b, cells.derivative))
        delay = np.where(moves, delay, linear)
    return np.where(moves[:, None], delayed(given, delay), cells.shape), delay


def aligned_input(known: Known) -> np.ndarray:
    """Return the input's pulse (n, N) at the first prediction's time."""
    if not len(known):
        return known.cells.shape
    return _input(known, scale.FirstPrediction.of(known.cells, known.start.before))[0]


def place(known: Known, model: Templates) -> Placed:
    """Return the models on the scale of the chain, λ included, and with their time origin.

    The origin is the first prediction's if pulses arrive there, or with ``--keep-time``. Otherwise
    it moves to the median arrival, so that `shape` and the OFCs suit the pulses.
    """
    cells, settings, n = known.cells, known.settings, len(model)
    early, median, late = model.typical.T
    level, by_peak = np.zeros(n), np.zeros(n, bool)
    if settings.flat:
        origin, aligned, offset = median, delayed(model, median), np.full(n, np.nan)
        size, by_peak = flat_start.flat_scale(cells, aligned)
        factor = quotient(1 + settings.lam, size)
    else:
        first = scale.FirstPrediction.of(cells, known.start.before)
        (stated, before), delay = _input(known, first), _delay(known, first, model)
        aligned, wanted = delayed(model, delay), first.amplitude(stated)
        if settings.lam:
            wanted *= scale.lambda_factor(replace(cells, shape=stated), first, settings)
        factor = quotient(wanted, first.amplitude(aligned))
        if cells.fit.pedestal:
            level = np.vecdot(first.weights[:, -1], stated - factor[:, None] * aligned)
        stays = settings.keep_time | ((early <= delay) & (delay <= late))
        origin, offset = np.where(stays, delay, median), median - delay + before

    curves = model.curves * factor[:, None, None]
    curves[:, 0] += level[:, None] * (np.arange(curves.shape[2]) < model.knot_counts[:, None] + 2)
    moved = (origin * model.arrival)[:, None]
    if (linear := model.timed & ~model.arrival & model.present).any():
        shift = spline.through(model.times, (model.slope * (origin * factor)[:, None])[:, None])
        curves[linear, :1] -= widened(shift, (1, curves.shape[2]))[linear]
    table = model.q2_table.copy()
    table[:, :, 0] = quotient(table[:, :, 0], factor[:, None], 0)
    placed = replace(
        model,
        knots=model.knots + moved,
        curves=curves,
        excess=model.excess * factor**2,
        q2_table=table,
        amplitudes=quotient(model.amplitudes, factor[:, None]),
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
