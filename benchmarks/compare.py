"""How often ``ofcal compare`` finds drift in unchanged detectors, and in ones that are 1% wider.

    python benchmarks/compare.py [--pairs 200] [--seed 1000]

Each pair is one cell, calibrated twice by the commands from different spectra, and compared alone.
A third calibration has pulses that are 1% wider. The pairs are spread evenly over the kinds below.
The cells of a kind are calibrated together, but each has a shaper of its own.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import sys
import tempfile
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ofcal.pipeline.cli import run
from ofcal.pipeline.comparison import compare_constants, read_shapes
from ofcal.schemas.results.files import list_column

EVENTS, PEDESTAL, SIGMA = 3000, 500.0, 2.5


@dataclass(frozen=True)
class Kind:
    """A detector and how it is calibrated. Times are in samples.

    `arrival` is the half range of the times, `nonlinear` the widening at an amplitude of 3,000, and
    `variation` the RMS of the width. Without a `model` there are no conditions.
    """

    model: str | None
    arrival: float = 0.0
    nonlinear: float = 0.0
    variation: float = 0.0
    samples: int = 7


KINDS = {
    "`fixed`": Kind("fixed"),
    "`arrival`": Kind("arrival", arrival=0.5),
    "`nonlinear`": Kind("nonlinear", nonlinear=0.05),
    "`variation`": Kind("variation", variation=0.015),
    "All three terms": Kind("arrival,nonlinear,variation", 0.5, 0.05, 0.015),
    "`auto`, weak effects": Kind("auto", 0.05, 0.005, 0.002),
    "No conditions, 32 samples": Kind(None, arrival=0.5, samples=32),
    "No conditions, 256 samples": Kind(None, arrival=3, samples=256),
    "The same, non-linear": Kind(None, arrival=3, nonlinear=0.05, samples=256),
    "The same, varying": Kind(None, arrival=3, variation=0.015, samples=256),
}


def pulse(kind: Kind, peaking: np.ndarray, delay: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the samples of a CR-RC³ shaper's pulse, which peaks so long after its start."""
    start = 0.7 if kind.model else kind.samples / 3
    x = np.maximum(np.arange(kind.samples) - start - delay, 0) / peaking
    return x**3 * np.exp(3 - 3 * x)


def calibrate(
    kind: Kind, peaking: np.ndarray, soft: bool, rng: np.random.Generator, name: str
) -> pa.Table:
    """Simulate a run of some cells, and return its constants."""
    size = (len(peaking), EVENTS, 1)
    amplitude = 60 + rng.exponential(500, size) if soft else rng.uniform(60, 3000, size)
    width = 1 + kind.nonlinear * amplitude / 3000 + kind.variation * rng.normal(size=size)
    delay = rng.uniform(-kind.arrival, kind.arrival, size) + rng.normal(0, 0.005, size)
    signal = amplitude * pulse(kind, peaking[:, None, None] * width, delay)
    samples = np.rint(rng.normal(PEDESTAL + signal, SIGMA)).astype(np.int16)
    cells = np.repeat(np.arange(len(peaking)), EVENTS)
    events = pa.table({"cell_id": cells, "samples": list_column(np.concatenate(samples))})
    pq.write_table(events, "events.parquet")
    options = f"--conditions conditions.parquet --model {kind.model}" if kind.model else ""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        status = run(f"calibrate events.parquet {options} -o {name} --overwrite".split())
    if status:
        sys.exit(printed.getvalue())
    return read_shapes(name)


def write_conditions(kind: Kind, peaking: np.ndarray) -> None:
    """The prediction is 3% too fast."""
    predicted, ones = 0.97 * peaking[:, None], np.ones(len(peaking))
    slope = (pulse(kind, predicted, -1e-3) - pulse(kind, predicted, 1e-3)) / (2e-3 * 25)
    columns = {
        "cell_id": np.arange(len(peaking)),
        "shape": list_column(pulse(kind, predicted)),
        "derivative": list_column(slope),
        "pedestal": PEDESTAL * ones,
        "sigma": np.sqrt(SIGMA**2 + 1 / 12) * ones,
    }
    pq.write_table(pa.table(columns), "conditions.parquet")


def three_runs(kind: Kind, cells: int, rng: np.random.Generator) -> list[pa.Table]:
    """Return the constants of a hard spectrum, of a soft one, and of that with wider pulses."""
    peaking = rng.uniform(1.9, 2.6, cells) * (1 if kind.model else kind.samples**0.5 / 3)
    write_conditions(kind, peaking)
    runs = {"hard": (1.0, False), "soft": (1.0, True), "wider": (1.01, True)}
    return [calibrate(kind, peaking * by, soft, rng, name) for name, (by, soft) in runs.items()]


def listed(old: pa.Table, new: pa.Table) -> str:
    """Compare each cell alone, and say how many of those that could be compared have drifted."""
    found = [compare_constants(old[i : i + 1], new[i : i + 1]) for i in range(len(old))]
    return f"{sum(len(one.drifted) for one in found)} of {sum(one.compared for one in found)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1000)
    given = parser.parse_args()
    rng, cells = np.random.default_rng(given.seed), max(given.pairs // len(KINDS), 1)
    print("| Listed as drifted | Unchanged | 1% wider |\n|---|---|---|")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, kind in KINDS.items():
            hard, soft, wider = three_runs(kind, cells, rng)
            print(f"| {name} | {listed(hard, soft)} | {listed(hard, wider)} |", flush=True)


if __name__ == "__main__":
    main()
