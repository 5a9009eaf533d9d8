"""The calibration of an array of cells, as a procedure that asks for passes over the events.

`learn` is a generator: it yields a `Request` and is sent that pass's sums. It never sees an
event, so the same code serves a thread pool, a cluster and a streaming window.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..cells import Cells
from ..ofc import Filter
from ..pileup.learning import keep_supported
from ..pooling.fixed_shape import pool_shapes
from ..quality.conclusion import conclude
from ..quality.fitted import FittedDraw
from ..quality.judge import with_constant_cells
from ..quality.noise_run import shape_error
from ..settings import Settings
from ..status import Outcome, is_corrected, is_excluded
from ..sums.blocks import in_blocks
from ..sums.cell_sums import Arrays, add_rows
from ..sums.columns import Counts, Moments
from ..sums.drawn import Draw, sums_of_drawn
from ..sums.request import Request, SumRequest
from .estimator import no_moments
from .q2_pass import After, trial_request, trial_steps
from .rejection import FEW_PULSES, Rejection
from .solution import Shapes, solve_shapes
from .start import Start
from .trial import Trial

__all__ = ["Learned", "Start", "learn"]

#: The sums that decide a cell's shape. All others only judge it.
TEACHING = ("counts", "faulty", "moments", "jitter")
#: The outcomes of cells that one pass could not cut about their own shape.
FROM_DRAWN = (Outcome.MOVED, Outcome.NOT_IN_FORCE)


@dataclass(frozen=True)
class Learned:
    """What `learn` found for n cells.

    Attributes
    ----------
    sums
        All sums, those of earlier runs included: what a later run takes as `earlier`.
    verdicts
        Those of `judge.judge_q2`.
    columns
        Further columns of the constants: (n,) or (n, ...) arrays, with NaN for null.
    warnings
        What the user should hear of.
    ndf
        (n,): the degrees of freedom of Q², where they are not those of `filter` in every cell.
    state
        What a later run takes as `earlier`, where a pulse model has put its own in `sums`.
    """

    outcome: np.ndarray
    shapes: Shapes
    filter: Filter
    sums: Arrays
    verdicts: Arrays
    columns: Arrays = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    ndf: np.ndarray | None = None
    state: Arrays | None = None
    #: Drawn records and their fits, for the checks. A later one replaces an earlier in its cells.
    draws: tuple[FittedDraw, ...] = ()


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
    after = After(cells, start, Counts.of(first["counts"]).selected > 0, settings)
    sums = {name: first[name] for name in ("counts", "faulty", "moments", "before", "before_total")}
    sums["jitter"] = no_moments(*cells.shape.shape)["jitter"]
    if "tall" in first:  # After a flat start: the events that its seed pass found by their height.
        sums["tall"] = first["tall"]
    working = is_working(cells, start, sums)
    selected, rejection, drawn = Counts.of(first["counts"]).selected.copy(), None, None
    if settings.refine:
        sums["moments"][~working] = 0
        drawn = Draw.taken_from(first)
        rejection = Rejection(cells, start, selected, drawn.usual(), sums, earlier, settings)
    add_earlier(sums, earlier, TEACHING)
    outcome = with_constant_cells(start.outcome, sums, cells.sigma)

    tried_own = None
    if rejection is not None:
        yield from rejection.run(working, after)
        outcome[rejection.unsettled & ~is_excluded(outcome)] = Outcome.UNSETTLED
        tried_own = rejection.own
        del rejection
    learned = choose_shapes(cells, start, outcome, sums, settings)

    # Q² is measured once more in the cells that publish another shape than was last tried.
    due, is_drawn = after.has_events & (learned.filter.problem == 0), np.zeros(len(cells), bool)
    if tried_own is not None and drawn is not None:
        changed = tried_own != is_corrected(learned.outcome)
        if settings.pool:
            is_drawn = due & (selected < FEW_PULSES)
            due &= changed & ~is_drawn
        else:
            due &= changed | (learned.outcome == Outcome.POOLED)
    if due.any() or is_drawn.any():
        final = Trial.uncut(cells.shape, cells.derivative)
        corrected, shapes = is_corrected(learned.outcome), learned.shapes
        final[corrected] = Trial.uncut(shapes.shape[corrected], shapes.derivative[corrected])
        if drawn is not None:
            _measure_drawn(cells, start, final, np.flatnonzero(is_drawn), drawn, after, settings)
        if len(rows := np.flatnonzero(due)):
            request = trial_request(cells, start, final, rows, settings, cut=False, judged=True)
            after.take(rows, (yield rows, request))
    sums |= after.sums(sums, learned.filter.problem > 0)
    add_earlier(sums, earlier, sums.keys() - TEACHING)
    return with_verdicts(cells, start, learned, drawn, settings)


def _measure_drawn(
    cells: Cells,
    start: Start,
    final: Trial,
    some: np.ndarray,
    drawn: Draw,
    after: After,
    settings: Settings,
) -> None:
    """Do what a pass under the `final` shapes would, in some cells whose events are all drawn."""

    def measure(part: slice) -> None:
        rows = some[part]
        steps = trial_steps(cells[rows], start[rows], final[rows], settings, cut=False, judged=True)
        request = SumRequest(start.selection[rows], steps)
        after.take(rows, sums_of_drawn(request, drawn(rows)[:, -FEW_PULSES:]))

    if len(some):
        in_blocks(measure, len(some), drawn.values_each)


def is_working(cells: Cells, start: Start, sums: Arrays) -> np.ndarray:
    """Return which cells work in this run. What a stuck cell gives must not stay in its sums."""
    outcome = with_constant_cells(start.outcome, sums, cells.sigma)
    return ~is_excluded(outcome) & (start.estimator.filter.problem == 0)


def add_earlier(sums: Arrays, earlier: Arrays | None, names: Iterable[str]) -> None:
    """Add those of the named sums that earlier runs have stored."""
    for name in (earlier or {}).keys() & set(names):
        sums[name] = add_rows(sums[name], slice(None), (earlier or {})[name])


def choose_shapes(
    cells: Cells, start: Start, outcome: np.ndarray, sums: Arrays, settings: Settings
) -> Learned:
    """Decide which cells publish their own shape, their pool's, or their input. No verdicts yet."""
    shapes, warnings = solve_shapes(cells, start.estimator, sums, settings), []
    if not settings.flat:
        predicted, moments = start.estimator.filter, {"moments": sums["moments"]}
        from_noise_run = partial(shape_error, cells, predicted, shapes.shape, moments, settings)
        warnings += keep_supported(cells, predicted, shapes, settings.keep_time, from_noise_run)
    outcome = _decide(outcome, shapes, sums, settings)
    columns = pool_shapes(cells, start.before, outcome, shapes, sums["moments"], settings)
    final = shapes.filter(cells, is_corrected(outcome))
    outcome[is_corrected(outcome) & (final.problem > 0)] = Outcome.NO_FILTER
    return Learned(outcome, shapes, final, sums, {}, columns, warnings)


