"""The two corrections of a cut on Q², and that no result depends on a unit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Simulated, calibrate, column, rms, table_of

from ofcal.filtering.shape import cut_bias
from ofcal.filtering.shape.q2_cuts import spread


@pytest.mark.parametrize(("ndf", "cut", "offset"), [(3, 9.8, 0.25), (3, 9.8, 3), (14, 22, 4)])
def test_the_pull_is_that_of_cut_gaussians(ndf, cut, offset):
    residuals = np.random.default_rng(0).normal(size=(300_000, ndf))
    residuals[:, 0] += np.sqrt(offset)
    kept = residuals[np.vecdot(residuals, residuals) <= cut, 0]
    expected = 1 - kept.mean() / np.sqrt(offset)
    assert cut_bias.pull(ndf, np.array(cut), np.array(offset)) == pytest.approx(expected, abs=0.01)


def test_the_sidebands_take_out_the_pileup_that_hides_under_the_cut(monkeypatch):
    sim = Simulated(10, 60_000, spectrum="exponential", pileup=0.2)
    corrected = rms(sim.shape_errors(sim.calibrate()).mean(axis=0))
    monkeypatch.setattr(cut_bias, "hidden_outliers", lambda near, far, residual: 0 * far)
    assert corrected < 4e-5 < rms(sim.shape_errors(sim.calibrate()).mean(axis=0)) / 2


def test_outliers_of_one_size_are_not_taken_to_reach_under_the_cut():
    far, nothing, residual = np.array([[3.0, 6, 0]]), np.zeros((1, 3)), np.eye(3)[None]
    assert not cut_bias.hidden_outliers(nothing, far, residual).any()
    assert not cut_bias.hidden_outliers(far, nothing, residual).any()
    assert_allclose(cut_bias.hidden_outliers(far / 3, far, residual), far / 3)


def test_the_spread_tells_outliers_from_noise_and_from_pulses_that_differ():
    rng = np.random.default_rng(0)
    amplitudes, chi2 = rng.uniform(30, 3000, (200, 48)), rng.chisquare(3, (200, 48))
    scale, widening = spread(chi2 + 1e4 * (rng.random(chi2.shape) < 0.15), amplitudes, 3)
    assert (scale == 1).all() and not widening.any()
    assert np.median(spread(25 * chi2, amplitudes, 3)[0]) == pytest.approx(25, rel=0.15)
    varied = chi2 + 1e-3 * amplitudes**2 * rng.chisquare(1, chi2.shape)
    assert np.median(spread(varied, amplitudes, 3)[1]) == pytest.approx(0.455e-3, rel=0.15)


def test_a_time_offset_that_is_kept_does_not_unsettle_the_derivative():
    sim = Simulated(4, 5000, jitter=1, pileup=0.05)
    known = sim.detector
    early = known.predicted_shape + 4 * known.derivative
    wrong = sim.conditions(shape=early, derivative=known.derivative * [1.1, 0.9, 1.1, 0.9, 1.1])
    result = calibrate(sim.events, wrong, keep_time=True)
    assert not any(column(result, "reason")) and column(result, "chi2_restored").all()


@pytest.mark.parametrize("options", [{}, {"one_pass": True}, {"flat": True}], ids=str)
@pytest.mark.parametrize(("count", "height"), [(1e-9, 1), (2.5e6, 1), (1, 3000), (1e-3, 1e-9)])
def test_results_are_the_same_in_any_unit(count, height, options):
    sim = Simulated(4, 1500, spread=0.005, spectrum="exponential", pileup=0.1, jitter=1)
    known = sim.detector
    peak = known.predicted_shape.max()

    def in_units(count, height):
        conditions = sim.conditions(
            shape=known.predicted_shape * height / peak,
            derivative=known.derivative * height / peak,
            pedestal=known.pedestal * count,
            sigma=known.sigma * count,
        )
        events = table_of(cell_id=sim.cell, samples=sim.samples * float(count))
        return calibrate(events, conditions, **options)

    plain, other = in_units(1, 1), in_units(count, height)
    assert other.counts == plain.counts
    for name in ("shape", "derivative", "psi_error"):
        factor = 1 if "flat" in options else height
        assert_allclose(column(other, name), factor * column(plain, name), rtol=1e-5)
