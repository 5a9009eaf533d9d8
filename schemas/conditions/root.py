"""Conditions in ROOT files as Arrow tables."""

from __future__ import annotations

import pyarrow as pa

from ..errors import InputError
from ..parsing.names import Names
from ..parsing.root import Columns, Tree, trees, uproot_errors
from ..results.files import OPTIONS_KEY
from .raw import check_size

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


def read_conditions_trees(source: pa.NativeFile, columns: Columns) -> dict[str, pa.Table]:
    """Return every tree that has a column of conditions, or else the first."""
    found = [(tree, Names(list(tree.columns), columns)) for tree in trees(source, columns)]
    useful = [pair for pair in found if [ours for ours in _CONDITIONS if pair[1].many(ours)]]
    tables = {}
    for tree, names in useful or found[:1]:
        for ours in ("cell_id", "board", "channel", "gain", "phase"):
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
        tables[tree.name] = pa.table(arrays, metadata=_made_with(tree))
    return tables


def _made_with(tree: Tree) -> dict[str, str]:
    """Return the options that ``ofcal export`` recorded beside the tree, as Parquet has them."""
    with uproot_errors():
        file = tree.tree.file.root_directory
        recorded = file.classnames(cycle=False).get(OPTIONS_KEY) == "TObjString"
        return {OPTIONS_KEY: str(file[OPTIONS_KEY])} if recorded else {}
