"""``ofcal export``: from a result folder or a file of constants to a ROOT or CSV file."""

from __future__ import annotations

import json
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ...filtering.settings import Settings
from ...report.result import WHEN, Cell, Result, chosen_rows, load_result
from ...schemas.conditions.context import PREFIX, context_columns, context_of
from ...schemas.conditions.table import Conditions, conditions_from_table, read_conditions
from ...schemas.conditions.timeline import address_of
from ...schemas.errors import InputError
from ...schemas.keys import KEY_COLUMNS, Keys
from ...schemas.results.export import write_csv, write_root
from ...schemas.results.files import OPTIONS_KEY, list_column, matrix, number_column
from ...schemas.storage.access import create_file, info
from ...schemas.storage.publish import check_file_destination, publish_file
from ...schemas.storage.urls import is_local, redact
from ...schemas.storage.work_folders import write_errors
from ..summary import Summary

_ANY: dict[str, Any] = {"need_shape": False, "need_noise": False}


def export(
    source: str,
    output: str,
    cells: Sequence[str],
    overwrite: bool,
    phases: Sequence[float] | None = None,
) -> Summary:
    suffix = Path(redact(output)).suffix.lower()
    if suffix not in (".root", ".csv"):
        raise InputError(
            f"{redact(output)}: the name does not say which format to write. End it with .root "
            "or .csv."
        )
    if cells and suffix == ".csv":
        raise InputError(
            "--cell chooses histograms, which a CSV file cannot hold. Write a .root file, or "
            "leave --cell out."
        )
    check_file_destination(output, overwrite)
    if address_of(source) or info(source).is_file:
        if cells:
            raise InputError(
                f"--cell chooses histograms, and {redact(source)} has none. Give the folder of "
                "the result, or leave --cell out."
            )
        constants, histograms = _as_table(read_conditions(source, **_ANY)), {}
    else:
        result = load_result(source)
        rows = chosen_rows(result, cells, source).tolist()
        constants = result.constants
        histograms = _histograms(result, rows) if suffix == ".root" else {}
    count, warnings = len(constants), []
    if phases is not None:
        from ..phase_grid import phase_grid  # It loads numba.

        constants, warnings = phase_grid(read_conditions(source, need_shape=True), phases)
    constants = _with_offsets(_with_raw_ofcs(constants))
    made_with = _made_with(constants)
    summary = {name: made_with.get(name) for name in ("fit", "polarity", "samples")}
    constants = constants.replace_schema_metadata({OPTIONS_KEY: json.dumps(summary)})
    _write(constants, histograms, output, overwrite)

    grid = "" if phases is None else f" at {len(phases):,} phases"
    lines = [f"Exported the constants of {count:,} cells{grid} to {redact(output)}"]
    if made_with:
        flags = " ".join(f"--{name} {value}" for name, value in made_with.items())
        lines.append(f"They carry their options, so as conditions they need none of: {flags}")
    if "raw_ofc_a" in constants.column_names:
        lines.append("The OFCs for the samples as stored are in the columns raw_ofc_*.")
    if "amplitude_offset" in constants.column_names:
        lines.append(
            "Some cells have pile-up. Take their amplitude_offset off what the OFCs give for "
            "sample - pedestal, or take mean_record off the samples in place of the pedestal."
        )
    if "template" in constants.column_names and constants["template"].null_count < count:
        lines.append(
            "The OFCs of a cell with a pulse model hold at time 0 and its reference amplitude. "
            "--phases gives those of other times."
        )
    return Summary(lines, warnings)


def _write(constants: pa.Table, histograms: dict[str, Any], output: str, overwrite: bool) -> None:
    with publish_file(output, overwrite) as staging, write_errors(output):
        if redact(output).lower().endswith(".csv"):
            with create_file(staging) as sink:
                write_csv(constants, sink)
        elif is_local(staging):
            write_root(constants, histograms, staging)
        else:  # A ROOT file is rewritten in place as it grows, which an object cannot be.
            with tempfile.NamedTemporaryFile() as local, create_file(staging) as sink:
                write_root(constants, histograms, local.name)
                shutil.copyfileobj(local, sink)


