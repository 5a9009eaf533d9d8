"""The pulse model, learned by the calibration procedure, against the simulation's truth."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from scipy.stats import chi2, kstest
from support import Simulated, calibrate, column, public_data, run, table_of

from ofcal.filtering import Settings
from ofcal.filtering.fit import FITS
from ofcal.filtering.simulated_pulse import Pulse
from ofcal.filtering.simulation import Detector
from ofcal.filtering.sums.cell_sums import CellSums
from ofcal.filtering.template import draw
from ofcal.filtering.template.columns import pulse_columns
from ofcal.filtering.template.start import pulses_of
from ofcal.pipeline.comparison import compare_constants
from ofcal.schemas import conditions_from_table
from ofcal.transforms.procedures.calibration import calibration, most_passes
from ofcal.transforms.procedures.prepare import cells_of

FULL = "arrival,nonlinear,variation"
ALL = {"arrival": 12, "nonlinearity": 0.08, "variation": 0.02}
SMOOTH = Pulse.of_scintillator(25, 45)


@pytest.fixture(autouse=True)
def small_draws(monkeypatch):
    """With 512 drawn pulses, a few thousand events also exercise the pass that refines."""
    monkeypatch.setattr(draw, "MOST_DRAWN", 4000)


def simulated(events, seed=0, cells=1, **scenario):
    detector = Detector.make(cells, np.random.default_rng(0), 7, spread=0)
    return Simulated(cells, events, seed, detector=detector, **scenario)


def models(result):
    cells = cells_of(conditions_from_table(result.constants), result.settings.fitted)
    return pulses_of(cells, result.settings.period)


def fitted(result, data):
    return models(result).fit(data.cell, data.samples - data.detector.pedestal[data.cell, None])


def distances(result, data, parts=4):
    """The KS distances from a χ² of the good events' Q², in parts of the spectrum."""
    good = np.flatnonzero((data.truth.kind == 0) & (data.truth.amplitude > 30))
    q2 = fitted(result, data).q2[good[np.argsort(data.truth.amplitude[good])]]
    law = chi2(column(result, "ndf")[0])
    return np.array([kstest(part, law.cdf)[0] for part in np.array_split(q2, parts)])


@pytest.mark.parametrize(
    ("model", "scenario"),
    [
        ("arrival", {"arrival": 12}),
        ("nonlinear", {"nonlinearity": 0.05}),
        ("variation", {"variation": 0.02}),
        ("nonlinear,variation", {"nonlinearity": 0.05, "variation": 0.02}),
        (FULL, ALL),
        (FULL, ALL | {"spectrum": "exponential"}),
        (FULL, {}),
    ],
)
def test_q2_of_new_events_is_a_chi2_in_every_quarter_of_the_spectrum(model, scenario):
    data, passes = simulated(10_000, **scenario), []
    result = data.calibrate(model=model, passes=passes)
    assert result.constants["terms"].to_pylist() == [model]
    assert distances(result, simulated(40_000, 1, **scenario)).max() < 0.035
    assert column(result, "chi2_restored").all()
    assert len(passes) <= most_passes(result.settings)
    assert column(data.calibrate(), "chi2_restored").all() == (not scenario)


def test_arrival_gives_the_noise_limit_from_a_tile_pulse_that_is_too_wide():
    tile = Pulse(*np.loadtxt(public_data("atlas_tile") / "pulsehi_physics.dat", skiprows=4).T)
    wide = Detector.of_pulse(Pulse(1.1 * tile.times, tile.heights), 1, 7, -75, 1.5)
    rng, cell = np.random.default_rng(0), np.zeros(20_000, int)
    amplitude, time = rng.uniform(30, 750, len(cell)), rng.uniform(-25, 25, len(cell))
    pulses = amplitude[:, None] * tile(wide.times - time[:, None]) + rng.normal(
        0, 1.5, (len(cell), 7)
    )
    conditions = Simulated(1, 1, detector=wide).conditions()
    result = calibrate(table_of(cell_id=cell, samples=pulses + 1000), conditions, model="arrival")
    found = models(result).fit(cell, pulses)
    error = found.amplitude / amplitude / np.mean(found.amplitude / amplitude) - 1
    tenth = ((time + 25) / 5).astype(int)
    assert error.std() < 0.009
    assert abs(np.bincount(tenth, error) / np.bincount(tenth)).max() < 0.004
    assert np.std(found.time - time) < 0.3
    assert np.median(found.q2) == pytest.approx(chi2.median(5), rel=0.05)


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("fit", FITS)
def test_every_fit_learns_with_and_without_a_prediction(fit, flat):
    data = simulated(3000, **ALL)
    missing = {"derivative": None} if "time" not in fit or flat else {}
    conditions = data.conditions(**missing, **({"shape": None} if flat else {}))
    result = calibrate(data.events, conditions, model=FULL, fit=fit, flat=flat)
    assert column(result, "ndf")[0] == 5 - ("pedestal" in fit)
    assert distances(result, simulated(5000, 1, **ALL), 1)[0] < 0.05
    reference = models(result).shape([0], models(result).times)
    np.testing.assert_allclose(column(result, "shape"), reference, atol=1e-12)
    assert np.vecdot(column(result, "ofc_a"), reference) == pytest.approx(1)


