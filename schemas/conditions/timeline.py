"""Conditions that change from run to run: a store, or the folder of a watch.

Either stands for its newest constants, unless a *mark* after its name chooses others:
``k.db#run=12``, ``windows#time=2024-05-17T09:30:00Z`` or ``k.db#run=12&as-of=7``.
"""

from __future__ import annotations

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import chain
from typing import TYPE_CHECKING

from ..errors import InputError
from ..events.batch import ReadOptions
from ..results import watch_folder
from ..storage.listing import EventFile
from ..storage.urls import join
from ..store.address import is_store, shown
from ..validity import LATEST, Axis, Span
from .coverage import first_moment
from .raw import Origin

if TYPE_CHECKING:
    from ..store.history import Store

_MARK = re.compile(r"(.+)#((?:run|time|as-of)=[^#/@]*)", re.DOTALL)


@dataclass(frozen=True)
class Address:
    """A store or a watch folder, and what its mark chooses."""

    path: str
    is_store: bool
    at: Span | None = None
    as_of: int | None = None

    @property
    def mark(self) -> str:
        parts = [f"{self.at.axis}={self.at.axis.value(self.at.first)}"] if self.at else []
        parts += [] if self.as_of is None else [f"as-of={self.as_of}"]
        return "#" + "&".join(parts) if parts else ""

    def __str__(self) -> str:
        return self.path + self.mark

    def moment_along(self, axis: Axis) -> int:
        """Return the moment that is chosen, which must be on the axis that the constants are."""
        if self.at and self.at.axis != axis:
            raise InputError(
                f"{shown(self.path)} holds constants by {axis}, so choose them by {axis} and not "
                f"by {self.at.axis}."
            )
        return self.at.first if self.at else LATEST


def address_of(text: str) -> Address | None:
    """Return the store or watch folder that a path names; None if it names anything else."""
    path, mark = found.groups() if (found := _MARK.fullmatch(text)) else (text, "")
    if not ((store := is_store(path)) or _is_watch_folder(path)):
        return None
    address = Address(path, store)
    for name, _, value in (part.partition("=") for part in mark.split("&") if part):
        if name in tuple(Axis):
            address = replace(address, at=Span(Axis(name), Axis(name).moment(value)))
        elif name == "as-of" and store and re.fullmatch(r"[0-9]{1,18}", value):
            address = replace(address, as_of=int(value))
        else:
            raise InputError(
                f"{shown(path)}: after # come run=N or time=TIME, and for a store as-of=VERSION, "
                f"joined by &. {name[:20]}={value[:40]} is none of these."
            )
    return address


def chosen(
    paths: Sequence[str],
    run: int | None = None,
    time: str | datetime | None = None,
    as_of: int | None = None,
) -> list[str]:
    """Return the paths, with these choices as the mark of any store or watch folder among them."""
    if run is None and time is None and as_of is None:
        return list(paths)
    if run is not None and time is not None:
        raise InputError("Choose constants by run or by time, not by both.")
    addresses, marked = [address_of(path) for path in paths], []
    if as_of is not None and not any(address and address.is_store for address in addresses):
        raise InputError("--as-of names a version of a store, and the conditions are not one.")
    axis, value = (Axis.RUN, run) if time is None else (Axis.TIME, time)
    for path, address in zip(paths, addresses, strict=True):
        if address and value is not None:
            address = replace(address, at=Span(axis, axis.moment(value)))
        if address and address.is_store and as_of is not None:
            address = replace(address, as_of=as_of)
        marked.append(str(address or path))
    return marked


