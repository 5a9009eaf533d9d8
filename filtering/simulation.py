"""A simulated detector whose truth is known. The pulse is that of Delmastro's study."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .ofc import noise_covariance
from .simulated_pulse import Pulse, between_samples

PERIOD = 25.0
TRUE_SHAPE = np.array([0.04761, 0.65923, 0.99769, 0.80987, 0.55451])
PREDICTED_SHAPE = np.array([0.04873, 0.67365, 0.99613, 0.80709, 0.55357])
#: Per ns. The paper omits it; these values reproduce its table of OFCs.
DERIVATIVE = np.array([0.011237, 0.027703, -0.002742, -0.008503, -0.011551])
AUTOCORRELATION = np.array([1, 0.07108, -0.15330, -0.29747, -0.10336])
SIGMA = 5.0
#: The amplitude, in ADC counts, at which `Scenario.nonlinearity` is stated.
FULL_SCALE = 3000.0

SPECTRA = ("flat", "exponential", "gaussian", "steep")
#: What an event is; `Events.kind` indexes this.
KINDS = ("good", "empty", "pileup", "late", "burst", "crosstalk")


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """What the events are like.

    Attributes
    ----------
    spectrum
        Of the amplitude in ADC counts: ``flat`` from 0 to 3000, ``exponential`` of mean 300,
        ``gaussian`` at 1500 ± 300, or ``steep``, 5 times a Pareto variable of index 1.5.
    jitter
        The RMS of the pulses' time, in ns. A pulse is moved to second order, good for a few ns.
    empty, pileup, late, bursts, crosstalk
        The fractions of events that hold only noise; a second pulse from the same spectrum, two
        samples later; a pulse 1 ns late; a spike of (4 ± 1)σ that the next sample gives back;
        and the derivative (per sample) of a neighbour's pulse, at 1.5%.
    saturation
        The largest ADC value.
    rounding
        Whether samples are whole counts. The stated noise includes the rounding.
    arrival
        Pulses arrive anywhere within ± this many ns. Any spread is exact, unlike `jitter` alone.
    nonlinearity
        A pulse of 3000 counts is wider by this fraction than a small one, about its peak.
    variation
        The RMS of the fraction by which each pulse is wider or narrower still.
    occupancy, pileup_mean
        A bunch train: the chance that each other crossing, one sampling period apart, holds a
        pulse, and the mean in counts of their exponential spectrum. An empty event is a random
        trigger, whose own crossing is like any other.
    """

    spectrum: str = "flat"
    jitter: float = 0.0
    empty: float = 0.0
    pileup: float = 0.0
    late: float = 0.0
    bursts: float = 0.0
    crosstalk: float = 0.0
    saturation: float | None = None
    rounding: bool = True
    arrival: float = 0.0
    nonlinearity: float = 0.0
    variation: float = 0.0
    occupancy: float = 0.0
    pileup_mean: float = 100.0

    def __post_init__(self) -> None:
        if self.spectrum not in SPECTRA:
            raise ValueError(f"spectrum must be one of {', '.join(SPECTRA)}, not {self.spectrum!r}")
        if not (all(fraction >= 0 for fraction in self.fractions) and sum(self.fractions) <= 1):
            raise ValueError("the fractions of empty and spurious events must add up to 0 to 1")
        limits = {"jitter": math.inf, "arrival": math.inf, "pileup_mean": math.inf}
        for name, most in (limits | {"nonlinearity": 1, "variation": 0.2, "occupancy": 1}).items():
            if not (0 <= (value := getattr(self, name)) <= most and math.isfinite(value)):
                allowed = "0 or more" if most == math.inf else f"from 0 to {most}"
                raise ValueError(f"{name} must be {allowed}, not {value}")

    @property
    def fractions(self) -> tuple[float, ...]:
        return (self.empty, self.pileup, self.late, self.bursts, self.crosstalk)

    def amplitudes(self, n: int, rng: np.random.Generator) -> np.ndarray:
        if self.spectrum == "flat":
            return rng.uniform(0, FULL_SCALE, n)
        if self.spectrum == "exponential":
            return rng.exponential(300, n)
        if self.spectrum == "gaussian":
            return rng.normal(1500, 300, n)
        return 5 * (1 + rng.pareto(1.5, n))


@dataclass(frozen=True)
class Events:
    """Samples (n, N) with their truth (n,).

    That is the amplitude, the time in ns, an index into KINDS, the factor by which the pulse is
    wider than its cell's, and the sum of the amplitudes in the other crossings.
    """

    samples: np.ndarray
    amplitude: np.ndarray
    time: np.ndarray
    kind: np.ndarray
    width: np.ndarray
    other_crossings: np.ndarray


@dataclass(frozen=True)
class Detector:
    """n cells: true and predicted pulses (n, N), pedestal and σ (n,), and N noise lags.

    Between and beyond the samples, all cells follow `pulse`, each with its own small departure.
    The first sample is at its time `start`, and the others follow every `period`.
    """

    shape: np.ndarray
    derivative: np.ndarray
    predicted_shape: np.ndarray
    predicted_derivative: np.ndarray
    pedestal: np.ndarray
    sigma: np.ndarray
    autocorrelation: np.ndarray
    pulse: Pulse | None = None
    start: float = 0.0
    period: float = PERIOD

    @classmethod
    def of_pulse(
        cls,
        pulse: Pulse,
        cells: int,
        n_samples: int,
        start: float,
        sigma: float,
        period: float = PERIOD,
    ) -> Detector:
        """Make equal cells with this pulse, predicted rightly, white noise and a pedestal 1000."""
        times = start + period * np.arange(n_samples)
        both = [np.tile(values, (cells, 1)) for values in (pulse(times), pulse.slope(times))]
        levels = np.full(cells, 1000.0), np.full(cells, sigma, float)
        white = (np.arange(n_samples) == 0).astype(float)
        return cls(both[0], both[1], both[0], both[1], *levels, white, pulse, start, period)

    @classmethod
    def make(
        cls, cells: int, rng: np.random.Generator, n_samples: int = 5, spread: float = 0.005
    ) -> Detector:
        """Make cells whose true samples scatter by `spread` about the paper's pulse.

        Their noise scatters by about 10% and their pedestals by 30 counts about 1000. With no
        spread, every cell is the paper's.
        """
        x = np.arange(1, max(n_samples - 4, 28))
        tail, slope = _tail(x), (_tail(x + 1e-4) - _tail(x - 1e-4)) / (2e-4 * PERIOD)
        true, predicted, derivative = (
            np.tile(np.append(head, rest)[:n_samples], (cells, 1))
            for head, rest in ((TRUE_SHAPE, tail), (PREDICTED_SHAPE, tail), (DERIVATIVE, slope))
        )
        varied = spread > 0
        return cls(
            true + spread * rng.standard_normal(true.shape),
            derivative,
            predicted,
            derivative,
            1000 + varied * 30 * rng.standard_normal(cells).round(2),
            SIGMA * np.exp(varied * 0.1 * rng.standard_normal(cells)),
            np.append(AUTOCORRELATION, np.zeros(len(x)))[:n_samples],
            Pulse.through(np.append(TRUE_SHAPE, tail), np.append(DERIVATIVE, slope), PERIOD),
        )

    @property
    def times(self) -> np.ndarray:
        """The times of the samples."""
        return self.start + self.period * np.arange(self.shape.shape[1])

    def true_pulse(self, cell: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return the true pulses of n cells, each at its own times (n, M)."""
        pulse = self._pulse()
        own = between_samples(
            (self.shape - pulse(self.times))[cell], (time - self.start) / self.period
        )
        return pulse(time) + own

    def _pulse(self) -> Pulse:
        if self.pulse is None:
            raise ValueError("these effects need a detector with a continuous pulse")
        return self.pulse

    def events(self, cell: np.ndarray, scenario: Scenario, rng: np.random.Generator) -> Events:
        """Simulate one event in each of the cells with these indices."""
        n, size = len(cell), self.shape.shape[1]
        kind = (np.searchsorted(np.cumsum(scenario.fractions), rng.random(n), "right") + 1) % 6
        empty, pileup, late, burst, crosstalk = (np.flatnonzero(kind == k) for k in range(1, 6))
        amplitude = scenario.amplitudes(n, rng)
        time = scenario.jitter * rng.standard_normal(n) if scenario.jitter else np.zeros(n)
        amplitude[empty] = 0
        time[late] += 1

        width = 1 + scenario.nonlinearity * np.minimum(amplitude / FULL_SCALE, 2)
        if scenario.variation:
            width *= np.exp(scenario.variation * rng.standard_normal(n))
        if scenario.arrival:
            time += rng.uniform(-scenario.arrival, scenario.arrival, n)
        if scenario.arrival or scenario.nonlinearity or scenario.variation:
            peak = self._pulse().peak_time
            samples = self.true_pulse(
                cell, peak + (self.times - time[:, None] - peak) / width[:, None]
            )
        else:
            samples = self.shape.take(cell, axis=0)
            moved = np.flatnonzero(time)
            slope, shift = self.derivative[cell[moved]], time[moved, None]
            samples[moved] += shift * (shift / 2 * np.gradient(slope, self.period, axis=1) - slope)
        samples *= amplitude[:, None]
        others = np.zeros(n)
        if scenario.occupancy:
            others = self._add_train(samples, cell, kind == KINDS.index("empty"), scenario, rng)

        second = scenario.amplitudes(len(pileup), rng)[:, None]
        samples[pileup, 2:] += second * self.shape[cell[pileup], :-2]
        neighbour = scenario.amplitudes(len(crosstalk), rng)[:, None]
        samples[crosstalk] += 0.015 * neighbour * self.period * self.derivative[cell[crosstalk]]
        spike = rng.normal(4, 1, len(burst)) * self.sigma[cell[burst]]
        where = rng.integers(size - 1, size=len(burst))
        samples[burst, where] += spike
        samples[burst, where + 1] -= spike

        samples += self._noise(cell, scenario.rounding, rng)
        samples += self.pedestal[cell, None]
        if scenario.saturation is not None:
            np.minimum(samples, scenario.saturation, out=samples)
        if scenario.rounding:
            word = np.iinfo(np.int32 if scenario.spectrum == "steep" else np.int16)
            samples = np.rint(samples, out=samples).clip(word.min, word.max).astype(word.dtype)
        return Events(samples, amplitude, time, kind.astype(np.int8), width, others)

    def _add_train(
        self,
        samples: np.ndarray,
        cell: np.ndarray,
        random_trigger: np.ndarray,
        scenario: Scenario,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Add the pulses of every crossing that reaches the record; return their summed size."""
        first, last = self._pulse().times[[0, -1]]
        earliest = math.ceil((self.times[0] - last) / self.period)
        total, every_cell = np.zeros(len(cell)), np.arange(len(self.shape))
        for crossing in range(earliest, math.floor((self.times[-1] - first) / self.period) + 1):
            filled = rng.random(len(cell)) < scenario.occupancy
            rows = np.flatnonzero(filled if crossing else filled & random_trigger)
            times = np.tile(self.times - crossing * self.period, (len(every_cell), 1))
            size = rng.exponential(scenario.pileup_mean, len(rows))
            samples[rows] += size[:, None] * self.true_pulse(every_cell, times)[cell[rows]]
            total[rows] += size
        return total

    def _noise(self, cell: np.ndarray, rounding: bool, rng: np.random.Generator) -> np.ndarray:
        """Draw the noise before the ADC, whose rounding adds 1/12 to the variance of each mode."""
        if not self.autocorrelation[1:].any() and len(self.autocorrelation) > 64:  # White and long.
            width = np.sqrt(np.maximum(self.sigma[cell, None] ** 2 - rounding / 12, 0))
            return width * rng.standard_normal((len(cell), len(self.autocorrelation)), np.float32)
        variances, modes = np.linalg.eigh(noise_covariance(1.0, self.autocorrelation))
        widths = np.sqrt(np.maximum(self.sigma[:, None] ** 2 * variances - rounding / 12, 0))
        draws = rng.standard_normal((len(cell), len(modes)), np.float32)
        return (draws * widths.take(cell, axis=0)) @ modes.T


def _tail(x: np.ndarray) -> np.ndarray:
    """Continue the pulse x samples past the paper's five, into a bipolar shaper's undershoot."""
    return 0.7345 * np.exp(-0.39 * x - 0.08 * x**2) - 0.18 / (1 + np.exp((x - 15) / 1.5))
