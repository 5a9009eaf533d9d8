"""Simulated cells and a quick way to calibrate them, shared by the tests."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from ofcal.filtering import Settings, noise_covariance, optimal_filter
from ofcal.filtering.simulation import Detector, Scenario
from ofcal.schemas import conditions_from_table
from ofcal.schemas.events.batch import ReadOptions
from ofcal.schemas.results.files import list_column, matrix
from ofcal.transforms.bundle.worker import Task, run_here
from ofcal.transforms.procedures.calibration import calibration
from ofcal.transforms.procedures.noise import noise_measurement
from ofcal.transforms.procedures.passes import drive

PUBLIC_DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def public_data(name):
    if not (PUBLIC_DATA / name).is_dir():
        pytest.skip(f"the public data set {name} is not in ../shared/data")
    return PUBLIC_DATA / name


def table_of(**columns):
    return pa.table(
        {
            name: list_column(values) if getattr(values, "ndim", 1) > 1 else values
            for name, values in columns.items()
        }
    )


def column(result, name):
    """A column of a result's constants, or of a table, as an array; lists become rows."""
    values = getattr(result, "constants", result)[name]
    return matrix(values) if pa.types.is_list(values.type) else values.to_numpy()


def run(procedure, events, n_samples, threads=1, passes=None):
    """Run a procedure over Arrow tables without Beam, noting each pass in `passes`."""
    tables = events if isinstance(events, list) else [events]

    def make(step):
        if passes is not None:
            passes.append(step)
        return run_here(Task(step), tables, ReadOptions(n_samples=n_samples), threads)

    return drive(procedure, make)


def calibrate(events, conditions, threads=1, passes=None, **settings):
    size = len((events[0] if isinstance(events, list) else events)["samples"][0])
    known = conditions_from_table(conditions, need_shape=not settings.get("flat"))
    procedure = calibration(known.with_length(size), Settings(**settings))
    return run(procedure, events, size, threads, passes)


def measure_noise(events, **settings):
    size = len(events["samples"][0])
    return run(noise_measurement(size, None, Settings(**settings)), events, size)


class Simulated:
    """Events of some cells, which are all the paper's unless a `detector` or `spread` is given."""

    def __init__(self, cells, events, seed=0, spread=0, detector=None, **scenario):
        rng = np.random.default_rng(seed)
        self.detector = detector or Detector.make(cells, rng, spread=spread)
        self.ids = np.arange(cells)
        self.cell = np.tile(self.ids, events)
        self.truth = self.detector.events(self.cell, Scenario(**scenario), rng)
        self.samples = self.truth.samples
        self.covariance = noise_covariance(self.detector.sigma, self.detector.autocorrelation)

    @property
    def events(self):
        return table_of(cell_id=self.cell, samples=self.samples)

    def pulses(self, cell):
        return self.samples[self.cell == cell] - self.detector.pedestal[cell]

    def conditions(self, **changes):
        detector = self.detector
        columns = {
            "cell_id": self.ids,
            "shape": detector.predicted_shape,
            "derivative": detector.predicted_derivative,
            "pedestal": detector.pedestal,
            "sigma": detector.sigma,
            "autocorrelation": np.tile(detector.autocorrelation, (len(self.ids), 1)),
        } | changes
        return table_of(**{name: values for name, values in columns.items() if values is not None})

    def calibrate(self, **settings):
        return calibrate(self.events, self.conditions(), **settings)

    def predicted_filter(self, fit="time"):
        detector = self.detector
        return optimal_filter(
            detector.predicted_shape, self.covariance, detector.predicted_derivative, fit
        )

    def shape_errors(self, result, fit="time"):
        """The learned shapes less h/(1 + ε), which is what they should be."""
        h = self.detector.shape
        return column(result, "shape") - h / self.predicted_filter(fit).amplitude(h)[:, None]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
