"""Trial shapes, and the cuts about them, under which a pass tells good pulses from outliers."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.special import chdtri

from ..cells import Cells
from ..ofc import Filter, apply
from ..pileup.learning import q2_reach
from ..quality.histograms import value_at_rank
from ..quality.verdicts import follows_chi2, outlier_fraction, quantile_of
from ..settings import Settings
from ..sums.cell_sums import Arrays
from ..sums.columns import Moments
from ..sums.steps import CutOutliers, Step, SumMoments, SumSidebands
from .cut_bias import without_cut_bias
from .estimator import Estimator
from .flat_start import first_derivative
from .q2_cuts import (
    BULK,
    LEAST_SAMPLE,
    SPREAD_MARGIN,
    is_as_narrow_as_chi2,
    q2_cuts,
    quantile,
    spread,
)
from .solution import largest_derivative_change

#: No event may carry more than this share of a cell's weight.
LARGEST_SHARE = 0.05
#: Pulses too few to judge one another must be within this fraction of the predicted shape, or of
#: a shape that earlier runs have established.
PREDICTION_TOLERANCE, ESTABLISHED_TOLERANCE = 0.05, 0.01
#: The cut allows for this many times the expected square of the trial shape's own error.
ERROR_MARGIN = 2


@dataclass
class Trial:
    """What a pass needs in order to cut the outliers of n cells.

    Attributes
    ----------
    shape, derivative
        (n, N): Q² is measured under these.
    weight
        (n,): the precision of the shape, as `Correction.weight`.
    cuts
        (n, 3): the table of `CutOutliers`.
    scale
        (n,): the Q² of good pulses over a χ²; NaN where it is no χ² at any scale.
    cap
        (n,): the largest weight of one event.
    """

    shape: np.ndarray
    derivative: np.ndarray
    weight: np.ndarray
    cuts: np.ndarray
    scale: np.ndarray
    cap: np.ndarray

    @classmethod
    def uncut(cls, shape: np.ndarray, derivative: np.ndarray) -> Trial:
        """Return trials of these shapes that keep every event."""
        n = len(shape)
        cuts, unknown = np.tile([np.inf, 0, np.inf], (n, 1)), np.full(n, np.nan)
        return cls(shape.copy(), derivative.copy(), np.zeros(n), cuts, unknown, np.full(n, np.inf))

    def arrays(self) -> Arrays:
        return {f.name: getattr(self, f.name) for f in fields(self)}

    def __getitem__(self, rows: Any) -> Trial:
        return Trial(**{name: array[rows] for name, array in self.arrays().items()})

    def __setitem__(self, rows: Any, other: Trial) -> None:
        for name, array in self.arrays().items():
            array[rows] = getattr(other, name)

    def filter(self, cells: Cells) -> Filter:
        return cells.filter(self.shape, self.derivative)

    def cutting_steps(self, estimator: Estimator) -> tuple[Step, ...]:
        """Return the steps that follow the measurement of Q²: sum the sidebands, cut, and sum."""
        table, weighted = estimator.table(self.cap), estimator.weighted
        return (
            SumSidebands(self.cuts, table[:, :2].copy(), weighted),
            CutOutliers(self.cuts),
            SumMoments(table, weighted, jitter=weighted and estimator.filter.b is not None),
        )

    def learned_sums(
        self, current: Filter, estimator: Estimator, sums: Arrays
    ) -> tuple[Arrays, np.ndarray]:
        """Return ``moments`` and ``jitter`` and the offset, as `without_cut_bias` has them."""
        return without_cut_bias(estimator, current, self.weight, self.cuts, self.scale, sums)


@np.errstate(all="ignore")
def first_trial(
    cells: Cells,
    estimator: Estimator,
    pulses: np.ndarray,
    selected: np.ndarray,
    earlier: Arrays | None,
    settings: Settings,
) -> Trial:
    """Find trials that outliers cannot have moved, from `drawn_pulses`.

    Parameters
    ----------
    selected
        How many events each cell is expected to have in the pass.
    earlier
        The sums of earlier runs, if any. A shape that they have established is the trial.
    """
    derivative = cells.derivative if estimator.derivative is None else estimator.derivative
    trial, used = Trial.uncut(estimator.shape, derivative), np.zeros(len(cells))
    if earlier:
        trial, used = trial_of(cells, estimator, earlier, settings), used_of(earlier)
    established, known = used >= max(settings.min_events, LEAST_SAMPLE), trial.weight.copy()

    samples = np.ascontiguousarray(pulses.mT)
    amplitudes = (estimator.filter.a[:, None] @ samples)[:, 0]
    drawn = (~np.isnan(amplitudes)).sum(axis=1)
    # The largest pulses are held down, so that no one of them decides the shape.
    weights = np.nan_to_num(np.minimum(amplitudes, 2 * quantile(amplitudes, 0.75)[:, None]) ** 2)
    typical = weights.sum(axis=1) / np.maximum(drawn, 1)
    trial.cap = np.maximum(LARGEST_SHARE * (selected * typical + known), 2 * typical)

    shape, weight = _tightest_majority(cells, estimator, trial, samples, amplitudes, weights)
    own = (drawn >= LEAST_SAMPLE) & ~established & (weight > 0)
    trial.shape[own], trial.weight[own] = shape[own], weight[own]

    current = trial.filter(cells)
    q2 = _quality_factors(current, samples)
    scale, widening = spread(q2, amplitudes, current.ndf)
    # Among many small runs some are mostly outliers, and these must not widen their own cut.
    thin = np.where(established, drawn < pulses.shape[1], ~own)
    tolerance = np.where(established, ESTABLISHED_TOLERANCE, PREDICTION_TOLERANCE)
    scale[thin] = 1
    if earlier:
        median = quantile_of(earlier["after"][thin], settings.fine_edges, 0.5)
        scale[thin] = np.where(established[thin], np.fmax(median / chdtri(current.ndf, 0.5), 1), 1)
    widening[thin] = ((tolerance / current.amplitude_noise) ** 2 / SPREAD_MARGIN)[thin]
    # One outlier is added to those seen, since so few pulses may hold none by chance.
    outliers = ((q2 > chdtri(current.ndf, 1e-3) * scale[:, None]).sum(axis=1) + 1) / (drawn + 1)
    set_cuts(trial, cells, outliers, scale, widening)
    return trial


def trial_of(cells: Cells, estimator: Estimator, sums: Arrays, settings: Settings) -> Trial:
    """Return the shapes that these ``moments`` and ``jitter`` give, as yet without cuts."""
    found = estimator.correction(sums["moments"])
    limit = largest_derivative_change(settings)
    shape, derivative, _ = estimator.corrected(found, sums["jitter"], limit)
    if derivative is None and settings.flat:
        derivative = first_derivative(cells, shape, settings.period)
    trial = Trial.uncut(shape, cells.derivative if derivative is None else derivative)
    trial.weight = found.weight
    return trial


@np.errstate(all="ignore")
def choose_cuts(
    trial: Trial,
    cells: Cells,
    estimator: Estimator,
    histograms: np.ndarray,
    pulses: np.ndarray,
    settings: Settings,
) -> np.ndarray:
    """Set the cuts of trials from the last pass's histograms of Q², and return where it is a χ².

    Where it is none, the `drawn_pulses` tell how it spreads under the new shape.
    """
    edges, ndf = settings.fine_edges, pulses.shape[2] - cells.fit.count
    is_chi2 = follows_chi2(histograms, edges, ndf, core=0.99, chance=1e-4)
    outliers = outlier_fraction(histograms, edges, ndf)
    scale, widening = np.ones(len(cells)), np.zeros(len(cells))
    if len(rows := np.flatnonzero(~is_chi2)):
        samples = pulses[rows].mT
        amplitudes = (estimator.filter.a[rows, None] @ samples)[:, 0]
        q2 = _quality_factors(trial[rows].filter(cells[rows]), samples)
        low, high = (quantile_of(histograms[rows], edges, share) for share in BULK)
        narrow = is_as_narrow_as_chi2(low, high, ndf)
        scale[rows], widening[rows] = spread(q2, amplitudes, ndf, narrow)
        level = np.fmax(quantile(q2, 0.5) / chdtri(ndf, 0.5), 1)
        beyond = q2 > chdtri(ndf, 1e-3) * level[:, None]
        outliers[rows] = beyond.sum(axis=1) / np.maximum((q2 >= 0).sum(axis=1), 1)
        # The median of the good pulses in the histogram gives a finer scale than a few pulses do,
        # unless it was taken under a shape that they fitted far worse than they fit the new one.
        good = histograms[rows].sum(axis=1) * (1 - outliers[rows])
        median = value_at_rank(histograms[rows], edges, good / 2)
        finer = np.fmax(np.fmin(median / chdtri(ndf, 0.5), 2 * level), 1)
        scale[rows] = np.where(widening[rows] > 0, scale[rows], finer)
    set_cuts(trial, cells, outliers, scale, widening)
    return is_chi2


@np.errstate(all="ignore")
def set_cuts(
    trial: Trial, cells: Cells, outliers: np.ndarray, scale: np.ndarray, widening: np.ndarray
) -> None:
    """Set the cuts of trials, given the share of outliers and the `spread` of the good pulses."""
    ndf, reach = cells.shape.shape[1] - cells.fit.count, q2_reach(cells)
    trial.cuts = q2_cuts(ndf, np.where(widening > 0, 0, outliers), scale, widening)
    trial.cuts[:, 1] += np.where(trial.weight > 0, ERROR_MARGIN * ndf * scale / trial.weight, 0)
    # Pile-up that is part of the noise is skewed, and a cut into it would shift the mean.
    trial.cuts[:, 0] = np.maximum(trial.cuts[:, 0], reach)
    trial.scale = np.where((widening > 0) | (reach > 0), np.nan, scale)


def used_of(sums: Arrays) -> np.ndarray:
    return Moments.of(sums["moments"]).used


def _quality_factors(current: Filter, samples: np.ndarray) -> np.ndarray:
    unit = current.residual @ samples
    return np.einsum("nkp,nkp->np", unit, unit)


def _tightest_majority(
    cells: Cells,
    estimator: Estimator,
    trial: Trial,
    samples: np.ndarray,
    amplitudes: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean shape of the drawn pulses (n, N, places) that agree best, and its weight.

    From the median of each sample, this twice takes the mean of the half that fits better, as
    least trimmed squares does, and then twice that of all that fit about as well.
    """
    c = estimator.filter.c
    shapes = (samples if c is None else samples - c[:, None] @ samples) / amplitudes[:, None]
    shape = quantile(shapes, 0.5, axis=2)
    residual = cells.filter(shape, trial.derivative).residual
    unit, ndf = residual @ samples, residual.shape[1]
    shapes[np.isnan(shapes)] = 0
    margin, total = chdtri(ndf, 0.01) / chdtri(ndf, 0.5), np.zeros(len(cells))
    for width in (1, 1, margin, margin):
        left = unit - apply(residual, shape)[:, :, None] * amplitudes[:, None]
        q2 = np.einsum("nkp,nkp->np", left, left)
        kept = weights * (q2 <= width * quantile(q2, 0.5)[:, None])
        total = kept.sum(axis=1)
        shape = (shapes @ kept[:, :, None])[:, :, 0] / total[:, None]
    return shape, total
