"""The figures of the repetition of Delmastro's study."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter
from scipy.special import chdtr

from ..overview import chi2_density
from .study import EFFICIENCY, SPECTRA, SPURIOUS, Study

BEFORE, AFTER, INK, THIRD = "#c2500a", "#0b66b3", "#1b2330", "#3a9a5c"
_OF_FILTER = {"perfect": "#9aa4b2", "imperfect": BEFORE, "corrected": AFTER}
_OF_SPECTRUM: dict[str, str] = dict(zip(SPECTRA, ("#7d4fb0", THIRD, "#c99700"), strict=True))
_STYLE = {
    "font.size": 10,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#596475",
    "legend.frameon": False,
    "patch.linewidth": 1.4,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 110,
}
_NDF = 4
_Q2_EDGES = np.geomspace(0.1, 1000, 81)


def figures(study: Study) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the content of each PNG file."""
    for draw in (
        before_after,
        amplitude_error,
        quality_factor,
        spurious_signals,
        pseudo_residuals,
        pseudo_residual_means,
        flat_filter,
    ):
        content = io.BytesIO()
        with matplotlib.style.context(["default", _STYLE]):  # type: ignore[list-item]
            draw(study).savefig(content, format="png", metadata={"Software": None})
        yield f"{draw.__name__}.png", content.getvalue()


def before_after(study: Study) -> Figure:
    """Good pulses and noise bursts on the flat spectrum, with the cut that keeps the good ones."""
    figure, panels = _panels(1, 2, 3.4, sharey=True)
    sample, curve = study.samples["flat"], np.geomspace(0.1, 100, 300)
    titles = {
        "imperfect": "Before: predicted pulse shape",
        "corrected": "After: shape learned from data",
    }
    for axes, (ofcs, title) in zip(panels, titles.items(), strict=True):
        colour, cut = _OF_FILTER[ofcs], sample.cut("amplitude", ofcs)
        _steps(axes, sample.q2["amplitude", "good", ofcs], _Q2_EDGES, colour, "good pulses", True)
        _steps(axes, sample.q2["amplitude", "bursts", ofcs], _Q2_EDGES, "#6b7585", "noise bursts")
        per_bin = curve * np.log(_Q2_EDGES[1] / _Q2_EDGES[0])
        axes.plot(curve, per_bin * chi2_density(curve, _NDF), "--", color=INK, lw=1, label="χ²")
        axes.axvline(cut, color=INK, lw=0.8)
        rejected = sample.rejection("amplitude", "bursts", ofcs)
        words = f" cut keeps {EFFICIENCY:.1%},\n rejects {rejected:.0%}\n of bursts"
        axes.text(cut, 0.98, words, transform=axes.get_xaxis_transform(), va="top", size=9)
        axes.set_title(title, color=colour, weight="bold")
        axes.set(xlabel="Quality factor Q²", ylim=(0, 0.112), yticks=[])
        _log_q2(axes, 1200)
        axes.legend(loc="upper left", fontsize=9)
    panels[0].set_ylabel("Share of events")
    return figure


def amplitude_error(study: Study) -> Figure:
    figure, panels = _panels(1, 3, 3.1, sharey=True)
    edges = np.linspace(-3, 3, 101)
    for axes, (spectrum, sample) in zip(panels, study.samples.items(), strict=True):
        for ofcs in ("imperfect", "corrected"):
            errors, filled = 100 * sample.amplitude_error[ofcs], ofcs == "imperfect"
            _steps(
                axes, errors, edges, _OF_FILTER[ofcs], f"{ofcs} OFCs", filled, 3 if filled else 1
            )
        label = f"ε = {100 * study.epsilon:.3f}%".replace("-", "−")
        axes.axvline(100 * study.epsilon, color=INK, ls="--", lw=1, label=label)
        axes.set(title=_title(spectrum), xlabel="(Ã − A) / A, %", yscale="log", ylim=(2e-5, 0.4))
    panels[0].set_ylabel("Share of events")
    _legend(figure, panels[0])
    return figure


def quality_factor(study: Study) -> Figure:
    figure, panels = _panels(1, 3, 3.1, sharey=True)
    edges = np.arange(0, 122.0)
    for axes, (spectrum, sample) in zip(panels, study.samples.items(), strict=True):
        for ofcs, colour in _OF_FILTER.items():
            q2 = sample.q2["amplitude", "good", ofcs]
            _steps(axes, q2, edges, colour, f"{ofcs} OFCs", ofcs == "perfect")
        expected = np.diff(chdtr(_NDF, edges))
        axes.plot(edges[:-1] + 0.5, expected, "--", color=INK, lw=1, label=f"χ², ndf = {_NDF}")
        axes.set(title=_title(spectrum), xlabel="Q²", yscale="log", xlim=(0, 120), ylim=(1e-6, 0.4))
    panels[0].set_ylabel("Share of events")
    _legend(figure, panels[0])
    return figure


