"""Telling pile-up from the pedestal and the electronic noise, in drawn random triggers.

Their mean and covariance cannot do that: at 50% occupancy, pile-up outweighs the electronics in
every direction. But the crossings that happen to be empty can. So the records are given the
multi-pulse fit, the train is estimated again from the pulses that this finds and from what it
leaves, and so on in turn.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit, log_ndtr

from ..ofc import apply, whitener
from .design import Columns, Design
from .stepwise import FREE
from .train import Crossings, Train

#: The turns that are taken. The fit's resolution has settled by then.
TURNS = 12
#: The quiet record is drawn towards that of a flat pedestal, white noise and the far crossings,
#: with the weight of this many records for each sample.
PRIOR_RECORDS = 4
#: The limits on the occupancy. Fuller trains have no gaps to find, and count as noise instead.
LEAST_OCCUPANCY, MOST_OCCUPANCY = 1e-4, 0.7


@np.errstate(all="ignore")
def fit_train(records: np.ndarray, crossings: Crossings) -> Train:
    """Fit the trains of n cells to records (n, places, N), which are NaN in free places.

    The records are less the pedestal, with the sign that makes pulses positive.
    """
    n, places, size = records.shape
    drawn = np.isfinite(records.sum(axis=2))
    count, records = drawn.sum(axis=1), np.where(drawn[:, :, None], records, 0.0)
    rows, weight = np.nonzero(drawn)[0], PRIOR_RECORDS * size / count
    train, white = _start(records, drawn, crossings)
    from_moments = train
    identity, ones = np.eye(size), np.ones(size)
    for _ in range(TURNS):
        unit = whitener(train.covariance)[0]
        design = Design.of(unit, [train.pulses(crossings, with_own=True)])
        centred, spreads = (
            (records - train.quiet[:, None]) * drawn[:, :, None],
            np.zeros(unit.shape),
        )
        found = np.zeros(records.shape)
        found[drawn] = design.fit(centred[drawn], rows, spreads=spreads).values

        # In whitened samples: the mean and the square of what the fits leave, and the share of a
        # change in the quiet record that would show there and not be taken for pulses.
        left = (centred - found @ crossings.near) @ unit.mT
        mean, square = left.sum(axis=1) / count[:, None], left.mT @ left / count[:, None, None]
        columns = design.columns[:, :, :size]
        shows = identity - columns @ spreads @ columns.mT / count[:, None, None]

        pulses = (found > 0).sum(axis=1)
        occupancy = _pooled(pulses / count[:, None], count).clip(LEAST_OCCUPANCY, MOST_OCCUPANCY)
        amplitude = (found.sum(axis=(1, 2)) + train.amplitude) / (pulses.sum(axis=1) + 1)
        far_mean, far_covariance = _far(crossings, occupancy.mean(axis=1), amplitude)

        # The plain model that explains these best; then the quiet record, drawn towards it.
        flat, departure = unit @ ones, apply(unit, far_mean - train.quiet)
        seen = np.vecdot(flat, apply(shows, flat))
        pedestal = np.vecdot(flat, mean - apply(shows, departure)) / seen
        departure += pedestal[:, None] * flat
        noise = unit @ unit.mT
        white = (
            white * np.einsum("nij,nij->n", noise, square) / np.einsum("nij,nij->n", noise, shows)
        )
        plain = white[:, None, None] * noise + unit @ far_covariance @ unit.mT

        held = shows + weight[:, None, None] * identity
        step = np.linalg.solve(held, (mean + weight[:, None] * departure)[:, :, None])[:, :, 0]
        values, directions = np.linalg.eigh(held)
        root, colour = (directions / np.sqrt(values)[:, None]) @ directions.mT, np.linalg.inv(unit)
        scatter = square - mean[:, :, None] * mean[:, None] + weight[:, None, None] * plain
        covariance = colour @ root @ scatter @ root @ colour.mT
        train = Train(
            occupancy, amplitude, train.quiet + apply(colour, step), covariance, np.zeros(n)
        )

    # Pulses too small to be found have become part of the quiet record. In the other crossings
    # that is as it should be, but those of the record's own would be missing from its amplitude.
    own = crossings.near[np.arange(n), crossings.own]
    columns = [Columns(FREE, own[:, None]), train.pulses(crossings)]
    design = Design.of(whitener(train.covariance)[0], columns)
    amplitudes, errors = np.full((2, n, places), np.nan)
    amplitudes[drawn], errors[drawn], *_ = design.fit((records - train.quiet[:, None])[drawn], rows)
    offset = _empty_level(amplitudes, errors, np.fmin(train.amplitude, from_moments.amplitude))
    return replace(train, quiet=train.quiet + offset[:, None] * own)


def _empty_level(amplitudes: np.ndarray, errors: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return what empty crossings measure, given amplitudes (n, places) of which some are pulses.

    It is the likeliest level of a Gaussian peak that has an exponential tail of this `mean` (n,).
    """
    level, occupancy, rate = np.zeros((len(mean), 1)), 0.3, 1 / mean[:, None]
    for _ in range(TURNS):
        z = (amplitudes - level) / errors - errors * rate
        log_ratio = log_ndtr(z) + (z * z + np.log(2 * np.pi)) / 2  # Of R(z); see `stepwise`.
        filled = expit(log_ratio + np.log(errors * rate * occupancy / (1 - occupancy)))
        pulse = filled * errors * (z + np.exp(-log_ratio))
        pull = np.nansum((amplitudes - level - pulse) / errors**2, axis=1, keepdims=True)
        level += pull / np.nansum((1 - filled) / errors**2, axis=1, keepdims=True)
        occupancy = np.nanmean(filled, axis=1, keepdims=True).clip(LEAST_OCCUPANCY, 0.95)
    return level[:, 0]


def _start(
    records: np.ndarray, drawn: np.ndarray, crossings: Crossings
) -> tuple[Train, np.ndarray]:
    """Return the train that has the records' moments, and the variance of its white noise.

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
    skewness = 2 * trials * (3 - 3 * trials + trials**2) / (trials * (2 - trials)) ** 1.5
    occupancy = np.interp(np.nan_to_num(third / second**1.5), skewness[::-1], trials[::-1])
    amplitude = np.sqrt(second / (occupancy * (2 - occupancy)))
    far_mean, far_covariance = _far(crossings, occupancy, amplitude)
    near_mean = (occupancy * amplitude)[:, None] * crossings.near.sum(axis=1)
    pedestal = (mean - far_mean - near_mean).mean(axis=1)
    quiet = white[:, None, None] * np.eye(size) + far_covariance
    every = np.repeat(occupancy[:, None], size, axis=1)
    return Train(every, amplitude, pedestal[:, None] + far_mean, quiet, 0 * white), white


def _far(
    crossings: Crossings, occupancy: np.ndarray, amplitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the covariance that the far crossings give a record."""
    mean, variance = occupancy * amplitude, occupancy * (2 - occupancy) * amplitude**2
    return mean[:, None] * crossings.far_sum, variance[:, None, None] * crossings.far_products


def _pooled(share: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Draw each crossing's occupancy towards their mean, with the weight of ten pulses."""
    common = np.maximum(share.mean(axis=1, keepdims=True), LEAST_OCCUPANCY)
    return (share * count[:, None] + 10) / (count[:, None] + 10 / common)
