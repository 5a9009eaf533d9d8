"""Finding the levels at which a cell's samples are clipped.

Samples thin out towards the top of the highest pulse, but heap up at a rail. An ADC's rail is one
value. An amplifier's is smeared by the noise that is added after it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .spectrum import Noise

#: A rail is this many σ or more from the pedestal. A nearer one clips the noise of every record,
#: which would leave no record to learn from.
LEAST_HEADROOM = 4.0
#: The samples on a smeared rail lie within this many σ of it.
SMEAR = 4.0
#: Samples are this many times denser on a smeared rail than just below it. About the rounded top
#: of pulses of one height, the ratio is under 3.
HEAP = 4.0
#: Fewer records than this do not show a smeared rail.
FEWEST_ON_RAIL = 8


def stated_rail(saturation: float, polarity: ArrayLike, pedestal: ArrayLike) -> np.ndarray:
    """Return the rail that ``--saturation`` means for pulses of a polarity, or NaN if none.

    It may be the top of the ADC's range, and negative pulses on a positive pedestal then end at 0.
    """
    sign, level = np.asarray(polarity), np.asarray(pedestal)
    otherwise = np.where((sign < 0) & (level > 0), 0.0, np.nan)
    return np.where(sign * (saturation - level) > 0, saturation, otherwise)


def find_rail(records: np.ndarray, direction: int, noise: Noise, step: float) -> float:
    """Return the level from which samples are clipped, upwards (+1) or downwards (−1), or NaN.

    `step` is the ADC's.
    """
    values = direction * records
    rail = _sharp_rail(values, direction, noise.sigma, step)
    # A level that wanders smears the rail too, if it is added after the amplifier.
    for variance in (noise.lags[0], noise.lags[0] + noise.wander):
        if np.isnan(rail):
            rail = _smeared_rail(values, max(np.sqrt(variance), step))
    has_room = rail - direction * noise.pedestal > LEAST_HEADROOM * noise.sigma
    return float(direction * rail) + 0.0 if has_room else np.nan


def _sharp_rail(values: np.ndarray, direction: int, sigma: float, step: float) -> float:
    """Return the highest value if far more samples have it than lie just below it."""
    top = values.max()
    at_top = np.count_nonzero(values == top)
    below = np.count_nonzero(values >= top - max(3.5 * step, 2 * sigma)) - at_top
    # The ends of an ADC's range need less evidence: 2^k − 1 above, and 0 or −2^k below.
    codes = top + 1 if direction > 0 else top
    is_end = top == 0 or (codes >= 128 and np.log2(codes) % 1 == 0)
    is_rail = at_top > max(1, below / 3) if is_end else at_top > max(3, 2 * below)
    return float(top) if is_rail else np.nan


def _smeared_rail(values: np.ndarray, sigma: float) -> float:
    """Return the lower edge of a heap of samples at the top, if clipping has made it.

    A pulser with a flat top makes a heap too, but its pulses all stay there equally long. On a
    rail, the larger ones stay longer.
    """
    tops = np.sort(values.max(axis=1))
    if len(tops) < FEWEST_ON_RAIL or np.ptp(tops[-FEWEST_ON_RAIL:]) > SMEAR * sigma:
        return np.nan
    level = np.median(values[values >= tops[-FEWEST_ON_RAIL] - 1.5 * SMEAR * sigma])
    edge = level - SMEAR * sigma
    # Two bands of one width: about the level, and just below the edge.
    heap, below = (
        np.count_nonzero(abs(values - at) <= 1.5 * sigma) for at in (level, edge - 1.5 * sigma)
    )
    if heap < HEAP * below:
        return np.nan
    on_rail = values >= edge
    # How long a pulse stays is known only if the record holds both ends of the stay.
    stays = on_rail[on_rail.any(axis=1) & ~on_rail[:, 0] & ~on_rail[:, -1]].sum(axis=1)
    if len(stays) < FEWEST_ON_RAIL:
        return np.nan
    short, usual, long = np.quantile(stays, [0.05, 0.5, 0.95], method="nearest")
    return float(edge) if long - short >= max(2, usual / 4) else np.nan
