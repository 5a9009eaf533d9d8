"""Checks of a cell's constants against evidence that they were not fitted to.

A model that learns a fault as a non-linearity, or as variation, has a good Q². But it cannot make
the amplitude agree with both the height and the area of two kinds of pulse, it never saw the order
of the records, and it is smooth where a clipping amplifier is not.

Each check takes P records in each of n cells and returns (n,). It fires only on a difference that
is both beyond chance, by `medians`, and large enough to matter. docs/explain/verdicts.md has more.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, ndtri

from .fitted import FittedRecords
from .medians import FALSE_ALARM, bands_by, in_bands, medians_of

#: Bands hold at least this many records if they can, since smaller ones have wide intervals.
BAND_SIZE, MOST_BANDS = 64, 16
#: Amplitudes that agree with the height and the area to within this share count as right.
TOLERANCE = 0.02
#: Pulses whose widths differ by this share are unlike. A gain that steps by 10% changes the width
#: by 3 to 7%, and the shapers of working calorimeters change it by 1 or 2%.
UNLIKE_WIDTHS = 0.025
#: A smooth response changes its width by less than this for each factor e in amplitude, and what
#: the model leaves of it by less than that share of the peak.
STEEPEST_WIDTH, STEEPEST_RESIDUAL = 0.5, 0.04
#: The smallest step in the residual that is a break, as a share of the peak.
LEAST_STEP = 0.004
#: A step in the width is also a break if it is this large, and the second number of times as steep
#: as the width is on both sides of it. A second gain whose ratio is 3% off makes one of 0.6%.
LEAST_JUMP, JUMP_STEEPNESS = 0.002, 3.0
#: A fault of the electronics moves all pulses of a height alike, whereas physics mixes shapes in
#: changing shares. So a break must also exceed this many widths of the intervals.
SHARPNESS = 1.0
#: Amplitudes are blurred by at most this share, so that a fault cannot hide itself in the blur.
MOST_BLUR = 0.1
#: A record that is off by this share of its peak, beyond the noise, may hold a second pulse.
SECOND_PULSE = 0.1
#: The median p-values of two bands may differ by this much. A Q² with 20 degrees of freedom that
#: is 20% too large in one of them does that.
UNEVEN_P = 0.25


class Readings(NamedTuple):
    """What P records in each of n cells say without the model's amplitude. Arrays are (n, P).

    Attributes
    ----------
    height, area
        Those of the record over those of its fitted pulse, less 1.
    width
        The logarithm of the record's own area over its height.
    residual
        (n, P, N): the record less its fitted pulse, over that pulse's peak.
    noise
        The noise of one sample over that peak.
    """

    amplitude: np.ndarray
    height: np.ndarray
    area: np.ndarray
    width: np.ndarray
    residual: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(
        cls, records: FittedRecords, clear: np.ndarray, spans: np.ndarray, sigma: np.ndarray
    ) -> Readings:
        """Read the records that hold a `clear` (n, P) pulse. The others' readings mean nothing.

        `spans` (n, N) is the time that each sample stands for, and `sigma` (n,) its noise. The
        height is read where the fitted pulse is above 80% of its peak, and the area where it is
        above 10%. Both edges are soft, so that no reading jumps as the pulse moves.
        """
        pulse = np.where(clear[..., None], records.pulse, 1).astype(np.float32)
        peak, spans = _peak(pulse), spans[:, None].astype(np.float32)
        shape = pulse / peak[..., None]
        residual = (records.samples - records.level[..., None]).astype(np.float32)
        residual = residual / peak[..., None] - shape
        if records.level.any():
            # Where the noise holds a wandering level too, the fit shares a level between that and
            # the pedestal in any way. So what it leaves of one says nothing about the pulse.
            residual -= np.median(residual, axis=2, keepdims=True)
        top, body = (shape - 0.8).clip(0) * spans, (5 * shape).clip(0, 1) * spans
        fitted_area = _dot(body, shape)
        height, area = _dot(top, residual) / _dot(top, shape), _dot(body, residual) / fitted_area
        width = np.log(fitted_area) + area - height
        return cls(records.amplitude, height, area, width, residual, sigma[:, None] / peak)

    @property
    def plainly_single(self) -> np.ndarray:
        """Whether no sample of a record is far from its fitted pulse.

        Pile-up moves records to other amplitudes, so a part of the spectrum may rightly be cut
        whole. It is only the loss of single pulses that counts.
        """
        return abs(self.residual).max(axis=2) < SECOND_PULSE + 4 * self.noise

    def at(self, index: tuple[np.ndarray, np.ndarray]) -> Readings:
        """Return some places of some cells."""
        return Readings(*(values[index] for values in self))


def _dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.einsum("npi,npi->np", one, other)


def _peak(pulses: np.ndarray) -> np.ndarray:
    """Return the top of a parabola through the largest sample of each pulse and its neighbours."""
    at = pulses.argmax(axis=2)[..., None]
    inner = (at > 0) & (at < pulses.shape[2] - 1)
    before, top, after = np.moveaxis(np.take_along_axis(pulses, at + inner * [-1, 0, 1], 2), 2, 0)
    curvature = 2 * top - before - after
    rise = (after - before) ** 2 / (8 * np.where(curvature > 0, curvature, np.inf))
    return top + np.minimum(rise, top / 8)  # More would take a neighbour below zero.


def differs_along(readings: Readings, key: np.ndarray) -> np.ndarray:
    """Whether the amplitude, beside the height and the area, changes along `key` (n, P).

    The key is the place in the run, or the arrival time.
    """
    measures = np.stack([readings.height, readings.area], axis=2)
    bands = bands_by(key, MOST_BANDS // 2, BAND_SIZE)
    return medians_of(measures, bands).gaps().max(axis=(1, 2)) > TOLERANCE


def depends_on_phase(readings: Readings, time: np.ndarray) -> np.ndarray:
    """Whether the amplitude, beside the height and the area, changes with the arrival time.

    A wider pulse also reads later. So the times are blurred by as much as the widths can move them,
    or plain variation would be sorted by width even if all pulses came at one time.
    """
    duration = np.exp(np.median(readings.width, axis=1))
    blur = np.minimum(_spread_of_widths(readings), MOST_BLUR) * duration
    return differs_along(readings, time + blur[:, None] * _normal(time.shape[1]))


def has_two_populations(readings: Readings) -> np.ndarray:
    """Whether the widths about the model have two peaks, with a valley between them.

    If a distribution has one peak, no bin of its histogram expects fewer entries than bins on both
    sides of it. The valley must also be deep, and wider than the noise: a pickup line of constant
    size gives two peaks that are 2.8 times its RMS apart.
    """
    values, bins = readings.area - readings.height, 16
    low, high = np.quantile(values, [0.02, 0.98], axis=1)
    step = np.maximum(high - low, UNLIKE_WIDTHS) / (bins - 2)
    at = ((values - low[:, None]) / step[:, None] + 2).clip(0, bins + 1).astype(np.int64)
    at += (bins + 2) * np.arange(len(at))[:, None]
    counts = np.bincount(at.ravel(), minlength=len(at) * (bins + 2)).reshape(len(at), -1)[:, 1:-1]

    least_distance = 2 * TOLERANCE + 3 * np.median(readings.noise, axis=1)
    parting = np.full(len(values), np.inf)
    for valley in range(1, bins - 1):
        left, right = counts[:, :valley], counts[:, valley + 1 :]
        lower_peak, floor = np.minimum(left.max(axis=1), right.max(axis=1)), counts[:, valley]
        distance = (valley + 1 + right.argmax(axis=1) - left.argmax(axis=1)) * step
        beyond_chance = bdtr(floor, floor + lower_peak, 0.5) < FALSE_ALARM / bins**2
        found = beyond_chance & (3 * floor < lower_peak) & (distance > least_distance)
        parting[found] = (low + (valley - 0.5) * step)[found]
    return np.isfinite(parting) & _share_heights(values > parting[:, None], readings.amplitude)


def _share_heights(wide: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
    """Whether the `wide` records (n, P) lie among the others in amplitude.

    In order of amplitude, two populations alternate at least once for each record of the rarer.
    A step in the gain also makes two kinds of pulse, but each keeps to heights of its own.
    """
    wide = np.take_along_axis(wide, amplitude.argsort(axis=1), axis=1)
    rarer = np.minimum(wide.sum(axis=1), (~wide).sum(axis=1))
    return (wide[:, 1:] != wide[:, :-1]).sum(axis=1) > rarer / 5


class Response(NamedTuple):
    """How the pulse changes with the amplitude, in n cells.

    Attributes
    ----------
    breaks
        It changes faster somewhere than a smooth response does.
    bends
        The area is not proportional to the height.
    sound_below
        The amplitude below which neither is seen; NaN if there is none.
    """

    breaks: np.ndarray
    bends: np.ndarray
    sound_below: np.ndarray


def response_of(readings: Readings) -> Response:
    """Compare the widths and the residuals of bands in amplitude."""
    size = _blurred_size(readings)
    bands = bands_by(size, MOST_BANDS, BAND_SIZE)
    sizes, middle = in_bands(size, bands), bands.shape[2] // 2
    widths = medians_of(readings.width[..., None], bands)
    residuals = medians_of(readings.residual, bands)

    # An offset, as from earlier pulses or a wrong pedestal, distorts each pulse by 1/A. It may be
    # as large as the noise and the misfit of the smallest pulses together.
    noise = np.median(readings.noise * readings.amplitude, axis=1)
    misfit = np.maximum(residuals.low[:, 0], -residuals.high[:, 0]).max(axis=1).clip(0)
    level = noise + misfit * np.exp(sizes[:, 0, middle])
    offset = _by_offset(level, sizes[:, :, middle])
    apart = _differences(sizes[:, :, middle])
    bends = widths.gaps() - offset > UNLIKE_WIDTHS
    steep = widths.gaps(SHARPNESS) - offset > UNLIKE_WIDTHS + STEEPEST_WIDTH * apart
    steep |= residuals.gaps(SHARPNESS) - offset > LEAST_STEP + STEEPEST_RESIDUAL * apart

    # A band is suspect if it departs from a lower one. The fault may set in within the band before.
    before = np.tril(steep | bends).any(axis=2).argmax(axis=1) - 1
    sound_below = np.where(before > 0, np.exp(sizes[np.arange(len(bands)), before, 0]), np.nan)
    jump = _jump_at(readings, size, level)
    breaks, bent = steep.any(axis=(1, 2)), bends.any(axis=(1, 2))
    sound_below = np.where(breaks | bent, np.minimum(sound_below, jump), jump)
    return Response(breaks | np.isfinite(jump), np.asarray(bent), sound_below)


def _by_offset(level: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return by how much an offset of this `level` (n,) can set any two bands apart."""
    return 2 * _differences(level[:, None] / np.exp(sizes))


