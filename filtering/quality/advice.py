"""Why one fixed shape fails in a cell, and so which terms of ``--model`` would help."""

from __future__ import annotations

from enum import IntFlag

import numpy as np
from scipy.special import chdtri

from ..cells import Cells
from ..fit import TERMS, Fit
from ..ofc import Filter, optimal_filter
from ..sums.cell_sums import Arrays
from ..sums.columns import Jitter, Moments, Trend
from .verdicts import FALSE_ALARM

#: Pulses are spread in time if that makes a linear time fit lose this share of their amplitude.
LARGEST_TIME_LOSS = 0.0025
#: Times follow the amplitude if it explains this share of their variance.
LEAST_WALK = 0.02
#: Fewer pulses than this say nothing.
LEAST_PULSES, LEAST_MISFITS = 16, 5


class Term(IntFlag):
    """The terms of `fit.TERMS`, as bits."""

    ARRIVAL = 1
    NONLINEAR = 2
    VARIATION = 4


#: The ``--model`` text of each combination of `Term`.
MODEL_OF = np.array(
    [",".join(t for k, t in enumerate(TERMS) if bits >> k & 1) for bits in range(8)], object
)


@np.errstate(all="ignore")
def spread_in_time(selecting: Filter, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where the times spread further than one linear step can follow, and where enough
    to make the largest pulses misfit.

    Q² need not show it: two populations in time lie in one plane, whatever their distance, and a
    derivative that is learned from them spans that plane. A pulse that is τ late makes an angle
    u = τ·σ_A/σ_t with the shape, where σ_t is the noise of Ã·τ, and loses u²/2 of its amplitude.
    """
    if selecting.b is None:
        return np.zeros(len(moments), bool), np.zeros(len(moments), bool)
    m = Moments.of(moments)
    noise = np.einsum("ni,nij,nj->n", selecting.b, selecting.covariance, selecting.b)
    scatter = (m.z2x2[:, -1] - m.zwx[:, -1] ** 2 / m.w2) / noise - m.z2
    loss = scatter / m.w2 * selecting.amplitude_noise**2 / 2
    # z²/w² is 1/Ã², so this is the relative noise of the amplitudes that carry the weight.
    relative_noise = selecting.amplitude_noise * np.sqrt(m.z2 / m.w2)
    return loss > np.maximum(LARGEST_TIME_LOSS, relative_noise / 2), loss > relative_noise / 4


@np.errstate(all="ignore")
def time_follows_amplitude(selecting: Filter, sums: Arrays) -> np.ndarray:
    """Whether t = Ã·τ, as a straight line in Ã, misses the origin. It needs the ``jitter`` sums.

    A distortion of the largest pulses' rising edge looks like a change of their time. A derivative
    that is learned from such times is the distortion, and then hides it from Q².
    """
    if selecting.b is None:
        return np.zeros(len(sums["trend"]), bool)
    (count, a, a2, s, a_s), m = Trend.of(sums["trend"]), Moments.of(sums["moments"])
    t, a_t = np.vecdot(selecting.b, s), np.vecdot(selecting.b, a_s)
    information = count - a**2 / a2
    jitter = Jitter.of(sums["jitter"])
    scatter = jitter.omega_tx[:, -1] - jitter.zt**2 / m.w
    share = (t - a_t * a / a2) ** 2 / information / scatter
    # Jitter tilts the line by chance, the more so the fewer pulses carry the weight. What the
    # cap took off the weights may have been one pulse's.
    concentration = m.w2 / m.w**2 + (1 - m.w / a2) ** 2
    by_chance = 2 / count + concentration * a**2 / a2 / information
    return share > np.maximum(LEAST_WALK, chdtri(1, FALSE_ALARM) * by_chance)


@np.errstate(all="ignore")
def helpful_terms(cells: Cells, final: Filter, pulses: np.ndarray, grows: np.ndarray) -> np.ndarray:
    """Return the `Term`s (n,) that drawn pulses (n, places, N; NaN if absent) speak for.

    Arrival time is to blame if the pulses that misfit are as far off in time as it takes to misfit
    so. The residuals are then regressed on time and amplitude: the shape is non-linear if the
    amplitude explains much of them, and it varies if a misfit remains.

    Parameters
    ----------
    grows
        Whether Q² may grow with the amplitude. If it does not, what remains is noise.
    """
    shape, ndf = final.columns[:, 0], final.ndf
    known = np.isfinite(cells.derivative).all(axis=1, keepdims=True)
    derivative = np.where(known, cells.derivative, np.gradient(shape, axis=1))
    timed = optimal_filter(shape, cells.covariance, derivative, Fit(True, cells.fit.pedestal))
    fitted = timed.weights[:, :2]
    noise = np.sqrt(np.einsum("nki,nij,nkj->nk", fitted, cells.covariance, fitted))
    size, delay = np.einsum("nki,npi->knp", fitted / noise[:, :, None], pulses)
    residuals = pulses @ final.residual.swapaxes(1, 2)
    q2 = np.vecdot(residuals, residuals)
    misfits = q2 > chdtri(ndf, 0.01)
    if cells.fit.time:  # With the time kept, the pulses that fit best need not be at time 0.
        best = q2 <= _median(q2)[:, None]
        delay = delay - size * _median(np.where(best, delay / size, np.nan))[:, None]
    angle = np.arctan2(delay, size)

    from_time = (delay * angle) ** 2 / 2 if cells.fit.time else delay**2
    share = _median(np.where(misfits, from_time / (q2 - ndf), np.nan))
    arrival = (misfits.sum(axis=1) >= LEAST_MISFITS) & (share > (0.25 if cells.fit.time else 0.5))

    in_time = [size * angle**power * arrival[:, None] for power in (1, 2, 3)]
    larger = size >= _median(size)[:, None]
    linear, left = (
        _q2_after_regression(residuals, np.stack([size, *in_time, *others], axis=2), larger)
        for others in ([size**0], [size**0, size**2, size**3])
    )
    bends, variation = linear > 1.5 * left, grows & (left > 2 * chdtri(ndf, 0.5))
    terms = arrival * Term.ARRIVAL + bends * Term.NONLINEAR + variation * Term.VARIATION
    return terms * (np.isfinite(q2).sum(axis=1) >= LEAST_PULSES)


def _median(values: np.ndarray) -> np.ndarray:
    """Return the median of each row, passing over NaN."""
    middle = np.maximum((~np.isnan(values)).sum(axis=1) - 1, 0) // 2
    return np.sort(values, axis=1)[np.arange(len(values)), middle]


def _q2_after_regression(residuals: np.ndarray, terms: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return the median Q² left `among` some pulses. Outliers count less, as in Student's t."""
    present = np.isfinite(np.vecdot(residuals, residuals) + np.vecdot(terms, terms))
    residuals, terms = (np.where(present[:, :, None], part, 0) for part in (residuals, terms))
    terms = np.nan_to_num(terms / np.linalg.norm(terms, axis=1, keepdims=True))
    q2 = np.where(present, np.vecdot(residuals, residuals), np.nan)
    for _ in range(4):
        weighted = terms * np.nan_to_num(1 / (1 + q2 / _median(q2)[:, None]))[:, :, None]
        normal = weighted.swapaxes(1, 2) @ terms + 1e-10 * np.eye(terms.shape[2])
        left = residuals - terms @ np.linalg.solve(normal, weighted.swapaxes(1, 2) @ residuals)
        q2 = np.where(present, np.vecdot(left, left), np.nan)
    spent = terms.any(axis=1).sum(axis=1) / present.sum(axis=1)
    return _median(np.where(among, q2, np.nan)) / (1 - spent)
