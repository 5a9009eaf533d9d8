"""Fits whose columns differ from event to event: through saturation, with a pulse model, and of
second pulses at any time.

Each step is linear, and is taken by the compiled `Design.fit`. The arrival times move to where
their derivatives' columns point, as in Gauss's and Newton's method.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..ofc import whitener
from .design import Columns, Design, Solution
from .pulses import Pulses
from .stepwise import FREE, MODE, PULSE, TIME

#: The steps in which a model's time and amplitude settle.
STEPS = 5
#: The most further pulses that are fitted at any time; the odds, before the data are seen, that a
#: record holds one more; and by how much it must lower Q² once its time is fitted.
MOST_OTHERS, OTHER_ODDS, OTHER_Q2 = 3, 0.1, 20.0


class _Rows:
    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, f.name)[rows] for f in fields(self)))  # type: ignore[arg-type]

    def __setitem__(self, rows: Any, other: Self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            getattr(self, field.name)[rows] = getattr(other, field.name)


@dataclass
class Measured(_Rows):
    """What was found in e events; NaN for what was not.

    Attributes
    ----------
    pedestal
        What is fitted beyond the stated one, with the sign of the pulses.
    others, delays
        (e, P): the amplitudes of other pulses, 0 in free places, and their times.
    """

    amplitude: np.ndarray
    error: np.ndarray
    time: np.ndarray
    pedestal: np.ndarray
    q2: np.ndarray
    ndf: np.ndarray
    sum_x2: np.ndarray
    others: np.ndarray
    delays: np.ndarray

    @classmethod
    def blank(cls, events: int, places: int = 0) -> Measured:
        numbers = np.full((7, events), np.nan)
        return cls(*numbers, np.zeros((events, places)), np.full((events, places), np.nan))


@dataclass
class _Events(_Rows):
    rows: np.ndarray
    records: np.ndarray
    whiteners: np.ndarray


@dataclass(frozen=True)
class EventFit:
    """Fits records of n cells, whose noise has the `covariance` (n, N, N).

    Records (e, N) have lost their pedestal and are positive. Their `clipped` samples are not used.
    """

    pulses: Pulses
    covariance: np.ndarray

    @cached_property
    def _whiteners(self) -> np.ndarray:
        return whitener(self.covariance)[0]

    def alone(self, rows: np.ndarray, records: np.ndarray, clipped: np.ndarray) -> Measured:
        """Fit one pulse."""
        events = self._events(rows, records, clipped)
        return self._settled(events, self._start(events, 0))

    def among(
        self, rows: np.ndarray, records: np.ndarray, clipped: np.ndarray, others: Columns
    ) -> Measured:
        """Fit the pulse with those of some `others` (e, P, N) that the records call for."""
        events = self._events(rows, records, clipped)
        found = self._start(events, 0)
        for _ in range(STEPS if self.pulses.modelled[rows].any() else 1):
            found, solution = self._step(events, found, others, doubt_time=True)
        chosen = solution.values[:, -others.values.shape[1] :]  # type: ignore[reportPossiblyUnbound]
        return replace(found, others=np.nan_to_num(chosen), delays=np.full(chosen.shape, np.nan))

    @np.errstate(all="ignore")
    def at_any_time(self, rows: np.ndarray, records: np.ndarray, clipped: np.ndarray) -> Measured:
        """Fit the pulse with others, which are added one by one where they help most."""
        events = self._events(rows, records, clipped)
        best = self._settled(events, self._start(events, MOST_OTHERS))
        cells, cell_of = np.unique(rows, return_inverse=True)
        delays = self.pulses.trial_delays(cells)
        trials, some = self.pulses.delayed(cells, delays), np.flatnonzero(best.ndf > 2)
        for place in range(MOST_OTHERS):
            if not len(some):
                break
            found, tried = best[some], delays[cell_of[some]]
            apart = self._apart(rows[some], tried, np.column_stack([found.time, found.delays]))
            mean = np.fmax(abs(found.amplitude), 10 * found.error)[:, None]
            others = Columns(
                PULSE, trials[cell_of[some]], apart * OTHER_ODDS / tried.shape[1], mean
            )
            _, solution = self._step(events[some], found, others, most_steps=1)
            values = np.nan_to_num(solution.values[:, -tried.shape[1] :])
            found.delays[:, place] = tried[np.arange(len(some)), values.argmax(axis=1)]
            found.others[:, place] = values.max(axis=1)
            some, found = some[values.any(axis=1)], found[values.any(axis=1)]
            if len(some):
                found = self._settled(events[some], found)
                taken = found.delays[:, : place + 1]
                better = (found.q2 < best.q2[some] - OTHER_Q2) & (found.ndf > 0)
                better &= (found.others[:, : place + 1] > 0).all(axis=1)
                better &= self._apart(rows[some], taken, found.time[:, None]).all(axis=1)
                some = some[better]
                best[some] = found[better]
        return best

    def _apart(self, rows: np.ndarray, times: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """Return which times (e, P) are more than half a sample from all that are taken (e, Q)."""
        distance = abs(times[:, :, None] - taken[:, None])
        return ~(distance < self.pulses.spacing[rows, None, None] / 2).any(axis=2)

    def _events(self, rows: np.ndarray, records: np.ndarray, clipped: np.ndarray) -> _Events:
        """Give each event the whitener of the samples that it has left."""
        whiteners, some = self._whiteners[rows], np.flatnonzero(clipped.any(axis=1))
        if len(some):
            lost = clipped[some, :, None] | clipped[some, None]
            apart = np.where(lost, np.eye(records.shape[1]), self.covariance[rows[some]])
            whiteners[some] = np.where(lost, 0, whitener(apart)[0])
        return _Events(rows, records, whiteners)

    def _start(self, events: _Events, places: int) -> Measured:
        """Begin at the plain fit of the model, which searches for the arrival time."""
        found = Measured.blank(len(events.rows), places)
        if self.pulses.templates is not None:
            first = self.pulses.templates.fit(events.rows, events.records)
            found.amplitude, found.time = first.amplitude, first.time
        return found

    def _settled(self, events: _Events, found: Measured) -> Measured:
        moves = self.pulses.modelled[events.rows].any() or np.isfinite(found.delays).any()
        for _ in range(STEPS if moves else 1):
            found, _ = self._step(events, found)
        return found

    @np.errstate(all="ignore")
    def _step(
        self,
        events: _Events,
        last: Measured,
        choices: Columns | None = None,
        doubt_time: bool = False,
        most_steps: int | None = None,
    ) -> tuple[Measured, Solution]:
        """Fit about the `last` amplitude and times, with any of the `choices` that are called for.

        With `doubt_time`, the time of a cell without `arrival` is one of the choices.
        """
        pulses, rows, fit = self.pulses, events.rows, self.pulses.cells.fit
        amplitude, time = np.nan_to_num(last.amplitude), np.nan_to_num(last.time)
        shape, slope, modes, excess = pulses.own(rows, amplitude, time)
        arrival, spacing = pulses.arrival[rows], pulses.spacing[rows, None]
        free_time = arrival | (fit.time and not doubt_time)
        places, nudge = last.delays.shape[1], spacing / 4
        late, early = (pulses.delayed(rows, last.delays + d) for d in (nudge, -nudge))
        free = [
            shape[:, None],
            np.where(free_time[:, None], slope, 0)[:, None],
            np.full_like(shape, fit.pedestal)[:, None],
            pulses.delayed(rows, last.delays),
            (late - early) / (2 * nudge[:, :, None]),
        ]
        sizes = np.nan_to_num(last.others)
        varied = pulses.delayed_modes(rows, last.delays) * sizes[:, :, None, None]
        modes = [modes * amplitude[:, None, None], varied.reshape(len(rows), -1, shape.shape[1])]
        groups = [
            Columns(FREE, np.concatenate(free, axis=1)),
            Columns(MODE, np.concatenate(modes, axis=1)),
            Columns(TIME, np.where(fit.time & ~free_time[:, None], slope, 0)[:, None]),
            *([] if choices is None else [choices]),
        ]
        inflation = 1 + excess * (amplitude**2 + (sizes**2).sum(axis=1))
        whiteners = events.whiteners / np.sqrt(inflation)[:, None, None]
        solution = Design.of(whiteners, groups).fit(events.records, most_steps=most_steps)

        values = solution.values
        moved = np.where(free_time, values[:, 1], solution.shift) / solution.amplitude
        if pulses.templates is not None:
            earliest, *_, latest = pulses.templates.arrivals[rows].T
            stepped = time + np.nan_to_num(moved).clip(-spacing[:, 0], spacing[:, 0])
            moved = np.where(arrival, stepped.clip(earliest, latest), moved)
        others, shifts = values[:, 3 : 3 + places], values[:, 3 + places : 3 + 2 * places]
        widest = np.diff(pulses.times[rows]).max(axis=1, keepdims=True)
        delays = last.delays + np.nan_to_num(shifts / others).clip(-widest / 2, widest / 2)

        columns = np.nan_to_num(np.concatenate([group.values for group in groups], axis=1))
        is_pulse = np.concatenate([[g.kind != MODE] * g.values.shape[1] for g in groups])
        left = events.records - np.einsum("ek,eki->ei", values * is_pulse, columns)
        sum_x2 = (left**2 * (np.einsum("eii->ei", whiteners) != 0)).sum(axis=1)
        pedestal = values[:, 2] if fit.pedestal else np.full(len(rows), np.nan)
        fitted = (solution.amplitude, solution.error, moved, pedestal, solution.q2, solution.ndf)
        return Measured(*fitted, sum_x2, others, delays), solution
