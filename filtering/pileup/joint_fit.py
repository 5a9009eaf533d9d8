"""The fit of several pulses where the columns differ from event to event.

That is so with a pulse model, with clipped samples, and for pulses that may come at any time. Two
steps alternate. The pulse model fits the event's own pulse to what the others leave of the record,
which finds its time. Then one linear fit about that time gives all amplitudes, chooses among
further pulses, and moves the others' delays to where their slopes point.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..ofc import whitener
from ..template.arrays import filled, quotient
from ..template.templates import Expected, Templates
from .arrays import ByRow
from .design import Columns, design_of, fit_design
from .measured import Fault, Measured
from .others import OtherPulses
from .stepwise import FREE, MODE, PULSE, TIME, Design

#: The most turns of the two steps. A fit has settled once another would move Q² by less than the
#: second number, and the amplitude by less than that share of its error. One that has not
#: by then mostly goes to and fro, and further turns would not help it.
MOST_TURNS, SETTLED = 8, 0.2
#: The most further pulses that are fitted at any time; the odds, before the data are seen, that a
#: record holds one more; and by how much it must lower Q², which noise does once in some thousands.
MOST_OTHERS, OTHER_ODDS, OTHER_Q2 = 3, 0.1, 20.0
#: Their spectrum is taken to have the own pulse's amplitude as its mean, or this many errors.
LEAST_MEAN = 10
#: Two pulses can hardly be told apart if the second raises the first one's error by the first
#: factor, and to over the second fraction. They are better left as one, with its high Q².
ERROR_GROWTH, LEAST_PRECISION = 5, 0.05
#: The first and the last decile of a Gaussian are this many times its RMS apart.
DECILES_APART = 2.56
#: A record is *empty* if its amplitude is within this many times the noise. Noise that is searched
#: for a pulse at twenty independent times reaches that in one record of a thousand.
STANDS_OUT = 4.0
#: A time is unusual if it is off the cell's median by a sample and this many distances between its
#: deciles.
UNUSUAL_TIME = 2.0
#: A pulse at such a time must stand out further: there are many more such times, and the dark
#: counts of a photosensor give its noise a tail.
STANDS_OUT_ANYWHERE = 5.0
# The first columns of the linear fit. The other pulses and their slopes follow.
_AMPLITUDE, _MOVED, _PEDESTAL, _OTHERS = range(4)


@dataclass(frozen=True)
class Events(ByRow):
    """Records (e, N) less their pedestal and with positive pulses, and their cells' rows (e,).

    The `clipped` samples (e, N) are not used. `shift` (e,) is the time by which a long record was
    moved earlier.
    """

    rows: np.ndarray
    records: np.ndarray
    clipped: np.ndarray
    shift: np.ndarray


class _Step(NamedTuple):
    """One linear fit of e events.

    Attributes
    ----------
    values
        (e, K): of its columns.
    of_others
        (e, N): what it ascribes to the other pulses that have a delay.
    left_out
        (e,): how much of the record, in units of the noise, its linear steps in time miss.
    """

    found: Measured
    values: np.ndarray
    of_others: np.ndarray
    left_out: np.ndarray


def may_hold_more(found: Measured) -> np.ndarray:
    """Return where Q² is high enough, and has the freedom, to be worth a search for a pulse."""
    return (found.q2 > np.maximum(found.ndf + OTHER_Q2 / 4, OTHER_Q2)) & (found.ndf > 2)


def fit_alone(pulses: Templates, events: Events) -> Measured:
    """Return the pulse model's fit of one pulse."""
    rows, lost = events.rows, events.clipped.sum(axis=1)
    found = Measured.of(pulses.fit(rows, events.records), pulses.ndf[rows])
    if len(some := np.flatnonzero(lost)):
        fitted = pulses.fit(rows[some], events.records[some], clipped=events.clipped[some])
        found[some] = Measured.of(fitted, pulses.ndf[rows[some]] - lost[some])
        found[found.ndf < 0] = Measured.blank(1)
    return found


