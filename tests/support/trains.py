"""Records of a collider's calorimeter, with white noise of 1 and pile-up of 20 on average."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ofcal.filtering import Settings
from ofcal.filtering.template.columns import pulse_columns
from ofcal.filtering.template.start import sample_times, through_samples
from ofcal.schemas import conditions_from_table
from ofcal.schemas.events.batch import EventBatch
from ofcal.transforms.procedures.front_end import front_end_of
from ofcal.transforms.procedures.noise import noise_measurement
from ofcal.transforms.procedures.prepare import cells_of, prepare
from ofcal.transforms.procedures.reconstruction import Choices, Reconstructor

from . import run, table_of

PEDESTAL, TIMES = 100.0, np.arange(-100.0, 401)


@dataclass(frozen=True)
class Shaper:
    """A pulse that peaks near time 0, with a long undershoot of some depth; and 7 samples of it."""

    undershoot: float
    sampled = 25.0 * np.arange(-3, 4)

    def __call__(self, time):
        peak = np.exp(-((time / np.where(time < 0, 20, 24)) ** 2) / 2)
        return peak - self.undershoot / (1 + np.exp(-time / 15)) / (1 + np.exp((time - 300) / 15))

    def slope(self, time):
        return (self(time + 1e-3) - self(time - 1e-3)) / 2e-3

    def at(self, delays):
        return self(self.sampled - delays[:, None])


UNIPOLAR, BIPOLAR = Shaper(0.0), Shaper(0.17)


def records_of(pulse, occupancy, events, amplitudes=(10, 200), seed=0):
    """Records and their true amplitudes. Without `amplitudes` they are random triggers."""
    rng, crossings = np.random.default_rng(seed), np.arange(-20, 8)
    sizes = (rng.random((events, 28)) < occupancy) * rng.exponential(20, (events, 28))
    if amplitudes:
        sizes[:, 20] = rng.uniform(*amplitudes, events)
    return PEDESTAL + sizes @ pulse.at(25.0 * crossings) + rng.normal(size=(events, 7)), sizes[
        :, 20
    ]


def events_of(records, cells=1):
    return table_of(cell_id=np.arange(len(records)) % cells, samples=records)


def shapes_of(pulse, wider=1.0, cells=1):
    """Conditions with the electronic noise alone."""
    times = np.tile(pulse.sampled, (cells, 1))
    return table_of(
        cell_id=np.arange(cells),
        shape=pulse(times / wider),
        derivative=pulse.slope(times / wider),
        pedestal=np.full(cells, PEDESTAL),
        sigma=np.ones(cells),
        **pulse_columns(TIMES, pulse(TIMES / wider), times),
    )


@cache
def measured(pulse, occupancy, events=3000, wider=1.0, cells=1, sign=1, with_shapes=True):
    """The conditions of ``ofcal noise --refine 0`` on random triggers."""
    records = records_of(pulse, occupancy, cells * events, None, seed=1)[0]
    shapes = shapes_of(pulse, wider, cells)
    known = conditions_from_table(shapes) if with_shapes else None
    triggers = events_of(PEDESTAL + sign * (records - PEDESTAL), cells)
    table = run(noise_measurement(7, known, Settings(refine=0)), triggers, 7).table
    for name in sorted(set(shapes.column_names) - set(table.column_names)):
        table = table.append_column(name, shapes[name])
    return table


def reconstruct(records, table, multi_pulse=True, cell=None, **settings):
    """The columns of ``ofcal reconstruct --sum-x2`` as arrays, and its counts."""
    known = prepare(conditions_from_table(table), Settings(**settings))
    cell = np.zeros(len(records), np.int64) if cell is None else cell
    choices = Choices(sum_x2=True, multi_pulse=multi_pulse)
    batch, front_end = EventBatch(cell, None, records), front_end_of(known[0])
    columns, counts = Reconstructor(*known, choices)(front_end(batch) if front_end else batch)
    return {name: values.to_numpy(False) for name, values in columns.items()} | {"counts": counts}


def with_columns(table, **columns):
    for name, values in zip(columns, table_of(**columns).columns, strict=True):
        table = table.drop_columns([name] * (name in table.column_names))
        table = table.append_column(name, values)
    return table


def model_of(pulse):
    """The true pulse as a model with `arrival`, free to come 20 ns early or late."""
    cells = cells_of(conditions_from_table(shapes_of(pulse)), Settings(fit="time").fitted)
    model = through_samples(cells, sample_times(cells, 25.0))
    return replace(model, arrivals=np.array([[-30.0, -20, 20, 30]]))
