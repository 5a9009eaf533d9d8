"""Setting up one cell from some of its whole records. See docs/explain/set-up.md."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..fit import Fit
from ..ofc import Filter, optimal_filter
from .binning import Binning, bin_centres, bin_means
from .bins import Bins, bins_on, choose_bins, with_whole_corner
from .choices import FEW_BINS, Choices
from .crowding import Crowding, crowding_of
from .problems import Problem
from .pulse import Outline, delayed, denoised, first_pulse, outline, peak_of, shifted, slope
from .quiet import Quiet, begins_quietly, noise_of_records, noise_of_run
from .rails import find_rail, stated_rail
from .search import Arrivals, adc_step, find_pulses
from .spectrum import SHORTEST_SPECTRUM

#: The pulse, the noise and the alignment improve each other this many times.
ROUNDS = 3
#: A pulse stands out if it is this many times the noise of its matched filter. The largest bump of
#: an empty record reaches that about once in a thousand.
STANDS_OUT = 4.0
#: No record below this many times that noise shapes the mean pulse, whatever ``--threshold`` is.
#: Records below it count as empty.
LEAST_THRESHOLD = 3.0
#: A pulse has begun where it exceeds this share of the noise, or before that is known, of its peak.
BEGUN_IN_NOISE, BEGUN_IN_PEAK = 0.2, 1e-3
#: Pulses that come this share of the rise time from the usual phase count half in the mean pulse.
#: Those between the samples would blur a fast pulse, and lower its peak.
OFF_PHASE = 0.15
#: A pulse is one sample wide if the samples beside its peak are below this share of that. It is a
#: glitch of the ADC unless most records have it, and within the second share of their length.
GLITCH, TRIGGERED = 0.2, 0.25


@dataclass(frozen=True)
class CellSetup:
    """What one cell's records have shown.

    Attributes
    ----------
    rail, undershoot_rail
        The levels at which the peak and the undershoot are clipped, or NaN.
    pulse
        (L,): the mean pulse at a shift of 0, positive and with a peak of 1.
    shifts
        The earliest and the latest shift that alignment tries.
    arrivals
        The earliest and the latest at which pulses were seen.
    window
        The user's, if any.
    share, unclipped
        Of the records, those with a pulse above the threshold; of those, the ones clear of a rail.
    height
        The median height of those pulses.
    sigma_before
        The noise of the samples before the pulse, or NaN if they are too few to check a run by.
    """

    polarity: int
    rail: float
    undershoot_rail: float
    pulse: np.ndarray
    marks: Outline
    quiet: Quiet
    shifts: tuple[int, int]
    arrivals: tuple[int, int] = (0, 0)
    window: tuple[int, int] | None = None
    share: float = 1.0
    unclipped: float = 1.0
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

    @property
    def room(self) -> int:
        """The most samples that a window can have, and so the most bins."""
        if self.window:
            return self.window[1] - self.window[0]
        return len(self.pulse) + self.shifts[0] - self.shifts[1]

    def blur(self, edges: np.ndarray) -> float:
        """Return how far the bins' means are from the pulse at their centres, as the OFCs weigh it.

        A model takes each mean for a sample of one smooth curve. Bins across a bend lie off that
        curve, and a part of this share then makes the amplitude depend on the arrival time.
        """
        centres = bin_centres(edges)
        halfway = delayed(self.pulse, np.array([-0.5]))[0]
        at_centres = np.where(centres % 1, *np.stack([halfway, self.pulse])[:, centres.astype(int)])
        weights = self.filter(edges, Fit(time=True, pedestal=True)).a
        return float(abs(weights * (bin_means(self.pulse, edges) - at_centres)).sum())

    def filter(self, edges: np.ndarray, fit: Fit, covariance: np.ndarray | None = None) -> Filter:
        """Return the filter of the values between these edges, with times in samples."""
        shape, derivative = bin_means(np.stack([self.pulse, slope(self.pulse)]), edges)
        covariance = self.quiet.noise.covariance(edges) if covariance is None else covariance
        return optimal_filter(shape, covariance, derivative, fit)


def set_up_cell(
    records: np.ndarray, extremes: np.ndarray, noise_run: np.ndarray | None, choices: Choices
) -> CellSetup | Problem:
    """Find a cell's pulse and noise, or say why there are none to find.

    Parameters
    ----------
    records
        (n, L), drawn at random.
    extremes
        (k, L): other records, which reach furthest up and down.
    noise_run
        (m, any length): records without pulses, if there are any.
    """
    try:
        with np.errstate(divide="raise", over="raise", invalid="raise"):
            return _set_up(records.astype(float), extremes, noise_run, choices)
    except (ArithmeticError, np.linalg.LinAlgError):
        return Problem.NO_FIT


def _set_up(
    records: np.ndarray, extremes: np.ndarray, noise_run: np.ndarray | None, choices: Choices
) -> CellSetup | Problem:
    length = records.shape[1]
    if not np.ptp(records, axis=1).any():
        return Problem.CONSTANT
    step, binned = adc_step(records), choices.is_binned(length)
    arrivals = find_pulses(records, step, align=binned and choices.max_shift != 0)
    if arrivals is None:
        return Problem.NO_PULSES
    run = None if noise_run is None else noise_of_run(noise_run.astype(float), length, step)
    aligned = shifted(records[arrivals.rows], arrivals.shifts)
    pulse, sign, height = first_pulse(aligned, choices.polarity, run and run.noise.pedestal)
    if not height:
        return Problem.NO_PULSES
    marks, empty = outline(pulse, BEGUN_IN_PEAK), np.zeros(0, int)
    if not (run or choices.quiet or begins_quietly(aligned, marks)):
        return Problem.NO_QUIET_SAMPLES

    quiet = run or noise_of_records(records, arrivals, empty, pulse, marks, step, choices.quiet)
    rails = rails_of(np.concatenate([records, extremes]), sign, quiet, step, choices.saturation)
    if binned:  # A median has a little more noise than a mean.
        pulse = denoised(pulse, quiet.noise, np.sqrt(3 / len(aligned)) / height)
    cell = CellSetup(sign, *rails, pulse, marks, quiet, (0, 0), window=choices.window)
    for turn in range(ROUNDS):
        if turn and not run:
            known = (arrivals, empty, cell.pulse, cell.marks, step, choices.quiet)
            cell = replace(cell, quiet=noise_of_records(records, *known))
        found = _measure(_with_shifts(cell, arrivals, choices), records, choices)
        if isinstance(found, Problem):
            return found
        cell, arrivals, empty = found
    beside = cell.pulse.take(cell.marks.peak + np.array([-1, 1]), mode="wrap")
    is_triggered = cell.share >= 0.5 and np.ptp(arrivals.shifts) < TRIGGERED * length
    if beside.max() < GLITCH and not is_triggered:
        return Problem.NO_PULSES
    if not binned:
        return cell
    aligned, lead = shifted(records[arrivals.rows], arrivals.shifts), cell.marks.onset // 2
    before = np.median(aligned[:, :lead].std(axis=1)) if lead >= SHORTEST_SPECTRUM else np.nan
    return replace(
        _with_shifts(cell, arrivals, choices),
        sigma_before=float(before),
        crowding=crowding_of(aligned, cell.pulse, cell.marks),
    )


def rails_of(
    records: np.ndarray, sign: int, quiet: Quiet, step: float, saturation: float | None
) -> tuple[float, float]:
    """Return the rails of the peak and the undershoot. The first is `saturation` if that can be."""
    noise = quiet.noise
    rail = np.nan if saturation is None else float(stated_rail(saturation, sign, noise.pedestal))
    if np.isnan(rail):
        rail = find_rail(records, sign, noise, step)
    return rail, find_rail(records, -sign, noise, step)


def _with_shifts(cell: CellSetup, arrivals: Arrivals, choices: Choices) -> CellSetup:
    """Let alignment try the shifts seen and a margin, as far as they leave room for a window."""
    length, marks, seen = len(cell.pulse), cell.marks, arrivals.shifts
    if not choices.is_binned(length):
        return cell
    if choices.max_shift is None:
        margin = max(4, length // 100, min(marks.rise, length // 25), np.ptp(seen) // 4)
        earliest, latest = margin - min(seen.min(), 0), margin + max(seen.max(), 0)
    else:
        earliest = latest = choices.max_shift
    if choices.window:
        start, stop = choices.window
    else:  # The window must hold some of the baseline, the rise and as much again.
        bins = choices.most_bins(length)
        start = max(marks.onset - max(marks.rise, marks.onset // 8), 0)
        stop = min(marks.edge + 3 * marks.rise, (marks.edge + length) // 2)
        stop = min(max(stop, start + bins), length)
        start = min(start, stop - bins)
    shifts = -int(min(earliest, start)), int(min(latest, length - stop))
    return replace(cell, shifts=shifts, arrivals=(int(seen.min()), int(seen.max())))


def _measure(
    cell: CellSetup, records: np.ndarray, choices: Choices
) -> tuple[CellSetup, Arrivals, np.ndarray] | Problem:
    """Align and fit the records.

    Return the cell with the mean pulse that they give, the pulses, and the rows of empty records.
    """
    length, noise, sign = records.shape[1], cell.quiet.noise, cell.polarity
    binned = choices.is_binned(length)
    count = min(FEW_BINS, choices.most_bins(length))
    edges = cell.bins(count).edges if binned else np.arange(length + 1)
    fitted = cell.filter(edges, Fit(time=True, pedestal=binned))
    if fitted.problem:
        return Problem.NO_PULSES
    rails = cell.rail, cell.undershoot_rail
    binning = Binning.of_one(edges, cell.shifts, fitted.a, sign, rails)
    values, shifts = binning.apply(records, np.zeros(len(records), np.int64))
    pulses = sign * (values - noise.pedestal)
    significance = fitted.amplitude(pulses) / fitted.amplitude_noise
    above = significance > max(choices.threshold, LEAST_THRESHOLD)
    if not above.any():
        return Problem.NO_PULSES
    if not len(rows := np.flatnonzero(above & ~np.isin(values, rails).any(axis=1))):
        return Problem.ALL_SATURATED

    heights, shifts = fitted.amplitude(pulses[rows]), shifts[rows] - int(np.median(shifts[rows]))
    factors = _weights(fitted, pulses[rows], cell.marks.rise) / heights
    steady = records[rows]
    if noise.tails is not None and cell.quiet.before:
        steady = steady - noise.tails.in_records(steady, slice(*cell.quiet.before))
    aligned, lead = shifted(steady, shifts), 3 * cell.marks.onset // 4
    levels = aligned[:, :lead].mean(axis=1, keepdims=True) if lead > 3 else noise.pedestal
    pulse = sign * factors @ (aligned - levels)
    if binned:
        pulse = denoised(pulse, noise, float(np.linalg.norm(factors)))
    if not pulse.max() > 0:
        return Problem.NO_PULSES
    top = peak_of(pulse)
    height, pulse = float(np.median(heights) * top), pulse / top
    marks = outline(pulse, BEGUN_IN_NOISE * noise.sigma / height)
    share, unclipped = float(above.mean()), len(rows) / int(above.sum())
    cell = replace(cell, pulse=pulse, marks=marks, share=share, unclipped=unclipped, height=height)
    empty = np.flatnonzero(significance < LEAST_THRESHOLD)
    return cell, Arrivals(rows, shifts).without_strays(), empty


def _weights(fitted: Filter, pulses: np.ndarray, rise: int) -> np.ndarray:
    """Return the share (k,) that each of some pulses (k, N) has in their mean.

    Weights of A² are right while noise dominates. Divided by Q², they allow for pulses that vary,
    and leave little say to those with pile-up. None counts for more than the ninth decile does.
    """
    misfit = np.maximum(fitted.quality_factor(pulses) / max(fitted.ndf, 1), 1)
    weights = fitted.amplitude(pulses) ** 2 / misfit
    weights /= 1 + (misfit / (3 * np.median(misfit))) ** 2
    weights = np.minimum(weights, np.quantile(weights, 0.9))
    times = fitted.time(pulses)
    weights /= 1 + ((times - np.median(times)) / (OFF_PHASE * rise)) ** 2
    return weights / weights.sum()
