"""What a watch reads from: a folder or a Kafka topic. Either hands out portions of its sources."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

from ...schemas.errors import InputError
from ..state.positions import Portion

log = logging.getLogger(__name__)

#: What becomes of a row that is read.
FATES = ("in_windows", "too_late", "no_window", "deselected")
#: How many late portions, and how many passed over, the status lists.
MOST_LISTED = 100
_ALWAYS_COUNTED = ("files", "duplicate_files", "rows_read", *FATES[:3])


class OutageError(Exception):
    """A feed cannot be reached for now. The message says why."""


@dataclass
class Status:
    """The totals of a watch, as ``watch.json`` gives them.

    Attributes
    ----------
    passed_over
        The reason for each file or message that was given up on.
    changed
        Whether there is anything to commit.
    """

    counts: Counter[str] = field(default_factory=Counter)
    too_late: list[dict[str, Any]] = field(default_factory=list)
    passed_over: dict[str, str] = field(default_factory=dict)
    changed: bool = False

    @classmethod
    def restore(cls, stored: dict[str, Any] | None) -> Status:
        stored = stored or {"counts": {}, "too_late": [], "passed_over": {}}
        counts = Counter(dict.fromkeys(_ALWAYS_COUNTED, 0) | stored["counts"])
        return cls(counts, stored["too_late"], dict(stored["passed_over"]))

    def stored(self) -> dict[str, Any]:
        return {
            "counts": dict(self.counts),
            "too_late": self.too_late,
            "passed_over": dict(self.passed_over),
        }

    def pass_over(self, name: str, reason: str) -> None:
        """Record that something is not counted, and log it unless that has been done."""
        if self.passed_over.get(name) != reason:
            log.warning("passed over %s: %s", name, reason)
            self.passed_over[name], self.changed = reason, True


class Feed(Protocol):
    """The sources of a watch, with the position up to which each has been counted.

    A portion is either entered or put off, and positions move only then. They are stored by the
    same commit as the events or sums of the portions, which is why each event counts once.
    """

    def batches(self, now: float) -> Iterator[list[Portion]]:
        """Yield all that is there to count. A batch is dealt with before the next is asked for.

        Raises `OutageError` if it cannot be known whether that was all.
        """
        ...

    def confirm(self, portion: Portion) -> None:
        """Raise `BadFileError` if a portion that has been read did not stay the same meanwhile."""
        ...

    def enter(self, portion: Portion, one_channel: Collection[str]) -> None:
        """Move the position past a portion that was counted. `one_channel` is its plan's."""
        ...

    def put_off(self, portion: Portion, error: InputError, now: float) -> None:
        """Note that a portion cannot be counted, at least as it is."""
        ...

    def forget(self, before: float) -> None:
        """Drop what is kept of sources that are gone, and were last written before this time."""
        ...

    def stored(self) -> tuple[dict[str, Any], Collection[str]]:
        """Return the positions for the next commit, and the state's files that it must keep."""
        ...
