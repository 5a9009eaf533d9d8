"""``--noise-select``: the cells of a job under the pedestal and noise that its own events show."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from ...filtering.cells import Cells
from ...filtering.settings import Settings
from ...filtering.shape.following import (
    LEAST_RECORDS,
    NoiseChange,
    in_todays_noise,
    measured_change,
    noise_request,
)
from ...filtering.status import is_excluded
from ...filtering.sums.cell_sums import CellSums, spread
from ...filtering.sums.request import SumRequest
from ...schemas.conditions.table import Conditions
from ...schemas.keys import Keys
from ...schemas.results.files import list_column, matrix, number_column
from .assemble import Calibration, Detector, checked_cells
from .passes import Pass, Procedure, aligned, keys_of

#: The name of `NoiseChange.table` among the arrays of a state, and of the constants in force.
FOLLOWED = "noise_change"
#: A change is worth a warning from this share of the noise on, for the pedestal and for σ.
NOTABLE_SHIFT, NOTABLE_NOISE = 0.2, 0.1


@dataclass(frozen=True)
class Followed:
    """The `NoiseChange` of the cells that have had noise events. The others keep the conditions."""

    sums: CellSums = field(default_factory=CellSums)

    @classmethod
    def among(cls, sums: CellSums | None) -> Followed:
        """Return what a state, or the constants in force, hold of it."""
        if sums is None or FOLLOWED not in sums.arrays:
            return cls()
        return cls(CellSums(sums.cell, sums.gain_phase, {FOLLOWED: sums.arrays[FOLLOWED]}))

    @classmethod
    def of(cls, keys: Keys, change: NoiseChange) -> Followed:
        return cls(CellSums(keys.cell, keys.gain_phase, {FOLLOWED: change.table}))

    def change(self, keys: Keys) -> NoiseChange:
        if not len(self.sums):
            return NoiseChange.of(None, len(keys))
        rows = keys_of(self.sums).find(keys)
        return NoiseChange.of(self.sums.arrays[FOLLOWED][rows] * (rows >= 0)[:, None], len(keys))

    def added_to(self, in_force: CellSums) -> CellSums:
        """Return constants in force with this change, and so with a row for each of its cells."""
        if not len(self.sums):
            return in_force
        keys = Keys.concatenate([keys_of(in_force), keys_of(self.sums)]).unique()[0]
        arrays = spread(in_force.arrays, keys.find(keys_of(in_force)), len(keys))
        return CellSums(keys.cell, keys.gain_phase, arrays | {FOLLOWED: self.change(keys).table})

    def before_events(self, conditions: Conditions, settings: Settings) -> tuple[Keys, Cells]:
        """Return the keys and cells of a pass that is made before all cells are known."""
        if not len(self.sums):
            return conditions.keys, checked_cells(conditions, settings)
        keys = Keys.concatenate([conditions.keys, keys_of(self.sums)]).unique()[0]
        stated = checked_cells(conditions, settings, conditions.keys.match(keys))
        return keys, self.change(keys).applied_to(stated)

    def applied_to(self, detector: Detector) -> Detector:
        if not len(self.sums):
            return detector
        change, stored = self.change(detector.keys), detector.stored
        if stored:
            in_todays_noise(stored, NoiseChange.of(stored.get(FOLLOWED), len(change.shift)), change)
        return replace(detector, cells=change.applied_to(detector.cells))


def follow_noise(
    conditions: Conditions, settings: Settings, last: Followed, share: int = 0
) -> Procedure[Followed]:
    """Measure pedestal and noise in a pass that sums nothing else, if the settings ask for it."""
    if not settings.noise_select:
        return Followed()
    keys = last.before_events(conditions, settings)[0]
    stated = checked_cells(conditions, settings, conditions.keys.match(keys))
    noise = noise_request(stated, last.change(keys), settings)
    request = SumRequest(noise.selection, noise=noise)
    del stated
    seen = yield Pass(keys, request, "seed", share)

    keys = Keys.concatenate([keys_of(seen), keys_of(last.sums)]).unique()[0]
    stated = checked_cells(conditions, settings, conditions.keys.match(keys))
    return Followed.of(
        keys, measured_change(stated, aligned(seen, keys, request), last.change(keys))
    )


def with_noise_change(result: Calibration, detector: Detector, followed: Followed) -> Calibration:
    """Put the followed noise into the constants of a detector under it, and say what changed."""
    if not result.settings.noise_select:
        return result
    table, cells, change = result.constants, detector.cells, followed.change(detector.keys)
    columns = {name: table[name] for name in table.column_names}
    ratio, measured = np.sqrt(change.level), np.where(change.records > 0, 0, np.nan)
    if change.changed.any():
        columns["sigma"] = number_column(table["sigma"].to_numpy() * ratio)
        for name in ("noise_records", "threshold_unit"):
            if np.isfinite(values := cells.column(name)).any():
                columns[name] = number_column(values)
        if "covariance" in columns:
            columns["covariance"] = list_column(matrix(table["covariance"]) * change.level[:, None])
    columns["pedestal_shift"] = number_column(change.shift + measured)
    columns["noise_ratio"] = number_column(ratio + measured)
    warnings = [*_warnings(detector, change, result.settings), *result.warnings]
    return replace(result, constants=pa.table(columns), warnings=warnings)


def _warnings(detector: Detector, change: NoiseChange, settings: Settings) -> list[str]:
    cells, warnings = detector.cells, []

    def tell(
        what: str, notable: np.ndarray, size: np.ndarray, values: np.ndarray, how: str
    ) -> None:
        if notable.any():
            worst = int(np.where(notable, size, 0).argmax())
            warnings.append(
                f"The {what} differs from the conditions in {notable.sum():,} of {len(cells):,} "
                f"cells, most in {detector.keys.describe(worst)}: {how.format(values[worst])}. The "
                f"constants follow the noise events. If you did not expect this, check the {what}."
            )

    shift, ratio = abs(change.shift) / cells.sigma, np.sqrt(change.level)
    tell("pedestal", shift > NOTABLE_SHIFT, shift, change.shift, "by {:+.3g} counts")
    tell(
        "noise", abs(ratio - 1) > NOTABLE_NOISE, abs(np.log(ratio)), ratio, "{:.3g} times as large"
    )
    if not change.records[~is_excluded(cells.outcome)].any():
        warnings.append(
            f"--noise-select {settings.noise_select} measured no cell, so the pedestal and noise "
            f"are those of the conditions. A cell needs {LEAST_RECORDS} such events, and "
            "conditions without pile-up. Check the expression."
        )
    return warnings
