"""Likely mistakes in a job's input, told from its results."""

from __future__ import annotations

import numpy as np

from ...filtering.settings import Settings
from ...filtering.shape.learn import Learned
from ...filtering.status import REASON_OF, Outcome
from ...filtering.sums.columns import Counts
from ...schemas.conditions.table import Conditions
from ...schemas.events.batch import FAULTS
from ...schemas.keys import Keys


def row_hints(counts: dict[str, int]) -> list[str]:
    """Speak up if rows could not be used, and loudly if most could not."""
    lost = {cause: counts[cause] for cause in ("no_key", *FAULTS) if counts[cause]}
    total, rows = sum(lost.values()), counts["rows_read"]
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
    conditions: Conditions, keys: Keys, learned: Learned, counts: dict[str, int], settings: Settings
) -> list[str]:
    outcome, verdicts = learned.outcome, learned.verdicts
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
    if settings.flat and not settings.refine and 2 * total["selected"] < total["events"] / 100 + 20:
        hints.append(
            "The flat filter sees few pulses. It is blind to one that sums to zero, as a bipolar "
            "pulse does; without --refine 0, a flat start does not rely on it."
        )
    if total["negative"] > max(2 * total["selected"], 10):
        other = "negative" if settings.polarity == "positive" else "positive"
        hints.append(
            f"{total['negative']:,} events are beyond the threshold on the wrong side, against "
            f"{total['selected']:,} on the right one. Try --polarity {other}, and check the "
            "pedestal."
        )
    if 2 * counts["saturated"] > counts["rows_read"]:
        hints.append(
            "Most events count as saturated. --saturation is the raw ADC value of the rail."
        )
    if counts["outlier"] > counts["used"] / 3:
        hints.append(
            f"{counts['outlier'] / (counts['outlier'] + counts['used']):.0%} of the selected "
            "events were rejected as outliers. The constants describe the others: look at some "
            "of both."
        )
    return hints + _shape_hints(conditions, learned, counts, settings, verdicts["judged"])


def _shape_hints(
    conditions: Conditions,
    learned: Learned,
    counts: dict[str, int],
    settings: Settings,
    judged: np.ndarray,
) -> list[str]:
    if not judged.any():
        return []
    dependent, restored = (
        learned.verdicts[name][judged].mean() for name in ("amplitude_dependent", "chi2_restored")
    )
    if not settings.fitted.pedestal:
        # An offset lifts every event over the threshold and draws the shape towards a flat one.
        change = np.median(abs(learned.shapes.psi[judged]).max(axis=1))
        flattened = change < 0.05 if settings.flat else change > 0.05
        lifted = not counts["below_threshold"] and (flattened or dependent > 0.5)
        if lifted and not conditions.pedestal.any():
            return [
                "The pedestal may not be subtracted: the conditions have none, and every event is "
                "above threshold. Measure it with ofcal noise, or use --fit pedestal."
            ]
        if dependent > 0.5:
            return [
                "In most cells the shape depends on the amplitude, which no correction can undo. "
                "A wrong pedestal does this (try ofcal noise or --fit pedestal), as do saturation "
                "(--saturation) and a non-linear response."
            ]
    if restored < 0.5:
        remedy = "" if settings.refine else " Outliers are not rejected with --refine 0."
        return [
            "In most cells Q² is still not a χ². Check the stated noise, and fit the time if the "
            f"pulses jitter.{remedy}"
        ]
    return []
