"""Starting without a predicted shape."""

from __future__ import annotations

import numpy as np

from ..cells import Cells
from ..compiled import kernels
from ..pileup.learning import less_mean_record
from ..settings import Settings
from ..status import is_excluded
from ..sums.blocks import in_blocks
from ..sums.cell_sums import Arrays
from ..sums.drawn import drawn_pulses
from ..sums.request import SumRequest, selection_table
from ..sums.steps import DrawPulses
from .q2_cuts import quantile

#: The flat filter sets the scale only if it measures this fraction of the pulse's peak. A
#: bipolar pulse that is sampled to its end sums to nothing, and is scaled to a peak of 1.
LEAST_FLAT_RESPONSE = 0.1


def seed_request(cells: Cells, settings: Settings) -> SumRequest:
    """Return the pass that draws pulses by their height, which needs no shape."""
    by_range = cells.fit.pedestal
    # Well above what the largest of 64 noise samples, or their range, reaches.
    threshold = max(settings.threshold, 8 if by_range else 6) * cells.threshold_unit
    threshold[is_excluded(cells.outcome)] = np.inf
    no_filter = np.zeros(cells.shape.shape)
    selection = selection_table(
        no_filter, cells.pedestal, threshold, settings.sign, cells.rails(settings)
    )
    measure = kernels.BY_RANGE if by_range else kernels.BY_PEAK
    draw = DrawPulses.for_cells(*cells.shape.shape)
    return less_mean_record(SumRequest(selection, (draw,), settings.sign, measure), cells)


def seeds_of(cells: Cells, drawn: Arrays, stored: np.ndarray | None) -> np.ndarray:
    """Return each cell's first shape: the `stored` one unless that is zero, else a `seed_shapes`.

    The seed defines the estimator of the cell's sums, so once it is there it never changes.
    """
    seeds = np.zeros(cells.shape.shape) if stored is None else stored.copy()
    missing = np.flatnonzero((seeds == 0).all(axis=1))

    def find(part: slice) -> None:
        rows = missing[part]
        seeds[rows] = seed_shapes(cells[rows], drawn["hashes"][rows], drawn["sample"][rows])

    in_blocks(find, len(missing), drawn["sample"][:1].size)
    return seeds


def with_stand_ins(cells: Cells, seeds: np.ndarray | None) -> np.ndarray:
    """Give cells whose seed is zero the median of the others', by which to select pulses."""
    if seeds is None or not seeds.any():
        return np.full(cells.shape.shape, np.nan)
    known = np.count_nonzero(seeds, axis=1) > 0
    return np.where(known[:, None], seeds, np.median(seeds[known], axis=0))


@np.errstate(all="ignore")
def seed_shapes(cells: Cells, hashes: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Return the median of each cell's drawn pulses, on the flat filter's scale; NaN for none."""
    pulses = drawn_pulses(hashes, sample)
    if cells.fit.pedestal:
        level, height = pulses.mean(axis=2, keepdims=True), np.ptp(pulses, axis=2, keepdims=True)
        shape = quantile((pulses - level) / height, 0.5)
        # The fit cannot tell the shape's offset. It is taken from the stated pedestal if the
        # pulses agree on it, and otherwise the lowest sample is put at zero.
        low, middle, high = (quantile(level / height, part) for part in (0.25, 0.5, 0.75))
        shape += np.where(high - low < 0.2, middle, -shape.min(axis=1, keepdims=True))
    else:
        shape = quantile(pulses / pulses.max(axis=2, keepdims=True), 0.5)
    return shape / flat_scale(cells, shape)[0][:, None]


def with_offset_of(seeds: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Shift shapes to the baseline of their seeds. A pedestal fit lets the offset drift."""
    lowest = seeds.min(axis=1) * np.ptp(shape, axis=1) / np.ptp(seeds, axis=1)
    return shape + (lowest - shape.min(axis=1))[:, None]


def flat_scale(cells: Cells, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what to divide learned shapes by, and where that is the peak, not the flat filter."""
    response, peak = cells.flat_filter().amplitude(shape), shape.max(axis=1)
    blind = response < LEAST_FLAT_RESPONSE * peak
    return np.where(blind, peak, response), blind


@np.errstate(all="ignore")
def first_derivative(cells: Cells, shape: np.ndarray, period: float) -> np.ndarray:
    """Guess the derivative of learned shapes: the given one rescaled, else finite differences."""
    given_peak = np.nan_to_num(cells.shape.max(axis=1), nan=1.0)
    rescaled = cells.derivative * (shape.max(axis=1) / given_peak)[:, None]
    known = np.isfinite(rescaled).all(axis=1, keepdims=True)
    return np.where(known, rescaled, np.gradient(shape, period, axis=1))


@np.errstate(all="ignore")
def error_after_scaling(
    cells: Cells, shape: np.ndarray, a: np.ndarray, blind: np.ndarray
) -> np.ndarray:
    """Return the factor (n, N) on the error of a shape when a·g = 1 gives way to the flat scale."""

    def variance(weights: np.ndarray) -> np.ndarray:
        weights = weights / np.vecdot(weights, shape)[:, None]
        along = np.einsum("nij,nj->ni", cells.covariance, weights)
        own = np.einsum("nii->ni", cells.covariance)
        return own - 2 * shape * along + shape**2 * np.vecdot(weights, along)[:, None]

    return np.sqrt(abs(variance(np.where(blind[:, None], a, cells.flat_filter().a)) / variance(a)))
