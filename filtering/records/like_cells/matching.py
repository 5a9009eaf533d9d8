"""How the pulses of each cell compare with one mean pulse: in time, in height and in shape."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ..binning import bin_means
from ..cell import CellSetup
from ..pulse import delayed, shifted
from .means import CellMeans
from .records import BLOCK, Records

#: This many records of each cell are compared.
COMPARED = 16
#: A record holds a pulse if the fit at its best time is this many times its noise.
SIGNIFICANT = 5.0
#: Shapes are compared in this many bins, and times are rounded to this part of a sample.
BINS, PHASES = 24, 16
#: Two shapes are alike if they differ by less than this share of their length as vectors. A pulse
#: that is 10% wider differs by about this much.
TOLERANCE = 0.08
#: A squared difference must exceed the tolerance by this many times what chance gives on average.
CHANCE = 6.0


@dataclass(frozen=True)
class Match:
    """The pulses of n cells beside one mean pulse.

    Attributes
    ----------
    delay
        How many samples later they come. Its count is that of the pulses.
    height
        The height of their peak, over that of the mean pulse fitted to them.
    difference
        (n, N): their shape less the mean pulse, which has a length of 1 on this scale.
    error
        (n,): the squared length that chance gives to `difference`.
    """

    delay: CellMeans
    height: CellMeans
    difference: np.ndarray
    error: np.ndarray

    @property
    def pulses(self) -> np.ndarray:
        return self.delay.count

    def distance(self, centre: np.ndarray) -> np.ndarray:
        """Return how far (n,) each cell's shape is from one with the `difference` `centre`."""
        return np.linalg.norm(self.difference - centre, axis=1)

    def resembles(self, centre: np.ndarray, error: float = 0.0) -> np.ndarray:
        """Return which cells have pulses that may have that shape, itself known to `error`."""
        allowed = TOLERANCE**2 + CHANCE * (self.error + error)
        return (self.pulses > 0) & (self.distance(centre) ** 2 <= allowed)


@dataclass(frozen=True)
class _Fits:
    """The fits of k records: `amplitude` (negative if inverted), `delay`, and what they leave."""

    amplitude: np.ndarray
    delay: np.ndarray
    at_peak: np.ndarray
    residual: np.ndarray


