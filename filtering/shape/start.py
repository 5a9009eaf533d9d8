"""The filters with which a calibration begins, and its first pass."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..cells import Cells
from ..ofc import Filter, amplitude_unit
from ..pileup.learning import less_mean_record
from ..settings import Settings
from ..status import is_excluded, with_filter_problems
from ..sums.request import SumRequest, selection_table
from ..sums.steps import DrawPulses, FillHistogram, MeasureQ2, Step, SumMoments
from . import flat_start
from .estimator import Estimator


@dataclass(frozen=True)
class Start:
    """The filters with which n cells begin.

    Attributes
    ----------
    before
        Gives Q² before the correction.
    estimator
        Selects the events and defines their pseudo-residuals. It is the same filter, unless
        a flat start has `seeds`.
    selection
        The `selection_table` of every pass.
    """

    before: Filter
    estimator: Estimator
    selection: np.ndarray
    outcome: np.ndarray

    @classmethod
    def of(cls, cells: Cells, settings: Settings, seeds: np.ndarray | None = None) -> Start:
        before = selecting = cells.flat_filter() if settings.flat else cells.filter()
        if seeds is not None:
            derivative = flat_start.first_derivative(cells, seeds, settings.period)
            selecting = cells.filter(seeds, derivative)
        outcome = with_filter_problems(cells.outcome, before.problem)
        threshold = settings.threshold * cells.threshold_unit
        if not settings.flat:
            threshold = threshold / amplitude_unit(cells.shape)
        weighted = settings.estimator == "weighted"
        estimator = Estimator(selecting, threshold, weighted, settings.keep_time)
        a, reach = selecting.a, np.where(is_excluded(outcome), np.inf, threshold)
        if seeds is not None:  # A cell without a seed learns nothing, but its events are counted.
            a = np.where(selecting.problem[:, None] > 0, before.a, a)
        selection = selection_table(a, cells.pedestal, reach, settings.sign, cells.rails(settings))
        return cls(before, estimator, selection, outcome)

    def __getitem__(self, rows: Any) -> Start:
        estimator = self.estimator[rows]
        before = estimator.filter if self.before is self.estimator.filter else self.before[rows]
        return Start(before, estimator, self.selection[rows], self.outcome[rows])

    def request_of(self, cells: Cells, steps: tuple[Step, ...], settings: Settings) -> SumRequest:
        """Return a pass that takes the selected events of these cells through some steps."""
        return less_mean_record(SumRequest(self.selection, steps, settings.sign), cells)

    def steps_before(self, settings: Settings, all_listed: bool = False) -> tuple[Step, ...]:
        """Return the steps that histogram Q² before the correction, and draw pulses if needed.

        The draw can be large only if `all_listed`: no row serves an unknown number of cells.
        """
        histogram = FillHistogram(settings.fine_edges, "before", "before_total")
        sized = DrawPulses.to_look_at if all_listed else DrawPulses.for_cells
        draw = (sized(*self.estimator.shape.shape),) if settings.refine else ()
        return (MeasureQ2(self.before.residual), histogram, *draw)

    def request(self, cells: Cells, settings: Settings, all_listed: bool = False) -> SumRequest:
        """Return the first pass: counts, `steps_before`, and the moments of all selected events."""
        moments = SumMoments(self.estimator.table(), self.estimator.weighted)
        return self.request_of(cells, (*self.steps_before(settings, all_listed), moments), settings)
