"""Files of conditions as Arrow tables, with the user's own names and types."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from ..errors import InputError
from ..events.formats.parquet import open_parquet
from ..events.sources import sniff
from ..parsing.blame import blame
from ..parsing.names import Names, partitions, simple
from ..results.export import CHECKSUMS_KEY, TREE, verify_branches
from ..results.files import OPTIONS_KEY, options_of_version_1, read_manifest
from ..storage.access import info
from ..storage.listing import list_files
from ..storage.publish import MANIFEST, result_file
from ..storage.urls import absolute, is_local, open_file, redact
from ..versions import VERSION_KEY
from .raw import KEYS, VALUES, Columns, RawTable, check_size
from .text import read_text_table


def read_tables(paths: Sequence[str], columns: Columns) -> list[RawTable]:
    """Read files, folders and globs. A folder of results stands for its constants."""
    tables, seen = [], set()
    for pattern in paths:
        files, result = list_files([pattern], allow_empty=True), None
        if [file.path for file in files] != [absolute(pattern)]:
            constants = result_file(absolute(pattern), "constants.parquet")
            result = list_files([constants], allow_empty=True)
            files = result or files or list_files([pattern])
        for path in (file.path for file in files):
            identity = os.path.realpath(path) if is_local(path) else path
            if identity in seen:
                continue
            seen.add(identity)
            with blame(path, events=False), open_file(path) as source:
                found = _read(source, path, columns)
            if result and info(result_file(absolute(pattern), MANIFEST)).is_file:
                found = [_with_rail_of_version_1(raw, absolute(pattern)) for raw in found]
            tables += [_with_partitions(raw, partitions(path)) for raw in found]
    if not tables:
        raise InputError("No conditions were given. Name a file with --conditions.")
    return tables


def _read(source: pa.NativeFile, path: str, columns: Columns) -> list[RawTable]:
    name = redact(path)
    if not source.size():
        raise InputError("the file is empty. Copy or write it again.")
    kind = sniff(source, path)
    if kind not in ("parquet", "root", "csv"):
        raise InputError(
            f"its format, {kind}, is read for events only. Conditions are Parquet, ROOT, CSV or "
            "JSON: convert it, or check that the events and the conditions are not swapped."
        )
    if kind == "parquet":
        file = open_parquet(source)
        groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
        counts = (sum(g.column(i).num_values for g in groups) for i in range(len(file.schema)))
        check_size(file.metadata.num_rows, max(counts, default=0))
        return [RawTable(name, file.read())]
    if kind == "root":
        trees = _root_tables(source, columns)
        return [RawTable(f"{name}:{t}" if len(trees) > 1 else name, trees[t]) for t in trees]
    return [read_text_table(source, name, columns)]


def _root_tables(source: pa.NativeFile, columns: Columns) -> dict[str, pa.Table]:
    """Return every tree that has a column of conditions, or else the first."""
    from ..parsing.root import trees, uproot_errors  # uproot is slow to import.

    found = [(tree, Names(list(tree.columns), columns)) for tree in trees(source, columns)]
    useful = [pair for pair in found if [ours for ours in VALUES if pair[1].many(ours)]]
    tables = {}
    for tree, names in useful or found[:1]:
        for ours in (*KEYS, "board", "channel"):
            names.one(ours)
        check_size(tree.entries, max(map(tree.values, tree.columns), default=0))
        with uproot_errors():
            counts = [getattr(branch, "count_branch", None) for branch in tree.columns.values()]
        counters = {branch.name for branch in counts if branch is not None} - names.used
        arrays = {}
        for name in (name for name in tree.columns if name not in counters):
            try:
                arrays[name] = tree.read(name, 0, tree.entries)
            except InputError:
                if name in names.used:  # Otherwise it is some class that ofcal has no use for.
                    raise
        with uproot_errors():
            file = tree.tree.file.root_directory  # ``ofcal export`` leaves notes beside the tree.
            texts = file.classnames(cycle=False, filter_classname="TObjString")
            notes = {key: str(file[key]) for key in (OPTIONS_KEY, CHECKSUMS_KEY) if key in texts}
            if tree.name == TREE and CHECKSUMS_KEY in notes:
                verify_branches(arrays, notes.pop(CHECKSUMS_KEY))
        tables[tree.name] = pa.table(arrays, metadata=notes)
    return tables


def _with_rail_of_version_1(raw: RawTable, folder: str) -> RawTable:
    """A result of format version 1 has its ``--saturation`` in the manifest alone."""
    metadata = raw.table.schema.metadata or {}
    if metadata.get(VERSION_KEY.encode()) != b"1":
        return raw
    options = options_of_version_1(read_manifest(folder))
    metadata = metadata | {OPTIONS_KEY.encode(): json.dumps(options).encode()}
    return replace(raw, table=raw.table.replace_schema_metadata(metadata))


def _with_partitions(raw: RawTable, folders: dict[str, str | None]) -> RawTable:
    table = raw.table
    stored = {simple(name) for name in table.column_names}
    for name, value in folders.items():
        if simple(name) not in stored:
            table = table.append_column(name, pa.repeat(pa.scalar(value, pa.string()), len(table)))
    return replace(raw, table=table)
