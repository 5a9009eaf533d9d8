"""The compiled core of the multi-pulse fit: least squares that chooses its own columns.

A record, whitened, is fitted with columns of four kinds. `FREE` ones are always fitted, and so are
`MODE` ones, under a Gaussian prior. A `PULSE` is present with some prior odds, and then has an
exponential spectrum. The `TIME` column always allows for a little jitter; with some odds the pulse
is further off its time, to either side.

Say that the fit of one more pulse would give it x ± e, and that the spectrum's mean is m. With
z = (x − e²/m)/e and R(z) = Φ(z)/φ(z), the data multiply the odds of that pulse by R(z)·e/m, and its
expected amplitude, if present, is e·(z + 1/R(z)). The search starts as non-negative least squares
does, with every pulse that might be there. It goes on to add or drop one column at a time, always
the one whose odds are most against the present choice. The amplitude is then averaged over the
choices that are one such step away, by their odds, which shrinks the doubtful pulses.

Adding and dropping are the *sweep operator* on the normal equations: after a sweep on a set of
columns, their part of the matrix is minus their covariance, and their part of the record's row is
their fitted values. tests/filtering/pileup/test_stepwise.py restates the result in NumPy.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import erfcx

from ..compiled.jit import borrowed, compiled, inlined, length, prefetch
from ..compiled.simd import constant, load, store

FREE, MODE, TIME, PULSE = range(4)
#: The design is padded to a multiple of this many columns, which are handled as one vector.
LANES = 8
_LANES = length(LANES)
#: A column is left out if less than this share of its square is not spanned by the others.
_INDEPENDENT = 1e-9
#: Beyond these odds a pulse is certain. `_ratio` no longer ranks such pulses, so their z does.
_CERTAIN = 1e6
# R(z) is tabulated out to ±_REACH, at _STEPS points in each unit.
_REACH, _STEPS = 6, 64
_Z = np.arange(-_REACH * _STEPS, _REACH * _STEPS + 2) / _STEPS
_RATIO = math.sqrt(math.pi / 2) * erfcx(-_Z / math.sqrt(2))


class Design(NamedTuple):
    """What may be in the records of n cells, or of n events. `design.design_of` makes it.

    Attributes
    ----------
    whiteners
        (n, N, N), lower triangular: L⁻¹ of the noise. A sample that is not to be used has a row
        and a column of zeros.
    columns
        (n, N, K or more): whitened, scaled to a length of 1, and padded with zeros.
    kinds
        (K,), in rising order.
    lengths
        (n, K): what each column was divided by.
    odds
        (n, K): that a column is present, before the data are seen. 0 where it is not to be used.
    rates
        (n, K): 1/m. For a `MODE`, m is the RMS of its prior, and for the `TIME` it is that RMS
        over the amplitude.
    entry
        (n, K): the z² at which the quick start takes a pulse in.
    growth
        (n,): by what share each pulse that is found raises the odds of the others.
    jitter
        (n,): the RMS of the `TIME` column's value that is always allowed, over the amplitude.
    """

    whiteners: np.ndarray
    columns: np.ndarray
    kinds: np.ndarray
    lengths: np.ndarray
    odds: np.ndarray
    rates: np.ndarray
    entry: np.ndarray
    growth: np.ndarray
    jitter: np.ndarray


class Solution(NamedTuple):
    """The fit of e records. NaN where the columns that are always fitted cannot be told apart.

    Attributes
    ----------
    amplitude, error
        The expected value of the first column, and its RMS error.
    q2, ndf
        Of the least-squares fit of the chosen columns.
    shift
        The value of the `TIME` column if it were fitted freely beside the chosen ones, A·τ.
    values
        (e, K): of the chosen columns, and 0 for the others.
    """

    amplitude: np.ndarray
    error: np.ndarray
    q2: np.ndarray
    ndf: np.ndarray
    shift: np.ndarray
    values: np.ndarray


class Search(NamedTuple):
    """The state of one record's fit.

    Attributes
    ----------
    white
        (N,): the record in units of the noise.
    matrix
        (K + 2, K or more): the normal equations, then the record's row, then the pulses' rates.
    chosen
        (K,): whether each column is in the fit.
    z, errors, odds
        (K,): z and e of each column, and its odds given the data and the other chosen columns.
    """

    white: np.ndarray
    matrix: np.ndarray
    chosen: np.ndarray
    z: np.ndarray
    errors: np.ndarray
    odds: np.ndarray

    @classmethod
    def blank(cls, design: Design, n_samples: int) -> Search:
        k, width = len(design.kinds), design.columns.shape[2]
        space = np.zeros((k + 3) * width)
        aligned = -(space.ctypes.data // space.itemsize) % LANES  # Whole vectors load faster.
        matrix = space[aligned : aligned + (k + 2) * width].reshape(k + 2, width)
        return cls(np.zeros(n_samples), matrix, np.zeros(k, bool), *np.zeros((3, k)))


class _Tally(NamedTuple):
    """Q² and the degrees of freedom under the chosen columns, and how many are pulses."""

    q2: float
    ndf: int
    pulses: int


@compiled
def fit_columns(
    design: Design,
    rows: np.ndarray,
    records: np.ndarray,
    most_steps: int,
    solution: Solution,
    covariances: np.ndarray,
    search: Search,
) -> None:
    """Fill the `solution` of records (e, N), each with its row of the design.

    Unless `covariances` (n, K, K) is empty, add that of each record's values to its row.
    """
    design, records, solution, search = borrowed((design, records, solution, search))
    k, columns = len(design.kinds), design.columns.reshape(-1, design.columns.shape[2])
    matrix, white = search.matrix, search.white
    first_choice, first_pulse = (design.kinds < TIME).sum(), (design.kinds < PULSE).sum()
    for event in range(len(records)):
        row = rows[event]
        _prefetch_row(design, rows[min(event + 2, len(rows) - 1)])
        tally = _whiten(design, row, records, event, white)
        _set_normal_equations(design, row, columns, white, search)
        tally = _fit_fixed_columns(design, row, first_choice, search, tally)
        if not tally.q2 < np.inf:
            solution.amplitude[event] = solution.error[event] = solution.shift[event] = np.nan
            solution.q2[event] = solution.ndf[event] = np.nan
            solution.values[event] = np.nan
            continue
        if first_choice < first_pulse and design.odds[row, first_choice] > 0:
            tally = _allow_jitter(design.jitter[row], first_choice, search, tally)
        tally, steps = _quick_start(design, row, first_pulse, most_steps, search, tally)
        for step in range(steps, most_steps + k):
            _weigh_choices(design, row, first_choice, search, tally)
            column, is_negative = _next_change(design, first_choice, search, tally)
            if column < 0 or (step >= most_steps and not is_negative):
                break
            tally = _toggle(design, column, search, tally)
        _write_solution(design, row, first_choice, search, tally, solution, event)
        for i in range(k if len(covariances) else 0):
            for j in range(k):
                covariances[row, i, j] -= matrix[i, j] * (search.chosen[i] & search.chosen[j])


@inlined
def _prefetch_row(design: Design, row: int) -> None:
    n, width = design.columns.shape[1:]
    prefetch(design.whiteners, row, n * n)
    prefetch(design.columns, row, n * width)
    for table in (design.lengths, design.odds, design.rates, design.entry):
        prefetch(table, row, len(design.kinds))


@inlined
def _whiten(design: Design, row: int, records: np.ndarray, event: int, white: np.ndarray) -> _Tally:
    """Set the whitened record, and return the tally of a fit without any column."""
    q2, used, own = 0.0, 0, np.uint64(row)
    for i in range(len(white)):
        value = 0.0
        for j in range(i + 1):
            value += design.whiteners[own, i, j] * records[event, j]
        white[i] = value
        q2 += value * value
        used += design.whiteners[own, i, i] != 0
    return _Tally(q2, used, 0)


@inlined
def _set_normal_equations(
    design: Design, row: int, columns: np.ndarray, white: np.ndarray, search: Search
) -> None:
    n, k, own = len(white), len(design.kinds), np.uint64(row)
    for start in range(0, k, LANES):
        for j in range(k + 1):
            products = constant(0.0, _LANES)
            for i in range(n):
                factor = white[i] if j == k else design.columns[own, i, j]
                products = products + factor * load(columns, row * n + i, start, _LANES)
            store(search.matrix, j, start, products)
    for j in range(k):
        search.chosen[j] = False
        search.matrix[np.uint64(k + 1), j] = design.rates[own, j] * (design.kinds[j] == PULSE)


@inlined
def _fit_fixed_columns(
    design: Design, row: int, first_choice: int, search: Search, tally: _Tally
) -> _Tally:
    """Fit the `FREE` and `MODE` columns. Q² becomes NaN if they cannot be told apart."""
    for j in range(first_choice):
        if design.kinds[j] == MODE:
            search.matrix[j, j] += design.rates[row, j] ** 2
        if design.odds[row, j] > 0 or j == 0:
            if not search.matrix[j, j] > _INDEPENDENT:
                return _Tally(np.nan, 0, 0)
            tally = _toggle(design, j, search, tally)
    return tally


@inlined
def _allow_jitter(jitter: float, time: int, search: Search, tally: _Tally) -> _Tally:
    """Let the usual jitter count as noise: fit a copy of the `TIME` column as a `MODE`."""
    matrix, k = search.matrix, len(search.chosen)
    variance = (jitter * matrix[k, 0]) ** 2
    gain = variance / (1 + variance * matrix[time, time])
    q2 = tally.q2 - gain * matrix[k, time] ** 2
    _subtract_outer_product(matrix, k, time, gain)
    return _Tally(q2, tally.ndf, tally.pulses)


@inlined
def _toggle(design: Design, column: int, search: Search, tally: _Tally) -> _Tally:
    """Add a column to the fit or drop it, by a sweep."""
    matrix, k, pivot = search.matrix, len(design.kinds), np.uint64(column)
    direction, inverse = -1 if search.chosen[pivot] else 1, 1 / matrix[pivot, pivot]
    q2 = tally.q2 - matrix[np.uint64(k), pivot] ** 2 * inverse
    matrix[pivot, pivot] -= direction
    _subtract_outer_product(matrix, k, column, inverse)
    matrix[pivot, pivot] = -inverse
    search.chosen[pivot], kind = direction > 0, design.kinds[pivot]
    return _Tally(
        q2, tally.ndf - direction * (kind != MODE), tally.pulses + direction * (kind == PULSE)
    )


@inlined
def _subtract_outer_product(matrix: np.ndarray, k: int, column: int, factor: float) -> None:
    """Take factor·M[i, column]·M[column, j] off each M[i, j]."""
    pivot, start = np.uint64(column), column // LANES * LANES
    for _ in range(0, k, LANES):  # The lanes that hold the column come last: all others read it.
        start = start + LANES if start + LANES < k else 0
        pivot_row = factor * load(matrix, column, start, _LANES)
        for i in range(k + 2):
            store(matrix, i, start, load(matrix, i, start, _LANES) - matrix[i, pivot] * pivot_row)


@inlined
def _value(search: Search, j: int) -> float:
    """Return x − e²/m of a chosen column, and that over e² of any other."""
    record = np.uint64(len(search.chosen))
    return search.matrix[record, j] - search.matrix[record + np.uint64(1), j]


@inlined
def _can_add(search: Search, j: int, tally: _Tally) -> bool:
    return (search.matrix[j, j] > _INDEPENDENT) & (tally.ndf > 0)


@inlined
def _quick_start(
    design: Design, row: int, first_pulse: int, most_steps: int, search: Search, tally: _Tally
) -> tuple[_Tally, int]:
    """Choose pulses as Lawson and Hanson's non-negative least squares does. Count the steps."""
    own, growth = np.uint64(row), design.growth[row]
    for step in range(most_steps):
        best, highest, negative, lowest = -1, 0.0, -1, 0.0
        eased = 2 * math.log(1 + growth * tally.pulses) if growth else 0.0
        for j in range(np.uint64(first_pulse), np.uint64(len(design.kinds))):
            value = _value(search, j)
            z2 = value * abs(value) / abs(search.matrix[j, j])  # It keeps the sign of z.
            enters = (z2 > max(design.entry[own, j] - eased, 1.0)) & _can_add(search, j, tally)
            if enters & (z2 > highest):
                best, highest = np.int64(j), z2
            if search.chosen[j] & (z2 < lowest):
                negative, lowest = np.int64(j), z2
        if best < 0 and negative < 0:
            return tally, step
        tally = _toggle(design, best if negative < 0 else negative, search, tally)
    return tally, most_steps


