"""How the events of one portion of input fall into windows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ...schemas.events.plan import Plan, read_range
from ...schemas.events.window_store import ChunkWriter
from ...schemas.storage.access import flush
from ...schemas.storage.work_folders import write_errors


@dataclass
class Split:
    """Where the rows of one portion went.

    Attributes
    ----------
    rows, newest
        How many were in time for each window, and the time of the newest.
    too_late
        The other rows, by window.
    no_window
        Rows without a key, or without the time or the run.
    deselected
        Rows that ``--select`` left out.
    path, groups
        The file in which the rows are stored, if they are, and each window's row groups in it.
    """

    rows: dict[int, int] = field(default_factory=dict)
    newest: dict[int, float] = field(default_factory=dict)
    too_late: Counter[int] = field(default_factory=Counter)
    no_window: int = 0
    deselected: int = 0
    path: str = ""
    groups: dict[int, list[int]] = field(default_factory=dict)

    def note(self, start: int, newest: float) -> None:
        self.newest[start] = max(self.newest.get(start, newest), newest)


def split_file(
    work: Plan, path: Path, size: int | None, arrival: float | None, accepts: Callable[[int], bool]
) -> Split:
    """Read a file to its end and store its events by window in `path`, or leave nothing there.

    Parameters
    ----------
    size
        Of a window in seconds, or None for runs.
    arrival
        The time of all the events, if their own is not to be used.
    """
    writer = ChunkWriter(path)
    split = Split(writer.rows, path=str(path), groups=writer.groups)
    try:
        with write_errors(str(path.parent)):
            for batch in (b for piece in work.pieces for b in read_range(piece, work.options)):
                split.no_window += batch.no_key + len(batch)
                split.deselected += batch.deselected
                windows = rows_by_window(batch.extras, size)
                if size is not None and arrival is not None and len(batch):
                    windows = [(int(arrival // size) * size, arrival, None)]
                for start, newest, rows in windows:
                    events = batch if rows is None else batch.take(rows)
                    split.no_window -= len(events)
                    if accepts(start):
                        writer.write(start, events)
                        split.note(start, newest)
                    else:
                        split.too_late[start] += len(events)
            writer.close()
            if split.newest:
                flush(path)
    except BaseException:
        writer.discard()
        raise
    return split


def rows_by_window(
    extras: Mapping[str, pa.Array] | None, size: int | None
) -> Iterator[tuple[int, float, np.ndarray | None]]:
    """Yield each window's start, the time of its newest row, and its rows or None for all."""
    column = (extras or {}).get("timestamp" if size else "run")
    if column is None or column.null_count == len(column):
        return
    values = column.drop_null().cast(pa.int64()).to_numpy()

    def start_of(value: Any) -> Any:
        return value // 10**9 // size * size if size else value

    first, last = int(values.min()), int(values.max())
    if not column.null_count and start_of(first) == start_of(last):
        yield start_of(first), last / 1e9, None
        return
    rows, starts = np.flatnonzero(column.is_valid().to_numpy(False)), start_of(values)
    order = np.argsort(starts, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(starts[order])) + 1):
        yield int(starts[group[0]]), float(values[group].max() / 1e9), rows[group]
