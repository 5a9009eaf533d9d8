"""Whether two calibrations' pulse models differ by more than their statistics, term by term."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..cells import Carried, Cells
from ..quality.verdicts import FALSE_ALARM
from .start import at_samples, sample_times
from .stored import from_columns
from .templates import Templates

#: A change that adds less than this to the mean Q² is not reported.
LEAST_EXCESS = 0.25
#: Errors are this much larger, in variance, than a count of the parameters says: events are not
#: weighted alike, and part of a model rests on the drawn pulses alone.
MARGIN = 3.0
_SHARES = np.linspace(0, 1, 5)


class ModelDrift(NamedTuple):
    """(n, 3) arrays, for `arrival`, `nonlinear` and `variation`.

    Attributes
    ----------
    excess
        What the change of that term adds to the mean Q² of a typical new pulse under the old
        model. For `variation` it is the symmetric Kullback-Leibler divergence. It is NaN where
        neither calibration has a model, and 0 if neither has the term.
    drifted
        Whether that is beyond both chance and `LEAST_EXCESS`.
    """

    excess: np.ndarray
    drifted: np.ndarray


def models_of(cells: Cells, column: Callable[[str], np.ndarray | None]) -> Templates:
    """Return what the constants say of each cell: its model, or its fixed shape as one."""
    learned, times = from_columns(cells, column), column("sample_times")
    even = sample_times(replace(cells, carried=Carried()), 25.0)
    times = even if times is None else np.where(np.isnan(times), even, times)
    used = column("n_used")
    fixed = replace(
        at_samples(cells, times),
        events=np.zeros(len(cells)) if used is None else np.nan_to_num(used),
    )
    if learned is None:
        return fixed
    return fixed.with_rows(rows := np.flatnonzero(learned.present), learned[rows])


def _overlap(old: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.maximum(old[:, 0], new[:, 0]), np.minimum(old[:, -1], new[:, -1])


@np.errstate(all="ignore")
def model_drift(old: Templates, new: Templates) -> ModelDrift:
    """Compare the models of the same cells, by fitting noise-free pulses of the new to the old.

    A change of the time origin or of the scale alone is none. A change of the mean shape counts
    under `arrival`, and only where one of the two has that term: `shape` shows it otherwise.
    """
    excess = np.full((len(new), 3), np.nan)
    rows = np.flatnonzero(old.present & new.present & (old.terms | new.terms).any(axis=1))
    if old.times.shape != new.times.shape or not len(rows):
        return ModelDrift(excess, excess > 0)
    old, new, every = old[rows], new[rows], np.arange(len(rows))
    # Where only one of the two has a model, the fixed shape is tried on that model's pulses.
    swap = np.flatnonzero(~new.terms.any(axis=1))
    old, new = old.with_rows(swap, new[swap]), new.with_rows(swap, old[swap])
    plain = ~old.terms.any(axis=1, keepdims=True)
    old = replace(old, amplitudes=np.where(plain, new.amplitudes, old.amplitudes))
    early, usual, late = (new.typical * new.arrival[:, None]).T
    low, high = _overlap(old.amplitudes, new.amplitudes)
    reference = new.amplitudes[:, 1].clip(low, np.maximum(low, high))

    def misfit(time: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        pulses = amplitude[:, None] * new.shape(every, new.times - time[:, None], amplitude)
        return old.fit(every, pulses).q2

    at_reference = misfit(usual, reference)
    over_time = np.mean([misfit(early + s * (late - early), reference) for s in _SHARES], axis=0)
    # Far above the reference there may have been too few pulses to tell.
    top = np.maximum(np.minimum(high, 2 * reference), reference)
    amplitudes = [reference * (0.5 + s / 2) + s * (top - reference) for s in _SHARES]
    over_size = np.mean(
        [misfit(usual, a) - at_reference * (a / reference) ** 2 for a in amplitudes], 0
    )

    pulse = reference[:, None] * new.shape(every, new.times - usual[:, None], reference)
    time_in_old = np.nan_to_num(old.fit(every, pulse).time)
    noise = (
        _residual_covariance(new, usual, reference, new),
        _residual_covariance(old, time_in_old, reference, new),
    )
    ratios = np.linalg.eigvals(np.linalg.solve(*noise)).real
    divergence = (ratios + 1 / ratios - 2).sum(axis=1) / 2

    either = old.terms | new.terms
    excess[rows] = np.stack([over_time, abs(over_size), divergence], axis=1) * either
    ranks, ndf = np.maximum(old.ranks, new.ranks), new.ndf
    mean = np.where(either[:, 0], np.maximum(old.knot_counts, new.knot_counts), ndf)
    freedom = np.stack([mean, 2 * mean, (ranks + 1) * mean], axis=1)
    chance = chdtri(freedom, FALSE_ALARM) * (1 / old.events + 1 / new.events)[:, None]
    drifted = np.zeros(excess.shape, bool)
    drifted[rows] = excess[rows] > np.maximum(MARGIN * chance, LEAST_EXCESS)
    return ModelDrift(excess, drifted)


def _residual_covariance(
    model: Templates, time: np.ndarray, amplitude: np.ndarray, frame: Templates
) -> np.ndarray:
    """Return 1 + A²Σ, whitened by the noise of `frame` and without what the fit takes."""
    every, size = np.arange(len(model)), model.times.shape[1]
    times = model.times - (time * model.arrival)[:, None]
    slope = np.where(model.arrival[:, None], model.shape(every, times, None, 1), model.slope)
    fitted = np.stack([model.shape(every, times), np.nan_to_num(slope) * model.timed[:, None]], 1)
    fitted = fitted @ frame.whitener
    fitted /= np.fmax(np.linalg.norm(fitted, axis=2, keepdims=True), np.finfo(float).tiny)
    left = frame.whitener @ (np.eye(size) - np.linalg.pinv(fitted) @ fitted)
    variation = left.swapaxes(1, 2) @ model.variation_at(every, time) @ left
    return np.eye(size) + amplitude[:, None, None] ** 2 * variation
