"""A cell's mean pulse at every sample of the record, and where it begins and ends."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .spectrum import Noise

#: A pulse has ended where it stays below this share of its peak.
TAIL = 0.02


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


def first_pulse(
    aligned: np.ndarray, polarity: int | None, pedestal: float | None
) -> tuple[np.ndarray, int, float]:
    """Return a typical pulse of peak 1, its polarity and its height, from records (k, L).

    `polarity` and `pedestal` are None where nothing has told them.
    """
    lead = 1 + aligned.shape[1] // 100
    starts = np.median(aligned[:, :lead], axis=1, keepdims=True)
    sizes = np.ptp(aligned, axis=1, keepdims=True)
    larger = sizes[:, 0] >= np.median(sizes)
    size = np.median(sizes[larger])
    pulse = size * np.median((aligned - starts)[larger] / np.maximum(sizes[larger], size / 1e6), 0)
    start = 0.0 if pedestal is None else np.median(starts[larger]) - pedestal
    begins_late = abs(start) > 0.3 * abs(pulse + start).max()  # The record begins on the pulse.
    pulse += start * begins_late
    sign = polarity or 1
    for _ in range(3):
        peak = int(abs(pulse).argmax())
        sign = polarity or (1 if pulse[peak] > 0 else -1)
        if not polarity and (-sign * pulse[: peak + 1]).max() > 0.6 * abs(pulse[peak]):
            sign = -sign  # The first lobe of a bipolar pulse counts, even if it is the lower.
        if not begins_late:
            pulse -= np.median(pulse[: max(1, 3 * _crossing(sign * pulse, 0.5) // 4)])
    height = max(float((sign * pulse).max()), 1e-12 * size, 1e-300)
    return sign * pulse / height, sign, height


def _crossing(pulse: np.ndarray, share: float) -> int:
    """Return the sample from which the pulse stays above a share of its peak until that peak."""
    peak = int(pulse.argmax())
    below = np.flatnonzero(pulse[:peak] < share * pulse[peak])
    return int(below[-1]) + 1 if len(below) else 0


def outline(pulse: np.ndarray, tolerance: float) -> Outline:
    """Return the landmarks of a pulse of peak 1; within `tolerance` of 0 it has not begun."""
    edge, peak = _crossing(pulse, 0.5), int(pulse.argmax())
    steep = edge + int((pulse[edge:] >= 0.75).argmax()) - _crossing(pulse, 0.25)
    level = np.median(pulse[: max(1, edge // 2)])
    before = np.flatnonzero(pulse[:edge] <= level + tolerance)
    onset = int(before[-1]) + 1 if len(before) else 0
    # What the samples before the pulse show as well, such as pick-up, is no part of its tail.
    ripple = 1.5 * abs(pulse[: 3 * onset // 4]).max(initial=0)
    end = int(np.flatnonzero(abs(pulse) >= np.clip(ripple, TAIL, 0.5))[-1]) + 1
    return Outline(onset, edge, max(1, round(1.8 * steep)), peak, end)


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
        kept += np.where(detail**2 > 14 * scale**2 * variance, detail, 0)
        smooth, passed, width = smoother, passed * gain, 2 * width
    return kept + smooth


def peak_of(pulse: np.ndarray) -> float:
    """Return a pulse's height. That of a narrow one lies between the samples."""
    peak = int(pulse.argmax())
    near = pulse[max(peak - 4, 0) : peak + 5]
    if peak in (0, len(pulse) - 1) or max(near[0], near[-1]) > pulse[peak] / 2:
        return float(pulse[peak])
    from scipy.interpolate import CubicSpline  # Slow to import, and only this needs it.

    curve = CubicSpline(np.arange(len(near)) - min(peak, 4), near)
    return float(curve(np.linspace(-1, 1, 41)).max())


def slope(pulse: np.ndarray) -> np.ndarray:
    """Return the derivative of a pulse at each sample, per sample."""
    return np.gradient(pulse)
