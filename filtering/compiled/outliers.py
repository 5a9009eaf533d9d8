"""The per-event kernels of outlier rejection. `kernels` has the conventions."""

import numpy as np

from .jit import compiled, prefetch
from .kernels import AHEAD, Length
from .simd import add_to, load, total

#: The two sidebands, in multiples of the cut on Q²: from 1 to NEAR, and from FAR to 2·FAR.
NEAR, FAR = 2.0, 3.0


@compiled
def add_sidebands(
    size: Length,
    count: int,
    slots: np.ndarray,
    rows: np.ndarray,
    pulses: np.ndarray,
    amplitudes: np.ndarray,
    q2: np.ndarray,
    cuts: np.ndarray,
    limits: np.ndarray,
    weighted: bool,
    sidebands: np.ndarray,
) -> None:
    """Add z·s of the events in each sideband. `cut_bias.hidden_outliers` reads the sums."""
    n = len(size)
    for i in range(count):
        row, squared = np.uint64(rows[i]), amplitudes[i] ** 2
        cut = cuts[row, 0] + cuts[row, 1] * squared
        if not cut < q2[i] <= 2 * FAR * cut or NEAR * cut < q2[i] <= FAR * cut:
            continue
        weight = min(squared - limits[row, 0], limits[row, 1]) if weighted else 1.0
        start = n * (q2[i] > NEAR * cut)
        add_to(sidebands, slots[i], start, weight / amplitudes[i] * load(pulses, i, 0, size))


@compiled
def draw_pulses(
    size: Length,
    count: int,
    slots: np.ndarray,
    pulses: np.ndarray,
    mixers: np.ndarray,
    hashes: np.ndarray,
    sample: np.ndarray,
) -> None:
    """Keep each cell's events with the highest hashes. Place 0 has the lowest; 0 means free.

    The hash is of the samples, so the draw does not depend on the order of the events. Its upper
    bits come from the ratio of two weighted sums of them, without the last digits, so the draw
    does not depend on the unit of the samples either. The lower bits only break ties.
    """
    n, places = len(size), hashes.shape[1]
    values = np.empty((count, 2))
    for i in range(count):
        s = load(pulses, i, 0, size)
        values[i, 1] = total(load(mixers, 1, 0, size) * s)
        values[i, 0] = total(load(mixers, 0, 0, size) * s) / values[i, 1]
    bits = values.view(np.uint64)
    for i in range(count):
        upper, lower = _mix(bits[i, 0] >> np.uint64(16)), _mix(bits[i, 1])
        bits[i, 0] = (upper << np.uint64(24)) | (lower >> np.uint64(40)) | np.uint64(1)
    for i in range(count):
        prefetch(hashes, slots[i + AHEAD], 1)
        slot, value = np.uint64(slots[i]), bits[i, 0]
        if value <= hashes[slot, 0]:
            continue
        lowest = value
        for place in range(1, places):
            lowest = min(lowest, hashes[slot, np.uint64(place)])
        at = np.uint64(0)
        if lowest < value:
            for place in range(1, places):
                at = max(at, np.uint64(place * (hashes[slot, np.uint64(place)] == lowest)))
            hashes[slot, 0] = lowest
            for j in range(n):
                sample[slot, 0, j] = sample[slot, at, j]
        hashes[slot, at] = value
        for j in range(n):
            sample[slot, at, j] = pulses[i, j]


@compiled
def _mix(value: np.uint64) -> np.uint64:
    value *= np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(32))) * np.uint64(0xD1342543DE82EF95)
    return value ^ (value >> np.uint64(29))
