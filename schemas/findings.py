"""What can be found wrong with a cell, and how the constants record it.

The column ``findings`` holds a cell's names from `FINDINGS`, separated by commas. Where a finding
touches only some heights, ``vouched_low`` and ``vouched_high`` bound the amplitudes that remain
trustworthy. This module needs neither numba nor Beam, so any reader of constants may use it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa

#: The column of a cell's findings, and that in which a set-up from whole records hands on its own.
COLUMN, SET_UP_COLUMN = "findings", "record_findings"
#: The columns of the lowest and the highest amplitude that the constants vouch for.
RANGE_COLUMNS = ("vouched_low", "vouched_high")
#: The file of a result with some cells' drawn records and their fits, for the report to show.
DRAWN_RECORDS = "drawn_records.parquet"
#: All that the functions below read, so that a reader may leave out the other columns.
COLUMNS_READ = (COLUMN, *RANGE_COLUMNS, "far_from_prediction", "chi2_restored", "spread_in_time")
COLUMNS_READ += ("amplitude_dependent",)


class Harm(IntEnum):
    """What a finding means for a cell's amplitudes."""

    #: The cell deserves a look, but the pulses that pass have true amplitudes.
    NONE = 0
    #: The amplitudes may be off, so these constants should not replace good ones.
    DOUBT = 1
    #: Also, good and wrong amplitudes cannot be told apart by Q². No event passes, except in the
    #: range that the constants vouch for.
    WRONG = 2


@dataclass(frozen=True)
class Finding:
    """Something that can be wrong with a cell. `cause` and `remedy` are whole sentences."""

    name: str
    title: str
    harm: Harm
    cause: str
    remedy: str