def test_pulses_far_out_of_time_are_selected_and_measured():
    detector = Detector.of_pulse(SMOOTH, 1, 7, -50, 2.0)
    data = Simulated(1, 4000, detector=detector, arrival=50, spectrum="exponential")
    wide = pulse_columns(1.1 * SMOOTH.times, SMOOTH.heights, detector.times[None])
    result = calibrate(data.events, data.conditions(**wide), model="arrival")
    assert column(result, "n_selected")[0] > column(data.calibrate(), "n_selected")[0] + 20
    large = data.truth.amplitude > 400
    assert np.std((fitted(result, data).amplitude / data.truth.amplitude)[large]) < 0.015


def test_samples_may_lie_at_uneven_times():
    times, rng = np.array([[-20, 10, 20, 30, 45, 80, 160.0]]), np.random.default_rng(0)
    amplitude, time = rng.uniform(200, 900, 3000), rng.uniform(-5, 5, 3000)
    pulses = amplitude[:, None] * SMOOTH(times - time[:, None]) + rng.normal(0, 1, (3000, 7))
    given = {"shape": SMOOTH(times), "derivative": SMOOTH.slope(times), "sample_times": times}
    conditions = table_of(cell_id=[0], pedestal=[0.0], sigma=[1.0], **given)
    cell = np.zeros(3000, int)
    result = calibrate(table_of(cell_id=cell, samples=pulses), conditions, model="arrival")
    found = models(result).fit(cell, pulses)
    assert np.median(found.q2) == pytest.approx(chi2.median(5), rel=0.07)
    assert np.std(found.time - time) < 0.2


def test_pile_up_does_not_become_variation():
    result = simulated(5000, pileup=0.15, **ALL).calibrate(model=FULL)
    new = simulated(20_000, 1, pileup=0.15, **ALL)
    assert distances(result, new, 1)[0] < 0.03
    assert np.mean(fitted(result, new).q2[new.truth.kind > 0] > column(result, "q2_cut")) > 0.95
    assert column(result, "q2_tail")[0] == pytest.approx(0.15, abs=0.02)


def test_the_strongest_line_of_a_spectrum_does_not_hide_the_non_linearity():
    data = simulated(20_000, nonlinearity=0.2)
    amplitude = data.truth.amplitude
    kept = (abs(amplitude - 1500) < 75) | (np.arange(len(amplitude)) % 30 == 0)
    result = calibrate(data.events.filter(kept), data.conditions(), model="nonlinear,variation")
    assert column(result, "n_used")[0] > 0.95 * column(result, "n_selected")[0]
    assert np.median(fitted(result, data).q2[amplitude > 2500]) < 2 * chi2.median(5)


@pytest.mark.parametrize(
    ("scenario", "term"),
    [
        ({"arrival": 12}, "arrival"),
        ({"nonlinearity": 0.05}, "nonlinear"),
        ({"variation": 0.02}, "variation"),
    ],
)
def test_auto_finds_each_effect(scenario, term):
    terms = simulated(300, cells=5, **scenario).calibrate(model="auto").constants["terms"]
    assert all(term in own for own in terms.to_pylist())


@pytest.mark.parametrize("scenario", [{}, {"pileup": 0.05}])
def test_auto_keeps_the_fixed_results_of_cells_that_need_no_term(scenario):
    data = simulated(200, cells=100, **scenario)
    auto, fixed = data.calibrate(model="auto").constants, data.calibrate().constants
    assert set(auto["terms"].to_pylist()) == {"fixed"}
    shared = [name for name in fixed.column_names if name != "made_with_model"]
    assert auto.select(shared).equals(fixed.select(shared))


def test_results_depend_neither_on_the_order_of_rows_nor_on_units():
    data = simulated(2000, cells=2, rounding=False, **ALL)
    first, detector = data.calibrate(model=FULL), data.detector
    shuffled = data.events.take(np.random.default_rng(0).permutation(4000))
    again = calibrate([shuffled[:700], shuffled[700:]], data.conditions(), threads=2, model=FULL)
    in_volts = calibrate(
        table_of(cell_id=data.cell, samples=data.samples / 4096),
        data.conditions(
            pedestal=detector.pedestal / 4096,
            sigma=detector.sigma / 4096,
            derivative=detector.predicted_derivative * 1e9,
        ),
        model=FULL,
        period=25e-9,
    )
    for name in ("shape", "q2_mean_after", "n_used"):
        np.testing.assert_allclose(column(again, name), column(first, name), rtol=1e-7)
        np.testing.assert_allclose(column(in_volts, name), column(first, name), rtol=1e-4)


