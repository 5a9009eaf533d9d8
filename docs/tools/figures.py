"""Draw the pictures that open the explanations: ``python docs/tools/figures.py``.

They illustrate ideas on a made-up pulse, and are no measurements of ofcal.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.stats import chi2

from ofcal.filtering import optimal_filter

FOLDER = Path(__file__).parents[1] / "figures"
BLUE, ORANGE, PURPLE, GREY = "#0b66b3", "#c2500a", "#7d4fb0", "#7b8594"
FINE, SAMPLED = np.linspace(-25, 165, 400), 25.0 * np.arange(7) - 5
NOISE, PREDICTED_WIDTH = 5.0, 0.96
Panels = Sequence[Axes]


def pulse(time: ArrayLike, width: ArrayLike = 1.0) -> np.ndarray:
    """Return a pulse that peaks at 45 ns with a height of 1."""
    x = np.maximum(1 + (np.asarray(time) - 45) / (45 * np.asarray(width)), 0)
    return x**3 * np.exp(3 * (1 - x))


def optimal_filtering(panels: Panels, rng: np.random.Generator) -> None:
    samples = 100 * pulse(SAMPLED) + rng.normal(0, NOISE, len(SAMPLED))
    weights = optimal_filter(pulse(SAMPLED), NOISE**2 * np.eye(len(SAMPLED))).a
    amplitude = weights @ samples
    panels[0].plot(FINE, 100 * pulse(FINE), color=GREY, label="true pulse")
    panels[0].errorbar(SAMPLED, samples, NOISE, fmt="o", color=BLUE, label="samples")
    panels[0].set(title="A pulse of height 100, sampled", ylabel="ADC counts")
    panels[1].bar(SAMPLED, weights, 12, color=BLUE)
    panels[1].set(title=f"The weighted sum gives {amplitude:.1f}", ylabel="Weight (OFC)")
    left = samples - amplitude * pulse(SAMPLED)
    panels[2].axhline(0, color=GREY)
    panels[2].errorbar(SAMPLED, left, NOISE, fmt="o", color=BLUE)
    panels[2].set(title=f"What is left gives Q² = {left @ left / NOISE**2:.1f}", ylabel="Residual")


def why_q2_fails(panels: Panels, rng: np.random.Generator) -> None:
    panels[0].plot(FINE, pulse(FINE), color=BLUE, label="true")
    panels[0].plot(FINE, pulse(FINE, PREDICTED_WIDTH), "--", color=ORANGE, label="predicted")
    panels[0].set(title="The prediction is 4% too narrow", ylabel="Height")
    heights, spoilt = rng.uniform(50, 3000, 1200), rng.random(1200) < 0.06
    samples = heights[:, None] * pulse(SAMPLED) + rng.normal(0, NOISE, (1200, len(SAMPLED)))
    samples[spoilt] += 60 * pulse(SAMPLED - 75)
    for panel, width, name in (panels[1], PREDICTED_WIDTH, "predicted"), (panels[2], 1, "true"):
        used = optimal_filter(pulse(SAMPLED, width), NOISE**2 * np.eye(len(SAMPLED)))
        q2 = used.quality_factor(samples)
        panel.plot(heights[~spoilt], q2[~spoilt], ".", ms=2, color=BLUE, label="good")
        panel.plot(heights[spoilt], q2[spoilt], "x", ms=4, color=ORANGE, label="two pulses")
        panel.axhline(chi2.ppf(0.999, used.ndf), color="k", lw=1, label="cut")
        panel.set(title=f"Q² under the {name} shape", xlabel="Amplitude", ylabel="Q²")
        panel.set(yscale="log", ylim=(0.05, 2000))


def model_terms(panels: Panels, rng: np.random.Generator) -> None:
    for delay, colour in (-10, BLUE), (10, ORANGE):
        panels[0].plot(FINE, pulse(FINE - delay), color=colour, label=f"{delay:+} ns")
        panels[0].plot(SAMPLED, pulse(SAMPLED - delay), "o", color=colour)
    for width, colour, name in (1, BLUE, "small"), (1.2, ORANGE, "large"):
        panels[1].plot(FINE, pulse(FINE, width), color=colour, label=f"{name} pulse")
    panels[2].plot(FINE, pulse(FINE[:, None], rng.normal(1, 0.08, 15)), color=BLUE, lw=0.5)
    titles = (
        "arrival: early or late",
        "nonlinear: with the height",
        "variation: from pulse to pulse",
    )
    for panel, title in zip(panels, titles, strict=True):
        panel.set(title=title, ylabel="Height / amplitude")


def pile_up(panels: Panels, _: np.random.Generator) -> None:
    own, others = 100 * pulse(FINE), (45 * pulse(FINE + 50), 60 * pulse(FINE - 75))
    total = own + sum(others)
    panels[0].plot(FINE, total, color=GREY)
    panels[0].plot(SAMPLED, np.interp(SAMPLED, FINE, total), "o", color="k")
    panels[0].set(title="What the detector records", ylabel="ADC counts", ylim=(0, 125))
    panels[1].plot(FINE, own, color=BLUE, label="triggered pulse")
    panels[1].plot(FINE, others[0], color=ORANGE, label="two crossings earlier")
    panels[1].plot(FINE, others[1], color=PURPLE, label="three crossings later")
    panels[1].set(title="What the record holds", ylim=panels[0].get_ylim())


def set_up(panels: Panels, rng: np.random.Generator) -> None:
    time, heights, delays = np.arange(400), rng.uniform(100, 600, 8), rng.uniform(-12, 12, 8)
    signal = heights[:, None] * pulse(2.0 * (time - 170 - delays[:, None]))
    panels[0].plot(time, (3000 - signal + rng.normal(0, NOISE, signal.shape)).T, color=BLUE, lw=0.5)
    panels[0].axvspan(0, 150, color=GREY, alpha=0.2, label="quiet samples")
    panels[0].axvspan(160, 290, color=ORANGE, alpha=0.15, label="window")
    panels[0].set(title="Records as stored", xlabel="Sample", ylabel="ADC counts")
    edges = np.unique(np.rint(150 + np.geomspace(10, 140, 24)))
    centres = (edges[1:] + edges[:-1]) / 2
    for height in heights:
        panels[1].stairs(height * pulse(2.0 * (centres - 170)), edges, color=BLUE, baseline=None)
    panels[1].set(title="Turned over, aligned and binned", xlabel="Sample")


def verdicts(panels: Panels, rng: np.random.Generator) -> None:
    heights = rng.uniform(100, 3000, 400)
    records = heights[:, None] * pulse(FINE)
    cases = {"A sound cell": records, "An amplifier that clips": np.minimum(records, 1800)}
    for panel, (title, shown) in zip(panels, cases.items(), strict=True):
        area = shown.sum(axis=1) / pulse(FINE).sum()
        panel.plot(area, shown.max(axis=1) + rng.normal(0, 20, 400), ".", ms=3, color=BLUE)
        panel.set(title=title, xlabel="Amplitude from the area", ylabel="Height", ylim=(0, 3200))


def pooling(panels: Panels, rng: np.random.Generator) -> None:
    events, spread = np.geomspace(5, 2000, 150), 1.0
    truth, error = rng.normal(0, spread, 150), 9 / np.sqrt(events)
    own = truth + rng.normal(0, error)
    pooled = own * spread**2 / (spread**2 + error**2)
    cases = {"Each cell alone": own, "With its peers": pooled}
    for panel, (title, estimate) in zip(panels, cases.items(), strict=True):
        panel.semilogx(events, estimate - truth, ".", color=BLUE)
        panel.set(
            title=title, xlabel="Events in the cell", ylabel="Error in width, %", ylim=(-9, 9)
        )


def draw(picture: Callable[[Panels, np.random.Generator], None], count: int) -> None:
    figure, panels = plt.subplots(1, count, figsize=(9.6, 3), layout="constrained")
    picture(panels, np.random.default_rng(2))
    for panel in panels:
        panel.set_xlabel(panel.get_xlabel() or "Time, ns")
        panel.spines[["top", "right"]].set_visible(False)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(fontsize=8, framealpha=0.85)
    figure.savefig(FOLDER / f"{picture.__name__}.png", dpi=110)


if __name__ == "__main__":
    plt.rcParams["axes.titlesize"] = 11
    for each in optimal_filtering, why_q2_fails, model_terms:
        draw(each, 3)
    for each in pile_up, set_up, verdicts, pooling:
        draw(each, 2)
