"""Compiled decoders for the parts of a Parquet page: its header, its levels and its indices.

The bytes come from users' files and numba checks no bounds, so every position is checked here
before it is used. Whatever is not as expected makes a function say so; none of them raises.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

#: `read_header` keeps the integers of the first so many fields of the header and its structs.
FIELDS = 9
ABSENT = np.iinfo(np.int64).min


def _compiled(function: Callable[..., Any], nogil: bool = False) -> Any:
    """Compile and cache. Getting the GIL back costs more than most of these take."""
    try:
        return numba.njit(cache=True, nogil=nogil, error_model="numpy")(function)
    except RuntimeError:  # No folder is writable.
        return numba.njit(nogil=nogil, error_model="numpy")(function)


@intrinsic
def _load_word(_: Any, data: Any, at: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(data)(context, builder, arguments[0])
        address = builder.gep(array.data, [arguments[1]])
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(data, types.int64), build


#: The eight bytes from a position on, as one little-endian number.
_word: Any = _load_word


@_compiled
def varint(data: np.ndarray, at: int) -> tuple[int, int]:
    """Return an unsigned number of at most 35 bits and the position after it, or -1 for both."""
    value = 0
    for shift in range(0, 35, 7):
        if at >= len(data):
            break
        value |= (np.int64(data[at]) & 0x7F) << shift
        at += 1
        if data[at - 1] < 0x80:
            return value, at  # type: ignore[return-value]
    return -1, -1


@_compiled
def read_header(data: np.ndarray, fields: np.ndarray) -> int:
    """Parse a PageHeader in Thrift's compact protocol. Return its length, or -1.

    ``fields[0, i]`` receives field i of the header, and ``fields[j, i]`` field i of the struct
    that is its field j. Deeper structs, which hold statistics, are passed over.
    """
    fields[:] = ABSENT
    numbers = np.zeros(3, np.int64)
    at = depth = 0
    while 0 <= at < len(data):
        kind, step = data[at] & 15, data[at] >> 4
        at += 1
        if kind == 0:
            if depth == 0:
                return at
            depth -= 1
            continue
        if step == 0:
            return -1
        numbers[depth] += step
        value = np.int64(kind == 1)
        if kind in (4, 5, 6, 8):
            value, at = varint(data, at)
            if at < 0:
                return -1
            if kind == 8:
                at += value
            value = (value >> 1) ^ -(value & 1)
        elif kind == 12 and depth < 2:
            depth += 1
            numbers[depth] = 0
            continue
        elif kind > 2:
            return -1
        owner = numbers[0] if depth else 0
        if depth < 2 and owner < FIELDS and numbers[depth] < FIELDS:
            fields[owner, numbers[depth]] = value
    return -1


@_compiled
def levels_are(data: np.ndarray, count: int, level: int) -> bool:
    """Whether `count` definition levels are all `level`, the highest: none is null or empty."""
    width = 1 if level == 1 else 2
    at = 0
    while count > 0:
        header, at = varint(data, at)
        if header < 2:
            return False
        run = min((header >> 1) * (8 if header & 1 else 1), count)
        size = (run * width + 7) // 8 if header & 1 else 1
        if at + size > len(data):
            return False
        if header & 1:
            for bit in range(0, run * width, width):
                if (data[at + (bit >> 3)] >> (bit & 7)) & ((1 << width) - 1) != level:
                    return False
        elif data[at] != level:
            return False
        at, count = at + size, count - run
    return True


@_compiled
def follow_lists(data: np.ndarray, count: int, length: int, phase: int) -> int:
    """Check that `count` repetition levels go on with lists of one length, which is 2 or more.

    `phase` is how much of a list has gone before. Return the phase after them, or -1.
    """
    at = 0
    while count > 0:
        header, at = varint(data, at)
        if header < 2:
            return -1
        run = min((header >> 1) * (8 if header & 1 else 1), count)
        size = (run + 7) // 8 if header & 1 else 1
        if at + size > len(data):
            return -1
        if header & 1:
            start = length - phase if phase else 0
            for bit in range(0, run, 56):
                bits, expected = min(56, run - bit), np.int64(-1)
                while start < bit + bits:
                    expected ^= 1 << (start - bit)
                    start += length
                found = 0
                for byte in range((bits + 7) // 8):
                    found |= np.int64(data[at + (bit >> 3) + byte]) << (8 * byte)
                if (found ^ expected) & ((1 << bits) - 1):
                    return -1
        else:
            goes_on = data[at] == 1 and 0 < phase <= length - run
            begins = data[at] == 0 and phase == 0 and run == 1
            if not (goes_on or begins):
                return -1
        at, count, phase = at + size, count - run, (phase + run) % length
    return phase


@partial(_compiled, nogil=True)
def read_page(
    repetition: np.ndarray,
    definition: np.ndarray,
    indices: np.ndarray,
    level: int,
    length: int,
    phase: int,
    count: int,
    dictionary: np.ndarray,
    out: np.ndarray,
) -> int:
    """Check a page's levels, and look up its indices if `out` has room. See `follow_lists`."""
    if level and not levels_are(definition, count, level):
        return -1
    if len(out) and not look_up(indices, dictionary, out):
        return -1
    return follow_lists(repetition, count, length, phase) if length > 1 else 0


@_compiled
def look_up(data: np.ndarray, dictionary: np.ndarray, out: np.ndarray) -> bool:
    """Fill `out` from run-length and bit-packed indices into a dictionary. Return success."""
    if not (len(data) and len(dictionary) and data[0] <= 32):
        return False
    width, last = np.int64(data[0]), np.uint64(len(dictionary) - 1)
    mask, step = np.uint64((1 << width) - 1), np.uint64(width)
    at, done = 1, 0
    while done < len(out):
        header, at = varint(data, at)
        if header < 2:
            return False
        run = min((header >> 1) * (8 if header & 1 else 1), len(out) - done)
        size = (header >> 1) * width if header & 1 else (width + 7) // 8
        if at + size > len(data):
            return False
        if not header & 1:
            index = _slow_word(data, at, size)
            if index > last:
                return False
            for i in range(np.uint64(done), np.uint64(done + run)):
                out[i] = dictionary[index]
        else:
            # Four indices of up to 16 bits lie within one word, which may reach past the run.
            roomy = at + size + 8 <= len(data)
            together = run & ~3 if roomy and width <= 16 else 0
            for i in range(0, together, 4):
                word = _word(data, at + (i * width >> 3)) >> np.uint64(i * width & 7)
                for j in range(4):
                    if word & mask > last:
                        return False
                    out[np.uint64(done + i + j)] = dictionary[word & mask]
                    word >>= step
            for i in range(together, run):
                byte = at + (i * width >> 3)
                word = _word(data, byte) if roomy else _slow_word(data, byte, 5)
                index = (word >> np.uint64(i * width & 7)) & mask
                if index > last:
                    return False
                out[np.uint64(done + i)] = dictionary[index]
        at, done = at + size, done + run
    return at == len(data)


@_compiled
def _slow_word(data: np.ndarray, at: int, size: int) -> np.uint64:
    word = np.uint64(0)
    for byte in range(min(size, len(data) - at)):
        word |= np.uint64(data[at + byte]) << np.uint64(8 * byte)
    return word
