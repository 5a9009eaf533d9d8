"""``ofcal export``: from a result folder to a ROOT or CSV file."""

from __future__ import annotations

import json
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ...report.result import WHEN, Cell, Result, chosen_rows, load_result
from ...schemas.errors import InputError
from ...schemas.results.export import write_csv, write_root
from ...schemas.results.files import OPTIONS_KEY
from ...schemas.storage.access import create_file
from ...schemas.storage.publish import check_file_destination, publish_file
from ...schemas.storage.urls import is_local, redact
from ...schemas.storage.work_folders import write_errors
from ..summary import Summary


def export(folder: str, output: str, cells: Sequence[str], overwrite: bool) -> Summary:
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
    result = load_result(folder)
    rows = chosen_rows(result, cells, folder).tolist()
    with publish_file(output, overwrite) as staging, write_errors(output):
        if suffix == ".csv":
            with create_file(staging) as sink:
                write_csv(result.constants, sink)
        elif is_local(staging):
            write_root(result.constants, _histograms(result, rows), staging)
        else:  # A ROOT file is rewritten in place as it grows, which an object cannot be.
            with tempfile.NamedTemporaryFile() as local, create_file(staging) as sink:
                write_root(result.constants, _histograms(result, rows), local.name)
                shutil.copyfileobj(local, sink)
    made_with = json.loads((result.constants.schema.metadata or {}).get(OPTIONS_KEY.encode(), "{}"))
    repeat = " ".join(f"--{name} {value}" for name, value in made_with.items() if value)
    lines = [f"Exported the constants of {len(result):,} cells to {redact(output)}"]
    return Summary([*lines, f"As conditions, they give the same amplitudes with {repeat}"])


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