_FINDINGS = (
    Finding(
        "wrong_polarity",
        "Pulses point the other way",
        Harm.WRONG,
        "The polarity is stated wrongly, so an undershoot or the noise is taken for the pulse.",
        "Leave out --polarity, or give the other one.",
    ),
    Finding(
        "peak_outside",
        "Peak not in the record",
        Harm.WRONG,
        "The record ends before the pulse has peaked, or begins after it.",
        "Move the trigger or lengthen the record, and check --samples.",
    ),
    Finding(
        "too_narrow",
        "Too few samples across the pulse",
        Harm.DOUBT,
        "The pulse is so narrow that its height depends on where the samples fall.",
        "Sample faster, or shape the pulse more slowly.",
    ),
    Finding(
        "changed_in_run",
        "Pulse changed during the run",
        Harm.WRONG,
        "The shaping, the bias or the timing changed, and one template now describes two pulses.",
        "Calibrate the events before and after the change apart.",
    ),
    Finding(
        "two_populations",
        "Two kinds of pulse",
        Harm.WRONG,
        "Pulses of two shapes share the cell, as when a pulser fires among the physics events.",
        "Calibrate each kind apart, with --select or from files of its own.",
    ),
    Finding(
        "broken_response",
        "Response breaks at some height",
        Harm.WRONG,
        "An amplifier clips, or a second gain takes over and its ratio is stated wrongly.",
        "Lower the gain, give the level as --saturation, or correct the ratio of the gains.",
    ),
    Finding(
        "phase_dependent",
        "Amplitude depends on arrival time",
        Harm.DOUBT,
        "Some pulses lie at the edge of the record, or where the template does not hold.",
        "Move the trigger so that all pulses lie well inside the record, or try --model arrival.",
    ),
    Finding(
        "far_from_prediction",
        "Far from its prediction",
        Harm.DOUBT,
        "The pulse is too far from its prediction, which sets the amplitude scale, so amplitudes "
        "may be off by several percent.",
        "Check the run's timing, --samples and the predicted shape.",
    ),
    Finding(
        "pileup_changed",
        "Pile-up unlike the random triggers’",
        Harm.DOUBT,
        "The luminosity or the pedestal has changed since the random triggers were taken, so the "
        "wrong mean is taken off each record.",
        "Take random triggers during the run itself, and give them to ofcal noise --refine 0.",
    ),
    Finding(
        "wrongly_pooled",
        "Pooled with cells that it is unlike",
        Harm.DOUBT,
        "The cell has too few events for a shape of its own, and they do not fit its peers'.",
        "Check the channel, and give it more events or another group.",
    ),
    Finding(
        "wrong_pedestal",
        "Pedestal not as stated",
        Harm.NONE,
        "The shape depends on the amplitude, in the way that a wrong pedestal makes it.",
        "Measure the pedestal again with ofcal noise or --noise-select, or use --fit pedestal.",
    ),
    Finding(
        "wrong_noise",
        "Noise not as stated",
        Harm.NONE,
        "Q² is not a χ² but one multiple of it at all amplitudes, so the noise has changed.",
        "Check the stated noise, and measure it again with ofcal noise or --noise-select.",
    ),
    Finding(
        "not_restored",
        "Q² not restored",
        Harm.NONE,
        "The stated noise is wrong, or the pulses vary in a way that the model does not describe.",
        "Look at the rejected records and at the noise. For a fixed shape, try --model auto.",
    ),
    Finding(
        "spread_in_time",
        "Times spread too far",
        Harm.DOUBT,
        "Early and late pulses read too low under one fixed shape, whatever their Q².",
        "Use --model arrival, or lock the pulses to the clock.",
    ),
    Finding(
        "not_proportional",
        "Height and area not proportional",
        Harm.NONE,
        "The sensor or its amplifier is not linear, so the amplitude is a height and no energy.",
        "Calibrate the energy at several heights, and name the term nonlinear in --model.",
    ),
    Finding(
        "uneven_cut",
        "Cut treats pulses unevenly",
        Harm.NONE,
        "The model fits some heights, or some part of the run, worse than others.",
        "Look at the spectrum before and after the cut, and allow for its efficiency.",
    ),
    Finding(
        "no_chi2",
        "Q² is not a χ²",
        Harm.NONE,
        "The pulses vary far from a Gaussian, or are too few to teach how they vary. The p-values "
        "and the cut come from the Q² that was measured at each height.",
        "Use p_value and passed, and do not cut on Q² itself.",
    ),
    Finding(
        "amplitude_dependent",
        "Shape depends on amplitude",
        Harm.NONE,
        "The pedestal is wrong, or the largest pulses saturate or are distorted.",
        "Measure the pedestal again, give --saturation, or try --model auto.",
    ),
    Finding(
        "saturated",
        "Many pulses saturate",
        Harm.NONE,
        "Their peak or their undershoot reaches a rail, so they teach nothing and read less well.",
        "Lower the gain, or move the pedestal away from the rail.",
    ),
    Finding(
        "outliers",
        "Many outliers",
        Harm.NONE,
        "Pile-up, bursts of noise or cross-talk spoil many of the records.",
        "Look at the rejected records. For pile-up, use reconstruct --multi-pulse.",
    ),
    Finding(
        "unlike_peers",
        "Correction unlike its peers’",
        Harm.NONE,
        "The cell's prediction is wrong, or its electronics have changed.",
        "Check the channel and its conditions, or give it a group of its own.",
    ),
    Finding(
        "moved",
        "Moved from the constants in force",
        Harm.NONE,
        "One pass had no fitting constants in force, and learned the cell from a few pulses.",
        "Wait for the next window, or calibrate again from these constants.",
    ),
    Finding(
        "held_back",
        "Keeps earlier constants",
        Harm.NONE,
        "The cell's newest constants were not fit to publish, so its last good ones stay in force.",
        "Read the cell's held_back, which says why.",
    ),
    Finding(
        "status",
        "Status not ok",
        Harm.NONE,
        "The cell was not corrected from its own events.",
        "Read the cell's reason.",
    ),
)
#: Every finding by its name, the gravest first.
FINDINGS = {finding.name: finding for finding in _FINDINGS}
#: The findings that also have a column of their own, with the value there that means them.
#: Constants before format version 3 have only these.
_OWN_COLUMNS = {
    "far_from_prediction": ("far_from_prediction", True),
    "not_restored": ("chi2_restored", False),
    "spread_in_time": ("spread_in_time", True),
    "amplitude_dependent": ("amplitude_dependent", True),
}


