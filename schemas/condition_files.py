"""Files of conditions as Arrow tables, with the user's own names and types."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from .arrays import is_text
from .columns import partitions, simple
from .errors import InputError
from .files import list_files
from .formats import blame, sniff
from .limits import MAX_CELLS, MAX_CONDITION_VALUES
from .parquet_events import open_parquet
from .publish import result_file
from .storage import absolute, is_local, open_file, redact


@dataclass(frozen=True)
class RawTable:
    """A table as read. From CSV, all columns are text and `lines` has each row's line number."""

    name: str
    table: pa.Table
    decimal: str = "."
    lines: np.ndarray | None = None
    warnings: list[str] = field(default_factory=list)

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def typed(self, array: pa.Array) -> pa.Array:
        """Return a column that ofcal only carries along, as numbers if CSV text spells them."""
        if self.lines is None or not is_text(array.type):
            return array
        from .text_values import infer

        return infer(array, self.decimal)


def read_tables(paths: Sequence[str], columns: tuple[tuple[str, str], ...]) -> list[RawTable]:
    """Read files, folders and globs. A folder of results stands for its constants."""
    tables, seen = [], set()
    for pattern in [paths] if isinstance(paths, str) else paths:
        files = list_files([pattern], allow_empty=True)
        if [file.path for file in files] != [absolute(pattern)]:
            constants = result_file(absolute(pattern), "constants.parquet")
            files = list_files([constants], allow_empty=True) or files or list_files([pattern])
        for path in (file.path for file in files):
            identity = os.path.realpath(path) if is_local(path) else path
            if identity in seen:
                continue
            seen.add(identity)
            with blame(path, events=False), open_file(path) as source:
                found = _read(source, path, columns)
            tables += [_with_partitions(raw, partitions(path)) for raw in found]
    if not tables:
        raise InputError("No conditions were given. Name a file with --conditions.")
    return tables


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


def _read(source: pa.NativeFile, path: str, columns: tuple[tuple[str, str], ...]) -> list[RawTable]:
    name = redact(path)
    if not source.size():
        raise InputError("the file is empty. Copy or write it again.")
    kind = sniff(source, path)
    if kind == "parquet":
        file = open_parquet(source)
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        counts = (sum(g.column(i).num_values for g in groups) for i in range(len(file.schema)))
        check_size(file.metadata.num_rows, max(counts, default=0))
        return [RawTable(name, file.read())]
    if kind == "root":
        from .root_files import read_conditions_trees

        trees = read_conditions_trees(source, columns)
        return [RawTable(f"{name}:{t}" if len(trees) > 1 else name, trees[t]) for t in trees]
    from .text_conditions import read_text_table

    return [read_text_table(source, name, columns)]


def _with_partitions(raw: RawTable, folders: dict[str, str | None]) -> RawTable:
    table = raw.table
    stored = {simple(name) for name in table.column_names}
    for name, value in folders.items():
        if simple(name) not in stored:
            table = table.append_column(name, pa.repeat(pa.scalar(value, pa.string()), len(table)))
    return replace(raw, table=table)
