"""Learning a shape when most records hold pulses from other crossings. See docs/explain/pileup.md.

Pile-up is then part of the noise. It averages out of Ψ as any noise does, provided that its mean
is taken off every record and that no cut reaches into it: its distribution is skewed, so a cut
would change that mean. Everything here leaves cells without pile-up as they are.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..cells import Cells
from ..compiled import kernels
from ..ofc import Filter, apply
from ..sums.cell_sums import Arrays
from ..sums.columns import Trend
from ..sums.request import SumRequest
from ..sums.steps import Selected, Step

#: Twice the log of the likelihood ratio that a correction needs: a chance of about 1e-3.
SUPPORTED = 10.0
#: `q2_reach` where it was not measured. An exponential spectrum at 3% occupancy stays below it.
USUAL_REACH = 3000.0
#: How many times its typical size the true correction may well have in any one direction. An
#: error of width or of scale lies along the very directions that pile-up hides.
ALLOWANCE = 3.0
#: By how many errors the events' mean pile-up must differ from the triggers' for the shape to be
#: mended, and for the cell to be reported: chances of 3e-3 and 1e-8.
MENDED, REPORTED = 3.0, 5.7
#: A difference is not reported if it adds less than this to a record's χ², however certain it is.
LEAST_CHANGE = 1e-3


def has_pileup(cells: Cells) -> np.ndarray:
    """Return in which cells the noise holds pile-up: measured, or stated by ``--pileup-noise``."""
    return np.isfinite(cells.column("pileup_kurtosis")) | (cells.column("pileup_noise") > 0)


def q2_reach(cells: Cells) -> np.ndarray:
    """Return a Q² that pile-up alone does not reach, and 0 in cells without pile-up."""
    measured, usual = cells.column("pileup_reach"), USUAL_REACH * has_pileup(cells)
    return np.where(np.isnan(measured), usual, measured)


def mean_pileup(cells: Cells) -> np.ndarray | None:
    """Return the mean record less the pedestal, (n, N), or None if no cell has pile-up.

    It is 0 in the other cells, and where no mean record was measured.
    """
    applies = has_pileup(cells)
    if not applies.any():
        return None
    mean = cells.column("mean_record", cells.shape.shape[1]) - cells.pedestal[:, None]
    return np.where(applies[:, None] & np.isfinite(mean), mean, 0)


def check_conditions(cells: Cells) -> str | None:
    """Return why no shape can be learned under the pile-up that these conditions state, if so."""
    stated = cells.column("pileup_noise") > 0
    if not has_pileup(cells).any():
        return None
    size = cells.shape.shape[1]
    unknown = np.isnan(cells.column("mean_record", size)).any(axis=1)
    if (unknown & stated).any():
        return (
            "The conditions were made with --pileup-noise, which gives the covariance of the "
            "pile-up but not its mean, and that mean would be learned as part of the shape. "
            "Measure both on random triggers: ofcal noise TRIGGERS --conditions SHAPES --refine 0. "
            "Or add a column mean_record: the mean of each sample, in ADC counts, in records "
            "without a pulse of their own."
        )
    if (unknown & has_pileup(cells)).any():
        return (
            f"The conditions describe pile-up, but have no mean_record of {size} samples. Run "
            "ofcal noise --refine 0 on the random triggers again, with the same --samples."
        )
    return None


@dataclass(frozen=True)
class SubtractMean(Step):
    """Takes each cell's mean pile-up (n, N) off the pulses, and its amplitude (n,) off theirs."""

    mean: np.ndarray
    amplitude: np.ndarray

    def run(self, events: Selected, sums: Arrays) -> None:
        rows = events.rows[: events.count]
        events.pulses[: events.count] -= self.mean.take(rows, axis=0)
        events.amplitudes[: events.count] -= self.amplitude.take(rows)


def less_mean_record(request: SumRequest, cells: Cells) -> SumRequest:
    """Return the request as it applies to records from which the mean pile-up is taken off."""
    if (mean := mean_pileup(cells)) is None:
        return request
    mean, selection = request.sign * mean, request.selection.copy()
    amplitude = np.zeros(len(mean))
    if request.measure == kernels.BY_AMPLITUDE:
        amplitude = np.vecdot(selection[:, kernels.OFC :], mean)
    selection[:, kernels.THRESHOLD] += amplitude
    steps = (SubtractMean(mean, amplitude), *request.steps)
    return replace(request, selection=selection, steps=steps)


class Corrected(Protocol):
    """What `keep_supported` needs of `shape.solution.Shapes`."""

    shape: np.ndarray
    psi: np.ndarray
    psi_error: np.ndarray
    usable: np.ndarray


