"""The estimators on clean pulses, against the paper's formula and the simulation's truth."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import Simulated, calibrate, column, rms, table_of

from ofcal.filtering import optimal_filter
from ofcal.filtering.fit import FITS


@pytest.mark.parametrize("fit", [*FITS, "flat"])
def test_the_plain_mean_is_the_papers_formula(fit):
    sim = Simulated(3, 5000, spread=0.005, spectrum="exponential")
    options = {"flat": True, "fit": "amplitude"} if fit == "flat" else {"fit": fit}
    result = sim.calibrate(estimator="mean", refine=0, threshold=4, **options)
    for cell in range(3):
        g = np.ones(5) if fit == "flat" else sim.detector.predicted_shape[cell]
        design = [g] + [-sim.detector.predicted_derivative[cell]] * ("time" in fit)
        design = np.column_stack(design + [np.ones(5)] * ("pedestal" in fit))
        inverse = np.linalg.inv(sim.covariance[cell])
        weights = np.linalg.inv(design.T @ inverse @ design) @ design.T @ inverse
        s = sim.pulses(cell)
        s = s[s @ weights[0] > 4 * sim.detector.sigma[cell]]
        amplitude, pedestal = s @ weights[0], s @ weights[-1] * ("pedestal" in fit)
        y = (s - np.outer(amplitude, g) - pedestal[:, None]) / amplitude[:, None]
        x = s - s @ weights.T @ design.T

        assert_allclose(column(result, "psi")[cell], y.mean(axis=0), rtol=0, atol=1e-12)
        assert_allclose(column(result, "shape")[cell], g + y.mean(axis=0), rtol=0, atol=1e-12)
        assert_allclose(column(result, "psi_error")[cell], stats.sem(y), rtol=1e-9)
        assert column(result, "n_selected")[cell] == column(result, "n_used")[cell] == len(s)
        before = np.vecdot(x @ inverse, x).mean()
        assert column(result, "q2_mean_before")[cell] == pytest.approx(before, rel=1e-10)


@pytest.mark.parametrize("fit", ["amplitude", "time"])
@pytest.mark.parametrize("spectrum", ["flat", "exponential", "gaussian"])
def test_the_scale_is_kept_and_q2_becomes_a_chi2(spectrum, fit):
    sim = Simulated(1, 200_000, spectrum=spectrum)
    result, s, before = sim.calibrate(fit=fit), sim.pulses(0), sim.predicted_filter(fit)
    after = optimal_filter(column(result, "shape"), sim.covariance, sim.detector.derivative, fit)
    assert_allclose(column(result, "ofc_a"), after.a, rtol=1e-12)
    scale = abs(after.amplitude(s).sum() / before.amplitude(s).sum() - 1)
    q2 = after.quality_factor(s[before.amplitude(s) > 25])
    distance = stats.kstest(q2, "chi2", (after.ndf,)).statistic
    print(f"scale {scale:.1e}, KS distance {distance:.4f}")
    assert scale < 1e-4
    assert distance < 0.005
    assert column(result, "q2_mean_after") == pytest.approx(q2.mean())
    assert column(result, "chi2_restored")


def test_weights_are_more_precise_and_errors_are_honest():
    sim = Simulated(150, 20_000, spectrum="exponential")
    weighted, mean = sim.calibrate(), sim.calibrate(estimator="mean", refine=0)
    errors = [rms(sim.shape_errors(result)) for result in (weighted, mean)]
    pulls = [rms(sim.shape_errors(r) / column(r, "psi_error")) for r in (weighted, mean)]
    print(f"errors {errors}, pulls {pulls}")
    assert errors == pytest.approx([8.0e-5, 33e-5], rel=0.12)
    assert errors[1] / errors[0] > 3.5
    assert pulls == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize(
    ("spectrum", "expected"), [("flat", [1.9e-5, 11.7e-5]), ("gaussian", [2.4e-5, 2.5e-5])]
)
def test_precision_on_the_other_spectra(spectrum, expected):
    sim = Simulated(60, 20_000, spectrum=spectrum)
    results = [sim.calibrate(fit="amplitude", estimator=e) for e in ("weighted", "mean")]
    errors = [rms(sim.shape_errors(result, "amplitude")) for result in results]
    assert errors == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    ("events", "scenario", "options"),
    [
        (130, {"spectrum": "exponential"}, {}),
        (1000, {"jitter": 0.5}, {}),
        (1000, {}, {"flat": True, "fit": "amplitude"}),
    ],
    ids=["few events", "jitter", "flat start"],
)
def test_errors_are_honest_in_harder_cases(events, scenario, options):
    sim = Simulated(400, events, **scenario)
    result, on_flat_scale = sim.calibrate(**options), sim.detector.shape / (1 - 0.412548)
    errors = column(result, "shape") - on_flat_scale if options else sim.shape_errors(result)
    assert rms(errors / column(result, "psi_error")) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "scenario", [{"spectrum": "steep"}, {"spectrum": "exponential", "empty": 0.99}], ids=str
)
def test_the_threshold_does_not_bias_the_shape(scenario):
    sim = Simulated(20, 200_000, **scenario)
    for threshold in (3, 5):
        result = sim.calibrate(threshold=threshold, fit="time")
        pulls = sim.shape_errors(result) / column(result, "psi_error")
        print(
            f"{threshold}σ: bias {abs(pulls.mean(axis=0)).max():.2f} errors, pulls {rms(pulls):.2f}"
        )
        assert abs(pulls.mean(axis=0)).max() < 0.7
        assert rms(pulls) == pytest.approx(1, abs=0.2)
    if scenario == {"spectrum": "steep"}:
        plain = sim.calibrate(estimator="mean", refine=0)
        assert rms(sim.shape_errors(plain)) == pytest.approx(226e-5, rel=0.35)


def test_small_pulses_alone_are_unbiased_from_a_flat_start_in_one_pass():
    rng = np.random.default_rng(0)
    h = np.array([0.05, 0.66, 1, 0.81, 0.55])
    samples = rng.exponential(8, (400_000, 1)) * h + rng.normal(0, 5, (400_000, 5))
    events = table_of(cell_id=np.zeros(len(samples), int), samples=samples)
    result = calibrate(events, table_of(sigma=[5.0]), flat=True, refine=0, threshold=3)
    assert (abs(column(result, "shape") - h / h.mean()) < 4 * column(result, "psi_error")).all()
    assert column(result, "psi_error").max() < 0.005


def test_a_huge_pedestal_and_tiny_noise_lose_no_precision():
    rng = np.random.default_rng(0)
    h = np.array([0.05, 0.66, 1, 0.81, 0.55])
    samples = 1e9 + rng.uniform(1e5, 1e6, (20_000, 1)) * h + rng.normal(0, 1, (20_000, 5))
    events = table_of(cell_id=np.zeros(len(samples), int), samples=samples)
    conditions = table_of(shape=h[None] + 0.01 * np.eye(5)[1], sigma=[1.0], pedestal=[1e9])
    result = calibrate(events, conditions)
    assert column(result, "q2_mean_after") == pytest.approx(4, abs=0.08)
    assert column(result, "psi_error").max() == pytest.approx(1.2e-8, rel=0.25)


def test_lambda_scales_the_shape_and_leaves_time_and_q2():
    sim = Simulated(2, 1000)
    plain, scaled = sim.calibrate(), sim.calibrate(lam=0.25)
    for name, factor in (("shape", 1.25), ("ofc_a", 0.8), ("ofc_b", 0.8), ("psi", 1)):
        assert_allclose(column(scaled, name), factor * column(plain, name), rtol=1e-12)
    assert_allclose(column(scaled, "q2_mean_after"), column(plain, "q2_mean_after"))


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10_000), st.integers(1, 9), st.integers(1, 4), st.booleans())
def test_split_order_and_threads_change_nothing(seed, parts, threads, flat):
    sim = Simulated(6, 700, seed, spread=0.005, spectrum="exponential", pileup=0.1, jitter=1)
    whole = sim.calibrate(flat=flat)
    rng = np.random.default_rng(seed)
    cuts = np.sort(rng.integers(1, len(sim.cell), parts - 1))
    split = [sim.events.take(rows) for rows in np.split(rng.permutation(len(sim.cell)), cuts)]
    result = calibrate(split, sim.conditions(), threads, flat=flat)
    assert result.counts == whole.counts
    assert result.histograms.equals(whole.histograms)
    for name in ("shape", "derivative", "psi", "psi_error", "ofc_a", "ofc_b", "q2_mean_after"):
        assert_allclose(column(result, name), column(whole, name), rtol=1e-10, atol=1e-12)
