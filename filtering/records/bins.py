"""Choosing the window of a long record, and the bins that lose least of what it tells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .pulse import Outline, slope
from .spectrum import Noise

#: A shorter window holds fewer other pulses, and is taken if its noise is within this of the best.
TOLERANCE = 1.01
#: The windows that are tried reach this many lengths of the pulse to either side of it.
MARGINS = (0.25, 1, 3, 9, np.inf)
#: What a gain in the precision of the time counts for, beside one in that of the amplitude.
TIME_WEIGHT = 0.2


@dataclass(frozen=True)
class Bins:
    """N + 1 edges, and the noise of the amplitude that they give with time and pedestal fitted."""

    edges: np.ndarray
    amplitude_noise: float


def choose_bins(
    pulse: np.ndarray, marks: Outline, noise: Noise, room: tuple[int, int], count: int
) -> Bins:
    """Return `count` bins on the shortest window within `room` that does as well as any."""
    windows, span = [], max(marks.end - marks.onset, count)
    for margin in MARGINS:
        start = int(np.clip(marks.onset - margin * span, room[0], room[1] - count))
        stop = int(np.clip(marks.end + margin * span, start + count, room[1]))
        windows.append((start, stop))
    tried = [bins_on(window, pulse, marks, noise, count) for window in dict.fromkeys(windows)]
    best = min(bins.amplitude_noise for bins in tried)
    return next(bins for bins in tried if bins.amplitude_noise <= TOLERANCE * best)


def bins_on(
    window: tuple[int, int], pulse: np.ndarray, marks: Outline, noise: Noise, count: int
) -> Bins:
    """Return `count` bins on a window.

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
    rounding = 1e-13 * variances.max()

    edges, factor = [0, size], np.zeros((count - 1, size + 1))
    fixed = _graded(size, marks.edge - start, marks.rise, count // 2)
    gg = gt = tt = 1e-300  # The information on the amplitude, on both, and on the time.
    for column in range(count - 1):
        left = np.maximum(unknown, rounding)
        if column < len(fixed):
            j = fixed[column]
        else:
            on_time = tt + timing**2 / left
            on_amplitude = gg + signal**2 / left - (gt + signal * timing / left) ** 2 / on_time
            merit = on_amplitude * on_time**TIME_WEIGHT
            merit[edges] = -np.inf
            j = int(merit.argmax())
        edges.append(j)
        with_j = (variances + variances[j] - variances[abs(place - j)]) / 2
        with_j += share * (share[j] * variances[-1] - with_whole[j]) - share[j] * with_whole
        root = np.sqrt(left[j])
        factor[column] = (with_j - factor[:column, j] @ factor[:column]) / root
        g, t = signal[j] / root, timing[j] / root
        gg, gt, tt = gg + g * g, gt + g * t, tt + t * t
        signal, timing = signal - g * factor[column], timing - t * factor[column]
        unknown = unknown - factor[column] ** 2
    return Bins(start + np.sort(edges), float(max(gg - gt * gt / tt, 1e-300) ** -0.5))


def _graded(size: int, edge: int, rise: int, count: int) -> list[int]:
    """Return about `count` places inside a window, whose spacing grows with the way from `edge`."""
    before, after = np.arcsinh(np.array([-edge, size - edge]) / (rise / 2))
    steps = np.linspace(before, after, count + 2)[1:-1]
    places = np.rint(edge + rise / 2 * np.sinh(steps)).astype(int)
    return np.unique(places[(places > 0) & (places < size)]).tolist()
