"""``--model auto``: whether a term helps a cell. Each test uses what the learning has at hand."""

from __future__ import annotations

import numpy as np

from ..arrays import filled, quantiles, quotient
from ..q2_law import outlier_cut
from ..templates import MEANS, SUBDIVISIONS, Fitted, Templates
from .misfit import EACH, are_single, follows_chi2
from .sum_kernel import HIGHEST_SAY
from .update import Update

#: A term helps if it lowers Q² by this much an event, and by this many standard errors. At four,
#: fewer than one clean cell in a thousand gets a term by chance.
LEAST_GAIN, SIGNIFICANCE = 0.1, 4.0
#: Times whose RMS is more than this, in samples, call for `arrival` however faint the pulses are.
WIDE_SPREAD = 0.25
#: A fitted time counts as far as it lies more than this many of its errors from the usual one.
TIME_ERRORS = 2.0


def arrival_helps(start: Templates, fitted: Fitted, good: np.ndarray) -> np.ndarray:
    """Whether the pulses move so far that a fit at one time, with any linear step, falls short.

    Such a fit leaves A·δτ²·T″/2 of a pulse that is δτ late, and without a time fit A·δτ·T′ too.
    """
    time, error = (np.where(good, values, np.nan) for values in (fitted.time, fitted.time_error))
    (early, usual, late), (usual_error,) = quantiles(time, 0.16, 0.5, 0.84), quantiles(error, 0.5)
    spread = ((late - early) / 2) ** 2 - (TIME_ERRORS * usual_error) ** 2
    delay2 = filled((time - usual[EACH]) ** 2 - (TIME_ERRORS * error) ** 2).clip(0)

    steepness, curvature = _derivatives_left(start, filled(usual))
    left = delay2**2 * curvature[EACH] / 4 + delay2 * steepness[EACH] * (not start.fitted.time)
    # A few strays must not decide, so no event counts for more than an outlier would.
    left = np.minimum(filled(fitted.amplitude**2 * left), outlier_cut(start.ndf)[EACH])
    events = good.sum(axis=1).clip(1)
    gain, scatter = left.sum(axis=1) / events, np.sqrt((left**2).sum(axis=1)) / events
    helps = gain > np.maximum(LEAST_GAIN * (1 + (not start.fitted.time)), SIGNIFICANCE * scatter)
    return helps | (spread > (WIDE_SPREAD * start.spacing) ** 2)


def _derivatives_left(model: Templates, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the squares, whitened, of what T leaves of T′, and of what both leave of T″."""
    step = model.spacing[EACH] / SUBDIVISIONS
    times, every = model.times - tau[EACH], np.arange(len(model))
    before, pulse, after = (filled(model.shape(every, times + k * step)) for k in (-1, 0, 1))
    columns = [pulse, (after - before) / (2 * step), (after - 2 * pulse + before) / step**2]
    triangle = np.linalg.qr((np.stack(columns, axis=1) @ model.whitener).swapaxes(1, 2)).R
    return triangle[:, 1, 1] ** 2, triangle[:, 2, 2] ** 2


def nonlinear_helps(model: Templates, first_step: Update, used: np.ndarray) -> np.ndarray:
    """Whether the first step of T₁ and T₂ gains more than their parameters would by chance.

    That is Rao's score test. If the pulses also vary, all of that may lie along one mode, and the
    gain by chance is then as uncertain as if each curve had one parameter.
    """
    gain, freedom = (part[:, 1:MEANS].sum(axis=1) for part in (first_step.gain, first_step.freedom))
    misfit = model.excess * model.reference**2
    scatter = np.maximum(np.sqrt(2 * freedom), freedom * misfit / (1 + misfit))
    return gain > freedom + np.maximum(SIGNIFICANCE * scatter, LEAST_GAIN * used)


def variation_significance(model: Templates, pulses: np.ndarray) -> np.ndarray:
    """Return by how many standard errors κ exceeds zero. The larger pulses tell most of that."""
    shape = model.usual_shape - model.fitted.pedestal * model.usual_shape.mean(axis=1)[EACH]
    sizes = filled((pulses @ shape[:, :, None])[:, :, 0])  # Rough amplitudes will do.
    sizes *= quotient(1, np.vecdot(shape, shape), 0)[EACH]
    scale = np.minimum(abs(sizes), HIGHEST_SAY * model.reference[EACH]) ** 2
    # The mean of a χ² has a relative variance of 2/ndf, and its median π/2 times that.
    return model.excess * np.sqrt(np.vecdot(scale, scale) * model.ndf / np.pi)


def lacks_chi2(model: Templates, fitted: Fitted) -> np.ndarray:
    """Whether Q² is no χ² without `variation`, though a usual pulse hardly shows any.

    That is so if only the few largest pulses of a falling spectrum rise above the noise by enough.
    """
    amplitude = np.where(are_single(model, fitted), fitted.amplitude, np.nan)
    return ~follows_chi2(model.ndf, amplitude, fitted.q2)


def variation_helps(model: Templates, significance: np.ndarray) -> np.ndarray:
    gain = model.excess * model.reference**2 * model.ndf
    return (significance > SIGNIFICANCE) & (gain > LEAST_GAIN)