def spurious_signals(study: Study) -> Figure:
    figure, panels = _panels(3, 3, 6.6, sharex=True, sharey=True)
    for row, (kind, name) in zip(panels, SPURIOUS.items(), strict=True):
        for axes, (spectrum, sample) in zip(row, study.samples.items(), strict=True):
            for ofcs in ("imperfect", "corrected"):
                colour, good = _OF_FILTER[ofcs], sample.q2["amplitude", "good", ofcs]
                _steps(axes, good, _Q2_EDGES, colour, f"good, {ofcs} OFCs", True, 0)
                label = f"cut, {ofcs} OFCs"
                axes.axvline(sample.cut("amplitude", ofcs), color=colour, ls=":", label=label)
            spurious = sample.q2["amplitude", kind, "perfect"]
            _steps(axes, spurious, _Q2_EDGES, INK, "spurious, perfect OFCs")
            axes.set_title(f"{name}, {_title(spectrum, False)}")
            _log_q2(axes, 1000)
        row[0].set_ylabel("Share of events")
    for axes in panels[-1]:
        axes.set_xlabel("Q²")
    _legend(figure, panels[0, 0], 3)
    return figure


def pseudo_residuals(study: Study) -> Figure:
    figure, panels = _panels(1, 5, 2.9, sharey=True)
    residuals = {spectrum: 100 * s.pseudo_residuals for spectrum, s in study.samples.items()}
    _components(panels, residuals, 100 * study.true_psi, 5, "100 $y_{}$", "true Ψ")
    _legend(figure, panels[0])
    return figure


def pseudo_residual_means(study: Study) -> Figure:
    figure, (means, misses) = _panels(1, 2, 3.2)
    index = np.arange(len(study.true_psi))
    means.hlines(100 * study.true_psi, index - 0.35, index + 0.35, INK, lw=1, label="true Ψ")
    misses.axhline(0, color=INK, lw=1)
    for shift, (spectrum, sample) in zip((-0.2, 0, 0.2), study.samples.items(), strict=True):
        style = {"fmt": "o", "ms": 4, "color": _OF_SPECTRUM[spectrum], "label": _title(spectrum)}
        width = sample.pseudo_residuals.std(axis=0)
        means.errorbar(index + shift, 100 * sample.psi, 100 * width, **style)
        miss = sample.psi - study.true_psi
        misses.errorbar(index + shift, 1e5 * miss, 1e5 * sample.psi_error, **style)
    means.set(title="Mean of y, with its width", xlabel="Sample", ylabel="100 ⟨y⟩")
    misses.set(title="Mean of y less Ψ, with its error", xlabel="Sample", ylabel="10⁵ (⟨y⟩ − Ψ)")
    _legend(figure, means)
    return figure


def flat_filter(study: Study) -> Figure:
    figure = Figure((9.5, 5.6))
    halves: Any = figure.subfigures(2)
    panels, (shapes, misses) = halves[0].subplots(1, 5, sharey=True), halves[1].subplots(1, 2)
    h, scale = study.true_shape, 1 + study.flat_epsilon
    heights = {spectrum: 1 + s.flat_residuals for spectrum, s in study.samples.items()}
    _components(panels, heights, h / scale, 0.08, "1 + $y_{}$", "true shape")
    index = np.arange(len(h))
    shapes.plot(index, h, "--", color=INK, lw=1)
    misses.axhline(0, color=INK, ls="--", lw=1)
    for size, (spectrum, sample) in zip((10, 7, 4), study.samples.items(), strict=True):
        found, colour = scale * sample.flat_shape, _OF_SPECTRUM[spectrum]
        shapes.plot(index, found, "o", ms=size, color=colour)
        misses.plot(index, 1e5 * (found - h), "o", ms=5, color=colour)
    shapes.set(title="The shape from no prediction", ylabel="(1 + ε)(1 + ⟨y⟩)")
    misses.set(title="Less the true shape", ylabel="10⁵ × difference")
    for axes in (shapes, misses):
        axes.set(xlabel="Sample", xticks=index)
    _legend(figure, panels[0])
    return figure


def _panels(rows: int, columns: int, height: float, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure((9.5, height))
    return figure, figure.subplots(rows, columns, **shared)


def _title(spectrum: str, first: bool = True) -> str:
    name = spectrum.capitalize() if first or spectrum == "gaussian" else spectrum
    return f"{name} spectrum" if first else name


def _steps(
    axes: Any,
    values: np.ndarray,
    edges: np.ndarray,
    colour: str,
    label: str,
    filled: bool = False,
    width: float = 1.4,
) -> None:
    """Draw the share of the values in each bin."""
    shares = np.histogram(values, edges)[0] / len(values)
    face = (colour, 0.22) if filled else "none"
    axes.stairs(shares, edges, fill=True, fc=face, ec=colour, lw=width, label=label)
    axes.set_xlim(edges[1], edges[-2])  # The outline drops at its ends, but the values go on.


def _components(
    panels: Any, values: dict[str, np.ndarray], truth: np.ndarray, reach: float, x: str, name: str
) -> None:
    """Draw each sample's distribution on the three spectra, about its true value."""
    for i, axes in enumerate(panels):
        edges = truth[i] + np.linspace(-reach, reach, 61)
        for spectrum, rows in values.items():
            _steps(axes, rows[:, i], edges, _OF_SPECTRUM[spectrum], _title(spectrum))
        axes.axvline(truth[i], color=INK, ls="--", lw=1, label=name)
        axes.set(xlabel=x.format(i), yscale="log", ylim=(2e-5, 0.5))
    panels[0].set_ylabel("Share of events")


def _log_q2(axes: Any, end: float) -> None:
    axes.set(xscale="log", xlim=(0.1, end))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def _legend(figure: Figure, axes: Any, columns: int = 4) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=columns)
