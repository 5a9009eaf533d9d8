"""Setting up one cell from some of its whole records. See docs/explain/set-up.md."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..fit import Fit
from ..ofc import Filter, optimal_filter
from .binning import Binning, bin_means
from .bins import Bins, bins_on, choose_bins, with_whole_corner
from .crowding import Crowding, crowding_of
from .problems import Problem
from .pulse import Outline, denoised, first_pulse, outline, peak_of, shifted, slope
from .quiet import Quiet, begins_quietly, noise_of_records, noise_of_run
from .search import Sighting, adc_step, find_pulses, find_rail, stated_rail

#: Records of up to this many samples are used as they are.
LONGEST_UNBINNED = 48
#: The numbers of bins that a longer record may be averaged into.
FEW_BINS, MANY_BINS = 32, 64
#: The pulse, the noise and the alignment improve each other this many times.
ROUNDS = 3


@dataclass(frozen=True)
class Choices:
    """What the user has decided; None leaves it to the data. Each is the option of that name."""

    polarity: int | None = None
    saturation: float | None = None
    window: tuple[int, int] | None = None
    quiet: tuple[int, int] | None = None
    max_shift: int | None = None
    bins: int | None = None
    threshold: float = 5.0

    def is_binned(self, length: int) -> bool:
        return length > LONGEST_UNBINNED or bool(self.window or self.bins or self.max_shift)


@dataclass(frozen=True)
class CellSetup:
    """What one cell's records have shown.

    Attributes
    ----------
    pulse
        (L,): the mean pulse at a shift of 0, positive and with a peak of 1.
    shifts
        The earliest and the latest shift that alignment tries.
    window
        The user's, if any.
    share
        Of the records, those with a pulse above the threshold.
    height
        The median height of those pulses.
    sigma_before
        The noise of the samples before the pulse, or NaN if they are too few to check a run by.
    """

    polarity: int
    rail: float | None
    pulse: np.ndarray
    marks: Outline
    quiet: Quiet
    shifts: tuple[int, int]
    window: tuple[int, int] | None = None
    share: float = 1.0
    height: float = 1.0
    sigma_before: float = np.nan
    crowding: Crowding | None = None

    def bins(self, count: int) -> Bins:
        """Return the best `count` bins."""
        noise, length = self.quiet.noise, len(self.pulse)
        room = (-self.shifts[0], length - self.shifts[1])
        if self.window:
            bins = bins_on(self.window, self.pulse, self.marks, noise, count)
        else:
            bins = choose_bins(self.pulse, self.marks, noise, room, count, self.crowding)
        return with_whole_corner(bins, self.pulse, self.marks, noise, self.height)

    def filter(self, edges: np.ndarray, fit: Fit, covariance: np.ndarray | None = None) -> Filter:
        """Return the filter of the values between these edges, with times in samples."""
        shape, derivative = bin_means(np.stack([self.pulse, slope(self.pulse)]), edges)
        covariance = self.quiet.noise.covariance(edges) if covariance is None else covariance
        return optimal_filter(shape, covariance, derivative, fit)


def set_up_cell(
    records: np.ndarray, extremes: np.ndarray, noise_run: np.ndarray | None, choices: Choices
) -> CellSetup | Problem:
    """Find a cell's pulse and noise.

    Parameters
    ----------
    records
        (n, L), drawn at random.
    extremes
        (k, L): other records, which reach furthest up and down.
    noise_run
        (m, any length): records without pulses, if there are any.
    """
    records, length = records.astype(float), records.shape[1]
    if not np.ptp(records, axis=1).any():
        return Problem.CONSTANT
    step, binned = adc_step(records), choices.is_binned(length)
    seen = find_pulses(records, step, align=binned and choices.max_shift != 0)
    if seen is None:
        return Problem.NO_PULSES
    given = None if noise_run is None else noise_of_run(noise_run.astype(float), length, step)
    seen = _in_time(seen)
    aligned = shifted(records[seen.rows], seen.shifts)
    pulse, sign, height = first_pulse(aligned, choices.polarity, given and given.noise.pedestal)
    marks = outline(pulse, 1e-3)
    if not (given or choices.quiet or begins_quietly(aligned, marks)):
        return Problem.NO_QUIET_SAMPLES

    cell = None
    for _ in range(ROUNDS):
        quiet = given or noise_of_records(records, seen, pulse, marks, step, choices.quiet)
        if cell is None:
            both = np.concatenate([records, extremes])
            rail = _rail(both, sign, quiet, step, choices.saturation)
            if binned:  # A median has a little more noise than a mean.
                pulse = denoised(pulse, quiet.noise, np.sqrt(3 / len(aligned)) / height)
        else:
            rail = cell.rail
        shifts = _reach(seen.shifts, marks, length, choices) if binned else (0, 0)
        cell = CellSetup(sign, rail, pulse, marks, quiet, shifts, choices.window)
        found = _measure(cell, records, choices)
        if isinstance(found, Problem):
            return found
        cell, seen = found
        pulse, marks = cell.pulse, cell.marks
    assert cell is not None
    if cell.share < 0.5 and np.sort(abs(pulse))[-2] < 0.2:  # Rare, and one sample wide: glitches.
        return Problem.NO_PULSES
    if not binned:
        return cell
    aligned, lead = shifted(records[seen.rows], seen.shifts), marks.onset // 2
    return replace(
        cell,
        shifts=_reach(seen.shifts, marks, length, choices),
        sigma_before=float(np.median(aligned[:, :lead].std(axis=1))) if lead >= 16 else np.nan,
        crowding=crowding_of(aligned, pulse, marks),
    )


def _in_time(seen: Sighting) -> Sighting:
    """Leave out pulses far from the others in time, such as dark counts."""
    early, late = np.quantile(seen.shifts, [0.2, 0.8])
    fence = 2 * (late - early) + 2
    inside = (seen.shifts >= early - fence) & (seen.shifts <= late + fence)
    return Sighting(seen.rows[inside], seen.shifts[inside])


def _rail(
    records: np.ndarray, sign: int, quiet: Quiet, step: float, given: float | None
) -> float | None:
    stated = np.nan if given is None else float(stated_rail(given, sign, quiet.noise.pedestal))
    return find_rail(records, sign, quiet.noise.sigma, step) if np.isnan(stated) else stated


def _reach(shifts: np.ndarray, marks: Outline, length: int, choices: Choices) -> tuple[int, int]:
    """Return the shifts to try: those seen and a margin, as far as they leave room for a window."""
    if choices.max_shift is None:
        margin = max(4, length // 100, min(marks.rise, length // 25), np.ptp(shifts) // 4)
        earliest, latest = margin - min(shifts.min(), 0), margin + max(shifts.max(), 0)
    else:
        earliest = latest = choices.max_shift
    if choices.window:
        start, stop = choices.window
    else:  # The window must hold some of the baseline, the rise and as much again.
        start = max(marks.onset - max(marks.rise, marks.onset // 8), 0)
        stop = min(marks.edge + 3 * marks.rise, (marks.edge + length) // 2)
        missing = max(bin_limit(length, choices) - (stop - start), 0)
        stop = min(stop + missing, length)
        start = min(start, stop - bin_limit(length, choices))
    return -int(min(earliest, start)), int(min(latest, length - stop))


def bin_limit(length: int, choices: Choices) -> int:
    """Return the most bins that records of this length may be averaged into."""
    if choices.bins:
        return choices.bins
    size = choices.window[1] - choices.window[0] if choices.window else length
    return MANY_BINS if size >= 4 * MANY_BINS else min(FEW_BINS, size)


def _measure(
    cell: CellSetup, records: np.ndarray, choices: Choices
) -> tuple[CellSetup, Sighting] | Problem:
    """Align and fit the records, and return the cell with the mean pulse that they give."""
    length, noise = records.shape[1], cell.quiet.noise
    binned = choices.is_binned(length)
    count = min(FEW_BINS, bin_limit(length, choices))
    edges = cell.bins(count).edges if binned else np.arange(length + 1)
    fitted = cell.filter(edges, default_fit(binned))
    if fitted.problem:
        return Problem.NO_PULSES
    rail = np.nan if cell.rail is None else cell.rail
    tables = (edges, cell.shifts, fitted.a, float(cell.polarity), rail)
    binning = Binning(*(np.array([table]) for table in tables))
    values, shifts = binning.apply(records, np.zeros(len(records), np.int64))
    pulses = cell.polarity * (values - noise.pedestal)
    amplitudes = fitted.amplitude(pulses)
    above = amplitudes > max(choices.threshold, 3) * fitted.amplitude_noise
    if not above.any():
        return Problem.NO_PULSES
    rows = np.flatnonzero(above & (values != rail).all(axis=1))
    if not len(rows):
        return Problem.ALL_SATURATED

    # Weights of A² are right while noise dominates. Divided by Q², they allow for pulses that
    # vary, and leave little say to those with pile-up.
    misfit = np.maximum(fitted.quality_factor(pulses[rows]) / max(fitted.ndf, 1), 1)
    heights, times = amplitudes[rows], fitted.time(pulses[rows])
    weights = heights**2 / misfit
    weights /= 1 + (misfit / (3 * np.median(misfit))) ** 2
    weights = np.minimum(weights, np.quantile(weights, 0.9))
    # Pulses that come between the samples would blur a fast one, and lower its peak.
    weights /= 1 + ((times - np.median(times)) / (0.15 * cell.marks.rise)) ** 2
    shifts = shifts[rows] - int(np.median(shifts[rows]))
    aligned = shifted(records[rows], shifts)
    lead = 3 * cell.marks.onset // 4
    levels = aligned[:, :lead].mean(axis=1, keepdims=True) if lead > 3 else noise.pedestal
    factors = weights / weights.sum() / heights
    pulse = cell.polarity * factors @ (aligned - levels)
    if binned:
        pulse = denoised(pulse, noise, float(np.linalg.norm(factors)))
    if not pulse.max() > 0:
        return Problem.NO_PULSES
    top = peak_of(pulse)
    height, pulse = float(np.median(heights) * top), pulse / top
    marks = outline(pulse, 0.2 * noise.sigma / height)
    cell = replace(cell, pulse=pulse, marks=marks, share=float(above.mean()), height=height)
    return cell, _in_time(Sighting(rows, shifts))


def default_fit(binned: bool) -> Fit:
    """A long record has samples to spare for the pedestal. In a short one it costs resolution."""
    return Fit(time=True, pedestal=binned)
