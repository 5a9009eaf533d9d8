"""The noise measurement as a procedure; see `procedure`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...filtering.cells import WANDERING
from ...filtering.fit import Fit
from ...filtering.noise import first_request, measure_noise
from ...filtering.ofc import noise_level, noise_within_record
from ...filtering.settings import Settings
from ...filtering.status import STATUS_OF, Outcome
from ...filtering.sums.columns import Counts
from ...schemas.conditions.table import Conditions
from ...schemas.keys import ANY_CELL, GAIN_MASK, Keys
from ...schemas.results.files import list_column, number_column
from . import tables
from .diagnostics import row_hints, unmatched_hint
from .passes import Pass, Procedure, aligned, keys_of, later_passes, unusable_rows
from .prepare import all_cells, cells_of, pools_of


@dataclass(frozen=True)
class NoiseResult:
    """The table of conditions, the fate of every row, and what the user should hear."""

    table: pa.Table
    counts: dict[str, int]
    warnings: list[str]


def noise_measurement(
    n_samples: int, shapes: Conditions | None, settings: Settings
) -> Procedure[NoiseResult]:
    """Measure the noise of every cell in the events, and join it to the `shapes`, if any."""
    request = first_request(n_samples, settings)
    seen = yield Pass(Keys(np.zeros(1, np.int64), np.full(1, ANY_CELL)), request, "first")
    keys = keys_of(seen)[keys_of(seen).order()]
    first = aligned(seen, keys, request)
    group = np.zeros(len(keys), np.int64)
    if shapes is not None:
        group = pools_of(shapes, keys, shapes.keys.match(keys))
    kind = Keys(group, keys.gain_phase & GAIN_MASK).unique()[1]
    noise = yield from later_passes(keys, measure_noise(first, kind, settings))

    events, saturated = (
        Counts.of(first["counts"]).events,
        int(Counts.of(first["counts"]).saturated.sum()),
    )
    counts = {"rows_read": seen.tally["rows_read"], **unusable_rows(seen.tally)}
    counts["saturated"], used = saturated, int(noise.used.sum())
    counts |= {"outlier": int((events - first["faulty"]).sum()) - saturated - used, "used": used}
    warnings = row_hints(counts)
    sigma = noise_level(noise.covariance)
    if wandering := (sigma > WANDERING * noise_within_record(noise.covariance)).sum():
        warnings.append(
            f"In {wandering:,} of {len(keys):,} cells the baseline moves far more between records "
            "than within one. Calibrate with --fit pedestal, or measure each stable period."
        )

    columns, own, bad = dict(keys.columns()), np.arange(len(keys)), np.zeros(len(keys), bool)
    if shapes is not None:
        columns, own, hints = _joined(shapes, keys)
        bad, warnings = columns["bad"].to_numpy(False), warnings + hints  # type: ignore[call-arg]
    outcome = np.where(own < 0, Outcome.TOO_FEW, np.append(noise.outcome, 0)[own])
    index = pa.array(own, mask=own < 0)
    columns |= {
        "pedestal": number_column(noise.pedestal).take(index),
        "sigma": number_column(sigma).take(index),
        "autocorrelation": list_column(noise.autocorrelation).take(index),
        "covariance": list_column(noise.covariance).take(index),
        "bad": pa.array(bad | (STATUS_OF == "bad_channel")[outcome]),
        **tables.status_columns(outcome, np.where(outcome == Outcome.NOISY, _NOISY, "")),
        "n_events": pa.array(events).take(index).fill_null(0),
        "n_used": pa.array(noise.used).take(index).fill_null(0),
    }
    return NoiseResult(pa.table(columns), counts, warnings)


_NOISY = "noisy: over ten times the noise of the other cells"


def _joined(shapes: Conditions, measured: Keys) -> tuple[tables.Columns, np.ndarray, list[str]]:
    """Return the shapes' columns, the measured cell that serves each row or −1, and hints.

    Noise that was measured without a phase serves the shapes of every phase, and likewise a gain.
    """
    named = shapes.keys[shapes.keys.gain_phase & ANY_CELL == 0]
    serving = measured.match(named)
    alone = np.setdiff1d(np.arange(len(measured)), serving)
    keys, rows = all_cells(shapes, Keys.concatenate([named[serving >= 0], measured[alone]]))
    columns = tables.condition_columns(shapes, keys, rows, cells_of(shapes, Fit(), rows))
    return columns, measured.match(keys), unmatched_hint(shapes, keys[rows < 0], len(measured))
