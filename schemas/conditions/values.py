"""Conditions as arrays: checking each row, and fitting the stored lengths to the records."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..limits import MAX_CONDITION_VALUES
from ..own_columns import OWN, Kind, Life
from ..parsing.arrow import Lists, any_in_row, commonest, nulls, truth
from ..parsing.names import listing
from ..parsing.selection import Slice, format_samples, selected
from ..results.files import list_column, matrix
from .columns import Source
from .convert import floats
from .raw import LISTS


@dataclass(frozen=True)
class Rows:
    """A list column: `values` is (n, the common length), NaN in rows of any other length.

    `lengths` is 0 for rows that have nothing. With `ragged`, shorter rows are padded with NaN
    and longer ones cut, so that rows of different lengths stay usable.
    """

    values: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, array: pa.Array | None, name: str, *, ragged: bool = False) -> Rows | None:
        if array is None:
            return None
        lists = Lists.of(array)
        flat, lengths = floats(lists.values), np.array(lists.lengths)
        if (missing := np.isnan(flat)).any():  # Formats without nulls write all NaN for "none".
            before = np.concatenate([[0], np.cumsum(missing)])
            lengths[before[lists.starts + lengths] - before[lists.starts] == lengths] = 0
        width = commonest(lengths)
        if width is None:
            return None
        if ragged:
            width = min(int(lengths.max()), max(width + 1, 65))
        if len(lengths) * width > MAX_CONDITION_VALUES:
            raise InputError(
                f"{name} would take {len(lengths) * width:,} numbers, past the limit of "
                f"{MAX_CONDITION_VALUES:,}. Split the detector into parts."
            )
        if lists.width == width:
            return cls(flat.reshape(-1, width), lengths)
        values = np.full((len(lengths), width), np.nan)
        for length in np.unique(lengths[lengths > 0]) if ragged else [width]:
            rows, kept = np.flatnonzero(lengths == length), min(length, width)
            windows = np.lib.stride_tricks.sliding_window_view(flat, kept)
            values[rows, :kept] = windows[lists.starts[rows]]
        return cls(values, lengths)

    @property
    def width(self) -> int:
        return self.values.shape[1]


class _Problems:
    """The first reason found for each row."""

    def __init__(self, n: int) -> None:
        self.text = np.full(n, "", object)
        self.clean = np.ones(n, bool)

    def add(self, rows: np.ndarray, reason: str, detail: np.ndarray | None = None) -> None:
        """Give `reason` to these rows, with each one's `detail` in place of ``{}``."""
        rows = rows & self.clean
        self.clean &= ~rows
        if detail is None:
            self.text[rows] = reason
        elif rows.any():
            values, which = np.unique(detail[rows], return_inverse=True)
            self.text[rows] = np.array([reason.format(v) for v in values], object)[which]


def _not_finite(values: np.ndarray) -> np.ndarray:
    return any_in_row(~np.isfinite(values))


def no_shape(name: str, found: str) -> InputError:
    return InputError(
        f"{name}: no row has a shape (a list, or shape_0, shape_1, …). {found}Name the "
        "column with --column shape=NAME, add a file of shapes, or start from --flat."
    )


