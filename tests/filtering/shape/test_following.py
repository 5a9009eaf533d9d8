"""``--noise-select``: pedestal and noise are followed and named, and the shapes stay true."""

from dataclasses import replace

import numpy as np
import pytest
from support import Simulated, column, table_of

from ofcal.filtering import Settings
from ofcal.filtering.simulation import Scenario
from ofcal.filtering.sums.cell_sums import CellSums
from ofcal.schemas import conditions_from_table
from ofcal.schemas.events.batch import ReadOptions
from ofcal.transforms.bundle.worker import Task, run_here
from ofcal.transforms.procedures.calibration import calibration
from ofcal.transforms.procedures.one_pass import OnePass, learn_in_force
from ofcal.transforms.procedures.passes import drive

CELLS, PULSES, EMPTY = 40, 1000, 500
NOISE = "trigger == 2"


@pytest.fixture(scope="module")
def sim():
    return Simulated(CELLS, 1, spread=0.005)


def stream(sim, seed, shift=0.0, noise=1.0, empty=EMPTY):
    """Pulses and random triggers in any order. A few of the latter hold a stray pulse."""
    rng, made = np.random.default_rng(seed), sim.detector
    made = replace(made, pedestal=made.pedestal + shift, sigma=made.sigma * noise)
    cell = np.tile(sim.ids, PULSES + empty)
    split = CELLS * PULSES
    pulses = made.events(cell[:split], Scenario(spectrum="exponential", pileup=0.05), rng)
    random = made.events(cell[split:], Scenario(empty=0.98), rng)
    samples, trigger = (
        np.vstack([pulses.samples, random.samples]),
        1 + (np.arange(len(cell)) >= split),
    )
    order = rng.permutation(len(cell))
    return table_of(cell_id=cell[order], samples=samples[order], trigger=trigger[order])


def sums_of(step, events):
    return run_here(Task(step), [events], ReadOptions(n_samples=5, noise_select=NOISE))


def follow(sim, events, earlier=None, **settings):
    conditions = conditions_from_table(sim.conditions())
    procedure = calibration(conditions, Settings(noise_select=NOISE, **settings), earlier)
    return drive(procedure, lambda step: sums_of(step, events))


def assert_follows(sim, result, shift, noise):
    np.testing.assert_allclose(column(result, "pedestal"), sim.detector.pedestal + shift, atol=0.6)
    np.testing.assert_allclose(column(result, "sigma"), sim.detector.sigma * noise, rtol=0.07)
    assert column(result, "noise_ratio").mean() == pytest.approx(noise, rel=0.01)
    pulls = sim.shape_errors(result) / column(result, "psi_error")
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("one_pass", [False, True])
@pytest.mark.parametrize(
    ("shift", "noise", "named"), [(0, 1, []), (6, 1, ["pedestal"]), (0, 1.5, ["noise"])]
)
def test_a_change_is_followed_and_named(sim, one_pass, shift, noise, named):
    result = follow(sim, stream(sim, 1, shift, noise), one_pass=one_pass)
    assert_follows(sim, result, shift, noise)
    assert [words.split()[1] for words in result.warnings] == named
    assert column(result, "chi2_restored").all()
    counts = dict(result.counts)
    assert counts["noise_events"] == CELLS * EMPTY
    assert counts.pop("rows_read") == sum(counts.values()) == CELLS * (PULSES + EMPTY)


@pytest.mark.parametrize("one_pass", [False, True])
def test_runs_add_up_across_a_change_and_one_without_noise_events_keeps_it(sim, one_pass):
    state = CellSums()
    for seed, shift, noise, empty in [(1, 0, 1, EMPTY), (2, 6, 2, EMPTY), (3, 6, 2, 0)]:
        result = follow(sim, stream(sim, seed, shift, noise, empty), state, one_pass=one_pass)
        state = result.state
        assert_follows(sim, result, shift, noise)
    assert column(result, "n_used").min() > 2 * PULSES


def test_a_window_in_one_pass_follows_what_only_its_own_events_show(sim):
    given = conditions_from_table(sim.conditions()), Settings(noise_select=NOISE, one_pass=True)
    in_force = drive(learn_in_force(*given), lambda step: sums_of(step, stream(sim, 1)))
    for seed, from_drawn in [(2, True), (3, False)]:
        job = OnePass(*given, in_force)
        result = job.solve(sums_of(job.step, stream(sim, seed, 6, 1.5)))
        in_force = result.in_force
        assert_follows(sim, result, 6, 1.5)
        assert ((column(result, "n_used") <= 48) == from_drawn).all()


def test_an_expression_that_names_no_event_is_warned_of(sim):
    result = follow(sim, stream(sim, 1, empty=0))
    assert "measured no cell" in result.warnings[0]
    assert np.isnan(column(result, "noise_ratio")).all()
