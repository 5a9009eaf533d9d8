"""The outlier-rejection passes of the cells that need them."""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from ..cells import Cells
from ..ofc import apply
from ..quality.verdicts import follows_chi2, outlier_fraction, quantile_of
from ..settings import Settings
from ..sums.cell_sums import Arrays
from ..sums.columns import Jitter, Moments
from ..sums.request import Request, SumRequest
from ..sums.steps import CutOutliers, DrawPulses, FillHistogram, MeasureQ2, SumMoments
from .estimator import Correction, Estimator, no_moments
from .q2_cuts import LEAST_SAMPLE, SPREAD_MARGIN, Sample, q2_cuts, quantile

#: The most memory that one pass draws into, for each thread. Further cells take more passes.
SAMPLE_BYTES, MOST_DRAWS = 200e6, 4
#: With too few pulses to judge by, accept those within this fraction of the predicted shape,
#: or of a shape that earlier runs have established.
PREDICTION_TOLERANCE, ESTABLISHED_TOLERANCE = 0.05, 0.01
#: The most that a small run may find Q² scaled by: noise of three times the stated size.
THIN_RUN_SCALE = 9.0


def largest_derivative_change(settings: Settings) -> float:
    """Return by what fraction a derivative may be corrected; finite differences are far off."""
    return 2.0 if settings.flat else 0.6


