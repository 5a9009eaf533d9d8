"""The kernels that take one event at a time. tests/filtering/sums restates each in NumPy.

Most of the work is done on many events at a time instead, in `tiles` and `tile_sums`.

Every kernel takes a `length` tuple first, so that it is compiled for the number of samples.
Sums are indexed by `slots`, the order in which a `SumTable` met the cells, and constants by
`rows`, the order of the `SumRequest`. Cells come in random order, so each loop prefetches the rows
that it will need `AHEAD` events later; `slots` and `rows` have that many spare entries.
"""

import numpy as np

from .jit import compiled, prefetch
from .simd import add_to, load

AHEAD = 12

# Columns of `cell_counts`, one cache line for each cell.
CELL, GAIN_PHASE, ROW, EVENTS, SELECTED, SATURATED, CONSTANT, NEGATIVE = range(8)
# Columns of the selection table, followed by the N amplitude OFCs.
PEDESTAL, THRESHOLD, LOW_RAIL, HIGH_RAIL, OFC = range(5)
# What the threshold applies to.
BY_AMPLITUDE, BY_PEAK, BY_RANGE = range(3)

Length = tuple[int, ...]


@compiled
def add_products(
    size: Length, count: int, slots: np.ndarray, pulses: np.ndarray, products: np.ndarray
) -> None:
    """Add to `Products`: 1, s and s·sᵀ, the sums of a mean and a covariance."""
    n = len(size)
    for i in range(count):
        prefetch(products, slots[i + AHEAD], 1 + n + n * n)
        slot = np.uint64(slots[i])
        products[slot, 0] += 1
        s = load(pulses, i, 0, size)
        add_to(products, slot, 1, s)
        for j in range(n):
            add_to(products, slot, 1 + n + j * n, pulses[i, j] * s)
