"""The figure of ``ofcal inspect``: each cell's pulses with its window, and its noise spectrum."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...filtering.records.cell import CellSetup
from ...filtering.records.pulse import TAIL, outline
from .look import Look

#: The cells with the most records are drawn, up to this many, each with this many records.
MOST_CELLS, MOST_RECORDS = 24, 30


def draw_figure(look: Look, kind: str) -> bytes:
    """Return an image file of the kind ``png``, ``pdf`` or ``svg``."""
    rows = np.sort(np.argsort(-look.drawn.counts, kind="stable")[:MOST_CELLS])
    figure = Figure(figsize=(15, 3 * len(rows)), layout="constrained")
    for i, (whole, close, spectrum) in zip(
        rows, figure.subplots(len(rows), 3, squeeze=False), strict=True
    ):
        records = look.drawn.records[i]
        whole.plot(records[:MOST_RECORDS].T, color="C0", linewidth=0.5, alpha=0.5)
        title = f"{look.drawn.keys.describe(i)}: {look.drawn.counts[i]:,} records"
        whole.set(title=title, xlabel="sample", ylabel="input unit")
        if i in look.problems:
            close.text(0.5, 0.5, look.problems[i].value, ha="center", wrap=True)
            close.set_axis_off()
            power = abs(np.fft.rfft(records - records.mean())) ** 2 / look.length
            _spectrum(spectrum, power.mean(axis=0), look, "Spectrum of the whole records")
            continue
        cell, edges = look.cell(i)
        _window(whole, close, cell, edges)
        _spectrum(spectrum, cell.quiet.noise.density(), look, "Noise spectrum")
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=100)
    return image.getvalue()


def _window(whole: Any, close: Any, cell: CellSetup, edges: np.ndarray) -> None:
    whole.axvspan(edges[0] - 0.5, edges[-1] - 0.5, color="C1", alpha=0.12, label="window")
    if samples := cell.quiet.samples:
        start, stop = np.subtract(samples, 0.5)
        whole.axvspan(start, stop, ymax=0.05, color="C2", label="noise from")
    for rail in filter(np.isfinite, (cell.rail, cell.undershoot_rail)):
        whole.axhline(rail, color="C3", linestyle="--", label="saturation")
    whole.legend(loc="best", fontsize="small")
    marks = outline(cell.pulse, TAIL)
    close.plot(cell.pulse, color="C0")
    close.vlines(edges - 0.5, cell.pulse.min(), 1, color="C1", linewidth=0.5)
    margin = (marks.end - marks.onset) / 4 + 2
    limits = max(marks.onset - margin, -0.5), min(marks.end + margin, len(cell.pulse) - 0.5)
    close.set(title="Mean pulse and bins", xlabel="sample", ylabel="share of the peak", xlim=limits)


def _spectrum(axes: Any, power: np.ndarray, look: Look, title: str) -> None:
    rate, unit = (1e9 / look.settings.period, "Hz") if look.has_period else (1.0, "1/sample")
    frequency = np.linspace(0, rate / 2, len(power))
    axes.set(title=title, xlabel=f"frequency ({unit})", ylabel=f"input unit / √({unit})")
    if (shown := (power > 0) & (frequency > 0)).any():
        axes.loglog(frequency[shown], np.sqrt(2 * power[shown] / rate), color="C0")
