"""The choices that define a calibration."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .fit import Fit, Terms
from .quality.histograms import Q2_EDGES

MAX_REFINE = 50


class _DefaultText(str):
    """Equal to its text, but not the user's choice: what constants were made with goes first."""


class _DefaultNumber(float):
    """Likewise."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to calibrate. Each field is the command-line option of the same name.

    Attributes
    ----------
    threshold
        Keep events with Ã > threshold·σ.
    fit
        ``amplitude``, ``time``, ``pedestal`` or ``time,pedestal``. None fits the time if the
        conditions have a derivative.
    estimator
        ``weighted``, or ``mean`` for the paper's plain mean.
    refine
        The most corrections of a shape in a cell with outliers, each of which takes a pass. 0
        cuts no outliers.
    min_events
        Below this many events a cell keeps its input shape, or is pooled.
    flat
        Start from the flat filter instead of the conditions' shape.
    polarity
        ``positive`` or ``negative``.
    saturation
        The ADC value at which a sample is saturated.
    keep_time
        Keep the time origin instead of absorbing the mean time offset.
    lam
        The paper's λ (``--lambda``): the corrected shape is scaled by 1 + λ.
    efficiency
        The fraction of good pulses that the Q² cut keeps.
    period
        The time between samples, used only for a derivative that is learned after a flat start.
    q2_edges
        Histogram edges, rising from 0. None gives the default ones.
    model
        ``fixed``, ``auto``, or a comma list of ``arrival``, ``nonlinear`` and ``variation``.
    one_pass
        Cut, sum and histogram the events once, under the constants in force.
    pool
        Weigh each cell's own events against those of its peers: the cells of its group, gain and
        phase. Cells without a group count as one group.
    noise_select
        An expression that is true for the events without a pulse, such as ``trigger == 2``. Each
        run or window takes its pedestals and its noise level from them.

    Where the conditions are constants that ofcal wrote, `fit`, `polarity`, `saturation`, `period`
    and `model` default to what those were made with.
    """

    threshold: float = 5.0
    fit: str | None = None
    estimator: str = "weighted"
    refine: int = 8
    min_events: int = 100
    flat: bool = False
    polarity: str = _DefaultText("positive")
    saturation: float | None = None
    keep_time: bool = False
    lam: float = 0.0
    efficiency: float = 0.999
    period: float = _DefaultNumber(25.0)
    q2_edges: tuple[float, ...] | None = None
    model: str = _DefaultText("fixed")
    one_pass: bool = False
    pool: bool = False
    noise_select: str | None = None

    def __post_init__(self) -> None:
        if self.fit is not None:
            Fit.of(self.fit)
        if (model := str(Terms.of(self.model))) != self.model:
            object.__setattr__(self, "model", model)
        edges = self.edges
        rules = {
            "threshold": (0 <= self.threshold < math.inf, "0 or more"),
            "estimator": (self.estimator in ("weighted", "mean"), "'weighted' or 'mean'"),
            "refine": (0 <= self.refine <= MAX_REFINE, f"from 0 to {MAX_REFINE}"),
            "min_events": (self.min_events >= 1, "1 or more"),
            "polarity": (self.polarity in ("positive", "negative"), "'positive' or 'negative'"),
            "saturation": (self.saturation is None or math.isfinite(self.saturation), "finite"),
            "lam": (-1 < self.lam < math.inf, "above -1"),
            "efficiency": (0 < self.efficiency < 1, "a fraction between 0 and 1, such as 0.999"),
            "period": (0 < self.period < math.inf, "positive"),
            "q2_edges": (
                len(edges) > 1 and edges[0] == 0 and all(np.diff(edges) > 0) and edges[-1] < np.inf,
                "two or more finite numbers that rise from 0",
            ),
        }
        for name, (holds, expected) in rules.items():
            if not holds:
                raise ValueError(f"{name} must be {expected}, not {getattr(self, name)!r}")

    @property
    def fitted(self) -> Fit:
        """`fit` as an object, once `resolve_fit` has decided it."""
        return Fit.of(self.fit)

    @property
    def terms(self) -> Terms:
        """`model` as an object."""
        return Terms.of(self.model)

    def has_chosen(self, name: str) -> bool:
        """Whether a field was given, as opposed to left at a default that constants replace."""
        return not isinstance(getattr(self, name), _DefaultText | _DefaultNumber | None)

    @property
    def sign(self) -> float:
        return 1.0 if self.polarity == "positive" else -1.0

    @property
    def edges(self) -> np.ndarray:
        """The edges of the histograms in the results."""
        return Q2_EDGES if self.q2_edges is None else np.array(self.q2_edges, float)

    @property
    def fine_edges(self) -> np.ndarray:
        """The edges that are filled: also the default ones, on which the verdicts rely."""
        return np.union1d(Q2_EDGES, self.edges)
