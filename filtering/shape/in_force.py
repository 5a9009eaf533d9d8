"""Learning in one pass, which cuts, sums and histograms under the constants in force.

The constants in force are a `Trial`. A cell that has none has a weight of 0 there.
"""

from __future__ import annotations

import numpy as np

from ..cells import Cells
from ..ofc import apply
from ..quality.judge import with_constant_cells
from ..settings import Settings
from ..status import Outcome, is_excluded
from ..sums.blocks import in_blocks
from ..sums.cell_sums import Arrays, rows_of
from ..sums.columns import Counts, Moments
from ..sums.drawn import Draw, drawn_pulses, sums_of_drawn
from ..sums.request import SumRequest
from ..sums.steps import DrawPulses, MeasureQ2, SumMoments
from .estimator import no_moments
from .learn import TEACHING, Learned, add_earlier, choose_shapes, is_working, with_verdicts
from .q2_cuts import LEAST_SAMPLE
from .q2_pass import After, trial_steps
from .start import Start
from .trial import LARGEST_SHARE, Trial, choose_cuts, first_trial, set_cuts, trial_of, used_of

#: A cell has moved if the error of the shape in force takes up this share of a typical pulse's cut.
MOVED_SHARE = 0.6
#: The whole input is taken to be at least this many times the first share.
SHARES = 8


def none_in_force(cells: Cells, start: Start) -> Trial:
    """Return trials that measure Q² under the input, and cut nothing."""
    estimator = start.estimator
    derivative = cells.derivative if estimator.derivative is None else estimator.derivative
    return Trial.uncut(estimator.shape, derivative)


def from_drawn(cells: Cells, start: Start, drawn: Arrays, settings: Settings) -> Trial:
    """Return the constants in force at a cold start, from the pulses drawn in the first share."""
    trial, selected = none_in_force(cells, start), Counts.of(drawn["counts"]).selected
    known = np.flatnonzero((selected >= LEAST_SAMPLE) & np.isfinite(trial.shape).all(axis=1))

    def find(part: slice) -> None:
        rows = known[part]
        pulses = drawn_pulses(drawn["hashes"][rows], drawn["sample"][rows])
        given = (pulses, SHARES * selected[rows], None, settings)
        trial[rows] = first_trial(cells[rows], start.estimator[rows], *given)

    in_blocks(find, len(known), drawn["sample"][:1].size)
    return trial


@np.errstate(all="ignore")
def from_constants(cells: Cells, corrected: np.ndarray) -> Trial:
    """Return the constants in force where the conditions are those of an earlier result."""
    n, size = cells.shape.shape
    error, used, selected, cut, restored = (
        np.full(n, np.nan) if (values := cells.carried.get(name)) is None else values
        for name in ("psi_error", "n_used", "n_selected", "q2_cut", "chi2_restored")
    )
    trial, ndf = Trial.uncut(cells.shape, cells.derivative), size - cells.fit.count
    weight = ndf * cells.sigma**2 / (error.reshape(n, -1) ** 2).sum(axis=1)
    trial.weight = np.where(corrected & np.isfinite(weight), weight, 0)
    trial.cap = trial.weight * np.fmax(LARGEST_SHARE * selected, 2) / np.fmax(used, 1)
    set_cuts(trial, cells, np.nan_to_num(1 - used / selected), np.ones(n), np.zeros(n))
    # Where Q² was no χ², the published cut is the one that good pulses passed.
    loose = (restored == 0) & (cut > trial.cuts[:, 0])
    trial.cuts[loose, 0], trial.scale[loose] = cut[loose], np.nan
    return trial


def one_pass_request(cells: Cells, start: Start, trial: Trial, settings: Settings) -> SumRequest:
    """Return the one pass: Q² before and under the trials, drawn pulses, the cut and the sums."""
    after = trial_steps(cells, start, trial, settings, cut=settings.refine > 0, judged=True)
    if not settings.refine:
        after += (SumMoments(start.estimator.table(), start.estimator.weighted),)
    return start.request_of(cells, (*start.steps_before(settings), *after), settings)


