"""Per-cell histograms. There are as many counts as edges: the last count is the overflow."""

import numpy as np
from scipy.special import chdtr

from ..compiled.jit import compiled

#: Fine steps over the χ² core of up to 63 degrees of freedom, then four bins a decade to 10⁶.
Q2_EDGES = np.concatenate(
    [
        np.arange(0, 8, 0.5),
        np.arange(8, 20, 1.0),
        np.arange(20, 40, 2.5),
        np.arange(40, 95, 5.0),
        [step * 10.0**decade for decade in range(2, 6) for step in (1, 1.75, 3, 5.5)],
        [1e6],
    ]
)


def bin_lookup(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges with a stop after them, and the first possible bin of any double.

    The second array is indexed by a double's exponent and four leading mantissa bits, which
    spares the kernel a logarithm or a search.
    """
    lowest = (np.arange(1 << 15, dtype=np.uint64) << np.uint64(48)).view(np.float64)
    return np.append(edges, np.nan), (np.searchsorted(edges, lowest, "right") - 1).astype(np.int16)


def rebin(histograms: np.ndarray, edges: np.ndarray, coarser: np.ndarray) -> np.ndarray:
    """Merge the bins of histograms (n, bins) into those of a subset of the edges."""
    if len(edges) == len(coarser):
        return histograms
    return np.add.reduceat(histograms, np.searchsorted(edges, coarser), axis=1, dtype=np.int64)


@compiled
def value_at_rank(histograms: np.ndarray, edges: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Return, for each cell, the value below which `ranks` entries lie; NaN for an empty cell.

    Entries are spread evenly within a bin. The overflow gives the last edge.
    """
    values = np.full(len(histograms), np.nan)
    for cell in range(len(histograms)):
        left = ranks[cell]
        for at in range(len(edges)):
            count = histograms[cell, at]
            if count and left <= count:
                upper = edges[min(at + 1, len(edges) - 1)]
                values[cell] = edges[at] + (upper - edges[at]) * left / count
                break
            left -= count
    return values


def chi2_distance(
    histograms: np.ndarray, edges: np.ndarray, ndf: int, below: float = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Compare histograms with a χ² distribution, both cut at the first edge from `below` on.

    Returns
    -------
    distance, entries
        The Kolmogorov–Smirnov distance at the edges, and the entries that were compared.
    """
    cumulative = np.append(chdtr(ndf, edges[1:]), 1.0)[: np.searchsorted(edges, below)]
    return _distance(histograms, cumulative / cumulative[-1])


@compiled
def _distance(histograms: np.ndarray, cumulative: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    distance, entries = np.zeros(len(histograms)), np.zeros(len(histograms))
    for cell in range(len(histograms)):
        total, seen, worst = 0.0, 0.0, 0.0
        for at in range(len(cumulative)):
            total += histograms[cell, at]
        for at in range(len(cumulative)):
            seen += histograms[cell, at]
            worst = max(worst, abs(seen - total * cumulative[at]))
        distance[cell], entries[cell] = worst / total if total else 1.0, total
    return distance, entries
