"""Figures of whole records for docs/validation.md: ``python benchmarks/recorded.py [PARTS...]``.

The parts are sets, bands, line, injected, synthetic and length. The first four need the public data
in the folder that OFCAL_DATA names. `injected` sets QETpy and dspeed beside ofcal if they are
installed, here or for the interpreter that the variable PEERS_PYTHON names.
"""

from __future__ import annotations

import csv
import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.linalg import solve_toeplitz, toeplitz
from scipy.signal import lfilter, savgol_filter

from ofcal.filtering import Settings
from ofcal.filtering.records import cell, choices
from ofcal.pipeline.inputs import Inputs, fitted_to
from ofcal.pipeline.recorded.look import Overrides
from ofcal.pipeline.recorded.start import set_up
from ofcal.schemas import conditions_from_table
from ofcal.schemas.events.batch import EventBatch, ReadOptions
from ofcal.schemas.events.plan import read_range
from ofcal.transforms.bundle.worker import Task, run_here
from ofcal.transforms.procedures.calibration import calibration
from ofcal.transforms.procedures.front_end import front_end_of
from ofcal.transforms.procedures.passes import drive
from ofcal.transforms.procedures.prepare import prepare
from ofcal.transforms.procedures.reconstruction import Choices, Reconstructor

DATA = Path(os.environ.get("OFCAL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
#: Each set's file, its cell if it has several, and the step of the delays in samples.
SETS = {
    "SiPM, WaveDump": ("caen_wavedump/wave0.dat", None, 2),
    "Pulser, CoMPASS": ("legend/compass_test_data.BIN", 0, 1),
    "TES, NIST channel 3": ("nist_tes/regress_chan3.ljh", None, 4),
    "DRS4": ("drs4/pulses.parquet", None, 2),
}


def records_of(name: str, only: int | None = None) -> np.ndarray:
    inputs = Inputs([str(DATA / name)], options=ReadOptions(whole=True))
    work, parts = inputs.plan(inputs.files(), None), []
    for batch in (batch for piece in work.pieces for batch in read_range(piece, work.options)):
        usable = np.ones(len(batch), bool) if batch.fault is None else batch.fault == 0
        parts.append(batch.samples[usable & (only is None or batch.cell == only)])
    return np.concatenate(parts)


@dataclass
class Constants:
    """What ``ofcal calibrate`` makes of one cell's records, without Beam's start-up."""

    table: pa.Table

    def __post_init__(self) -> None:
        conditions, settings = prepare(conditions_from_table(self.table), Settings())
        self.front = front_end_of(conditions) or (lambda batch: batch)
        self.reconstruct = Reconstructor(conditions, settings, Choices())
        self.row = self.table.to_pylist()[0]

    @classmethod
    def of(cls, records: np.ndarray, noise: np.ndarray | None = None, **given: Any) -> Constants:
        with tempfile.TemporaryDirectory() as folder:
            paths = [f"{folder}/{name}.npy" for name in ("pulses", "noise")]
            for path, values in zip(paths, (records, noise), strict=True):
                np.save(path, 0 if values is None else values)
            inputs, settings = Inputs(paths[:1]), Settings(min_events=20, **given)
            files, overrides = inputs.files(), Overrides(paths[1:] * (noise is not None))
            setup = set_up(inputs, files, settings, overrides, 1)
            inputs, conditions, settings = setup.applied(inputs, settings)[0].open(settings)
            work = inputs.plan(files, conditions)
            procedure = calibration(*fitted_to(conditions, settings, work))
            result = drive(procedure, lambda step: run_here(Task(step), work.pieces, work.options))
        return cls(result.constants)

    def columns(self, records: np.ndarray, *names: str) -> list[np.ndarray]:
        """Return the named columns of what ``ofcal reconstruct`` writes."""
        batch = EventBatch(np.zeros(len(records), np.int64), None, np.ascontiguousarray(records))
        columns, _ = self.reconstruct(self.front(batch))
        return [columns[name].to_numpy(False) for name in names]

    def __call__(self, records: np.ndarray) -> np.ndarray:
        return self.columns(records, "amplitude")[0]


def delayed(records: np.ndarray, by: int, mode: Any = "constant") -> np.ndarray:
    return np.pad(records[..., :-by], [(0, 0)] * (records.ndim - 1) + [(by, 0)], mode=mode)


def sets() -> None:
    """Every other record teaches, and the others are measured."""
    print("| Set | Records | Terms | Findings | p < 0.5, 0.1, 0.001 | Power | Shift |")
    print("|---" * 7 + "|")
    for name, (path, only, step) in SETS.items():
        records = records_of(path, only)
        constants, new = Constants.of(records[::2]), records[1::2].astype(float)
        delays = step * np.random.default_rng(0).integers(3, 11, len(new))
        pulses = new - new[:, :25].mean(axis=1, keepdims=True)
        piled = new + np.array(list(map(delayed, pulses, delays))) / 5
        (plain,), (spoilt,) = (constants.columns(part, "p_value") for part in (new, piled))
        plain, row = plain[np.isfinite(plain)], constants.row
        shares = ", ".join(f"{np.mean(plain < level):.1%}" for level in (0.5, 0.1, 0.001))
        power = np.mean(spoilt <= np.quantile(plain, 0.1))
        shift = np.nanmedian(abs(constants(delayed(new, step, "edge")) / constants(new) - 1))
        print(
            f"| {name} | {len(plain)} | {row['terms']} | {row['findings']} | {shares} "
            f"| {power:.0%} | {shift:.2%} |"
        )


def plainly_single(pulses: np.ndarray, before: int) -> np.ndarray:
    """Say which pulses have a flat baseline, the usual peak and a smooth fall, without any fit."""
    peaks = pulses.argmax(axis=1)
    usual = int(np.median(peaks))
    smooth = savgol_filter(pulses, 15, 2, deriv=2, axis=1)[:, usual + 20 : -8]
    bend, baseline = abs(smooth).max(axis=1), pulses[:, :before].std(axis=1)
    return (
        (baseline < 2 * np.median(baseline))
        & (abs(peaks - usual) <= 12)
        & (bend < 3 * np.median(bend))
    )


def bands() -> None:
    """All records teach, as when a user calibrates the file that is to be analysed."""
    print("| Channel | Height | Single pulses | Pass | Other records | Pass |\n" + "|---" * 6 + "|")
    for channel, before, edges in (1, 480, (0, 9000, 20_000)), (3, 110, (0, 9000, 11_000, 20_000)):
        records = records_of(f"nist_tes/regress_chan{channel}.ljh")
        pulses = records - records[:, :before].mean(axis=1, keepdims=True)
        (passed,) = Constants.of(records).columns(records, "passed")
        single, height = plainly_single(pulses, before), pulses.max(axis=1)
        for low, high in pairwise(edges):
            band = (low <= height) & (height < high)
            parts = (passed[band & single], passed[band & ~single])
            shares = " | ".join(f"{len(part)} | {part.sum()}" for part in parts)
            print(f"| {channel} | {low:,} to {high:,} | {shares} |")


def nist() -> tuple[np.ndarray, np.ndarray]:
    return records_of("nist_tes/regress_chan1.ljh"), records_of("nist_tes/regress_noise_chan1.ljh")


def line() -> None:
    with (DATA / "nist_tes" / "mass_amplitudes.csv").open() as file:
        rows = list(csv.DictReader(file))
    pulses, noise = nist()
    found = {
        "MASS": np.array([float(row["filt_value"]) for row in rows]),
        "ofcal with `--noise`": Constants.of(pulses, noise)(pulses),
        "ofcal without": Constants.of(pulses)(pulses),
        "ofcal with `--noise --model fixed`": Constants.of(pulses, noise, model="fixed")(pulses),
    }
    print("| | Line width, SD over median in 1e-4 |\n|---|---|")
    for name, amplitudes in found.items():
        inside = amplitudes[[row["in_line"] == "1" for row in rows]]
        print(f"| {name} | {1e4 * inside.std() / np.median(inside):.1f} |")


def rate(function: Callable[[np.ndarray], Any], records: np.ndarray) -> float:
    """Return records a second of CPU time, in batches of 1,200."""
    batch, times = np.resize(records, (1200, records.shape[1])), []
    for _ in range(6):
        started = time.process_time()
        function(batch)
        times.append(time.process_time() - started)
    return len(batch) / min(times)


def tes_pulse(times: np.ndarray) -> np.ndarray:
    """A pulse of peak 1 like NIST's: it begins at sample 514, rises in 5 and falls in 85."""
    since = np.maximum(np.append(times, 514 + 5 * 85 / 80 * np.log(17)) - 514, 0)
    values = np.exp(-since / 85) - np.exp(-since / 5)
    return (values[:-1] / values[-1]).reshape(times.shape)


def injected(draws: int = 6) -> None:
    """Each half of the noise records teaches in turn, and the other half is measured."""
    noise, rng, height = nist()[1].astype(float), np.random.default_rng(1), 5000
    samples, errors, figures = np.arange(1024.0), {}, {}

    def with_pulses(records: np.ndarray, jitter: float) -> np.ndarray:
        late = rng.uniform(-jitter, jitter, (len(records), 1))
        return np.rint(records + height * tes_pulse(samples - late)).astype(np.uint16)

    for taught, new in (noise[::2], noise[1::2]), (noise[1::2], noise[::2]):
        centred, shape = taught - taught.mean(), tes_pulse(samples)
        lags = np.fft.irfft(abs(np.fft.rfft(centred, 2048)) ** 2).mean(axis=0)[:1024] / 1024
        columns = np.stack([shape, np.ones(1024)])
        solved = np.linalg.solve(toeplitz(lags), columns.T)
        whole = np.linalg.solve(columns @ solved, solved.T)[0]
        teaching, tested = with_pulses(taught, 3), with_pulses(np.tile(new, (draws, 1)), 3)
        constants = Constants.of(teaching, taught.astype(np.uint16))
        found = {
            "Whole-record filter, true pulse, no jitter": (with_pulses(new, 0) @ whole, 0, 0),
            "ofcal": (
                constants(tested),
                constants.row["amplitude_noise"],
                rate(constants, tested),
            ),
        }
        for name, (amplitudes, *others) in (found | peers(shape, taught, tested)).items():
            errors.setdefault(name, []).extend(height * (amplitudes / np.mean(amplitudes) - 1))
            figures.setdefault(name, []).append((np.mean(amplitudes) / height - 1, *others))
    print("| | Amplitude SD | Over the first | Predicted | Bias | Records a second |")
    print("|---" * 6 + "|")
    best = np.std(next(iter(errors.values())))
    for name, values in errors.items():
        (bias, predicted, speed), sd = np.mean(figures[name], axis=0), np.std(values)
        print(
            f"| {name} | {sd:.2f} | {sd / best:.3f} | {f'{predicted:.2f}' * bool(predicted)} "
            f"| {bias:+.2%} | {f'{speed:,.0f}' * bool(speed)} |"
        )


def peers(shape: np.ndarray, noise: np.ndarray, records: np.ndarray) -> dict[str, Any]:
    """Return each peer's amplitudes, predicted noise and speed. They are given the true pulse."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/given.npz", shape=shape, noise=noise, records=records)
        script = Path(__file__).with_name("recorded_peers.py")
        command = [os.environ.get("PEERS_PYTHON", sys.executable), script, path]
        done = subprocess.run(command, stdout=subprocess.PIPE, check=True, text=True)
    found = json.loads(done.stdout.splitlines()[-1])
    return {name: (np.array(first), *rest) for name, (first, *rest) in found.items()}


def detector(
    length: int, rise: float, fall: float, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return records with slow and white noise, their heights, and the least possible error."""
    heights, late = rng.uniform(300, 3000, count), rng.uniform(-3, 3, (count, 1))
    late[0], pole = 0, np.exp(-50 / length)
    since = np.maximum(np.arange(length) - 0.4 * length - late, 0)
    pulses = (1 - np.exp(-since / rise)) ** 2 * np.exp(-since / fall)
    pulses /= pulses[0].max()
    steps = 3 * np.sqrt(1 - pole**2) * rng.normal(size=(count, length))
    slow = lfilter([1], [1, -pole], steps, zi=3 * pole * rng.normal(size=(count, 1)))[0]
    records = 5000 + heights[:, None] * pulses + slow + rng.normal(0, 5, (count, length))
    lags = 9 * pole ** np.arange(length) + (25 + 1 / 12) * (np.arange(length) == 0)
    columns = np.stack([pulses[0], np.ones(length)])
    least = np.sqrt(np.linalg.inv(columns @ solve_toeplitz(lags, columns.T))[0, 0])
    return np.rint(records).astype(np.uint16), heights, least


def synthetic() -> None:
    """Learn from 100 records, without a noise run, and measure 400 others."""
    print("| Samples | Rise, fall | Error over the least possible | Over the predicted | Bias |")
    print("|---" * 5 + "|")
    for case in (256, 2, 10), (1024, 6, 100), (4096, 3, 20), (16_384, 10, 20_000):
        records, heights, least = detector(*case, 500, np.random.default_rng(2))
        constants = Constants.of(records[:100])
        found, true = constants(records[100:]), heights[100:]
        scale = found @ true / (true @ true)
        error = np.std(found / scale - true)
        print(
            f"| {case[0]:,} | {case[1]}, {case[2]:,} | {error / least:.2f} "
            f"| {error / constants.row['amplitude_noise']:.2f} | {scale - 1:+.2%} |"
        )


def length() -> None:
    print("| Samples | Calibrating 100 records, ms | Set-up, MB | Reconstructing one, µs |")
    print("|---" * 4 + "|")
    for run, size in enumerate((1000, 1000, 3000, 10_000)):
        records = detector(size, size / 200, size / 10, 100, np.random.default_rng(3))[0]
        started = time.process_time()
        constants = Constants.of(records)
        spent = time.process_time() - started
        tracemalloc.start()
        cell.set_up_cell(records, records[:0], None, choices.Choices())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        figures = f"{1e3 * spent:.0f} | {peak / 1e6:.0f} | {1e6 / rate(constants, records):.1f}"
        if run:  # The first compiles.
            print(f"| {size:,} | {figures} |")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sets, bands, line, injected, synthetic, length)}
    for part in sys.argv[1:] or parts:
        if part in ("sets", "bands", "line", "injected") and not DATA.is_dir():
            print(f"{part}: skipped, since {DATA} is absent.")
        else:
            parts[part]()
        print()
