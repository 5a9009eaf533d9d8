"""How often each finding fires on sound cells: 2,000 simulated ones for each spectrum.

    python benchmarks/false_alarms.py

Each cell gets a noise run of its own, a calibration from the prediction, a second one from the
first on other events, and a comparison of the two. docs/validation.md gives the figures. A fixed
shape's drawn records are checked only in up to 200 cells, so run it with --cells 200 too.
"""

import argparse

import numpy as np
import pyarrow as pa

from ofcal.filtering import Settings
from ofcal.filtering.simulation import SPECTRA, Detector, Scenario
from ofcal.pipeline.comparison import compare_constants
from ofcal.report.findings import FINDINGS, examine, untested_cells
from ofcal.schemas import conditions_from_table
from ofcal.schemas.events.batch import ReadOptions
from ofcal.schemas.results.files import list_column, matrix
from ofcal.transforms.bundle.worker import Task, run_here
from ofcal.transforms.procedures.calibration import Calibration, calibration
from ofcal.transforms.procedures.noise import noise_measurement
from ofcal.transforms.procedures.passes import Procedure, Result, drive

N_SAMPLES = 5


def run(procedure: Procedure[Result], events: pa.Table) -> Result:
    options = ReadOptions(n_samples=N_SAMPLES)
    return drive(procedure, lambda step: run_here(Task(step), [events], options, 1))


def simulate(
    detector: Detector, events: int, scenario: Scenario, rng: np.random.Generator
) -> pa.Table:
    cell = np.tile(np.arange(len(detector.shape)), events)
    samples = detector.events(cell, scenario, rng).samples
    return pa.table({"cell_id": cell, "samples": list_column(samples)})


def measured_conditions(
    detector: Detector, records: int, rng: np.random.Generator
) -> tuple[pa.Table, int]:
    """Return the conditions from a noise run, and how many cells it had doubts about."""
    shapes = {
        "cell_id": np.arange(len(detector.shape)),
        "shape": list_column(detector.predicted_shape),
        "derivative": list_column(detector.predicted_derivative),
    }
    known = conditions_from_table(pa.table(shapes), need_noise=False)
    events = simulate(detector, records, Scenario(empty=1), rng)
    table = run(noise_measurement(N_SAMPLES, known, Settings()), events).table
    return table, int((table["reason"].to_numpy() != "").sum())


def findings(result: Calibration) -> dict[str, int]:
    """Return in how many cells each finding fires."""
    constants, edges = result.constants, result.settings.edges
    counts = {when: matrix(result.histograms[when]) for when in ("before", "after")}
    flags = examine(constants, edges, counts).flags
    return dict(zip(FINDINGS, flags.sum(axis=0).tolist(), strict=True)) | {
        "untested": untested_cells(constants),
        "suggested_model": len(constants["suggested_model"].drop_null()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=2000)
    parser.add_argument("--events", type=int, default=3000, help="of each cell in each run")
    parser.add_argument("--noise-records", type=int, default=1000)
    parser.add_argument("--one-pass", action="store_true")
    parser.add_argument("--model", default="fixed")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()

    rng, settings, columns = (
        np.random.default_rng(given.seed),
        Settings(one_pass=given.one_pass, model=given.model),
        {},
    )
    for spectrum in SPECTRA:
        detector, results = Detector.make(given.cells, rng), []
        table, doubted = measured_conditions(detector, given.noise_records, rng)
        for _ in range(2):
            events = simulate(detector, given.events, Scenario(spectrum=spectrum), rng)
            results.append(run(calibration(conditions_from_table(table), settings), events))
            table = results[-1].constants
        first, second = map(findings, results)
        drifted = compare_constants(*(result.constants for result in results)).drifted
        columns[spectrum] = {name: f"{first[name]}, {second[name]}" for name in first}
        columns[spectrum] |= {"noise run in doubt": doubted, "drifted": len(drifted)}

    print(f"Of {given.cells:,} cells with {given.events:,} events, in the first and second run:\n")
    print(f"| Finding | {' | '.join(columns)} |\n|{'---|' * (len(columns) + 1)}")
    for name in columns[SPECTRA[0]]:
        print(f"| {name} | {' | '.join(str(found[name]) for found in columns.values())} |")


if __name__ == "__main__":
    main()
