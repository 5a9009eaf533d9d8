"""The optional event columns, in one type each whatever the file used."""

from __future__ import annotations

import contextlib

import numpy as np
import pyarrow as pa
from pyarrow import types

from ..errors import InputError
from ..parsing.arrow import BadValueError, compute, either, is_text, nulls, plain, view
from ..parsing.key_columns import whole_numbers
from ..parsing.names import TIME_UNITS
from ..parsing.numbers import numeric

EXTRAS = ("run", "event_id", "timestamp", *TIME_UNITS)
UTC = pa.timestamp("ns", "UTC")
_OUT_OF_RANGE = "a timestamp lies outside the years 1678 to 2261. Check its unit."


def converted_extras(scalars: dict[str, pa.Array]) -> dict[str, pa.Array]:
    """Return ``run`` and ``event_id`` as int64 and ``timestamp`` in nanoseconds, UTC.

    Numbers of 2⁶³ or more come as uint64.
    """
    extras = {}
    for name, array in scalars.items():
        if name in ("run", "event_id"):
            expected = f"a whole number. To do without the column, pass --column {name}="
            part = whole_numbers(array, name, expected)
            part.check()
            values = part.values if part.gain_phase is None else part.values.view(np.uint64)
            extras[name] = pa.array(values, mask=part.null)
        elif name == "timestamp":
            extras[name] = timestamps(plain(array))
        elif name in TIME_UNITS:
            extras["timestamp"] = _since_1970(numeric(array, name), TIME_UNITS[name])
    return extras


def timestamps(array: pa.Array) -> pa.Array:
    """Convert dates and times; one without a zone is taken as UTC."""
    if is_text(array.type):
        return _parse(array)
    if not (types.is_timestamp(array.type) or types.is_date(array.type) or not array.type.id):
        raise InputError(f"the timestamp is {array.type}, which is not a point in time.")
    try:
        return array.cast(UTC)
    except pa.ArrowInvalid:
        raise InputError(_OUT_OF_RANGE) from None


def _parse(text: pa.Array) -> pa.Array:
    pc = compute()
    text = pc.replace_substring_regex(pc.utf8_trim_whitespace(text), r" ?UTC$", "Z")
    text = pc.if_else(pc.equal(text, ""), None, text)
    zoned = pc.match_substring_regex(text, r"[T ].*(Z|[+-]\d\d(:?\d\d)?)$")
    with contextlib.suppress(pa.ArrowInvalid):
        naive = pc.if_else(zoned, None, text).cast(pa.timestamp("ns")).cast(UTC)
        return pc.coalesce(pc.if_else(zoned, text, None).cast(UTC), naive)
    if len(text) == 1:
        raise BadValueError(
            0,
            f"the timestamp {text[0].as_py()[:40]!r} is not a date and time such as "
            "2024-05-17T09:30:00Z. Write it so; for a count from 1970, give the unit with "
            "--column timestamp_s=NAME, or timestamp_ms, timestamp_us or timestamp_ns.",
        )
    half = len(text) // 2  # Halve until the culprit is found.
    first = _parse(text[:half])
    try:
        return pa.concat_arrays([first, _parse(text[half:])])
    except BadValueError as error:
        raise BadValueError(half + error.row, error.message) from None


def _since_1970(array: pa.Array, nanoseconds: int) -> pa.Array:
    values = view(array)
    null = either(nulls(array), np.isnan(values))
    values = np.where(np.asarray(null), 0, values)
    if np.abs(values.astype(np.float64)).max(initial=0) >= 9.2e18 / nanoseconds:
        raise InputError(_OUT_OF_RANGE)
    whole = values.astype(np.int64)
    ticks = whole * nanoseconds
    if values.dtype.kind == "f":
        ticks += np.rint((values - whole) * nanoseconds).astype(np.int64)
    return pa.array(ticks, UTC, mask=null)
