"""The pulse model in one pass: events are fitted, summed and judged under the model in force.

A cell whose drawn pulses still suit that model takes one step from the sums. Any other cell is
learned from its drawn pulses alone, and has that model in force next. A cold start is this same
pass over a first share of the input, with nothing in force.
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
from ..sums.cell_sums import Arrays
from ..sums.drawn import drawn_pulses
from ..sums.request import SumRequest
from ..sums.steps import DrawPulses
from . import event_kernel as kernel
from .learn import as_fixed, candidates, remembered, taught, with_earlier, with_state
from .learning.memory import DRAW, Memory, as_arrays, from_arrays, merged, sums_of_draw
from .learning.sums import ModelSums, fit_drawn
from .learning.teacher import Teacher, in_threads, places_for
from .learning.train import misfit
from .results import Published, judging_steps
from .templates import Templates

#: A model is outgrown if this share of the pulses lies beyond its times or amplitudes.
MOST_BEYOND = 0.1


def pulses_wanted(cells: int, n_samples: int) -> int:
    """Return how many pulses of each cell a cold start should read."""
    return places_for(cells, n_samples)


def _in_force(teacher: Teacher, known: Arrays) -> Templates:
    """Return the models of the window before, or else those of the conditions."""
    model, given = from_arrays(teacher, known), teacher.given
    rows = np.flatnonzero(given.present & (known.get("model_known", np.zeros(len(model))) == 0))
    model = model.with_rows(rows, replace(given, pulses=model.pulses)[rows])
    suits = teacher.settings.terms.auto | (model.terms == teacher.asked).all(axis=1)
    return replace(model, knots=model.knots * np.reshape(suits, (-1, 1))).trimmed()


def one_pass_request(cells: Cells, start: Start, known: Arrays, settings: Settings) -> SumRequest:
    """Return the model's part of the pass. `known` has the arrays in force, zero for new cells."""
    teacher = Teacher.of(cells, start, settings)
    model, places = _in_force(teacher, known), places_for(*cells.shape.shape)
    rows = np.flatnonzero(~model.present)
    if len(rows):  # These only need their pulses drawn, so no time lies in the range of their sums.
        first = teacher[rows].first_templates()
        arrivals = first.arrivals * [1, 0, 0, 1] + [0, 1, -1, 0]
        model = model.with_rows(rows, replace(first, arrivals=arrivals))
    if "model_places" in known:
        places = int(known["model_places"].max(initial=0)) or places
    steps = DrawPulses(places, "model_"), *judging_steps(teacher, model)
    return teacher.request(model, kernel.SUM, *steps)


def _has_moved(teacher: Teacher, model: Templates, draw: Arrays) -> np.ndarray:
    """Whether each cell's pulses fit its model clearly worse than they did, or lie beyond it."""

    @np.errstate(all="ignore")
    def block(rows: np.ndarray) -> np.ndarray:
        some, pulses = model[rows], drawn_pulses(*(draw[name][rows, -512:] for name in DRAW))
        fitted, _ = fit_drawn(some, pulses, teacher.threshold(some, rows))
        excess, good = misfit(some, fitted)
        events, power = np.maximum(good.sum(axis=1), 1), some.amplitudes[:, 1] ** 2
        worse = np.log((1 + excess * power) / (1 + some.excess * power))
        time, amplitude = fitted[..., kernel.TIME], fitted[..., kernel.AMPLITUDE]
        beyond = some.arrival[:, None] & (
            (time < some.arrivals[:, 1:2]) | (time > some.arrivals[:, 2:3])
        )
        beyond |= some.nonlinear[:, None] & (amplitude > 1.1 * some.amplitudes[:, 2:])
        limit = 0.5 + 8 * np.sqrt(2 / some.ndf / events)
        return (worse > limit) | ((beyond & good).sum(axis=1) > MOST_BEYOND * events + 5)

    return np.concatenate(in_threads(block, len(model), draw[DRAW[1]][:1, -512:].size))


def one_pass_solve(
    cells: Cells,
    start: Start,
    learned: Learned,
    sums: Arrays,
    known: Arrays,
    earlier: Arrays | None,
    settings: Settings,
) -> tuple[Learned, Arrays]:
    """Return the results with the models, and the arrays in force next.

    `learned` are the results of the fixed shape, and `sums` hold those of `one_pass_request`.
    """
    learned, shapes = as_fixed(cells, learned, earlier, settings), learned.shapes
    everyone = Teacher.of(cells, start, settings, (shapes.shape, shapes.derivative))
    following, places = _in_force(everyone, known), sums[DRAW[0]].shape[1]
    wanted = candidates(cells, learned, earlier or {}, settings)
    rows = np.flatnonzero(
        wanted | (following.present & ~is_excluded(learned.outcome) & ~has_pileup(cells))
    )
    if len(rows):
        teacher, in_force = everyone[rows], following[rows]
        new = {name: array[rows] for name, array in sums.items() if name.startswith("model_")}
        memory = Memory.of(teacher, earlier, rows)
        draw, seen = merged(new, memory.arrays), new["model_selected"]
        seen = seen + memory.arrays.get("model_seen", 0)
        enough = new["model_selected"] >= settings.min_events
        moved = in_force.present & enough & _has_moved(teacher, in_force, new)
        # Knots, ranges and modes come from the draw, so a much larger one is worth a fresh start.
        outgrown = in_force.present & (np.minimum(seen, places) > 2 * in_force.events)
        kept = in_force.present & ~moved & ~(outgrown & (seen >= settings.min_events))
        anchor = taught(teacher, in_force, draw, ~kept, seen, doubted=False)
        own = memory.sums(teacher, anchor, kept & memory.anchor.present, kept)
        own.put(np.flatnonzero(kept), ModelSums.of(new).take(kept))
        own.put(
            slice(None), sums_of_draw(teacher, anchor, draw, np.flatnonzero(anchor.present & ~kept))
        )
        published = Published.of(teacher, anchor, own, draw, seen, learned.outcome[rows])
        state = {} if earlier is None else remembered(anchor, own, draw, seen)

        if len(some := published.rows):
            outcome = np.select([moved, ~in_force.present], [Outcome.MOVED, Outcome.NOT_IN_FORCE])
            unjudged = np.where(published.outcome == Outcome.OK, outcome[some], published.outcome)
            published = replace(published, outcome=unjudged.astype(published.outcome.dtype))
            judging = with_earlier({n: a[some] for n, a in new.items()}, memory, some, state)
            spent = in_force.knot_counts * (1 + 2 * in_force.nonlinear + in_force.ranks)
            excess = spent / np.maximum(in_force.events, 1) / in_force.amplitudes[:, 1] ** 2
            judging["model_q2_excess"] = excess[some]
            learned = published.results(cells, learned, teacher, rows, judging, draw)
            if earlier is None:  # Otherwise the anchor stays in force, so that its sums add up.
                better = np.flatnonzero(anchor.present[some])
                anchor = anchor.with_rows(some[better], published.placed.model[better])
        learned = with_state(learned, state, rows, published.warnings)
        following = following.with_rows(rows, anchor)
    marks = {"model_known": np.ones(len(cells)), "model_places": np.full(len(cells), places)}
    return learned, as_arrays(following) | marks
