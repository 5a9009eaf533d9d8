"""Putting a result into a store, for ``publish`` and for every job that takes ``--publish``."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from ..schemas.conditions.context import context_columns
from ..schemas.errors import InputError
from ..schemas.keys import Keys
from ..schemas.results import gate
from ..schemas.results.files import (
    CONSTANTS,
    SET_ASIDE,
    options_of_version_1,
    read_manifest,
    read_table,
)
from ..schemas.storage.access import info, read_bytes
from ..schemas.storage.publish import result_file
from ..schemas.storage.urls import absolute, redact
from ..schemas.store.address import shown
from ..schemas.validity import LATEST, Axis, Coverage, Span
from .gate import Earlier, Gated, through_gate
from .manifest import anonymous
from .summary import Summary, tally

if TYPE_CHECKING:
    from ..schemas.store.history import Interval, Store

#: How many cells the history lists for each version, among those held back and those that drifted.
MOST_IN_HISTORY = 100


@dataclass(frozen=True)
class Target:
    """A store, and from where constants are to be valid if not from their own first event."""

    store: str
    from_run: int | None = None
    from_time: str | None = None

    def start(self, coverage: Coverage, axis: Axis | None) -> Span:
        """Return the validity of a result, in a store that counts along `axis` if it has one."""
        if self.from_run is not None and self.from_time is not None:
            raise InputError("Give --from-run or --from-time, not both.")
        given = (Axis.RUN, self.from_run), (Axis.TIME, self.from_time)
        offers = [Span(on, on.moment(value)) for on, value in given if value is not None]
        offers = offers or [Span(span.axis, span.first) for span in coverage.spans]
        if found := next((span for span in offers if axis in (None, span.axis)), None):
            return found
        if offers:
            raise InputError(
                f"{shown(self.store)} holds constants by {axis}, and these would be valid by "
                f"{offers[0].axis}. Give --from-{axis}, or publish to another store."
            )
        raise InputError(
            "The events state neither run nor time, so it is not known from when the constants "
            "are valid. Give --from-run N or --from-time TIME, where TIME may be 'now'."
        )


@dataclass(frozen=True)
class Decision:
    """What a person says of a result. Cells are given by their ids, and ``all`` is every one."""

    accept: Sequence[str] = ()
    hold: Sequence[str] = ()
    note: str = ""


def check_target(target: Target, coverage: Coverage | None = None) -> None:
    """Fail before a long job if the store cannot take its result. A missing store is made."""
    from ..schemas.store.history import open_store  # SQLAlchemy is slow to import.

    if stated := coverage is not None or (target.from_run, target.from_time) != (None, None):
        target.start(coverage or Coverage(), None)
    with open_store(target.store, write=True, create=True) as store:
        if stated:
            target.start(coverage or Coverage(), store.axis)


def publish(result: str, target: Target, decision: Decision | None = None) -> Summary:
    """Add a result folder to a store as its next version.

    A job may repeat this after a crash: constants that were published for the same start add no
    version. Only with a person's `decision` are they published again once withdrawn or replaced.
    """
    from ..schemas.store.history import Entry, open_store, withdrawn_by

    manifest, said = read_manifest(result), decision or Decision()
    coverage = Coverage.of_result(manifest)
    target.start(coverage, None)
    sha256, constants = _constants_of(result, manifest, said)
    offer = hashlib.sha256(json.dumps([sha256, [*said.accept], [*said.hold]]).encode()).hexdigest()

    with open_store(target.store, write=True, create=True) as store:
        valid = target.start(coverage, store.axis)
        entries = store.entries(valid.first)
        withdrawn = withdrawn_by(entries)
        entries = [entry for entry in entries if entry.reverts is None]
        if decision is not None:
            entries = [entry for entry in entries if entry.version not in withdrawn][-1:]
        if same := [entry.version for entry in entries if entry.offer == offer]:
            fate = ", which was withdrawn" * (same[-1] in withdrawn)
            return Summary([f"{store.name} has these constants as version {same[-1]}{fate}."])

        gated, names = _stored_through_gate(store, constants, store.in_force(valid.first))
        details = {
            "result": {
                "path": absolute(result),
                "sha256": sha256,
                "coverage": coverage.described(),
            },
            "accepted": list(said.accept),
            "gate": for_history(gated.gate),
            "drift": gated.drift and for_history(gated.drift),
        }
        details = anonymous(details) | {"note": said.note}
        entry, changed = store.publish(
            Entry(valid.axis, valid.first, details, offer=offer, **names)
        )
        end = next(store.starts_after(valid.first), LATEST + 1)

    span, kept = Span(valid.axis, valid.first, end - 1), sum(gated.gate["kept"].values())
    lines = [
        f"Published version {entry.version} to {store.name}, in force for {span}.",
        f"Cells with new constants: {tally(gated.gate['taken'])}. With earlier ones: {kept:,}.",
        *knock_on(changed),
    ]
    warnings = list(gated.warnings)
    if (own := coverage.along(valid.axis)) and valid.first <= own.first and end <= own.last:
        warnings.append(
            f"The result is of {own}, but {valid.axis.describe(end)} has constants of its own, "
            "which stay in force. See ofcal history."
        )
    return Summary(lines, warnings)


def knock_on(changed: Sequence[Interval]) -> list[str]:
    """Tell of the later versions in which cells now keep other constants than they did."""
    if not changed:
        return []
    first, more = changed[0].source, len(changed) - 1
    which = f"version {first}" + (f" and {more:,} more" if more else "")
    return [f"The cells that were held back in {which} now keep the last good constants there are."]


def _stored_through_gate(
    store: Store, constants: pa.Table, before: Interval | None
) -> tuple[Gated, dict[str, Any]]:
    """Gate new constants and store the outcome. Return it, and the names of its payloads."""
    earlier, known = None, []
    if before:
        was, entry = store.table(before.payload), store.entry(before.source)
        assert entry.reference is not None
        reference = was if entry.reference == before.payload else store.table(entry.reference)
        if before.payload == entry.payload:
            known.append((reference, entry.reference))
        else:  # What its held cells kept has changed, so their references may be withdrawn too.
            held = Keys.from_table(was)[was[gate.KEPT_FROM].is_valid().to_numpy()]
            reference = reference.filter(held.find(Keys.from_table(reference)) < 0)
        earlier = Earlier(before.name, was, reference)
    gated = through_gate(constants, earlier)
    names = {"payload": store.add(gated.constants), "set_aside": store.add(gated.set_aside)}
    known.append((gated.constants, names["payload"]))
    stored = next((name for table, name in known if table is gated.reference), None)
    return gated, names | {"reference": stored or store.add(gated.reference)}


def _constants_of(result: str, manifest: dict[str, Any], said: Decision) -> tuple[str, pa.Table]:
    """Return the hash of a result's constants, and their table as graded by ofcal and a person."""
    constants = read_table(result, CONSTANTS)
    needed = ("cell_id", "status", "reason", "shape", "ofc_a", "psi_error", "n_used")
    if not len(constants) or any(name not in constants.column_names for name in needed):
        raise InputError(
            f"{redact(result)} holds no cells' constants. Give a folder that ofcal calibrate or "
            "ofcal watch wrote from some events."
        )
    sha256 = hashlib.sha256(read_bytes(result_file(result, CONSTANTS))).hexdigest()
    if manifest["format_version"] == 1:
        for name, column in context_columns(options_of_version_1(manifest), len(constants)).items():
            if name not in constants.column_names:
                constants = constants.append_column(name, column)
    if said.accept and info(result_file(result, SET_ASIDE)).is_file:  # The window has been gated.
        constants = gate.as_offered(constants, read_table(result, SET_ASIDE))
    accept = _cells(constants, said.accept, "--accept", result)
    return sha256, gate.graded(constants, accept, _cells(constants, said.hold, "--hold", result))


def _cells(constants: pa.Table, names: Sequence[str], flag: str, result: str) -> np.ndarray | None:
    if not names:
        return None
    if "all" in names:  # That is, all that were measured: a bare prediction must be named.
        return np.isin(constants["status"].to_numpy(), ["ok", "pooled"])
    ids, chosen = constants["cell_id"].to_numpy(), np.zeros(len(constants), bool)
    for name in (part.strip() for text in names for part in text.split(",")):
        try:
            rows = ids == int(name, 16 if name.lower().startswith("0x") else 10)
        except ValueError:
            raise InputError(f"{flag} {name[:40]!r} is neither a cell's id nor 'all'.") from None
        if not rows.any():
            raise InputError(f"{flag} {name[:40]}: {redact(result)} has no cell with this id.")
        chosen |= rows
    return chosen


def for_history(record: dict[str, Any]) -> dict[str, Any]:
    return record | {"cells": record["cells"][:MOST_IN_HISTORY]}
