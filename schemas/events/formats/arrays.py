"""What HDF5 and NumPy files share: finding the samples and their columns among named arrays."""

from __future__ import annotations

import fnmatch
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...errors import InputError
from ...limits import MIN_SAMPLES
from ...parsing.axes import CELL_IDS, check_assumed, find_axes
from ...parsing.key_columns import CHANNELS_PER_BOARD
from ...parsing.names import TIME_UNITS, Names, listing, simple
from ...parsing.units import NANOSECONDS, names_a_period, period_ns, time_unit
from ..batch import ReadOptions
from ..channels import channel_in, looks_like_an_address
from ..decode import batch_rows
from ..layout import no_selection_column, selection_column, selection_names
from ..records import Columns, Records, events_of

_SAMPLES = re.compile(r"(?<![a-z])(samples?|wave(form)?s?|wfs?|traces?|pulses?)(?![a-z])", re.I)
_OF_CHANNELS = ("cell_id", "board", "gain", "phase")
#: A time in seconds below this counts from the start of a run, and not from 1970.
_EARLIEST = 1e8


@dataclass(frozen=True)
class Array:
    """An array in a file.

    Attributes
    ----------
    shape
        Where the records differ in length, its last number is their mean length.
    read
        ``read(start, stop, axis)`` returns that range along one axis. Records that differ in
        length come as an Arrow array of lists.
    in_order, cut_off
        As in `Records`.
    labels
        What the file calls the axes.
    fill
        The value of what was never written.
    allocated
        Returns how far along its first axis the file has storage for the array.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int, int, int], Any]
    units: str = ""
    in_order: bool = False
    cut_off: bool = False
    labels: tuple[str, ...] = ()
    fill: Any = 0
    allocated: Callable[[], int] | None = None


def with_fields(name: str, array: Array) -> dict[str, Array]:
    """Return an array by its name; or, if it is structured, each field as ``name/field``."""
    if not array.dtype.names or len(array.shape) != 1:
        return {name: array}
    found = {}
    for field in array.dtype.names:
        kind = array.dtype[field]

        def read(start: int, stop: int, axis: int, field: str = field) -> np.ndarray:
            if axis:
                raise InputError(f"the events of {field} lie along its first axis. Drop the axes.")
            return array.read(start, stop, 0)[field]

        inner = Array(array.shape + kind.shape, kind.base, read, "", array.in_order, array.cut_off)
        inner = replace(inner, allocated=array.allocated)
        found |= with_fields(f"{name}/{field}".lstrip("/"), inner)
    return found


def tables(arrays: Mapping[str, Array], options: ReadOptions) -> dict[str, Records]:
    """Return the records among arrays whose names are paths, such as ``geds/raw/channel``."""
    groups: dict[str, dict[str, Array]] = {}
    for path, array in arrays.items():
        group, _, name = path.rpartition("/")
        groups.setdefault(group, {})[name] = array
    names, mapped = _sample_arrays(arrays, groups, options)
    return {name: _table(name, arrays[name], groups, options, mapped) for name in names}


def _near(name: str, groups: Mapping[str, Mapping[str, Array]]) -> dict[str, Array]:
    """Return an array's attributes, and what lies beside or above it, the nearest winning."""
    parts = name.split("/")
    above = (groups.get("/".join(parts[:depth]), {}) for depth in range(len(parts) + 1))
    return {key: array for group in above for key, array in group.items() if key != parts[-1]}


def _are_numbered(names: list[str], groups: Mapping[str, Mapping[str, Array]]) -> bool:
    """Tell whether each of some arrays has one channel number, which is not another's."""
    numbers = set()
    for name in names:
        near = {simple(key): array for key, array in _near(name, groups).items()}
        key = near.get("cellid") or near.get("channel")
        if key is None or math.prod(key.shape) != 1:
            return False
        numbers.add((_first(near["board"]) if "board" in near else 0, _first(key)))
    return len(numbers) == len(names)


def _channel_of(name: str) -> tuple[int | None, str]:
    """Return the channel that a path such as ``ch3/raw/waveform`` names, and the path without."""
    for part in reversed(name.split("/")):
        if (channel := channel_in(part)) is not None:
            return channel, name.replace(part, re.sub(rf"0*{channel}(?!\d)", "*", part))
    return None, name


