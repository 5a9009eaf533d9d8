"""Telling pile-up from the pedestal and the electronic noise, in drawn random triggers.

Their mean and covariance cannot do that: at 50% occupancy, pile-up outweighs the electronics in
every direction. But the crossings that happen to be empty can. So the records are given the
multi-pulse fit, the pile-up is estimated again from the pulses that this finds and from what it
leaves, and so on in turn.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_ndtr

from ..ofc import apply, whitener
from .crossings import Crossings, PileUp, crossing_variance
from .design import Columns, design_of, fit_design
from .stepwise import FREE

#: The turns that are taken. The fit's resolution has settled by then.
TURNS = 12
#: The quiet record is drawn towards that of a flat pedestal, white noise and the far crossings,
#: with the weight of this many records for each sample.
PRIOR_RECORDS = 4
#: Each crossing's occupancy is drawn towards their mean with the weight of this many pulses.
PRIOR_PULSES = 10
#: The limits on the occupancy. Beyond the most there are no gaps to find, and pile-up is noise.
LEAST_OCCUPANCY, MOST_OCCUPANCY = 1e-4, 0.7


class _Residuals(NamedTuple):
    """What the multi-pulse fits leave of n cells' records, in whitened samples.

    Attributes
    ----------
    whitener
        (n, N, N): L⁻¹ of the quiet record's covariance.
    mean, square
        Of the residuals, (n, N) and (n, N, N).
    visible
        (n, N, N): the share of a change in the quiet record that would show in them, and not be
        taken for pulses.
    """

    whitener: np.ndarray
    mean: np.ndarray
    square: np.ndarray
    visible: np.ndarray


def fit_triggers(records: np.ndarray, crossings: Crossings) -> PileUp:
    """Fit the pile-up of n cells to records (n, places, N), which are NaN in free places.

    The records are less the pedestal, with the sign that makes pulses positive. A cell in which the
    fit fails is not `PileUp.known`.
    """
    drawn = np.isfinite(records.sum(axis=2))
    count, records = drawn.sum(axis=1), np.where(drawn[:, :, None], records, 0.0)
    start, white = _from_moments(records, drawn, crossings)
    pileup = start
    for _ in range(TURNS):
        found, residuals = _fit_pulses(records, drawn, crossings, pileup)
        pulses = (found > 0).sum(axis=1)
        occupancy = _occupancy(pulses, count[:, None])
        amplitude = (found.sum(axis=(1, 2)) + pileup.amplitude) / (pulses.sum(axis=1) + 1)
        pileup = replace(pileup, occupancy=occupancy, amplitude=amplitude)
        white = white * _white_noise_ratio(residuals)
        pileup = _with_quiet_record(pileup, crossings, residuals, white, count)

    # Pulses too small to be found have become part of the quiet record. In the other crossings
    # that is as it should be, but those of the record's own would be missing from its amplitude.
    own = crossings.near[np.arange(len(records)), crossings.own]
    columns = [Columns(FREE, own[:, None]), pileup.pulses(crossings)]
    design = design_of(whitener(pileup.covariance)[0], columns)
    fitted = fit_design(design, (records - pileup.quiet[:, None])[drawn], np.nonzero(drawn)[0])
    amplitudes, errors = np.full((2, *drawn.shape), np.nan)
    amplitudes[drawn], errors[drawn] = fitted.amplitude, fitted.error
    offset = _empty_level(amplitudes, errors, np.fmin(pileup.amplitude, start.amplitude))
    return replace(pileup, quiet=pileup.quiet + offset[:, None] * own)


def _from_moments(
    records: np.ndarray, drawn: np.ndarray, crossings: Crossings
) -> tuple[PileUp, np.ndarray]:
    """Return the pile-up that has the records' moments, and the variance of its white noise.

    A crossing's amplitude has the cumulants ρ(2 − ρ)m² and 2ρ(3 − 3ρ + ρ²)m³, for occupancy ρ
    and mean amplitude m. The ratio of the second's square to the first's cube gives ρ.
    """
    size, count = records.shape[2], drawn.sum(axis=1)
    mean = records.sum(axis=1) / count[:, None]
    centred = (records - mean[:, None]) * drawn[:, :, None]
    covariance = centred.mT @ centred / count[:, None, None]
    squares = (crossings.near**2).sum(axis=(1, 2)) + np.einsum("nii->n", crossings.far_products)
    white = np.linalg.eigvalsh(covariance)[:, 0]
    second = (np.einsum("nii->n", covariance) - size * white) / squares
    cubes = size * (crossings.near**3).sum(axis=1).max(axis=1)
    third = np.einsum("npi,npi,npi->n", centred, centred, centred) / count / cubes
    trials = np.geomspace(LEAST_OCCUPANCY, MOST_OCCUPANCY, 100)
    skewness = 2 * trials * (3 - 3 * trials + trials**2) / crossing_variance(trials) ** 1.5
    occupancy = np.interp(third / second**1.5, skewness[::-1], trials[::-1])
    amplitude = np.sqrt(second / crossing_variance(occupancy))

    far_mean = crossings.far_mean(occupancy, amplitude)
    near_mean = (occupancy * amplitude)[:, None] * crossings.near.sum(axis=1)
    quiet = far_mean + (mean - far_mean - near_mean).mean(axis=1, keepdims=True)
    noise = white[:, None, None] * np.eye(size) + crossings.far_covariance(occupancy, amplitude)
    every = np.repeat(occupancy[:, None], size, axis=1)
    return PileUp(every, amplitude, quiet, noise, growth=np.zeros(len(records))), white


def _fit_pulses(
    records: np.ndarray, drawn: np.ndarray, crossings: Crossings, pileup: PileUp
) -> tuple[np.ndarray, _Residuals]:
    """Return the amplitudes (n, places, N) in the near crossings, and what they leave."""
    unit, size = whitener(pileup.covariance)[0], records.shape[2]
    design = design_of(unit, [pileup.pulses(crossings, with_own=True)])
    centred = (records - pileup.quiet[:, None]) * drawn[:, :, None]
    found, covariances = np.zeros(records.shape), np.zeros(unit.shape)
    rows = np.nonzero(drawn)[0]
    found[drawn] = fit_design(design, centred[drawn], rows, covariances=covariances).values

    left, count = (centred - found @ crossings.near) @ unit.mT, drawn.sum(axis=1)[:, None, None]
    columns = design.columns[:, :, :size]
    visible = np.eye(size) - columns @ covariances @ columns.mT / count
    return found, _Residuals(unit, (left / count).sum(axis=1), left.mT @ left / count, visible)


def _occupancy(pulses: np.ndarray, records: np.ndarray) -> np.ndarray:
    """Return the occupancies (n, N), given how many pulses were found in so many records."""
    common = np.maximum(pulses.mean(axis=1, keepdims=True) / records, LEAST_OCCUPANCY)
    pooled = (pulses + PRIOR_PULSES) / (records + PRIOR_PULSES / common)
    return pooled.clip(LEAST_OCCUPANCY, MOST_OCCUPANCY)


def _white_noise_ratio(residuals: _Residuals) -> np.ndarray:
    """Return by what factor (n,) the residuals hold more white noise than was assumed."""
    white = residuals.whitener @ residuals.whitener.mT
    seen, expected = white * residuals.square, white * residuals.visible
    return seen.sum(axis=(1, 2)) / expected.sum(axis=(1, 2))


def _with_quiet_record(
    pileup: PileUp,
    crossings: Crossings,
    residuals: _Residuals,
    white: np.ndarray,
    count: np.ndarray,
) -> PileUp:
    """Measure the quiet record from the residuals, and draw it towards the plain one.

    The plain one is a flat pedestal, white noise of the variance `white`, and the far crossings.
    """
    unit, mean, square, visible = residuals
    size, far = unit.shape[1], (pileup.occupancy.mean(axis=1), pileup.amplitude)
    flat, to_plain = unit.sum(axis=2), apply(unit, crossings.far_mean(*far) - pileup.quiet)
    unexplained = mean - apply(visible, to_plain)
    pedestal = np.vecdot(flat, unexplained) / np.vecdot(flat, apply(visible, flat))
    to_plain += pedestal[:, None] * flat
    plain = unit @ (white[:, None, None] * np.eye(size) + crossings.far_covariance(*far)) @ unit.mT

    weight = (PRIOR_RECORDS * size / count)[:, None, None]
    values, directions = np.linalg.eigh(visible + weight * np.eye(size))
    root, colour = (directions / np.sqrt(values)[:, None]) @ directions.mT, np.linalg.inv(unit)
    step = apply(colour @ root @ root, mean + weight[:, 0] * to_plain)
    scatter = square - mean[:, :, None] * mean[:, None] + weight * plain
    covariance = colour @ root @ scatter @ root @ colour.mT
    return replace(pileup, quiet=pileup.quiet + step, covariance=covariance)


def _empty_level(amplitudes: np.ndarray, errors: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return what empty crossings measure, given amplitudes (n, places) of which some are pulses.

    It is the likeliest level of a Gaussian peak that has an exponential tail of this `mean` (n,).
    """
    level, rate = np.zeros((len(mean), 1)), 1 / mean[:, None]
    occupancy = 0.3  # Only a start. It stays below 0.95, so that some crossings count as empty.
    for _ in range(TURNS):
        z = (amplitudes - level) / errors - errors * rate
        log_ratio = log_ndtr(z) + (z * z + np.log(2 * np.pi)) / 2  # Of R(z); see `stepwise`.
        filled = expit(log_ratio + np.log(errors * rate * occupancy / (1 - occupancy)))
        pulse = filled * errors * (z + np.exp(-log_ratio))
        pull = np.nansum((amplitudes - level - pulse) / errors**2, axis=1, keepdims=True)
        level += pull / np.nansum((1 - filled) / errors**2, axis=1, keepdims=True)
        occupancy = np.nanmean(filled, axis=1, keepdims=True).clip(LEAST_OCCUPANCY, 0.95)
    return level[:, 0]
