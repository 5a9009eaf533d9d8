"""How Q² is distributed: as a χ², with the tails of Student's t, or as it was measured.

Some detectors' pulses vary so far from a Gaussian that no covariance makes Q² a χ². Such a cell
carries a table of quantiles of Q² at several amplitudes, and its p-values come from that.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import chdtri, expit, fdtri, logit

from .arrays import quotient

#: A table has rows for this many rising amplitudes. Each holds its amplitude, and then the Q²
#: that these shares of the good pulses exceed.
TABLE_ROWS, TABLE_P_VALUES = 16, np.array([0.98, 0.9, 0.7, 0.5, 0.3, 0.1, 0.001])
#: The `tails` 1/ν for which quantiles are worked out: from a Gaussian to ν = 3, which is the
#: heaviest that still has a variance.
TAILS = np.linspace(0, 1 / 3, 21)
#: An event is an outlier, and teaches nothing, this many times beyond the Q² that so small a share
#: of good pulses reach. Otherwise frequent pile-up would become a mode of variation.
OUTLIER_MARGIN, OUTLIER_P_VALUE = 1.5, 1e-4


@cache
def student_quantiles(most_ndf: int, p_value: float) -> np.ndarray:
    """Return the Q² that this share exceeds, by ndf and by `TAILS`. Q²/ndf follows Fisher's F."""
    ndf = np.arange(most_ndf + 1).clip(1)[:, None]
    return np.hstack([chdtri(ndf, p_value), ndf * fdtri(ndf, 1 / TAILS[1:], 1 - p_value)])


def q2_quantile(ndf: np.ndarray, p_value: float, tails: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the Q² that this share of good pulses exceeds, for the nearest of the `TAILS`."""
    column = np.rint(np.divide(tails, TAILS[1])).astype(int)
    return student_quantiles(int(np.max(ndf, initial=1)), p_value)[np.maximum(ndf, 1), column]


def outlier_cut(ndf: np.ndarray, tails: np.ndarray | float = 0.0) -> np.ndarray:
    return OUTLIER_MARGIN * q2_quantile(ndf, OUTLIER_P_VALUE, tails)


def _levels(tables: np.ndarray, rows: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
    """Return log Q² (e, quantiles): linear in the amplitude between rows, and constant beyond."""
    below = (tables[rows, 1:-1, 0] < amplitude[:, None]).sum(axis=1)
    low, high = tables[rows, below], tables[rows, below + 1]
    share = quotient(amplitude - low[:, 0], high[:, 0] - low[:, 0], 0).clip(0, 1)[:, None]
    return (1 - share) * np.log(low[:, 1:]) + share * np.log(high[:, 1:])


def _extended(x: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Interpolate row by row in rising `known` (e, k), and go on straight beyond them."""
    left, events = (known[:, 1:-1] < x[:, None]).sum(axis=1), np.arange(len(x))
    (x0, y0), (x1, y1) = ((known[events, at], values[events, at]) for at in (left, left + 1))
    return y0 + quotient(x - x0, x1 - x0) * (y1 - y0)


def measured_p_values(
    tables: np.ndarray, rows: np.ndarray, amplitude: np.ndarray, q2: np.ndarray
) -> np.ndarray:
    """Return the p-values of e events from the `tables` (n, rows, 1 + quantiles) of their cells.

    log Q² is taken to be linear in logit p, since both tails of Q² are power laws.
    """
    levels, level = _levels(tables, rows, amplitude), np.log(np.maximum(q2, np.finfo(float).tiny))
    return expit(_extended(level, levels, np.broadcast_to(logit(TABLE_P_VALUES), levels.shape)))


def measured_cuts(
    tables: np.ndarray, rows: np.ndarray, amplitude: np.ndarray, efficiency: float
) -> np.ndarray:
    """Return the Q² at which `measured_p_values` gives 1 − efficiency."""
    levels = _levels(tables, rows, amplitude)
    odds = np.broadcast_to(-logit(TABLE_P_VALUES), levels.shape)
    return np.exp(_extended(np.full(len(rows), logit(efficiency)), odds, levels))