def _sample_arrays(
    arrays: Mapping[str, Array], groups: Mapping[str, Mapping[str, Array]], options: ReadOptions
) -> tuple[list[str], bool]:
    """Return the array of samples, or one for each channel, and whether the user chose."""
    usable = [
        name
        for name, array in arrays.items()
        if len(array.shape) in (2, 3)
        and array.dtype.kind in "iuf"
        and max(array.shape[1:]) >= MIN_SAMPLES
    ]
    if not usable:
        shapes = [f"{name} {array.shape}".strip() for name, array in arrays.items()]
        raise InputError(
            f"it has no array of numbers with two or three axes, only: {listing(shapes, 10)}. "
            "Store the samples with the shape (events, samples) or (events, channels, samples)."
        )
    chosen = []
    for wanted in (theirs.strip("/") for ours, theirs in options.columns if ours == "samples"):
        chosen += [name for name in usable if name == wanted] or [
            name for name in usable if fnmatch.fnmatchcase(f"/{name}/", f"*/{wanted}/*")
        ]
    if not chosen and len(usable) > 1 and "samples" in dict(options.columns):
        raise InputError(f"--column samples= names none of its arrays: {listing(usable, 10)}.")
    for names in [chosen] if chosen else [usable, list(filter(_SAMPLES.search, usable))]:
        if len({_channel_of(name)[1] for name in names}) == 1 or (
            names and _are_numbered(names, groups)
        ):
            return list(dict.fromkeys(names)), bool(chosen)
    kinds = list(dict.fromkeys(_channel_of(name)[1] for name in chosen or usable))
    kinds.sort(key=lambda name: not _SAMPLES.search(name))
    raise InputError(
        f"more than one array could hold the samples: {', '.join(kinds[:10])}. Choose with "
        f"--column 'samples={kinds[0]}'."
    )


