"""Likely mistakes in a job's input, told from its results."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from ...filtering.quality.advice import MODEL_OF, Term
from ...filtering.settings import Settings
from ...filtering.shape.learn import Learned
from ...filtering.status import REASON_OF, Outcome, is_corrected, is_excluded
from ...filtering.sums.columns import Counts, Moments
from ...schemas.conditions.table import Conditions
from ...schemas.events.batch import FAULTS
from ...schemas.findings import FINDINGS, Harm
from ...schemas.keys import Keys
from .findings import Found

#: The flat filter's amplitude is far from the pulse's height beyond this factor.
FLAT_SCALE = 2.5
_FROM_DRAWN = {
    Outcome.MOVED: "The pulse, pedestal or noise has moved too far from the constants in force",
    Outcome.NOT_IN_FORCE: "No constants were in force for the pulses",
}
#: These findings have warnings of their own below, which also weigh how many cells share them.
_WORDED_APART = ("not_restored", "amplitude_dependent", "moved")
_SIGNS = {
    Term.ARRIVAL: "arrive at different times",
    Term.NONLINEAR: "change with the amplitude",
    Term.VARIATION: "vary from one to the next",
}


def row_hints(counts: dict[str, int]) -> list[str]:
    """Speak up if rows could not be used, and loudly if most could not."""
    lost = {cause: counts[cause] for cause in ("no_key", *FAULTS) if counts[cause]}
    total, rows = sum(lost.values()), counts["rows_read"] - counts.get("deselected", 0)
    if counts["rows_read"] and not rows:
        return [
            f"--select chose none of the {counts['rows_read']:,} rows. Check its values: text is "
            "compared letter for letter."
        ]
    causes = ", ".join(f"{count:,} {cause}" for cause, count in lost.items())
    if 2 * total > rows:
        return [
            f"MOST ROWS WERE UNUSABLE: {total:,} of {rows:,} were left out ({causes}). Check how "
            "the files were written, and --column and --samples."
        ]
    return [f"{total:,} of {rows:,} rows were unusable and left out: {causes}."] if total else []


def unmatched_hint(conditions: Conditions, unmatched: Keys, cells: int) -> list[str]:
    """Set an id without conditions beside one of the conditions."""
    if not len(unmatched):
        return []
    return [
        f"{len(unmatched):,} of {cells:,} cells in the events match no conditions: the events have "
        f"{unmatched.describe(0)}, the conditions start with {conditions.keys.describe(0)}. Check "
        "that both use the same ids (--column cell_id=THEIRS), or add a row without a cell_id."
    ]


def among(keys: Keys, chosen: np.ndarray) -> str:
    """Write some cells as ``3 of 40 cells, first in cell 7``."""
    first = keys.describe(int(chosen.argmax()))
    return first if len(keys) == 1 else f"{chosen.sum():,} of {len(keys):,} cells, first in {first}"


def calibration_hints(
    conditions: Conditions,
    keys: Keys,
    learned: Learned,
    found: Found,
    counts: dict[str, int],
    settings: Settings,
) -> list[str]:
    outcome = learned.outcome
    total = dict(zip(Counts._fields, learned.sums["counts"].sum(axis=0).tolist(), strict=True))
    seen = Counts.of(learned.sums["counts"]).events > 0
    hints = row_hints(counts)
    hints += unmatched_hint(conditions, keys[outcome == Outcome.NO_CONDITIONS], int(seen.sum()))

    if len(bad := np.flatnonzero(outcome >= Outcome.BAD_CONDITIONS)):
        row = conditions.keys.match(keys[bad[:1]])[0]
        why = conditions.problem[row] or REASON_OF[outcome[bad[0]]]
        hints.append(
            f"Cells with unusable conditions: {len(bad):,}. The first is "
            f"{keys.describe(bad[0])}: {why}."
        )
    hints += _noise_run_hints(conditions)
    if total["negative"] > max(2 * total["selected"], 10):
        other = "negative" if settings.polarity == "positive" else "positive"
        hints.append(
            f"{total['negative']:,} events are beyond the threshold on the wrong side, against "
            f"{total['selected']:,} on the right one. Try --polarity {other}, and check the "
            "pedestal."
        )
    elif (inverted := outcome == Outcome.INVERTED).any():
        hints.append(
            f"The pulses are inverted in {among(keys, inverted)}: their polarity is not that of "
            "the other cells. Check the wiring and the pedestal, or calibrate these cells apart "
            "with the other --polarity."
        )
    if 2 * counts["saturated"] > counts["rows_read"] and settings.saturation is not None:
        hints.append(
            "Most events count as saturated. --saturation is the raw ADC value of the rail."
        )
    hints += _outlier_hint(learned)
    for kind, what in _FROM_DRAWN.items():
        if (outcome == kind).any():
            hints.append(
                f"{what} in {among(keys, outcome == kind)}. Their constants come from a few drawn "
                "pulses and are coarse. They recover in the next window, or in a run from these "
                "constants."
            )
    if settings.flat:
        hints += _flat_hints(keys, learned, settings)
    if pedestal := _pedestal_hint(conditions, learned, counts, settings):
        return hints + pedestal  # Every other finding follows from it.
    hints += _finding_hints(keys, found)
    if found.named["no_chi2"].any() and not settings.terms.auto:
        hints.append(f"--model {settings.model} may lack a term: try --model auto.")
    return hints + _verdict_hints(keys, learned, found, settings)


def _outlier_hint(learned: Learned) -> list[str]:
    """A cell that was learned from drawn pulses has not rejected its other events."""
    cut = ~is_excluded(learned.outcome) & ~np.isin(learned.outcome, list(_FROM_DRAWN))
    selected = Counts.of(learned.sums["counts"]).selected[cut].sum()
    rejected = selected - Moments.of(learned.sums["moments"]).used[cut].sum()
    if 4 * rejected <= selected:
        return []
    return [
        f"{rejected / selected:.0%} of the selected events were rejected as outliers. The "
        "constants describe the others: look at some of both."
    ]


def _finding_hints(keys: Keys, found: Found) -> list[str]:
    """Give each finding with its likely cause, what becomes of the events, and the remedy."""
    hints = []
    for name, finding in FINDINGS.items():
        cells = found.named.get(name)
        if cells is not None and finding.harm == Harm.NONE:
            cells = cells & ~found.wrong  # The fault explains it.
        if cells is None or not cells.any() or name in _WORDED_APART:
            continue
        fate = ""
        if finding.harm == Harm.WRONG:
            high = found.vouched_high[cells.argmax()]
            fate = " No event passes there"
            fate += "." if np.isnan(high) else f" above an amplitude of {high:.4g}."
        where = among(keys, cells)
        hints.append(f"{finding.title} in {where} ({name}). {finding.cause}{fate} {finding.remedy}")
    return hints


def _noise_run_hints(conditions: Conditions) -> list[str]:
    """Repeat the doubt of ``ofcal noise``, whose warning may have gone to a log long ago."""
    if (reason := conditions.column("reason")) is None or not pa.types.is_string(reason.type):
        return []
    doubtful = reason.to_numpy() == REASON_OF[Outcome.NOT_ONLY_NOISE]
    if not doubtful.any():
        return []
    return [
        f"The noise run held more than noise in {among(conditions.keys, doubtful)}, so the "
        "pedestal and the noise of the conditions are in doubt. Measure them on records without "
        "pulses."
    ]


@np.errstate(all="ignore")
def _flat_hints(keys: Keys, learned: Learned, settings: Settings) -> list[str]:
    """Say where the flat filter is a poor measure of the pulse."""
    counts, outcome, hints = Counts.of(learned.sums["counts"]), learned.outcome, []
    remedy = "Without --conditions and --flat, calibrate selects by the pulse and gives heights."
    unseen = np.isin(outcome, (Outcome.NO_PULSES, Outcome.TOO_FEW))
    unseen &= counts.selected + counts.saturated < counts.events / 2
    unseen &= counts.events >= settings.min_events
    unseen |= learned.sums.get("tall", 0) > 4 * (counts.selected + counts.saturated) + 20
    if not settings.refine and 2 * counts.selected.sum() < counts.events.sum() / 100 + 20:
        hints.append(
            "The flat filter sees few pulses. It is blind to one that sums to zero, as a bipolar "
            "pulse does; without --refine 0, a flat start does not rely on it."
        )
    elif unseen.any():
        hints.append(
            f"A flat start found too few pulses in {among(keys, unseen)}. Such a cell need not be "
            "dead: the flat filter can miss clear pulses, above all in correlated noise. Try a "
            f"lower --threshold. {remedy}"
        )
    to_peak, corrected = outcome == Outcome.SCALED_TO_PEAK, is_corrected(outcome)
    height = abs(learned.shapes.shape).max(axis=1) / (1 + settings.lam)
    to_peak |= corrected & learned.shapes.scaled_to_peak
    if (far := corrected & (abs(np.log(height)) > np.log(FLAT_SCALE))).any():
        hints.append(
            f"The flat filter's scale is far from the pulse height in {among(keys, far)}: "
            f"amplitudes there are {1 / height[far.argmax()]:.3g} times the height. {remedy}"
        )
    if to_peak.any() and (corrected & ~to_peak).any():
        hints.append(
            f"This result mixes two scales. Amplitudes are pulse heights in {among(keys, to_peak)}"
            f", since the flat filter cannot see the pulse, and the flat filter's in the others. "
            f"{remedy}"
        )
    return hints


def _pedestal_hint(
    conditions: Conditions, learned: Learned, counts: dict[str, int], settings: Settings
) -> list[str]:
    """An offset lifts every event over the threshold and draws the shape towards a flat one."""
    judged = learned.verdicts["judged"]
    if settings.fitted.pedestal or conditions.pedestal.any() or counts["below_threshold"]:
        return []
    if not judged.any():
        return []
    change = np.median(abs(learned.shapes.psi[judged]).max(axis=1))
    flattened = change < 0.05 if settings.flat else change > 0.05
    if not (flattened or learned.verdicts["amplitude_dependent"][judged].mean() > 0.5):
        return []
    return [
        "The pedestal may not be subtracted: the conditions have none, and every event is above "
        "threshold. Measure it with ofcal noise, or use --fit pedestal."
    ]


def _verdict_hints(keys: Keys, learned: Learned, found: Found, settings: Settings) -> list[str]:
    verdicts, hints = learned.verdicts, []
    judged = verdicts["judged"] & ~found.wrong  # A fault of the cell explains its Q².
    if not judged.any():
        return []

    def most(flags: np.ndarray) -> bool:
        return bool(flags[judged].mean() > 0.5)

    failing = judged & (verdicts["spread_in_time"] | verdicts["amplitude_dependent"])
    failing |= judged & ~verdicts["chi2_restored"]
    if not settings.refine and failing.any() and not most(verdicts["pedestal_off"]):
        return [
            f"The shape does not fit the pulses in {among(keys, failing)}. Outliers are not "
            "rejected with --refine 0, and pile-up alone does this: try without that option."
        ]
    if (untested := judged & ~verdicts["amplitude_tested"]).any():
        what = "" if settings.fitted.pedestal else " A pedestal that has moved goes into the shape."
        hints.append(
            f"The pulses have nearly one amplitude in {among(keys, untested)}, as from a pulser "
            f"or one strong line, so it could not be tested whether the shape holds at others."
            f"{what} If other heights matter to you, add such pulses"
            f"{', or use --fit pedestal' * bool(what)}."
        )
    if most(verdicts["pedestal_off"] | verdicts["noise_off"]):
        return hints  # These have findings of their own, and the rest follows from them.
    if most(verdicts["amplitude_dependent"]) and not settings.terms:
        hints.append(
            "In most cells the shape depends on the amplitude, or the largest pulses do not fit "
            "it. Saturation does this (--saturation), as do a non-linear response, a wrong "
            "pedestal, and pulses that differ from each other."
        )
    elif most(found.named["not_restored"]) and settings.terms:
        remedy = "" if settings.terms.auto else " --model auto tries the other terms."
        hints.append(
            f"In most cells Q² is not a χ², even with --model {settings.model}. Many records may "
            "hold a second pulse, the pulses may be too few to teach the model, or the noise may "
            f"be wrong: the report shows what is left.{remedy}"
        )
    elif most(found.named["not_restored"]):
        remedy = "" if settings.fitted.time else " Fit the time if the pulses jitter."
        hints.append(f"In most cells Q² is still not a χ². Check the stated noise.{remedy}")
    return hints + _model_hint(keys, verdicts["suggested_model"] * judged, settings)


def _model_hint(keys: Keys, suggested: np.ndarray, settings: Settings) -> list[str]:
    """Name the terms of ``--model`` that a fair share of the failing cells speak for."""
    failing, terms = suggested > 0, settings.terms
    wanted = [term for term in Term if 4 * (suggested & term > 0).sum() >= max(failing.sum(), 1)]
    if not wanted or terms.auto:
        return []
    have = [term for term in Term if getattr(terms, MODEL_OF[term])]
    signs = " and ".join(_SIGNS[term] for term in wanted)
    return [
        f"One fixed shape fails in {among(keys, failing)}: the pulses {signs}. Try --model "
        f"{MODEL_OF[sum({*wanted, *have})]}, or --model auto."
    ]
