"""What a job tells the user when it ends."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Summary:
    """The closing words of a job.

    Attributes
    ----------
    lines
        For standard output.
    warnings
        For standard error.
    status
        The exit status.
    """

    lines: list[str]
    warnings: list[str] = field(default_factory=list)
    status: int = 0


def tally(counts: dict[str, int]) -> str:
    """Write the counts that are not zero as ``12 ok, 3 bad_channel``."""
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count) or "none"
