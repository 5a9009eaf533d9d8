"""From a first look to the conditions that a calibration starts from."""

from __future__ import annotations

from collections import Counter
from dataclasses import asdict

import numpy as np
import pyarrow as pa

from ...filtering.fit import Fit
from ...filtering.ofc import optimal_filter
from ...filtering.records.binning import bin_centres, bin_means
from ...filtering.records.cell import STANDS_OUT
from ...filtering.records.kinds import Kind
from ...filtering.records.problems import Problem
from ...filtering.records.pulse import edge_time, is_inverted, is_too_narrow, misses_peak, slope
from ...filtering.records.quiet import covariance_of
from ...schemas.conditions.context import context_columns
from ...schemas.errors import InputError
from ...schemas.findings import findings_column
from ...schemas.parsing.selection import format_samples
from ...transforms.procedures.set_up_results import OFFSET, PROBLEM, with_reasons
from ...transforms.procedures.tables import column_of
from .look import Look

__all__ = ["advice", "setup_table", "with_reasons"]

_ADVICE = {
    Problem.NO_PULSES: (
        "No pulses stand out from the noise. Give files with pulses, and records of noise alone "
        "only to --noise. For pulses that are hidden in the noise, give their shape in "
        "--conditions."
    ),
    Problem.CONSTANT: "There are no pulses: the samples never change. Check the column of samples.",
    Problem.NO_QUIET_SAMPLES: (
        "The records have no quiet samples before the pulse, so the pedestal and the noise are "
        "unknown. Give records without pulses with --noise FILES, name samples that are quiet "
        "with --quiet-samples START:STOP, or give --conditions."
    ),
    Problem.ALL_SATURATED: (
        "Every pulse is saturated, so none shows the shape. Record smaller pulses, or give the "
        "true rail with --saturation."
    ),
    Problem.NO_FIT: (
        "The records fit no pulse and noise. Draw them with ofcal inspect -o FIGURE.png, and check "
        "the column of samples."
    ),
}


def advice(look: Look) -> str | None:
    """Return what to give, if no cell could be set up."""
    if look.kinds:
        return None
    return " ".join(_ADVICE[found] for found, _ in Counter(look.problems.values()).most_common())


def setup_table(look: Look, name: str) -> pa.Table:
    """Return the conditions, with the front end and the options as further columns."""
    if words := advice(look):
        raise InputError(f"{name}: {words[0].lower()}{words[1:]}")
    cells, numbers = len(look), _columns_without_set_up(look)
    for kind, edges in zip(look.kinds, look.edges, strict=True):
        for column, values in _columns_of(kind, edges, look).items():
            if column not in numbers:
                numbers[column] = np.full((cells, *values.shape[1:]), np.nan)
            numbers[column][kind.rows] = values
    if np.isfinite(times := numbers[OFFSET]).any():
        numbers[OFFSET] = times - np.nanmedian(times)

    columns = look.drawn.keys.columns() | {name: column_of(v) for name, v in numbers.items()}
    problems = [look.problems.get(row) for row in range(cells)]
    columns[PROBLEM] = pa.array([problem and problem.value for problem in problems], pa.string())
    columns["record_findings"] = findings_column(_findings(look), cells)
    if any(groups := look.groups()):
        columns["group"] = pa.array(groups, pa.string())
    samples = look.work.options.samples
    options = asdict(look.settings) | {"samples": samples and format_samples(samples)}
    return pa.table(columns | context_columns(options, cells))


def _columns_without_set_up(look: Look) -> dict[str, np.ndarray]:
    """Return columns for all cells, with even bins that let any record be read and counted."""
    cells, bins = len(look), look.bins
    edges = np.arange(bins + 1) * look.length // bins
    pedestal = np.full(cells, np.nan)
    for row in look.problems:
        pedestal[row] = np.median(look.drawn.records[row])
    return {
        "pedestal": pedestal,
        "record_length": np.full(cells, float(look.length)),
        "record_edges": np.tile(edges.astype(float), (cells, 1)),
        "sample_times": np.tile(look.settings.period * bin_centres(edges), (cells, 1)),
        "record_shifts": np.zeros((cells, 2)),
        "record_filter": np.zeros((cells, bins)),
        "record_polarity": np.full(cells, look.settings.sign),
    }


def _columns_of(kind: Kind, edges: np.ndarray, look: Look) -> dict[str, np.ndarray]:
    """Return the columns of a kind's cells, whose bins have these `edges` at an offset of 0."""
    setup, period, count = kind.setup, look.settings.period, len(edges) - 1
    whole, ones = kind.whole_offset[:, None], np.ones(len(kind))
    pulses = kind.mean_pulses(kind.offset - kind.whole_offset)
    shape, derivative = bin_means(pulses, edges), bin_means(slope(pulses), edges)
    wander = setup.quiet.noise.wander
    common = covariance_of(setup.quiet, edges, kind.noise_run, look.length) - wander
    level = wander + kind.pedestal_variance
    covariance = kind.noise_ratio[:, None, None] ** 2 * common + level[:, None, None]
    fitted = optimal_filter(shape, covariance, derivative, look.settings.fitted)
    aligning = fitted
    if setup.shifts != (0, 0):
        aligning = optimal_filter(shape, covariance, derivative, Fit(time=True, pedestal=True))
    is_mirrored = setup.polarity != look.settings.sign
    # Fine bins are measured once in every few samples, the coarsest once in a window.
    noise_records = np.ceil(setup.quiet.count / np.sqrt(count * (edges[-1] - edges[0])))
    return {
        "shape": shape,
        "derivative": derivative / period,
        "sample_times": period * (bin_centres(edges) + whole - kind.offset[:, None]),
        "pedestal": kind.pedestal,
        "covariance": covariance.reshape(len(kind), -1),
        "noise_records": noise_records * ones,
        "threshold_unit": fitted.amplitude_noise,
        "record_edges": edges + whole,
        "record_shifts": setup.shifts - whole,
        "record_arrivals": setup.arrivals - whole,
        "record_filter": np.where(aligning.problem[:, None], 0, aligning.a),
        "record_least_height": STANDS_OUT * aligning.amplitude_noise,
        "record_polarity": setup.polarity * ones,
        "record_saturation": kind.rail,
        "record_undershoot_rail": kind.undershoot_rail,
        "record_mirror": kind.pedestal if is_mirrored else np.nan * ones,
        "record_quiet": np.outer(ones, setup.quiet.samples or (np.nan, np.nan)),
        "record_pulse": kind.mean_pulses(kind.offset),
        OFFSET: period * np.where(kind.pulses > 0, edge_time(setup.pulse) + kind.offset, np.nan),
    }


def _findings(look: Look) -> dict[str, np.ndarray]:
    """Return which cells have each of the findings that their mean pulse alone shows."""
    inverted, outside, narrow = np.zeros((3, len(look)), bool)
    for kind in look.kinds:
        pulse, marks = kind.setup.pulse, kind.setup.marks
        peak = np.rint(marks.peak + kind.offset)
        inverted[kind.rows] = is_inverted(pulse)
        outside[kind.rows] = misses_peak(pulse, marks) | (peak < 0) | (peak >= len(pulse))
        narrow[kind.rows] = is_too_narrow(pulse)
    return {"wrong_polarity": inverted, "peak_outside": outside, "too_narrow": narrow}
