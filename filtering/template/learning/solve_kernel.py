"""The normal equations of each cell's curves, built from `ModelSums` and solved one by one."""

from __future__ import annotations

import numpy as np

from ...compiled.jit import compiled
from ..event_kernel import CENTRE, EARLY, LATE, PHASES, STEP, TIMED
from ..rows import add, clear, dot, new_table
from ..spline import basis, knots_in_use


@compiled
def _roughness(
    penalty: np.ndarray,
    numbers: np.ndarray,
    vectors: np.ndarray,
    knots: np.ndarray,
    row: int,
    pulse: np.ndarray,
) -> tuple[float, float]:
    """Fill in ∫f‴², with time counted in samples. Return it for the pulse, and over ∫f².

    Beyond the usual places of the samples, ∫f′² is added, so that a curve levels off there.
    The second half of `penalty` is for the curves after the first, which level off at once where
    no sample has fallen.
    """
    count, size = knots_in_use(knots, row), vectors.shape[2]
    begin = vectors[row, 0, 0] - numbers[row, CENTRE]
    end = vectors[row, 0, size - 1] - numbers[row, CENTRE]
    first_seen = vectors[row, 0, 0] - numbers[row, LATE]
    last_seen = vectors[row, 0, size - 1] - numbers[row, EARLY]
    rough, steep, power = 0.0, 0.0, 0.0
    for outside in range(2):
        i = 0
        for at in range(count - 1):
            left, gap = knots[row, at], knots[row, at + 1] - knots[row, at]
            while i < size - 2 and vectors[row, 0, i + 1] < left + gap / 2:
                i += 1
            spacing = vectors[row, 0, i + 1] - vectors[row, 0, i]
            _, slope = basis(knots, row, count, left + gap / 2, at, (0.0, spacing, 0.0))
            share, w, unseen = gap / spacing, slope, 0.0
            if not outside:
                bend = (0.0, 0.0, 2 * spacing**3 / gap)
                _, a = basis(knots, row, count, left + gap / 4, at, bend)
                _, b = basis(knots, row, count, left + 3 * gap / 4, at, bend)
                w = (b[0] - a[0], b[1] - a[1], b[2] - a[2], b[3] - a[3])
                third, first = 0.0, 0.0
                for q in range(4):
                    third += w[q] * pulse[at + q]
                    first += slope[q] * pulse[at + q]
                rough += share * third**2
                steep += share * first**2
                power += share * pulse[at + 1] ** 2
            else:
                if not first_seen < left + gap / 2 < last_seen:
                    unseen = 30 * share
                share *= rough / steep * max(begin - left - gap / 2, left + gap / 2 - end, 0.0)
                share /= max(numbers[row, LATE] - numbers[row, EARLY], spacing)
            for q in range(4):
                for p in range(4):
                    penalty[at + q, at + p] += share * w[q] * w[p]
                    penalty[len(penalty) // 2 + at + q, at + p] += (share + unseen) * w[q] * w[p]
    return rough, rough / power


@compiled
def solve_curves(
    numbers: np.ndarray,
    whitener: np.ndarray,
    vectors: np.ndarray,
    knots: np.ndarray,
    curves: np.ndarray,
    guide: np.ndarray,
    gradient: np.ndarray,
    information: np.ndarray,
    stiffness: np.ndarray,
    smoothest: np.ndarray,
    roughest: np.ndarray,
    inertia: np.ndarray,
    damping: float,
    change: np.ndarray,
    gain: np.ndarray,
    freedom: np.ndarray,
) -> None:
    """Find the `change` of the curves, the χ² that it gains, and the parameters that it spends.

    The features must be uncorrelated, so that one Gauss-Seidel sweep over the curves will do.
    `information` is (n, phases, curves, curves). Curve 0 is the mean pulse, and its roughness is
    measured from the `guide`. What an event's own amplitude and time can absorb is projected out
    of the equations, all but the share `damping`. `stiffness` is added to each curve's penalty.
    A curve is expected to be at least `smoothest` times as rough as the pulse, and at most
    `roughest`. A change of T′ at the samples is held back as if the times had a further
    variance of `inertia`.
    """
    size, most, room = vectors.shape[2], curves.shape[1], curves.shape[2]
    nodes = information.shape[1]
    white, work = new_table(size, size), new_table(3, size)
    design, moved = new_table(nodes * room, size), new_table(nodes * most, size)
    gram, matrix = new_table(nodes * room, room), new_table(room, room)
    penalty, rows = new_table(2 * room, room), new_table(5, room)
    white[:], gram[:] = 0.0, 0.0
    # The rows of `work` are t, d and spare. Those of `rows` hold a number for each coefficient:
    # its mean effect on the amplitude (t), the time (d) and the level; the curve; and the step.
    t, d, spare, level, curve, step = 0, 1, 2, 2, 3, 4

    for row in range(len(numbers)):
        count, phases = knots_in_use(knots, row), int(numbers[row, PHASES])
        total, used = 0.0, count + 2
        for g in range(phases):
            total += information[row, g, 0, 0]
        if count < 2 or not total > 0:
            continue
        penalty[:], rows[:], has_pedestal = 0.0, 0.0, False
        for i in range(size):
            has_pedestal |= vectors[row, 2, i] != 0
        rough, ridge = _roughness(penalty, numbers, vectors, knots, row, curves[row, 0])
        for i in range(size):
            for at in range(size):
                white[i, at] = whitener[row, i, at]

        # At each phase: what each coefficient adds to the whitened record, less what the fit takes.
        for g in range(phases):
            share, base = information[row, g, 0, 0] / total, g * room
            if share == 0:
                continue
            tau = numbers[row, EARLY] + (numbers[row, LATE] - numbers[row, EARLY]) * g / (
                phases - 1
            )
            clear(work, t)
            clear(work, d)
            for k in range(used):
                clear(design, base + k)
            at = np.int64(0)
            for i in range(size):
                at, w = basis(knots, row, count, vectors[row, 0, i] - tau, at, (1.0, 0.0, 0.0))
                at, slopes = basis(knots, row, count, vectors[row, 0, i] - tau, at, (0.0, 1.0, 0.0))
                value, slope = 0.0, 0.0
                for q in range(4):
                    add(design, base + at + q, w[q], white, i)
                    rows[level, at + q] += share * w[q] * has_pedestal / size
                    value += w[q] * curves[row, 0, at + q]
                    slope += slopes[q] * curves[row, 0, at + q]
                add(work, t, value, white, i)
                add(work, d, slope if numbers[row, STEP] else vectors[row, 1, i], white, i)
            if numbers[row, TIMED]:
                add(work, d, -dot(work, t, work, d) / dot(work, t, work, t), work, t)
            for column in range(2 if numbers[row, TIMED] else 1):
                per_norm = 1 / np.sqrt(dot(work, column, work, column))
                for k in range(used):
                    along = dot(design, base + k, work, column) * per_norm
                    rows[column, k] += share * along
                    add(design, base + k, (np.sqrt(damping) - 1) * along * per_norm, work, column)
            for k in range(used):
                for other in range(k + 1):
                    value = dot(design, base + k, design, base + other)
                    gram[base + k, other] = gram[base + other, k] = value

        for c in range(most):
            weight = 0.0
            for g in range(phases):
                weight += information[row, g, c, c]
                clear(moved, g * most + c)
            if not weight > 0:
                continue
            own = room if c else 0  # Where this curve's penalty begins.
            clear(rows, curve)
            clear(rows, step)
            for k in range(used):
                clear(matrix, k)
                rows[curve, k] = curves[row, c, k] - (guide[row, k] if c == 0 else 0.0)
                rows[step, k] = gradient[row, c, k]
            for g in range(phases):
                if information[row, g, 0, 0] == 0:
                    continue
                clear(work, spare)
                for other in range(c):
                    add(work, spare, information[row, g, c, other], moved, g * most + other)
                for k in range(used):
                    add(matrix, k, information[row, g, c, c], gram, g * room + k)
                    rows[step, k] -= dot(design, g * room + k, work, spare)

            # MacKay's rule for the smoothing: the penalty equals the parameters that are spent.
            found, usual, shrink = (
                (smoothest[row] if c else 1e-3) * rough,
                0.0,
                0.01 * ridge if c else 0.0,
            )
            for k in range(used):
                found += rows[curve, k] * (
                    dot(penalty, own + k, rows, curve) + shrink * rows[curve, k]
                )
                usual += matrix[k, k] / used
            found, spent = min(found, roughest[row]), float(used)
            for _ in range(3):
                smoothing, spent = (1 + spent) / found, 0.0
                for k in range(used):
                    spent += matrix[k, k] / (
                        matrix[k, k] + smoothing * (penalty[own + k, k] + shrink)
                    )
            smoothing = (1 + spent) / found + stiffness[row] / max(found, 0.0 if c else rough / 100)

            # The mean pulse keeps its scale, time and level. The other curves have none of these.
            for k in range(used):
                add(matrix, k, smoothing, penalty, own + k)
                matrix[k, k] += smoothing * shrink + 1e-10 * usual
                rows[step, k] -= smoothing * (
                    dot(penalty, own + k, rows, curve) + shrink * rows[curve, k]
                )
            for column in range(3):
                firmness = usual * used if column == level else weight
                held = dot(rows, column, rows, curve) if c else 0.0
                for k in range(used):
                    add(matrix, k, firmness * rows[column, k], rows, column)
                    rows[step, k] -= firmness * rows[column, k] * held

            at = np.int64(0)
            for i in range(size if inertia[row] and c < 3 else 0):
                time = vectors[row, 0, i] - numbers[row, CENTRE]
                at, slopes = basis(knots, row, count, time, at, (0.0, 1.0, 0.0))
                firmness = inertia[row] * weight * dot(white, i, white, i)
                for q in range(4):
                    for p in range(4):
                        matrix[at + q, at + p] += firmness * slopes[q] * slopes[p]

            for k in range(used):  # Gaussian elimination: the matrix is positive definite.
                per_pivot = 1 / matrix[k, k]
                for other in range(k + 1, used):
                    factor = matrix[k, other] * per_pivot
                    add(matrix, other, -factor, matrix, k)
                    rows[step, other] -= factor * rows[step, k]
            for k in range(used - 1, -1, -1):
                value = rows[step, k]
                for other in range(k + 1, used):
                    value -= matrix[k, other] * rows[step, other]
                change[row, c, k] = rows[step, k] = value / matrix[k, k]

            freedom[row] += min(spent, size * (phases - 1))
            for g in range(phases):
                at = g * most + c
                for k in range(used if information[row, g, 0, 0] else 0):
                    add(moved, at, rows[step, k], design, g * room + k)
                gain[row] += information[row, g, c, c] * dot(moved, at, moved, at)
