"""The compiled sums that teach a pulse model. Each event is fitted as in `event_fit`, then added.

An event's pulse is √g·Σ φ_c·curve_c, which is linear in the curves. Its *features* φ are
A/√g·(1, u, u²) for the mean curves and z for the modes. `sums.ModelSums` describes the sums.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...compiled.jit import borrowed, compiled, inlined
from ...compiled.simd import add_to, constant, load, store
from ..event_fit import (
    Fitted,
    Linear,
    Modes,
    Varied,
    fit_variation,
    is_selected,
    iterate_time,
    report,
    rough_fit,
    variance_scale,
)
from ..nodes import MEANS, MOST_NODES, Nodes, Tables, Width, begin_cell, dot, whitened

#: The weights are those of Student's t with this ν. They cost Gaussian pulses a few percent of
#: their precision, and leave no pulse more say than a few usual ones have.
STUDENT = 8.0
#: In the sums that size the variation, no pulse counts as higher than this many reference ones.
HIGHEST_SAY = 2.0
#: Pulses that misfit alike have at most this many times the usual say in the modes. So the modes
#: grow into a misfit over several steps, and a few far pulses cannot take them over at once.
WIDEST_FOR_MODES = 5.0

#: How a cell's events are summed. `sums.rules_of` fills it in.
RULE = np.dtype(
    [
        ("early", float),  # Only events that arrive from `early` to `late` are summed,
        ("late", float),
        ("phases", np.int64),  # at so many evenly spaced times,
        ("per_phase", float),  # whose distance has this inverse.
        ("excess", float),  # κ of a cell without `variation`, or 0.
        ("outlier_cut", float),
        ("consistency", float),  # Makes up for the weights on Gaussian pulses.
    ]
)
#: Sums over the used events of a cell, with w Student's weight and c = g/(1 + κ·g), held at
#: `HIGHEST_SAY`. The first six are those of format version 2.
TOTALS = np.dtype(
    [
        ("found", float),  # The events in the range of times, outliers included.
        ("used", float),
        ("weight", float),  # w·c,
        ("weight2", float),  # and its square.
        ("excess_score", float),  # Their ratio is the Newton step in κ.
        ("excess_information", float),
        ("student", float),  # w.
        ("size_score", float),  # Their ratio is the Newton step in log g, as the modes see it.
        ("size_information", float),
        ("photon_score", float),  # The same two times x = d log g/d photon_share,
        ("photon_overlap", float),
        ("photon_information", float),  # and the second times x².
    ]
)


class Sums(NamedTuple):
    """The arrays of `sums.ModelSums`, with the totals as `TOTALS`."""

    totals: Any  # Records of `TOTALS`.
    gradient: np.ndarray
    information: np.ndarray
    latent: np.ndarray


class Scratch(NamedTuple):
    """The work space of the sums.

    Attributes
    ----------
    features
        φ of one event.
    gradient, touched
        One cell's gradient by the rows of `Nodes.curves`, and the nodes at which it has one.
    """

    features: np.ndarray
    gradient: np.ndarray
    touched: np.ndarray


class Weighed(NamedTuple):
    """Student's weight of an event, its Q² over the misfit allowed, and the factor on its noise."""

    weight: float
    q2: float
    inflation: float


