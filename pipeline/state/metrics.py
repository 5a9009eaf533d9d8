"""``--metrics``: a job's health as a text file, for the node exporter of Prometheus to pick up."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from prometheus_client import CollectorRegistry, Metric, write_to_textfile
from prometheus_client.registry import Collector

from ...filtering.sums.cell_sums import CellSums
from ...schemas.errors import InputError
from ...schemas.findings import findings_of
from ...schemas.keys import Keys
from ...schemas.storage.urls import absolute, is_local, redact
from ...transforms.procedures.passes import keys_of
from ..manifest import cells_by_status
from .folder import RECORD, State, reading

log = logging.getLogger(__name__)


@dataclass
class _Latest:
    """What the state keeps for the metrics, of the latest result. Times are seconds since 1970.

    Attributes
    ----------
    renewed
        When the ``median`` cell, and the ``oldest``, last got good constants.
    renewed_file
        The state's file with that time for every cell that ever had any.
    """

    newest_event: float | None = None
    cells: dict[str, int] = field(default_factory=dict)
    findings: dict[str, int] = field(default_factory=dict)
    drifted: int = 0
    drifted_ever: int = 0
    renewed: dict[str, float] = field(default_factory=dict)
    renewed_file: str | None = None


@dataclass(eq=False)
class _Families(Collector):
    """The metrics of one job. Each has the label ``output``, which tells jobs apart."""

    output: str
    families: list[Metric] = field(default_factory=list)

    def add(self, name: str, meaning: str, value: Any, label: str = "") -> None:
        """Add one number, or with a `label` a mapping of them. A name in _total is a counter."""
        kind = "counter" if name.endswith("_total") else "gauge"
        family = Metric(f"ofcal_{name.removesuffix('_total')}", meaning, kind)
        for key, number in value.items() if label else [("", value)]:
            labels = {"output": self.output} | ({label: key} if label else {})
            family.add_sample(f"ofcal_{name}", labels, number)
        self.families.append(family)

    def collect(self) -> Iterator[Metric]:
        return iter(self.families)


class Metrics:
    """Notes what a job does and writes it to `path`. Without a path, it does nothing."""

    def __init__(self, path: str | None, output: str, state: State) -> None:
        self._path, self._output, self._state = path, redact(absolute(output)), state
        with reading(state.folder / RECORD):
            self._latest = _Latest(**((path and state.record.get("metrics")) or {}))
        self._failed = False

    def note_event(self, time: float) -> None:
        self._latest.newest_event = max(self._latest.newest_event or time, time)

    def note_result(self, constants: pa.Table, good: np.ndarray, drifted: int, now: float) -> None:
        """Note the latest result, in which the cells `good` have just got good constants."""
        if self._path is None:
            return
        latest = self._latest
        latest.cells, latest.drifted = cells_by_status(constants), drifted
        latest.drifted_ever += drifted
        latest.findings = {name: int(has.sum()) for name, has in findings_of(constants).items()}
        before = self._state.read_sums(latest.renewed_file) if latest.renewed_file else CellSums()
        renewed = Keys.from_table(constants)[np.flatnonzero(good)]
        keys, rows = Keys.concatenate([keys_of(before), renewed]).unique()
        if len(keys):
            times = np.zeros(len(keys))
            times[rows[: len(before)]] = before.arrays.get("time", 0)
            times[rows[len(before) :]] = now
            stored = CellSums(keys.cell, keys.gain_phase, {"time": times})
            latest.renewed_file = self._state.write_sums(stored)
            latest.renewed = {"median": float(np.median(times)), "oldest": float(times.min())}

    def stored(self) -> dict[str, Any] | None:
        """Return the ``metrics`` of the next commit, which must keep `files`."""
        return asdict(self._latest) if self._path else None

    def files(self) -> list[str]:
        return [self._latest.renewed_file] if self._latest.renewed_file else []

    def write(self, now: float, rows: Mapping[str, int], problems: Mapping[str, int]) -> None:
        """Replace the file. `rows` are by their fate, and `problems` by their kind."""
        if self._path is None:
            return
        latest, found = self._latest, _Families(self._output)
        found.add("updated_timestamp_seconds", "When the job last wrote this file.", now)
        if latest.newest_event is not None:
            lag = max(now - latest.newest_event, 0)
            found.add("lag_seconds", "The age of the newest event that was counted.", lag)
        found.add("rows", "Rows that were read, by what became of them.", rows, "fate")
        found.add(
            "problems",
            "Input that was not counted, and windows not in the store.",
            problems,
            "kind",
        )
        found.add("cells", "Cells of the latest result.", latest.cells, "status")
        found.add("cells_with_finding", "Cells of the latest result.", latest.findings, "finding")
        found.add("cells_drifted", "Cells that drifted in the latest result.", latest.drifted)
        found.add("drifts_total", "How often a cell has drifted.", latest.drifted_ever)
        ages = {cell: max(now - time, 0) for cell, time in latest.renewed.items()}
        found.add("constants_age_seconds", "Since a cell last got good constants.", ages, "cell")
        registry = CollectorRegistry()
        registry.register(found)
        try:
            write_to_textfile(absolute(self._path), registry)
            self._failed = False
        except OSError as error:  # The calibration matters more, and a stale file raises an alert.
            if not self._failed:
                log.warning("the metrics cannot be written to %s: %s", self._path, error.strerror)
            self._failed = True


def check_metrics_file(path: str | None) -> None:
    if path is None:
        return
    file = Path(absolute(path)) if path and is_local(path) else None
    if file is None or file.is_dir() or not os.access(file.parent, os.W_OK):
        raise InputError(
            f"--metrics {redact(path)!r} cannot be written. Name a file such as ofcal.prom, in a "
            "local folder that exists."
        )
    if file.is_file() and file.stat().st_size:
        with file.open("rb") as stream:
            if stream.read(13) != b"# HELP ofcal_":
                raise InputError(f"--metrics {path} holds something else. Choose another name.")
