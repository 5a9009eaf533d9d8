"""Whether ofcal calls a wrong amplitude good, on random detectors whose truth is known.

    python benchmarks/random_detectors.py --first 0 --count 60

A seed decides a detector's sensor, noise and spectrum, and some traits that are no faults. Every
second detector also has a fault. One run calibrates it with no option, and another is
reconstructed. A sound detector must keep its pulses, with true amplitudes and honest p-values, and
get no finding. A faulty one must not pass wrong amplitudes in silence.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.signal import lfilter
from scipy.special import erfc
from scipy.stats import kstest

from ofcal.pipeline.cli import run
from ofcal.schemas.results.files import list_column

NOISE, PEDESTAL, LARGEST = 2.5, 8000.0, 4000.0
#: An amplitude is wrong if it is off by this share of itself, plus this many times the noise.
WRONG_SHARE, WRONG_NOISE = 0.025, 5.0

#: Each sensor's pulse against time, which it fills from about −2 to 8. `k` is from 0 to 1.
SENSORS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "scintillator": lambda t, k: np.exp(-t / (1 + 2 * k)) * erfc(-t / 0.6),
    "photomultiplier": lambda t, k: np.exp(
        -(np.log(np.fmax(t / 2 + 1, 1e-9)) ** 2) / (0.15 + k / 4)
    ),
    "moyal": lambda t, k: np.exp(-((2 + k) * t + np.exp(-(2 + k) * t.clip(-9))) / 2),
    "trapezoid": lambda t, k: erfc(-t / 0.6) - erfc(-(t - 0.8 - k) / 0.8),
    "coupled": lambda t, k: (np.exp(-t) - (0.1 + 0.15 * k) * np.exp(-t / 5)) * erfc(-t / 0.6),
}
TRAITS = ("second_pulses", "empty", "breathing", "hum", "moving_level", "slight_bend")
FAULTS = (
    "soft_clipping",
    "second_gain",
    "slew_limit",
    "slow_population",
    "pulser_line",
    "sudden_change",
    "slow_change",
    "late_triggers",
    "undersampled",
    "cut_short",
)
#: These are faults of the whole record, which ofcal sees only if it sets itself up.
OF_WHOLE_RECORDS = ("late_triggers", "undersampled", "cut_short")


class Run(NamedTuple):
    records: np.ndarray
    height: np.ndarray
    #: Whether a record holds no second pulse.
    single: np.ndarray


@dataclass(frozen=True)
class Detector:
    """One cell. `strength`, from 0 to 1, sets the size of its fault, and `where` its place."""

    seed: int
    sensor: str
    form: float
    samples_per_unit: float
    spectrum: str
    traits: tuple[str, ...]
    fault: str | None
    strength: float
    where: float
    has_conditions: bool

    @classmethod
    def of(cls, seed: int) -> Detector:
        rng = np.random.default_rng([7, seed])
        fault = FAULTS[seed // 2 % len(FAULTS)] if seed % 2 else None
        has_conditions = rng.random() < 0.3 and fault not in OF_WHOLE_RECORDS
        sampling = rng.uniform(2.5, 3.5) if has_conditions else rng.uniform(4, 14)
        return cls(
            seed,
            str(rng.choice(list(SENSORS))),
            rng.random(),
            rng.uniform(0.7, 1.0) if fault == "undersampled" else sampling,
            str(rng.choice(["falling", "even", "peaks"])),
            tuple(trait for trait in TRAITS if rng.random() < 0.25),
            fault,
            rng.random(),
            rng.uniform(0.25, 0.8),
            has_conditions,
        )

    def __str__(self) -> str:
        given = ["conditions"] if self.has_conditions else []
        words = [self.sensor, self.spectrum, *given, *self.traits, (self.fault or "").upper()]
        return " ".join(words).strip()

    @property
    def times(self) -> np.ndarray:
        """The times of the samples, in the unit of `SENSORS`."""
        first, last = (-2.5, 4) if self.has_conditions else (-6 - 30 / self.samples_per_unit, 12)
        return np.arange(first, -0.1 if self.fault == "cut_short" else last, self.period)

    @property
    def period(self) -> float:
        return 1 / self.samples_per_unit

    def pulse(self, times: np.ndarray, tail: np.ndarray | float = 0.0) -> np.ndarray:
        """Return pulses with a peak of 1. `tail` is the share of a component that comes late."""

        def mixed(t: np.ndarray) -> np.ndarray:
            prompt, late = (SENSORS[self.sensor](t.clip(-30) - lag, self.form) for lag in (0, 1.2))
            return (1 - tail) * prompt + tail * late

        return mixed(times) / mixed(np.linspace(-1, 3, 201)).max(axis=-1, keepdims=True)

    def heights(self, events: int, rng: np.random.Generator) -> np.ndarray:
        if self.spectrum == "even":
            return rng.uniform(80, LARGEST, events)
        if self.spectrum == "falling":  # A power law.
            return 80 * (1 - rng.random(events) * (1 - (80 / LARGEST) ** 0.3)) ** (-1 / 0.3)
        peaks = rng.choice([700, 1900, 3300], events, p=[0.4, 0.4, 0.2])
        in_peak = rng.random(events) < 0.7
        return peaks * np.where(in_peak, rng.normal(1, 0.02, events), rng.uniform(0.12, 1, events))

    def run(self, events: int, rng: np.random.Generator) -> Run:
        height, single = self.heights(events, rng), np.ones(events, bool)
        delay = rng.uniform(-0.5, 0.5, events) * self.period
        width, tail, place = np.ones(events), np.zeros(events), np.linspace(0, 1, events)
        chosen = rng.random(events) < self.where * 0.6
        if "breathing" in self.traits:
            width *= rng.normal(1, 0.004, events)
        if "slight_bend" in self.traits:
            width *= 1 - 0.02 * height / LARGEST
        if self.fault == "slow_population":
            tail[chosen] = 0.15 + 0.2 * self.strength
        elif self.fault == "pulser_line":
            height[chosen], width[chosen] = rng.normal(2500, 15, chosen.sum()), 1.3
        elif self.fault == "sudden_change":
            tail[place > self.where] = 0.1 + 0.2 * self.strength
        elif self.fault == "slow_change":
            width *= 1 - (0.12 + 0.1 * self.strength) * place
        elif self.fault == "late_triggers":
            delay[chosen] = self.times[-1] + rng.uniform(-1, 0.5, chosen.sum())
        if "empty" in self.traits:
            height[rng.random(events) < 0.4] = 0

        times = (self.times - delay[:, None]) / width[:, None]
        signal = height[:, None] * self.pulse(times, tail[:, None])
        if "second_pulses" in self.traits:
            single = rng.random(events) > 0.05
            later = self.times - rng.uniform(1.5, max(self.times[-1], 2), (events, 1))
            signal += (self.heights(events, rng) * ~single)[:, None] * self.pulse(later)
        records = PEDESTAL + self.amplified(signal) + self.noise(events, rng)
        return Run(records.round().astype(np.uint16), height, single)

    def amplified(self, signal: np.ndarray) -> np.ndarray:
        """Return what the amplifier makes of the signal."""
        level = np.quantile(self.heights(5000, np.random.default_rng(0)), 0.1 + self.where)
        if self.fault == "soft_clipping":
            room = (0.1 + 0.5 * self.strength) * level
            return np.where(signal > level, level + room * np.tanh((signal - level) / room), signal)
        if self.fault == "second_gain":
            ratio = 1 + (-1) ** (self.seed // 20) * (0.05 + 0.1 * self.strength)
            return np.where(signal > level, ratio * signal, signal)
        if self.fault == "slew_limit":
            most = level * np.diff(self.pulse(self.times)).max()
            for sample in range(1, signal.shape[1]):
                signal[:, sample] = np.minimum(signal[:, sample], signal[:, sample - 1] + most)
        return signal

    def noise(self, events: int, rng: np.random.Generator) -> np.ndarray:
        size, memory = len(self.times), 0.6 * self.form
        white = rng.normal(0, NOISE * np.sqrt(1 - memory**2), (events, size + 20))
        noise = lfilter([1], [1, -memory], white)[:, 20:]
        if "hum" in self.traits:
            phase = (0.4 + 2 * self.where) * np.arange(size) + rng.uniform(0, 7, (events, 1))
            noise += 1.5 * NOISE * np.cos(phase)
        if "moving_level" in self.traits and not self.has_conditions:
            noise += rng.normal(0, 4 * NOISE, (events, 1))
        return noise

    def conditions(self, rng: np.random.Generator) -> pa.Table:
        """Return a prediction that is 1% too slow, with the true noise."""
        shape, early, late = (self.pulse((self.times + step) / 1.01) for step in (0, -1e-4, 1e-4))
        covariance = np.cov(self.noise(50_000, rng).round().T)
        lists = {"shape": shape, "derivative": (late - early) / 2e-4 * self.period / 25}
        lists |= {"covariance": covariance}
        columns = {name: list_column(values[None]) for name, values in lists.items()}
        return pa.table({"cell_id": [0], "pedestal": [PEDESTAL]} | columns)


class Outcome(NamedTuple):
    """What became of a detector. The shares are of its single pulses."""

    told: str
    passed: float = 0.0
    passed_wrong: float = 0.0
    #: The largest KS distance of the p-values from uniform, among the thirds of the spectrum.
    dishonesty: float = 0.0

    def verdict(self, faulty: bool) -> str:
        """Return a word, in capitals for a failure."""
        if self.passed_wrong > 0.01:
            return "told" if faulty and self.told else "WRONG"
        if faulty:
            return "right" if self.passed > 0.75 else "withheld" if self.told else "SILENT_LOSS"
        if self.told:
            return "FALSE_ALARM"
        return "right" if self.passed > 0.97 and self.dishonesty < 0.15 else "LOSS"


def ofcal(*words: str | Path) -> int:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return run([*map(str, words), "--workers", "1"])


def try_detector(detector: Detector, folder: Path, events: int = 1500) -> Outcome:
    """Calibrate on one run and reconstruct another, in an empty folder."""
    rng = np.random.default_rng([8, detector.seed])
    teaching, test = detector.run(events, rng), detector.run(events, rng)
    for name, one in (("teaching", teaching), ("test", test)):
        table = pa.table({"cell_id": np.zeros(events, int), "samples": list_column(one.records)})
        pq.write_table(table, folder / f"{name}.parquet")
    options, result = [], folder / "result"
    if detector.has_conditions:
        pq.write_table(detector.conditions(rng), folder / "conditions.parquet")
        options = ["--conditions", folder / "conditions.parquet", "--model", "auto"]
    status = ofcal("calibrate", folder / "teaching.parquet", "-o", result, *options)
    if status in (2, 3):
        return Outcome("refused")
    rebuilt = folder / "rebuilt"
    if status or ofcal(
        "reconstruct", folder / "test.parquet", "--conditions", result, "-o", rebuilt
    ):
        raise RuntimeError(f"ofcal failed on seed {detector.seed}")

    findings = pq.read_table(result / "constants.parquet")["findings"][0].as_py()
    warnings = json.loads((result / "manifest.json").read_text())["warnings"]
    fits, pulses = pq.read_table(rebuilt), test.single & (test.height > 0)
    amplitude, p_value = (fits[name].to_numpy()[pulses] for name in ("amplitude", "p_value"))
    passed, height = fits["passed"].fill_null(False).to_numpy()[pulses], test.height[pulses]
    true = abs(amplitude - height) < WRONG_SHARE * height + WRONG_NOISE * NOISE
    thirds = np.array_split(np.nan_to_num(p_value[height.argsort()]), 3)
    return Outcome(
        findings or ("a warning" if warnings else ""),
        float(passed.mean()),
        float((passed & ~true).mean()),
        max(float(kstest(third, "uniform").statistic) for third in thirds),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=60)
    given, tally = parser.parse_args(), Counter()
    print("| Seed | Verdict | Pass | Pass but wrong | KS | Told | Detector |\n" + "|---" * 7 + "|")
    for seed in range(given.first, given.first + given.count):
        detector = Detector.of(seed)
        with tempfile.TemporaryDirectory() as folder:
            found = try_detector(detector, Path(folder))
        verdict = found.verdict(faulty=bool(detector.fault))
        tally["faulty" if detector.fault else "sound", verdict] += 1
        figures = f"{found.passed:.1%} | {found.passed_wrong:.1%} | {found.dishonesty:.2f}"
        print(f"| {seed} | {verdict} | {figures} | {found.told} | {detector} |", flush=True)
    print("\n" + ", ".join(f"{kind} and {word}: {n}" for (kind, word), n in sorted(tally.items())))
    raise SystemExit(any(word.isupper() for _, word in tally))


if __name__ == "__main__":
    main()
