"""The pulse model of one cell, as curves to draw. docs/explain/model.md explains its terms."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from ..schemas.conditions.context import context_of
from ..schemas.conditions.table import conditions_from_table
from ..schemas.errors import InputError

if TYPE_CHECKING:
    from ..filtering.template.templates import Templates

_POINTS = 120


@dataclass(frozen=True, eq=False)
class PulseModel:
    """What was learned of one cell's pulse. Times are in the unit of the derivative."""

    _templates: Templates = field(repr=False)
    _q2: np.ndarray = field(repr=False)

    def __repr__(self) -> str:
        return f"<PulseModel: {', '.join(self.terms)}>"

    @property
    def terms(self) -> tuple[str, ...]:
        """Those of ``arrival``, ``nonlinear`` and ``variation`` that the cell has."""
        return tuple(self._templates.names[0].split(","))

    @property
    def amplitudes(self) -> np.ndarray:
        """The lowest amplitude that taught the shape, the reference one, and the highest."""
        return self._templates.amplitudes[0]

    @property
    def sample_times(self) -> np.ndarray:
        """The times of the fitted samples, on the template's axis."""
        return self._templates.times[0]

    @property
    def times(self) -> np.ndarray:
        """Where the template is known: a fine grid with ``arrival``, or else the samples' times."""
        samples = self._templates.times[0]
        if "arrival" not in self.terms:
            return samples
        _, earliest, latest, _ = self._templates.arrivals[0]
        # Bins of a long record are uneven, and the grid is fine where they are.
        coarse = np.unique([samples[0] - latest, *samples, samples[-1] - earliest])
        return np.interp(np.linspace(0, len(coarse) - 1, _POINTS), range(len(coarse)), coarse)

    def shape(self, times: ArrayLike | None = None, amplitude: float | None = None) -> np.ndarray:
        """Return the template, by default at `times` and at the reference amplitude."""
        at = None if amplitude is None else np.array([amplitude], float)
        return self._templates.shape(np.zeros(1, int), self._grid(times), at)[0]

    def modes(self, times: ArrayLike | None = None) -> np.ndarray:
        """Return the modes of variation (modes, times), the strongest first.

        Each is one standard deviation of the shape from pulse to pulse, in the template's unit.
        """
        rank = self._templates.ranks[0] if "variation" in self.terms else 0
        return self._templates.modes(np.zeros(1, int), self._grid(times))[0, :rank]

    def pulses(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the times and heights (pulses, N) of a few of the cell's own pulses.

        Each is moved by its fitted time and divided by its amplitude, to lie on the template.
        """
        kept = self._templates.pulses[0]
        pulses = kept[(abs(kept) > 0).any(axis=1)]
        fit = self._templates.fit(np.zeros(len(pulses), int), pulses)
        pedestal, time = (np.nan_to_num(values)[:, None] for values in (fit.pedestal, fit.time))
        return self._templates.times[0] - time, (pulses - pedestal) / fit.amplitude[:, None]

    def q2_by_amplitude(self) -> tuple[np.ndarray, np.ndarray]:
        """Return amplitudes across the spectrum, and the median Q² at each over that of a χ²."""
        amplitudes, ratios = self._q2.reshape(2, -1)
        known = np.isfinite(amplitudes + ratios) & (ratios > 0)
        return amplitudes[known], ratios[known]

    def cut(self, amplitudes: ArrayLike, efficiency: float) -> np.ndarray | None:
        """Return the Q² that this share of good pulses stays below, at each of the amplitudes.

        It is None where Q² is a χ², since the cut is then the same at every amplitude.
        """
        from ..filtering.template.q2_law import measured_cuts

        if self._templates.has_chi2[0]:
            return None
        heights = np.atleast_1d(np.asarray(amplitudes, float))
        rows = np.zeros(len(heights), int)
        return measured_cuts(self._templates.q2_table, rows, heights, efficiency)

    def _grid(self, times: ArrayLike | None) -> np.ndarray:
        return np.array(self.times if times is None else times, float).reshape(1, -1)


def pulse_models(constants: pa.Table, rows: np.ndarray) -> dict[int, PulseModel]:
    """Return the models of those of these rows that have one. Only then is numba loaded."""
    if "template" not in constants.column_names:
        return {}
    rows = rows[constants["template"].is_valid().to_numpy()[rows]]
    if not len(rows):
        return {}
    from ..filtering.cells import Carried, Cells
    from ..filtering.ofc import noise_covariance
    from ..filtering.settings import Settings
    from ..filtering.template.stored import templates_of

    conditions = conditions_from_table(constants.take(rows))
    assert conditions.shape is not None
    n, size = conditions.shape.shape
    lags = np.eye(size)[0] if conditions.autocorrelation is None else conditions.autocorrelation
    covariance = noise_covariance(conditions.sigma, lags)
    if conditions.covariance is not None:
        covariance = np.where(np.isnan(conditions.covariance), covariance, conditions.covariance)
    slope = np.full((n, size), np.nan) if conditions.derivative is None else conditions.derivative
    fit = Settings(fit=context_of(conditions).get("fit", "amplitude")).fitted
    known = (conditions.shape, slope, covariance, conditions.pedestal)
    cells = Cells(*known, np.zeros(n, int), np.full(n, -1), fit, Carried(conditions.numbers))
    try:
        templates = templates_of(cells)
    except ValueError as error:
        raise InputError(f"This result cannot be shown: {error}.") from None
    if templates is None:
        return {}
    q2 = conditions.numbers("template_q2")
    return {
        int(row): PulseModel(templates[i : i + 1], np.zeros(0) if q2 is None else q2[i])
        for i, row in enumerate(rows)
        if templates.present[i]
    }