def learn_in_one_pass(
    cells: Cells,
    start: Start,
    trial: Trial,
    new: Arrays,
    earlier: Arrays | None,
    settings: Settings,
    unfit: np.ndarray,
) -> Learned:
    """Solve the sums of `one_pass_request`, and change `trial` to what is in force next.

    Where `unfit`, the pass had a wrong pedestal or noise, and only the drawn pulses are used.
    """
    selected = Counts.of(new["counts"]).selected.copy()
    sums = {name: new[name] for name in ("counts", "faulty", "before", "before_total")}
    sums |= no_moments(*cells.shape.shape) | {"q2_excess": np.zeros(len(cells))}
    sums |= {name: new[name] for name in ("moments", "jitter") if new[name].shape[1]}
    drawn = Draw.taken_from(new) if settings.refine else None
    found = np.zeros(len(cells), np.int8)
    active = (selected > 0) & (is_working(cells, start, sums) | (not settings.refine))
    sums["moments"][~active] = sums["jitter"][~active] = 0
    active = np.flatnonzero(active)

    def solve(part: slice) -> None:
        rows = active[part]
        own, before = trial[rows], earlier and rows_of(earlier, rows)
        pulses = None if drawn is None else drawn(rows)
        block = (cells[rows], start[rows], own, rows_of(new, rows), pulses, before, settings)
        taught, found[rows] = _learn_block(*block, unfit[rows])
        trial[rows] = own
        for name, array in taught.items():
            sums[name][rows] = array

    in_blocks(solve, len(active), DrawPulses.places * cells.shape.shape[1])
    for name in ("moments", "jitter", "sidebands"):
        new.pop(name, None)

    add_earlier(sums, earlier, TEACHING)
    outcome = with_constant_cells(start.outcome, sums, cells.sigma)
    learned = choose_shapes(
        cells, start, np.where(is_excluded(outcome), outcome, found), sums, settings
    )
    after = After(cells, start, selected > 0, settings)
    no_filter = np.isnan(new["total"])
    after.take(np.arange(len(cells)), new)
    sums |= after.sums(sums, no_filter)
    if earlier and "q2_excess" in earlier:
        share = selected / np.maximum(Counts.of(sums["counts"]).selected, 1)
        sums["q2_excess"] = share * sums["q2_excess"] + (1 - share) * earlier["q2_excess"]
    add_earlier(sums, earlier, sums.keys() - {*TEACHING, "q2_excess"})
    return with_verdicts(cells, start, learned, drawn, settings)


@np.errstate(all="ignore")
def _learn_block(
    cells: Cells,
    start: Start,
    trial: Trial,
    new: Arrays,
    pulses: np.ndarray | None,
    earlier: Arrays | None,
    settings: Settings,
    unfit: np.ndarray,
) -> tuple[Arrays, np.ndarray]:
    """Return the sums that teach these cells and their outcomes, and bring `trial` up to date."""
    estimator, tried = start.estimator, trial.filter(cells)
    selected, outcome = Counts.of(new["counts"]).selected, np.zeros(len(cells), np.int8)
    if pulses is None:
        sums = no_moments(*cells.shape.shape) | {"moments": new["moments"] * ~unfit[:, None]}
        missed = np.zeros(len(cells), bool)
    else:
        sums, offset = trial.learned_sums(tried, estimator, new)
        most_rejected = used_of(sums) < selected / 2 - np.sqrt(selected)
        absent = trial.weight == 0
        missed = absent | unfit | (offset > MOVED_SHARE) | most_rejected
        outcome[missed & ~absent] = Outcome.MOVED
        outcome[absent & (selected > pulses.shape[1])] = Outcome.NOT_IN_FORCE
        if len(rows := np.flatnonzero(missed)):
            given = (cells[rows], start[rows], pulses[rows], selected[rows], settings)
            trial[rows], drawn = _learn_from_drawn(*given)
            for name, array in drawn.items():
                sums[name][rows] = array

    # This window's shape is in force next. With few events, it or the shape of all runs so far
    # must be more precise than the one that it would replace.
    next_trial = trial_of(cells, estimator, sums, settings)
    excess = np.nan_to_num((apply(tried.residual, next_trial.shape) ** 2).sum(axis=1))
    moments = Moments.of(sums["moments"])
    full, enough = moments.used >= DrawPulses.places, moments.used >= LEAST_SAMPLE
    if earlier:
        total = {name: sums[name] + earlier[name] for name in sums}
        next_trial[~full] = trial_of(cells, estimator, total, settings)[~full]
        enough = used_of(total) >= LEAST_SAMPLE
    next_trial.cap = np.fmax(LARGEST_SHARE * selected, 2) * moments.w / np.fmax(moments.used, 1)
    if pulses is not None:
        choose_cuts(next_trial, cells, estimator, new["histogram"], pulses, settings)
        keeps_cut = ~full & (trial.weight > 0)
        for name in ("cuts", "scale", "cap"):
            getattr(next_trial, name)[keeps_cut] = getattr(trial, name)[keeps_cut]
    better = next_trial.weight > np.where(full, 0, trial.weight)
    replaced = better & enough & ~(missed & (trial.weight > 0))
    trial[replaced] = next_trial[replaced]
    return sums | {"q2_excess": excess}, outcome


def _learn_from_drawn(
    cells: Cells, start: Start, pulses: np.ndarray, selected: np.ndarray, settings: Settings
) -> tuple[Trial, Arrays]:
    """Find a trial among the drawn pulses, and cut and sum those as a pass would."""
    trial = first_trial(cells, start.estimator, pulses, selected, None, settings)
    tried = trial.filter(cells)
    steps = (MeasureQ2(tried.residual), *trial.cutting_steps(start.estimator))
    new = sums_of_drawn(SumRequest(start.selection, steps), pulses)
    return trial, trial.learned_sums(tried, start.estimator, new)[0]
