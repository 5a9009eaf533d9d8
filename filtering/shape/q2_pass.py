"""A pass that measures Q² under trial shapes: its request, and the sums that the verdicts read."""

from __future__ import annotations

import numpy as np

from ..cells import Cells
from ..quality.judge import verdict_steps
from ..settings import Settings
from ..sums.cell_sums import Arrays, add_rows
from ..sums.request import SumRequest
from ..sums.steps import FillHistogram, MeasureQ2, Step
from .start import Start
from .trial import Trial


def trial_steps(
    cells: Cells, start: Start, trial: Trial, settings: Settings, *, cut: bool, judged: bool
) -> tuple[Step, ...]:
    """Return the steps that histogram Q², and if asked cut and sum, and sum for the verdicts."""
    residual = trial.filter(cells).residual
    steps, ndf = (MeasureQ2(residual), FillHistogram(settings.fine_edges)), residual.shape[1]
    of_all, of_kept, excess = (), (), np.zeros(len(cells))
    if settings.one_pass:  # The trial is no fit to these events, so its own error adds to Q².
        np.divide(ndf, trial.weight, out=excess, where=trial.weight > 0)
    if judged:
        of_all, of_kept = verdict_steps(cells, start.estimator.filter, ndf, excess)
    return (*steps, *of_all, *(trial.cutting_steps(start.estimator) if cut else ()), *of_kept)


def trial_request(
    cells: Cells,
    start: Start,
    trial: Trial,
    rows: np.ndarray,
    settings: Settings,
    *,
    cut: bool,
    judged: bool,
) -> SumRequest:
    """Return the request of `trial_steps` for some of the cells."""
    if len(rows) < len(cells):
        cells, start, trial = cells[rows], start[rows], trial[rows]
    steps = trial_steps(cells, start, trial, settings, cut=cut, judged=judged)
    return start.request_of(cells, steps, settings)


class After:
    """The sums of each cell's new events, under the last shape that was tried on them."""

    def __init__(
        self, cells: Cells, start: Start, has_events: np.ndarray, settings: Settings
    ) -> None:
        self.has_events = has_events
        of_all, of_kept = verdict_steps(cells[:1], start.estimator.filter[:1], ndf=1)
        steps = (FillHistogram(settings.fine_edges), *of_all, *of_kept)
        size = cells.shape.shape[1]
        self._layout = {name: kind for step in steps for name, kind in step.layout(size).items()}
        self._parts: list[tuple[np.ndarray, Arrays]] = []

    def take(self, rows: np.ndarray, new: Arrays, last: np.ndarray | None = None) -> None:
        """Take the sums of a pass over these cells out of `new`, where it was their `last`."""
        if last is None or last.all():
            self._parts.append((rows, {name: new.pop(name) for name in self._layout}))
        elif last.any():
            self._parts.append((rows[last], {name: new.pop(name)[last] for name in self._layout}))

    def sums(self, first: Arrays, no_filter: np.ndarray) -> Arrays:
        """Return the sums after the correction. A cell without a filter repeats those before."""
        sums, cells = {}, len(self.has_events)
        for name, (shape, kind) in self._layout.items():
            sums[name] = np.zeros((cells, *shape), kind)
            for rows, part in self._parts:
                if len(rows) == cells:
                    sums[name] = part.pop(name)
                else:
                    sums[name][rows] = 0
                    sums[name] = add_rows(sums[name], rows, part.pop(name))
        after, total = sums.pop("histogram"), sums.pop("total")
        after[no_filter], total[no_filter] = 0, first["before_total"][no_filter]
        after = add_rows(after, np.flatnonzero(no_filter), first["before"][no_filter])
        return sums | {"after": after, "after_total": total}
