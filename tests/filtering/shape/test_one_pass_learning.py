"""One pass under the constants in force, against the simulation's truth and the default mode."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Simulated, calibrate, column, rms, run

from ofcal.filtering import Settings
from ofcal.filtering.sums.cell_sums import CellSums
from ofcal.schemas import conditions_from_table
from ofcal.transforms.bundle.share import first_share, rows_left
from ofcal.transforms.procedures.calibration import calibration, most_passes
from ofcal.transforms.procedures.one_pass import OnePass, learn_in_force


def whole_passes(passes):
    return sum(not made.share for made in passes)


def pulls(sim, result):
    return sim.shape_errors(result) / column(result, "psi_error")


def off_the_truth(sim, result):
    """The learned shapes less the true ones, whatever their scale."""
    shape, truth = column(result, "shape"), sim.detector.shape
    return shape * (np.vecdot(shape, truth) / np.vecdot(shape, shape))[:, None] - truth


def window(sim, conditions, settings, in_force):
    def one():
        job = OnePass(conditions, settings, in_force)
        return job.solve((yield job.step))

    return run(one(), sim.events, 5)


def moved(sim, seed, step):
    shape = sim.detector.shape.copy()
    shape[0] += step * np.array([1, 0, -1, 1, 0])
    return Simulated(
        len(shape), 1000, seed, detector=replace(sim.detector, shape=shape), pileup=0.05
    )


@pytest.mark.parametrize("spectrum", ["flat", "exponential"])
def test_one_pass_is_as_good_as_several(spectrum):
    sim, passes = Simulated(400, 1500, spread=0.005, spectrum=spectrum, pileup=0.05), []
    one, default = sim.calibrate(one_pass=True, passes=passes), sim.calibrate()
    assert whole_passes(passes) == 1 < len(passes) <= most_passes(Settings(one_pass=True))
    assert rms(sim.shape_errors(one)) < 1.1 * rms(sim.shape_errors(default))
    assert rms(pulls(sim, one)) == pytest.approx(1, abs=0.1)
    assert not any(column(one, "reason")) and not one.warnings
    assert one.untaught and not default.untaught
    assert one.histograms["before"].equals(default.histograms["before"])
    assert np.array_equal(column(one.histograms, "after").sum(1), column(one, "n_selected"))


@pytest.mark.parametrize("options", [{}, {"flat": True, "fit": "amplitude"}], ids=str)
def test_without_rejection_one_pass_gives_the_plain_constants(options):
    sim = Simulated(3, 500, spread=0.005)
    one, two = (sim.calibrate(refine=0, one_pass=mode, **options) for mode in (True, False))
    for name in ("shape", "psi_error", "n_used", "q2_mean_after"):
        assert_allclose(column(one, name), column(two, name), rtol=1e-9)


@pytest.mark.parametrize("flat", [False, True])
def test_input_sorted_by_cell_is_read_again_and_the_user_hears_of_it(flat):
    sim, passes = Simulated(100, 1000, spread=0.005, pileup=0.05), []
    events = sim.events.take(np.argsort(sim.cell, kind="stable"))
    result = calibrate(events, sim.conditions(), passes=passes, one_pass=True, flat=flat)
    assert whole_passes(passes) == 2 and "sorted by cell" in result.warnings[-1]
    assert not any(column(result, "reason")) and result.counts["rows_read"] == len(sim.cell)
    assert rms(off_the_truth(sim, result)) < 1.3 * rms(off_the_truth(sim, sim.calibrate()))


def test_one_row_of_conditions_serves_cells_whose_records_are_mostly_empty():
    sim, passes = Simulated(300, 3000, empty=0.88, pileup=0.01), []
    conditions = sim.conditions(cell_id=None)[:1]
    result = calibrate(sim.events, conditions, passes=passes, one_pass=True)
    assert [made.share > 65_536 for made in passes] == [False, True, False]
    assert not any(column(result, "reason"))
    assert rms(pulls(sim, result)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("events", [0, 1, 30])
@pytest.mark.parametrize("flat", [False, True])
def test_tiny_inputs(events, flat):
    sim = Simulated(2, 30, spectrum="gaussian")
    known = conditions_from_table(sim.conditions())
    settings = Settings(one_pass=True, flat=flat, min_events=20)
    result = run(calibration(known, settings), [sim.events[: 2 * events]] * bool(events), 5)
    assert set(column(result, "status")) == {"ok" if events == 30 else "too_few_events"}
    assert column(result, "n_events").tolist() == [events] * 2


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("step", [0.01, 0.2])
def test_a_cell_that_has_moved_says_so_and_recovers(step, flat):
    sim, settings = Simulated(4, 1000, pileup=0.05), Settings(one_pass=True, flat=flat)
    known = conditions_from_table(sim.conditions())
    in_force = run(learn_in_force(known, settings), sim.events, 5)
    later = moved(sim, 1, step)
    first = window(later, known, settings, in_force)
    assert ["moved" in reason for reason in column(first, "reason")] == [True, False, False, False]
    assert first.warnings and abs(off_the_truth(later, first)).max() < 2e-3
    second = window(moved(sim, 2, step), known, settings, first.in_force)
    assert set(column(second, "reason")) <= {"", "Far from its prediction (far_from_prediction)"}
    assert column(second, "chi2_restored").all()
    assert abs(off_the_truth(later, second)).max() < 4e-4


def test_a_small_move_is_followed_at_once_with_honest_errors():
    sim, settings = Simulated(200, 1000, pileup=0.05), Settings(one_pass=True)
    known = conditions_from_table(sim.conditions())
    in_force = window(sim, known, settings, run(learn_in_force(known, settings), sim.events, 5))
    shape = sim.detector.shape + np.random.default_rng(0).normal(0, 8e-4, (200, 5))
    later = Simulated(200, 1000, 1, detector=replace(sim.detector, shape=shape), pileup=0.05)
    result = window(later, known, settings, in_force.in_force)
    assert sum(map(bool, column(result, "reason"))) < 10
    assert rms(pulls(later, result)) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("flat", [False, True])
def test_windows_start_from_nothing_keep_their_scale_and_remember_idle_cells(flat):
    sim, settings = Simulated(3, 600, pileup=0.05), Settings(one_pass=True, flat=flat)
    known = conditions_from_table(sim.conditions(cell_id=None)[:1])
    result = window(sim, known, settings, CellSums())
    assert all("in force" in reason for reason in column(result, "reason"))
    for seed in range(6):
        result = window(Simulated(2, 600, seed, pileup=0.05), known, settings, result.in_force)
    result = window(sim, known, settings, result.in_force)
    assert not any(column(result, "reason"))
    assert_allclose(column(result, "shape"), column(sim.calibrate(flat=flat), "shape"), atol=3e-4)


def test_an_earlier_result_is_in_force_without_a_cold_start():
    sim, passes = Simulated(50, 1000, spread=0.005, pileup=0.05), []
    later = Simulated(50, 1000, 1, detector=sim.detector, pileup=0.05)
    result = calibrate(later.events, sim.calibrate().constants, passes=passes, one_pass=True)
    assert len(passes) == 1 and not any(column(result, "reason"))
    assert rms(pulls(later, result)) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("flat", [False, True])
def test_runs_with_a_state_add_up_under_the_constants_of_the_run_before(flat):
    sim, state = Simulated(30, 1200, spread=0.005, pileup=0.05), CellSums()
    known, settings = conditions_from_table(sim.conditions()), Settings(one_pass=True, flat=flat)
    for start, stop in ((0, 500), (500, 510), (510, 1200)):
        passes, events = [], sim.events[30 * start : 30 * stop]
        result = run(calibration(known, settings, state), events, 5, passes=passes)
        state = result.state
        assert len(passes) == 1 or not start
    assert sum(result.counts.values()) == 2 * len(sim.cell)
    assert rms(off_the_truth(sim, result)) < 1.2 * rms(off_the_truth(sim, sim.calibrate()))
    again = run(calibration(known, settings, state), [], 5)
    assert again.constants.equals(result.constants)


def test_the_first_share_is_a_bounded_part_of_the_input():
    tables = [Simulated(1, 100_000, empty=1).events] * 64
    for wanted, expected in (
        (1, 100_000),
        (250_000, 250_000),
        (1_500_000, 800_000),
        (10**9, 6_400_000 // 3),
        (0, 6_400_000),
    ):
        assert rows_left(tables, first_share(tables, wanted)) == 6_400_000 - expected
