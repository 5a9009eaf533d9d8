"""What like cells say of one another: the spread of their true values, and each one's posterior.

Each cell has an estimate x̂ of d numbers, with a known covariance V. The true values of like cells
scatter about a common mean, mostly in a few directions such as width and time. `Peers` holds that
mean and scatter, learned from the estimates themselves. See docs/explain/pooling.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

#: With fewer cells than this, the spread from cell to cell cannot be measured.
LEAST_PEERS = 3
#: So many cells give the spread to 2%, and more would only take longer.
MOST_PEERS = 4000
#: A cell is not pulled towards its peers, and does not teach them, if its chance is below this.
#: It is reported if that is the chance of finding any such cell in the pool.
UNLIKELY = 1e-4
#: The search for unlike cells starts from this share of the most ordinary ones.
ORDINARY_SHARE = 0.75
#: A wider pulse is not quite a straight step from the mean, so its direction bends. A cell is
#: only reported if it still stands out with this share of the largest variance in every direction.
BEND = 0.01


class Posterior(NamedTuple):
    """The best estimate for n cells.

    Attributes
    ----------
    mean, covariance
        (n, d) and (n, d, d).
    share
        (n,): the share of the variance of each cell's own estimate that its peers took away.
    unlike
        (n,): whether the cell clearly differs from its peers.
    """

    mean: np.ndarray
    covariance: np.ndarray
    share: np.ndarray
    unlike: np.ndarray


@dataclass(frozen=True)
class Peers:
    """The true values of like cells, as a Gaussian along d independent directions.

    Attributes
    ----------
    directions, dual
        (d, d): x = directions·z, and z = dual·x. A typical cell's errors are independent in z too.
    centre, centre_variance, spread
        (d,): the mean of z, the variance of that mean, and the variance of z from cell to cell.
    count
        How many cells these were learned from.
    """

    directions: np.ndarray
    dual: np.ndarray
    centre: np.ndarray
    centre_variance: np.ndarray
    spread: np.ndarray
    count: int

    @classmethod
    def of(cls, estimates: np.ndarray, covariances: np.ndarray) -> Peers:
        """Learn from estimates (n, d) and their covariances (n, d, d), without the unlike cells.

        A few unlike cells widen the spread enough to hide in it. So this goes by the most ordinary
        cells first, and then lets in all that are likely, until the spread has grown back.
        """
        peers = _fit(estimates, covariances)
        if ORDINARY_SHARE * len(estimates) <= estimates.shape[1] + LEAST_PEERS:
            return peers
        distance = peers._distance(estimates, covariances)
        like = distance <= np.quantile(distance, ORDINARY_SHARE)
        for _ in range(4):
            peers, before = _fit(estimates[like], covariances[like]), like
            like = peers._chance(peers._distance(estimates, covariances)) > UNLIKELY
            if np.array_equal(like, before):
                break
        return peers

    @property
    def mean(self) -> np.ndarray:
        """(d,): the best estimate for a cell of which nothing else is known."""
        return self.directions @ self.centre

    @property
    def covariance(self) -> np.ndarray:
        """(d, d): the error of `mean` for such a cell. More events do not make it vanish."""
        return (self.directions * self._prior) @ self.directions.T

    def posterior(self, estimates: np.ndarray, covariances: np.ndarray) -> Posterior:
        """Weigh each cell's estimate against its peers' mean, direction by direction."""
        offsets, noise = self._along(estimates, covariances)
        chance = self._chance((offsets**2 / (self._prior + noise)).sum(axis=1))
        bent = self._prior + noise + BEND * self.spread.max()
        unlike = self._chance((offsets**2 / bent).sum(axis=1)) < UNLIKELY / self.count

        pull = noise / (self._prior + noise) * (chance > UNLIKELY)[:, None]
        kept = 1 - pull
        # The error is what is kept of the cell's own, and what the pull takes off its true value.
        own = _transformed(self.dual, covariances) * kept[:, :, None] * kept[:, None, :]
        diagonal = np.einsum("nkk->nk", own)
        diagonal += pull**2 * self._prior
        return Posterior(
            estimates - (pull * offsets) @ self.directions.T,
            _transformed(self.directions, own),
            1 - diagonal.sum(axis=1) / noise.sum(axis=1),
            unlike,
        )

    @property
    def _prior(self) -> np.ndarray:
        return self.spread + self.centre_variance

    def _along(self, estimates: np.ndarray, covariances: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each cell's z less the centre, and the variance of its error: both (n, d)."""
        squares = np.einsum("ki,kj->ijk", self.dual, self.dual).reshape(-1, len(self.dual))
        noise = covariances.reshape(len(covariances), -1) @ squares
        return estimates @ self.dual.T - self.centre, noise

    def _distance(self, estimates: np.ndarray, covariances: np.ndarray) -> np.ndarray:
        offsets, noise = self._along(estimates, covariances)
        return (offsets**2 / (self._prior + noise)).sum(axis=1)

    def _chance(self, distance: np.ndarray) -> np.ndarray:
        """Return the chance of so large a χ², under a spread measured in few cells (Hotelling)."""
        size, left = len(self.centre), self.count - len(self.centre)
        if left < LEAST_PEERS:
            return np.ones(len(distance))
        return fdtrc(size, left, distance * left / (size * (self.count - 1)))


