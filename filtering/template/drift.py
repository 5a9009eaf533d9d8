"""The pulses of two results on common ground: the same samples, amplitude and time.

Each result has its own reference amplitude and time origin, and long records have their own bins.
None of that is drift. See docs/guides/compare.md.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np

from ..pileup.binned import RawPulses
from ..quality.drift import EVENTS_PER_DEGREE, Pair
from .arrays import quantiles, quotient
from .templates import Templates

# The numbers below were chosen on other seeds of benchmarks/compare.py than its figures are from.
#: The pulse of a model scatters by up to this many times its ``psi_error``.
MODEL_MARGIN = 1.5
#: A parabola in the amplitude follows a real non-linearity to this share of its own curvature, and
#: a straight line follows the walk of the time to this share of it.
NEXT_ORDER = 0.1
#: Two set-ups describe one pulse alike to this fraction of its peak, whatever their events.
SET_UP_ERROR = 1e-4
#: Two models agree on the scatter of the pulses to this fraction, whatever their events.
SCATTER_ERROR = 0.04
#: Where the times cover less of a sampling period, their spread may be only the fit's noise.
LEAST_COVERAGE = 0.2
#: The walk of the time is measured from at least three times this many pulses.
FEWEST_FOR_WALK = 10
#: The steps that move one set-up's pulse onto the other's, from within a sample or two.
ALIGNING_STEPS = 5


@dataclass(frozen=True)
class Pulses:
    """What one result says of the pulses of n cells.

    Attributes
    ----------
    shape, error, slope
        (n, N): the mean pulse at time 0 and the reference amplitude, its error and its derivative.
    events
        (n,): how many taught it.
    free_time, free_level
        (n,): whether the result leaves the pulse's time, or its baseline, to the fit of each event.
    free_slope
        (n,): whether it has taken an unknown multiple of its own slope out of the pulse.
    time_error, walk, walk_error
        (n,): the error of the median time; how fast that grows with the amplitude, and the error
        of this. They matter to a model whose time is one linear step.
    edges, raw
        (n, N + 1) and (n, L): ``record_edges`` and ``record_pulse``, or NaN.
    models
        None if neither result has any.
    """

    shape: np.ndarray
    error: np.ndarray
    slope: np.ndarray
    events: np.ndarray
    free_time: np.ndarray
    free_level: np.ndarray
    free_slope: np.ndarray
    time_error: np.ndarray
    walk: np.ndarray
    walk_error: np.ndarray
    edges: np.ndarray
    raw: np.ndarray
    models: Templates | None

    def __getitem__(self, rows: np.ndarray) -> Pulses:
        parts = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{n: part[rows] for n, part in parts.items() if part is not None})

    def at(self, amplitude: np.ndarray, time: np.ndarray) -> Pulses:
        """Return the pulses at another amplitude and time (n,), with their errors there."""
        models = self.models
        assert models is not None
        every, modelled = np.arange(len(models)), models.terms.any(axis=1, keepdims=True)
        times = models.times - (time * models.arrival)[:, None]
        shape = models.shape(every, times, amplitude)
        slope = np.where(
            models.arrival[:, None], models.shape(every, times, amplitude, 1), self.slope
        )
        low, reference, high = models.amplitudes.T
        error = MODEL_MARGIN * _error_ratio(models, amplitude)[:, None] * self.error
        lowest, middle, highest = _over_amplitudes(models)
        error = np.hypot(error, NEXT_ORDER * ((lowest + highest) / 2 - middle))
        error[models.nonlinear & ((amplitude < low) | (amplitude > high))] = np.inf

        # Without `arrival`, the slope is whatever changes with the fitted time, which may be the
        # width. So it is no free change, and the pulse is taken at the time at which it comes.
        linear, beyond = models.timed & ~models.arrival, (amplitude - reference) * models.nonlinear
        late = linear * (models.typical[:, 1] + self.walk * beyond)
        walk_error = np.hypot(self.walk_error, NEXT_ORDER * self.walk)
        late_error = linear * np.hypot(self.time_error, walk_error * beyond)
        return replace(
            self,
            shape=np.where(modelled, shape - late[:, None] * slope, self.shape),
            error=np.where(modelled, np.hypot(error, late_error[:, None] * slope), self.error),
            slope=slope,
        )


def time_walk(amplitudes: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return dτ/dA and its error (n, 2), given fitted pulses (n, places) that are NaN if unused.

    It is the line through the medians of the lowest and the highest third of the amplitudes.
    """
    amplitudes = np.where(np.isfinite(times), amplitudes, np.nan)
    low, high = quantiles(amplitudes, 1 / 3, 2 / 3)[:, :, None]
    thirds = [np.where(third, 0, np.nan) for third in (amplitudes <= low, amplitudes >= high)]

    def rise(values: np.ndarray) -> np.ndarray:
        return np.diff([quantiles(values + third, 0.5)[0] for third in thirds], axis=0)[0]

    walk = quotient(rise(times), rise(amplitudes))
    walk += quotient(rise(times - walk[:, None] * amplitudes), rise(amplitudes))
    left = times - walk[:, None] * amplitudes
    scatters = [np.ptp(quantiles(left + third, 0.16, 0.84), axis=0) / 2 for third in thirds]
    count = np.isfinite(amplitudes).sum(axis=1) / 3
    error = quotient(np.hypot(*scatters), np.sqrt(2 / np.pi * count) * rise(amplitudes))
    return np.where(count[:, None] >= FEWEST_FOR_WALK, np.column_stack([walk, error]), np.nan)


