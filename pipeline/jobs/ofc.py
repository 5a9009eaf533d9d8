"""``ofcal ofc`` and ``ofcal conditions``: constants that need no events."""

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
from ...schemas.results.files import number_column
from ...schemas.storage.urls import redact
from ...transforms.procedures import tables
from ...transforms.procedures.prepare import cells_of, found_bad, resolve_fit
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
    outcome[found_bad(conditions)[rows] & (outcome == Outcome.OK)] = Outcome.MASKED
    cut = np.where(
        outcome < Outcome.NO_CONDITIONS, chdtri(filters.ndf, 1 - settings.efficiency), np.nan
    )
    table = pa.table(
        tables.condition_columns(conditions, conditions.keys[rows], rows, cells)
        | tables.status_columns(outcome, tables.problems(conditions, rows, outcome))
        | tables.filter_columns(filters, outcome)
        | {"q2_cut": number_column(cut)}
    )
    if context := context_of(conditions):  # Constants keep what they were made with.
        table = with_options(
            table, {"samples": None, "polarity": None} | context | {"fit": str(fit)}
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
