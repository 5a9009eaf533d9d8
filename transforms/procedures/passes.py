"""A job as a sequence of passes over the events.

A procedure is a generator: it yields a `Pass`, is sent that pass's `CellSums`, and returns its
result. It never sees an event. `drive` runs one with any function that can make a pass.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Literal, TypeVar

from ...filtering.sums.cell_sums import Arrays, CellSums
from ...filtering.sums.request import Request, SumRequest
from ...schemas.events.batch import FAULTS
from ...schemas.keys import Keys

Result = TypeVar("Result")
#: The fate of the rows that ``--noise-select`` names.
NOISE_EVENTS = "noise_events"


@dataclass(frozen=True)
class Pass:
    """One pass over the events.

    Attributes
    ----------
    keys
        The cell that each row of `request` serves, in the sense of `Keys.match`.
    role
        The ``first`` pass counts every row of every cell, and fixes which events are selected. A
        ``seed`` pass goes before it, to find a flat start's first shapes or a cold start's
        constants, and its counts are not kept. A ``later`` pass needs only the selected events of
        its `keys`. A ``reselect`` pass is a later one with a threshold of its own, and needs all.
    share
        If not 0, only a first share of the input is to be read, ideally of this many rows. The
        tally of its sums says how many were not, as ``rows_left``.
    keeps_events
        Whether later passes follow a first one, for which a runner may keep the selected events.
    """

    keys: Keys
    request: SumRequest
    role: Literal["seed", "first", "later", "reselect"]
    share: int = 0
    keeps_events: bool = True


Procedure = Generator[Pass, CellSums, Result]


def drive(procedure: Procedure[Result], run: Callable[[Pass], CellSums]) -> Result:
    """Run a procedure to its end."""
    try:
        sums = [run(next(procedure))]
        while True:  # No name holds a pass or its sums for longer than they are needed.
            sums.append(run(procedure.send(sums.pop())))
    except StopIteration as stop:
        return stop.value


def keys_of(sums: CellSums) -> Keys:
    return Keys(sums.cell, sums.gain_phase)


def aligned(sums: CellSums, keys: Keys, request: SumRequest | None) -> Arrays:
    """Return the sums of a request with one row for each key. `sums` gives up its arrays."""
    if request is not None and not len(sums):
        return request.zeros(len(keys))
    found = keys_of(sums).find(keys)
    arrays = {}
    for name in list(sums.arrays):
        arrays[name] = sums.arrays.pop(name).take(found, axis=0)
        arrays[name][found < 0] = 0
    return arrays


def later_passes(
    keys: Keys,
    steps: Generator[Request, Arrays, Result],
    role: Literal["later", "reselect"] = "later",
    share: int = 0,
) -> Procedure[Result]:
    """Turn the requests of a procedure over arrays of cells into passes over keyed events."""
    try:
        rows, request = next(steps)
        while True:
            some = keys[rows]
            sums = [aligned((yield Pass(some, request, role, share)), some, request)]
            del request  # Hold on to neither, while the next pass is prepared and made.
            rows, request = steps.send(sums.pop())
    except StopIteration as stop:
        return stop.value


def unusable_rows(tally: Counter[str]) -> dict[str, int]:
    """Return the counts of the rows that the reading layer left out, by cause."""
    chosen = [cause for cause in ("deselected", NOISE_EVENTS) if tally[cause]]
    return {cause: tally[cause] for cause in (*chosen, "no_key", *FAULTS)}
