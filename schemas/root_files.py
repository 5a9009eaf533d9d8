"""TTrees and RNTuples as Arrow columns, through uproot."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import awkward as ak
import pyarrow as pa
import uproot

from .columns import Names, listing, simple
from .condition_files import check_size
from .errors import InputError
from .formats import damaged
from .results import OPTIONS_KEY
from .versions import VERSION_KEY, check_version

Columns = Sequence[tuple[str, str]]
_OPTIONS: dict[str, Any] = {"array_cache": None, "object_cache": None, "use_threads": False}
_CONDITIONS = (
    "shape",
    "derivative",
    "autocorrelation",
    "covariance",
    "pedestal",
    "sigma",
    "bad",
    "group",
)


@contextlib.contextmanager
def _damage() -> Iterator[None]:
    """uproot and its codecs answer a damaged file with almost any exception."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(damaged(error)) from None


class Tree:
    """A TTree or an RNTuple. `columns` maps dotted names to the branches that hold values."""

    def __init__(self, name: str, tree: Any) -> None:
        self.name = name
        self.tree = tree
        self.entries = int(tree.num_entries)
        self.is_ttree = isinstance(tree, uproot.TTree)
        self.columns: dict[str, Any] = {}
        if self.is_ttree:
            for key, branch in tree.iteritems(recursive=True, full_paths=False):
                if not branch.branches:
                    self.columns.setdefault(key, branch)
        else:
            keys = tree.keys()
            parents = {key.rpartition(".")[0] for key in keys}
            self.columns = {key: tree[key] for key in keys if key not in parents}

    def read(self, name: str, start: int, stop: int) -> pa.Array:
        """Return some entries of a column."""
        with _damage():
            values = self.columns[name].array(entry_start=start, entry_stop=stop)
            while len(values.fields) == 1:  # A member of a record comes wrapped in the record.
                values = values[values.fields[0]]
            array = ak.to_arrow(values, extensionarray=False)
        if len(array) != stop - start:
            raise InputError(damaged(ValueError(f"{name} has fewer entries than its tree")))
        return array

    def edges(self, name: str) -> list[int]:
        """Return the entries at which a column's baskets or clusters begin, and the last."""
        with _damage():
            if self.is_ttree:
                starts = self.columns[name].entry_offsets
            else:
                starts = [cluster.num_first_entry for cluster in self.tree.cluster_summaries]
        return sorted({0, self.entries, *(int(s) for s in starts if 0 < s < self.entries)})

    def values(self, name: str) -> int:
        """Return at least how many numbers a column holds, from the metadata alone."""
        with _damage():
            if self.is_ttree:
                return int(self.columns[name].uncompressed_bytes) // 8
        return self.entries


def trees(source: pa.NativeFile, columns: Columns) -> list[Tree]:
    """Return the trees of a file; only those chosen with ``--column tree=``, if it has them."""
    with _damage():
        file: Any = uproot.open(source, **_OPTIONS)
        if source.size() < file.file.fEND:
            raise EOFError(f"{source.size():,} of {file.file.fEND:,} bytes are there")
        classes = file.classnames(cycle=False)
        for key, kind in classes.items():
            if kind == "TObjString" and simple(key) == simple(VERSION_KEY):
                check_version(str(file[key]), key)
        names = [key for key, kind in classes.items() if re.search("TTree|TNtuple|RNTuple", kind)]
        if not names:
            raise InputError(
                f"it holds no TTree or RNTuple, only: {listing(list(classes))}. If its writer "
                "did not close it, recover it with ROOT first."
            )
        chosen = [name for name in names if ("tree", name) in columns]
        return [Tree(name, file[name]) for name in chosen or names]


def read_conditions_trees(source: pa.NativeFile, columns: Columns) -> dict[str, pa.Table]:
    """Return every tree that has a column of conditions, or else the first."""
    found = [(tree, Names(list(tree.columns), columns)) for tree in trees(source, columns)]
    useful = [pair for pair in found if [ours for ours in _CONDITIONS if pair[1].many(ours)]]
    tables = {}
    for tree, names in useful or found[:1]:
        for ours in ("cell_id", "board", "channel", "gain", "phase"):
            names.one(ours)
        check_size(tree.entries, max(map(tree.values, tree.columns), default=0))
        with _damage():
            counts = [getattr(branch, "count_branch", None) for branch in tree.columns.values()]
        counters = {branch.name for branch in counts if branch is not None} - names.used
        arrays = {}
        for name in (name for name in tree.columns if name not in counters):
            try:
                arrays[name] = tree.read(name, 0, tree.entries)
            except InputError:
                if name in names.used:  # Otherwise it is some class that ofcal has no use for.
                    raise
        tables[tree.name] = pa.table(arrays, metadata=_made_with(tree))
    return tables


def _made_with(tree: Tree) -> dict[str, str]:
    """Return the options that ``ofcal export`` recorded beside the tree, as Parquet has them."""
    with _damage():
        file = tree.tree.file.root_directory
        recorded = file.classnames(cycle=False).get(OPTIONS_KEY) == "TObjString"
        return {OPTIONS_KEY: str(file[OPTIONS_KEY])} if recorded else {}
