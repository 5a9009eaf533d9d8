"""A watch folder over time: each window's figures, and the cells that drifted."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..schemas.keys import KEY_COLUMNS, Keys
from ..schemas.results.files import CONSTANTS, matrix, read_table
from ..schemas.results.watch_folder import Window
from .overview import counted, rounded

#: The page shows the latest windows, and follows the cells that drifted most through them.
MOST_WINDOWS, MOST_DRIFTED = 300, 200
_MEDIANS = ("q2_mean_before", "q2_mean_after", "time_offset")
_COLUMNS = (*KEY_COLUMNS, *_MEDIANS, "chi2_restored", "shape", "psi_error")


@dataclass(frozen=True)
class Trends:
    """What the page says of a watch folder.

    Attributes
    ----------
    data
        The JSON of the charts and of the table of drifted cells.
    keys
        The cells of that table.
    drifted
        How many cells drifted in any window; the manifests list at most 1000 each.
    """

    data: dict[str, Any]
    keys: Keys
    drifted: int
    warnings: list[str]


def trends(windows: Sequence[Window], status: dict[str, Any]) -> Trends:
    """Read the trends of some windows, holding one in memory at a time."""
    worst, times = {}, {}
    for at, window in enumerate(windows):
        for entry in (window.manifest.get("drift") or {}).get("cells", ()):
            key = tuple(entry.get(name) for name in KEY_COLUMNS)
            times[key] = times.get(key, 0) + 1
            if key not in worst or _size(entry) > _size(worst[key]):
                worst[key] = entry | {"window": at}
    shown = sorted(worst, key=lambda key: -_size(worst[key]))[:MOST_DRIFTED]
    keys = Keys.concatenate([Keys.of(np.zeros(0, np.int64)), *map(_key, shown)])
    samples = np.array([worst[key]["sample"] for key in shown], np.int64)

    figures, histories = [], []
    for window in windows:
        constants = read_table(window.url, CONSTANTS, _COLUMNS)
        figures.append(_figures(window, constants))
        histories.append(_heights(constants, keys, samples))
    heights, errors = np.transpose(histories, (1, 2, 0))
    cells = [
        {name: worst[key].get(name) for name in ("gain", "phase", "sample", "window")}
        | {name: rounded(worst[key][name]) for name in ("change", "significance")}
        | {"id": str(key[0]), "times": times[key], "what": _what(worst[key])}
        | {"heights": rounded(height, 6), "errors": rounded(error, 2)}
        for key, height, error in zip(shown, heights, errors, strict=True)
    ]
    data = {name: [row[name] for row in figures] for name in figures[0]} | {"cells": cells}
    drifted = max([len(worst), *(row["drifted"] or 0 for row in figures)])
    return Trends(data, keys, drifted, _losses(status))


def _size(entry: dict[str, Any]) -> float:
    return max(abs(entry["change"]), abs(entry["scale"]) if entry.get("scale_changed") else 0)


def _what(entry: dict[str, Any]) -> str:
    """Say what drifted. A manifest of version 1 lists only changes of the shape."""
    parts = ["shape"] if entry.get("shape_changed", True) else []
    if entry.get("scale_changed"):
        parts.append(f"scale {100 * entry['scale']:+.3g}%")
    return ", ".join(filter(None, [*parts, entry.get("terms")]))


def _key(values: tuple) -> Keys:
    return Keys.of(*(None if value is None else np.array([value]) for value in values))  # type: ignore[arg-type]


def _figures(window: Window, constants: pa.Table) -> dict[str, Any]:
    counts, cells = window.manifest["counts"], window.manifest["cells"]
    drift = window.manifest.get("drift") or {}
    selected = counts["outlier"] + counts["used"]
    figures = {
        "label": window.label,
        "rows": counts["rows_read"],
        "used": counts["used"],
        "outliers": rounded(100 * counts["outlier"] / selected) if selected else None,
        "corrected": cells["ok"] + cells["pooled"],
        "restored": int(constants["chi2_restored"].drop_null().to_numpy().sum()),
        "drifted": drift.get("drifted"),
        "status_changed": drift.get("status_changed"),
    }
    for name in _MEDIANS:
        values = constants[name].drop_null().to_numpy() if name in constants.column_names else ()
        figures[name] = rounded(np.median(values), 5) if len(values) else None
    return figures


def _heights(constants: pa.Table, keys: Keys, samples: np.ndarray) -> np.ndarray:
    """Return one sample of these cells' shapes and its error, (2, n); NaN if not measured."""
    rows = Keys.from_table(constants).find(keys)
    found = np.full((2, len(keys)), np.nan)
    for at in np.flatnonzero(rows >= 0):
        row = constants.slice(rows[at], 1)
        if row["psi_error"][0].is_valid:
            found[:, at] = [matrix(row[name])[0, samples[at]] for name in ("shape", "psi_error")]
    return found


def _losses(status: dict[str, Any]) -> list[str]:
    """Return what never reached a window, in words."""
    causes = {"too_late": "came too late for their window", "no_window": "belong to no window"}
    return [
        f"Left out because they {cause}: {counted(rows, 'row')}."
        for name, cause in causes.items()
        if (rows := status["counts"].get(name))
    ] + [f"Passed over {path}: {why}" for path, why in status["passed_over"].items()]
