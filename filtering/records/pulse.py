"""A cell's mean pulse at every sample of the record, and where it begins and ends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .spectrum import Noise, spread

#: A pulse has ended where it stays below this share of its peak.
TAIL = 0.02
#: A swing of this share of the peak, shortly before the main edge, is a lobe of the pulse.
LOBE = 0.1
#: The first lobe of a bipolar pulse gives the polarity if it has this share of the largest.
FIRST_LOBE = 0.6
#: A record begins on the pulse if its first samples hold this share of the height.
BEGUN = 0.3
#: A detail of the mean pulse is kept if its square is this many times its noise's variance. Noise
#: passes that in one detail of 5,000.
REAL_DETAIL = 14
#: With fewer samples than this at over half its height, a pulse's samples do not settle its height.
FEWEST_ACROSS = 3.0


@dataclass(frozen=True)
class Outline:
    """The landmarks of a pulse, as sample numbers.

    Attributes
    ----------
    onset
        How many samples come before it.
    edge
        Where it passes half its height.
    rise
        How long it takes from 10% to 90% of its height, judged by the slope there.
    end
        The first sample after it.
    """

    onset: int
    edge: int
    rise: int
    peak: int
    end: int


def shifted(records: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Return records (k, L) moved earlier by their shifts. The end samples fill the gaps."""
    if not shifts.any():
        return records
    reach, length = int(abs(shifts).max()), records.shape[1]
    padded = np.pad(records, ((0, 0), (reach, reach)), mode="edge")
    windows = np.lib.stride_tricks.sliding_window_view(padded, length, axis=1)
    return windows[np.arange(len(records)), reach + shifts]


