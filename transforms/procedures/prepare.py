"""From a user's conditions to the arrays that the mathematics works on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...filtering.cells import Carried, Cells
from ...filtering.fit import Fit
from ...filtering.ofc import noise_covariance
from ...filtering.settings import Settings
from ...filtering.status import Outcome
from ...schemas.conditions.context import PREFIX, context_of
from ...schemas.conditions.table import Conditions
from ...schemas.errors import InputError
from ...schemas.keys import ANY_CELL, GAIN_MASK, PHASE_MASK, Keys
from ...schemas.limits import MAX_CONDITION_VALUES, MAX_UNLISTED_CELLS


def prepare(
    conditions: Conditions,
    settings: Settings,
    n_samples: int | None = None,
    record_length: int | None = None,
    key_columns: Sequence[str] | None = None,
) -> tuple[Conditions, Settings]:
    """Fit conditions and settings to each other and to the events: the one way that all jobs take.

    The last three arguments describe the events, and are None where that is not known.
    """
    conditions, settings = adopt_context(conditions, settings)
    conditions = conditions.with_length(n_samples, record_length)
    if key_columns is not None:
        conditions = keyed_like(conditions, key_columns)
    return conditions, resolve_fit(conditions, settings)


def adopt_context(conditions: Conditions, settings: Settings) -> tuple[Conditions, Settings]:
    """Take over the options that constants were made with, and warn of any chosen otherwise."""
    made_with = context_of(conditions)
    made_with.pop("samples", None)  # It is an option of reading: see `Inputs.open`.
    try:
        theirs = replace(settings, **made_with)
    except ValueError as error:
        raise InputError(
            f"{conditions.name}: the column {PREFIX}{error}. Correct it, or export the constants "
            "again."
        ) from None
    adopted, warnings = {}, list(conditions.warnings)
    for name in made_with:
        stored, chosen = getattr(theirs, name), getattr(settings, name)
        conflict = f"{conditions.name} was made with --{name} {stored}"
        if not settings.has_chosen(name):
            adopted[name] = stored
        elif stored != chosen and name == "polarity":
            raise InputError(
                f"{conflict}, and {chosen} would turn every amplitude over. Leave the option out. "
                f"If the signal has really been inverted since, change the column {PREFIX}{name} "
                "in an export of the constants."
            )
        elif stored != chosen:
            warnings.append(
                f"{conflict}, but is applied with {chosen}. Leave the option out unless you mean "
                "this."
            )
    conditions = replace(conditions, warnings=list(dict.fromkeys(warnings)))
    return conditions, replace(settings, **adopted)


def with_found_bad(
    outcome: np.ndarray, conditions: Conditions, rows: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Return the outcomes of these rows of some constants, masked where they say ``bad_channel``.

    Whoever applies the constants must leave those cells out. A new calibration looks at them
    afresh, so that a repaired channel comes back.
    """
    status = conditions.column("status")
    if status is None or not pa.types.is_string(status.type):
        return outcome
    bad = (status.to_numpy()[rows] == "bad_channel") & (outcome == Outcome.OK)
    return np.where(bad, Outcome.MASKED, outcome).astype(outcome.dtype)


def resolve_fit(conditions: Conditions, settings: Settings) -> Settings:
    """Return the settings with `fit` decided, having checked that the conditions allow it."""
    _, settings = adopt_context(conditions, settings)
    has_derivative = conditions.derivative is not None
    fit = settings.fitted if settings.fit else Fit(time=has_derivative)
    if fit.time and not (has_derivative or settings.flat):
        raise InputError(
            f"--fit {fit} needs the derivative of the shape, and the conditions have none. Add a "
            "column 'derivative', fit without the time, or learn it with calibrate --flat."
        )
    if settings.keep_time and not fit.time:
        raise InputError(
            "--keep-time needs a time fit: give the conditions a derivative and use --fit time."
        )
    if conditions.n_samples and conditions.n_samples <= fit.count:
        raise InputError(
            f"--fit {fit} uses up all {conditions.n_samples} samples and leaves Q² no degree of "
            "freedom. Fit less, or use more samples."
        )
    return replace(settings, fit=str(fit))


