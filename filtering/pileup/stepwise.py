"""The compiled core of the multi-pulse fit: least squares that chooses its own columns.

A record, whitened, is fitted with columns of four kinds. `FREE` ones are always fitted, and so are
`MODE` ones, under a Gaussian prior. A `PULSE` is present with some prior odds, and then has an
exponential spectrum. The `TIME` column is present with some odds too, and may have either sign.

Say that the fit of one more pulse would give it x ± e, and that the spectrum's mean is m. With
z = (x − e²/m)/e and R(z) = Φ(z)/φ(z), the data multiply the odds of that pulse by R(z)·e/m, and its
expected amplitude, if present, is e·(z + 1/R(z)). The search starts as non-negative least squares
does, with every pulse that might be there. It goes on to add or drop one column at a time, always
the one whose odds are most against the present choice. The amplitude is then averaged over the
choices that are one such step away, by their odds, which shrinks the doubtful pulses.

Adding and dropping are the *sweep operator* on the normal equations: after a sweep on a set of
columns, their part of the matrix is minus their covariance, and their part of the record's row is
their fitted values. tests/filtering/pileup restates the result with `numpy.linalg.lstsq`.
"""

import math

import numpy as np
from scipy.special import erfcx

from ..compiled.jit import compiled, length, prefetch
from ..compiled.simd import load, store

FREE, MODE, TIME, PULSE = range(4)
# Columns of `found`.
AMPLITUDE, ERROR, Q2, NDF, SHIFT = range(5)
# Rows of a cell's `priors`, for columns scaled to a length of 1: the length that was divided out;
# the prior odds, 0 for a column that is not to be used; and 1/m. For a `MODE`, m is the RMS of its
# prior, and for the `TIME` it is that RMS over the amplitude. Then the z² at which the quick start
# takes a pulse in; and by what share each pulse that is found raises the odds of the others.
LENGTH, ODDS, RATE, ENTRY, GROWTH = range(5)

#: The design is padded to a multiple of this many columns, which are handled as one vector.
LANES = 8
_LANES = length(LANES)
#: A column is left out if less than this share of its square is not spanned by the others.
_INDEPENDENT = 1e-9
# R(z) is tabulated out to ±_REACH, at _STEPS points in each unit.
_REACH, _STEPS = 6, 64
_Z = np.arange(-_REACH * _STEPS, _REACH * _STEPS + 2) / _STEPS
_RATIO = math.sqrt(math.pi / 2) * erfcx(-_Z / math.sqrt(2))


@compiled
def _ratio(z: float) -> float:
    """Return R(z). Beyond the table it only keeps rising steeply, where the odds leave no doubt."""
    place = (min(max(z, -_REACH), _REACH) + _REACH) * _STEPS
    below = np.uint64(place)
    low, high = _RATIO[below], _RATIO[below + np.uint64(1)]
    beyond = max(z - _REACH, 0.0) + 1
    return (low + (place - below) * (high - low)) * beyond**8


@compiled
def _sweep(matrix: np.ndarray, k: int, column: int, direction: float) -> None:
    """Add a column to the fit (+1) or drop it (−1)."""
    pivot = np.uint64(column)
    inverse, start = 1 / matrix[pivot, pivot], column // LANES * LANES
    matrix[pivot, pivot] -= direction
    for _ in range(0, k, LANES):  # The lanes that hold the column come last: all others read it.
        start = start + LANES if start + LANES < k else 0
        pivot_row = inverse * load(matrix, column, start, _LANES)
        for i in range(k + 2):
            store(matrix, i, start, load(matrix, i, start, _LANES) - matrix[i, pivot] * pivot_row)
    matrix[pivot, pivot] = -inverse


