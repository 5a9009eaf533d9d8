"""The columns that keep a finely sampled pulse, from which a template starts."""

from __future__ import annotations

import numpy as np

MOST_PULSE_POINTS = 512


def pulse_columns(
    time: np.ndarray, height: np.ndarray, sample_times: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the columns that keep a tabulated pulse, for n rows with these sample times (n, N).

    A long table is thinned, least where it bends.
    """
    if len(time) > MOST_PULSE_POINTS:
        turn = np.sqrt(abs(np.diff(np.gradient(height, time)) * np.diff(time)))
        effort = np.append(0, np.cumsum(turn + turn.mean() / 4 + np.finfo(float).tiny))
        wanted = np.linspace(0, effort[-1], MOST_PULSE_POINTS)
        kept = np.unique(np.searchsorted(effort, wanted).clip(max=len(time) - 1))
        time, height = time[kept], height[kept]
    rows = (len(sample_times), 1)
    return {
        "sample_times": np.asarray(sample_times, float),
        "pulse_times": np.tile(time, rows),
        "pulse_values": np.tile(height, rows),
    }
