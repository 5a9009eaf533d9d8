"""Records of made-up detectors, and a calibration that sets itself up, without Beam."""

from dataclasses import dataclass

import numpy as np
import pyarrow.parquet as pq
from scipy.signal import lfilter

from ofcal.filtering import Settings
from ofcal.pipeline.inputs import Inputs, fitted_to
from ofcal.pipeline.recorded.look import Overrides
from ofcal.pipeline.recorded.start import set_up
from ofcal.transforms.bundle.worker import Task, run_here
from ofcal.transforms.procedures.calibration import calibration
from ofcal.transforms.procedures.passes import drive

from . import table_of


@dataclass(frozen=True)
class Digitiser:
    """One channel.

    `slow` is the RMS of noise with a memory of 50 samples. `pickup` is the amplitude and the period
    of a line, and `tails` the mean size and the decay time of what earlier pulses have left.
    `undershoot` and `ringing` are shares of the pulse, and `amplifier` the range that it can give.
    """

    length: int = 400
    onset: float = 150
    rise: float = 3
    fall: float = 20
    heights: tuple = (300, 1500)
    jitter: float = 3
    sign: int = 1
    pedestal: float = 2000
    white: float = 4
    slow: float = 0
    wander: float = 0
    occupancy: float = 1
    rails: tuple = (0, 65535)
    pickup: tuple = (0, 10)
    tails: tuple = (0, 100)
    undershoot: float = 0
    ringing: float = 0
    amplifier: tuple = (-np.inf, np.inf)

    def pulse(self, late=0.0):
        def curve(t):
            decay = np.exp(-t / self.fall) - self.undershoot * np.exp(-t / (4 * self.fall))
            swing = 1 - self.ringing + self.ringing * np.sin(t / self.rise)
            return (1 - np.exp(-t / self.rise)) ** 2 * decay * swing

        top = curve(np.linspace(0, 30 * self.rise, 6001)).max()
        return curve(np.maximum(np.arange(self.length) - self.onset - late, 0)) / top

    @property
    def lags(self):
        lag = np.arange(self.length)
        return self.slow**2 * np.exp(-lag / 50) + (self.white**2 + 1 / 12) * (lag == 0)

    def records(self, count, seed=0):
        """Return the records, with the true heights and times."""
        rng, pole = np.random.default_rng(seed), np.exp(-1 / 50)
        heights = rng.uniform(*self.heights, count) * (rng.random(count) < self.occupancy)
        late = rng.uniform(-self.jitter, self.jitter, count)
        white, steps = rng.normal(size=(2, count, self.length))
        start, level = rng.normal(size=(2, count, 1))
        slow = lfilter([np.sqrt(1 - pole**2)], [1, -pole], steps, zi=pole * start)[0]
        noise = self.white * white + self.slow * slow + self.wander * level
        samples, phase = np.arange(self.length), rng.random((count, 1))
        noise += self.pickup[0] * np.sin(2 * np.pi * (samples / self.pickup[1] + phase))
        tails = self.tails[0] * rng.exponential(size=(count, 1)) * np.exp(-samples / self.tails[1])
        signal = (heights[:, None] * self.pulse(late[:, None]) + tails).clip(*self.amplifier)
        values = self.pedestal + self.sign * signal + noise
        return np.rint(values).clip(*self.rails).astype(np.uint16), heights, late


def write_records(path, *cells):
    """Write the records of cells 0, 1, ... to a Parquet file, and return its name."""
    ids = np.repeat(np.arange(len(cells)), [len(records) for records in cells])
    pq.write_table(table_of(cell_id=ids, samples=np.concatenate(cells)), path)
    return str(path)


def calibrate_files(paths, overrides=Overrides(), **settings):  # noqa: B008 (frozen)
    inputs, settings = Inputs(paths), Settings(**settings)
    setup = set_up(inputs, inputs.files(), settings, overrides, 1)
    inputs, settings = setup.applied(inputs, settings)
    inputs, conditions, settings = inputs.open(settings)
    work = inputs.plan(inputs.files(), conditions)
    procedure = calibration(*fitted_to(conditions, settings, work))
    return drive(procedure, lambda step: run_here(Task(step), work.pieces, work.options))
