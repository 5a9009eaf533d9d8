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
from .accumulator import COUNTS, Sweep, make_gates
from .cells import Cells
from .correction import Frame
from .ofc import Filter, corrected_shape
from .pooling import pooled_correction
from .refinement import Refinement, Request, largest_derivative_change
from .settings import Settings
from .status import Outcome, is_corrected, is_excluded, with_filter_problems
from .sums import Arrays, add_rows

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


@dataclass
class Shapes:
    """The state of knowledge of n cells' pulses. Fields are named as in the results."""

    shape: np.ndarray
    derivative: np.ndarray
    psi: np.ndarray
    psi_error: np.ndarray
    time_offset: np.ndarray
    time_offset_error: np.ndarray
    derivative_corrected: np.ndarray
    usable: np.ndarray
    concentration: np.ndarray
    scaled_to_peak: np.ndarray

    def keep_input(self, rows: np.ndarray, cells: Cells) -> None:
        """Take the correction back in some cells."""
        self.shape[rows], self.derivative[rows] = cells.shape[rows], cells.derivative[rows]
        self.psi[rows], self.derivative_corrected[rows] = 0, False
        for unknown in (self.psi_error, self.time_offset, self.time_offset_error):
            unknown[rows] = np.nan


@dataclass(frozen=True)
class Learned:
    """What `learn` found for n cells.

    Attributes
    ----------
    sums
        All sums, those of earlier runs included: what a later run takes as `earlier`.
    verdicts
        ``q2_cut``, ``amplitude_p_value``, ``chi2_restored`` and ``amplitude_dependent``; the last
        two mean something only where ``judged``.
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
    n, size = cells.shape.shape
    selected = first["counts"][:, SELECTED].copy()
    sums = {name: first[name] for name in ("counts", "faulty", "moments")}
    sums |= {"before": first["histogram"], "before_total": first["total"]}
    sums["jitter"] = np.zeros((n, 4 + size))
    check = _Check(start, settings, selected > 0)
    if earlier:
        _add(sums, earlier, ("counts", "faulty", "moments", "jitter"))
    outcome = _with_constant_cells(start.outcome, sums, cells.sigma)
    shapes = _solve(cells, start.frame, sums, settings)

    if settings.refine:
        # Cells that cannot reach min_events now may still do so later, or serve their pool.
        matters = (selected >= settings.min_events) | (cells.pool >= 0) | (earlier is not None)
        learning = matters & (selected > 0) & ~is_excluded(outcome)
        trial = _pick(cells, shapes, learning & shapes.usable)
        yield from check.run(trial)
        clean = check.is_clean(trial) & (shapes.concentration < DOMINATED) & shapes.usable
        if len(rows := np.flatnonzero(learning & ~clean)):
            kept = {
                name: earlier[name][rows] if earlier else np.zeros_like(sums[name][rows])
                for name in ("moments", "jitter")
            }
            subset = (cells[rows], start.frame[rows], start.gates[rows], selected[rows])
            refined = yield from _within(rows, Refinement(*subset, kept, settings).run())
            for name in kept:
                sums[name][rows] = refined[name] + kept[name]
            check.cut(rows, refined["cuts"])
            unsettled = rows[~refined["settled"]]
            outcome[unsettled] = Outcome.UNSETTLED
            shapes = _solve(cells, start.frame, sums, settings)

    outcome = _decide(outcome, shapes, sums, settings)
    _pool(cells, start, outcome, shapes, sums["moments"][:, 0], settings)
    final = _pick(cells, shapes, is_corrected(outcome))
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


class _Check:
    """Q² and the amplitude trend of the new events, each cell under the last filter it was given."""

    def __init__(self, start: Start, settings: Settings, has_events: np.ndarray) -> None:
        self._sweep = Sweep(start.gates, settings.sign, edges=settings.fine_edges, trend=True)
        self._has_events = has_events
        self._sums = self._sweep.zeros(len(has_events))
        self._columns: np.ndarray | None = None
        self._cuts: np.ndarray | None = None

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
        self._columns = filters.columns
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

    def is_clean(self, filters: Filter) -> np.ndarray:
        histograms, total, edges = self._sums["histogram"], self._sums["total"], self._sweep.edges
        return verdicts.is_clean(histograms, total, np.asarray(edges), filters.ndf)

    def sums(self, first: Arrays, final: Filter) -> Arrays:
        """Return the sums after the correction. A cell without a filter repeats those before."""
        after, total, none = self._sums["histogram"], self._sums["total"], final.problem > 0
        after[none], total[none] = 0, first["before_total"][none]
        after = add_rows(after, np.flatnonzero(none), first["before"][none])
        return {"after": after, "after_total": total, "trend": self._sums["trend"]}


def _within(
    rows: np.ndarray, steps: Generator[Request, Arrays, Arrays]
) -> Generator[Request, Arrays, Arrays]:
    """Run a procedure that knows only these rows."""
    try:
        some, sweep = next(steps)
        while True:
            some, sweep = steps.send((yield rows[some], sweep))
    except StopIteration as stop:
        return stop.value


def _add(sums: Arrays, earlier: Arrays, names: tuple[str, ...]) -> None:
    for name in names:
        sums[name] = add_rows(sums[name], slice(None), earlier[name])


def _pick(cells: Cells, shapes: Shapes, learned: np.ndarray) -> Filter:
    """Return the filters of the learned shapes in some cells and of the input in the others."""
    return cells.filter(
        np.where(learned[:, None], shapes.shape, cells.shape),
        np.where(learned[:, None], shapes.derivative, cells.derivative),
    )


def _with_constant_cells(outcome: np.ndarray, sums: Arrays, sigma: np.ndarray) -> np.ndarray:
    """Mark dead and stuck cells. Below half a count of noise, most empty records are constant."""
    counts = sums["counts"]
    records = counts[:, EVENTS] - sums["faulty"]
    constant = counts[:, CONSTANT] >= np.where(sigma >= 0.5, 0.95, 1) * records
    found = np.where(counts[:, SELECTED] + counts[:, SATURATED] > 0, Outcome.STUCK, Outcome.DEAD)
    return np.where((outcome == Outcome.OK) & constant & (records >= 20), found, outcome)


@np.errstate(all="ignore")
def _solve(cells: Cells, frame: Frame, sums: Arrays, settings: Settings) -> Shapes:
    found = frame.correction(sums["moments"])
    limit = largest_derivative_change(settings)
    shape, derivative, changed = frame.corrected(found, sums["jitter"], limit)
    psi, error, blind = shape - frame.shape, found.psi_error, np.zeros(len(shape), bool)
    timing = [found.time_offset, found.time_offset_error]
    if settings.flat or derivative is None:
        timing = list(np.full((2, len(shape)), np.nan))
    if settings.flat:
        if frame.filter.c is not None:
            shape = flat.with_offset_of(frame.shape, shape)
        scale, blind = flat.flat_scale(cells, shape)
        shape = shape / scale[:, None]
        error = (
            error * flat.error_after_scaling(cells, shape, frame.filter.a, blind) / scale[:, None]
        )
        psi = shape - 1
        if derivative is not None:
            derivative = derivative / scale[:, None]
        else:
            derivative = _derivative_after_flat(cells, shape, settings)
    elif derivative is None:
        derivative = cells.derivative.copy()
    return Shapes(
        shape, derivative, psi, error, *timing, changed, found.usable, found.concentration, blind
    )


def _derivative_after_flat(cells: Cells, shape: np.ndarray, settings: Settings) -> np.ndarray:
    """Finite differences are too poor to be published unless a time fit asked for them."""
    derivative = flat.first_derivative(cells, shape, settings.period)
    if "time" not in cells.fit:
        derivative[np.isnan(cells.derivative).any(axis=1)] = np.nan
    return derivative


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


def _pool(
    cells: Cells,
    start: Start,
    outcome: np.ndarray,
    shapes: Shapes,
    used: np.ndarray,
    settings: Settings,
) -> None:
    """Give cells with too few events the correction of their pool, if that has enough."""
    member = (cells.pool >= 0) & ~is_excluded(outcome)
    sparse, donors = member & ~is_corrected(outcome), np.flatnonzero(member & shapes.usable)
    if not (sparse.any() and len(donors)):
        return
    pool, pools = cells.pool[donors], cells.pool.max() + 1
    enough = np.bincount(pool, used[donors], pools) >= settings.min_events
    rows = np.flatnonzero(sparse & enough[cells.pool])
    pooled = pooled_correction(pool, shapes.psi[donors], shapes.psi_error[donors], pools)
    psi, error = (part[cells.pool[rows]] for part in pooled)

    shapes.keep_input(rows, cells)
    before = start.before[rows]
    if settings.flat:
        shape = (1 + psi) / flat.flat_scale(cells[rows], 1 + psi)[0][:, None]
        shapes.derivative[rows] = _derivative_after_flat(cells[rows], shape, settings)
    else:
        # This cell's own filter must measure the same amplitudes, and times if they are kept.
        kept = slice(1 + settings.keep_time)
        fitted = np.einsum("nki,ni->nk", before.weights[:, kept], psi)
        shape = cells.shape[rows] + psi - np.einsum("nk,nki->ni", fitted, before.columns[:, kept])
    shapes.shape[rows], shapes.psi[rows] = shape, shape - before.columns[:, 0]
    shapes.psi_error[rows], outcome[rows] = error, Outcome.POOLED


def _judge(sums: Arrays, final: Filter, judged: np.ndarray, settings: Settings) -> Arrays:
    after, edges, ndf = sums["after"], settings.fine_edges, final.ndf
    scale = np.fmax(verdicts.quantile_of(after, edges, 0.5) / chdtri(ndf, 0.5), 1)
    p_value, dependent = verdicts.amplitude_dependence(sums["trend"], final, scale)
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
        "amplitude_p_value": np.where(judged, p_value, np.nan),
        "q2_cut": cut,
    }
