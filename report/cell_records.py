"""The cells that the page holds in full."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from ..schemas.findings import vouched_range
from . import set_up
from .findings import Examination, ndf_of
from .overview import chi2_density, rounded
from .pulse_model import PulseModel, pulse_models
from .result import WHEN, Cell, Result, drawn_of

#: The page holds the worst cells until either limit is reached, and any that were asked for.
MOST_CELLS, MOST_BYTES = 2000, 5_000_000
_TEXTS = (
    *("gain", "phase", "group", "status", "reason", "terms", "suggested_model"),
    *("n_events", "n_selected", "n_used"),
)
_NUMBERS = (
    *("shape", "psi", "psi_error", "ofc_a", "ofc_b", "ofc_c", "sigma", "sample_times"),
    *("amplitude_noise", "time_offset", "time_offset_error", "q2_cut", "amplitude_scale"),
    "peer_share",
)
_MOST_MODES = 3


def cell_records(result: Result, found: Examination, chosen: np.ndarray) -> list[dict[str, Any]]:
    """Return the `chosen` rows and the worst of the others as JSON objects, worst first."""
    rank, worst = np.argsort(found.order), np.argsort(found.place, kind="stable")[:MOST_CELLS]
    models = pulse_models(result.constants, np.union1d(chosen, worst))
    records = {row: _record(result, found, row, models.get(row)) for row in chosen.tolist()}
    room = MOST_BYTES
    for row in worst.tolist():
        record = _record(result, found, row, models.get(row))
        room -= len(json.dumps(record))
        if room < 0:
            break
        records[row] = record
    return [records[row] | {"row": row} for row in sorted(records, key=lambda row: rank[row])]


def _record(
    result: Result, found: Examination, row: int, model: PulseModel | None
) -> dict[str, Any]:
    cell = Cell(result, row)
    record = {
        "id": str(cell["cell_id"]),  # A JavaScript number holds only 53 bits.
        "findings": np.flatnonzero(found.flags[row]).tolist(),
        "input": rounded(cell.input_shape, 6),
        "outliers": rounded(100 * found.outliers[row]),
        "size": rounded(100 * found.size[row]),
        "significance": rounded(found.significance[row]),
        "pedestal": rounded(set_up.raw_pedestal(cell), 6),
        "set_up": list(set_up.choices(cell).items()) or None,
        "model": model and _model(model),
        "drawn": _drawn(result, row, model),
    }
    if (ndf := cell.get("ndf")) and ndf != ndf_of(result.constants):  # `arrival` fits the time.
        grid = np.expm1(np.linspace(0.01, np.log1p(10 * ndf + 80), 80))
        record["chi2"] = {
            "ndf": ndf,
            "curve": {"x": rounded(grid), "y": rounded(chi2_density(grid, ndf))},
        }
    record |= {name: cell.get(name) for name in _TEXTS}
    record |= {name: rounded(cell.get(name), 6) for name in _NUMBERS}
    for when in WHEN:
        record[when] = np.trim_zeros(result.q2_counts[when][row], "b").tolist()
        record[f"median_{when}"] = rounded(found.median[when][row])
    return {name: value for name, value in record.items() if value is not None}


def _drawn(result: Result, row: int, model: PulseModel | None) -> dict[str, Any] | None:
    if (drawn := drawn_of(result, row, model)) is None:
        return None
    edges, before, after = drawn.spectrum()
    (low,), (high,) = vouched_range(result.constants.slice(row, 1))
    # These are ranges of amplitude, in which None is an open end.
    not_vouched = [[None, None]] if low > high else [[None, rounded(low)], [rounded(high), None]]
    shown = zip(drawn.passed[drawn.shown].tolist(), drawn.times, drawn.heights, strict=True)
    return {
        "amplitude": rounded(drawn.amplitude),
        "q2": rounded(drawn.q2, 3),
        "cut": [rounded(values) for values in drawn.cut],
        "passed": drawn.passed.astype(int).tolist(),
        "notVouched": [ends for ends in not_vouched if low > high or ends != [None, None]],
        "spectrum": {"edges": rounded(edges), "before": before.tolist(), "after": after.tolist()},
        "template": [rounded(values, 5) for values in drawn.template],
        "bySample": drawn.time_label == "Sample",
        "heightRange": rounded(drawn.height_range()),
        "records": [
            {"passed": passed, "times": rounded(times, 5), "heights": rounded(heights, 3)}
            for passed, times, heights in shown
        ],
    }


def _model(model: PulseModel) -> dict[str, Any]:
    times, heights = model.pulses()
    record = {
        "coarse": "arrival" not in model.terms,
        "times": rounded(model.times, 6),
        "shape": rounded(model.shape(), 5),
        "amplitudes": rounded(model.amplitudes),
        "pulses": [[rounded(t, 6), rounded(h)] for t, h in zip(times, heights, strict=True)],
        "modes": rounded(model.modes()[:_MOST_MODES], 3),
        "q2": [rounded(values) for values in model.q2_by_amplitude()],
    }
    if "nonlinear" in model.terms:
        for name, amplitude in zip(("low", "high"), model.amplitudes[::2], strict=True):
            record[name] = rounded(model.shape(amplitude=amplitude), 5)
    return record
