"""The bunch crossings around a cell's records: their pulses, and how many and how large they are.

There is one crossing for each sampling period. The N crossings whose pulses peak within the record
are *near*, and are fitted. What the far ones leave in it is part of the *quiet* record, with the
pedestal and the electronic noise: a mean and a covariance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..cells import Cells
from ..ofc import optimal_filter
from .arrays import ByRow
from .design import Columns
from .stepwise import PULSE

#: The longest tail that is followed beyond the record, in samples.
LONGEST_TAIL = 256
#: A tail matters if the last sample is above this share of the peak.
LEAST_TAIL = 0.05
#: Each step of an extrapolated tail is at most this share of the last, so that it levels off.
SLOWEST_DECAY = 0.7
#: Where nothing was measured: the chance of a pulse in a crossing; the same in a record that shows
#: no other, and how each other one raises it (`Columns.growth`); and the pulses' mean amplitude,
#: in units of the amplitude's noise. The fit depends only on their logarithms.
USUAL_OCCUPANCY, LONE_OCCUPANCY, USUAL_GROWTH, USUAL_AMPLITUDE = 0.2, 0.04, 3.0, 30.0


def crossing_variance(occupancy: np.ndarray | float, mean: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the variance of a crossing's amplitude: 0 if it is empty, and else exponential."""
    return np.multiply(occupancy * (2 - occupancy), mean**2)


