"""Pulses whose variation is known exactly, for the statistics of the pulse model."""

import numpy as np

from ofcal.filtering.template.start import pulses_of
from ofcal.schemas import conditions_from_table
from ofcal.transforms.procedures.prepare import cells_of

from . import calibrate, table_of

TIMES, SIGMA = 25.0 * np.arange(8), 2.0


def pulse(times, width=1.0):
    """A shaper's pulse of height 1 at 60 ns, stretched about its peak."""
    x = np.maximum(1 + (times - 60) / (80 * width), 0)
    return x**5 * np.exp(5 - 5 * x)


SHAPE, SLOPE = pulse(TIMES), (pulse(TIMES + 0.01) - pulse(TIMES - 0.01)) / 0.02
#: What a change of 1% in the width does.
WIDER = (pulse(TIMES, 1.001) - pulse(TIMES, 0.999)) * 5


def noisy(pulses, rng):
    return pulses + rng.normal(0, SIGMA, pulses.shape)


def learned(records, cells=1, **settings):
    """Calibrate records that are dealt out to the cells in turn; return the result and model."""
    conditions = table_of(
        cell_id=np.arange(cells),
        shape=np.tile(SHAPE, (cells, 1)),
        derivative=np.tile(SLOPE, (cells, 1)),
        pedestal=np.zeros(cells),
        sigma=np.full(cells, SIGMA),
    )
    events = table_of(cell_id=np.arange(len(records)) % cells, samples=records)
    result = calibrate(events, conditions, **settings)
    known = cells_of(conditions_from_table(result.constants), result.settings.fitted)
    return result, pulses_of(known, 25.0)


def p_values(model, records):
    rows = np.zeros(len(records), int)
    found = model.fit(rows, records)
    return model.p_values(rows, found.amplitude, found.q2)


def thirds(amplitude, values):
    return np.array_split(values[np.argsort(amplitude)], 3)
