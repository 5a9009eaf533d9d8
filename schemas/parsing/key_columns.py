"""Ids, gains and phases of any Arrow type as exact packed keys (see `keys`)."""

from __future__ import annotations

import contextlib
import re
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
import pyarrow as pa
from pyarrow import types

from ..keys import HIGH_ID, MAX_GAIN, MAX_PHASE, pack_gain, pack_phase
from .arrow import BadValueError, either, is_text, nulls, plain, view
from .numbers import NULL_WORDS, numeric

#: ATLAS's numbering of the gains.
GAIN_NAMES = {"high": 0, "medium": 1, "low": 2}
#: The id of a digitiser channel is ``board * CHANNELS_PER_BOARD + channel``.
CHANNELS_PER_BOARD = 1000

_WHOLE = re.compile(r"[+-]?[0-9]{1,30}")
_FLOAT = re.compile(r"[+-]?[0-9]{1,30}(?:[.,]([0-9]{1,30}))?(?:e\+?([0-9]{1,2}))?")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,]000")
_HEX = re.compile(r"0x[0-9a-f]{1,30}")


@dataclass(frozen=True)
class KeyPart:
    """One key column: int64 `values`, bits for `gain_phase`, and rows without a usable value.

    `null` rows have no value. `bad` rows have one that is not `expected`.
    """

    source: pa.Array
    name: str
    expected: str
    values: np.ndarray
    gain_phase: np.ndarray | None = None
    null: np.ndarray | None = None
    bad: np.ndarray | None = None

    @property
    def unusable(self) -> np.ndarray | None:
        return either(self.null, self.bad)

    def check(self, among: np.ndarray | None = None) -> None:
        """Raise if any row, or any of those that `among` marks, is bad."""
        bad = self.bad if among is None or self.bad is None else self.bad & among
        if bad is not None and bad.any():
            row = int(bad.argmax())
            value = str(self.source[row].as_py())[:40]
            raise BadValueError(row, f"{self.name} is {value!r}, which is not {self.expected}.")


def whole_numbers(
    array: pa.Array, name: str, expected: str, words: dict[str, int] | None = None
) -> KeyPart:
    """Read integers from -2⁶³ to 2⁶⁴ − 1 exactly, whatever type they are stored in."""
    if isinstance(array, pa.DictionaryArray) and is_text(array.type) and len(array.dictionary):
        known, null = whole_numbers(array.dictionary, name, expected, words), nulls(array.indices)
        rows = view(array.indices) if null is None else np.where(null, 0, view(array.indices))
        gain_phase, absent, bad = (
            None if mask is None or not mask.any() else mask.take(rows)
            for mask in (known.gain_phase, known.null, known.bad)
        )
        bad = bad if bad is None or null is None else bad & ~null
        return KeyPart(
            array, name, expected, known.values.take(rows), gain_phase, either(null, absent), bad
        )
    array = plain(array)
    source = array
    if types.is_boolean(array.type) or types.is_null(array.type):
        array = array.cast(pa.int8())
    elif types.is_decimal(array.type) or is_text(array.type):
        text = array.cast(pa.string())
        with contextlib.suppress(pa.ArrowInvalid):
            text[:100].cast(pa.uint64())  # A cast that fails is slow, so fail early.
            array = text.cast(pa.uint64())  # Unlike int64, it cannot wrap a hexadecimal id.
        if not types.is_integer(array.type):
            return KeyPart(source, name, expected, *_parse(text, words or {}, source.type))
    array = numeric(array, name)
    values, null = view(array), nulls(array)
    if values.dtype.kind == "f":
        null = np.isnan(values) if null is None else null | np.isnan(values)
        with np.errstate(invalid="ignore"):
            bad = ~null & (np.isinf(values) | (values != np.rint(values)))
        values = np.where(null | bad, 0, values)
        bits = np.finfo(values.dtype).nmant + 1
        if (inexact := np.abs(values) >= 2.0**bits).any():
            raise BadValueError(
                int(inexact.argmax()),
                f"{name} is {values[inexact][0]:.0f}, stored as {values.dtype}, which cannot tell "
                f"neighbouring numbers apart from 2^{bits} on. Write the column again from its "
                "source as 64-bit integers (in pandas, with the nullable type Int64 or UInt64).",
            )
        return KeyPart(source, name, expected, values.astype(np.int64), None, null, bad)
    if null is not None:
        values = np.where(null, 0, values)
    if values.dtype != np.uint64:
        return KeyPart(source, name, expected, values.astype(np.int64, copy=False), None, null)
    values = values.view(np.int64)
    gain_phase = np.where(values < 0, HIGH_ID, 0) if values.min(initial=0) < 0 else None
    return KeyPart(source, name, expected, values, gain_phase, null)


