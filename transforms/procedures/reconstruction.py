"""Applying constants to events: the amplitude, time and quality of each."""

from __future__ import annotations

import threading
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import chdtri

from ...filtering.compiled import kernels
from ...filtering.pileup.event_fit import EventFit, Measured
from ...filtering.pileup.learning import has_pileup, mean_pileup
from ...filtering.pileup.multi_pulse import MultiPulse, parts_of
from ...filtering.pileup.pulses import Pulses
from ...filtering.pileup.row_finder import RowFinder
from ...filtering.pileup.single_pulse import SinglePulse, p_values
from ...filtering.settings import Settings
from ...filtering.status import STATUS_OF, is_excluded, with_filter_problems
from ...filtering.sums.request import selection_table
from ...filtering.template.stored import templates_of
from ...schemas.conditions.table import Conditions
from ...schemas.errors import InputError
from ...schemas.events.batch import FAULTS, EventBatch
from ...schemas.keys import Keys
from .prepare import cells_of, with_found_bad

#: What can become of a row that has a key. Only the first two have values.
FATES = ("ok", "saturated", "no_conditions", "bad_conditions", "bad_channel", *FAULTS)
OK, SATURATED, NO_CONDITIONS = range(3)
#: A stored cut is *loosened* if it is this many times the χ² quantile of its efficiency.
LOOSENED = 1.5
#: A saturated event has no values unless its other samples give the amplitude to this fraction.
LEAST_PRECISION = 0.1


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
        self._cells = cells = cells_of(conditions, settings.fitted)
        self._filters = filters = cells.filter()
        outcome = with_filter_problems(cells.outcome, filters.problem)
        outcome = with_found_bad(outcome, conditions)
        fate_of = np.array([FATES.index(s) if s in FATES else OK for s in STATUS_OF], np.int8)
        # Row −1, of events that match no conditions, is the last.
        self._fates = np.append(fate_of[outcome] * is_excluded(outcome), np.int8(NO_CONDITIONS))

        try:
            self._pulses = pulses = Pulses(cells, templates_of(cells), settings.period)
        except ValueError as error:
            raise InputError(f"{conditions.name}: {error}.") from None
        self._mean = mean_pileup(cells)
        levels = np.zeros(cells.shape.shape) if self._mean is None else self._mean
        selection = selection_table(
            filters.a, cells.pedestal, 0.0, settings.sign, cells.rails(settings)
        )
        rails = selection[:, [kernels.LOW_RAIL, kernels.HIGH_RAIL]]
        self._single = SinglePulse.of(
            filters, cells.pedestal[:, None] + levels, rails, settings.sign
        )
        self._event_fit = EventFit(pulses, cells.covariance)
        self.multi = MultiPulse.of(pulses, settings.sign) if choices.multi_pulse else None
        self._mirror = cells.column("record_mirror")

        self._ndf = np.full(len(cells), float(filters.ndf))
        if pulses.templates is not None:
            self._ndf[pulses.modelled] = pulses.templates.ndf[pulses.modelled]
        self._quantiles = chdtri(np.arange(cells.shape.shape[1] + 1), 1 - settings.efficiency)
        self._no_chi2 = _flag(conditions, "chi2_restored", False)
        self._cuts, self._strict_cuts = self._cuts_of(conditions)
        self._doubtful = _flag(conditions, "spread_in_time") | _flag(
            conditions, "far_from_prediction"
        )
        self._own, self._statuses = threading.local(), pa.array(FATES)

    def _cuts_of(self, conditions: Conditions) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the cuts on Q², and if some were loosened, the cuts that a χ² would have."""
        quantile = self._quantiles[self._ndf.astype(int)]
        stored, ndf = (conditions.numbers(name) for name in ("q2_cut", "ndf"))
        if stored is None or not self._choices.stored_cuts or self.multi:
            return quantile, None
        cuts = np.where(
            (stored > 0) & (True if ndf is None else ndf == self._ndf), stored, quantile
        )
        # Where Q² is no χ², the cut was measured on the events. A cut for another efficiency,
        # from a cell that was found sound, was the user's choice.
        unjudged = conditions.column("chi2_restored") is None and ~has_pileup(self._cells)
        unjudged &= cuts > LOOSENED * quantile
        loosened = (self._no_chi2 | unjudged) & (cuts > quantile)
        return cuts, np.where(loosened, quantile, cuts) if loosened.any() else None

    @np.errstate(all="ignore")
    def __call__(self, batch: EventBatch) -> tuple[dict[str, pa.Array], Counter[str]]:
        """Return the columns of a batch's results, and counts of its rows.

        Beside the FATES, it counts the rows that ``passed``, and those that call for a warning.
        """
        if not hasattr(self._own, "finder"):
            self._own.finder = RowFinder(lambda *key: self.keys.match(Keys(*key)))
        rows = self._own.finder(batch.cell, batch.gain_phase)
        fate = self._fates.take(rows)
        if batch.fault is not None:
            fate = np.where(batch.fault, FATES.index(FAULTS[0]) - 1 + batch.fault, fate)
        rows[fate != OK] = -1
        values, saturated = self._measure(rows, batch.samples)
        fate[saturated] = SATURATED
        if batch.shift is not None:
            values["time"] += batch.shift * self._settings.period

        q2, counts = values["q2"], Counter[str]()
        cuts = self._cuts.take(rows)
        if self.multi:  # An exact fit, with no degree of freedom, has nothing against it.
            ndf = np.nan_to_num(values["ndf"]).astype(int)
            cuts = np.where(ndf > 0, self._quantiles[ndf], np.inf)
            counts["misfit"] = _count(self._no_chi2 & ~self.multi.in_trains, rows)
            counts["guessed"] = _count(self.multi.guessed, rows)
            counts["far_unknown"] = _count(self.multi.far_unknown, rows)
        passed = (q2 <= cuts) & (fate == OK)
        if self._strict_cuts is not None:
            counts["loosened"] = int((passed & (q2 > self._strict_cuts.take(rows))).sum())
        counts.update(dict(zip(FATES, np.bincount(fate).tolist(), strict=False)))
        counts.update(batch.reading_counts())
        counts.update(passed=int(np.count_nonzero(passed)), doubtful=_count(self._doubtful, rows))
        counts["unmeasured"] = int(np.isnan(q2[saturated]).sum())
        return self._columns(batch, values, passed, fate), counts

    def _measure(self, rows: np.ndarray, samples: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
        """Return the values of the events, by column, and the indices of the saturated ones."""
        fit, modelled = self._cells.fit, self._pulses.modelled
        fitted, q2, at_rail = self._single(rows, samples)
        saturated = np.flatnonzero(at_rail)
        values: dict[str, Any] = {"amplitude": fitted[0]}
        values["time"] = fitted[1] / fitted[0] if fit.time else np.full(len(rows), np.nan)
        values |= {"pedestal": fitted[-1]} if fit.pedestal else {}
        values |= {"q2": q2, "p_value": None}
        ndf = self._ndf[:1]
        if len(saturated) or self.multi or modelled.any():
            ndf = np.where(rows < 0, np.nan, self._ndf.take(rows))
        if self._choices.sum_x2:
            values["sum_x2"] = np.full(len(rows), np.nan)
        if self.multi:
            values |= self._multi_pulse(rows, samples, saturated, values, ndf)
        else:
            self._single_pulse(rows, samples, at_rail, values, ndf)

        values["p_value"] = p_values(q2, ndf)
        values["time"][np.isinf(values["time"])] = np.nan
        if fit.pedestal:
            level = self._cells.pedestal.take(rows) + self._settings.sign * values["pedestal"]
            mirror = self._mirror[rows]
            values["pedestal"] = np.where(np.isnan(mirror), level, 2 * mirror - level)
        return values, saturated

    def _single_pulse(
        self,
        rows: np.ndarray,
        samples: np.ndarray,
        at_rail: np.ndarray,
        values: dict[str, Any],
        ndf: np.ndarray,
    ) -> None:
        """Mend the values of the fixed filter where it does not serve, and add Σx² if asked."""
        size, templates = samples.shape[1], self._pulses.templates
        if self._choices.sum_x2:
            for part in parts_of(np.flatnonzero(rows >= 0), size):
                left = self._filters[rows[part]].differences(self._records(rows, samples, part))
                values["sum_x2"][part] = (left**2).sum(axis=1)
        if templates is not None:
            some = np.flatnonzero((rows >= 0) & self._pulses.modelled.take(rows) & ~at_rail)
            found = templates.fit(rows[some], self._records(rows, samples, some))
            for name in values.keys() & found._fields:
                values[name][some] = getattr(found, name)
            for part in parts_of(some, size) if self._choices.sum_x2 else ():
                records = self._records(rows, samples, part)
                unclipped = np.zeros(records.shape, bool)
                values["sum_x2"][part] = self._event_fit.alone(
                    rows[part], records, unclipped
                ).sum_x2
        for part in parts_of(np.flatnonzero(at_rail), size):
            clipped = self._single.clipped(rows[part], samples[part])
            found = self._event_fit.alone(rows[part], self._records(rows, samples, part), clipped)
            _put(_if_precise(found, slice(None)), part, values, ndf)

    def _multi_pulse(
        self,
        rows: np.ndarray,
        samples: np.ndarray,
        saturated: np.ndarray,
        values: dict[str, Any],
        ndf: np.ndarray,
    ) -> dict[str, Any]:
        """Replace the values by those of the multi-pulse fit, and return its further columns."""
        assert self.multi is not None
        some, clipped = np.flatnonzero(rows >= 0), None
        own, raw = rows[some], samples.take(some, axis=0)
        if len(saturated):
            clipped = self._single.clipped(own, raw)
        records = self._settings.sign * (raw - self._cells.pedestal.take(own)[:, None])
        found = self.multi(own, records, clipped, self._choices.sum_x2)
        _put(_if_precise(found, np.searchsorted(some, saturated)), some, values, ndf)
        error, lengths = np.full(len(rows), np.nan), np.zeros(len(rows) + 1, np.int32)
        present = found.others > 0
        error[some], lengths[some + 1] = found.error, present.sum(axis=1)
        offsets, missing = lengths.cumsum(dtype=np.int32), pa.array(np.isnan(error))
        delays = found.delays - np.where(self.multi.any_time[own], found.time, 0)[:, None]
        lists = {"other_amplitudes": found.others[present], "other_delays": delays[present]}
        return {"amplitude_error": error, "ndf": ndf} | {
            name: pa.ListArray.from_arrays(offsets, items, mask=missing)
            for name, items in lists.items()
        }

    def _records(self, rows: np.ndarray, samples: np.ndarray, some: np.ndarray) -> np.ndarray:
        """Return some records less their pedestal and mean pile-up, with positive pulses."""
        records = samples.take(some, axis=0) - self._cells.pedestal[rows[some], None]
        if self._mean is not None:
            records -= self._mean[rows[some]]
        return self._settings.sign * records

    def _columns(
        self, batch: EventBatch, values: dict[str, Any], passed: np.ndarray, fate: np.ndarray
    ) -> dict[str, pa.Array]:
        if batch.gain_phase is None:
            columns = {"cell_id": pa.array(batch.cell)}
        else:
            columns = Keys(batch.cell, batch.gain_phase).columns()
        columns |= batch.extras or {}
        columns |= {n: _floats(v) if isinstance(v, np.ndarray) else v for n, v in values.items()}
        if "ndf" in columns:
            columns["ndf"] = columns["ndf"].cast(pa.int32())
        return columns | {"passed": pa.array(passed), "status": self._statuses.take(fate)}


def _if_precise(found: Measured, saturated: Any) -> Measured:
    """Blank those of the saturated events in which too few samples remained."""
    events = np.arange(len(found.error))[saturated]
    poor = events[~(found.error[events] <= LEAST_PRECISION * abs(found.amplitude[events]))]
    found[poor] = Measured.blank(len(poor), found.others.shape[1])
    return found


def _put(found: Measured, events: np.ndarray, values: dict[str, Any], ndf: np.ndarray) -> None:
    for name in values.keys() & vars(found).keys():
        values[name][events] = getattr(found, name)
    ndf[events] = found.ndf


def _floats(values: np.ndarray) -> pa.Array:
    """Return floats as a column in which NaN is null, without a copy."""
    valid = np.packbits(values == values, bitorder="little")
    return pa.Array.from_buffers(pa.float64(), len(values), [*map(pa.py_buffer, (valid, values))])


def _count(cells: np.ndarray, rows: np.ndarray) -> int:
    """Count the events of the marked cells."""
    return int((cells.take(rows) & (rows >= 0)).sum()) if cells.any() else 0


def _flag(conditions: Conditions, name: str, value: bool = True) -> np.ndarray:
    """Return where a column of the constants has a value. It may be text, if it came from CSV."""
    if (column := conditions.column(name)) is None:
        return np.zeros(len(conditions), bool)
    word, text = str(value), column.cast(pa.string()).fill_null("").to_numpy()
    return np.isin(text, [word, word.lower(), word.upper(), str(int(value))])
