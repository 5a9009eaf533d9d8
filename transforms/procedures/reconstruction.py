"""Applying constants to events: the amplitude, time and quality of each."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ...filtering.compiled import kernels
from ...filtering.pileup.joint_fit import STANDS_OUT, with_sum_x2
from ...filtering.pileup.learning import has_pileup, mean_pileup
from ...filtering.pileup.measured import Fault, Measured
from ...filtering.pileup.multi_pulse import MultiPulse, parts_of
from ...filtering.pileup.row_finder import RowFinder
from ...filtering.pileup.single_pulse import SinglePulse
from ...filtering.settings import Settings
from ...filtering.status import STATUS_OF, is_excluded, with_filter_problems
from ...filtering.sums.request import selection_table
from ...schemas.conditions.table import Conditions
from ...schemas.errors import InputError
from ...schemas.events.batch import FAULTS, EventBatch
from ...schemas.keys import Keys
from .passing import Cuts, cells_to_warn_of
from .prepare import cells_of, with_found_bad

#: The statuses of rows that were fitted, numbered as `Fault` is. Only the first may pass.
FITTED = ("ok", *(fault.name.lower() for fault in Fault if fault), "not_vouched", "saturated")
#: What can become of a row that has a key.
FATES = (*FITTED, "no_conditions", "bad_conditions", "bad_channel", *FAULTS)
OK, NOT_VOUCHED, SATURATED = (FATES.index(name) for name in ("ok", "not_vouched", "saturated"))
#: A saturated event has no values unless its other samples give the amplitude to this fraction.
LEAST_PRECISION = 0.1


def measured_rows(counts: Mapping[str, int]) -> int:
    """Return how many rows have values, from the counts of a `Reconstructor`."""
    return sum(counts.get(name, 0) for name in FITTED) - counts.get("without_values", 0)


@dataclass(frozen=True)
class Choices:
    """What `Reconstructor` is to do.

    Attributes
    ----------
    stored_cuts
        Whether the conditions' ``q2_cut`` applies, where it was made for this fit.
    """

    stored_cuts: bool = True
    sum_x2: bool = False
    multi_pulse: bool = False


class Reconstructor:
    """Turns batches of events into columns of results. Threads may share one.

    Its arrays have a row for each row of the conditions.
    """

    def __init__(self, conditions: Conditions, settings: Settings, choices: Choices) -> None:
        self.keys, self._settings, self._choices = conditions.keys, settings, choices
        cells, sign = cells_of(conditions, settings.fitted), settings.sign
        filters = cells.filter()
        outcome = with_found_bad(with_filter_problems(cells.outcome, filters.problem), conditions)
        fate_of = np.array([FATES.index(s) if s in FATES else OK for s in STATUS_OF], np.int8)
        # Row −1, of events that match no conditions, is the last.
        unmatched = np.int8(FATES.index("no_conditions"))
        self._fates = np.append(fate_of[outcome] * is_excluded(outcome), unmatched)

        # The multi-pulse fit takes off a quiet record of its own, in place of the mean pile-up.
        mean = None if choices.multi_pulse else mean_pileup(cells)
        levels = cells.pedestal[:, None] + (np.zeros(cells.shape.shape) if mean is None else mean)
        selection = selection_table(filters.a, cells.pedestal, 0.0, sign, cells.rails(settings))
        rails = selection[:, [kernels.LOW_RAIL, kernels.HIGH_RAIL]]
        period = (settings.period, settings.has_chosen("period"))
        self._single = single = SinglePulse(cells, filters, levels, rails, sign, period)
        stored_cuts = choices.stored_cuts and not choices.multi_pulse
        try:
            self._cuts = Cuts(conditions, single, settings.efficiency, stored_cuts)
            self.multi = MultiPulse.of(cells, single.pulses, sign) if choices.multi_pulse else None
        except ValueError as error:
            raise InputError(f"{conditions.name}: {error}.") from None
        self._to_warn_of = cells_to_warn_of(conditions, self._cuts, self.multi, has_pileup(cells))
        self._mirror = cells.column("record_mirror")
        self._own, self._statuses = threading.local(), pa.array(FATES)

    def __call__(self, batch: EventBatch) -> tuple[dict[str, pa.Array], Counter[str]]:
        """Return the columns of a batch's results, and counts of its rows.

        Beside the FATES, it counts the rows that ``passed``, and those that call for a warning.
        """
        rows, fate = self._rows_of(batch)
        counts = batch.reading_counts()
        found, at_rail = self._single.by_filter(rows, batch.samples)
        if self.multi:
            found = self._fit_several(batch, rows, at_rail, counts)
        else:
            self._fit_one(batch, rows, at_rail, found)
        saturated = np.flatnonzero(at_rail)
        precise = found.error[saturated] <= LEAST_PRECISION * abs(found.amplitude[saturated])
        found[saturated[~precise]] = Measured.blank(1, found.others.shape[1])

        p_values, within = self._cuts.on_q2(rows, found)
        if not self.multi:
            found.fault[self._cuts.out_of_time(rows, found, within)] = Fault.OUT_OF_TIME
        if batch.beyond_window is not None:  # Such a record is not empty, whatever its window is.
            empty = abs(found.amplitude) < STANDS_OUT * self._single.noise.take(rows)
            found.fault[empty & batch.beyond_window] = Fault.OUT_OF_TIME
        fate = np.where(rows < 0, fate, found.fault)
        fate[self._cuts.not_vouched(rows, found.amplitude)] = NOT_VOUCHED
        fate[saturated] = SATURATED
        passed = within & (fate == OK)

        counts.update(dict(zip(FATES, np.bincount(fate).tolist(), strict=False)))
        counts.update(
            {name: int(cells.take(rows).sum()) for name, cells in self._to_warn_of.items()}
        )
        counts.update(passed=int(np.count_nonzero(passed)), unmeasured=int((~precise).sum()))
        counts["loosened"] = self._cuts.count_loosened(rows, found.q2, passed)
        counts.update(self._cuts.count_passing(np.where(at_rail, -1, rows), within))
        counts["without_values"] = int(np.count_nonzero(np.isnan(found.q2) & (rows >= 0)))
        columns = self._columns(batch, rows, found, p_values)
        return columns | {"passed": pa.array(passed), "status": self._statuses.take(fate)}, counts

    def _rows_of(self, batch: EventBatch) -> tuple[np.ndarray, np.ndarray]:
        """Return each event's row of the conditions, or −1 and the fate that leaves it without."""
        if not hasattr(self._own, "finder"):
            self._own.finder = RowFinder(lambda *key: self.keys.match(Keys(*key)))
        rows = self._own.finder(batch.cell, batch.gain_phase)
        fate = self._fates.take(rows)
        if batch.fault is not None:
            fate = np.where(batch.fault, FATES.index(FAULTS[0]) - 1 + batch.fault, fate)
        rows[fate != OK] = -1
        return rows, fate

    def _fit_one(
        self, batch: EventBatch, rows: np.ndarray, at_rail: np.ndarray, found: Measured
    ) -> None:
        """Mend what the filters `found` where they do not serve, and add Σx² if asked."""
        single, size = self._single, batch.samples.shape[1]
        parts = list(parts_of(np.flatnonzero(at_rail), size))
        if single.models is not None:
            parts.append(np.flatnonzero(single.modelled.take(rows) & ~at_rail))
        for part in parts:
            events = single.events(rows[part], batch.samples.take(part, axis=0), at_rail[part])
            found[part] = single.by_model(events)
        for part in parts_of(np.flatnonzero(rows >= 0), size) if self._choices.sum_x2 else ():
            events = single.events(rows[part], batch.samples[part], at_rail[part])
            found[part] = with_sum_x2(single.pulses, events, found[part])

    def _fit_several(
        self, batch: EventBatch, rows: np.ndarray, at_rail: np.ndarray, counts: Counter[str]
    ) -> Measured:
        assert self.multi is not None
        some = slice(None) if (rows >= 0).all() else np.flatnonzero(rows >= 0)
        events = self._single.events(rows[some], batch.samples[some], at_rail[some])
        if batch.shift is not None:
            events = replace(events, shift=batch.shift[some] * self._settings.period)
        found = self.multi(events, counts, self._choices.sum_x2)
        if isinstance(some, slice):
            return found
        every = Measured.blank(len(rows), found.others.shape[1])
        every[some] = found
        return every

    def _columns(
        self, batch: EventBatch, rows: np.ndarray, found: Measured, p_values: np.ndarray
    ) -> dict[str, pa.Array]:
        cells, settings = self._single.cells, self._settings
        time = found.time if batch.shift is None else found.time + batch.shift * settings.period
        values = {"amplitude": found.amplitude, "time": time}
        if cells.fit.pedestal:
            level, mirror = cells.pedestal.take(rows), self._mirror[rows]
            level += settings.sign * found.pedestal
            values["pedestal"] = np.where(np.isnan(mirror), level, 2 * mirror - level)
        values |= {"q2": found.q2, "p_value": p_values}
        if self._choices.sum_x2:
            values["sum_x2"] = np.where(rows < 0, np.nan, found.sum_x2)

        if batch.gain_phase is None:
            columns = {"cell_id": pa.array(batch.cell)}
        else:
            columns = Keys(batch.cell, batch.gain_phase).columns()
        columns |= batch.extras or {}
        columns |= {name: _floats(column) for name, column in values.items()}
        noise = self._single.noise.take(rows)
        if self.multi:
            columns |= _multi_pulse_columns(found)
            noise = np.fmin(noise, found.error)
        return columns | {"empty": pa.array(abs(found.amplitude) < STANDS_OUT * noise)}


def _multi_pulse_columns(found: Measured) -> dict[str, pa.Array]:
    present, missing = found.others > 0, pa.array(np.isnan(found.error))
    offsets = np.append(0, present.sum(axis=1)).cumsum(dtype=np.int32)
    lists = {"other_amplitudes": found.others[present], "other_delays": found.delays[present]}
    return {"amplitude_error": _floats(found.error), "ndf": _floats(found.ndf).cast(pa.int32())} | {
        name: pa.ListArray.from_arrays(offsets, items, mask=missing)
        for name, items in lists.items()
    }


def _floats(values: np.ndarray) -> pa.Array:
    """Return floats as a column in which NaN is null, without a copy."""
    values = np.ascontiguousarray(values)
    valid = np.packbits(values == values, bitorder="little")
    return pa.Array.from_buffers(pa.float64(), len(values), [*map(pa.py_buffer, (valid, values))])
