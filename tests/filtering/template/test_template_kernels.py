"""The compiled spline and event kernels, against SciPy and against the equations in NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline
from scipy.optimize import minimize_scalar
from scipy.stats import chi2

from ofcal.filtering import noise_covariance
from ofcal.filtering.cells import Carried, Cells
from ofcal.filtering.fit import Fit
from ofcal.filtering.template import spline
from ofcal.filtering.template.columns import MOST_PULSE_POINTS, pulse_columns
from ofcal.filtering.template.learning.equations import mean_equations, solve_in_place
from ofcal.filtering.template.learning.from_draw import sum_drawn
from ofcal.filtering.template.learning.smoothness import Smoothness
from ofcal.filtering.template.learning.sum_kernel import STUDENT
from ofcal.filtering.template.learning.sums import consistency, symmetric
from ofcal.filtering.template.q2_law import (
    TABLE_P_VALUES,
    TABLE_ROWS,
    measured_cuts,
    measured_p_values,
    outlier_cut,
)
from ofcal.filtering.template.start import pulses_of, sample_times, through_samples
from ofcal.filtering.template.stored import as_columns, templates_of
from ofcal.filtering.template.templates import Flag, Templates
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
        photon_share=np.array([0.3]),
        amplitudes=np.array([[100.0, 500, 900]]),
        arrivals=np.array([[-70.0, -30, 30, 70]]),
    )


def pulses_of_model(model, events):
    rng, rows = np.random.default_rng(0), np.zeros(events, int)
    amplitude, time = rng.uniform(50, 1100, events), rng.uniform(-25, 25, events)
    times = model.times - time[:, None]
    shapes = model.shape(rows, times, amplitude)
    shapes += np.einsum("ek,eki->ei", rng.standard_normal((events, 2)), model.modes(rows, times))
    noise = rng.multivariate_normal(0 * times[0], model.covariance[0], events)
    return amplitude[:, None] * shapes + noise + 7 * model.fitted.pedestal


def growth(amplitude):
    """g(A) of `full_model`."""
    return 0.7 * amplitude**2 + 0.3 * 500 * amplitude


def plain_fit(model, s, kept=slice(None), others=()):
    """Return Â, τ̂, the columns G, V = C + g·Σ and the design of the coefficients, of one event."""
    knots, noise, s = model.knots[0], model.covariance[0][kept][:, kept], s[kept]
    splines = BSpline(np.pad(knots, 3, "edge"), np.eye(len(knots) + 2), 3)
    free = [other[kept] for other in others] + [np.ones(len(s))] * model.fitted.pedestal
    times, inverse = model.times[0, kept], np.linalg.inv(noise)

    def template(tau, amplitude, derivative=0):
        u = (np.clip(amplitude, 100, 900) - 500) / 800
        return splines(times - tau, derivative) @ ([1, u, u * u] @ model.curves[0, :3])

    def solve(tau, amplitude):
        g = np.array([template(tau, amplitude), *free])
        fitted = np.linalg.solve(g @ inverse @ g.T, g @ inverse @ s)
        return fitted[0], (s - fitted @ g) @ inverse @ (s - fitted @ g)

    amplitude = s.max()
    for _ in range(3):
        tau = minimize_scalar(lambda t, a=amplitude: solve(t, a)[1], bounds=(-40, 40)).x
        amplitude = solve(tau, amplitude)[0]
    design = splines(times - tau)
    modes = model.curves[0, 3:] @ design.T
    total = noise + growth(amplitude) * (modes.T @ modes + 1e-6 * noise)
    g = np.array([template(tau, amplitude), -template(tau, amplitude, 1), *free])
    return amplitude, tau, g, total, design


def assert_least_squares(found, model, s, kept=slice(None), others=()):
    amplitude, tau, g, total, _ = plain_fit(model, s, kept, others)
    errors = np.linalg.inv(g @ np.linalg.solve(total, g.T))
    fitted = errors @ g @ np.linalg.solve(total, s[kept])
    left, sigma = s[kept] - fitted @ g, np.sqrt(np.diag(errors))
    assert found.q2 == pytest.approx(left @ np.linalg.solve(total, left), abs=0.15)
    assert found.amplitude == pytest.approx(fitted[0], abs=0.1 * sigma[0])
    assert found.time == pytest.approx(tau + fitted[1] / amplitude, abs=sigma[1] / amplitude / 10)
    assert found.amplitude_error == pytest.approx(sigma[0], rel=0.02)
    assert found.time_error == pytest.approx(sigma[1] / amplitude, rel=0.02)
    if model.fitted.pedestal:
        assert found.pedestal == pytest.approx(fitted[-1], abs=0.1 * sigma[-1])


def test_splines_are_scipys_natural_ones_and_constant_beyond_their_knots():
    knots = np.array([[0, 1, 1.5, 4, 5, 7, 7, 7.0], [0, 1, 2, 3, 4, 5, 6, 9]])
    curves, x = spline.through(knots, np.sin(knots)[:, None]), np.linspace(-2, 11, 50)
    for row, own in enumerate(map(np.unique, knots)):
        truth, inside = CubicSpline(own, np.sin(own), bc_type="natural"), x.clip(0, own[-1])
        value, slope = (spline.evaluate(knots, curves, [row], x, d)[0, 0] for d in (0, 1))
        np.testing.assert_allclose(value, truth(inside), atol=1e-12)
        np.testing.assert_allclose(slope, truth(inside, 1) * (inside == x), atol=1e-12)
        for order in range(3):
            matrix = spline.basis_matrix(knots, np.tile(inside, (2, 1)), order)[row]
            np.testing.assert_allclose(matrix @ curves[row, 0], truth(inside, order), atol=1e-12)


def test_the_solver_is_numpys_and_gives_up_only_on_the_cell_that_fails():
    rng = np.random.default_rng(0)
    roots, vectors = rng.normal(size=(3, 9, 12)), rng.normal(size=(3, 9))
    matrices = roots @ roots.swapaxes(1, 2)
    expected = np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]
    matrices[1], expected[1] = -matrices[1], np.nan
    solve_in_place(matrices, vectors)
    np.testing.assert_allclose(vectors, expected)


@pytest.mark.parametrize(("size", "fit"), [(7, "time"), (11, "time,pedestal")])
def test_the_fit_is_generalised_least_squares_at_the_best_time(size, fit):
    model = full_model(size, fit)
    pulses = pulses_of_model(model, 12)
    found = model.fit(np.zeros(12, int), pulses)
    for e, s in enumerate(pulses):
        assert_least_squares(found.take(e), model, s)
    assert not found.flags.any()


def test_clipped_samples_and_other_pulses_leave_the_fit_what_it_would_be_without_them():
    model = full_model(11, "time,pedestal")
    other, kept = bell(model.times[0] - 110), np.arange(11) != 5
    pulses = pulses_of_model(model, 6) + 300 * other
    pulses[:, ~kept] = 0
    columns = np.tile([other, 0 * other], (6, 1, 1))
    found = model.fit(np.zeros(6, int), pulses, clipped=np.tile(~kept, (6, 1)), others=columns)
    for e, s in enumerate(pulses):
        assert_least_squares(found.take(e), model, s, kept, [other])


def test_what_the_model_expects_is_what_its_fit_uses():
    model = full_model(7, "time")
    amplitude, tau, g, total, _ = plain_fit(model, pulses_of_model(model, 1)[0])
    shape, slope, (modes,), (inflation,) = model.at([0], np.array([amplitude]), np.array([tau]))
    np.testing.assert_allclose(np.vstack([shape, slope]), g, atol=1e-12)
    np.testing.assert_allclose(inflation * model.covariance[0] + modes.T @ modes, total)


def test_the_search_stays_within_the_times_that_it_is_given():
    model, rows = full_model(7, "time"), np.zeros(2, int)
    pulses = np.tile(500 * bell(model.times + 55) + 300 * bell(model.times - 60), (2, 1))
    found = model.fit(rows, pulses, within=np.array([[-70.0, -20], [20, 70]]))
    np.testing.assert_allclose(found.time, [-55, 60], atol=5)


def test_a_pulse_that_the_record_does_not_hold_or_the_model_has_not_seen_is_flagged():
    wide = replace(full_model(7, "time"), arrivals=np.array([[-160.0, -30, 30, 160]]))
    amplitudes, times = np.array([[500, 500, 500, 500, 1500], [0, 70, -130, 130, 0]])
    rows, outside = np.zeros(5, int), Flag.OUTSIDE_RECORD
    pulses = amplitudes[:, None] * wide.shape(rows, wide.times - times[:, None], amplitudes)
    assert wide.fit(rows, pulses).flags.tolist() == [0, 0, outside, outside, Flag.BEYOND_HEIGHTS]
    narrow = replace(wide, arrivals=np.array([[-40.0, -30, 30, 40]]))
    assert narrow.fit(rows[:2], pulses[:2]).flags.tolist() == [0, outside]
    assert wide.fit(rows[:1], pulses[:1] * np.nan).flags.tolist() == [Flag.NO_FIT]


def test_empty_records_read_zero_at_the_usual_time_but_not_at_the_best():
    model, rows = full_model(7, "time"), np.zeros(2000, int)
    noise = np.random.default_rng(0).multivariate_normal(np.zeros(7), model.covariance[0], 2000)
    usual = model.fit_at_usual_time(rows, noise)
    pulls = usual.amplitude / usual.amplitude_error
    assert abs(pulls.mean()) < 0.07
    assert pulls.std() == pytest.approx(1, abs=0.05)
    assert np.nanmean(model.fit(rows, noise).amplitude / usual.amplitude_error) > 0.5


def test_the_sums_are_those_of_the_weighted_likelihood():
    model = full_model(7, "time")
    pulses = pulses_of_model(model, 20)
    pulses[0, 1] += 200
    _, sums = sum_drawn(model, pulses[None], np.zeros(1))
    gradient, information, c = np.zeros(sums.gradient.shape[1:]), 0, consistency(model.ndf)[0]
    latent = photon_score = 0
    for s in pulses:
        amplitude, tau, g, total, design = plain_fit(model, s)
        inverse, scale = np.linalg.inv(total), growth(amplitude)
        projector = inverse - inverse @ g.T @ np.linalg.solve(g @ inverse @ g.T, g @ inverse)
        if (q2 := s @ projector @ s) > outlier_cut(model.ndf)[0]:
            continue
        weight = (STUDENT + 5) / (STUDENT + q2)
        modes = np.sqrt(scale) * model.modes([0], model.times - tau)[0]
        u, z = (np.clip(amplitude, 100, 900) - 500) / 800, modes @ projector @ s
        means = amplitude / np.sqrt(scale) * np.array([1, u, u * u])
        pull = c * np.outer([*means, *z], projector @ s)
        pull[3:] -= modes @ projector
        gradient += weight * np.sqrt(scale) * pull @ design
        features = np.array([*means, *(np.sqrt(c) * z)])
        moments = np.outer(features, features)
        moments[3:, 3:] += np.eye(2) - modes @ projector @ modes.T
        latent += weight * moments
        information += weight * scale / (1 + 1e-6 * scale) * moments
        photon_score += (
            weight * amplitude * (500 - amplitude) / scale * (moments[3:, 3:].trace() - 2)
        )
    assert sums.used[0] == 19
    np.testing.assert_allclose(sums.gradient[0], gradient, atol=0.03 * abs(gradient).max())
    summed = symmetric(sums.information[0].sum(axis=0), 5)
    np.testing.assert_allclose(summed, information, atol=0.01 * information.max())
    np.testing.assert_allclose(symmetric(sums.latent[0, 0], 5), latent, atol=0.01 * latent.max())
    assert sums.total("photon_score")[0] == pytest.approx(photon_score, abs=0.2)


def test_one_step_of_the_normal_equations_undoes_an_error_of_the_mean_pulse():
    cells, rng = cells_with(7), np.random.default_rng(0)
    true = replace(
        through_samples(cells, sample_times(cells, 25.0)),
        arrivals=np.array([[-60.0, -14, 14, 60]]),
        amplitudes=np.array([[300.0, 300, 300]]),
    )
    rows, times = np.zeros(500, int), true.times - rng.uniform(-12, 12, (500, 1))
    pulses = 300 * true.shape(rows, times)
    curves = true.curves.copy()
    curves[:, 0] += 0.01 * spline.through(true.knots, bell(true.knots - 50)[:, None])[:, 0]
    wrong = replace(true, curves=curves.copy())
    before, sums = sum_drawn(wrong, pulses[None], np.zeros(1))
    matrix, gradient = mean_equations(wrong, sums, Smoothness.of(wrong, true))
    curves[0, 0] += np.linalg.solve(matrix[0], gradient[0])
    assert replace(true, curves=curves).fit(rows, pulses).q2.mean() < 0.03 * before.q2.mean()


def test_a_table_of_a_chi2s_quantiles_gives_its_p_values_and_cuts():
    heights = np.linspace(100, 1600, TABLE_ROWS)[:, None]
    table = np.hstack([heights, np.exp(heights / 1000) * chi2.isf(TABLE_P_VALUES, 5)])[None]
    amplitude, rows = np.array([10, 150, 777, 1600, 9000.0]), np.zeros(5, int)
    scale = np.exp(amplitude.clip(100, 1600) / 1000)
    for p_value in 0.95, 0.6, 0.2, 0.1, 0.001:
        found = measured_p_values(table, rows, amplitude, scale * chi2.isf(p_value, 5))
        np.testing.assert_allclose(found, p_value, rtol=0.05)
        cuts = measured_cuts(table, rows, amplitude, 1 - p_value)
        np.testing.assert_allclose(measured_p_values(table, rows, amplitude, cuts), p_value)


def test_rows_from_calibrations_with_other_knots_and_modes_keep_their_models():
    cells, full = cells_with(7), full_model(7, "time")
    parts = [full, through_samples(cells, sample_times(cells, 25.0))]
    own, joined = [as_columns(part) | {"sample_times": part.times} for part in parts], {}
    for name, values in own[0].items():
        joined[name] = np.full((2, *values.shape[1:]), np.nan)
        for row, columns in enumerate(own):
            if name in columns:
                joined[name][(row, *map(slice, columns[name].shape[1:]))] = columns[name][0]
    both = templates_of(replace(cells[[0, 0]], carried=Carried(joined.get)))
    pulses, rows = pulses_of_model(full, 5), np.zeros(5, int)
    for row, part in enumerate(parts):
        np.testing.assert_allclose(both.fit(rows + row, pulses), part.fit(rows, pulses))


def test_a_model_survives_its_columns_and_damage_is_refused():
    model = full_model(7, "time")
    columns, pulses, rows = as_columns(model), pulses_of_model(model, 5), np.zeros(5, int)
    assert set(columns) <= set(names_of(Life.LEARNED)) - {"terms"}
    again = templates_of(cells_with(7, **columns))
    np.testing.assert_array_equal(again.fit(rows, pulses), model.fit(rows, pulses))
    assert templates_of(cells_with(7)) is None
    with pytest.raises(ValueError, match="without its template_knots"):
        templates_of(cells_with(7, **columns | {"template_knots": None}))
    with pytest.raises(ValueError, match="128 positive numbers in template_q2_table"):
        templates_of(cells_with(7, **columns | {"template_q2_table": np.ones((1, 5))}))
    with pytest.raises(ValueError, match="differ in their knots"):
        templates_of(cells_with(7, **columns | {"template": columns["template"][:, 1:]}))


def test_the_starting_template_follows_the_fine_pulse_or_else_the_derivative():
    fine, x = np.linspace(-200, 200, 4001), np.linspace(-75, 75, 61)[None]
    columns = pulse_columns(fine, 3 * bell(fine), cells_with(7).carried.get("sample_times"))
    assert columns["pulse_times"].shape[1] <= MOST_PULSE_POINTS
    for cells, error in (cells_with(7, **columns), 1e-4), (cells_with(7), 5e-3):
        model = pulses_of(cells, 25.0)
        np.testing.assert_allclose(model.usual_shape, cells.shape, atol=1e-12)
        np.testing.assert_allclose(model.shape([0], x), bell(x), atol=error)


def test_the_period_is_taken_from_a_derivative_that_is_in_another_unit():
    cells = cells_with(7, sample_times=None)
    per_sample = replace(cells, derivative=25 * cells.derivative)
    assert sample_times(cells, 25.0)[0, 1] == 25
    assert sample_times(per_sample, 25.0)[0, 1] == pytest.approx(1, rel=0.15)
    assert sample_times(per_sample, 2.0, is_stated=True)[0, 1] == 2
