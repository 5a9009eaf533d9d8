"""From a batch of Arrow columns to an `EventBatch`. Every event format ends here."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..parsing import arrow, key_columns
from ..parsing.arrow import BadValueError, Lists, any_in_row, either, is_list, is_text, nulls, view
from ..parsing.names import TIME_UNITS
from ..parsing.numbers import numeric
from ..parsing.selection import selected
from .batch import FAULTS, EventBatch, ReadOptions
from .expression import parse_expression
from .layout import Layout, selection_names
from .lengths import is_usable, shortest_usable
from .run_and_time import converted_extras

NULL_SAMPLES, NOT_FINITE, WRONG_LENGTH = (1 + FAULTS.index(name) for name in FAULTS)
#: Stored samples in one batch: 262,144 rows of 5, or 1,280 rows of 1,024.
BATCH_VALUES = 5 << 18


def batch_rows(values_per_row: float) -> int:
    """Return how many stored rows make one batch."""
    return max(1, int(BATCH_VALUES / max(values_per_row, 5)))


def record_lengths(
    data: pa.RecordBatch, layout: Layout, options: ReadOptions | None = None
) -> Counter[int]:
    """Count the records of each length other than 0, among those that `options` select."""
    if layout.fixed_length is not None:
        return Counter({layout.fixed_length: data.num_rows})
    names = {"n_samples", "cell_id", "channel"} & set(layout.scalars)
    scalars = {name: layout.column(data, layout.scalars[name]) for name in names}
    samples = [layout.column(data, layout.samples[0])]
    if layout.nested:
        scalars, samples, _ = _one_row_a_cell(scalars, samples, wide=False)
    lengths = _records(samples[0], scalars.get("n_samples")).lengths
    if options and (chosen := _selection(data, layout, options)[0]) is not None:
        lengths = lengths[chosen]
    values, counts = np.unique(lengths[lengths > 0], return_counts=True)
    return Counter(dict(zip(values.tolist(), counts.tolist(), strict=True)))


def decode(data: pa.RecordBatch, layout: Layout, options: ReadOptions) -> EventBatch:
    """Return the events in `data`; `options.record_length` must be set."""
    assert options.record_length is not None
    scalars = {name: layout.column(data, path) for name, path in layout.scalars.items()}
    columns = [layout.column(data, path) for path in layout.sample_columns(options)]
    unpaired = None
    if layout.nested:
        scalars, columns, unpaired = _one_row_a_cell(scalars, columns, wide=layout.wide)

    wanted = selected(options.samples, options.record_length)
    if not layout.wide:
        records = _records(columns[0], scalars.get("n_samples"))
        samples, fault = _from_lists(records, options, wanted)
    elif is_usable(len(layout.samples), options):
        samples, fault = _from_columns(columns)
    else:
        samples = np.zeros((len(columns[0]), len(wanted)), np.int16)
        fault = np.full(len(samples), WRONG_LENGTH, np.uint8)
    if samples.dtype.kind == "f" and not np.isfinite(samples).all():
        fault = _mark(fault, any_in_row(~np.isfinite(samples)), NOT_FINITE)
    if fault is not None:
        if unpaired is not None:
            fault[unpaired] = WRONG_LENGTH
        samples = samples if samples.flags.owndata else samples.copy()
        samples[fault != 0] = 0

    chosen, is_noise = _selection(data, layout, options)
    deselected = 0 if chosen is None else len(chosen) - int(np.count_nonzero(chosen))
    rows = np.flatnonzero(chosen) if chosen is not None and deselected else None
    if rows is not None:  # Whatever the other rows have for a key or a time is of no concern.
        scalars = {name: array.take(rows) for name, array in scalars.items()}
        samples = samples.take(rows, axis=0)
        fault = fault[rows] if fault is not None and fault[rows].any() else None
        is_noise = None if is_noise is None else is_noise[rows]
    try:
        cell, gain_phase, no_key = _keys(scalars, fault)
        extras = converted_extras(scalars) if options.extras else None
    except BadValueError as error:
        row = error.row if rows is None else int(rows[error.row])
        raise BadValueError(row, error.message) from None
    batch = EventBatch(cell, gain_phase, samples, fault, 0, extras, None, deselected, is_noise)
    if no_key is None or not no_key.any():
        return batch
    kept = batch.take(np.flatnonzero(~no_key))
    fault = kept.fault if kept.fault is not None and kept.fault.any() else None
    return replace(kept, fault=fault, no_key=int(no_key.sum()), deselected=deselected)


def _selection(
    data: pa.RecordBatch, layout: Layout, options: ReadOptions
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return which records are to be read, and which are noise events. None is no such choice."""
    if not (names := selection_names(options)):
        return None, None
    of_cell = {n: p for n, p in layout.scalars.items() if n in ("cell_id", "board", "channel")}
    key = {name: layout.column(data, path) for name, path in of_cell.items()}
    columns = {name: layout.column(data, path) for name, path in layout.selecting.items()}
    if layout.nested:
        _, unfold = _unfolding(key)
        key, columns = ({n: unfold(a) for n, a in part.items()} for part in (key, columns))
    if "cell_id" in names:
        cell, high, no_key = _keys(key, None)
        columns["cell_id"] = pa.array(cell if high is None else cell.view(np.uint64), mask=no_key)
    if "timestamp" in names and "timestamp" not in columns:
        columns |= converted_extras({n: a for n, a in columns.items() if n in TIME_UNITS})
    rows = len(next(iter(key.values())))
    chosen, is_noise = (
        None if text is None else parse_expression(text).holds(columns, rows)
        for text in (options.select, options.noise_select)
    )
    return None if chosen is None else either(chosen, is_noise), is_noise


