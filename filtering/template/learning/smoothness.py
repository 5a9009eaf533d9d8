"""The prior of a template's curves: they are smooth, and level off where no sample has fallen."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..arrays import quotient
from ..spline import basis_matrix
from ..templates import Templates
from .knots import prediction_on_knots

#: Where no sample has fallen, the curves after T₀ pay this much for their squared slope, with time
#: in samples. That is far more than any roughness costs, so they are level there.
UNSEEN = 30.0
#: They also pay this share of what the pulse's roughness would cost, for their mere size.
SHRINKAGE = 0.01


class Smoothness(NamedTuple):
    """Quadratic penalties on the K coefficients of each of n cells' curves.

    Attributes
    ----------
    prediction
        (n, K): the pulse from which T₀'s roughness is measured, or zero.
    of_mean, of_others
        (n, K, K): ∫f‴², with time counted in samples, and ∫f′² beyond the samples.
    of_pulse
        (n,): ∫T₀‴².
    """

    prediction: np.ndarray
    of_mean: np.ndarray
    of_others: np.ndarray
    of_pulse: np.ndarray

    def take(self, rows: Any) -> Smoothness:
        return Smoothness(*(array[rows] for array in self))

    @classmethod
    def of(cls, model: Templates, prediction: Templates) -> Smoothness:
        knots, times, pulse = model.knots, model.times, model.curves[:, 0]
        gap = np.diff(knots)
        middle = knots[:, :-1] + gap / 2
        between = (middle[:, :, None] > times[:, None, 1:-1]).sum(axis=2)
        spacing = np.take_along_axis(np.diff(times), between, axis=1)
        length = gap / spacing

        # In each interval between knots: f′ at its middle, and f‴, which is constant.
        slope = basis_matrix(knots, middle, 1) * spacing[:, :, None]
        early, late = (basis_matrix(knots, middle + side * gap / 4, 2) for side in (-1, 1))
        third = (late - early) * quotient(2 * spacing**3, gap, 0)[:, :, None]
        rough, steep = (
            np.vecdot(length, (rows @ pulse[:, :, None])[:, :, 0] ** 2) for rows in (third, slope)
        )
        power = np.vecdot(length, pulse[:, 1:-2] ** 2)

        usual = times - model.usual_time[:, None]
        earliest, latest = np.where(model.arrival, model.arrivals[:, 1:3].T, 0)[:, :, None]
        beyond = abs(middle - middle.clip(usual[:, :1], usual[:, -1:]))
        beyond *= quotient(rough, steep, 0)[:, None] / np.maximum(latest - earliest, spacing)
        unseen = (middle <= times[:, :1] - latest) | (middle >= times[:, -1:] - earliest)

        of_mean = _squares(third, length) + _squares(slope, length * beyond)
        of_others = of_mean + _squares(slope, UNSEEN * length * unseen)
        of_others += (SHRINKAGE * quotient(rough, power, 0))[:, None, None] * np.eye(pulse.shape[1])
        return cls(prediction_on_knots(prediction, model), of_mean, of_others, rough)


def _squares(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the matrix of Σ weight·(row·coefficients)²."""
    return rows.swapaxes(1, 2) @ (rows * weights[:, :, None])
