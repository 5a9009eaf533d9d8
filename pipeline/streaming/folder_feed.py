"""The files of a watched folder: which have something new, and when each is tried."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from ...schemas.errors import BadFileError, InputError
from ...schemas.events.batch import ReadOptions
from ...schemas.events.formats import parquet
from ...schemas.parsing.blame import blame
from ...schemas.storage.listing import EventFile, list_files
from ...schemas.storage.urls import open_file, redact
from ..state.folder import State
from ..state.positions import NotReadyError, Portion, Positions, confirm, look_at, without
from .feed import OutageError, Status

log = logging.getLogger(__name__)

#: Half a ROOT or HDF5 file may read like a whole one, so it must first rest this many seconds.
#: A file that grows is read no more often than this.
SETTLE = 5.0
#: Its counted bytes are hashed each time. Waiting a second for so many keeps that cost small.
BYTES_A_SECOND = 50e6
#: A file that is unreadable and unchanged for this long is recorded, then tried every RETRY.
PATIENCE, RETRY = 10.0, 300.0
BATCH_FILES = 2000


@dataclass
class _Wait:
    """A file that is there but not counted, and since when it has been as it is.

    A file that grows never stays as it is, so its wait runs from when it first `failed`.
    """

    file: EventFile
    since: float
    next_try: float
    failed: bool = False


class FolderFeed:
    """A `Feed` of the files that `patterns` name, less the job's `own`."""

    def __init__(
        self,
        patterns: Sequence[str],
        own: Sequence[str],
        options: ReadOptions,
        state: State,
        status: Status,
    ) -> None:
        self._patterns, self._own, self._options, self._status = patterns, own, options, status
        self._positions = Positions(state)
        self._listed: list[EventFile] | None = None
        self._waiting: dict[str, _Wait] = {}
        #: When each file that has just been read may be read again.
        self._resting: dict[str, float] = {}
        #: The files that end within a record, and when that is to be said if they still do.
        self._unfinished: dict[str, tuple[Portion, float]] = {}
        self._now = 0.0

    def batches(self, now: float) -> Iterator[list[Portion]]:
        try:
            self._listed = without(list_files(self._patterns, allow_empty=True), self._own)
        except InputError as error:
            raise OutageError(str(error)) from None
        files = self._to_try(self._listed, now)
        for path, (portion, due) in list(self._unfinished.items()):
            if due <= now:
                del self._unfinished[path]
                if portion.file in self._listed:
                    log.warning("%s", portion.unfinished())
        for first in range(0, len(files), BATCH_FILES):
            seen = [self._look_at(file, now) for file in files[first : first + BATCH_FILES]]
            self._positions.begin(in_view := list(filter(None, seen)))
            yield list(filter(None, (self._claim(whole, now) for whole in in_view)))

    def confirm(self, portion: Portion) -> None:
        confirm(portion, self._options)

    def enter(self, portion: Portion, one_channel: Collection[str]) -> None:
        for warning in self._positions.merged_channels(one_channel, [portion]):
            log.warning("%s", warning)
        if portion.warning:
            log.warning("%s", portion.warning)
        self._positions.enter(portion)
        status = self._status
        status.counts["files"] += portion.known is None
        status.counts["duplicate_files"] += bool(portion.known and portion.warning)
        status.passed_over.pop(portion.name, None)
        status.changed = True
        del self._waiting[portion.file.path]
        if portion.grows:
            self._rest(portion)
        if portion.unfinished():
            self._unfinished[portion.file.path] = portion, self._now + RETRY

    def put_off(self, portion: Portion, error: InputError, now: float) -> None:
        wait = self._waiting[portion.file.path]
        if portion.grows:
            wait.since, wait.failed = wait.since if wait.failed else now, True
            self._rest(portion)
        self._failed(portion.file, error, now)

    def forget(self, before: float) -> None:
        if self._listed is not None:
            present = {redact(file.path) for file in self._listed}
            self._positions.forget(present, int(before * 1e9))

    def stored(self) -> tuple[dict[str, Any], Collection[str]]:
        return {"files": self._positions.stored()}, self._positions.segments

    def _rest(self, portion: Portion) -> None:
        self._resting[portion.file.path] = self._now + max(SETTLE, portion.stop / BYTES_A_SECOND)

    def _to_try(self, files: Sequence[EventFile], now: float) -> list[EventFile]:
        """Note the files that may hold something new. Return those to read, the oldest first."""
        self._now = now
        self._resting = {path: until for path, until in self._resting.items() if until > now}
        before, self._waiting = self._waiting, {}
        for file in files:
            if not self._positions.is_untouched(file):
                wait = before.get(file.path)
                fresh = _Wait(file, now, self._resting.get(file.path, now))
                if wait and wait.failed:
                    fresh.since, fresh.failed = wait.since, True
                self._waiting[file.path] = wait if wait and wait.file == file else fresh
        ready = [wait.file for wait in self._waiting.values() if wait.next_try <= now]
        return sorted(ready, key=lambda file: file.mtime_ns)

    def _look_at(self, file: EventFile, now: float) -> Portion | None:
        """Return the whole records of a file, if it has any and is ready to be read."""
        try:
            whole = look_at(file, self._options)
            if not whole.stop:
                raise BadFileError(whole.name, "it holds no events.")
            return whole if whole.grows or self._is_complete(file, now) else None
        except InputError as error:
            self._failed(file, error, now)
            return None

    def _is_complete(self, file: EventFile, now: float) -> bool:
        """Tell whether a file has been left alone, or is Parquet, which shows if it is not."""
        wait = self._waiting[file.path]
        if now >= (rested := min(wait.since, file.mtime_ns / 1e9) + SETTLE):
            return True
        with blame(file.path), open_file(file.path) as stream:
            if parquet.recognises(stream):
                return True
        wait.next_try = rested
        return False

    def _claim(self, whole: Portion, now: float) -> Portion | None:
        """Return what is to be counted of a file, if anything is."""
        try:
            portion = self._positions.claim(whole)
        except NotReadyError:
            return None
        except InputError as error:
            self.put_off(whole, error, now)
            return None
        if portion.start == portion.stop:
            self.enter(portion, ())
            return None
        return portion

    def _failed(self, file: EventFile, error: InputError, now: float) -> None:
        wait, name = self._waiting[file.path], redact(file.path)
        if now < wait.since + PATIENCE:
            wait.next_try = min(now + max(now - wait.since, 1), wait.since + PATIENCE)
        else:
            wait.next_try = now + RETRY
            self._status.pass_over(name, str(error).removeprefix(f"{name}: "))
