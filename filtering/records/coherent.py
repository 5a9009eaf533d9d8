"""Noise that keeps one form across a record: pickup lines, and the tails of earlier pulses.

Each has a fixed form and a random size in every record. A smooth spectrum cannot describe that
beyond the quiet samples that it was measured on, so each is found, measured and taken out first.
What is taken out is only its excess over the forms next to it, which leaves the rest of the noise
without a gap.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy import fft

#: Fewer stretches than this, or shorter ones, do not tell these forms from other noise.
FEWEST_STRETCHES, SHORTEST_STRETCH = 20, 12
#: Lines are sought in at most this many samples, and at most this many lines are kept.
MOST_SAMPLES, MOST_LINES = 1 << 18, 6
#: A line has this many times the power of the forms next to it.
LINE_CONTRAST = 4.0
#: The same for one of under two cycles in a stretch. Noise that falls as 1/f⁴ reaches 60 there.
SLOW_LINE_CONTRAST = 100.0
#: Records have tails if their mean slope is this many standard errors from 0.
TAIL_SIGNIFICANCE = 5.0
#: A tail beyond this many times the ninth decile is another pulse in the record, not an ordinary
#: tail. Of tails with an exponential spectrum, one in a thousand is that large.
LARGEST_TAIL = 3.0
#: The decay rates that are tried, in e-folds over a stretch.
DECAY_RATES = np.linspace(0.01, 4, 134)


@dataclass(frozen=True)
class Line:
    """A sine wave of random phase. Its `frequency` and `error` are in radians a sample."""

    frequency: float
    error: float
    variance: float

    def lags(self, length: int) -> np.ndarray:
        """Return its covariance at 0, 1, 2, ... samples apart."""
        lag = np.arange(length)
        return self.variance * np.cos(self.frequency * lag) * np.exp(-((self.error * lag) ** 2) / 2)


@dataclass(frozen=True)
class Tails:
    """What earlier pulses leave in a record, about the mean level of its quiet samples.

    Attributes
    ----------
    modes
        (2, L): the RMS tail, and how far it may be off for the error of its decay time. Their
        outer products add to the covariance.
    """

    modes: np.ndarray

    def in_records(self, records: np.ndarray, quiet: slice) -> np.ndarray:
        """Return the tail that each record (k, L) shows in its `quiet` samples.

        The mean tail would not do: the records with large tails may hold no pulse of their own.
        """
        form = self.modes[0, quiet] - self.modes[0, quiet].mean()
        return np.outer(records[:, quiet] @ form / (form @ form or np.inf), self.modes[0])


def take_lines(stretches: np.ndarray) -> tuple[list[Line], np.ndarray]:
    """Return the pickup lines in stretches (k, q) of noise, and the stretches without them."""
    count, size = stretches.shape
    if count < FEWEST_STRETCHES or size < SHORTEST_STRETCH:
        return [], stretches
    lines = []
    while len(lines) < min(MOST_LINES, size // SHORTEST_STRETCH):
        some = stretches[: max(FEWEST_STRETCHES, MOST_SAMPLES // size)]
        found = _clearest_line(some - some.mean(axis=1, keepdims=True))
        if found is None:
            break
        line, kept = found
        waves = _wave_basis(line.frequency, size)[:, :2]
        stretches = stretches - (1 - kept) * (stretches @ waves) @ waves.T
        lines.append(line)
    return lines, stretches


def _clearest_line(centred: np.ndarray) -> tuple[Line, float] | None:
    """Return a line, and the share of the amplitude at its frequency that is other noise."""
    count, size = centred.shape
    for frequency in _peak_frequencies(centred):
        frequency = _refined(centred, frequency)
        basis = _wave_basis(frequency, size)
        power = ((centred @ basis) ** 2).mean(axis=0)
        own, beside = power[:2].mean(), power[2:].mean()
        is_slow = frequency * size < 4 * np.pi
        if own > (SLOW_LINE_CONTRAST if is_slow else LINE_CONTRAST) * beside > 0:
            seen = ((_waves(frequency, size).T @ basis[:, :2]) ** 2).sum()
            # The Cramér-Rao bound of a frequency, for all stretches together.
            error = np.sqrt(6 * beside / (own - beside) / size**2 / count)
            return Line(frequency, error, 2 * (own - beside) / seen), np.sqrt(beside / own)
    return None


def _peak_frequencies(centred: np.ndarray) -> np.ndarray:
    """Return the few frequencies that stand out most from those two cycles a stretch higher."""
    size, fineness = centred.shape[1], 4
    power = (abs(fft.rfft(centred, fineness * size)) ** 2).mean(axis=0)
    around = np.pad(power, 2 * fineness, mode="reflect")
    flanks = np.maximum(around[4 * fineness :], around[: -4 * fineness])
    flanks[: 3 * fineness] = around[4 * fineness : 7 * fineness]
    is_peak = (power > np.roll(power, 1)) & (power >= np.append(power[1:], 0))
    peaks = np.flatnonzero(is_peak & (power > LINE_CONTRAST / 2 * flanks))
    return 2 * np.pi / (fineness * size) * peaks[np.argsort(-power[peaks])][:3]


def _refined(centred: np.ndarray, frequency: float) -> float:
    """Return the frequency nearby whose sine waves take up most of the stretches."""
    size = centred.shape[1]
    step = 1 / size
    for _ in range(4):
        frequency = float(np.clip(frequency, 2 * step, np.pi - 2 * step))
        low, middle, high = (
            ((centred @ _wave_basis(frequency + offset, size)[:, :2]) ** 2).sum()
            for offset in (-step, 0, step)
        )
        if (bend := 2 * middle - low - high) > 0:
            frequency += step * np.clip((high - low) / (2 * bend), -2, 2)
        step /= 3
    return frequency


def _waves(frequency: float, size: int) -> np.ndarray:
    phase = frequency * (np.arange(size) - (size - 1) / 2)
    return np.column_stack([np.cos(phase), np.sin(phase)])


def _wave_basis(frequency: float, size: int) -> np.ndarray:
    """Return (q, 4): the waves of a frequency, then the two forms next to them."""
    waves = _waves(frequency, size)
    return _orthonormal(np.hstack([waves, np.linspace(-1, 1, size)[:, None] * waves]))


def _orthonormal(forms: np.ndarray) -> np.ndarray:
    """Return forms (q, m) less their mean and the forms before them, with a length of 1."""
    basis, triangle = np.linalg.qr(forms - forms.mean(axis=0))
    return basis * np.where(np.diag(triangle) < 0, -1, 1)


def take_tails(stretches: np.ndarray, start: int, length: int) -> tuple[Tails | None, np.ndarray]:
    """Return the tails in records of `length` samples, and the stretches without them.

    The stretches (k, q) are one from each record, and begin at its sample `start`. Noise slopes
    up as often as down, whereas tails all decay one way.
    """
    count, size = stretches.shape
    if count < FEWEST_STRETCHES or size < SHORTEST_STRETCH:
        return None, stretches
    centred = stretches - stretches.mean(axis=1, keepdims=True)
    # A pickup line would pass for a slope, and a slope for a slow line. So all that follows is
    # blind to the lines that show once the slope and the bend are gone.
    bends = _orthonormal(np.vander(np.linspace(-1, 1, size), 3)[:, :2])
    lines, _ = take_lines(centred - centred @ bends @ bends.T)
    waves = [_waves(line.frequency, size) for line in lines]
    blind = np.linalg.qr(np.column_stack([np.ones(size), *waves]))[0]

    def seen(values: np.ndarray) -> np.ndarray:
        return values - values @ blind @ blind.T

    slopes = centred @ seen(np.linspace(1, -1, size))
    decile = np.quantile(abs(slopes), 0.9)
    usual = slopes.clip(-decile, decile)
    if abs(usual.mean()) <= TAIL_SIGNIFICANCE * usual.std() / np.sqrt(count):
        return None, stretches
    centred = centred[abs(slopes) <= LARGEST_TAIL * decile]

    # The mean stretch shows the decay time.
    time = (np.arange(length) - start) / size
    quiet = slice(start, start + size)
    decays = seen(np.exp(-np.outer(DECAY_RATES, time[quiet])))
    fits = abs(decays @ centred.mean(axis=0)) / np.linalg.norm(decays, axis=1)
    decay = np.exp(-DECAY_RATES[fits.argmax()] * time.clip(min=-1))
    forms = np.column_stack([decay, time * decay, time**2 * decay])
    forms -= forms[quiet].mean(axis=0)
    basis = _orthonormal(seen(forms[quiet].T).T)
    forms = forms @ np.linalg.pinv(basis.T @ forms[quiet])  # The basis, carried on to every sample.

    sizes = centred @ basis
    own, beside = np.mean(sizes[:, 0] ** 2), sizes[:, 1:].var(axis=0).mean()
    mean, excess = sizes[:, 0].mean(), max(own - beside, sizes[:, 0].mean() ** 2)
    bend = excess / mean**2 * beside / len(sizes) if mean else 0.0
    tails = Tails((np.sqrt([excess, 2 * bend]) * forms[:, :2]).T)
    kept = np.sqrt(min(beside / sizes[:, 0].var(), 1)) if sizes[:, 0].var() else 0.0
    every = stretches @ basis[:, 0]
    # A far larger tail is left in, so that its stretch is seen to be disturbed.
    removed = np.where(abs(slopes) <= LARGEST_TAIL * decile, every - kept * (every - mean), 0)
    return tails, stretches - np.outer(removed, forms[quiet, 0])
