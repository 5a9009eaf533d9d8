"""Which reconstructed events pass, and what the user should hear about the others."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
from scipy.special import chdtri

from ...filtering.ofc import apply
from ...filtering.pileup.learning import has_pileup
from ...filtering.pileup.measured import Measured
from ...filtering.pileup.multi_pulse import MultiPulse
from ...filtering.pileup.single_pulse import SinglePulse, p_values
from ...filtering.settings import Settings
from ...schemas import findings
from ...schemas.conditions.table import Conditions
from ...schemas.results.gate import held_for_a_fault

#: A stored cut is *loosened* if it is this many times the χ² quantile of its efficiency.
LOOSENED = 1.5
#: A pulse is out of time if a fit that is linear in the time reads it too low by over this share,
#: and by over this many times the noise.
MOST_LOSS, LOSS_ERRORS = 0.02, 3.0
#: Beyond this the estimate of the loss fails, as it does for the random times of small pulses.
LARGEST_KNOWN_LOSS = 0.2
#: Pile-up puts a few rows of a sound run into these counts. They are warned of only beyond this
#: share of another count, and beyond `FEWEST_WARNED_OF` rows.
USUAL_SHARES = {"off_time": (0.05, "large"), "too_high": (0.02, "ok"), "out_of_time": (0.05, "ok")}
FEWEST_WARNED_OF = 20
#: There is a warning if under this share of the events pass that did in the calibration.
FEW_PASS = 0.7


class Cuts:
    """The cuts on the events of n cells.

    `stored` says whether the conditions' ``q2_cut`` applies, where it was made for this fit.
    """

    def __init__(
        self, conditions: Conditions, single: SinglePulse, efficiency: float, stored: bool
    ) -> None:
        cells, filters, models = single.cells, single.filters, single.models
        table, modelled = _findings_table(conditions), single.modelled[:-1]
        self._models, self._noise = models, single.noise
        self._ndf = np.where(modelled, filters.ndf if models is None else models.ndf, filters.ndf)
        # An exact fit, with no degree of freedom, has nothing against it.
        self._quantiles = chdtri(np.arange(cells.shape.shape[1] + 1), 1 - efficiency)
        self._quantiles[0] = np.inf
        self._vouched = findings.vouched_range(table)
        self._vouches_for_all = not (
            np.isfinite(self._vouched.high) | (self._vouched.low > -np.inf)
        ).any()

        quantile = self._quantiles[self._ndf]
        cut, ndf = (cells.column(name) for name in ("q2_cut", "ndf"))
        applies = stored & (cut > 0) & (np.isnan(ndf) | (ndf == self._ndf))
        self._cut = np.where(applies, cut, quantile)
        # Where Q² has a measured distribution, the cut is at one p-value for all amplitudes.
        self._least_p = np.full(len(cells) + 1, np.nan)
        if models is not None and len(rows := np.flatnonzero(modelled & ~models.has_chi2)):
            at_cut = models.p_values(rows, models.reference[rows], self._cut[rows])
            self._least_p[rows] = np.where(applies[rows], at_cut, 1 - efficiency)
        # Elsewhere, if Q² is no χ², the cut was measured on the events. A cut for another
        # efficiency, from a cell that was found sound, was the user's choice.
        self.no_chi2 = findings.findings_of(table).get("not_restored", np.zeros(len(cells), bool))
        unjudged = conditions.column("chi2_restored") is None and ~has_pileup(cells)
        loosened = self.no_chi2 | (unjudged & (self._cut > LOOSENED * quantile))
        self._loosened = loosened & (self._cut > quantile) & np.isnan(self._least_p[:-1])

        # In the calibration, all passed but the tail of Q². The last entry is for the row −1.
        tail = conditions.column("q2_tail")
        tail = np.full(len(cells), np.nan) if tail is None else tail.cast(pa.float64()).to_numpy()
        self._expected = np.append(np.where(applies & (tail >= 0), efficiency - tail, 0), 0).clip(0)

        # A pulse that is late by τ reads too low by A·τ²·a·g″/2, and −a·g″ is about (σ_A/σ_Aτ)².
        self._latest = np.full(len(cells), np.inf)
        if filters.b is not None:
            time_noise = np.sqrt(np.vecdot(filters.b, apply(filters.covariance, filters.b)))
            self._latest = np.sqrt(2 * MOST_LOSS) * time_noise / single.noise
        if models is not None:
            self._latest[models.arrival] = np.inf

    def on_q2(self, rows: np.ndarray, found: Measured) -> tuple[np.ndarray, np.ndarray]:
        """Return the events' p-values, and which of them are within the cut."""
        chances, cut = p_values(found.q2, found.ndf), self._cut.take(rows)
        if len(other := np.flatnonzero(found.ndf != self._ndf.take(rows))):
            other = other[np.isfinite(found.ndf[other])]
            usual = self._quantiles[self._ndf[rows[other]]]
            cut[other] *= self._quantiles[found.ndf[other].astype(int)] / usual
        within = found.q2 <= cut
        if self._models is not None and not self._models.has_chi2.all():
            some = np.flatnonzero(np.isfinite(self._least_p.take(rows) + chances))
            own, q2 = rows[some], found.q2[some]
            q2 = q2 * self._ndf[own] / found.ndf[some]  # The table is for the cell's usual ndf.
            chances[some] = self._models.p_values(own, found.amplitude[some], q2)
            within[some] = chances[some] >= self._least_p[own]
        return chances, within

    def count_loosened(self, rows: np.ndarray, q2: np.ndarray, passed: np.ndarray) -> int:
        """Return how many of the events that `passed` would have failed a χ²'s cut."""
        if not self._loosened.any():
            return 0
        strict = self._quantiles[self._ndf.take(rows)]
        return int(np.count_nonzero(passed & self._loosened.take(rows) & (q2 > strict)))

    def count_passing(self, rows: np.ndarray, within: np.ndarray) -> Counter[str]:
        """Return how many events the calibration would expect within the cut, and how many are."""
        expected = self._expected.take(rows)
        of_those = int(np.count_nonzero(within & (expected > 0)))
        return Counter(expected_to_pass=int(expected.sum()), passed_as_expected=of_those)

    def out_of_time(self, rows: np.ndarray, found: Measured, within: np.ndarray) -> np.ndarray:
        """Return the events, of those `within` the cut, that a linear time fit reads too low."""
        some = np.flatnonzero((abs(found.time) > self._latest.take(rows)) & within)
        loss = MOST_LOSS * (found.time[some] / self._latest[rows[some]]) ** 2
        lost = np.minimum(loss, LARGEST_KNOWN_LOSS) * found.amplitude[some]
        return some[lost > LOSS_ERRORS * self._noise[rows[some]]]

    def not_vouched(self, rows: np.ndarray, amplitude: np.ndarray) -> np.ndarray:
        """Return the events whose amplitudes lie where the cell's findings say they are wrong."""
        if self._vouches_for_all:
            return np.zeros(0, int)
        low, high = (limit.take(rows) for limit in self._vouched)
        return np.flatnonzero((amplitude < low) | (amplitude > high))


