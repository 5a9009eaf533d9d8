"""Events from ROOT files, among them ATLAS LAr's ``LARDIGITS``."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from ...errors import InputError
from ...parsing.arrow import Lists, is_list
from ...parsing.names import TIME_UNITS, Names, listing
from ..batch import EventBatch, ReadOptions
from ..decode import batch_rows, decode_at, record_lengths
from ..layout import Layout, layout_of, selection_column, selection_names
from ..lengths import check_record_length, only_short_records
from ..sources import FilePlan, FileRange, split_into_pieces

if TYPE_CHECKING:
    from ...parsing.root import Tree

_SCALARS = ("cell_id", "board", "channel", "gain", "phase", "n_samples")


def recognises(source: pa.NativeFile) -> bool:
    return source.read_at(5, 0) == b"root\0"


def _tree(source: pa.NativeFile, options: ReadOptions) -> Tree:
    from ...parsing.root import trees  # It loads uproot.

    found = trees(source, options.columns)
    usable = [t for t in found if Names(list(t.columns), options.columns).many("samples")]
    usable = [tree for tree in usable if tree.name == "LARDIGITS"] or usable
    if len(usable) > 1:
        raise InputError(
            f"more than one tree has samples: {listing([tree.name for tree in usable])}. Choose "
            f"with --column tree={usable[0].name}."
        )
    return usable[0] if usable else max(found, key=lambda tree: tree.entries)


def _columns(tree: Tree, options: ReadOptions, start: int, stop: int) -> pa.RecordBatch:
    """Read the branches that may be needed; the others stand in as nulls, for their names."""
    names = Names(list(tree.columns), options.columns)
    for name in names.many("samples"):
        check_record_length(tree.values(name) / max(tree.entries, 1), nested=True)
    selecting = selection_names(options)
    for name in selecting:
        selection_column(names, name)
    times = TIME_UNITS if "timestamp" in (*options.extras, *selecting) else ()
    for ours in (*_SCALARS, *options.extras, *times):
        names.one(ours)
    return pa.record_batch(
        {
            name: tree.read(name, start, stop) if name in names.used else pa.nulls(stop - start)
            for name in tree.columns
        }
    )


def _values_per_row(data: pa.RecordBatch, layout: Layout) -> float:
    array = data.column(layout.samples[0][0])
    while is_list(array.type):
        array = Lists.of(array).values
    return max(len(array) * len(layout.samples) / max(len(data), 1), 1)


def plan(source: pa.NativeFile, path: str, options: ReadOptions) -> FilePlan:
    tree = _tree(source, options)
    if not tree.entries:
        return FilePlan()
    data = _columns(tree, options, 0, min(tree.entries, 16))
    layout = layout_of(data.schema, options, path)
    edges, counts, looked, values = tree.edges(layout.samples[0][0]), Counter[int](), 0, 0.0
    step = max(batch_rows(_values_per_row(data, layout)) // 16, 1)
    last = max(tree.entries - step, 0)
    # The start, the middle and the end; and then the rest, while no record is long enough.
    for i, start in enumerate(dict.fromkeys([0, last // 2, last, *range(step, last, step)[:200]])):
        if layout.fixed_length is None:
            data = _columns(tree, options, start, min(start + step, tree.entries))
        counts += record_lengths(data, layout, options)
        looked, values = looked + len(data), values + _values_per_row(data, layout) * len(data)
        if layout.fixed_length is not None or (i > 1 and not only_short_records(counts, options)):
            break
    each = values / looked
    if layout.fixed_length and layout.nested:
        counts = Counter({layout.fixed_length: int(each * looked) // layout.fixed_length})
    cells = max(counts.total() / looked, 1) if layout.nested else 1

    # A basket is decompressed whole, so pieces end where baskets do.
    pieces = [(edges[a], edges[b]) for a, b in split_into_pieces((np.diff(edges) * each).tolist())]
    lengths = Counter({n: max(count * tree.entries // looked, 1) for n, count in counts.items()})
    return FilePlan(layout, [(a, b, int((b - a) * cells)) for a, b in pieces], lengths)


def read(source: pa.NativeFile, piece: FileRange, options: ReadOptions) -> Iterator[EventBatch]:
    data = _columns(_tree(source, options), options, piece.start, piece.stop)
    layout = layout_of(data.schema, options, piece.path)
    step = batch_rows(_values_per_row(data, layout))
    for start in range(0, len(data), step):
        yield decode_at(piece.start + start, data.slice(start, step), layout, options)