def delayed(pulse: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Return copies (k, L) of a pulse, late by any delays. Its end samples fill the gaps."""
    if not delays.any():
        return np.tile(pulse, (len(delays), 1))
    samples = np.arange(len(pulse))
    return _curve(samples, pulse)((samples - delays[:, None]).clip(0, len(pulse) - 1))


def _curve(times: np.ndarray, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.interpolate import CubicSpline  # It is slow to import, and seldom needed.

    return CubicSpline(times, values)


def first_pulse(
    aligned: np.ndarray, polarity: int | None, pedestal: float | None
) -> tuple[np.ndarray, int, float]:
    """Return a typical pulse of peak 1, its polarity and its height, from records (k, L).

    `polarity` and `pedestal` are None where nothing has told them. The height is 0 if the
    typical record is flat.
    """
    lead = 1 + aligned.shape[1] // 100
    starts = np.median(aligned[:, :lead], axis=1, keepdims=True)
    sizes = np.ptp(aligned, axis=1, keepdims=True)
    larger = (sizes[:, 0] >= np.median(sizes)) & (sizes[:, 0] > 0)
    if not larger.any():
        return np.zeros(aligned.shape[1]), polarity or 1, 0.0
    pulse = np.median(sizes[larger]) * np.median((aligned - starts)[larger] / sizes[larger], axis=0)
    start = 0.0 if pedestal is None else np.median(starts[larger]) - pedestal
    begins_late = abs(start) > BEGUN * abs(pulse + start).max()
    pulse += start * begins_late
    sign = polarity or 1
    for _ in range(3):
        peak = int(abs(pulse).argmax())
        sign = polarity or (1 if pulse[peak] > 0 else -1)
        if not polarity and (-sign * pulse[: peak + 1]).max() > FIRST_LOBE * abs(pulse[peak]):
            sign = -sign
        if not begins_late:
            pulse -= np.median(pulse[: max(1, 3 * _crossing(sign * pulse, 0.5) // 4)])
    height = max(float((sign * pulse).max()), 0.0)
    return sign * pulse / (height or 1), sign, height


def _crossing(pulse: np.ndarray, share: float) -> int:
    """Return the sample from which the pulse stays above a share of its peak until that peak."""
    peak = int(pulse.argmax())
    below = np.flatnonzero(pulse[:peak] < share * pulse[peak])
    return int(below[-1]) + 1 if len(below) else 0


def outline(pulse: np.ndarray, tolerance: float) -> Outline:
    """Return the landmarks of a pulse of peak 1; within `tolerance` of 0 it has not begun."""
    edge, peak = _crossing(pulse, 0.5), int(pulse.argmax())
    steep = edge + int((pulse[edge:] >= 0.75).argmax()) - _crossing(pulse, 0.25)
    rise = max(1, round(1.8 * steep))  # From 25% to 75%, a smooth edge takes 1/1.8 of its rise.
    onset = _onset(pulse, edge, rise, tolerance)
    # What the samples before the pulse show as well, such as pick-up, is no part of its tail.
    ripple = 1.5 * abs(pulse[: 3 * onset // 4]).max(initial=0)
    end = int(np.flatnonzero(abs(pulse) >= np.clip(ripple, TAIL, 0.5))[-1]) + 1
    return Outline(onset, edge, rise, peak, end)


def _onset(pulse: np.ndarray, edge: int, rise: int, tolerance: float) -> int:
    """Go back from the main edge to the baseline, and past any lobes of a pulse that rings."""
    baseline = pulse[: max(1, edge // 2)]
    swing = pulse - np.median(baseline)
    lobe = max(LOBE, 8 * spread(baseline))
    start, sign = edge, 1.0
    while True:
        before = np.flatnonzero(sign * swing[:start] <= tolerance)
        onset = int(before[-1]) + 1 if len(before) else 0
        reach = max(onset - 2 * rise, 0)
        if not len(lobes := np.flatnonzero(abs(swing[reach:onset]) > max(lobe, tolerance))):
            return onset
        start = reach + int(lobes[0])
        sign = np.sign(swing[start])


def edge_time(pulse: np.ndarray) -> float:
    """Return when a pulse rises through half its height, between the samples."""
    if not (edge := _crossing(pulse, 0.5)):
        return 0.0
    return edge - float((pulse[edge] - pulse.max() / 2) / (pulse[edge] - pulse[edge - 1]))


def is_too_narrow(pulse: np.ndarray) -> bool:
    """Whether too few samples lie on a pulse to tell its height between them."""
    before, after = edge_time(pulse), edge_time(pulse[::-1])
    return bool(before and after and len(pulse) - 1 - before - after < FEWEST_ACROSS)


def is_inverted(pulse: np.ndarray) -> bool:
    """Whether a pulse swings so much further down than up that its polarity must be wrong."""
    return bool(-FIRST_LOBE * pulse.min() > 1.1 * pulse.max())


def misses_peak(pulse: np.ndarray, marks: Outline) -> bool:
    """Whether a pulse of peak 1 still rises at the end of the record, or falls from its start."""
    reach = min(max(1, marks.rise // 2), len(pulse) - 1)
    return any(
        part[-1] > part.max() - TAIL and part[-1] - part[-1 - reach] > 2 * TAIL
        for part in (pulse, pulse[::-1])
    )


def denoised(pulse: np.ndarray, noise: Noise, scale: float) -> np.ndarray:
    """Return a mean pulse without the details that its noise, `scale` times a record's, explains.

    The details are differences between ever wider averages, so an edge stays sharp while a tail
    becomes smooth.
    """
    length = len(pulse)
    lags = np.concatenate([noise.lags, [0.0], noise.lags[:0:-1]])
    density, angle = np.fft.rfft(lags).real, np.linspace(0, np.pi, length + 1)
    kept, smooth, passed, width = np.zeros(length), pulse, np.ones(length + 1), 1
    while 16 * width <= length:
        padded = np.pad(smooth, width, mode="reflect")
        smoother = (padded[: -2 * width] + 2 * smooth + padded[2 * width :]) / 4
        gain = np.cos(width * angle / 2) ** 2
        variance = abs(np.mean(density * (passed * (1 - gain)) ** 2))
        detail = smooth - smoother
        kept += np.where(detail**2 > REAL_DETAIL * scale**2 * variance, detail, 0)
        smooth, passed, width = smoother, passed * gain, 2 * width
    return kept + smooth


def peak_of(pulse: np.ndarray) -> float:
    """Return a pulse's height. That of a narrow one lies between the samples."""
    peak = int(pulse.argmax())
    near = pulse[max(peak - 4, 0) : peak + 5]
    if peak in (0, len(pulse) - 1) or max(near[0], near[-1]) > pulse[peak] / 2:
        return float(pulse[peak])
    curve = _curve(np.arange(len(near)) - min(peak, 4), near)
    return float(curve(np.linspace(-1, 1, 41)).max())


def slope(pulse: np.ndarray) -> np.ndarray:
    """Return the derivative of pulses (..., L) at each sample, per sample."""
    return np.gradient(pulse, axis=-1)
