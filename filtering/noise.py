"""Pedestal and noise covariance from records without pulses, or with a few stray ones."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtr, chdtri

from .compiled import kernels
from .ofc import noise_within_record, whitener
from .quality.histograms import Q2_EDGES
from .quality.verdicts import follows_chi2, quantile_of
from .settings import Settings
from .status import Outcome
from .sums.cell_sums import Arrays
from .sums.columns import Counts, Products, Trend
from .sums.request import Request, SumRequest, selection_table
from .sums.steps import CutOutliers, FillHistogram, MeasureQ2, Step, SumProducts, SumTrend

#: The bins of a record's range: half an octave wide from microvolts to 32-bit counts, and an octave
#: beyond, as far as a range in coulombs or joules can lie.
RANGE_EDGES = np.append(0, 2 ** np.r_[-100:-20, -20:32:0.5, 32:64])
#: The share of Gaussian noise records that the cut removes; the covariance is corrected for it.
LOSS = 1e-4
#: A cell is noisy at this many times the median noise of its kind.
NOISY = 10
#: Records are far from Gaussian if their χ² is this much further from one than Q² may be.
GAUSSIAN_SLACK = 0.1


@dataclass(frozen=True)
class Noise:
    """The noise of n cells.

    Attributes
    ----------
    covariance
        (n, N, N), NaN where none could be measured.
    mean_record
        (n, N): the mean of the `used` records, in ADC counts. `pedestal` is its mean.
    gaussian
        False where the records were found to be far from Gaussian, even without their outliers.
    """

    outcome: np.ndarray
    pedestal: np.ndarray
    covariance: np.ndarray
    used: np.ndarray
    mean_record: np.ndarray
    gaussian: np.ndarray

    @property
    def autocorrelation(self) -> np.ndarray:
        """The mean of each diagonal of the covariance, over σ²."""
        size = self.covariance.shape[1]
        lags = [self.covariance.diagonal(lag, 1, 2).mean(axis=1) for lag in range(size)]
        return np.column_stack(lags) / lags[0][:, None]


def _request(pedestal: np.ndarray, size: int, settings: Settings, *steps: Step) -> SumRequest:
    no_filter = np.zeros((len(pedestal), size))
    selection = selection_table(no_filter, pedestal, -1.0, settings.sign, settings.saturation)
    return SumRequest(selection, steps, measure=kernels.BY_RANGE)


def first_request(size: int, settings: Settings) -> SumRequest:
    """Return the first pass, of one row for all cells: their means and their records' ranges."""
    if settings.sign < 0:  # Which rail the level is cannot be told without the pedestal.
        settings = replace(settings, saturation=None)
    ranges = FillHistogram(RANGE_EDGES, of_amplitude=True)
    return _request(np.zeros(1), size, settings, ranges, SumTrend())


def measure_noise(
    first: Arrays, kind: np.ndarray, settings: Settings
) -> Generator[Request, Arrays, Noise]:
    """Carry on from `first_request`, asking for passes as `calibration.learn` does.

    The first cut is on a record's range, against the cell's median range, which needs no
    pedestal and which pulses cannot inflate. Later ones are on χ² under the latest covariance.

    Parameters
    ----------
    kind
        Cells with the same number should have similar noise.
    """
    counts, total = Counts.of(first["counts"]), Trend.of(first["trend"]).s
    records, (n, size) = counts.selected, total.shape
    pedestal = total.mean(axis=1) / np.maximum(records, 1)
    covariance, pattern, used = np.zeros((n, size, size)), np.zeros((n, size)), np.zeros(n)
    cuts = np.tile([np.inf, 0, np.inf], (n, 1))
    if settings.refine:
        # Most records of a very quiet ADC are constant, and the others still differ by counts.
        median = quantile_of(first["histogram"], RANGE_EDGES, 0.5)
        cuts[:, 2] = np.where(median < RANGE_EDGES[1], 3, 3.5 * median)

    rows, residual, truncation = np.flatnonzero(records), None, 1.0
    gaussian = np.ones(n, bool)
    for turn in range(max(settings.refine, 1)):
        if not len(rows):
            break
        measure = () if residual is None else (MeasureQ2(residual), FillHistogram(Q2_EDGES))
        steps = (*measure, CutOutliers(cuts[rows]), SumProducts())
        sums = yield rows, _request(pedestal[rows], size, settings, *steps)
        count, mean, measured = _mean_and_covariance(Products.of(sums["products"]))
        changed = count != used[rows]
        if measure:
            gaussian[rows] = follows_chi2(
                sums["histogram"], Q2_EDGES, size, 0.99, slack=GAUSSIAN_SLACK
            )
        # A pass that rejects nothing has measured the plain covariance, and needs no correction.
        covariance[rows] = measured / np.where(count < records[rows], truncation, 1)[:, None, None]
        used[rows], pattern[rows] = count, mean - mean.mean(axis=1, keepdims=True)
        pedestal[rows] += mean.mean(axis=1)

        settled = (turn > 0) & (~changed | (count == records[rows]))
        # Below half a count of noise, and with few records, χ² does not describe the tails.
        quiet = counts.constant[rows] > 0.2 * records[rows]
        rows = rows[~settled & ~quiet & (count > 3 * size)]
        residual, definite = whitener(
            covariance[rows] + pattern[rows, :, None] * pattern[rows, None]
        )
        rows, residual = rows[definite], residual[definite]
        cuts[rows] = [chdtri(size, LOSS), 0, np.inf]
        truncation = chdtr(size + 2, chdtri(size, LOSS)) / (1 - LOSS)

    outcome = _decide(first, covariance, used, pedestal, kind, settings)
    covariance[~np.isin(outcome, (Outcome.OK, Outcome.NOISY))] = np.nan
    pedestal[records == 0] = np.nan
    mean_record = pedestal[:, None] + pattern
    return Noise(outcome, pedestal, covariance, used.astype(np.int64), mean_record, gaussian)


def _mean_and_covariance(products: Products) -> tuple[np.ndarray, ...]:
    count, first, second = products
    mean = first / np.maximum(count, 1)[:, None]
    central = second - count[:, None, None] * mean[:, :, None] * mean[:, None]
    return count, mean, central / np.maximum(count - 1, 1)[:, None, None]


def _decide(
    first: Arrays,
    covariance: np.ndarray,
    used: np.ndarray,
    pedestal: np.ndarray,
    kind: np.ndarray,
    settings: Settings,
) -> np.ndarray:
    events, _, saturated, constant, _ = Counts.of(first["counts"])
    records = events - first["faulty"]
    never_changes = (constant == records) & (records >= 20)
    cases = [
        (never_changes & (abs(pedestal) < RANGE_EDGES[1]) & (saturated == 0), Outcome.DEAD),
        (never_changes, Outcome.STUCK),
        (used < max(settings.min_events, covariance.shape[1] + 1), Outcome.TOO_FEW),
        (~whitener(covariance)[1], Outcome.BAD_COVARIANCE),
    ]
    outcome = np.select([when for when, _ in cases], [then for _, then in cases], Outcome.OK)
    sigma = noise_within_record(covariance)  # A baseline that wanders can be fitted.
    for number in np.unique(kind[outcome == Outcome.OK]):
        peers = (kind == number) & (outcome == Outcome.OK)
        usual = np.quantile(sigma[peers], 0.5, method="lower")
        outcome[peers & (sigma > NOISY * usual)] = Outcome.NOISY
    return outcome
