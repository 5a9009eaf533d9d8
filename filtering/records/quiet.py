"""Where a cell's noise is taken from: a run without pulses, or the quiet parts of its records."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .binning import bin_means
from .coherent import take_tails
from .pulse import Outline, shifted
from .search import Arrivals, adc_step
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
#: Other samples serve as noise if their variance is at most this many times that before the pulse.
AS_QUIET = 1.3
#: Quiet samples are cut into stretches of at least this many, and four lengths of the pulse. Of
#: shorter stretches, fewer are lost to a dark count.
STRETCH = 256
#: It takes this many records to learn a cell's noise from anything but the samples before a pulse.
FEWEST_RECORDS = 10
#: Records count as empty if their mean holds less than this share of their variance.
FAINT = 0.02


@dataclass(frozen=True)
class Quiet:
    """A cell's noise, and where it is from.

    Attributes
    ----------
    samples
        The start and stop of the part of the records, or None for a run of noise.
    count
        The number of samples in all.
    before
        The start and stop of the samples that are quiet in every record, or None likewise.
    """

    noise: Noise
    samples: tuple[int, int] | None
    count: int
    before: tuple[int, int] | None = None


def noise_of_run(records: np.ndarray, length: int, step: float) -> Quiet:
    """Return the noise in records of `length` samples, from records (m, any) without pulses."""
    stretches = _cut(records, 2 * length)
    stretches = stretches[undisturbed(stretches, step)]
    return Quiet(stationary_noise(stretches, length, step), None, stretches.size)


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
    arrivals: Arrivals,
    empty: np.ndarray,
    pulse: np.ndarray,
    marks: Outline,
    step: float,
    chosen: tuple[int, int] | None,
) -> Quiet:
    """Return the noise of the samples before the pulses, or of the `chosen` ones.

    If those are fewer than the pulse is long, longer stretches serve instead, provided that they
    are as quiet: the records in the rows `empty`, or else the samples after the pulse.
    """
    length, span = records.shape[1], marks.end - marks.onset

    def quiet(stretches: np.ndarray, start: int) -> Quiet:
        tails, stretches = (
            take_tails(stretches, start, length) if start == first else (None, stretches)
        )
        samples = start, start + stretches.shape[1]
        stretches = _cut(stretches, max(4 * span, STRETCH))
        stretches = stretches[undisturbed(stretches, step)]
        noise = replace(stationary_noise(stretches, length, step), tails=tails)
        return Quiet(noise, samples, stretches.size, samples)

    first = chosen[0] if chosen else 0
    if chosen:
        return quiet(records[:, chosen[0] : chosen[1]], first)
    before = _before_pulses(records, arrivals, marks)
    found, stop = quiet(before, 0), before.shape[1]
    if stop >= max(span, SHORTEST_SPECTRUM):
        return found
    start, end = marks.end + marks.rise, length - max(int(arrivals.shifts.max()), 0)
    if len(empty) * length >= before.size / 2 and _are_empty(records[empty]):
        other = quiet(records[empty], 0)
    elif end - start >= max(2 * stop, SHORTEST_SPECTRUM) and len(arrivals.rows) >= FEWEST_RECORDS:
        aligned = shifted(records[arrivals.rows], arrivals.shifts) - found.noise.pedestal
        other = quiet(
            _less_own_tail(aligned, pulse, slice(start, end)) + found.noise.pedestal, start
        )
    else:
        return found
    ours, theirs = (q.noise.variance_within(stop) for q in (found, other))
    return replace(other, before=found.before) if theirs <= AS_QUIET * ours else found


def _are_empty(records: np.ndarray) -> bool:
    """Whether records (k, L) without a clear pulse hold no faint ones, as their mean shows."""
    if len(records) < FEWEST_RECORDS:
        return False
    return bool(
        records.mean(axis=0).var() < (FAINT + 2 / len(records)) * records.var(axis=1).mean()
    )


def _before_pulses(records: np.ndarray, arrivals: Arrivals, marks: Outline) -> np.ndarray:
    """Return the samples (k, q) that come well before the earliest pulse."""
    earliest = max(min(int(arrivals.shifts.min()), 0), -(marks.onset // 2))
    stop = marks.onset + earliest
    stop = max(1, stop - min(marks.rise, stop // 4))
    late_enough = np.delete(np.arange(len(records)), arrivals.rows[arrivals.shifts < earliest])
    before, tops = records[late_enough, :stop], records[late_enough, marks.peak]
    sizes = abs(tops - np.median(before))
    if stop < 4 and len(before) >= 100 and spread(sizes) > 20 * spread(before):
        return before[sizes <= np.median(sizes)]  # So near, the foot of a large pulse shows.
    return before


def _less_own_tail(aligned: np.ndarray, pulse: np.ndarray, part: slice) -> np.ndarray:
    """Return a part of records (k, L) about 0, less what follows the height of their pulse."""
    centred, shape = aligned - aligned.mean(axis=1, keepdims=True), pulse - pulse.mean()
    heights = centred @ shape / (shape @ shape)
    tail = heights @ aligned[:, part] / (heights @ heights)
    left = aligned[:, part] - np.outer(heights, tail)
    # Fitting the tail has taken one record's worth of the noise.
    return left.mean() + (left - left.mean()) * np.sqrt(len(left) / (len(left) - 1))


def _cut(records: np.ndarray, longest: int) -> np.ndarray:
    """Return the records cut into equal stretches, of between one and two times `longest`."""
    parts = max(1, records.shape[1] // longest)
    size = records.shape[1] // parts
    return records[:, : parts * size].reshape(-1, size)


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
