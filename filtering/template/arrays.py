"""Small operations on arrays that have a row for each cell."""

from __future__ import annotations

from typing import Any

import numpy as np


def quotient(top: Any, bottom: Any, otherwise: float = np.nan) -> np.ndarray:
    """Return top/bottom, and `otherwise` where the bottom is zero or either is NaN."""
    defined = (abs(bottom) > 0) & ~np.isnan(top)
    return np.divide(top, bottom, out=np.full(defined.shape, float(otherwise)), where=defined)


def filled(values: np.ndarray, otherwise: Any = 0.0) -> np.ndarray:
    """Return the values, with `otherwise` for those that are unknown."""
    return np.where(np.isnan(values), otherwise, values)


def quantiles(values: np.ndarray, *shares: float) -> np.ndarray:
    """Return quantiles (shares, n) of the rows, leaving out NaN; NaN for a row without values."""
    last = np.maximum(np.isfinite(values).sum(axis=1, keepdims=True) - 1, 0)
    return np.take_along_axis(np.sort(values), np.rint(last * shares).astype(int), axis=1).T


def interpolate(x: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`np.interp` row by row, for finite (n, M) positions and (n, k) rising `known` ones."""
    first = known[:, :1]
    span = np.maximum(known[:, -1:] - first, np.finfo(float).tiny)
    offset = 2.0 * np.arange(len(x))[:, None]
    wanted = (x.clip(first, known[:, -1:]) - first) / span + offset
    return np.interp(wanted, ((known - first) / span + offset).ravel(), values.ravel())


def widened(array: np.ndarray, shape: tuple[int, ...], repeat: bool = False) -> np.ndarray:
    """Pad the axes after the first to at least this shape, with zeros or with the last value."""
    more = [(0, max(want - has, 0)) for want, has in zip(shape, array.shape[1:], strict=True)]
    if not any(after for _, after in more):
        return array
    return np.pad(array, [(0, 0), *more], "edge" if repeat else "constant")
