"""Writing the output of a watch. Every step may be repeated after a crash, to the same effect."""

from __future__ import annotations

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any

import numpy as np

from ...schemas.errors import InputError
from ...schemas.events.window_store import WindowChunk
from ...schemas.results import watch_folder
from ...schemas.results.files import write_manifest
from ...schemas.storage.access import entries, info
from ...schemas.storage.publish import publish_file, publish_folder
from ...schemas.storage.urls import join, redact
from ...schemas.storage.work_folders import HIDDEN, parent, remove_stale, resolve, write_errors
from ...transforms.procedures.calibration import Calibration
from ..comparison import compare_constants, read_shapes
from ..manifest import anonymous, cells_by_status
from ..results import write_calibration
from ..state.metrics import Metrics
from ..summary import tally
from .watermarks import Watermarks

log = logging.getLogger(__name__)

#: The most drifted cells that a manifest lists. ``ofcal compare`` lists them all.
MOST_LISTED = 1000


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
        files = [chunk.described() for chunk in chunks]
        drift = self._drift(name, result)
        record = record | {
            "window": {"name": name, "by": self.watermarks.by, "revision": revision},
            "validity": self._validity(start),
            "drift": drift,
            "inputs": {"events": files} | record["inputs"],
        }
        with publish_folder(join(self.url, name), overwrite=True) as folder:
            write_calibration(result, folder, "watch", record)
        self._point_to_latest()
        if self._latest == name:
            good = np.isin(result.constants["status"].to_numpy(), ("ok", "pooled"))
            metrics.note_result(
                result.constants, good, drift["drifted"] if drift else 0, time.time()
            )
        rows, cells = result.counts["rows_read"], tally(cells_by_status(result.constants))
        log.info("published %s revision %d: %d rows; cells: %s", name, revision, rows, cells)
        for warning in result.warnings:
            log.warning("%s: %s", name, warning)
        if drift and drift["drifted"]:
            log.warning("%s: %d cells drifted since %s", name, drift["drifted"], drift["against"])

    def remove_old(self, keep: int) -> float | None:
        """Remove all but the latest windows. Return when the last that went was made, if any did.

        A window that may still be revised stays, and so does the one before it, which holds the
        last good constants for that revision.
        """
        names = watch_folder.window_names(self.url)
        needed = set(map(self.watermarks.name, self.watermarks.windows))
        in_order = sorted({*names, *needed}, key=watch_folder.window_order)
        needed |= {before for before, name in pairwise(in_order) if name in needed}
        made = None
        for name in names[:-keep]:
            if name not in needed:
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

    def _drift(self, name: str, result: Calibration) -> dict[str, Any] | None:
        try:
            if (before := watch_folder.last_window(self.url, before=name)) is None:
                return None
            found = compare_constants(read_shapes(before.url), result.constants)
        except InputError as error:
            log.warning("%s is not compared with the window before: %s", name, error)
            return None
        return {
            "against": before.name,
            "against_revision": before.manifest["window"]["revision"],
            "compared": found.compared,
            "drifted": len(found.drifted),
            "status_changed": sum(found.status_changes.values()),
            "cells": found.drifted.to_pylist()[:MOST_LISTED],
        }

    def _point_to_latest(self) -> None:
        if last := watch_folder.last_window(self.url):
            self._latest = last.name
            revision, validity = last.manifest["window"]["revision"], last.manifest["validity"]
            pointer = {"window": last.name, "revision": revision, "validity": validity}
            self._write(watch_folder.LATEST, pointer)

    def _write(self, name: str, content: dict[str, Any]) -> None:
        with publish_file(join(self.url, name), overwrite=True) as staging:
            write_manifest(content, parent(staging), name)
