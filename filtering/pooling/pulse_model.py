"""One pulse model for the cells of a pool, of which each has its own mean pulse.

The pool's model is learned once, from its cells' drawn pulses together. It has the terms, the
knots and the variation. Each cell's events are summed under it, and the sums say how that cell's
T₀ differs at the N sample times. `Peers` then weighs those differences as it does a fixed Ψ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..sums.blocks import in_blocks
from ..sums.cell_sums import Arrays
from ..template import spline
from ..template.arrays import filled, quantiles, quotient
from ..template.draw import ModelDraw, fit_drawn, places_for
from ..template.learning.distribution import with_q2_table
from ..template.learning.from_draw import DrawnPulses
from ..template.learning.known import Known
from ..template.learning.sums import ModelSums
from ..template.templates import Templates
from .differences import Differences, moved, of_draw, of_sums
from .peers import enough_of, pools_in

#: With ``--pool``, a cell with this many pulses learns a model of its own all the same. That is
#: about where its terms and modes stop improving.
RICH = 1000
#: A pool's model is learned from this many of its cells, or from as many as it takes to fill the
#: draw. So many also tell the spread of the cells that have a model of their own.
TEACHING_CELLS = 200
#: The model is learned again without the differences between the cells, if these add this share to
#: the Q² of its pulses. They would pass for variation from pulse to pulse.
NOTICEABLE = 0.05


@dataclass(frozen=True)
class Pool:
    """The cells of one pool, as rows of some `Known`, before their events are summed.

    Attributes
    ----------
    sharing, bases, moved
        The cells that take the pool's model; that model in each; and by how much (n, N) its T₀ has
        been moved towards the cell's drawn pulses.
    others
        How some of the cells with a model of their own differ from the pool's.
    unlike
        The cells that differ too much to share it.
    """

    sharing: np.ndarray
    bases: Templates
    moved: np.ndarray
    others: Differences
    unlike: np.ndarray


class Shared(NamedTuple):
    """The published models of the `rows` that share one.

    `error` is (n, N), `share` is that of `Posterior`, and `unlike` lists further rows.
    """

    rows: np.ndarray
    model: Templates
    error: np.ndarray
    share: np.ndarray
    unlike: np.ndarray


class _Common(NamedTuple):
    """The model of a pool, as one row, and the predicted shape (N,) of the cell it was made for."""

    model: Templates
    shape: np.ndarray

    def for_cells(self, known: Known) -> Templates:
        """Return the model for these cells, with their noise, sample times and prediction."""
        every, cells = np.arange(len(known)), known.cells
        model = replace(self.model[0 * every].with_noise(cells.covariance), times=known.times)
        retimed = (known.times != self.model.times).any(axis=1)
        if retimed.any() and not self.model.arrival[0]:  # Its knots must be the cell's samples.
            values = spline.evaluate(model.knots, model.curves, every, known.times)
            slope = filled(cells.derivative, model.slope)
            curves = spline.through(known.times, values)
            model = replace(model, knots=known.times, curves=curves, slope=slope)
        if known.settings.flat:
            return model
        scale = cells.shape @ self.shape / (self.shape @ self.shape)
        predicted = filled(quotient(cells.shape, scale[:, None]) - self.shape)
        return moved(model, np.where(retimed[:, None], 0, predicted))


def learn_pools(known: Known, draw: ModelDraw, seen: np.ndarray, free: np.ndarray) -> list[Pool]:
    """Learn the model of each pool in which some cells need it.

    `seen` counts each cell's pulses, and `free` marks the cells that are bound to no earlier model.
    """
    settings = known.settings
    needy = free & (seen < max(settings.min_events, RICH * settings.pool))
    members = [
        rows
        for rows in pools_in(known.cells.pool, np.ones(len(known), bool))
        if needy[rows].any() and len(rows) > 1 and seen[rows].sum() >= settings.min_events
    ]
    if not members:
        return []
    places = max(places_for(len(members), known.times.shape[1]), draw.places)
    teaching = [
        _teaching_cells(known, rows, seen.clip(max=draw.places), places) for rows in members
    ]
    typical = _typical(known, teaching)
    merged, cells = zip(*(_merged_draw(draw, rows, places) for rows in teaching), strict=True)
    common = _learn(typical, merged)
    alike = [
        _made_alike(one, known[rows], draw.take(rows), *both)
        for one, rows, *both in zip(common, teaching, merged, cells, strict=True)
    ]
    if any(new is not old for new, old in zip(alike, merged, strict=True)):
        common = _learn(typical, alike)
    pools = [
        _pool(one, known, draw, rows[needy[rows]], own[~needy[own]])
        for one, rows, own in zip(common, members, teaching, strict=True)
        if one.model.present[0]
    ]
    return [pool for pool in pools if pool]


def _pool(
    common: _Common, known: Known, draw: ModelDraw, needy: np.ndarray, others: np.ndarray
) -> Pool | None:
    """Take a first step from the drawn pulses, so that each cell's events fit their base."""
    rows = np.concatenate([needy, others])
    bases = common.for_cells(known[rows])
    own = of_draw(bases, known[rows], draw.take(rows))
    if (found := own.posterior()) is None:
        return None
    is_needy = np.arange(len(rows)) < len(needy)
    like = is_needy & ~found.unlike
    bases, theirs = moved(bases[like], found.mean[like]), own.take(~is_needy)
    return Pool(rows[like], bases, found.mean[like], theirs, rows[found.unlike])