class Vouched(NamedTuple):
    """The amplitudes (n,) from `low` to `high` may pass. None may where `low` is above `high`."""

    low: np.ndarray
    high: np.ndarray


def findings_column(found: Mapping[str, np.ndarray], cells: int) -> pa.Array:
    """Return the column of `cells` cells, given which of them (n,) have each named finding."""
    if unknown := found.keys() - FINDINGS.keys():
        raise ValueError(f"no such finding: {', '.join(sorted(unknown))}")
    names, bits = [name for name in FINDINGS if name in found], np.zeros(cells, np.int64)
    for bit, name in enumerate(names):
        bits |= np.asarray(found[name], np.int64) << bit
    sets, which = np.unique(bits, return_inverse=True)
    texts = [",".join(name for bit, name in enumerate(names) if one >> bit & 1) for one in sets]
    return pa.array([text or None for text in texts], pa.string()).take(which)


def named_in(column: pa.Array | pa.ChunkedArray) -> dict[str, np.ndarray]:
    """Undo `findings_column`: return which cells (n,) have each finding that any of them has."""
    text = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    coded = text.cast(pa.string()).fill_null("").dictionary_encode()
    sets = [{name.strip() for name in str(text).split(",")} for text in coded.dictionary]
    which = coded.indices.to_numpy()
    names = sorted({name for one in sets for name in one} - {""})
    return {name: np.array([name in one for one in sets])[which] for name in names}


def findings_of(constants: pa.Table) -> dict[str, np.ndarray]:
    """Return which cells (n,) have each finding, for constants of any format version.

    A finding that no cell has is left out. The report adds ``outliers``, ``held_back`` and
    ``status``, and tests for ``unlike_peers`` where ``--pool`` has not.
    """
    found = named_in(constants[COLUMN]) if COLUMN in constants.column_names else {}
    for name, (column, meaning) in _OWN_COLUMNS.items():
        if column in constants.column_names:
            flags = constants[column].cast(pa.bool_()).fill_null(not meaning).to_numpy() == meaning
            found[name] = found.get(name, False) | flags
    if "no_chi2" in found and "not_restored" in found:  # The first is the precise word for it.
        found["not_restored"] &= ~found["no_chi2"]
    return {name: cells for name, cells in found.items() if cells.any()}


def harm_of(constants: pa.Table) -> np.ndarray:
    """Return the worst `Harm` (n,) among each cell's findings.

    A name that this release does not know comes from a later one, and counts as a doubt.
    """
    worst = np.zeros(len(constants), np.int8)
    for name, cells in findings_of(constants).items():
        harm = FINDINGS[name].harm if name in FINDINGS else Harm.DOUBT
        worst[cells] = np.maximum(worst[cells], harm)
    return worst


def in_doubt(constants: pa.Table) -> np.ndarray:
    """Return which cells (n,) have a finding that puts their amplitudes in doubt."""
    return harm_of(constants) >= Harm.DOUBT


def doubts_column(constants: pa.Table) -> pa.Array:
    """Return the names of the findings that put each cell in doubt; null where there are none."""
    found = findings_of(constants)
    grave = {name: found[name] for name in FINDINGS if name in found and FINDINGS[name].harm}
    return findings_column(grave, len(constants))


def vouched_range(constants: pa.Table) -> Vouched:
    """Return the amplitudes that each cell's constants vouch for.

    That is all of them, unless a finding says that some are wrong. Then it is the stored range,
    in which a null end is open, or nothing if the cell has no range.
    """
    low, high = (
        constants[name].cast(pa.float64()).to_numpy()
        if name in constants.column_names
        else np.full(len(constants), np.nan)
        for name in RANGE_COLUMNS
    )
    wrong = harm_of(constants) == Harm.WRONG
    nothing = wrong & np.isnan(low) & np.isnan(high)
    low = np.where(wrong & ~np.isnan(low), low, -np.inf)
    high = np.where(wrong & ~np.isnan(high), high, np.inf)
    return Vouched(np.where(nothing, np.inf, low), np.where(nothing, -np.inf, high))
