"""Files of one channel, which need no column ``cell_id``: their name gives the cell."""

from __future__ import annotations

import re
from collections.abc import Iterable

_CHANNEL = r"chan(?:nel)?|ch|cell|wave"
_PLACE = r"det(?:ector)?|pmt|sipm|pixel|sensor|crystal|board|card|crate|slot|module|strip|tower"
_NUMBERED = re.compile(rf"(?<![a-z])({_CHANNEL}|{_PLACE})[ _-]?([0-9]{{1,15}})", re.IGNORECASE)
_ADDRESS = re.compile(rf"(?<![a-z])({_CHANNEL}|{_PLACE})s?(?![a-z])|^id$|(chan|cell|det).*id$")


def _numbers(name: str) -> list[tuple[str, int]]:
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)
    return [(word.lower(), int(number)) for word, number in _NUMBERED.findall(name)]


def channel_in(name: str) -> int | None:
    """Return the number in a name such as ``run7_chan3.ljh``, ``wave0.txt`` or ``pmt-12``."""
    numbers = _numbers(name)
    channels = [entry for entry in numbers if re.fullmatch(_CHANNEL, entry[0])] or numbers
    return channels[-1][1] if channels else None


def cell_of(path: str) -> int:
    """Return the cell of a file of one channel: the number in its name or its folder's, or 0."""
    found = (channel_in(name) for name in reversed(path.split("/")[-2:]))
    return next((number for number in found if number is not None), 0)


def looks_like_an_address(column: str) -> bool:
    """Tell whether a column of this name probably tells channels apart."""
    return bool(_ADDRESS.search(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", column).lower()))


def merged_channels(paths: Iterable[str]) -> list[str]:
    """Warn of files that become one cell although their names do not say they are one channel."""
    cells: dict[int, dict[object, str]] = {}
    for path in paths:
        address = frozenset(_numbers("/".join(path.split("/")[-2:])))
        cells.setdefault(cell_of(path), {}).setdefault(address or path, path)
    merged = [(cell, list(files.values())) for cell, files in cells.items() if len(files) > 1]
    return [
        f"{files[0]} and {files[1]}{', and others,' * (len(files) > 2)} have no cell_id and are "
        f"read as one channel, cell {cell}. If they are different channels, put a number of its "
        "own in each name, as in run_ch3. If they are one, --column cell_id= says so."
        for cell, files in merged[:1]
    ]
