"""The draw of a pulse model: a random sample of each cell's pulses, and its bands of amplitude."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..sums.cell_sums import Arrays
from ..sums.drawn import drawn_pulses
from .arrays import quotient
from .nodes import Tables
from .templates import Fitted, fit_with

#: The draws of all cells hold about this many samples, and that of one cell at most this many.
ALL_DRAWN, MOST_DRAWN = 14_000_000, 140_000
FEWEST_PLACES, MOST_PLACES = 64, 8192
#: The highest pulses of a draw lie far apart, so this many always share the top of the spectrum.
HIGHEST_TOGETHER = 6


def places_for(cells: int, n_samples: int) -> int:
    """Return how many pulses to draw of each cell: a power of two."""
    pulses = min(ALL_DRAWN // max(cells, 1), MOST_DRAWN) // n_samples
    return min(1 << (max(pulses, FEWEST_PLACES).bit_length() - 1), MOST_PLACES)


class ModelDraw(NamedTuple):
    """P places in each of n cells, by rising hash, so that the free ones come first.

    Attributes
    ----------
    hashes
        (n, P): 0 in a free place.
    sample
        (n, P, N): the records, less the pedestal and with a positive sign.
    order
        (n, P): rises with a record's place in this run's input, from 1; 0 if that is not known.
    """

    hashes: np.ndarray
    sample: np.ndarray
    order: np.ndarray

    @classmethod
    def of(cls, arrays: Arrays) -> ModelDraw:
        hashes = arrays["model_hashes"]
        order = arrays.get("model_order", np.broadcast_to(0.0, hashes.shape))
        return cls(hashes, arrays["model_sample"], order)

    def stored(self) -> Arrays:
        return {"model_hashes": self.hashes, "model_sample": self.sample}

    @property
    def places(self) -> int:
        return self.hashes.shape[1]

    def values_each(self, most: int = MOST_PLACES) -> int:
        return self.sample[:1, -most:].size

    def take(self, rows: Any) -> ModelDraw:
        return ModelDraw(*(array[rows] for array in self))

    def pulses(self, rows: Any, most: int = MOST_PLACES) -> np.ndarray:
        """Return up to `most` pulses (rows, places, N) of some cells, NaN in the free places."""
        taken = self.hashes[rows, -most:] > 0
        needed = max(taken.shape[1] - int(taken.any(axis=0).argmax()), 2)
        return drawn_pulses(taken[:, -needed:], self.sample[rows, -needed:])

    def merged(self, earlier: ModelDraw) -> ModelDraw:
        """Return the draw that the events of both would have given together."""
        both = [np.concatenate(pair, axis=1) for pair in zip(self, earlier, strict=True)]
        best = np.argsort(both[0], axis=1)[:, -self.places :]
        return ModelDraw(*(array[np.arange(len(best))[:, None], best] for array in both))


def as_events(pulses: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return drawn pulses as the kernels take them: their rows, the records, and those in use."""
    n, places, size = pulses.shape
    records = pulses.reshape(-1, size)
    return np.arange(n).repeat(places), records, np.flatnonzero(~np.isnan(records[:, 0]))


def fit_drawn(tables: Tables, pulses: np.ndarray) -> Fitted:
    """Fit pulses (n, places, N) that have NaN in the free places. The results are (n, places)."""
    return fit_with(tables, *as_events(pulses)).reshape(*pulses.shape[:2])


def ranks_of(values: np.ndarray) -> np.ndarray:
    """Return each value's place in its row, from 0 to below 1; NaN for NaN."""
    ranks = np.empty(values.shape)
    np.put_along_axis(ranks, np.argsort(values), np.arange(values.shape[1]), axis=1)
    known = np.isfinite(values)
    return np.where(known, quotient(ranks, known.sum(axis=1, keepdims=True)), np.nan)


def equal_bands(amplitudes: np.ndarray, bands: int) -> np.ndarray:
    """Deal each row's events into equally full bands of rising amplitude. NaN goes past them."""
    return np.fmin(ranks_of(amplitudes) * bands, bands).astype(np.int64)


def spectrum_position(amplitudes: np.ndarray) -> np.ndarray:
    """Return a position from 0 to below 1 that rises half with rank and half with amplitude.

    Equal steps in it are fine within a strong line, and still give rare heights their own.
    """
    rising, events = np.sort(amplitudes), np.isfinite(amplitudes).sum(axis=1, keepdims=True)
    highest = np.take_along_axis(rising, (events - HIGHEST_TOGETHER).clip(0), axis=1)
    by_height = quotient(amplitudes - rising[:, :1], highest - rising[:, :1], 0).clip(max=1)
    return (ranks_of(amplitudes) + by_height) / 2


def band_counts(band: np.ndarray, bands: int) -> np.ndarray:
    """Return how many events (n, bands + 1) each band holds. The last is for those without one."""
    first = band + (bands + 1) * np.arange(len(band))[:, None]
    return np.bincount(first.ravel(), minlength=len(band) * (bands + 1)).reshape(len(band), -1)


def band_medians(values: np.ndarray, band: np.ndarray, bands: int) -> np.ndarray:
    """Return the lower medians (n, bands) of values that are not negative; NaN without any."""
    # The bits of such a number rise with it, so one sort orders by band and then by value.
    keys = np.sort(band << 32 | values.astype(np.float32).view(np.uint32))
    counts = band_counts(band, bands)
    middle = (counts.cumsum(axis=1) - counts // 2 - 1)[:, :bands].clip(0)
    medians = np.take_along_axis(keys, middle, axis=1).astype(np.uint32).view(np.float32)
    return np.where(counts[:, :bands] > 0, medians, np.nan).astype(float)
