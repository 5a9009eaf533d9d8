"""One table of conditions, from the user's names and types to ofcal's."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from pyarrow import types

from ..errors import InputError
from ..events.layout import find_cell
from ..keys import ANY_CELL, Keys
from ..parsing import key_columns
from ..parsing.arrow import (
    BadValueError,
    Lists,
    column_at,
    compute,
    flat_fields,
    is_list,
    is_text,
    make_lists,
    plain,
    spans,
    truth,
)
from ..parsing.blame import blame
from ..parsing.names import Names, listing, nearest, simple
from ..parsing.numbers import as_floats, parse_items, parse_lists, unguard
from ..versions import VERSION_KEY, check_version
from .raw import KEYS, LISTS, VALUES, RawTable

#: What ofcal computes afresh, so that an earlier result's values are not carried along.
OUTPUTS = (
    *("status", "reason", "n_events", "n_selected", "n_used", "psi", "psi_error"),
    *("ofc_a", "ofc_b", "ofc_c", "q2_mean_before", "q2_mean_after", "chi2_restored"),
    *("amplitude_dependent", "time_offset", "time_offset_error"),
    *("amplitude_noise", "derivative_corrected"),
)
_KNOWN = (*KEYS, *VALUES)
_LOOKALIKES = {
    **dict.fromkeys(("cell", "id", "channel", "chan", "ch", "cellno", "cellnumber"), "cell_id"),
    **dict.fromkeys(("ped", "peds", "baseline", "pedmean"), "pedestal"),
    **dict.fromkeys(("rms", "noise", "std", "stddev", "pedrms", "σ"), "sigma"),
    **dict.fromkeys(("der", "deriv", "dshape", "shapederivative", "gprime"), "derivative"),
    **dict.fromkeys(("autocorr", "acf", "corr", "correlation", "rho"), "autocorrelation"),
    **dict.fromkeys(("cov", "covmatrix"), "covariance"),
    **dict.fromkeys(("badchan", "badchannel", "isbad", "dead", "masked"), "bad"),
}
_TRUE, _FALSE = ("true", "t", "yes", "y", "x", "bad"), ("false", "f", "no", "n", "good", "ok")


@dataclass(frozen=True)
class Source:
    """Conditions under ofcal's names: lists of float64, float64, booleans and strings.

    `found` lists the columns as the file names them.
    """

    name: str
    keys: Keys
    values: dict[str, pa.Array]
    extra: dict[str, pa.Array]
    found: list[str]
    metadata: dict[str, str]
    warnings: list[str]

    def take(self, rows: np.ndarray) -> Source:
        values = {name: array.take(rows) for name, array in self.values.items()}
        extra = {name: array.take(rows) for name, array in self.extra.items()}
        return replace(self, keys=self.keys[rows], values=values, extra=extra)

    def extra_table(self) -> pa.Table:
        """Return the other columns, as a table of n rows even if there are none."""
        return pa.table({"": pa.nulls(len(self.keys))} | self.extra).drop_columns([""])


def source_of(raw: RawTable, columns: tuple[tuple[str, str], ...]) -> Source:
    """Find, convert and check the columns of one table."""
    metadata = {
        key.decode(errors="replace"): value.decode(errors="replace")
        for key, value in (raw.table.schema.metadata or {}).items()
        if key.startswith(b"ofcal.")
    }
    check_version(metadata.get(VERSION_KEY), raw.name)
    with blame(raw.name, events=False):
        try:
            return _source(raw, columns, metadata)
        except BadValueError as error:
            raise InputError(f"{raw.place(error.row)}: {error.message}") from None


def _source(raw: RawTable, columns: tuple[tuple[str, str], ...], metadata: dict) -> Source:
    fields = flat_fields(raw.table.schema)
    paths = {name: path for name, path, _ in fields}
    names = Names([name for name, _, _ in fields], columns)

    def get(name: str) -> pa.Array:
        return column_at(raw.table, paths[name])

    values: dict[str, pa.Array] = {}
    for ours in LISTS:
        if found := names.many(ours):
            values[ours] = _lists([get(name) for name in found], found, raw.decimal)
            if simple(found[0]).startswith("covr"):
                values[ours] = _with_lag_zero(values[ours])
    for ours in ("pedestal", "sigma"):
        if name := names.one(ours):
            values[ours] = _numbers(get(name), name, raw.decimal)
    if name := names.one("bad"):
        values["bad"] = _flags(get(name), name)
    if name := names.one("group"):
        values["group"] = _labels(get(name), name, from_csv=raw.lines is not None)
    key_names = find_cell(names, events=False)
    key_names |= {ours: name for ours in ("gain", "phase") if (name := names.one(ours))}
    arrays = {ours: _single(get(name), name) for ours, name in key_names.items()}
    if "phase" in arrays:
        arrays["phase"] = _numbers(arrays["phase"], key_names["phase"], raw.decimal)
    keys = _keys(arrays, key_names, raw.table.num_rows)

    status = get(name) if (name := Names(names.names).one("status")) else None
    ours_too = {simple(name) for name in OUTPUTS}
    rest = [name for name in paths if name not in names.used and name.strip()]
    results = {name: raw.typed(get(name)) for name in rest if name in OUTPUTS}
    rest = [name for name in rest if not {simple(name), _stem(name)} & ours_too]
    rest = [name for name in rest if not name.startswith(("__index_level_", "Unnamed: "))]
    warnings = raw.warnings + _lookalikes(raw.name, rest, {*values, *key_names}, columns)
    # A row with neither key nor values, such as one of units, must not become the default row.
    keep = keys.gain_phase != ANY_CELL
    for array in values.values() if not keep.all() else ():
        keep |= truth(array.is_valid())
    if status is not None and is_text(status.type):
        # An earlier run lists the cells that it had no conditions for; they still have none.
        keep &= ~truth(compute().equal(status, "no_conditions"))
    rows = np.flatnonzero(keep) if values else np.arange(len(keys))
    if not key_names.keys() & {"cell_id", "board"} and repeated(keys[rows]):
        raise names.missing("cell_id")
    _check_distinct(keys, rows, raw)
    # A column that was set aside with --column must not come back as a key in the results.
    extra = {
        f"{name}_input" if simple(name) in map(simple, _KNOWN) else name: raw.typed(get(name))
        for name in rest
        if names.names.count(name) == 1
    }
    source = Source(raw.name, keys, values, extra | results, names.names, metadata, warnings)
    return source if len(rows) == len(keys) else source.take(rows)


def _stem(name: str) -> str:
    return simple(name).rstrip("0123456789")


def _lookalikes(file: str, rest: list[str], present: set[str], columns: tuple) -> list[str]:
    absent = [name for name in _KNOWN if name not in present and (name, "") not in columns]
    stands_in = {"cell_id": "board", "sigma": "covariance", "autocorrelation": "covariance"}
    absent = [name for name in absent if stands_in.get(name) not in present]
    warnings = {}
    for name in rest:
        stem = _stem(name)
        # Such as "pedestal (ADC)", or two letters swapped.
        close = (k for k in absent if stem.startswith(k) or sorted(stem) == sorted(k))
        guess = _LOOKALIKES.get(stem) or nearest(stem, _KNOWN, 0.8)
        guess = guess or next((k for k in close if len(k) > 3), None)
        if guess in absent and guess not in warnings:
            theirs = name if stem == simple(name) else name.rstrip("0123456789_ ")
            warnings[guess] = (
                f"{file}: the column {listing([name])} is not used. If it is the {guess}, rename "
                f"it or pass --column {guess}={theirs}."
            )
    return list(warnings.values())


def _keys(arrays: dict[str, pa.Array], names: dict[str, str], n: int) -> Keys:
    cell, gain_phase = np.zeros(n, np.int64), np.zeros(n, np.int64)
    ids = []
    if "cell_id" in arrays:
        ids = [key_columns.cell_ids(arrays["cell_id"], names["cell_id"])]
    elif "board" in arrays:
        ids = key_columns.board_and_channel(arrays["board"], arrays["channel"])
    null = [np.zeros(n, bool) if part.null is None else part.null for part in ids]
    for part in ids:
        part.check()
        cell += part.values
        gain_phase |= 0 if part.gain_phase is None else part.gain_phase
    if len(null) == 2 and (half := null[0] != null[1]).any():
        raise BadValueError(int(half.argmax()), "give both the board and the channel, or neither.")
    gain_phase[null[0] if null else slice(None)] = ANY_CELL
    for ours, read in (("gain", key_columns.gains), ("phase", key_columns.phases)):
        if ours in arrays:
            part = read(arrays[ours], names[ours])
            part.check()
            assert part.gain_phase is not None
            gain_phase |= np.where(False if part.null is None else part.null, 0, part.gain_phase)
    return Keys(cell, gain_phase)


def repeated(keys: Keys) -> tuple[int, int] | None:
    """Return two rows that have the same key, if there are any."""
    rising, level = keys.cell[1:] > keys.cell[:-1], keys.cell[1:] == keys.cell[:-1]
    if (rising | (level & (keys.gain_phase[1:] > keys.gain_phase[:-1]))).all():
        return None
    order = np.lexsort((keys.gain_phase, keys.cell))
    same = (np.diff(keys.cell[order]) == 0) & (np.diff(keys.gain_phase[order]) == 0)
    return (int(order[same.argmax()]), int(order[same.argmax() + 1])) if same.any() else None


def _check_distinct(keys: Keys, rows: np.ndarray, raw: RawTable) -> None:
    if found := repeated(keys[rows]):
        pair = rows[list(found)]
        raise InputError(
            f"duplicate key: {keys.describe(pair[0])} is in {raw.place(pair[0])} and again in "
            f"{raw.place(pair[1])}. Keep one of them, or if they differ in gain or phase, name "
            "that column with --column."
        )


def _single(array: pa.Array, name: str) -> pa.Array:
    """Unwrap lists of one value or none, which is how a format without nulls can say "none"."""
    if not is_list(array.type):
        return array
    lists = Lists.of(array)
    if (many := lists.lengths > 1).any():
        message = f"{name} is a list, but must be one number. Give one row for each key."
        raise BadValueError(int(many.argmax()), message)
    return lists.values.take(pa.array(lists.starts, mask=lists.lengths == 0))


def _numbers(array: pa.Array, name: str, decimal: str) -> pa.Array:
    return as_floats(_single(array, name), name, decimal)


def _lists(arrays: list[pa.Array], names: tuple[str, ...], decimal: str) -> pa.Array:
    """Return lists of float64 from a column of lists, of matrices or of text, or from many."""
    n = len(arrays[0])
    if len(arrays) > 1:
        arrays = [_numbers(array, name, decimal) for array, name in zip(arrays, names, strict=True)]
        lengths = np.zeros(n, np.int64)
        for i, array in enumerate(arrays):  # A row ends at its last value.
            lengths[truth(array.is_valid())] = i + 1
        flat = spans(np.arange(n) * len(arrays), lengths)
        values = pa.concat_arrays(arrays).take(flat % len(arrays) * n + flat // len(arrays))
        return make_lists(values, lengths, lengths == 0)
    array, name = arrays[0], names[0]
    if is_text(array.type):
        array = parse_lists(array, name, decimal)
    if array.null_count == n:
        return pa.nulls(n, pa.large_list(pa.float64()))
    if not is_list(array.type):
        raise InputError(
            f"the column {name} holds one {array.type} a row, but must hold a list of numbers. "
            f"Put a row's values in one list, or in the columns {name}_0, {name}_1, …"
        )
    lengths = np.ones(n, np.int64)
    while is_list(array.type):  # Matrices are read row after row.
        lists = Lists.of(array)
        before = np.concatenate([[0], np.cumsum(lists.lengths)])
        lengths = np.diff(before[np.concatenate([[0], np.cumsum(lengths)])])
        array = lists.values if lists.width is not None else lists.values.take(lists.positions())
    return parse_items(array, lengths, lengths == 0, name, decimal)


def _with_lag_zero(array: pa.Array) -> pa.Array:
    """ATLAS's ``covr`` begins at lag 1 however long it is, so its leading 1 can be put back."""
    lists = Lists.of(array)
    from_one = lists.lengths > 0
    flat = np.asarray(lists.values.fill_null(np.nan))
    from_one[from_one] = flat[lists.starts[from_one]] != 1
    values = np.insert(flat, lists.starts[from_one], 1.0)
    return make_lists(pa.array(values), lists.lengths + from_one, lists.null)


def _flags(array: pa.Array, name: str) -> pa.Array:
    if types.is_boolean(array.type):
        return array
    words = dict.fromkeys(_TRUE, 1) | dict.fromkeys(_FALSE, 0)
    part = key_columns.whole_numbers(array, name, "true, false, yes, no, 1 or 0", words)
    part.check()
    return pa.array(part.values != 0, mask=part.null)


def _labels(array: pa.Array, name: str, *, from_csv: bool) -> pa.Array:
    if types.is_nested(array.type):
        raise InputError(f"the column {name} holds {array.type}, but a group is a name or number.")
    pc = compute()
    if types.is_floating(array.type):
        array = pc.if_else(pc.is_nan(array), None, array)
    text = unguard(array) if from_csv else plain(array.cast(pa.string()))
    if pc.all(pc.string_is_ascii(text)).as_py() is False:  # One name, however accents are coded.
        names = text.dictionary_encode()
        composed = [unicodedata.normalize("NFC", name) for name in names.dictionary.to_pylist()]
        text = pa.array(composed, pa.string()).take(names.indices)
    return pc.if_else(pc.equal(text, ""), None, text)
