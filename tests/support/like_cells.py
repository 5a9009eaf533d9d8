"""A detector of like cells, whose true pulses differ a little in width and in time."""

from types import SimpleNamespace

import numpy as np

from . import table_of

TIMES = 25.0 * np.arange(7) - 20


def pulse(times, width=51.5):
    x = np.maximum(times, 0) / width
    return x**3 * np.exp(3 * (1 - x))


def rms(values):
    return float(np.sqrt(np.mean(values**2)))


def detector(counts, wider=0.0, jitter=0.0, pileup=0.0, arrival=0.0, height=30.0, **columns):
    """Cells that differ by 1% in width and 0.3 ns in time, with so many pulses each."""
    rng, n = np.random.default_rng(0), len(counts)
    delay, width = rng.normal(0, 0.3, (n, 1)), 51.5 * rng.normal(1 + wider, 0.01, n)[:, None]
    cell = np.repeat(np.arange(n), counts)
    each = (len(cell), 1)
    late, size = rng.normal(0, jitter, each), height * (1 + rng.exponential(2, each))
    second, noise = rng.random(each) < pileup, rng.normal(0, 3, (len(cell), len(TIMES)))
    late += rng.uniform(-arrival, arrival, each)
    samples = size * pulse(TIMES - delay[cell] - late, width[cell]) + noise
    samples += second * 80 * pulse(TIMES - 75)
    conditions = {
        "cell_id": np.arange(n),
        "shape": np.tile(pulse(TIMES, 50), (n, 1)),
        "derivative": np.tile(pulse(TIMES + 0.01, 50) - pulse(TIMES - 0.01, 50), (n, 1)) / 0.02,
        "sigma": [3.0] * n,
    }
    return SimpleNamespace(
        events=table_of(cell_id=cell, samples=samples),
        conditions=table_of(**conditions | columns),
        true=np.mean([pulse(TIMES - delay - jitter * step, width) for step in (-1, 1)], axis=0),
        width=width,
    )
