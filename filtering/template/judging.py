"""The sums and the drawn records by which a pulse model is judged, however it was learned."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..cells import Cells
from ..ofc import Filter
from ..quality.bands import CountBands
from ..quality.fitted import FittedDraw, FittedRecords
from ..quality.judge import judge_q2, verdict_steps
from ..settings import Settings
from ..sums.cell_sums import Arrays, add_rows, rows_of
from ..sums.columns import Counts, Moments, Trend
from ..sums.steps import CutOutliers, FillHistogram, Layout, Selected, Step, SumTrend
from .arrays import filled
from .draw import ModelDraw, fit_drawn
from .q2_law import measured_cuts, outlier_cut
from .templates import MEANS, Templates

#: The sums that judge a model. In a pass and in state their names begin with ``model_``.
JUDGING = ("selected", "after", "after_total", "bands", "growth", "trend")
#: No cell is judged on fewer events than this, whatever ``--min-events`` says.
FEWEST_JUDGED = 20


@dataclass(frozen=True)
class SumVerdicts(Step):
    """The steps of `judge.verdict_steps` for a model, whose sums must not mix with the fixed ones.

    Events with a Q² beyond their cell's `cut` are left out of the trend.
    """

    limits: np.ndarray
    cut: np.ndarray

    @cached_property
    def _steps(self) -> tuple[Step, ...]:
        cuts = np.stack(np.broadcast_arrays(self.cut, 0.0, np.inf), axis=1)
        return CountBands(self.limits), CutOutliers(cuts), SumTrend()

    def layout(self, n: int) -> Layout:
        return {f"model_{name}": kind for s in self._steps for name, kind in s.layout(n).items()}

    def run(self, events: Selected, sums: Arrays) -> None:
        own = without_prefix(sums)
        for step in self._steps:
            step.run(events, own)


def without_prefix(arrays: Arrays) -> Arrays:
    """Return the model's arrays under the names that those of a fixed shape have."""
    return {n.removeprefix("model_"): a for n, a in arrays.items() if n.startswith("model_")}


def judging_steps(
    cells: Cells, selecting: Filter, model: Templates, settings: Settings
) -> tuple[Step, ...]:
    """Return the steps that follow the fit of each event, and give the `JUDGING` sums."""
    (bands,), _ = verdict_steps(cells, selecting, model.ndf.clip(1))  # type: ignore[arg-type]
    limits = filled(bands.limits, 1.0)  # type: ignore[attr-defined]
    histogram = FillHistogram(settings.fine_edges, "model_after", "model_after_total")
    return histogram, SumVerdicts(limits, outlier_cut(model.ndf, model.tails))


def with_model_sums(fixed: Arrays, rows: np.ndarray, own: Arrays) -> Arrays:
    """Return the sums of the fixed shapes, with the `JUDGING` ones of models in some rows.

    ``unjudged`` counts the selected and the used events that came before a cell's first model.
    """
    changed = (*JUDGING[1:], "counts", "moments", "before_total")
    sums = fixed | {name: fixed[name].copy() for name in changed}
    for name in JUDGING[1:]:
        sums[name][rows] = 0
        sums[name] = add_rows(sums[name], rows, own[name])
    counts, (more_selected, more_used) = Counts.of(sums["counts"]), own["unjudged"].T
    selected = own["selected"] + more_selected
    # Each mean of Q² stays that of the events in its histogram.
    sums["before_total"][rows] *= selected / np.maximum(counts.selected[rows], 1)
    sums["after_total"][rows] *= selected / np.maximum(own["selected"], 1)
    counts.selected[rows] = selected
    Moments.of(sums["moments"]).used[rows] = Trend.of(own["trend"]).used + more_used
    return sums


def model_verdicts(
    cells: Cells, model: Templates, sums: Arrays, corrected: np.ndarray, settings: Settings
) -> Arrays:
    """Return those of `judge_q2` for cells with models, from their `JUDGING` sums."""
    judged = corrected & (sums["selected"] >= max(settings.min_events, FEWEST_JUDGED))
    verdicts: Arrays = {}
    for ndf in np.unique(model.ndf).tolist():
        rows = np.flatnonzero(model.ndf == ndf)
        own = cells[rows], rows_of(sums, rows), ndf, judged[rows], settings
        found = judge_q2(*own, varies=model.variation[rows])
        for name, values in found.items():
            verdicts.setdefault(name, np.zeros(len(model), values.dtype))[rows] = values
    if len(rows := np.flatnonzero(~model.has_chi2)):
        cuts = measured_cuts(model.q2_table, rows, model.reference[rows], settings.efficiency)
        verdicts["q2_cut"][rows] = cuts
    return verdicts | {"chi2_restored": verdicts["chi2_restored"] & model.has_chi2}


def fitted_draw(
    rows: np.ndarray, model: Templates, draw: ModelDraw, cuts: np.ndarray, settings: Settings
) -> FittedDraw:
    """Return the drawn records of the cells in `rows`, to be fitted as ``reconstruct`` would."""

    def fit(some: np.ndarray, places: int) -> FittedRecords:
        own, samples = model[some], draw.pulses(some, places)
        fitted, shape = fit_drawn(own.tables(), samples), samples.shape[:2]
        cell = np.arange(len(own)).repeat(shape[1])
        amplitude, time, q2 = fitted.amplitude.ravel(), fitted.time.ravel(), fitted.q2.ravel()
        expected = replace(own, curves=own.curves[:, :MEANS]).at(cell, amplitude, time)
        linear = (own.timed & ~own.arrival)[cell, None]
        pulse = expected.shape + np.where(linear, time[:, None] * expected.slope, 0)
        p_value = own.p_values(cell, amplitude, q2).reshape(shape)
        by_table = p_value >= 1 - settings.efficiency
        passed = np.where(own.has_chi2[:, None], fitted.q2 <= cuts[some, None], by_table)
        order = draw.order[some, -shape[1] :]
        return FittedRecords(
            samples=samples,
            pulse=(amplitude[:, None] * pulse).reshape(samples.shape),
            level=filled(fitted.pedestal),
            amplitude=fitted.amplitude,
            time=fitted.time,
            q2=fitted.q2,
            p_value=p_value,
            passed=passed & (fitted.flags == 0),
            order=np.where(order > 0, order, np.nan),
        )

    return FittedDraw(rows, draw.places, fit)
