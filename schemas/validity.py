"""Runs and times: where events lie, and from where constants are valid.

A *moment* is a place on one `Axis`: the number of a run, or nanoseconds since 1970.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Any

from .errors import InputError

#: The first and last moments that a database's integers hold.
EARLIEST, LATEST = -(2**63), 2**63 - 1
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)


class Axis(StrEnum):
    """What validity is counted in."""

    RUN = "run"
    TIME = "time"

    @property
    def column(self) -> str:
        """The events' column that holds it."""
        return "run" if self is Axis.RUN else "timestamp"

    def moment(self, value: int | str | datetime) -> int:
        """Return the moment of a run's number, or of a time. A time without a zone is in UTC."""
        try:
            if self is Axis.RUN:
                moment = int(str(value))
            else:
                time = datetime.now(UTC) if value == "now" else datetime.fromisoformat(str(value))
                moment = (time.replace(tzinfo=time.tzinfo or UTC) - _EPOCH) // _MICROSECOND * 1000
        except ValueError:
            moment = EARLIEST
        if not EARLIEST < moment < LATEST:
            example = "1042" if self is Axis.RUN else "2024-05-17T09:30:00Z"
            raise InputError(f"{str(value)[:60]!r} is not a {self} such as {example}.")
        return moment

    def value(self, moment: int) -> int | str:
        """Undo `moment`, for JSON. A time is rounded down to a microsecond."""
        if self is Axis.RUN:
            return moment
        return (_EPOCH + moment // 1000 * _MICROSECOND).isoformat().replace("+00:00", "Z")

    def describe(self, first: int, last: int | None = None) -> str:
        """Name a moment, or those from `first` to `last`, such as ``runs 3 to 5``."""
        one = "run " if self is Axis.RUN else ""
        if last is None or last == first:
            return f"{one}{self.value(first)}"
        if last == LATEST:
            return f"{one}{self.value(first)} onwards"
        return f"{one and 'runs '}{self.value(first)} to {self.value(last)}"


@dataclass(frozen=True)
class Span:
    """The moments from `first` to `last`, both included."""

    axis: Axis
    first: int
    last: int = LATEST

    def __str__(self) -> str:
        return self.axis.describe(self.first, self.last)


@dataclass(frozen=True)
class Coverage:
    """The runs and the times of some events. Either is missing if the events do not state it."""

    spans: tuple[Span, ...] = ()

    @classmethod
    def around(cls, spans: Iterable[Span]) -> Coverage:
        """Return the shortest span on each axis that holds all of these."""
        widest: dict[Axis, Span] = {}
        for span in spans:
            known = widest.get(span.axis, span)
            first, last = min(known.first, span.first), max(known.last, span.last)
            widest[span.axis] = Span(span.axis, first, last)
        return cls(tuple(widest[axis] for axis in Axis if axis in widest))

    @classmethod
    def of_result(cls, manifest: Mapping[str, Any]) -> Coverage:
        """Return what a result was measured on. For a window of a watch, that is the window."""
        if window := window_validity(manifest):
            return cls((window,))
        stored = manifest.get("coverage") or {}
        axes = (axis for axis in Axis if axis in stored)
        return cls(tuple(Span(axis, *map(axis.moment, stored[axis])) for axis in axes))

    def along(self, axis: Axis) -> Span | None:
        return next((span for span in self.spans if span.axis is axis), None)

    def described(self) -> dict[str, list[int | str]]:
        """Return the manifest's ``coverage``."""
        return {
            str(span.axis): [span.axis.value(span.first), span.axis.value(span.last)]
            for span in self.spans
        }


def window_validity(manifest: Mapping[str, Any]) -> Span | None:
    """Return the run or the times of a window of a watch; None for any other result."""
    if not (validity := manifest.get("validity")):
        return None
    if "run" in validity:
        return Span(Axis.RUN, validity["run"], validity["run"])
    start, end = (Axis.TIME.moment(validity[name]) for name in ("start", "end"))
    return Span(Axis.TIME, start, end - 1)


def result_validity(manifest: Mapping[str, Any]) -> Span | None:
    """Return where a result's constants are valid: in its window, or from its first event on.

    A result of ``--state`` covers earlier events than its manifest tells of, so it has no limits.
    """
    if window := window_validity(manifest):
        return window
    spans = () if "state" in manifest else Coverage.of_result(manifest).spans
    return Span(spans[0].axis, spans[0].first) if spans else None
