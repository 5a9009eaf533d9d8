import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Simulated

from ofcal.filtering import optimal_filter
from ofcal.filtering.simulated_pulse import Pulse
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


def bell_detector():
    """A pulse exp(−t²/2·30²) without noise, whose every effect can be written down."""
    times = np.linspace(-200, 200, 8001)
    return Detector.of_pulse(Pulse(times, np.exp(-(times**2) / 1800)), 1, 7, -75, sigma=0)


def test_arrival_nonlinearity_and_variation_follow_their_truth():
    effects = {"arrival": 25, "nonlinearity": 0.1, "variation": 0.03, "rounding": False}
    sim = Simulated(1, 20_000, detector=bell_detector(), **effects)
    size, time, width = (x[:, None] for x in (sim.truth.amplitude, sim.truth.time, sim.truth.width))
    expected = size * np.exp(-(((sim.detector.times - time) / width) ** 2) / 1800)
    assert_allclose(sim.pulses(0), expected, atol=0.01)
    assert_allclose(np.quantile(time, [0, 0.25, 1]), [-25, -12.5, 25], atol=0.5)
    assert np.log(width / (1 + 0.1 * size / 3000)).std() == pytest.approx(0.03, rel=0.03)


def test_the_continuous_pulse_has_each_cells_samples_and_derivative():
    detector, cells = Detector.make(3, np.random.default_rng(0), 7), np.arange(3)
    early, at, late = (
        detector.true_pulse(cells, np.tile(detector.times + shift, (3, 1)))
        for shift in (-0.125, 0, 0.125)
    )
    assert_allclose(at, detector.shape, atol=1e-12)
    assert_allclose((late - early) / 0.25, detector.derivative, atol=1e-4)


@pytest.mark.parametrize("random_trigger", [0, 1])
def test_a_bunch_train_has_the_mean_and_covariance_of_its_crossings(random_trigger):
    train = {"occupancy": 0.3, "pileup_mean": 40, "rounding": False, "empty": random_trigger}
    sim = Simulated(1, 100_000, detector=bell_detector(), **train)
    crossings = np.array([k for k in range(-11, 12) if k or random_trigger])
    each = np.exp(-((sim.detector.times - 25 * crossings[:, None]) ** 2) / 1800)
    rest = sim.pulses(0) - sim.truth.amplitude[:, None] * sim.detector.shape[0]
    assert_allclose(rest.mean(axis=0), 0.3 * 40 * each.sum(axis=0), rtol=0.015)
    assert_allclose(np.cov(rest.T), (2 - 0.3) * 0.3 * 40**2 * each.T @ each, atol=50)