def keep_supported(
    cells: Cells,
    predicted: Filter,
    shapes: Corrected,
    keep_time: bool = False,
    further_error: Callable[[], np.ndarray] | None = None,
) -> list[str]:
    """Shrink, in place, the corrections of cells with pile-up to what their events support.

    Pile-up makes the error of Ψ large in the directions that other crossings' pulses span, and it
    can exceed the prediction's own. Return a warning if some cells keep their prediction.

    `further_error` gives what the mean record's own error adds to ``psi_error``.
    """
    error = shapes.psi_error
    rows = np.flatnonzero(has_pileup(cells) & shapes.usable & np.isfinite(error).all(axis=1))
    if not len(rows):
        return []
    if further_error is not None:
        error = np.fmax(error, np.hypot(error, further_error()))  # NaN where it is not known.
    own = predicted[rows]
    removed = [k for k in range(own.columns.shape[1]) if k != 1 or own.b is None or keep_time]
    leaves = np.eye(error.shape[1]) - own.columns[:, removed].mT @ own.weights[:, removed]
    scatter = leaves @ own.covariance @ leaves.mT
    scatter *= ((error[rows] ** 2).sum(axis=1) / np.einsum("nii->n", scatter))[:, None, None]
    psi = supported_part(shapes.psi[rows], scatter, len(removed))
    shapes.shape[rows] += psi - shapes.psi[rows]
    shapes.psi[rows] = psi
    if not (kept := int((~psi.any(axis=1)).sum())):
        return []
    return [
        f"{kept:,} of {len(rows):,} cells with pile-up keep their input shape: their events show "
        "no error in it beyond psi_error. More events and random triggers would show smaller ones."
    ]


def allow_for_luminosity(
    cells: Cells, final: Filter, shapes: Corrected, trend: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mend, in place, the shapes of cells whose events have other pile-up than their triggers.

    The pulses of all crossings add up to a level, so another luminosity adds an offset to the
    records, which would be learned as part of the shape. But it does not grow with the amplitude.
    A straight line in Ã through the residuals gives the offset as its intercept, and what the shape
    is off by as its slope. `final` is the shapes' filter, and `trend` has the sums of `Trend`.

    Returns
    -------
    mended, reported
        (n,): where the shape was changed, and where the triggers plainly do not serve the events.
    """
    mended, reported = np.zeros((2, len(cells)), bool)
    level = final.residual.sum(axis=2)
    sees_level = final.c is None and np.linalg.norm(level, axis=1) > 0
    able = has_pileup(cells) & shapes.usable & sees_level & np.isfinite(trend).all(axis=1)
    rows, sums = np.flatnonzero(able), Trend.of(trend[able])
    spread = sums.used * sums.a2 - sums.a**2
    rows, spread = rows[spread > 0], spread[spread > 0]
    sums, level, final = Trend.of(trend[rows]), level[rows], final[rows]

    power = np.vecdot(level, level)
    offsets, weighted = (
        np.vecdot(level, apply(final.residual, part)) / power for part in (sums.s, sums.a_s)
    )
    intercept = (sums.a2 * offsets - sums.a * weighted) / spread
    slope = (sums.used * weighted - sums.a * offsets) / spread
    triggers = np.fmax(1 / cells.column("noise_records")[rows], 0)  # Exact if they are not stated.
    pull = abs(intercept) / np.sqrt((sums.a2 / spread + triggers) / power)
    mended[rows] = pull > MENDED
    reported[rows] = (pull > REPORTED) & (intercept**2 * power > LEAST_CHANGE)

    unread = 1 - final.columns[:, 0] * final.a.sum(axis=1, keepdims=True)
    change = np.where(mended[rows], slope, 0)[:, None] * unread
    shapes.shape[rows] += change
    shapes.psi[rows] += change
    error = (mended[rows] * np.sqrt(sums.used / spread / power))[:, None] * unread
    shapes.psi_error[rows] = np.hypot(shapes.psi_error[rows], error)
    return mended, reported


def supported_part(psi: np.ndarray, covariance: np.ndarray, fixed: int) -> np.ndarray:
    """Return the part of measured corrections (n, N) that stands out from their covariance.

    The true correction is taken to scatter by τ in every direction but the `fixed` ones, in which
    the covariance is zero, with the likeliest τ. A direction measured to ±e then keeps the share
    T²/(T² + e²), for T = `ALLOWANCE`·τ. Where τ = 0 fits about as well, nothing is kept.
    """
    variances, directions = np.linalg.eigh(covariance)
    variances, directions = variances[:, fixed:], directions[:, :, fixed:]
    variances = np.maximum(variances, 1e-12 * variances[:, -1:])
    measured = np.einsum("nik,ni->nk", directions, psi)

    def misfit(tau2: np.ndarray) -> np.ndarray:
        return (measured**2 / (variances + tau2) + np.log(variances + tau2)).sum(axis=1)

    trials = (measured**2).max(axis=1) * 2.0 ** -np.arange(0, 16, 0.5)[:, None]
    misfits = np.array([misfit(tau2[:, None]) for tau2 in trials])
    tau2 = trials[misfits.argmin(axis=0), np.arange(len(psi))]
    tau2[misfit(np.zeros(1)) - misfits.min(axis=0) < SUPPORTED] = 0
    allowed = ALLOWANCE**2 * tau2[:, None]
    kept = allowed / (allowed + variances)
    return np.einsum("nik,nk->ni", directions, kept * measured)
