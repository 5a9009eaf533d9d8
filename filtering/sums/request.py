"""What one pass over the events is to sum, and with which constants."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..cells import Rails
from ..compiled import kernels
from .cell_sums import Arrays
from .columns import Counts
from .steps import Layout, Step


@dataclass(frozen=True)
class SumRequest:
    """One pass: count every event, select some, and take those through the steps.

    Attributes
    ----------
    selection
        (n, 4 + N), from `selection_table`.
    sign
        The polarity, +1 or −1.
    measure
        What the threshold applies to: one of the ``kernels.BY_`` constants.
    beside
        A request with a selection of its own, whose steps run in the same pass. It counts nothing.
    noise
        A request for the events that ``--noise-select`` names, which take no part in this one. It
        counts nothing.
    likely_again
        (n,): a few cells that may need further passes. A runner that keeps their events can make
        those without reading the input again.
    """

    selection: np.ndarray
    steps: tuple[Step, ...] = ()
    sign: float = 1.0
    measure: int = kernels.BY_AMPLITUDE
    beside: SumRequest | None = None
    noise: SumRequest | None = None
    likely_again: np.ndarray | None = None

    @property
    def n_samples(self) -> int:
        return self.selection.shape[1] - kernels.OFC

    def __getitem__(self, rows: np.ndarray) -> SumRequest:
        parts = {name: getattr(self, name) for name in ("beside", "noise", "likely_again")}
        return replace(
            self,
            selection=self.selection.take(rows, axis=0),
            steps=tuple(step[rows] for step in self.steps),
            **{name: part[rows] for name, part in parts.items() if part is not None},
        )

    def zeros(self, cells: int) -> Arrays:
        """Return the sums of this many cells without events."""
        layout: Layout = {"counts": ((len(Counts._fields),), np.int64), "faulty": ((), np.int64)}
        for request in (r for r in (self, self.beside, self.noise) if r is not None):
            for step in request.steps:
                layout |= step.layout(self.n_samples)
        return {name: np.zeros((cells, *shape), kind) for name, (shape, kind) in layout.items()}


#: A procedure asks for a pass over some of its cells and is sent their sums, row for row.
Request = tuple[np.ndarray, SumRequest]


def selection_table(
    a: np.ndarray,
    pedestal: np.ndarray,
    threshold: np.ndarray | float,
    sign: float = 1.0,
    saturation: float | np.ndarray | Rails | None = None,
) -> np.ndarray:
    """Pack what selects an event: OFCs (n, N), pedestals, thresholds in ADC, and the rails.

    `saturation` is the upper end of the ADC's range. Negative pulses on a positive pedestal
    run into 0 too, and for them a level at or below the pedestal is the lower end.
    """
    low, high, undershoot = -np.inf, np.inf, np.nan
    if isinstance(saturation, Rails):
        saturation, undershoot = saturation
    if saturation is not None:
        high = saturation
        if sign < 0:
            is_lower = saturation <= pedestal
            low = np.where(is_lower, saturation, np.where(pedestal > 0, 0, -np.inf))
            high = np.where(is_lower, np.inf, saturation)
    low, high = (np.fmax(low, undershoot), high) if sign > 0 else (low, np.fmin(high, undershoot))
    selection = np.empty((len(a), kernels.OFC + a.shape[1]))
    selection[:, kernels.PEDESTAL], selection[:, kernels.THRESHOLD] = pedestal, threshold
    selection[:, kernels.LOW_RAIL], selection[:, kernels.HIGH_RAIL] = low, high
    selection[:, kernels.OFC :] = np.nan_to_num(a)
    return selection
