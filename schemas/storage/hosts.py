"""Telling that a worker lacks what the driver has. That is a fault of the host, not of a file."""

from __future__ import annotations

import os
import socket

from ..errors import OfcalError
from .urls import redact


class HostError(OfcalError):
    """One host of a cluster differs from the driver's. No option passes over this."""


def this_process() -> str:
    return f"{socket.gethostname()}:{os.getpid()}"


def unseen(path: str, cause: OSError | str = "it is not there") -> HostError:
    """Return the error for a path that the driver sees and this worker does not."""
    if isinstance(cause, OSError):
        cause = os.strerror(cause.errno) if cause.errno else redact(str(cause))[:200]
    return HostError(
        f"the worker on {socket.gethostname()} cannot see {redact(path)} as the driver does "
        f"({cause.rstrip('.')}). Unless it was moved while the job ran, check that host's mounts "
        "and credentials: every worker needs the input, and the folders of the output and the "
        "state, under the same names."
    )
