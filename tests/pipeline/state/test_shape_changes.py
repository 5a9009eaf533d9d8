"""Cumulative constants when the detector changes. The truth is the simulation's."""

import numpy as np
import pytest
from support import Simulated, column, run, table_of

from ofcal.filtering import Settings
from ofcal.filtering.simulation import Scenario
from ofcal.filtering.sums.cell_sums import CellSums
from ofcal.pipeline.state.shape_changes import follow_changes
from ofcal.schemas import conditions_from_table
from ofcal.transforms.procedures.calibration import calibration

CELLS = 6


class Runs:
    def __init__(self, **settings):
        self.simulated, self.settings = Simulated(CELLS, 1, spread=0.005), Settings(**settings)
        self.conditions = conditions_from_table(self.simulated.conditions()).with_length(5)
        self.rng, self.last, self.calibrations = np.random.default_rng(1), None, 0

    def add(self, events, **scenario):
        """Add a run, and return the cells that it starts afresh."""
        cell = np.tile(np.arange(CELLS), events)
        made = self.simulated.detector.events(cell, Scenario(**scenario), self.rng)

        def solve(sums, tables=()):
            self.calibrations += len(tables)
            return run(calibration(self.conditions, self.settings, sums), list(tables), 5)

        last, table = self.last, table_of(cell_id=cell, samples=made.samples)
        stored = (None, CellSums(), CellSums())
        if last:
            stored = last.result.constants, last.result.state, last.recent
        self.last = follow_changes(*stored, lambda sums: solve(sums, [table]), solve)
        return [cell["cell_id"] for cell in (self.last.drift() or {"cells": []})["cells"]]

    def pulls(self):
        result = self.last.result
        return abs(self.simulated.shape_errors(result) / column(result, "psi_error")).max(axis=1)


@pytest.mark.parametrize("one_pass", [False, True])
@pytest.mark.parametrize("step", [0.002, 0.05])
def test_a_cell_that_steps_starts_afresh_and_the_others_keep_their_sums(one_pass, step):
    runs = Runs(one_pass=one_pass)
    assert [runs.add(600, pileup=0.05) for _ in range(3)] == [[], [], []]
    runs.simulated.detector.shape[2, 1] += step
    assert [runs.add(600, pileup=0.05) for _ in range(2)] == [[2], []]
    result = runs.last.result
    assert column(result, "n_events").tolist() == [3000, 3000, 1200, 3000, 3000, 3000]
    assert runs.pulls().max() < 4 and result.counts["superseded"] == 1800
    assert sum(result.counts.values()) == 2 * 5 * 600 * CELLS
    assert "cell 2" not in " ".join(runs.last.warnings())


def test_a_step_is_followed_through_runs_that_are_each_too_thin_to_show_it():
    runs = Runs(min_events=100)
    runs.add(600)
    runs.simulated.detector.shape[2, 1] += 0.05
    assert [runs.add(40) for _ in range(4)] == [[], [], [2], []]
    assert column(runs.last.result, "n_events")[2] == 160 and runs.pulls().max() < 4


def test_a_slow_creep_is_followed_and_listed():
    runs, listed = Runs(), []
    for _ in range(14):
        listed += runs.add(600)
        runs.simulated.detector.shape[2, 1] += 1.5e-4
    assert set(listed) == {2}
    # The mean of all runs would lag by 7 of these steps.
    assert abs(runs.simulated.shape_errors(runs.last.result)[2]).max() < 5 * 1.5e-4


@pytest.mark.parametrize("one_pass", [False, True])
def test_an_unchanged_detector_is_read_once_whatever_its_runs_are_like(one_pass):
    runs = Runs(one_pass=one_pass)
    for number, events in enumerate([600, 30, 2000, 600, 5, 600, 600, 100]):
        spectrum = ("exponential", "flat", "steep")[number % 3]
        assert runs.add(events, spectrum=spectrum, pileup=0.02 * (number % 2)) == []
    assert runs.calibrations == 8 and "superseded" not in runs.last.result.counts