def decode_at(row: int, data: pa.RecordBatch, layout: Layout, options: ReadOptions) -> EventBatch:
    """Like `decode`, for data that begins at this row of its file."""
    try:
        return decode(data, layout, options)
    except BadValueError as error:
        if layout.nested:
            raise InputError(f"rows {row + 1} to {row + len(data)}: {error.message}") from None
        raise BadValueError(row + error.row, error.message) from None


def _keys(
    scalars: dict[str, pa.Array], fault: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """Return `cell`, `gain_phase` and the rows that have no usable key."""
    if "cell_id" in scalars:
        parts = [key_columns.cell_ids(scalars["cell_id"], "cell_id")]
        cell = parts[0].values
    else:
        parts = key_columns.board_and_channel(scalars["board"], scalars["channel"])
        cell = parts[0].values + parts[1].values
    for name, read in (("gain", key_columns.gains), ("phase", key_columns.phases)):
        if name in scalars:
            parts.append(read(scalars[name], name))
    gain_phase = no_key = None
    for part in parts:
        # A stray number is counted. But a spelling that we cannot read, or a column without one
        # good value, would take whole cells out of the result.
        if is_text(part.source.type) or (part.bad is not None and np.all(part.unusable)):
            part.check(None if fault is None else fault != WRONG_LENGTH)
        gain_phase, no_key = either(gain_phase, part.gain_phase), either(no_key, part.unusable)
    return cell, gain_phase, no_key


def _sample_type(dtype: np.dtype) -> np.dtype:
    """Return the type, among those that the kernels take, that holds these values."""
    if dtype.name in ("int16", "uint16", "int32", "float32", "float64"):
        return dtype
    return np.dtype({"int8": "int16", "uint8": "int16", "float16": "float32"}.get(dtype.name, "f8"))


def _mark(fault: np.ndarray | None, rows: np.ndarray | None, cause: int) -> np.ndarray | None:
    """Give a cause to those of these rows that have none yet."""
    if rows is None or not rows.any():
        return fault
    fault = np.zeros(len(rows), np.uint8) if fault is None else fault
    fault[rows & (fault == 0)] = cause
    return fault


def _records(column: pa.Array, filled: pa.Array | None) -> Lists:
    """Take the lists apart. ATLAS pads them, and says in `filled` how much of each is data."""
    lists = Lists.of(column)
    if filled is None:
        return lists
    part = key_columns.whole_numbers(filled, "n_samples", "a number of samples")
    lengths = np.where(part.values > 0, np.minimum(part.values, lists.lengths), lists.lengths)
    return replace(lists, lengths=lengths)


def _from_lists(
    lists: Lists, options: ReadOptions, wanted: range
) -> tuple[np.ndarray, np.ndarray | None]:
    shortest = shortest_usable(options)
    length = shortest or options.record_length or 0
    values = numeric(lists.values, "samples")
    flat, holes, n = view(values), nulls(values), len(lists.lengths)
    dtype = _sample_type(flat.dtype)
    if lists.width and is_usable(first := int(lists.lengths[0]), options) and lists.all_have(first):
        part = np.s_[:, wanted.start : wanted.stop : wanted.step]
        samples = np.ascontiguousarray(flat.reshape(n, lists.width)[part], dtype)
        empty = None if holes is None else any_in_row(holes.reshape(n, lists.width)[part])
        return samples, _mark(None, empty, NULL_SAMPLES)
    good = lists.lengths >= length if shortest else lists.lengths == length
    fault = _mark(None, lists.null, NULL_SAMPLES)
    fault = _mark(fault, ~good, WRONG_LENGTH)
    if not good.any():
        return np.zeros((n, len(wanted)), dtype), fault
    starts = np.where(good, lists.starts, 0)

    def gather(source: np.ndarray) -> np.ndarray:
        windows = np.lib.stride_tricks.sliding_window_view(source, length)
        return windows[:, wanted.start : wanted.stop : wanted.step][starts]

    empty = None if holes is None else any_in_row(gather(holes))
    return np.ascontiguousarray(gather(flat), dtype), _mark(fault, empty, NULL_SAMPLES)


def _from_columns(columns: list[pa.Array]) -> tuple[np.ndarray, np.ndarray | None]:
    arrays = [numeric(column, "samples") for column in columns]
    views = [view(array) for array in arrays]
    samples = np.empty((len(views[0]), len(views)), _sample_type(np.result_type(*views)))
    step = (1 << 17) // samples[:1].nbytes if len(samples) else 1  # Rows that stay in the cache.
    for start in range(0, len(samples), step):
        for i, values in enumerate(views):
            samples[start : start + step, i] = values[start : start + step]
    empty = None
    for array in arrays:
        empty = either(empty, nulls(array))
    return samples, _mark(None, empty, NULL_SAMPLES)


def _unfolding(scalars: dict[str, pa.Array]) -> tuple[np.ndarray, Callable[[pa.Array], pa.Array]]:
    """Return how many cells each event has, and what gives a column one row for each of them.

    Where a list is not as long as the event's list of cells, nobody can say which entry goes
    with which cell, so all of them become null.
    """
    counts = Lists.of(scalars.get("cell_id", scalars.get("channel"))).lengths
    event = np.repeat(np.arange(len(counts)), counts)

    def unfold(array: pa.Array) -> pa.Array:
        if not is_list(array.type):
            return array.take(event)
        lists = Lists.of(array)
        paired = lists.lengths == counts
        if paired.all() and lists.width is not None:
            return lists.values
        return lists.values.take(pa.array(arrow.spans(lists.starts, counts), mask=~paired[event]))

    return counts, unfold


def _one_row_a_cell(
    scalars: dict[str, pa.Array], samples: list[pa.Array], *, wide: bool
) -> tuple[dict[str, pa.Array], list[pa.Array], np.ndarray]:
    """Unfold rows that are whole events. The third result marks samples that fit no cell."""
    counts, unfold = _unfolding(scalars)
    event = np.repeat(np.arange(len(counts)), counts)
    unpaired = np.zeros(len(counts), bool)
    columns = []
    for array in samples:
        lists = Lists.of(array)
        if wide or is_list(lists.values.type):
            wrong = lists.lengths != counts
            columns.append(unfold(array))
        else:  # One flat list for the event: the records of its cells, end to end.
            each, rest = np.divmod(lists.lengths, np.maximum(counts, 1))
            wrong = (rest != 0) | (each == 0)
            each[wrong] = 0
            values = lists.values.take(arrow.spans(lists.starts, each * counts))
            columns.append(arrow.make_lists(values, each[event], wrong[event]))
        unpaired |= wrong if lists.null is None else wrong & ~lists.null
    return {name: unfold(array) for name, array in scalars.items()}, columns, unpaired[event]
