"""Writers of the digitisers' formats, field by field as their own programs write them."""

import struct

import numpy as np


def pulses(n=6, length=40, pedestal=900, height=500, seed=0):
    """Return noisy pulses as whole numbers, of shape (n, length)."""
    rng = np.random.default_rng(seed)
    x = np.maximum(np.arange(length) - length / 4, 0) / 3
    signal = rng.uniform(0.2, 1, (n, 1)) * height * x * np.exp(1 - x)
    return np.rint(pedestal + signal + rng.normal(0, 1.5, signal.shape)).astype(int)


def wavedump(records, kind="H", board=31, channel=2, more=()):
    out = b""
    for i, row in enumerate(records):
        body = struct.pack(f"<{len(row)}{kind}", *row)
        words = (24 + 4 * len(more) + len(body), board, 0, channel, i, 5000 * i + 7, *more)
        out += struct.pack(f"<{len(words)}I", *words) + body
    return out


def wavedump_text(records, channel=2, x742=False):
    lines = []
    for i, row in enumerate(records):
        lines += [f"Record Length: {len(row)}", "BoardID: 31", f"Channel: {channel}"]
        lines += [f"Event Number: {i}", "Pattern: 0x0000", f"Trigger Time Stamp: {5000 * i}"]
        lines += ["DC offset (DAC): 0x1999", *["Start Index Cell: 407"] * x742]
        lines += [f"{value:f}" if x742 else str(value) for value in row]
    return "\n".join([*lines, ""])


def wavedump2(events, channels=None, kind="f", counted=True):
    """`events` has the shape (events, channels, samples); `channels` are their numbers, if any."""
    out = b""
    for i, event in enumerate(events):
        out += struct.pack("<IQIQ", i, 125_000 * i + 9, len(event[0]), 8)
        out += struct.pack("<i", len(event)) * counted
        for place, row in enumerate(event):
            out += struct.pack("<H", channels[place]) if channels else b""
            out += struct.pack(f"<{len(row)}{kind}", *row)
    return out


def compass(records, channels, flags=13, version=2, header=True, board=0):
    out = struct.pack("<H", 0xCAE0 | flags) if version == 2 and header else b""
    for i, (row, channel) in enumerate(zip(records, channels, strict=True)):
        out += struct.pack("<HHQ", board, channel, 97_876_200_000 * (i + 1))
        for bit, kind, value in ((1, "<H", 798), (2, "<d", 661.7), (4, "<H", 135)):
            out += struct.pack(kind, value) * bool(flags & bit)
        out += struct.pack("<I", 0x4000)
        if flags & 8:
            out += b"\1" * (version == 2) + struct.pack(f"<I{len(row)}H", len(row), *row)
    return out


def ljh(records, version="2.2.1", ending="\n", channel=7, timebase=5.12e-6, more=()):
    """The records are 1 ms apart, from 1,500,000,000.01 s on."""
    lines = ["#LJH Memorial File Format", f"Save File Format Version: {version}", *more]
    lines += [f"Channel: {channel}", "Digitized Word Size In Bytes: 2", f"Timebase: {timebase:e}"]
    lines += [f"Total Samples: {len(records[0])}", "Timestamp offset (s): 1500000000.0"]
    out = ending.join([*lines, "#End of Header", ""]).encode()
    for i, row in enumerate(records):
        if version < "2.2":
            out += struct.pack("<BxI", 0, 10 + i)
        else:  # The count begins with the byte of a line feed.
            out += struct.pack("<qq", 10 + 256 * i, 1_500_000_000_010_000 + 1000 * i)
        out += struct.pack(f"<{len(row)}H", *row)
    return out
