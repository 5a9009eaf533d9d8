"""LEGEND's codec ``radware_sigcompress``, after David Radford's scheme.

A waveform is big-endian 16-bit words: its length, and then blocks. A block has its number of
samples, the bits for each, and the smallest value, to which the packed values are added. With 32
more bits than that, the values are differences, and the first sample comes before the smallest.
"""

import numba
import numpy as np


def decompressed(
    data: np.ndarray, sizes: np.ndarray, lengths: np.ndarray, shift: int
) -> np.ndarray | None:
    """Decode waveforms of `sizes` bytes and `lengths` samples; None if they are not that."""
    if (sizes % 2).any():
        return None
    out = np.empty(lengths.sum(), np.int16)
    words = data.view(">u2").astype(np.int64)
    if not _compiled(words, np.cumsum(sizes // 2, dtype=np.int64), lengths, out):
        return None
    return out.astype(np.int32) - shift


def unpack(words: np.ndarray, ends: np.ndarray, lengths: np.ndarray, out: np.ndarray) -> bool:
    """Fill `out`, and return success. numba checks no bounds, so every position is checked here."""
    done = 0
    for row in range(len(ends)):
        at, end, stop = ends[row - 1] if row else 0, ends[row], done + lengths[row]
        if at >= end or words[at] != lengths[row]:
            return False
        at += 1
        while done < stop:
            if at + 3 > end:
                return False
            count, bits, differences = words[at], words[at + 1] % 32, words[at + 1] >= 32
            packed = min(count, stop - done) - differences
            at += 3 + differences
            if packed < 0 or count == 0 or bits > 16 or at + (packed * bits + 15) // 16 > end:
                return False
            value, smallest = words[at - 2], words[at - 1]
            if differences:
                out[done] = (value + 0x8000 & 0xFFFF) - 0x8000
                done += 1
            for i in range(packed):
                word, bit = at + i * bits // 16, i * bits % 16
                pair = (words[word] << 16 if bits else 0) | (
                    words[word + 1] if bit + bits > 16 else 0
                )
                value = (
                    value * differences + smallest + (pair >> (32 - bit - bits) & (1 << bits) - 1)
                )
                out[done + i] = (value + 0x8000 & 0xFFFF) - 0x8000
            done, at = done + packed, at + (packed * bits + 15) // 16
    return True


try:
    _compiled = numba.njit(cache=True, nogil=True)(unpack)
except RuntimeError:  # No folder is writable.
    _compiled = numba.njit(nogil=True)(unpack)
