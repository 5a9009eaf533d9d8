"""The passes that try learned shapes on the events."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from ..ofc import Filter
from ..quality import verdicts
from ..settings import Settings
from ..sums.cell_sums import Arrays, add_rows
from ..sums.request import Request, SumRequest
from ..sums.steps import CutOutliers, FillHistogram, MeasureQ2, SumTrend


class Check:
    """Q² and the amplitude trend of the new events, under the last filter given to each cell."""

    def __init__(self, selection: np.ndarray, settings: Settings, has_events: np.ndarray) -> None:
        steps = (FillHistogram(settings.fine_edges), SumTrend())
        self._request = SumRequest(selection, steps, settings.sign)
        self._edges = settings.fine_edges
        self._has_events = has_events
        self._sums = self._request.zeros(len(has_events))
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
        histogram, trend = self._request.steps
        cut = () if self._cuts is None else (CutOutliers(self._cuts[part]),)
        steps = (MeasureQ2(filters.residual[part]), histogram, *cut, trend)
        new = yield rows, SumRequest(self._request.selection[part], steps, self._request.sign)
        for name in ("histogram", "total", "trend"):
            if due.all():
                self._sums[name] = new[name]
            else:
                self._sums[name][rows] = 0
                self._sums[name] = add_rows(self._sums[name], rows, new[name])

    def is_clean(self) -> np.ndarray:
        histograms, total = self._sums["histogram"], self._sums["total"]
        return verdicts.is_clean(histograms, total, self._edges, self._ndf)

    def sums(self, first: Arrays, final: Filter) -> Arrays:
        """Return the sums after the correction. A cell without a filter repeats those before."""
        after, total, none = self._sums["histogram"], self._sums["total"], final.problem > 0
        after[none], total[none] = 0, first["before_total"][none]
        after = add_rows(after, np.flatnonzero(none), first["before"][none])
        return {"after": after, "after_total": total, "trend": self._sums["trend"]}
