"""The calibration of an array of cells, as a procedure that asks for passes over the events.

`learn` is a generator: it yields a `Request` and is sent that pass's sums. It never sees an
event, so the same code serves a thread pool, a cluster and a streaming window.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri

from . import flat, verdicts
from .cells import Cells
from .check import Check
from .correction import Frame, no_moments
from .ofc import Filter, corrected_shape
from .refinement import Refinement, Request
from .settings import Settings
from .shapes import Shapes, pool_shapes, solve_shapes
from .status import Outcome, is_corrected, is_excluded, with_filter_problems
from .sums import Arrays, add_rows
from .sweep import COUNTS, Sweep, make_gates

EVENTS, SELECTED, SATURATED, CONSTANT = map(COUNTS.index, COUNTS[:4])

#: A cell in which a few events carry the weight (`Correction.concentration`) is refined.
DOMINATED = 0.3


@dataclass(frozen=True)
class Start:
    """The filters with which n cells begin.

    Attributes
    ----------
    before
        Gives Q² before the correction.
    frame
        Selects the events and defines their pseudo-residuals. It is the same filter, unless
        a flat start has `seeds`.
    """

    before: Filter
    frame: Frame
    gates: np.ndarray
    outcome: np.ndarray

    @classmethod
    def of(cls, cells: Cells, settings: Settings, seeds: np.ndarray | None = None) -> Start:
        before = selecting = cells.flat_filter() if settings.flat else cells.filter()
        if seeds is not None:
            selecting = cells.filter(seeds, flat.first_derivative(cells, seeds, settings.period))
        outcome = with_filter_problems(cells.outcome, before.problem)
        threshold = settings.threshold * cells.threshold_unit
        frame = Frame(selecting, threshold, settings.estimator == "weighted", settings.keep_time)
        reach = np.where(is_excluded(outcome) | (selecting.problem > 0), np.inf, threshold)
        gates = make_gates(selecting.a, cells.pedestal, reach, settings.sign, settings.saturation)
        return cls(before, frame, gates, outcome)

    def sweep(self, settings: Settings) -> Sweep:
        """Return the first pass: counts, Q² before the correction, and the moments."""
        sweep = Sweep(self.gates, settings.sign, edges=settings.fine_edges)
        frames, weighted = self.frame.table(), self.frame.weighted
        return replace(sweep, residual=self.before.residual, frames=frames, weighted=weighted)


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
    """

    outcome: np.ndarray
    shapes: Shapes
    filter: Filter
    sums: Arrays
    verdicts: Arrays


def learn(
    cells: Cells, start: Start, first: Arrays, earlier: Arrays | None, settings: Settings
) -> Generator[Request, Arrays, Learned]:
    """Carry on from the first pass to the final constants.

    Parameters
    ----------
    first
        The sums of `Start.sweep`, which this takes over.
    earlier
        `Learned.sums` of the runs before, zero for new cells; empty in the first of several runs,
        and None in a run that stands alone.
    """
    selected = first["counts"][:, SELECTED].copy()
    sums = {name: first[name] for name in ("counts", "faulty", "moments")}
    sums |= {"before": first["histogram"], "before_total": first["total"]}
    sums["jitter"] = no_moments(*cells.shape.shape)["jitter"]
    check = Check(start.gates, settings, selected > 0)
    # What a cell gives while it is stuck must not stay in its sums for when it works again.
    working = ~is_excluded(_with_constant_cells(start.outcome, sums, cells.sigma))
    if settings.refine:
        sums["moments"][~working] = 0
    if earlier:
        _add(sums, earlier, ("counts", "faulty", "moments", "jitter"))
    outcome = _with_constant_cells(start.outcome, sums, cells.sigma)
    shapes = solve_shapes(cells, start.frame, sums, settings)

    if settings.refine:
        # Cells that cannot reach min_events now may still do so later, or serve their pool.
        matters = (selected >= settings.min_events) | (cells.pool >= 0) | (earlier is not None)
        learning = matters & (selected > 0) & working
        yield from check.run(shapes.filter(cells, learning & shapes.usable))
        clean = check.is_clean() & (shapes.concentration < DOMINATED) & shapes.usable
        if len(rows := np.flatnonzero(learning & ~clean)):
            del shapes
            refined = Refinement(cells, start.frame, start.gates, selected, earlier, rows, settings)
            yield from refined.run()
            for name, array in refined.sums.items():
                sums[name][rows] = array
            check.cut(rows, refined.cuts)
            outcome[rows[~refined.settled]] = Outcome.UNSETTLED
            del refined
            shapes = solve_shapes(cells, start.frame, sums, settings)

    outcome = _decide(outcome, shapes, sums, settings)
    pool_shapes(cells, start.before, outcome, shapes, sums["moments"][:, 0], settings)
    final = shapes.filter(cells, is_corrected(outcome))
    outcome[is_corrected(outcome) & (final.problem > 0)] = Outcome.NO_FILTER
    yield from check.run(final)
    sums |= check.sums(sums, final)
    if earlier:
        _add(sums, earlier, ("before", "before_total", "after", "after_total", "trend"))

    judged = ~is_excluded(outcome) & (sums["counts"][:, SELECTED] >= max(settings.min_events, 20))
    histograms = (sums["before"], sums["after"], settings.fine_edges, final.ndf)
    outcome[verdicts.is_noisy(*histograms, judged)] = Outcome.NOISY
    judged &= ~is_excluded(outcome) & (final.problem == 0)
    found = _judge(sums, final, judged, settings)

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


