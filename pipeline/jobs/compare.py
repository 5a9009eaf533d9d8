"""``ofcal compare``: which cells' shapes or amplitude scales differ between two results."""

from __future__ import annotations

from typing import Any

from ...schemas.errors import InputError
from ...schemas.keys import KEY_COLUMNS
from ...schemas.results.files import read_manifest
from ...schemas.results.watch_folder import is_watch_folder, last_window
from ...schemas.storage.urls import redact
from ..comparison import compare_constants, read_shapes
from ..summary import Summary, tally

#: Under other values of these options, the same events give another shape or scale.
_DEFINING = ("fit", "keep_time", "samples", "polarity", "flat", "model")


def compare(first: str, second: str) -> Summary:
    folders = [_result_in(first), _result_in(second)]
    options = [read_manifest(folder).get("options", {}) for folder in folders]
    options = [{"model": "fixed"} | given for given in options]  # Version 1 knows no other.
    found = compare_constants(*map(read_shapes, folders))
    if not found.compared:
        raise InputError(
            f"No cell has the status ok in both {redact(first)} and {redact(second)}, so there is "
            "nothing to compare. Give two results of the same cells, each with enough events."
        )
    warnings = [
        f"The results were made with different --{name.replace('_', '-')}, which alone can "
        "change a shape or its scale."
        for name in _DEFINING
        if options[0].get(name) != options[1].get(name)
    ]
    drifted = found.drifted.to_pylist()
    lines = [f"{len(drifted):,} of {found.compared:,} cells drifted.", *map(_line, drifted)]
    if found.status_changes:
        lines.append(f"Not compared, since the status changed: {tally(found.status_changes)}.")
    if found.model_changes:
        lines.append(f"The terms of the pulse model changed: {tally(found.model_changes)}.")
    return Summary(lines, warnings, 1 if drifted else 0)


def _line(cell: dict[str, Any]) -> str:
    key = [f"{n.removesuffix('_id')} {cell[n]}" for n in KEY_COLUMNS if cell.get(n) is not None]
    changes = []
    if cell["shape_changed"]:
        changes.append(
            f"{cell['significance']:.1f}σ (limit {cell['limit']:.1f}σ); sample {cell['sample']} "
            f"moved by {100 * cell['change']:+.3g}% of the peak"
        )
    if cell["scale_changed"]:
        changes.append(f"the amplitude scale changed by {100 * cell['scale']:+.3g}%")
    if cell["terms"]:
        changes.append(f"the pulse model changed in {cell['terms']}")
    return f"  {', '.join(key)}: {'; '.join(changes)}"


def _result_in(url: str) -> str:
    """Let the folder of a watch stand for its latest window."""
    if not is_watch_folder(url):
        return url
    if (window := last_window(url)) is None:
        raise InputError(f"{redact(url)} has no window yet. Wait until ofcal watch publishes one.")
    return window.url