def cells_to_warn_of(
    conditions: Conditions, cuts: Cuts, multi: MultiPulse | None, piled_up: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the cells (n + 1,) whose rows `hints` speaks of, by the name of their count."""
    status, held = conditions.column("status"), conditions.column("held_back")
    cells = {"doubtful": findings.harm_of(_findings_table(conditions)) == findings.Harm.DOUBT}
    if status is not None:
        cells["uncorrected"] = status.to_numpy() == "too_few_events"
    if held is not None:
        cells["held_back"] = held_for_a_fault(held.cast(pa.string()))
    if multi is not None:
        cells["misfit"] = cuts.no_chi2 & ~piled_up
        cells |= {"guessed": multi.guessed, "far_unknown": multi.far_unknown}
    return {name: np.append(marked, False) for name, marked in cells.items() if marked.any()}


def _findings_table(conditions: Conditions) -> pa.Table:
    columns = {name: conditions.column(name) for name in findings.COLUMNS_READ}
    present = {name: column for name, column in columns.items() if column is not None}
    return pa.table({"row": np.arange(len(conditions))} | present)


#: The warning for each count that is not zero. Its fields are the counts, and those of `hints`.
_HINTS = {
    "no_conditions": (
        "{no_conditions:,} rows match no conditions, which start with {first_cell}. Check that "
        "both use the same ids."
    ),
    "not_vouched": (
        "{not_vouched:,} rows do not pass, and have the status not_vouched: the calibration found "
        "that such amplitudes are wrong in their cells. ofcal report gives the cause."
    ),
    "too_high": (
        "{too_high:,} rows do not pass, and have the status too_high: they are far above the "
        "pulses that taught the non-linear model. Calibrate on pulses of that height too."
    ),
    "out_of_time": (
        "{out_of_time:,} rows do not pass, and have the status out_of_time: their pulses come too "
        "early or too late to be measured. Check the trigger, and calibrate with --model auto."
    ),
    "loosened": (
        "{loosened:,} of the {passed:,} rows that pass do so only by a loosened cut: in their "
        "cells Q² is no χ², so q2_cut was measured on the events, and spoilt pulses pass too. See "
        "ofcal report, or cut at the χ² quantile with --efficiency {efficiency}."
    ),
    "few_pass": (
        "Only {passed_as_expected:,} rows are within the Q² cut, where the calibration would "
        "expect {expected_to_pass:,}. The pulses, the pedestal or the noise have changed since, or "
        "there is more pile-up. Calibrate on these events, and see ofcal compare."
    ),
    "doubtful": (
        "{doubtful:,} rows are of cells with a finding that puts their amplitudes in doubt, such "
        "as pulses spread in time or far from the prediction. See ofcal report."
    ),
    "uncorrected": (
        "{uncorrected:,} rows are of cells whose calibration had too few events, so these have "
        "only the shape that it started from. Calibrate on more events, or with --pool."
    ),
    "held_back": (
        "{held_back:,} rows are of cells that keep older constants, since their newest calibration "
        "found a fault. See ofcal history."
    ),
    "unmeasured": (
        "{unmeasured:,} of the {saturated:,} saturated rows have too few other samples for a fit, "
        "and are left without values."
    ),
    "misfit": (
        "{misfit:,} rows are of cells whose calibration did not make Q² a χ². Where that is "
        "because the shape misfits, --multi-pulse takes the misfit for other pulses. See ofcal "
        "report, and try calibrate --model auto."
    ),
    "guessed": (
        "In the cells of {guessed:,} rows the pulse outlasts the record, so the tails of earlier "
        "pulses were extrapolated. Make the conditions from the whole pulse with ofcal conditions."
    ),
    "far_unknown": (
        "In the cells of {far_unknown:,} rows, pulses from before the record reach into it, and "
        "the conditions describe no pile-up. If there is any, measure it on random triggers with "
        "ofcal noise --refine 0, or it will bias the amplitudes."
    ),
    "off_time": (
        "{off_time:,} of {large:,} large pulses are further off their time than --multi-pulse "
        "expects. It then takes some for two pulses, and amplitude_error is too small. Give the "
        "conditions a column time_jitter, or calibrate with --model arrival."
    ),
}


def hints(conditions: Conditions, counts: Mapping[str, int], settings: Settings) -> list[str]:
    """Return the warnings that the counts of a `Reconstructor` call for."""
    found = Counter(counts)
    for name, (share, whole) in USUAL_SHARES.items():
        if found[name] < max(share * found[whole], FEWEST_WARNED_OF):
            del found[name]
    expected, passed = found["expected_to_pass"], found["passed_as_expected"]
    found["few_pass"] = passed < FEW_PASS * expected - FEWEST_WARNED_OF
    found["passed_as_expected"] = passed  # The text needs it even if it is zero.
    words = {"first_cell": conditions.keys.describe(0), "efficiency": settings.efficiency}
    return [text.format(**found, **words) for name, text in _HINTS.items() if found[name]]
