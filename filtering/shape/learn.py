"""The calibration of an array of cells, as a procedure that asks for passes over the events.

`learn` is a generator: it yields a `Request` and is sent that pass's sums. It never sees an
event, so the same code serves a thread pool, a cluster and a streaming window.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field

import numpy as np

from ..cells import Cells
from ..ofc import Filter, corrected_shape
from ..quality import verdicts
from ..quality.judge import judge, with_constant_cells
from ..settings import Settings
from ..status import Outcome, is_corrected, is_excluded, with_filter_problems
from ..sums.cell_sums import Arrays, add_rows
from ..sums.columns import Counts, Moments
from ..sums.request import Request, SumRequest, selection_table
from ..sums.steps import FillHistogram, MeasureQ2, SumMoments
from . import flat_start
from .estimator import Estimator, no_moments
from .q2_pass import Check
from .rejection import Refinement
from .solution import Shapes, pool_shapes, solve_shapes

#: A cell in which a few events carry the weight (`Correction.concentration`) is refined.
DOMINATED = 0.3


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
    """

    before: Filter
    estimator: Estimator
    selection: np.ndarray
    outcome: np.ndarray

    @classmethod
    def of(cls, cells: Cells, settings: Settings, seeds: np.ndarray | None = None) -> Start:
        before = selecting = cells.flat_filter() if settings.flat else cells.filter()
        if seeds is not None:
            selecting = cells.filter(
                seeds, flat_start.first_derivative(cells, seeds, settings.period)
            )
        outcome = with_filter_problems(cells.outcome, before.problem)
        threshold = settings.threshold * cells.threshold_unit
        estimator = Estimator(
            selecting, threshold, settings.estimator == "weighted", settings.keep_time
        )
        reach = np.where(is_excluded(outcome) | (selecting.problem > 0), np.inf, threshold)
        selection = selection_table(
            selecting.a, cells.pedestal, reach, settings.sign, settings.saturation
        )
        return cls(before, estimator, selection, outcome)

    def request(self, settings: Settings) -> SumRequest:
        """Return the first pass: counts, Q² before the correction, and the moments."""
        moments = SumMoments(self.estimator.table(), self.estimator.weighted)
        steps = (MeasureQ2(self.before.residual), FillHistogram(settings.fine_edges), moments)
        return SumRequest(self.selection, steps, settings.sign)


@dataclass(frozen=True)
class Learned:
    """What `learn` found for n cells.

    Attributes
    ----------
    sums
        All sums, those of earlier runs included: what a later run takes as `earlier`.
    verdicts
        ``q2_cut``, ``chi2_restored`` and ``amplitude_dependent``; the last two mean something
        only where ``judged``.
    columns
        Further columns of the constants: (n,) or (n, ...) arrays, with NaN for null.
    warnings
        What the user should hear of.
    """

    outcome: np.ndarray
    shapes: Shapes
    filter: Filter
    sums: Arrays
    verdicts: Arrays
    columns: Arrays = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def learn(
    cells: Cells, start: Start, first: Arrays, earlier: Arrays | None, settings: Settings
) -> Generator[Request, Arrays, Learned]:
    """Carry on from the first pass to the final constants.

    Parameters
    ----------
    first
        The sums of `Start.request`, which this takes over.
    earlier
        `Learned.sums` of the runs before, zero for new cells; empty in the first of several runs,
        and None in a run that stands alone.
    """
    selected = Counts.of(first["counts"]).selected.copy()
    sums = {name: first[name] for name in ("counts", "faulty", "moments")}
    sums |= {"before": first["histogram"], "before_total": first["total"]}
    sums["jitter"] = no_moments(*cells.shape.shape)["jitter"]
    check = Check(start.selection, settings, selected > 0)
    # What a cell gives while it is stuck must not stay in its sums for when it works again.
    working = ~is_excluded(with_constant_cells(start.outcome, sums, cells.sigma))
    if settings.refine:
        sums["moments"][~working] = 0
    if earlier:
        _add(sums, earlier, ("counts", "faulty", "moments", "jitter"))
    outcome = with_constant_cells(start.outcome, sums, cells.sigma)
    shapes = solve_shapes(cells, start.estimator, sums, settings)

    if settings.refine:
        # Cells that cannot reach min_events now may still do so later, or serve their pool.
        matters = (selected >= settings.min_events) | (cells.pool >= 0) | (earlier is not None)
        learning = matters & (selected > 0) & working
        yield from check.run(shapes.filter(cells, learning & shapes.usable))
        clean = check.is_clean() & (shapes.concentration < DOMINATED) & shapes.usable
        if len(rows := np.flatnonzero(learning & ~clean)):
            del shapes
            refined = Refinement(
                cells, start.estimator, start.selection, selected, earlier, rows, settings
            )
            yield from refined.run()
            for name, array in refined.sums.items():
                sums[name][rows] = array
            check.cut(rows, refined.cuts)
            outcome[rows[~refined.settled]] = Outcome.UNSETTLED
            del refined
            shapes = solve_shapes(cells, start.estimator, sums, settings)

    outcome = _decide(outcome, shapes, sums, settings)
    pool_shapes(cells, start.before, outcome, shapes, Moments.of(sums["moments"]).used, settings)
    final = shapes.filter(cells, is_corrected(outcome))
    outcome[is_corrected(outcome) & (final.problem > 0)] = Outcome.NO_FILTER
    yield from check.run(final)
    sums |= check.sums(sums, final)
    if earlier:
        _add(sums, earlier, ("before", "before_total", "after", "after_total", "trend"))

    judged = ~is_excluded(outcome) & (
        Counts.of(sums["counts"]).selected >= max(settings.min_events, 20)
    )
    histograms = (sums["before"], sums["after"], settings.fine_edges, final.ndf)
    outcome[verdicts.is_noisy(*histograms, judged)] = Outcome.NOISY
    judged &= ~is_excluded(outcome) & (final.problem == 0)
    found = judge(sums, final, judged, settings)

    shapes.keep_input(~is_corrected(outcome), cells)
    if settings.lam:
        rows = is_corrected(outcome)
        prediction = 1.0 if settings.flat else cells.shape[rows]
        shapes.shape[rows] = corrected_shape(prediction, shapes.psi[rows], settings.lam)
        shapes.derivative[rows] *= 1 + settings.lam
    if settings.lam or np.isin(outcome, (Outcome.NOISY, Outcome.NO_FILTER)).any():
        final = cells.filter(shapes.shape, shapes.derivative)
    return Learned(outcome, shapes, final, sums, found)


def _add(sums: Arrays, earlier: Arrays, names: tuple[str, ...]) -> None:
    for name in names:
        sums[name] = add_rows(sums[name], slice(None), earlier[name])


def _decide(outcome: np.ndarray, shapes: Shapes, sums: Arrays, settings: Settings) -> np.ndarray:
    counts = sums["counts"]
    silent = (Counts.of(counts).selected == 0) & (Counts.of(counts).events >= settings.min_events)
    cases = [
        (is_excluded(outcome), outcome),
        (
            silent & (Counts.of(counts).saturated + sums["faulty"] < Counts.of(counts).events / 2),
            Outcome.NO_PULSES,
        ),
        (Moments.of(sums["moments"]).used < settings.min_events, Outcome.TOO_FEW),
        (~shapes.usable, Outcome.MOSTLY_NOISE),
        (shapes.scaled_to_peak, Outcome.SCALED_TO_PEAK),
    ]
    return np.select([when for when, _ in cases], [then for _, then in cases], outcome)
