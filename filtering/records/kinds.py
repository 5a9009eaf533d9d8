"""A set-up and the cells that share it."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from .cell import CellSetup
from .pulse import delayed


@dataclass(frozen=True)
class Kind:
    """Like cells: n of them with one pulse, one window and one form of the noise.

    A cell that is set up alone is a kind of one. The arrays (n,) hold what each cell keeps of its
    own.

    Attributes
    ----------
    noise_run
        The records of ``--noise`` that the set-up was made with, or None.
    rows
        The cells' numbers in the detector.
    offset
        How many samples after that of the set-up a cell's pulse comes.
    pulses
        How many pulses were seen to measure that. With none, `offset` is a guess.
    pedestal_variance
        That of the pedestal's error.
    noise_ratio
        The cell's σ over that of the set-up.
    height_ratio
        The height of the cell's pulses over that of the set-up's pulse when fitted to them.
    """

    setup: CellSetup
    noise_run: np.ndarray | None
    rows: np.ndarray
    offset: np.ndarray
    pulses: np.ndarray
    pedestal: np.ndarray
    pedestal_variance: np.ndarray
    noise_ratio: np.ndarray
    height_ratio: np.ndarray
    rail: np.ndarray
    undershoot_rail: np.ndarray

    @classmethod
    def alone(cls, row: int, setup: CellSetup, pulses: float, noise_run: np.ndarray | None) -> Kind:
        return cls(
            setup,
            noise_run,
            rows=np.array([row]),
            offset=np.zeros(1),
            pulses=np.array([pulses]),
            pedestal=np.array([setup.quiet.noise.pedestal]),
            pedestal_variance=np.zeros(1),
            noise_ratio=np.ones(1),
            height_ratio=np.ones(1),
            rail=np.array([setup.rail]),
            undershoot_rail=np.array([setup.undershoot_rail]),
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, members: np.ndarray) -> Kind:
        names = [field.name for field in fields(self) if field.name not in ("setup", "noise_run")]
        return replace(self, **{name: getattr(self, name)[members] for name in names})

    @property
    def whole_offset(self) -> np.ndarray:
        """The part of each offset by which the cell's bins move. The rest moves its shape."""
        return np.rint(self.offset).clip(*self.setup.shifts).astype(np.int64)

    def mean_pulses(self, offset: np.ndarray) -> np.ndarray:
        """Return each cell's pulse (n, L), so many samples late."""
        return delayed(self.setup.pulse, offset) / self.height_ratio[:, None]

    def cell(self, member: int) -> CellSetup:
        """Return the set-up of one of the cells, to be shown."""
        own, setup = self[np.array([member])], self.setup
        noise, whole = setup.quiet.noise, int(own.whole_offset[0])
        noise = replace(noise, pedestal=own.pedestal[0], lags=noise.lags * own.noise_ratio[0] ** 2)
        return replace(
            setup,
            pulse=own.mean_pulses(own.offset)[0],
            quiet=replace(setup.quiet, noise=noise),
            shifts=(setup.shifts[0] - whole, setup.shifts[1] - whole),
            rail=own.rail[0],
            undershoot_rail=own.undershoot_rail[0],
        )
