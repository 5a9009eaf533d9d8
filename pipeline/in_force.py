"""Giving each event the constants of its own run or time, for ``reconstruct``.

Conditions are a sequence of *sets*. Plain files are one set. A store or a watch folder has a set
for each interval of validity, and a set is only read once an event needs it.
"""

from __future__ import annotations

import socket
import threading
from collections import Counter, OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ..filtering.settings import Settings
from ..schemas.conditions.coverage import UNKNOWN, coverage_by_file, moments
from ..schemas.conditions.raw import Origin
from ..schemas.conditions.table import Conditions
from ..schemas.conditions.timeline import Timeline, address_of, stored_constants, window_in_force
from ..schemas.errors import InputError, OfcalError
from ..schemas.events.batch import EventBatch, ReadOptions, Reduction
from ..schemas.events.plan import Plan
from ..schemas.parsing.selection import Slice
from ..schemas.storage.access import create_file
from ..schemas.storage.listing import EventFile
from ..schemas.storage.urls import absolute, join
from ..schemas.store.address import shown
from ..schemas.validity import LATEST, Axis, Span
from ..transforms.procedures.front_end import reading_options
from ..transforms.procedures.reconstruction import Choices, Reconstructor
from .inputs import Inputs, fitted_to, require_events

#: Sets stay in a worker's memory until they have this many rows together, at about 2 kB a row.
_ROWS_IN_MEMORY = 500_000
_NO_MOMENT = "no_moment"


@dataclass(frozen=True)
class _Applied:
    """One set, ready for events."""

    front_end: Reduction | None
    reconstructor: Reconstructor


