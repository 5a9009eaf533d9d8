"""What LEGEND's LH5 adds to HDF5: waveforms of varying length, and two ways to compress them.

Lists are a group with ``flattened_data`` and ``cumulative_length``. Compressed waveforms are a
group with the attribute ``codec``, whose ``encoded_data`` is such a list of bytes for each.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...limits import MAX_EVENT_VALUES
from ...parsing.arrow import Lists, make_lists, view
from ...parsing.blame import damaged
from ..lengths import check_record_length
from ..records import arrow_array
from .arrays import Array


def text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def assembled(
    arrays: Mapping[str, Array], codecs: Mapping[str, Mapping[str, Any]]
) -> dict[str, Array]:
    """Return the data sets with each group that stands for one array in place of its members."""
    found = dict(arrays)
    for name in arrays:
        group = name.removesuffix("/cumulative_length")
        if (flat := f"{group}/flattened_data") in found and name != group:
            found[group] = _lists(group, found.pop(flat), found.pop(name))
    for group, attributes in codecs.items():
        members = [f"{group}/encoded_data", f"{group}/decoded_size"]
        if all(member in found for member in members):
            found[group] = _decoded(group, *map(found.pop, members), attributes)  # type: ignore[call-arg]
    return found


def _lists(name: str, flat: Array, ends: Array) -> Array:
    if not len(flat.shape) == len(ends.shape) == 1:
        return flat

    def read(start: int, stop: int, axis: int) -> pa.Array:
        edges = ends.read(max(start - 1, 0), stop, 0).astype(np.int64)
        edges = edges if start else np.concatenate([[0], edges])
        lengths = np.diff(edges)
        if edges[0] < 0 or (lengths < 0).any() or edges[-1] > flat.shape[0]:
            raise InputError(damaged(ValueError(f"the lengths in {name} do not add up")))
        check_record_length(lengths.sum() / 4, nested=True)
        return make_lists(arrow_array(flat.read(int(edges[0]), int(edges[-1]), 0)), lengths)

    return Array((ends.shape[0], flat.shape[0] // max(ends.shape[0], 1)), flat.dtype, read)


def _decoded(name: str, encoded: Array, sizes: Array, attributes: Mapping[str, Any]) -> Array:
    """`sizes` is one length for all waveforms, or one for each."""
    codec, rows = text(attributes["codec"]), encoded.shape[0]
    length = int(np.max(sizes.read(0, 64, 0), initial=0))

    def read(start: int, stop: int, axis: int) -> pa.Array:
        if codec not in ("uleb128_zigzag_diff", "radware_sigcompress"):
            raise InputError(
                f"{name} is compressed with {codec[:40]!r}, which ofcal cannot decode. Read it "
                "with LEGEND's lgdo and write it again without a waveform codec."
            )
        lists = Lists.of(encoded.read(start, stop, 0))
        lengths = np.broadcast_to(sizes.read(start, stop, 0), stop - start).astype(np.int64)
        if encoded.dtype != np.uint8 or (lengths < 0).any() or lengths.sum() > MAX_EVENT_VALUES:
            values = None
        elif start == stop:
            values = np.empty(0, np.int32)
        elif codec == "uleb128_zigzag_diff":
            values = _from_differences(view(lists.values), lists.lengths, lengths)
        else:
            from .radware import decompressed  # It loads numba.

            values = decompressed(
                view(lists.values), lists.lengths, lengths, int(attributes.get("codec_shift", 0))
            )
        if values is None:
            raise InputError(damaged(ValueError(f"{name} does not decode to its stated length")))
        return make_lists(arrow_array(values), lengths)

    return Array((rows, length), np.dtype(np.int32), read)


def _from_differences(
    data: np.ndarray, sizes: np.ndarray, lengths: np.ndarray
) -> np.ndarray | None:
    """Decode waveforms of `sizes` bytes and `lengths` samples; None if they are not that.

    Each sample is its difference from the one before, with the sign in the lowest bit, in groups
    of seven bits from the lowest on. The eighth bit of a byte says that another follows.
    """
    ends = np.flatnonzero(data < 0x80) + 1
    edges, before = np.concatenate([[0], ends]), np.cumsum(lengths) - lengths
    if len(ends) != lengths.sum() or (edges[before + lengths] != np.cumsum(sizes)).any():
        return None
    starts, widths = edges[:-1], np.diff(edges)
    if widths.max(initial=0) > 5:
        return None
    numbers = (data[starts] & 0x7F).astype(np.int64)
    for byte in range(1, widths.max(initial=0)):
        longer = np.flatnonzero(widths > byte)
        numbers[longer] |= (data[starts[longer] + byte] & 0x7F).astype(np.int64) << 7 * byte
    sums = np.concatenate([[0], np.cumsum((numbers >> 1) ^ -(numbers & 1))])
    return (sums[1:] - np.repeat(sums[before], lengths)).astype(np.int32)
