"""How badly the drawn pulses fit a model that is still being learned, and which are outliers.

All is measured by medians, so it needs no start and works while the template is still far off.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import filled, quantiles, quotient
from ..draw import band_counts, band_medians, equal_bands, spectrum_position
from ..q2_law import TAILS, outlier_cut, q2_quantile, student_quantiles
from ..templates import Fitted, Templates
from .sum_kernel import HIGHEST_SAY

#: A band of amplitude has about this many pulses, but a cell has from 4 to 24 bands.
EVENTS_PER_BAND, FEWEST_BANDS, MOST_BANDS = 16, 4, 24
#: So many pulses must misfit alike before that counts as the model's fault and not as theirs.
FEWEST_ALIKE = 3
#: A misfit counts once it is this many standard errors.
SIGNIFICANCE = 4.0
#: The misfit that the pulses of a band share may become a mode only below this fraction of the
#: pulse. What the polynomial leaves of a real non-linearity is smaller, and pile-up is larger.
LARGEST_REMAINDER = 0.03
#: The tails are read from the ratio of these two quantiles of Q². Pile-up hardly moves them.
BULK = (0.1, 0.6)
#: Q² is no χ² if the share of pulses beyond the χ²'s quantile of one of these p-values is off by
#: the second number, in the whole spectrum or in a third of it. A few percent of pile-up move
#: none of them that far. It must be beyond that by half the `SIGNIFICANCE`.
TOLERATED = ((0.9, 0.06), (0.5, 0.08), (0.1, 0.025))

#: Takes the fields of `Templates` as columns, beside drawn pulses (n, places).
EACH = np.s_[:, None]


def variance_scale(model: Templates, amplitude: np.ndarray) -> np.ndarray:
    return model.variance_scale(np.arange(len(model))[EACH], amplitude)


def bare_q2(model: Templates, fitted: Fitted) -> np.ndarray:
    """Return Q² as it would be if κ did not scale the covariance."""
    own = (model.excess * model.variation)[EACH]
    return fitted.q2 * (1 + own * variance_scale(model, fitted.amplitude))


def scaled_q2(model: Templates, fitted: Fitted) -> np.ndarray:
    """Return Q² as it would be if κ scaled the covariance, also in a cell without `variation`."""
    spare = (model.excess * ~model.variation)[EACH]
    return fitted.q2 / (1 + spare * variance_scale(model, fitted.amplitude))


def with_excess(model: Templates, fitted: Fitted, excess: np.ndarray) -> tuple[Templates, Fitted]:
    """Return the models with another κ, and about the fits that they would give."""
    own = (excess * model.variation)[EACH]
    q2 = bare_q2(model, fitted) / (1 + own * variance_scale(model, fitted.amplitude))
    return replace(model, excess=excess), fitted._replace(q2=q2)


def median_excess(model: Templates, fitted: Fitted) -> np.ndarray:
    """Return the κ that gives the pulses a median Q² of a χ², once without the outliers."""
    q2, scale = bare_q2(model, fitted), variance_scale(model, fitted.amplitude)
    each = quotient(q2 / q2_quantile(model.ndf, 0.5)[EACH] - 1, scale)
    held = np.minimum(scale, variance_scale(model, HIGHEST_SAY * model.reference[EACH]))
    order = np.argsort(each) + each.shape[1] * np.arange(len(each))[EACH]
    excess, good = model.excess[EACH], np.isfinite(each)
    for _ in range(2):
        below = np.where(good, held / (1 + excess * held), 0).take(order).cumsum(axis=1)
        middle = (below < below[:, -1:] / 2).sum(axis=1, keepdims=True)
        excess = np.fmax(each.take(np.take_along_axis(order, middle, axis=1)), 0)
        good = q2 < outlier_cut(model.ndf, model.tails)[EACH] * (1 + excess * scale)
    return excess[:, 0]


def band_misfit(model: Templates, fitted: Fitted) -> np.ndarray:
    """Return by what factor the median Q² at each event's amplitude exceeds a χ²'s, or 1.

    With it, an outlier is one among pulses of its own height. Without it, the fit would settle on
    the strongest line of a spectrum and reject the very pulses that show the non-linearity.
    """
    q2 = scaled_q2(model, fitted)
    bands = (np.isfinite(q2).sum(axis=1) // EVENTS_PER_BAND).clip(FEWEST_BANDS, MOST_BANDS)
    band = filled(spectrum_position(fitted.amplitude) * bands[EACH], MOST_BANDS).astype(np.int64)
    counts = band_counts(band, MOST_BANDS)[:, :MOST_BANDS]
    ratio = band_medians(q2, band, MOST_BANDS) / q2_quantile(model.ndf, 0.5)[EACH]
    error = np.sqrt(np.pi / model.ndf[EACH] / counts.clip(1))  # That of a χ²'s log median.
    ratio = np.where((ratio > np.exp(SIGNIFICANCE * error)) & (counts >= FEWEST_ALIKE), ratio, 1)
    return np.take_along_axis(np.pad(ratio, ((0, 0), (0, 1)), constant_values=1), band, axis=1)


def remainder(model: Templates, fitted: Fitted, misfit: np.ndarray) -> np.ndarray:
    """Return the `band_misfit` where it is within `LARGEST_REMAINDER` of the pulse, and else 1."""
    largest = (LARGEST_REMAINDER * quotient(fitted.amplitude, fitted.amplitude_error)) ** 2
    return np.where(misfit * q2_quantile(model.ndf, 0.5)[EACH] < largest, misfit, 1)


def local_misfit(model: Templates, fitted: Fitted) -> np.ndarray:
    """Return the misfit that the next step of the learning allows each event."""
    misfit = band_misfit(model, fitted)
    return np.where(model.ranks[EACH] > 0, remainder(model, fitted, misfit), misfit)


def are_good(model: Templates, fitted: Fitted, misfit: np.ndarray | float = 1.0) -> np.ndarray:
    """Return which fits have no flag and are no outliers, if they are allowed this misfit."""
    cut = outlier_cut(model.ndf, model.tails)[EACH] * misfit
    return (scaled_q2(model, fitted) < cut) & (fitted.flags == 0)


def are_single(model: Templates, fitted: Fitted) -> np.ndarray:
    """Return which events a finished model takes for single pulses."""
    return are_good(model, fitted, remainder(model, fitted, band_misfit(model, fitted)))


def follows_chi2(ndf: np.ndarray, amplitude: np.ndarray, q2: np.ndarray) -> np.ndarray:
    """Test the pulses (n, places) that have an amplitude; see `TOLERATED`."""
    third = equal_bands(amplitude, 3)
    parts = np.stack([third == 0, third == 1, third == 2, third < 3])
    events = parts.sum(axis=2).clip(1)
    # Single pulses that a χ²'s cut would take for outliers are rare heights that would be lost.
    follows = (parts[-1] & (q2 > outlier_cut(ndf)[EACH])).sum(axis=1) < FEWEST_ALIKE
    for p_value, tolerated in TOLERATED:
        share = (parts & (q2 > q2_quantile(ndf, p_value)[EACH])).sum(axis=2) / events
        chance = SIGNIFICANCE * np.sqrt(p_value * (1 - p_value) / events)
        follows &= (abs(share - p_value) < np.maximum(tolerated + chance / 2, chance)).all(axis=0)
    return follows


def tails_of(model: Templates, fitted: Fitted) -> np.ndarray:
    """Return 1/ν of the Student's t that is as broad as the bulk of Q², less its error."""
    q2 = scaled_q2(model, fitted)
    low, high = quantiles(q2, *BULK)
    events = np.isfinite(q2).sum(axis=1).clip(1)
    # The log of that ratio has a relative error of about 1.3/√events.
    width = np.log(quotient(high, low, 1)) * (1 - SIGNIFICANCE * 1.3 / np.sqrt(events))
    lows, highs = (student_quantiles(int(model.ndf.max()), 1 - share) for share in BULK)
    expected = np.log(highs / lows)[model.ndf]
    return TAILS[(expected[:, 1:] < width[EACH]).sum(axis=1)]
