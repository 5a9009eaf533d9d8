"""Print the accuracy table of docs/validation.md, in both modes. It takes about a minute."""

from __future__ import annotations

import sys

import numpy as np
import pyarrow as pa

from ofcal.filtering import Settings, noise_covariance, optimal_filter
from ofcal.filtering.simulation import Detector, Scenario
from ofcal.filtering.sums.cell_sums import CellSums
from ofcal.schemas import conditions_from_table
from ofcal.schemas.events.batch import ReadOptions
from ofcal.schemas.results.files import list_column, matrix
from ofcal.transforms.bundle.worker import Task, run_here
from ofcal.transforms.procedures.calibration import calibration
from ofcal.transforms.procedures.passes import Pass, drive

EVENTS = 20_000
ROWS = {
    "Clean": ({}, {}),
    "Clean, `--estimator mean --refine 0`": ({}, {"estimator": "mean", "refine": 0}),
    "5% pile-up": ({"pileup": 0.05}, {}),
    "20% pile-up": ({"pileup": 0.2}, {}),
    "5% noise bursts": ({"bursts": 0.05}, {}),
    "5% saturated, with `--saturation`": ({"saturation": 1900}, {"saturation": 1900}),
    "5% saturated, without it": ({"saturation": 1900}, {}),
}


def simulate(cells: int, events: int, scenario: Scenario) -> tuple[pa.Table, pa.Table, np.ndarray]:
    """Return events of the paper's cell, its conditions, and the shape that should be learned."""
    rng = np.random.default_rng(0)
    known, cell = Detector.make(cells, rng, spread=0), np.tile(np.arange(cells), events)
    samples = list_column(known.events(cell, scenario, rng).samples)
    conditions = {
        "cell_id": np.arange(cells),
        "shape": list_column(known.predicted_shape),
        "derivative": list_column(known.predicted_derivative),
        "autocorrelation": list_column(np.tile(known.autocorrelation, (cells, 1))),
        "pedestal": known.pedestal,
        "sigma": known.sigma,
    }
    covariance = noise_covariance(known.sigma, known.autocorrelation)
    predicted = optimal_filter(known.predicted_shape, covariance, known.predicted_derivative)
    truth = known.shape / predicted.amplitude(known.shape)[:, None]
    return pa.table({"cell_id": cell, "samples": samples}), pa.table(conditions), truth


def measure(events: pa.Table, conditions: pa.Table, truth: np.ndarray, settings: Settings) -> str:
    """Return the RMS error, the RMS of the pulls and the number of passes, as cells of a table."""
    shares = []

    def run(step: Pass) -> CellSums:
        shares.append(step.share)
        return run_here(Task(step), [events], ReadOptions(n_samples=5))

    constants = drive(calibration(conditions_from_table(conditions), settings), run).constants
    error = matrix(constants["shape"]) - truth
    rms, pulls = (np.sqrt(np.mean(e**2)) for e in (error, error / matrix(constants["psi_error"])))
    return f"{rms * 1e5:.1f}e-5 | {pulls:.2f} | {shares.count(0)}"


def main(cells: int = 200) -> None:
    print(f"| {cells} cells | Error | Pulls | Passes | Error, `--one-pass` | Pulls | Passes |")
    print("|---" * 7 + "|")
    for name, (scenario, options) in ROWS.items():
        data = simulate(cells, EVENTS, Scenario(spectrum="exponential", **scenario))
        modes = (measure(*data, Settings(one_pass=one, **options)) for one in (False, True))
        print(f"| {name} | {' | '.join(modes)} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
