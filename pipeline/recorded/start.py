"""How a calibration begins when it is given no conditions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ...filtering.settings import Settings
from ...schemas.errors import InputError
from ...schemas.storage.access import flush
from ...schemas.storage.listing import EventFile
from ...schemas.storage.urls import redact
from ...schemas.storage.work_folders import write_errors
from ..inputs import Inputs
from ..manifest import anonymous
from ..state.folder import RECORD, State, reading
from .conditions import setup_table
from .look import Overrides, first_look
from .words import overrides_record, setup_lines, setup_record, setup_warnings


@dataclass(frozen=True)
class SetUp:
    """The conditions that a first look has made, with its account for the user and the manifest."""

    table: pa.Table
    record: dict[str, Any]
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def applied(self, inputs: Inputs, settings: Settings) -> tuple[Inputs, Settings]:
        """Return the inputs with these conditions. `Inputs.open` then adopts their options."""
        return replace(inputs, own_conditions=self.table), replace(settings, flat=False)

    @classmethod
    def restore(cls, state: State, overrides: Overrides) -> SetUp | None:
        """Return the set-up of a state's first run, if it made one. Refuse any change to it."""
        if (stored := state.record.get("setup")) is None:
            return None
        with reading(state.folder / RECORD):
            path, record = state.folder / stored["conditions"], dict(stored["record"])
            before = dict(record["given"])
        for name, value in anonymous(overrides_record(overrides)).items():
            flag = "--" + name.replace("_", "-")
            if flag in overrides.given() and name != "noise" and value != before.get(name):
                raise InputError(
                    f"{state.folder} was set up without {flag} {value}, and sums under different "
                    "set-ups do not add up. Leave the option out, or give a new --state."
                )
        warnings = []
        if overrides.noise and anonymous(overrides_record(overrides))["noise"] != before["noise"]:
            warnings.append(
                f"--noise is not read: {state.folder} keeps the noise that its first run found. "
                "Give a new --state to change it."
            )
        with reading(path):
            return cls(pq.read_table(path, page_checksum_verification=True), record, [], warnings)

    def stored(self, state: State) -> dict[str, Any]:
        """Return what a state's record holds of this, having written the conditions if need be."""
        if (stored := state.record.get("setup")) is not None:
            return stored
        path = state.new_file("setup", "parquet")
        with write_errors(str(state.folder)):
            pq.write_table(self.table, path, compression="zstd", write_page_checksum=True)
            flush(path)
        return {"conditions": path.name, "record": anonymous(self.record)}


def set_up(
    inputs: Inputs,
    files: Sequence[EventFile],
    settings: Settings,
    overrides: Overrides,
    workers: int | None = None,
) -> SetUp:
    look = first_look(inputs, files, settings, overrides, workers)
    table = setup_table(look, ", ".join(map(redact, inputs.events)))
    return SetUp(table, setup_record(look), setup_lines(look), setup_warnings(look))


def refuse_with_conditions(inputs: Inputs, overrides: Overrides) -> None:
    if inputs.conditions and (flags := overrides.given()):
        remedy = " To add noise to conditions, use ofcal noise." * bool(overrides.noise)
        raise InputError(
            f"{flags[0]} guides a calibration that sets itself up, and --conditions says it all "
            f"already. Leave one of them out.{remedy}"
        )
