"""Writing the output of a watch. Every step may be repeated after a crash, to the same effect."""

from __future__ import annotations

import logging
import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from ...schemas.errors import InputError
from ...schemas.events.window_store import WindowChunk
from ...schemas.keys import KEY_COLUMNS
from ...schemas.results import gate, watch_folder
from ...schemas.results.files import (
    CONSTANTS,
    SET_ASIDE,
    list_column,
    read_table,
    write_manifest,
    write_table,
)
from ...schemas.storage.access import entries, info
from ...schemas.storage.publish import publish_file, publish_folder, result_file
from ...schemas.storage.urls import join, redact
from ...schemas.storage.work_folders import HIDDEN, parent, remove_stale, resolve, write_errors
from ...transforms.procedures.calibration import Calibration
from ..gate import Earlier, Gated, through_gate
from ..manifest import anonymous, cells_by_status
from ..results import with_options, write_calibration
from ..state.metrics import Metrics
from ..summary import tally
from .watermarks import Watermarks

log = logging.getLogger(__name__)


@dataclass
class WindowFolder:
    """The output folder of the watch whose state has the id `state`."""

    url: str
    state: str
    watermarks: Watermarks
    _latest: str | None = None

    def check(self, state_folder: str) -> None:
        """Refuse a folder that holds anything but this watch's own results and state."""
        if watch_folder.is_watch_folder(self.url):
            if watch_folder.read_status(self.url).get("state") != self.state:
                raise InputError(
                    f"{redact(self.url)} holds the windows of a watch with another --state. Give "
                    "that state, or choose a new or empty folder."
                )
            return
        with write_errors(self.url):
            if info(self.url).is_file:
                raise InputError(f"{redact(self.url)} is a file, but the output is a folder.")
            listing = entries(resolve(self.url))
        for name, entry in listing.items():
            if not (name.startswith(HIDDEN) or name == "lost+found" or entry.path == state_folder):
                raise InputError(
                    f"{redact(self.url)} holds {name}, which ofcal watch did not write. Choose a "
                    "new or empty folder."
                )

    def recover(self) -> None:
        """Finish what a job that died may have left half done."""
        remove_stale(self.url)
        self._point_to_latest()

    def covered(self, start: int) -> int:
        """Return how many portions the published result of a window covers."""
        name = self.watermarks.name(start)
        if not watch_folder.is_published(self.url, name):
            return 0
        return len(watch_folder.read_window(self.url, name).manifest["inputs"]["events"])

    def publish(
        self,
        chunks: Sequence[WindowChunk],
        result: Calibration,
        record: dict[str, Any],
        metrics: Metrics,
    ) -> None:
        """Publish the next revision of the window that has these chunks."""
        start = chunks[0].window
        name, revision = self.watermarks.name(start), 1
        if watch_folder.is_published(self.url, name):
            revision += watch_folder.read_window(self.url, name).manifest["window"]["revision"]
        earlier = self._earlier(name)
        gated = through_gate(with_options(result.constants, record["options"]), earlier)
        warnings = [*result.warnings, *gated.warnings]
        record = record | {
            "window": {"name": name, "by": self.watermarks.by, "revision": revision},
            "validity": self._validity(start),
            "gate": gated.gate,
            "drift": gated.drift,
            "inputs": record["inputs"] | {"events": [chunk.described() for chunk in chunks]},
            "warnings": [*record["warnings"], *warnings],
        }
        with publish_folder(join(self.url, name), overwrite=True) as folder:
            write_calibration(_in_force(result, gated), folder, "watch", record)
            if gated.reference is not gated.constants:
                write_table(gated.reference, join(folder, watch_folder.REFERENCE))
            if gated.gate["kept"] and len(gated.set_aside):
                write_table(gated.set_aside, join(folder, SET_ASIDE))
        self._point_to_latest()
        if self._latest == name:
            measured = gated.constants[: len(result.constants)]
            good = gate.grades(measured) >= gate.Grade.POOLED
            good &= measured[gate.KEPT_FROM].is_null().to_numpy()
            drifted = gated.drift["drifted"] if gated.drift else 0
            metrics.note_result(result.constants, good, drifted, time.time())
        rows, cells = result.counts["rows_read"], tally(cells_by_status(result.constants))
        log.info("published %s revision %d: %d rows; cells: %s", name, revision, rows, cells)
        for warning in warnings:
            log.warning("%s: %s", name, warning)

    def remove_old(self, keep: int, unsent: Collection[str]) -> float | None:
        """Remove all but the latest windows. Return when the last that went was made, if any did.

        A window that may still be revised stays, and so does the one before it, which holds the
        last good constants for that revision. So do those that the store has yet to get.
        """
        names = watch_folder.window_names(self.url)
        needed = set(map(self.watermarks.name, self.watermarks.windows))
        in_order = sorted({*names, *needed}, key=watch_folder.window_order)
        needed |= {before for before, name in pairwise(in_order) if name in needed}
        made = None
        for name in names[:-keep]:
            if name not in needed and name not in unsent:
                made = watch_folder.remove_window(self.url, name) or made
                log.info("removed %s", name)
        return made

    def write_status(self, status: dict[str, Any]) -> None:
        window = "run" if self.watermarks.size is None else f"{self.watermarks.size}s"
        self._write(
            watch_folder.STATUS, {"state": self.state, "window": window, **anonymous(status)}
        )

    def _validity(self, start: int) -> dict[str, Any]:
        if self.watermarks.size is None:
            return {"run": start}
        limits = {"start": start, "end": start + self.watermarks.size}
        return {name: datetime.fromtimestamp(t, UTC).isoformat() for name, t in limits.items()}

    def _earlier(self, name: str) -> Earlier | None:
        """Return the constants in force before a window: those of the last one published."""
        try:
            if (before := watch_folder.last_window(self.url, before=name)) is None:
                return None
            has_own = info(result_file(before.url, watch_folder.REFERENCE)).is_file
            reference = read_table(before.url, watch_folder.REFERENCE) if has_own else None
            return Earlier(before.name, read_table(before.url, CONSTANTS), reference)
        except InputError as error:
            log.warning("%s has no earlier constants to keep or to compare with: %s", name, error)
            return None

    def _point_to_latest(self) -> None:
        if last := watch_folder.last_window(self.url):
            self._latest = last.name
            revision, validity = last.manifest["window"]["revision"], last.manifest["validity"]
            pointer = {"window": last.name, "revision": revision, "validity": validity}
            self._write(watch_folder.LATEST, pointer)

    def _write(self, name: str, content: dict[str, Any]) -> None:
        with publish_file(join(self.url, name), overwrite=True) as staging:
            write_manifest(content, parent(staging), name)


def _in_force(result: Calibration, gated: Gated) -> Calibration:
    """Return a result with the cells' last good constants, where those are better than its own."""
    if not gated.gate["kept"]:
        return result
    histograms, absent = result.histograms, gated.constants[len(result.constants) :]
    if len(absent):
        empty = list_column(np.zeros((len(absent), len(result.settings.edges)), np.uint32))
        keys = {name: absent[name] for name in KEY_COLUMNS if name in absent.column_names}
        histograms = gate.stacked([histograms, pa.table(keys | {"before": empty, "after": empty})])
    return replace(result, constants=gated.constants, histograms=histograms)
