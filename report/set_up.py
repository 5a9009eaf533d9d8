"""What `calibrate` chose for each cell when it had no conditions, in words."""

from __future__ import annotations

import numpy as np

from .result import Cell, Result

#: The page's table lists this many cells, and each cell's own panel has the rest.
MOST_ROWS = 24


def choices(cell: Cell) -> dict[str, str]:
    """Return the set-up of one cell by its headings; nothing if it came from conditions."""
    if cell.get("record_length") is None or cell.get("record_edges") is None:
        return {}
    if problem := cell.get("record_problem"):
        return {"Not set up": problem}
    edges, length = cell["record_edges"], int(cell["record_length"])
    earliest, latest = cell["record_shifts"]
    shifts = f"{earliest:+.0f} to {latest:+.0f}".replace("-", "−")
    quiet = cell.get("record_quiet")
    rails = (cell.get("record_saturation"), cell.get("record_undershoot_rail"))
    levels, bins = [f"{rail:.6g}" for rail in rails if rail is not None], len(edges) - 1
    return {
        "Polarity": "negative" if cell["record_polarity"] < 0 else "positive",
        "Samples": f"{edges[0]:.0f}:{edges[-1]:.0f} of {length:,}",
        "Averaged into": f"{bins} bins" if bins < edges[-1] - edges[0] else "–",
        "Aligned by": shifts if earliest < latest else "–",
        "Saturation": " and ".join(levels) or "none seen",
        "Noise from": "noise records" if quiet is None else f"{quiet[0]:.0f}:{quiet[1]:.0f}",
    }


def table(result: Result) -> list[dict[str, str]]:
    """Return the rows of the page's table, with the cells that could not be set up last."""
    if "record_edges" not in result.constants.column_names:
        return []
    rows = np.flatnonzero(result.constants["record_edges"].is_valid().to_numpy())[:MOST_ROWS]
    found = [_row(Cell(result, row)) for row in rows.tolist()]
    return sorted(found, key=len, reverse=True)


def raw_pedestal(cell: Cell) -> float | None:
    """Return the pedestal as the file has it, even if the cell's records are turned over."""
    pedestal, mirror = cell.get("pedestal"), cell.get("record_mirror")
    return pedestal if pedestal is None or mirror is None else 2 * mirror - pedestal


def _row(cell: Cell) -> dict[str, str]:
    others = (f", {name} {cell[name]}" for name in ("gain", "phase") if cell.get(name) is not None)
    row = {"Cell": f"{cell['cell_id']}{''.join(others)}"} | choices(cell)
    if "Not set up" in row:
        return row
    return row | {
        "Pedestal": _number(raw_pedestal(cell), 6),
        "Amplitude noise": _number(cell.get("amplitude_noise"), 3),
        "Model": (cell.get("terms") or "fixed").replace(",", ", "),
    }


def _number(value: float | None, digits: int) -> str:
    return "–" if value is None else f"{float(f'{value:.{digits}g}'):g}"
