"""Which columns of an event file hold what, worked out from its schema alone."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
from pyarrow import types

from ..errors import InputError
from ..parsing.arrow import column_at, flat_fields, is_list, is_number, is_text, nesting, plain_type
from ..parsing.names import ALIASES, TIME_UNITS, Names, listing, nearest, partitions, simple
from ..parsing.selection import selected
from .batch import ReadOptions
from .channels import cell_of, looks_like_an_address
from .expression import parse_expression

Path = tuple[str, ...]
_NOT_LABELS = ("gain", "phase", "n_samples", "run", "event_id", "event", "timestamp", *TIME_UNITS)
_FROM_NAME = "the cell in the name of the file"


@dataclass(frozen=True)
class Layout:
    """The columns of one schema. Each is a path (see `flat_fields`), or a partition's name.

    Attributes
    ----------
    scalars
        ofcal's name to the column, for the key, ``n_samples`` and the extras.
    samples
        One list column, or if `wide` the numbered columns in order.
    nested
        Whether a row is a whole event, with a list of cells.
    fixed_length
        The record length, where the schema settles it.
    mapped
        ofcal's names that a ``--column`` mapping supplied.
    unitless
        Why the timestamp column is left out, if it holds bare numbers.
    folders
        The value of each partition that the file has no column for.
    one_channel
        None if the file says which cell a row is of. Otherwise its name gives the ``cell_id``
        among the `folders`, and these are the unused columns that might yet tell cells apart.
    selecting
        The column for each name in ``--select`` and ``--noise-select``.
    """

    scalars: dict[str, Path]
    samples: tuple[Path, ...]
    wide: bool
    nested: bool
    fixed_length: int | None
    mapped: frozenset[str]
    unitless: str | None
    folders: dict[str, str | None]
    one_channel: tuple[str, ...] | None
    selecting: dict[str, Path] = field(default_factory=dict)

    @property
    def key_columns(self) -> tuple[str, ...]:
        return ("cell_id", *(name for name in ("gain", "phase") if name in self.scalars))

    @property
    def extras(self) -> tuple[str, ...]:
        names = ("timestamp" if name in TIME_UNITS else name for name in self.scalars)
        return tuple(name for name in names if name in ("run", "event_id", "timestamp"))

    def sample_columns(self, options: ReadOptions) -> list[Path]:
        """Return the sample columns that are needed, which for wide files may not be all."""
        if not self.wide:
            return list(self.samples)
        wanted = selected(options.samples, options.record_length or len(self.samples))
        return [self.samples[i] for i in wanted if i < len(self.samples)] or [self.samples[0]]

    def stored(self, options: ReadOptions) -> list[str]:
        """Return the top-level columns to read."""
        paths = [*self.scalars.values(), *self.selecting.values(), *self.sample_columns(options)]
        return list(dict.fromkeys(path[0] for path in paths if path[0] not in self.folders))

    def column(self, data: pa.RecordBatch, path: Path) -> pa.Array:
        if path[0] not in self.folders:
            return column_at(data, path)
        value = pa.array([self.folders[path[0]]], pa.string())
        return pa.DictionaryArray.from_arrays(np.zeros(data.num_rows, np.int8), value)


def find_cell(names: Names, *, events: bool) -> dict[str, str]:
    """Return the column of ``cell_id``, or those of ``board`` and ``channel``, or nothing."""
    asked = any(ours in ("board", "channel") and theirs for ours, theirs in names.columns)
    if cell := names.one("cell_id"):
        return {"cell_id": cell}
    used = set(names.used)
    board, channel = names.one("board"), names.one("channel")
    # With a third level, such as a crate, these two would merge cells without a sign. In
    # conditions that shows as a duplicate key; events must be recognisably from CoMPASS.
    compass = {"timetag", "flags"} & {simple(name) for name in names.names}
    if board and channel and (asked or compass or not events):
        return {"board": board, "channel": channel}
    names.used = used
    if board and channel:
        raise InputError(
            f"there is no column cell_id. The columns are: {listing(names.names)}. If board and "
            f"channel alone identify a cell, pass --column board={board}; or name the id with "
            "--column cell_id=NAME."
        )
    return {}


def _unused_labels(names: Names, kinds: dict[str, pa.DataType]) -> tuple[str, ...]:
    """Check that a file without ``cell_id`` may be of one channel. Return what leaves a doubt."""
    asked = dict(names.columns).get("cell_id")
    if asked == "":
        return ()
    known = {simple(name) for ours in _NOT_LABELS for name in (ours, *ALIASES.get(ours, ()))}
    known |= {simple(theirs) for _, theirs in names.columns}
    labels = [
        name
        for name, kind in kinds.items()
        if name not in names.used and simple(name) not in known
        if not (types.is_floating(kind) or types.is_temporal(kind))
    ]
    if suspects := [name for name in labels if looks_like_an_address(name)]:
        hint = f" For a file of one channel, --column cell_id= ignores {listing(suspects)}."
        raise InputError(f"{names.missing('cell_id', guess=suspects[0])}{hint}")
    if asked:
        raise names.missing("cell_id")
    return tuple(labels)


def selection_names(options: ReadOptions) -> tuple[str, ...]:
    """Return the names that ``--select`` and ``--noise-select`` use."""
    texts = filter(None, (options.select, options.noise_select))
    return tuple(dict.fromkeys(name for text in texts for name in parse_expression(text).names))


def selection_column(names: Names, name: str) -> str | None:
    """Return the column for a name in an expression: the file's own, or else ofcal's."""
    if name in names.names:
        names.used.add(name)
        return name
    return names.one(name)


def no_selection_column(name: str, columns: Iterable[str]) -> InputError:
    columns = list(columns)
    guess = nearest(name, columns, 0.7)
    hint = f"Did you mean {guess}?" if guess else f'If it is text, put it in quotes: "{name}".'
    return InputError(
        f"the selection names {name}, but there is no such column with a value for each event. "
        f"The columns are: {listing(columns)}. {hint}"
    )


def _selecting(
    wanted: tuple[str, ...],
    names: Names,
    kinds: dict[str, pa.DataType],
    nested: bool,
) -> dict[str, str]:
    """Find the columns that expressions name. `decode` derives the cell's id and the time."""
    found = {}
    for name in wanted:
        if name == "cell_id":
            continue
        spellings = (name, *TIME_UNITS) if name == "timestamp" else (name,)
        for spelling in spellings:
            if column := selection_column(names, spelling):
                found[spelling] = column
                break
        else:
            raise no_selection_column(name, names.names)
        if nesting(kinds[column])[0] > nested:
            raise InputError(f"the selection names {column}, which holds a list for each event.")
    return found


