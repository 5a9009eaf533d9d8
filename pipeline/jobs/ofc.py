"""``ofcal ofc``: constants that need no events."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa
from scipy.special import chdtri

from ...filtering.fit import Fit
from ...filtering.ofc import pileup_covariance
from ...filtering.settings import Settings
from ...filtering.status import Outcome, with_filter_problems
from ...schemas.conditions.context import context_of
from ...schemas.conditions.table import Conditions
from ...schemas.own_columns import Life, names_of
from ...schemas.results.files import list_column, number_column
from ...schemas.storage.urls import redact
from ...transforms.procedures import tables
from ...transforms.procedures.prepare import cells_of, resolve_fit, with_found_bad
from ..inputs import Inputs
from ..manifest import cells_by_status
from ..results import check_conditions_destination, publish_conditions, with_options
from ..summary import Summary, tally


def compute_ofcs(
    inputs: Inputs, output: str, settings: Settings, pileup: float = 0, overwrite: bool = False
) -> Summary:
    """Write the OFCs of the conditions, with pile-up noise of RMS `pileup` ADC added if asked."""
    check_conditions_destination(output, overwrite)
    inputs, conditions, settings = inputs.open(settings)
    conditions = conditions.with_length(None)
    fit = Fit() if settings.flat else resolve_fit(conditions, settings).fitted
    if settings.flat:
        ones = np.ones((len(conditions), conditions.n_samples or 0))
        stale = set(names_of(Life.PREDICTION)) & set(conditions.extra.column_names)
        extra = conditions.extra.drop_columns(sorted(stale))
        conditions = replace(conditions, shape=ones, derivative=None, extra=extra)
    else:
        conditions = conditions.handed_on()
    if pileup:
        conditions = _with_pileup(conditions, pileup)

    rows = conditions.keys.order()
    cells = cells_of(conditions, fit, rows)
    filters = cells.filter()
    outcome = with_filter_problems(cells.outcome, filters.problem)
    outcome = with_found_bad(outcome, conditions, rows)
    cut = np.where(
        outcome < Outcome.NO_CONDITIONS, chdtri(filters.ndf, 1 - settings.efficiency), np.nan
    )
    table = pa.table(
        tables.condition_columns(conditions, conditions.keys[rows], rows, cells)
        | tables.status_columns(outcome, tables.problems(conditions, rows, outcome))
        | tables.filter_columns(filters, outcome)
        | {"q2_cut": number_column(cut)}
    )
    # Constants keep what they were made with, and their OFCs hold for this fit alone.
    context = context_of(conditions) | {"fit": str(fit)}
    if settings.flat:
        context.pop("model", None)
    table = with_options(table, {"samples": None, "polarity": None} | context)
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


def _with_pileup(conditions: Conditions, level: float) -> Conditions:
    """Add pile-up to the covariance. Record how much it now holds, and what it was without."""
    cells = cells_of(conditions, Fit())
    electronic, levels = cells.covariance.reshape(len(cells), -1), np.full(len(cells), level)
    if (earlier := conditions.numbers("pileup_noise")) is not None:
        levels = np.hypot(levels, np.nan_to_num(earlier))
    if (first := conditions.numbers("electronic_covariance")) is not None:
        electronic = np.where(np.isnan(first), electronic, first)
    extra = {name: conditions.extra[name] for name in conditions.extra.column_names}
    extra |= {"pileup_noise": pa.array(levels), "electronic_covariance": list_column(electronic)}
    return replace(
        conditions,
        covariance=cells.covariance + pileup_covariance(cells.shape, level),
        sigma=np.full(len(cells), np.nan),
        autocorrelation=None,
        extra=pa.table(extra),
    )