def test_a_chain_through_a_mistimed_run_keeps_the_scale_and_comes_back():
    monday = simulated(3000, **ALL)
    late = Simulated(1, 3000, 1, detector=replace(monday.detector, start=-20.0), **ALL)
    late.detector.shape[:] = late.detector.pulse(late.detector.times)
    late = Simulated(1, 3000, 1, detector=late.detector, **ALL)
    first = monday.calibrate(model=FULL)
    second = calibrate(late.events, first.constants)
    third = calibrate(monday.events, second.constants)
    assert column(second, "time_offset")[0] == pytest.approx(20, abs=2)
    scales = []
    for result, data in (first, monday), (second, late), (third, monday):
        large = data.truth.amplitude > 500
        ratio = fitted(result, data).amplitude[large] / data.truth.amplitude[large]
        scales.append(np.median(ratio))
        assert column(result, "amplitude_scale")[0] == pytest.approx(1)
    assert scales[1] == pytest.approx(scales[0], abs=0.01)
    assert scales[2] == pytest.approx(scales[0], abs=0.002)
    np.testing.assert_allclose(column(third, "shape"), column(first, "shape"), atol=3e-3)


def test_a_model_stays_only_with_the_shape_that_it_describes():
    data = simulated(1000, **ALL)
    first = data.calibrate(model=FULL)
    fixed = calibrate(data.events, first.constants, model="fixed").constants
    assert not [name for name in fixed.column_names if name.startswith("template")]
    idle = calibrate(data.events[:30], first.constants)
    assert idle.constants["status"].to_pylist() == ["too_few_events"]
    for name in ("shape", "template", "template_modes", "ndf"):
        np.testing.assert_array_equal(column(idle, name), column(first, name))


@pytest.mark.parametrize("one_pass", [False, True])
def test_state_carries_every_event_on(one_pass):
    data, state = simulated(4000, cells=2, **ALL), CellSums()
    conditions = conditions_from_table(data.conditions()).with_length(7)
    settings = Settings(model=FULL, one_pass=one_pass)
    for start, stop in (0, 100), (100, 600), (600, 3000), (3000, 7900), (7900, 8000):
        result = run(calibration(conditions, settings, state), data.events[start:stop], 7)
        state = result.state
        assert column(result, "n_used").sum() <= column(result, "n_selected").sum() <= stop
    whole = data.calibrate(model=FULL)
    np.testing.assert_allclose(column(result, "n_selected"), column(whole, "n_selected"), rtol=0.01)
    assert (column(result, "template_events") > (0.7 if one_pass else 0.95) * 4000).all()
    assert distances(result, simulated(5000, 1, cells=2, **ALL), 1)[0] < 0.04


@pytest.mark.parametrize("one_pass", [False, True])
def test_no_run_counts_the_events_of_an_earlier_one_again(one_pass):
    data, state = simulated(1800, arrival=8, spectrum="gaussian"), CellSums()
    conditions = conditions_from_table(data.conditions()).with_length(7)
    settings = Settings(model="arrival", one_pass=one_pass)
    for stop in 600, 1200, 1800:
        result = run(calibration(conditions, settings, state), data.events[stop - 600 : stop], 7)
        assert column(result, "n_used")[0] <= column(result, "n_selected")[0] == stop
        state = result.state
        state.arrays["model_unjudged"][:] = 600  # As release 0.2 left it.


def test_one_pass_learns_from_a_cold_start_and_recovers_from_a_move():
    data, passes = simulated(4000, **ALL), []
    first = data.calibrate(model="auto", one_pass=True, passes=passes)
    assert [step.role for step in passes if not step.share] == ["first"]
    assert first.constants["terms"].to_pylist() == [FULL]
    assert distances(first, simulated(5000, 1, **ALL), 1)[0] < 0.04

    other = Simulated(1, 4000, detector=Detector.of_pulse(SMOOTH, 1, 7, 0, 5.0), **ALL)
    moved = calibrate(other.events, first.constants, one_pass=True)
    assert "moved" in moved.constants["reason"][0].as_py()
    recovered = calibrate(other.events, moved.constants, one_pass=True)
    assert column(recovered, "chi2_restored").all()


@pytest.mark.parametrize(
    ("change", "term"),
    [({}, None), ({"nonlinearity": 0.0}, "nonlinear"), ({"variation": 0.06}, "variation")],
)
def test_drift_is_seen_in_the_term_that_changed(change, term):
    old = simulated(4000, cells=2, **ALL).calibrate(model=FULL)
    new = simulated(4000, 1, cells=2, **ALL | change).calibrate(model=FULL)
    terms = compare_constants(old.constants, new.constants).drifted["terms"].to_pylist()
    assert [term in each for each in terms] == ([True, True] if term else [])


def test_cells_without_pulses_or_conditions_leave_the_others_alone():
    data = simulated(500, cells=3, **ALL)
    samples = data.samples.copy()
    samples[data.cell == 1] = 1000
    samples[data.cell == 2] = np.random.default_rng(0).normal(1000, 5, (500, 7))
    events = pa.concat_tables(
        [table_of(cell_id=data.cell + shift, samples=samples) for shift in (0, 9)]
    )
    for options in ({}, {"flat": True}, {"one_pass": True}):
        result = calibrate(events, data.conditions(), model=FULL, **options)
        assert result.constants["terms"].to_pylist() == [FULL] + 5 * ["fixed"]
        assert result.constants["template"].null_count == 5
