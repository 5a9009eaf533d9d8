"""CAEN's CoMPASS saves the events of a run up to three times. Their names say which are the same.

``RAW/DataR_*`` has all events, ``UNFILTERED/Data_*`` has them with corrected times, and
``FILTERED/DataF_*`` those that pass the cuts. Each may come in several formats, sorted by time
(``SData*``), and in one file or one for each channel.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

_FOLDERS = ("RAW", "UNFILTERED", "FILTERED", "OFFLINE")
_FORMATS = ("bin", "csv", "root")
_NAME = re.compile(
    r"(?:(?P<before>(?:CH)?_?\d+@.+?)_)?(?P<sorted>S?)(?:Data|compass)(?P<stage>[RF]?)_"
    r"(?P<after>CH\d+@[^_]+_\d+)?(?P<run>.*)\.(?P<format>(?i:bin|csv|root))(?:\.\w+)?"
)


def repeated_files(paths: Iterable[str]) -> dict[str, str]:
    """Return each file whose events are among those of a more complete one, with that one."""
    runs: dict[tuple[str, str], list[tuple[tuple[int, ...], str | None, str]]] = {}
    for path in paths:
        folder, _, name = path.rpartition("/")
        if not (found := _NAME.fullmatch(name)):
            continue
        above, _, stage = folder.rpartition("/")
        channel = found["before"] or found["after"]
        # Outside its folders, only the rest of the name shows that a file is of the same run.
        in_place = stage in _FOLDERS
        if not (in_place or channel):
            continue
        rank = (
            _FOLDERS.index(stage) if in_place else ("R", "", "F").index(found["stage"]),
            len(found["sorted"]),
            _FORMATS.index(found["format"].lower()),
        )
        run = (above, "") if in_place else (folder, found["run"])
        runs.setdefault(run, []).append((rank, channel, path))
    repeats = {}
    for files in runs.values():
        kept: dict[str | None, tuple[tuple[int, ...], str]] = {}  # The best of each channel.
        for rank, channel, path in sorted(files, key=lambda file: (file[0], file[2])):
            shared = (kept[other] for other in kept if other == channel or None in (other, channel))
            if better := next((path for its_rank, path in shared if its_rank < rank), None):
                repeats[path] = better
            else:
                kept.setdefault(channel, (rank, path))
    return repeats


def overlap_with_counted(path: str, counted: Iterable[str]) -> str | None:
    """Say why a file must not be added to those counted before, if it shares events with one."""
    if not _NAME.fullmatch(path.rpartition("/")[2]):
        return None
    run = path.rsplit("/", 2)[0]
    near = (other for other in counted if other.startswith(run))
    if other := next((other for other in near if repeated_files([path, other])), None):
        return (
            f"CoMPASS saved the same events in {other}, which has been counted. Keep to that "
            "folder of the run, or give a new --state."
        )
    return None
