"""Correcting the fixed shape of each cell with the help of the other cells in its pool.

A cell with too few events gets what its pool predicts for one more cell. With ``--pool``, every
cell's own Ψ is weighed against that prediction. See docs/explain/pooling.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..cells import Cells
from ..ofc import Filter
from ..settings import Settings
from ..shape import flat_start
from ..shape.solution import Shapes, derivative_after_flat
from ..status import Outcome, is_corrected, is_excluded
from ..sums.blocks import in_blocks
from ..sums.cell_sums import Arrays
from ..sums.columns import Moments
from .peers import LEAST_PEERS, Peers, enough_of, pools_in


class Pooled(NamedTuple):
    """What pooling gives n cells. `psi` and `error` are (n, N), and NaN where it gives nothing."""

    psi: np.ndarray
    error: np.ndarray
    share: np.ndarray
    unlike: np.ndarray


def pool_shapes(
    cells: Cells,
    predicted: Filter,
    outcome: np.ndarray,
    shapes: Shapes,
    moments: np.ndarray,
    settings: Settings,
) -> Arrays:
    """Change `shapes` and `outcome` in the pools that have enough events. Return new columns."""
    member = (cells.pool >= 0) & ~is_excluded(outcome)
    if not member.any():
        return {}
    donor = member & shapes.usable & np.isfinite(shapes.psi + shapes.psi_error).all(axis=1)
    events = np.bincount(cells.pool[member], (Moments.of(moments).used * donor)[member])
    member &= events.take(cells.pool, mode="clip") >= settings.min_events
    sparse, donor = member & ~is_corrected(outcome), member & donor
    if settings.pool:
        pooled = _posteriors(cells, predicted, shapes, moments, member, donor, settings)
    else:
        pooled, donor = _means(cells.pool, shapes, sparse, donor), donor & ~sparse

    shapes.keep_input(np.flatnonzero(sparse & ~donor), cells)
    changed = np.flatnonzero(np.isfinite(pooled.share))
    size = cells.shape.shape[1]

    def place(part: slice) -> None:
        rows = changed[part]
        shape = _on_own_scale(cells[rows], predicted[rows], pooled.psi[rows], settings)
        shapes.shape[rows], shapes.psi[rows] = shape, shape - predicted.columns[rows, 0]
        shapes.psi_error[rows] = pooled.error[rows]

    in_blocks(place, len(changed), size**2)
    if settings.flat:
        rows = np.flatnonzero(sparse & ~donor)
        shapes.derivative[rows] = derivative_after_flat(cells[rows], shapes.shape[rows], settings)
    outcome[sparse] = Outcome.POOLED
    if not settings.pool:
        return {"peer_share": np.where(member, sparse, np.nan)}
    return {"peer_share": pooled.share, "unlike_peers": np.ma.array(pooled.unlike, mask=~donor)}


def _on_own_scale(
    cells: Cells, predicted: Filter, psi: np.ndarray, settings: Settings
) -> np.ndarray:
    """Return g + Ψ such that the cell's own filter measures the same amplitudes, and kept times."""
    if settings.flat:
        return (1 + psi) / flat_start.flat_scale(cells, 1 + psi)[0][:, None]
    kept = slice(1 + settings.keep_time)
    fitted = np.einsum("nki,ni->nk", predicted.weights[:, kept], psi)
    return cells.shape + psi - np.einsum("nk,nki->ni", fitted, predicted.columns[:, kept])


def _nothing(cells: int, n_samples: int) -> Pooled:
    psi, error = np.full((2, cells, n_samples), np.nan)
    return Pooled(psi, error, np.full(cells, np.nan), np.zeros(cells, bool))


