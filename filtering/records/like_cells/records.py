"""The drawn records of many cells in one array, so that no work is done cell by cell."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..search import adc_step
from .means import CellMeans

#: A record is bright if its range is this many times the mean step between two quiet samples.
BRIGHT = 12.0
#: The records that set up a kind hold at most this many samples, and are at most this many.
MERGED_SAMPLES, MERGED_RECORDS = 1 << 20, 4096
#: Arrays of floats are made for this many samples at a time.
BLOCK = 1 << 20


@dataclass(frozen=True)
class Baselines:
    """What the quiet samples of n cells show: their level, and the RMS step between two of them."""

    level: CellMeans
    roughness: np.ndarray


@dataclass(frozen=True, eq=False)
class Records:
    """The records `values` (k, L) of n `cells`, sorted by their `cell` (k,)."""

    values: np.ndarray
    cell: np.ndarray
    cells: int

    @classmethod
    def of(cls, each: list[np.ndarray]) -> Records:
        counts = [len(records) for records in each]
        return cls(np.concatenate(each), np.repeat(np.arange(len(each)), counts), len(each))

    @property
    def length(self) -> int:
        return self.values.shape[1]

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.cell, minlength=self.cells)

    @cached_property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def step(self) -> float:
        return adc_step(self.values[:: 1 + self.values.size // BLOCK].astype(float))

    @cached_property
    def highest(self) -> np.ndarray:
        return self.values.max(axis=1).astype(float)

    @cached_property
    def lowest(self) -> np.ndarray:
        return self.values.min(axis=1).astype(float)

    @cached_property
    def lead(self) -> tuple[int, int]:
        """The first samples, which stand in for the quiet ones until those are known."""
        return 0, max(2, self.length // 8)

    @cached_property
    def brightness(self) -> np.ndarray:
        """(k,): each record's range over its cell's noise, up to `BRIGHT`."""
        _, steps = self._levels_and_steps(self.lead)
        noise = np.bincount(self.cell, steps, self.cells) / self.counts
        ratio = (self.highest - self.lowest) / np.maximum(noise, self.step / 2)[self.cell]
        return np.minimum(ratio, BRIGHT)

    def of_cell(self, cell: int) -> np.ndarray:
        return self.values[self.starts[cell] : self.starts[cell] + self.counts[cell]]

    def brightest(self, each: int, usable: np.ndarray) -> np.ndarray:
        """Return the rows of up to `each` records a cell: bright ones at random, then the next.

        Those that are not `usable` (k,) come last.
        """
        order = np.lexsort((-self.brightness * usable, self.cell))
        return np.sort(order[np.arange(len(order)) - self.starts[self.cell] < each])

    def baselines(self, quiet: tuple[int, int], peers: np.ndarray) -> Baselines:
        """Return the baselines in some `quiet` samples. Only the cells `peers` (n,) have a say."""
        levels, steps = self._levels_and_steps(quiet)
        rows = peers[self.cell]
        level = CellMeans.of(levels[rows], self.cell[rows], self.cells).with_peers()
        # On a logarithmic scale a cell far quieter than its peers is seen to differ too.
        logarithms = np.log(np.hypot(steps[rows], self.step / 4))
        roughness = CellMeans.of(logarithms, self.cell[rows], self.cells).with_peers().mean
        return Baselines(level, np.exp(roughness))

    def _levels_and_steps(self, quiet: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        if quiet not in self._measured:
            parts = np.array_split(self.values[:, slice(*quiet)], 1 + self.values.size // BLOCK)
            found = [_level_and_step(part.astype(float)) for part in parts]
            self._measured[quiet] = np.concatenate(found, axis=1)
        return tuple(self._measured[quiet])

    @cached_property
    def _measured(self) -> dict[tuple[int, int], np.ndarray]:
        return {}

    def merged(self, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Return some of the records in `rows` as those of one cell, given the cells' `levels`.

        Up to half are taken for being bright, so that rare pulses are among them. The cells' levels
        are evened out by whole steps of the ADC.
        """
        size = min(MERGED_RECORDS, max(MERGED_SAMPLES // self.length, 64))
        rows = np.random.default_rng(0).permutation(rows)
        first = np.flatnonzero(self.brightness[rows] >= BRIGHT)[: size // 2]
        rows = np.concatenate([rows[first], np.delete(rows, first)])[:size]
        own = levels[self.cell[rows], None]
        return self.values[rows] - self.step * np.rint((own - np.median(own)) / self.step)


def _level_and_step(quiet: np.ndarray) -> np.ndarray:
    """Return (2, k): the mean of each stretch, and the RMS step from one sample to the next."""
    steps = np.diff(quiet)
    return np.stack([quiet.mean(axis=1), np.sqrt(np.vecdot(steps, steps) / max(steps.shape[1], 1))])