def _table(
    name: str,
    samples: Array,
    groups: Mapping[str, Mapping[str, Array]],
    options: ReadOptions,
    chosen: bool,
) -> Records:
    near, stated = _near(name, groups), dict(options.columns).get("axes")
    beside = {key: array.shape for key, array in near.items()}
    axes, assumed, doubts = find_axes(
        name, samples.shape, samples.read, stated, samples.labels, beside
    )
    rows, *channels, length = (samples.shape[axis] for axis in axes)
    shapes = {(rows,), (rows, 1), (rows, *channels), (*channels,), (), (1,)}
    fitting = {key: array for key, array in near.items() if array.shape in shapes}
    asked = [(ours, theirs.rpartition("/")[2]) for ours, theirs in options.columns]
    names = Names(list(fitting), asked)
    in_path = _channel_of(name)[0]
    found = _key(names, fitting, channels, in_path) | _optional(names, fitting, options)
    ids = {"cellid", *(["channel"] if in_path is None and "cell_id" not in found else [])}
    if lost := [key for key in near if simple(key) in ids and key not in fitting]:
        raise InputError(
            f"{lost[0]} has the shape {near[lost[0]].shape}, but there are {rows} events."
        )

    elsewhere = {
        f"{group}/{key}": array
        for group, members in (groups.items() if selection_names(options) else ())
        for key, array in members.items()
        if group and array.shape in shapes
    }
    selecting = _selecting(names, fitting, elsewhere, options)

    def column(ours: str, array: Array, start: int, stop: int) -> np.ndarray:
        # With as many channels as events, only the meaning says which of them it goes with.
        per_channel = array.shape == (*channels,) and (
            ours in _OF_CHANNELS or bool(CELL_IDS.fullmatch(simple(ours)))
        )
        if array.shape[:1] == (rows,) and not per_channel:
            values = array.read(start, stop, 0)
            values = values[:, None] if channels and values.ndim == 1 else values
            values = values[:, 0] if not channels and values.ndim == 2 else values
        else:
            values = array.read(0, array.shape[0] if array.shape else 1, 0)
        return np.broadcast_to(values, (stop - start, *channels))

    def labels(start: int, stop: int) -> dict[str, np.ndarray]:
        """Return a row for each record, which is quicker to decode than one for each event."""
        columns = {ours: column(ours, array, start, stop) for ours, array in found.items()}
        if "board" in columns:
            board, channel = (columns.pop(ours).astype(np.int64) for ours in ("board", "cell_id"))
            columns["cell_id"] = board * CHANNELS_PER_BOARD + channel
        elif "cell_id" not in columns and (channels or in_path is not None):
            cell = np.arange(channels[0]) if channels else 0
            cell += (in_path or 0) * (_ids_per_table(channels[0]) if channels else 1)
            columns["cell_id"] = np.broadcast_to(cell, (stop - start, *channels))
        for key in selecting.keys() - columns.keys():
            columns[key] = column(key, selecting[key], start, stop)
        return {ours: array.ravel() for ours, array in columns.items()}

    def read(start: int, stop: int) -> Columns:
        values = samples.read(start, stop, axes[0])
        if isinstance(values, np.ndarray):
            values = values.transpose(axes).reshape(-1, length)
        return labels(start, stop) | {"samples": values}

    def with_periods(start: int, stop: int) -> Columns:
        periods = column(period_name, near[period_name], start, stop)
        return labels(start, stop) | {"samples": periods.reshape(-1, 1)}

    def examined() -> Records:
        count = table.count and _written(samples, axes[0], rows)
        warnings, true_period = list(doubts), period
        if assumed and count:
            warnings += check_assumed(name, (count, *samples.shape[1:]), samples.read)
        if count < table.count:
            warnings.append(
                f"the last {rows - count:,} of the {rows:,} rows of {name or 'its array'} hold "
                f"only {samples.fill}. They are left out, as room that was never written to."
            )
        if count and period_name in fitting and math.prod(near[period_name].shape) > 1:
            periods = replace(table, count=count, read=with_periods)
            true_period = _only_period(period_name, near[period_name].units, periods, options)
        if period_name and period is None:
            warnings.append(
                f"{period_name} has no unit that ofcal knows, such as ns or MS/s, so it is not "
                "used as the sampling period."
            )
        cut_off = table.cut_off and count == table.count
        return replace(table, count=count, period=true_period, warnings=warnings, cut_off=cut_off)

    period_name, period = _period(near)
    table = Records(
        rows if length and all(channels) else 0,
        length,
        read,
        period,
        channels[0] if channels else 1,
        samples.cut_off,
        samples.in_order,
        doubts,
        frozenset(names.mapped | ({"samples"} if chosen else set())),
        examined=examined,
    )
    return table


def _ids_per_table(channels: int) -> int:
    """Return 1000, or for a camera of more pixels the next power of ten."""
    return max(CHANNELS_PER_BOARD, 10 ** len(str(channels - 1)))


def _key(
    names: Names, arrays: Mapping[str, Array], channels: list[int], in_path: int | None
) -> dict[str, Array]:
    """Find the cell's id, or its board and channel. Without either, the file has one channel."""
    if channels:  # One number for all of them, such as their count, cannot tell channels apart.
        varying = [name for name, array in arrays.items() if array.shape[-1:] == (*channels,)]
        unfit = [
            name for name in arrays if CELL_IDS.fullmatch(simple(name)) and name not in varying
        ]
        names.names = [name for name in names.names if name not in unfit or channels == [1]]
    if cell := names.one("cell_id"):
        return {"cell_id": arrays[cell]}
    asked = dict(names.columns).get("cell_id")
    if in_path is not None or asked == "":  # The table's own channel may be that within a board.
        return {}
    if asked:
        raise names.missing("cell_id")
    listed = (n for n in names.names if CELL_IDS.fullmatch(simple(n)) and arrays[n].shape)
    channel = names.one("channel") or next(
        (n for n in listed if channels or simple(n) == "channels"), None
    )
    board = channel and names.one("board")
    for name, array in arrays.items():
        other = name not in (channel, board) and array.dtype.kind in "iuSU" and array.shape
        if not (other and looks_like_an_address(name)) or channels:
            continue
        if len(np.unique(array.read(0, min(array.shape[0], 1 << 16), 0))) > 1:
            raise InputError(
                f"{name} seems to tell channels apart. Name the id of a cell with --column "
                f"cell_id={name}, or pass --column cell_id= if the file has one channel."
            )
    found = {"cell_id": channel, "board": board}
    return {ours: arrays[name] for ours, name in found.items() if name}


