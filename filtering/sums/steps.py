"""The steps that a pass applies, in order, to the events that it selects."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import ClassVar, Self

import numpy as np

from ..compiled import kernels, tile_sums
from ..compiled.jit import frozen
from ..quality.histograms import bin_lookup
from .cell_sums import Arrays
from .selected import Selected

#: The shape, without the axis of the cells, and the type of each array of sums.
Layout = dict[str, tuple[tuple[int, ...], type]]


@dataclass(frozen=True)
class Step:
    """Measures, drops or sums events. Fields are numbers, text, or arrays with a row a cell."""

    #: The arrays that serve all cells.
    shared: ClassVar[tuple[str, ...]] = ()

    def layout(self, n: int) -> Layout:
        """Return the sums that this step makes of records of n samples."""
        return {}

    def run(self, events: Selected, sums: Arrays) -> None:
        raise NotImplementedError

    def tables(self) -> Arrays:
        values = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return {n: v for n, v in values.items() if np.ndim(v) and n not in ("shared", *self.shared)}

    def __getitem__(self, rows: np.ndarray) -> Self:
        return replace(self, **{name: t.take(rows, axis=0) for name, t in self.tables().items()})


@dataclass(frozen=True)
class MeasureQ2(Step):
    """Gives each event the Q² of its cell's `Filter.residual`, (n, ndf, N)."""

    residual: np.ndarray

    def run(self, events: Selected, sums: Arrays) -> None:
        residual = frozen(self.residual.reshape(len(self.residual), -1))
        tile_sums.quality_factors(events.n_samples, events.tiles, residual)


@dataclass(frozen=True)
class FillHistogram(Step):
    """Histograms Q², or the amplitude, into the array `name`, and adds it up in `total`."""

    edges: np.ndarray
    name: str = "histogram"
    total: str = "total"
    of_amplitude: bool = False
    shared = ("edges",)

    def layout(self, n: int) -> Layout:
        return {self.name: ((len(self.edges),), np.uint32), self.total: ((), float)}

    @cached_property
    def _lookup(self) -> tuple[np.ndarray, np.ndarray]:
        return bin_lookup(self.edges)

    def run(self, events: Selected, sums: Arrays) -> None:
        tiles, into = events.tiles, (sums[self.name], sums[self.total])
        values = tiles.amplitudes if self.of_amplitude else tiles.q2
        tile_sums.fill_histograms(tiles, values, *self._lookup, *into)


@dataclass(frozen=True)
class CutOutliers(Step):
    """Keeps the events with Q² ≤ cut₀ + cut₁·Ã² and Ã ≤ cut₂, for `cuts` of shape (n, 3)."""

    cuts: np.ndarray

    def run(self, events: Selected, sums: Arrays) -> None:
        tile_sums.reject(events.n_samples, events.tiles, frozen(self.cuts))


@dataclass(frozen=True)
class SumSidebands(Step):
    """Sums z·s of the events that `CutOutliers` with these `cuts` would drop, in two ranges of Q².

    `limits` (n, 2) are the first columns of `Estimator.table`, which define the weights.
    """

    cuts: np.ndarray
    limits: np.ndarray
    weighted: bool = True

    def layout(self, n: int) -> Layout:
        return {"sidebands": ((2 * n,), float)}

    def run(self, events: Selected, sums: Arrays) -> None:
        given = (frozen(self.cuts), frozen(self.limits), self.weighted)
        tile_sums.add_sidebands(events.n_samples, events.tiles, *given, sums["sidebands"])


@dataclass(frozen=True)
class SumMoments(Step):
    """Gives `Moments`, and `Jitter` if asked, under the estimators of `Estimator.table`."""

    table: np.ndarray
    weighted: bool = True
    jitter: bool = False

    def layout(self, n: int) -> Layout:
        return {"moments": ((8 + 3 * n,), float), "jitter": (((4 + n) * self.jitter,), float)}

    def run(self, events: Selected, sums: Arrays) -> None:
        given = (events.n_samples, events.tiles, frozen(self.table), self.weighted)
        tile_sums.add_moments(*given, sums["moments"], sums["jitter"])


@dataclass(frozen=True)
class SumTrend(Step):
    """Gives `Trend`, as the array `name`."""

    name: str = "trend"

    def layout(self, n: int) -> Layout:
        return {self.name: ((3 + 2 * n,), float)}

    def run(self, events: Selected, sums: Arrays) -> None:
        tile_sums.add_trend(events.n_samples, events.tiles, sums[self.name])


@dataclass(frozen=True)
class SumProducts(Step):
    """Gives `Products`."""

    def layout(self, n: int) -> Layout:
        return {"products": ((1 + n + n * n,), float)}

    def run(self, events: Selected, sums: Arrays) -> None:
        e = events
        kernels.add_products(e.size, e.count, e.slots, e.pulses, sums["products"])


@dataclass(frozen=True)
class DrawPulses(Step):
    """Draws `places` pulses of each cell into ``{prefix}sample``, by their ``{prefix}hashes``.

    If `ordered`, ``{prefix}order`` rises with each pulse's place in the input, from 1.
    """

    places: int = 48
    prefix: str = ""
    ordered: bool = False

    @classmethod
    def for_cells(cls, cells: int, n_samples: int) -> DrawPulses:
        """Return the usual draw, or one of 32 pulses where that would take over 500 MB."""
        return cls() if cells * cls.places * (8 + 4 * n_samples) < 500e6 else cls(32)

    @classmethod
    def to_look_at(cls, cells: int, n_samples: int) -> DrawPulses:
        """Return a draw that is larger in a small detector, for the findings and the page."""
        if cells > 200:
            return cls.for_cells(cells, n_samples)
        return cls(1024 if cells <= 20 else 256, ordered=True)

    def __post_init__(self) -> None:
        if not 0 < self.places <= tile_sums.MOST_PLACES:
            raise ValueError(f"a draw has 1 to {tile_sums.MOST_PLACES} places, not {self.places}")

    def layout(self, n: int) -> Layout:
        layout: Layout = {
            f"{self.prefix}hashes": ((self.places,), np.uint64),
            f"{self.prefix}sample": ((self.places, n), np.float32),
        }
        return layout | ({f"{self.prefix}order": ((self.places,), float)} if self.ordered else {})

    def run(self, events: Selected, sums: Arrays) -> None:
        n, into = events.n_samples, (sums[f"{self.prefix}hashes"], sums[f"{self.prefix}sample"])
        known = events.record_order if self.ordered else np.zeros(0)
        order = sums[f"{self.prefix}order"] if self.ordered else np.zeros((0, 0))
        tile_sums.draw_pulses(n, events.tiles, _mixers(n), known, *into, order)


@cache
def _mixers(n: int) -> np.ndarray:
    """Any two positive weightings of the samples will do, if they bear no relation to a pulse."""
    return frozen(np.sqrt(np.arange(2, 2 + 2 * n)).reshape(2, n) * 977.3 % 1 + 0.1)
