"""The front end of constants that `calibrate` set up itself: from whole records to N values.

It lives in the constants' ``record_*`` columns, so whoever reads them needs no option.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ...filtering.records.binning import Binning, sample_weights
from ...filtering.records.rails import stated_rail
from ...filtering.settings import Settings
from ...schemas.conditions.table import Conditions
from ...schemas.errors import InputError
from ...schemas.events.batch import EventBatch, ReadOptions
from ...schemas.keys import Keys
from ...schemas.limits import MAX_RECORD_LENGTH
from ...schemas.results.files import number_column

_NEEDED = ("length", "edges", "shifts", "filter", "polarity")
#: A column of nulls may have been left out, and earlier releases did not write the last two.
_OPTIONAL = ("mirror", "saturation", "undershoot_rail", "least_height")


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Aligns records, averages them into bins, and gives all cells one polarity.

    Attributes
    ----------
    n_in
        L, the length of the records that it takes.
    mirror
        (n,): the level about which a cell's values are turned over, or NaN.
    align
        False leaves every record at a shift of 0, as records of noise need.
    """

    keys: Keys
    binning: Binning
    n_in: int
    mirror: np.ndarray
    align: bool = True

    @property
    def n_samples(self) -> int:
        """N, the number of values that it gives for each record."""
        return self.binning.weights.shape[1]

    def __call__(self, batch: EventBatch) -> EventBatch:
        others = np.zeros_like(batch.cell) if batch.gain_phase is None else batch.gain_phase
        rows, binning = self.keys.match(Keys(batch.cell, others)), self.binning
        if batch.fault is not None:
            rows[batch.fault != 0] = -1
        unaligned = replace(binning, shifts=np.zeros_like(binning.shifts))
        values, shift = (binning if self.align else unaligned).apply(batch.samples, rows)
        if batch.is_noise is not None and len(noise := np.flatnonzero(batch.is_noise)):
            # Aligning noise on its largest swing would make a pulse of it.
            values[noise], shift[noise] = unaligned.apply(batch.samples[noise], rows[noise])
        level = np.where(rows < 0, np.nan, self.mirror[rows])
        if len(turned := np.flatnonzero(~np.isnan(level))):
            values[turned] = 2 * level[turned, None] - values[turned]
        beyond = binning.beyond_window(batch.samples, rows, shift)
        return replace(batch, samples=values, shift=shift, beyond_window=beyond)


def front_end_of(conditions: Conditions) -> FrontEnd | None:
    """Return the front end of some constants, or None if they take records as they are."""
    if all(conditions.column(f"record_{name}") is None for name in ("edges", "length")):
        return None
    length, edges, shifts, weights, polarity = (conditions.numbers(f"record_{n}") for n in _NEEDED)
    optional = (conditions.numbers(f"record_{name}") for name in _OPTIONAL)
    mirror, *levels = (np.full(len(conditions), np.nan) if c is None else c for c in optional)
    if length is None or edges is None or shifts is None or weights is None or polarity is None:
        raise _damaged(conditions, "some of the record_* columns are missing")
    size = edges.shape[-1] - 1
    if (
        any(column.ndim != 1 for column in (length, polarity, mirror, *levels))
        or (edges.ndim, shifts.shape[1:], weights.shape[1:]) != (2, (2,), (size,))
        or conditions.n_samples not in (None, size)
    ):
        raise _damaged(conditions, "the record_* columns do not have the lengths of the shape")
    if len(lengths := np.unique(length)) != 1 or not size <= lengths[0] <= MAX_RECORD_LENGTH:
        raise _damaged(conditions, "record_length is not one and the same length in every row")
    whole = np.hstack([edges, shifts])
    sound = (
        (whole == np.rint(whole)).all(axis=1)
        & (np.diff(edges) > 0).all(axis=1)
        & (shifts[:, 0] <= 0)
        & (shifts[:, 1] >= 0)
        & (edges[:, 0] + shifts[:, 0] >= 0)
        & (edges[:, -1] + shifts[:, 1] <= length)
        & np.isfinite(weights).all(axis=1)
        & (abs(polarity) == 1)
    )
    if not sound.all():
        cell = conditions.keys.describe(int(sound.argmin()))
        raise _damaged(conditions, f"the record_* columns of {cell} describe no bins of a record")
    if lengths[0] == size and np.isnan(mirror).all():
        return None
    binning = Binning(edges.astype(np.int64), shifts.astype(np.int64), weights, polarity, *levels)
    return FrontEnd(conditions.keys, binning, int(lengths[0]), mirror)


def _damaged(conditions: Conditions, what: str) -> InputError:
    return InputError(
        f"{conditions.name}: {what}. Use the constants as ofcal calibrate or ofcal export wrote "
        "them, and do not join those of two calibrations."
    )


def with_rail(conditions: Conditions, settings: Settings) -> Conditions:
    """Give ``--saturation`` to the cells that have no rail yet: an average of samples hides it."""
    polarity = conditions.numbers("record_polarity")
    if polarity is None or settings.saturation is None:
        return conditions
    own, name = conditions.numbers("record_saturation"), "record_saturation"
    own = np.full(len(conditions), np.nan) if own is None else own
    given = stated_rail(settings.saturation, polarity, conditions.pedestal)
    warnings = list(conditions.warnings)
    if len(other := np.flatnonzero(abs(own - given) > 0)):
        warnings.append(
            f"{conditions.keys.describe(other[0]).capitalize()} saturates at {own[other[0]]:g} in "
            f"{conditions.name}, which --saturation does not change. Leave the option out, or "
            f"change the column {name} in an export of the constants."
        )
    columns = {n: conditions.extra[n] for n in conditions.extra.column_names}
    extra = pa.table(columns | {name: number_column(np.where(np.isnan(own), given, own))})
    return replace(conditions, extra=extra, warnings=warnings)


def reading_options(options: ReadOptions, conditions: Conditions) -> ReadOptions:
    """Return the options that make event files yield the records that these conditions describe."""
    if (front := front_end_of(conditions)) is None:
        return replace(options, n_samples=conditions.n_samples)
    return replace(options, n_samples=front.n_samples, front_end=front)


def raw_weights(conditions: Conditions, weights: np.ndarray) -> np.ndarray:
    """Return OFCs (n, L) for the samples as stored, from the OFCs (n, N) of the constants.

    They apply as any others do, to samples less the pedestal, times the sign of
    ``made_with_polarity``. They are for a pulse at a shift of 0.
    """
    if (front := front_end_of(conditions)) is None:
        return weights
    rows = zip(weights, front.binning.edges, strict=True)
    raw = np.array([sample_weights(own, edges, front.n_in) for own, edges in rows])
    return raw * np.where(np.isnan(front.mirror), 1, -1)[:, None]
