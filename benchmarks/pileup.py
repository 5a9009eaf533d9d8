"""The pile-up figures of docs/validation.md, from the commands as a user runs them.

    python benchmarks/pileup.py [shapes] [amplitudes] [speed] [saturation] [recorded]

It needs ATLAS's pulse tables and NIST's pulses in ../shared/data, or in $OFCAL_DATA.
"""

from __future__ import annotations

import contextlib
import io
import os
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.optimize import nnls

from ofcal.filtering import Settings, noise_covariance, optimal_filter
from ofcal.filtering.pileup.design import fit_design
from ofcal.pipeline.cli import run
from ofcal.schemas import read_conditions
from ofcal.schemas.conditions.pulse_table import read_pulse_table
from ofcal.schemas.events.batch import EventBatch
from ofcal.schemas.results.files import list_column, matrix
from ofcal.transforms.procedures.prepare import prepare
from ofcal.transforms.procedures.reconstruction import Choices, Reconstructor

DATA = Path(os.environ.get("OFCAL_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
SIGMA, PEDESTAL, PERIOD, EVENTS, CELLS = 1.5, 100.0, 25.0, 20_000, 8
OCCUPANCIES = (0.0, 0.1, 0.5)


def ofcal(line: str) -> None:
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        status = run([*line.split(), "--overwrite"])
    if status:
        sys.exit(f"ofcal {line} failed:\n{printed.getvalue()}")


def read(path: str, name: str) -> np.ndarray:
    values = pq.read_table(path, columns=[name])[name]
    return matrix(values) if pa.types.is_nested(values.type) else values.to_numpy()


def write(path: str, samples: np.ndarray, cells: int = 1) -> None:
    ids = np.arange(len(samples)) % cells
    pq.write_table(pa.table({"cell_id": ids, "samples": list_column(samples)}), path)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def table(head: list[str], rows: dict[str, list[str]]) -> None:
    lines = [head, ["---"] * len(head), *([name, *row] for name, row in rows.items())]
    print("\n".join(f"| {' | '.join(line)} |" for line in lines), end="\n\n", flush=True)


@dataclass(frozen=True)
class Calorimeter:
    """A tabulated pulse, the times of its samples, and the autocorrelation of its noise."""

    name: str
    times: np.ndarray
    heights: np.ndarray
    sampled: np.ndarray
    lags: np.ndarray

    @classmethod
    def tile(cls) -> Calorimeter:
        pulse = read_pulse_table(DATA / "atlas_tile" / "pulsehi_physics.dat")
        return cls("Tile", *pulse, PERIOD * np.arange(-3, 4), np.eye(7)[0])

    @classmethod
    def hec(cls) -> Calorimeter:
        shape, lags = (
            np.loadtxt(DATA / "atlas_lar_hec" / f"{name}_hec.txt", skiprows=1)[1, 4:]
            for name in ("shape", "autocorr")
        )
        pulse = PERIOD * np.arange(-4, 32), np.pad(shape[:32], (4, 0))
        return cls("HEC", *pulse, PERIOD * np.arange(-3, 7), np.r_[1, lags, np.zeros(5)])

    @property
    def covariance(self) -> np.ndarray:
        return noise_covariance(SIGMA, self.lags)

    def pulses(self, crossings: np.ndarray) -> np.ndarray:
        return np.interp(self.sampled - PERIOD * crossings[:, None], self.times, self.heights, 0, 0)

    def records(self, amplitude: np.ndarray, occupancy: float, seed: int) -> np.ndarray:
        """Without an amplitude the trigger is random, and its crossing is like any other."""
        rng, crossings = np.random.default_rng(seed), np.arange(-36, 12)
        filled = rng.random((len(amplitude), len(crossings))) < occupancy
        sizes = filled * rng.exponential(20 * SIGMA, filled.shape)
        if amplitude.any():
            sizes[:, crossings == 0] = amplitude[:, None]
        noise = (
            rng.normal(size=(len(sizes), len(self.lags))) @ np.linalg.cholesky(self.covariance).T
        )
        return PEDESTAL + sizes @ self.pulses(crossings) + noise

    def write_run(self, occupancy: float, cells: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Write events and random triggers; return the events' records and true amplitudes."""
        amplitude = SIGMA * np.random.default_rng(0).uniform(10, 200, cells * EVENTS)
        write("triggers.parquet", self.records(0 * amplitude, occupancy, 1), cells)
        write("events.parquet", records := self.records(amplitude, occupancy, 2), cells)
        return records, amplitude

    def write_conditions(self, output: str, options: str = "", wider: float = 1) -> None:
        peak = self.times[self.heights.argmax()]
        np.savetxt("pulse.txt", np.c_[peak + wider * (self.times - peak), self.heights])
        ofcal(
            f"conditions pulse.txt --n-samples {len(self.lags)} --start {self.sampled[0]} "
            f"--sigma {SIGMA} --autocorrelation {','.join(map(str, self.lags))} "
            f"--pedestal {PEDESTAL} -o {output} {options}"
        )

    def by_nnls(self, records: np.ndarray) -> np.ndarray:
        """Fit the crossings that peak within the record, with SciPy."""
        own = int(self.pulses(np.zeros(1)).argmax())
        unit = np.linalg.inv(np.linalg.cholesky(self.covariance))
        design = unit @ self.pulses(np.arange(len(self.lags)) - own).T
        return np.array([nnls(design, s)[0][own] for s in (records - PEDESTAL) @ unit.T])


def amplitudes_with(conditions: str, options: str = "") -> np.ndarray:
    ofcal(f"reconstruct events.parquet --conditions {conditions} -o found {options}")
    return read("found", "amplitude")


def shapes() -> None:
    head, rows = ["Error of the shape"], {"Input": [], "Learned": [], "RMS of the pulls": []}
    for detector in (Calorimeter.tile(), Calorimeter.hec()):
        detector.write_conditions("shapes.parquet", wider=1.007)
        for occupancy in OCCUPANCIES[1:]:
            detector.write_run(occupancy, CELLS)
            ofcal("noise triggers.parquet --conditions shapes.parquet --refine 0 -o noise.parquet")
            ofcal("calibrate events.parquet --conditions noise.parquet -o result")
            given, slope, noise = (
                read("noise.parquet", n) for n in ("shape", "derivative", "covariance")
            )
            # The truth, on the amplitude scale of the input shape, which a calibration keeps.
            true, size = detector.pulses(np.zeros(1)), len(detector.lags)
            true = (
                true
                / optimal_filter(given, noise.reshape(-1, size, size), slope).amplitude(true)[
                    :, None
                ]
            )
            error = read("result/constants.parquet", "shape") - true
            head += [f"{detector.name} {occupancy:.0%}"]
            rows["Input"] += [f"{rms(given - true):.1e}"]
            rows["Learned"] += [f"{rms(error):.1e}"]
            rows["RMS of the pulls"] += [
                f"{rms(error / read('result/constants.parquet', 'psi_error')):.2f}"
            ]
    table(head, rows)


def amplitudes() -> None:
    head, rows = ["Amplitude RMS, in σ"], {}
    for detector in (Calorimeter.tile(), Calorimeter.hec()):
        detector.write_conditions("shapes.parquet")
        for occupancy in OCCUPANCIES:
            records, true = detector.write_run(occupancy)
            ofcal("noise triggers.parquet --conditions shapes.parquet --refine 0 -o noise.parquet")
            level = 20 * SIGMA * np.sqrt(occupancy * (2 - occupancy))
            detector.write_conditions("stated.parquet", f"--pileup-noise {level}")
            found = {
                "Plain OFCs": amplitudes_with("shapes.parquet", "--fit amplitude"),
                "OFCs with `--pileup-noise`": amplitudes_with("stated.parquet", "--fit amplitude"),
                "SciPy's `nnls`": detector.by_nnls(records),
                "`--multi-pulse`, electronic noise only": amplitudes_with(
                    "shapes.parquet", "--multi-pulse"
                ),
                "`--multi-pulse`, `--pileup-noise`": amplitudes_with(
                    "stated.parquet", "--multi-pulse"
                ),
                "`--multi-pulse`, random triggers": amplitudes_with(
                    "noise.parquet", "--multi-pulse"
                ),
            }
            head += [f"{detector.name} {occupancy:.0%}"]
            for name, values in found.items():
                rows.setdefault(name, []).append(f"{rms(values - true) / SIGMA:.2f}")
            pulls = (read("found", "amplitude") - true) / read("found", "amplitude_error")
            rows.setdefault("Its error over `amplitude_error`", []).append(f"{rms(pulls):.2f}")
            rows.setdefault("Its share that passes", []).append(
                f"{read('found', 'passed').mean():.3f}"
            )
    table(head, rows)


def speed() -> None:
    detector, rows = Calorimeter.tile(), {}
    detector.write_conditions("shapes.parquet")
    for occupancy in OCCUPANCIES:
        records, _ = detector.write_run(occupancy)
        ofcal("noise triggers.parquet --conditions shapes.parquet --refine 0 -o noise.parquet")
        known = prepare(read_conditions(["noise.parquet"]), Settings(), 7)
        reconstruct = Reconstructor(*known, Choices(multi_pulse=True))
        assert reconstruct.multi is not None
        batch = EventBatch(np.zeros(EVENTS, np.int64), None, records)
        tasks = {
            "The fit alone": (fit_design, reconstruct.multi.design, records - PEDESTAL, batch.cell),
            "From samples to columns of results": (reconstruct, batch),
            "A loop over SciPy's `nnls`": (detector.by_nnls, records),
        }
        for name, (task, *arguments) in tasks.items():
            seconds = []
            for _ in range(5):
                start = time.process_time()
                task(*arguments)
                seconds.append(time.process_time() - start)
            rows.setdefault(name, []).append(f"{EVENTS / min(seconds) / 1e6:.2f}")
    table(
        ["Millions of events a second, on one core", *(f"Tile {o:.0%}" for o in OCCUPANCIES)], rows
    )


def saturation() -> None:
    detector, rail, rows = Calorimeter.tile(), 1023, {}
    detector.write_conditions("shapes.parquet")
    true = np.random.default_rng(0).uniform(1, 2, EVENTS) * rail
    write("events.parquet", np.minimum(detector.records(true, 0, 1), rail))
    for options in (
        "",
        "--saturation 1023",
        "--saturation 1023 --fit amplitude",
        "--saturation 1023 --multi-pulse",
    ):
        error = amplitudes_with("shapes.parquet", options) / true - 1
        rows[f"`{options}`" if options else "No rail given"] = [f"{rms(error):.2%}"]
    table(["Tile pulses of 1 to 2 times the rail", "Amplitude RMS"], rows)


def recorded() -> None:
    """Add to each pulse a fifth of itself, later by a random time within the window."""
    source, rng, rows = DATA / "nist_tes" / "pileup_pulses.parquet", np.random.default_rng(0), {}
    records = read(str(source), "samples").astype(float)
    pulses = records - records[:, :110].mean(axis=1, keepdims=True)
    write("learn.parquet", records[::2])
    ofcal("noise learn.parquet --samples 0:112:4 -o noise.parquet")  # Before the pulses.
    noise = pq.read_table("noise.parquet", columns=["cell_id", "pedestal", "covariance"])
    pq.write_table(noise, "noise.parquet")
    window = "--conditions noise.parquet --samples 112:224:4 --flat --fit time,pedestal"
    onset = 134  # A sample early on the rise, which a delay must leave within the window.
    for name, options in (("112:224:4", f"{window} --model auto"), ("Set up by itself", "")):
        ofcal(f"calibrate learn.parquet {options} -o result")
        stop = 224 if options else int(read("result/constants.parquet", "record_edges")[0, -1])
        held, found = records[1::2], {}
        spoilt = held.copy()
        for record, second in zip(spoilt, pulses[1::2], strict=True):
            delay = rng.integers(1, stop - onset)
            record[delay:] += 0.2 * second[:-delay]
        for label, samples in (("clean", held), ("spoilt", spoilt)):
            write("events.parquet", samples)
            for fit in ("", "--multi-pulse"):
                found[label, fit] = amplitudes_with("result/constants.parquet", fit)
        rows[name] = [
            f"{np.nanmedian(abs(found[key] / found['clean', ''] - 1)):.2%}"
            for key in (("spoilt", ""), ("spoilt", "--multi-pulse"), ("clean", "--multi-pulse"))
        ]
    head = [
        "Median change of the amplitude",
        "One pulse",
        "`--multi-pulse`",
        "The same, nothing added",
    ]
    table(head, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (shapes, amplitudes, speed, saturation, recorded)}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in sys.argv[1:] or parts:
            parts[name]()
