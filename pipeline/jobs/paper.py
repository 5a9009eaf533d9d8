"""``ofcal paper``: M. Delmastro's study, with ofcal's own simulation and calibration."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...filtering import Filter, Settings, noise_covariance, optimal_filter
from ...filtering.simulation import Detector, Events, Scenario
from ...report.paper.figures import figures
from ...report.paper.study import FILTERS, FITS, SPECTRA, SPURIOUS, Sample, Study, numbers
from ...schemas.conditions.table import conditions_from_table
from ...schemas.events.batch import ReadOptions
from ...schemas.results.files import list_column, matrix, write_manifest
from ...schemas.storage.publish import check_destination, publish_folder
from ...schemas.storage.urls import filesystem, join, redact
from ...transforms.bundle.worker import Task, run_here
from ...transforms.procedures.calibration import calibration
from ...transforms.procedures.passes import drive
from ..manifest import manifest
from ..summary import Summary

KIND = "study"
#: The paper's procedure: the plain mean of all events above 5σ.
PAPER = Settings(estimator="mean", refine=0, fit="amplitude")


def reproduce(output: str, events: int, seed: int, overwrite: bool) -> Summary:
    check_destination(output, overwrite, kind=KIND)
    found = study(events, seed)
    tables = numbers(found)
    with publish_folder(output, overwrite, kind=KIND) as folder:
        for name, content in (("numbers.md", tables.encode()), *figures(found)):
            store, path = filesystem(join(folder, name))
            with store.open_output_stream(path) as stream:
                stream.write(content)
        write_manifest(manifest("paper", options={"events": events, "seed": seed}), folder)
    return Summary([*tables.split("\n"), f"The figures and these tables are in {redact(output)}"])


def study(events: int, seed: int) -> Study:
    """Simulate the paper's cell on each spectrum, with so many events in every sample."""
    rng = np.random.default_rng(seed)
    cell = Detector.make(1, rng, spread=0)
    h, g = cell.shape[0], cell.predicted_shape[0]
    samples = {spectrum: _sample(cell, spectrum, events, rng) for spectrum in SPECTRA}
    return Study(
        samples,
        true_shape=h,
        true_psi=_filter(cell, g, "amplitude").pseudo_residuals(h),
        epsilon=float(_filter(cell, g, "time").amplitude(h) - 1),
        flat_epsilon=float(_filter(cell, np.ones_like(h), "amplitude").amplitude(h) - 1),
    )


def _sample(cell: Detector, spectrum: str, events: int, rng: np.random.Generator) -> Sample:
    """Learn the correction from one set of events, and test it on others."""
    h, g = cell.shape[0], cell.predicted_shape[0]
    imperfect, flat = (_filter(cell, shape, "amplitude") for shape in (g, np.ones_like(g)))

    def simulate(**spurious: float) -> Events:
        scenario = Scenario(spectrum=spectrum, rounding=False, **spurious)  # type: ignore[arg-type]
        made = cell.events(np.zeros(events, np.int64), scenario, rng)
        return replace(made, samples=made.samples - cell.pedestal)

    def selected(samples: np.ndarray, by: Filter = imperfect) -> np.ndarray:
        return by.amplitude(samples) > PAPER.threshold * cell.sigma

    training = simulate().samples
    learned = {fit: _calibrate(cell, training, replace(PAPER, fit=fit)) for fit in FITS}
    filters = {
        (fit, ofcs): _filter(cell, shape, fit)
        for fit in FITS
        for ofcs, shape in zip(FILTERS, (h, g, learned[fit]["shape"]), strict=True)
    }

    good, q2 = simulate(), {}
    for kind in ("good", *SPURIOUS):
        pulses = (good if kind == "good" else simulate(**{kind: 1.0})).samples
        pulses = pulses[selected(pulses)]
        q2 |= {(fit, kind, ofcs): f.quality_factor(pulses) for (fit, ofcs), f in filters.items()}

    # A cut on the true amplitude, unlike one on Ã, does not select on the noise.
    large = good.amplitude > PAPER.threshold * cell.sigma
    true = good.amplitude[large]
    errors = {ofcs: filters["time", ofcs].amplitude(good.samples[large]) - true for ofcs in FILTERS}
    return Sample(
        amplitude_error={ofcs: error / true for ofcs, error in errors.items()},
        scale_error={ofcs: _slope(true, error) for ofcs, error in errors.items()},
        q2=q2,
        pseudo_residuals=imperfect.pseudo_residuals(training[selected(training)]),
        flat_residuals=flat.pseudo_residuals(training[selected(training, flat)]),
        psi=learned["amplitude"]["psi"],
        psi_error=learned["amplitude"]["psi_error"],
        flat_shape=_calibrate(cell, training, replace(PAPER, flat=True))["shape"],
        weighted_psi=_calibrate(cell, training, Settings(fit="amplitude"))["psi"],
    )


def _filter(cell: Detector, shape: np.ndarray, fit: str) -> Filter:
    covariance = noise_covariance(cell.sigma[0], cell.autocorrelation)
    return optimal_filter(shape, covariance, cell.derivative[0], fit)


def _calibrate(cell: Detector, pulses: np.ndarray, settings: Settings) -> dict[str, np.ndarray]:
    """Run the procedure of ``ofcal calibrate`` on one cell's pedestal-subtracted pulses."""
    known = {
        "shape": list_column(cell.predicted_shape),
        "derivative": list_column(cell.predicted_derivative),
        "sigma": cell.sigma,
        "autocorrelation": list_column(cell.autocorrelation[None]),
    }
    events = pa.table({"cell_id": np.zeros(len(pulses), np.int64), "samples": list_column(pulses)})
    options = ReadOptions(n_samples=pulses.shape[1])
    procedure = calibration(conditions_from_table(pa.table(known)), settings)
    constants = drive(procedure, lambda step: run_here(Task(step), [events], options)).constants
    return {name: matrix(constants[name])[0] for name in ("shape", "psi", "psi_error")}


def _slope(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """Return the least-squares slope of a line through the origin, and its error."""
    slope = x @ y / (x @ x)
    return float(slope), float(np.std(y - slope * x) / np.sqrt(x @ x))
