"""What a result records about how it was made."""

from __future__ import annotations

import platform
import re
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pyarrow as pa

from ..filtering.settings import Settings
from ..filtering.status import STATUSES
from ..schemas.conditions.raw import Origin
from ..schemas.events.batch import ReadOptions
from ..schemas.parsing.selection import format_samples
from ..schemas.storage.listing import EventFile
from ..schemas.storage.urls import redact
from ..schemas.store.address import shown

_PACKAGES = ("ofcal", "apache-beam", "numba", "numpy", "pyarrow")


def manifest(command: str, **content: Any) -> dict[str, Any]:
    """Return a manifest: the command, the time, the versions, and `content` made anonymous."""
    return {
        "command": command,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": {"python": platform.python_version()} | {n: version(n) for n in _PACKAGES},
        **anonymous(content),
    }


def anonymous(value: Any) -> Any:
    """Return JSON content with paths made relative to the working or the home folder."""
    folders = {f"{Path.cwd()}/": "", f"{Path.home()}/": "~/"}
    prefixes = [re.escape(folder) for folder in folders if folder != "//"]
    pattern = re.compile(rf"(?<![\w/.-])(?:{'|'.join(prefixes) or '(?!)'})")

    def clean(part: Any) -> Any:
        if isinstance(part, str):
            return pattern.sub(lambda found: folders[found[0]], redact(part))
        if isinstance(part, dict):
            return {clean(name): clean(item) for name, item in part.items()}
        return [clean(item) for item in part] if isinstance(part, list | tuple) else part

    return clean(value)


def described_inputs(
    files: Sequence[EventFile],
    conditions: Sequence[str],
    skipped: dict[str, str],
    phase: float | None = None,
    origins: Sequence[Origin] = (),
) -> dict[str, Any]:
    return {
        "events": [
            {"path": file.path, "bytes": file.size}
            for file in files
            if redact(file.path) not in skipped
        ],
        "conditions": [shown(path) for path in conditions],
        "constants": [origin.described() for origin in origins],
        **({} if phase is None else {"phase": phase}),
        "skipped": skipped,
    }


def described_options(settings: Settings, reading: ReadOptions) -> dict[str, Any]:
    """Return the options that decide the result, by their names in a configuration file."""
    options = {"lambda" if name == "lam" else name: v for name, v in asdict(settings).items()}
    return options | {
        "q2_edges": settings.q2_edges and list(settings.q2_edges),
        "samples": reading.samples and format_samples(reading.samples),
        "column": dict(reading.columns),
        "select": reading.select,
        "noise_select": reading.noise_select,
    }


def cells_by_status(table: pa.Table) -> dict[str, int]:
    found = table["status"].value_counts().to_pylist()
    return dict.fromkeys(STATUSES, 0) | {entry["values"]: entry["counts"] for entry in found}
