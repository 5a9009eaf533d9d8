"""The text of ``--samples`` and ``--column``, and what a slice does to a record."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ..errors import InputError
from .names import ALIASES, nearest, simple

Slice = tuple[int | None, int | None, int | None]


def parse_samples(text: str) -> Slice:
    """Turn ``START:STOP[:STEP]`` into the three parts of a Python slice."""
    parts = [part.strip() for part in text.split(":")]
    if len(parts) not in (2, 3) or not all(re.fullmatch(r"([+-]?[0-9]{1,9})?", p) for p in parts):
        raise InputError(
            f"--samples {text[:40]!r} is not START:STOP or START:STOP:STEP in whole numbers. "
            "For example, 0:5 is the first five samples of each record."
        )
    start, stop, step = (int(part) if part else None for part in [*parts, ""][:3])
    if step is not None and step < 1:
        raise InputError(f"--samples {text}: the step must be 1 or more.")
    if stop is not None and (
        stop == 0 or (((start or 0) < 0) == (stop < 0) and stop <= (start or 0))
    ):
        raise InputError(f"--samples {text} selects nothing: STOP must come after START.")
    return start, stop, step


def format_samples(samples: Slice) -> str:
    """Undo `parse_samples`."""
    parts = samples if samples[2] is not None else samples[:2]
    return ":".join("" if part is None else str(part) for part in parts)


def selected(samples: Slice | None, length: int) -> range:
    """Return the positions that `samples` keeps of a record of this length."""
    return range(length)[slice(*samples)] if samples else range(length)


def parse_columns(texts: Sequence[str]) -> tuple[tuple[str, str], ...]:
    """Turn ``NAME=THEIRS`` texts into pairs. An empty THEIRS means that no column is NAME."""
    known = {simple(name): name for name in ALIASES}
    pairs = []
    for text in texts:
        name, equals, theirs = (part.strip() for part in text.partition("="))
        if not equals:
            raise InputError(
                f"--column {text!r} is not NAME=THEIRS. For example, --column cell_id=chan reads "
                "the cell ids from the column chan."
            )
        if simple(name) not in known:
            if simple(theirs) in known:
                hint = f"ofcal's name comes first: --column {theirs}={name}."
            elif guess := nearest(name, ALIASES):
                hint = f"Did you mean {guess}?"
            else:
                hint = f"The names are: {', '.join(ALIASES)}."
            raise InputError(f"--column {text}: ofcal has no column {name!r}. {hint}")
        pairs.append((known[simple(name)], theirs))
    return tuple(dict.fromkeys(pairs))
