"""The passes that try shapes on the events, and reject outliers in the cells that have any.

Each pass histograms Q² under every cell's trial shape. In a cell with outliers it also cuts about
that shape and sums what is left, which gives the next trial. Such a cell is done when a pass
confirms its trial: the new sums move the shape by less than its error, and keep about as many
events. The sums before them then stand, so the last histogram is that of the published shape.
Among many cells a few miss that by chance. If the step is too small to show in Q², the new sums
stand, and no pass is spent on them.
"""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtri

from ..cells import Cells
from ..ofc import Filter, apply
from ..pileup.learning import q2_reach
from ..quality.verdicts import is_clean
from ..settings import Settings
from ..sums.blocks import in_blocks
from ..sums.cell_sums import Arrays, rows_of
from ..sums.columns import Counts, Jitter, Moments
from ..sums.drawn import Draw
from ..sums.request import Request
from .q2_pass import After, trial_request
from .start import Start
from .trial import Trial, choose_cuts, first_trial, trial_of, used_of

#: Outliers are also cut in a cell where Σw²/(Σw)² reaches this, since a few events then decide
#: its shape.
DOMINATED = 0.3
#: Drawn pulses show outliers if the chance of their largest Q², or of their sum, is below this.
IMPOSSIBLE = 1e-10
#: A step needs no pass to confirm it if it changes the mean Q² by less than the first share, which
#: no verdict notices, and its χ² is at most the second number times that of a confirming step.
#: Each step is a fraction of the one before, so the next would only confirm it.
UNSEEN_Q2, NEARLY_CONFIRMED = 0.01, 10
#: With ``--pool``, peers move a shape by about its error, and so the Q² of n events by one part in
#: n. Below this many it is measured again, from the drawn pulses, which are then all there are.
FEW_PULSES = 20
#: Cells are few, and their events worth keeping, if they hold at most this share of all events.
FEW_EVENTS = 1 / 16


def step_size(old: Trial, tried: Filter, new: Trial, sums: Arrays, keep_time: bool) -> np.ndarray:
    """Return the χ² of the step from a trial with the filter `tried` to that of `sums`."""
    moments, jitter = Moments.of(sums["moments"]), Jitter.of(sums["jitter"])
    moved, step = apply(tried.residual, new.shape), np.zeros(len(new.shape))
    if tried.b is not None:
        turned, time = apply(tried.residual, new.derivative), jitter.zt / moments.w
        moved -= keep_time * time[:, None] * turned
        step = np.vecdot(turned, turned) * abs(jitter.omega_tx[:, -1] - time * jitter.zt)
    step += np.vecdot(moved, moved) * new.weight
    # Where Q² is no χ², the width of the cut tells how much more than noise the pulses scatter.
    cut = old.cuts[:, 0] + old.cuts[:, 1] * moments.w2 / moments.z2
    wide = np.fmax(cut / chdtri(tried.ndf, 1e-4), 1)
    return step / np.where(np.isnan(old.scale), wide, old.scale)


