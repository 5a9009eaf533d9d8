"""The fit of the pulse model to each event, and the sums that teach the model.

docs/explain/model.md gives the equations, and tests/filtering/template restates them in NumPy.
"""

from __future__ import annotations

import numpy as np

from ..compiled.jit import compiled
from .nodes import MOST_INTERVALS, ROOM, Nodes, build, pull_back, uniform_weights
from .rows import add, assign, blend, clear, dot, new_table
from .spline import knots_in_use

# The columns of `numbers`, which `Templates.packed` fills and explains.
TIMED, NONLINEAR, RANK, EXCESS, KEPT_EXCESS, LOW, REFERENCE, HIGH, FIRST, EARLY = range(10)
LATE, LAST, CENTRE, STEP, PHASES, THRESHOLD, CUT, TAILS, BOOST, NDF = range(10, 20)
# The columns of `fitted`.
AMPLITUDE, TIME, PEDESTAL, Q2, ERROR, SCALED_Q2, LOG_DET, TIME_ERROR = range(8)
# The columns of `totals`.
FOUND, USED, WEIGHT, WEIGHT2, EXCESS_SCORE, EXCESS_INFORMATION = range(6)
# How far an event is taken: to its best node, through the fit, or into the sums.
SEARCH, FIT, SUM = range(3)
# The rows of `small`, which has a column for each curve.
_ALONG_T, _ALONG_D, _OVERLAP, _FEATURE, _PRODUCT = range(5)


@compiled
def _add_triangles(
    sums: np.ndarray, slot: int, count: int, matrices: np.ndarray, first: int, most: int, used: int
) -> None:
    """Add the lower triangles of `count` matrices, which begin every `most` rows from `first`."""
    for at in range(count):
        pair = 0
        for c in range(used):
            for k in range(c + 1):
                sums[slot, at, pair] += matrices[first + at * most + c, k]
                pair += 1


