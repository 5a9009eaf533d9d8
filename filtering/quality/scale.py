"""The amplitude scale along a chain of calibrations, each of which starts from the last.

A correction keeps the amplitudes of the filter that it starts from. Alone, that loses a little
scale whenever the pulse changes, and loses more when it changes back. So constants carry the first
prediction's OFCs W₀, and every learned shape is set such that W₀ reads on it what W₀ read on the
input: the same amplitude, the same pedestal, and with ``--keep-time`` the same time. The result
then depends on the run's own pulses, and not on the runs between.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..cells import Cells
from ..ofc import Filter
from ..settings import Settings
from ..sums.cell_sums import Arrays

#: A shape is far from its prediction beyond this angle between the two, in radians, or if it
#: differs by this fraction in height. Either goes with amplitudes that are some 5% off.
LARGEST_ANGLE, LARGEST_HEIGHT_CHANGE = 0.2, 0.05


@dataclass(frozen=True)
class FirstPrediction:
    """The shape (n, N) that began each cell's chain and its OFCs (n, K, N), for today's fit.

    `inherited` is false for the cells whose chain begins with this calibration.
    """

    shape: np.ndarray
    weights: np.ndarray
    inherited: np.ndarray

    @classmethod
    def of(cls, cells: Cells, otherwise: Filter) -> FirstPrediction:
        """Read it from the conditions. What they do not carry is that of the filter `otherwise`."""
        shape, weights = otherwise.columns[:, 0], otherwise.weights
        size = cells.shape.shape[1]  # OFCs for other samples are NaN, and the chain begins afresh.
        inherited = np.isfinite((cells.column("first_ofc_a", size) + cells.shape).sum(axis=1))
        if inherited.any():

            def choose(name: str, own: np.ndarray) -> np.ndarray:
                stored = cells.column(name, size)
                return np.where((inherited & np.isfinite(stored).all(axis=1))[:, None], stored, own)

            shape = choose("first_shape", shape)
            weights = np.stack([choose(n, weights[:, k]) for k, n in enumerate(_names(cells))], 1)
        return cls(shape, weights, inherited)

    def amplitude(self, shape: np.ndarray) -> np.ndarray:
        return np.vecdot(self.weights[:, 0], shape)


def _names(cells: Cells) -> list[str]:
    return [f"first_ofc_{row}" for row in "a" + "b" * cells.fit.time + "c" * cells.fit.pedestal]


@np.errstate(all="ignore")
def lambda_factor(cells: Cells, first: FirstPrediction, settings: Settings) -> np.ndarray:
    """Return the factor (n,) that takes the input's scale to 1 + λ times the first prediction's.

    Without λ the input's scale stays, and a flat start takes its scale from the flat filter.
    """
    if not settings.lam or settings.flat:
        return np.full(len(cells), 1 + settings.lam)
    return (1 + settings.lam) / np.where(first.inherited, first.amplitude(cells.shape), 1)


@np.errstate(all="ignore")
def anchored(
    cells: Cells, first: FirstPrediction, learned: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Mix the `learned` columns (n, K, N) of G, so that W₀ reads them as it read the input.

    The columns span what they did, so no event's Q² changes. λ is not applied.

    Returns
    -------
    columns, factor
        The new columns, and the factor (n,) on the shape. Cells that begin a chain keep theirs.
    """
    fit, columns, factor = cells.fit, learned.copy(), np.ones(len(cells))
    given = np.ones_like(learned)
    given[:, 0] = cells.shape
    if fit.time:
        given[:, 1] = -cells.derivative
    reads, wanted = (first.weights @ part.swapaxes(1, 2) for part in (learned, given))
    for_shape, shape_wanted = reads.copy(), wanted[:, :, :1].copy()
    if fit.time and not settings.keep_time:  # The shape takes nothing of the derivative.
        for_shape[:, 1], shape_wanted[:, 1] = np.eye(fit.count)[1], 0
    solvable = np.isfinite(reads + wanted).all(axis=(1, 2)) & (reads[:, 0, 0] > 0)
    rows = np.flatnonzero(first.inherited & solvable)
    rows = rows[(np.linalg.det(reads[rows]) != 0) & (np.linalg.det(for_shape[rows]) != 0)]

    if settings.flat:  # The flat filter sets the shape's scale, and the derivative's follows.
        wanted[rows] *= (reads[rows, 0, 0] / wanted[rows, 0, 0])[:, None, None]
    else:
        mix = np.linalg.solve(for_shape[rows], shape_wanted[rows])[:, :, 0]
        columns[rows, 0], factor[rows] = np.einsum("nk,nki->ni", mix, learned[rows]), mix[:, 0]
    if fit.time:
        mix = np.linalg.solve(reads[rows], wanted[rows, :, 1:2])[:, :, 0]
        columns[rows, 1] = np.einsum("nk,nki->ni", mix, learned[rows])
    return columns, factor


@np.errstate(all="ignore")
def is_far(
    cells: Cells, first: FirstPrediction, shape: np.ndarray, error: np.ndarray
) -> np.ndarray:
    """Whether shapes differ from the first prediction by too much to be corrections of it."""
    scale = first.amplitude(shape)[:, None]
    new, old = shape / scale, first.shape / first.amplitude(first.shape)[:, None]
    error = np.nan_to_num(error / scale)
    height = np.ptp if cells.fit.pedestal else lambda values, axis: abs(values).max(axis=axis)
    change = abs(height(new, axis=1) - height(old, axis=1)) - 5 * error.max(axis=1)
    if cells.fit.pedestal:
        new, old = (part - part.mean(axis=1, keepdims=True) for part in (new, old))
    across = new - old * (np.vecdot(new, old) / np.vecdot(old, old))[:, None]
    distance = np.linalg.norm(across, axis=1) - 3 * np.linalg.norm(error, axis=1)
    return (
        (change > LARGEST_HEIGHT_CHANGE * height(old, axis=1))
        | (distance > LARGEST_ANGLE * np.linalg.norm(new, axis=1))
        | (scale[:, 0] <= 0)
    )


@np.errstate(all="ignore")
def scale_columns(
    cells: Cells,
    first: FirstPrediction,
    shape: np.ndarray,
    error: np.ndarray,
    corrected: np.ndarray,
    settings: Settings,
) -> Arrays:
    """Return the columns that carry the chain on, and what they say of the published shapes."""
    far, origin = is_far(cells, first, shape, error), first.shape
    if settings.flat:  # It relies on no prediction, and serves later runs as one.
        far, origin = np.zeros_like(far), np.where(corrected[:, None], shape, origin)
    columns = {name: first.weights[:, k] for k, name in enumerate(_names(cells))}
    columns["first_shape"] = origin
    columns["amplitude_scale"] = 1 / first.amplitude(shape)
    columns["far_from_prediction"] = np.ma.array(far, mask=~corrected)
    if settings.lam:
        columns["lambda_applied"] = corrected * (lambda_factor(cells, first, settings) - 1)
    return columns