def _with_constant_cells(outcome: np.ndarray, sums: Arrays, sigma: np.ndarray) -> np.ndarray:
    """Mark dead and stuck cells. Below half a count of noise, most empty records are constant."""
    counts = sums["counts"]
    records = counts[:, EVENTS] - sums["faulty"]
    constant = counts[:, CONSTANT] >= np.where(sigma >= 0.5, 0.95, 1) * records
    found = np.where(counts[:, SELECTED] + counts[:, SATURATED] > 0, Outcome.STUCK, Outcome.DEAD)
    return np.where((outcome == Outcome.OK) & constant & (records >= 20), found, outcome)


def _decide(outcome: np.ndarray, shapes: Shapes, sums: Arrays, settings: Settings) -> np.ndarray:
    counts = sums["counts"]
    silent = (counts[:, SELECTED] == 0) & (counts[:, EVENTS] >= settings.min_events)
    cases = [
        (is_excluded(outcome), outcome),
        (
            silent & (counts[:, SATURATED] + sums["faulty"] < counts[:, EVENTS] / 2),
            Outcome.NO_PULSES,
        ),
        (sums["moments"][:, 0] < settings.min_events, Outcome.TOO_FEW),
        (~shapes.usable, Outcome.MOSTLY_NOISE),
        (shapes.scaled_to_peak, Outcome.SCALED_TO_PEAK),
    ]
    return np.select([when for when, _ in cases], [then for _, then in cases], outcome)


def _judge(sums: Arrays, final: Filter, judged: np.ndarray, settings: Settings) -> Arrays:
    after, edges, ndf = sums["after"], settings.fine_edges, final.ndf
    scale = np.fmax(verdicts.quantile_of(after, edges, 0.5) / chdtri(ndf, 0.5), 1)
    _, dependent = verdicts.amplitude_dependence(sums["trend"], final, scale)
    restored = verdicts.follows_chi2(after, edges, ndf, core=0.99)
    # A tail that comes from the largest pulses is a failure of the shape, not a few outliers.
    restored[dependent] &= verdicts.follows_chi2(after[dependent], edges, ndf, core=1)
    # With a third rejected, there is no telling that the rest are the good pulses.
    restored &= sums["moments"][:, 0] > 0.7 * sums["counts"][:, SELECTED]
    cut = np.where(final.problem == 0, chdtri(ndf, 1 - settings.efficiency), np.nan)
    rows = judged & ~restored
    used = sums["moments"][rows, 0]
    cut[rows] = verdicts.q2_cut(after[rows], edges, ndf, used, settings.efficiency)
    return {
        "judged": judged,
        "chi2_restored": restored,
        "amplitude_dependent": dependent,
        "q2_cut": cut,
    }