@dataclass(frozen=True)
class Crossings(ByRow):
    """The pulses of n cells' crossings.

    Attributes
    ----------
    near
        (n, N, N): row i is the pulse that peaks at sample i.
    own
        (n,): the row that is the record's own crossing.
    far_sum, far_products
        Σ h, (n, N), and Σ h·hᵀ, (n, N, N), over the far crossings' pulses h.
    guessed
        (n,): whether a tail that matters had to be extrapolated, for want of a template.
    """

    near: np.ndarray
    own: np.ndarray
    far_sum: np.ndarray
    far_products: np.ndarray
    guessed: np.ndarray

    @classmethod
    def of(cls, cells: Cells) -> Crossings:
        n, size = cells.shape.shape
        pulse, guessed = _whole_pulse(cells)
        own = pulse[:, size : 2 * size].argmax(axis=1)
        # Window w holds the pulse of the crossing that is size − w samples late.
        windows = np.lib.stride_tricks.sliding_window_view(pulse, size, axis=1)
        chosen = (np.arange(n)[:, None], size + own[:, None] - np.arange(size))
        near = windows[chosen]
        far_products = np.einsum("nwi,nwj->nij", windows, windows) - near.mT @ near
        return cls(near, own, windows.sum(axis=1) - near.sum(axis=1), far_products, guessed)

    def far_mean(self, occupancy: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        """Return the mean (n, N) that the far crossings give a record."""
        return (occupancy * amplitude)[:, None] * self.far_sum

    def far_covariance(self, occupancy: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        """Return the covariance (n, N, N) that the far crossings give a record."""
        return crossing_variance(occupancy, amplitude)[:, None, None] * self.far_products


def _whole_pulse(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Return the pulse at every sample from N before the record on, and where its tail is a guess.

    Within the record it is the shape. Outside, it is the tabulated pulse of ``ofcal conditions``,
    scaled to the shape. A cell without a shape has a pulse of zeros.
    """
    shape = np.where(np.isfinite(cells.shape), cells.shape, 0)
    n, size = shape.shape
    pulse, known = np.zeros((n, 3 * size)), np.zeros(n, bool)
    pulse[:, size : 2 * size], pulse[:, 2 * size :] = shape, _extrapolated_tail(shape)
    sampled = cells.column("sample_times", size)
    times, heights = (cells.carried.get(name) for name in ("pulse_times", "pulse_values"))
    if times is not None and heights is not None:
        period = sampled[:, 1] - sampled[:, 0]
        known = (period > 0) & np.isfinite(times + heights).all(axis=1)
        longest = ((times[:, -1] - sampled[:, -1]) / period)[known].max(initial=0)
        pulse = np.pad(pulse, ((0, 0), (0, int(np.clip(longest, 0, LONGEST_TAIL)))))
        steps = np.arange(pulse.shape[1]) - size
        for row in np.flatnonzero(known):
            whole = np.interp(sampled[row, 0] + period[row] * steps, times[row], heights[row], 0, 0)
            within = whole[size : 2 * size]
            pulse[row] = whole * (within @ shape[row] / (within @ within) if within.any() else 0)
        pulse[:, size : 2 * size] = shape
    return pulse, ~known & (abs(shape[:, -1]) > LEAST_TAIL * abs(shape).max(axis=1))


def _extrapolated_tail(shape: np.ndarray) -> np.ndarray:
    """Continue shapes by N samples, with each step a fixed share of the last, as a shaper's are."""
    before, last = np.diff(np.pad(shape, ((0, 0), (1, 0)))[:, -3:], axis=1).T
    share = np.divide(last, before, np.zeros(len(shape)), where=before != 0).clip(0, SLOWEST_DECAY)
    steps = last[:, None] * share[:, None] ** np.arange(1, shape.shape[1] + 1)
    return shape[:, -1:] + steps.cumsum(axis=1)


@dataclass(frozen=True)
class PileUp(ByRow):
    """What is known of the pile-up of n cells.

    Attributes
    ----------
    occupancy, amplitude
        The chance of a pulse in each near crossing, (n, N), and the pulses' mean amplitude, (n,).
    quiet, covariance
        The mean (n, N) and the covariance (n, N, N) of a record whose near crossings are empty.
        The mean is less the pedestal, with the sign that makes pulses positive.
    growth
        (n,): `Columns.growth`; 0 where the occupancy was measured.
    """

    occupancy: np.ndarray
    amplitude: np.ndarray
    quiet: np.ndarray
    covariance: np.ndarray
    growth: np.ndarray

    @classmethod
    def of(cls, cells: Cells, crossings: Crossings, sign: float) -> PileUp:
        """Return the pile-up that the conditions state, and the usual one where they state none.

        Without any word of pile-up the far crossings are taken to be empty. With
        ``--pileup-noise`` they have that variance, and a mean as uncertain as it is large.
        """
        n, size = cells.shape.shape
        electronic = cells.column("electronic_covariance", size, size)
        stated = (cells.column("pileup_noise") > 0) & np.isfinite(electronic[:, 0, 0])
        variance = np.where(stated, cells.column("pileup_noise") ** 2, 0)
        filters = optimal_filter(cells.shape, cells.covariance)
        amplitude = np.sqrt(variance / crossing_variance(USUAL_OCCUPANCY))
        quiet = (USUAL_OCCUPANCY * amplitude)[:, None] * crossings.far_sum
        far = variance[:, None, None] * crossings.far_products + quiet[:, :, None] * quiet[:, None]
        usual = cls(
            np.full((n, size), LONE_OCCUPANCY),
            np.where(stated, amplitude, USUAL_AMPLITUDE * filters.amplitude_noise),
            quiet,
            np.where(stated[:, None, None], electronic + far, cells.covariance),
            np.full(n, USUAL_GROWTH),
        )
        measured = cls(
            cells.column("pileup_occupancy", size).clip(0, 0.99),
            cells.column("pileup_amplitude"),
            sign * (cells.column("quiet_record", size) - cells.pedestal[:, None]),
            cells.column("quiet_covariance", size, size),
            np.zeros(n),
        )
        rows = np.flatnonzero(measured.known)
        usual[rows] = measured[rows]
        return usual

    def columns(self, pedestal: np.ndarray, sign: np.ndarray) -> dict[str, np.ndarray]:
        """Return the columns of the conditions that `of` reads, given (n,) pedestals and signs."""
        return {
            "pileup_occupancy": self.occupancy,
            "pileup_amplitude": self.amplitude,
            "quiet_record": pedestal[:, None] + sign[:, None] * self.quiet,
            "quiet_covariance": self.covariance,
        }

    @property
    def known(self) -> np.ndarray:
        total = self.occupancy[:, 0] + self.quiet[:, 0] + self.covariance[:, 0, 0]
        return np.isfinite(total) & (self.amplitude > 0)

    def pulses(self, crossings: Crossings, with_own: bool = False) -> Columns:
        """Return the near crossings as columns of a fit, with or without the record's own."""
        odds = self.occupancy / (1 - self.occupancy)
        near, (n, size) = crossings.near, odds.shape
        if not with_own:
            others = np.arange(size) != crossings.own[:, None]
            near, odds = near[others].reshape(n, -1, size), odds[others].reshape(n, -1)
        return Columns(PULSE, near, odds, self.amplitude[:, None], self.growth)
