"""Outliers, bad cells, timing, pooling and the verdicts, against the simulation's truth."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import Simulated, calibrate, column, measure_noise, rms, run, table_of

from ofcal.filtering import Settings, optimal_filter
from ofcal.filtering.quality.verdicts import amplitude_dependence
from ofcal.filtering.simulation import Detector
from ofcal.filtering.sums.cell_sums import CellSums
from ofcal.schemas import conditions_from_table
from ofcal.transforms.procedures.calibration import calibration, most_passes


def exponential(**scenario):
    return Simulated(40, 20_000, spectrum="exponential", **scenario)


@pytest.fixture(scope="module")
def clean_error():
    sim = exponential()
    return rms(sim.shape_errors(sim.calibrate()))


@pytest.mark.parametrize("fit", ["amplitude", "time"])
@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        ({"pileup": 0.05}, {}),
        ({"pileup": 0.2}, {}),
        ({"bursts": 0.05}, {}),
        ({"saturation": 1900}, {"saturation": 1900}),
        ({"saturation": 1900}, {}),
    ],
    ids=str,
)
def test_outliers_cost_less_than_a_factor_of_two(clean_error, scenario, options, fit):
    sim = exponential(**scenario)
    error = rms(sim.shape_errors(sim.calibrate(fit=fit, **options), fit))
    print(f"error {error:.2e}, clean {clean_error:.2e}")
    assert error < min(2 * clean_error, 1.5e-4)


def test_without_rejection_pileup_ruins_the_shape_and_the_result_says_so():
    sim = Simulated(5, 20_000, spectrum="exponential", pileup=0.05)
    result = sim.calibrate(fit="amplitude", refine=0)
    assert rms(sim.shape_errors(result, "amplitude")) == pytest.approx(2129e-5, rel=0.5)
    assert not column(result, "chi2_restored").any()
    assert result.warnings


def test_no_cell_of_many_is_captured_by_its_pileup():
    sim = Simulated(500, 1500, spectrum="exponential", pileup=0.2)
    result = sim.calibrate()
    assert abs(sim.shape_errors(result) / column(result, "psi_error")).max() < 6


@pytest.mark.parametrize("start", ["poor", "flat"])
def test_rejection_works_from_a_bad_start(start):
    sim = Simulated(10, 20_000, spectrum="exponential", pileup=0.1)
    poor = np.tile([0.3, 1, 0.8, 0.4, 0.1], (10, 1))
    conditions = sim.conditions(shape=poor, derivative=None)
    shape = column(calibrate(sim.events, conditions, flat=start == "flat"), "shape")
    a = sim.predicted_filter().a
    h = sim.detector.shape
    assert rms(shape / np.vecdot(a, shape)[:, None] - h / np.vecdot(a, h)[:, None]) < 1.5e-4


def test_clean_data_is_read_twice_and_left_alone():
    sim, passes = Simulated(50, 2000, spread=0.005), []
    result = sim.calibrate(passes=passes)
    assert len(passes) == 2
    assert result.constants.equals(sim.calibrate(refine=0).constants)


def test_outliers_cost_one_more_pass_and_clean_cells_beside_them_nothing():
    sim, passes = Simulated(100, 2000, pileup=0.05), []
    clean = Simulated(100, 2000, seed=1)
    sim.samples[sim.cell < 10] = clean.samples[sim.cell < 10]
    result = sim.calibrate(passes=passes)
    assert [len(made.keys) for made in passes] == [100, 100, 90]
    assert result.constants[:10].equals(clean.calibrate(refine=0).constants[:10])


def test_refine_bounds_the_corrections_and_an_unconfirmed_shape_says_so():
    sim, passes = Simulated(5, 5000, jitter=3, pileup=0.05), []
    unknown = sim.conditions(shape=None, derivative=None)
    results = [
        calibrate(sim.events, unknown, passes=made, flat=True, fit="time", refine=refine)
        for refine, made in ((1, passes), (8, None))
    ]
    assert len(passes) == 4 <= most_passes(Settings(flat=True, refine=1))
    assert any("not settled" in reason for reason in column(results[0], "reason"))
    assert not any(column(results[1], "reason"))


@pytest.mark.parametrize("distortion", [0.01, 1])
def test_one_giant_pulse_does_not_take_over(distortion):
    sim = Simulated(1, 2000, spectrum="exponential", rounding=False)
    sim.samples[0] = 1000 + 1e7 * (sim.detector.shape[0] + distortion * np.array([0, 1, 0, -1, 1]))
    assert abs(sim.shape_errors(sim.calibrate())).max() < 1e-3
    assert abs(sim.shape_errors(sim.calibrate(refine=0))).max() > 5e-3


def test_a_giant_pulse_of_the_right_shape_but_late_does_not_set_the_time():
    sim = Simulated(1, 2000, spectrum="exponential", rounding=False)
    sim.samples[0] = 1000 + 1e5 * (sim.detector.shape[0] - sim.detector.derivative[0])
    offsets = [column(sim.calibrate(refine=n), "time_offset")[0] for n in (0, 8)]
    assert offsets == pytest.approx([1.41, 0.47], abs=0.04)


def test_pulses_that_differ_are_not_taken_for_understated_noise():
    effects = {"arrival": 6, "nonlinearity": 0.05, "variation": 0.02, "pileup": 0.05}
    result = Simulated(100, 1500, **effects).calibrate()
    assert not any("settled" in reason for reason in column(result, "reason"))
    assert column(result, "n_used").min() > 1300


def test_absurd_values_stay_in_their_cell():
    sim = Simulated(2, 1000, rounding=False)
    clean = sim.calibrate()
    sim.samples[0] = 1e300 * sim.detector.shape[0]
    for refine, status in ((8, "ok"), (0, "too_few_events")):
        result = sim.calibrate(refine=refine)
        assert column(result, "status").tolist() == [status, "ok"]
        assert_allclose(column(result, "shape")[1], column(clean, "shape")[1], rtol=1e-12)


def test_saturation_in_any_sample_excludes_the_event():
    sim = Simulated(2, 3000, saturation=3000)
    sim.samples[:10, 0] = 3000
    result = sim.calibrate(saturation=3000)
    assert result.counts["saturated"] == (sim.samples >= 3000).any(axis=1).sum() > 1000
    assert rms(sim.shape_errors(result)) < 2e-4


@pytest.mark.parametrize("saturation", [0, 4095])
def test_negative_pulses_in_unsigned_counts(saturation):
    sim = Simulated(2, 3000, saturation=3500)
    expected = sim.calibrate(saturation=3500)
    events = table_of(cell_id=sim.cell, samples=(3500 - sim.samples).astype(np.uint16))
    conditions = sim.conditions(pedestal=[2500.0] * 2)
    result = calibrate(events, conditions, polarity="negative", saturation=saturation)
    assert result.counts == expected.counts
    assert_allclose(column(result, "shape"), column(expected, "shape"), rtol=1e-12)
    assert "--polarity negative" in " ".join(calibrate(events, conditions).warnings)


def test_each_kind_of_bad_cell_gets_its_status_and_reason():
    sim = Simulated(12, 1000)
    rng, healthy = np.random.default_rng(0), sim.calibrate()
    sim.samples[sim.cell == 1] = 0
    sim.samples[sim.cell == 2] = 2047
    sim.samples[sim.cell == 3] += rng.normal(0, 40, (1000, 5)).astype(np.int16)
    sim.samples[sim.cell == 4] = rng.normal(1000, 5, (1000, 5))
    lags = np.tile(sim.detector.autocorrelation, (12, 1))
    lags[5] = [1, 0.9, -0.9, 0, 0]
    sigma = np.where(sim.ids == 6, -1, 5.0)
    conditions = sim.conditions(bad=sim.ids == 0, autocorrelation=lags, sigma=sigma)
    result = calibrate(sim.events, conditions.filter(sim.ids != 7))
    expected = [
        ("bad_channel", "marked bad"),
        ("bad_channel", "dead"),
        ("bad_channel", "stuck"),
        ("bad_channel", "noisy"),
        ("too_few_events", "dead, or not illuminated"),
        ("bad_conditions", "positive definite"),
        ("bad_conditions", "sigma"),
        ("no_conditions", "no row"),
        *[("ok", "")] * 4,
    ]
    for row, (status, words) in zip(result.constants.to_pylist(), expected, strict=True):
        assert (row["status"], words in row["reason"]) == (status, True)
        assert row["n_events"] == 1000
        assert (row["ofc_a"] is None) == status.endswith("conditions")
    assert np.array_equal(column(result, "shape")[:5], sim.detector.predicted_shape[:5])
    assert_allclose(column(result, "ofc_a")[:5], sim.predicted_filter().a[:5])
    assert result.constants[8:].equals(healthy.constants[8:])
    counts = dict(result.counts)
    assert counts.pop("rows_read") == sum(counts.values()) == 12_000
    assert [counts[n] for n in ("bad_channel", "bad_conditions", "no_conditions")] == [
        4000,
        2000,
        1000,
    ]
    for name in ("before", "after"):
        assert np.array_equal(column(result.histograms, name).sum(1), column(result, "n_selected"))


@pytest.mark.parametrize("stuck_run", [0, 1])
def test_a_run_in_which_a_cell_was_stuck_leaves_no_trace_in_its_shape(stuck_run):
    runs, state = [Simulated(1, 2000, seed) for seed in range(3)], CellSums()
    runs[stuck_run].samples[:] = 3000
    for sim in runs:
        procedure = calibration(conditions_from_table(sim.conditions()), Settings(), state)
        result = run(procedure, sim.events, 5)
        state = result.state
    assert abs(sim.shape_errors(result)).max() < 2e-4
    assert result.counts["outlier"] == pytest.approx(2000, abs=3)


def test_noise_that_passes_a_low_threshold_is_not_taken_for_pulses():
    result = Simulated(1, 50_000, empty=1).calibrate(threshold=1)
    assert column(result, "n_selected") > 1000
    assert "mostly noise" in column(result, "reason")[0]
    assert not column(result, "psi").any()


@pytest.mark.parametrize(
    ("wrong", "options"),
    [(True, {}), (True, {"keep_time": True}), (False, {"flat": True, "fit": "time"})],
    ids=["corrected", "with the time kept", "learned after a flat start"],
)
def test_the_derivative_comes_from_the_data(wrong, options):
    sim = Simulated(4, 20_000, jitter=1, pileup=0.05)
    true = sim.detector
    derivative = true.derivative * [1.1, 0.9, 1.1, 0.9, 1.1]
    given = (
        sim.conditions(derivative=derivative)
        if wrong
        else sim.conditions(shape=None, derivative=None)
    )
    result, good = calibrate(sim.events, given, **options), sim.truth.kind == 0

    def mean_q2(shape, derivative):
        ofc = optimal_filter(shape, sim.covariance, derivative)[sim.cell[good]]
        return ofc.quality_factor(sim.samples[good] - 1000.0).mean()

    best = mean_q2(true.shape, true.derivative)
    learned = mean_q2(column(result, "shape"), column(result, "derivative"))
    print(f"mean Q² {learned:.3f}, true {best:.3f}, wrong {mean_q2(true.shape, derivative):.3f}")
    assert mean_q2(true.shape, derivative) > 1.3 * best
    assert learned == pytest.approx(best, rel=0.02)
    assert column(result, "derivative_corrected").all()


def test_without_jitter_pileup_is_not_mistaken_for_the_derivative():
    sim = Simulated(10, 5000, pileup=0.2)
    for refine in (0, 8):
        assert np.array_equal(
            column(sim.calibrate(refine=refine), "derivative"), sim.detector.derivative
        )


def test_the_time_offset_is_absorbed_or_kept():
    sim = Simulated(200, 500, spectrum="gaussian")
    offset = sim.predicted_filter().time(sim.detector.shape)
    for keep_time in (False, True):
        result = sim.calibrate(keep_time=keep_time)
        pulls = (column(result, "time_offset") - offset) / column(result, "time_offset_error")
        assert rms(pulls) == pytest.approx(1, abs=0.15)
        after = optimal_filter(
            column(result, "shape"), sim.covariance, column(result, "derivative")
        )
        assert after.time(sim.detector.shape).mean() == pytest.approx(0.44 * keep_time, abs=0.005)
        assert_allclose(sim.predicted_filter().amplitude(column(result, "shape")), 1)


@pytest.mark.parametrize("donors", [60, 0], ids=["with full cells", "all sparse"])
def test_sparse_cells_are_pooled_with_an_honest_error(donors):
    sim = Simulated(400, 300, spread=0.002, pileup=0.03)
    sparse = sim.ids >= donors
    keep = ~sparse[sim.cell] | (np.arange(len(sim.cell)) < 400 * 12)
    keep &= sim.cell != 399
    group = pa.array(["barrel"] * 397 + [None, "alone", "barrel"])
    result = calibrate(sim.events.filter(keep), sim.conditions(group=group))
    status = column(result, "status")
    assert status.tolist() == ["ok"] * donors + ["pooled"] * (397 - donors) + [
        "too_few_events"
    ] * 2 + ["pooled"]
    errors = sim.shape_errors(result)[status == "pooled"]
    assert rms(errors) < 0.0025 < rms(sim.detector.shape - sim.detector.predicted_shape) / 2
    assert rms(errors / column(result, "psi_error")[status == "pooled"]) == pytest.approx(
        1, abs=0.15
    )
    assert_allclose(sim.predicted_filter().amplitude(column(result, "shape")), 1)
    seen = slice(donors, 397)
    assert (
        np.median(column(result, "q2_mean_after")[seen] / column(result, "q2_mean_before")[seen])
        < 0.7
    )


def test_understated_noise_does_not_let_pile_up_teach_the_shape():
    sim = Simulated(60, 3000, spectrum="exponential", pileup=0.05)
    result = calibrate(sim.events, sim.conditions(sigma=sim.detector.sigma / 1.5))
    assert rms(sim.shape_errors(result)) < 1.2 * rms(sim.shape_errors(sim.calibrate()))


def test_gains_and_phases_are_cells_of_their_own_and_pools_of_their_own():
    base = Detector.make(4, np.random.default_rng(0), spread=0)
    sim = Simulated(4, 2000, detector=replace(base, shape=base.shape + 0.01 * np.eye(4, 5)))
    key = {"gain": sim.cell // 2, "phase": (sim.cell % 2 * 0.1).astype(np.float32)}
    events = table_of(cell_id=np.full(len(sim.cell), 7), samples=sim.samples, **key)
    conditions = pa.concat_tables(
        sim.conditions(cell_id=[i] * 4, gain=[0, 0, 1, 1], phase=[0, 0.1, 0, 0.1], group=["a"] * 4)
        for i in (7, 8)
    )
    result = calibrate(events, conditions)
    assert column(result, "status").tolist() == ["ok"] * 4 + ["pooled"] * 4
    assert column(result, "phase").tolist() == [0, 0.1] * 4
    expected = sim.detector.shape / sim.predicted_filter().amplitude(sim.detector.shape)[:, None]
    assert_allclose(column(result, "shape"), np.tile(expected, (2, 1)), atol=3e-4)


def test_verdicts_and_the_cut():
    sim = Simulated(4, 20_000, rounding=False)
    rng, amplitude = np.random.default_rng(0), sim.truth.amplitude[:, None]
    sim.samples[sim.cell == 1] += (4e-6 * amplitude**2 * [0, 1, -1, 1, 0])[sim.cell == 1]
    sim.samples[sim.cell == 2] += rng.normal(0, 4, (20_000, 5))
    spoiled = (sim.cell == 3) & (rng.random(len(sim.cell)) < 0.05)
    sim.samples[spoiled, 4] += 500
    result = sim.calibrate(efficiency=0.99)
    assert column(result, "chi2_restored").tolist() == [True, False, False, True]
    assert column(result, "amplitude_dependent").tolist() == [False, True, False, False]
    assert column(result, "q2_cut")[0] == pytest.approx(stats.chi2.isf(0.01, 3))
    ofc = optimal_filter(column(result, "shape"), sim.covariance, column(result, "derivative"))
    passed = ofc[sim.cell].quality_factor(sim.samples - 1000) < column(result, "q2_cut")[sim.cell]
    for cell in range(4):
        assert passed[(sim.cell == cell) & ~spoiled].mean() == pytest.approx(0.99, abs=0.008)
    assert not passed[spoiled].any()


def test_the_amplitude_test_is_calibrated():
    sim = Simulated(500, 400, spectrum="gaussian")
    ofc = optimal_filter(sim.detector.shape, sim.covariance, sim.detector.derivative)
    s = sim.samples.reshape(400, 500, 5) - 1000.0
    a = ofc.amplitude(s)[:, :, None]
    trend = np.concatenate([a**0, a, a**2, s, a * s], axis=2).sum(axis=0)
    p_values, dependent = amplitude_dependence(trend, ofc, np.ones(500))
    assert not dependent.any()
    assert stats.kstest(p_values, "uniform").statistic < 0.08


def test_a_pedestal_that_was_not_subtracted_gets_a_hint():
    for scenario in ({}, {"empty": 0.9}):
        sim = Simulated(3, 2000, **scenario)
        assert "pedestal" in calibrate(sim.events, sim.conditions(pedestal=None)).warnings[-1]
    assert not calibrate(sim.events, sim.conditions(pedestal=None), fit="time,pedestal").warnings


def test_a_flat_start_gets_the_pedestal_hint_only_when_there_is_one():
    sim = Simulated(3, 2000, spectrum="gaussian")
    subtracted = table_of(cell_id=sim.cell, samples=sim.samples - 1000)
    lifted = table_of(cell_id=sim.cell, samples=sim.samples + 30_000.0)
    conditions = sim.conditions(pedestal=None)
    assert not calibrate(subtracted, conditions, flat=True).warnings
    for events in (sim.events, lifted):
        assert "may not be subtracted" in calibrate(events, conditions, flat=True).warnings[-1]


@pytest.mark.parametrize("order", ["shuffled", "pulses first", "pulses last"])
@pytest.mark.parametrize("spectrum", ["exponential", "gaussian"])
def test_noise_is_measured_through_stray_pulses(order, spectrum):
    sim = Simulated(4, 20_000, spread=0.005, empty=0.85, spectrum=spectrum)
    rank = {"shuffled": 0, "pulses first": -1, "pulses last": 1}[order] * sim.truth.amplitude
    table = measure_noise(sim.events.take(np.argsort(rank, kind="stable"))).table
    assert_allclose(column(table, "pedestal"), sim.detector.pedestal, atol=0.12)
    assert_allclose(column(table, "sigma"), sim.detector.sigma, rtol=0.015)
    assert_allclose(column(table, "autocorrelation") - sim.detector.autocorrelation, 0, atol=0.035)
    reference = measure_noise(sim.events).table
    assert_allclose(column(table, "covariance"), column(reference, "covariance"), rtol=1e-10)


def test_plain_noise_is_numpys_covariance_even_on_a_huge_pedestal():
    sim = Simulated(1, 500, empty=1, rounding=False)
    events = table_of(cell_id=sim.cell, samples=sim.samples + 1e8)
    table = measure_noise(events, refine=0).table
    assert_allclose(column(table, "covariance")[0], np.cov(sim.samples.T).ravel(), atol=1e-6)


@pytest.mark.parametrize(("rail", "saturation"), [(0, 0), (0, 4095), (4095, 4095), (100, 100)])
def test_noise_under_negative_polarity_leaves_out_only_records_at_a_rail(rail, saturation):
    sim = Simulated(1, 500, empty=1)
    sim.samples[:50, 2] = rail
    table = measure_noise(sim.events, refine=0, polarity="negative", saturation=saturation).table
    assert column(table, "n_used") == 450
    assert_allclose(column(table, "covariance")[0], np.cov(sim.samples[50:].T).ravel())


def test_noise_of_a_very_quiet_adc_keeps_its_rare_counts():
    samples = np.rint(np.random.default_rng(0).normal(100, 0.25, (20_000, 5))).astype(np.int16)
    table = measure_noise(table_of(cell_id=np.zeros(len(samples), int), samples=samples)).table
    assert column(table, "sigma") == pytest.approx(samples.std(), rel=1e-3)


def test_noise_flags_dead_stuck_noisy_and_sparse_cells():
    sim = Simulated(7, 300, empty=1)
    sim.samples[sim.cell == 0] = 0
    sim.samples[sim.cell == 1] = 1023
    sim.samples[sim.cell == 2] = (sim.samples[sim.cell == 2] - 1000) * 20 + 1000
    sim.samples[sim.cell == 3, 4] = sim.samples[sim.cell == 3, 3]
    table = measure_noise(sim.events.filter((sim.cell != 4) | (np.arange(2100) < 70))).table
    assert column(table, "status").tolist() == [
        *["bad_channel"] * 3, "bad_conditions", "too_few_events", "ok", "ok"
    ]  # fmt: skip
    assert [reason[:5] for reason in column(table, "reason")[:3]] == ["dead:", "stuck", "noisy"]
    assert column(table, "bad").tolist() == [True] * 3 + [False] * 4
