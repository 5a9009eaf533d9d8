"""``ofcal compare`` and its statistics."""

import numpy as np
import pytest
from scipy.optimize import linprog
from support import Simulated, calibrate, column
from support.recorded import Digitiser, calibrate_files, write_records
from support.shaper import Run, spectrum
from support.streaming import Site

from ofcal.filtering.quality.drift import Pair, chance_limit, least_largest_pull
from ofcal.filtering.template.drift import time_walk
from ofcal.pipeline.cli import run
from ofcal.pipeline.comparison import compare_constants


def test_three_changed_cells_of_a_thousand_are_flagged_and_no_others(tmp_path, capsys):
    site = Site(tmp_path, cells=1000)
    site.write("events", 1000)
    old = site.at_once().rename(tmp_path / "old")
    shape = site.simulated.detector.shape
    for cell, sample, factor in ((17, 1, 1.005), (500, 2, 0.995), (999, 4, 1.005)):
        shape[cell, sample] *= factor
    site.write("events", 1000)
    new = site.at_once()
    capsys.readouterr()
    assert run(["compare", str(old), str(new)]) == 1
    first, *cells = capsys.readouterr().out.splitlines()
    assert first == "3 of 1,000 cells drifted."
    assert sorted(line.split(":")[0].strip() for line in cells) == [
        "cell 17",
        "cell 500",
        "cell 999",
    ]
    assert run(["compare", str(new), str(new)]) == 0


@pytest.mark.parametrize(
    ("scenario", "settings"),
    [
        ({"spectrum": "exponential", "pileup": 0.05}, {}),
        ({"spectrum": "exponential"}, {"estimator": "mean"}),
        ({"jitter": 1.5}, {"fit": "amplitude"}),
        ({}, {"flat": True}),
    ],
    ids=str,
)
def test_cells_with_few_events_raise_no_false_alarm(scenario, settings):
    old = Simulated(1000, 130, seed=1, spread=0.005, **scenario)
    new = Simulated(1000, 300, seed=2, detector=old.detector, **scenario)
    found = compare_constants(*(each.calibrate(**settings).constants for each in (old, new)))
    assert found.compared > 900 and not len(found.drifted)


@pytest.mark.parametrize(
    ("settings", "change"), [({"lam": 0.01}, -0.0099), ({"flat": True}, -0.4116)]
)
def test_another_scale_is_reported_as_that(settings, change):
    old = Simulated(50, 2000, seed=1)
    new = Simulated(50, 2000, seed=2)
    found = compare_constants(old.calibrate().constants, new.calibrate(**settings).constants)
    assert len(found.drifted) == 50 and not column(found.drifted, "shape_changed").any()
    assert column(found.drifted, "scale") == pytest.approx(change, abs=2e-4)


def test_the_command_and_the_terminal_tell_of_the_scale(site, capsys):
    site.write("a")
    usual = site.at_once().rename(site.root / "usual")
    assert run(["compare", str(usual), str(site.at_once("--lambda", "0.25"))]) == 1
    assert "cell 0: the amplitude scale changed by -20%\n" in capsys.readouterr().out


def test_a_change_in_a_term_of_the_model_is_a_drift():
    def learned(seed, variation):
        sim = Simulated(2, 1500, seed, variation=variation)
        return sim.calibrate(model="variation").constants

    usual = learned(1, 0.02)
    assert not len(compare_constants(usual, learned(2, 0.02)).drifted)
    assert (
        column(compare_constants(usual, learned(3, 0.08)).drifted, "terms").tolist()
        == ["variation"] * 2
    )


def test_only_cells_with_a_shape_in_both_are_compared():
    simulated = Simulated(4, 200, spread=0.005)
    old = simulated.calibrate().constants[:3]
    new = calibrate(simulated.events, simulated.conditions(bad=np.arange(4) == 1)).constants[1:]
    found = compare_constants(old, new)
    assert found.compared == 1
    assert found.status_changes == {"ok to bad_channel": 1, "absent to ok": 1, "ok to absent": 1}