def have_other_bins(old: Pulses, new: Pulses) -> np.ndarray:
    """Return where the two results average the raw samples differently."""
    if old.edges.shape != new.edges.shape:
        return np.ones(len(old.edges), bool)
    return np.asarray((abs(old.edges - new.edges) > 0).any(axis=1))


def pairs_of(old: Pulses, new: Pulses) -> Iterator[tuple[str, np.ndarray, Pair, np.ndarray]]:
    """Yield what is to be compared: a term, the cells that have it, their pair, and its scale.

    The first pair has no term. It is of all cells, and is the usual pulse. The others test the
    terms that both results have, at an early and a late time, at a low and a high amplitude, and by
    the scatter of the pulses. The scale is what the new pulse was multiplied by.
    """
    if old.models is None or new.models is None:
        yield "", np.arange(len(old.shape)), *_pair(old, new)
        return
    was, now = old.models, new.models
    low = np.maximum(was.amplitudes[:, 0], now.amplitudes[:, 0])
    high = np.minimum(was.amplitudes[:, 2], now.amplitudes[:, 2])
    nonlinear = was.nonlinear & now.nonlinear & (low < high)
    usual = _common_amplitude(was, now)
    usual[nonlinear] = usual.clip(low, high)[nonlinear]
    old_time, new_time = _common_time(old, new, usual)

    def pair(rows: np.ndarray, amplitude: np.ndarray, delay: np.ndarray) -> tuple[Pair, np.ndarray]:
        first = old[rows].at(amplitude[rows], (old_time + delay)[rows])
        second = new[rows].at(amplitude[rows], (new_time + delay)[rows])
        return _pair(_less_certain(first, second), _less_certain(second, first))

    every, no_delay, same_bins = np.arange(len(was)), np.zeros(len(was)), ~have_other_bins(old, new)
    yield "", every, *pair(every, usual, no_delay)
    spread = np.minimum(was.phase_coverage, now.phase_coverage) > LEAST_COVERAGE
    if len(rows := np.flatnonzero(spread & same_bins)):
        early = np.maximum(was.typical[:, 0] - old_time, now.typical[:, 0] - new_time)
        late = np.minimum(was.typical[:, 2] - old_time, now.typical[:, 2] - new_time)
        for delay in (np.minimum(early, 0), np.maximum(late, 0)):
            yield "arrival", rows, *pair(rows, usual, delay / 2)
    if len(rows := np.flatnonzero(nonlinear)):
        for factor in (0.5, 2):
            yield "nonlinear", rows, *pair(rows, (factor * usual).clip(low, high), no_delay)
    alike = (was.arrival == now.arrival) & (was.nonlinear == now.nonlinear) & same_bins
    if len(rows := np.flatnonzero((was.variation | now.variation) & alike)):
        scatter = _scatter(old[rows], new[rows], usual[rows], old_time[rows], new_time[rows])
        yield "variation", rows, scatter, np.ones(len(rows))


