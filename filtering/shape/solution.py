"""From sums to the shapes that are published: their scale and their derivative."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..cells import Cells
from ..ofc import Filter
from ..settings import Settings
from ..sums.blocks import in_blocks
from ..sums.cell_sums import Arrays, rows_of
from . import flat_start
from .estimator import Estimator


def largest_derivative_change(settings: Settings) -> float:
    """Return by what fraction a derivative may be corrected; finite differences are far off."""
    return 2.0 if settings.flat else 0.6


@dataclass
class Shapes:
    """The state of knowledge of n cells' pulses. Fields are named as in the results."""

    shape: np.ndarray
    derivative: np.ndarray
    psi: np.ndarray
    psi_error: np.ndarray
    time_offset: np.ndarray
    time_offset_error: np.ndarray
    derivative_corrected: np.ndarray
    usable: np.ndarray
    scaled_to_peak: np.ndarray

    def keep_input(self, rows: np.ndarray, cells: Cells) -> None:
        """Take the correction back in some cells."""
        self.shape[rows], self.derivative[rows] = cells.shape[rows], cells.derivative[rows]
        self.psi[rows], self.derivative_corrected[rows] = 0, False
        for unknown in (self.psi_error, self.time_offset, self.time_offset_error):
            unknown[rows] = np.nan

    def filter(self, cells: Cells, learned: np.ndarray) -> Filter:
        """Return the filters of these shapes where `learned`, and of the input elsewhere."""
        return cells.filter(
            np.where(learned[:, None], self.shape, cells.shape),
            np.where(learned[:, None], self.derivative, cells.derivative),
        )


def solve_shapes(cells: Cells, estimator: Estimator, sums: Arrays, settings: Settings) -> Shapes:
    """Return what the ``moments`` and ``jitter`` among the sums say."""

    def solve(part: slice) -> Arrays:
        return vars(_solve_block(cells[part], estimator[part], rows_of(sums, part), settings))

    blocks = in_blocks(solve, len(cells), 4 * cells.shape.shape[1] ** 2)
    return Shapes(*(np.concatenate([b.pop(name) for b in blocks]) for name in list(blocks[0])))


@np.errstate(all="ignore")
def _solve_block(cells: Cells, estimator: Estimator, sums: Arrays, settings: Settings) -> Shapes:
    found = estimator.correction(sums["moments"])
    limit = largest_derivative_change(settings)
    shape, derivative, changed = estimator.corrected(found, sums["jitter"], limit)
    psi, error, blind = shape - estimator.shape, found.psi_error, np.zeros(len(shape), bool)
    timing = found.time_offset, found.time_offset_error
    if settings.flat or derivative is None:
        timing = np.full(len(shape), np.nan), np.full(len(shape), np.nan)
    if settings.flat:
        if estimator.filter.c is not None:
            shape = flat_start.with_offset_of(estimator.shape, shape)
        scale, blind = flat_start.flat_scale(cells, shape)
        shape = shape / scale[:, None]
        error = (
            error
            * flat_start.error_after_scaling(cells, shape, estimator.filter.a, blind)
            / scale[:, None]
        )
        psi = shape - 1
        if derivative is not None:
            derivative = derivative / scale[:, None]
        else:
            derivative = derivative_after_flat(cells, shape, settings)
    elif derivative is None:
        derivative = cells.derivative.copy()
    return Shapes(shape, derivative, psi, error, *timing, changed, found.usable, blind)


def derivative_after_flat(cells: Cells, shape: np.ndarray, settings: Settings) -> np.ndarray:
    """Finite differences are too poor to be published unless a time fit asked for them."""
    derivative = flat_start.first_derivative(cells, shape, settings.period)
    if not cells.fit.time:
        derivative[np.isnan(cells.derivative).any(axis=1)] = np.nan
    return derivative
