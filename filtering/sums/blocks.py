"""Work on arrays of cells in blocks that fit the processor's cache, and so need little memory."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

Result = TypeVar("Result")

#: The values in a block. NumPy holds the GIL between its loops, so more threads would only wait.
BLOCK_VALUES, MOST_THREADS = 400_000, 4


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def in_blocks(work: Callable[[slice], Result], cells: int, values_each: int) -> list[Result]:
    """Call `work` on slices that cover the cells, at least once, and from several threads."""
    step = max(1, BLOCK_VALUES // max(values_each, 1))
    parts = [slice(start, start + step) for start in range(0, max(cells, 1), step)]
    if (threads := min(usable_cores(), MOST_THREADS, len(parts))) == 1:
        return [work(part) for part in parts]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, parts))


def release_memory(at_stake: int) -> None:
    """Hand free memory back to the system, if the bytes that are at stake are many.

    glibc would keep it for further small arrays, and map the large ones that follow beside it.
    """
    if at_stake > 100e6:
        with suppress(AttributeError, OSError):  # Other C libraries have no such call.
            ctypes.CDLL(None).malloc_trim(0)
