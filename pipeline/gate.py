"""What happens to new constants before they come into force: the gate, and the search for drift.

A store calls `through_gate` for each version, and a watch for each window.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..schemas.errors import InputError
from ..schemas.keys import KEY_COLUMNS, Keys
from ..schemas.results import gate
from ..schemas.results.gate import HELD_BACK, KEPT_FROM, Grade
from .comparison import compare_constants
from .summary import tally

#: The most cells that a manifest or a history lists for one reason. The tables have them all.
MOST_LISTED = 1000
#: A steady cell gets a new reference once it has this many times the events: half the error.
FIRMER = 4


@dataclass(frozen=True)
class Earlier:
    """The constants that were in force, under a `name` for the history, and their `reference`."""

    name: str
    constants: pa.Table
    reference: pa.Table | None = None


@dataclass(frozen=True)
class Gated:
    """New constants once they have been through the gate.

    Attributes
    ----------
    constants
        What is now in force: see `gate.carried`.
    set_aside
        The new rows that were not good, from which `gate.as_offered` restores the result.
    reference
        Each cell's constants when it was first good or last listed as drifted. A creep that is
        too slow to show from one result to the next adds up against them.
    gate, drift
        For a manifest or a history. `drift` is None if there was nothing to compare with.
    """

    constants: pa.Table
    set_aside: pa.Table
    reference: pa.Table
    gate: dict[str, Any]
    drift: dict[str, Any] | None
    warnings: list[str]


def through_gate(constants: pa.Table, earlier: Earlier | None) -> Gated:
    """Let each cell keep its earlier constants where the new ones are worse, and look for drift."""
    new = gate.graded(constants)
    if earlier is None:
        in_force = gate.carried(new, None)
        record = gate_record(in_force)
        return Gated(in_force, gate.not_good(new), in_force, record, None, _held(record))

    was = gate.graded(earlier.constants)
    in_force = gate.carried(new, was, earlier.name)
    record = gate_record(in_force)
    warnings, drift = _held(record), None
    if (differs := gate.mismatch(new, was)) and not record["kept"]:
        warnings.append(
            f"These constants differ from those of {earlier.name} in their {differs}, so no cell "
            "can keep its earlier ones."
        )
    reference = earlier.constants if earlier.reference is None else earlier.reference
    try:
        drift, listed = _drift(new, was, reference, earlier)
    except InputError as error:
        warnings.append(f"Drift since {earlier.name} cannot be measured. {error}")
        listed = Keys.from_table(new)[:0]
    if drift and drift["drifted"]:
        slowly = f", {drift['crept']:,} of them slowly" if drift["crept"] else ""
        first = cell_name(drift["cells"][0])
        warnings.append(
            f"Cells that drifted: {drift['drifted']:,}{slowly}. The worst is {first}. That is "
            f"against {earlier.name}, and holds no constants back. ofcal compare gives the sizes."
        )
    reference = _moved_on(reference, in_force, listed)
    return Gated(in_force, gate.not_good(new), reference, record, drift, warnings)


def cell_name(cell: dict[str, Any]) -> str:
    """Name a cell that `Gated.gate` or `Gated.drift` lists."""
    named = (name for name in KEY_COLUMNS if cell.get(name) is not None)
    return " ".join(f"{name.removesuffix('_id')} {cell[name]}" for name in named)


def gate_record(in_force: pa.Table) -> dict[str, Any]:
    """Count the cells that took new constants by grade, and list those that kept earlier ones."""
    kept = in_force[KEPT_FROM].is_valid().to_numpy()
    own = Counter(gate.grades(in_force)[~kept].tolist())
    named = [name for name in (*KEY_COLUMNS, HELD_BACK, KEPT_FROM) if name in in_force.column_names]
    held = in_force.select(named).filter(kept)
    causes = Counter[str]()
    for entry in held[HELD_BACK].value_counts().to_pylist():
        causes[str(entry["values"]).partition(":")[0]] += entry["counts"]
    # Faults come first, lest a thousand thin cells hide them.
    faults = np.flatnonzero(gate.held_for_a_fault(held[HELD_BACK]))
    order = np.concatenate([faults, np.delete(np.arange(len(held)), faults)])
    return {
        "taken": {grade.name.lower(): own[grade] for grade in reversed(Grade)},
        "kept": dict(causes),
        "cells": held.take(order[:MOST_LISTED]).to_pylist(),
    }


def _held(record: dict[str, Any]) -> list[str]:
    warnings = []
    if kept := {why: count for why, count in record["kept"].items() if why != gate.ABSENT}:
        warnings.append(
            f"Cells that keep their last good constants: {sum(kept.values()):,} ({tally(kept)})."
        )
    if poor := {grade: n for grade in ("doubted", "uncorrected") if (n := record["taken"][grade])}:
        warnings.append(f"Cells that have no good constants to fall back on: {tally(poor)}.")
    return warnings


def _drift(
    new: pa.Table, was: pa.Table, reference: pa.Table, earlier: Earlier
) -> tuple[dict[str, Any], Keys]:
    """Compare what was measured now with each cell's last good constants and its reference."""
    if new[KEPT_FROM].null_count < len(new):  # A window has rows that it did not measure.
        new = new.filter(new[KEPT_FROM].is_null())
    keys, cells = Keys.from_table(new), []
    listed = np.zeros(len(new), bool)

    def note(drifted: pa.Table, since: str) -> int:
        rows = keys.find(Keys.from_table(drifted)) if len(drifted) else np.zeros(0, int)
        fresh = np.flatnonzero(~listed[rows])
        listed[rows] = True
        if len(fresh):
            cells.extend(
                c | {"since": since} for c in drifted.take(fresh[:MOST_LISTED]).to_pylist()
            )
        return len(fresh)

    step = compare_constants(gate.last_good(was), new)
    stepped, crept = note(step.drifted, "last_good"), 0
    if reference is not earlier.constants and len(reference):
        far = compare_constants(gate.last_good(gate.graded(reference)), new)
        crept = note(far.drifted, "reference")
    before = np.append(was["status"].to_numpy(), "absent")[Keys.from_table(was).find(keys)]
    return {
        "against": earlier.name,
        "compared": step.compared,
        "drifted": stepped + crept,
        "crept": crept,
        "status_changed": int((before != new["status"].to_numpy()).sum()),
        "cells": cells[:MOST_LISTED],
    }, keys[listed]


def _moved_on(reference: pa.Table, in_force: pa.Table, listed: Keys) -> pa.Table:
    """Return the reference with the new rows of cells that drifted, or that are now known better.

    If no cell needs that, it is the same object, which need not be stored again.
    """
    if not len(reference) or gate.mismatch(in_force, reference):
        return in_force
    old, keys = gate.graded(reference), Keys.from_table(in_force)
    rows = Keys.from_table(old).find(keys)
    behind = np.where(gate.grades(old) == Grade.OK, old["n_used"].fill_null(0).to_numpy(), 0)
    events = in_force["n_used"].fill_null(0).to_numpy()
    renewed = (events >= FIRMER * np.append(behind, 0)[rows]) | (listed.find(keys) >= 0)
    renewed &= gate.own_and_good(in_force)
    if not renewed.any():
        return reference
    staying = np.delete(np.arange(len(old)), rows[renewed & (rows >= 0)])
    return gate.in_key_order(gate.stacked([in_force.filter(renewed), old.take(staying)]))
