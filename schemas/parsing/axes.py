"""Which axis of an array counts the events, which the channels or pixels, and which the samples.

The user's word comes first, then the axes' own labels, then the lengths of the arrays beside the
samples. Failing those, events are taken to come first, and a look at the values checks that.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .names import simple

#: What each axis may be called.
_WORDS = {
    "event": "event|trigger|record|entry|shot",
    "channel": "channel|pixel|cell|detector|sensor",
    "sample": "sample|time|slice|tick",
}
_OF_EVENTS = re.compile(r"i?event(id|number)s?|timestamps?([mun]?s)?|run(number)?|trigger\w*")
#: Lists of the cells' ids, in the spelling of `simple`.
CELL_IDS = re.compile(r"(cell|channel|pix(el)?)(s|ids?|numbers?)?")
#: Files with up to this many channels are often stored channel by channel.
_FEW_CHANNELS = 16
#: So many places along an axis are looked at, and about so many values at most.
_LOOKED_AT, _MOST_VALUES = 256, 1 << 22

Read = Callable[[int, int, int], np.ndarray]


class Axes(NamedTuple):
    """The axes of the events, the channels if any, and the samples.

    If `assumed`, nothing but custom speaks for them, and `check_assumed` is to be called.
    """

    order: tuple[int, ...]
    assumed: bool = False
    warnings: tuple[str, ...] = ()


def _order_of(labels: Sequence[str], count: int) -> tuple[int, ...] | None:
    meanings = [
        next((axis for axis, words in _WORDS.items() if re.search(words, label.lower())), "")
        for label in labels
    ]
    wanted = ["event", "channel", "sample"] if count == 3 else ["event", "sample"]
    return tuple(map(meanings.index, wanted)) if sorted(meanings) == sorted(wanted) else None


def find_axes(
    name: str,
    shape: tuple[int, ...],
    read: Read,
    stated: str | None,
    labels: Sequence[str],
    beside: Mapping[str, tuple[int, ...]],
) -> Axes:
    """Return the axes, given ``--column axes=``, their `labels` and the shapes `beside` them."""
    if stated:
        if order := _order_of(stated.split(","), len(shape)):
            return Axes(order)
        words = "event,channel,sample" if len(shape) == 3 else "event,sample"
        raise InputError(
            f"--column axes={stated} does not fit the shape {shape}. Give {words} in the order "
            "in which they are stored."
        )
    if order := _order_of(labels, len(shape)):
        return Axes(order)
    if len(shape) == 2 or not all(shape):
        return Axes(tuple(range(len(shape))))
    if order := _from_lengths(shape, beside):
        return Axes(order)
    if shape[0] < shape[1] and shape[0] <= _FEW_CHANNELS and _channel_axis(shape, read) == 0:
        warning = (
            f"{name or 'its array'} has the shape {shape}, and is read as {shape[1]} events of "
            f"{shape[0]} channels, as its pedestals suggest. --column axes=channel,event,sample "
            "says so."
        )
        return Axes((1, 0, 2), warnings=(warning,))
    return Axes((0, 1, 2), assumed=True)


def _from_lengths(
    shape: tuple[int, ...], beside: Mapping[str, tuple[int, ...]]
) -> tuple[int, ...] | None:
    """Return the order that lists such as ``event_id`` and ``pixel_id`` leave, if only one."""
    lists = {
        simple(key): its[0] for key, its in beside.items() if len(its) == 1 and its[0] in shape
    }
    events = {size for key, size in lists.items() if _OF_EVENTS.fullmatch(key)}
    cells = {size for key, size in lists.items() if CELL_IDS.fullmatch(key)}
    orders = [
        order
        for order in itertools.permutations(range(3))
        if events <= {shape[order[0]]} and cells <= {shape[order[1]]}
    ]
    orders = [order for order in orders if order[2] == 2] or orders
    return orders[0] if len(orders) == 1 else None


def check_assumed(name: str, shape: tuple[int, ...], read: Read) -> list[str]:
    """Ask, if the values contradict (events, channels, samples), or cannot settle a doubt.

    With more events than channels the custom stands, but a camera's size earns a warning.
    """
    channels = _channel_axis(shape, read)
    if channels == 0 or (channels is None and shape[0] < shape[1]) or _last_is_no_time(shape, read):
        raise InputError(
            f"{name or 'its array'} has the shape {shape}, and nothing says which axis is which. "
            f"For {shape[0]:,} events of {shape[1]:,} channels, pass --column "
            "axes=event,channel,sample; otherwise give those words in the order of the axes."
        )
    if channels is not None or min(shape[:2]) <= _FEW_CHANNELS:
        return []
    return [
        f"{name or 'its array'} has the shape {shape}, and is read as {shape[0]:,} events of "
        f"{shape[1]:,} channels. --column axes=event,channel,sample says so."
    ]


def _corner(shape: tuple[int, ...], read: Read) -> np.ndarray:
    axis = int(shape[1] > shape[0])
    places = min(shape[axis], _LOOKED_AT, max(_MOST_VALUES // (shape[1 - axis] * shape[2]), 2))
    return read(0, places, axis)[:_LOOKED_AT, :_LOOKED_AT].astype(np.float64)


def _steady_share(values: np.ndarray, axis: int) -> float:
    """Return the share of the variance that goes with the place along one axis alone."""
    rows = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
    if min(rows.shape) < 2 or not np.isfinite(rows).all() or not rows.var():
        return 0.0
    return 1 - rows.var(axis=1, ddof=1).mean() / rows.var(ddof=1)


def _channel_axis(shape: tuple[int, ...], read: Read) -> int | None:
    """Each channel has its own pedestal, which it keeps from one event to the next."""
    if min(shape[:2]) < 2:
        return None
    levels = _corner(shape, read)[:, :, : min(shape[2] // 8 + 1, 8)].mean(axis=2)
    # Over half of the variance can go with one of the two axes at most.
    return next((axis for axis in (0, 1) if _steady_share(levels, axis) > 0.5), None)


def _last_is_no_time(shape: tuple[int, ...], read: Read) -> bool:
    """Tell whether the mean along another axis looks like a pulse, and that along the last not."""
    values = _corner(shape, read)
    if not np.isfinite(values).all():
        return False
    *others, last = (values.mean(axis=tuple({0, 1, 2} - {axis})) for axis in range(3))
    last_jumps = len(last) >= _FEW_CHANNELS and not _is_smooth(last)
    return any(_is_a_pulse(mean) and (last_jumps or mean.var() > last.var()) for mean in others)


def _is_smooth(values: np.ndarray) -> bool:
    """The mean square step between independent values is twice their variance."""
    return bool(np.mean(np.diff(values) ** 2) <= values.var())


def _is_a_pulse(values: np.ndarray) -> bool:
    """Tell whether values are smooth, and leave their median far more to one side."""
    near, far = sorted([values.max() - np.median(values), np.median(values) - values.min()])
    return len(values) >= _FEW_CHANNELS and _is_smooth(values) and far > 3 * near
