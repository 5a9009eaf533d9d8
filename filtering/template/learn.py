"""The learning of the pulse model, as a procedure that follows that of the fixed shape.

1. A pass draws pulses of each cell, and the model is iterated on those in memory.
2. In cells with more events than were drawn, a pass sums them all under that model, the *anchor*.
   One step from those sums gives the published model.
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
from ..sums.cell_sums import Arrays, add_rows, spread
from ..sums.columns import Counts
from ..sums.request import Request
from ..sums.steps import DrawPulses
from . import event_kernel as kernel
from .learning.memory import DRAW, Memory, as_arrays, merged, sums_of_draw
from .learning.sums import NAMES, ModelSums
from .learning.teacher import Teacher, places_for
from .results import JUDGING, Published, judging_steps
from .spline import widened
from .templates import Templates

MOST_PASSES = 3


def learn_model(
    cells: Cells, start: Start, learned: Learned, earlier: Arrays | None, settings: Settings
) -> Generator[Request, Arrays, Learned]:
    """Return the results of the fixed shape, with a pulse model in the cells that get one."""
    learned = as_fixed(cells, learned, earlier, settings)
    rows = np.flatnonzero(candidates(cells, learned, earlier or {}, settings))
    if not len(rows):
        return learned
    shapes = learned.shapes
    teacher = Teacher.of(cells, start, settings, (shapes.shape, shapes.derivative))[rows]
    memory = Memory.of(teacher, earlier, rows)
    places = places_for(len(rows) if earlier is None else len(cells), cells.shape.shape[1])
    if DRAW[0] in memory.arrays:
        places = memory.arrays[DRAW[0]].shape[1]
    step = DrawPulses(places, "model_")
    new = yield rows, teacher.request(teacher.first_templates(), kernel.SEARCH, step)
    draw, found = merged(new, memory.arrays), new["model_selected"]
    seen = found + memory.arrays.get("model_seen", 0)
    del new

    is_all, kept = seen < step.places, memory.settled
    anchor = taught(teacher, memory.anchor, draw, ~kept, seen)
    sums = memory.sums(teacher, anchor, kept, ~is_all)
    sums.put(
        slice(None), sums_of_draw(teacher, anchor, draw, np.flatnonzero(anchor.present & is_all))
    )
    if len(due := np.flatnonzero(anchor.present & ~is_all & (found > 0))):
        request = teacher[due].request(anchor[due], kernel.SUM)
        sums.put(due, ModelSums.of((yield rows[due], request)))
        del request
    published = Published.of(teacher, anchor, sums, draw, seen, learned.outcome[rows])
    state = {} if earlier is None else remembered(anchor, sums, draw, seen)
    del anchor, sums

    if len(some := published.rows):
        model, part = published.placed.model, teacher[some]
        judging = yield rows[some], part.request(model, kernel.FIT, *judging_steps(part, model))
        judging = with_earlier(judging, memory, some, state)
        learned = published.results(cells, learned, teacher, rows, judging, draw)
    return with_state(learned, state, rows, published.warnings)


def as_fixed(cells: Cells, learned: Learned, earlier: Arrays | None, settings: Settings) -> Learned:
    """Name every cell's terms, and set the fixed sums aside for the next run."""
    columns = learned.columns | {"terms": np.full(len(learned.outcome), "fixed", object)}
    if not settings.terms.auto and (piled := int(has_pileup(cells).sum())):
        note = (
            f"{piled:,} cells with pile-up keep a fixed shape: the terms of --model cannot be "
            "learned through it. Learn them from a run without pile-up, then give those constants "
            "to ofcal noise --refine 0 on the random triggers."
        )
        learned = replace(learned, warnings=[*learned.warnings, note])
    if earlier is None:
        return replace(learned, columns=columns)
    own = {name: array for name, array in earlier.items() if name.startswith("model_")}
    return replace(learned, columns=columns, state=learned.sums | own)