@inlined
def _ratio(z: float) -> float:
    """Return R(z). Beyond the table it only keeps rising steeply, where the odds leave no doubt."""
    place = (min(max(z, -_REACH), _REACH) + _REACH) * _STEPS
    below = np.uint64(place)
    low, high = _RATIO[below], _RATIO[below + np.uint64(1)]
    beyond = max(z - _REACH, 0.0) + 1
    return (low + (place - below) * (high - low)) * beyond**8


@inlined
def _measured_share(search: Search, rate: float, error: float) -> float:
    """Return the share of a fitted `TIME` value that its Gaussian prior leaves."""
    amplitude = search.matrix[np.uint64(len(search.chosen)), 0]
    return 1 - 1 / (1 + (amplitude / (rate * error)) ** 2)


@inlined
def _weigh_choices(
    design: Design, row: int, first_choice: int, search: Search, tally: _Tally
) -> None:
    """Set z, e and the odds of each column that may be added or dropped."""
    own = np.uint64(row)
    for j in range(np.uint64(first_choice), np.uint64(len(design.kinds))):
        root = math.sqrt(max(abs(search.matrix[j, j]), _INDEPENDENT))
        inverse, rate = 1 / root, design.rates[own, j]
        error, z = root if search.chosen[j] else inverse, _value(search, j) * inverse
        if design.kinds[j] == TIME:  # Under a Gaussian prior, R(z) + R(−z) = √(2π)·exp(z²/2).
            share = _measured_share(search, rate, error)
            shrunk = z * math.sqrt(share)
            evidence = (_ratio(shrunk) + _ratio(-shrunk)) * math.sqrt((1 - share) / (2 * math.pi))
        else:
            others = tally.pulses - search.chosen[j]
            evidence = _ratio(z) * error * rate * (1 + design.growth[own] * others)
        search.z[j], search.errors[j], search.odds[j] = z, error, design.odds[own, j] * evidence


