"""Stationary noise from stretches of samples without a pulse."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy import fft
from scipy.fft import dct

from .binning import bin_means
from .coherent import Tails, take_lines

#: Stretches shorter than this have too few frequencies for a spectrum.
SHORTEST_SPECTRUM = 16
#: The most terms of the autoregressive model, and the most samples that it is fitted to.
MOST_TERMS, MOST_SAMPLES = 64, 1 << 18
#: σ over the median absolute deviation, for a Gaussian.
MAD_TO_SIGMA = 1.4826
#: A stretch is disturbed if it is this many σ larger than the others, or if a sample of a short one
#: is this many σ from the rest.
DISTURBED, DISTURBED_SAMPLE = 4, 5
#: The share of the mean power that is added at every frequency, so that every covariance has an
#: inverse.
POWER_FLOOR = 1e-9
#: A spectrum is averaged over up to a sixth of the frequency, but over no more than this many
#: measurements to either side.
SMOOTHING = 150


@dataclass(frozen=True)
class Noise:
    """The noise of a cell. But for `tails`, it is the same everywhere in a record.

    Attributes
    ----------
    lags
        (L,): the covariance of samples 0, 1, 2, ... apart, without `wander`.
    wander
        The variance of a level that is constant within a record.
    """

    pedestal: float
    lags: np.ndarray
    wander: float = 0.0
    tails: Tails | None = None

    @property
    def sigma(self) -> float:
        """The RMS of one sample about the level of its record."""
        return float(np.sqrt(self.lags[0]))

    @property
    def roughness(self) -> float:
        """The RMS step from one sample to the next."""
        return float(np.sqrt(2 * (self.lags[0] - self.lags[1])))

    @cached_property
    def sum_variance(self) -> np.ndarray:
        """(L + 1,): the variance of a sum of 0, 1, 2, ... samples in a row, without `wander`."""
        return np.concatenate([[0.0], np.cumsum(2 * np.cumsum(self.lags) - self.lags[0])])

    def variance_within(self, size: int) -> float:
        """Return the variance of `size` samples in a row about their mean; of one, its own."""
        return self.lags[0] - (self.sum_variance[size] / size**2 if size > 1 else 0)

    def covariance(self, edges: np.ndarray) -> np.ndarray:
        """Return the covariance (N, N) of the means of the samples between N + 1 edges."""
        between = self.sum_variance[abs(edges[:, None] - edges).astype(int)]
        widths = np.diff(edges)
        sums = -np.diff(np.diff(between, axis=0), axis=1) / 2
        stationary = (sums + sums.T) / 2 / np.outer(widths, widths) + self.wander
        if self.tails is None:
            return stationary
        modes = bin_means(self.tails.modes, edges)
        return stationary + modes.T @ modes

    def density(self) -> np.ndarray:
        """Return the power at L frequencies, from 0 to half the sampling rate; σ² if white."""
        taper = np.cos(np.linspace(0, np.pi / 2, len(self.lags))) ** 2
        return np.asarray(dct(self.lags * taper, type=1))


def spread(values: np.ndarray) -> float:
    """Return a standard deviation that outliers do not move."""
    return MAD_TO_SIGMA * float(np.median(abs(values - np.median(values))))


def undisturbed(stretches: np.ndarray, step: float) -> np.ndarray:
    """Return which stretches (k, q) hold noise alone, and no dark count, tail or glitch.

    `step` is the ADC's, below which a difference means nothing.
    """
    count, length = stretches.shape
    keep = np.ones(count, bool)
    if count < 5:
        return keep
    centred = stretches - stretches.mean(axis=1, keepdims=True)
    if length < SHORTEST_SPECTRUM:  # Too short for a variance of its own.
        # Under a level that wanders far, only the samples' differences show a disturbance.
        for values in (stretches - np.median(stretches), centred):
            keep &= abs(values).max(axis=1) <= DISTURBED_SAMPLE * max(spread(values), step)
        return keep if keep.any() else ~keep
    sizes = (centred.std(axis=1), abs(centred).max(axis=1), np.diff(centred).std(axis=1))
    for size in (np.log(np.hypot(size, step / 2)) for size in sizes):
        # Disturbances only ever add, so the lower side shows how far noise alone scatters.
        for _ in range(3):
            lower, middle = np.quantile(size[keep], [0.16, 0.5])
            keep &= size <= middle + DISTURBED * max(middle - lower, 1 / np.sqrt(2 * length))
    return keep


def stationary_noise(stretches: np.ndarray, length: int, step: float) -> Noise:
    """Return the noise in records of `length` samples, from stretches (k, q) of it."""
    lines, stretches = take_lines(stretches)
    if stretches.shape[1] < SHORTEST_SPECTRUM or not np.ptp(stretches, axis=1).any():
        noise = _from_few_samples(stretches, length, step)
    else:
        noise = _from_spectrum(stretches, length, step)
    return replace(noise, lags=noise.lags + sum(line.lags(length) for line in lines))


def _from_spectrum(stretches: np.ndarray, length: int, step: float) -> Noise:
    """Measure the spectrum, and carry it on to the frequencies that a stretch is too short for.

    An autoregressive model takes the resonances and steep slopes, which would leak in a plain
    spectrum. The cosine transform of what it leaves takes the rest; it is blind to each
    stretch's own level, which becomes `Noise.wander`.
    """
    levels, size = stretches.mean(axis=1), stretches.shape[1]
    centred = stretches - levels[:, None]
    points = 1 << max(12, int(np.ceil(np.log2(16 * length))))
    reflections, _ = _burg(centred[: max(1, MOST_SAMPLES // size)], min(MOST_TERMS, size // 4))
    terms = _predictor(reflections)
    terms *= (1 - 2 * np.pi / points) ** np.arange(len(terms))  # No peak falls between two points.
    left = fft.irfft(fft.rfft(centred) * fft.rfft(terms, size), size)[:, len(terms) - 1 :]
    cosines = np.asarray(dct(left, norm="ortho"))
    power = _smoothed((cosines[:, 1:] ** 2).mean(axis=0), len(left))

    # In these units the transform has measured the frequencies 1, 2, 3, ...
    frequency = np.linspace(0, left.shape[1], points // 2 + 1)
    density = np.interp(frequency, 1 + np.arange(len(power)), power)
    density /= abs(fft.rfft(terms, points)) ** 2
    density += POWER_FLOOR * density.mean()
    # A baseline that stays on one ADC value hides the rounding that a pulse will show.
    density += max(step**2 / 12 - density.mean(), 0)
    below = np.clip(frequency, min(1, left.shape[1] / (2 * length)), 1)
    slope = np.clip(np.log(power[0] / power[1:4].mean()) / np.log(3), 0, 2)
    seen = spread(levels) ** 2
    # Slower noise than a stretch can show is taken to rise as the slowest that it does show,
    # unless the stretches' levels scatter too little for that.
    for exponent in (slope, slope / 2, 0):
        lags = fft.irfft(density / below**exponent)[: max(length, size)]
        expected = Noise(0.0, lags).sum_variance[size] / size**2
        if expected <= seen:
            break
    return Noise(float(np.median(levels)), lags[:length], max(seen - expected, 0.0))


def _wander(stretches: np.ndarray) -> float:
    """Return the variance of the level of short stretches (k, q) about 0, beyond their noise.

    Two samples differ more the further they are apart, until the noise has forgotten the first.
    What the samples vary beyond that is the level's.
    """
    last = stretches.shape[1] - 1
    if last < 3:
        return 0.0
    near, far = (
        np.mean((stretches[:, h:] - stretches[:, :-h]) ** 2) / 2 for h in (last // 2, last)
    )
    growth = max(far / near, 1) if near else 1
    return max(float(np.mean(stretches**2) - max(near, far) * growth**2), 0.0)


def _from_few_samples(stretches: np.ndarray, length: int, step: float) -> Noise:
    """Measure the lags that the stretches span, and carry them on as the model predicts."""
    pedestal = float(stretches.mean())
    stretches = stretches - pedestal
    levels = stretches.mean(axis=1, keepdims=True)
    total = float(np.mean(levels**2))
    # Noise that is not negatively correlated gives the levels at least this much.
    least = float(np.mean((stretches - levels) ** 2)) / max(stretches.shape[1] - 1, 1)
    if wander := min(_wander(stretches), max(total - least, 0.0)):
        stretches = stretches - (1 - np.sqrt(1 - wander / total)) * levels
    reflections, variance = _burg(stretches, min(stretches.shape[1], length) - 1)
    lags, terms = np.zeros(length), np.ones(1)
    lags[0] = error = max(variance, step**2 / 12)
    for lag in range(1, length):
        lags[lag] = -terms[1:] @ lags[lag - len(terms) + 1 : lag][::-1]
        if lag <= len(reflections):
            lags[lag] -= reflections[lag - 1] * error
            error *= 1 - reflections[lag - 1] ** 2
            terms = _predictor(reflections[:lag])
    return Noise(pedestal, lags, wander)


def _burg(stretches: np.ndarray, most: int) -> tuple[np.ndarray, float]:
    """Return Burg's reflection coefficients, as many as Akaike's criterion keeps, and σ²."""
    forward, backward, found, gains = stretches, stretches, [], [0.0]
    for _ in range(most):
        forward, backward = forward[:, 1:], backward[:, :-1]
        power = np.einsum("ij,ij", forward, forward) + np.einsum("ij,ij", backward, backward)
        if not power > 0:
            break
        k = np.clip(-2 * np.einsum("ij,ij", forward, backward) / power, -0.999999, 0.999999)
        forward, backward = forward + k * backward, backward + k * forward
        found.append(k)
        gains.append(gains[-1] - forward.size * np.log1p(-k * k) - 2)
    return np.array(found[: int(np.argmax(gains))]), float(np.mean(stretches**2))


def _predictor(reflections: np.ndarray) -> np.ndarray:
    """Return the filter 1, a₁, a₂, ... that leaves of each sample what the earlier cannot tell."""
    terms = np.ones(1)
    for k in reflections:
        terms = np.append(terms, 0.0)
        terms = terms + k * terms[::-1]
    return terms


def _smoothed(power: np.ndarray, count: int) -> np.ndarray:
    """Average neighbouring frequencies of a mean of `count` spectra, more where they are dense."""
    index = np.arange(len(power))
    reach = np.clip(index // 6, 4 // count, SMOOTHING // count)
    low, high = np.maximum(index - reach, 0), np.minimum(index + reach + 1, len(power))
    totals = np.concatenate([[0.0], np.cumsum(power)])
    return np.maximum((totals[high] - totals[low]) / (high - low), POWER_FLOOR * power.mean())


def best_covariance(stationary: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the mix of the stationary and the full covariance that best predicts other records.

    `values` (k, N) are records of noise less the pedestal.
    """
    count, folds = len(values), 5
    if count < 4 * values.shape[1]:
        return stationary
    shares, loss = np.array([0, 0.25, 0.5, 0.75, 0.99]), np.zeros(5)
    total = values.T @ values
    for held in (values[fold::folds] for fold in range(folds)):
        own = held.T @ held
        full = (total - own) / (count - len(held))
        mixes = stationary + shares[:, None, None] * (full - stationary)
        loss += len(held) * np.linalg.slogdet(mixes)[1]
        loss += np.einsum("sii->s", np.linalg.solve(mixes, own))
    return stationary + shares[loss.argmin()] * (total / count - stationary)
