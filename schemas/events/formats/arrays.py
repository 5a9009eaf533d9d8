"""What HDF5 and NumPy files share: finding the samples and their columns among named arrays."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...limits import MIN_SAMPLES
from ...parsing.key_columns import CHANNELS_PER_BOARD
from ...parsing.names import TIME_UNITS, Names, listing, simple
from ..batch import ReadOptions
from ..channels import channel_in, looks_like_an_address
from ..layout import no_selection_column, selection_column, selection_names
from ..records import Columns, Records

_SAMPLES = re.compile(r"(?<![a-z])(samples?|wave(form)?s?|wfs?|traces?|pulses?)(?![a-z])", re.I)
_NANOSECONDS = {"s": 1e9, "ms": 1e6, "us": 1e3, "µs": 1e3, "ns": 1.0, "ps": 1e-3}
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_PERIOD = re.compile(r"(?:dt|period|sampl(?:e|ing)(?:period|interval))(s|ms|us|ns|ps|)")
_RATE = re.compile(r"(?:fs|sampl(?:e|ing)(?:rate|frequency))([kmg]?hz|)")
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
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[int, int, int], Any]
    units: str = ""
    in_order: bool = False
    cut_off: bool = False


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
        found |= with_fields(f"{name}/{field}".lstrip("/"), inner)
    return found


def tables(arrays: Mapping[str, Array], options: ReadOptions) -> list[Records]:
    """Return the records among arrays whose names are paths, such as ``geds/raw/channel``."""
    names, mapped = _sample_arrays(arrays, options)
    groups: dict[str, dict[str, Array]] = {}
    for path, array in arrays.items():
        group, _, name = path.rpartition("/")
        groups.setdefault(group, {})[name] = array
    return [_table(name, arrays[name], groups, options, mapped) for name in names]


def _channel_of(name: str) -> tuple[int | None, str]:
    """Return the channel that a path such as ``ch3/raw/waveform`` names, and the path without."""
    for part in reversed(name.split("/")):
        if (channel := channel_in(part)) is not None:
            return channel, name.replace(part, re.sub(rf"0*{channel}(?!\d)", "*", part))
    return None, name


def _sample_arrays(arrays: Mapping[str, Array], options: ReadOptions) -> tuple[list[str], bool]:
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
        if len({_channel_of(name)[1] for name in names}) == 1:
            return list(dict.fromkeys(names)), bool(chosen)
    kinds = list(dict.fromkeys(_channel_of(name)[1] for name in chosen or usable))
    kinds.sort(key=lambda name: not _SAMPLES.search(name))
    raise InputError(
        f"more than one array could hold the samples: {', '.join(kinds[:10])}. Choose with "
        f"--column 'samples={kinds[0]}'."
    )


def _axes(name: str, shape: tuple[int, ...], options: ReadOptions) -> tuple[list[int], list[str]]:
    """Return the axes of the events, the channels if any, and the samples; and a doubt."""
    words = ["event", "channel", "sample"] if len(shape) == 3 else ["event", "sample"]
    if text := dict(options.columns).get("axes"):
        given = [simple(word).removesuffix("s") for word in text.split(",")]
        if sorted(given) != sorted(words):
            raise InputError(
                f"--column axes={text} does not fit the shape {shape}. Give {','.join(words)} in "
                "the order in which they are stored."
            )
        return [given.index(word) for word in words], []
    if len(shape) == 2 or shape[0] >= shape[1]:
        return list(range(len(shape))), []
    axes = [1, 0, 2] if shape[0] <= 16 else [0, 1, 2]
    return axes, [
        f"{name or 'its array'} has the shape {shape}, and is read as {shape[axes[0]]} events of "
        f"{shape[axes[1]]} channels. Say which is which with --column axes=event,channel,sample "
        "or axes=channel,event,sample."
    ]


def _table(
    name: str,
    samples: Array,
    groups: Mapping[str, Mapping[str, Array]],
    options: ReadOptions,
    chosen: bool,
) -> Records:
    # What lies beside the samples or in a group above them, the nearest winning.
    parts = name.split("/")
    above = (groups.get("/".join(parts[:depth]), {}) for depth in range(len(parts)))
    near = {key: array for group in above for key, array in group.items() if array is not samples}
    axes, doubts = _axes(name, samples.shape, options)
    rows, *channels, length = (samples.shape[axis] for axis in axes)
    shapes = {(rows,), (rows, 1), (rows, *channels), (*channels,), (), (1,)}
    fitting = {key: array for key, array in near.items() if array.shape in shapes}
    asked = [(ours, theirs.rpartition("/")[2]) for ours, theirs in options.columns]
    names = Names(list(fitting), asked)
    in_path = _channel_of(name)[0]
    found = _key(names, fitting, channels, in_path) | _optional(names, fitting, options)
    if lost := [key for key in near if simple(key) == "cellid" and key not in fitting]:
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
        per_channel = array.shape == (*channels,) and ours in _OF_CHANNELS
        if array.shape[:1] == (rows,) and not per_channel:
            values = array.read(start, stop, 0)
            values = values[:, None] if channels and values.ndim == 1 else values
            values = values[:, 0] if not channels and values.ndim == 2 else values
        else:
            values = array.read(0, array.shape[0] if array.shape else 1, 0)
        return np.broadcast_to(values, (stop - start, *channels))

    def read(start: int, stop: int) -> Columns:
        values = samples.read(start, stop, axes[0])
        columns = {ours: column(ours, array, start, stop) for ours, array in found.items()}
        if "board" in columns:
            board, channel = (columns.pop(ours).astype(np.int64) for ours in ("board", "cell_id"))
            columns["cell_id"] = board * CHANNELS_PER_BOARD + channel
        elif "cell_id" not in columns and (channels or in_path is not None):
            cell = np.arange(channels[0]) if channels else 0
            cell += (in_path or 0) * (CHANNELS_PER_BOARD if channels else 1)
            columns["cell_id"] = np.broadcast_to(cell, (stop - start, *channels))
        for key in selecting.keys() - columns.keys():
            columns[key] = column(key, selecting[key], start, stop)
        if isinstance(values, np.ndarray):
            values = values.transpose(axes)
            if channels:  # A row for each record, which is quicker to decode than one an event.
                columns = {ours: array.ravel() for ours, array in columns.items()}
                values = values.reshape(-1, length)
        return columns | {"samples": values}

    return Records(
        rows if length and all(channels) else 0,
        length,
        read,
        _period(near),
        channels[0] if channels else 1,
        samples.cut_off,
        samples.in_order,
        doubts,
        frozenset(names.mapped | ({"samples"} if chosen else set())),
    )


def _key(
    names: Names, arrays: Mapping[str, Array], channels: list[int], in_path: int | None
) -> dict[str, Array]:
    """Find the cell's id, or its board and channel. Without either, the file has one channel."""
    if cell := names.one("cell_id"):
        return {"cell_id": arrays[cell]}
    asked = dict(names.columns).get("cell_id")
    if in_path is not None or asked == "":  # The table's own channel may be that within a board.
        return {}
    if asked:
        raise names.missing("cell_id")
    channel = names.one("channel") or next((n for n in arrays if simple(n) == "channels"), None)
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
    if (time := found.get("timestamp")) and f"timestamp_{time.units}" in TIME_UNITS:
        del found["timestamp"]
        if _first(time) * _NANOSECONDS[time.units] > _EARLIEST * 1e9:
            found.setdefault(f"timestamp_{time.units}", time)
    return found


def _first(array: Array) -> float:
    numeric = array.dtype.kind in "iuf" and all(array.shape) and len(array.shape) < 2
    return float(np.ravel(array.read(0, 1, 0))[0]) if numeric else 0.0


def names_a_period(name: str) -> bool:
    return bool(_PERIOD.fullmatch(simple(name)) or _RATE.fullmatch(simple(name)))


def _period(arrays: Mapping[str, Array]) -> float | None:
    """Return the period in nanoseconds. Without a unit, a number counts only if it must be SI."""
    for name, array in arrays.items():
        if not names_a_period(name) or not 0 < (value := _first(array)) < np.inf:
            continue
        if found := _PERIOD.fullmatch(simple(name)):
            unit = found[1] or array.units or "s" * (value < 1e-3)
            period = value * _NANOSECONDS.get(unit, 0)
        else:
            unit = _RATE.findall(simple(name))[0] or array.units.lower() or "hz" * (value >= 1e4)
            period = 1e9 / (value * _HERTZ.get(unit, np.inf))
        if period:
            return float(f"{period:.7g}")
    return None