@dataclass(frozen=True)
class Timeline:
    """The moments at which the constants of an `address` change. That of a store has `as_of`."""

    address: Address
    axis: Axis
    starts: list[int]

    @classmethod
    def of(cls, address: Address) -> Timeline:
        if not address.is_store:
            axis, windows = _windows(folder := address.path)
            starts = [s for s, name in windows.items() if watch_folder.is_published(folder, name)]
            if not starts:
                raise _no_window(folder)
            return cls(address, axis, starts)
        from ..store.history import open_store  # SQLAlchemy is slow to import.

        with open_store(address.path, address.as_of) as store:
            starts = [interval.start for interval in store.intervals()]
            if not starts or store.axis is None:
                raise _nothing_in(store)
            return cls(replace(address, as_of=store.head), store.axis, starts)

    def index(self, moment: int) -> int:
        """Return which constants serve a moment. The first also serve what comes before them."""
        return max(bisect_right(self.starts, moment) - 1, 0)

    def index_for(self, files: Sequence[EventFile], options: ReadOptions) -> int:
        """Return which constants serve the first of these events: the newest, if they don't say."""
        moment = first_moment(files, options, self.axis) if self.starts[1:] else None
        return self.index(LATEST if moment is None else moment)

    def address_at(self, index: int) -> Address:
        return replace(self.address, at=Span(self.axis, self.starts[index]))


def pins(
    paths: Sequence[str],
    files: Sequence[EventFile] = (),
    options: ReadOptions = ReadOptions(),  # noqa: B008 (frozen)
) -> list[str]:
    """Return what to append to each path so that it keeps giving the constants that it gives now.

    With `files`, those are the constants in force at their first event. No pin holds a password.
    """
    found = []
    for path in paths:
        if (address := address_of(path)) is None:
            found.append("")
            continue
        timeline, parts = Timeline.of(address), []
        if address.at is None:
            start = timeline.starts[timeline.index_for(files, options)]
            parts.append(f"{timeline.axis}={timeline.axis.value(start)}")
        if address.as_of != timeline.address.as_of:
            parts.append(f"as-of={timeline.address.as_of}")
        found.append(("&" if address.mark else "#") * bool(parts) + "&".join(parts))
    return found


def stored_constants(address: Address) -> tuple[bytes, Origin]:
    """Return the Parquet file that a store has in force where the address says."""
    from ..store.history import open_store

    with open_store(address.path, address.as_of) as store:
        if store.axis is None:
            raise _nothing_in(store)
        moment = address.moment_along(store.axis)
        interval = store.in_force(moment)
        if interval is None and (first := next(store.starts_after(moment), None)) is not None:
            interval = store.in_force(first)
        if interval is None:
            raise _nothing_in(store)
        end = next(store.starts_after(interval.start), LATEST + 1)
        valid = Span(store.axis, interval.start, end - 1)
        origin = Origin(store.name, interval.payload, valid, interval.source, store.head)
        return store.content(interval.payload), origin


def window_in_force(address: Address) -> tuple[str, Span]:
    """Return the window that is in force where the address says, and until when it is."""
    folder = address.path
    axis, windows = _windows(folder)
    moment = address.moment_along(axis)

    def published(starts: Iterable[int]) -> Iterator[int]:
        return (start for start in starts if watch_folder.is_published(folder, windows[start]))

    later = published(start for start in windows if start > moment)
    earlier = published(start for start in reversed(windows) if start <= moment)
    if (start := next(chain(earlier, later), None)) is None:
        raise _no_window(folder)
    return join(folder, windows[start]), Span(axis, start, next(later, LATEST + 1) - 1)


def _windows(folder: str) -> tuple[Axis, dict[int, str]]:
    """Return the names of a watch's windows by their starts, in order. Some may be unfinished."""
    names = watch_folder.window_names(folder)
    if not names:
        raise _no_window(folder)
    axis = Axis.RUN if names[0].startswith("run-") else Axis.TIME
    return axis, {axis.moment(name.removeprefix("run-")): name for name in names}


def _no_window(folder: str) -> InputError:
    return InputError(f"{shown(folder)} has no window yet. Wait until ofcal watch writes one.")


def _is_watch_folder(path: str) -> bool:
    try:
        return bool(path) and watch_folder.is_watch_folder(path)
    except (OSError, ValueError):  # Whoever reads the path next says what is wrong with it.
        return False


def _nothing_in(store: Store) -> InputError:
    cause = f"as of version {store.head}, all are withdrawn" if store.head else "it is empty"
    return InputError(f"{store.name} has no constants: {cause}. Add some with ofcal publish.")