def with_verdicts(
    cells: Cells, start: Start, learned: Learned, drawn: Draw | None, settings: Settings
) -> Learned:
    """Judge the chosen shapes by the sums under them, and give them their published form."""
    chosen = (learned.shapes, learned.filter, learned.outcome, learned.sums)
    done = conclude(cells, start.estimator.filter, *chosen, settings, drawn)
    return replace(learned, **vars(done) | {"columns": learned.columns | done.columns})


def _decide(outcome: np.ndarray, shapes: Shapes, sums: Arrays, settings: Settings) -> np.ndarray:
    counts, used = Counts.of(sums["counts"]), Moments.of(sums["moments"]).used
    silent = (counts.selected == 0) & (counts.events >= settings.min_events)
    # A cell that was learned from drawn pulses must publish them, or it would never recover.
    enough = np.where(np.isin(outcome, FROM_DRAWN), counts.selected, used) >= settings.min_events
    cases = [
        (is_excluded(outcome), outcome),
        (silent & (counts.saturated + sums["faulty"] < counts.events / 2), Outcome.NO_PULSES),
        (~enough, Outcome.TOO_FEW),
        (~shapes.usable, Outcome.MOSTLY_NOISE),
        (shapes.scaled_to_peak & ~np.isin(outcome, FROM_DRAWN), Outcome.SCALED_TO_PEAK),
    ]
    return np.select([when for when, _ in cases], [then for _, then in cases], outcome)