def with_empty_at_usual_time(
    pulses: Templates, events: Events, found: Measured, noise: np.ndarray
) -> Measured:
    """Fit again where no pulse stands out, since a free time finds the noise's largest bump.

    `noise` (n,) is that of a small pulse's amplitude. Where the record holds little of the pulse,
    the fit's own error counts instead.
    """
    rows = events.rows
    error = np.where(found.fault == Fault.NONE, noise.take(rows), found.error)
    reach = UNUSUAL_TIME * np.ptp(pulses.typical, axis=1) + pulses.spacing
    unusual = abs(found.time - pulses.usual_time.take(rows)) > reach.take(rows)
    least = np.where(unusual & pulses.arrival.take(rows), STANDS_OUT_ANYWHERE, STANDS_OUT)
    some = np.flatnonzero(~(found.amplitude >= least * error))
    some = some[pulses.terms[rows[some]].any(axis=1) & ~events.clipped[some].any(axis=1)]
    if len(some):
        fitted = pulses.fit_at_usual_time(rows[some], events.records[some])
        found[some] = Measured.of(fitted, (pulses.ndf + pulses.timed)[rows[some]])
    return found


def with_sum_x2(pulses: Templates, events: Events, found: Measured) -> Measured:
    """Add Σx², the sum of squares of what one fitted pulse leaves in the samples used."""
    rows, time = events.rows, filled(found.time)
    expected = pulses.at(rows, filled(found.amplitude), time)
    linear = (time * ~pulses.arrival[rows])[:, None] * filled(expected.slope)
    pulse = found.amplitude[:, None] * (expected.shape + linear) + filled(found.pedestal)[:, None]
    return replace(found, sum_x2=((events.records - pulse) ** 2 * ~events.clipped).sum(axis=1))


