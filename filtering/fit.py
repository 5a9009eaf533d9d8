"""What is fitted to each pulse."""

from __future__ import annotations

from dataclasses import dataclass

FITS = ("amplitude", "time", "pedestal", "time,pedestal")
TERMS = ("arrival", "nonlinear", "variation")


@dataclass(frozen=True)
class Fit:
    """The quantities that are fitted beside the amplitude. ``str`` gives one of `FITS`."""

    time: bool = False
    pedestal: bool = False

    @classmethod
    def of(cls, fit: str | Fit | None) -> Fit:
        if isinstance(fit, Fit):
            return fit
        if fit not in FITS:
            raise ValueError(f"fit must be one of {', '.join(map(repr, FITS))}, not {fit!r}")
        return cls("time" in fit, "pedestal" in fit)

    def __str__(self) -> str:
        return FITS[self.time + 2 * self.pedestal]

    @property
    def count(self) -> int:
        """How many quantities are fitted: the columns of G, in the order A, A·τ, pedestal."""
        return 1 + self.time + self.pedestal


@dataclass(frozen=True)
class Terms:
    """The terms that a pulse model has beyond one fixed shape. ``str`` gives the ``--model`` text.

    Attributes
    ----------
    arrival
        The shape is continuous in time, and each event's arrival time is iterated.
    nonlinear
        The shape changes with the amplitude.
    variation
        The shape varies from pulse to pulse, which adds A²·Σ to the noise covariance.
    auto
        Each cell keeps only those of the terms that help it.
    """

    arrival: bool = False
    nonlinear: bool = False
    variation: bool = False
    auto: bool = False

    @classmethod
    def of(cls, model: str) -> Terms:
        words = {word.strip() for word in str(model).lower().split(",")}
        if words == {"auto"}:
            return cls(True, True, True, True)
        if words != {"fixed"} and not words <= set(TERMS):
            raise ValueError(
                f"model must be 'fixed', 'auto' or a comma list of {', '.join(TERMS)}, "
                f"not {model!r}"
            )
        return cls(*(term in words for term in TERMS))

    def __bool__(self) -> bool:
        return self.arrival or self.nonlinear or self.variation

    def __str__(self) -> str:
        return "auto" if self.auto else ",".join(t for t in TERMS if getattr(self, t)) or "fixed"
