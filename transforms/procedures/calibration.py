"""The calibration job from end to end, apart from how a pass over the events is run.

The passes, in order:

1. With ``--noise-select``: measure pedestal and noise. Then with ``--flat``, unless
   ``--refine 0``: draw pulses by their height, for a first shape.
2. Count and select the events, histogram Q² before the correction, sum the pseudo-residuals, and
   draw a few pulses of each cell.
3. Histogram Q² under the new shapes. For clean cells that is the end. In a cell with outliers the
   shape comes from its drawn pulses, and this pass also cuts about it and sums what is left.
4. In those cells, the same again until a pass confirms the shape, which is usually once.
   Outliers that first show in the histogram of step 3 start the cutting one pass later.
5. One more histogram of the cells that publish another shape than was last tried: pooled ones.
6. With ``--model``, the passes of `filtering.template.learn`.

`one_pass` has the other mode, and `passes` says what a procedure is.
"""

from __future__ import annotations

import numpy as np

from ...filtering.settings import Settings
from ...filtering.shape import flat_start
from ...filtering.shape.learn import learn
from ...filtering.shape.start import Start
from ...filtering.sums.cell_sums import CellSums
from ...filtering.sums.columns import Counts
from ...filtering.template.learn import MOST_PASSES, learn_model
from ...schemas.conditions.table import Conditions
from ...schemas.keys import ANY_CELL
from .assemble import Calibration, Detector
from .following import FOLLOWED, Followed, follow_noise, with_noise_change
from .one_pass import calibration_in_one_pass, most_share_passes
from .passes import Pass, Procedure, aligned, keys_of, later_passes
from .prepare import resolve_fit
from .set_up_results import with_set_up

__all__ = ["Calibration", "calibration", "most_passes"]


def most_passes(settings: Settings) -> int:
    """Return how many passes `calibration` can ask for, those over a first share included."""
    if settings.one_pass:
        return most_share_passes(settings) + 2
    # The first; one that finds outliers; the corrections; one that confirms; one for pooled cells.
    fixed = settings.refine + 4 + settings.flat if settings.refine else 2
    return fixed + MOST_PASSES * bool(settings.terms) + bool(settings.noise_select)


def calibration(
    conditions: Conditions, settings: Settings, earlier: CellSums | None = None
) -> Procedure[Calibration]:
    """Calibrate every cell of the conditions and of the events.

    Parameters
    ----------
    earlier
        `Calibration.state` of the run before, under the same conditions and settings, to make
        the result cumulative; an empty `CellSums` for the first of several runs.
    """
    settings = resolve_fit(conditions, settings)
    if settings.one_pass:
        return (yield from calibration_in_one_pass(conditions, settings, earlier))
    followed = yield from follow_noise(conditions, settings, Followed.among(earlier))
    keys, cells = followed.before_events(conditions, settings)
    seeded = settings.flat and settings.refine > 0
    if seeded:
        step = Pass(keys, flat_start.seed_request(cells, settings), "seed")
    else:
        all_listed = not (conditions.keys.gain_phase & ANY_CELL).any()
        request = Start.of(cells, settings).request(cells, settings, all_listed)
        step = Pass(keys, request, "first")
        del request
    del cells
    seen = yield step

    # Only now are all cells known, since one row of the conditions can serve many.
    detector = followed.applied_to(Detector.of(conditions, settings, keys_of(seen), earlier))
    keys, cells, stored = detector.keys, detector.cells, detector.stored
    first = aligned(seen, keys, step.request)
    del step
    seeds = flat_start.seeds_of(cells, first, (stored or {}).get("seed")) if seeded else None
    start = Start.of(cells, settings, seeds)
    if seeded:
        tall = Counts.of(first["counts"]).selected.copy()
        del first
        seen = yield (step := Pass(keys, start.request(cells, settings, True), "first"))
        first = aligned(seen, keys, step.request) | {"tall": tall}
        del step

    learned = yield from later_passes(keys, learn(cells, start, first, stored, settings))
    del first
    if settings.terms:
        modelling = learn_model(cells, start, learned, stored, settings)
        learned = yield from later_passes(keys, modelling, "reselect")
    del start
    to_store = {} if seeds is None else {"seed": np.nan_to_num(seeds)}
    if settings.noise_select:
        to_store[FOLLOWED] = followed.change(keys).table
    result = detector.result(learned, seen.tally, to_store)
    return with_set_up(with_noise_change(result, detector, followed))
