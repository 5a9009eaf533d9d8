"""The pulse model's errors, p-values and cuts, on events that did not teach it."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import kstest
from support import column
from support.varied import (
    SHAPE,
    SIGMA,
    SLOPE,
    TIMES,
    WIDER,
    learned,
    noisy,
    p_values,
    pulse,
    thirds,
)

COLUMNS = np.array([SHAPE, -SLOPE])


@pytest.mark.parametrize(
    ("model", "spread", "bend", "variation"),
    [
        ("variation", 0, 0, 1.5),
        ("nonlinear", 0, 0.04, 0),
        ("nonlinear,variation", 0, 0.04, 1.5),
        ("arrival", 8, 0, 0),
        ("arrival,nonlinear,variation", 8, 0.04, 1.5),
    ],
)
def test_the_pulls_of_the_shape_have_a_spread_of_one(model, spread, bend, variation):
    rng, cells = np.random.default_rng(0), 60
    amplitude = rng.uniform(40, 2000, (cells * 300, 1))
    times = TIMES - rng.uniform(-spread, spread, amplitude.shape)
    wider = variation * 5 * (pulse(times, 1.001) - pulse(times, 0.999))
    ofcs, truth = np.linalg.pinv(COLUMNS).T, []
    wider -= variation * (ofcs[0] @ WIDER) * pulse(times)  # Or wide pulses would count as higher.
    shapes = pulse(times, 1 + bend * amplitude / 2000) + rng.normal(size=amplitude.shape) * wider
    result, found = learned(noisy(amplitude * shapes, rng), cells, model=model, keep_time=True)

    # The true pulse, at the time and on the scale at which the prediction's OFCs read 1 and 0.
    for reference in found.reference:
        width = 1 + bend * reference / 2000
        delay = brentq(lambda d, w=width: ofcs[1] @ pulse(TIMES - d, w), -5, 5)
        true = pulse(TIMES - delay, width)
        if not spread:
            true = pulse(TIMES, width) + SLOPE * (ofcs[1] @ pulse(TIMES, width))
        truth.append(true / (ofcs[0] @ true))
    pulls = (column(result, "shape") - truth) / column(result, "psi_error")
    assert 0.75 < np.sqrt(np.mean(pulls**2)) < 1.3


def test_a_late_run_keeps_the_prediction_s_time_or_moves_to_its_own():
    rng = np.random.default_rng(0)
    records = noisy(rng.uniform(40, 2000, (1000, 1)) * pulse(TIMES - 1.0), rng)
    for keep_time, delay in (True, 0.0), (False, 1.0):
        result, _ = learned(records, model="nonlinear", keep_time=keep_time)
        np.testing.assert_allclose(column(result, "shape")[0], pulse(TIMES - delay), atol=1.5e-3)
        assert column(result, "time_offset")[0] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("share", [0.0, 0.5, 1.0])
def test_variation_that_grows_as_the_root_of_the_amplitude_gets_a_chi2(share):
    rng = np.random.default_rng(0)
    amplitude = 30 + rng.exponential(600, (14_000, 1))
    size = np.sqrt((1 - share) * amplitude**2 + share * np.median(amplitude) * amplitude)
    records = noisy(amplitude * SHAPE + 6 * size * rng.normal(size=size.shape) * WIDER, rng)
    result, model = learned(records[:4000], model="auto")
    assert model.photon_share[0] == pytest.approx(share, abs=0.1)
    assert model.has_chi2[0]
    assert column(result, "chi2_restored")[0]
    for third in thirds(amplitude[4000:, 0], p_values(model, records[4000:])):
        assert kstest(third, "uniform")[0] < 0.035


def true_q2(records, amplitude, mode):
    """Q² under the true shape and covariance."""
    covariance = SIGMA**2 * np.eye(8) + amplitude[:, :, None] ** 2 * np.outer(mode, mode)
    weighted = np.linalg.inv(covariance)
    products = COLUMNS @ weighted @ records[:, :, None]
    left = records - np.linalg.solve(COLUMNS @ weighted @ COLUMNS.T, products)[:, :, 0] @ COLUMNS
    return np.einsum("ei,eij,ej->e", left, weighted, left)


def test_heavy_tails_get_a_cut_that_treats_all_heights_alike_and_finds_second_pulses():
    rng = np.random.default_rng(0)
    amplitude = rng.uniform(40, 2000, (16_000, 1))
    records = noisy(amplitude * (SHAPE + 2 * rng.standard_t(3, amplitude.shape) * WIDER), rng)
    result, model = learned(records[:7000], model="auto", efficiency=0.9)
    assert not model.has_chi2[0]
    assert not column(result, "chi2_restored")[0]
    assert column(result, "findings")[0] == "no_chi2"  # Wide pulses read late, but none is.
    cut = column(result, "q2_cut")
    assert model.p_values(np.zeros(1, int), model.reference, cut) == pytest.approx(0.1)

    amplitude, records = amplitude[7000:], records[7000:]
    for third in thirds(amplitude[:, 0], p_values(model, records)):
        assert 0.87 < np.mean(third > 0.1) < 0.93
        assert np.mean(third > 0.001) > 0.99
        assert kstest(third, "uniform")[0] < 0.05
    piled = records + 0.01 * amplitude * pulse(TIMES - rng.uniform(40, 120, amplitude.shape))
    plain, spoilt = (true_q2(r, amplitude, 2 * np.sqrt(3) * WIDER) for r in (records, piled))
    best = np.mean(spoilt > np.quantile(plain, 0.9))
    assert 0.3 < best < 0.9
    assert np.mean(p_values(model, piled) < 0.1) > 0.8 * best


def test_pile_up_is_no_heavy_tail():
    rng = np.random.default_rng(0)
    amplitude, second = 30 + rng.exponential(400, (2, 20_000, 1))
    second *= rng.random(second.shape) < 0.1
    shapes = SHAPE + 2 * rng.normal(size=amplitude.shape) * WIDER
    late = second * pulse(TIMES - rng.uniform(40, 120, second.shape))
    result, model = learned(noisy(amplitude * shapes + late, rng), 10, model="auto")
    assert not any(column(result, "findings"))
    assert model.has_chi2.all()
    assert np.mean(p_values(model, noisy(amplitude * shapes, rng)) < 0.1) == pytest.approx(0.1, 0.2)
    assert np.mean(p_values(model, noisy(amplitude * shapes + late, rng))[second[:, 0] > 99]) < 1e-3
    assert not model.tails.any()


def test_rare_heights_pass_though_no_parabola_follows_the_shape():
    rng = np.random.default_rng(0)
    lines = rng.choice([1000, 1800, 2600], 8000) * rng.normal(1, 0.003, 8000)
    rare = rng.random(8000) < 0.03
    amplitude = np.where(rare, rng.uniform(200, 9000, 8000), lines)[:, None]
    records = noisy(amplitude * pulse(TIMES, 1 + 0.06 * np.tanh(amplitude / 3000) ** 2), rng)
    _, model = learned(records[:3000], model="auto")
    passed, amplitude = p_values(model, records[3000:]) > 0.001, amplitude[3000:, 0]
    for low, high in (0, 900), (900, 3000), (3000, 6000), (6000, 9000):
        assert passed[(low < amplitude) & (amplitude < high)].mean() > 0.85
    piled = records[3000:] + 300 * pulse(TIMES - 80)
    assert np.mean(p_values(model, piled) > 0.001) < 0.02
