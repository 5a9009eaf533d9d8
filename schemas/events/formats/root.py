"""Events from ROOT files, among them ATLAS LAr's ``LARDIGITS``."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import pyarrow as pa

from ...errors import InputError
from ...limits import MAX_EVENT_VALUES
from ...parsing.arrow import Lists, is_list
from ...parsing.names import TIME_UNITS, Names, listing, partitions
from ...parsing.root import Tree, trees
from ..batch import EventBatch, ReadOptions
from ..decode import batch_rows, check_record_length, decode_at, record_lengths
from ..layout import Layout, layout_of
from ..sources import PIECE_VALUES, FilePlan, FileRange

_SCALARS = ("cell_id", "board", "channel", "gain", "phase", "n_samples")


def _tree(source: pa.NativeFile, options: ReadOptions) -> Tree:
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
    samples = names.many("samples")
    for name in samples:
        each = tree.values(name) / max(tree.entries, 1)
        check_record_length(each if each > MAX_EVENT_VALUES else 0)
    for ours in (
        *_SCALARS,
        *options.extras,
        *(TIME_UNITS if "timestamp" in options.extras else ()),
    ):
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


def survey(source: pa.NativeFile, path: str, options: ReadOptions, seen: set[int]) -> FilePlan:
    tree = _tree(source, options)
    if not tree.entries:
        return FilePlan()
    data = _columns(tree, options, 0, min(tree.entries, 16))
    layout = layout_of(data.schema, options, tuple(partitions(path)))
    each = _values_per_row(data, layout)
    edges = tree.edges(layout.samples[0][0])
    counts = record_lengths(data, layout)
    looked = len(data)
    if layout.fixed_length is None and looked < tree.entries:
        counts, looked, values = Counter(), 0, 0.0
        step = max(batch_rows(each) // 16, 1)
        places = 1 if tree.entries <= step else 3
        for start in sorted({max(tree.entries - step, 0) * i // 2 for i in range(places)}):
            data = _columns(tree, options, start, min(start + step, tree.entries))
            counts += record_lengths(data, layout)
            looked, values = looked + len(data), values + _values_per_row(data, layout) * len(data)
        each = values / looked
    if layout.fixed_length and layout.nested:
        counts = Counter({layout.fixed_length: int(each * looked) // layout.fixed_length})
    cells = max(counts.total() / looked, 1) if layout.nested else 1

    # A basket is decompressed whole, so pieces end where baskets do.
    pieces, start = [], 0
    for edge, following in zip(edges[1:], [*edges[2:], None], strict=True):
        if following is None or (following - start) * each > PIECE_VALUES:
            pieces.append(
                FileRange(path, int((edge - start) * cells), "root", start, edge, source.size())
            )
            start = edge
    return FilePlan(
        layout, pieces, Counter({n: c * tree.entries // looked for n, c in counts.items()})
    )


def read(source: pa.NativeFile, piece: FileRange, options: ReadOptions) -> Iterator[EventBatch]:
    data = _columns(_tree(source, options), options, piece.start, piece.stop)
    folders = partitions(piece.path)
    layout = layout_of(data.schema, options, tuple(folders))
    step = batch_rows(_values_per_row(data, layout))
    for start in range(0, len(data), step):
        yield decode_at(piece.start + start, data.slice(start, step), layout, options, folders)
