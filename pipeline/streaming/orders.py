"""What the workers of ``watch --one-pass`` do with a file: survey it, then sum it window by window.

A survey hashes a file and reads its times alone, to learn which windows each piece has rows in.
The driver then orders the sums of one window after another, since each has constants of its own.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, islice

from ...filtering.sums.cell_sums import CellSums
from ...schemas.errors import InputError
from ...schemas.events.batch import EventBatch, ReadOptions
from ...schemas.events.plan import FileRange, read_extras, read_range
from ...schemas.storage.access import info
from ...schemas.storage.hosts import HostError, this_process, unseen
from ...transforms.bundle.worker import TALLY, Task, Worker
from ...transforms.procedures.passes import Pass
from ...transforms.sum_cells import every_block
from ..state.positions import hashes_of
from .splitting import Split, rows_by_window
from .watermarks import Watermarks

#: Stands among the failures for a path, where the events are refused and no file is damaged.
SOME_FILE = ""
#: And where a worker does not find a file, which only the driver can tell from its being renamed.
UNSEEN = "?"


@dataclass(frozen=True)
class WindowPiece:
    """The rows that a piece of a file has in one window.

    Attributes
    ----------
    rows
        About how many they are.
    by, size
        The column that picks them and the size of a window; `by` is None if all rows belong.
    is_first
        Whether this is the first window that reads the piece, which counts the rows left out.
    """

    piece: FileRange
    window: int
    rows: int
    by: str | None = None
    size: int | None = None
    is_first: bool = True

    @property
    def path(self) -> str:
        return self.piece.path

    def batches(self, options: ReadOptions) -> Iterator[EventBatch]:
        if self.by is None:
            yield from read_range(self.piece, options)
            return
        for batch in read_range(self.piece, replace(options, extras=(self.by,))):
            own = batch.take(batch.cell[:0])
            for start, _, rows in rows_by_window(batch.extras, self.size):
                if start == self.window:
                    own = batch if rows is None else batch.take(rows)
            yield replace(
                own,
                no_key=batch.no_key * self.is_first,
                deselected=batch.deselected * self.is_first,
            )


@dataclass
class Survey:
    """A file's SHA-256 and its pieces by window, or why it cannot be read.

    The sums will add to `split` how many rows each window gets, and how many are left out.
    """

    sha256: str | None = None
    pieces: list[WindowPiece] = field(default_factory=list)
    split: Split = field(default_factory=Split)
    error: InputError | HostError | None = None


@dataclass(frozen=True)
class SurveyOrder:
    """Files to survey. `arrival` is the time of all rows, if they have none.

    Each file is given by its pieces, and the byte up to which it is still to be hashed, if it is.
    """

    files: list[tuple[list[FileRange], int | None]]
    options: ReadOptions
    watermarks: Watermarks
    arrival: float | None

    def survey(self, number: int) -> Survey:
        (pieces, stop), found = self.files[number], Survey()
        try:
            if not info(pieces[0].path).is_file:
                raise unseen(pieces[0].path)
            if stop is not None:
                found.sha256 = hashes_of(pieces[0].path, [stop])[stop]
            for piece in pieces:
                found.pieces += self._by_window(piece, found.split)
        except (InputError, HostError) as error:
            found.error = error
        return found

    def _by_window(self, piece: FileRange, split: Split) -> list[WindowPiece]:
        size, by, accepts = self.watermarks.size, self.watermarks.by or "", self.watermarks.accepts
        if size is not None and self.arrival is not None:
            split.note(start := int(self.arrival // size) * size, self.arrival)
            return [WindowPiece(piece, start, piece.rows)]
        options, counts, total = replace(self.options, extras=(by,)), Counter[int](), 0
        for extras in read_extras(piece, options):
            total += (n := len(extras.get(by, ())))
            for start, newest, rows in rows_by_window(extras, size):
                if accepts(start):
                    counts[start] += n if rows is None else len(rows)
                    split.note(start, newest)
        if counts.total() < total or not counts:
            # No window will count the other rows, and times alone do not say how many they are.
            for batch in read_range(piece, options):
                split.no_window += len(batch) + (0 if counts else batch.no_key)
                split.deselected += 0 if counts else batch.deselected
                for start, _, rows in rows_by_window(batch.extras, size):
                    split.no_window -= (n := len(batch if rows is None else rows))
                    if not accepts(start):
                        split.too_late[start] += n
        elif len(counts) == 1:
            return [WindowPiece(piece, min(counts), piece.rows)]
        return [
            WindowPiece(piece, start, piece.rows * n // total, by, size, start == min(counts))
            for start, n in counts.items()
        ]


@dataclass
class _Counted:
    """A piece that notes how many rows it yields. Those left out belong to no window."""

    source: WindowPiece
    path: str
    rows: int
    found: int = 0
    no_key: int = 0
    deselected: int = 0

    def batches(self, options: ReadOptions) -> Iterator[EventBatch]:
        for batch in self.source.batches(options):
            self.found += len(batch)
            self.no_key += batch.no_key
            self.deselected += batch.deselected
            yield replace(batch, no_key=0, deselected=0)


@dataclass(frozen=True)
class SumOrder:
    """The pieces of one window to sum, dealt into a share for each worker."""

    step: Pass
    options: ReadOptions
    shares: list[list[WindowPiece]]

    def sum(self, share: int, threads: int = 1) -> Iterator[tuple[int, CellSums]]:
        """Yield the sums of a share in every block of cells, each tallied as one of ``shares``.

        The tally also has ``rows PATH``, ``no_key PATH`` and ``deselected PATH`` for each file, and
        ``worker NAME``.
        """
        pieces = [_Counted(piece, piece.path, piece.rows) for piece in self.shares[share]]
        for block, sums in every_block(self._blocks(pieces, threads), shares=1):
            for piece in pieces if block == TALLY else ():
                sums.tally[f"rows {piece.path}"] += piece.found
                sums.tally[f"no_key {piece.path}"] += piece.no_key
                sums.tally[f"deselected {piece.path}"] += piece.deselected
                sums.tally[f"worker {this_process()}"] += piece.found
            yield block, sums

    def _blocks(self, pieces: list[_Counted], threads: int) -> Iterator[tuple[int, CellSums]]:
        if not pieces:
            return
        worker = Worker(Task(self.step), self.options, threads)
        try:
            worker.add(pieces)
            blocks = worker.blocks()
            first = list(
                islice(blocks, 2)
            )  # The last events are summed before the first cells come.
        except InputError as error:  # Raised, it would fail the pipeline again and again.
            yield TALLY, CellSums(failures={SOME_FILE: str(error)})
        except HostError as error:
            yield TALLY, CellSums(failures={UNSEEN: str(error)})
        else:
            yield from chain(first, blocks)


def take_counts(sums: CellSums, kind: str) -> Counter[str]:
    """Take the entries ``KIND NAME`` out of the tally of a `SumOrder`, and return them by name."""
    entries = [entry for entry in sums.tally if entry.startswith(f"{kind} ")]
    return Counter({entry.partition(" ")[2]: sums.tally.pop(entry) for entry in entries})