@inlined
def _next_change(
    design: Design, first_choice: int, search: Search, tally: _Tally
) -> tuple[int, bool]:
    """Return the column to add or drop next, or −1, and whether it is a negative pulse.

    Negative pulses go first, then certain pulses come, then the odds decide. The time comes last,
    since it resembles many a pulse.
    """
    negative = certain = likeliest = time = -1
    lowest, highest, most = 0.0, 0.0, 1.0
    for j in range(np.uint64(first_choice), np.uint64(len(design.kinds))):
        z, odds, is_pulse = search.z[j], search.odds[j], design.kinds[j] == PULSE
        if search.chosen[j]:
            if is_pulse and z <= lowest:
                negative, lowest = np.int64(j), z
            elif odds * most < 1:
                likeliest, most = np.int64(j), 1 / odds
        elif odds > 1 and _can_add(search, j, tally):
            if not is_pulse:
                time = np.int64(j)
            elif odds > _CERTAIN and z > highest:
                certain, highest = np.int64(j), z
            elif odds > most and z > 0:
                likeliest, most = np.int64(j), odds
    for column in (negative, certain, likeliest):
        if column >= 0:
            return int(column), column == negative
    return int(time), False


@inlined
def _write_solution(
    design: Design,
    row: int,
    first_choice: int,
    search: Search,
    tally: _Tally,
    solution: Solution,
    event: int,
) -> None:
    """Write the chosen fit, with the amplitude averaged over the choices one step away."""
    matrix, own, k = search.matrix, np.uint64(row), np.uint64(len(design.kinds))
    for j in range(k):
        solution.values[event, j] = _value(search, j) * search.chosen[j] / design.lengths[own, j]
    amplitude, variance, shift = _value(search, 0), -matrix[0, 0], np.nan
    for j in range(np.uint64(first_choice), k):
        z, error, chosen = search.z[j], search.errors[j], search.chosen[j]
        if not (chosen or _can_add(search, j, tally)):
            continue
        # The mean and the variance of the column's value if it is present, in units of its error.
        if design.kinds[j] == TIME:
            scatter = _measured_share(search, design.rates[own, j], error)
            mean, shift = z * scatter, z * error / design.lengths[own, j]
        elif z > -_REACH:
            mean = z + 1 / _ratio(z)
            scatter = 1 - mean * (mean - z)
        else:
            continue
        moves_amplitude = -matrix[0, j] * (1 / error if chosen else error)
        chance = 1 - 1 / (1 + search.odds[j])
        amplitude += moves_amplitude * (chance * mean - z * chosen)
        variance += moves_amplitude**2 * (chance * (scatter + (1 - chance) * mean**2) - chosen)
    solution.amplitude[event] = amplitude / design.lengths[own, 0]
    solution.error[event] = math.sqrt(max(variance, 1.0)) / design.lengths[own, 0]
    solution.q2[event], solution.ndf[event] = max(tally.q2, 0.0), tally.ndf
    solution.shift[event] = shift