@dataclass(frozen=True)
class JointFit:
    """The fits of n cells.

    Attributes
    ----------
    jitter
        (n,): the RMS of the times in cells with a fixed shape, or NaN.
    triggered
        (n, 2): the earliest and the latest time at which pulses came in the calibration.
    """

    pulses: Templates
    others: OtherPulses
    jitter: np.ndarray
    triggered: np.ndarray

    def among_crossings(self, events: Events, crossings: Columns) -> Measured:
        """Fit the pulse with those of the `crossings` (e, P, N) that the records call for.

        A free time would trade one pulse for its neighbour, so it is held to the times seen.
        """
        chosen = np.zeros(crossings.values.shape[:2])

        def turn(some: np.ndarray, last: Measured) -> tuple[Measured, np.ndarray]:
            own, choices = events[some], crossings.take(some)
            rest = own.records - np.einsum("ep,epi->ei", chosen[some], choices.values)
            first = fit_alone(self._within_seen, replace(own, records=rest))
            # At first the model may have found a neighbour.
            time = np.where(np.isnan(last.q2), self.pulses.usual_time[own.rows], first.time)
            step = self._linear_fit(own, replace(first, time=time), choices, held=True)
            new, chosen[some] = step.found, filled(step.values[:, -crossings.values.shape[1] :])
            still = abs(new.q2 - last.q2) < SETTLED
            still &= abs(new.amplitude - last.amplitude) < SETTLED * new.error
            return new, still | ~self.pulses.terms[own.rows].any(axis=1)

        found = _until_settled(turn, Measured.blank(len(chosen)))
        return replace(found, others=chosen, delays=np.full(chosen.shape, np.nan))

    def at_any_time(self, events: Events, alone: Measured) -> Measured:
        """Add other pulses to the fit of one `alone`, one by one and where they help most."""
        best = alone.with_places(MOST_OTHERS)
        if len(some := np.flatnonzero(self._is_misaligned(events.rows, alone.time))):
            best[some] = self._with_delays_fitted(events[some], alone[some]).with_places(
                MOST_OTHERS
            )
        some = np.arange(len(events.rows))
        for count in range(MOST_OTHERS):
            if not len(some := some[may_hold_more(best[some])]):
                break
            found = self._with_one_more(events[some], best[some].with_places(count))
            some, found = some[found.others[:, count] > 0], found[found.others[:, count] > 0]
            found = self._with_delays_fitted(events[some], found)
            better = (found.q2 < best.q2[some] - OTHER_Q2) & (found.ndf > 0)
            better &= (found.others > 0).all(axis=1)
            allowed = np.maximum(ERROR_GROWTH * best.error[some], LEAST_PRECISION * found.amplitude)
            better &= found.error < allowed
            better &= self._apart(events.rows[some], found.delays, found.time[:, None]).all(axis=1)
            some = some[better]
            best[some] = found[better].with_places(MOST_OTHERS)
        if len(some := np.flatnonzero(best.others[:, 0])):
            best[some] = self._with_triggered_first(events[some], best[some])
        return best

    def _with_one_more(self, events: Events, found: Measured) -> Measured:
        """Add the likeliest pulse among the trial delays. Its amplitude is 0 if there is none."""
        cells, cell_of = np.unique(events.rows, return_inverse=True)
        delays = self.others.trial_delays(cells)
        delays, shapes = delays[cell_of], self.others.shapes(cells, delays)[cell_of]
        apart = self._apart(events.rows, delays, np.column_stack([found.time, found.delays]))
        mean = np.fmax(abs(found.amplitude), LEAST_MEAN * found.error)[:, None]
        choices = Columns(PULSE, shapes, apart * OTHER_ODDS / delays.shape[1], mean)
        step = self._linear_fit(events, found, choices, most_steps=1)
        values = filled(step.values[:, -delays.shape[1] :])
        found = found.with_places(found.others.shape[1] + 1)
        found.delays[:, -1] = delays[np.arange(len(values)), values.argmax(axis=1)]
        found.others[:, -1] = values.max(axis=1)
        return found

    def _with_delays_fitted(self, events: Events, found: Measured) -> Measured:
        shapes = self.others.shapes(events.rows, found.delays)
        others = np.einsum("ep,epi->ei", found.others, shapes)

        def turn(some: np.ndarray, last: Measured) -> tuple[Measured, np.ndarray]:
            own = events[some]
            first = fit_alone(self.pulses, replace(own, records=own.records - others[some]))
            about = replace(first, others=last.others, delays=last.delays)
            misaligned = self._is_misaligned(own.rows, last.time)
            about[misaligned] = replace(last, fault=np.zeros_like(last.fault))[misaligned]
            step = self._linear_fit(own, about)
            others[some] = step.of_others
            return step.found, (step.left_out < SETTLED / 2) | (step.found.others <= 0).any(axis=1)

        return _until_settled(turn, found)

    def _with_triggered_first(self, events: Events, found: Measured) -> Measured:
        """Make the pulse that is closest to the times of triggered pulses the event's own.

        The fit begins with the largest pulse, which may well be one that followed.
        """
        every, (early, late) = np.arange(len(events.rows)), self.triggered[events.rows].T[..., None]
        times = np.column_stack([filled(found.time), found.delays])
        arrivals = times + events.shift[:, None]
        distance = filled(abs(arrivals - arrivals.clip(early, late)), np.inf)
        own = distance.argmin(axis=1)
        rivals = (distance == 0) & (times < times[every, own, None])
        found.fault[rivals.any(axis=1)] = Fault.AMBIGUOUS
        if len(some := np.flatnonzero(own)):
            place, design = own[some] - 1, self._design(events[some], found[some])[0]
            covariances = np.zeros((len(some), len(design.kinds), len(design.kinds)))
            fit_design(design, events.records[some], covariances=covariances)
            at, column = np.arange(len(some)), _OTHERS + place
            found.error[some] = (
                np.sqrt(covariances[at, column, column]) / design.lengths[at, column]
            )
            for first, rest in ((found.amplitude, found.others), (found.time, found.delays)):
                first[some], rest[some, place] = rest[some, place], filled(first[some])
        return found

    def _is_misaligned(self, rows: np.ndarray, time: np.ndarray) -> np.ndarray:
        """Return where another pulse has pulled a long record's bins off its own pulse.

        The template holds only at the times that it has seen in those bins. Beyond them the own
        pulse moves as the others do.
        """
        early, late = self.pulses.arrivals[rows, 1:3].T
        beyond = self.pulses.arrival[rows] & ((time < early) | (time > late))
        return self.others.averaged[rows] & beyond

    def _own_pulse(self, rows: np.ndarray, amplitude: np.ndarray, time: np.ndarray) -> Expected:
        misaligned = self._is_misaligned(rows, time)
        seen = np.where(misaligned, time.clip(*self.pulses.arrivals[rows, 1:3].T), time)
        expected = self.pulses.at(rows, amplitude, seen)
        if len(some := np.flatnonzero(misaligned)):
            there, here = (
                self.others.shapes(rows[some], t[some, None])[:, 0] for t in (time, seen)
            )
            expected.shape[some] += there - here
            expected.slope[some] = self.others.slopes(rows[some], time[some, None])[:, 0]
            rough = self.others.roughness(rows, time[:, None], (amplitude * misaligned)[:, None])
            return expected._replace(modes=np.hstack([expected.modes, rough]))
        return expected

    def _apart(self, rows: np.ndarray, times: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """Return which times (e, P) are more than half a sample from all that are taken (e, Q)."""
        distance = abs(times[:, :, None] - taken[:, None])
        return (distance < self.pulses.spacing[rows, None, None] / 2).sum(axis=2) == 0

    @cached_property
    def _within_seen(self) -> Templates:
        return replace(self.pulses, arrivals=self.pulses.arrivals[:, [1, 1, 2, 2]])

    @cached_property
    def _whiteners(self) -> np.ndarray:
        return whitener(self.pulses.covariance)[0]

    def _whiteners_of(self, events: Events) -> np.ndarray:
        """Return each event's whitener, for the samples that it has left."""
        whiteners, some = self._whiteners[events.rows], np.flatnonzero(events.clipped.any(axis=1))
        if len(some):
            lost = events.clipped[some, :, None] | events.clipped[some, None]
            covariance = self.pulses.covariance[events.rows[some]]
            apart = np.where(lost, np.eye(lost.shape[1]), covariance)
            whiteners[some] = np.where(lost, 0, whitener(apart)[0])
        return whiteners

    def _design(
        self, events: Events, about: Measured, choices: Columns | None = None, held: bool = False
    ) -> tuple[Design, list[Columns]]:
        """Return the linear fit `about` an amplitude and some times, and its columns.

        If the time is `held`, it is the first mode in a cell with `arrival`, and else a choice.
        """
        pulses, rows, others = self.pulses, events.rows, filled(about.others)
        amplitude = filled(about.amplitude)
        expected = self._own_pulse(rows, amplitude, filled(about.time))
        slope = np.where(pulses.timed[rows, None], expected.slope, 0)[:, None]
        arrival = pulses.arrival[rows, None, None]
        free = [
            expected.shape[:, None],
            slope * (not held),
            np.full(slope.shape, float(pulses.fitted.pedestal)),
            self.others.shapes(rows, about.delays),
            self.others.slopes(rows, about.delays),
        ]
        modes = [expected.modes]
        if held:
            spread = np.fmax(abs(amplitude), about.error) * self._time_spread[rows]
            modes.insert(0, arrival * spread[:, None, None] * slope)
        groups = [Columns(FREE, np.hstack(free)), Columns(MODE, np.hstack(modes))]
        groups += [Columns(MODE, self.others.modes(rows, about.delays, others))]
        groups += [Columns(TIME, ~arrival * slope, mean=self.jitter[rows, None])] * held
        groups += [] if choices is None else [choices]

        varied = pulses.variance_scale(rows[:, None], others).sum(axis=1) * pulses.variation[rows]
        inflation = expected.inflation + pulses.excess[rows] * varied
        whiteners = self._whiteners_of(events) / np.sqrt(inflation)[:, None, None]
        return design_of(whiteners, groups), groups

    @cached_property
    def _time_spread(self) -> np.ndarray:
        """The RMS (n,) of the arrival times, which is at least a hundredth of a sample."""
        deciles = np.ptp(self.pulses.typical, axis=1)
        return np.maximum(deciles / DECILES_APART, self.pulses.spacing / 100)

    def _linear_fit(
        self,
        events: Events,
        about: Measured,
        choices: Columns | None = None,
        held: bool = False,
        most_steps: int | None = None,
    ) -> _Step:
        """Fit the columns of `_design`, with any of the `choices` that are called for."""
        pulses, rows, places = self.pulses, events.rows, about.delays.shape[1]
        free = _OTHERS + 2 * places
        design, groups = self._design(events, about, choices, held)
        arrival, spread = pulses.arrival[rows], self._time_spread[rows]
        time, records = filled(about.time) * arrival, events.records
        if held:  # The mode's prior is about the usual time, not about this one.
            off = (time - pulses.usual_time[rows]) / spread
            records = records + off[:, None] * groups[1].values[:, 0]
        solution = fit_design(design, records, most_steps=most_steps)

        values = solution.values
        step = quotient(solution.shift if held else values[:, _MOVED], solution.amplitude)
        time += np.where(arrival, step.clip(-pulses.spacing[rows], pulses.spacing[rows]), step)
        if held:
            by_mode = pulses.usual_time[rows] + spread * values[:, free]
            time = np.where(arrival, by_mode, time)
        others, moved = np.split(values[:, _OTHERS:free], 2, axis=1)
        reach = np.diff(pulses.times[rows]).max(axis=1, keepdims=True) / 2
        is_pulse = design.kinds != MODE
        columns = np.hstack([group.values for group in groups if group.kind != MODE])
        left = events.records - np.einsum("ek,eki->ei", values[:, is_pulse], columns)
        found = Measured(
            amplitude=solution.amplitude,
            error=solution.error,
            time=np.where(pulses.timed[rows], time, np.nan),
            pedestal=np.where(pulses.fitted.pedestal, values[:, _PEDESTAL], np.nan),
            q2=solution.q2,
            ndf=solution.ndf,
            sum_x2=(left**2 * ~events.clipped).sum(axis=1),
            fault=np.where(np.isnan(solution.q2), Fault.FIT_FAILED, about.fault),
            others=others,
            delays=about.delays + quotient(moved, others, 0).clip(-reach, reach),
        )
        if held:  # The search was held too, so it is no fault that it reached its end.
            found.fault[np.isfinite(found.q2) & (found.fault != Fault.TOO_HIGH)] = Fault.NONE
        # A step of δτ leaves out about A·T″·δτ², and |T″| is about |T′|²/|T|.
        shapes = np.append(_AMPLITUDE, _OTHERS + np.arange(places))
        slopes, white = np.append(_MOVED, shapes[1:] + places), abs(values * design.lengths)
        iterated = np.column_stack([arrival, np.ones((len(rows), places), bool)])
        left_out = quotient(white[:, slopes] ** 2 * iterated, white[:, shapes], 0).sum(axis=1)
        of_others = np.einsum("ek,eki->ei", values[:, _OTHERS:free], groups[0].values[:, _OTHERS:])
        their_modes = slice(free + groups[1].values.shape[1], (design.kinds <= MODE).sum())
        of_others += np.einsum("ek,eki->ei", values[:, their_modes], groups[2].values)
        return _Step(found, values, of_others, left_out)


def _until_settled(
    turn: Callable[[np.ndarray, Measured], tuple[Measured, np.ndarray]], found: Measured
) -> Measured:
    """Give the events turns. Each returns the new fits of some, and which have settled."""
    some = np.arange(len(found.q2))
    for _ in range(MOST_TURNS):
        if not len(some):
            break
        found[some], settled = turn(some, found[some])
        some = some[~settled & np.isfinite(found.q2[some])]
    return found