def empty_scratch(nodes: Nodes) -> Scratch:
    features = np.zeros(len(nodes.curves) // MOST_NODES)
    return Scratch(features, np.empty_like(nodes.curves), np.zeros(MOST_NODES, bool))


@inlined
def weigh(cell: Any, rule: Any, varied: Varied, local_misfit: float) -> Weighed:
    """Judge an event by the misfit that is usual at its amplitude.

    In a cell without modes that misfit counts as noise. Elsewhere it is left for them to learn.
    """
    misfit = local_misfit * (1 + rule.excess * varied.scale)
    q2 = varied.q2 / misfit
    weight = (STUDENT + cell.ndf) / (STUDENT + q2)
    if cell.rank:
        return Weighed(weight * min(WIDEST_FOR_MODES / misfit, 1.0), q2, varied.inflation)
    return Weighed(weight, q2, varied.inflation * misfit)


@inlined
def set_features(scratch: Scratch, modes: Modes, cell: Any, fit: Linear, varied: Varied) -> int:
    """Set φ, and return how many features there are."""
    feature = fit.amplitude / np.sqrt(varied.scale)
    for c in range(MEANS):
        scratch.features[c] = feature
        feature *= fit.u
    for c in range(cell.rank):
        scratch.features[MEANS + c] = modes.z[c]
    return MEANS + cell.rank if cell.rank else cell.means


@inlined
def add_totals(
    total: Any, cell: Any, rule: Any, fit: Linear, varied: Varied, own: Weighed
) -> float:
    """Add to the sums that give κ. Return the event's weight in them."""
    held = variance_scale(cell, min(fit.amplitude, HIGHEST_SAY * cell.reference))
    weight = own.weight * held / (1 + (cell.excess + rule.excess) * held)
    q2 = varied.q2 * varied.inflation / own.inflation
    total.used += 1
    total.student += own.weight
    total.weight += weight
    total.weight2 += weight * weight
    total.excess_score += weight * (rule.consistency * q2 - cell.ndf)
    total.excess_information += weight * cell.ndf * varied.scale / own.inflation
    return weight


@inlined
def add_growth(
    total: Any, modes: Modes, cell: Any, rule: Any, fit: Linear, varied: Varied, own: Weighed
) -> None:
    """Add to the sums that tell how the size of the modes grows with the amplitude."""
    score = expected = observed = 0.0
    for c in range(cell.rank):
        measured, square = 1 - modes.covariance[c, c], rule.consistency * modes.z[c] ** 2
        score += own.weight * (square - measured)
        expected += own.weight * measured * measured
        observed += own.weight * measured * square
    information = max(expected, observed)  # Either alone overshoots where the model is poor.
    x = fit.amplitude * (cell.reference - fit.amplitude) / varied.scale
    total.size_score += score
    total.size_information += information
    total.photon_score += x * score
    total.photon_overlap += x * information
    total.photon_information += x * x * information


@inlined
def add_gradient(
    scratch: Scratch,
    modes: Modes,
    count: int,
    consistency: float,
    fit: Linear,
    varied: Varied,
    own: Weighed,
    width: Width,
) -> None:
    """Add the gradient of the event's log-likelihood by each curve to the four nodes about it."""
    for node in range(fit.place.node, fit.place.node + 4):
        if not scratch.touched[node]:
            scratch.touched[node] = True
            for c in range(count):
                store(scratch.gradient, c * MOST_NODES + node, 0, constant(0.0, width))
    per_noise = own.weight / own.inflation
    pull = consistency * np.sqrt(varied.scale) * per_noise * varied.residual
    for c in range(count):
        gradient = scratch.features[c] * pull
        for k in range(count - MEANS if c >= MEANS else 0):  # z itself is uncertain.
            doubt = varied.scale * per_noise * modes.covariance[c - MEANS, k]
            gradient = gradient - doubt * load(modes.vectors, k, 0, width)
        for q in range(4):
            at = c * MOST_NODES + fit.place.node + q
            add_to(scratch.gradient, at, 0, fit.place.weights[q] * gradient)


@inlined
def add_moments(
    sums: Sums,
    slot: int,
    scratch: Scratch,
    modes: Modes,
    count: int,
    rule: Any,
    tau: float,
    weights: tuple[float, float, float],
) -> None:
    """Add the expected φφᵀ to `information` and `latent`, and the covariance of z to `latent`.

    The three `weights` are for these three sums.
    """
    for_information, for_moments, for_covariance = weights
    position = (tau - rule.early) * rule.per_phase
    phase = min(int(position), rule.phases - 2)
    later = for_information * (position - phase)
    earlier, following = sums.information[slot, phase], sums.information[slot, phase + 1]
    moments, covariances = sums.latent[slot, 0], sums.latent[slot, 1]
    for c in range(MEANS, count):
        scratch.features[c] *= np.sqrt(rule.consistency)
    pair = np.uint64(0)
    for c in range(count):
        for k in range(c + 1):
            product = scratch.features[c] * scratch.features[k]
            if k >= MEANS:
                product += modes.covariance[c - MEANS, k - MEANS]
                covariances[pair] += for_covariance * modes.covariance[c - MEANS, k - MEANS]
            moments[pair] += for_moments * product
            earlier[pair] += (for_information - later) * product
            following[pair] += later * product
            pair += np.uint64(1)


@compiled
def flush_gradient(
    gradient: np.ndarray, scratch: Scratch, nodes: Nodes, cell: Any, width: Width
) -> None:
    """Turn the gradient by the nodes into one by the coefficients: `build_node`, transposed."""
    for node in range(cell.intervals + 3):
        if not scratch.touched[node]:
            continue
        scratch.touched[node] = False
        for c in range(MEANS + cell.rank if cell.rank else cell.means):
            by_node = load(scratch.gradient, c * MOST_NODES + node, 0, width)
            for i in range(len(nodes.whitener)):
                by_sample = dot(load(nodes.whitener, i, 0, width), by_node)
                for q in range(4):
                    at = np.uint64(nodes.starts[node, i] + q)
                    gradient[c, at] += by_sample * nodes.weights[node, i, q]


class Events(NamedTuple):
    """Records (e, N) to be summed.

    Attributes
    ----------
    order
        Lists those that count, cell after cell.
    rows, slots
        Each event's row in the tables, and in the sums.
    local_misfit
        By how much pulses of its amplitude fit worse than the model allows, or 1.
    """

    order: np.ndarray
    rows: np.ndarray
    slots: np.ndarray
    records: np.ndarray
    local_misfit: np.ndarray


@compiled
def sum_events(
    tables: Tables,
    rules: Any,
    events: Events,
    nodes: Nodes,
    modes: Modes,
    scratch: Scratch,
    found: Fitted,
    sums: Sums,
    width: Width,
) -> None:
    """Fit the events into `found`, but for the pedestal, and add all but outliers to the sums."""
    tables, rules, events, nodes = borrowed((tables, rules, events, nodes))
    modes, scratch, found, sums = borrowed((modes, scratch, found, sums))
    stop = 0
    while stop < len(events.order):
        begin, row, slot = stop, events.rows[events.order[stop]], events.slots[events.order[stop]]
        while stop < len(events.order) and events.slots[events.order[stop]] == slot:
            stop += 1
        cell, rule, total = tables.cells[row], rules[row], sums.totals[slot]
        if cell.knots < 2:
            continue
        begin_cell(nodes, tables, row, width)
        for event in events.order[begin:stop]:
            record = whitened(nodes, events.records, event, width)
            tau, amplitude, hopeful = rough_fit(nodes, tables, row, record, width)
            if not hopeful:
                continue
            fit = iterate_time(nodes, tables, row, record, tau, amplitude, width)
            if not is_selected(nodes, cell, fit):
                continue
            varied = fit_variation(nodes, modes, cell, record, fit, width)
            report(found, event, nodes, cell, fit, varied)
            if not (rule.early <= fit.tau <= rule.late and fit.amplitude > 0):
                continue
            total.found += 1
            own = weigh(cell, rule, varied, events.local_misfit[event])
            if not own.q2 < rule.outlier_cut:
                continue
            count = set_features(scratch, modes, cell, fit, varied)
            say = add_totals(total, cell, rule, fit, varied, own)
            add_growth(total, modes, cell, rule, fit, varied, own)
            add_gradient(scratch, modes, count, rule.consistency, fit, varied, own, width)
            weights = own.weight * varied.scale / own.inflation, own.weight, say
            add_moments(sums, slot, scratch, modes, count, rule, fit.tau, weights)
        flush_gradient(sums.gradient[slot], scratch, nodes, cell, width)
