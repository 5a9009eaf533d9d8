"""The passes that try learned shapes on the events."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from . import verdicts
from .ofc import Filter
from .refinement import Request
from .settings import Settings
from .sums import Arrays, add_rows
from .sweep import Sweep


class Check:
    """Q² and the amplitude trend of the new events, under the last filter given to each cell."""

    def __init__(self, gates: np.ndarray, settings: Settings, has_events: np.ndarray) -> None:
        self._sweep = Sweep(gates, settings.sign, edges=settings.fine_edges, trend=True)
        self._has_events = has_events
        self._sums = self._sweep.zeros(len(has_events))
        self._columns: np.ndarray | None = None
        self._cuts: np.ndarray | None = None
        self._ndf = 0

    def cut(self, rows: np.ndarray, cuts: np.ndarray) -> None:
        """Leave these cells' outliers out of the trend."""
        self._cuts = np.tile([np.inf, 0, np.inf], (len(self._has_events), 1))
        self._cuts[rows] = cuts

    def run(self, filters: Filter) -> Generator[Request, Arrays, None]:
        """Ask for a pass over the cells whose filter or cut is new, if there are any."""
        due = self._has_events & (filters.problem == 0)
        if self._columns is not None:
            changed = (filters.columns != self._columns).any(axis=(1, 2))
            due &= changed if self._cuts is None else changed | np.isfinite(self._cuts[:, 0])
        self._columns, self._ndf = filters.columns, filters.ndf
        if not due.any():
            return
        rows = np.flatnonzero(due)
        part = slice(None) if due.all() else rows
        cuts = None if self._cuts is None else self._cuts[part]
        gates, residual = self._sweep.gates[part], filters.residual[part]
        new = yield rows, replace(self._sweep, gates=gates, residual=residual, cuts=cuts)
        for name in ("histogram", "total", "trend"):
            if due.all():
                self._sums[name] = new[name]
            else:
                self._sums[name][rows] = 0
                self._sums[name] = add_rows(self._sums[name], rows, new[name])

    def is_clean(self) -> np.ndarray:
        histograms, total, edges = self._sums["histogram"], self._sums["total"], self._sweep.edges
        return verdicts.is_clean(histograms, total, np.asarray(edges), self._ndf)

    def sums(self, first: Arrays, final: Filter) -> Arrays:
        """Return the sums after the correction. A cell without a filter repeats those before."""
        after, total, none = self._sums["histogram"], self._sums["total"], final.problem > 0
        after[none], total[none] = 0, first["before_total"][none]
        after = add_rows(after, np.flatnonzero(none), first["before"][none])
        return {"after": after, "after_total": total, "trend": self._sums["trend"]}
