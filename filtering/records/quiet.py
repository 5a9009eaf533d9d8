"""Where a cell's noise is taken from: a run without pulses, or the quiet parts of its records."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .binning import bin_means
from .pulse import Outline, shifted
from .search import Sighting, adc_step
from .spectrum import (
    SHORTEST_SPECTRUM,
    Noise,
    best_covariance,
    spread,
    stationary_noise,
    undisturbed,
)

#: A first sample that holds more than this share of the pulse's height is not quiet.
LEAKAGE = 0.015


@dataclass(frozen=True)
class Quiet:
    """A cell's noise, and where it is from.

    Attributes
    ----------
    samples
        The start and stop of the part of the records, or None for a run of noise.
    count
        The number of samples in all.
    """

    noise: Noise
    samples: tuple[int, int] | None
    count: int


def noise_of_run(records: np.ndarray, length: int, step: float) -> Quiet:
    """Return the noise in records of `length` samples, from records (m, any) without pulses."""
    return _quiet(_cut(records, 2 * length), None, length, step)


def covariance_of(
    quiet: Quiet, edges: np.ndarray, run: np.ndarray | None, length: int
) -> np.ndarray:
    """Return the covariance of the bins.

    It is stationary, unless a run of noise, with records of the pulses' `length`, shows that the
    noise depends on the place in the record.
    """
    noise = quiet.noise
    if run is None or run.shape[1] != length:
        return noise.covariance(edges)
    run = run.astype(float)
    values = bin_means(run[undisturbed(run, adc_step(run))] - noise.pedestal, edges)
    return best_covariance(noise.covariance(edges), values)


def noise_of_records(
    records: np.ndarray,
    seen: Sighting,
    pulse: np.ndarray,
    marks: Outline,
    step: float,
    chosen: tuple[int, int] | None,
) -> Quiet:
    """Return the noise of the samples before the pulses, or of the `chosen` ones.

    Where few samples precede the pulse and many follow it, those serve instead, less the mean
    pulse's tail, provided that they are as quiet.
    """
    length, span = records.shape[1], marks.end - marks.onset
    longest = max(4 * span, 256)  # Of shorter stretches, fewer are lost to a dark count.
    if chosen:
        return _quiet(_cut(records[:, chosen[0] : chosen[1]], longest), chosen, length, step)
    earliest = max(min(int(seen.shifts.min()), 0), -(marks.onset // 2))
    stop = marks.onset + earliest
    stop = max(1, stop - min(marks.rise, stop // 4))
    late_enough = np.delete(np.arange(len(records)), seen.rows[seen.shifts < earliest])
    before, tops = records[late_enough, :stop], records[late_enough, marks.peak]
    sizes = abs(tops - np.median(before))
    if stop < 4 and len(before) >= 100 and spread(sizes) > 20 * spread(before):
        before = before[sizes <= np.median(sizes)]  # So near, the foot of a large pulse shows.
    found = _quiet(_cut(before, longest), (0, stop), length, step)

    start, end = marks.end + marks.rise, length - max(int(seen.shifts.max()), 0)
    if stop >= span or end - start < max(2 * stop, SHORTEST_SPECTRUM) or len(seen.rows) < 10:
        return found
    aligned = shifted(records[seen.rows], seen.shifts)
    centred, shape = aligned - aligned.mean(axis=1, keepdims=True), pulse - pulse.mean()
    heights = centred @ shape / (shape @ shape)
    tail = heights @ (aligned - found.noise.pedestal)[:, start:end] / (heights @ heights)
    after = aligned[:, start:end] - np.outer(heights, tail)
    after += (after - after.mean()) * (
        np.sqrt(len(after) / (len(after) - 1)) - 1
    )  # The tail's fit.
    other = _quiet(_cut(after, longest), (start, end), length, step)
    ours, theirs = (q.noise.variance_within(stop) for q in (found, other))
    return other if theirs <= 1.3 * ours else found


def _cut(records: np.ndarray, longest: int) -> np.ndarray:
    """Return the records cut into equal stretches, of between one and two times `longest`."""
    parts = max(1, records.shape[1] // longest)
    size = records.shape[1] // parts
    return records[:, : parts * size].reshape(-1, size)


def _quiet(
    stretches: np.ndarray, samples: tuple[int, int] | None, length: int, step: float
) -> Quiet:
    stretches = stretches[undisturbed(stretches, step)]
    return Quiet(stationary_noise(stretches, length, step), samples, stretches.size)


def begins_quietly(aligned: np.ndarray, marks: Outline) -> bool:
    """Whether records (k, L) begin before their pulses do.

    A flat stretch as long as the rise shows it. Without one, the first sample must be seen not
    to follow the pulse's height, which takes pulses of different heights.
    """
    if marks.onset >= max(3, marks.rise):
        return True
    first, top = aligned[:, 0], aligned[:, marks.peak]
    heights = abs(top - first)
    if len(aligned) < 20 or spread(heights) < 0.1 * np.median(heights):
        return marks.onset >= 3
    order = np.argsort(top, kind="stable")
    low, high = order[: len(order) // 3], order[-(len(order) // 3) :]
    change, lever = (np.median(x[high]) - np.median(x[low]) for x in (first, top))
    error = 1.25 * spread(first) * np.sqrt(2 / len(low))
    return bool(marks.onset and abs(change) < max(LEAKAGE * lever, 3 * error) < 0.2 * lever)
