"""A common correction for groups of similar cells."""

from __future__ import annotations

import numpy as np

#: With fewer cells than this, the spread from cell to cell cannot be measured.
LEAST_DONORS = 3


@np.errstate(all="ignore")
def pooled_correction(
    pool: np.ndarray, psi: np.ndarray, error: np.ndarray, pools: int
) -> tuple[np.ndarray, np.ndarray]:
    """Predict Ψ of one more cell in each pool from the Ψ (n, N) and errors of its donors.

    Cells of a pool scatter about a common Ψ, so the error is that scatter (DerSimonian and Laird's
    estimate) with the error of the mean: more events do not make it vanish. Donors far from
    the pool's median are left out.

    Returns
    -------
    psi, error
        (pools, N), NaN for a pool without donors.
    """
    variance = np.maximum(error, 1e-12 * error.max(axis=1, keepdims=True) + 1e-70) ** 2
    distance = abs(psi - _medians(pool, psi, pools)[pool])
    width = np.sqrt(variance + (1.4826 * _medians(pool, distance, pools)[pool]) ** 2)
    far = (distance > 6 * width).any(axis=1)
    near = ~far | (np.bincount(pool, far, pools) >= np.bincount(pool, None, pools) / 3)[pool]
    pool, psi, variance = pool[near], psi[near], variance[near]

    def total(values: np.ndarray) -> np.ndarray:
        return np.column_stack([np.bincount(pool, column, pools) for column in values.T])

    donors = np.bincount(pool, minlength=pools)[:, None]
    weight = total(1 / variance)
    mean = total(psi / variance) / weight
    chi2 = total((psi - mean[pool]) ** 2 / variance)
    between = np.maximum(chi2 - (donors - 1), 0) / (weight - total(variance**-2) / weight)
    # Without a measured spread, a cell may differ by as much as the correction itself.
    between = np.where(donors >= LEAST_DONORS, between, np.fmax(mean**2, between * (donors > 1)))
    weights = 1 / (variance + between[pool])
    return total(psi * weights) / total(weights), np.sqrt(between + 1 / total(weights))


def _medians(pool: np.ndarray, values: np.ndarray, pools: int) -> np.ndarray:
    size = np.bincount(pool, minlength=pools)
    start = np.cumsum(size) - size
    middle = np.minimum([start + (size - 1) // 2, start + size // 2], len(pool) - 1)
    return np.column_stack(
        [column[np.lexsort((column, pool))][middle].mean(axis=0) for column in values.T]
    )
