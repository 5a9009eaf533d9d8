"""Learning a model from the drawn pulses of each cell, in memory, one term after another."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import event_kernel as kernel
from .. import spline
from ..templates import MEANS, Templates
from ..weights import chi2_median, outlier_cut
from .knots import guide_on_knots, with_new_knots
from .sums import fit_drawn
from .update import improve

MOST_MODES = 16
#: The pulses of a cell are dealt into at most this many bands of amplitude.
MOST_BANDS = 24
#: The misfit that all pulses of a band share is variation only below this fraction of the pulse.
LARGEST_REMAINDER = 0.03
#: The modes take it in by degrees, lest a few far pulses own them.
MOST_LENIENT = 5.0
#: A mode needs this many events.
EVENTS_PER_MODE = 6
#: While it is learned, no mode is left to explain less than this share, lest it die out too soon.
WEAKEST = 0.05


@dataclass(frozen=True)
class Drawn:
    """The drawn pulses of n cells.

    Attributes
    ----------
    pulses
        (n, places, N), NaN in the free places.
    threshold
        (n,): in amplitude.
    is_all
        (n,): whether no other events will be summed under the model.
    guide
        The templates from which roughness is measured; cells without one measure it from zero.
    """

    pulses: np.ndarray
    threshold: np.ndarray
    is_all: np.ndarray
    guide: Templates

    def __getitem__(self, rows: np.ndarray) -> Drawn:
        return Drawn(self.pulses[rows], self.threshold[rows], self.is_all[rows], self.guide[rows])


def quantiles(values: np.ndarray, shares: list[float]) -> np.ndarray:
    """Return quantiles (n, shares) of the rows, leaving out NaN; NaN for a row without values."""
    last = np.maximum(np.isfinite(values).sum(axis=1, keepdims=True) - 1, 0)
    return np.take_along_axis(np.sort(values), np.rint(last * shares).astype(int), axis=1)


@np.errstate(all="ignore")
def misfit(model: Templates, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the κ that gives the median Q² of a χ², and which events are then no outliers.

    It is a weighted median, so that it needs no start: it makes the weights and the cut fit
    while the template is still far off.
    """
    power, ndf = fitted[..., kernel.AMPLITUDE] ** 2, model.ndf[:, None]
    q2 = fitted[..., kernel.Q2] * (1 + (model.excess * model.variation)[:, None] * power)
    each = (q2 / chi2_median(ndf) - 1) / power
    capped = np.minimum(power, 4 * model.amplitudes[:, 1:2] ** 2)
    order = np.argsort(each) + each.shape[1] * np.arange(len(each))[:, None]
    excess, good = model.excess[:, None], np.isfinite(each)
    for _ in range(2):
        below = np.where(good, capped / (1 + excess * capped), 0).take(order).cumsum(axis=1)
        middle = (below < below[:, -1:] / 2).sum(axis=1, keepdims=True)
        excess = np.fmax(each.take(np.take_along_axis(order, middle, axis=1)), 0)
        good = q2 < outlier_cut(ndf) * (1 + excess * power)
    return excess[:, 0], good


