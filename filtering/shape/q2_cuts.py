"""Where to cut on Q², judged from a small random sample of each cell's pulses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from ..ofc import Filter, apply
from .estimator import Estimator

#: With fewer pulses than this, medians mean nothing.
LEAST_SAMPLE = 8
#: No event may carry more than this share of a cell's weight.
LARGEST_SHARE = 0.05
#: The share of good pulses that the cut removes: next to none, or more in a cell with many
#: outliers, since those that hide under the cut bias the shape in proportion to it.
LEAST_LOSS, MOST_LOSS, LOSS_PER_OUTLIER = 1e-4, 0.04, 0.25
#: 99.9% of a spread along one direction, the widest-tailed case, is within 24 times its median.
SPREAD_MARGIN = 24


def drawn_pulses(hashes: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Return a drawn sample (n, places, N) as doubles, with NaN in the free places."""
    return np.where(hashes[:, :, None] > 0, sample, np.float64(np.nan))


def quantile(values: np.ndarray, fraction: float) -> np.ndarray:
    """Return a quantile along axis 1, passing over NaN. Far quicker than `np.nanquantile`."""
    ordered = np.sort(values, axis=1)
    at = fraction * np.maximum((~np.isnan(values)).sum(axis=1, keepdims=True) - 1, 0)
    low, high = (np.take_along_axis(ordered, f(at).astype(int), 1) for f in (np.floor, np.ceil))
    return ((low + high) / 2)[:, 0]


@dataclass(frozen=True)
class Sample:
    """Up to `SAMPLE_SIZE` pulses (n, places, N) of each of n cells, and their Ã; NaN if absent."""

    pulses: np.ndarray
    amplitudes: np.ndarray

    @classmethod
    def of(cls, estimator: Estimator, hashes: np.ndarray, sample: np.ndarray) -> Sample:
        pulses = drawn_pulses(hashes, sample)
        return cls(pulses, np.einsum("npi,ni->np", pulses, estimator.filter.a))

    @property
    def size(self) -> np.ndarray:
        return (~np.isnan(self.amplitudes)).sum(axis=1)

    def weights(self) -> np.ndarray:
        """Return Ã², held down for the largest pulses, and 0 for absent ones."""
        ceiling = 2 * quantile(self.amplitudes, 0.75)[:, None]
        return np.nan_to_num(np.minimum(self.amplitudes, ceiling) ** 2)

    def largest_weight(self, selected: np.ndarray, earlier_weight: np.ndarray) -> np.ndarray:
        """Return the cap on an event's weight, given how many events are to share the total."""
        typical = self.weights().sum(axis=1) / np.maximum(self.size, 1)
        return np.maximum(LARGEST_SHARE * (selected * typical + earlier_weight), 2 * typical)

    def pseudo_residuals(self, estimator: Estimator) -> np.ndarray:
        return estimator.filter[:, None].pseudo_residuals(self.pulses)

    def quality_factors(self, current: Filter) -> np.ndarray:
        unit = self.pulses @ current.residual.swapaxes(1, 2)
        return np.vecdot(unit, unit)

    def spread(self, current: Filter, known_median: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit median Q² = (χ² median)·scale + widening·Ã² to the smaller and larger pulses.

        A poor shape, or pulses that truly differ, give a widening. Understated noise gives a scale.
        `known_median` is the median Q² of all the cell's pulses in the last pass, or NaN.
        """
        median = chdtri(current.ndf, 0.5)
        q2 = self.quality_factors(current)
        small = self.amplitudes <= quantile(self.amplitudes, 0.5)[:, None]
        # Outliers may crowd into one half, as pile-up does into the larger. So there is no
        # widening if a third of that half fits, and the whole sample bounds both numbers.
        level = np.fmin(quantile(np.where(small, q2, np.nan), 0.5), quantile(q2, 0.5))
        scale = np.fmax(level / median, 1)
        excess = np.where(small, np.nan, q2 - 2 * median * scale[:, None]) / self.amplitudes**2
        bound = quantile(q2 / self.amplitudes**2, 0.5)
        widening = np.where(quantile(excess, 1 / 3) > 0, np.fmin(quantile(excess, 0.5), bound), 0)
        # If no majority fits, the pulses themselves differ, as in a non-linear detector.
        known = known_median / quantile(self.amplitudes, 0.5) ** 2
        differ = np.fmax(quantile(q2, 0.5), known_median) > 4 * median
        return scale, np.where(differ, np.fmax(bound, known) / 2, widening)

    def centre(self, estimator: Estimator, near: Filter) -> tuple[np.ndarray, np.ndarray]:
        """Return the pseudo-residual of the tightest majority of the pulses, and its weight.

        From the shape of `near`, this twice takes the mean of the better half, as least trimmed
        squares does, and then of all that fit about as well.
        """
        weights, y = self.weights(), np.nan_to_num(self.pseudo_residuals(estimator))
        unit = self.pulses @ near.residual.swapaxes(1, 2)
        q2 = np.vecdot(unit, unit)
        for margin in (1, 1, 3):
            kept = weights * (q2 <= margin * quantile(q2, 0.5)[:, None])
            total = kept.sum(axis=1)
            psi = np.einsum("np,npi->ni", kept, y) / total[:, None]
            shift = apply(near.residual, estimator.shape + psi)
            moved = unit - self.amplitudes[:, :, None] * shift[:, None]
            q2 = np.vecdot(moved, moved)
        return psi, total


def q2_cuts(
    ndf: int, outliers: np.ndarray, scale: np.ndarray, widening: np.ndarray, doubt: np.ndarray
) -> np.ndarray:
    """Return the `SumRequest.cuts` table.

    Parameters
    ----------
    outliers
        The fraction of the cell's pulses that are outliers, as far as it is known.
    scale, widening
        From `Sample.spread`; 1 and 0 where the core of Q² is a χ² already.
    doubt
        How much Q²/Ã² of a good pulse may be raised by the error of the current shape.
    """
    loss = np.clip(LOSS_PER_OUTLIER * outliers, LEAST_LOSS, MOST_LOSS)
    no_limit = np.full(len(loss), np.inf)
    return np.column_stack([chdtri(ndf, loss) * scale, SPREAD_MARGIN * widening + doubt, no_limit])