def _fit(estimates: np.ndarray, covariances: np.ndarray) -> Peers:
    """Learn the directions from all estimates at once, then the spread along each."""
    count, size = estimates.shape
    traces = np.einsum("nii->n", covariances)
    root = np.linalg.cholesky(np.tensordot(1 / traces, covariances, 1) / count)
    whitener = np.linalg.inv(root)
    # Poor cells count less, and no rich cell counts for more than a few typical ones.
    weights = 1 / (traces + np.median(traces))
    offsets = estimates - weights @ estimates / weights.sum()
    excess = (offsets.T * weights**2) @ offsets - np.tensordot(weights**2, covariances, 1)
    _, axes = np.linalg.eigh(whitener @ excess @ whitener.T)
    zero = np.zeros(size)
    peers = Peers(root @ axes, axes.T @ whitener, zero, zero, zero, count)

    values, noise = peers._along(estimates, covariances)
    centre, centre_variance, spread = _random_effects(values, noise)
    # The directions were fitted to the same cells, and so hide about this much of the spread.
    spread += min(size / count, 1) * np.median(noise, axis=0)
    if count < LEAST_PEERS:  # A cell may then differ by as much as the mean itself.
        spread = np.maximum(spread, centre**2)
    return replace(peers, centre=centre, centre_variance=centre_variance, spread=spread)


def _random_effects(values: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the mean of each column (n, d), its variance, and the variance of the true values.

    This is restricted maximum likelihood, for errors whose variance `noise` differs from cell to
    cell. The spread is never taken to be below its own error, or a chance zero would pull every
    cell onto the mean.
    """
    spread = values.var(axis=0)
    centre, total = values.mean(axis=0), np.ones(values.shape[1])
    for _ in range(8):
        weights = 1 / (spread + noise)
        total, squares = weights.sum(axis=0), weights**2
        centre = (weights * values).sum(axis=0) / total
        excess = (squares * ((values - centre) ** 2 - noise)).sum(axis=0) / squares.sum(axis=0)
        spread = np.maximum(excess + 1 / total, np.sqrt(2 / squares.sum(axis=0)))
    return centre, 1 / total, spread


def _transformed(matrix: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Return M·V·Mᵀ of symmetric V (n, d, d), as two large products in place of 2n small ones."""
    for _ in range(2):
        covariances = (
            (covariances.reshape(-1, len(matrix)) @ matrix.T).reshape(covariances.shape).mT
        )
    return covariances


def pools_in(pool: np.ndarray, among: np.ndarray) -> list[np.ndarray]:
    """Return the rows of each pool's cells, of those that `among` marks."""
    rows = np.flatnonzero(among & (pool >= 0))
    rows = rows[np.argsort(pool[rows], kind="stable")]
    return np.split(rows, np.flatnonzero(np.diff(pool[rows])) + 1) if len(rows) else []


def enough_of(rows: np.ndarray, wanted: int = MOST_PEERS) -> np.ndarray:
    """Return about `wanted` of some rows at most, from all over the detector."""
    if len(rows) <= wanted:
        return rows
    # Steps of the golden ratio fall in with no pattern of boards or layers.
    return rows[np.unique((np.arange(wanted) * 0.6180339887 % 1 * len(rows)).astype(int))]