def match(records: Records, rows: np.ndarray, setup: CellSetup, noise_ratio: np.ndarray) -> Match:
    """Fit the mean pulse of a set-up to the records in `rows`, and average by cell.

    `noise_ratio` (n,) is each cell's noise over that of the set-up.
    """
    edges, noise = _compared_bins(setup), setup.quiet.noise
    parts = np.array_split(rows, 1 + len(rows) * records.length // BLOCK)
    blocks = [
        _fit(setup.polarity * records.values[part].astype(float), setup, edges) for part in parts
    ]
    fits = _Fits(*map(np.concatenate, zip(*(vars(b).values() for b in blocks), strict=True)))

    shape = setup.pulse - setup.pulse.mean()
    spectrum = abs(np.fft.rfft(shape, 2 * len(shape))) ** 2
    overlap = np.fft.irfft(spectrum)[: len(shape)]
    amplitude_noise = np.sqrt(2 * overlap @ noise.lags - overlap[0] * noise.lags[0]) / overlap[0]
    ratio = noise_ratio[records.cell[rows]]
    found = np.flatnonzero(abs(fits.amplitude) > SIGNIFICANT * amplitude_noise * ratio)
    cell, size, cells = records.cell[rows[found]], abs(fits.amplitude[found]), records.cells

    # Each bin counts as the samples in it do, and the mean pulse gets a length of 1.
    scale = np.sqrt(np.diff(edges))
    scale /= np.linalg.norm(scale * bin_means(setup.pulse, edges))
    shapes = fits.residual[found] * scale / size[:, None]
    levelled = np.eye(len(scale)) - np.diff(edges) / np.ptp(edges)
    in_bins = scale**2 @ np.diag(levelled @ noise.covariance(edges) @ levelled.T)
    difference, error = _mean_shapes(shapes, in_bins * (ratio[found] / size) ** 2, cell, cells)
    delay = CellMeans.of(fits.delay[found], cell, cells)
    return Match(
        delay, CellMeans.of(1 + fits.at_peak[found] / size, cell, cells), difference, error
    )


def _compared_bins(setup: CellSetup) -> np.ndarray:
    """Return the edges of bins over the pulse, which are finest at its start."""
    marks, length = setup.marks, len(setup.pulse)
    start, stop = max(marks.onset - marks.rise, 0), min(marks.end + marks.rise, length)
    steps = np.linspace(0, np.arcsinh((stop - start) / (2 * marks.rise)), BINS + 1)
    return np.unique(np.rint(start + 2 * marks.rise * np.sinh(steps)).astype(int))


def _fit(records: np.ndarray, setup: CellSetup, edges: np.ndarray) -> _Fits:
    """Fit a level and the mean pulse to records (k, L) by least squares, at their best times."""
    pulse, marks, length = setup.pulse, setup.marks, records.shape[1]
    records = records - records.mean(axis=1, keepdims=True)
    # The pulse at every whole delay that keeps its edge in the record, the latest first.
    early, late = max(marks.edge - 1, 1), max(length - 1 - marks.edge, 1)
    padded = np.pad(pulse, (late, early), mode="edge")
    size = fft.next_fast_len(len(padded), real=True)
    overlaps = np.fft.irfft(np.fft.rfft(padded, size) * np.fft.rfft(records, size).conj(), size)
    totals, squares = (np.cumsum(np.append(0, values)) for values in (padded, padded**2))
    norms = (
        squares[length:] - squares[:-length] - (totals[length:] - totals[:-length]) ** 2 / length
    )
    scores = abs(overlaps[:, : len(norms)]) / np.sqrt(np.maximum(norms, norms.max() / 4))
    best = scores[:, 1:-1].argmax(axis=1) + 1
    before, at, after = np.take_along_axis(scores, best[:, None] + [-1, 0, 1], axis=1).T
    bend = 2 * at - before - after
    fraction = np.divide(before - after, 2 * bend, out=np.zeros(len(best)), where=bend > 0)
    whole, phase = late - best, np.rint(PHASES * fraction.clip(-0.5, 0.5)).astype(int)

    # Move the records to the pulse, and leave out the samples that come from beyond their ends.
    phases = delayed(pulse, np.arange(-PHASES // 2, PHASES // 2 + 1) / PHASES)
    source = np.arange(length) + whole[:, None]
    inside = (source >= 0) & (source < length)
    moved, shapes = (
        inside * (values - np.mean(values, axis=1, keepdims=True, where=inside))
        for values in (shifted(records, whole), phases[phase + PHASES // 2])
    )
    norm = np.vecdot(shapes, shapes)
    amplitude = np.divide(np.vecdot(moved, shapes), norm, out=np.zeros(len(norm)), where=norm > 0)
    left = moved - abs(amplitude[:, None]) * shapes
    at_peak = left[:, pulse >= 0.9 * pulse.max()].mean(axis=1) - left[:, : marks.onset or 1].mean(
        axis=1
    )
    residual, widths = bin_means(left, edges), np.diff(edges)
    residual -= (residual @ widths / widths.sum())[:, None]
    return _Fits(amplitude, whole + phase / PHASES, at_peak, residual)


def _mean_shapes(
    shapes: np.ndarray, noise: np.ndarray, cell: np.ndarray, cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's mean of shapes (k, N), and the squared length of its error.

    `noise` (k,) is the squared length that noise adds to a shape. Pulses vary besides, which the
    cells with several show. Those far from the mean pulse, such as pile-up, count for less.
    """
    squares = np.vecdot(shapes, shapes)
    weights = 1 / (TOLERANCE**2 + noise + squares)
    weights /= np.bincount(cell, weights, cells)[cell]
    mean = np.column_stack([np.bincount(cell, weights * column, cells) for column in shapes.T])
    scatter = np.bincount(cell, (weights * np.linalg.norm(shapes - mean[cell], axis=1)) ** 2, cells)
    count = np.bincount(cell, minlength=cells)
    scatter = scatter * count / np.maximum(count - 1, 1)
    of_noise, share = (np.bincount(cell, weights**2 * each, cells) for each in (noise, 1))
    several = count > 1
    beyond = (scatter - of_noise)[several] / share[several]
    variation = (
        max(float(np.minimum(beyond, np.quantile(beyond, 0.95)).mean()), 0) if len(beyond) else 0
    )
    return mean, np.maximum(scatter, of_noise + variation * share)
