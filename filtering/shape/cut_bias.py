"""What a cut on Q² does to the sums of a pass, and how to undo it in one step.

A cut has two faults. It is centred on a trial shape, and pulls the result towards that. And it
lets through the outliers that are smaller than the noise. See docs/explain/method.md, "Outliers".
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri, chndtr

from ..compiled.tile_sums import FAR, NEAR
from ..ofc import Filter, apply
from ..quality.verdicts import FALSE_ALARM
from ..sums.cell_sums import Arrays
from ..sums.columns import Jitter, Moments
from .estimator import Estimator

#: A larger pull means that the cut has missed the good pulses, and no formula can make up for it.
MOST_PULL = 0.5


def pull(ndf: int, cut: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """Return the share κ of a step that a cut on Q² holds back.

    If the trial shape is wrong by a vector μ, in units of the noise, then Q² is a non-central χ²
    with the `offset` |μ|², and the mean residual of the pulses that pass is (1 − κ)·μ.
    """
    cut, offset = np.minimum(cut, 1e4), np.minimum(offset, np.minimum(cut, 1e4))
    return np.fmin(1 - chndtr(cut, ndf + 2, offset) / chndtr(cut, ndf, offset), MOST_PULL)


@np.errstate(all="ignore")
def hidden_outliers(near: np.ndarray, far: np.ndarray, residual: np.ndarray) -> np.ndarray:
    """Return Σz·(s − Ã·g_c) of the outliers in a range of Q² as wide as the cut.

    Outliers whose size runs smoothly down to zero, as a second pulse's does, add the same to this
    sum in every unit of Q². So the far sideband, which holds no good pulses, tells what hides
    under the cut. Outliers of one size do not reach down to zero, and leave one of the sidebands
    empty: the far one counts only as far as the near one bears it out.

    Parameters
    ----------
    near, far
        That sum (n, N) in each sideband. Compiled: `tile_sums.add_sidebands`.
    """
    near, far = near / (NEAR - 1), far / FAR
    seen, expected = apply(residual, near), apply(residual, far)
    confirmed = np.nan_to_num(np.vecdot(seen, expected) / np.vecdot(expected, expected))
    return confirmed.clip(0, 1)[:, None] * far


@np.errstate(all="ignore")
def without_cut_bias(
    estimator: Estimator,
    trial: Filter,
    weight: np.ndarray,
    cuts: np.ndarray,
    scale: np.ndarray,
    sums: Arrays,
) -> tuple[Arrays, np.ndarray]:
    """Correct the ``moments`` and ``jitter`` of a pass that cut on Q² under the `trial` filters.

    Parameters
    ----------
    weight
        The precision of the trial shapes, as `Correction.weight`.
    scale
        By how much the Q² of good pulses exceeds a χ². NaN where it is no χ² at any scale: these
        cells have a cut so wide that it pulls nothing, and their sums stay as they are.

    Returns
    -------
    sums
        With Σz·x corrected, and the sums behind the error raised for what the correction adds.
    offset
        The Q² that the error of the trial shape adds to a typical pulse, over the cut; 0
        unless the step is beyond the statistical errors of both shapes.
    """
    moments, (ndf, size) = sums["moments"].copy(), trial.residual.shape[1:]
    named, found = Moments.of(moments), estimator.correction(sums["moments"])
    shape, squared = estimator.mean_pulse(found), named.w2 / named.z2
    cut, unit = cuts[:, 0] + cuts[:, 1] * squared, np.nan_to_num(scale, nan=1.0)
    unit_step = apply(trial.residual, shape)
    step = np.vecdot(unit_step, unit_step) / unit
    seen = np.fmax(step - ndf / found.weight, 0) * squared
    kappa = least = pull(ndf, cut / unit, np.zeros(len(cut)))
    for _ in range(2):
        kappa = pull(ndf, cut / unit, seen / (1 - kappa) ** 2)
    significant = step / (1 / found.weight + 1 / weight) > chdtri(ndf, FALSE_ALARM)
    offset = np.where(significant, seen / (1 - kappa) ** 2 / (cut / unit), 0)

    held_back = trial.differences(shape) * (named.w * kappa / (1 - kappa))[:, None]
    near, far = (
        band - estimator.filter.amplitude(band)[:, None] * shape
        for band in np.split(sums["sidebands"], 2, axis=1)
    )
    # The good pulses that the cut lost are in the near sideband. Noise carries some outliers over
    # the cut, which is worth ndf − 2 units of Q².
    hidden = hidden_outliers(near - held_back, far, trial.residual)
    hidden *= (1 - (ndf - 2) * unit / cut)[:, None]
    change = held_back - hidden

    # The pull is taken at one typical amplitude, so half of its rise with the offset is an error.
    uncertain = ((kappa - least) / (1 - kappa) / 2) ** 2 * step * found.weight / ndf
    growth = np.where(estimator.weighted, kappa / (1 - kappa), 0) + uncertain
    psi = np.column_stack([found.psi, found.time_offset])
    scatter = np.maximum(named.z2x2 - 2 * psi * named.zwx + psi**2 * named.w2[:, None], 0)
    rows = found.usable & np.isfinite(scale + change.sum(axis=1) + growth)
    amplitude = estimator.filter.amplitude(change)[:, None]
    shift = np.where(rows[:, None], estimator.residuals(change) - amplitude * psi, 0)
    named.zx[:] += shift
    jitter = sums["jitter"].copy() if sums["jitter"].shape[1] else np.zeros((len(cut), 4 + size))
    # The derivative comes from the scatter about Ψ, which must not change as Ψ does.
    timed = Jitter.of(jitter)
    timed.omega_tx[rows] += (shift * (timed.zt / named.w)[:, None])[rows]
    named.z2[rows] *= 1 + growth[rows]
    named.z2x2[rows] += (growth[:, None] * scatter)[rows]
    return {"moments": moments, "jitter": jitter}, offset
