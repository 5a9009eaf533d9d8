"""The compiled work on whole records. It is linear in their length, and compiled once for all."""

import numpy as np

from ..compiled.jit import compiled, frozen


@compiled
def align_and_average(
    records: np.ndarray,
    rows: np.ndarray,
    edges: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    polarity: np.ndarray,
    rail: np.ndarray,
    zero: float,
    values: np.ndarray,
    found: np.ndarray,
) -> None:
    """Find the shift at which each record's matched filter is largest, and average its bins there.

    Record i is of the cell in row ``rows[i]`` of the five tables; with −1 it is left alone. Its
    bins go to `values` and its shift to `found`. A bin that holds a sample at the cell's `rail`
    (NaN for none) becomes the rail. `zero` is 0 or 0.0: whole numbers add up faster.

    The mean of a bin is a difference of two running totals, so a shift costs N steps however long
    the record is.
    """
    length, bins = records.shape[1], values.shape[1]
    totals, scores = np.zeros(length + 1), np.zeros(length + 1)
    for i in range(len(records)):
        row, record = rows[i], records[i]
        if row < 0:
            continue
        own, earliest, latest = edges[row], shifts[row, 0], shifts[row, 1]
        start, total = own[0] + earliest, zero
        totals[start] = 0.0
        for j in range(np.uint64(start), np.uint64(own[bins] + latest)):
            total += record[j]
            totals[j + np.uint64(1)] = total

        count, best = np.uint64(latest - earliest + 1), 0
        if latest > earliest:
            scores[:count] = 0.0
            before = 0.0
            for k in range(bins + 1):
                after = weights[row, k] / (own[k + 1] - own[k]) if k < bins else 0.0
                step, at = polarity[row] * (before - after), np.uint64(own[k] + earliest)
                for s in range(count):
                    scores[s] += step * totals[at + s]
                before = after
            for s in range(1, latest - earliest + 1):
                if scores[s] > scores[best]:
                    best = s
        shift = found[i] = earliest + best

        for k in range(bins):
            first, last = own[k] + shift, own[k + 1] + shift
            values[i, k] = (totals[last] - totals[first]) / (last - first)
        if np.isnan(rail[row]):
            continue
        sign, level, reached = polarity[row], polarity[row] * rail[row], 0
        for j in range(np.uint64(own[0] + shift), np.uint64(own[bins] + shift)):
            reached += sign * record[j] >= level
        for k in range(bins if reached else 0):
            for j in range(own[k] + shift, own[k + 1] + shift):
                if sign * record[j] >= level:
                    values[i, k] = rail[row]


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
