"""What must stay the same for as long as a state lives: conditions, options and record layout."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...filtering.settings import Settings
from ...schemas.conditions.table import Conditions
from ...schemas.conditions.timeline import address_of, pins
from ...schemas.errors import BadFileError, InputError
from ...schemas.events.batch import ReadOptions
from ...schemas.events.plan import Plan, plan
from ...schemas.storage.listing import EventFile, list_files
from ...schemas.storage.urls import absolute, redact
from ...schemas.store.address import shown
from ...transforms.procedures.front_end import reading_options
from ...transforms.procedures.prepare import keyed_like, resolve_fit
from ..inputs import Inputs, fitted_to
from ..manifest import described_options
from .folder import RECORD, State, reading

_ARRAYS = ("shape", "derivative", "pedestal", "sigma", "autocorrelation", "covariance", "bad")
#: The options that a state of an earlier format version may not list, as it applied them.
_UNLISTED = {"model": "fixed", "one_pass": False, "select": None, "noise_select": None}
#: These change no sum, and so may change while a state lives.
_FREE = ("pool",)
_FRONT_END = tuple(
    f"record_{name}"
    for name in (
        "edges",
        "shifts",
        "filter",
        "saturation",
        "mirror",
        "undershoot_rail",
        "least_height",
    )
)
_AFRESH = "or give a new --state to count all files afresh."


@dataclass(frozen=True)
class FixedSetup:
    """The conditions, settings and reading options, as the first events resolved them."""

    conditions: Conditions
    settings: Settings
    options: ReadOptions
    key_columns: tuple[str, ...]

    @classmethod
    def of(cls, conditions: Conditions, settings: Settings, work: Plan) -> FixedSetup:
        return cls(*fitted_to(conditions, settings, work), work.options, work.key_columns)

    @classmethod
    def restore(
        cls, state: State, inputs: Inputs, conditions: Conditions, settings: Settings
    ) -> FixedSetup | None:
        """Return the basis of a state, or None if it has none yet. Refuse any change to it."""
        if (stored := state.record.get("basis")) is None:
            return None
        with reading(state.folder / RECORD):
            before, known = _UNLISTED | dict(stored["options"]), stored["conditions"]
            lengths = {name: stored[name] for name in ("n_samples", "record_length")}
            key_columns = tuple(stored["key_columns"])
        settings = resolve_fit(conditions, settings)
        now = json.loads(json.dumps(described_options(settings, inputs.options)))
        if changes := [
            f"--{name.replace('_', '-')} was {json.dumps(old)} and is now {json.dumps(now[name])}"
            for name, old in before.items()
            if now.get(name, old) != old and name not in _FREE
        ]:
            raise InputError(
                f"{state.folder} was made with other options: {'; '.join(changes)}. Sums under "
                f"different options do not add up. Use the same options, {_AFRESH}"
            )
        conditions = keyed_like(conditions.with_length(*lengths.values()), key_columns)
        if fingerprint(conditions) != known:
            raise InputError(
                f"{', '.join(map(shown, inputs.conditions))}: the conditions differ from those "
                f"that {state.folder} was made with. Sums under different conditions do not add "
                f"up. Use the earlier conditions, {_AFRESH}"
            )
        return cls(
            conditions,
            settings,
            replace(reading_options(inputs.options, conditions), **lengths),
            key_columns,
        )

    def stored(self) -> dict[str, Any]:
        return {
            "conditions": fingerprint(self.conditions),
            "options": described_options(self.settings, self.options),
            "n_samples": self.options.n_samples,
            "record_length": self.options.record_length,
            "key_columns": self.key_columns,
        }

    def plan(
        self, files: Sequence[EventFile], skip_bad_files: bool = False, extras: tuple[str, ...] = ()
    ) -> Plan:
        """Plan further files, which must be keyed like the first."""
        work = plan(files, replace(self.options, extras=extras), skip_bad_files=skip_bad_files)
        if work.pieces and work.key_columns != self.key_columns:
            raise BadFileError(
                redact(work.pieces[0].path),
                f"it is keyed by {', '.join(work.key_columns)}, but the files counted before by "
                f"{', '.join(self.key_columns)}. Give such files a --state of their own.",
            )
        return work


def pinned(inputs: Inputs, state_folder: str) -> tuple[Inputs, dict[str, str]]:
    """Return the inputs with conditions that stay the same, and the ``pins`` for the state.

    A store gives other constants after each version. A state keeps to those of its first run.
    """
    stored: dict[str, str] = {}
    with suppress(OSError, ValueError, LookupError, TypeError):  # Opening the state says why.
        record = json.loads(Path(absolute(state_folder), RECORD).read_text())
        stored = dict(record["pins"]) if record["basis"] else {}
    new = [path for path in inputs.conditions if address_of(path) and shown(path) not in stored]
    files = list_files(inputs.events, allow_empty=True) if new and inputs.events else []
    found = stored | dict(zip(map(shown, new), pins(new, files, inputs.options), strict=True))
    conditions = [path + found.get(shown(path), "") for path in inputs.conditions]
    return replace(inputs, conditions=conditions), found


def fingerprint(conditions: Conditions) -> str:
    """Hash the values that a calibration depends on, whatever their file, format and order."""
    order, digest = conditions.keys.order(), hashlib.sha256()
    arrays = {"cell": conditions.keys.cell, "sub": conditions.keys.gain_phase}
    arrays |= {name: getattr(conditions, name) for name in _ARRAYS}
    arrays |= {name: conditions.numbers(name) for name in _FRONT_END}
    for name, array in arrays.items():
        if array is not None:
            values = array[order]
            if values.dtype.kind == "f":  # One NaN and one zero, of the several that there are.
                values = np.where(np.isnan(values), np.nan, values.astype(float) + 0.0)
            digest.update(f"{name}{values.shape}".encode() + values.tobytes())
    if conditions.group is not None:
        digest.update(json.dumps(conditions.group.take(order).to_pylist()).encode())
    return digest.hexdigest()
