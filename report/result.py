"""A result folder in memory, and one cell of it."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pyarrow as pa

from ..schemas.conditions.context import context_columns
from ..schemas.errors import InputError
from ..schemas.findings import DRAWN_RECORDS
from ..schemas.keys import KEY_COLUMNS, Keys
from ..schemas.results.files import (
    CONSTANTS,
    EDGES_KEY,
    HISTOGRAMS,
    matrix,
    options_of_version_1,
    read_manifest,
    read_table,
)
from ..schemas.results.watch_folder import LATEST, is_watch_folder
from ..schemas.storage.urls import redact
from .drawn_records import DrawnRecords, drawn_records
from .findings import FINDINGS, examine
from .pulse_model import PulseModel, pulse_models

if TYPE_CHECKING:
    import hist

When = Literal["before", "after"]
WHEN: tuple[When, ...] = ("before", "after")


@dataclass(frozen=True, eq=False)
class Result:
    """What one calibration wrote. Made by `load_result`.

    Attributes
    ----------
    constants
        ``constants.parquet``, one row for each cell.
    manifest
        ``manifest.json``.
    q2_edges
        The lower edges (bins,) of the Q² histograms; the last bin is the overflow.
    q2_counts
        For ``before`` and ``after``, the counts (cells, bins) in the order of `constants`.
    """

    constants: pa.Table
    manifest: dict[str, Any]
    q2_edges: np.ndarray
    q2_counts: dict[str, np.ndarray]
    #: For some rows of the constants, their row of the table of drawn records.
    _draws: dict[int, pa.Table] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.constants)

    def __repr__(self) -> str:
        return f"<Result of {len(self):,} cells>"

    def cell(self, cell_id: int, gain: int | None = None, phase: float | None = None) -> Cell:
        """Return one cell. `gain` and `phase` are needed only where the id has several.

        Raises
        ------
        KeyError
            If no row matches, or more than one does.
        """
        own = rows = rows_of(self, cell_id)
        for name, wanted in (("gain", gain), ("phase", phase)):
            if wanted is not None:
                values = self.constants[name] if name in self.constants.column_names else None
                stored = np.nan if values is None else values.take(rows).to_numpy()
                rows = rows[np.broadcast_to(abs(stored - wanted) < 5e-4, len(rows))]
        if not len(rows) and (serving := _serving(self.constants.take(own), gain, phase)) >= 0:
            rows = own[serving : serving + 1]
        if len(rows) == 1:
            return Cell(self, int(rows[0]))
        if not len(own):
            raise KeyError(f"the result has no cell {cell_id}")
        keys = Keys.from_table(self.constants.take(own[:12]))
        choices = "; ".join(keys.describe(row) for row in range(len(keys)))
        raise KeyError(f"choose by gain and phase among: {choices}{'; …' * (len(own) > 12)}")

    def q2_histogram(self, when: When) -> hist.Hist:
        """Return the Q² of all cells together, ``before`` or ``after`` the correction."""
        return _histogram(self, when, slice(None))

    def flagged(self) -> pa.Table:
        """Return the key, the status and the ``findings`` of the cells that need a look."""
        found = examine(self.constants, self.q2_edges, self.q2_counts)
        rows = found.order[: found.flagged.sum()]
        names = np.array(list(FINDINGS))
        findings = [names[flags].tolist() for flags in found.flags[rows]]
        kept = [n for n in (*KEY_COLUMNS, "status", "reason") if n in self.constants.column_names]
        table = self.constants.select(kept).take(rows)
        return table.append_column("findings", pa.array(findings, pa.list_(pa.string())))


@dataclass(frozen=True, eq=False)
class Cell(Mapping[str, Any]):
    """One row of the constants, by column name. Lists are NumPy arrays, and null is None."""

    _result: Result = field(repr=False)
    _row: int

    def __getitem__(self, name: str) -> Any:
        if name not in self._result.constants.column_names:
            raise KeyError(name)
        value = self._result.constants[name][self._row].as_py()
        return np.array(value) if isinstance(value, list) else value

    def __iter__(self) -> Iterator[str]:
        return iter(self._result.constants.column_names)

    def __len__(self) -> int:
        return self._result.constants.num_columns

    def __repr__(self) -> str:
        key = Keys.from_table(self._result.constants.slice(self._row, 1)).describe(0)
        return f"<{key}: {self['status']}>"

    @property
    def input_shape(self) -> np.ndarray | None:
        """The shape g that the calibration started from: ones after a flat start."""
        shape, psi = self["shape"], self["psi"]
        if shape is None or self["status"] not in ("ok", "pooled"):
            return shape
        asked = self._result.manifest["options"]["lambda"]
        return shape / (1 + (self.get("lambda_applied", asked) or 0)) - psi

    @property
    def model(self) -> PulseModel | None:
        """The cell's pulse model, or None if it has a fixed shape."""
        return pulse_models(self._result.constants, np.array([self._row])).get(self._row)

    @property
    def drawn(self) -> DrawnRecords | None:
        """Some of the cell's records with their fits, or None if the result has kept none."""
        return drawn_of(self._result, self._row, self.model)

    def q2_histogram(self, when: When) -> hist.Hist:
        """Return this cell's Q², ``before`` or ``after`` the correction."""
        return _histogram(self._result, when, slice(self._row, self._row + 1))


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read the folder that ``ofcal calibrate`` wrote, or one window of ``ofcal watch``.

    Raises
    ------
    InputError
        If the folder holds no calibration, or a damaged one.
    """
    folder = os.fspath(folder)
    if is_watch_folder(folder):
        raise InputError(
            f"{redact(folder)} is a watch folder, which holds one result for each window. Give "
            f"the folder of one window inside it; {LATEST} names the latest."
        )
    manifest = read_manifest(folder)
    if "cells" not in manifest or "counts" not in manifest:
        raise InputError(
            f"{redact(folder)} was written by ofcal {manifest.get('command')} and holds no "
            "calibration. Give the folder that ofcal calibrate wrote, or one window of ofcal watch."
        )
    constants, histograms = read_table(folder, CONSTANTS), read_table(folder, HISTOGRAMS)
    edges = (histograms.schema.metadata or {}).get(EDGES_KEY.encode())
    if (
        edges is None
        or not {"cell_id", "shape", "psi", "status"} <= set(constants.column_names)
        or not {"cell_id", *WHEN} <= set(histograms.column_names)
        or not constants["cell_id"].equals(histograms["cell_id"])
    ):
        raise InputError(
            f"{redact(folder)}: {CONSTANTS} and {HISTOGRAMS} do not belong together, or one was "
            "edited. Copy the whole folder again, or run the calibration again."
        )
    if manifest["format_version"] == 1:
        for name, column in context_columns(options_of_version_1(manifest), len(constants)).items():
            if name not in constants.column_names:
                constants = constants.append_column(name, column)
    edges = np.array(json.loads(edges), float)
    counts = {when: matrix(histograms[when], len(edges)) for when in WHEN}
    return Result(constants, manifest, edges, counts, _read_draws(folder, manifest, constants))


def _read_draws(folder: str, manifest: dict[str, Any], constants: pa.Table) -> dict[int, pa.Table]:
    if DRAWN_RECORDS not in manifest.get("published", {}).get("files", ()):
        return {}
    table = read_table(folder, DRAWN_RECORDS)
    rows = Keys.from_table(constants).find(Keys.from_table(table))
    return {row: table.slice(i, 1) for i, row in enumerate(rows.tolist()) if row >= 0}


def drawn_of(result: Result, row: int, model: PulseModel | None) -> DrawnRecords | None:
    """Return the drawn records of a row of the constants, which has this model."""
    if row not in result._draws:
        return None
    stored, efficiency = result._draws[row].to_pylist()[0], result.manifest["options"]["efficiency"]
    return drawn_records(stored, Cell(result, row), model, efficiency)


def rows_of(result: Result, cell_id: int) -> np.ndarray:
    """Return the rows of one id: all its gains and phases."""
    return np.flatnonzero(result.constants["cell_id"].to_numpy() == cell_id)


def chosen_rows(result: Result, ids: Sequence[str], folder: str) -> np.ndarray:
    """Return the rows that ``--cell`` names, sorted."""
    found = [np.zeros(0, np.int64)]
    for text in ids:
        if not re.fullmatch(r"[+-]?[0-9]{1,20}|0[xX][0-9a-fA-F]{1,16}", text):
            raise InputError(f"--cell {text[:40]!r} is not a cell id such as 17 or 0x38000000.")
        found.append(rows_of(result, int(text, 16 if "x" in text.lower() else 10)))
        if not len(found[-1]):
            raise InputError(
                f"{redact(folder)} has no cell {text}. The column cell_id of its {CONSTANTS} "
                "lists those that it has."
            )
    return np.unique(np.concatenate(found))


def _serving(rows: pa.Table, gain: int | None, phase: float | None) -> int:
    """Return which of one id's rows serves a gain or phase by having none of its own, or −1."""
    if not len(rows):
        return -1
    parts = (None if value is None else np.array([value]) for value in (gain, phase))
    return int(Keys.from_table(rows).match(Keys.of(rows["cell_id"].to_numpy()[:1], *parts))[0])


def _histogram(result: Result, when: When, rows: slice) -> hist.Hist:
    import hist

    if when not in WHEN:
        raise ValueError(f"when must be 'before' or 'after', not {when!r}")
    axis = hist.axis.Variable(result.q2_edges, name="q2", label="Q²")
    histogram = hist.Hist(axis, name=when, label=f"{when} the correction")
    histogram.view(flow=True)[1:] = result.q2_counts[when][rows].sum(axis=0)
    return histogram
