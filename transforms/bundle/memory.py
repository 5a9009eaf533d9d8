"""How much memory this process may use."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path


def usable_memory(root: Path = Path("/")) -> int:
    """Return the machine's memory in bytes, or the limit of a container or batch job if lower."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for file in _limit_files(root):
        with suppress(OSError, ValueError):  # A group without a limit has no file, or "max".
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files(root: Path) -> list[Path]:
    """Return the files that may limit this process's control group, or any group above it."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    files, mount = [], root / "sys/fs/cgroup"
    for _, controllers, path in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        # In a container the mount starts at its own group, which the empty path then finds.
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):
            if not controllers:  # Version 2.
                files += [mount / level / "memory.max", mount / level / "memory.high"]
            elif "memory" in controllers.split(","):
                files.append(mount / controllers / level / "memory.limit_in_bytes")
    return files