def keyed_like(conditions: Conditions, key_columns: Sequence[str]) -> Conditions:
    """Let conditions serve events that lack their gain or phase, if that leaves no choice."""
    for name, mask in (("gain", GAIN_MASK), ("phase", PHASE_MASK)):
        keys = conditions.keys
        if name in key_columns or not (keys.gain_phase & mask).any():
            continue
        coarser = Keys(keys.cell, keys.gain_phase & ~mask)
        distinct, position = coarser.unique()
        if len(distinct) < len(keys):
            raise InputError(
                f"The conditions have several values of {name} for "
                f"{distinct.describe(int(np.bincount(position).argmax()))}, and the events have "
                f"no {name} to choose by. Name the events' column with --column {name}=THEIRS, or "
                f"keep one {name} in the conditions{' with --phase P' * (name == 'phase')}."
            )
        own = Keys(np.zeros_like(keys.cell), keys.gain_phase & mask).columns()[name]
        columns = dict(zip(conditions.extra.column_names, conditions.extra.columns, strict=True))
        conditions = replace(conditions, keys=coarser, extra=pa.table({name: own, **columns}))
    return conditions


def check_cell_count(seen: int, listed: int) -> None:
    """Refuse events with so many distinct keys that their column is hardly a cell's id."""
    if seen > listed + MAX_UNLISTED_CELLS:
        raise InputError(
            f"The events have over {MAX_UNLISTED_CELLS:,} more cells than the conditions have "
            "rows. Check that cell_id, gain and phase name a cell and not an event (--column), "
            "or list the cells in the conditions."
        )


def all_cells(conditions: Conditions, seen: Keys) -> tuple[Keys, np.ndarray]:
    """Return the cells of a result, sorted, and the row of the conditions for each, or −1.

    They are the cells that were seen, and those of the conditions that were not.
    """
    unseen = conditions.keys.gain_phase & ANY_CELL == 0
    rows = conditions.keys.match(seen)
    unseen[rows[rows >= 0]] = False
    keys = Keys.concatenate([seen, conditions.keys[unseen]])
    order = keys.order()
    return keys[order], np.concatenate([rows, np.flatnonzero(unseen)])[order]


def cells_of(conditions: Conditions, fit: Fit, rows: np.ndarray | None = None) -> Cells:
    """Return the cells that these rows of the conditions describe; −1 is a cell without any."""
    size = conditions.n_samples
    if size is None:
        raise InputError("The conditions do not say how many samples a record has.")
    rows = np.arange(len(conditions)) if rows is None else rows
    if len(rows) * size**2 > MAX_CONDITION_VALUES:
        raise InputError(
            f"{len(rows):,} cells of {size} samples need more than {MAX_CONDITION_VALUES:,} "
            "numbers for their filters. Calibrate the detector in parts, or use fewer --samples."
        )

    def take(values: np.ndarray | None, missing: float = np.nan) -> np.ndarray:
        if values is None:
            return np.full((len(rows), size), missing)
        taken = values.take(rows, axis=0)
        taken[rows < 0] = missing
        return taken

    lags = (
        np.eye(size)[0] if conditions.autocorrelation is None else take(conditions.autocorrelation)
    )
    covariance = noise_covariance(take(conditions.sigma), lags)
    if conditions.covariance is not None:
        full = take(conditions.covariance)
        covariance = np.where(np.isnan(full[:, :1, :1]), covariance, full)
    outcome = np.select(
        [rows < 0, conditions.bad[rows], (conditions.problem != "")[rows]],
        [Outcome.NO_CONDITIONS, Outcome.MASKED, Outcome.BAD_CONDITIONS],
        Outcome.OK,
    )
    shape, derivative = take(conditions.shape), take(conditions.derivative)
    pedestal = np.nan_to_num(take(conditions.pedestal, 0))
    pool, carried = np.full(len(rows), -1), Carried(conditions.numbers, rows)
    return Cells(shape, derivative, covariance, pedestal, outcome, pool, fit, carried)


def pools_of(
    conditions: Conditions, keys: Keys, rows: np.ndarray, everyone: bool = False
) -> np.ndarray:
    """Number the pools: cells of one group, gain and phase. −1 is a cell that is in none.

    If `everyone` is pooled, the cells without a group count as one more group.
    """
    if conditions.group is None and not everyone:
        return np.full(len(keys), -1)
    group = np.full(len(keys), -1)
    if conditions.group is not None:
        group = pc.dictionary_encode(conditions.group).indices.fill_null(-1).to_numpy()[rows]  # type: ignore[attr-defined]
    _, pool = Keys(group.astype(np.int64), keys.gain_phase & (GAIN_MASK | PHASE_MASK)).unique()
    return np.where(((group < 0) & (not everyone)) | (rows < 0), -1, pool)
