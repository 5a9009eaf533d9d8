"""What the repetition of Delmastro's study measures, and its numbers beside the paper's."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

SPECTRA = ("flat", "exponential", "gaussian")
#: The OFCs are computed from the true shape h, its prediction g, or the corrected g + Ψ.
FILTERS = ("perfect", "imperfect", "corrected")
SPURIOUS = {"late": "1 ns late", "bursts": "Noise burst", "crosstalk": "Cross-talk"}
FITS = ("amplitude", "time")
#: The share of good pulses that the cut on Q² keeps.
EFFICIENCY = 0.999


@dataclass(frozen=True)
class Sample:
    """The study on one amplitude spectrum, with n events above threshold and N samples.

    Attributes
    ----------
    amplitude_error
        (Ã − A)/A by filter, with the time fitted as in the paper's table of OFCs.
    scale_error
        ε and its error by filter: the slope of Ã − A against A.
    q2
        Q² by fit, kind of event (``good`` or one of SPURIOUS) and filter.
    pseudo_residuals, flat_residuals
        y (n, N) under the imperfect and the flat filter.
    psi, psi_error, flat_shape
        (N,), as the calibration finds them with the paper's plain mean.
    weighted_psi
        Ψ from the same events with ofcal's defaults.
    """

    amplitude_error: dict[str, np.ndarray]
    scale_error: dict[str, tuple[float, float]]
    q2: dict[tuple[str, str, str], np.ndarray]
    pseudo_residuals: np.ndarray
    flat_residuals: np.ndarray
    psi: np.ndarray
    psi_error: np.ndarray
    flat_shape: np.ndarray
    weighted_psi: np.ndarray

    def cut(self, fit: str, ofcs: str) -> float:
        """Return the Q² below which EFFICIENCY of the good pulses lie."""
        return float(np.quantile(self.q2[fit, "good", ofcs], EFFICIENCY))

    def rejection(self, fit: str, kind: str, ofcs: str) -> float:
        """Return the share of one kind of spurious signal that the cut removes."""
        return float(np.mean(self.q2[fit, kind, ofcs] > self.cut(fit, ofcs)))


@dataclass(frozen=True)
class Study:
    """The samples by spectrum, and what is known exactly: h, Ψ, and ε of the two filters."""

    samples: dict[str, Sample]
    true_shape: np.ndarray
    true_psi: np.ndarray
    epsilon: float
    flat_epsilon: float


def numbers(study: Study) -> str:
    """Return the results as Markdown tables."""
    samples = [study.samples[spectrum] for spectrum in SPECTRA]
    spectra = [spectrum.capitalize() for spectrum in SPECTRA]
    exact = [
        ["Amplitude error ε", "-0.00158", f"{study.epsilon:.6f}"],
        ["ε of the flat filter", "-0.412544", f"{study.flat_epsilon:.6f}"],
    ]

    rows = [
        [
            f"ε, {ofcs} OFCs",
            paper,
            *("{:.6f} ± {:.6f}".format(*s.scale_error[ofcs]) for s in samples),
        ]
        for ofcs, paper in (("imperfect", "-0.00158"), ("corrected", "unchanged"))
    ]
    q2 = {ofcs: [s.q2["amplitude", "good", ofcs] for s in samples] for ofcs in FILTERS}
    for ofcs, paper in zip(FILTERS, ("4", "long tails", "4"), strict=True):
        rows.append([f"Mean Q², {ofcs} OFCs", paper, *(f"{v.mean():.2f}" for v in q2[ofcs])])
    for ofcs, paper in zip(FILTERS, ("under 1e-4", "", "under 1e-4"), strict=True):
        shares = (_short(np.mean(values > 25)) for values in q2[ofcs])
        rows.append([f"Share with Q² > 25, {ofcs} OFCs", paper, *shares])
    flat = [s.flat_shape * (1 + study.flat_epsilon) - study.true_shape for s in samples]
    for name, paper, errors in (
        ("Ψ, plain mean", "", [s.psi - study.true_psi for s in samples]),
        ("Ψ, ofcal's defaults", "", [s.weighted_psi - study.true_psi for s in samples]),
        ("h from the flat filter", "1e-5 (flat) to 1e-4 (exponential)", flat),
    ):
        rows.append(
            [f"RMS error of {name}", paper, *(_short(np.mean(e**2) ** 0.5) for e in errors)]
        )

    tables = [
        _table("Exact values", ["Quantity", "Paper", "ofcal"], exact),
        _table("Simulated values", ["Quantity", "Paper", *spectra], rows),
    ]
    for fit, words in zip(FITS, ("the amplitude alone", "amplitude and time"), strict=True):
        rows = [["Cut on Q²", *(_change(s.cut(fit, f) for f in FILTERS) for s in samples)]]
        for kind, name in SPURIOUS.items():
            shares = ((100 * s.rejection(fit, kind, f) for f in FILTERS) for s in samples)
            rows.append([f"{name}, % rejected", *map(_change, shares)])
        title = f"Rejection at {EFFICIENCY:.1%} efficiency, fitting {words}"
        tables.append(_table(title, ["Before → after (perfect)", *spectra], rows))
    return "\n".join(tables)


def _short(value: float | np.floating) -> str:
    return f"{value:.2g}" if value >= 1e-3 or not value else f"{value:.1e}".replace("e-0", "e-")


def _change(values: Iterable[float]) -> str:
    perfect, before, after = values
    return f"{before:.1f} → {after:.1f} ({perfect:.1f})"


def _table(title: str, header: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"### {title}", "", *lines, ""])
