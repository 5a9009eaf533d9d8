"""Finding ofcal's columns among the names that a file uses."""

from __future__ import annotations

import difflib
import functools
import re
from collections.abc import Iterable, Sequence
from urllib.parse import unquote

from ..errors import InputError

TIME_UNITS = {"timestamp_s": 10**9, "timestamp_ms": 10**6, "timestamp_us": 1000, "timestamp_ns": 1}

#: ofcal's names, each with its other spellings in order of preference (see `simple`).
ALIASES: dict[str, tuple[str, ...]] = {
    "cell_id": ("channelid",),
    "board": (),
    "channel": (),
    "gain": (),
    "phase": (),
    "samples": ("sample",),
    "n_samples": (),
    "run": ("runnumber",),
    "event_id": ("ievent", "eventnumber"),
    "timestamp": (),
    **dict.fromkeys(TIME_UNITS, ()),
    "shape": (),
    "derivative": ("shapeder",),
    "pedestal": (),
    "sigma": (),
    "autocorrelation": ("covr",),
    "covariance": (),
    "bad": (),
    "group": (),
    # These are not columns, but say how to read a file.
    "tree": (),  # The TTree or RNTuple.
    "axes": (),  # The order of an array's axes.
    "wavedump": (),  # The record length of WaveDump files without headers.
    "ljh": (),  # Whether the samples of LJH files are signed.
}

_NUMBERED = re.compile(r"(.*?)[\s_.\[(-]*(\d{1,9})[\])]?", re.DOTALL)
_MATRIX = re.compile(r"(.*?)[\s_.\[(-]*(\d{1,9})(?:_|\]\[|, ?)(\d{1,9})[\])]?", re.DOTALL)


@functools.lru_cache(maxsize=1 << 14)
def simple(name: str) -> str:
    """Return a name without letter case, spaces and punctuation: ``Cell ID`` is ``cellid``."""
    return re.sub(r"[\W_]+", "", name).casefold()


def nearest(name: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    """Return the known name that this one most resembles, if any."""
    spellings = {simple(candidate): candidate for candidate in known}
    close = difflib.get_close_matches(simple(name[:100]), spellings, 1, cutoff)
    return spellings[close[0]] if close else None


def listing(names: Sequence[str], most: int = 40) -> str:
    """Join names for a message, shortening long names and long lists."""
    shown = [name if name.isprintable() and len(name) < 50 else repr(name[:50]) for name in names]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(shown[:most]) + more or "none"


def partitions(path: str) -> dict[str, str | None]:
    """Return the Hive partitions in the folders of a path, such as ``gain=1``."""
    found: dict[str, str | None] = {}
    for folder in path.split("/")[:-1] if "=" in path else ():
        name, equals, value = folder.partition("=")
        if name and equals:
            null = value in ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
            found[unquote(name)] = None if null else unquote(value)
    return found


class Names:
    """The columns of one file, looked up by ofcal's names.

    A ``--column`` mapping comes first. The same mappings serve events and conditions, so one
    that names no column of this file gives way to the usual names.
    """

    def __init__(self, names: Sequence[str], columns: Sequence[tuple[str, str]] = ()) -> None:
        self.names = list(names)
        self.columns = columns
        self.used: set[str] = set()
        self.mapped: set[str] = set()

    def one(self, ours: str) -> str | None:
        """Return the column that holds `ours`, or None."""
        found = self._find(ours, numbered=False)
        return found[0] if found else None

    def many(self, ours: str) -> tuple[str, ...]:
        """Return the list column that holds `ours`, or its numbered columns in order, or ()."""
        return self._find(ours, numbered=True)

    def _find(self, ours: str, *, numbered: bool) -> tuple[str, ...]:
        theirs = [their for our, their in self.columns if our == ours]
        taken = {their for our, their in self.columns if our != ours}
        free = [name for name in self.names if name not in taken]
        tries = [(their, self.names) for their in theirs if their]
        if "" not in theirs:
            tries += [(spelling, free) for spelling in (ours, *ALIASES.get(ours, ()))]
        for spelling, names in tries:
            found = _named(ours, spelling, names, exact=spelling in theirs)
            if not found and numbered:
                found = _numbered(spelling, names)
            if found:
                self.used.update(found)
                if spelling in theirs:
                    self.mapped.add(ours)
                return found
        return ()

    def missing(self, ours: str, also: str = "", guess: str | None = None) -> InputError:
        """Return the error for a required column that is not there."""
        theirs = [their for our, their in self.columns if our == ours and their]
        wanted = f"{ours} (nor {listing(theirs)}, from --column)" if theirs else ours
        guess = nearest(theirs[0] if theirs else ours, set(self.names) - self.used, 0.7) or guess
        return InputError(
            f"there is no column {wanted}{also}. The columns are: {listing(self.names)}. "
            f"If it has another name, say so with --column {ours}={guess or 'NAME'}."
        )


def _named(ours: str, spelling: str, names: Sequence[str], *, exact: bool) -> tuple[str, ...]:
    wanted = simple(spelling)
    found = (
        [name for name in names if exact and name == spelling]
        or [name for name in names if simple(name) == wanted]
        or [name for name in names if simple(name.rpartition(".")[2]) == wanted]
    )
    if len(found) > 1:
        raise InputError(
            f"more than one column could be {ours}: {listing(found)}. Remove or rename the "
            f"others, or choose with --column {ours}=NAME."
        )
    return tuple(found)


def _numbered(spelling: str, names: Sequence[str]) -> tuple[str, ...]:
    for pattern in (_NUMBERED, _MATRIX):
        found = sorted(
            (tuple(map(int, match.groups()[1:])), name)
            for name in names
            if len(name) < 200
            and (match := pattern.fullmatch(name.strip()))
            and simple(spelling) in (simple(match[1]), simple(match[1].rpartition(".")[2]))
        )
        if not found:
            continue
        first = min(found[0][0][0], 1)
        side = round(len(found) ** 0.5)
        expected = [
            (first + i,) if pattern is _NUMBERED else (first + i // side, first + i % side)
            for i in range(len(found))
        ]
        for (index, name), wanted in zip(found, expected, strict=True):
            if index != wanted:
                raise InputError(
                    f"the numbered columns {found[0][1]} to {found[-1][1]} have a gap or a repeat "
                    f"at {name}. Number them from 0 or 1, each once."
                )
        return tuple(name for _, name in found)
    return ()
