"""Choosing the window of a long record, and the bins that lose least of what it tells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .crowding import Crowding, core
from .pulse import Outline, slope
from .spectrum import Noise

#: A shorter window holds fewer other pulses, and is taken if its noise is within this of the best.
TOLERANCE = 1.002
#: The windows that are tried reach this many lengths of the pulse to either side of it.
MARGINS = (0.25, 1, 3, 9, np.inf)
#: A window may let other pulses into this share of the records. Beyond it, each per cent of the
#: records weighs as much as this many per cent of the amplitude's noise.
FEW_LOST, COST_OF_LOSS = 0.02, 6.0
#: The most that one bin over a sharp corner may add to the noise.
CORNER_COST = 1.03
#: What a gain in the precision of the time counts for, beside one in that of the amplitude.
TIME_WEIGHT = 0.2


@dataclass(frozen=True)
class Bins:
    """N + 1 edges, and the noise of the amplitude that they give with time and pedestal fitted."""

    edges: np.ndarray
    amplitude_noise: float


def choose_bins(
    pulse: np.ndarray,
    marks: Outline,
    noise: Noise,
    room: tuple[int, int],
    count: int,
    crowding: Crowding | None = None,
) -> Bins:
    """Return `count` bins on the shortest window within `room` that does as well as any.

    A window holds the whole pulse, unless that would let other pulses into many records.
    """

    def inside(start: float, stop: float) -> tuple[int, int]:
        start = int(np.clip(start, room[0], room[1] - count))
        return start, int(np.clip(stop, start + count, room[1]))

    span = max(marks.end - marks.onset, count)
    windows = [inside(marks.onset - m * span, marks.end + m * span) for m in MARGINS]
    least = core(marks, len(pulse))
    unavoidable = crowding.share(inside(*least)) if crowding else 0.0

    def lost(window: tuple[int, int]) -> float:
        return max(crowding.share(window) - unavoidable - FEW_LOST, 0) if crowding else 0.0

    if lost(windows[0]):
        doublings = int(np.log2(span / marks.rise)) + 1
        margins = marks.rise * (2.0 ** np.arange(0, doublings, 0.5) - 1)
        windows = [inside(least[0] - m / 2, least[1] + m) for m in margins] + windows
    tried = {window: bins_on(window, pulse, marks, noise, count) for window in set(windows)}
    costs = {w: bins.amplitude_noise * (1 + COST_OF_LOSS * lost(w)) for w, bins in tried.items()}
    good = [window for window in windows if costs[window] <= TOLERANCE * min(costs.values())]
    return tried[min(good, key=lambda window: window[1] - window[0])]


def with_whole_corner(
    bins: Bins, pulse: np.ndarray, marks: Outline, noise: Noise, height: float
) -> Bins:
    """Return bins of which one spans the rise, if its foot is too sharp to interpolate.

    Single samples at a corner depend on the arrival time in a way that no curve through them
    follows, and the filter gives them large weights, so the amplitude would depend on it too.
    Their sum hardly does. `height` is that of a typical pulse.
    """
    window, count = (int(bins.edges[0]), int(bins.edges[-1])), len(bins.edges) - 1
    # A cubic misses the point midway between two samples by 3/128 of the fourth difference.
    missed = 3 / 128 * height * abs(np.diff(pulse[max(marks.onset - 4, 0) : marks.edge + 3], 4))
    whole = marks.onset - 2, marks.edge + int((pulse[marks.edge :] >= 0.8).argmax())
    if (
        missed.max(initial=0) <= noise.roughness / np.sqrt(2)
        or np.ptp(window) - np.ptp(whole) < count
    ):
        return bins
    merged = bins_on(window, pulse, marks, noise, count, whole)
    return merged if merged.amplitude_noise <= CORNER_COST * bins.amplitude_noise else bins


def bins_on(
    window: tuple[int, int],
    pulse: np.ndarray,
    marks: Outline,
    noise: Noise,
    count: int,
    whole: tuple[int, int] | None = None,
) -> Bins:
    """Return `count` bins on a window, one of which is `whole` if that is given.

    Half of the edges are fine on the pulse's rise and ever coarser away from it, so that Q² sees
    every part. Each of the others is put where it lowers the noise of the fit most.

    An edge at j adds one number to what is known: the sum of the samples up to j. So this is
    forward selection in a regression, and a Cholesky factor that grows by a column with each edge
    gives the gain of all candidates at once, in N²·L steps.
    """
    start, size = window[0], window[1] - window[0]
    place = np.arange(size + 1)
    share, variances = place / size, noise.sum_variance[: size + 1]
    # Each sum is taken less its share of the whole window's, which the pedestal uses up.
    with_whole = (variances + variances[-1] - variances[::-1]) / 2
    sums = np.cumsum(np.stack([pulse, slope(pulse)])[:, start : window[1]], axis=1)
    sums = np.pad(sums, ((0, 0), (1, 0)))
    signal, timing = sums - share * sums[:, -1:]
    unknown = variances - 2 * share * with_whole + share**2 * variances[-1]
    rounding = 500 * np.finfo(float).eps * variances.max()

    edges, factor = [0, size], np.zeros((count - 1, size + 1))
    fixed = _graded(size, marks.edge - start, marks.rise, count // 2)
    barred = np.zeros(size + 1, bool)
    if whole is not None:
        first, last = np.clip(np.subtract(whole, start), 0, size)
        barred[first + 1 : last] = True
        fixed = sorted({first, last, *(j for j in fixed if not barred[j])} - {0, size})
    barred[edges] = True
    # The information on the amplitude, on both, and on the time. A start above 0 can be divided by.
    gg = gt = tt = np.finfo(float).tiny
    for column in range(count - 1):
        left = np.maximum(unknown, rounding)
        if column < len(fixed):
            j = fixed[column]
        else:
            on_time = tt + timing**2 / left
            on_amplitude = gg + signal**2 / left - (gt + signal * timing / left) ** 2 / on_time
            merit = on_amplitude * on_time**TIME_WEIGHT
            merit[barred] = -np.inf
            j = int(merit.argmax())
        edges.append(j)
        barred[j] = True
        with_j = (variances + variances[j] - variances[abs(place - j)]) / 2
        with_j += share * (share[j] * variances[-1] - with_whole[j]) - share[j] * with_whole
        root = np.sqrt(left[j])
        factor[column] = (with_j - factor[:column, j] @ factor[:column]) / root
        g, t = signal[j] / root, timing[j] / root
        gg, gt, tt = gg + g * g, gt + g * t, tt + t * t
        signal, timing = signal - g * factor[column], timing - t * factor[column]
        unknown = unknown - factor[column] ** 2
    information = float(gg - gt * gt / tt)
    return Bins(start + np.sort(edges), information**-0.5 if information > 0 else np.inf)


def _graded(size: int, edge: int, rise: int, count: int) -> list[int]:
    """Return about `count` places inside a window, whose spacing grows with the way from `edge`."""
    before, after = np.arcsinh(np.array([-edge, size - edge]) / (rise / 2))
    steps = np.linspace(before, after, count + 2)[1:-1]
    places = np.rint(edge + rise / 2 * np.sinh(steps)).astype(int)
    return np.unique(places[(places > 0) & (places < size)]).tolist()