def _selecting(
    names: Names, near: Mapping[str, Array], by_path: Mapping[str, Array], options: ReadOptions
) -> dict[str, Array]:
    """Find what expressions name: beside the samples, or elsewhere as ``group.name``."""
    found = {}
    for name in selection_names(options):
        if name == "cell_id" or (name == "timestamp" and _times(names, near)):
            continue
        if key := selection_column(names, name):
            found[name] = near[key]
        elif (path := name.replace(".", "/").strip("/")) in by_path:
            found[name] = by_path[path]
        else:
            raise no_selection_column(name, [*near, *(key.replace("/", ".") for key in by_path)])
    return found


def _optional(names: Names, arrays: Mapping[str, Array], options: ReadOptions) -> dict[str, Array]:
    wanted = ["gain", "phase", *(extra for extra in options.extras if extra != "timestamp")]
    found = {ours: arrays[name] for ours in wanted if (name := names.one(ours))}
    timed = "timestamp" in (*options.extras, *selection_names(options))
    return found | (_times(names, arrays) if timed else {})


def _times(names: Names, arrays: Mapping[str, Array]) -> dict[str, Array]:
    found = {ours: arrays[name] for ours in (*TIME_UNITS, "timestamp") if (name := names.one(ours))}
    if (time := found.get("timestamp")) and (unit := time_unit(time.units)) and unit != "ps":
        del found["timestamp"]
        if _first(time) * NANOSECONDS[unit] > _EARLIEST * 1e9:
            found.setdefault(f"timestamp_{unit}", time)
    return found


def _first(array: Array) -> float:
    numeric = array.dtype.kind in "iuf" and all(array.shape) and len(array.shape) < 2
    return float(np.ravel(array.read(0, 1, 0))[0]) if numeric else 0.0


def _period(near: Mapping[str, Array]) -> tuple[str, float | None]:
    """Return the name of what states the sampling period, or "", and that in nanoseconds."""
    stated = {name: _first(array) for name, array in near.items() if names_a_period(name)}
    periods = {
        name: period_ns(name, value, near[name].units)
        for name, value in stated.items()
        if 0 < value < np.inf
    }
    return max(periods.items(), key=lambda entry: entry[1] is not None, default=("", None))


def _only_period(name: str, units: str, table: Records, options: ReadOptions) -> float | None:
    """Return the period of the selected events, given a table that has theirs for its samples."""
    step = batch_rows(table.channels)
    parts = (table.read(row, min(row + step, table.count)) for row in range(0, table.count, step))
    if options.select:
        bare = replace(options, samples=None, record_length=1, extras=())
        parts = ({"samples": events_of(part, "-", bare).samples} for part in parts)
    values = np.unique(np.concatenate([np.unique(part["samples"]) for part in parts]))
    values = values[np.isfinite(values) & (values > 0)]
    if len(values) and values[-1] > 1.001 * values[0]:
        raise InputError(
            f"its records differ in {name}, from {values[0]:g} to {values[-1]:g}. "
            f"One shape cannot describe both. Choose with --select '{name} == {values[0]!s}'."
        )
    return period_ns(name, float(values[0]), units) if len(values) else None


def _written(samples: Array, axis: int, rows: int) -> int:
    """Return how many rows come before those at the end that hold only the fill value."""

    def written_before(start: int, stop: int) -> int:
        values = samples.read(start, stop, axis)
        if not isinstance(values, np.ndarray):
            return stop
        differs = np.moveaxis(values != samples.fill, axis, 0).reshape(stop - start, -1).any(axis=1)
        return start + int(np.flatnonzero(differs)[-1]) + 1 if differs.any() else 0

    rows = rows if axis or samples.allocated is None else samples.allocated()
    if not rows or written_before(rows - 1, rows):
        return rows
    step = batch_rows(math.prod(samples.shape) / samples.shape[axis])
    starts = range(0, rows, step)
    if samples.in_order:
        return max(written_before(start, min(start + step, rows)) for start in starts)
    found = (written_before(start, min(start + step, rows)) for start in reversed(starts))
    return next(filter(None, found), 0)