def _jump_at(readings: Readings, size: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return the amplitude (n,) from which the width may have jumped, or infinity."""
    bands = bands_by(size, 2 * MOST_BANDS, BAND_SIZE)
    sizes, widths = in_bands(size, bands), np.median(in_bands(readings.width, bands), axis=2)
    middles = sizes[:, :, bands.shape[2] // 2]
    smooth = JUMP_STEEPNESS * _slope_beside(widths, middles) * _differences(middles)
    gaps = medians_of(readings.width[..., None], bands).gaps() - _by_offset(level, middles)
    jumps = np.tril(gaps > LEAST_JUMP + smooth, -1)
    # It may set in within the two bands before the first that departs from a lower one.
    before = (jumps.any(axis=2).argmax(axis=1) - 2).clip(0)
    return np.where(jumps.any(axis=(1, 2)), np.exp(sizes[np.arange(len(bands)), before, 0]), np.inf)


def _slope_beside(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return how steep the values (n, bands) are just below and just above any two bands.

    Each slope is taken over as long a way as lies between the two. The result (n, bands, bands) is
    huge where the spectrum ends too soon, as between two lines that have nothing beside them.
    """
    cells, band = np.arange(len(sizes))[:, None, None], np.arange(sizes.shape[1])
    apart, steepest = _differences(sizes), np.zeros((len(sizes), len(band), len(band)))
    for side, inner in (-1, np.minimum.outer(band, band)), (1, np.maximum.outer(band, band)):
        further = side * (sizes[:, None, None] - sizes[:, inner, None])
        outer = abs(further - apart[..., None]).argmin(axis=3)
        way = side * (sizes[cells, outer] - sizes[:, inner])
        slope = abs(values[cells, outer] - values[:, inner]) / way.clip(1e-9)
        steepest = np.maximum(steepest, np.where(3 * way > apart, slope, 1e9))
    return steepest


def _blurred_size(readings: Readings) -> np.ndarray:
    """Return the logarithm of the amplitude, blurred by more than the noise and the widths move it.

    Among the pulses of one spectral line, the wider ones read higher. Sorting by the amplitude
    itself would sort them by width, and make a steep response out of plain variation.
    """
    by_widths = np.minimum(2 * _spread_of_widths(readings), MOST_BLUR)
    blur = np.hypot(by_widths[:, None], 2 * readings.noise)
    return np.log(readings.amplitude) + blur * _normal(blur.shape[1])


def _spread_of_widths(readings: Readings) -> np.ndarray:
    """Return the distance between the quartiles of the larger pulses' widths, as a share."""
    larger = readings.amplitude.argsort(axis=1)[:, readings.amplitude.shape[1] // 2 :]
    widths = np.take_along_axis(readings.area - readings.height, larger, axis=1)
    low, high = np.quantile(widths, [0.25, 0.75], axis=1)
    return high - low


def _normal(count: int) -> np.ndarray:
    """The records are in random order, so any even sequence serves as normal random numbers."""
    return ndtri((np.arange(count) * np.sqrt(2) + 0.5) % 1)


def _differences(values: np.ndarray) -> np.ndarray:
    return abs(values[:, :, None] - values[:, None])


def has_uneven_p_values(p_value: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Whether the p-values (n, P) are higher or lower in one part of `key` than in another."""
    bands = bands_by(key, 4, 2 * BAND_SIZE)
    return medians_of(p_value[..., None], bands).gaps().max(axis=(1, 2)) > UNEVEN_P


def loses_a_band(passed: np.ndarray, key: np.ndarray) -> np.ndarray:
    """Whether most records (n, P) are rejected in one band of `key`, and most pass in another."""
    bands = bands_by(key, MOST_BANDS, BAND_SIZE)
    return medians_of(passed[..., None].astype(np.float32), bands).gaps().max(axis=(1, 2)) > 0
