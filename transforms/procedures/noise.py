"""The noise measurement as a procedure; see `passes`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...filtering.cells import WANDERING
from ...filtering.fit import Fit
from ...filtering.noise import Noise, first_request, measure_noise
from ...filtering.ofc import noise_level, noise_within_record
from ...filtering.pileup import triggers
from ...filtering.quality.noise_run import is_uneven, looks_like_pulse
from ...filtering.settings import Settings
from ...filtering.status import STATUS_OF, Outcome
from ...filtering.sums.columns import Counts
from ...schemas.conditions.table import Conditions
from ...schemas.keys import ANY_CELL, GAIN_MASK, Keys
from ...schemas.results.files import list_column, number_column
from . import tables
from .diagnostics import among, row_hints, unmatched_hint
from .passes import Pass, Procedure, aligned, keys_of, later_passes, unusable_rows
from .prepare import all_cells, cells_of, pools_of

#: A cell that loses this share of its records, and at least so many, gets a warning.
MANY_DROPPED, LEAST_DROPPED = 0.1, 10


@dataclass(frozen=True)
class NoiseResult:
    """The table of conditions, the fate of every row, and what the user should hear."""

    table: pa.Table
    counts: dict[str, int]
    warnings: list[str]
    #: In how many cells the records show pile-up, which is then part of the noise.
    piled_up: int = 0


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
    cells = None if shapes is None else cells_of(shapes, Fit(), shapes.keys.match(keys))
    pileup = {}
    if not settings.refine:  # Nothing was dropped, so the records may be random triggers.
        measured = (noise.pedestal, noise.mean_record, noise.covariance)
        pileup = yield from later_passes(keys, triggers.measure_pileup(*measured, cells, settings))

    events, _, saturated, *_ = Counts.of(first["counts"])
    records = events - first["faulty"]
    counts = {"rows_read": seen.tally["rows_read"], **unusable_rows(seen.tally)}
    counts["saturated"], used = int(saturated.sum()), int(noise.used.sum())
    counts |= {"outlier": int(records.sum()) - counts["saturated"] - used, "used": used}
    piled_up = np.isfinite(pileup.get("pileup_kurtosis", np.full(len(keys), np.nan)))
    uneven = is_uneven(noise.mean_record, noise.covariance, noise.used)
    shape = np.full(noise.mean_record.shape, np.nan) if cells is None else cells.shape
    uneven &= ~piled_up | looks_like_pulse(settings.sign * noise.mean_record, shape)
    doubtful = (uneven | ~noise.gaussian) & (noise.outcome == Outcome.OK)
    warnings = row_hints(counts) + _hints(keys, noise, records, uneven, piled_up)

    columns, own, bad = dict(keys.columns()), np.arange(len(keys)), np.zeros(len(keys), bool)
    if shapes is not None:
        columns, own, hints = _joined(shapes.handed_on(new_noise=True), keys)
        bad, warnings = columns["bad"].to_numpy(False), warnings + hints  # type: ignore[call-arg]
    found = np.where(doubtful, Outcome.NOT_ONLY_NOISE, noise.outcome)
    outcome = np.where(own < 0, Outcome.TOO_FEW, np.append(found, 0)[own])
    index = pa.array(own, mask=own < 0)
    columns |= {
        "pedestal": number_column(noise.pedestal).take(index),
        "sigma": number_column(noise_level(noise.covariance)).take(index),
        "autocorrelation": list_column(noise.autocorrelation).take(index),
        "covariance": list_column(noise.covariance).take(index),
        "mean_record": list_column(noise.mean_record).take(index),
        "noise_records": pa.array(noise.used).take(index),
        **{name: tables.column_of(values).take(index) for name, values in pileup.items()},
        "bad": pa.array(bad | (STATUS_OF == "bad_channel")[outcome]),
        **tables.status_columns(outcome, np.where(outcome == Outcome.NOISY, _NOISY, "")),
        "n_events": pa.array(events).take(index).fill_null(0),
        "n_used": pa.array(noise.used).take(index).fill_null(0),
    }
    return NoiseResult(pa.table(columns), counts, warnings, int((piled_up & ~uneven).sum()))


def _hints(
    keys: Keys, noise: Noise, records: np.ndarray, uneven: np.ndarray, piled_up: np.ndarray
) -> list[str]:
    """Speak up where the records were not only noise."""
    hints, sigma = [], noise_level(noise.covariance)
    measured, dropped = np.isfinite(sigma), records - noise.used
    if uneven.any():
        first = int(uneven.argmax())
        record = noise.mean_record[first]
        hints.append(
            f"The mean record is not flat in {among(keys, uneven)}: there it runs from "
            f"{record.min():.6g} at sample {record.argmin()} to {record.max():.6g} at sample "
            f"{record.argmax()}. The run holds pulses, as when a pulser is left on, or a fixed "
            "pattern, so the pedestal and the noise are wrong. Give records without pulses, or "
            "choose the samples before the pulse with --samples."
        )
    if (mixed := measured & ~noise.gaussian & ~uneven).any():
        hints.append(
            f"The records are far from Gaussian noise in {among(keys, mixed)}. Many may hold "
            "pulses at random times, which then count as noise. If they are random triggers that "
            "are meant to measure pile-up, use --refine 0."
        )
    many = (dropped > np.maximum(MANY_DROPPED * records, LEAST_DROPPED)) & (noise.used > 0)
    if many.any():
        first = int(many.argmax())
        hints.append(
            f"Many records were dropped as pulses or as saturated in {among(keys, many)}: there "
            f"{dropped[first]:,.0f} of {records[first]:,}. Pulses too small to be dropped "
            "raise the pedestal and the noise, so check that this is a noise run. To measure "
            "pile-up on random triggers, use --refine 0."
        )
    if wandering := (~piled_up & (sigma > WANDERING * noise_within_record(noise.covariance))).sum():
        hints.append(
            f"In {wandering:,} of {len(keys):,} cells the baseline moves far more between records "
            "than within one. Calibrate with --fit pedestal, or measure each stable period."
        )
    return hints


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
