"""The options that constants were made with, which travel with them as columns.

Constants made with ``--polarity negative`` have a column ``made_with_polarity`` that says so in
every row. Columns survive what a file's metadata does not: CSV, ROOT, pandas, a database.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..parsing.selection import Slice, parse_samples
from ..results.files import OPTIONS_KEY
from .table import Conditions

PREFIX = "made_with_"
#: The options that travel, with the type of each.
OPTIONS = {
    "fit": str,
    "polarity": str,
    "model": str,
    "samples": str,
    "saturation": float,
    "period": float,
}


def context_columns(options: Mapping[str, Any], rows: int) -> dict[str, pa.Array]:
    """Return the columns for those of `OPTIONS` that are given. One that is None is null."""
    kinds, first = {str: pa.string(), float: pa.float64()}, np.zeros(rows, np.int8)
    values = {name: options[name] for name in OPTIONS if name in options}
    if values.get("samples"):  # In brackets, since a spreadsheet takes 10:20 for a time of day.
        values["samples"] = f"[{values['samples']}]"
    return {
        PREFIX + name: pa.array([value], kinds[OPTIONS[name]]).take(first)
        for name, value in values.items()
    }


def context_of(conditions: Conditions) -> dict[str, Any]:
    """Return the options that these conditions were made with; none unless they are constants."""
    found = {}
    for name, kind in OPTIONS.items():
        if (column := conditions.column(PREFIX + name)) is None:
            continue
        values = {str(value).strip().strip("[]") for value in column.unique().drop_null()}
        values -= {"", "nan"}  # ROOT has no null.
        if len(values) > 1:
            first, second, *_ = sorted(values)
            raise InputError(
                f"{conditions.name}: some rows were made with --{name} {first[:40]} and others "
                f"with {second[:40]}. Apply such constants apart."
            )
        try:
            found[name] = kind(values.pop()) if values else None
        except ValueError:
            raise InputError(
                f"{conditions.name}: the column {PREFIX}{name} must hold a number. Correct it, "
                "or export the constants again."
            ) from None
    return {n: v for n, v in (found or _of_version_1(conditions)).items() if v is not None}


def _of_version_1(conditions: Conditions) -> dict[str, Any]:
    """Format version 1 has fit, polarity and samples in the file's metadata."""
    try:
        stored = json.loads(conditions.metadata.get(OPTIONS_KEY, "{}"))
        return {name: OPTIONS[name](stored[name]) for name in OPTIONS if stored.get(name)}
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f"{conditions.name}: its record of options, {OPTIONS_KEY}, is damaged. Write the "
            "constants again."
        ) from None


def samples_of(conditions: Conditions) -> Slice | None:
    """Return the ``--samples`` that these constants were made with, if any."""
    if (text := context_of(conditions).get("samples")) is None:
        return None
    try:
        return parse_samples(text)
    except InputError as error:
        raise InputError(f"{conditions.name}: in the column {PREFIX}samples, {error}") from None
