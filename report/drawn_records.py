"""A random sample of one cell's records with their fits, which shows what the cut does."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .pulse_model import PulseModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PASSED_COLOUR, REJECTED_COLOUR = "#0b66b3", "#c2500a"
_CUT_POINTS = 200


@dataclass(frozen=True, eq=False)
class DrawnRecords:
    """Records that the calibration drew at random from one cell. Made by `Cell.drawn`.

    Attributes
    ----------
    amplitude, q2, p_value, passed
        (records,): what the published constants make of each.
    shown
        The indices (k,) of the few records whose samples were kept, some passed and some rejected.
    times, heights
        (k, N): their samples, moved by the fitted time and divided by the amplitude, so that a
        good pulse lies on the template.
    template
        The times and the heights of the template, or of the fixed shape.
    time_label
        What the times are in: the samples' numbers, unless the constants have times.
    cut
        Amplitudes across the spectrum, and the cut on Q² at each; NaN if the cell has no cut.
    """

    amplitude: np.ndarray
    q2: np.ndarray
    p_value: np.ndarray
    passed: np.ndarray
    shown: np.ndarray
    times: np.ndarray
    heights: np.ndarray
    template: tuple[np.ndarray, np.ndarray]
    time_label: str
    cut: tuple[np.ndarray, np.ndarray]

    def __repr__(self) -> str:
        return f"<{len(self.passed):,} drawn records, of which {self.passed.sum():,} pass>"

    def spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return edges in amplitude, and the counts between them before and after the cut."""
        known = np.isfinite(self.amplitude)
        bins = int(np.clip(1.5 * np.sqrt(known.sum()), 8, 60))
        before, edges = np.histogram(self.amplitude[known], bins)
        return edges, before, np.histogram(self.amplitude[known & self.passed], edges)[0]

    def plot(self) -> Figure:
        """Draw the four pictures of the report with matplotlib."""
        import matplotlib.pyplot as plt

        figure, panels = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
        scatter, spectrum = panels[1]
        kinds = (
            ("passed", self.passed, PASSED_COLOUR),
            ("rejected", ~self.passed, REJECTED_COLOUR),
        )
        for panel, (name, chosen, colour) in zip(panels[0], kinds, strict=True):
            rows = chosen[self.shown]
            panel.plot(self.times[rows].T, self.heights[rows].T, color=colour, lw=0.7, alpha=0.6)
            panel.plot(*self.template, "k--", label="template")
            panel.set(title=f"{name.capitalize()} records", ylim=self.height_range())
            panel.set(xlabel=self.time_label, ylabel="Height / amplitude")
            scatter.plot(self.amplitude[chosen], self.q2[chosen], ".", color=colour, label=name)
        scatter.plot(*self.cut, "k--", label="cut")
        scatter.set(title="Q² against amplitude", xlabel="Amplitude", ylabel="Q²", yscale="log")
        edges, before, after = self.spectrum()
        spectrum.stairs(before, edges, fill=True, color=REJECTED_COLOUR, label="rejected")
        spectrum.stairs(after, edges, fill=True, color=PASSED_COLOUR, label="passed")
        spectrum.set(title="Spectrum", xlabel="Amplitude", ylabel="Records")
        for panel in panels.flat:
            panel.legend()
        return figure

    def height_range(self) -> tuple[float, float]:
        """Return the heights to show. A record with a tiny amplitude must not flatten the rest."""
        template = self.template[1]
        low, high, reach = min(template.min(), 0), template.max(), abs(template).max()
        heights = np.append(self.heights[np.isfinite(self.heights)], [low, high])
        low, high = max(heights.min(), low - reach / 2), min(heights.max(), high + reach)
        return low - reach / 20, high + reach / 20


def drawn_records(
    stored: dict[str, Any], cell: Mapping[str, Any], model: PulseModel | None, efficiency: float
) -> DrawnRecords:
    """Return a row of the result's table of drawn records, given the cell's constants."""
    amplitude, time, q2, p_value = (
        np.array(stored[name], float) for name in ("amplitude", "time", "q2", "p_value")
    )
    shape, shown = cell["shape"], np.array(stored["shown"], np.int64)
    shown_amplitude = np.where(amplitude[shown] == 0, np.nan, amplitude[shown])
    heights = np.reshape(stored["samples"], (len(shown), len(shape))) / shown_amplitude[:, None]
    label, delay = "Time", np.zeros(len(shown))
    if model is not None:
        sample_times, template = model.sample_times, (model.times, model.shape())
        if "arrival" in model.terms:
            delay = time[shown]
    else:
        if (sample_times := cell.get("sample_times")) is None:
            label, sample_times = "Sample", np.arange(float(len(shape)))
        template = sample_times, shape
    return DrawnRecords(
        amplitude=amplitude,
        q2=q2,
        p_value=p_value,
        passed=np.array(stored["passed"], bool),
        shown=shown,
        times=sample_times - delay[:, None],
        heights=heights,
        template=template,
        time_label=label,
        cut=_cut(amplitude, cell.get("q2_cut"), model, efficiency),
    )


def _cut(
    amplitude: np.ndarray, q2_cut: float | None, model: PulseModel | None, efficiency: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cut across these amplitudes. It varies only where Q² is no χ²."""
    known = amplitude[np.isfinite(amplitude)]
    ends = np.array([known.min(), known.max()] if len(known) else [0.0, 1.0])
    grid = np.linspace(ends[0], ends[1], _CUT_POINTS)
    if model is not None and (measured := model.cut(grid, efficiency)) is not None:
        return grid, measured
    return ends, np.full(2, np.nan if q2_cut is None else q2_cut)
