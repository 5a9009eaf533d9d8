"""Learning a model from the drawn pulses of each cell, in memory, one term after another."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .. import spline
from ..arrays import filled, quantiles, quotient
from ..draw import as_events, fit_drawn
from ..templates import MEANS, Fitted, Templates
from . import choose
from .equations import DAMPING
from .knots import with_new_knots
from .misfit import (
    EACH,
    are_good,
    are_single,
    band_misfit,
    local_misfit,
    median_excess,
    tails_of,
    with_excess,
)
from .smoothness import Smoothness
from .sum_kernel import Events
from .sums import ModelSums, add_events, rules_of
from .update import Update, improve

#: The most steps of each stage. Clean simulated cells settle in a third of them.
FIRST_STEPS, MEAN_STEPS, NONLINEAR_STEPS, MODE_STEPS = 3, 4, 10, 22
#: How often the times are measured again with a better template.
MOST_SURVEYS = 3
#: The first steps are held back by this `DAMPING`, since the template may still be far off.
FIRST_DAMPING = 0.3
#: A cell has settled when a step gains no more than this for each parameter, with modes and
#: without, and the misfit that is allowed changes by less than this share.
SETTLED_WITH_MODES, SETTLED, SETTLED_MISFIT = 0.3, 1.0, 0.2
#: A gain of this much more is let pass, since few parameters gain that by chance.
SETTLED_ANYHOW = 3.0
#: A cell has at most this many modes, and one for so many events.
MOST_MODES, EVENTS_PER_MODE = 16, 6
#: Modes are sought if the excess of Q² is this many standard errors.
WORTH_MODES = 2.5
#: While it is learned, no mode is left to explain less than this share, or it would die out before
#: it has found its direction.
WEAKEST = 0.05
#: Amplitudes within this ratio are those of a pulser. Their scatter is no non-linearity.
ONE_HEIGHT = 1.05
#: Sums are kept for times this share of the distance between the deciles beyond those seen: the
#: first if every pulse was drawn, the second if more will come.
MARGIN, MARGIN_FOR_MORE = 0.1, 0.3
#: The search reaches at least this many samples further, and this share of the record.
FURTHER_SAMPLES, FURTHER_SHARE = 2, 1 / 6


@dataclass(frozen=True)
class DrawnPulses:
    """The drawn pulses of n cells, to learn from.

    Attributes
    ----------
    pulses
        (n, places, N), NaN in the free places.
    threshold
        (n,): in amplitude.
    complete
        (n,): whether these are all the pulses that there are.
    prediction
        The templates from which roughness is measured; cells without one measure it from zero.
    """

    pulses: np.ndarray
    threshold: np.ndarray
    complete: np.ndarray
    prediction: Templates

    def __getitem__(self, rows: np.ndarray) -> DrawnPulses:
        parts = (self.pulses, self.threshold, self.complete, self.prediction)
        return DrawnPulses(*(part[rows] for part in parts))  # type: ignore[arg-type]

    @property
    def events(self) -> np.ndarray:
        return np.isfinite(self.pulses[..., 0]).sum(axis=1)

    def fit(self, model: Templates) -> Fitted:
        return fit_drawn(model.tables(self.threshold), self.pulses)


def sum_drawn(
    model: Templates,
    pulses: np.ndarray,
    threshold: np.ndarray,
    misfit: np.ndarray | float = 1.0,
) -> tuple[Fitted, ModelSums]:
    """Return the fits (n, places) and the sums of drawn pulses."""
    cells, records, order = as_events(pulses)
    events = Events(order, cells, cells, records, np.broadcast_to(misfit, pulses.shape[:2]).ravel())
    sums = ModelSums.zeros(model)
    fitted = add_events(model.tables(threshold), rules_of(model), events, sums)
    return fitted.reshape(*pulses.shape[:2]), sums


def learn_from_draw(start: Templates, drawn: DrawnPulses, auto: bool) -> Templates:
    """Learn the `terms` of the starting templates, of which only T₀ is used.

    With `auto`, `nonlinear` and `variation` are left out where they do not help.
    """
    model = with_mean_pulse(start, drawn)
    if len(rows := np.flatnonzero(start.nonlinear)):
        some = with_nonlinearity(model[rows], drawn[rows], start.terms[rows], tested=auto)
        model = model.with_rows(rows, some)
    significance = choose.variation_significance(model, drawn.pulses)
    varies = start.variation & (choose.variation_helps(model, significance) | (not auto))
    has_modes = varies & (significance > WORTH_MODES)
    if len(rows := np.flatnonzero(start.variation & ~has_modes)):
        has_modes[rows] = choose.lacks_chi2(model[rows], drawn[rows].fit(model[rows]))
    terms = np.column_stack([model.arrival, model.nonlinear, varies | has_modes])
    model = replace(model, terms=terms)
    if len(rows := np.flatnonzero(has_modes)):
        model = model.with_rows(rows, with_modes(model[rows], drawn[rows]))
    return within_amplitudes_seen(model, drawn.fit(model), drawn.complete)


def with_mean_pulse(start: Templates, drawn: DrawnPulses) -> Templates:
    """Learn T₀ alone, and the times at which the pulses arrive."""
    final = start.terms
    model = replace(start, terms=final & [True, False, False], curves=start.curves[:, :MEANS])
    model = surveyed(model, drawn, start.nonlinear)
    model, due, *_ = iterate(model, drawn, FIRST_STEPS, damping=FIRST_DAMPING, final_terms=final)
    # Times that were measured with a poor template, or that span samples, are measured again.
    due |= model.arrivals[:, 2] - model.arrivals[:, 1] > 1.5 * model.spacing
    for _ in range(MOST_SURVEYS):
        if len(rows := np.flatnonzero(due)):
            some = surveyed(model[rows], drawn[rows], start.nonlinear[rows])
            some, due[rows], *_ = iterate(some, drawn[rows], MEAN_STEPS, final_terms=final[rows])
            model = model.with_rows(rows, some)
    return model


def surveyed(model: Templates, drawn: DrawnPulses, nonlinear: np.ndarray) -> Templates:
    """Return the models with the amplitudes and times of their pulses, and knots to suit."""
    fitted = drawn.fit(model)
    lowest, low, median, high, highest = filled(
        quantiles(fitted.amplitude, 0, 0.02, 0.5, 0.98, 1), 1
    )
    amplitudes = np.where(high > ONE_HEIGHT * low, [lowest, median, highest], median)
    model = replace(model, amplitudes=amplitudes.T.copy())
    model = replace(model, excess=median_excess(model, fitted))

    first, last = model.arrivals[:, :1], model.arrivals[:, -1:]
    misfit = np.where(nonlinear[EACH], band_misfit(model, fitted), 1) if nonlinear.any() else 1.0
    times = np.where(are_good(model, fitted, misfit), fitted.time.clip(first, last), np.nan)
    earliest, *typical, latest = filled(quantiles(times, 0.002, 0.1, 0.5, 0.9, 0.998))
    spread, spacing = typical[-1] - typical[0], model.spacing
    margin = np.where(drawn.complete, MARGIN, MARGIN_FOR_MORE) * spread + MARGIN * spacing / 2
    early, late = earliest - margin, latest + margin
    further = max(FURTHER_SAMPLES, FURTHER_SHARE * model.times.shape[1]) * spacing
    further = np.maximum(further, spread / 2)
    arrivals = np.column_stack([early - further, early, late, late + further])
    moves = model.arrival[EACH]
    return with_new_knots(
        replace(model, arrivals=arrivals * moves, typical=np.column_stack(typical) * moves)
    )


def with_nonlinearity(
    plain: Templates, drawn: DrawnPulses, final_terms: np.ndarray, tested: bool
) -> Templates:
    """Learn T₁ and T₂ as well; if `tested`, only where their first step is significant."""
    model = replace(plain, terms=plain.terms | [False, True, False])
    misfit = local_misfit(model, drawn.fit(model))
    found = iterate(model, drawn, NONLINEAR_STEPS, misfit, final_terms=final_terms, tested=tested)
    rows = np.flatnonzero(found.helps)
    return plain.with_rows(rows, found.model[rows])


def with_modes(model: Templates, drawn: DrawnPulses) -> Templates:
    """Seed as many modes as may be, let them grow, and drop those that noise could have made.

    They grow under a Gaussian's outlier cut at first, so that they do not learn pile-up. If the
    bulk of the pulses then shows heavy tails, the cut moves out to suit, and they learn on.
    """
    ranks = np.minimum((model.ndf - 1).clip(1, MOST_MODES), drawn.events // EVENTS_PER_MODE)
    model = replace(model, curves=np.hstack([model.curves[:, :MEANS], seeds(model, ranks)]))
    grown = iterate(model, drawn, MODE_STEPS, local_misfit(model, drawn.fit(model)), fewest=3)
    fitted, significant = drawn.fit(grown.model), grown.significant
    model = replace(grown.model, tails=tails_of(grown.model, fitted))
    if len(rows := np.flatnonzero(model.tails)):
        misfit = local_misfit(model[rows], fitted.take(rows))
        grown = iterate(model[rows], drawn[rows], MODE_STEPS, misfit)
        model, significant[rows] = model.with_rows(rows, grown.model), grown.significant
    kept = np.pad(significant, ((0, 0), (MEANS, 0)), constant_values=True)
    model = replace(model, curves=model.curves * kept[:, :, None])
    # Where no further events will be summed, the modes that stay take over from the others now.
    if len(rows := np.flatnonzero((model.ranks < ranks) & drawn.complete)):
        model = model.with_rows(rows, iterate(model[rows], drawn[rows], 2).model)
    return model


def seeds(model: Templates, ranks: np.ndarray) -> np.ndarray:
    """Return modes to begin with: cosines of unrelated periods, as large as the misfit."""
    number = np.arange(ranks.max())[:, None]
    along = np.arange(model.curves.shape[2]) / (model.knot_counts[:, None, None] + 1)
    curves = np.cos(np.pi * (number + 2.3) * along + number) * (along <= 1)
    curves *= number < ranks[:, None, None]
    times = model.times - model.usual_time[EACH]
    white = spline.evaluate(model.knots, curves, np.arange(len(model)), times) @ model.whitener
    wanted = np.sqrt(model.excess + quotient(1, model.reference**2, 0))[EACH]
    return curves * quotient(wanted, np.linalg.norm(white, axis=2), 0)[:, :, None]


class Iterated(NamedTuple):
    """Better models of n cells.

    Attributes
    ----------
    unsettled, helps
        (n,): whether the last step was still large, and whether the first passed its test.
    significant
        (n, R): which modes are stronger than noise would make one.
    """

    model: Templates
    unsettled: np.ndarray
    helps: np.ndarray
    significant: np.ndarray


def iterate(
    model: Templates,
    drawn: DrawnPulses,
    most: int,
    misfit: np.ndarray | None = None,
    *,
    fewest: int = 1,
    damping: float = DAMPING,
    final_terms: np.ndarray | None = None,
    tested: bool = False,
) -> Iterated:
    """Improve each cell until a step is well within its statistical error.

    `misfit` (n, places) is the `local_misfit` to begin with, and `damping` that of the first step.
    If `tested`, a cell stops after the first step unless `choose.nonlinear_helps`.
    """
    prior, rows = Smoothness.of(model, drawn.prediction), np.flatnonzero(model.present)
    terms = model.terms if final_terms is None else final_terms
    misfit = np.ones(drawn.pulses.shape[:2]) if misfit is None else misfit
    curves, excess, share = model.curves.copy(), model.excess.copy(), model.photon_share.copy()
    helps = np.ones(len(model), bool)
    significant = np.zeros((len(model), curves.shape[1] - MEANS), bool)
    for number in range(most):
        if not len(rows):
            break
        some = replace(model, curves=curves, excess=excess, photon_share=share)[rows]
        fitted, sums = sum_drawn(some, drawn.pulses[rows], drawn.threshold[rows], misfit[rows])
        update = improve(some, sums, prior.take(rows), DAMPING if number else damping, terms[rows])
        if tested and not number:
            helps[rows] = choose.nonlinear_helps(some, update, sums.used)
        significant[rows], lift = mode_strengths(some, sums, update)
        curves[rows], share[rows] = update.model.curves, update.model.photon_share
        curves[rows, MEANS:] *= lift[:, :, None]
        excess[rows], narrowing = next_excess(some, fitted, sums, update)
        if len(eased := np.flatnonzero(misfit[rows].max(axis=1) > 1)):
            at, now = rows[eased], with_excess(some[eased], fitted.take(eased), excess[rows[eased]])
            former, misfit[at] = misfit[at], local_misfit(*now)
            narrowing[eased] += np.log(former / misfit[at]).sum(axis=1) / (former > 1).sum(axis=1)

        tolerance = np.where(some.ranks > 0, SETTLED_WITH_MODES, SETTLED)
        gains = update.gain.sum(axis=1) > tolerance * update.freedom.sum(axis=1) + SETTLED_ANYHOW
        gains |= (update.gain > 2 * (update.freedom + SETTLED_ANYHOW)).any(axis=1)
        rows = rows[helps[rows] & (gains | (narrowing > SETTLED_MISFIT) | (number + 1 < fewest))]
    model = replace(model, curves=curves, excess=excess, photon_share=share)
    return Iterated(model, np.isin(np.arange(len(model)), rows), helps, significant)


def next_excess(
    model: Templates, fitted: Fitted, sums: ModelSums, update: Update
) -> tuple[np.ndarray, np.ndarray]:
    """Return κ for the next step, and by how much that changes the log of a typical variance.

    κ is measured before the step, so most of what the step gains is taken off it: not all, and at
    most three quarters of the variance, since a κ that is too small would make outliers.
    """
    power = model.reference**2
    before, measured = 1 + model.excess * power, 1 + median_excess(model, fitted) * power
    gained = quotient(update.gain.sum(axis=1), sums.used, 0) + update.absorbed.clip(0)
    after = np.maximum(measured - 0.8 * before * gained / model.ndf, measured / 4).clip(1)
    return quotient(after - 1, power, 0), abs(np.log(after / before))


def mode_strengths(
    model: Templates, sums: ModelSums, update: Update
) -> tuple[np.ndarray, np.ndarray]:
    """Return which modes (n, R) are significant, and the factors that keep weak ones alive."""
    # Marchenko and Pastur's edge, with a tenth to spare: the largest eigenvalue that noise gives.
    ratio = model.ndf * quotient(sums.total("weight2"), sums.total("weight") ** 2, 1)
    edge = (2.2 * np.sqrt(ratio) + ratio)[EACH]
    lift = np.minimum(WEAKEST, edge / 4) / update.explained.clip(1e-3)
    return update.explained > edge / (1 + edge), np.sqrt(lift).clip(1)


def within_amplitudes_seen(model: Templates, fitted: Fitted, complete: np.ndarray) -> Templates:
    """Hold T constant beyond the pulses that were used, or a little further if more will come."""
    good = are_single(model, fitted)
    least, low, high, most = quantiles(np.where(good, fitted.amplitude, np.nan), 0, 0.1, 0.9, 1)
    more, reference = ~complete, model.reference
    lowest = np.fmin(np.maximum(least - more * (low - least), 0), reference)
    highest = np.fmax(most + more * (most - high), reference)
    stretch = quotient(highest - lowest, np.ptp(model.amplitudes, axis=1), 0)
    curves = model.curves.copy()
    curves[:, 1:MEANS] *= stretch[:, None, None] ** np.arange(1, MEANS)[:, None]
    return replace(
        model,
        curves=curves,
        amplitudes=np.column_stack([lowest, reference, highest]),
        typical=filled(quantiles(np.where(good, fitted.time, np.nan), 0.1, 0.5, 0.9)).T.copy(),
        events=good.sum(axis=1).astype(float),
    ).trimmed()