@np.errstate(all="ignore")
def candidates(cells: Cells, learned: Learned, earlier: Arrays, settings: Settings) -> np.ndarray:
    """Return which cells may get a model. `auto` leaves alone those that a fixed shape serves."""
    counts, outcome = Counts.of(learned.sums["counts"]), learned.outcome
    only_noise = (outcome == Outcome.MOSTLY_NOISE) & (2 * counts.negative > counts.selected)
    able = ~is_excluded(outcome) & (outcome != Outcome.INVERTED) & ~only_noise
    able &= ~has_pileup(cells)
    if not settings.terms.auto:
        return able
    verdicts, ndf = learned.verdicts, learned.filter.ndf
    surplus = learned.sums["after_total"] / counts.selected / ndf - 1
    serves = is_corrected(outcome) & verdicts["judged"] & verdicts["chi2_restored"]
    serves &= ~verdicts["amplitude_dependent"] & ~verdicts["spread_in_time"]
    serves &= surplus < np.maximum(2.3 * np.sqrt(2 / ndf / counts.selected), 0.005)
    if "model_template_terms" in earlier:
        serves &= ~earlier["model_template_terms"].any(axis=1)
    return able & ~serves


def taught(
    teacher: Teacher,
    anchor: Templates,
    draw: Arrays,
    anew: np.ndarray,
    seen: np.ndarray,
    doubted: bool = True,
) -> Templates:
    """Return the anchors, learned from the draw where `anew` and there are enough events."""
    rows = np.flatnonzero(anew & (seen >= teacher.settings.min_events))
    if not len(rows):
        return anchor
    own = {name: draw[name] if len(rows) == len(anew) else draw[name][rows] for name in DRAW}
    is_all = (seen < draw[DRAW[0]].shape[1])[rows]
    return anchor.with_rows(rows, teacher[rows].teach(own, is_all, doubted)).trimmed()


def remembered(anchor: Templates, sums: ModelSums, draw: Arrays, seen: np.ndarray) -> Arrays:
    """Return what the next run needs, for the same rows."""
    return as_arrays(anchor) | dict(zip(NAMES, sums, strict=True)) | draw | {"model_seen": seen}


def with_earlier(judging: Arrays, memory: Memory, rows: np.ndarray, state: Arrays) -> Arrays:
    """Add the earlier runs' sums to those that judge some rows, and put the totals in `state`.

    ``model_unjudged`` counts the selected and the used events of the runs before a cell's first
    model, which only the fixed shape has judged.
    """
    totals = {}
    for name in (f"model_{name}" for name in JUDGING):
        totals[name] = judging[name]
        if name in memory.arrays:
            totals[name] = add_rows(judging[name], slice(None), memory.arrays[name][rows])
    if "model_fixed" in memory.arrays:
        first = memory.arrays.get("model_selected", np.zeros(len(memory.anchor)))[rows] == 0
        before = memory.arrays.get("model_unjudged", memory.arrays["model_fixed"])[rows]
        totals["model_unjudged"] = np.where(
            first[:, None], memory.arrays["model_fixed"][rows], before
        )
    if state:
        state |= spread(totals, rows, len(memory.anchor))
    return totals


def with_state(learned: Learned, state: Arrays, rows: np.ndarray, warnings: list[str]) -> Learned:
    """Replace the model's part of the state by that of these rows."""
    learned = replace(learned, warnings=[*learned.warnings, *warnings])
    if learned.state is None:
        return learned
    # A cell that sits this run out, as a stuck one does, keeps what it had.
    stored, whole = dict(learned.state), spread(state, rows, len(learned.outcome))
    idle = np.setdiff1d(np.arange(len(learned.outcome)), rows)
    for name in whole.keys() & stored.keys():
        whole[name] = widened(whole[name], stored[name].shape[1:])
        whole[name][idle] = widened(stored[name][idle], whole[name].shape[1:])
    return replace(learned, state=stored | whole)
