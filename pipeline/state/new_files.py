"""What one run of ``calibrate --state`` finds to count among its files."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ...filtering.sums.blocks import usable_cores
from ...schemas.errors import BadFileError
from ...schemas.events.plan import Plan
from ...schemas.storage.listing import EventFile, list_files
from ...schemas.storage.urls import absolute, is_local
from ..inputs import Inputs
from .folder import RECORD, State, reading
from .positions import NotReadyError, Portion, Positions, confirm, has_changed, look_at, without


@dataclass
class NewFiles:
    """The files that are not known as they are. `claim` them, count them, and `enter` them.

    Attributes
    ----------
    skipped
        The reason for each file that is passed over.
    counted, entered
        How many files had events counted, and how many the positions have noted for any reason.
    newest
        When the newest counted file was written, in seconds since 1970.
    """

    files: list[EventFile]
    inputs: Inputs
    positions: Positions
    skipped: dict[str, str] = field(default_factory=dict)
    counted: int = 0
    entered: int = 0
    newest: float = 0.0
    _claimed: list[Portion] = field(default_factory=list)
    #: Files that repeat one of those claimed, and so are judged once that is entered.
    _repeats: list[Portion] = field(default_factory=list)

    @classmethod
    def listed(cls, inputs: Inputs, own: Sequence[str], state: State) -> NewFiles:
        """List the events. An empty folder is no mistake, but a name that does not exist is."""
        for pattern in inputs.events:
            literal = is_local(pattern) and not set(pattern) & set("*?[")
            if literal and not Path(absolute(pattern)).exists():
                list_files([pattern])
        with reading(state.folder / RECORD):
            positions = Positions(state)
        files = without(list_files(inputs.events, allow_empty=True), own)
        return cls([file for file in files if not positions.is_untouched(file)], inputs, positions)

    def have_changed(self) -> bool:
        """Tell whether any of these files is no longer as it was listed."""
        return any(map(has_changed, self.files))

    def claim(self) -> list[EventFile]:
        """Return the files to plan, each with the span that is new in it."""
        with ThreadPoolExecutor(usable_cores()) as pool:
            seen = [whole for whole in pool.map(self._look_at, self.files) if whole is not None]
        self.positions.begin(seen)
        # The longest goes first, so that no file is left with records beyond one that it repeats.
        for whole in sorted(seen, key=lambda whole: -whole.stop):
            try:
                self._claimed.append(self.positions.claim(whole))
            except NotReadyError:
                self._repeats.append(whole)
            except BadFileError as error:
                self._skip(error)
        self._claimed.sort(key=lambda portion: portion.name)
        return [p.file for p in self._claimed if p.start < p.stop or not p.file.size]

    def enter(self, work: Plan) -> list[str]:
        """Enter the files that `work` has counted, and their copies. Return warnings."""
        work.skipped.update(self.skipped)
        self.skipped, read = work.skipped, {piece.path for piece in work.pieces}
        # A file without events may be about to be filled, so it stays unknown.
        counted = [portion for portion in self._claimed if portion.file.path in read]
        with ThreadPoolExecutor(usable_cores()) as pool:
            list(pool.map(lambda portion: confirm(portion, self.inputs.options), counted))
        warnings = self.positions.merged_channels(work.one_channel, counted)
        warnings += [portion.warning for portion in counted if portion.warning]
        for portion in counted:
            self.positions.enter(portion)
        for whole in self._repeats:
            self.positions.begin(())
            with suppress(BadFileError):  # The next run meets it again, and says why.
                self._claimed.append(self.positions.claim(whole))
        copies = [p for p in self._claimed if p.known is not None and p.start == p.stop]
        for portion in copies:
            self.positions.enter(portion)
        self.counted, self.entered = len(counted), len(counted) + len(copies)
        self.newest = max((portion.file.mtime_ns / 1e9 for portion in counted), default=0.0)
        warnings += _first_of([portion.warning for portion in copies])
        return warnings + _first_of([portion.unfinished() for portion in self._claimed])

    def _look_at(self, file: EventFile) -> Portion | None:
        try:
            whole = look_at(file, self.inputs.options)
            whole.hashed()
        except BadFileError as error:
            self._skip(error)
            return None
        return whole

    def _skip(self, error: BadFileError) -> None:
        if not self.inputs.skip_bad_files:
            raise BadFileError(error.path, f"{error.message} --skip-bad-files passes over it.")
        self.skipped[error.path] = error.message


def _first_of(warnings: Sequence[str | None]) -> list[str]:
    """Give one of several warnings of a kind, and say how many others there are."""
    given = [warning for warning in warnings if warning]
    return [f"{given[0]} The same holds for {len(given) - 1:,} more files."] if given[1:] else given
