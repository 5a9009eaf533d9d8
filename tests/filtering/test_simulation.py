import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Simulated

from ofcal.filtering import optimal_filter
from ofcal.filtering.simulation import KINDS, Detector


@pytest.mark.parametrize(
    ("spectrum", "median"),
    [
        ("flat", 1500),
        ("exponential", 300 * np.log(2)),
        ("gaussian", 1500),
        ("steep", 5 * 2 ** (2 / 3)),
    ],
)
def test_spectra(spectrum, median):
    amplitudes = Simulated(1, 100_000, spectrum=spectrum).truth.amplitude
    assert np.median(amplitudes) == pytest.approx(median, rel=0.015)


def test_rounded_noise_has_the_stated_covariance():
    sim = Simulated(1, 2_000_000, empty=1)
    assert sim.samples.dtype == np.int16
    assert_allclose(np.cov(sim.samples.T), sim.covariance[0], atol=0.07)
    assert_allclose(sim.samples.mean(axis=0), 1000, atol=0.02)


def test_each_kind_of_event():
    shares = dict.fromkeys(("empty", "pileup", "late", "bursts", "crosstalk"), 0.15)
    sim = Simulated(1, 200_000, spectrum="gaussian", **shares)
    h, slope = sim.detector.shape[0], sim.detector.derivative[0]
    rest = sim.pulses(0) - sim.truth.amplitude[:, None] * h
    of = {name: rest[sim.truth.kind == number] for number, name in enumerate(KINDS)}
    assert_allclose([len(events) / 2e5 for events in of.values()], [0.25, *[0.15] * 5], atol=0.005)
    assert_allclose(of["good"].mean(axis=0), 0, atol=0.1)
    assert_allclose(of["pileup"].mean(axis=0), [0, 0, *1500 * h[:3]], atol=4)
    assert_allclose(of["late"].mean(axis=0), -1500 * slope, atol=0.6)
    assert_allclose(of["crosstalk"].mean(axis=0), 0.015 * 1500 * 25 * slope, atol=0.15)
    assert_allclose(of["burst"].mean(axis=0), [5, 0, 0, 0, -5], atol=0.25)
    assert not sim.truth.amplitude[sim.truth.kind == KINDS.index("empty")].any()


def test_jitter_is_what_the_true_filter_measures():
    detector = Detector.make(1, np.random.default_rng(0), n_samples=32, spread=0)
    sim = Simulated(1, 5000, detector=detector, spectrum="gaussian", jitter=1)
    time = optimal_filter(detector.shape, sim.covariance, detector.derivative).time(sim.pulses(0))
    assert sim.truth.time.std() == pytest.approx(1, rel=0.05)
    assert (time - sim.truth.time).std() < 0.12
