"""Which cells are set up alone, and which share a set-up."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...filtering.records.cell import set_up_cell
from ...filtering.records.choices import Choices
from ...filtering.records.kinds import Kind
from ...filtering.records.problems import Problem
from .draw import Drawn


def set_up_cells(
    drawn: Drawn, noise: list[np.ndarray | None], choices: Choices, min_events: int
) -> tuple[list[Kind], dict[int, Problem]]:
    """Return the kinds of cell, and by their rows the cells that belong to none."""
    found = {row: _alone(drawn, row, noise[row], choices) for row in range(len(noise))}
    kinds = [kind for kind in found.values() if isinstance(kind, Kind)]
    problems = {row: own for row, own in found.items() if isinstance(own, Problem)}
    return _with_common_rails(kinds, drawn), problems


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
                beyond = side * sign * (drawn.reach(kinds[i].rows, side * sign) - seen[0])
                kinds[i] = replace(kinds[i], **{name: np.where(beyond <= 0, seen[0], np.nan)})
    return kinds
