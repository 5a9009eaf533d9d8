"""What the first look has chosen, in words for the terminal and as data for the manifest."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from ...filtering.records.kinds import Kind
from ...filtering.records.spectrum import SHORTEST_SPECTRUM
from ...schemas.storage.urls import absolute
from .look import Look, Overrides

_HEADINGS = (
    *("", "records", "polarity", "window", "shifts"),
    *("noise from", "pedestal", "σ", "height", "saturation"),
)


def setup_lines(look: Look, most: int | None = 20) -> list[str]:
    """Return a table of the first `most` cells, and what holds for all."""
    settings, shown = look.settings, range(len(look))[:most]
    rows = [_HEADINGS, *(_row(look, i) for i in shown)]
    widths = [
        max(len(row[j]) for row in rows if j < 2 or len(row) == len(_HEADINGS))
        for j in range(len(_HEADINGS))
    ]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if hidden := len(look) - len(shown):
        lines.append(f"and {hidden:,} more cells, which ofcal inspect lists.")
    for name, count in Counter(filter(None, look.groups())).items():
        lines.append(f"{count:,} like cells share one set-up, as the group '{name}'.")
    records = f"aligned and averaged into {look.bins} bins"
    if look.bins == look.length:
        records = "used as they are"
    unit = f"ns, with --period {settings.period:g}" if look.has_period else "samples (see --period)"
    return [
        *lines,
        f"Records of {look.length:,} samples are {records}, with --fit {settings.fit} and --model "
        f"{settings.model}.",
        f"Amplitudes are pulse heights in the input's unit. Times are in {unit}.",
    ]


def _row(look: Look, i: int) -> tuple[str, ...]:
    start = look.drawn.keys.describe(i), f"{look.drawn.counts[i]:,}"
    if i in look.problems:
        return (*start, look.problems[i].value)
    cell, edges = look.cell(i)
    rails = [f"{rail:g}" for rail in (cell.rail, cell.undershoot_rail) if np.isfinite(rail)]
    noise, samples = cell.quiet.noise, cell.quiet.samples
    return (
        *start,
        "positive" if cell.polarity > 0 else "negative",
        f"{edges[0]}:{edges[-1]}",
        f"{cell.shifts[0]} to {cell.shifts[1]}" if any(cell.shifts) else "none",
        f"{samples[0]}:{samples[1]}" if samples else "--noise",
        f"{noise.pedestal:.6g}",
        f"{noise.sigma:.3g}",
        f"{cell.height:.5g}",
        " and ".join(rails) or "none seen",
    )


def setup_warnings(look: Look) -> list[str]:
    """Return what the set-up is unsure of, with what would settle it."""
    doubts: dict[str, list[int]] = {}
    for row, problem in look.problems.items():
        doubts.setdefault(problem.value, []).append(row)
    for kind, edges in zip(look.kinds, look.edges, strict=True):
        for doubt in _doubts(kind, int(np.ptp(edges))):
            doubts.setdefault(doubt, []).extend(kind.rows.tolist())
    warnings = list(look.warnings)
    for doubt, rows in doubts.items():
        more = f" and {len(rows) - 1:,} more" if rows[1:] else ""
        warnings.append(f"{look.drawn.keys.describe(min(rows)).capitalize()}{more}: {doubt}.")
    return warnings


def _doubts(kind: Kind, window: int) -> list[str]:
    cell, has_run = kind.setup, kind.noise_run is not None
    doubts, samples = [], cell.quiet.samples
    if samples and samples[1] - samples[0] < min(SHORTEST_SPECTRUM, window // 2):
        doubts.append(
            "too few samples are quiet to show how the noise is correlated, so Q² and "
            "amplitude_noise may be off. Give records without pulses with --noise"
        )
    # Both are taken over stretches of the same length, as slow noise shows only in long ones.
    ratio = np.sqrt(cell.quiet.noise.variance_within(cell.marks.onset // 2 or 1)) / (
        cell.sigma_before or np.nan
    )
    if has_run and ratio > 3:
        doubts.append(
            "the records of --noise vary over three times as much as the samples before the "
            "pulses. Check that they hold no pulses and have the same gain"
        )
    if has_run and ratio < 1 / 3:
        doubts.append(
            "the records of --noise vary less than a third as much as the samples before the "
            "pulses. Check that they were recorded with the same settings"
        )
    return doubts


def setup_record(look: Look) -> dict[str, Any]:
    """Return the manifest's ``setup``. Each cell's own choices are columns of the constants."""
    outcomes = Counter({"set up": len(look) - len(look.problems)})
    outcomes += Counter(problem.value for problem in look.problems.values())
    return {
        "formats": list(look.work.formats),
        "record_length": look.length,
        "bins": look.bins,
        "time_unit": "ns" if look.has_period else "samples",
        "given": overrides_record(look.overrides),
        "cells": dict(outcomes),
        "chosen": setup_lines(look),
    }


def overrides_record(overrides: Overrides) -> dict[str, Any]:
    """Return the set-up's own options as JSON, by their names in a configuration file."""
    parts = {name: getattr(overrides, name) for name in ("pulse_window", "quiet_samples")}
    return {
        "noise": [absolute(path) for path in overrides.noise],
        **{name: part and f"{part[0]}:{part[1]}" for name, part in parts.items()},
        "max_shift": overrides.max_shift,
        "bins": overrides.bins,
    }
