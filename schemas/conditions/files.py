"""Files of conditions as Arrow tables, with the user's own names and types."""

from __future__ import annotations

import hashlib
import json
import os
import posixpath
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pyarrow as pa

from ..errors import InputError
from ..events.formats.parquet import open_parquet
from ..events.sources import sniff
from ..parsing.blame import blame
from ..parsing.names import Names, partitions, simple
from ..results.export import CHECKSUMS_KEY, TREE, verify_branches
from ..results.files import CONSTANTS, OPTIONS_KEY, options_of_version_1, read_manifest
from ..storage.access import info
from ..storage.listing import list_files
from ..storage.publish import MANIFEST, result_file
from ..storage.urls import absolute, is_local, open_file, redact
from ..validity import result_validity
from ..versions import VERSION_KEY
from .raw import KEYS, VALUES, Columns, Origin, RawTable, check_size
from .text import read_text_table
from .timeline import address_of, stored_constants, window_in_force

_HASHED_BYTES = 8 << 20


def read_tables(paths: Sequence[str], columns: Columns) -> tuple[list[RawTable], list[Origin]]:
    """Read files, folders, globs and stores. Return their tables, and where those came from."""
    tables, origins, seen = [], [], set()
    for pattern in paths:
        address, valid = address_of(pattern), None
        if address and address.is_store:
            content, origin = stored_constants(address)
            with blame(origin.name, events=False):
                tables += _read(pa.BufferReader(content), origin.name, columns)
            origins.append(origin)
            continue
        if address:
            pattern, valid = window_in_force(address)
        files, manifest = _files_of(pattern)
        for path in files:
            identity = os.path.realpath(path) if is_local(path) else path
            if identity in seen:
                continue
            seen.add(identity)
            with blame(path, events=False), open_file(path) as source:
                found = _read(source, path, columns)
                origin = Origin(redact(path), _sha256(source), valid or result_validity(manifest))
            found = [_with_rail_of_version_1(raw, manifest) for raw in found]
            tables += [_with_partitions(raw, partitions(path)) for raw in found]
            origins.append(origin)
    if not tables:
        raise InputError("No conditions were given. Name a file with --conditions.")
    return tables, origins


def _files_of(pattern: str) -> tuple[list[str], dict[str, Any]]:
    """Return the files that a name stands for. For a result's constants, return its manifest."""
    url, files = absolute(pattern), list_files([pattern], allow_empty=True)
    if [file.path for file in files] == [url]:
        folder, name = posixpath.split(url)
        with suppress(InputError):  # The file may have been copied away from its result.
            return [url], read_manifest(folder) if name == CONSTANTS else {}
        return [url], {}
    if result := list_files([result_file(url, CONSTANTS)], allow_empty=True):
        has_manifest = info(result_file(url, MANIFEST)).is_file
        return [file.path for file in result], read_manifest(url) if has_manifest else {}
    return [file.path for file in files or list_files([pattern])], {}


def _sha256(source: pa.NativeFile) -> str:
    """Hash the file that is open, since its name may by now be another's."""
    digest = hashlib.sha256()
    for start in range(0, source.size(), _HASHED_BYTES):
        digest.update(source.read_at(min(_HASHED_BYTES, source.size() - start), start))
    return digest.hexdigest()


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


def _with_rail_of_version_1(raw: RawTable, manifest: dict[str, Any]) -> RawTable:
    """A result of format version 1 has its ``--saturation`` in the manifest alone."""
    metadata = raw.table.schema.metadata or {}
    if metadata.get(VERSION_KEY.encode()) != b"1" or not manifest:
        return raw
    options = options_of_version_1(manifest)
    metadata = metadata | {OPTIONS_KEY.encode(): json.dumps(options).encode()}
    return replace(raw, table=raw.table.replace_schema_metadata(metadata))


def _with_partitions(raw: RawTable, folders: dict[str, str | None]) -> RawTable:
    table = raw.table
    stored = {simple(name) for name in table.column_names}
    for name, value in folders.items():
        if simple(name) not in stored:
            table = table.append_column(name, pa.repeat(pa.scalar(value, pa.string()), len(table)))
    return replace(raw, table=table)
