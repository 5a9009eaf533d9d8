"""The compiled work on whole records. It is linear in their length, and compiled once for all."""

from typing import NamedTuple

import numpy as np

from ..compiled.jit import compiled, frozen, inlined


class BinTables(NamedTuple):
    """The fields of a `binning.Binning`, in a form that a kernel can take."""

    edges: np.ndarray
    shifts: np.ndarray
    weights: np.ndarray
    polarity: np.ndarray
    rail: np.ndarray
    undershoot_rail: np.ndarray
    least_height: np.ndarray


@compiled
def align_and_average(
    records: np.ndarray,
    rows: np.ndarray,
    tables: BinTables,
    zero: float,
    values: np.ndarray,
    found: np.ndarray,
) -> None:
    """Find the shift at which each record's matched filter is largest, and average its bins there.

    Record i is of the cell in row ``rows[i]`` of the tables; with −1 it is left alone. Its bins go
    to `values` and its shift to `found`. `zero` is 0 or 0.0: whole numbers add up faster.

    The mean of a bin is a difference of two running totals, so a shift costs N steps however long
    the record is. Unsigned indices spare the check for negative ones, so loops can be vectorised.
    """
    length, bins = records.shape[1], values.shape[1]
    totals, scores = np.zeros(length + 1), np.zeros(length + 1)
    for i in range(len(records)):
        row, record = rows[i], records[i]
        if row < 0:
            continue
        edges, sign = tables.edges[row], tables.polarity[row]
        earliest, latest = tables.shifts[row, 0], tables.shifts[row, 1]
        start, total = edges[0] + earliest, zero
        totals[start] = 0.0
        for j in range(np.uint64(start), np.uint64(edges[bins] + latest)):
            total += record[j]
            totals[j + np.uint64(1)] = total

        shift = 0
        if latest > earliest:
            count = latest - earliest + 1
            best = _best_shift(totals, edges, earliest, tables.weights[row], sign, scores, count)
            if not scores[best] < tables.least_height[row]:
                shift = earliest + best
        found[i] = shift
        for k in range(bins):
            first, last = edges[k] + shift, edges[k + 1] + shift
            values[i, k] = (totals[last] - totals[first]) / (last - first)
        _mark_clipped(record, edges, shift, -sign, tables.undershoot_rail[row], values[i])
        _mark_clipped(record, edges, shift, sign, tables.rail[row], values[i])


@inlined
def _best_shift(
    totals: np.ndarray,
    edges: np.ndarray,
    earliest: int,
    weights: np.ndarray,
    sign: float,
    scores: np.ndarray,
    count: int,
) -> int:
    """Put the matched filter at `count` shifts from the earliest in `scores`; return the best."""
    for s in range(np.uint64(count)):
        scores[s] = 0.0
    before = 0.0
    for k in range(len(edges)):
        after = weights[k] / (edges[k + 1] - edges[k]) if k < len(weights) else 0.0
        step, at = sign * (before - after), np.uint64(edges[k] + earliest)
        for s in range(np.uint64(count)):
            scores[s] += step * totals[at + s]
        before = after
    best = 0
    for s in range(1, count):
        if scores[s] > scores[best]:
            best = s
    return best


@inlined
def _mark_clipped(
    record: np.ndarray,
    edges: np.ndarray,
    shift: int,
    direction: float,
    rail: float,
    values: np.ndarray,
) -> None:
    """Give the rail's value to each bin that holds a sample at or beyond it."""
    if np.isnan(rail):
        return
    level, reached = direction * rail, 0
    for j in range(np.uint64(edges[0] + shift), np.uint64(edges[-1] + shift)):
        reached += direction * record[j] >= level
    for k in range(len(values) if reached else 0):
        for j in range(edges[k] + shift, edges[k + 1] + shift):
            if direction * record[j] >= level:
                values[k] = rail


@compiled
def swings_beyond_window(
    records: np.ndarray, rows: np.ndarray, edges: np.ndarray, shifts: np.ndarray, factor: float
) -> np.ndarray:
    """Return which records at a shift of 0 span over `factor` times as much as their window does.

    The window's range counts as at least the smallest step between two samples that follow.
    """
    found = np.zeros(len(records), np.bool_)
    for i in range(len(records)):
        if rows[i] < 0 or shifts[i]:
            continue
        record, window = records[i], records[i, edges[rows[i], 0] : edges[rows[i], -1]]
        whole, inside = _range_of(record), _range_of(window)
        if whole > factor * inside:
            steps = np.abs(np.diff(record.astype(np.float64)))
            found[i] = whole > factor * steps[steps > 0].min()
    return found


@inlined
def _range_of(values: np.ndarray) -> float:
    highest = lowest = values[0]
    for j in range(np.uint64(len(values))):
        highest, lowest = max(highest, values[j]), min(lowest, values[j])
    return float(highest) - float(lowest)


def survey_records(records: np.ndarray) -> np.ndarray:
    """Return (k, 3): a hash of each record's values, minus its highest value, and its lowest.

    The hash is a whole number below 2⁵³, and does not depend on the type of the values.
    """
    factors = np.arange(1, records.shape[1] + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    factors = (factors ^ (factors >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return _survey(frozen(records), (factors >> np.uint64(32)).astype(np.uint32) | np.uint32(1))


@compiled
def _survey(records: np.ndarray, factors: np.ndarray) -> np.ndarray:
    ranks, single = np.empty((len(records), 3)), np.empty(len(factors), np.float32)
    bits, half = single.view(np.uint32), np.uint64(32)
    for i in range(len(records)):
        highest = lowest = records[i, 0]
        for j in range(len(factors)):
            single[j] = records[i, j]
            highest, lowest = max(highest, records[i, j]), min(lowest, records[i, j])
        total = np.uint64(0)
        for j in range(len(factors)):
            total += np.uint64(bits[j]) * np.uint64(factors[j])
        total = (total ^ (total >> half)) * np.uint64(0x9E3779B97F4A7C15)
        total = (total ^ (total >> half)) * np.uint64(0xD1342543DE82EF95)
        ranks[i, 0], ranks[i, 1], ranks[i, 2] = total >> np.uint64(11), -float(highest), lowest
    return ranks
