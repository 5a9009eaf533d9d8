"""The folder that ``ofcal watch`` writes. docs/guides/streaming.md describes it."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from ..storage.access import entries, info
from ..storage.publish import MANIFEST, result_file
from ..storage.urls import filesystem, join, redact
from ..storage.work_folders import remove, write_errors
from .files import read_manifest, read_versioned

STATUS = "watch.json"
LATEST = "latest.json"
#: In a window: the constants against which the next looks for a slow creep, if not its own.
REFERENCE = "reference.parquet"

_NAME = re.compile(r"\d{8}T\d{6}Z|run-(-?\d+)")


@dataclass(frozen=True)
class Window:
    """The result folder of one window, in its latest revision."""

    name: str
    url: str
    manifest: dict[str, Any]

    @property
    def label(self) -> str:
        """The run, or the start of the window, for a reader."""
        validity = self.manifest["validity"]
        if "run" in validity:
            return f"run {validity['run']}"
        return f"{datetime.fromisoformat(validity['start']):%Y-%m-%d %H:%M:%S}"


def window_name(start: int, by_run: bool) -> str:
    """Name the folder of a run, or of the window that starts so many seconds after 1970."""
    return f"run-{start:010}" if by_run else f"{datetime.fromtimestamp(start, UTC):%Y%m%dT%H%M%SZ}"


def window_order(name: str) -> tuple[int, str]:
    """Return the key by which the names of windows sort in time."""
    return int(name[4:]) if name.startswith("run-") else 0, name


def is_watch_folder(url: str) -> bool:
    return info(join(url, STATUS)).is_file


def is_published(url: str, name: str) -> bool:
    """Tell whether a window has a result. An object store shows its folder before it has."""
    return info(result_file(join(url, name), MANIFEST)).is_file


def window_names(url: str) -> list[str]:
    """Return the names of the window folders in time order, without opening any."""
    return sorted(filter(_NAME.fullmatch, entries(url)), key=window_order)


def read_window(url: str, name: str) -> Window:
    return Window(name, join(url, name), read_manifest(join(url, name)))


def last_window(url: str, before: str | None = None) -> Window | None:
    """Return the last published window, or the last one that is earlier than the name `before`."""
    for name in reversed(window_names(url)):
        earlier = before is None or window_order(name) < window_order(before)
        if earlier and is_published(url, name):
            return read_window(url, name)
    return None


def remove_window(url: str, name: str) -> float | None:
    """Remove a window's folder. Return when it was published, unless it never was."""
    manifest = info(join(url, name, MANIFEST))
    if manifest.is_file:  # Without it the folder is no result, whatever a crash leaves behind.
        with write_errors(url):
            filesystem(url)[0].delete_file(manifest.path)
    remove(join(url, name))
    return manifest.mtime_ns and manifest.mtime_ns / 1e9


def read_status(url: str) -> dict[str, Any]:
    """Return the totals of a watch folder: what was read, came too late or was passed over."""
    otherwise = f"has no readable {STATUS}. Give the folder that ofcal watch -o named."
    return read_versioned(join(url, STATUS), f"{redact(url)} {otherwise}")