@compiled
def fit_columns(
    rows: np.ndarray,
    records: np.ndarray,
    whiteners: np.ndarray,
    designs: np.ndarray,
    priors: np.ndarray,
    kinds: np.ndarray,
    most_steps: int,
    found: np.ndarray,
    values: np.ndarray,
    spreads: np.ndarray,
) -> None:
    """Fit each record (e, N) with the tables of its row, which `design.Design` packs.

    Set `found` (e, 5), and the fitted `values` (e, K), which are 0 for columns that are left out.
    Unless `spreads` is empty, add the covariance of those values to its row, (n, K, K).
    """
    n, k, width = records.shape[1], len(kinds), designs.shape[2]
    design = designs.reshape(-1, width)
    first_choice, first_pulse = np.uint64((kinds < TIME).sum()), np.uint64((kinds < PULSE).sum())
    # The normal equations; below them the record's row, and the row of the pulses' rates 1/m.
    space, record, rates = np.zeros((k + 3) * width), np.uint64(k), np.uint64(k + 1)
    aligned = -(np.int64(space.ctypes.data) // 8) % LANES
    matrix = space[aligned : aligned + (k + 2) * width].reshape(k + 2, width)
    white, projections, active = np.zeros(n), np.zeros(k), np.zeros(k, np.bool_)
    significance, errors, odds = np.zeros(k), np.zeros(k), np.zeros(k)
    for event in range(len(records)):
        row, squares, freedom = np.uint64(rows[event]), 0.0, 0
        ahead, top = rows[min(event + 2, len(rows) - 1)], rows[event] * n
        prefetch(whiteners, ahead, n * n)
        prefetch(designs, ahead, n * width)
        prefetch(priors, ahead, 5 * k)
        for i in range(n):
            value = 0.0
            for j in range(i + 1):
                value += whiteners[row, i, j] * records[event, j]
            white[i] = value
            squares += value * value
            freedom += whiteners[row, i, i] != 0

        for start in range(0, k, LANES):
            for j in range(k + 1):
                total = 0.0 * load(design, top, start, _LANES)
                for i in range(n):
                    factor = white[i] if j == k else designs[row, i, j]
                    total = total + factor * load(design, top + i, start, _LANES)
                store(matrix, j, start, total)
        for j in range(k):
            projections[j], active[j] = matrix[record, j], False
            matrix[rates, j] = priors[row, RATE, j] * (kinds[j] == PULSE)
        solvable = squares < np.inf
        for j in range(first_choice):
            if priors[row, ODDS, j] > 0:
                matrix[j, j] += priors[row, RATE, j] ** 2 * (kinds[j] == MODE)
                solvable &= matrix[j, j] > _INDEPENDENT
                _sweep(matrix, k, j, 1.0)
                active[j] = True
                freedom -= kinds[j] == FREE
        if not (solvable and (active[0] or not first_choice)):
            found[event], values[event] = np.nan, np.nan
            continue

        # A quick start, as Lawson and Hanson's non-negative least squares would make it.
        steps, pulses, growth = 0, 0, priors[row, GROWTH, k - 1]
        while steps < most_steps:
            best, most = -1, 0.0
            eased = 2 * math.log(1 + growth * pulses) if growth else 0.0
            for j in range(first_pulse, record):
                diagonal, value = matrix[j, j], matrix[record, j] - matrix[rates, j]
                square = value * abs(value) / diagonal  # ±z²: negative for a sound fitted pulse.
                wanted = square > max(priors[row, ENTRY, j] - eased, 1.0)
                wanted &= (diagonal > _INDEPENDENT) & (freedom > 0)
                square *= 1e100 if active[j] else 1.0 * wanted
                best, most = np.int64(j) if square > most else best, max(square, most)
            if best < 0:
                break
            _sweep(matrix, k, best, -1.0 if active[best] else 1.0)
            freedom += 1 if active[best] else -1
            pulses += -1 if active[best] else 1
            active[best], steps = not active[best], steps + 1

        for step in range(steps, most_steps + k):
            best, most = -1, 1.0
            for j in range(first_choice, record):
                diagonal, value = matrix[j, j], matrix[record, j] - matrix[rates, j]
                root = math.sqrt(max(abs(diagonal), _INDEPENDENT))
                inverse, rate = 1 / root, priors[row, RATE, j]
                error, z = root if active[j] else inverse, value * inverse
                if kinds[j] == TIME:  # Under a Gaussian prior, R(z) + R(−z) = √(2π)·exp(z²/2).
                    lost = 1 / (1 + (matrix[record, 0] / (rate * error)) ** 2)
                    shrunk = z * math.sqrt(1 - lost)
                    factor = (_ratio(shrunk) + _ratio(-shrunk)) * math.sqrt(lost / (2 * math.pi))
                    allowed = True
                else:
                    factor, allowed = _ratio(z) * error * rate, z > 0
                    factor *= 1 + growth * (pulses - active[j])
                significance[j], errors[j], odds[j] = z, error, priors[row, ODDS, j] * factor
                if active[j]:
                    against = 1 / odds[j] if allowed else 1e200 * (1 - z)
                else:
                    # Pulses beyond doubt are taken in the order of their significance.
                    against = 1e30 * z if odds[j] > 1e6 else odds[j]
                    if kinds[j] == TIME:  # It comes last, since it resembles many a pulse.
                        against = min(odds[j], 1.001)
                    against *= allowed & (diagonal > _INDEPENDENT) & (freedom > 0)
                if against > most:
                    best, most = np.int64(j), against
            if best < 0 or (step >= most_steps and most < 1e200):  # A negative pulse never stays.
                break
            _sweep(matrix, k, best, -1.0 if active[best] else 1.0)
            freedom += 1 if active[best] else -1
            pulses += (-1 if active[best] else 1) * (kinds[best] == PULSE)
            active[best] = not active[best]

        for j in range(k):
            value = (matrix[record, j] - matrix[rates, j]) * active[j]
            values[event, j] = value / priors[row, LENGTH, j]
            squares -= matrix[record, j] * projections[j] * active[j]
        amplitude, variance, shift = matrix[record, 0] - matrix[rates, 0], -matrix[0, 0], np.nan
        for j in range(first_choice, record):
            z, error = significance[j], errors[j]
            if not (active[j] or (freedom > 0 and matrix[j, j] > _INDEPENDENT)):
                continue
            if kinds[j] == TIME:
                scatter = 1 - 1 / (1 + (matrix[record, 0] / (priors[row, RATE, j] * error)) ** 2)
                mean = z * scatter
                shift = z * error / priors[row, LENGTH, j]
            else:
                mean = z + 1 / _ratio(z)
                scatter = 1 - mean * (mean - z)
            if z > -_REACH or kinds[j] == TIME:
                # By how much the amplitude moves for each error of this column's value.
                follows = -matrix[0, j] * (1 / error if active[j] else error)
                chance = 1 - 1 / (1 + odds[j])
                amplitude += follows * (chance * mean - z * active[j])
                variance += follows**2 * (chance * (scatter + (1 - chance) * mean**2) - active[j])
        found[event, AMPLITUDE] = amplitude / priors[row, LENGTH, 0]
        found[event, ERROR] = math.sqrt(max(variance, 1.0)) / priors[row, LENGTH, 0]
        found[event, Q2], found[event, NDF], found[event, SHIFT] = max(squares, 0.0), freedom, shift
        for i in range(k if len(spreads) else 0):
            for j in range(k):
                spreads[row, i, j] -= matrix[i, j] * (active[i] & active[j])
