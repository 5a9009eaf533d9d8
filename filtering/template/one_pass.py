"""The pulse model in one pass: events are fitted, summed and judged under the model in force.

A cell whose drawn pulses still suit that model keeps it as its base. Any other cell is learned
from its drawn pulses alone, and has that model in force next. A cold start is this same pass over
a first share of the input, with nothing in force.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..cells import Cells
from ..pileup.learning import has_pileup
from ..settings import Settings
from ..shape.learn import Learned
from ..shape.start import Start
from ..status import Outcome, is_excluded
from ..sums.blocks import in_blocks
from ..sums.cell_sums import Arrays, rows_of
from ..sums.request import SumRequest
from ..sums.steps import DrawPulses
from .arrays import quotient
from .draw import ModelDraw, fit_drawn, places_for
from .judging import judging_steps
from .learn import as_fixed, candidates
from .learning.known import Known
from .learning.misfit import median_excess, scaled_q2, with_excess
from .learning.step import Earlier, LearningStep, as_arrays, from_arrays
from .learning.sums import ModelSums, SumTemplates
from .q2_law import outlier_cut
from .templates import Templates

#: This many drawn pulses tell whether a cell has moved.
TRIED = 512
#: It has if the log of their typical variance has risen by this much and by so many standard
#: errors. One step from the sums makes up for less.
WORSE, WORSE_ERRORS = 0.5, 8.0
#: It also has if this share of them, and so many more, come at times that its model has not seen,
#: or are this many times as high as any that it has.
MOST_BEYOND, STRAYS, HIGHER = 0.1, 5, 1.1


def pulses_wanted(cells: int, n_samples: int) -> int:
    """Return how many pulses of each cell a cold start should read."""
    return places_for(cells, n_samples)


def _in_force(known: Known, arrays: Arrays) -> Templates:
    """Return the models of the window before, or else those of the conditions."""
    model, given = from_arrays(known, arrays), known.given
    rows = np.flatnonzero(given.present & (arrays.get("model_known", np.zeros(len(model))) == 0))
    given = replace(given, pulses=model.pulses, q2_table=model.q2_table)
    model = model.with_rows(rows, given[rows])
    suits = known.settings.terms.auto | (model.terms == known.asked).all(axis=1)
    return replace(model, knots=model.knots * suits[:, None]).trimmed()


def one_pass_request(cells: Cells, start: Start, arrays: Arrays, settings: Settings) -> SumRequest:
    """Return the model's part of the pass. The `arrays` are in force, and zero for new cells."""
    known = Known.of(cells, start, settings)
    model, places = _in_force(known, arrays), places_for(*cells.shape.shape)
    summed = model.present
    if len(rows := np.flatnonzero(~summed)):  # These only need their pulses drawn.
        first = known[rows].first_templates()
        first.arrivals[:, 1:3] = 0  # That keeps their unused sums narrow.
        model = model.with_rows(rows, first)
    if "model_places" in arrays:
        places = int(arrays["model_places"].max(initial=0)) or places
    return known.request(
        model,
        SumTemplates.under(model, known.threshold(model), summed),
        DrawPulses(places, "model_", True),
        *judging_steps(cells, start.estimator.filter, model, settings),
    )


def _has_moved(model: Templates, threshold: np.ndarray, pulses: np.ndarray) -> np.ndarray:
    """Whether each cell's pulses fit its model clearly worse than they did, or lie beyond it."""
    fitted = fit_drawn(model.tables(threshold), pulses)
    excess, power = median_excess(model, fitted), model.reference**2
    good = scaled_q2(*with_excess(model, fitted, excess)) < outlier_cut(model.ndf)[:, None]
    events = good.sum(axis=1).clip(1)
    worse = np.log((1 + excess * power) / (1 + model.excess * power))
    unseen = (fitted.time < model.arrivals[:, 1:2]) | (fitted.time > model.arrivals[:, 2:3])
    higher = fitted.amplitude > HIGHER * model.amplitudes[:, 2:]
    beyond = good & (model.arrival[:, None] & unseen | model.nonlinear[:, None] & higher)
    limit = WORSE + WORSE_ERRORS * np.sqrt(2 / model.ndf.clip(1) / events)
    return (worse > limit) | (beyond.sum(axis=1) > MOST_BEYOND * events + STRAYS)


def _kept_and_moved(
    known: Known, model: Templates, new: Arrays, earlier: Earlier
) -> tuple[np.ndarray, np.ndarray]:
    """Return which cells keep the model in force as their base, and which have moved from it."""
    draw, threshold, least = ModelDraw.of(new), known.threshold(model), known.settings.min_events
    parts = in_blocks(
        lambda b: _has_moved(model[b], threshold[b], draw.pulses(b, TRIED)),
        len(model),
        draw.values_each(TRIED),
    )
    moved = model.present & (new["model_selected"] >= least) & np.concatenate(parts)
    # Knots, ranges and modes come from the draw, so one of twice the size is worth a fresh start.
    seen = new["model_selected"] + earlier.count("model_seen")
    outgrown = (np.minimum(seen, draw.places) > 2 * model.events) & (seen >= least)
    return model.present & ~moved & ~outgrown, moved


def _q2_excess(model: Templates) -> np.ndarray:
    """Return what the model's own error adds to the Q²/A² of events that did not teach it."""
    parameters = model.knot_counts * (1 + 2 * model.nonlinear + model.ranks)
    return quotient(parameters, model.events.clip(1) * model.reference**2, 0)


def one_pass_solve(
    cells: Cells,
    start: Start,
    learned: Learned,
    sums: Arrays,
    arrays: Arrays,
    state: Arrays | None,
    settings: Settings,
) -> tuple[Learned, Arrays]:
    """Return the results with the models, and the arrays in force next.

    `learned` are the results of the fixed shape, and `sums` hold those of `one_pass_request`.
    """
    learned = as_fixed(cells, learned, state, settings)
    everyone = Known.of(cells, start, settings, learned.shapes)
    following, places = _in_force(everyone, arrays), ModelDraw.of(sums).places
    goes_on = following.present & ~is_excluded(learned.outcome) & ~has_pileup(cells)
    if len(rows := np.flatnonzero(goes_on | candidates(cells, learned, state or {}, settings))):
        known, in_force = everyone[rows], following[rows]
        new = {name: array[rows] for name, array in sums.items() if name.startswith("model_")}
        earlier = Earlier.of(known, state, rows)
        kept, moved = _kept_and_moved(known, in_force, new, earlier)
        step = LearningStep.begin(rows, known, earlier, new, in_force, kept)
        own = step.sums(step.kept, ModelSums.of(new).take(step.kept))
        published, stored = step.publish(own, learned)

        # Events that were fitted to another model, or to none, cannot judge the new one.
        some, outcome = published.rows, published.outcome
        outcome[(outcome == Outcome.OK) & moved[some]] = Outcome.MOVED
        outcome[(outcome == Outcome.OK) & ~in_force.present[some]] = Outcome.NOT_IN_FORCE
        judging = rows_of(new | {"model_q2_excess": _q2_excess(in_force)}, some)
        learned, base = step.finish(cells, learned, published, judging, stored), step.base
        if state is None:  # Otherwise the base stays in force, so that its sums add up.
            better = np.flatnonzero(base.present[some])
            base = base.with_rows(some[better], published.model[better])
        following = following.with_rows(rows, base)
    marks = {"model_known": np.ones(len(cells)), "model_places": np.full(len(cells), places)}
    return learned, as_arrays(following) | marks