def _parse(text: pa.Array, words: dict[str, int], origin: pa.DataType) -> tuple:
    """Parse each distinct text once."""
    coded = text.fill_null("").dictionary_encode()
    n = len(coded.dictionary)
    values, gain_phase = np.zeros(n, np.uint64), np.zeros(n, np.int64)
    null, bad = np.zeros(n, bool), np.zeros(n, bool)
    for i, word in enumerate(coded.dictionary.to_pylist()):
        word = word.strip().lower().removeprefix("'").replace("−", "-")
        number = words.get(re.sub(r"^lar|[ _]?gain$", "", word)) if words else None
        if types.is_decimal(origin) and word:
            number = int(Decimal(word)) if Decimal(word) == int(Decimal(word)) else None
        elif _WHOLE.fullmatch(word):
            number = int(word)
        elif (match := _FLOAT.fullmatch(word)) and not _THOUSANDS.fullmatch(word):
            # 17.0 and 1.700000e+01 are exact; a spreadsheet's 9.39524E+08 has lost digits.
            value = Decimal(word.replace(",", "."))
            if (
                len(match[1] or "") >= int(match[2] or 0)
                and value == int(value)
                and abs(value) < 2**53
            ):
                number = int(value)
        elif _HEX.fullmatch(word):
            number = int(word, 16)
        if number is not None and -(1 << 63) <= number < 1 << 64:
            values[i], gain_phase[i] = number % (1 << 64), HIGH_ID if number >> 63 > 0 else 0
        else:
            null[i] = word in NULL_WORDS or word == "nan"
            bad[i] = not null[i]
    rows = view(coded.indices)
    high = gain_phase[rows] if gain_phase.any() else None
    return values.view(np.int64)[rows], high, null[rows], bad[rows]


def cell_ids(array: pa.Array, name: str) -> KeyPart:
    expected = "a 64-bit whole number. Write ids in full, as 939524096 or 0x38000000"
    return whole_numbers(array, name, expected)


def _bounded(part: KeyPart, low: int, high: int) -> KeyPart:
    values, bad = part.values, part.bad
    if part.gain_phase is not None or values.min(initial=0) < low or values.max(initial=0) > high:
        outside = (values < low) | (values > high)
        outside = outside if part.gain_phase is None else outside | (part.gain_phase != 0)
        values, bad = np.where(outside, 0, values), either(bad, outside)
    return replace(part, values=values, gain_phase=None, bad=bad)


def board_and_channel(board: pa.Array, channel: pa.Array) -> list[KeyPart]:
    """Return the two parts whose `values` add up to the cell id."""
    top = CHANNELS_PER_BOARD - 1
    high = _bounded(whole_numbers(board, "the board", "a board number from 0"), 0, 1 << 40)
    low = _bounded(whole_numbers(channel, "the channel", f"a number from 0 to {top}"), 0, top)
    return [replace(high, values=high.values * CHANNELS_PER_BOARD), low]


def gains(array: pa.Array, name: str) -> KeyPart:
    """Return the `gain_phase` bits of gains given as whole numbers or as HIGH, MEDIUM and LOW."""
    expected = (
        "a small whole number or HIGH, MEDIUM or LOW. If the column is not the gain setting, "
        "ignore it with --column gain="
    )
    part = _bounded(whole_numbers(array, name, expected, GAIN_NAMES), -MAX_GAIN, MAX_GAIN)
    return replace(part, gain_phase=pack_gain(part.values))


def phases(array: pa.Array, name: str) -> KeyPart:
    """Return the `gain_phase` bits of phases."""
    expected = (
        f"a number within ±{MAX_PHASE:.0f}. If the column is not the timing phase, ignore it "
        "with --column phase="
    )
    array = numeric(array, name)
    values = view(array).astype(np.float64)
    null = np.asarray(either(nulls(array), np.isnan(values)))
    bad = ~null & (np.abs(values) > MAX_PHASE)
    values[null | bad] = 0
    return KeyPart(array, name, expected, values, pack_phase(values), null, bad)
