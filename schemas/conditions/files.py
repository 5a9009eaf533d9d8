"""Files of conditions as Arrow tables, with the user's own names and types."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from ..errors import InputError
from ..events.formats.parquet import open_parquet
from ..events.sources import sniff
from ..parsing.blame import blame
from ..parsing.names import partitions, simple
from ..storage.listing import list_files
from ..storage.publish import result_file
from ..storage.urls import absolute, is_local, open_file, redact
from .raw import RawTable, check_size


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
        from .root import read_conditions_trees

        trees = read_conditions_trees(source, columns)
        return [RawTable(f"{name}:{t}" if len(trees) > 1 else name, trees[t]) for t in trees]
    from .text import read_text_table

    return [read_text_table(source, name, columns)]


def _with_partitions(raw: RawTable, folders: dict[str, str | None]) -> RawTable:
    table = raw.table
    stored = {simple(name) for name in table.column_names}
    for name, value in folders.items():
        if simple(name) not in stored:
            table = table.append_column(name, pa.repeat(pa.scalar(value, pa.string()), len(table)))
    return replace(raw, table=table)
