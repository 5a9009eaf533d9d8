"""The multi-pulse fit: each record's own amplitude, beside the other pulses that it holds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..ofc import whitener
from .crossings import Crossings, PileUp
from .design import Columns, Design, design_of, fit_design
from .event_fit import MOST_OTHERS, EventFit, Measured
from .learning import has_pileup
from .pulses import Pulses
from .stepwise import FREE, TIME
from .trigger_fit import fit_triggers

#: About how many numbers the tables of one call of `EventFit` hold.
PART_VALUES = 1_000_000
#: Far crossings matter if a pulse in each would move the plain amplitude by this many pulses.
FAR_SHARE = 0.5


def parts_of(events: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Yield some events in parts whose tables, for records of `size` samples, stay small."""
    step = max(PART_VALUES // (2 * size * size), 1)
    return (events[start : start + step] for start in range(0, len(events), step))


@dataclass(frozen=True)
class MultiPulse:
    """The multi-pulse fits of n cells.

    Attributes
    ----------
    in_trains
        (n,): where the conditions describe pile-up.
    any_time
        (n,): where other pulses may come at any time. Elsewhere they come at the crossings.
    design
        The fit of whole records of the cells that have a fixed shape.
    crossings, delays
        The near crossings but the record's own, and their times, (n, N − 1).
    guessed
        (n,): see `Crossings`.
    far_unknown
        (n,): where far crossings would matter, and the conditions say nothing of them.
    """

    event_fit: EventFit
    in_trains: np.ndarray
    any_time: np.ndarray
    quiet: np.ndarray
    design: Design
    columns: np.ndarray
    crossings: Columns
    delays: np.ndarray
    guessed: np.ndarray
    far_unknown: np.ndarray

    @classmethod
    def of(cls, pulses: Pulses, sign: float) -> MultiPulse:
        cells = pulses.cells
        (n, size), crossings = cells.shape.shape, Crossings.of(cells)
        train = PileUp.of(cells, crossings, sign)
        if (kept := cells.carried.get("random_records")) is not None and kept.shape[1] % size == 0:
            records = sign * (kept.reshape(n, -1, size) - cells.pedestal[:, None, None])
            due = np.isfinite(kept[:, 0]) & (np.nan_to_num(cells.shape).max(axis=1) > 0)
            for rows in np.array_split(np.flatnonzero(due), kept.size // 2_000_000 + 1):
                if len(rows):
                    train[rows] = fit_triggers(records[rows], crossings[rows])
        in_trains = has_pileup(cells)
        any_time = pulses.averaged | (pulses.arrival & ~in_trains)

        others = train.pulses(crossings)
        groups = [Columns(FREE, cells.shape[:, None])]
        groups += [Columns(FREE, np.ones((n, 1, size)))] * cells.fit.pedestal
        groups += [Columns(TIME, -cells.derivative[:, None], mean=np.nan)] * cells.fit.time + [
            others
        ]
        far = np.vecdot(cells.filter().a, crossings.far_sum)
        late = np.arange(size) - crossings.own[:, None]
        return cls(
            EventFit(pulses, train.covariance),
            in_trains,
            any_time,
            train.quiet,
            design_of(whitener(train.covariance)[0], groups),
            np.nan_to_num(np.concatenate([group.values for group in groups], axis=1)),
            others,
            late[late != 0].reshape(n, -1) * pulses.spacing[:, None],
            crossings.guessed & ~any_time,
            (abs(far) > FAR_SHARE) & ~in_trains & ~any_time,
        )

    def __call__(
        self,
        rows: np.ndarray,
        records: np.ndarray,
        clipped: np.ndarray | None,
        sum_x2: bool = False,
    ) -> Measured:
        """Fit records (e, N) that have lost their pedestal and are positive.

        Their `clipped` samples, if any, are not used.
        """
        size, records = records.shape[1], records - self.quiet.take(rows, axis=0)
        any_time = self.any_time[rows]
        own_columns = any_time | self.event_fit.pulses.modelled[rows]
        if clipped is not None:
            own_columns |= clipped.any(axis=1)
        if not own_columns.any():
            return self._of_fixed_shape(rows, records, sum_x2)

        clipped = np.zeros(records.shape, bool) if clipped is None else clipped
        found = Measured.blank(len(rows), max(size - 1, MOST_OTHERS))

        def put(events: np.ndarray, new: Measured) -> None:
            found[events] = new.with_places(found.others.shape[1])

        plain = np.flatnonzero(~own_columns)
        put(plain, self._of_fixed_shape(rows[plain], records[plain], sum_x2))
        # Most records hold one pulse, and the model's own fit is much the quicker to show that.
        searched = any_time.copy()
        if not sum_x2 and len(whole := np.flatnonzero(any_time & ~clipped.any(axis=1))):
            put(whole, first := self.event_fit.by_model(rows[whole], records[whole]))
            searched[whole] = first.may_hold_more | np.isnan(first.q2)
        for part in parts_of(np.flatnonzero(searched), size):
            put(part, self.event_fit.at_any_time(rows[part], records[part], clipped[part]))
        for part in parts_of(np.flatnonzero(own_columns & ~any_time), size):
            own = rows[part]
            new = self.event_fit.among(own, records[part], clipped[part], self.crossings.take(own))
            new.delays = self.delays[own]
            put(part, new)
        return found

    @np.errstate(all="ignore")
    def _of_fixed_shape(self, rows: np.ndarray, records: np.ndarray, sum_x2: bool) -> Measured:
        amplitude, error, q2, ndf, shift, values = fit_design(self.design, records, rows)
        pedestal, squares = np.full((2, len(rows)), np.nan)
        if self.event_fit.pulses.cells.fit.pedestal:
            pedestal = values[:, 1]
        for part in parts_of(np.arange(len(rows) * sum_x2), records.shape[1]):
            fitted = np.einsum("ek,eki->ei", values[part], self.columns[rows[part]])
            squares[part] = ((records[part] - fitted) ** 2).sum(axis=1)
        others, delays = values[:, -self.delays.shape[1] :], self.delays.take(rows, axis=0)
        return Measured(
            amplitude, error, shift / amplitude, pedestal, q2, ndf, squares, others, delays
        )