def _teaching_cells(known: Known, rows: np.ndarray, drawn: np.ndarray, places: int) -> np.ndarray:
    """Return enough of a pool's cells to fill a draw, those of the most usual noise first."""
    rows = rows[drawn[rows] > 0]
    noise = np.log(known.cells[rows].sigma)
    rows = rows[np.argsort(abs(noise - np.median(noise)), kind="stable")]
    needed = max(TEACHING_CELLS, int(np.searchsorted(drawn[rows].cumsum(), places)) + 1)
    return enough_of(np.sort(rows[: max(needed, len(rows) // 2)]), needed)


def _typical(known: Known, teaching: list[np.ndarray]) -> Known:
    """Return a cell for each pool: that of the median sample times, with the mean noise."""
    middle = [rows[np.argsort(known.times[rows, 0])[len(rows) // 2]] for rows in teaching]
    typical = known[np.array(middle)]
    noise = np.array([known.cells.covariance[rows].mean(axis=0) for rows in teaching])
    cells, rough = (replace(own, covariance=noise) for own in (typical.cells, typical.rough))
    return replace(typical, cells=cells, rough=rough)


def _merged_draw(draw: ModelDraw, rows: np.ndarray, places: int) -> tuple[ModelDraw, np.ndarray]:
    """Return the draw that some cells would have given as one, and each pulse's index in `rows`."""
    hashes = draw.hashes[rows].ravel()
    best = np.argsort(hashes)[-places:]
    cell, place = np.divmod(best, draw.places)
    merged = ModelDraw(
        np.zeros((1, places), np.uint64),
        np.zeros((1, places, draw.sample.shape[2]), draw.sample.dtype),
        np.zeros((1, places)),
    )
    merged.hashes[0, -len(best) :] = hashes[best]
    merged.sample[0, -len(best) :] = draw.sample[rows[cell], place]
    return merged, np.pad(cell, (places - len(best), 0))


def _learn(typical: Known, draws: Sequence[ModelDraw]) -> list[_Common]:
    draw = ModelDraw(*map(np.concatenate, zip(*draws, strict=True)))
    models = typical.learn(draw, complete=(draw.hashes == 0).any(axis=1))
    return [_Common(models[[i]].trimmed(), typical.cells.shape[i]) for i in range(len(models))]


def _made_alike(
    common: _Common, known: Known, draw: ModelDraw, merged: ModelDraw, cell: np.ndarray
) -> ModelDraw:
    """Return the `merged` draw of some cells, less what each pulse's `cell` differs by.

    The unlike cells are left out. It is the same object if neither makes a difference.
    """
    if not common.model.present[0]:
        return merged
    bases = common.for_cells(known)
    if (found := of_draw(bases, known, draw).posterior()) is None:
        return merged
    model = moved(bases, found.mean)
    records, taken = merged.sample[0].astype(float), (merged.hashes[0] > 0) & ~found.unlike[cell]
    fitted = model.fit(cell, records)
    times = model.times[cell] - (filled(fitted.time) * model.arrival[cell])[:, None]
    surplus = model.shape(cell, times) - common.model.shape(0 * cell, times)
    surplus *= filled(fitted.amplitude * taken)[:, None]
    added = ((surplus @ common.model.whitener[0]) ** 2).sum()
    if added < NOTICEABLE * common.model.ndf[0] * taken.sum() and not found.unlike.any():
        return merged
    hashes = merged.hashes * taken
    order = np.argsort(hashes[0])
    sample = (records - surplus).astype(merged.sample.dtype)
    return ModelDraw(hashes[:, order], sample[None, order], merged.order)


def with_shared_bases(base: Templates, pools: list[Pool]) -> Templates:
    """Return the models under which events are summed, with the pool's where a cell shares it."""
    if not pools:
        return base
    rows = np.concatenate([pool.sharing for pool in pools])
    return base.with_rows(rows, Templates.join([pool.bases for pool in pools])).trimmed()


def shared_models(
    pools: list[Pool], known: Known, base: Templates, sums: ModelSums, draw: ModelDraw
) -> Shared | None:
    """Return the sharing cells' models with their posterior T₀, from the sums under `base`."""
    parts = [part for pool in pools if (part := _shared(pool, known, base, sums, draw))]
    if not parts:
        return None
    rows, models, *rest = zip(*parts, strict=True)
    return Shared(np.concatenate(rows), Templates.join(list(models)), *map(np.concatenate, rest))


def with_peer_columns(columns: Arrays, rows: np.ndarray, shared: Shared) -> Arrays:
    """Return the columns of a detector with what the models owe to their peers, not the shapes.

    `rows` are those in the detector of the `Known` that `shared` counts in.
    """
    columns = columns | {
        n: columns[n].copy() for n in ("peer_share", "unlike_peers") if n in columns
    }
    share = columns["peer_share"]
    share[rows[np.isfinite(share[rows]) & (columns["terms"][rows] != "fixed")]] = 0
    share[rows[shared.rows]] = shared.share
    if "unlike_peers" in columns:
        columns["unlike_peers"][rows[shared.rows]] = False
        columns["unlike_peers"][rows[shared.unlike]] = True
    return columns


def _shared(
    pool: Pool, known: Known, base: Templates, sums: ModelSums, draw: ModelDraw
) -> Shared | None:
    rows = pool.sharing
    model, own_sums = base[rows], sums.take(rows)
    own = of_sums(model, own_sums)
    own = own._replace(values=own.values + pool.moved)
    everyone = Differences(*map(np.concatenate, zip(own, pool.others, strict=True)))
    if (found := everyone.posterior()) is None:
        return None
    mean, covariance, share, unlike = (part[: len(rows)] for part in found)
    known, draw = known[rows], draw.take(rows)
    model = _with_common_q2_table(moved(model, mean - pool.moved), known, draw)
    model = _with_own_times(model, own_sums.used, known, draw)
    error = np.sqrt(np.einsum("nii->ni", covariance))
    return Shared(rows, model, error, share, np.concatenate([pool.unlike, rows[unlike]]))


def _with_common_q2_table(model: Templates, known: Known, draw: ModelDraw) -> Templates:
    """Where Q² is no χ², measure its law on the pulses of all cells, each under its own T₀."""
    every, places = np.arange(len(model)), places_for(1, model.times.shape[1])
    merged, cell = _merged_draw(draw, every, places)
    if not (taken := merged.hashes[0] > 0).any():
        return model
    pulses, one = merged.sample[:, taken].astype(float), known[:1]
    drawn = DrawnPulses(
        pulses, one.threshold(model[:1]), np.array([not taken.all()]), one.prediction
    )
    fitted = model.fit(cell[taken], pulses[0]).reshape(1, -1)
    return replace(model, q2_table=with_q2_table(model[:1], drawn, fitted).q2_table[0 * every])


def _with_own_times(model: Templates, used: np.ndarray, known: Known, draw: ModelDraw) -> Templates:
    """Give the cells with enough events their own usual time. The others keep the pool's."""
    rows = np.flatnonzero((used >= known.settings.min_events / 2) & model.timed)
    typical, events = model.typical.copy(), model.events.copy()

    def measure(block: slice) -> None:
        some = rows[block]
        tables = model[some].tables(known[some].threshold(model[some]))
        times = quantiles(fit_drawn(tables, draw.pulses(some)).time, 0.1, 0.5, 0.9).T
        typical[some], events[some] = filled(times, typical[some]), used[some]

    if len(rows):
        in_blocks(measure, len(rows), draw.values_each())
    return replace(model, typical=typical, events=events)