@dataclass(frozen=True)
class Sets:
    """What a worker needs to reconstruct any event. It holds plain values, and threads share it.

    Attributes
    ----------
    inputs, settings
        As the user gave them, since each set has its own options to take over.
    work
        The plan, for records as they are stored: each set has its own front end.
    paths
        The conditions of each set, by its number.
    axis, starts
        The moment from which each set serves. `axis` is empty if there is no choice.
    limits
        The (axis, first, last) outside which some of the conditions are not valid.
    samples, fits_pedestal
        What all sets must agree on: their ``--samples``, and whether the output has a pedestal.
    hashes
        Those of each set's files, as they were first read.
    """

    inputs: Inputs
    settings: Settings
    choices: Choices
    work: Plan
    paths: dict[int, list[str]]
    axis: str
    starts: np.ndarray
    limits: list[tuple[str, int, int]]
    samples: Slice | None
    fits_pedestal: bool
    hashes: dict[int, list[str]] = field(default_factory=dict)
    #: The origins and the warnings of the sets that this process has read.
    read: dict[int, tuple[Sequence[Origin], list[str]]] = field(default_factory=dict, init=False)
    _ready: OrderedDict[int, _Applied] = field(default_factory=OrderedDict, init=False)
    _lock: threading.Lock = field(default_factory=threading.Lock, init=False)

    def __call__(self, batch: EventBatch) -> tuple[list[pa.Table], np.ndarray | None, Counter[str]]:
        """Return each set's results, the order of rows that restores the batch, and counts."""
        counts, extras = self._outside(batch), batch.extras or {}
        first = last = len(self.starts) - 1
        if self.axis and (column := extras.get(Axis(self.axis).column)) is not None:
            at = moments(column)
            first, last = self._numbers(np.array([at.min(), at.max()])).tolist()
            counts[_NO_MOMENT] = column.null_count
        else:
            at, counts[_NO_MOMENT] = np.zeros(0), len(batch)
        if first == last:
            return [self._table(first, batch, counts)], None, counts

        numbers = self._numbers(at)
        order = np.argsort(numbers, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        tables = [self._table(int(numbers[rows[0]]), batch.take(rows), counts) for rows in groups]
        counts.update(batch.reading_counts())
        counts["rows_read"] -= len(batch)  # Each group has counted its own.
        return tables, np.argsort(order, kind="stable"), counts

    def open(self, number: int) -> tuple[Conditions, Settings, Reduction | None]:
        """Read a set, check it against its hashes, and fit it to the events."""
        if number not in self.paths:
            raise OfcalError(
                "Some events lie outside the runs or times that their file's footer lists, so the "
                "workers were not given their constants. Write the file again."
            )
        try:
            opened = replace(self.inputs, conditions=self.paths[number]).open(self.settings)
        except InputError as error:
            if number in self.hashes and number not in self.read:
                raise OfcalError(
                    f"The worker on {socket.gethostname()} cannot read the conditions that the "
                    f"driver has read. {error} All hosts must see them under the same name."
                ) from None
            raise
        return self.fitted(number, *opened)

    def fitted(
        self, number: int, inputs: Inputs, conditions: Conditions, settings: Settings
    ) -> tuple[Conditions, Settings, Reduction | None]:
        """The rest of `open`, for a set that has been read."""
        found = [origin.sha256 for origin in conditions.origins]
        if self.hashes.setdefault(number, found) != found:
            raise OfcalError(
                f"{conditions.name}: on {socket.gethostname()} these are not the constants that "
                f"the job began with (SHA-256 {_short(found)}, not {_short(self.hashes[number])}). "
                "Nothing was written. Give every host the same files, and run again."
            )
        stored = self.work.options
        front = reading_options(stored, conditions).front_end
        size = front.n_samples if front else stored.n_samples
        if inputs.options.samples != self.samples or (front and front.n_in != stored.n_samples):
            raise _apart(conditions, "is for other samples of the record")
        work = replace(self.work, options=replace(stored, n_samples=size))
        conditions, settings = fitted_to(conditions, settings, work)
        if settings.fitted.pedestal != self.fits_pedestal:
            raise _apart(conditions, f"was made with --fit {settings.fit}, and has other columns")
        self.read[number] = conditions.origins, conditions.warnings
        return conditions, settings, front

    def applied(
        self, number: int, opened: tuple[Conditions, Settings, Reduction | None] | None = None
    ) -> _Applied:
        with self._lock:
            if number not in self._ready:
                conditions, settings, front = opened or self.open(number)
                while len(self._ready) >= max(_ROWS_IN_MEMORY // len(conditions), 2):
                    self._ready.popitem(last=False)
                reconstructor = Reconstructor(conditions, settings, self.choices)
                self._ready[number] = _Applied(front, reconstructor)
            self._ready.move_to_end(number)
            return self._ready[number]

    def _numbers(self, at: np.ndarray) -> np.ndarray:
        """The first set also serves earlier events, and the last those of an `UNKNOWN` moment."""
        return (np.searchsorted(self.starts, at, side="right") - 1).clip(min=0)

    def _table(self, number: int, batch: EventBatch, counts: Counter[str]) -> pa.Table:
        applied = self.applied(number)
        batch = applied.front_end(batch) if applied.front_end else batch
        columns, found = applied.reconstructor(batch)
        counts.update(found)
        counts[f"set {number}"] += len(batch)
        return pa.table(columns)

    def _outside(self, batch: EventBatch) -> Counter[str]:
        counts = Counter[str]()
        for number, (axis, first, last) in enumerate(self.limits):
            if (column := (batch.extras or {}).get(Axis(axis).column)) is not None:
                at = moments(column)
                outside = at < first if last == LATEST else (at < first) | (at > last)
                counts[f"outside {number}"] = int(np.count_nonzero(outside & (at != UNKNOWN)))
        return counts


@dataclass(frozen=True)
class InForce:
    """The driver's view of a reconstruction's conditions.

    Attributes
    ----------
    conditions, settings, work
        Those of the first events.
    limited
        For each of `Sets.limits`, the conditions' name and their validity.
    """

    sets: Sets
    timeline: Timeline | None
    conditions: Conditions
    settings: Settings
    work: Plan
    limited: list[tuple[str, Span]]
    first: tuple[int, Reduction | None]

    @classmethod
    def open(
        cls, inputs: Inputs, files: Sequence[EventFile], settings: Settings, choices: Choices
    ) -> InForce:
        timeline, paths = _sets_of(inputs.conditions)
        number = timeline.index_for(files, inputs.options) if timeline else 0
        adopted, conditions, theirs = replace(inputs, conditions=paths[number]).open(settings)
        work = adopted.plan(files, conditions)
        require_events(work, adopted)

        limited = [(origin.name, origin.valid) for origin in conditions.origins if origin.valid]
        if timeline:  # It changes with the events, so only its very start limits it.
            own, start = shown(timeline.address.path), timeline.starts[number]
            limited = [(n, v) for n, v in limited if not (n.startswith(own) and v.first == start)]
            limited.append((own, Span(timeline.axis, timeline.starts[0])))
        sets = Sets(
            replace(inputs, events=(), conditions=()),
            settings,
            choices,
            replace(work, pieces=work.pieces[:1], options=_as_stored(work.options)),
            paths,
            str(timeline.axis) if timeline and timeline.starts[1:] else "",
            np.array(timeline.starts if timeline else [0]),
            [(str(valid.axis), valid.first, valid.last) for _, valid in limited],
            adopted.options.samples,
            theirs.fit is not None and theirs.fitted.pedestal,
        )
        conditions, theirs, front = sets.fitted(number, adopted, conditions, theirs)
        return cls(sets, timeline, conditions, theirs, work, limited, (number, front))

    def for_workers(self, scratch: str | None) -> Sets:
        """Return the sets for workers in this process or, with a `scratch` folder, elsewhere.

        Workers elsewhere get the hashes of all that they will read, and a store's payloads as
        files. So they need no access to a database, and never see its password.
        """
        sets, (number, front) = self.sets, self.first
        if scratch is None:
            sets.applied(number, (self.conditions, self.settings, front))
            return sets
        needed = {number, len(sets.starts) - 1}
        if self.timeline and sets.axis:
            axis, index = self.timeline.axis, self.timeline.index
            for file in coverage_by_file(self.work.pieces, self.work.options, [axis]):
                for span in file.spans:
                    needed.update(range(index(span.first), index(span.last) + 1))
        for other in needed - {number}:
            sets.open(other)
        paths = {n: [_staged(path, scratch) for path in sets.paths[n]] for n in needed}
        return replace(sets, paths=paths)

    def used(self, counts: Mapping[str, int]) -> list[Origin]:
        """Return the files and payloads that served any event, in the order of their validity."""
        origins = (one for n in self._numbers_used(counts) for one in self.sets.read[n][0])
        return list(dict.fromkeys(origins))

    def warnings(self, counts: Mapping[str, int]) -> list[str]:
        warnings = [text for n in self._numbers_used(counts) for text in self.sets.read[n][1]]
        for number, (name, valid) in enumerate(self.limited):
            if rows := counts.get(f"outside {number}"):
                warnings.append(
                    f"{rows:,} rows lie outside the validity of {name}, which is {valid}. They "
                    "were reconstructed with it all the same, and their amplitudes may be wrong. "
                    f"Give constants that are for their {valid.axis}."
                )
        if self.timeline and self.sets.axis and (rows := counts.get(_NO_MOMENT)):
            name, axis = shown(self.timeline.address.path), self.timeline.axis
            warnings.append(
                f"{rows:,} rows have no {axis.column}, so they got the newest constants of {name}. "
                f"Name the column with --column {axis.column}=NAME, or choose the constants with "
                f"--conditions '{name}#{axis}={axis.value(self.timeline.starts[0])}'."
            )
        return list(dict.fromkeys(warnings))

    def _numbers_used(self, counts: Mapping[str, int]) -> list[int]:
        return [n for n in sorted(self.sets.read) if counts.get(f"set {n}")] or [self.first[0]]


def _sets_of(paths: Sequence[str]) -> tuple[Timeline | None, dict[int, list[str]]]:
    """Return the timeline among some conditions, if there is one, and the paths of each set."""
    fixed, timelines = [], {}
    for position, path in enumerate(paths):
        address = address_of(path)
        if address and address.at is None:
            timelines[position] = Timeline.of(address)
        elif address and address.is_store:
            address = Timeline.of(address).address  # Others may publish while this job runs.
        fixed.append(str(address) if address else absolute(path))
    if not timelines:
        return None, {0: fixed}
    (position, timeline), *others = timelines.items()
    if others:
        raise InputError(
            "Only one of the conditions can change from run to run. Choose the constants of the "
            "other, as in --conditions 'k.db#run=12'."
        )
    before, after = fixed[:position], fixed[position + 1 :]
    numbers = range(len(timeline.starts))
    return timeline, {n: [*before, str(timeline.address_at(n)), *after] for n in numbers}


def _staged(path: str, scratch: str) -> str:
    """Return a plain file or folder for any conditions, copying a store's payload to `scratch`."""
    if (address := address_of(path)) is None:
        return path
    if not address.is_store:
        return absolute(window_in_force(address)[0])
    content, origin = stored_constants(address)
    with create_file(staged := join(scratch, f"{origin.sha256}.parquet")) as file:
        file.write(content)
    return staged


def _as_stored(options: ReadOptions) -> ReadOptions:
    if (front := options.front_end) is None:
        return options
    return replace(options, front_end=None, n_samples=front.n_in, whole=True)


def _apart(conditions: Conditions, why: str) -> InputError:
    return InputError(
        f"{conditions.name} {why}, unlike the constants of the first events. Reconstruct the runs "
        "that it serves apart: ofcal history shows them."
    )


def _short(hashes: Sequence[str]) -> str:
    return "+".join(sha256[:12] for sha256 in hashes)
