"""Whether a finished model's Q² is a χ², and its table of quantiles where it is not.

Nothing here changes the model to make Q² look like a χ². Many modes fit few pulses better than
they will fit new ones, so such a cell is judged on pulses that were left out of the learning.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import bdtrc, logit, ndtr

from ..draw import spectrum_position
from ..q2_law import TABLE_P_VALUES, TABLE_ROWS, q2_quantile
from ..templates import MEANS, Fitted, Templates
from .from_draw import DrawnPulses, iterate
from .misfit import EACH, SIGNIFICANCE, are_single, follows_chi2

#: With fewer events than this to a mode, each of so many folds is judged by a model that has
#: taken so many steps without it. Three steps forget nine tenths of what a pulse taught.
AMPLE, FOLDS, FORGETTING = 100, 5, 4
#: Q² is no χ² if the sizes of the modes are beyond this p-value in more pulses, by the second
#: number. Student's t with three degrees of freedom puts 2 to 3% there.
TOLERATED_ALONG_MODES = (0.002, 0.008)
#: Modes that are so many times as large are as good as free. A pulse whose p-value is still below
#: the second number then holds something else, such as a second pulse.
FREE_MODES, BESIDE_MODES = 30.0, 0.05
#: A table's median at each amplitude is that of at least so many neighbours. Its other quantiles
#: are from at least the second number, and from this share of all pulses.
FOR_MEDIAN, FOR_QUANTILES, SHARE_FOR_QUANTILES = 7, 200, 0.25
#: In the estimate of the tail, no pulse counts as more than e² times the last quantile measured.
FARTHEST = 2.0
#: Fewer single pulses than this give no table.
FEWEST_FOR_TABLE = 20


def with_q2_table(model: Templates, drawn: DrawnPulses, fitted: Fitted) -> Templates:
    """Give a `q2_table` to the cells whose single pulses, with these fits, follow no χ²."""
    wanted = np.zeros(len(model), bool)
    if len(rows := np.flatnonzero(model.ranks > 0)):
        wanted[rows] = has_tails_along_modes(model[rows], drawn[rows], fitted.take(rows))
    if len(few := np.flatnonzero((model.ranks > 1) & (model.events < AMPLE * model.ranks))):
        fitted = fitted._replace(q2=fitted.q2.copy())
        fitted.q2[few] = left_out_q2(model[few], drawn[few])
    single = are_single(model, fitted) & (fitted.amplitude > 0) & (fitted.q2 > 0)
    amplitude = np.where(single, fitted.amplitude, np.nan)
    wanted |= ~follows_chi2(model.ndf, amplitude, fitted.q2)
    rows = np.flatnonzero(wanted & (single.sum(axis=1) >= FEWEST_FOR_TABLE))
    tables = np.zeros((len(model), TABLE_ROWS if len(rows) else 0, 1 + len(TABLE_P_VALUES)))
    for row in rows:
        tables[row] = q2_table(amplitude[row, single[row]], fitted.q2[row, single[row]])
    return replace(model, q2_table=tables)


def left_out_q2(model: Templates, drawn: DrawnPulses) -> np.ndarray:
    """Return each pulse's Q² (n, places) under a model that has learned on without it."""
    n, places, _ = drawn.pulses.shape
    copies = np.arange(n).repeat(FOLDS)
    left_out = np.arange(places)[::-1] % FOLDS == np.tile(np.arange(FOLDS), n)[EACH]
    every = drawn[copies]
    others = replace(every, pulses=np.where(left_out[:, :, None], np.nan, every.pulses))
    folds = iterate(model[copies], others, FORGETTING, fewest=FORGETTING).model
    q2 = every.fit(replace(folds, excess=model.excess[copies])).q2
    return np.where(left_out, q2, 0).reshape(n, FOLDS, places).sum(axis=1)


def has_tails_along_modes(model: Templates, drawn: DrawnPulses, fitted: Fitted) -> np.ndarray:
    """Whether too many pulses lie far out along the modes, and fit well in every other way.

    Such tails hardly show in the bulk of Q², which the noise fills, and in its tail they cannot be
    told from pile-up. But pile-up does not keep to the modes.
    """
    curves = model.curves.copy()
    curves[:, MEANS:] *= FREE_MODES
    beside = drawn.fit(replace(model, curves=curves)).q2
    plain = beside < q2_quantile(model.ndf - model.ranks, BESIDE_MODES)[EACH]
    p_value, tolerated = TOLERATED_ALONG_MODES
    far = plain & (fitted.q2 - beside > q2_quantile(model.ranks, p_value)[EACH])
    events, found = plain.sum(axis=1), far.sum(axis=1)
    beyond_chance = bdtrc(found - 1, events, p_value + tolerated / 2) < ndtr(-SIGNIFICANCE)
    return beyond_chance & (found > (p_value + tolerated) * events)


def q2_table(amplitude: np.ndarray, q2: np.ndarray) -> np.ndarray:
    """Return the table of one cell, from its single pulses. `q2_law` describes it."""
    order = np.argsort(amplitude, kind="stable")
    amplitude, level = amplitude[order], np.log(q2[order])
    position, wanted = spectrum_position(amplitude[None])[0], np.linspace(0, 1, TABLE_ROWS)
    heights, distance = np.interp(wanted, position, amplitude), abs(position - wanted[EACH])
    near = np.maximum(np.sort(distance)[:, FOR_MEDIAN - 1], wanted[1])
    medians = np.array([np.median(level[own]) for own in distance <= near[EACH]])

    scatter = level - np.interp(amplitude, heights, medians)
    count = min(max(FOR_QUANTILES, int(SHARE_FOR_QUANTILES * len(level))), len(level))
    first = (np.searchsorted(amplitude, heights) - count // 2).clip(0, len(level) - count)
    neighbours = scatter[first[EACH] + np.arange(count)]
    measured = np.quantile(neighbours, 1 - TABLE_P_VALUES[:-1], axis=1).T
    # The last quantile is too rare to be counted. It follows from Hill's estimate of the power
    # with which the tail falls.
    beyond = (neighbours - measured[:, -1:]).clip(0, FARTHEST).mean(axis=1) / TABLE_P_VALUES[-2]
    last = measured[:, -1] - beyond * np.diff(logit(TABLE_P_VALUES))[-1]
    return np.column_stack([heights, np.exp(medians[EACH] + np.column_stack([measured, last]))])
