"""The compiled fits of ``reconstruct`` against their plain statements in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, truncnorm
from support.trains import UNIPOLAR, records_of

from ofcal.filtering import noise_covariance, optimal_filter
from ofcal.filtering.cells import Cells
from ofcal.filtering.fit import FITS, Fit
from ofcal.filtering.ofc import whitener
from ofcal.filtering.pileup.binned import RawPulses
from ofcal.filtering.pileup.design import TIME_CHANGE, TIME_ODDS, Columns, design_of, fit_design
from ofcal.filtering.pileup.single_pulse import SinglePulse
from ofcal.filtering.pileup.stepwise import FREE, MODE, PULSE, TIME

COVARIANCE = noise_covariance(1.0, [1, 0.3, 0.1, 0, 0, 0, 0])
SHAPE, SLOPE = UNIPOLAR(UNIPOLAR.sampled), UNIPOLAR.slope(UNIPOLAR.sampled)
OTHERS = UNIPOLAR.at(25.0 * np.array([-2, -1, 1, 2]))
MODE_OF_WIDTH, ODDS, MEAN, JITTER = 40 * UNIPOLAR.sampled * SLOPE / 25, 0.2, 20.0, 0.3


def least_squares(record, columns, rates, covariance):
    """Return the likeliest values under exponential priors, their covariance, and plain Q²."""
    weight = np.linalg.inv(covariance)
    errors = np.linalg.inv(columns @ weight @ columns.T)
    left = record - errors @ columns @ weight @ record @ columns
    return errors @ (columns @ weight @ record - rates), errors, left @ weight @ left


def multi_pulse_fit(record, chosen):
    """Restate `stepwise` for the `chosen` ones of the time and the other pulses.

    Return the values, Q², the amplitude and its error, and the odds of each choice.
    """
    columns, rates = np.vstack([SHAPE, -SLOPE, OTHERS]), np.array([0, 0, *[1 / MEAN] * 4])
    covariance = COVARIANCE + np.outer(MODE_OF_WIDTH, MODE_OF_WIDTH)
    rough = least_squares(record, columns[:1], 0, covariance)[0][0]
    covariance = covariance + (JITTER * rough) ** 2 * np.outer(SLOPE, SLOPE)
    used = np.append(True, chosen)
    values, errors, q2 = least_squares(record, columns[used], rates[used], covariance)
    plain = least_squares(record, columns[used], 0, covariance)[0][0]
    amplitude, variance, odds = values[0], errors[0, 0], []
    for j in range(1, len(columns)):
        with_it = used | (np.arange(len(columns)) == j)
        fitted, spread, _ = least_squares(record, columns[with_it], rates[with_it], covariance)
        at = with_it[:j].sum()
        x, e = fitted[at], np.sqrt(spread[at, at])
        if j == 1:
            lengths = [np.sqrt(v @ np.linalg.solve(COVARIANCE, v)) for v in (SHAPE, SLOPE)]
            prior = TIME_CHANGE * abs(plain) * lengths[0] / lengths[1]
            odds.append(TIME_ODDS * norm.pdf(x, 0, np.hypot(e, prior)) / norm.pdf(x, 0, e))
            share = prior**2 / (prior**2 + e**2)
            mean, scatter = share * x, share * e**2
        else:
            odds.append(ODDS * norm.cdf(x / e) / norm.pdf(x / e) * e / MEAN)
            mean, scatter = truncnorm.stats(-x / e, np.inf, x, e)
        chance, follows = odds[-1] / (1 + odds[-1]), spread[0, at] / e**2
        amplitude += follows * (chance * mean - x * used[j])
        variance += follows**2 * (chance * (scatter + (1 - chance) * mean**2) - e**2 * used[j])
    return values, q2, amplitude, np.sqrt(variance), np.array(odds)


def test_the_stepwise_kernel_averages_least_squares_over_its_choices():
    rng = np.random.default_rng(0)
    sizes = (rng.random((40, 4)) < 0.25) * rng.exponential(MEAN, (40, 4))
    own = rng.uniform(20, 100, (40, 1)) * UNIPOLAR.at(rng.choice([0.0, 0, 0, 5], 40))
    records = own + sizes @ OTHERS + rng.multivariate_normal(np.zeros(7), COVARIANCE, 40)
    groups = [
        Columns(FREE, SHAPE[None, None]),
        Columns(MODE, MODE_OF_WIDTH[None, None]),
        Columns(TIME, -SLOPE[None, None], mean=JITTER),
        Columns(PULSE, OTHERS[None], ODDS, MEAN),
    ]
    design = design_of(whitener(COVARIANCE[None])[0], groups)
    found = fit_design(design, records, np.zeros(40, int))
    chosen = found.values[:, 2:] != 0
    assert chosen.any(axis=0)[1:].all()
    assert_allclose(found.ndf, 6 - chosen.sum(axis=1))
    for event, record in enumerate(records):
        with np.errstate(divide="ignore", invalid="ignore"):
            values, q2, amplitude, error, odds = multi_pulse_fit(record, chosen[event])
        assert_allclose(np.delete(found.values[event], 1)[np.append(True, chosen[event])], values)
        assert found.q2[event] == pytest.approx(q2)
        assert (odds[chosen[event]] > 0.99).all()
        assert not (odds[~chosen[event]] > 1.01).any()
        if np.isfinite(amplitude):
            assert found.amplitude[event] == pytest.approx(amplitude, abs=0.01 * error)
            assert found.error[event] == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("sign", [1, -1])
def test_the_kernel_of_one_pulse_is_the_filter(fit, sign):
    pulses = records_of(UNIPOLAR, 0.1, 50)[0] - 100
    filters = optimal_filter(SHAPE[None], COVARIANCE, SLOPE, fit)
    cells = Cells(SHAPE[None], SLOPE[None], COVARIANCE[None], *np.zeros((3, 1)), Fit.of(fit))
    rails = np.array([[350.0, 650.0]])
    single = SinglePulse(cells, filters, np.full((1, 7), 500.0), rails, sign, (25.0, True))
    found, at_rail = single.by_filter(np.zeros(50, int), 500 + sign * pulses)
    assert_allclose(found.amplitude, filters.amplitude(pulses))
    assert_allclose(found.q2, filters.quality_factor(pulses))
    assert_allclose(found.time, filters.time(pulses) if "time" in fit else np.nan)
    assert_allclose(found.pedestal, np.nan if filters.c is None else pulses @ filters.c[0])
    assert_allclose(found.ndf, filters.ndf)
    assert (at_rail == (pulses.max(axis=1) >= 150)).all()


@pytest.mark.parametrize("power", [1, 2], ids=["sharp rise", "smooth rise"])
def test_a_delayed_pulse_in_bins_is_within_its_errors(power):
    def pulse(delay):
        since = np.maximum(np.arange(120) - 30 - np.asarray(delay)[..., None], 0)
        return (1 - np.exp(-since / 4)) ** power * np.exp(-since / 25)

    def binned(samples):
        return np.add.reduceat(samples[..., : edges[-1]], edges[:-1], axis=-1) / np.diff(edges)

    edges = np.array([5, 20, 29, *range(30, 50), 53, 58, 66, 80, 110])
    mean_pulse = pulse(np.linspace(-0.45, 0.45, 10)).mean(axis=0)
    raw = RawPulses.of(mean_pulse[None], edges[None], binned(pulse(0.0))[None])
    delays = np.linspace(-10, 40, 77)
    moved = (np.zeros(77, int), edges - delays[:, None])
    off = abs(raw.means(*moved) - binned(pulse(delays)))
    assert off.max() < (0.05 if power == 1 else 0.005)
    assert (off < 2 * raw.errors(*moved) + 1e-3).all()
