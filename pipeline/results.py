"""Writing and summing up what several jobs produce, so that no job imports another."""

from __future__ import annotations

import json
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa

from ..report.findings import UNTAUGHT_KEY, overall_median, piled_up
from ..schemas.conditions.context import context_columns
from ..schemas.errors import InputError
from ..schemas.findings import DRAWN_RECORDS
from ..schemas.results.files import (
    CONSTANTS,
    HISTOGRAMS,
    OPTIONS_KEY,
    matrix,
    write_manifest,
    write_table,
)
from ..schemas.storage.publish import check_file_destination, publish_file
from ..schemas.storage.urls import join, redact
from ..transforms.procedures.calibration import Calibration
from .manifest import cells_by_status, manifest
from .summary import Summary, tally

_UNTAUGHT = "under the constants in force, which these events did not teach"


def write_calibration(
    result: Calibration, folder: str, command: str, record: dict[str, Any]
) -> None:
    """Write the files of a result. `record` goes into the manifest, and has ``options``."""
    constants = with_options(result.constants, record["options"])
    with ThreadPoolExecutor(1) as pool:
        histograms = pool.submit(write_table, result.histograms, join(folder, HISTOGRAMS))
        write_table(constants, join(folder, CONSTANTS))
        histograms.result()
    if result.drawn is not None:
        write_table(result.drawn, join(folder, DRAWN_RECORDS))
    cells = cells_by_status(constants)
    if result.settings.one_pass:
        record = record | {UNTAUGHT_KEY: _UNTAUGHT}
    write_manifest(manifest(command, **record, counts=result.counts, cells=cells), folder)


def with_options(constants: pa.Table, options: dict[str, Any]) -> pa.Table:
    """Record in the constants the options that whoever applies them is to take over."""
    context = context_columns(options, len(constants))
    columns = {name: constants[name] for name in constants.column_names if name not in context}
    constants = pa.table(columns | context)
    binding = {name: options[name] for name in ("fit", "polarity", "samples")}
    return constants.replace_schema_metadata({OPTIONS_KEY: json.dumps(binding)})


def summarise(result: Calibration, output: str, warnings: list[str]) -> Summary:
    constants, cells = result.constants, cells_by_status(result.constants)
    corrected = cells["ok"] + cells["pooled"]
    rows = dict(result.counts)
    lines = [
        f"Corrected {corrected:,} of {len(constants):,} cells ({tally(cells)}).",
        f"Read {rows.pop('rows_read'):,} rows: {tally(rows)}.",
    ]
    if corrected:
        lines += _quality(result)
    else:
        warnings = [*warnings, _why_none(result, cells)]
    return Summary([*lines, f"Results are in {redact(output)}"], warnings, 0 if corrected else 3)


def _quality(result: Calibration) -> list[str]:
    """Give medians, since a few outliers make up most of the mean of Q²."""
    constants, edges = result.constants, result.settings.edges
    restored = constants["chi2_restored"].drop_null()
    before, after = (
        overall_median(matrix(result.histograms[when], len(edges)), edges)
        for when in ("before", "after")
    )
    lines = [
        f"Median Q²: {before:.3g} before, {after:.3g} after.",
        f"Q² of good pulses is a χ² in {restored.to_numpy().sum():,} of the {len(restored):,} "
        "cells with enough events to tell.",
    ]
    if result.settings.one_pass:
        lines.insert(1, f"Q² after is {_UNTAUGHT}.")
    if busy := int(piled_up(constants).sum()):
        lines.append(f"In {busy:,} with pile-up, only its mean can be that of a χ².")
    if "q2_tail" in constants.column_names:
        tails, events = (constants[name].to_numpy() for name in ("q2_tail", "n_selected"))
        share = np.nansum(tails * events) / max(events[np.isfinite(tails)].sum(), 1)
        if share >= 0.005:
            lines.append(f"{share:.1%} of the tested cells' pulses remain in a tail beyond a χ²'s.")
    return lines + _p_values(result)


def _p_values(result: Calibration) -> list[str]:
    """Give both ends of the p-values, if the records that a result keeps are of all its cells."""
    with_pulses = np.count_nonzero(result.constants["n_selected"].to_numpy())
    if result.drawn is None or len(result.drawn) < with_pulses:
        return []
    p_value, passed = (
        result.drawn[name].combine_chunks().flatten().to_numpy(zero_copy_only=False)
        for name in ("p_value", "passed")
    )
    return [
        f"Of {len(passed):,} drawn pulses {passed.mean():.1%} pass. {np.mean(p_value < 0.01):.1%} "
        f"have p < 0.01 and {np.mean(p_value > 0.99):.1%} have p > 0.99; good pulses give 1% each."
    ]


def _why_none(result: Calibration, cells: dict[str, int]) -> str:
    constants, settings = result.constants, result.settings
    reasons = constants["reason"].value_counts().to_pylist()
    if not result.counts["rows_read"] or not reasons:
        return "No cell could be corrected: the files hold no events."
    reason = max(reasons, key=lambda entry: entry["counts"])["values"]
    advice = ""
    if cells["too_few_events"]:
        advice = (
            f" The best cell has {constants['n_used'].to_numpy().max():,} usable events above "
            f"{settings.threshold:g}σ, and --min-events is {settings.min_events}."
        )
    return f"No cell could be corrected. The commonest reason: {reason}.{advice}"


def check_conditions_destination(output: str, overwrite: bool) -> None:
    if output.lower().endswith((".csv", ".json", ".root", ".txt")):
        raise InputError(f"{redact(output)}: this command writes Parquet. Name the file *.parquet.")
    check_file_destination(output, overwrite)


def publish_conditions(table: pa.Table, output: str, overwrite: bool) -> None:
    with publish_file(output, overwrite) as staging:
        write_table(table, staging)
