"""When windows close, and until when they take late data. No files and no clock: both are given."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...schemas.events.window_store import WindowChunk
from ...schemas.results.watch_folder import window_name

#: With no file for this many seconds, the windows that have ended by the clock close.
IDLE = 2.0
#: The newest run is published after this many seconds without a file, or the lateness if less.
RUN_IDLE = 60.0
#: The names in ``state.json`` of the fields of `Watermarks` and of an `OpenWindow`.
_STORED = ("size", "lateness", "by", "watermark", "closed", "finished")
_STORED_WINDOW = ("start", "published", "newest", "overtaken")
#: Those that format version 1 lacks.
_STORED_SUMS = ("sums", "in_force")


@dataclass
class OpenWindow:
    """A window that still takes data.

    Attributes
    ----------
    start
        In seconds since 1970, or the run.
    published
        How many of the `chunks` its result covers.
    newest
        The time of its newest event. For a run, the watermark when its last file came.
    overtaken
        For a run, the watermark when a higher run came.
    sums, in_force
        With ``--one-pass``, the state's files of its sums and of the constants they are under.
    """

    start: int
    chunks: list[WindowChunk] = field(default_factory=list)
    published: int = 0
    newest: float | None = None
    overtaken: float | None = None
    sums: str | None = None
    in_force: str | None = None


@dataclass(frozen=True)
class Taught:
    """The file of the constants that the last published window taught, and that window's sums."""

    start: int
    sums: str
    in_force: str


@dataclass
class Watermarks:
    """The open windows of a watch.

    Attributes
    ----------
    size
        Of a window, in seconds; None for runs.
    by
        ``timestamp``, ``arrival`` or ``run``; None until the first file decides.
    watermark
        The job's idea of the present in event time, by which lateness is judged. It follows the
        newest event that is not in the future, and runs on with the clock while the job runs.
        For runs it is only that clock.
    closed
        Windows that end by this time are closed. It is at most one window ahead of `watermark`.
    finished
        The runs that take no more data.
    taught
        With ``--one-pass``, what outlives the windows.
    """

    size: int | None
    lateness: float
    by: str | None = None
    watermark: float | None = None
    closed: float | None = None
    windows: dict[int, OpenWindow] = field(default_factory=dict)
    finished: list[int] = field(default_factory=list)
    taught: Taught | None = None

    def stored(self) -> dict[str, Any]:
        """Return the ``timetable`` of ``state.json``, which names files without their folder."""
        windows = [
            {name: getattr(window, name) for name in (*_STORED_WINDOW, *_STORED_SUMS)}
            | {"parts": [replace(c, path=Path(c.path).name).stored() for c in window.chunks]}
            for window in self.windows.values()
        ]
        last = self.taught
        taught = last and {"start": last.start, "sums": last.sums, "in_force": last.in_force}
        return {n: getattr(self, n) for n in _STORED} | {"windows": windows, "taught": taught}

    def files(self) -> set[str]:
        """Return the names of the state's files that the windows need."""
        names = {self.taught and self.taught.in_force}
        for window in self.windows.values():
            names |= {window.sums, window.in_force, *(Path(c.path).name for c in window.chunks)}
        return {name for name in names if name}

    @classmethod
    def restore(cls, stored: dict[str, Any], folder: Path) -> Watermarks:
        marks = cls(**{name: stored[name] for name in _STORED})
        if last := stored.get("taught"):
            marks.taught = Taught(last["start"], last["sums"], last["in_force"])
        for fields in stored["windows"]:
            window = OpenWindow(**{name: fields[name] for name in _STORED_WINDOW})
            window.sums, window.in_force = map(fields.get, _STORED_SUMS)
            for chunk in map(WindowChunk.restore, fields["parts"]):
                window.chunks.append(replace(chunk, path=chunk.path and str(folder / chunk.path)))
            marks.windows[window.start] = window
        return marks

    def name(self, start: int) -> str:
        return window_name(start, self.size is None)

    def arrival(self, now: float) -> float:
        """Return the time of a file that arrives now: never late, even if the clock is set back."""
        return now if self.closed is None else max(now, self.closed)

    def accepts(self, start: int) -> bool:
        """Tell whether data for this window is in time."""
        if self.size is None:
            return start not in self.finished
        lateness = 0 if self.by == "arrival" else self.lateness
        return self.watermark is None or self.watermark < start + self.size + lateness

    def add(self, chunk: WindowChunk, newest: float) -> None:
        """Add a chunk whose newest event has this time, which runs ignore."""
        window = self.windows.setdefault(chunk.window, OpenWindow(chunk.window))
        window.chunks.append(chunk)
        if self.size is None:
            window.newest = self.watermark or 0.0
        else:
            window.newest = newest if window.newest is None else max(window.newest, newest)

    def advance(self, now: float, elapsed: float, idle: float) -> None:
        """Move time on, once all the files that were there at `now` have been added.

        Parameters
        ----------
        elapsed, idle
            The seconds that the job has run since the last call, and since the last file.
        """
        if self.size is None:
            self._advance_runs(elapsed)
            return
        times = [w.newest for w in self.windows.values() if w.newest is not None]
        times = [now] if self.by == "arrival" else [time for time in times if time <= now]
        if self.watermark is not None:
            times += [self.watermark, min(self.watermark + elapsed, now)]
        if not times:
            return
        self.watermark = max(times)
        ends = [start + self.size for start in self.windows] if idle >= IDLE else []
        ends = [end for end in ends if end <= now]
        self.closed = max(self.watermark, -math.inf if self.closed is None else self.closed, *ends)

    def is_closed(self, window: OpenWindow) -> bool:
        if self.size is not None:
            return self.closed is not None and window.start + self.size <= self.closed
        quiet = (self.watermark or 0) - (window.newest or 0)
        return window.overtaken is not None or quiet >= min(self.lateness, RUN_IDLE)

    def unpublished(self) -> list[OpenWindow]:
        """Return the windows with data that no result covers, in time order."""
        return [w for _, w in sorted(self.windows.items()) if w.published < len(w.chunks)]

    def due(self) -> list[OpenWindow]:
        return [window for window in self.unpublished() if self.is_closed(window)]

    def forget_final(self) -> bool:
        """Drop the windows that are published and take no more data. Tell if there were any."""
        final = [
            start
            for start, window in self.windows.items()
            if window.published == len(window.chunks) and not self.accepts(start)
        ]
        for start in final:
            del self.windows[start]
        return bool(final)

    def _advance_runs(self, elapsed: float) -> None:
        # The step is never 0, so that files of different polls differ in `newest`.
        self.watermark = clock = (self.watermark or 0) + max(elapsed, 1e-6)
        higher = -math.inf
        for run, window in sorted(self.windows.items(), reverse=True):
            heard = window.newest or 0
            if window.overtaken is None and higher >= heard:
                window.overtaken = clock
            higher = max(higher, heard)
            over = window.overtaken is not None and clock >= window.overtaken + self.lateness
            if over and run not in self.finished:
                self.finished.append(run)
