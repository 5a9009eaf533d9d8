"""What is known of each cell before any event is read."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .fit import Fit
from .ofc import Filter, noise_level, noise_within_record, optimal_filter
from .settings import Settings

#: The baseline wanders if σ is this many times the noise within a record.
WANDERING = 3


class Rails(NamedTuple):
    """The levels (n,) that clip the peak of a pulse, and its undershoot (NaN for none)."""

    peak: np.ndarray
    undershoot: np.ndarray


@dataclass(frozen=True)
class Carried:
    """Further columns of numbers that the conditions of some cells have, looked up by name."""

    numbers: Callable[[str], np.ndarray | None] = lambda _: None
    #: Each cell's row in the conditions, or −1.
    rows: np.ndarray | None = None
    #: Columns with a row for each cell, which stand in for those of the conditions.
    own: dict[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, rows: Any) -> Carried:
        own = {name: values[rows] for name, values in self.own.items()}
        return Carried(self.numbers, None if self.rows is None else self.rows[rows], own)

    def get(self, name: str) -> np.ndarray | None:
        """Return (n,) or (n, width) values, NaN for cells without any; None without the column."""
        if name in self.own:
            return self.own[name]
        values = self.numbers(name)
        if values is None or self.rows is None:
            return values
        taken = values.take(self.rows, axis=0)
        taken[self.rows < 0] = np.nan
        return taken


@dataclass(frozen=True)
class Cells:
    """The conditions of n cells as arrays, NaN where something is unknown.

    Attributes
    ----------
    shape, derivative
        (n, N).
    covariance
        (n, N, N).
    pedestal
        (n,).
    outcome
        (n,): `Outcome.OK`, or why the cell is not to be calibrated.
    pool
        (n,): cells with the same number may share a correction; −1 for none.
    carried
        What else the conditions hold, such as a template.
    """

    shape: np.ndarray
    derivative: np.ndarray
    covariance: np.ndarray
    pedestal: np.ndarray
    outcome: np.ndarray
    pool: np.ndarray
    fit: Fit
    carried: Carried = field(default_factory=Carried)

    def __len__(self) -> int:
        return len(self.shape)

    def __getitem__(self, rows: Any) -> Cells:
        arrays = {name: value for name, value in vars(self).items() if name != "fit"}
        return replace(self, **{name: array[rows] for name, array in arrays.items()})

    def column(self, name: str, *shape: int) -> np.ndarray:
        """Return a carried column as (n, *shape).

        It is all NaN if the conditions lack it, or if it is for another record length.
        """
        values = self.carried.get(name)
        if values is None or values.size != len(self) * np.prod(shape, dtype=int):
            return np.broadcast_to(np.nan, (len(self), *shape))
        return values.reshape(len(self), *shape)

    @property
    def sigma(self) -> np.ndarray:
        return noise_level(self.covariance)

    @property
    def threshold_unit(self) -> np.ndarray:
        """The σ of the threshold.

        It is the noise of one sample, unless that says little of how well a pulse stands out: a
        baseline that wanders is no noise to a fit of the pedestal, a filter suppresses most of
        the pile-up, and the conditions of recorded pulses state their matched filter's noise.
        """
        unit = self.sigma
        if self.fit.pedestal:
            unit = np.minimum(unit, WANDERING * noise_within_record(self.covariance))
        kurtosis = self.carried.get("pileup_kurtosis")
        if kurtosis is not None and (piled := np.isfinite(kurtosis)).any():
            unit = np.where(piled, np.fmin(unit, self.filter().amplitude_noise), unit)
        stated = self.carried.get("threshold_unit")
        return unit if stated is None else np.where(stated > 0, stated, unit)

    def rails(self, settings: Settings) -> Rails:
        """Return the levels at which samples are clipped: each cell's own, or else the option's."""
        own, mirror = self.column("record_saturation"), self.column("record_mirror")
        far = self.column("record_undershoot_rail")
        own, far = (np.where(np.isnan(mirror), rail, 2 * mirror - rail) for rail in (own, far))
        other = settings.sign * np.inf if settings.saturation is None else settings.saturation
        return Rails(np.where(np.isnan(own), other, own), far)

    def filter(
        self, shape: np.ndarray | None = None, derivative: np.ndarray | None = None
    ) -> Filter:
        """Return the filters of the predicted shapes, or of others."""
        return optimal_filter(
            self.shape if shape is None else shape,
            self.covariance,
            self.derivative if derivative is None else derivative,
            self.fit,
        )

    def flat_filter(self) -> Filter:
        """Return the filter of a pulse whose samples are all 1. It fits the amplitude alone."""
        return optimal_filter(np.ones(self.shape.shape[1]), self.covariance)
