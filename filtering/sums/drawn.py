"""Pulses that a pass has drawn at random, as events in memory."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..compiled import kernels
from .cell_sums import Arrays
from .request import SumRequest
from .selected import Selected
from .steps import DrawPulses


def drawn_pulses(hashes: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Return a drawn sample (n, places, N) as doubles, with NaN in the free places."""
    pulses = sample.astype(float)
    pulses[hashes == 0] = np.nan
    return pulses


@dataclass
class Draw:
    """The draws of n cells, as compact as a pass left them. Calling it gives `drawn_pulses`."""

    taken: np.ndarray
    sample: np.ndarray
    #: Each cell's row in `sample`.
    rows: np.ndarray
    #: (n, places), if the draw was `DrawPulses.ordered`.
    places_in_input: np.ndarray | None = None

    @classmethod
    def taken_from(cls, sums: Arrays) -> Draw:
        taken = sums.pop("hashes") > 0
        return cls(taken, sums.pop("sample"), np.arange(len(taken)), sums.pop("order", None))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return drawn_pulses(self.taken[rows], self.sample[self.rows[rows]])

    def order(self, rows: np.ndarray) -> np.ndarray:
        """Return numbers that rise with each pulse's place in the input, or NaN if unknown."""
        known = np.nan if self.places_in_input is None else self.places_in_input[rows]
        return np.where(self.taken[rows], known, np.nan)

    def usual(self) -> Draw:
        """Return the draw of the usual size, which is the end of any larger one."""
        if self.taken.shape[1] <= DrawPulses.places:
            return self
        last = slice(-DrawPulses.places, None)
        return Draw(self.taken[:, last], self.sample[:, last], self.rows)

    def keep(self, cells: np.ndarray) -> None:
        """Forget the pulses of all but these cells (n,), if they take much memory."""
        if self.sample.nbytes > 300e6 and cells.mean() < 0.5:
            self.sample = self.sample[np.append(0, self.rows[cells])]
            self.rows, self.taken[~cells] = np.cumsum(cells) * cells, False

    @property
    def values_each(self) -> int:
        return self.sample[:1].size


def sums_of_drawn(request: SumRequest, pulses: np.ndarray) -> Arrays:
    """Return what the steps of a request sum, if its cells have only these `drawn_pulses`."""
    amplitudes = np.einsum("npi,ni->np", pulses, request.selection[:, kernels.OFC :])
    rows, places = np.nonzero(amplitudes > request.selection[:, kernels.THRESHOLD, None])
    events, sums = Selected(len(rows), request.n_samples), request.zeros(len(pulses))
    events.count = len(rows)
    events.slots[: len(rows)] = events.rows[: len(rows)] = rows
    events.pulses[:], events.amplitudes[:] = pulses[rows, places], amplitudes[rows, places]
    for step in request.steps:
        step.run(events, sums)
    return sums
