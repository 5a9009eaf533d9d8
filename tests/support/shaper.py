"""Cells with a CR-RC⁴ shaper's pulse, which can be sampled at any time and any width."""

import numpy as np

from . import calibrate, table_of

TIMES, PEDESTAL, SIGMA = 25.0 * np.arange(7) - 15, 500.0, 2.5


def pulse(delay=0.0, peaking=62.0):
    """Return the samples (..., 7) of pulses of height 1."""
    x = np.maximum(TIMES - np.asarray(delay)[..., None], 0) / np.asarray(peaking)[..., None]
    return x**4 * np.exp(4 - 4 * x)


def shapes(cells, peaking=60.0):
    """Return the conditions without the noise. The predicted pulse is a little too fast."""
    slope = (pulse(-0.01, peaking) - pulse(0.01, peaking)) / 0.02
    shape, slope = (np.tile(row, (cells, 1)) for row in (pulse(0.0, peaking), slope))
    return {"cell_id": np.arange(cells), "shape": shape, "derivative": slope}


def conditions(cells, peaking=60.0):
    return table_of(**shapes(cells, peaking), sigma=[SIGMA] * cells, pedestal=[PEDESTAL] * cells)


class Run:
    """Events of some cells. `amplitudes` is (cells, events); so is `samples`, by 7."""

    def __init__(self, amplitudes, delay=0.0, peaking=62.0, seed=0):
        noise = np.random.default_rng(seed).normal(0, SIGMA, (*amplitudes.shape, 7))
        self.samples = PEDESTAL + amplitudes[..., None] * pulse(delay, peaking) + noise

    @property
    def events(self):
        cells, events, _ = self.samples.shape
        cell = np.repeat(np.arange(cells), events)
        return table_of(cell_id=cell, samples=self.samples.reshape(-1, 7))

    def calibrate(self, start=None, **settings):
        """Calibrate from the prediction, or from other conditions or an earlier result."""
        start = conditions(len(self.samples)) if start is None else start
        return calibrate(self.events, getattr(start, "constants", start), **settings)


def spectrum(cells, events, seed=0, mean=350):
    return np.random.default_rng([seed, 1]).exponential(mean, (cells, events))


def said(result):
    return " ".join(result.warnings)
