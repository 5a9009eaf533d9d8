"""The first share of an input, from which a cold start learns the constants in force."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

#: The share is from a 64th to an 8th of the input, but an input of few rows is read whole.
LEAST_SHARE, MOST_SHARE, FEW_ROWS = 1 / 64, 1 / 8, 65_536
#: Cells with few events get 3/8 of the rows that are wanted, if that is at most a third of all.
LEAST_OF_WANTED, MOST_SHARE_IF_FEW = 3 / 8, 1 / 3


@dataclass(frozen=True)
class FirstRows:
    """The first rows of a piece of input."""

    element: Any
    rows: int

    @property
    def path(self) -> str:
        return self.element.path


def row_count(element: Any) -> int:
    return element.num_rows if isinstance(element, pa.Table | pa.RecordBatch) else element.rows


def first_share(elements: Sequence[Any], wanted: int) -> list[Any]:
    """Return the elements that a pass with this `Pass.share` reads: all of them for 0."""
    if not wanted:
        return list(elements)
    total = sum(map(row_count, elements))
    usual = min(max(wanted, LEAST_SHARE * total), MOST_SHARE * total)
    left = int(max(usual, min(LEAST_OF_WANTED * wanted, MOST_SHARE_IF_FEW * total), FEW_ROWS))
    share = []
    for element in elements:
        if left > 0:
            share.append(element if row_count(element) <= left else FirstRows(element, left))
        left -= row_count(element)
    return share


def rows_left(elements: Sequence[Any], share: Sequence[Any]) -> int:
    return sum(map(row_count, elements)) - sum(map(row_count, share))
