"""One HTML page that needs nothing but itself."""

from __future__ import annotations

import base64
import hashlib
from collections import Counter
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
from jinja2.utils import htmlsafe_json_dumps

from ..schemas.findings import FINDINGS, Finding
from ..schemas.keys import Keys
from . import overview, set_up
from .cell_records import cell_records
from .findings import UNTAUGHT_KEY, examine
from .result import Result
from .trends import Trends

_SCRIPTS = ("elements", "charts", "map", "model", "drawn", "cells", "trends", "page")
#: A result of up to this many cells opens on their pulses, and has no histograms over cells.
FEW_CELLS = 8
_MOST_LISTED = 50


@dataclass(frozen=True)
class Page:
    """The text of a page, and its verdict as `overview.verdict` gives it."""

    html: str
    verdict: dict[str, str]


def render(result: Result, name: str, chosen: np.ndarray, trends: Trends | None = None) -> Page:
    """Return the page of a result.

    Parameters
    ----------
    name
        What to call the result.
    chosen
        Rows to include whether or not they are among the worst.
    trends
        Those of the watch folder whose latest window the result is.
    """
    found = examine(result.constants, result.q2_edges, result.q2_counts)
    warnings, drifted, included = result.manifest.get("warnings", []), None, chosen
    if trends:
        warnings, drifted = [*trends.warnings, *warnings], trends.drifted
        rows = Keys.from_table(result.constants).find(trends.keys)
        included = np.union1d(chosen, rows[rows >= 0])
    verdict = overview.verdict(result, found, bool(warnings), drifted)
    few, cells = len(result) <= FEW_CELLS, cell_records(result, found, included)
    data = {
        "total": len(result),
        "flagged": int(found.flagged.sum()),
        "findings": [_described(finding) for finding in FINDINGS.values()],
        "timeUnit": result.manifest.get("setup", {}).get("time_unit"),
        "quality": overview.quality(result),
        "size": None if few else overview.distribution(100 * found.size),
        "significance": overview.distribution(found.significance),
        "map": overview.detector_map(result, found),
        "cells": cells,
        "trends": trends and trends.data,
        "chosen": chosen.tolist(),
    }
    script = "\n".join(_asset(f"{name}.js") for name in _SCRIPTS)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"count": "{:,}".format, "number": _number, "percent": _percent}
    html = environment.from_string(_asset("page.html")).render(
        name=name,
        verdict=verdict,
        warnings=warnings,
        drifted=drifted,
        manifest=result.manifest,
        untaught=result.manifest.get(UNTAUGHT_KEY),
        opens_on_pulses=few and any("drawn" in cell for cell in cells),
        set_up=set_up.table(result),
        models=_tally(result, "terms"),
        suggested=_tally(result, "suggested_model"),
        most_listed=_MOST_LISTED,
        data=data,
        json=htmlsafe_json_dumps(data, separators=(",", ":"), allow_nan=False),
        style=_asset("page.css"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **overview.tables(result, found),
    )
    return Page(html, verdict)


def _described(finding: Finding) -> dict[str, Any]:
    grave = bool(finding.harm) or finding.name == "not_restored"
    return {
        "title": finding.title,
        "cause": finding.cause,
        "remedy": finding.remedy,
        "grave": grave,
    }


def _tally(result: Result, column: str) -> list[tuple[str, int]]:
    """Count the cells by the text in a column, the commonest first."""
    if column not in result.constants.column_names:
        return []
    return Counter(filter(None, result.constants[column].to_pylist())).most_common()


def _asset(name: str) -> str:
    return (files(str(__package__)) / "assets" / name).read_text("utf-8")


def _number(value: Any) -> str:
    if value is None:
        return "–"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _percent(share: float | None) -> str:
    if share is None:
        return "–"
    if 0 < share < 1e-5:
        return "<0.001%"
    return ">99.9%" if 0.999 < share < 1 else f"{100 * share:.{2 if share < 0.01 else 3}g}%"
