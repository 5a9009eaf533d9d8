"""The columns of conditions and constants that belong to the pulse model. See docs/model.md."""

from __future__ import annotations

import numpy as np

#: Conditions that stay true whatever is learned: the samples' times and the finely sampled pulse.
PULSE_COLUMNS = ("sample_times", "pulse_times", "pulse_values")
#: The learned model. It describes the `shape` of its row, and each calibration writes its own.
MODEL_COLUMNS = (
    "template_terms",
    "template_knots",
    "template",
    "template_nonlinear",
    "template_modes",
    "template_slope",
    "template_excess",
    "template_amplitudes",
    "template_arrivals",
    "template_typical",
    "template_events",
    "template_pulses",
    "template_q2",
)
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
