"""Which cells are set up alone, and which share a set-up."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...filtering.records.cell import set_up_cell
from ...filtering.records.choices import Choices
from ...filtering.records.kinds import Kind
from ...filtering.records.like_cells.records import Records
from ...filtering.records.like_cells.sorting import Detector, sort_cells
from ...filtering.records.problems import Problem
from .draw import Drawn

#: A cell with enough pulses is set up alone, which takes about a tenth of a second. If over this
#: many cells might have enough, only those with the second number of records are.
MOST_ALONE, MANY_RECORDS = 128, 5000
#: Enough pulses are this many times ``--min-events``, since some will be cut.
ENOUGH = 1.2
#: A cell whose samples span this many times more or less than the median cell's is like no other.
OTHER_SCALE = 1e6


def set_up_cells(
    drawn: Drawn, noise: list[np.ndarray | None], choices: Choices, min_events: int
) -> tuple[list[Kind], dict[int, Problem]]:
    """Return the kinds of cell, and by their rows the cells that belong to none."""
    tried = drawn.counts >= min_events
    if np.count_nonzero(tried) > MOST_ALONE:
        tried = drawn.counts >= max(MANY_RECORDS, min_events)
    alone = {row: _alone(drawn, row, noise[row], choices) for row in np.flatnonzero(tried).tolist()}
    pulses, unclipped = np.zeros((2, len(noise)))
    for row, found in alone.items():
        if isinstance(found, Kind):
            pulses[row], unclipped[row] = found.pulses[0], found.setup.unclipped
    rich, kinds = pulses * unclipped >= ENOUGH * min_events, []
    for kind in [] if rich.all() else _like_cells(drawn, noise, choices):
        sharing = ~rich[kind.rows]
        # The rich cells keep their own set-up, but for one if the others need its pulses.
        if kind.pulses[sharing].sum() < 2 * min_events:
            sharing[pulses[kind.rows].argmax()] = True
        if np.count_nonzero(sharing) > 1:
            kinds.append(kind[sharing])

    problems, left = {}, np.ones(len(noise), bool)
    for kind in kinds:
        left[kind.rows] = False
    for row in np.flatnonzero(left).tolist():
        found = alone[row] if row in alone else _alone(drawn, row, noise[row], choices)
        if isinstance(found, Kind):
            kinds.append(found)
        else:
            problems[row] = found
    return _with_common_rails(kinds, drawn), problems


def _like_cells(drawn: Drawn, noise: list[np.ndarray | None], choices: Choices) -> list[Kind]:
    """Sort the cells into kinds. If there is a run of noise, only the cells in it take part."""
    runs = {row: run for row, run in enumerate(noise) if run is not None}
    rows = np.array(list(runs) or range(len(noise)))
    spans = drawn.reach(rows, 1) / 2 - drawn.reach(rows, -1) / 2
    usual = np.quantile(spans[spans > 0], 0.5, method="lower") if spans.any() else np.inf
    rows = rows[(spans > usual / OTHER_SCALE) & (spans / OTHER_SCALE < usual)]
    if len(rows) < 2:
        return []
    records = Records.of([drawn.records[row] for row in rows])
    quiet = Records.of([runs[row] for row in rows]) if runs else records
    try:
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            kinds = sort_cells(Detector(records, quiet, choices))
    except FloatingPointError:  # Each cell is then set up alone, and gets its own status.
        return []
    return [replace(kind, rows=rows[kind.rows]) for kind in kinds]


def _alone(drawn: Drawn, row: int, run: np.ndarray | None, choices: Choices) -> Kind | Problem:
    setup = set_up_cell(drawn.records[row], drawn.extremes[row], run, choices)
    if isinstance(setup, Problem):
        return setup
    return Kind.alone(row, setup, setup.share * drawn.counts[row], run)


def _with_common_rails(kinds: list[Kind], drawn: Drawn) -> list[Kind]:
    """Give a rail that several cells show to those that never pass it: they share an ADC."""
    kinds = list(kinds)
    for name, side in ("rail", 1), ("undershoot_rail", -1):
        for sign in (1, -1):
            alike = [i for i, kind in enumerate(kinds) if kind.setup.polarity == sign]
            rails = np.concatenate([[], *(getattr(kinds[i], name) for i in alike)])
            seen = rails[np.isfinite(rails)]
            if len(seen) < 2 or np.ptp(seen):
                continue
            for i in alike:
                own = getattr(kinds[i], name).copy()
                lacking = np.flatnonzero(np.isnan(own))
                reach = drawn.reach(kinds[i].rows[lacking], side * sign)
                own[lacking[side * sign * (reach - seen[0]) <= 0]] = seen[0]
                kinds[i] = replace(kinds[i], **{name: own})
    return kinds
