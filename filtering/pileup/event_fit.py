"""Fits whose columns differ from event to event: through saturation, with a pulse model, and of
second pulses at any time.

Each step is linear, and is taken by the compiled `Design.fit`. The arrival times move to where
their derivatives' columns point, as in Gauss's and Newton's method.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..ofc import whitener
from .design import Columns, Solution, design_of, fit_design
from .pulses import Pulses
from .stepwise import FREE, MODE, PULSE, TIME

#: The most steps of one fit. It has settled once Q² moves by less than the second number, and the
#: amplitude by less than that share of its error.
MOST_STEPS, SETTLED = 8, 0.2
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
        numbers = {field.name: np.full(events, np.nan) for field in fields(cls)}
        lists = {"others": np.zeros((events, places)), "delays": np.full((events, places), np.nan)}
        return cls(**numbers | lists)

    @property
    def may_hold_more(self) -> np.ndarray:
        """Where Q² is high enough, and has the freedom, to be worth a search for another pulse."""
        return (self.q2 > np.maximum(self.ndf + OTHER_Q2 / 4, OTHER_Q2)) & (self.ndf > 2)

    def with_places(self, places: int) -> Measured:
        """Return this with the places for other pulses cut or filled up to so many."""
        spare = ((0, 0), (0, max(places - self.others.shape[1], 0)))
        others, delays = (
            np.pad(self.others, spare),
            np.pad(self.delays, spare, constant_values=np.nan),
        )
        return replace(self, others=others[:, :places], delays=delays[:, :places])


@dataclass
class _Events(_Rows):
    rows: np.ndarray
    records: np.ndarray
    whiteners: np.ndarray


def _repeat(
    step: Callable[[np.ndarray, Measured], Measured], found: Measured, moves: np.ndarray
) -> Measured:
    """Step all events once, and those whose fit `moves` until it has settled."""
    some = np.arange(len(moves))
    for _ in range(MOST_STEPS):
        last = found[some]
        found[some] = new = step(some, last)
        still = abs(new.q2 - last.q2) < SETTLED
        still &= abs(new.amplitude - last.amplitude) < SETTLED * new.error
        if not len(some := some[moves[some] & ~still & np.isfinite(new.q2)]):
            break
    return found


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
        return self._settled(events, self.by_model(rows, records))

    def among(
        self, rows: np.ndarray, records: np.ndarray, clipped: np.ndarray, others: Columns
    ) -> Measured:
        """Fit the pulse with those of some `others` (e, P, N) that the records call for."""
        events = self._events(rows, records, clipped)
        found, chosen = self.by_model(rows, records), np.zeros_like(others.values[:, :, 0])
        found.time = self.pulses.usual_time[0][rows]  # The model may have found a neighbour.

        def step(some: np.ndarray, last: Measured) -> Measured:
            new, solution = self._step(events[some], last, others.take(some), doubt_time=True)
            chosen[some] = np.nan_to_num(solution.values[:, -chosen.shape[1] :])
            return new

        found = _repeat(step, found, self.pulses.modelled[rows])
        return replace(found, others=chosen, delays=np.full(chosen.shape, np.nan))

    @np.errstate(all="ignore")
    def at_any_time(self, rows: np.ndarray, records: np.ndarray, clipped: np.ndarray) -> Measured:
        """Fit the pulse with others, which are added one by one where they help most."""
        events = self._events(rows, records, clipped)
        best = self._settled(events, self.by_model(rows, records)).with_places(MOST_OTHERS)
        cells, cell_of = np.unique(rows, return_inverse=True)
        delays = self.pulses.trial_delays(cells)
        trials, some = self.pulses.delayed(cells, delays), np.arange(len(rows))
        for place in range(MOST_OTHERS):
            if not len(some := some[best.may_hold_more[some]]):
                break
            found, tried = best[some].with_places(place), delays[cell_of[some]]
            apart = self._apart(rows[some], tried, np.column_stack([found.time, found.delays]))
            mean = np.fmax(abs(found.amplitude), 10 * found.error)[:, None]
            others = Columns(
                PULSE, trials[cell_of[some]], apart * OTHER_ODDS / tried.shape[1], mean
            )
            _, solution = self._step(events[some], found, others, most_steps=1)
            values = np.nan_to_num(solution.values[:, -tried.shape[1] :])
            found = found.with_places(place + 1)
            found.delays[:, place] = tried[np.arange(len(some)), values.argmax(axis=1)]
            found.others[:, place] = values.max(axis=1)
            some, found = some[values.any(axis=1)], found[values.any(axis=1)]
            if len(some):
                found = self._settled(events[some], found)
                better = (found.q2 < best.q2[some] - OTHER_Q2) & (found.ndf > 0)
                better &= (found.others > 0).all(axis=1)
                # Pulses that can hardly be told apart are better left as one, with its high Q².
                better &= found.error < np.maximum(5 * best.error[some], found.amplitude / 20)
                better &= self._apart(rows[some], found.delays, found.time[:, None]).all(axis=1)
                some = some[better]
                best[some] = found[better].with_places(MOST_OTHERS)
        return best

    def _apart(self, rows: np.ndarray, times: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """Return which times (e, P) are more than half a sample from all that are taken (e, Q)."""
        distance = abs(times[:, :, None] - taken[:, None])
        return (distance < self.pulses.spacing[rows, None, None] / 2).sum(axis=2) == 0

    def _events(self, rows: np.ndarray, records: np.ndarray, clipped: np.ndarray) -> _Events:
        """Give each event the whitener of the samples that it has left."""
        whiteners, some = self._whiteners[rows], np.flatnonzero(clipped.any(axis=1))
        if len(some):
            lost = clipped[some, :, None] | clipped[some, None]
            apart = np.where(lost, np.eye(records.shape[1]), self.covariance[rows[some]])
            whiteners[some] = np.where(lost, 0, whitener(apart)[0])
        return _Events(rows, records, whiteners)

    def by_model(self, rows: np.ndarray, records: np.ndarray) -> Measured:
        """Return the model's own fit of one pulse, which searches for the arrival time, or NaN."""
        found, models = Measured.blank(len(rows)), self.pulses.templates
        if models is None:
            return found
        amplitude, time, pedestal, q2, error = models.fit(rows, records)[:5]
        fitted = {"amplitude": amplitude, "error": error, "time": time, "pedestal": pedestal}
        return replace(found, q2=q2, ndf=models.ndf[rows].astype(float), **fitted)

    def _settled(self, events: _Events, found: Measured) -> Measured:
        moves = self.pulses.modelled[events.rows] | np.isfinite(found.delays).any(axis=1)
        return _repeat(lambda some, last: self._step(events[some], last)[0], found, moves)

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

        Among crossings, a free time would trade one pulse for its neighbour. So with `doubt_time`
        it is held to the times that an `arrival` model has seen, and else is one of the choices.
        """
        pulses, rows, fit = self.pulses, events.rows, self.pulses.cells.fit
        amplitude, time = np.nan_to_num(last.amplitude), np.nan_to_num(last.time)
        shape, slope, modes, excess = pulses.own(rows, amplitude, time)
        arrival, spacing = pulses.arrival[rows], pulses.spacing[rows, None]
        free_time, held_time = (arrival | fit.time) & (not doubt_time), arrival & doubt_time
        centre, spread = (part[rows] for part in pulses.usual_time)
        scale = np.where(held_time, np.fmax(abs(amplitude), last.error), 0)
        held = np.where(held_time[:, None], scale[:, None] * slope, 0)
        records = events.records + (time - centre)[:, None] * held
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
        modes = [
            (spread[:, None] * held)[:, None],
            modes * amplitude[:, None, None],
            varied.reshape(len(rows), -1, shape.shape[1]),
        ]
        groups = [
            Columns(FREE, np.concatenate(free, axis=1)),
            Columns(MODE, np.concatenate(modes, axis=1)),
            Columns(
                TIME,
                np.where(fit.time & ~(free_time | arrival)[:, None], slope, 0)[:, None],
                mean=np.nan,
            ),
            *([] if choices is None else [choices]),
        ]
        inflation = 1 + excess * (amplitude**2 + (sizes**2).sum(axis=1))
        whiteners = events.whiteners / np.sqrt(inflation)[:, None, None]
        solution = fit_design(design_of(whiteners, groups), records, most_steps=most_steps)

        values = solution.values
        moved = np.where(free_time, values[:, 1], solution.shift) / solution.amplitude
        moved = np.where(held_time, centre + spread * values[:, 3 + 2 * places] - time, moved)
        if pulses.templates is not None:
            earliest, *_, latest = pulses.templates.arrivals[rows].T
            stepped = time + np.nan_to_num(moved).clip(-spacing[:, 0], spacing[:, 0])
            moved = np.where(arrival, stepped.clip(earliest, latest), moved)
        others, shifts = values[:, 3 : 3 + places], values[:, 3 + places : 3 + 2 * places]
        widest = np.diff(pulses.times[rows]).max(axis=1, keepdims=True)
        delays = last.delays + np.nan_to_num(shifts / others).clip(-widest / 2, widest / 2)

        columns = np.concatenate([g.values for g in groups if g.kind != MODE], axis=1)
        is_pulse = np.concatenate([[g.kind != MODE] * g.values.shape[1] for g in groups])
        left = events.records - np.einsum("ek,eki->ei", values[:, is_pulse > 0], columns)
        sum_x2 = (left**2 * (np.einsum("eii->ei", whiteners) != 0)).sum(axis=1)
        pedestal = values[:, 2] if fit.pedestal else np.full(len(rows), np.nan)
        fitted = (solution.amplitude, solution.error, moved, pedestal, solution.q2, solution.ndf)
        return Measured(*fitted, sum_x2, others, delays), solution