@compiled
def fit_events(
    task: int,
    order: np.ndarray,
    rows: np.ndarray,
    slots: np.ndarray,
    pulses: np.ndarray,
    numbers: np.ndarray,
    whitener: np.ndarray,
    vectors: np.ndarray,
    knots: np.ndarray,
    curves: np.ndarray,
    leniency: np.ndarray,
    fitted: np.ndarray,
    totals: np.ndarray,
    gradient: np.ndarray,
    information: np.ndarray,
    latent: np.ndarray,
) -> None:
    """Fit the events listed in `order`, which keeps those of a cell together.

    `Templates.packed` gives the tables from `numbers` to `curves`, by `rows`. Events below the
    threshold are left alone in `fitted`. `leniency` is empty, or says how much worse each event may
    fit: that counts as noise in a cell without modes, and is left to the modes in any other.
    The task `SUM` adds to the last four arrays, by `slots`;
    `sums.ModelSums` describes them.
    """
    size, most = pulses.shape[1], curves.shape[1]
    white, work = new_table(size, size), new_table(most + 4, size)
    table, pull = new_table(most * ROOM, size), new_table(most * ROOM, size)
    level, norm, built = np.empty(most * ROOM), np.empty(ROOM), np.empty(ROOM, np.int64)
    nodes = Nodes(white, table, level, np.empty((ROOM, size), np.int64), np.empty((ROOM, size, 4)))
    small, inverse = new_table(5, most), new_table(most, most)
    # A cell's `information` and `latent` as full matrices, until its last event is in.
    moments = new_table((information.shape[1] + 2) * most, most)
    small[:], inverse[:] = 0.0, 0.0
    # The rows of `work` are the curves at the event's time, then these four.
    s, t, d, spare = most, most + 1, most + 2, most + 3

    stop = 0
    while stop < len(order):
        begin, row, slot = stop, rows[order[stop]], slots[order[stop]]
        while stop < len(order) and slots[order[stop]] == slot:
            stop += 1
        count = knots_in_use(knots, row)
        if count < 2:
            continue
        step, timed, ndf = numbers[row, STEP], numbers[row, TIMED] > 0, numbers[row, NDF]
        means = 3 if numbers[row, NONLINEAR] and task != SEARCH else 1
        rank = 0 if task == SEARCH else int(numbers[row, RANK])
        used = 3 + rank if rank else means
        low, high, reference = numbers[row, LOW], numbers[row, HIGH], numbers[row, REFERENCE]
        first, last = numbers[row, FIRST], numbers[row, LAST]
        per_range = 1 / (high - low) if means == 3 else 0.0
        # Node j lies at origin + (j − 1)·step. Without `arrival` the step is 0.
        per_step, lattice = 1 / step if step else 0.0, vectors[row, 0, 0] - knots[row, 0]
        origin = lattice + step * np.floor((first - lattice) * per_step) if step else 0.0
        intervals = min(int((last - origin) * per_step) + 1, MOST_INTERVALS)
        centre = min(max(int((numbers[row, CENTRE] - origin) * per_step + 1.5), 1), intervals)
        for j in range(intervals + 3):
            built[j] = 0  # 1 once it is built, 2 once it has a gradient.
        phases = int(numbers[row, PHASES])
        early, late = numbers[row, EARLY], numbers[row, LATE]
        per_phase = (phases - 1) / (late - early) if step else 0.0
        for at in range((phases + 2) * most if task == SUM else 0):
            clear(moments, at)
        clear(work, d)
        slope_level = 0.0
        for i in range(size):
            clear(white, i)
            for at in range(size):
                white[i, at] = whitener[row, i, at]
            if timed and not step:
                add(work, d, -vectors[row, 1, i], white, i)
                slope_level -= vectors[row, 1, i] * vectors[row, 2, i]

        for position in range(begin, stop):
            e = order[position]
            assign(work, s, pulses[e, 0], white, 0)
            for i in range(1, size):
                add(work, s, pulses[e, i], white, i)
            power = dot(work, s, work, s)

            # Begin at the usual time if that explains most of the record, and else at the best.
            best, height = centre, -np.inf
            for trial in range(intervals + 1 if step else 1):
                j = trial if trial else centre
                if not built[j]:
                    tau = origin + (j - 1) * step
                    build(nodes, j, tau, step, row, count, used, vectors, knots, curves)
                    built[j], norm[j] = 1, 1 / np.sqrt(dot(table, j, table, j))
                response = dot(table, j, work, s) * norm[j]
                if response > height and norm[j] < 20 * norm[centre]:
                    best, height = j, response
                if not trial and height > 0 and height * height > 0.9 * power:
                    break
            if height * norm[centre] <= (1.0 if task == SEARCH else 0.7) * numbers[row, THRESHOLD]:
                continue
            amplitude, tau = height * norm[best], origin + (best - 1) * step
            if best == centre:
                tau = min(max(numbers[row, CENTRE], first), last)
            if task == SEARCH:
                fitted[e, AMPLITUDE] = amplitude
                continue

            # Gauss-Newton steps in s = A·T(t − τ; A), the last of which stays linear. They end
            # when what that leaves out, in τ and in u, is a small fraction of the noise.
            reach, change, tries = 2 * step, 0.0, 0
            while True:
                place = (tau - origin) * per_step
                j = min(max(int(place), 0), intervals - 1)
                w, slopes = uniform_weights(place - j, per_step)
                for k in range(j, j + 4):
                    if not built[k]:
                        at_k = origin + (k - 1) * step
                        build(nodes, k, at_k, step, row, count, used, vectors, knots, curves)
                        built[k], norm[k] = 1, 1 / np.sqrt(dot(table, k, table, k))
                u = (min(max(amplitude, low), high) - reference) * per_range if means == 3 else 0.0
                blend(work, t, table, j, w)
                if step:
                    blend(work, d, table, j, slopes)
                bend = 0.0
                for c in range(1, means):
                    factor = u if c == 1 else u * u
                    blend(work, spare, table, c * ROOM + j, w)
                    add(work, t, factor, work, spare)
                    bend += dot(work, spare, work, spare)
                    if step:
                        blend(work, spare, table, c * ROOM + j, slopes)
                        add(work, d, factor, work, spare)
                tt, td, dd = dot(work, t, work, t), dot(work, t, work, d), dot(work, d, work, d)
                dd = dd if timed else 1.0
                ts, ds, per_det = (
                    dot(work, t, work, s),
                    dot(work, d, work, s),
                    1 / (tt * dd - td**2),
                )
                before, amplitude = amplitude, (dd * ts - td * ds) * per_det
                moved, tries = (tt * ds - td * ts) * per_det, tries + 1
                settled = not step or moved**4 * dd**2 < 1e-3 * amplitude**2 * tt
                settled |= tau <= first if moved < 0 else tau >= last
                settled &= ((amplitude - before) * per_range * amplitude) ** 2 * bend < 3e-3
                if settled or tries == 12 or not amplitude > 0:
                    break
                if moved * change < 0:
                    reach = min(reach, 0.6 * abs(change))
                change = min(max(moved / amplitude, -reach), reach)
                tau = min(max(tau + change, first), last)
            if amplitude * np.sqrt(tt) * norm[centre] <= numbers[row, THRESHOLD]:
                continue
            add(work, s, -amplitude, work, t)
            add(work, s, -moved, work, d)

            # The variation: z has the covariance `inverse` about small[_FEATURE].
            widening = 1 + numbers[row, EXCESS] * amplitude**2
            allowed = leniency[e] if len(leniency) else 1.0
            if not rank:
                widening, allowed = widening * allowed, 1.0
            gain = amplitude**2 / widening
            q2, determinant = dot(work, s, work, s) / widening, 1.0
            for c in range(3, used):
                blend(work, c, table, c * ROOM + j, w)
                tv, dv = dot(work, t, work, c), dot(work, d, work, c)
                small[_ALONG_T, c] = (dd * tv - td * dv) * per_det
                small[_ALONG_D, c] = (tt * dv - td * tv) * per_det
                add(work, c, -small[_ALONG_T, c], work, t)
                add(work, c, -small[_ALONG_D, c], work, d)
                small[_OVERLAP, c] = dot(work, c, work, s) * amplitude / widening
                for k in range(3, c + 1):
                    inverse[c, k] = inverse[k, c] = gain * dot(work, c, work, k) + (c == k)
            for c in range(3, used):  # Gauss-Jordan, in place.
                determinant *= inverse[c, c]
                pivot, inverse[c, c] = 1 / inverse[c, c], 1.0
                for k in range(3, used):
                    inverse[c, k] *= pivot
                for other in range(3, used):
                    if other != c:
                        factor, inverse[other, c] = inverse[other, c], 0.0
                        for k in range(3, used):
                            inverse[other, k] -= factor * inverse[c, k]
            scale, variance, shift = 1.0, 0.0, 0.0
            for c in range(3, used):
                z = 0.0
                for k in range(3, used):
                    z += inverse[c, k] * small[_OVERLAP, k]
                    variance += small[_ALONG_T, c] * inverse[c, k] * small[_ALONG_T, k]
                small[_FEATURE, c] = z
                q2 -= z * small[_OVERLAP, c]
                scale -= z * small[_ALONG_T, c]
                shift -= z * small[_ALONG_D, c]
            q2 = max(q2, 0.0)
            shift += moved / amplitude
            small[_FEATURE, 0], small[_FEATURE, 1], small[_FEATURE, 2] = 1.0, u, u * u

            kept = 1 + numbers[row, KEPT_EXCESS] * amplitude**2
            fitted[e, AMPLITUDE], fitted[e, TIME] = amplitude * scale, tau + shift
            fitted[e, Q2], fitted[e, SCALED_Q2] = q2 * widening / kept, q2
            if fitted.shape[1] > TIME_ERROR:
                fitted[e, ERROR] = np.sqrt(kept * dd * per_det + amplitude**2 * variance)
                fitted[e, TIME_ERROR] = np.sqrt(kept * tt * per_det) / amplitude
                fitted[e, LOG_DET] = np.log(determinant * kept**ndf)
                in_model = shift * slope_level
                for q in range(4):
                    in_model += (w[q] * (scale - 1) + shift * slopes[q]) * level[j + q]
                    for c in range(used):
                        in_model += w[q] * small[_FEATURE, c] * level[c * ROOM + j + q]
                fitted[e, PEDESTAL] = -amplitude * in_model
                for i in range(size):
                    fitted[e, PEDESTAL] += vectors[row, 2, i] * pulses[e, i]
            if task != SUM or not early <= tau <= late:
                continue
            totals[slot, FOUND] += 1
            if not q2 < allowed * numbers[row, CUT]:
                continue

            # Student's t weighs the event down; `boost` makes up for that on Gaussian data.
            weight = (numbers[row, TAILS] + ndf) / (numbers[row, TAILS] + q2 / allowed)
            boost = numbers[row, BOOST]
            capped = min(amplitude, 2 * reference) ** 2
            capped /= 1 + numbers[row, EXCESS] * capped
            totals[slot, USED] += 1
            totals[slot, WEIGHT] += weight * capped
            totals[slot, WEIGHT2] += (weight * capped) ** 2
            totals[slot, EXCESS_SCORE] += weight * capped * (boost * q2 - ndf)
            totals[slot, EXCESS_INFORMATION] += weight * capped * gain * ndf
            for k in range(j, j + 4):
                if built[k] == 1:
                    built[k] = 2
                    for c in range(used):
                        clear(pull, c * ROOM + k)
            for c in range(3, used):
                add(work, s, -amplitude * small[_FEATURE, c], work, c)
            for c in range(used):
                if means <= c < 3:
                    continue
                assign(work, spare, boost * small[_FEATURE, c] * amplitude / widening, work, s)
                for k in range(3, used if c >= 3 else 0):
                    add(work, spare, -gain * inverse[c, k], work, k)
                for q in range(4):
                    add(pull, c * ROOM + j + q, weight * w[q], work, spare)

            place = (tau - early) * per_phase
            phase = min(int(place), phases - 2)
            upper = gain * (place - phase)
            for c in range(3, used):
                small[_FEATURE, c] *= np.sqrt(boost)
            for c in range(used):
                assign(small, _PRODUCT, weight * small[_FEATURE, c], small, _FEATURE)
                if c >= 3:
                    add(small, _PRODUCT, weight, inverse, c)
                    add(moments, most + c, weight * capped, inverse, c)
                add(moments, c, 1.0, small, _PRODUCT)
                add(moments, (phase + 2) * most + c, gain - upper, small, _PRODUCT)
                add(moments, (phase + 3) * most + c, upper, small, _PRODUCT)

        if task == SUM:
            for j in range(intervals + 3):
                if built[j] == 2:
                    pull_back(nodes, j, used, pull, gradient, slot)
            _add_triangles(latent, slot, 2, moments, 0 * most, most, used)
            _add_triangles(information, slot, phases, moments, 2 * most, most, used)
