"""The multi-pulse fit: each record's own amplitude, beside the other pulses that it holds."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..cells import Cells
from ..ofc import whitener
from ..template.arrays import filled, quotient
from ..template.templates import Templates
from .crossings import Crossings, PileUp
from .design import USUAL_JITTER, Columns, design_of, fit_design
from .joint_fit import (
    MOST_OTHERS,
    Events,
    JointFit,
    fit_alone,
    may_hold_more,
    with_empty_at_usual_time,
    with_sum_x2,
)
from .learning import has_pileup
from .measured import Fault, Measured
from .others import OtherPulses
from .stepwise import FREE, TIME, Design
from .trigger_fit import fit_triggers

#: About how many numbers the tables of one call of `JointFit` hold.
PART_VALUES = 1_000_000
#: Far crossings matter if a pulse in each would move the plain amplitude by this many pulses.
FAR_SHARE = 0.5
#: The extreme times of a calibration may be those of spoilt records. So they count only to this
#: share of the distance between the deciles beyond those, which is 3.2σ of a Gaussian.
BEYOND_DECILES = 0.75
#: The set-up searches at least this many samples beyond the shifts that it saw.
LEAST_MARGIN = 4


def parts_of(events: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Yield some events in parts whose tables, for records of `size` samples, stay small."""
    step = max(PART_VALUES // (2 * size * size), 1)
    return (events[start : start + step] for start in range(0, len(events), step))


@dataclass(frozen=True)
class MultiPulse:
    """The multi-pulse fits of n cells.

    Attributes
    ----------
    any_time
        (n,): where other pulses may come at any time. Elsewhere they come at the crossings.
    noise
        (n,): that of the plain amplitude.
    quiet
        (n, N): the mean of a record without pulses in its near crossings.
    design, columns
        The fit of whole records of the cells that have a fixed shape, and its columns (n, K, N).
    crossings, delays
        The near crossings but the record's own, and their times, (n, N − 1).
    guessed
        (n,): see `Crossings`.
    far_unknown
        (n,): where far crossings would matter, and the conditions say nothing of them.
    """

    joint: JointFit
    any_time: np.ndarray
    noise: np.ndarray
    quiet: np.ndarray
    design: Design
    columns: np.ndarray
    crossings: Columns
    delays: np.ndarray
    guessed: np.ndarray
    far_unknown: np.ndarray

    @classmethod
    def of(cls, cells: Cells, pulses: Templates, sign: float) -> MultiPulse:
        (n, size), crossings = cells.shape.shape, Crossings.of(cells)
        pileup = _pileup_of(cells, crossings, sign)
        pulses, jitter = pulses.with_noise(pileup.covariance), cells.column("time_jitter")
        others = OtherPulses.of(cells, pulses)
        any_time = others.averaged | (pulses.arrival & ~has_pileup(cells))

        near = pileup.pulses(crossings)
        groups = [Columns(FREE, cells.shape[:, None])]
        groups += [Columns(FREE, np.ones((n, 1, size)))] * cells.fit.pedestal
        groups += [Columns(TIME, -cells.derivative[:, None], mean=jitter[:, None])] * cells.fit.time
        groups += [near]
        filters = cells.filter()
        far = np.vecdot(filters.a, crossings.far_sum)
        late = np.arange(size) - crossings.own[:, None]
        return cls(
            JointFit(pulses, others, jitter, _triggered_times(cells, others)),
            any_time,
            filters.amplitude_noise,
            pileup.quiet,
            design_of(whitener(pileup.covariance)[0], groups),
            filled(np.hstack([group.values for group in groups])),
            near,
            late[late != 0].reshape(n, -1) * pulses.spacing[:, None],
            crossings.guessed & ~any_time,
            (abs(far) > FAR_SHARE) & ~has_pileup(cells) & ~any_time,
        )

    def __call__(self, events: Events, counts: Counter[str], sum_x2: bool = False) -> Measured:
        """Fit the events. The delays that are returned count from each event's own pulse.

        `counts` gains the ``large`` pulses of fixed shapes, in which jitter shows, and those of
        them that are ``off_time`` by more than it allows.
        """
        rows, size = events.rows, events.records.shape[1]
        events = replace(events, records=events.records - self.quiet.take(rows, axis=0))
        any_time = self.any_time.take(rows)
        own_columns = any_time | self.joint.pulses.terms.any(axis=1).take(rows)
        if events.clipped.any():
            own_columns |= events.clipped.any(axis=1)
        if not own_columns.any():
            return self._of_fixed_shape(events, counts, sum_x2)

        places = max(size - 1, MOST_OTHERS) if not any_time.all() else MOST_OTHERS
        found = Measured.blank(len(rows), places)
        if len(plain := np.flatnonzero(~own_columns)):
            found[plain] = self._of_fixed_shape(events[plain], counts, sum_x2).with_places(places)
        # Most records hold one pulse, and the model's own fit is much the quicker to show that.
        pulses, some = self.joint.pulses, np.flatnonzero(any_time)
        free = events if any_time.all() else events[some]
        alone = fit_alone(pulses, free)
        searched = np.flatnonzero(may_hold_more(alone))
        searched = searched[np.argsort(free.rows[searched], kind="stable")]  # For the cache.
        first = alone[searched]
        alone = with_empty_at_usual_time(pulses, free, alone, self.noise)
        found[some] = (with_sum_x2(pulses, free, alone) if sum_x2 else alone).with_places(places)
        for part in parts_of(np.arange(len(searched)), size):
            new = self.joint.at_any_time(free[searched[part]], first[part])
            several = np.flatnonzero(new.others[:, 0])
            new = replace(new, delays=new.delays - filled(new.time)[:, None])[several]
            found[some[searched[part[several]]]] = new.with_places(places)
        for part in parts_of(np.flatnonzero(own_columns & ~any_time), size):
            new = self.joint.among_crossings(events[part], self.crossings.take(rows[part]))
            found[part] = replace(new, delays=self.delays[rows[part]]).with_places(places)
        return found

    def _of_fixed_shape(self, events: Events, counts: Counter[str], sum_x2: bool) -> Measured:
        rows, records = events.rows, events.records
        solution = fit_design(self.design, records, rows)
        squares = np.full(len(rows), np.nan)
        for part in parts_of(np.arange(len(rows) if sum_x2 else 0), records.shape[1]):
            fitted = np.einsum("ek,eki->ei", solution.values[part], self.columns[rows[part]])
            squares[part] = ((records[part] - fitted) ** 2).sum(axis=1)
        fit = self.joint.pulses.fitted
        if fit.time:
            large = USUAL_JITTER * solution.amplitude > solution.error
            off_time = large & (solution.values[:, 1 + fit.pedestal] != 0)
            counts.update(large=int(large.sum()), off_time=int(off_time.sum()))
        return Measured(
            amplitude=solution.amplitude,
            error=solution.error,
            time=quotient(solution.shift, solution.amplitude),
            pedestal=solution.values[:, 1] if fit.pedestal else np.full(len(rows), np.nan),
            q2=solution.q2,
            ndf=solution.ndf,
            sum_x2=squares,
            fault=np.isnan(solution.q2) * np.int8(Fault.FIT_FAILED),
            others=solution.values[:, -self.delays.shape[1] :],
            delays=self.delays.take(rows, axis=0),
        )


def _pileup_of(cells: Cells, crossings: Crossings, sign: float) -> PileUp:
    """Return the pile-up of the conditions. Random triggers that they have kept are fitted now."""
    pileup, (n, size) = PileUp.of(cells, crossings, sign), cells.shape.shape
    if (kept := cells.carried.get("random_records")) is not None and kept.shape[1] % size == 0:
        records = sign * (kept.reshape(n, -1, size) - cells.pedestal[:, None, None])
        due = np.flatnonzero(np.isfinite(kept[:, 0]) & (cells.shape.max(axis=1) > 0))
        for rows in np.array_split(due, kept.size // PART_VALUES + 1):
            if len(rows):
                pileup[rows] = fit_triggers(records[rows], crossings[rows])
    return pileup


def _triggered_times(cells: Cells, others: OtherPulses) -> np.ndarray:
    """Return the earliest and the latest time (n, 2) at which a calibration saw pulses."""
    pulses, searched = others.pulses, filled(cells.column("record_shifts", 2))
    at_most = np.sign(searched) * np.maximum(abs(searched) - LEAST_MARGIN, 0)
    shifts = filled(cells.column("record_arrivals", 2), at_most)
    half_sample = pulses.spacing[:, None] * [-0.5, 0.5]
    early, _, late = pulses.typical.T[:, :, None]
    margin = BEYOND_DECILES * (late - early)
    seen = pulses.arrivals[:, 1:3].clip(early - margin, late + margin)
    aligned = np.where(pulses.arrival[:, None], seen, half_sample)
    return aligned + filled(shifts * others.period[:, None])
