"""``ofcal conditions``: from a finely tabulated pulse to conditions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...filtering.fit import Fit
from ...filtering.ofc import pileup_covariance
from ...filtering.template.columns import pulse_columns
from ...schemas.conditions.pulse_table import read_pulse_table
from ...schemas.conditions.table import conditions_from_table
from ...schemas.errors import InputError
from ...schemas.keys import ANY_CELL, Keys
from ...schemas.results.files import list_column
from ...schemas.storage.urls import redact
from ...transforms.procedures.prepare import cells_of
from ..results import check_conditions_destination, publish_conditions
from ..summary import Summary


@dataclass(frozen=True)
class Sampling:
    """How an ADC samples a pulse: at start + period·i + phase, for i below n_samples.

    By default the samples are centred on the table's time 0, and there is no phase.
    """

    period: float
    n_samples: int
    start: float | None = None
    phases: Sequence[float] | None = None

    def times(self) -> np.ndarray:
        """Return the sampling times, (phases, n_samples)."""
        start = -self.period * (self.n_samples // 2) if self.start is None else self.start
        return start + self.period * np.arange(self.n_samples) + np.c_[list(self.phases or [0.0])]


@dataclass(frozen=True)
class Channel:
    """What a pulse table does not say. `pileup` is the RMS, in ADC, that arrives each period."""

    sigma: float | None = None
    autocorrelation: Sequence[float] | None = None
    pedestal: float | None = None
    pileup: float = 0
    gain: int | None = None


def conditions_from_pulse(
    pulse: str,
    derivative: str | None,
    sampling: Sampling,
    channel: Channel,
    output: str,
    overwrite: bool = False,
) -> Summary:
    """Sample a finely tabulated pulse into conditions without a cell_id, one row a phase."""
    check_conditions_destination(output, overwrite)
    time, height = read_pulse_table(pulse)
    slope = read_pulse_table(derivative) if derivative else (time, np.gradient(height, time))
    times, warnings = sampling.times(), []
    if not ((times >= time[0]) & (times <= time[-1])).any(axis=1).all():
        raise InputError(
            f"{redact(pulse)} covers the times {time[0]:g} to {time[-1]:g}, but the samples lie at "
            f"{times.min():g} to {times.max():g}. Set --start and --period in the table's unit."
        )
    ends = abs(height[[0, -1]])[[times.min() < time[0], times.max() > time[-1]]]
    if (ends > 0.01 * abs(height).max()).any():
        warnings.append(f"Some samples lie beyond {redact(pulse)}, and take the value at its end.")

    count = len(times)
    gain = None if channel.gain is None else np.full(count, channel.gain)
    keys = Keys.of(np.zeros(count, np.int64), gain, sampling.phases and np.array(sampling.phases))  # type: ignore[arg-type]
    columns = Keys(keys.cell, keys.gain_phase | ANY_CELL).columns()
    columns["shape"] = list_column(np.interp(times, time, height))  # type: ignore[assignment]
    columns["derivative"] = list_column(np.interp(times, *slope))  # type: ignore[assignment]
    for name, values in pulse_columns(time, height, times).items():
        columns[name] = list_column(values)  # type: ignore[assignment]
    for name in ("pedestal", "sigma", "autocorrelation"):
        if (value := getattr(channel, name)) is not None:
            columns[name] = pa.array([value] * count)
    table = pa.table(columns)
    checked = conditions_from_table(
        table, need_noise=bool(channel.pileup or channel.autocorrelation)
    )
    if problem := next(filter(None, checked.problem), None):
        raise InputError(f"These options give unusable conditions: {problem}.")
    if channel.pileup:
        electronic = cells_of(checked, Fit()).covariance
        total = electronic + _pileup(time, height, sampling, channel.pileup)
        table = table.drop_columns([n for n in ("sigma", "autocorrelation") if n in columns])
        table = table.append_column("covariance", list_column(total))
        table = table.append_column("electronic_covariance", list_column(electronic))
        table = table.append_column("pileup_noise", pa.array([float(channel.pileup)] * count))
    publish_conditions(table, output, overwrite)
    return Summary([f"Conditions for {count:,} phase(s) are in {redact(output)}"], warnings)


def _pileup(time: np.ndarray, height: np.ndarray, sampling: Sampling, level: float) -> np.ndarray:
    """Return the covariance of pile-up from the whole pulse, which outlasts the record."""
    size, period = sampling.n_samples, sampling.period
    first = time[0] + (sampling.times()[:, :1] - time[0]) % period
    grid = first + period * np.arange(max(int(np.ptp(time) / period) + 1, size))
    whole = pileup_covariance(np.interp(grid, time, height, right=0), level)
    return whole[:, :size, :size]
