"""The outlier-rejection passes of the cells that need them."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .cells import Cells
from .correction import Correction, Frame
from .ofc import Filter
from .outliers import LEAST_SAMPLE, SPREAD_MARGIN, Sample, q2_cuts, quantile
from .settings import Settings
from .sums import Arrays
from .sweep import SAMPLE_SIZE, Sweep
from .verdicts import follows_chi2, outlier_fraction, quantile_of

#: A procedure asks for a pass over some of its cells and is sent their sums, row for row.
Request = tuple[np.ndarray, Sweep]

#: The most memory that one pass draws into, for each thread. Further cells take more passes.
SAMPLE_BYTES, MOST_DRAWS = 400e6, 3
#: With too few pulses to judge by, accept those within this fraction of the predicted shape,
#: or of a shape that earlier runs have established.
PREDICTION_TOLERANCE, ESTABLISHED_TOLERANCE = 0.05, 0.01


def largest_derivative_change(settings: Settings) -> float:
    """Return by what fraction a derivative may be corrected; finite differences are far off."""
    return 2.0 if settings.flat else 0.6


@dataclass
class Refinement:
    """Iterates each of n cells until its shape stands still.

    Attributes
    ----------
    gates
        The selection, which stays that of the first pass.
    selected
        How many new events each cell has above threshold.
    earlier
        ``moments`` and ``jitter`` of earlier runs, which count but are not judged again.
    """

    cells: Cells
    frame: Frame
    gates: np.ndarray
    selected: np.ndarray
    earlier: Arrays
    settings: Settings

    def run(self) -> Generator[Request, Arrays, Arrays]:
        """Return the new ``moments`` and ``jitter``, the last ``cuts``, and which ``settled``."""
        n, settings, edges = len(self.cells), self.settings, self.settings.fine_edges
        yield from self._draw()
        shape, derivative, doubt, cap = self._start()
        result = {name: np.zeros_like(self.earlier[name]) for name in ("moments", "jitter")}
        result |= {"cuts": np.zeros((n, 3)), "settled": np.zeros(n, bool)}
        is_chi2, outliers = np.zeros(n, bool), np.zeros(n)
        median = np.full(n, np.nan)
        rows = np.arange(n)
        for turn in range(settings.refine):
            frame = self.frame[rows]
            current = self.cells[rows].filter(shape[rows], derivative[rows])
            scale, widening = self._spread(rows, current, is_chi2[rows], median[rows])
            cuts = q2_cuts(current.ndf, outliers[rows], scale, widening, doubt[rows])
            sweep = Sweep(self.gates[rows], settings.sign, residual=current.residual, edges=edges)
            learn_derivative = frame.weighted and frame.derivative is not None
            frames = frame.table(cap[rows])
            sums = yield (
                rows,
                replace(
                    sweep,
                    cuts=cuts,
                    frames=frames,
                    weighted=frame.weighted,
                    jitter=learn_derivative,
                ),
            )
            result["moments"][rows], result["cuts"][rows] = sums["moments"], cuts
            if learn_derivative:
                result["jitter"][rows] = sums["jitter"]

            total = {name: result[name][rows] + self.earlier[name][rows] for name in self.earlier}
            correction = frame.correction(total["moments"])
            new_shape, new_derivative = self._solve(frame, correction, total["jitter"])
            step = current.quality_factor(new_shape)
            turned = current.quality_factor(new_derivative) if learn_derivative else 0
            moved = (step * correction.weight + turned * abs(total["jitter"][:, -1])) / scale
            median[rows] = quantile_of(sums["histogram"], edges, 0.5)
            was_chi2 = is_chi2[rows]
            is_chi2[rows] |= follows_chi2(
                sums["histogram"], edges, current.ndf, core=0.99, chance=1e-4
            )
            outliers[rows] = outlier_fraction(sums["histogram"], edges, current.ndf) * is_chi2[rows]
            # A step of two errors leaves a small fraction of one, since the cut is wide.
            settled = (turn > 0) & (moved < 4 * current.ndf) & (was_chi2 == is_chi2[rows])
            result["settled"][rows] = settled | ~correction.usable

            shape[rows], derivative[rows] = new_shape, new_derivative
            doubt[rows] = 4 * current.ndf / np.maximum(correction.weight, 1e-300) + 0.1 * step
            rows = rows[~result["settled"][rows]]
            if not len(rows):
                break
        return result

    def _draw(self) -> Generator[Request, Arrays, None]:
        n, size = self.cells.shape.shape
        self._tickets = np.zeros((n, SAMPLE_SIZE), bool)
        self._pulses = np.zeros((n, SAMPLE_SIZE, size), np.float32)
        passes = int(n * SAMPLE_SIZE * (8 + 4 * size) // SAMPLE_BYTES) + 1
        for rows in np.array_split(np.arange(n), min(passes, MOST_DRAWS)):
            sums = yield rows, Sweep(self.gates[rows], self.settings.sign, draw=True)
            self._tickets[rows], self._pulses[rows] = sums["tickets"] > 0, sums["sample"]

    def _samples(self, rows: np.ndarray) -> Iterator[tuple[slice, Frame, Sample]]:
        """Go through the samples of some cells in parts of a few megabytes."""
        step = 20_000 // self._pulses.shape[2]
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            frame = self.frame[rows[part]]
            yield part, frame, Sample.of(frame, self._tickets[rows[part]], self._pulses[rows[part]])

    def _solve(
        self, frame: Frame, correction: Correction, jitter: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        limit = largest_derivative_change(self.settings)
        shape, derivative, _ = frame.corrected(correction, jitter, limit)
        return shape, np.zeros_like(shape) if derivative is None else derivative

    @np.errstate(all="ignore")
    def _start(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return first shapes that outliers cannot have moved, their doubt, and the weight caps."""
        known = self.frame.correction(self.earlier["moments"])
        shape, derivative = self._solve(self.frame, known, self.earlier["jitter"])
        self._established = self.earlier["moments"][:, 0] >= self.settings.min_events
        doubt, cap = np.zeros((2, len(shape)))
        for part, frame, sample in self._samples(np.arange(len(shape))):
            psi = quantile(sample.pseudo_residuals(frame), 0.5)
            current = self.cells[part].filter(frame.shape + psi, derivative[part])
            psi, weight = sample.centre(frame, current)
            own = (sample.size >= LEAST_SAMPLE) & ~self._established[part] & (weight > 0)
            shape[part][own] = (frame.shape + psi)[own]
            doubt[part][own] = 4 * current.ndf / weight[own]
            cap[part] = sample.largest_weight(self.selected[part], known.weight[part])
        return shape, derivative, doubt, cap

    @np.errstate(all="ignore")
    def _spread(
        self, rows: np.ndarray, current: Filter, is_chi2: np.ndarray, median: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        scale, widening = np.ones(len(rows)), np.zeros(len(rows))
        few = self.selected[rows] < LEAST_SAMPLE
        wide = np.flatnonzero(~is_chi2 & ~few)
        for part, _, sample in self._samples(rows[wide]):
            some = wide[part]
            scale[some], widening[some] = sample.spread(current[some], median[some])
        established = self._established[rows[few]]
        tolerance = np.where(established, ESTABLISHED_TOLERANCE, PREDICTION_TOLERANCE)
        widening[few] = (tolerance / current[few].amplitude_noise) ** 2 / SPREAD_MARGIN
        return scale, widening