def _common_amplitude(old: Templates, new: Templates) -> np.ndarray:
    """Return the geometric mean of the reference amplitudes, where both cells have a model."""
    first, second = old.amplitudes[:, 1], new.amplitudes[:, 1]
    first = np.where(old.terms.any(axis=1), first, second)
    return np.sqrt(abs(first * np.where(new.terms.any(axis=1), second, first)))


def _common_time(old: Pulses, new: Pulses, amplitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the times at which the two models give the same pulse, near those that both saw."""
    assert old.models is not None and new.models is not None
    same_bins, usual = ~have_other_bins(old, new), (old.models.usual_time, new.models.usual_time)
    if not same_bins.any():
        return usual

    def move(models: Templates, own: np.ndarray, other: Pulses, time: np.ndarray) -> np.ndarray:
        rows, moved = np.flatnonzero(models.arrival & same_bins), np.zeros(len(models))
        pulses = amplitude[rows, None] * other[rows].at(amplitude[rows], time[rows]).shape
        moved[rows] = models.fit(rows, pulses).time - own[rows]
        return np.where(np.isfinite(moved), moved, 0)

    old_move = move(old.models, usual[0], new, usual[1])
    new_move = move(new.models, usual[1], old, usual[0])
    both = old.models.arrival & new.models.arrival  # They meet half way.
    return (
        usual[0] + np.where(both, -new_move / 2, old_move),
        usual[1] + np.where(both, new_move / 2, new_move),
    )


def _over_amplitudes(models: Templates) -> np.ndarray:
    """Return the pulses (3, n, N) at the ends and the middle of the amplitudes; 0 if all alike."""
    rows, pulses = np.flatnonzero(models.nonlinear), np.zeros((3, *models.times.shape))
    times, (low, _, high) = (
        models.times[rows] - models.usual_time[rows, None],
        models.amplitudes[rows].T,
    )
    pulses[:, rows] = [models.shape(rows, times, size) for size in (low, (low + high) / 2, high)]
    return pulses


def _error_ratio(models: Templates, amplitude: np.ndarray) -> np.ndarray:
    """Return the error (n,) of a parabola in the amplitude there, over that at the reference.

    The spectrum is guessed from its ends and its median: flat, with a tail if the top is far off.
    """
    rows, ratio = np.flatnonzero(models.nonlinear), np.ones(len(models))
    low, reference, high = models.amplitudes[rows].T[:, :, None]
    share, flat = np.linspace(1 / 32, 31 / 32, 16), np.minimum(reference - low, high - reference)
    upper = reference + flat * share + (high - reference - flat) * share**6
    spectrum = np.hstack([low + (reference - low) * share, upper])
    noise = np.einsum("nii->n", models.covariance[rows])[:, None]
    varied = np.einsum("nii->n", models.variation_at(rows))[:, None]
    weights = spectrum**2 / (noise + varied * models.variance_scale(rows[:, None], spectrum))

    def powers(sizes: np.ndarray) -> np.ndarray:
        return (sizes / reference - 1)[:, :, None] ** np.arange(3)

    covariance = np.linalg.pinv(powers(spectrum).mT @ (weights[:, :, None] * powers(spectrum)))
    there = powers(amplitude[rows, None])
    ratio[rows] = np.sqrt((there @ covariance @ there.mT)[:, 0, 0] / covariance[:, 0, 0])
    return ratio


def _less_certain(own: Pulses, other: Pulses) -> Pulses:
    """Add to the errors what the `other` result averages over, for want of a term.

    A fifth of the term's whole effect counts as one error, since a drift needs about five.
    """
    models = own.models
    assert models is not None and other.models is not None
    lowest, _, highest = _over_amplitudes(models)
    averaged = abs(highest - lowest) * ~other.models.nonlinear[:, None]
    rows = np.flatnonzero(models.arrival & ~other.models.arrival)
    early, usual, late = (
        models.shape(rows, models.times[rows] - time[:, None]) for time in models.typical[rows].T
    )
    averaged[rows] += abs((early + late) / 2 - usual)
    return replace(own, error=np.hypot(own.error, averaged / 5))


def _pair(old: Pulses, new: Pulses) -> tuple[Pair, np.ndarray]:
    """Return the pulses in the old result's samples and on its scale, and the factor for that."""
    shape, error = np.zeros(old.shape.shape), np.zeros(old.shape.shape)
    slope, rebinned = old.slope.copy(), have_other_bins(old, new)
    if not rebinned.all():
        shape[:], error[:] = new.shape, new.error
    if len(rows := np.flatnonzero(rebinned)):
        shape[rows], error[rows], slope[rows] = _rebinned(old[rows], new[rows])
    free_time = (old.free_time | new.free_time | rebinned)[:, None]
    free_level = np.broadcast_to((old.free_level | new.free_level)[:, None], shape.shape)
    free = [old.shape, slope * free_time, free_level]
    if not rebinned.all():  # Each result may have moved its pulse along a slope of its own.
        free.append((new.slope - old.slope) * (new.free_slope | old.free_slope)[:, None])
    scale = np.vecdot(old.shape, shape) / np.vecdot(shape, shape)
    error = np.hypot(old.error, scale[:, None] * error)
    free = np.stack([change for change in free if change.any()], axis=1)
    return Pair(old.shape, scale[:, None] * shape, error, free), scale


def _rebinned(old: Pulses, new: Pulses) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the new pulse in the old bins and at the old time, its error, and its slope."""
    pulses, every = RawPulses.of(new.raw, new.edges, new.shape), np.arange(len(old.shape))

    def raw_error(each: Pulses) -> np.ndarray:
        return np.median(each.error * np.sqrt(np.diff(each.edges)), axis=1, keepdims=True)

    def half_height(each: Pulses) -> np.ndarray:
        return (each.raw > each.raw.max(axis=1, keepdims=True) / 2).argmax(axis=1, keepdims=True)

    known = np.isfinite(raw_error(old) + raw_error(new))
    ratio = np.divide(raw_error(new), raw_error(old), np.full(known.shape, np.inf), where=known)
    statistical = np.hypot(old.error * ratio, SET_UP_ERROR)
    edges = old.edges + half_height(new) - half_height(old)
    for _ in range(ALIGNING_STEPS):
        shape, error = (
            pulses.means(every, edges),
            np.hypot(statistical, pulses.errors(every, edges)),
        )
        error[(edges[:, :-1] < new.edges[:, :1]) | (edges[:, 1:] > new.edges[:, -1:])] = np.inf
        slope = pulses.means(every, edges + 0.5) - pulses.means(every, edges - 0.5)
        free = np.stack([old.shape, slope, np.ones(shape.shape)], axis=1)
        ahead = Pair(old.shape, shape, np.hypot(old.error, error), free).residuals()[0][:, 1:2]
        edges = edges - ahead.clip(-2, 2)
    return shape, error, slope  # pyright: ignore[reportPossiblyUnboundVariable]


def _scatter(
    old: Pulses, new: Pulses, amplitude: np.ndarray, old_time: np.ndarray, new_time: np.ndarray
) -> Pair:
    """Return the RMS of each sample's residual under the two models, both with the old noise."""
    assert old.models is not None and new.models is not None
    every, noise = np.arange(len(amplitude)), old.models.covariance
    usual = old.at(amplitude, old_time)
    timed = old.models.timed[:, None]
    level = np.broadcast_to(old.free_level[:, None], usual.shape.shape)
    # Without `arrival`, a slope that was learned may have taken up a mode of the variation.
    other = np.where((new.models.timed & ~new.models.arrival)[:, None], new.slope, 0)
    fitted = np.stack([usual.shape, timed * usual.slope, other, level], axis=2)
    leaves = np.eye(noise.shape[1]) - fitted @ np.linalg.pinv(fitted)

    def rms(models: Templates, time: np.ndarray) -> np.ndarray:
        expected = models.at(every, amplitude, time)
        varied = expected.modes.mT @ expected.modes
        varied += (expected.inflation - 1)[:, None, None] * models.covariance
        total = noise + np.where(models.variation[:, None, None], varied, 0)
        return np.sqrt(abs(np.einsum("nij,njk,nik->ni", leaves, total, leaves)))

    first, second = rms(old.models, old_time), rms(new.models, new_time)
    variance = EVENTS_PER_DEGREE / 2 * (1 / old.events + 1 / new.events) + SCATTER_ERROR**2
    error = np.sqrt(variance)[:, None] * (first + second) / 2
    return Pair(first, second, error, np.zeros((len(first), 0, first.shape[1])))