def _posteriors(
    cells: Cells,
    predicted: Filter,
    shapes: Shapes,
    moments: np.ndarray,
    member: np.ndarray,
    donor: np.ndarray,
    settings: Settings,
) -> Pooled:
    """Return the posterior of every member, and for those without an estimate their pool's mean."""
    pooled, size = _nothing(*shapes.psi.shape), shapes.psi.shape[1]

    def errors(rows: np.ndarray) -> _Errors:
        return _errors(predicted[rows], shapes, rows, Moments.of(moments[rows]), settings)

    def serve(members: np.ndarray) -> None:
        donors, others = members[donor[members]], members[~donor[members]]
        some = enough_of(donors)
        typical = errors(some)
        peers = Peers.of(shapes.psi[some], typical.covariance)

        def weigh(part: slice) -> None:
            rows = donors[part]
            own = errors(rows)
            found = peers.posterior(shapes.psi[rows], own.covariance)
            pooled.psi[rows], pooled.error[rows] = found.mean, _error(own.free, found.covariance)
            pooled.share[rows], pooled.unlike[rows] = found.share, found.unlike

        in_blocks(weigh, len(donors), 4 * size**2)
        pooled.psi[others], pooled.share[others] = peers.mean, 1
        pooled.error[others] = _error(np.median(typical.free, axis=0), peers.covariance)

    for members in pools_in(cells.pool, member):
        serve(members)
    return pooled


class _Errors(NamedTuple):
    """The covariance (n, N, N) of Ψ, and the projection that takes out what Ψ cannot hold."""

    covariance: np.ndarray
    free: np.ndarray


def _errors(
    predicted: Filter, shapes: Shapes, rows: np.ndarray, moments: Moments, settings: Settings
) -> _Errors:
    """Return the whole covariance of the Ψ of some cells, of which the sums give the diagonal.

    The noise's part is known. Jitter adds along the derivative, and what else the events scatter by
    is taken as independent from sample to sample. Ψ has no error along what the fit of each event
    takes out; the noise of that fit is put there, so that the covariance can be inverted.
    """
    holds_time = predicted.b is not None and not settings.keep_time
    fixed = [k for k in range(predicted.weights.shape[1]) if k != 1 or not holds_time]
    weights, columns = predicted.weights[:, fixed], predicted.columns[:, fixed]
    columns[:, 0] = shapes.shape[rows]
    noise = predicted.covariance * (moments.z2 / moments.w**2)[:, None, None]
    fitted = columns.mT @ weights
    free = np.eye(noise.shape[1]) - fitted
    along = fitted @ noise
    of_fit = along @ fitted.mT
    covariance = noise - along - along.mT + of_fit
    if holds_time:
        b, slope = predicted.weights[:, 1], predicted.columns[:, 1]
        jitter = shapes.time_offset_error[rows] ** 2 - np.einsum("ni,nij,nj->n", b, noise, b)
        covariance += np.einsum("ni,nj->nij", np.fmax(jitter, 0)[:, None] * slope, slope)
    diagonal = np.einsum("nii->ni", covariance)
    np.maximum(diagonal, shapes.psi_error[rows] ** 2, out=diagonal)
    return _Errors(covariance + of_fit, free)


def _error(free: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(abs(np.vecdot(free @ covariance, free)))


def _means(pool: np.ndarray, shapes: Shapes, sparse: np.ndarray, donor: np.ndarray) -> Pooled:
    """Return for the sparse cells their pool's mean, taken sample by sample."""
    pooled = _nothing(*shapes.psi.shape)
    if sparse.any():
        psi, error = mean_correction(
            pool[donor], shapes.psi[donor], shapes.psi_error[donor], pool.max() + 1
        )
        pooled.psi[sparse], pooled.error[sparse] = psi[pool[sparse]], error[pool[sparse]]
        pooled.share[sparse] = 1
    return pooled


@np.errstate(all="ignore")
def mean_correction(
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
    between = np.where(donors >= LEAST_PEERS, between, np.fmax(mean**2, between * (donors > 1)))
    weights = 1 / (variance + between[pool])
    return total(psi * weights) / total(weights), np.sqrt(between + 1 / total(weights))


def _medians(pool: np.ndarray, values: np.ndarray, pools: int) -> np.ndarray:
    size = np.bincount(pool, minlength=pools)
    start = np.cumsum(size) - size
    middle = np.minimum([start + (size - 1) // 2, start + size // 2], len(pool) - 1)
    return np.column_stack(
        [column[np.lexsort((column, pool))][middle].mean(axis=0) for column in values.T]
    )
