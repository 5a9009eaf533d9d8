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


def _at(model: Templates, delay: np.ndarray, derivative: int = 0) -> np.ndarray:
    return model.shape(np.arange(len(model)), model.times - delay[:, None], None, derivative)


@np.errstate(all="ignore")
def _delay(teacher: Teacher, first: scale.FirstPrediction, model: Templates) -> np.ndarray:
    """Return by how much each template must be delayed to be in time with the first prediction."""
    cells, delay, every = teacher.cells, np.zeros(len(model)), np.arange(len(model))
    if not model.arrival.any():
        return delay
    if first.inherited.any() or not cells.fit.time:
        plain = replace(cells, shape=first.shape, derivative=first.shape * np.nan)
        origin = through_samples(plain, teacher.times)
        # An earlier calibration may have moved the origin by many samples.
        delay -= first.inherited * np.nan_to_num(origin.fit(every, _at(model, delay)).time)
    if not cells.fit.time:
        fit = Fit(True, cells.fit.pedestal)
        b = optimal_filter(first.shape, cells.covariance, _at(origin, 0 * delay, 1), fit).weights[
            :, 1
        ]
    else:
        b = first.weights[:, 1]
    for _ in range(6):
        step = np.vecdot(b, _at(model, delay)) / np.vecdot(b, _at(model, delay, 1))
        delay += np.nan_to_num(step).clip(-model.spacing / 2, model.spacing / 2)
    return delay * model.arrival


def _input(teacher: Teacher, first: scale.FirstPrediction) -> tuple[np.ndarray, np.ndarray]:
    given, delay = teacher.given, _delay(teacher, first, teacher.given)
    return np.where(given.arrival[:, None], _at(given, delay), teacher.cells.shape), delay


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
    early, median, late = model.typical.T * model.arrival
    level, by_peak = np.zeros(n), np.zeros(n, bool)
    if settings.flat:
        origin, aligned, offset = median, _at(model, median), np.full(n, np.nan)
        size, by_peak = flat_start.flat_scale(cells, aligned)
        factor = (1 + settings.lam) / size
    else:
        first = scale.FirstPrediction.of(cells, teacher.start.before)
        (stated, before), delay = _input(teacher, first), _delay(teacher, first, model)
        aligned, wanted = _at(model, delay), first.amplitude(stated)
        if settings.lam:
            wanted *= scale.lambda_factor(replace(cells, shape=stated), first, settings)
        factor = wanted / first.amplitude(aligned)
        if cells.fit.pedestal:
            level = np.vecdot(first.weights[:, -1], stated - factor[:, None] * aligned)
        stays = settings.keep_time | ((early <= delay) & (delay <= late))
        origin, offset = np.where(stays, delay, median), median - delay + before

    curves = model.curves * factor[:, None, None]
    curves[:, 0] += level[:, None] * (np.arange(curves.shape[2]) < model.knot_counts[:, None] + 2)
    moved = origin[:, None]
    placed = replace(
        model,
        knots=model.knots + moved,
        curves=curves,
        excess=model.excess * factor**2,
        amplitudes=model.amplitudes / factor[:, None],
        arrivals=model.arrivals - moved,
        typical=model.typical - moved,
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
