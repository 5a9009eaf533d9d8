import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from ofcal.filtering import noise_covariance, optimal_filter, pileup_covariance
from ofcal.filtering.fit import FITS


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("n", [4, 5, 7, 32, 64])
def test_filters_equal_generalised_least_squares(fit, n):
    rng = np.random.default_rng(n)
    shape, derivative, samples = rng.normal(size=(3, 4, n))
    root = rng.normal(size=(4, n, 2 * n))
    covariance = root @ root.swapaxes(1, 2)
    ofc = optimal_filter(shape, covariance, derivative, fit)
    for cell in range(4):
        design = [shape[cell]] + [-derivative[cell]] * ("time" in fit)
        design = np.column_stack(design + [np.ones(n)] * ("pedestal" in fit))
        fits = [sm.GLS(s, design, covariance[cell]).fit() for s in (samples[cell], *np.eye(n))]
        assert_allclose(ofc.weights[cell].T, [f.params for f in fits[1:]], rtol=0, atol=1e-10)
        assert ofc.quality_factor(samples)[cell] == pytest.approx(fits[0].ssr, abs=1e-10)
        assert_allclose(ofc.differences(samples)[cell], fits[0].resid, atol=1e-10)
        assert ofc.ndf == fits[0].df_resid


def test_a_cell_without_a_filter_touches_no_other():
    good, white = np.array([0.1, 0.7, 1, 0.6]), np.eye(4)
    slope = np.gradient(good)
    lopsided = white + np.triu(np.full((4, 4), 0.1), 1)
    cases = [
        (good, white, slope, 0),
        (good, noise_covariance(1, [1, 0.9, -0.9, 0]), slope, 1),
        (good, lopsided, slope, 1),
        (good, np.ones((4, 4)), slope, 1),
        (0 * good, white, slope, 2),
        (good * np.nan, white, slope, 2),
        (good, white, 3 * good, 3),
        (good, white, slope * np.nan, 3),
    ]
    *arguments, problems = map(np.array, zip(*cases, strict=True))
    ofc = optimal_filter(*arguments)
    assert ofc.problem.tolist() == problems.tolist()
    assert np.isnan(ofc.weights[1:]).all()
    assert np.array_equal(ofc.weights[0], optimal_filter(good, white, slope).weights)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    shape = np.array([0.1, 0.7, 1, 0.6])
    scaled = optimal_filter(shape, unit**2 * np.eye(4), np.gradient(shape) / unit)
    assert_allclose(scaled.a, optimal_filter(shape, np.eye(4), np.gradient(shape)).a)


def test_pileup_covariance_is_that_of_a_train_of_pulses():
    shape = np.array([0.1, 0.7, 1, 0.6, 0.2])
    train = np.convolve(np.random.default_rng(0).normal(0, 3, 1_000_000), shape, "valid")
    measured = np.cov(np.lib.stride_tricks.sliding_window_view(train, 5).T)
    assert_allclose(pileup_covariance(shape, 3), measured, atol=0.12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(5), np.eye(4)), "5×5 covariance"),
        ((np.ones(5), np.eye(5), None, "time"), "needs the derivative"),
        ((np.ones(5), np.eye(5), None, "phase"), "must be one of"),
    ],
)
def test_misuse(arguments, message):
    with pytest.raises(ValueError, match=message):
        optimal_filter(*arguments)
