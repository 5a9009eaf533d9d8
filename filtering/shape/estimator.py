"""From sums of pseudo-residuals to Ψ, its error and the derivative. See docs/explain/method.md.

All sums are taken in one `Estimator`, the filter of the prediction, so those of any passes and runs
add up. They hold differences from the prediction, never raw samples, which keeps them stable.

An event has the amplitude Ã, the time τ and the pseudo-residual y = (s − Ã·g)/Ã. Its weight is
w = Ã² − threshold², up to a cap, or 1 for the plain mean. With z = w/Ã, and x = Ã·y extended by
t = Ã·τ as component N::

    table    [threshold², the largest weight, b and c, the model that is subtracted to give x]
    moments  Σ [1, w, w², z², dz/dÃ, z·x, z·w·x, z²·x²]
    jitter   Σ [ω, t·dω/dÃ, z·t, ω·t·x]        with ω = z/Ã

`tile_sums.add_moments` adds these up, and `sums.columns` names them. `Estimator.correction` turns
them into Ψ.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri

from ..ofc import Filter, apply
from ..sums.columns import Jitter, Moments
from ..sums.steps import SumMoments


def no_moments(cells: int, n_samples: int) -> dict[str, np.ndarray]:
    """Return the ``moments`` and ``jitter`` of cells without events."""
    layout = SumMoments(np.empty(0), jitter=True).layout(n_samples)
    return {name: np.zeros((cells, *shape)) for name, (shape, _) in layout.items()}


@dataclass(frozen=True)
class Correction:
    """What the events of n cells say. Arrays are (n, N) for Ψ and (n,) otherwise.

    Attributes
    ----------
    psi, psi_error
        The mean pseudo-residuals and their statistical error; 0 and NaN where not `usable`.
    time_offset, time_offset_error
        The mean time of the pulses under the prediction.
    weight
        ΣÃ² of as many noise-limited events as would give this precision.
    usable
        Whether there were pulses, and not mostly noise, among the events.
    """

    psi: np.ndarray
    psi_error: np.ndarray
    time_offset: np.ndarray
    time_offset_error: np.ndarray
    weight: np.ndarray
    usable: np.ndarray


@dataclass(frozen=True)
class Estimator:
    """The filters of n cells' predictions, with their thresholds on Ã."""

    filter: Filter
    threshold: np.ndarray
    weighted: bool = True
    keep_time: bool = False

    def __getitem__(self, cells: Any) -> Estimator:
        return Estimator(self.filter[cells], self.threshold[cells], self.weighted, self.keep_time)

    @property
    def shape(self) -> np.ndarray:
        return self.filter.columns[:, 0]

    @property
    def derivative(self) -> np.ndarray | None:
        return None if self.filter.b is None else -self.filter.columns[:, 1]

    def _model(self) -> np.ndarray:
        """Return D, (n, fitted values, N + 1), such that x = (s, 0) − Dᵀ·W·s."""
        model = np.pad(self.filter.columns, ((0, 0), (0, 0), (0, 1)))
        if self.filter.b is not None:
            model[:, 1] *= self.keep_time
            model[:, 1, -1] = -1
        return model

    def residuals(self, samples: np.ndarray) -> np.ndarray:
        """Return x, (n, N + 1), of one record (n, N) for each cell."""
        fitted = np.einsum("nk,nki->ni", apply(self.filter.weights, samples), self._model())
        return np.pad(samples, ((0, 0), (0, 1))) - fitted

    def mean_pulse(self, correction: Correction) -> np.ndarray:
        """Return g + Ψ at the mean time of the pulses, even where Ψ leaves that time out."""
        shape, derivative = self.shape + correction.psi, self.derivative
        if derivative is None or not self.keep_time:
            return shape
        return shape - correction.time_offset[:, None] * derivative

    def table(self, largest_weight: np.ndarray | float = np.inf) -> np.ndarray:
        """Pack the table of `SumMoments`."""
        limits = np.stack(np.broadcast_arrays(self.threshold**2, largest_weight), axis=1)
        others, model = self.filter.weights[:, 1:], self._model()
        flat = [part.reshape(len(part), part.shape[1] * part.shape[2]) for part in (others, model)]
        return np.concatenate([limits, *flat], axis=1)

    def _noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the noise covariance of the fitted values with (s, 0) and with each other."""
        weights = self.filter.weights
        with_samples = weights @ self.filter.covariance
        with_fitted = np.einsum("nki,nli->nkl", with_samples, weights)
        return np.pad(with_samples, ((0, 0), (0, 0), (0, 1))), with_fitted

    @np.errstate(all="ignore")
    def correction(self, moments: np.ndarray) -> Correction:
        """Solve Σ z·(x − Ã·Ψ) = its expectation from noise alone.

        Noise in x that is correlated with Ã does not average out under a weight or a threshold
        in Ã. For Gaussian noise it adds exactly cov(x, Ã)·Σ dz/dÃ (Stein's lemma), whatever the
        spectrum, and that is taken off. The plain mean has no such term: its slopes are zero.
        """
        named = Moments.of(moments)
        count, w, w2, z2, slope = (column[:, None] for column in named[:5])
        zx, zwx, z2x2 = named.zx, named.zwx, named.z2x2
        model, (with_samples, with_fitted) = self._model(), self._noise()
        with_amplitude = with_samples[:, 0] - np.einsum("nk,nki->ni", with_fitted[:, 0], model)
        signal = w - slope * with_fitted[:, 0, :1]
        psi = (zx - slope * with_amplitude) / signal

        concentration = w2 / w**2  # 1/n for equal weights, and 1 when one event has them all.
        scatter = np.maximum(z2x2 - 2 * psi * zwx + psi**2 * w2, 0) / (1 - concentration)
        # A few heavy events measure their own scatter badly, so the noise model stands in
        # unless the scatter contradicts it.
        model[:, 0] += psi
        spread = np.einsum("nki,nki->ni", model, with_fitted @ model - 2 * with_samples)
        spread[:, :-1] += np.einsum("nii->ni", self.filter.covariance)
        expected = z2 * np.maximum(spread, 0)
        measured = (count > 1) & (concentration < 0.99)
        if self.weighted:
            measured = measured & (abs(scatter - expected) > expected * np.sqrt(18 * concentration))
        error = np.sqrt(np.where(measured, scatter, expected)) / signal

        usable = (signal > w / 2)[:, 0] & np.isfinite(psi + error).all(axis=1)
        psi[~usable], error[~usable] = 0, np.nan
        weight = np.where(usable, (signal**2 / z2)[:, 0], 0)
        return Correction(
            psi[:, :-1],
            error[:, :-1],
            psi[:, -1],
            error[:, -1],
            weight,
            usable,
        )

    @np.errstate(all="ignore")
    def corrected(
        self, correction: Correction, jitter: np.ndarray, largest_change: float
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """Return g_c, the derivative −cov(y, τ)/var(τ), and where the latter was taken.

        Both covariances are freed of noise. The predicted derivative stays unless the pulses'
        times spread more than noise makes them, and the change is significant yet below
        `largest_change` times its size.
        """
        shape, derivative = self.shape + correction.psi, self.derivative
        changed = np.zeros(len(shape), bool)
        if derivative is None or not jitter.any():
            return shape, derivative, changed
        named = Jitter.of(jitter)
        share, slope_t, zt = (column[:, None] for column in named[:3])
        psi = np.column_stack([correction.psi, correction.time_offset])
        model, (with_samples, with_fitted) = self._model(), self._noise()
        model[:, 0] += psi
        noise = with_samples - with_fitted @ model
        excess = named.omega_tx - zt * psi - slope_t * noise[:, 0] - share * noise[:, 1]
        power, noise_power = excess[:, -1], share[:, 0] * with_fitted[:, 1, 1]
        change = -excess[:, :-1] / power[:, None] - derivative * (not self.keep_time)

        size = (apply(self.filter.residual, change) ** 2).sum(axis=1)
        significance = size * power**2 / (power + noise_power)
        changed = (
            correction.usable
            & (power > noise_power)
            & (significance > chdtri(self.filter.ndf, 1e-6))
            & (size * with_fitted[:, 1, 1] < largest_change**2)
        )
        change[~changed] = 0
        if self.keep_time:
            shape += correction.time_offset[:, None] * change
        return shape, derivative + change, changed
