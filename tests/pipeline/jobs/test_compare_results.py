"""``ofcal compare`` and its statistics."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from support import Simulated, calibrate, column
from support.streaming import Site

from ofcal.filtering.quality.drift import Measured, least_largest_pull, shape_drift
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


def test_the_closed_form_is_the_minimum_over_the_scale():
    difference, error, shape = np.random.default_rng(0).normal(size=(3, 20, 6))
    shape[:, 0], error = 0, abs(error) + 0.1
    for found, d, e, g in zip(
        least_largest_pull(difference, error, shape), difference, error, shape, strict=True
    ):
        best = minimize_scalar(lambda s, d=d, e=e, g=g: max(abs(d - s * g) / e), tol=1e-12)
        assert found == pytest.approx(best.fun, rel=1e-6)


def test_the_limit_rises_with_more_cells_and_fewer_events():
    def limit(cells, events):
        one = Measured(np.ones((cells, 5)), np.ones((cells, 5)), np.full(cells, events))
        return shape_drift(one, replace(one, events=one.events + 10**9)).limit[0]

    assert limit(1000, 10**9) == pytest.approx(5.61, abs=0.01)  # 1e-8 in a Gaussian's upper tail
    assert limit(1, 10**9) < limit(1000, 10**9) < limit(1000, 100)
