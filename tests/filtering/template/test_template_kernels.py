"""The compiled spline and event kernels, against SciPy and against the equations in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline
from scipy.optimize import minimize_scalar

from ofcal.filtering import noise_covariance
from ofcal.filtering.cells import Carried, Cells
from ofcal.filtering.fit import Fit
from ofcal.filtering.template import event_kernel as kernel
from ofcal.filtering.template import spline
from ofcal.filtering.template.columns import MOST_PULSE_POINTS, pulse_columns
from ofcal.filtering.template.learning.sums import fit_drawn
from ofcal.filtering.template.learning.update import symmetric
from ofcal.filtering.template.start import sample_times, through_samples
from ofcal.filtering.template.stored import as_columns, templates_of
from ofcal.filtering.template.templates import Templates
from ofcal.filtering.template.weights import TAILS, boost, outlier_cut
from ofcal.schemas.own_columns import Life, names_of


def bell(t):
    return np.exp(-0.5 * (t / 30) ** 2)


def cells_with(size, fit="time", **carried):
    times = 25.0 * (np.arange(size) - size // 2)
    covariance = noise_covariance(2.0, 0.4 ** np.arange(size))
    arrays = bell(times), -times / 900 * bell(times), covariance, 0.0, 0, -1
    carried = {"sample_times": times[None]} | carried
    return Cells(*(np.array([a]) for a in arrays), Fit.of(fit), Carried(carried.get))


def full_model(size, fit):
    cells, knots = cells_with(size, fit), np.arange(-250, 251, 12.5)[None]
    t = knots[0] / 30
    curves = [1, 0.05 * (t**2 - 1), 0.02 * t**3, 0.01 * (t**2 - 1), 0.004 * np.sin(2 * t)]
    return replace(
        Templates.blank(cells, cells.carried.get("sample_times")),
        terms=np.ones((1, 3), bool),
        knots=knots,
        curves=spline.through(knots, np.array([[c * bell(knots[0]) for c in curves]])),
        excess=np.array([1e-6]),
        amplitudes=np.array([[100.0, 500, 900]]),
        arrivals=np.array([[-70.0, -30, 30, 70]]),
    )


def pulses_of(model, events):
    rng, rows = np.random.default_rng(0), np.zeros(events, int)
    amplitude, time = rng.uniform(50, 1100, events), rng.uniform(-25, 25, events)
    times = model.times - time[:, None]
    shapes = model.shape(rows, times, amplitude)
    shapes += np.einsum("ek,eki->ei", rng.standard_normal((events, 2)), model.modes(rows, times))
    noise = rng.multivariate_normal(0 * times[0], model.covariance[0], events)
    return amplitude[:, None] * shapes + noise + 7 * model.fitted.pedestal


def plain_fit(model, s):
    """Return Â, τ̂, the columns G, V = C + A²Σ and the design of the coefficients, of one event."""
    knots, noise = model.knots[0], model.covariance[0]
    splines = BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2), 3)
    ones, inverse = [np.ones(len(s))] * model.fitted.pedestal, np.linalg.inv(noise)

    def solve(tau, amplitude):
        g = np.array([model.shape([0], model.times - tau, amplitude)[0], *ones])
        fitted = np.linalg.solve(g @ inverse @ g.T, g @ inverse @ s)
        return fitted[0], (s - fitted @ g) @ inverse @ (s - fitted @ g)

    amplitude = s.max()
    for _ in range(3):
        tau = minimize_scalar(lambda t, a=amplitude: solve(t, a)[1], bounds=(-40, 40)).x
        amplitude = solve(tau, amplitude)[0]
    pulse, slope = (model.shape([0], model.times - tau, amplitude, d)[0] for d in (0, 1))
    total = noise + amplitude**2 * model.variation_at([0], tau)[0]
    return amplitude, tau, np.array([pulse, -slope, *ones]), total, splines(model.times[0] - tau)


def test_splines_are_scipys_natural_ones_and_constant_beyond_their_knots():
    knots = np.array([[0, 1, 1.5, 4, 5, 7, 7, 7.0], [0, 1, 2, 3, 4, 5, 6, 9]])
    curves, x = spline.through(knots, np.sin(knots)[:, None]), np.linspace(-2, 11, 50)
    for row, own in enumerate(map(np.unique, knots)):
        truth, inside = CubicSpline(own, np.sin(own), bc_type="natural"), x.clip(0, own[-1])
        value, slope = (spline.evaluate(knots, curves, [row], x, d)[0, 0] for d in (0, 1))
        np.testing.assert_allclose(value, truth(inside), atol=1e-12)
        np.testing.assert_allclose(slope, truth(inside, 1) * (inside == x), atol=1e-12)


@pytest.mark.parametrize(("size", "fit"), [(7, "time"), (11, "time,pedestal")])
def test_the_fit_is_generalised_least_squares_at_the_best_time(size, fit):
    model = full_model(size, fit)
    pulses = pulses_of(model, 12)
    found = model.fit(np.zeros(12, int), pulses)
    for e, s in enumerate(pulses):
        amplitude, tau, g, total, _ = plain_fit(model, s)
        errors = np.linalg.inv(g @ np.linalg.solve(total, g.T))
        fitted = errors @ g @ np.linalg.solve(total, s)
        left, sigma = s - fitted @ g, np.sqrt(np.diag(errors))
        assert found.q2[e] == pytest.approx(left @ np.linalg.solve(total, left), abs=0.15)
        assert found.amplitude[e] == pytest.approx(fitted[0], abs=0.1 * sigma[0])
        assert found.time[e] == pytest.approx(
            tau + fitted[1] / amplitude, abs=sigma[1] / amplitude / 10
        )
        assert found.amplitude_error[e] == pytest.approx(sigma[0], rel=0.01)
        if model.fitted.pedestal:
            assert found.pedestal[e] == pytest.approx(fitted[2], abs=0.1 * sigma[2])


def test_the_sums_are_those_of_the_weighted_likelihood():
    model = full_model(7, "time")
    pulses = pulses_of(model, 20)
    pulses[0, 1] += 200
    _, sums = fit_drawn(model, pulses[None], np.zeros(1), kernel.SUM)
    gradient, information, c = np.zeros(sums.gradient.shape[1:]), 0, boost(model.ndf)[0]
    for s in pulses:
        amplitude, tau, g, total, design = plain_fit(model, s)
        inverse = np.linalg.inv(total)
        projector = inverse - inverse @ g.T @ np.linalg.solve(g @ inverse @ g.T, g @ inverse)
        if (q2 := s @ projector @ s) > outlier_cut(model.ndf)[0]:
            continue
        weight, modes = (
            (TAILS + 5) / (TAILS + q2),
            amplitude * model.modes([0], model.times - tau)[0],
        )
        u, z = (np.clip(amplitude, 100, 900) - 500) / 800, modes @ projector @ s
        pull = c * np.outer([1, u, u * u, *z], projector @ s)
        pull[3:] -= modes @ projector
        gradient += weight * amplitude * pull @ design
        features = np.array([1, u, u * u, *(np.sqrt(c) * z)])
        moments = np.outer(features, features)
        moments[3:, 3:] += np.eye(2) - modes @ projector @ modes.T
        information += weight * amplitude**2 / (1 + 1e-6 * amplitude**2) * moments
    assert sums.used[0] == 19
    np.testing.assert_allclose(sums.gradient[0], gradient, atol=0.03 * abs(gradient).max())
    summed = symmetric(sums.information[0].sum(axis=0), 5)
    np.testing.assert_allclose(summed, information, atol=0.01 * information.max())


def test_a_model_survives_its_columns_and_damage_is_refused():
    model = full_model(7, "time")
    columns, pulses, rows = as_columns(model), pulses_of(model, 5), np.zeros(5, int)
    assert set(columns) <= set(names_of(Life.LEARNED)) - {"terms"}
    again = templates_of(cells_with(7, **columns))
    np.testing.assert_array_equal(again.fit(rows, pulses), model.fit(rows, pulses))
    assert templates_of(cells_with(7)) is None
    with pytest.raises(ValueError, match="without its template_knots"):
        templates_of(cells_with(7, **columns | {"template_knots": None}))
    with pytest.raises(ValueError, match="differ in their knots"):
        templates_of(cells_with(7, **columns | {"template": columns["template"][:, 1:]}))


def test_the_starting_template_follows_the_fine_pulse_or_else_the_derivative():
    fine, x = np.linspace(-200, 200, 4001), np.linspace(-75, 75, 61)[None]
    columns = pulse_columns(fine, 3 * bell(fine), cells_with(7).carried.get("sample_times"))
    assert columns["pulse_times"].shape[1] <= MOST_PULSE_POINTS
    for cells, error in (cells_with(7, **columns), 1e-4), (cells_with(7), 5e-3):
        model = through_samples(cells, sample_times(cells, 25.0))
        np.testing.assert_allclose(model.shape([0], x), bell(x), atol=error)


def test_the_period_is_taken_from_a_derivative_that_is_in_another_unit():
    cells = cells_with(7, sample_times=None)
    per_sample = replace(cells, derivative=25 * cells.derivative)
    assert sample_times(cells, 25.0)[0, 1] == 25
    assert sample_times(per_sample, 25.0)[0, 1] == pytest.approx(1, rel=0.15)
    assert sample_times(per_sample, 2.0, is_stated=True)[0, 1] == 2
