"""Conditions: what is known of each cell before any event is read."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..keys import Keys
from ..limits import MAX_SAMPLES, MIN_SAMPLES
from ..own_columns import APPLIED, Life, names_of
from ..parsing.arrow import is_list, plain
from ..parsing.names import listing
from ..parsing.selection import Slice, format_samples, selected
from ..results.files import OPTIONS_KEY, matrix
from ..results.gate import as_applied
from . import arguments
from .columns import Source, source_of
from .files import read_tables
from .join import join
from .raw import Columns, Origin, RawTable
from .timeline import address_of, chosen
from .values import Stored, no_shape

_MOST_COPIED_POINTS = 1 << 24


@dataclass(frozen=True)
class Conditions:
    """The conditions of n keys, for records of N samples.

    Call `with_length` once the events are planned, and use what it returns::

        conditions = read_conditions(paths, columns, samples)
        work = plan(files, ReadOptions(samples, columns, conditions.n_samples))
        conditions = conditions.with_length(work.options.n_samples, work.options.record_length)

    While `n_samples` is None, the arrays are as stored: nothing is sliced, and `autocorrelation`
    and `problem` are provisional.

    Attributes
    ----------
    keys
        Distinct. A row without an id, a gain or a phase serves any (see `Keys.match`).
    n_samples
        N, or None until `with_length` if the conditions and ``--samples`` do not settle it.
    shape, derivative
        (n, N), NaN in rows that have none; None if no row has one.
    pedestal
        (n,), 0 where absent.
    sigma
        (n,), NaN where absent or where the row has a covariance, which wins.
    autocorrelation
        (n, N) with the leading 1, white in rows that have none; None if no row has one.
    covariance
        (n, N, N), NaN in rows that have none; None if no row has one.
    bad
        (n,) bool: channels marked as bad.
    group
        Strings with nulls, or None.
    problem
        (n,) objects: why the row cannot be used, or "".
    extra
        The other columns, less those that ofcal computes afresh.
    earlier_results
        Where the conditions are constants: those computed afresh, such as ``status``.
    metadata
        The Parquet schema metadata whose keys begin with ``ofcal.``, by their full key.
    warnings
        What the user should hear of.
    origins
        The files that were read, each with its hash.
    """

    keys: Keys
    n_samples: int | None
    shape: np.ndarray | None
    derivative: np.ndarray | None
    pedestal: np.ndarray
    sigma: np.ndarray
    autocorrelation: np.ndarray | None
    covariance: np.ndarray | None
    bad: np.ndarray
    group: pa.Array | None
    problem: np.ndarray
    extra: pa.Table
    metadata: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    _stored: Stored | None = field(default=None, repr=False, compare=False)
    earlier_results: pa.Table | None = None
    origins: tuple[Origin, ...] = field(default=(), compare=False)
    _numbers: dict[str, np.ndarray] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def name(self) -> str:
        """The files, for messages."""
        return self._stored.name if self._stored else "The conditions"

    def column(self, name: str) -> pa.ChunkedArray | None:
        """Return a column of `extra` or `earlier_results`, or None if there is none."""
        tables = (table for table in (self.extra, self.earlier_results) if table is not None)
        return next((table[name] for table in tables if name in table.column_names), None)

    def numbers(self, name: str) -> np.ndarray | None:
        """Return such a column as floats, (n,) or for lists (n, width), with NaN for null.

        A list that is shorter than the longest ends in NaN. The array is shared and read-only.
        """
        if name in self._numbers or (column := self.column(name)) is None:
            return self._numbers.get(name)
        try:
            if is_list(column.type):
                values = matrix(plain(column).cast(pa.list_(pa.float64())))
            else:
                values = column.cast(pa.float64(), safe=False).to_numpy()
        except (pa.ArrowException, ValueError) as error:
            raise InputError(f"{self.name}: the column {name} must hold numbers: {error}") from None
        values.flags.writeable = False
        return self._numbers.setdefault(name, values)

    def extra_for(self, rows: np.ndarray) -> dict[str, pa.ChunkedArray]:
        """Return `extra` for the cells that these rows serve, where −1 is a cell without a row.

        A finely sampled pulse is left out if copying it to so many cells would take gigabytes.
        """
        names, pulse = self.extra.column_names, self.numbers("pulse_times")
        width = 0 if pulse is None else pulse.shape[1]
        if len(rows) > len(self) and len(rows) * width > _MOST_COPIED_POINTS:
            names = [name for name in names if name not in ("pulse_times", "pulse_values")]
        index = pa.array(rows, mask=rows < 0)
        return {name: self.extra[name].take(index) for name in names}

    def handed_on(self, *, new_noise: bool = False) -> Conditions:
        """Return these conditions for a job that keeps their shape, such as ``ofc`` or ``noise``.

        `extra` then also holds what was learned with the shape. With `new_noise`, it loses what
        describes the old noise.
        """
        learned = {name: self.column(name) for name in names_of(Life.LEARNED)}
        extra = _with_columns(self.extra, {n: c for n, c in learned.items() if c is not None})
        stale = set(names_of(Life.NOISE) if new_noise else ()) & set(extra.column_names)
        return replace(self, extra=extra.drop_columns(sorted(stale)))

    def for_job(self, samples: Slice | None = None, need_shape: bool | None = None) -> Conditions:
        """Return these conditions as if they had been read with a job's options.

        Whoever reads conditions may not know yet that the job starts flat, or which `samples` it
        keeps. None leaves an option as it was given.
        """
        if (stored := self._stored) is None:
            return self
        need_shape = stored.need_shape if need_shape is None else need_shape
        if need_shape and stored.shape is None:
            raise no_shape(stored.name, stored.found)
        samples = stored.samples if samples is None else self._still_to_slice(samples)
        if (samples, need_shape) == (stored.samples, stored.need_shape):
            return self
        stored = replace(stored, samples=samples, need_shape=need_shape)
        arrays, _ = stored.resolve(None, None)
        return replace(self, n_samples=None, _stored=stored, **arrays)._with_stated_length()

    def _still_to_slice(self, samples: Slice) -> Slice | None:
        """Return `samples`, or None if these are constants for the samples kept or their bins."""
        if self._stored is None or len(set(self._stored.lengths())) != 1:
            return samples
        text, made_with = format_samples(samples), self.column("made_with_samples")
        if made_with is None:  # Format version 1 has it in the metadata.
            same = f'"samples": "{text}"' in self.metadata.get(OPTIONS_KEY, "")
        else:
            same = made_with.unique().to_pylist() == [f"[{text}]"]
        return None if same or self.column("record_edges") is not None else samples

    def _with_stated_length(self) -> Conditions:
        """Settle N now, if the events cannot change it."""
        if self._stored is None or not (lengths := self._stored.lengths()):
            return self
        if (samples := self._stored.samples) is None:
            return self.with_length(lengths[0])
        start, stop = samples[0] or 0, samples[1] or 0
        if start >= 0 and stop > 0 and set(lengths) == {len(selected(samples, stop))}:
            return self.with_length(lengths[0])
        return self

    def with_length(self, n_samples: int | None, record_length: int | None = None) -> Conditions:
        """Return these conditions for records of N samples, with ``--samples`` applied.

        The shape, the derivative and the noise are each judged on their own. One that is for N
        samples stays as it is, so constants made with ``--samples`` serve again with the same
        ``--samples``. One that covers the whole record is sliced as the records are; so is a
        longer one, with a warning if it matters that the two begin together.

        Parameters
        ----------
        n_samples
            N, from `Plan.options`. None where there are no events: N then follows from the
            conditions alone.
        record_length
            The length of the events' records before ``--samples``, from `Plan.options`.

        Raises
        ------
        InputError
            If a length fits neither N nor the record, or nothing says what N is.
        """
        stored = self._stored
        if stored is None:
            if n_samples in (None, self.n_samples):
                return self
            raise InputError(
                f"The conditions are for {self.n_samples} samples, but the records have "
                f"{n_samples}. Choose the samples that go together with --samples START:STOP."
            )
        n = n_samples or self.n_samples or stored.length_without_events()
        if not MIN_SAMPLES <= n <= MAX_SAMPLES:
            raise InputError(
                f"{stored.name}: the conditions are for {n} samples, but ofcal needs {MIN_SAMPLES} "
                f"to {MAX_SAMPLES}. Choose those that cover the pulse with --samples START:STOP."
            )
        if n == self.n_samples and not stored.samples:
            return self
        arrays, warnings = stored.resolve(n, record_length)
        warnings = list(dict.fromkeys([*self.warnings, *warnings]))
        sliced = stored.sliced_own(n, record_length)
        for name in ("extra", "earlier_results"):
            if (table := getattr(self, name)) is not None:
                own = {key: sliced[key] for key in sliced.keys() & set(table.column_names)}
                arrays[name] = _with_columns(table, own)
        return replace(self, n_samples=n, warnings=warnings, **arrays)


def _with_columns(table: pa.Table, columns: Mapping[str, Any]) -> pa.Table:
    if not columns:
        return table
    return pa.table(dict(zip(table.column_names, table.columns, strict=True)) | dict(columns))


def read_conditions(
    paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    columns: Columns | Mapping[str, str] = (),
    samples: Slice | slice | str | None = None,
    *,
    need_shape: bool | None = None,
    need_noise: bool = True,
    phase: float | None = None,
    run: int | None = None,
    time: str | datetime | None = None,
    as_of: int | None = None,
) -> Conditions:
    """Read Parquet, CSV, JSON or ROOT files of conditions and join them on the key.

    Parameters
    ----------
    paths
        One file, folder or glob, or several. A store or the folder of a watch may be among them.
    columns
        Pairs of (ofcal's name, the file's name), or a dictionary of them.
    samples
        ``--samples``. It is remembered here and applied by `Conditions.with_length`, because
        only the length of the events' records shows whether the conditions are already sliced.
    need_shape, need_noise
        Whether it is an error if the files have none, and a `problem` if a row has none. By
        default the job decides whether it needs a shape: see `Conditions.for_job`.
    phase
        ``--phase``: keep only the rows of this phase, and those that serve any.
    run, time
        Which constants to take from a store or a watch folder. By default, the newest.
    as_of
        Read a store as it was after this version.
    """
    pairs, part = arguments.columns(columns), arguments.samples(samples)
    names = chosen(arguments.paths(paths), run, time, as_of)
    tables, origins = read_tables(names, pairs)
    found = _conditions(tables, pairs, part, need_shape, need_noise, arguments.phase(phase))
    warnings = [*found.warnings, *_too_early(names, origins)]
    return replace(found, origins=tuple(origins), warnings=warnings)


def _too_early(paths: list[str], origins: list[Origin]) -> list[str]:
    """Warn if constants were asked for where there are none yet, and the first were given."""
    asked = [address.at for path in paths if (address := address_of(path)) and address.at]
    return [
        f"{origin.name} is valid for {valid}, but is used for {at.axis.describe(at.first)}."
        for at in asked
        for origin in origins
        if (valid := origin.valid) and valid.axis == at.axis and at.first < valid.first
    ]


def conditions_from_table(
    table: pa.Table,
    columns: Columns | Mapping[str, str] = (),
    samples: Slice | slice | str | None = None,
    *,
    need_shape: bool | None = None,
    need_noise: bool = True,
    phase: float | None = None,
) -> Conditions:
    """Like `read_conditions`, for an Arrow table."""
    tables = [RawTable("The conditions table", arguments.table(table))]
    pairs, part = arguments.columns(columns), arguments.samples(samples)
    return _conditions(tables, pairs, part, need_shape, need_noise, arguments.phase(phase))


def _conditions(
    tables: list[RawTable],
    columns: Columns,
    samples: Slice | None,
    need_shape: bool | None,
    need_noise: bool,
    phase: float | None,
) -> Conditions:
    sources = [source_of(table, columns, phase) for table in tables]
    notes = [] if phase is None else _check_phase(sources, phase)
    source = join(sources)
    stored = Stored.of(source, None, need_shape=bool(need_shape), need_noise=need_noise)
    if need_shape is None:
        stored = replace(stored, need_shape=stored.shape is not None)
    arrays, _ = stored.resolve(None, None)
    others = source.extra_table()
    afresh = set(names_of(Life.LEARNED, Life.RESULT)) - set(APPLIED)
    results = [name for name in others.column_names if name in afresh]
    conditions = Conditions(
        keys=source.keys,
        n_samples=None,
        pedestal=stored.pedestal,
        bad=stored.bad,
        group=source.values.get("group"),
        extra=others.drop_columns(results),
        earlier_results=as_applied(others.select(results)),
        metadata=source.metadata,
        warnings=[*source.warnings, *stored.warnings, *notes],
        _stored=stored,
        **arrays,
    )
    if samples:
        sliced = replace(stored, samples=conditions._still_to_slice(samples))
        conditions = replace(conditions, _stored=sliced)
    return conditions._with_stated_length()


def _check_phase(sources: list[Source], phase: float) -> list[str]:
    """Refuse a phase that no file has. Return a warning if they have no phases at all."""
    phases = sorted({value for source in sources for value in source.phases})
    if not phases:
        return [f"--phase {phase:g} has no effect, since the conditions have no phases."]
    if not any(np.rint(1000 * value) == np.rint(1000 * phase) for value in phases):
        name = next(source.name for source in sources if source.phases)
        raise InputError(
            f"{name}: no row has the phase {phase:g}. Give --phase one of the {len(phases):,} "
            f"from {phases[0]:g} to {phases[-1]:g}: {listing([f'{p:g}' for p in phases], 8)}."
        )
    return []
