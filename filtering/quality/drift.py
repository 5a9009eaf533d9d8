"""Whether shapes or their scales differ between two calibrations by more than chance allows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

#: The chance that a comparison of sound cells, however many, flags any at all.
FALSE_ALARM = 1e-4
#: An error is taken to be measured from one in this many events, since a few large pulses carry
#: most of the weight: for an exponential spectrum, Σ(Ã²)²/(ΣÃ²)² is 6/n.
EVENTS_PER_DEGREE = 6
#: Differences below this fraction of the peak are rounding.
RESOLUTION = 1e-9
#: A change of the amplitude scale by less than this fraction is not reported.
SCALE_RESOLUTION = 1e-3


@dataclass(frozen=True)
class Measured:
    """Shapes (n, N), the error of each sample (n, N), and the events behind them (n,)."""

    shape: np.ndarray
    error: np.ndarray
    events: np.ndarray


@dataclass(frozen=True)
class Drift:
    """The difference between two measurements of n cells. All arrays are (n,).

    Attributes
    ----------
    significance
        The largest difference of a sample in units of its error, at the relative scale of the
        two shapes that makes it smallest.
    limit
        The significance that chance does not reach in any of the n cells.
    sample, change
        The sample that moved most, and by what fraction of the peak.
    """

    significance: np.ndarray
    limit: np.ndarray
    sample: np.ndarray
    change: np.ndarray

    @property
    def drifted(self) -> np.ndarray:
        return self.significance > self.limit


def shape_drift(old: Measured, new: Measured) -> Drift:
    """Compare two measurements of the same cells.

    Each sample is tested on its own and the chances are added up (Bonferroni), which holds
    however the samples' errors are correlated. Student's t allows for errors from few events.
    """
    cells, size = old.shape.shape
    scale = (np.vecdot(old.shape, new.shape) / np.vecdot(new.shape, new.shape))[:, None]
    peak = abs(old.shape).max(axis=1, keepdims=True)
    difference = scale * new.shape - old.shape
    error = np.maximum(np.hypot(old.error, scale * new.error), RESOLUTION * peak)

    freedom = np.maximum(np.minimum(old.events, new.events) // EVENTS_PER_DEGREE, 2)
    distinct, position = np.unique(freedom, return_inverse=True)
    limit = -stdtrit(distinct, FALSE_ALARM / (2 * max(cells, 1) * size))[position]

    # The median ratio is the scale of the samples that did not move.
    ratios = np.divide(difference, old.shape, np.zeros_like(difference), where=old.shape != 0)
    moved = (difference - np.median(ratios, axis=1, keepdims=True) * old.shape) / peak
    sample = abs(moved).argmax(axis=1)
    significance = least_largest_pull(difference, error, old.shape)
    return Drift(significance, limit, sample, moved[np.arange(cells), sample])


def scale_drift(
    old: Measured, new: Measured, ofc: np.ndarray, noise_error: np.ndarray, limit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return by what fraction the amplitude of today's pulse has changed, and where that counts.

    The new constants read 1 on the new shape. The old amplitude OFCs `ofc` read a·g on it, with
    an error that the samples' errors bound however they are correlated.

    Parameters
    ----------
    noise_error
        What different noise runs add to the error of the change.
    limit
        `Drift.limit`.
    """
    reads = np.vecdot(ofc, new.shape) / np.vecdot(ofc, old.shape)
    error = np.vecdot(abs(ofc), np.hypot(old.error, new.error / reads[:, None]))
    allowed = np.fmax(limit * np.hypot(error, noise_error), SCALE_RESOLUTION)
    return 1 / reads - 1, ~(abs(1 / reads - 1) <= allowed)


def least_largest_pull(difference: np.ndarray, error: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Return min over s of max over i of |difference_i − s·shape_i| / error_i, for each cell.

    Each sample allows an interval of s, and intervals have a point in common if every pair has.
    """
    largest = np.zeros(len(shape))
    for i in range(shape.shape[1] - 1):
        one, rest = np.s_[:, i : i + 1], np.s_[:, i + 1 :]
        gap = abs(difference[one] * shape[rest] - difference[rest] * shape[one])
        width = error[one] * abs(shape[rest]) + error[rest] * abs(shape[one])
        pulls = np.divide(gap, width, np.zeros_like(gap), where=width > 0)
        largest = np.maximum(largest, pulls.max(axis=1))
    return largest
