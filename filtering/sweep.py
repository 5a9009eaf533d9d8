"""What one pass over the events is to sum, and with which constants."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from . import kernels
from .correction import no_moments
from .sums import Arrays

#: Events of each cell that a sweep with `Sweep.draw` keeps.
SAMPLE_SIZE = 48
#: The columns of the ``counts`` array.
COUNTS = ("events", "selected", "saturated", "constant", "negative")


@dataclass(frozen=True)
class Sweep:
    """The constants of one pass, a row for each cell, and thereby which sums it makes.

    Attributes
    ----------
    gates
        (n, 4 + N), from `make_gates`. Gives ``counts`` and ``faulty``.
    sign
        The polarity, +1 or −1.
    measure
        What the threshold applies to: one of the ``kernels.BY_`` constants.
    residual
        (n, ndf, N), see `Filter.residual`: gives each selected event a Q².
    edges
        Gives ``histogram`` and ``total`` of that Q², or without one of the measure.
    cuts
        (n, 3), see `kernels.reject`. The sums below leave out the events that fail.
    frames, weighted, jitter
        From `correction.Frame.table`. Give ``moments``, and ``jitter`` if that is set.
    trend, products, draw
        Give ``trend``, ``products``, and ``tickets`` with ``sample``.
    """

    gates: np.ndarray
    sign: float = 1.0
    measure: int = kernels.BY_AMPLITUDE
    residual: np.ndarray | None = None
    edges: np.ndarray | None = None
    cuts: np.ndarray | None = None
    frames: np.ndarray | None = None
    weighted: bool = True
    jitter: bool = False
    trend: bool = False
    products: bool = False
    draw: bool = False

    @property
    def n_samples(self) -> int:
        return self.gates.shape[1] - kernels.OFC

    def __getitem__(self, rows: np.ndarray) -> Sweep:
        tables = {name: getattr(self, name) for name in ("gates", "residual", "cuts", "frames")}
        return replace(
            self, **{n: t.take(rows, axis=0) for n, t in tables.items() if t is not None}
        )

    def zeros(self, cells: int) -> Arrays:
        """Return the sums of this many cells without events."""
        n = self.n_samples
        layout: dict[str, tuple[tuple[int, ...], type]] = {
            "counts": ((len(COUNTS),), np.int64),
            "faulty": ((), np.int64),
        }
        if self.edges is not None:
            layout |= {"histogram": ((len(self.edges),), np.uint32), "total": ((), float)}
        if self.frames is not None:
            layout |= {name: (sums.shape[1:], float) for name, sums in no_moments(0, n).items()}
            if not self.jitter:
                layout["jitter"] = ((0,), float)
        if self.trend:
            layout["trend"] = ((3 + 2 * n,), float)
        if self.products:
            layout["products"] = ((1 + n + n * n,), float)
        if self.draw:
            layout["tickets"] = ((SAMPLE_SIZE,), np.uint64)
            layout["sample"] = ((SAMPLE_SIZE, n), np.float32)
        return {name: np.zeros((cells, *shape), kind) for name, (shape, kind) in layout.items()}


def make_gates(
    a: np.ndarray,
    pedestal: np.ndarray,
    threshold: np.ndarray | float,
    sign: float = 1.0,
    saturation: float | None = None,
) -> np.ndarray:
    """Pack what selects an event: OFCs (n, N), pedestals, thresholds in ADC, and the rails.

    `saturation` is the upper end of the ADC's range. Negative pulses on a positive pedestal
    run into 0 too, and for them a level at or below the pedestal is the lower end.
    """
    low, high = -np.inf, np.inf
    if saturation is not None:
        high = saturation
        if sign < 0:
            is_lower = saturation <= pedestal
            low = np.where(is_lower, saturation, np.where(pedestal > 0, 0, -np.inf))
            high = np.where(is_lower, np.inf, saturation)
    gates = np.empty((len(a), kernels.OFC + a.shape[1]))
    gates[:, kernels.PEDESTAL], gates[:, kernels.THRESHOLD] = pedestal, threshold
    gates[:, kernels.LOW_RAIL], gates[:, kernels.HIGH_RAIL] = low, high
    gates[:, kernels.OFC :] = np.nan_to_num(a)
    return gates
