"""A lock on a folder that holds across the nodes of a shared file system.

``flock`` alone does not: with NFS's ``local_lock`` or Lustre's ``localflock`` it succeeds
separately on each node. So the holder also leaves a *claim*, a small file that names its node and
process, and touches it as long as it lives. Whoever gets the ``flock`` then looks at the claims.
One from the same node is judged at once, by whether its process still runs. One from another node
stands until it has gone untouched for the length of the lease.
"""

from __future__ import annotations

import fcntl
import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..errors import OfcalError

HIDDEN = ".ofcal-"
"""Every name that ofcal uses for its own bookkeeping starts with this."""
HEARTBEAT_SECONDS = 30.0
LEASE_SECONDS = 300.0
_CLAIM = HIDDEN + "claim-"


class LockedError(OfcalError):
    """Another job holds the folder."""


@dataclass(frozen=True)
class Lock:
    """A lock that this process holds."""

    claim: Path

    def check(self) -> None:
        """Renew the lease, or raise `LockedError` if it ran out and another job took over."""
        try:
            os.utime(self.claim)
        except FileNotFoundError:
            raise LockedError(
                f"{self.claim.parent} was removed, or was taken over by a job on another node "
                "while this one stood still. Run one job at a time on it."
            ) from None


@contextmanager
def locked(path: Path, lease: float = LEASE_SECONDS) -> Iterator[Lock]:
    """Hold the folder of the lock file `path` for as long as the block lasts.

    Raises
    ------
    LockedError
        If another job holds it.
    OSError
        If the file system has no locks, or the folder cannot be written.
    """
    with path.open("ab") as file:
        try:
            # The kernel drops this lock when its process ends, however it ends.
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise _held(path.parent) from None
        # Claiming before looking lets two jobs that start together both give up, never both go on.
        with claimed(path.parent) as lock:
            now = lock.claim.stat().st_mtime  # By the file server's clock, as the others' are.
            for other in claims(path.parent) - {lock.claim}:
                if holder := live_holder(other, now, lease):
                    raise _held(path.parent, holder, lease)
                other.unlink(missing_ok=True)
            yield lock


@contextmanager
def claimed(folder: Path) -> Iterator[Lock]:
    """Leave a claim in a folder, and keep it fresh for as long as the block lasts."""
    claim = folder / (_CLAIM + secrets.token_hex(8))
    # Written under another name first, so that a job killed here leaves no claim without a holder.
    draft = folder / f"{HIDDEN}draft-{os.getpid()}-{_this_node()['boot']}"
    holder = {"pid": os.getpid(), "started": _started(os.getpid()), "folder": folder.stat().st_ino}
    try:
        draft.write_text(json.dumps(_this_node() | holder))
        draft.rename(claim)
        with repeating(lambda: os.utime(claim)):
            yield Lock(claim)
    finally:
        for path in (draft, claim):
            with suppress(OSError):
                path.unlink()


@contextmanager
def repeating(beat: Callable[[], object]) -> Iterator[None]:
    """Call `beat` every `HEARTBEAT_SECONDS` for as long as the block lasts."""
    done = threading.Event()

    def keep_beating() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):
                beat()

    thread = threading.Thread(target=keep_beating, name="ofcal-heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def claims(folder: Path) -> set[Path]:
    return set(folder.glob(_CLAIM + "*"))


def live_holder(claim: Path, now: float, lease: float) -> str | None:
    """Name the job behind a claim, or return None if it is dead. The ``flock`` must be free."""
    try:
        with claim.open() as file:  # Opening a file makes NFS fetch its times anew.
            silent, text = now - os.fstat(file.fileno()).st_mtime, file.read()
    except FileNotFoundError:
        return None
    try:
        theirs, ours = dict(json.loads(text)), _this_node()
        pid, host = int(theirs["pid"]), str(theirs["host"])
    except (ValueError, KeyError, TypeError):  # Lost in a power cut, before it reached the disk.
        return None
    if theirs.get("boot") != ours["boot"]:
        rebooted = host == ours["host"] and silent > _uptime()
        alive = silent < lease and not rebooted
    else:
        # A process in another container cannot be seen, but it would hold this kernel's flock.
        visible = theirs.get("processes") == ours["processes"] and theirs.get("started")
        copied = theirs.get("folder") != claim.parent.stat().st_ino
        alive = visible and not copied and _started(pid) == theirs["started"]
    return f"process {pid} on {host[:100]!r}" if alive else None


def _held(folder: Path, holder: str | None = None, lease: float = 0) -> LockedError:
    message = (
        f"{folder} is locked by another ofcal job that is still running"
        f"{f' ({holder})' if holder else ''}. Wait for it to end, or give this job a --state of "
        "its own."
    )
    if holder:
        message += f" If that job has died, the lock lapses within {lease / 60:g} minutes."
    return LockedError(message)


def _this_node() -> dict[str, Any]:
    """Return what tells this running kernel, and its table of processes, from any other."""
    node = {"host": socket.gethostname(), "boot": socket.gethostname(), "processes": None}
    with suppress(OSError):  # Only Linux says more.
        node["boot"] = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        node["processes"] = str(Path("/proc/self/ns/pid").readlink())
    return node


def _started(pid: int) -> str | None:
    """Return when a process began, which tells it from a later one with its id; None if gone."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except (OSError, ValueError):
        return None
    return None if state in "ZX" else fields[18]


def _uptime() -> float:
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
