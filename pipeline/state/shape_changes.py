"""Cumulative constants that follow a cell whose pulse has changed, instead of averaging two.

Sums cannot be taken apart again, so a cell gets a second set when it first looks changed: when a
run moves its shape more than chance would, or when the cut takes far more of its pulses than
before. The new files are then calibrated once more, into those *recent* sums alone. If their
constants differ from the old ones, as ``compare`` judges it, they replace the old sums. If they
agree and rest on enough events, they are dropped. Otherwise they wait for the next run.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import ndtri

from ...filtering.sums.cell_sums import CellSums, rows_of
from ...filtering.sums.columns import Counts
from ...schemas.findings import in_doubt
from ...schemas.keys import Keys
from ...schemas.results.files import matrix
from ...transforms.procedures.calibration import Calibration
from ...transforms.procedures.passes import keys_of
from ..comparison import compare_constants

#: The chance that a run of an unchanged detector is calibrated twice, which costs only time.
FALSE_SUSPICION = 0.01
#: Pile-up moves the share of pulses that pass the cut, so a smaller fall is left to the shape.
LEAST_FALL = 0.1
#: A change that moves Q² by 1 is 14 standard deviations in the mean of this many pulses.
DECISIVE_EVENTS = 200
#: The rows of cells from before their shape changed, in the tally and in the counts of a result.
SUPERSEDED = "superseded"
MOST_LISTED = 1000


@dataclass(frozen=True)
class Followed:
    """A cumulative result, and how it came about.

    Attributes
    ----------
    recent
        The recent sums of the cells that are still in question.
    before
        The constants of the run before, if there was one.
    drifted
        The cells that were started afresh, as in `Comparison.drifted`.
    """

    result: Calibration
    recent: CellSums
    new_rows: int
    before: pa.Table | None = None
    drifted: pa.Table | None = None

    @property
    def changed(self) -> int:
        return 0 if self.drifted is None else len(self.drifted)

    def drift(self) -> dict[str, Any] | None:
        """Return the ``drift`` of the manifest."""
        if self.before is None:
            return None
        cells = [] if self.drifted is None else self.drifted[:MOST_LISTED].to_pylist()
        return {"drifted": self.changed, "undecided": len(self.recent), "cells": cells}

    def warnings(self) -> list[str]:
        if self.drifted is None or not self.changed:
            return []
        worst = Keys.from_table(self.drifted[:1]).describe(0)
        return [
            f"Cells whose pulse has changed since the earlier runs: {self.changed:,}. The worst is "
            f"{worst}. Their constants now rest on the events since the change alone; the manifest "
            "lists them under drift."
        ]


def follow_changes(
    before: pa.Table | None,
    sums: CellSums,
    recent: CellSums,
    calibrate: Callable[[CellSums], Calibration],
    solve: Callable[[CellSums], Calibration],
) -> Followed:
    """Add the new files to the stored sums, but start afresh in the cells that have changed.

    Parameters
    ----------
    before
        The constants of `sums`; None if there is nothing to compare.
    calibrate, solve
        Return the result of some sums with the new files added, and without.
    """
    rows_before, result = sums.tally["rows_read"], calibrate(sums)
    new_rows, drifted = result.counts["rows_read"] - rows_before, None
    if before is not None and len(suspects := _suspects(before, result.constants, recent)):
        alone = calibrate(recent)
        assert result.state is not None and alone.state is not None
        # All cells are compared, since the limit must allow for all that could be suspected.
        drifted, changed = compare_constants(before, alone.constants).drifted, suspects[:0]
        if len(drifted):
            drifted = drifted.filter(_among(Keys.from_table(drifted), suspects))
            changed = Keys.from_table(drifted)
        if len(changed):
            result = solve(_with_cells_of(result.state, alone.state, changed))
        recent = _undecided(alone, suspects[np.flatnonzero(~_among(suspects, changed))])
    return Followed(_with_superseded(result), recent, new_rows, before, drifted)


def renewed_cells(before: pa.Table | None, now: pa.Table) -> np.ndarray:
    """Tell which cells have constants that this run's events have confirmed or improved."""
    good = np.isin(now["status"].to_numpy(), ("ok", "pooled")) & ~in_doubt(now)
    if before is None:
        return good
    rows = Keys.from_table(before).find(Keys.from_table(now))
    return good & (np.append(before["n_used"].to_numpy(), 0)[rows] != now["n_used"].to_numpy())


def _suspects(before: pa.Table, now: pa.Table, recent: CellSums) -> Keys:
    """Return the cells that look changed or are still in question; none if none has new pulses."""
    keys = Keys.from_table(now)
    rows = Keys.from_table(before).find(keys)
    known = np.flatnonzero(rows >= 0)
    keys, before, now = keys[known], before.take(rows[known]), now.take(known)
    suspect = looks_changed(before, now) | _among(keys, keys_of(recent))
    has_news = (suspect & (_gain(before, now, "n_selected") > 0)).any()
    return keys[np.flatnonzero(suspect & has_news)]


