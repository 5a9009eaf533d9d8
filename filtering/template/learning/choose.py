"""``--model auto``: which terms help a cell, on pulses that did not teach them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .. import event_kernel as kernel
from ..templates import Templates
from ..weights import outlier_cut
from .sums import fit_drawn
from .train import Drawn, quantiles, train

#: Each half has at most this many pulses.
MOST_IN_HALF = 512
#: A term helps if it lowers −2·log L by this many standard errors, and by this much an event.
SIGNIFICANCE, LEAST_GAIN = 3.0, 0.1
#: Times that spread by more than this, in samples, are taken for arrival times unless that hurts:
#: the first where `variation` could stand in for `arrival`, the second in any case.
SMALL_SPREAD, WIDE_SPREAD = 0.05, 0.25

#: Returns the starting templates of some rows, for the given terms.
Starts = Callable[[np.ndarray, np.ndarray], Templates]


class Score(NamedTuple):
    """Each event's −2·log L and what its fitted time adds, (n, events); and the times' spread."""

    loss: np.ndarray
    price: np.ndarray
    outlier: np.ndarray
    q2: np.ndarray
    spread: np.ndarray

    def take(self, rows: np.ndarray) -> Score:
        return Score(*(array[rows] for array in self))


@np.errstate(all="ignore")
def held_out(start: Templates, drawn: Drawn) -> Score:
    """Learn from each half of the pulses, and score the other half."""
    n, half = len(start), min(drawn.pulses.shape[1] // 2, MOST_IN_HALF)
    twice = np.tile(np.arange(n), 2)
    halves = drawn.pulses[:, -2 * half :: 2], drawn.pulses[:, 1 - 2 * half :: 2]
    teachers = Drawn(np.concatenate(halves), drawn.threshold[twice], twice < 0, drawn.guide[twice])
    model = train(start[twice], teachers)
    fitted, _ = fit_drawn(model, np.concatenate(halves[::-1]), teachers.threshold)
    q2, error = fitted[..., kernel.Q2], fitted[..., kernel.TIME_ERROR]
    outlier = q2 > outlier_cut(model.ndf)[:, None]
    low, high = quantiles(np.where(outlier, np.nan, fitted[..., kernel.TIME]), [0.16, 0.84]).T
    width, usual_error = (high - low) / 2, quantiles(error, [0.5])[:, 0]
    loss = q2 + fitted[..., kernel.LOG_DET]
    # A fitted time takes up misfit as a mode does, so `arrival` has to pay a mode's price for it.
    price = np.log1p((width[:, None] / error) ** 2) + (not model.fitted.time)
    price = np.where(model.timed[:, None], price, 0)
    spread = np.sqrt(np.fmax(width**2 - 4 * usual_error**2, 0)) / model.spacing
    loss, price, outlier, q2 = (np.hstack([a[:n], a[n:]]) for a in (loss, price, outlier, q2))
    return Score(loss, price, outlier, q2, np.minimum(spread[:n], spread[n:]))


@np.errstate(all="ignore")
def advantage(richer: Score, plainer: Score, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean gain of an event and its standard error. No event counts beyond `limit`."""
    gain = (plainer.loss - richer.loss).clip(-limit[:, None], limit[:, None])
    gain[richer.outlier & plainer.outlier] = 0
    count = np.isfinite(gain).sum(axis=1)
    mean = np.nansum(gain, axis=1) / count
    return mean, np.sqrt(np.nansum((gain - mean[:, None]) ** 2, axis=1)) / (count - 1)


@np.errstate(all="ignore")
def choose_terms(starts: Starts, drawn: Drawn, doubted: bool = True) -> np.ndarray:
    """Return the terms (n, 3) that help. All are tried together, then dropped one by one.

    Unless the fixed shape is `doubted` already, cells in which it gives a fair mean Q² keep it.
    """
    n = len(drawn.pulses)
    terms, rows = np.zeros((n, 3), bool), np.arange(n)
    plain = starts(rows, terms)
    fixed, limit = held_out(plain, drawn), outlier_cut(plain.ndf)
    if not doubted:
        count = np.isfinite(fixed.q2).sum(axis=1)
        surplus = np.nansum(fixed.q2, axis=1) / count / plain.ndf - 1
        rows = rows[~(surplus < 4 / count + 2.3 * np.sqrt(2 / plain.ndf / count))]
    if not len(rows):
        return terms
    terms[rows] = True
    best = held_out(starts(rows, terms[rows]), drawn[rows])
    hopeful = (advantage(best, fixed.take(rows), limit[rows])[0] > 0) | (best.spread > WIDE_SPREAD)
    terms[rows[~hopeful]] = False
    rows, best = rows[hopeful], best.take(hopeful)
    some = drawn[rows]
    for term in (2, 1, 0) if len(rows) else ():
        fewer = terms[rows] & (np.arange(3) != term)
        other = held_out(starts(rows, fewer), some)
        pair = [s._replace(loss=s.loss + s.price) if term == 0 else s for s in (best, other)]
        gain, error = advantage(pair[0], pair[1], limit[rows])
        helps = gain > np.maximum(SIGNIFICANCE * error, LEAST_GAIN)
        if term == 0:
            spreads = best.spread > np.where(terms[rows, 2], SMALL_SPREAD, WIDE_SPREAD)
            helps |= spreads & ~(gain < -np.maximum(SIGNIFICANCE * error, plain.ndf[rows] / 4))
        terms[rows, term] = helps
        for kept, new in zip(best, other, strict=True):
            kept[~helps] = new[~helps]
    return terms
