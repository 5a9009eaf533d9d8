"""The sums of the open windows of ``watch --one-pass``, and the constants that they are under.

A window's `OpenWindow.sums` and `OpenWindow.in_force` name files of the state. The constants in
force are fixed when its first rows come, for sums under different constants do not add up.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby

from ...filtering.sums.cell_sums import CellSums
from ...schemas.errors import BadFileError, InputError
from ...transforms.job import cold_start
from ...transforms.procedures.calibration import Calibration
from ...transforms.procedures.one_pass import PULSES_WANTED, OnePass
from ..inputs import DamagedFilesError
from ..state.fixed_setup import FixedSetup
from ..state.folder import State
from .orders import SOME_FILE, WindowPiece
from .watermarks import OpenWindow, Taught

#: Results that were solved for the next window's sake wait for their turn up to this many bytes.
_KEPT_BYTES = 256 << 20
#: Merging drawn pulses takes several times their memory, so it goes by this many cells at a time.
_MERGED_CELLS = 32_768


@dataclass
class WindowSums:
    """Reads, adds to and solves stored sums. What it writes lasts only if a commit names it."""

    state: State
    setup: FixedSetup
    threads: int
    _solved: dict[str, Calibration] = field(default_factory=dict)
    #: The sums that were written last, by their file, which spares reading them back.
    _last: dict[str, CellSums] = field(default_factory=dict)

    def one_pass(self, window: OpenWindow) -> OnePass:
        assert window.in_force is not None
        in_force = self.state.read_sums(window.in_force)
        return OnePass(self.setup.conditions, self.setup.settings, in_force)

    def add(self, window: OpenWindow, sums: CellSums) -> None:
        """Store a window's sums with these added, which give up their arrays."""
        if window.sums is not None:
            self._solved.pop(window.sums, None)
            total = self._take(window.sums).absorb(CellSums(tally=sums.tally))
            for start in range(0, len(sums), _MERGED_CELLS):
                rows = slice(start, start + _MERGED_CELLS)
                arrays = {name: array[rows] for name, array in sums.arrays.items()}
                total.absorb(CellSums(sums.cell[rows], sums.gain_phase[rows], arrays))
            sums.arrays.clear()
            sums = total
        window.sums = self.write(sums)
        self._last = {window.sums: sums}

    def _take(self, name: str) -> CellSums:
        return self._last.pop(name) if name in self._last else self.state.read_sums(name)

    def write(self, sums: CellSums) -> str:
        # Compressed sums would grow as their histograms fill, and take longer at every commit.
        return self.state.write_sums(sums, compression="none")

    def solve(self, window: OpenWindow, keep: bool = False) -> Calibration | InputError:
        assert window.sums is not None
        if (result := self._solved.pop(window.sums, None)) is None:
            one_pass, sums = self.one_pass(window), self._take(window.sums)
            try:
                result = one_pass.solve(sums)
            except InputError as error:
                return error
        held = sum(r.constants.nbytes + r.histograms.nbytes for r in self._solved.values())
        if keep and held < _KEPT_BYTES:
            self._solved[window.sums] = result
        return result

    def forget_solved(self) -> None:
        self._solved.clear()

    def in_force_for(
        self,
        start: int,
        windows: Mapping[int, OpenWindow],
        taught: Taught | None,
        pieces: Sequence[WindowPiece],
    ) -> str:
        """Return the file of the constants for a window that opens.

        They are those of the window before, from all that it has so far; or else those of the
        last window that was published; or else they are learned from a first share of `pieces`,
        which are in the order of their windows.
        """
        before = max((other for other in windows if other < start), default=None)
        if before is not None and not (taught and before < taught.start < start):
            window = windows[before]
            if taught and taught.sums == window.sums:
                return taught.in_force
            if isinstance(result := self.solve(window, keep=True), Calibration):
                return self.write(result.in_force or CellSums())
        return taught.in_force if taught else self.write(self._cold_start(pieces))

    def _cold_start(self, pieces: Sequence[WindowPiece]) -> CellSums:
        # A cell may have moved by a later window, so those only make up for a lack of rows.
        share, wanted = [], PULSES_WANTED * len(self.setup.conditions)
        for _, own in groupby(pieces, lambda piece: piece.window):
            if sum(piece.rows for piece in share) < wanted:
                share += own
        setup = self.setup
        try:
            return cold_start(setup.conditions, setup.settings, share, setup.options, self.threads)
        except InputError as error:
            path = error.path if isinstance(error, BadFileError) else SOME_FILE
            raise DamagedFilesError({path: error.args[-1]}) from None