def looks_changed(before: pa.Table, now: pa.Table) -> np.ndarray:
    """Tell in which cells a run does not fit the runs before, from the constants before and after.

    A run that brings a share f of the weight moves a mean by √f of its earlier error.
    """
    found = np.zeros(len(now), bool)
    measured = (before["status"].to_numpy() == "ok") & before["psi_error"].is_valid().to_numpy()
    rows = np.flatnonzero(measured & (_gain(before, now, "n_selected") > 0))
    if not len(rows):
        return found
    before, now = before.take(rows), now.take(rows)
    old = matrix(before["shape"])
    limit = -ndtri(FALSE_SUSPICION / (2 * old.size))

    selected, used = (before[name].to_numpy() for name in ("n_selected", "n_used"))
    more_selected, more_used = (_gain(before, now, name) for name in ("n_selected", "n_used"))
    fall = used / np.maximum(selected, 1) - more_used / more_selected
    largest_error = 0.5 * np.sqrt(1 / np.maximum(selected, 1) + 1 / more_selected)
    cut_away = fall > np.maximum(LEAST_FALL, limit * largest_error)

    old_variance, variance = (_own_variance(table, old.shape[1]) for table in (before, now))
    by_count = old_variance * (more_used / np.maximum(used + more_used, 1))[:, None]
    # Large pulses weigh more than their number, which shows in how far the error has shrunk.
    expected = np.fmax(np.fmax(by_count, old_variance - variance), np.finfo(float).eps)
    moved = (matrix(now["shape"], old.shape[1]) - old) ** 2 > limit**2 * expected
    found[rows] = cut_away | moved.any(axis=1)
    return found


def _with_superseded(result: Calibration) -> Calibration:
    """Count the rows that were left behind, so that every row still has one fate."""
    if result.state is None or not (rows := result.state.tally[SUPERSEDED]):
        return result
    read, *fates = result.counts.items()
    return replace(result, counts=dict([read, (SUPERSEDED, rows), *fates]))


def _gain(before: pa.Table, now: pa.Table, count: str) -> np.ndarray:
    return now[count].to_numpy() - before[count].to_numpy()


def _own_variance(constants: pa.Table, n_samples: int) -> np.ndarray:
    """Return the variance of the shape, less what the noise run adds to all runs alike."""
    variance = matrix(constants["psi_error"], n_samples) ** 2
    if "psi_error_noise" not in constants.column_names:
        return variance
    return variance - np.fmax(matrix(constants["psi_error_noise"], n_samples) ** 2, 0)


def _among(keys: Keys, others: Keys) -> np.ndarray:
    return others.find(keys) >= 0


def _undecided(alone: Calibration, cells: Keys) -> CellSums:
    """Return the sums of those of `cells` that have too few events to be called unchanged."""
    sums, constants = alone.state, alone.constants
    assert sums is not None
    enough = max(DECISIVE_EVENTS, 2 * alone.settings.min_events)
    thin = Keys.from_table(constants)[np.flatnonzero(constants["n_used"].to_numpy() < enough)]
    rows = np.flatnonzero(_among(keys_of(sums), cells) & _among(keys_of(sums), thin))
    if not len(rows):
        return CellSums()
    return CellSums(sums.cell[rows], sums.gain_phase[rows], rows_of(sums.arrays, rows))


def _with_cells_of(sums: CellSums, others: CellSums, cells: Keys) -> CellSums:
    """Return `sums` with those of `others` in some cells. A model's arrays may differ in width."""
    ours, theirs = keys_of(sums).find(cells), keys_of(others).find(cells)
    tally, arrays = sums.tally.copy(), {}
    tally[SUPERSEDED] += _valid_rows(sums, ours) - _valid_rows(others, theirs)
    for name in sums.arrays | others.arrays:
        both = [each.arrays[name] for each in (sums, others) if name in each.arrays]
        widths = map(max, zip(*(array.shape[1:] for array in both), strict=True))
        arrays[name] = joined = np.zeros((len(sums), *widths), np.result_type(*both))
        if (array := sums.arrays.get(name)) is not None:
            joined[tuple(map(slice, array.shape))] = array
            joined[ours] = 0
        if (array := others.arrays.get(name)) is not None:
            joined[(ours, *map(slice, array.shape[1:]))] = array[theirs]
    return CellSums(sums.cell, sums.gain_phase, arrays, tally)


def _valid_rows(sums: CellSums, rows: np.ndarray) -> int:
    events = Counts.of(sums.arrays["counts"]).events
    return int(events[rows].sum() - sums.arrays["faulty"][rows].sum())
