"""The kernels against plain NumPy, and the noise and the bins against the truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import toeplitz
from support.recorded import Digitiser

from ofcal.filtering import optimal_filter
from ofcal.filtering.records.binning import Binning, bin_means, sample_weights
from ofcal.filtering.records.bins import choose_bins
from ofcal.filtering.records.kernels import survey_records
from ofcal.filtering.records.pulse import outline, slope
from ofcal.filtering.records.spectrum import Noise, best_covariance, stationary_noise, undisturbed

EDGES = np.array([10, 40, 48, 50, 51, 53, 60, 90])
SLOW = Digitiser(slow=6, length=600, onset=300)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_kernel_averages_at_the_best_shift_and_marks_the_rail(sign):
    rails = 2000 + sign * 1000, 2000 - sign * 60
    detector = Digitiser(length=100, onset=48, fall=6, undershoot=0.2, sign=sign, occupancy=0.8)
    records = replace(detector, rails=sorted(rails)).records(60)[0]
    weights, shifts = np.array([-1.01, -1, -0.53, 0.21, 0.57, 1.49, 0.3]), np.arange(-6, 9)
    weights -= weights.mean()
    binning = Binning.of_one(EDGES, (-6, 8), weights, sign, rails, least_height=100)
    rows = np.append(np.zeros(59, int), -1)
    values, found = binning.apply(records, rows)

    means = np.array([bin_means(records * 1.0, EDGES + shift) for shift in shifts])
    scores, each = sign * means @ weights, np.arange(59)
    best = np.where(scores.max(axis=0) < 100, 6, scores.argmax(axis=0))[:-1]
    assert (best != scores.argmax(axis=0)[:-1]).any()
    for rail in rails[::-1]:
        clipped = np.array([bin_means(1.0 * (records == rail), EDGES + s) > 0 for s in shifts])
        assert 0 < clipped[best, each].any(axis=1).sum() < 59
        means = np.where(clipped, rail, means)
    assert found[:-1].tolist() == shifts[best].tolist()
    assert values[:-1] == pytest.approx(means[best, each])
    assert not values[-1].any()
    with pytest.raises(ValueError, match="beyond"):
        binning.apply(records[:, :95], rows)


def test_sample_weights_do_what_those_of_the_bins_do():
    rng = np.random.default_rng(0)
    record, weights = rng.normal(size=100), rng.normal(size=7)
    expected = weights @ bin_means(record, EDGES)
    assert sample_weights(weights, EDGES, 100) @ record == pytest.approx(expected)


def test_a_records_hash_is_uniform_and_does_not_depend_on_its_type():
    records = Digitiser(length=7, occupancy=0).records(4000)[0]
    ranks = survey_records(records)
    assert np.array_equal(ranks, survey_records(records.astype(float)))
    assert np.array_equal(ranks[:, 1:].T, [-1.0 * records.max(axis=1), records.min(axis=1)])
    assert np.histogram(ranks[:, 0], 4, (0, 2**53))[0] == pytest.approx(1000, abs=120)
    assert abs(np.corrcoef(ranks[:, 0], records.mean(axis=1))[0, 1]) < 0.06


def test_the_covariance_of_bins_is_that_of_their_means():
    averaging = bin_means(np.eye(SLOW.length), EDGES).T
    expected = averaging @ toeplitz(SLOW.lags) @ averaging.T + 9
    assert Noise(0, SLOW.lags, 9).covariance(EDGES) == pytest.approx(expected)


@pytest.mark.parametrize("hum", [0, 40])
def test_a_hundred_records_give_a_filter_that_keeps_its_promise(hum):
    records = replace(SLOW, occupancy=0, wander=100).records(100)[0][:, :300]
    phases, samples = np.random.default_rng(1).uniform(0, 7, (100, 1)), np.arange(SLOW.length)
    noise = stationary_noise(records + hum * np.sin(samples[:300] / 5 + phases), SLOW.length, 1)
    truth = Noise(0, SLOW.lags + hum**2 / 2 * np.cos(samples / 5))
    pulse = SLOW.pulse()
    edges = choose_bins(pulse, outline(pulse, 1e-3), noise, (0, SLOW.length), 32).edges
    shapes = bin_means(np.stack([pulse, slope(pulse)]), edges)
    found = optimal_filter(shapes[0], noise.covariance(edges), shapes[1], "time,pedestal")
    delivered = np.sqrt(found.a @ truth.covariance(edges) @ found.a)
    columns = np.stack([pulse, np.ones(SLOW.length)])
    least = np.linalg.inv(columns @ np.linalg.solve(toeplitz(truth.lags), columns.T))[0, 0] ** 0.5
    assert delivered == pytest.approx(found.amplitude_noise, rel=0.1)
    assert least <= delivered < 1.08 * least
    assert np.sqrt(noise.wander) == pytest.approx(100, rel=0.3)


def test_stretches_with_a_pulse_are_left_out_and_clean_ones_kept():
    records, heights, _ = Digitiser(occupancy=0.3, heights=(40, 200), slow=3).records(300)
    kept = undisturbed(records * 1.0, 1)
    assert not kept[heights > 0].any()
    assert kept[heights == 0].mean() > 0.97


def test_the_full_covariance_is_taken_only_for_noise_that_is_not_stationary():
    white = np.random.default_rng(0).normal(size=(500, 7))
    assert best_covariance(np.eye(7), white) == pytest.approx(np.eye(7), abs=0.04)
    sigma = np.array([0.5, 0.5, 1, 1.8, 1, 0.7, 0.7])
    assert np.diag(best_covariance(np.eye(7), white * sigma)) == pytest.approx(sigma**2, rel=0.2)
