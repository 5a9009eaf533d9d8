"""A table of conditions as read, before any name or type is interpreted."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..limits import MAX_CELLS, MAX_CONDITION_VALUES
from ..parsing.arrow import is_text
from ..parsing.numbers import infer
from ..validity import Span

Columns = tuple[tuple[str, str], ...]
KEYS = ("cell_id", "gain", "phase")
LISTS = ("shape", "derivative", "autocorrelation", "covariance")
VALUES = (*LISTS, "pedestal", "sigma", "bad", "group")


@dataclass(frozen=True)
class Origin:
    """One file that conditions were read from, or one payload of a store.

    Attributes
    ----------
    path
        Without any password.
    valid
        The runs or times that its constants are for, where that is known.
    version, as_of
        For a store: the version that was in force, and the last that was looked at.
    """

    path: str
    sha256: str
    valid: Span | None = None
    version: int | None = None
    as_of: int | None = None

    @property
    def name(self) -> str:
        return self.path if self.version is None else f"{self.path} (version {self.version})"

    def described(self) -> dict[str, Any]:
        """Return its entry in a manifest."""
        entry: dict[str, Any] = {"path": self.path, "sha256": self.sha256}
        if self.version is not None:
            entry |= {"version": self.version, "as_of": self.as_of}
        if self.valid:
            entry[f"from_{self.valid.axis}"] = self.valid.axis.value(self.valid.first)
        return entry


@dataclass(frozen=True)
class RawTable:
    """A table as read. From CSV, all columns are text and `lines` has each row's line number.

    `rows` has each row's position in the file, once some have been left out.
    """

    name: str
    table: pa.Table
    decimal: str = "."
    lines: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)
    rows: np.ndarray | None = None

    def place(self, row: int) -> str:
        row = row if self.rows is None else self.rows[row]
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def only(self, keep: np.ndarray) -> RawTable:
        """Return some rows of a table that is still whole."""
        if keep.all():
            return self
        return replace(self, table=self.table.filter(pa.array(keep)), rows=np.flatnonzero(keep))

    def typed(self, array: pa.Array) -> pa.Array:
        """Return a column that ofcal only carries along, as numbers if CSV text spells them."""
        from_csv = self.lines is not None and is_text(array.type)
        return infer(array, self.decimal) if from_csv else array


def check_size(rows: int, values: int = 0) -> None:
    """Refuse conditions past the limits, before they are decoded."""
    for count, limit, what in (
        (rows, MAX_CELLS, "rows"),
        (values, MAX_CONDITION_VALUES, "numbers in one column"),
    ):
        if count > limit:
            raise InputError(
                f"it has {count:,} {what}, past the limit of {limit:,} for conditions. Check that "
                "it is not a file of events, or split the detector into parts."
            )
