"""What the checks are given: records that were drawn at random, and their fits.

Whoever learns a cell's constants fits its drawn records under them, as `reconstruct` would. The
checks see only the outcome, and so know nothing of how the constants were learned.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..ofc import Filter


class FittedRecords(NamedTuple):
    """P places in each of n cells. The amplitude is NaN in a place that is free or has no fit.

    Attributes
    ----------
    samples
        (n, P, N): the records, less the pedestal and with a positive sign.
    pulse
        (n, P, N): the fitted pulse A·T(t − τ; A), without any mode of variation.
    level
        (n, P): the fitted pedestal, or 0 if none is fitted.
    amplitude, time, q2, p_value, passed
        (n, P). The time is NaN if it is not fitted.
    order
        (n, P): rises with the record's place in the input; NaN if that is not known.
    """

    samples: np.ndarray
    pulse: np.ndarray
    level: np.ndarray
    amplitude: np.ndarray
    time: np.ndarray
    q2: np.ndarray
    p_value: np.ndarray
    passed: np.ndarray
    order: np.ndarray


class FittedDraw(NamedTuple):
    """The drawn records of some cells, which are fitted only when they are asked for.

    Attributes
    ----------
    rows
        The cells of the result that it serves.
    places
        The most records that it holds of one cell.
    fit
        ``fit(some, places)`` fits at most `places` records in each of the cells ``rows[some]``.
        They are in the order of their hashes, which is random but repeatable. Threads
        may call it at the same time.
    """

    rows: np.ndarray
    places: int
    fit: Callable[[np.ndarray, int], FittedRecords]


def fitted_by_filter(
    final: Filter, cut: np.ndarray, samples: np.ndarray, order: np.ndarray
) -> FittedRecords:
    """Fit records (n, P, N) to the fixed shapes of n cells, which cut Q² at `cut`."""
    found = samples @ final.weights.swapaxes(1, 2)
    residuals = samples @ final.residual.swapaxes(1, 2)
    amplitude, q2 = found[..., 0], np.vecdot(residuals, residuals)
    level = np.zeros_like(amplitude) if final.c is None else found[..., -1]
    time = np.full_like(amplitude, np.nan)
    if final.b is not None:
        np.divide(found[..., 1], amplitude, out=time, where=amplitude > 0)
    pulse = found @ final.columns - level[..., None]
    p_value, passed = chdtrc(final.ndf, q2), q2 <= cut[:, None]
    return FittedRecords(samples, pulse, level, amplitude, time, q2, p_value, passed, order)
