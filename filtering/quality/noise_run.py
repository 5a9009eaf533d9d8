"""The noise run: whether it held only noise, and what its finite length leaves uncertain."""

from __future__ import annotations

import numpy as np
from scipy.special import fdtrc

from ..cells import Cells
from ..ofc import Filter, apply, whitener
from ..settings import Settings
from ..sums.cell_sums import Arrays
from ..sums.columns import Moments, Trend
from .bands import mean_inverse_amplitude
from .verdicts import FALSE_ALARM

#: A mean record is flat enough if its pattern adds less than this to a record's χ², plus the
#: second number for each sample.
PATTERN_CHI2, PATTERN_CHI2_PER_SAMPLE = 0.08, 0.005


def noise_records(cells: Cells) -> np.ndarray:
    """Return how many records the noise was measured from; infinity where that is not stated."""
    records = cells.column("noise_records")
    return np.where(records > 0, records, np.inf)


def pileup_kurtosis(cells: Cells) -> np.ndarray:
    """Return the variance of the random triggers' Q² over a χ²'s; NaN without pile-up."""
    return cells.column("pileup_kurtosis")


@np.errstate(all="ignore")
def is_uneven(mean_record: np.ndarray, covariance: np.ndarray, records: np.ndarray) -> np.ndarray:
    """Whether mean records (n, N) are not flat, by more than chance and by enough to matter.

    This is Hotelling's test, of the part of the mean that no pedestal can describe.
    """
    size = mean_record.shape[1]
    unit, definite = whitener(np.nan_to_num(covariance))
    pattern = apply(unit, mean_record - mean_record.mean(axis=1, keepdims=True))
    flat = unit.sum(axis=2)
    chi2 = np.vecdot(pattern, pattern) - np.vecdot(pattern, flat) ** 2 / np.vecdot(flat, flat)
    left = records - size + 1
    chance = fdtrc(size - 1, left, chi2 * records * left / (records - 1) / (size - 1))
    return (
        definite & (chance < FALSE_ALARM) & (chi2 > PATTERN_CHI2 + PATTERN_CHI2_PER_SAMPLE * size)
    )


@np.errstate(all="ignore")
def looks_like_pulse(pattern: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Whether mean records, with pulses upwards, rise where a pulse does. `shape` may be NaN.

    The mean of pile-up is flat, or it dips there if the triggered crossing is empty.
    """
    centred, own = (part - part.mean(axis=1, keepdims=True) for part in (pattern, shape))
    alike = np.vecdot(centred, own) / np.sqrt(np.vecdot(centred, centred) * np.vecdot(own, own))
    peaks = centred.max(axis=1) > -0.75 * centred.min(axis=1)
    return np.where(np.isnan(alike), peaks, alike > 0.7)


def q2_scale_range(records: np.ndarray, ndf: int) -> tuple[np.ndarray, np.ndarray]:
    """Return by how little and how much a covariance from so many records may scale Q².

    The inverse of a sample covariance is too large by (n − 1)/(n − ndf − 2) on average, and the
    mean Q² under it scatters by √(2/(n·ndf)), of which five are allowed.
    """
    left = np.maximum(records - ndf - 2, 1)
    scatter = np.exp(5 * np.sqrt(2 / (left * ndf)))
    return 1 / scatter, np.minimum((1 + (ndf + 1) / left) * scatter, 4)


@np.errstate(all="ignore")
def shape_error(
    cells: Cells, selecting: Filter, shape: np.ndarray, sums: Arrays, settings: Settings
) -> np.ndarray:
    """Return the error (n, N) that the noise run's own errors give to learned shapes.

    A baseline that is off by δ moves each pseudo-residual by P·δ/Ã, where P takes out what is
    fitted. δ is flat, with the error of the pedestal; where the whole mean record is subtracted it
    has the covariance C/n. An error of C itself enters through the bias that `Estimator` takes off.
    """
    moments, records = Moments.of(sums["moments"]), noise_records(cells)
    inverse = np.sqrt(moments.z2 / moments.w2)  # The weighted mean of 1/Ã, roughly.
    if settings.estimator == "mean" and "bands" in sums:
        better = mean_inverse_amplitude(sums["bands"]) / selecting.amplitude_noise
        inverse = np.where(np.isfinite(better), better, inverse)
    elif "trend" in sums:
        trend = Trend.of(sums["trend"])
        inverse = np.where(trend.used > 0, trend.a / trend.a2, inverse)

    kept = [k for k in range(selecting.weights.shape[1]) if k != 1 or selecting.b is None]
    kept += [1] * (settings.keep_time and selecting.b is not None)
    weights, columns = selecting.weights[:, kept], selecting.columns[:, kept]
    columns[:, 0] = shape
    if settings.flat and selecting.c is None:  # The shape is on the flat filter's scale.
        flat = cells.flat_filter().a
        weights[:, 0] = np.where(
            np.isclose(np.vecdot(flat, shape), 1)[:, None], flat, weights[:, 0]
        )
    offset = 1 - np.einsum("nk,nki->ni", weights.sum(axis=2), columns)
    variance = offset**2 * cells.covariance.mean(axis=(1, 2))[:, None]

    with_fitted = weights @ cells.covariance
    between = np.einsum("nki,nli->nkl", with_fitted, weights)
    free = np.einsum("nii->ni", cells.covariance) + np.einsum(
        "nki,nki->ni", columns, between @ columns - 2 * with_fitted
    )
    variance = np.where(np.isfinite(pileup_kurtosis(cells))[:, None], free, variance)
    bias = free * (between[:, 0, 0] * (moments.dz / moments.w) ** 2)[:, None]
    return np.sqrt(abs(variance * inverse[:, None] ** 2 + bias) / records[:, None])


@np.errstate(all="ignore")
def scale_error(cells: Cells, predicted: Filter, shape: np.ndarray) -> np.ndarray:
    """Return by what fraction the amplitude scale would differ after another such noise run.

    The predicted filter a sets the scale, and an error δa of it misreads the shape by δa·Ψ.
    """
    misfit = np.linalg.norm(apply(predicted.residual, shape), axis=1) / predicted.amplitude(shape)
    return abs(misfit) * predicted.amplitude_noise / np.sqrt(noise_records(cells))