def _as_table(conditions: Conditions) -> pa.Table:
    """Return all that a file of constants holds, in today's format version."""
    columns: dict[str, Any] = conditions.keys.columns()
    for name in ("shape", "derivative", "autocorrelation", "covariance"):
        if (values := getattr(conditions, name)) is not None:
            # A row with a covariance has neither sigma nor an autocorrelation of its own.
            if name == "autocorrelation" and conditions.covariance is not None:
                values = np.where(np.isnan(conditions.covariance[:, 0]), values, np.nan)
            columns[name] = list_column(values)
    columns["pedestal"], columns["bad"] = conditions.pedestal, conditions.bad
    columns["sigma"] = pa.array(conditions.sigma, mask=np.isnan(conditions.sigma))
    if conditions.group is not None:
        columns["group"] = conditions.group
    for table in filter(None, (conditions.extra, conditions.earlier_results)):
        columns |= {name: table[name] for name in table.column_names}
    return pa.table(columns | context_columns(context_of(conditions), len(conditions)))


def _made_with(constants: pa.Table) -> dict[str, Any]:
    names = [name for name in constants.column_names if name.startswith(PREFIX)]
    values = {name.removeprefix(PREFIX): constants[name].drop_null()[:1] for name in names}
    found = {name: column[0].as_py() for name, column in values.items() if len(column)}
    return found | ({"samples": found["samples"].strip("[]")} if "samples" in found else {})


def _with_raw_ofcs(constants: pa.Table) -> pa.Table:
    """Add the weights of the samples as stored, where the OFCs are for bins made of them."""
    if "record_edges" not in constants.column_names:
        return constants
    from ...transforms.procedures.front_end import front_end_of, raw_weights

    known = constants["record_edges"].is_valid().to_numpy()
    binned = constants.filter(known)
    names = [n for n in binned.column_names if n.startswith("record_") or n in KEY_COLUMNS]
    conditions = conditions_from_table(binned.select(names), **_ANY)
    if front_end_of(conditions) is None:
        return constants
    columns = {name: constants[name] for name in constants.column_names}
    index = pa.array(np.cumsum(known) - 1, mask=~known)
    for name in ("ofc_a", "ofc_b", "ofc_c"):
        if name in columns and binned[name].null_count < len(binned):
            raw = raw_weights(conditions, matrix(binned[name]))
            columns[f"raw_{name}"] = list_column(raw).take(index)
    return pa.table(columns)


def _with_offsets(constants: pa.Table) -> pa.Table:
    """Add the amplitude that the OFCs read on the mean pile-up, which `reconstruct` takes off."""
    if not {"mean_record", "ofc_a"} <= set(constants.column_names):
        return constants
    from ...filtering.pileup.learning import mean_pileup
    from ...transforms.procedures.prepare import cells_of, prepare

    conditions, settings = prepare(conditions_from_table(constants), Settings())
    rows = conditions.keys.find(Keys.from_table(constants))
    if (mean := mean_pileup(cells_of(conditions, settings.fitted, rows))) is None:
        return constants
    offset = settings.sign * np.vecdot(matrix(constants["ofc_a"], mean.shape[1]), mean)
    columns = {name: constants[name] for name in constants.column_names}
    return pa.table(columns | {"amplitude_offset": number_column(offset)})


def _histograms(result: Result, rows: Iterable[int]) -> dict[str, Any]:
    """Return the summed histograms, and those of some rows in a folder each, by their paths."""
    sources: dict[str, Result | Cell] = {"": result}
    for cell in (Cell(result, row) for row in rows):
        parts = [f"_{name}{cell[name]}" for name in ("gain", "phase") if cell.get(name) is not None]
        sources[f"cell{cell['cell_id']}{''.join(parts)}/"] = cell
    histograms = {}
    for folder, source in sources.items():
        for when in WHEN:
            histogram = histograms[f"{folder}q2_{when}"] = source.q2_histogram(when)
            histogram.axes[0].label = "Q^{2}"
    return histograms
