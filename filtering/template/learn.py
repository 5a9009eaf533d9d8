"""The learning of the pulse model, as a procedure that follows that of the fixed shape.

1. A pass draws pulses of each cell, and a base model is iterated on those in memory.
2. In cells with more events than were drawn, a pass sums them all under the base. One step from
   those sums gives the published model.
3. A pass histograms Q² under it, for the verdicts.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from ..cells import Cells
from ..pileup.learning import has_pileup
from ..settings import Settings
from ..shape.learn import Learned
from ..shape.start import Start
from ..status import Outcome, is_corrected, is_excluded
from ..sums.cell_sums import Arrays
from ..sums.columns import Counts
from ..sums.request import Request
from ..sums.steps import DrawPulses
from .arrays import quotient
from .draw import places_for
from .fit_step import FitTemplates
from .judging import judging_steps
from .learning.known import Known
from .learning.step import Earlier, LearningStep
from .learning.sums import ModelSums, SumTemplates

MOST_PASSES = 3
#: `auto` leaves a cell alone if its mean Q² is above ndf by less than this many standard errors,
#: which is so in 99 of 100 clean cells, or by less than this share.
FAIR_ERRORS, FAIR_SHARE = 2.3, 0.005


def learn_model(
    cells: Cells, start: Start, learned: Learned, state: Arrays | None, settings: Settings
) -> Generator[Request, Arrays, Learned]:
    """Return the results of the fixed shape, with a pulse model in the cells that get one."""
    fixed = as_fixed(cells, learned, state, settings)
    rows = np.flatnonzero(candidates(cells, fixed, state or {}, settings))
    if not len(rows):
        return fixed
    known = Known.of(cells, start, settings, fixed.shapes)[rows]
    earlier = Earlier.of(known, state, rows)
    places = places_for(len(rows) if state is None else len(cells), cells.shape.shape[1])
    draw = DrawPulses(places if earlier.draw is None else earlier.draw.places, "model_", True)
    first = known.first_templates()
    new = yield (
        rows,
        known.request(first, FitTemplates.of(first.tables(known.threshold(first))), draw),
    )
    step = LearningStep.begin(rows, known, earlier, new, earlier.base, earlier.settled)
    summed = step.base.present & (step.seen >= draw.places) & (new["model_selected"] > 0)
    del first, new

    more = None
    if len(due := np.flatnonzero(summed)):
        some, base = known[due], step.base[due]
        more = ModelSums.of(
            (yield rows[due], some.request(base, SumTemplates.under(base, some.threshold(base))))
        )
    published, kept = step.publish(step.sums(summed, more), fixed)
    del more

    judging = {}
    if len(published.rows):
        some, model = published.known, published.model
        fit = FitTemplates.of(model.tables(some.threshold(model)))
        steps = judging_steps(some.cells, some.start.estimator.filter, model, settings)
        judging = yield rows[published.rows], some.request(model, fit, *steps)
    return step.finish(cells, fixed, published, judging, kept)


def as_fixed(cells: Cells, learned: Learned, state: Arrays | None, settings: Settings) -> Learned:
    """Name every cell's terms, and set the fixed sums aside for the next run."""
    columns = learned.columns | {"terms": np.full(len(learned.outcome), "fixed", object)}
    if not settings.terms.auto and (piled := int(has_pileup(cells).sum())):
        note = (
            f"{piled:,} cells with pile-up keep a fixed shape: the terms of --model cannot be "
            "learned through it. Learn them from a run without pile-up, then give those constants "
            "to ofcal noise --refine 0 on the random triggers."
        )
        learned = replace(learned, warnings=[*learned.warnings, note])
    if state is None:
        return replace(learned, columns=columns)
    own = {name: array for name, array in state.items() if name.startswith("model_")}
    return replace(learned, columns=columns, state=learned.sums | own)


def candidates(cells: Cells, fixed: Learned, state: Arrays, settings: Settings) -> np.ndarray:
    """Return which cells may get a model. `auto` leaves alone those that a fixed shape serves."""
    counts, outcome = Counts.of(fixed.sums["counts"]), fixed.outcome
    only_noise = (outcome == Outcome.MOSTLY_NOISE) & (2 * counts.negative > counts.selected)
    able = ~is_excluded(outcome) & (outcome != Outcome.INVERTED) & ~only_noise
    able &= ~has_pileup(cells)
    if not settings.terms.auto:
        return able
    verdicts, freedom = fixed.verdicts, fixed.filter.ndf * counts.selected
    surplus = quotient(fixed.sums["after_total"], freedom) - 1
    serves = is_corrected(outcome) & verdicts["judged"] & verdicts["chi2_restored"]
    serves &= ~verdicts["amplitude_dependent"] & ~verdicts["spread_in_time"]
    serves &= surplus < np.maximum(FAIR_ERRORS * np.sqrt(quotient(2, freedom)), FAIR_SHARE)
    if "model_template_terms" in state:
        serves &= ~state["model_template_terms"].any(axis=1)
    return able & ~serves
