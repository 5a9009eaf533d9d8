"""How much an event counts in the learning, given its Q².

The weight is that of Student's t, (ν + ndf)/(ν + Q²), and zero beyond a cut. Without the cut,
pile-up in more than one event of ν + ndf would become a mode of variation.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.special import chdtri

#: ν, the degrees of freedom of Student's t.
TAILS = 8.0


@cache
def _tables(largest: int) -> np.ndarray:
    ndf = np.arange(largest + 1).clip(1)[:, None]
    q2 = chdtri(ndf, np.linspace(0, 1, 1001)[1::2])
    weight = 1 / (TAILS + q2)
    boost = ndf[:, 0] * weight.sum(axis=1) / (weight * q2).sum(axis=1)
    return np.stack([chdtri(ndf[:, 0], 0.5), 1.5 * chdtri(ndf[:, 0], 1e-4), boost])


def _look_up(which: int, ndf: np.ndarray) -> np.ndarray:
    return _tables(int(np.max(ndf, initial=1)) | 7)[which, ndf]


def chi2_median(ndf: np.ndarray) -> np.ndarray:
    return _look_up(0, ndf)


def outlier_cut(ndf: np.ndarray) -> np.ndarray:
    """The Q² beyond which an event is left out: half again what one in 10⁴ good ones reaches."""
    return _look_up(1, ndf)


def boost(ndf: np.ndarray) -> np.ndarray:
    """The factor by which the weights make second moments of Gaussian residuals too small."""
    return _look_up(2, ndf)
