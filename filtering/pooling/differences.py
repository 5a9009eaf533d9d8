"""How the mean pulse T₀ of a cell differs from a model that it shares, as N numbers.

The numbers are the change at the samples, for a pulse at the usual time. Between the samples the
change is smooth, apart from what is a change of height, time or width: that follows the pulse.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..sums.blocks import in_blocks
from ..template import spline
from ..template.arrays import filled, quotient, widened
from ..template.draw import ModelDraw, fit_drawn
from ..template.learning.equations import Design
from ..template.learning.from_draw import sum_drawn
from ..template.learning.known import Known
from ..template.learning.misfit import median_excess
from ..template.learning.sums import ModelSums, phases_seen, symmetric
from ..template.templates import MEANS, Templates
from .peers import Peers, Posterior, enough_of

#: What no event has measured gets this share of the information of all the rest.
UNMEASURED = 1e-6


class Differences(NamedTuple):
    """What the events of n cells say, each cell on its own.

    `values` (n, N) and their `covariance` (n, N, N) mean something where `measured`.
    """

    values: np.ndarray
    covariance: np.ndarray
    measured: np.ndarray

    def take(self, rows: np.ndarray) -> Differences:
        return Differences(*(part[rows] for part in self))

    def posterior(self) -> Posterior | None:
        """Return the best estimate of every cell, given the others; None if none is measured."""
        if not len(rows := np.flatnonzero(self.measured)):
            return None
        peers, n = Peers.of(*self.take(enough_of(rows))[:2]), len(self.measured)
        alone = np.tile(peers.mean, (n, 1)), np.tile(peers.covariance, (n, 1, 1))
        found = Posterior(*alone, share=np.ones(n), unlike=np.zeros(n, bool))
        for whole, part in zip(found, peers.posterior(*self.take(rows)[:2]), strict=True):
            whole[rows] = part
        return found


def of_draw(base: Templates, known: Known, draw: ModelDraw) -> Differences:
    """Return the differences that drawn pulses show. A cell that misfits keeps its pulses."""

    def solve(block: slice) -> Differences:
        model, pulses = base[block], draw.pulses(block)
        threshold = known[block].threshold(model)
        excess = median_excess(model, fit_drawn(model.tables(threshold), pulses))
        model = replace(model, excess=np.fmax(model.excess, excess))
        return of_sums(model, sum_drawn(model, pulses, threshold)[1])

    parts = in_blocks(solve, len(base), draw.values_each())
    return Differences(*map(np.concatenate, zip(*parts, strict=True)))


def of_sums(base: Templates, sums: ModelSums) -> Differences:
    """Return the differences that the sums under some bases show."""
    n, size = base.times.shape
    measured = (sums.used > 0) & (sums.information[:, :, 0].sum(axis=1) > 0)
    found = Differences(np.zeros((n, size)), np.zeros((n, size, size)), measured)
    rows = np.flatnonzero(found.measured)

    def solve(block: slice) -> None:
        some = rows[block]
        found.values[some], found.covariance[some] = _solve(base[some], sums.take(some))

    if len(rows):
        in_blocks(solve, len(rows), sums.information.shape[1] * size * base.curves.shape[2] // 4)
    return found._replace(
        measured=measured & np.isfinite(found.covariance.sum(axis=2) + found.values).all(axis=1)
    )


def moved(model: Templates, change: np.ndarray) -> Templates:
    """Return the models with T₀ changed by these values (n, N)."""
    if not change.any():
        return model

    def of_block(block: slice) -> np.ndarray:
        return change[block, None] @ _basis(model[block]).mT

    curves = np.concatenate(in_blocks(of_block, len(model), change[0].size * model.curves.shape[2]))
    return replace(model, curves=model.curves + widened(curves, model.curves.shape[1:]))


def _solve(base: Templates, sums: ModelSums) -> tuple[np.ndarray, np.ndarray]:
    """Solve the normal equations of T₀ for a change of N values, with no prior."""
    arrivals, information = phases_seen(base, sums)
    weights, (_, count, width) = information[:, :, 0], base.curves.shape
    design, basis = Design.of(base, arrivals, weights), _basis(base)
    design = Design(design.effect @ basis[:, None], design.unseen @ basis)
    matrix = design.matrices(weights[:, None])[:, 0]
    # The scale, time and level, which no event can tell, are held as firmly as any other change.
    trace = np.einsum("nii->n", matrix)
    firmness = np.column_stack([weights.sum(axis=1), weights.sum(axis=1), trace])
    matrix += (design.unseen * firmness[:, :, None]).mT @ design.unseen
    matrix += UNMEASURED * trace[:, None, None] * np.eye(matrix.shape[1])
    covariance = np.linalg.inv(matrix)
    values = (sums.gradient[:, :1, :width] @ basis @ covariance)[:, 0]

    # Each event's fit takes up the part of the difference that lies along the modes.
    latent = symmetric(sums.latent[:, 0], count)
    mean_z = quotient(latent[:, :1, MEANS:], latent[:, :1, :1], 0)
    modes = base.modes(np.arange(len(base)), base.times - base.usual_time[:, None])
    return values + (mean_z @ modes)[:, 0], covariance + modes.mT @ modes / sums.used[:, None, None]


def _basis(model: Templates) -> np.ndarray:
    """Return the coefficients (n, K, N) of the change of T₀ that each number stands for."""
    times, (n, size) = model.times - model.usual_time[:, None], model.times.shape
    every = np.arange(n)

    def pulse_like(at: np.ndarray) -> np.ndarray:
        slope = model.shape(every, at, None, 1) * model.spacing[:, None]
        late = (at - times.mean(axis=1, keepdims=True)) / np.ptp(times, axis=1, keepdims=True)
        return np.stack([model.shape(every, at), slope, late * slope], axis=1)

    # Most cells of a pool have the same times and knots.
    _, first, same = np.unique(
        np.hstack([times, model.knots]), axis=0, return_index=True, return_inverse=True
    )
    same = same.ravel()
    units = spline.through(times[first], np.tile(np.eye(size), (len(first), 1, 1)))
    smooth = spline.evaluate(times[first], units, every[: len(first)], model.knots[first])
    smooth, at_samples = spline.through(model.knots[first], smooth)[same], filled(pulse_like(times))
    missed = spline.through(model.knots, filled(pulse_like(model.knots))) - at_samples @ smooth
    return (smooth + np.linalg.pinv(at_samples, 1e-3) @ missed).mT
