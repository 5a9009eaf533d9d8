"""The detector as a whole: the verdict, the tables at the top of the page and the charts' data."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri, gammaln, xlogy

from ..schemas.findings import findings_of, in_doubt
from .findings import (
    FINDINGS,
    UNTAUGHT_KEY,
    Examination,
    ndf_of,
    piled_up,
    tail_bin,
    untested_cells,
)
from .result import WHEN, Result

#: The cut flow in words. A fate that is not listed keeps its name in the manifest.
FATES = {
    "deselected": "Not chosen by --select",
    "superseded": "From before the cell's pulse changed",
    "noise_events": "Chosen by --noise-select",
    "no_key": "No usable key",
    "null_samples": "Samples missing",
    "not_finite": "Samples not finite",
    "wrong_length": "Wrong length",
    "no_conditions": "No conditions",
    "bad_conditions": "Bad conditions",
    "bad_channel": "Bad channel",
    "saturated": "Saturated",
    "below_threshold": "Below threshold",
    "outlier": "Outliers",
    "used": "Used",
}
MAP_BINS = (112, 64)
#: With fewer cells than this and no positions, the table of cells shows more than a map would.
FEWEST_MAPPED = 32


def rounded(values: Any, digits: int = 4) -> Any:
    """Return a number or an array as short JSON values, with None for what is not finite."""
    if values is None:
        return None
    if np.ndim(values):
        return [rounded(value, digits) for value in np.asarray(values).tolist()]
    return float(f"{values:.{digits}g}") if np.isfinite(values) else None


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def chi2_density(q2: np.ndarray, ndf: int) -> np.ndarray:
    """Return the probability density of a χ²."""
    return np.exp(xlogy(ndf / 2 - 1, q2 / 2) - q2 / 2 - gammaln(ndf / 2)) / 2


def verdict(
    result: Result, found: Examination, warned: bool, drifted: int | None
) -> dict[str, str]:
    """Return the ``level`` (good, check or bad), a ``headline`` and a sentence of ``detail``.

    `drifted` is None unless the result is the latest window of a watch folder.
    """
    cells, total = result.manifest["cells"], len(result)
    corrected, flagged = cells["ok"] + cells["pooled"], int(found.flagged.sum())
    judged = result.constants["chi2_restored"].drop_null().to_numpy()
    detail = f"Corrected {corrected:,} of {counted(total, 'cell')}. "
    if len(judged):
        detail += f"Q² is a χ² in {judged.sum():,} of the {len(judged):,} with enough events."
    else:
        detail += "No cell has enough events to test its Q²."
    if busy := int(piled_up(result.constants).sum()):
        detail += f" In {busy:,} with pile-up, only its mean can be that of a χ²."
    if untested := untested_cells(result.constants):
        detail += f" In {untested:,} the amplitudes are too alike to test the shape against them."
    if terms := suggested_terms(result):
        detail += f" --model {terms} would help where one fixed shape fails."
    if UNTAUGHT_KEY in result.manifest:
        detail += f" Q² after is {result.manifest[UNTAUGHT_KEY]}."
    if drifted is not None:
        also = f"{counted(drifted, 'cell')} drifted. " if drifted and flagged else ""
        detail = f"{also}Latest window: c{detail[1:]}"
    need = f"{counted(flagged, 'cell')} need{'s' * (flagged == 1)} a look"
    failed = int(np.sum(findings_of(result.constants).get("not_restored", 0)))
    doubted = int(in_doubt(result.constants).sum())
    # Where no χ² exists but the cut allows for that, nothing is wrong with the result.
    only = found.flags.sum(axis=1) == 1
    honest = int((found.flags[:, list(FINDINGS).index("no_chi2")] & only).sum())
    if flagged and not doubted and not failed:
        detail += " No finding puts the amplitudes that pass in doubt."
    cases = [
        (not corrected, "bad", "No cell could be corrected"),
        (2 * doubted > total, "bad", f"The amplitudes of {counted(doubted, 'cell')} are in doubt"),
        (2 * failed > len(judged), "bad", "Q² is not restored in most cells"),
        (2 * (flagged - honest) > total, "bad", "Most cells need a look"),
        (flagged, "check", need),
        (drifted, "check", f"{counted(drifted or 0, 'cell')} drifted"),
        (2 * len(judged) < total, "check", "Too few events to judge most cells"),
        (untested, "check", f"The shape is not fully tested in {counted(untested, 'cell')}"),
        (warned, "check", "No cell needs a look, but read the warnings"),
        (True, "good", "No cell needs a look"),
    ]
    level, headline = next(case[1:] for case in cases if case[0])
    return {"level": level, "headline": headline, "detail": detail}


def suggested_terms(result: Result) -> str:
    """Return the commonest ``suggested_model`` of the cells, or nothing."""
    if "suggested_model" not in result.constants.column_names:
        return ""
    found = result.constants["suggested_model"].drop_null().value_counts().to_pylist()
    return max(found, key=lambda entry: entry["counts"])["values"] if found else ""


def tables(result: Result, found: Examination) -> dict[str, list[dict[str, Any]]]:
    """Return the rows of the cut flow, of the cells by status and of the findings."""
    counts = dict(result.manifest["counts"])
    read = left = counts.pop("rows_read")
    flow = [{"name": "Rows read", "removed": None, "count": read, "share": float(read > 0)}]
    for fate, count in counts.items():
        if count and fate != "used":
            left -= count
            name = FATES.get(fate, fate)
            flow.append({"name": name, "removed": count, "count": left, "share": left / read})
    total = max(len(result), 1)
    return {
        "flow": flow,
        "statuses": [
            {"name": name, "count": count, "share": count / total}
            for name, count in result.manifest["cells"].items()
        ],
        "findings": [
            {"name": words, "count": count, "share": count / total}
            for words, count in zip(FINDINGS.values(), found.flags.sum(0).tolist(), strict=True)
        ],
    }


@np.errstate(all="ignore")
def quality(result: Result) -> dict[str, Any]:
    """Return the summed Q² histograms with their median and tail, and the same of a χ²."""
    edges, ndf = result.q2_edges, ndf_of(result.constants)
    tail, far = tail_bin(edges, ndf), chdtri(ndf, 1e-15)
    grid = np.expm1(np.linspace(0.01, np.log1p(far), 160))
    summed = {when: result.q2_counts[when].sum(axis=0) for when in WHEN}
    return {
        "ndf": ndf,
        "edges": edges.tolist(),
        "core": rounded(chdtri(ndf, 1e-4)),
        "curve": {"x": rounded(grid), "y": rounded(chi2_density(grid, ndf))},
        "counts": {when: counts.tolist() for when, counts in summed.items()},
        "tailEdge": edges[tail],
        "tail": {when: rounded(c[tail:].sum() / c.sum()) for when, c in summed.items()}
        | {"chi2": rounded(chdtrc(ndf, edges[tail]))},
    }


def distribution(values: np.ndarray) -> dict[str, Any] | None:
    """Return a histogram of positive values in logarithmic bins, and their median."""
    values = values[np.isfinite(values) & (values > 0)]
    if not len(values):
        return None
    logs = np.log10(values)
    counts, edges = np.histogram(logs, 40, (logs.min() - 0.15, logs.max() + 0.15))
    median = rounded(np.median(values))
    return {"edges": rounded(10**edges), "counts": counts.tolist(), "median": median}


def detector_map(result: Result, found: Examination) -> dict[str, Any] | None:
    """Return the cells gathered in bins of η and φ, or None if a map would show nothing.

    Cells without positions stand in the order of their keys, row after row. Boards and cables
    usually follow that order.
    """
    (eta, phi), labels = (_column(result, name) for name in ("eta", "phi")), ("η", "φ")
    if not np.isfinite(eta + phi).any() and len(result) >= FEWEST_MAPPED:
        width = 2 ** int(np.ceil(np.log2(len(result)) / 2))
        (phi, eta), labels = np.divmod(np.arange(float(len(result))), width), ("Column", "Row")
    rows = found.order[np.isfinite(eta + phi)[found.order]]
    if not len(rows):
        return None
    (x, x_edges), (y, y_edges) = map(_binned, (eta[rows], phi[rows]), MAP_BINS)
    bins, worst, member = np.unique(x * MAP_BINS[1] + y, return_index=True, return_inverse=True)
    shown = {
        "Correction, % of peak": 100 * found.size,
        "Median Q² after": found.median["after"],
        "Median Q² before": found.median["before"],
        "Outliers, %": 100 * found.outliers,
        "Cells that need a look, %": 100.0 * found.flagged,
        "Time offset": _column(result, "time_offset"),
        "Owed to peers, %": 100 * _column(result, "peer_share"),
    }
    layers = []
    for name, values in shown.items():
        if not (known := np.isfinite(values[rows])).any():
            continue
        total = np.bincount(member, np.where(known, values[rows], 0))
        with np.errstate(invalid="ignore"):
            layers.append({"name": name, "values": rounded(total / np.bincount(member, known), 3)})
    return {
        "labels": labels,
        "eta": rounded(x_edges, 8),
        "phi": rounded(y_edges, 8),
        "x": (bins // MAP_BINS[1]).tolist(),
        "y": (bins % MAP_BINS[1]).tolist(),
        "cells": np.bincount(member).tolist(),
        "flagged": np.bincount(member, found.flagged[rows]).astype(int).tolist(),
        "worst": [str(i) for i in result.constants["cell_id"].take(rows[worst]).to_pylist()],
        "layers": layers,
    }


def _column(result: Result, name: str) -> np.ndarray:
    """Return a column of numbers, whatever the case of its name; NaN if there is none."""
    for column in result.constants.column_names:
        if column.lower() == name:
            values = result.constants[column].to_numpy()
            if values.dtype.kind in "iuf":
                return values.astype(float)
    return np.full(len(result), np.nan)


def _binned(values: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's bin, and the edges. They lie between the cells, so there is no moiré."""
    centres = np.unique(values.round(4))
    if len(centres) == 1:
        return np.zeros(len(values), np.int64), centres + np.array([-0.5, 0.5])
    halves = np.diff(centres) / 2
    edges = np.concatenate(
        [centres[:1] - halves[0], centres[1:] - halves, centres[-1:] + halves[-1]]
    )
    if len(centres) > most:
        even = np.linspace(edges[0], edges[-1], most + 1)
        edges = edges[np.unique(np.searchsorted(edges, even).clip(max=len(centres)))]
    return np.searchsorted(edges, values, "right").clip(1, len(edges) - 1) - 1, edges
