"""Whether two measurements of a pulse differ by more than chance allows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

#: The chance that a comparison of sound cells, however many, flags any at all.
FALSE_ALARM = 1e-4
#: An error is taken to be measured from one in this many events, since a few large pulses carry
#: most of the weight: for an exponential spectrum, Σ(Ã²)²/(ΣÃ²)² is 6/n.
EVENTS_PER_DEGREE = 6
#: With few events an error rests on the stated noise more than on their scatter, and is then at
#: least as well known as from this many degrees of freedom.
FEWEST_DEGREES = 20
#: Differences below this fraction of the peak are rounding.
RESOLUTION = 1e-9
#: The turns of Lawson's iteration, after which `least_largest_pull` is within a few percent.
TURNS = 40


@dataclass(frozen=True)
class Pair:
    """The pulses (n, N) that two results give for the same samples, amplitude and time.

    Attributes
    ----------
    error
        (n, N): of their difference. It is infinite for a sample that cannot be compared.
    free
        (n, K, N): the changes that are no drift, such as the pulse itself for one of scale.
    """

    old: np.ndarray
    new: np.ndarray
    error: np.ndarray
    free: np.ndarray

    def residuals(self, weights: np.ndarray | float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Fit the free changes to the difference. Return their sizes (n, K), and the pulls left."""
        error = np.maximum(self.error, RESOLUTION * abs(self.old).max(axis=1, keepdims=True))
        pulls, free = (self.new - self.old) / error, self.free / error[:, None]
        weighted = free * np.broadcast_to(weights, pulls.shape)[:, None]
        normal, diagonal = weighted @ free.mT, np.arange(free.shape[1])
        # A change that is all zeros, or that the others span, then gets the size 0.
        normal[:, diagonal, diagonal] *= 1 + 1e-12
        normal[:, diagonal, diagonal] += normal[:, diagonal, diagonal] == 0
        sizes = np.linalg.solve(normal, weighted @ pulls[:, :, None])[:, :, 0]
        return sizes, pulls - np.einsum("nk,nki->ni", sizes, free)

    def __getitem__(self, rows: np.ndarray) -> Pair:
        return Pair(self.old[rows], self.new[rows], self.error[rows], self.free[rows])


def chance_limit(events: np.ndarray, tests: int) -> np.ndarray:
    """Return the pull (n,) that chance reaches in none of so many `tests`, all cells together.

    The chances of the tests are added up (Bonferroni), which holds however they are correlated.
    Student's t allows for errors that were measured from few `events` (n,).
    """
    freedom, position = np.unique(
        np.maximum(events // EVENTS_PER_DEGREE, FEWEST_DEGREES), return_inverse=True
    )
    return -stdtrit(freedom, FALSE_ALARM / (2 * tests))[position]


def least_largest_pull(pair: Pair, limit: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the largest pull (n,) of a sample, after the free changes that make it smallest.

    Lawson's iteration finds them: least squares, with ever more weight on the samples that fit
    worst. Its weighted RMS rises towards the answer, so it never overstates a drift. Where plain
    least squares is already within the `limit`, its largest pull is returned.
    """
    pulls = pair.residuals()[1]
    largest = abs(pulls).max(axis=1)
    rows = np.flatnonzero(largest > limit)
    pair, pulls, weights = pair[rows], pulls[rows], np.ones(pulls[rows].shape)
    for _ in range(TURNS if len(rows) else 0):
        weights = weights * abs(pulls) + np.finfo(float).eps
        weights /= weights.sum(axis=1, keepdims=True)
        pulls = pair.residuals(weights)[1]
    largest[rows] = np.sqrt(np.vecdot(weights, pulls**2))
    return largest


def largest_move(pair: Pair) -> tuple[np.ndarray, np.ndarray]:
    """Return the sample (n,) that moved most, and by what fraction of the peak."""
    known, peak = np.isfinite(pair.error), abs(pair.old).max(axis=1, keepdims=True)
    others = np.einsum("nk,nki->ni", pair.residuals()[0][:, 1:], pair.free[:, 1:])
    difference = np.where(known, pair.new - pair.old - others, 0)
    # The median ratio is the scale of the samples that did not move.
    ratios = np.divide(difference, pair.old, np.zeros_like(difference), where=pair.old != 0)
    moved = known * (difference - np.median(ratios, axis=1, keepdims=True) * pair.old) / peak
    sample = abs(moved).argmax(axis=1)
    return sample, moved[np.arange(len(moved)), sample]