def test_what_cannot_be_compared_is_bad_input(site, capsys):
    site.write("a")
    usual = site.at_once().rename(site.root / "usual")
    for options, words in [
        (["--samples", "0:4"], "same --samples"),
        (["--min-events", "999"], "nothing to compare"),
    ]:
        assert run(["compare", str(usual), str(site.at_once(*options))]) == 2
        assert words in capsys.readouterr().err
    assert run(["compare", str(usual), str(site.inbox)]) == 2


def test_the_largest_pull_is_the_least_that_free_changes_allow():
    rng = np.random.default_rng(0)
    (old, new, error), free = rng.normal(size=(3, 20, 9)), rng.normal(size=(20, 3, 9))
    pair = Pair(old, new, abs(error) + 0.1, free * [[1], [1], [0]])
    for row, found in enumerate(least_largest_pull(pair)):
        pulls, columns = (new - old)[row] / pair.error[row], (pair.free[row] / pair.error[row]).T
        bounds = np.column_stack([np.vstack([columns, -columns]), -np.ones(18)])
        best = linprog([0, 0, 0, 1], bounds, np.append(pulls, -pulls), bounds=(None, None)).fun
        assert 0.95 * best < found <= best * (1 + 1e-9)


def test_the_limit_rises_with_more_tests_and_fewer_events():
    def limit(tests, events):
        return chance_limit(np.array([events]), tests)[0]

    assert limit(5000, 10**9) == pytest.approx(5.61, abs=0.01)  # 1e-8 in a Gaussian's upper tail
    assert limit(5, 10**9) < limit(5000, 10**9) < limit(5000, 100)


@pytest.mark.parametrize(
    ("model", "jitter", "widening", "variation"),
    [("nonlinear", 0.1, 0.05, 0), ("variation", 0.1, 0, 0.015), ("arrival,nonlinear", 5, 0.05, 0)],
)
def test_another_spectrum_is_no_drift_but_a_wider_pulse_is(model, jitter, widening, variation):
    def learned(seed, highest, wider=1.0):
        rng = np.random.default_rng(seed)
        size, (late, varied) = rng.uniform(100, highest, (2, 2000)), rng.normal(size=(2, 2, 2000))
        peaking = 62 * wider * (1 + widening * size / 3000 + variation * varied)
        return Run(size, jitter * late, peaking, seed).calibrate(model=model).constants

    hard = learned(1, 3000)
    assert not len(compare_constants(hard, learned(2, 1200)).drifted)
    assert len(compare_constants(hard, learned(3, 1200, 1.01)).drifted) == 2


def test_a_chain_that_keeps_the_time_does_not_drift_with_its_derivative():
    results = []
    for seed, delay in enumerate((0, 4, 0)):
        late = np.random.default_rng(seed).normal(delay, 1.0 if delay else 0.1, (3, 2000))
        start = results[-1] if results else None
        results.append(Run(spectrum(3, 2000), late + 1, seed=seed).calibrate(start, keep_time=True))
    first, _, last = results
    assert abs(column(first, "shape") - column(last, "shape")).max() > 1e-3
    assert not len(compare_constants(first.constants, last.constants).drifted)


def test_set_ups_with_bins_of_their_own_are_compared_by_their_pulses(tmp_path):
    def learned(seed, **changes):
        records = Digitiser(**{"length": 200, "onset": 70} | changes).records(400, seed)[0]
        return calibrate_files([write_records(tmp_path / f"{seed}.parquet", records)]).constants

    first, later = learned(0), learned(1, onset=77.4, heights=(300, 3000))
    assert first["record_edges"] != later["record_edges"]
    assert not len(compare_constants(first, later).drifted)
    wider = compare_constants(first, learned(2, onset=77.4, rise=3.03, fall=20.2)).drifted
    assert column(wider, "shape_changed").tolist() == [True]


def test_the_walk_of_the_time_has_the_error_that_it_states():
    rng = np.random.default_rng(0)
    amplitudes = rng.exponential(500, (300, 200))
    times = 1e-3 * amplitudes + rng.normal(0, 0.3, amplitudes.shape)
    times[0, 20:] = np.nan
    found = time_walk(amplitudes, times)
    assert np.isnan(found[0]).all()
    walk, error = found[1:].T
    assert np.std((walk - 1e-3) / error) == pytest.approx(1.1, abs=0.25)
    assert walk.mean() == pytest.approx(1e-3, rel=0.02)