class Rejection:
    """Takes n cells through the passes that follow the first.

    Parameters
    ----------
    selected, drawn
        How many events the first pass selected, and those that it drew.
    sums
        The ``moments`` and ``jitter`` of this and earlier runs, which are replaced in place.
    earlier
        The sums of earlier runs, which count but are not judged again.

    Attributes
    ----------
    own
        The cells whose trial is a shape that they have learned, not their input.
    unsettled
        Those whose trial was not confirmed after `Settings.refine` corrections.
    """

    def __init__(
        self,
        cells: Cells,
        start: Start,
        selected: np.ndarray,
        drawn: Draw,
        sums: Arrays,
        earlier: Arrays | None,
        settings: Settings,
    ) -> None:
        self._cells, self._start, self._settings = cells, start, settings
        self._selected, self._drawn = selected, drawn
        self._sums, self._earlier = sums, earlier
        self.trial = Trial.uncut(cells.shape, cells.derivative)
        self.own, self.unsettled, self._cutting = np.zeros((3, len(cells)), bool)
        self._corrections = np.zeros(len(cells), int)
        # Cells that cannot reach min_events now may still do so later, or serve their pool.
        self._least = np.where((cells.pool >= 0) | (earlier is not None), 1, settings.min_events)

    def run(self, working: np.ndarray, after: After) -> Generator[Request, Arrays, None]:
        """Make the passes, and leave the sums of each cell's last one in `after`."""
        learning = np.flatnonzero(working & (self._selected >= self._least))
        size = self._drawn.values_each
        in_blocks(lambda part: self._try_plain_shapes(learning[part]), len(learning), size)
        rows = np.flatnonzero(after.has_events & (self.trial.filter(self._cells).problem == 0))
        while len(rows):
            cutting = self._cutting[rows]
            # No cell ends on a trial from drawn pulses, so such a pass needs no verdicts.
            judged = not (cutting & (self._corrections[rows] == 0)).all()
            tried = (self._cells, self._start, self.trial, rows, self._settings)
            request = trial_request(*tried, cut=bool(cutting.any()), judged=judged)
            new = yield rows, replace(request, likely_again=self._likely_again(rows))
            del request
            again = in_blocks(partial(self._take_in, rows, new), len(rows), size)
            again = np.concatenate(again)
            if judged:
                after.take(rows, new, last=~again)
            rows = rows[again]
            # Once a histogram has shown a χ², it says more than the drawn pulses can.
            needed = self._cutting & ((self.trial.scale != 1) | (self._corrections == 0))
            whole = self._settings.pool & (self._selected < FEW_PULSES)
            self._drawn.keep(needed | whole)
            new.clear()  # Whoever sent it holds on to it until the next request.

    def _likely_again(self, rows: np.ndarray) -> np.ndarray | None:
        """Return which of these cells may need a pass after the next, if they are few."""
        events, used = Counts.of(self._sums["counts"]).events, used_of(self._sums)[rows]
        selected, room = self._selected[rows], FEW_EVENTS * events.sum()
        usual = (self._corrections[rows] == 1) & (self.trial.scale[rows] == 1)
        usual &= used > 0.75 * selected
        sparse = (self._cells.pool[rows] >= 0) & (selected < self._settings.min_events)
        sparse &= not self._settings.pool  # These get one more pass, under their pool's shape.
        for likely in (np.ones(len(rows), bool), sparse | (self._cutting[rows] & ~usual)):
            if 0 < events[rows[likely]].sum() <= room:
                return likely
        return None

    @np.errstate(all="ignore")
    def _try_plain_shapes(self, rows: np.ndarray) -> None:
        """Take the shapes of the first pass, unless the drawn pulses already show outliers."""
        cells, sums = self._cells[rows], rows_of(self._sums, rows)
        plain = trial_of(cells, self._start.estimator[rows], sums, self._settings)
        self.trial[rows], self.own[rows] = plain, True
        residual, moments = plain.filter(cells).residual, Moments.of(sums["moments"])
        unit = residual @ self._drawn.sample[self._drawn.rows[rows]].mT.astype(float)
        q2, ndf, reach = np.einsum("nkp,nkp->np", unit, unit), residual.shape[1], q2_reach(cells)
        fits = q2.max(axis=1) < np.maximum(chdtri(ndf, IMPOSSIBLE), reach)
        fits &= (q2.sum(axis=1) < chdtri(ndf * q2.shape[1], IMPOSSIBLE)) | (reach > 0)
        self._begin(rows[~(fits & (plain.weight > 0) & (moments.w2 < DOMINATED * moments.w**2))])

    def _begin(self, rows: np.ndarray) -> None:
        if len(rows):
            earlier = self._earlier and rows_of(self._earlier, rows)
            given = (self._drawn(rows), self._selected[rows], earlier, self._settings)
            self.trial[rows] = first_trial(self._cells[rows], self._start.estimator[rows], *given)
            self._cutting[rows] = True

    def _begin_late(self, rows: np.ndarray, histograms: np.ndarray) -> None:
        """Begin to cut cells whose outliers only a pass has shown.

        If the core of its histogram is a χ², the shape that was tried is a better trial than the
        drawn pulses can give.
        """
        tried, given = self.trial[rows], (self._cells[rows], self._start.estimator[rows])
        is_chi2 = choose_cuts(tried, *given, histograms, self._drawn(rows), self._settings)
        is_chi2 &= self._selected[rows] > self._drawn.taken.shape[1]
        self._begin(rows)
        tried.cap = self.trial.cap[rows]
        self.trial[rows[is_chi2]] = tried[is_chi2]

    def _take_in(self, rows: np.ndarray, new: Arrays, part: slice) -> np.ndarray:
        """Take in a part of the sums of a pass, and return which cells need another."""
        rows, new = rows[part], rows_of(new, part)
        cutting = self._cutting[rows]
        again = self.own[rows] & ~cutting
        if again.any():
            again &= ~self._is_clean(rows, new)
            if again.any():
                self._begin_late(rows[again], new["histogram"][again])
        if cutting.any():
            again[cutting] = self._correct(rows[cutting], rows_of(new, cutting))
        return again

    def _is_clean(self, rows: np.ndarray, new: Arrays) -> np.ndarray:
        cells, edges = self._cells[rows], self._settings.fine_edges
        ndf, reach = cells.shape.shape[1] - cells.fit.count, q2_reach(cells)
        clean = is_clean(new["histogram"], new["total"], edges, ndf)
        piled = reach > 0
        clean[piled] = ~((new["histogram"][piled] > 0) & (edges > reach[piled, None])).any(axis=1)
        return clean

    @np.errstate(all="ignore")
    def _correct(self, rows: np.ndarray, new: Arrays) -> np.ndarray:
        """Go on to the shapes that the new sums give, except where they confirm the trial."""
        cells, estimator, settings = self._cells[rows], self._start.estimator[rows], self._settings
        old = self.trial[rows]
        tried = old.filter(cells)
        sums, _ = old.learned_sums(tried, estimator, new)
        if self._earlier:
            sums = {name: array + self._earlier[name][rows] for name, array in sums.items()}
        trial = trial_of(cells, estimator, sums, settings)

        step = step_size(old, tried, trial, sums, settings.keep_time)
        moments = Moments.of(sums["moments"])
        selected, gained = self._selected[rows], moments.used - used_of(self._sums)[rows]
        steady = (self._corrections[rows] > 0) & (abs(gained) < 0.03 * selected + np.sqrt(selected))
        confirmed = steady & (step < tried.ndf + 2)
        unseen = np.minimum(UNSEEN_Q2 * tried.ndf * selected, NEARLY_CONFIRMED * (tried.ndf + 2))
        nearly = steady & ~confirmed & (step < unseen)
        for name, array in sums.items():
            self._sums[name][rows[nearly]] = array[nearly]
        again = ~(confirmed | nearly)
        self.unsettled[rows] = again & (self._corrections[rows] >= settings.refine)
        again &= ~self.unsettled[rows]
        if not again.any():
            return again

        trial.cap = old.cap
        pulses = self._drawn(rows)
        is_chi2 = choose_cuts(trial, cells, estimator, new["histogram"], pulses, settings)
        # A few pulses cannot tell their own spread, so their cut stays as it was.
        few = ~is_chi2 & (selected < pulses.shape[1]) & np.isnan(old.scale)
        trial.cuts[few], trial.scale[few] = old.cuts[few], np.nan
        failed = again & ((trial.weight == 0) | (moments.used < self._least[rows]))
        trial[failed] = Trial.uncut(cells.shape[failed], cells.derivative[failed])
        self.own[rows[failed]] = self._cutting[rows[failed]] = False
        self.trial[rows[again]] = trial[again]
        self._corrections[rows[again]] += 1
        for name, array in sums.items():
            self._sums[name][rows[again]] = array[again]
        return again & ~(failed & np.isnan(cells.shape).any(axis=1))
