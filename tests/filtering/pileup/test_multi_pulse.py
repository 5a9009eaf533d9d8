"""`Reconstructor` against least squares and the simulation's truth."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import rms, table_of
from support.recorded import Digitiser, calibrate_files, write_records
from support.trains import (
    BIPOLAR,
    PEDESTAL,
    UNIPOLAR,
    measured,
    model_of,
    reconstruct,
    records_of,
    shapes_of,
    with_columns,
)

from ofcal.filtering import Settings
from ofcal.filtering.pileup.single_pulse import p_values
from ofcal.filtering.template.stored import as_columns
from ofcal.schemas import conditions_from_table
from ofcal.transforms.procedures.passing import hints


def test_p_values_are_those_of_a_chi2():
    q2, ndf = (
        part.ravel() for part in np.meshgrid(np.geomspace(1e-3, 900, 40), np.arange(1.0, 64))
    )
    assert_allclose(p_values(q2, ndf), stats.chi2.sf(q2, ndf), rtol=1e-10)
    odd = p_values(np.array([np.nan, np.inf, 1.0]), np.array([3.0, 3, 0]))
    assert_allclose(odd, [np.nan, 0, np.nan])


def test_events_find_their_rows_among_many_cells():
    rng = np.random.default_rng(0)
    ids = rng.choice(1 << 40, 50_000, replace=False)
    known = {"shape": np.ones((40_000, 5)), "sigma": np.ones(40_000), "pedestal": np.arange(4e4)}
    which = rng.integers(len(ids), size=80_000)
    table = table_of(cell_id=ids[:40_000], **known)
    found = reconstruct(np.zeros((len(which), 5)), table, False, ids[which])
    assert_allclose(found["amplitude"], np.where(which < 40_000, -which, np.nan))
    assert found["counts"]["no_conditions"] == (which >= 40_000).sum()


def test_q2_is_that_of_least_squares_on_the_pulses_that_are_written():
    records, true = records_of(UNIPOLAR, 0.2, 300)
    found = reconstruct(records, shapes_of(UNIPOLAR), fit="amplitude")
    assert 0.5 < np.mean([len(others) for others in found["other_delays"]]) < 2
    for event, record in enumerate(records - PEDESTAL):
        design = UNIPOLAR.at(np.append(0, found["other_delays"][event])).T
        values = np.linalg.lstsq(design, record)[0]
        assert found["q2"][event] == pytest.approx(
            ((record - design @ values) ** 2).sum(), abs=1e-2
        )
        assert found["ndf"][event] == 7 - design.shape[1]
        errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))[1:]
        assert (found["other_amplitudes"][event] > 0).all()
        assert (abs(found["other_amplitudes"][event] - values[1:]) < errors).all()
    assert (found["sum_x2"] >= found["q2"] - 1e-6).all()
    assert rms(found["amplitude"] - true) < 2


@pytest.mark.parametrize(
    ("pulse", "occupancy", "share"),
    [(UNIPOLAR, 0.1, 0.5), (UNIPOLAR, 0.5, 0.8), (BIPOLAR, 0.3, 0.75)],
)
def test_the_fit_beats_the_best_linear_filter(pulse, occupancy, share):
    records, true = records_of(pulse, occupancy, 3000)
    conditions = measured(pulse, occupancy)
    linear = reconstruct(records, conditions, False, fit="amplitude")["amplitude"]
    found = reconstruct(records, conditions)
    error = found["amplitude"] - true
    assert rms(error) < share * np.std(linear - true)
    assert abs(error.mean()) < 0.25 * rms(error)
    assert rms(error / found["amplitude_error"]) == pytest.approx(1.1, abs=0.25)
    assert found["q2"].sum() / found["ndf"].sum() == pytest.approx(1, abs=0.15)
    assert not found["counts"]["far_unknown"]


def test_clean_records_lose_almost_nothing():
    records, true = records_of(UNIPOLAR, 0, 3000)
    plain = reconstruct(records, shapes_of(UNIPOLAR), False, fit="amplitude")
    found = reconstruct(records, shapes_of(UNIPOLAR))
    assert rms(found["amplitude"] - true) < 1.05 * rms(plain["amplitude"] - true)
    assert found["passed"].mean() > 0.995
    assert not found["counts"]["far_unknown"] + found["counts"]["guessed"]


def test_a_long_tail_without_measured_pileup_or_a_template_is_noted():
    table = shapes_of(BIPOLAR).drop_columns(["pulse_times", "pulse_values"])
    counts = reconstruct(records_of(BIPOLAR, 0, 10)[0], table)["counts"]
    assert counts["far_unknown"] == counts["guessed"] == 10


def test_a_large_pulse_off_its_time_is_not_taken_for_two():
    record = PEDESTAL + 1000 * UNIPOLAR.at(np.array([0.5]))
    found = reconstruct(record, shapes_of(UNIPOLAR))
    assert found["amplitude"][0] == pytest.approx(1000, abs=1)
    assert found["time"][0] == pytest.approx(0.5, abs=0.02)
    assert not len(found["other_amplitudes"][0])


def test_triggers_measured_without_shapes_and_negative_pulses_serve_as_well():
    records, true = records_of(UNIPOLAR, 0.3, 2000)
    usual = reconstruct(records, measured(UNIPOLAR, 0.3))["amplitude"]
    mirrored = measured(UNIPOLAR, 0.3, sign=-1)
    found = reconstruct(2 * PEDESTAL - records, mirrored, polarity="negative")["amplitude"]
    assert rms(found - true) == pytest.approx(rms(usual - true), rel=0.05)
    later = measured(UNIPOLAR, 0.3, with_shapes=False)
    assert "random_records" in later.column_names
    found = reconstruct(records, later)["amplitude"]
    assert rms(found - true) == pytest.approx(rms(usual - true), rel=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_saturated_record_is_fitted_on_its_other_samples(sign):
    lags, rng = np.array([1, 0.4, 0.1, 0, 0, 0, 0]), np.random.default_rng(0)
    covariance = lags[abs(np.arange(7) - np.arange(7)[:, None])]
    pulses = rng.uniform(1000, 1800, (51, 1)) * UNIPOLAR.at(np.zeros(1)) + rng.normal(size=(51, 7))
    pulses[-1] = 900
    table = with_columns(shapes_of(UNIPOLAR), autocorrelation=lags[None], pedestal=[2000.0])
    options = {"saturation": 2000 + sign * 900, "polarity": "positive" if sign > 0 else "negative"}
    found = reconstruct(2000 + sign * np.minimum(pulses, 900), table, False, **options)
    assert set(found["status"]) == {"saturated"}
    assert not found["passed"].any()
    assert np.isnan(found["amplitude"][-1])
    assert found["counts"]["unmeasured"] == 1
    columns = np.column_stack([UNIPOLAR(UNIPOLAR.sampled), -UNIPOLAR.slope(UNIPOLAR.sampled)])
    for event, pulse in enumerate(pulses[:-1]):
        kept = pulse < 900
        unit = np.linalg.inv(np.linalg.cholesky(covariance[kept][:, kept]))
        values, q2, *_ = np.linalg.lstsq(unit @ columns[kept], unit @ pulse[kept])
        expected = [values[0], values[1] / values[0], q2[0], stats.chi2.sf(q2[0], kept.sum() - 2)]
        names = ("amplitude", "time", "q2", "p_value")
        assert_allclose([found[name][event] for name in names], expected, rtol=1e-5)


def test_saturation_and_pileup_together():
    records, true = records_of(UNIPOLAR, 0.1, 1000, amplitudes=(500, 1500))
    found = reconstruct(np.minimum(records, 1000), measured(UNIPOLAR, 0.1), saturation=1000)
    assert 0.4 < (found["status"] == "saturated").mean() < 0.8
    assert np.quantile(abs(found["amplitude"] / true - 1), 0.9) < 0.01


def test_an_arrival_model_is_applied_and_finds_second_pulses_at_any_time():
    table = with_columns(shapes_of(UNIPOLAR), **as_columns(model_of(UNIPOLAR)))
    rng = np.random.default_rng(0)
    time, delay = rng.uniform(-15, 15, 200), rng.uniform(30, 60, 200) * rng.choice([-1, 1], 200)
    alone = PEDESTAL + 1000 * UNIPOLAR.at(time) + rng.normal(size=(200, 7))
    for multi_pulse in (False, True):
        found = reconstruct(alone, table, multi_pulse)
        assert rms(found["amplitude"] - 1000) < 1.5
        assert rms(found["time"] - time) < 0.1
        assert np.median(found["sum_x2"] / found["q2"]) == pytest.approx(1, abs=0.01)
    clipped = reconstruct(np.minimum(alone, 900), table, False, saturation=900)
    assert np.median(abs(clipped["amplitude"] - 1000)) < 3

    both = alone + 200 * UNIPOLAR.at(time + delay)
    assert np.median(abs(reconstruct(both, table, False)["amplitude"] - 1000)) > 10
    found = reconstruct(both, table)
    assert np.median(abs(found["amplitude"] - 1000)) < 2
    one = np.array([len(others) == 1 for others in found["other_delays"]])
    assert one.mean() > 0.9
    assert np.median(abs(np.concatenate(found["other_delays"][one]) - delay[one])) < 0.5
    assert np.median(np.concatenate(found["other_amplitudes"][one])) == pytest.approx(200, abs=2)


def test_variation_is_not_taken_for_other_pulses():
    model, late = model_of(UNIPOLAR), np.full(1, 25.0)
    mode = 0.02 * np.pad(UNIPOLAR(model.knots - late), ((0, 0), (1, 1)))
    curves = np.concatenate([model.curves[:, :3], mode[None]], axis=1)
    model = replace(model, curves=curves, terms=np.array([[False, False, True]]))
    rng, table = np.random.default_rng(0), with_columns(shapes_of(UNIPOLAR), **as_columns(model))
    varied = (
        UNIPOLAR(UNIPOLAR.sampled)
        + rng.normal(size=(300, 1)) * model.modes(np.zeros(1, int), model.times)[0]
    )
    records = PEDESTAL + 1000 * varied + rng.normal(size=(300, 7))
    fixed, found = (reconstruct(records, t, fit="amplitude") for t in (shapes_of(UNIPOLAR), table))
    assert fixed["passed"].mean() < 0.7
    assert found["passed"].mean() > 0.95
    assert np.mean([len(others) for others in found["other_amplitudes"]]) < 0.1


def test_rows_that_pass_only_by_a_loosened_cut_are_counted():
    records = PEDESTAL + 3 * np.random.default_rng(0).normal(size=(500, 7))
    for restored in (False, True):
        judged = {"q2_cut": [500.0], "ndf": [5], "chi2_restored": pa.array([restored])}
        found = reconstruct(records, with_columns(shapes_of(UNIPOLAR), **judged), False)
        assert found["passed"].all()
        beyond = (found["q2"] > stats.chi2.isf(1e-3, 5)).sum()
        assert found["counts"]["loosened"] == (0 if restored else beyond)


def test_among_crossings_the_arrival_time_is_held_to_those_seen():
    model = replace(model_of(UNIPOLAR), typical=np.array([[-6.4, 0, 6.4]]))
    table = with_columns(measured(UNIPOLAR, 0.3), **as_columns(model))
    rng, pileup = np.random.default_rng(0), records_of(UNIPOLAR, 0.3, 1000, (0, 1e-9))[0]
    true, time = rng.uniform(10, 400, 1000), rng.uniform(-8, 8, 1000)
    records = pileup + true[:, None] * UNIPOLAR.at(time)
    found, fixed = (reconstruct(records, t) for t in (table, measured(UNIPOLAR, 0.3)))
    assert rms(found["amplitude"] - true) < 0.5 * rms(fixed["amplitude"] - true)
    assert np.median(abs(found["time"] - time)) < 0.5


@pytest.mark.parametrize("modelled", [False, True])
@pytest.mark.parametrize("delay", [-50.0, 50.0])
def test_a_later_pulse_has_a_positive_delay_among_crossings(modelled, delay):
    table = with_columns(shapes_of(UNIPOLAR), pileup_noise=[1e-3])
    table = with_columns(table, **as_columns(model_of(UNIPOLAR)) if modelled else {})
    record = PEDESTAL + [1000, 300] @ UNIPOLAR.at(np.array([2.0 * modelled, delay]))
    found = reconstruct(record[None], table)
    assert found["other_delays"][0].tolist() == [delay]
    assert found["other_amplitudes"][0][0] == pytest.approx(300, abs=2)
    assert found["time"][0] == pytest.approx(2.0 * modelled, abs=0.3)


@pytest.mark.parametrize(
    ("jitter", "stated", "warns"),
    [(0, None, False), (0.2, None, False), (1, None, True), (1, 1, False)],
)
def test_the_errors_of_large_pulses_allow_for_jitter(jitter, stated, warns):
    rng, pileup = np.random.default_rng(0), records_of(UNIPOLAR, 0.2, 2000, (0, 1e-9))[0]
    true, time = rng.uniform(400, 700, 2000), rng.normal(0, jitter, 2000)
    table = with_columns(measured(UNIPOLAR, 0.3), **{"time_jitter": [stated]} if stated else {})
    found = reconstruct(pileup + true[:, None] * UNIPOLAR.at(time), table)
    told = hints(conditions_from_table(table), found["counts"], Settings())
    assert any("time_jitter" in text for text in told) == warns
    if not warns:
        assert rms((found["amplitude"] - true) / found["amplitude_error"]) < 1.4


@pytest.fixture(scope="module")
def long_records(tmp_path_factory):
    """A digitiser, and a function that gives the multi-pulse fit of its pulses (P, e) in noise."""
    digitiser = Digitiser(length=160, onset=50, jitter=2, heights=(200, 2000))
    path = tmp_path_factory.mktemp("long") / "clean.parquet"
    constants = calibrate_files([write_records(path, digitiser.records(600)[0])]).constants

    def fit(heights, times):
        pulses = (heights[:, :, None] * digitiser.pulse(times[:, :, None])).sum(axis=0)
        records = np.random.default_rng(1).normal(digitiser.pedestal + pulses, digitiser.white)
        return reconstruct(records, constants)

    return fit


def test_a_second_pulse_in_a_long_record_fits_as_well_as_the_first(long_records):
    rng = np.random.default_rng(0)
    time, delay = rng.uniform(-2, 2, 150), rng.uniform(8, 40, 150)
    found = long_records(np.outer([2000, 1000], np.ones(150)), np.array([time, time + delay]))
    assert found["passed"].mean() > 0.9
    assert np.median(found["q2"] / found["ndf"]) < 1.2
    assert rms(found["amplitude"] / 2000 - 1) < 0.005
    assert np.median(abs([delays[0] for delays in found["other_delays"]] - delay)) < 0.1


def test_the_triggered_pulse_is_reported_though_a_larger_one_follows(long_records):
    rng = np.random.default_rng(0)
    time, delay = rng.uniform(-2, 2, 150), rng.uniform(6, 9, 150)
    own, other = rng.uniform(200, 600, 150), rng.uniform(800, 1500, 150)
    found = long_records(np.array([own, other]), np.array([time, time + delay]))
    passed = found["passed"]
    assert passed.mean() > 0.7
    assert abs(found["amplitude"] / own - 1)[passed].max() < 0.15
    assert rms(((found["amplitude"] - own) / found["amplitude_error"])[passed]) < 1.5
    assert np.std((found["time"] - time)[passed]) < 0.3
    assert (
        np.median(abs([delays[0] for delays in found["other_delays"][passed]] - delay[passed]))
        < 0.2
    )


def test_of_two_pulses_in_time_for_the_trigger_only_the_first_can_pass():
    model = replace(model_of(UNIPOLAR), typical=np.array([[-16.0, 0, 16]]))
    table = with_columns(shapes_of(UNIPOLAR), **as_columns(model))
    records = PEDESTAL + [[1000, 400], [400, 1000]] @ UNIPOLAR.at(np.array([-19.0, 19.0]))
    found = reconstruct(records, table)
    assert found["status"].tolist() == ["ok", "ambiguous"]
    assert_allclose(found["amplitude"], 1000, atol=5)
