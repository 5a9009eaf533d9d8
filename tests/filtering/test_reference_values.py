"""The paper's numbers, typed in here apart from the simulator's copy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ofcal.filtering import corrected_shape, noise_covariance, optimal_filter, simulation

H = np.array([0.04761, 0.65923, 0.99769, 0.80987, 0.55451])
G = np.array([0.04873, 0.67365, 0.99613, 0.80709, 0.55357])
G_PRIME = np.array([0.011237, 0.027703, -0.002742, -0.008503, -0.011551])
LAGS = [1, 0.07108, -0.15330, -0.29747, -0.10336]
TABLE_A = np.array([0.14516, 0.22650, 0.38105, 0.33019, 0.35092])
TABLE_B = np.array([-7.2531, -26.9503, 9.1090, 5.9919, 8.3074])
C = noise_covariance(5, LAGS)


@pytest.fixture(scope="module")
def flat_spectrum():
    rng = np.random.default_rng(1)
    amplitude = rng.uniform(0, 3000, 1_000_000)
    return amplitude[:, None], rng.multivariate_normal(np.zeros(5), C, len(amplitude))


def test_the_simulator_holds_the_papers_cell():
    cell = simulation.Detector.make(1, np.random.default_rng(0), spread=0)
    found = (cell.shape, cell.predicted_shape, cell.derivative, cell.autocorrelation, cell.sigma)
    for values, expected in zip(found, (H, G, G_PRIME, LAGS, [5]), strict=True):
        assert np.array_equal(values.ravel(), expected)


def test_time_fit_gives_the_papers_table():
    ofc = optimal_filter(G, C, G_PRIME)
    assert_allclose(ofc.a, TABLE_A, atol=1.25e-3)
    assert_allclose(ofc.b, TABLE_B, atol=0.0155)
    assert ofc.b @ G_PRIME == pytest.approx(-1)


def test_amplitude_only_filter():
    expected = [0.171626, 0.321077, 0.348515, 0.310178, 0.321252]
    assert_allclose(optimal_filter(G, C).a, expected, atol=5e-7)


def test_amplitude_errors():
    assert pytest.approx(-0.001586, abs=5e-7) == TABLE_A @ (H - G)
    assert optimal_filter(G, C, G_PRIME).amplitude(H) - 1 == pytest.approx(-0.001586, abs=2e-5)
    assert optimal_filter(np.ones(5), C).amplitude(H) - 1 == pytest.approx(-0.412548, abs=5e-7)


def test_a_wrong_shape_looks_like_a_time_offset():
    assert optimal_filter(G, C, G_PRIME).time(H) == pytest.approx(0.44, abs=0.005)


def test_quality_factor_before_and_after(flat_spectrum):
    amplitude, noise = flat_spectrum
    pulses, predicted = amplitude * H + noise, optimal_filter(G, C)
    before = predicted.quality_factor(pulses)
    assert before.mean() == pytest.approx(27.3, abs=0.1)
    assert (before > 25).mean() == pytest.approx(0.44, abs=0.01)

    psi = predicted.pseudo_residuals(pulses[predicted.amplitude(pulses) > 25]).mean(axis=0)
    after = optimal_filter(corrected_shape(G, psi), C).quality_factor(pulses)
    assert after.mean() == pytest.approx(4, abs=0.01)
    assert (after > 25).mean() == pytest.approx(5e-5, abs=2.5e-5)


def test_the_sign_of_the_time_term(flat_spectrum):
    amplitude, noise = flat_spectrum
    late, ofc = amplitude * (G - G_PRIME) + noise, optimal_filter(G, C, G_PRIME)
    assert np.median(ofc.time(late)) == pytest.approx(1, abs=0.002)
    assert ofc.quality_factor(late).mean() == pytest.approx(3.0, abs=0.03)

    plus = late - ofc.amplitude(late)[:, None] * (G + ofc.time(late)[:, None] * G_PRIME)
    assert np.vecdot(plus @ np.linalg.inv(C), plus).mean() == pytest.approx(428, rel=0.02)


@pytest.mark.parametrize(
    ("fit", "ndf"), [("amplitude", 4), ("time", 3), ("pedestal", 3), ("time,pedestal", 2)]
)
def test_degrees_of_freedom_and_predicted_noise(flat_spectrum, fit, ndf):
    amplitude, noise = flat_spectrum[0][:100_000], flat_spectrum[1][:100_000]
    ofc = optimal_filter(G, C, G_PRIME, fit)
    pulses = amplitude * G + noise
    q2 = ofc.quality_factor(pulses)
    assert ofc.ndf == ndf
    assert stats.kstest(q2, "chi2", (ndf,)).statistic < 0.006
    assert_allclose(ofc.p_value(q2[:10]), stats.chi2.sf(q2[:10], ndf))
    scatter = (ofc.amplitude(pulses) - amplitude[:, 0]).std()
    assert ofc.amplitude_noise == pytest.approx(scatter, rel=0.01)


def test_lambda_equal_to_epsilon_gives_the_true_shape():
    ofc = optimal_filter(G, C)
    psi = ofc.pseudo_residuals(100 * H)
    assert ofc.a @ psi == pytest.approx(0, abs=1e-15)
    assert_allclose(corrected_shape(G, psi, ofc.amplitude(H) - 1), H, rtol=1e-13)