def amplitude_bands(amplitudes: np.ndarray, bands: np.ndarray | int) -> np.ndarray:
    """Deal each row's events into equally full bands of rising amplitude; NaN goes past them."""
    ranks = np.empty(amplitudes.shape, np.int64)
    np.put_along_axis(ranks, np.argsort(amplitudes), np.arange(amplitudes.shape[1]), axis=1)
    count = np.isfinite(amplitudes).sum(axis=1, keepdims=True)
    return np.where(ranks < count, ranks * bands // np.maximum(count, 1), np.max(bands))


def band_medians(values: np.ndarray, band: np.ndarray, bands: int) -> np.ndarray:
    """Return the medians (n, bands) of values that are not negative; NaN for an empty band."""
    # The bits of such a number rise with it, so one sort orders by band and then by value.
    keys = np.sort(band << 32 | values.astype(np.float32).view(np.uint32))
    first = band + (bands + 1) * np.arange(len(band))[:, None]
    counts = np.bincount(first.ravel(), minlength=len(band) * (bands + 1)).reshape(len(band), -1)
    middle = (counts.cumsum(axis=1) - (counts + 1) // 2)[:, :bands].clip(max=band.shape[1] - 1)
    medians = np.take_along_axis(keys, middle, axis=1).astype(np.uint32).view(np.float32)
    return np.where(counts[:, :bands] > 0, medians, np.nan).astype(float)


@np.errstate(all="ignore")
def leniency_of(model: Templates, fitted: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return by how much pulses of each event's amplitude fit worse than this κ allows, or 1.

    With it, an outlier is one among pulses of its own size. Without it, the fit would settle on
    the strongest line of a spectrum and reject the very pulses that show the non-linearity.
    """
    amplitude, ndf = fitted[..., kernel.AMPLITUDE], model.ndf[:, None]
    q2 = fitted[..., kernel.Q2] * (1 + (model.excess * model.variation)[:, None] * amplitude**2)
    count, widening = np.isfinite(q2).sum(axis=1, keepdims=True), 1 + excess[:, None] * amplitude**2
    bands = (count // 16).clip(4, MOST_BANDS)
    band = amplitude_bands(amplitude, bands)
    ratio = band_medians(q2 / widening, band, int(bands.max())) / chi2_median(ndf)
    ratio = np.where(np.log(ratio) > 4 * np.sqrt(np.pi / ndf * bands / count), ratio, 1)
    ratio = np.take_along_axis(np.pad(ratio, ((0, 0), (0, 1)), constant_values=1), band, axis=1)
    # What the polynomial leaves may become variation. A band of piled-up pulses must not.
    limit = (LARGEST_REMAINDER * amplitude / fitted[..., kernel.ERROR]) ** 2 / chi2_median(ndf)
    for_modes = np.where(ratio > limit, 1, ratio.clip(max=MOST_LENIENT))
    return np.where((model.ranks > 0)[:, None], for_modes, ratio)


@np.errstate(all="ignore")
def surveyed(model: Templates, drawn: Drawn, nonlinear: np.ndarray) -> Templates:
    """Return the models with the times and amplitudes of their pulses, and knots to suit."""
    fitted, _ = fit_drawn(model, drawn.pulses, drawn.threshold)
    sizes = np.nan_to_num(
        quantiles(fitted[..., kernel.AMPLITUDE], [0, 0.02, 0.5, 0.98, 1]), nan=1.0
    )
    # A pulser shows no non-linearity, and its amplitudes' scatter must not pass for one.
    amplitudes = np.where(sizes[:, 3:4] > 1.05 * sizes[:, 1:2], sizes[:, ::2], sizes[:, 2:3])
    model, found = replace(model, amplitudes=amplitudes), np.isfinite(fitted[..., kernel.Q2])
    excess, good = misfit(model, fitted)
    if len(rows := np.flatnonzero(nonlinear & (good.mean(axis=1) < 0.99 * found.mean(axis=1)))):
        allowed = leniency_of(model[rows], fitted[rows], excess[rows])
        allowed *= 1 + excess[rows, None] * fitted[rows, :, kernel.AMPLITUDE] ** 2
        good[rows] = fitted[rows, :, kernel.Q2] < outlier_cut(model.ndf[rows])[:, None] * allowed
    times = np.where(good, fitted[..., kernel.TIME], np.nan).clip(*model.arrivals.T[::3, :, None])
    times = np.nan_to_num(quantiles(times, [0.002, 0.1, 0.5, 0.9, 0.998])) * model.arrival[:, None]
    spread, spacing = times[:, 3] - times[:, 1], model.spacing
    margin = np.where(drawn.is_all, 0.1, 0.3) * spread + 0.05 * spacing
    early, late = times[:, 0] - margin, times[:, 4] + margin
    # A pulse that is later or earlier than any that was seen still has to be found.
    further = np.maximum(max(2, model.times.shape[1] / 6) * spacing, spread / 2)
    arrivals = np.stack([early - further, early, late, late + further], axis=1)
    model = replace(
        model, excess=excess, arrivals=arrivals * model.arrival[:, None], typical=times[:, 1:4]
    )
    return with_new_knots(model)


@np.errstate(all="ignore")
def iterate(
    model: Templates,
    drawn: Drawn,
    due: np.ndarray,
    most: int,
    damping: float = 0.0,
    lenient: bool = False,
    terms: np.ndarray | None = None,
) -> tuple[Templates, np.ndarray, np.ndarray]:
    """Improve the cells that are `due` until a step is well within their statistical error.

    Returns
    -------
    model, unsettled, significant
        The last is (n, R): which modes are stronger than noise would make one.
    """
    guide, rows = guide_on_knots(drawn.guide, model), np.flatnonzero(due)
    curves, excess = model.curves.copy(), model.excess.copy()
    model = replace(model, curves=curves, excess=excess)
    significant = np.zeros((len(model), curves.shape[1] - MEANS), bool)
    leniency = np.ones(drawn.pulses.shape[:2])
    if lenient and len(rows):
        fitted, _ = fit_drawn(model[rows], drawn.pulses[rows], drawn.threshold[rows])
        leniency[rows] = leniency_of(model[rows], fitted, excess[rows])
    for _ in range(most):
        if not len(rows):
            break
        some = model[rows]
        fitted, sums = fit_drawn(
            some, drawn.pulses[rows], drawn.threshold[rows], kernel.SUM, leniency[rows]
        )
        update = improve(some, sums, guide[rows], damping, None if terms is None else terms[rows])
        damping, ndf = 0.0, some.ndf[:, None]
        curves[rows], power = update.model.curves, some.amplitudes[:, 1] ** 2
        # κ was measured before the step, so what the step gains is taken off it.
        before, after = (1 + kappa * power for kappa in (some.excess, misfit(some, fitted)[0]))
        gained = before * (update.gain / sums.used + update.absorbed.clip(0)) / some.ndf
        after = np.fmax(after - 0.8 * np.nan_to_num(gained), after / 4).clip(1)
        excess[rows] = (after - 1) / power

        # Marchenko and Pastur's edge: the largest eigenvalue that noise alone gives.
        ratio = (
            ndf * sums.totals[:, kernel.WEIGHT2, None] / sums.totals[:, kernel.WEIGHT, None] ** 2
        )
        edge = 2.2 * np.sqrt(ratio) + ratio
        significant[rows] = update.explained > edge / (1 + edge)
        lift = np.minimum(WEAKEST, edge / 4) / np.maximum(update.explained, 1e-3)
        curves[rows, MEANS:] *= np.nan_to_num(np.sqrt(lift).clip(1), nan=1)[:, :, None]

        narrowing = abs(np.log(after / before))
        if lenient and len(eased := np.flatnonzero(leniency[rows].max(axis=1) > 1)):
            former = leniency[rows[eased]]
            leniency[rows[eased]] = leniency_of(some[eased], fitted[eased], excess[rows[eased]])
            narrowing[eased] += abs(np.log(leniency[rows[eased]] / former)).max(axis=1)
        allowed = np.where(some.ranks > 0, 0.3, 1.0) * update.freedom + 3
        rows = rows[(update.gain > allowed) | (narrowing > 0.2)]
    return model, np.isin(np.arange(len(model)), rows), significant


def train(start: Templates, drawn: Drawn) -> Templates:
    """Learn the `terms` of the starting templates, of which only T₀ is used."""
    terms, every = start.terms, start.present
    model = replace(start, terms=terms & [True, False, False], curves=start.curves[:, :MEANS])
    model = surveyed(model, drawn, terms[:, 1])
    model, due, _ = iterate(model, drawn, every, 3, damping=0.3, terms=terms)
    # Times that were measured with a poor template have to be measured again.
    due |= model.arrivals[:, 2] - model.arrivals[:, 1] > 1.5 * model.spacing
    for _ in range(3):
        if len(rows := np.flatnonzero(due)):
            some = surveyed(model[rows], drawn[rows], terms[rows, 1])
            some, due[rows], _ = iterate(some, drawn[rows], every[rows], 4, terms=terms[rows])
            model = model.with_rows(rows, some)
    model, _, _ = iterate(replace(model, terms=terms), drawn, terms[:, 1], 10, lenient=True)

    events = np.isfinite(drawn.pulses[..., 0]).sum(axis=1)
    surplus = model.excess * model.amplitudes[:, 1] ** 2
    varies = model.variation & (surplus * np.sqrt(events * model.ndf / 2) > 2)
    if len(rows := np.flatnonzero(varies)):
        model = model.with_rows(rows, _with_modes(model[rows], drawn[rows], events[rows]))
    return _within_amplitudes_seen(model, drawn)


@np.errstate(all="ignore")
def _with_modes(model: Templates, drawn: Drawn, events: np.ndarray) -> Templates:
    """Seed as many modes as may be, let them grow, and drop those that noise could have made."""
    n, _, width = model.curves.shape
    ranks = np.minimum((model.ndf - 1).clip(1, MOST_MODES), events // EVENTS_PER_MODE)
    number, along = np.arange(ranks.max())[:, None], np.arange(width)
    share = along / (model.knot_counts[:, None, None] + 1)
    seeds = np.cos(np.pi * (number + 2.3) * share + number) * (share <= 1)
    seeds *= number < ranks[:, None, None]
    times = model.times - model.usual_time[:, None]
    white = spline.evaluate(model.knots, seeds, np.arange(n), times) @ model.whitener
    size = np.sqrt(model.excess + model.amplitudes[:, 1] ** -2)[:, None] / np.sqrt(
        np.vecdot(white, white)
    )
    seeds *= np.nan_to_num(size, posinf=0)[:, :, None]
    model = replace(model, curves=np.concatenate([model.curves[:, :MEANS], seeds], axis=1))

    model, _, _ = iterate(model, drawn, ranks > 0, 2, lenient=True)
    model, _, significant = iterate(model, drawn, ranks > 0, 20, lenient=True)
    model.curves[:, MEANS:] *= significant[:, :, None]
    return iterate(model, drawn, (significant.sum(axis=1) < ranks) & drawn.is_all, 2)[0]


@np.errstate(all="ignore")
def _within_amplitudes_seen(model: Templates, drawn: Drawn) -> Templates:
    """Hold T constant beyond the pulses that were used, or a little further if more will come."""
    fitted, _ = fit_drawn(model, drawn.pulses, drawn.threshold)
    good = fitted[..., kernel.SCALED_Q2] < outlier_cut(model.ndf)[:, None]
    seen = quantiles(np.where(good, fitted[..., kernel.AMPLITUDE], np.nan), [0, 0.1, 0.9, 1])
    more, (before, reference, after) = ~drawn.is_all, model.amplitudes.T
    low = np.fmin(np.maximum(seen[:, 0] - more * (seen[:, 1] - seen[:, 0]), 0), reference)
    high = np.fmax(seen[:, 3] + more * (seen[:, 3] - seen[:, 2]), reference)
    stretch = np.nan_to_num((high - low) / (after - before), posinf=0)[:, None]
    curves = model.curves[:, : MEANS + model.ranks.max(initial=0)].copy()
    curves[:, 1:MEANS] *= (stretch ** [1, 2])[:, :, None]
    amplitudes = np.stack([low, reference, high], axis=1)
    typical = quantiles(np.where(good, fitted[..., kernel.TIME], np.nan), [0.1, 0.5, 0.9])
    found = {"amplitudes": amplitudes, "typical": np.nan_to_num(typical)}
    return replace(model, curves=curves, events=good.sum(axis=1) * 1.0, **found)