def layout_of(schema: pa.Schema, options: ReadOptions, path: str = "") -> Layout:
    """Find the event columns in a schema and in the Hive partitions of the file's path."""
    key = schema.remove_metadata().serialize().to_pybytes()  # Not every schema can be hashed.
    folders = tuple(partitions(path).items())
    columns, extras = tuple(map(tuple, options.columns)), tuple(options.extras)
    layout = _layout(key, columns, extras, folders, bool(path), selection_names(options))
    if layout.one_channel is None:
        return layout
    return replace(layout, folders=layout.folders | {_FROM_NAME: str(cell_of(path))})


@functools.lru_cache(maxsize=64)
def _layout(
    schema: bytes, columns: tuple, extras: tuple, folders: tuple, is_file: bool, wanted: tuple
) -> Layout:
    flat = flat_fields(pa.ipc.read_schema(pa.py_buffer(schema)))
    stored = {simple(name) for name, _, _ in flat}
    folders = tuple(folder for folder in folders if simple(folder[0]) not in stored)
    flat += [(name, (name,), pa.string()) for name, _ in folders]
    names = Names([name for name, _, _ in flat], columns)
    paths = {name: path for name, path, _ in flat}
    kinds = {name: kind for name, _, kind in flat}

    samples = names.many("samples")
    scalars = find_cell(names, events=True)
    one_channel = None
    if not scalars:
        if not (is_file and samples):
            raise names.missing("cell_id")
        one_channel = _unused_labels(names, kinds)
        scalars, paths[_FROM_NAME], kinds[_FROM_NAME] = (
            {"cell_id": _FROM_NAME},
            (_FROM_NAME,),
            pa.string(),
        )
    if not samples:
        raise names.missing("samples", ", nor sample_0, sample_1, …")
    nested = is_list(kinds[next(iter(scalars.values()))])
    for ours in ("gain", "phase", "n_samples", *(e for e in extras if e != "timestamp")):
        if found := names.one(ours):
            scalars[ours] = found
    unitless = None
    for ours in (*TIME_UNITS, "timestamp") if "timestamp" in extras else ():
        if found := names.one(ours):
            if ours == "timestamp" and is_number(nesting(kinds[found])[1]):
                unitless = (
                    f"the column {found} holds numbers without a unit, so it cannot serve as the "
                    "timestamp. If they count from 1970, give the unit: --column "
                    f"timestamp_s={found}, or timestamp_ms, timestamp_us or timestamp_ns."
                )
            else:
                scalars[ours] = found
            break
    for ours, name in scalars.items():
        depth, leaf = nesting(kinds[name])
        readable = is_number(leaf) or is_text(leaf) or types.is_null(leaf) or types.is_boolean(leaf)
        if depth > nested or not (readable or (ours == "timestamp" and types.is_temporal(leaf))):
            raise InputError(
                f"the column {name} holds {kinds[name]}, which cannot be {ours}. Name the right "
                f"column with --column {ours}=NAME."
            )

    wide = len(samples) > 1
    for name in samples:
        depth, leaf = nesting(kinds[name])
        allowed = (nested,) if wide else (1, 2) if nested else (1,)
        if depth not in allowed or not (is_number(leaf) or types.is_null(leaf)):
            raise InputError(
                f"the column {name} holds {kinds[name]}, but samples must be a list of numbers "
                "for each cell_id, or numbered columns of numbers. Name the right column with "
                "--column samples=NAME."
            )
    record = plain_type(kinds[samples[0]])
    if nested and not wide:
        record = plain_type(record.value_type)
    fixed = len(samples) if wide else record.list_size if types.is_fixed_size_list(record) else None
    if wide:
        scalars.pop("n_samples", None)
    selecting = _selecting(wanted, names, kinds, nested)
    if one_channel:
        one_channel = tuple(name for name in one_channel if name not in selecting.values())
    return Layout(
        {ours: paths[name] for ours, name in scalars.items()},
        tuple(paths[name] for name in samples),
        wide,
        nested,
        None if "n_samples" in scalars else fixed,
        frozenset(names.mapped),
        unitless,
        dict(folders),
        one_channel,
        {name: paths[column] for name, column in selecting.items()},
    )
