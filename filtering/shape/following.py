"""Following each cell's pedestal and noise level with the events that hold no pulse.

Only the level of the noise is followed, and not its correlations. The OFCs of the prediction then
stay the same, so the amplitude scale does too, and the sums of all runs still add up.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtr, chdtri

from ..cells import Cells
from ..compiled import kernels
from ..pileup.learning import has_pileup
from ..quality.noise_run import noise_records
from ..quality.verdicts import quantile_of
from ..settings import Settings
from ..sums.cell_sums import Arrays, draws_in
from ..sums.columns import Jitter, Moments, Trend
from ..sums.request import SumRequest, selection_table
from ..sums.steps import CutOutliers, FillHistogram, MeasureQ2, SumTrend

#: Fewer records than this measure nothing.
LEAST_RECORDS = 20
#: A measurement replaces the conditions, which may be far more precise, only if it differs by so
#: many errors. Chance does that in one cell of 16,000.
SIGNIFICANT = 4.0
#: Records whose Q² is beyond this share of a χ² hold a stray pulse.
STRAY = 1e-3
#: The pedestal is taken before the level is known, so its cut allows for this much more variance.
VARIANCE_MARGIN = 4
#: One pass can use its sums if the pedestal that it had was right to this share of σ, and the
#: variance to this share. Either adds about that much to the mean Q², or less.
TOLERATED_SHIFT, TOLERATED_LEVEL = 0.2, 0.2
#: Edges of Q² for each degree of freedom: for a noise from a quarter to 20 times the stated one.
_EDGES = np.append(0, 2 ** np.arange(-7, 10.1, 0.25))
#: A noise below this share of the stated variance is that of a dead channel, and is not followed.
_DEAD = 1 / 32


class NoiseChange(NamedTuple):
    """How the noise events of n cells differ from the conditions. It is all zero if they agree.

    Attributes
    ----------
    shift
        (n,): what to add to the pedestal, in ADC counts.
    excess
        (n,): the variance of the noise over the stated one, less 1.
    records
        (n,): how many records measured these two.
    """

    shift: np.ndarray
    excess: np.ndarray
    records: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray | None, cells: int) -> NoiseChange:
        """Name the columns of `table`, as it is stored; None stands for no change."""
        return cls(*(np.zeros((cells, len(cls._fields))) if table is None else table).T)

    @property
    def table(self) -> np.ndarray:
        return np.column_stack(self)

    @property
    def level(self) -> np.ndarray:
        return 1 + self.excess

    @property
    def changed(self) -> np.ndarray:
        return (self.shift != 0) | (self.excess != 0)

    def applied_to(self, cells: Cells) -> Cells:
        """Return the cells with the pedestal and the noise that were measured."""
        if not self.changed.any():
            return cells
        records = np.where(self.changed, self.records, cells.column("noise_records"))
        unit = cells.column("threshold_unit") * np.sqrt(self.level)
        return replace(
            cells,
            pedestal=cells.pedestal + self.shift,
            covariance=cells.covariance * self.level[:, None, None],
            carried=replace(cells.carried, own={"noise_records": records, "threshold_unit": unit}),
        )


def noise_request(stated: Cells, last: NoiseChange, settings: Settings) -> SumRequest:
    """Return what to sum of the noise events: Q² about each record's own mean, and the samples."""
    n, size = stated.shape.shape
    selection = selection_table(
        np.zeros((n, size)), stated.pedestal, -1.0, settings.sign, stated.rails(settings)
    )
    cut = VARIANCE_MARGIN * chdtri(size - 1, STRAY) * last.level
    steps = (
        MeasureQ2(stated.flat_filter().residual),
        FillHistogram((size - 1) * _EDGES, "noise_histogram", "noise_total"),
        CutOutliers(np.column_stack([cut, np.zeros(n), np.full(n, np.inf)])),
        SumTrend("noise_trend"),
    )
    return SumRequest(selection, steps, measure=kernels.BY_RANGE)


def measured_change(stated: Cells, sums: Arrays, last: NoiseChange) -> NoiseChange:
    """Solve the sums of `noise_request`, which it takes. Too few records leave the `last` values.

    So does pile-up, whose records are no Gaussian noise.
    """
    histogram, _, trend = (sums.pop(f"noise_{name}") for name in ("histogram", "total", "trend"))
    flat, ndf, kept = stated.flat_filter(), stated.shape.shape[1] - 1, Trend.of(trend)
    rows = np.flatnonzero((kept.used >= LEAST_RECORDS) & (flat.problem == 0) & ~has_pileup(stated))
    level = _noise_level(histogram[rows], ndf)
    rows, level = rows[level > _DEAD], level[level > _DEAD]
    records = kept.used[rows]
    shift = flat[rows].amplitude(kept.s[rows] / records[:, None])

    both = 1 / records + 1 / noise_records(stated)[rows]
    moved = abs(shift) > SIGNIFICANT * flat.amplitude_noise[rows] * np.sqrt(level * both)
    scaled = abs(np.log(level)) > SIGNIFICANT * np.sqrt(2 / ndf * both)
    table = last.table
    table[rows] = np.column_stack([shift * moved, (level - 1) * scaled, records])
    return NoiseChange.of(table, len(table))


def _noise_level(histogram: np.ndarray, ndf: int) -> np.ndarray:
    """Return the mean Q² over a χ²'s, without the stray pulses, which the median tells apart."""
    edges = ndf * _EDGES
    rough = quantile_of(histogram, edges, 0.5) / chdtri(ndf, 0.5)
    inside = edges[:-1] <= (chdtri(ndf, STRAY) * rough)[:, None]
    counts, end = histogram[:, :-1] * inside, edges[inside.sum(axis=1)] / rough
    mean = counts @ np.sqrt(edges[:-1] * edges[1:]) / np.maximum(counts.sum(axis=1), 1)
    return mean / ndf * chdtr(ndf, end) / chdtr(ndf + 2, end)


def catch_up(
    sums: Arrays, cells: Cells, in_pass: NoiseChange, found: NoiseChange, sign: float
) -> np.ndarray:
    """Bring the drawn pulses of a pass to the pedestal that the same pass has `found`, in place.

    Return the cells whose other sums are unfit for use: it was made with the change `in_pass`.
    """
    shift = found.shift - in_pass.shift
    for hashes, sample, *_ in draws_in(sums):
        sums[sample] -= (sign * shift[:, None] * (sums[hashes] > 0))[:, :, None]
    error = SIGNIFICANT / np.sqrt(np.maximum(np.minimum(found.records, in_pass.records), 1))
    error = np.where(in_pass.changed, error, 0)
    moved = abs(shift) / cells.sigma > np.maximum(TOLERATED_SHIFT, error)
    return moved | (abs(np.log(found.level / in_pass.level)) > np.maximum(TOLERATED_LEVEL, error))


def in_todays_noise(stored: Arrays, then: NoiseChange, now: NoiseChange) -> None:
    """Rescale, in place, those sums of earlier runs that are to be multiplied by the noise.

    The bias and the error of Ψ are then right for events that came with different noise levels.
    """
    moments, jitter, ratio = Moments.of(stored["moments"]), Jitter.of(stored["jitter"]), then.level
    for sums in (moments.z2, moments.dz, jitter.omega, jitter.t_domega):
        sums *= ratio / now.level
