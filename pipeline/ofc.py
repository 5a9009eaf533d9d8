"""``ofcal ofc`` and ``ofcal conditions``: constants that need no events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from scipy.special import chdtri

from ..filtering.ofc import pileup_covariance
from ..filtering.settings import Settings
from ..filtering.status import Outcome, with_filter_problems
from ..schemas.conditions import Conditions, conditions_from_table
from ..schemas.errors import InputError
from ..schemas.keys import ANY_CELL, Keys
from ..schemas.publish import check_file_destination, publish_file
from ..schemas.pulse_table import read_pulse_table
from ..schemas.results import list_column, number_column, write_table
from ..schemas.storage import redact
from ..transforms import tables
from ..transforms.conditions import cells_of, resolve_fit
from .inputs import Inputs
from .manifest import cells_by_status
from .summary import Summary, tally


def check_conditions_destination(output: str, overwrite: bool) -> None:
    if output.lower().endswith((".csv", ".json", ".root", ".txt")):
        raise InputError(f"{redact(output)}: this command writes Parquet. Name the file *.parquet.")
    check_file_destination(output, overwrite)


def publish_conditions(table: pa.Table, output: str, overwrite: bool) -> None:
    with publish_file(output, overwrite) as staging:
        write_table(table, staging)


def compute_ofcs(
    inputs: Inputs, output: str, settings: Settings, pileup: float = 0, overwrite: bool = False
) -> Summary:
    """Write the OFCs of the conditions, with pile-up noise of RMS `pileup` ADC added if asked."""
    check_conditions_destination(output, overwrite)
    conditions = inputs.read_conditions(need_shape=not settings.flat).with_length(None)
    fit = "amplitude" if settings.flat else str(resolve_fit(conditions, settings).fit)
    if settings.flat:
        ones = np.ones((len(conditions), conditions.n_samples or 0))
        conditions = replace(conditions, shape=ones, derivative=None)
    if pileup:
        cells = cells_of(conditions, fit)
        total = cells.covariance + pileup_covariance(cells.shape, pileup)
        unknown = np.full(len(cells), np.nan)
        conditions = replace(conditions, covariance=total, sigma=unknown, autocorrelation=None)

    rows = conditions.keys.order()
    cells = cells_of(conditions, fit, rows)
    filters = cells.filter()
    outcome = with_filter_problems(cells.outcome, filters.problem)
    cut = np.where(
        outcome < Outcome.NO_CONDITIONS, chdtri(filters.ndf, 1 - settings.efficiency), np.nan
    )
    table = pa.table(
        tables.condition_columns(conditions, conditions.keys[rows], rows, cells)
        | tables.status_columns(outcome, tables.problems(conditions, rows, outcome))
        | tables.filter_columns(filters, outcome)
        | {"q2_cut": number_column(cut)}
    )
    publish_conditions(table, output, overwrite)

    counts, warnings = cells_by_status(table), list(conditions.warnings)
    if len(bad := np.flatnonzero(outcome >= Outcome.BAD_CONDITIONS)):
        where, why = conditions.keys.describe(int(rows[bad[0]])), table["reason"][bad[0]]
        warnings.append(
            f"Cells with unusable conditions: {len(bad):,}. The first is {where}: {why}."
        )
    lines = [
        f"Computed OFCs ({fit} fit) for {counts['ok']:,} of {len(table):,} cells "
        f"({tally(counts)}).",
        f"Constants are in {redact(output)}",
    ]
    return Summary(lines, warnings, 0 if counts["ok"] else 3)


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
    columns = Keys(keys.cell, keys.sub | ANY_CELL).columns()
    columns["shape"] = list_column(np.interp(times, time, height))  # type: ignore[assignment]
    columns["derivative"] = list_column(np.interp(times, *slope))  # type: ignore[assignment]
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
        total = _with_pileup(checked, time, height, sampling, channel.pileup)
        table = table.drop_columns([n for n in ("sigma", "autocorrelation") if n in columns])
        table = table.append_column("covariance", list_column(total))
    publish_conditions(table, output, overwrite)
    return Summary([f"Conditions for {count:,} phase(s) are in {redact(output)}"], warnings)


def _with_pileup(
    conditions: Conditions, time: np.ndarray, height: np.ndarray, sampling: Sampling, level: float
) -> np.ndarray:
    """Add pile-up from the whole pulse, which reaches further than the samples that are read."""
    size, period = sampling.n_samples, sampling.period
    first = time[0] + (sampling.times()[:, :1] - time[0]) % period
    grid = first + period * np.arange(max(int(np.ptp(time) / period) + 1, size))
    whole = pileup_covariance(np.interp(grid, time, height, right=0), level)
    return cells_of(conditions, "amplitude").covariance + whole[:, :size, :size]