class Refinement:
    """Iterates some cells until their shapes stand still.

    Its own arrays have a row for each of `rows`. The work between passes goes in parts of a few
    megabytes, since a whole detector's filters are too large to copy.

    Parameters
    ----------
    selection
        The selection of all cells, which stays that of the first pass.
    selected
        How many new events each of all cells has above threshold.
    earlier
        The sums of earlier runs, which count but are not judged again.

    Attributes
    ----------
    sums
        The ``moments`` and ``jitter`` of the last pass, with the earlier ones.
    cuts, settled
        The cuts of that pass, and whether it left the shape as it was.
    """

    def __init__(
        self,
        cells: Cells,
        estimator: Estimator,
        selection: np.ndarray,
        selected: np.ndarray,
        earlier: Arrays | None,
        rows: np.ndarray,
        settings: Settings,
    ) -> None:
        self._cells, self._estimator, self._selection = cells, estimator, selection
        self._rows, self._selected = rows, selected[rows]
        self._earlier, self._settings = earlier, settings
        self._learn_derivative = estimator.weighted and estimator.filter.b is not None
        n, size = len(rows), cells.shape.shape[1]
        self.sums = no_moments(n, size)
        self.cuts, self.settled = np.zeros((n, 3)), np.zeros(n, bool)
        self._shape, self._derivative = np.zeros((2, n, size))
        self._doubt, self._cap, self._outliers, self._scale = np.zeros((4, n))
        self._median = np.full(n, np.nan)
        self._is_chi2, self._established = np.zeros((2, n), bool)
        self._drawn = np.zeros((n, DrawPulses.places), bool)
        self._pulses = np.zeros((n, DrawPulses.places, size), np.float32)

    def run(self) -> Generator[Request, Arrays, None]:
        active = np.arange(len(self._rows))
        draws = int(self._pulses.nbytes + 8 * self._drawn.size) // int(SAMPLE_BYTES) + 1
        for some in np.array_split(active, min(draws, MOST_DRAWS)):
            rows = self._rows[some]
            sums = yield (
                rows,
                SumRequest(self._selection[rows], (DrawPulses(),), self._settings.sign),
            )
            self._drawn[some], self._pulses[some] = sums.pop("hashes") > 0, sums.pop("sample")
        for _, some in self._parts(active):
            self._start(some)

        for turn in range(self._settings.refine):
            residual, request = self._request(active)
            sums = yield self._rows[active], request
            for part, some in self._parts(active):
                new = {name: array[part] for name, array in sums.items()}
                self._update(some, residual[part], new, turn)
            del residual, request, sums
            active = active[~self.settled[active]]
            if not len(active):
                break

    def _parts(self, active: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        step = 20_000 // self._shape.shape[1]
        for start in range(0, len(active), step):
            yield slice(start, start + step), active[start : start + step]

    def _sample(self, some: np.ndarray, estimator: Estimator) -> Sample:
        return Sample.of(estimator, self._drawn[some], self._pulses[some])

    def _solve(self, some: np.ndarray, estimator: Estimator, new: Arrays) -> Correction:
        """Set the sums of these cells to the earlier and the new ones, and the shapes to match."""
        for name, total in self.sums.items():
            total[some] = self._earlier[name][self._rows[some]] if self._earlier else 0
            if name in new and new[name].size:
                total[some] += new[name]
        correction = estimator.correction(self.sums["moments"][some])
        limit = largest_derivative_change(self._settings)
        shape, derivative, _ = estimator.corrected(correction, self.sums["jitter"][some], limit)
        self._shape[some], self._derivative[some] = shape, 0 if derivative is None else derivative
        return correction

    @np.errstate(all="ignore")
    def _start(self, some: np.ndarray) -> None:
        """Find first shapes that outliers cannot have moved, and the caps on the weight."""
        estimator, cells = self._estimator[self._rows[some]], self._cells[self._rows[some]]
        known, sample = self._solve(some, estimator, {}), self._sample(some, estimator)
        self._established[some] = (
            Moments.of(self.sums["moments"]).used[some] >= self._settings.min_events
        )
        self._cap[some] = sample.largest_weight(self._selected[some], known.weight)

        median = quantile(sample.pseudo_residuals(estimator), 0.5)
        near = cells.filter(estimator.shape + median, self._derivative[some])
        psi, weight = sample.centre(estimator, near)
        own = (sample.size >= LEAST_SAMPLE) & ~self._established[some] & (weight > 0)
        self._shape[some[own]] = (estimator.shape + psi)[own]
        self._doubt[some[own]] = 4 * near.ndf / weight[own]

    def _request(self, active: np.ndarray) -> tuple[np.ndarray, SumRequest]:
        tables = zip(*(self._tables(some) for _, some in self._parts(active)), strict=True)
        residual, estimators = map(np.concatenate, tables)
        steps = (
            MeasureQ2(residual),
            FillHistogram(self._settings.fine_edges),
            CutOutliers(self.cuts[active]),
            SumMoments(estimators, self._estimator.weighted, self._learn_derivative),
        )
        return residual, SumRequest(self._selection[self._rows[active]], steps, self._settings.sign)

    @np.errstate(all="ignore")
    def _tables(self, some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Choose the cuts under the latest shapes; return the tables of Q² and the moments."""
        estimator, cells = self._estimator[self._rows[some]], self._cells[self._rows[some]]
        current = cells.filter(self._shape[some], self._derivative[some])
        scale, widening = np.ones(len(some)), np.zeros(len(some))
        few = self._selected[some] < LEAST_SAMPLE
        wide = ~self._is_chi2[some] & ~few
        sample = self._sample(some[wide], estimator[wide])
        scale[wide], widening[wide] = sample.spread(current[wide], self._median[some[wide]])
        tolerance = np.where(self._established[some], ESTABLISHED_TOLERANCE, PREDICTION_TOLERANCE)
        tolerated = (tolerance / current.amplitude_noise) ** 2 / SPREAD_MARGIN
        widening[few] = tolerated[few]
        # Among many small runs, some are mostly outliers. These must not widen their own cut.
        thin = self._established[some] & (self._selected[some] < DrawPulses.places)
        widening[thin] = np.fmin(widening, tolerated)[thin]
        scale[thin] = np.fmin(scale[thin], THIN_RUN_SCALE)

        self._scale[some], doubt = scale, self._doubt[some]
        self.cuts[some] = q2_cuts(current.ndf, self._outliers[some], scale, widening, doubt)
        return current.residual, estimator.table(self._cap[some])

    @np.errstate(all="ignore")
    def _update(self, some: np.ndarray, residual: np.ndarray, new: Arrays, turn: int) -> None:
        """Take in the sums of a pass whose Q² came from `residual`."""
        correction = self._solve(some, self._estimator[self._rows[some]], new)
        step, turned = (
            (apply(residual, vector[some]) ** 2).sum(axis=1)
            for vector in (self._shape, self._derivative)
        )
        ndf, was_chi2 = residual.shape[1], self._is_chi2[some]
        q2 = (new["histogram"], self._settings.fine_edges)
        # A χ² core, once seen, is not given up: a wider cut would only let the outliers back in.
        self._is_chi2[some] |= follows_chi2(*q2, ndf, core=0.99, chance=1e-4)
        self._outliers[some] = outlier_fraction(*q2, ndf) * self._is_chi2[some]
        self._median[some] = quantile_of(*q2, 0.5)
        self._doubt[some] = 4 * ndf / correction.weight + 0.1 * step

        # A step of two errors leaves a small fraction of one, since the cut is wide.
        moved = step * correction.weight + turned * abs(
            Jitter.of(self.sums["jitter"]).omega_tx[some, -1]
        )
        still = (moved < 4 * ndf * self._scale[some]) & (was_chi2 == self._is_chi2[some])
        self.settled[some] = (still & (turn > 0)) | ~correction.usable