@dataclass(frozen=True)
class Stored:
    """The numbers of the conditions at their stored lengths."""

    name: str
    samples: Slice | None
    need_shape: bool
    need_noise: bool
    shape: Rows | None
    derivative: Rows | None
    lags: Rows | None
    covariance: Rows | None
    sigma: np.ndarray
    pedestal: np.ndarray
    bad_pedestal: np.ndarray
    bad: np.ndarray
    warnings: list[str]
    #: Those of ofcal's own columns that have a value for each sample.
    own: dict[str, pa.Array]
    #: Which columns the files have, in words for an error.
    found: str

    @classmethod
    def of(
        cls, source: Source, samples: Slice | None, *, need_shape: bool, need_noise: bool
    ) -> Stored:
        n, values, name = len(source.keys), source.values, source.name
        shape, derivative, lags, covariance = (
            Rows.of(values.get(what), f"{name}: {what}", ragged=what == "autocorrelation")
            for what in LISTS
        )
        sigma = floats(values["sigma"]) if "sigma" in values else np.full(n, np.nan)
        found = f"The columns are: {listing(source.found)}. " + "".join(
            f"{warning.removeprefix(f'{name}: ')} " for warning in source.warnings
        )
        if need_shape and shape is None:
            raise no_shape(name, found)
        if need_noise and covariance is None and np.isnan(sigma).all():
            raise InputError(
                f"{name}: no row has noise, as sigma or covariance. {found}Name the column with "
                "--column sigma=NAME, or measure the noise with `ofcal noise`."
            )
        if covariance and math.isqrt(covariance.width) ** 2 != covariance.width:
            raise InputError(
                f"{name}: the covariance has {covariance.width} values, which is not a square. "
                "Give the whole N×N matrix, row after row."
            )
        pedestal, absent, warnings = np.zeros(n), None, []
        if "pedestal" in values:
            pedestal, absent = floats(values["pedestal"]), nulls(values["pedestal"])
        bad_pedestal = ~np.isfinite(pedestal)
        pedestal = np.where(bad_pedestal, 0.0, pedestal)
        if absent is not None:
            bad_pedestal &= ~absent
            noisy = ~np.isnan(sigma) | (covariance.lengths > 0 if covariance else False)
            if pedestal.any() and (rows := np.flatnonzero(absent & noisy)).size:
                warnings.append(
                    f"{name}: {len(rows):,} of {n:,} rows have no pedestal and get 0, such as "
                    f"{source.keys.describe(rows[0])}."
                )
        bad = truth(values["bad"]) if "bad" in values else np.zeros(n, bool)
        by_sample = {what for what in OWN if OWN[what].kind in (Kind.RECORDS, Kind.MATRIX)}
        own = {what: array for what, array in source.extra.items() if what in by_sample}
        return cls(
            *(name, samples, need_shape, need_noise, shape, derivative, lags, covariance),
            *(sigma, pedestal, bad_pedestal, bad, warnings, own, found),
        )

    def lengths(self) -> list[int]:
        """Return the numbers of samples that the shape, derivative and covariance are for."""
        lengths = [rows.width for rows in (self.shape, self.derivative) if rows]
        return lengths + ([math.isqrt(self.covariance.width)] if self.covariance else [])

    def length_without_events(self) -> int:
        """Return N, taking the longest stored length for that of the record."""
        start, stop, _ = self.samples or (None, None, None)
        if lengths := self.lengths():
            return len(selected(self.samples, max(lengths)))
        if (start or 0) >= 0 and stop and stop > 0:
            return len(selected(self.samples, stop))
        raise InputError(
            f"{self.name}: nothing here says how many samples a record has. Add a shape or a "
            "covariance, or give the number as --samples 0:N."
        )

    def _part(self, what: str, length: int, n: int, record: int | None, warnings: list) -> slice:
        """Return the part of something stored for `length` samples that goes with the N kept."""
        if length == n:
            return slice(None)
        kept = selected(self.samples, record or length)
        if self.samples and len(kept) == n and length >= (record or length):
            if record and length > record and kept.start:
                warnings.append(
                    f"{self.name}: the {what} is for {length} samples and the records have "
                    f"{record}; --samples takes the two to begin at the same sample."
                )
            return slice(kept.start, kept.stop, kept.step)
        if self.samples:
            whole = f" of the records' {record}" if record else ""
            raise InputError(
                f"{self.name}: the {what} is for {length} samples, but --samples "
                f"{format_samples(self.samples)} keeps {n}{whole}. Give it for the whole record "
                "or for the samples kept. Constants need the --samples that they were made with."
            )
        raise InputError(
            f"{self.name}: the {what} is for {length} samples, but {n} are in use. Give shape, "
            f"noise and records the same length, or choose with --samples 0:{min(n, length)}."
        )

    def sliced_own(self, n: int, record: int | None) -> dict[str, pa.Array | pa.ChunkedArray]:
        """Return those of `own` that ``--samples`` shortens, such as the mean record."""
        sliced = {}
        for what, array in self.own.items() if self.samples else ():
            if not (values := matrix(array)).size:
                continue
            width, square = values.shape[1], OWN[what].kind is Kind.MATRIX
            # Several records end to end are as long as the noise or the shape that they came with.
            noise = OWN[what].life is Life.NOISE
            length = (self.lengths() or [width])[-1 if noise else 0]
            length = math.isqrt(width) if square else length if width % length == 0 else width
            if length != n:
                part = self._part(what, length, n, record, [])
                values = values.reshape(len(values), -1, length)[:, :, part]
                sliced[what] = list_column(values[:, part] if square else values, ragged=True)
        return sliced

    def resolve(self, n: int | None, record: int | None) -> tuple[dict[str, Any], list[str]]:
        """Return the arrays of `Conditions` for N samples, or as stored if N is None."""
        count = len(self.sigma)
        problems, warnings = _Problems(count), []
        arrays: dict[str, Any] = dict.fromkeys(("shape", "derivative", "covariance"))
        for what, rows in zip(arrays, (self.shape, self.derivative, self.covariance), strict=True):
            if rows is None:
                continue
            square = what == "covariance"
            length = math.isqrt(rows.width) if square else rows.width
            part = self._part(what, length, n, record, warnings) if n else slice(None)
            values = rows.values.reshape(-1, length, length) if square else rows.values
            values = values[:, part, part] if square else values[:, part]
            arrays[what] = values = np.require(values, requirements=["C", "W"])
            present = rows.lengths > 0
            if what == "shape" and self.need_shape:
                problems.add(~present, "no shape")
                problems.add(np.einsum("ij->i", np.abs(values)) == 0, "the shape is all zero")
            reason = f"the {what} has {{}} values, not {rows.width}"
            problems.add(present & (rows.lengths != rows.width), reason, rows.lengths)
            problems.add(present & _not_finite(values), f"the {what} has a null, NaN or infinity")
        full = self.covariance.lengths > 0 if self.covariance else np.zeros(count, bool)
        sigma = np.where(full, np.nan, self.sigma)
        if self.need_noise:
            problems.add(~full & np.isnan(sigma), "no noise: neither sigma nor covariance")
            problems.add((sigma <= 0) | np.isinf(sigma), "sigma is not a positive finite number")
        problems.add(self.bad_pedestal, "the pedestal is NaN or infinite")
        arrays["autocorrelation"] = self._lags(n, record, ~full, problems, warnings)
        return arrays | {"sigma": sigma, "problem": problems.text}, warnings

    def _lags(
        self, n: int | None, record: int | None, used: np.ndarray, problems: _Problems, notes: list
    ) -> np.ndarray | None:
        """Return N lags from 0, in steps of the samples kept."""
        if self.lags is None:
            return None
        values, lengths = self.lags.values, self.lags.lengths
        used = used & (lengths > 0)
        has_one = np.abs(values[:, 0] - 1) < 1e-6
        total = lengths + ~has_one  # With lag 0.
        size = n or commonest(total[used]) or 1
        step = (self.samples[2] or 1) if n and self.samples else 1
        # With a step, N lags are those of the samples kept; more are those of the whole record.
        steps = np.where(total == size, 1, step)
        needed = (size - 1) * steps + 1
        short = used & (np.minimum(total, self.lags.width + ~has_one) < needed)
        if n and used.any() and (short == used).all():
            whole = f", or the first {(n - 1) * step + 1} lags of the whole record" * (step > 1)
            raise InputError(
                f"{self.name}: the autocorrelation has {commonest(lengths[used])} values, but "
                f"{n} samples need {n} with the leading 1 or {n - 1} without it{whole}. Add the "
                "missing lags, as zeros if they are negligible, or use --samples."
            )
        if step > 1 and (used & (total == size)).any() and max(self.lengths(), default=0) > size:
            notes.append(
                f"{self.name}: the shape is for the whole record, but the autocorrelation is only "
                f"as long as the {size} samples kept, so its lags count as {step} samples apart."
            )
        result = np.zeros((len(values), size))
        result[:, 0] = 1
        for one in (False, True):
            for stride in {1, step}:
                rows = used & ~short & (has_one == one) & (steps == stride)
                if rows.any():
                    result[rows, 1:] = values[:, stride - (not one) :: stride][rows, : size - 1]
        if self.need_noise:
            problems.add(short, "the autocorrelation has only {} values", lengths)
            problems.add(_not_finite(result), "the autocorrelation has a null, NaN or infinity")
            outside = any_in_row(np.abs(result) > 1)
            problems.add(outside, "the autocorrelation is not within ±1: divide it by lag 0")
            # N values may be an unnormalised lag 0 onwards, or one lag more than is needed.
            unclear = used & ~has_one & (lengths == size) & ((record or size) != size + 1)
            if n:
                problems.add(unclear, f"the autocorrelation has {n} values but the first is not 1")
        return result
