"""One table of conditions, from the user's names and types to ofcal's."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..events.layout import find_cell
from ..keys import ANY_CELL, Keys
from ..own_columns import APPLIED, ATLAS_NAMES, OWN, Life
from ..parsing import key_columns
from ..parsing.arrow import BadValueError, column_at, compute, flat_fields, truth
from ..parsing.blame import blame
from ..parsing.names import Names, listing, nearest, simple
from ..versions import VERSION_KEY, check_version
from . import convert
from .raw import KEYS, LISTS, VALUES, Columns, RawTable

_OWN_NAMES = {n: n for n in OWN} | {a.casefold(): n for n, a in ATLAS_NAMES.items() if n in OWN}
_NUMBERED = re.compile(r"(.*?)[_.\[]?(\d{1,9})\]?", re.DOTALL)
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


@dataclass(frozen=True)
class Source:
    """Conditions under ofcal's names: lists of float64, float64, booleans and strings.

    `extra` holds the other columns: the user's, and those of `OWN` in their own types. `found`
    lists the columns as the file names them, and `phases` the phases that it has.
    """

    name: str
    keys: Keys
    values: dict[str, pa.Array]
    extra: dict[str, pa.Array]
    found: list[str]
    metadata: dict[str, str]
    warnings: list[str]
    phases: tuple[float, ...] = ()

    def take(self, rows: np.ndarray) -> Source:
        values = {name: array.take(rows) for name, array in self.values.items()}
        extra = {name: array.take(rows) for name, array in self.extra.items()}
        return replace(self, keys=self.keys[rows], values=values, extra=extra)

    def extra_table(self) -> pa.Table:
        """Return the other columns, as a table of n rows even if there are none."""
        return pa.table({"": pa.nulls(len(self.keys))} | self.extra).drop_columns([""])


def source_of(raw: RawTable, columns: Columns, phase: float | None = None) -> Source:
    """Find, convert and check the columns of one table, keeping only one `phase` if given."""
    metadata = {
        key.decode(errors="replace"): value.decode(errors="replace")
        for key, value in (raw.table.schema.metadata or {}).items()
        if key.startswith(b"ofcal.")
    }
    check_version(metadata.get(VERSION_KEY), raw.name)
    with blame(raw.name, events=False):
        try:
            raw, phases = _rows_in_use(raw, columns, phase)
            return replace(_source(raw, columns, metadata), phases=phases)
        except BadValueError as error:
            raise InputError(f"{raw.place(error.row)}: {error.message}") from None


def _rows_in_use(
    raw: RawTable, columns: Columns, phase: float | None
) -> tuple[RawTable, tuple[float, ...]]:
    """Leave out the rows of other phases, and ATLAS's ``corrUndo`` rows. Return the phases too.

    Where a channel's conditions were corrected, Athena's ntuples repeat it in a row with
    ``corrUndo`` = 1, which holds the values from before the correction.
    """
    paths = {name: path for name, path, _ in flat_fields(raw.table.schema)}
    names, keep, phases = Names(list(paths), columns), np.ones(len(raw.table), bool), ()
    if name := names.one("corr_undo"):
        keep &= ~truth(convert.to_flags(column_at(raw.table, paths[name]), name))
    if phase is not None and (name := names.one("phase")):
        values = convert.floats(
            convert.to_numbers(column_at(raw.table, paths[name]), name, raw.decimal)
        )
        phases = tuple(np.unique(values[keep & ~np.isnan(values)]).tolist())
        keep &= np.isnan(values) | (np.rint(1000 * values) == np.rint(1000 * phase))
    return raw.only(keep), phases


def _source(raw: RawTable, columns: Columns, metadata: dict) -> Source:
    fields = flat_fields(raw.table.schema)
    paths = {name: path for name, path, _ in fields}
    names = Names([name for name, _, _ in fields], columns)

    def get(name: str) -> pa.Array:
        return column_at(raw.table, paths[name])

    values: dict[str, pa.Array] = {}
    for ours in LISTS:
        if found := names.many(ours):
            values[ours] = convert.to_lists([get(name) for name in found], found, raw.decimal)
            if simple(found[0]).startswith("covr"):
                values[ours] = convert.with_lag_zero(values[ours])
    for ours in ("pedestal", "sigma"):
        if name := names.one(ours):
            values[ours] = convert.to_numbers(get(name), name, raw.decimal)
    if name := names.one("bad"):
        values["bad"] = convert.to_flags(get(name), name)
    if name := names.one("group"):
        values["group"] = convert.to_labels(get(name), name, from_csv=raw.lines is not None)
    key_names = find_cell(names, events=False)
    key_names |= {ours: name for ours in ("gain", "phase") if (name := names.one(ours))}
    arrays = {ours: convert.single(get(name), name) for ours, name in key_names.items()}
    if "phase" in arrays:
        arrays["phase"] = convert.to_numbers(arrays["phase"], key_names["phase"], raw.decimal)
    keys = _keys(arrays, key_names, raw.table.num_rows)

    names.one("corr_undo")
    rest = [name for name in paths if name not in names.used and name.strip()]
    rest = [name for name in rest if not name.startswith(("__index_level_", "Unnamed: "))]
    own, rest, set_aside = _own_columns(raw, rest, get)
    warnings = raw.warnings + _lookalikes(raw.name, rest, {*values, *key_names}, columns)
    # A row with neither key nor values, such as one of units, must not become the default row.
    keep = keys.gain_phase != ANY_CELL
    for array in values.values() if not keep.all() else ():
        keep |= truth(array.is_valid())
    if "status" in own:
        # An earlier run lists the cells that it had no conditions for; they still have none.
        keep &= ~truth(compute().equal(own["status"], "no_conditions"))
    rows = np.flatnonzero(keep) if values else np.arange(len(keys))
    if not key_names.keys() & {"cell_id", "board"} and repeated(keys[rows]):
        raise names.missing("cell_id")
    _check_distinct(keys, rows, raw)
    # A column that was set aside must not come back under one of ofcal's names in the results.
    known, counts = set(map(simple, _KNOWN)), Counter(names.names)
    extra = {
        name + "_input" * (name in set_aside or simple(name) in known): raw.typed(get(name))
        for name in rest
        if counts[name] == 1
    }
    source = Source(raw.name, keys, values, own | extra, names.names, metadata, warnings)
    return source if len(rows) == len(keys) else source.take(rows)


def _own_columns(
    raw: RawTable, names: list[str], get: Callable[[str], pa.Array]
) -> tuple[dict[str, pa.Array], list[str], set[str]]:
    """Return the columns of `OWN`, the other names, and which of those only look like results.

    Letter case does not matter, since databases change it. A list may be in numbered columns.
    """
    found: dict[str, list[tuple[int, str]]] = {}
    for name in names:
        match = _NUMBERED.fullmatch(name.casefold())
        if ours := _OWN_NAMES.get(name.casefold()):
            found.setdefault(ours, []).append((-1, name))
        elif match and (ours := _OWN_NAMES.get(match[1])) and OWN[ours].kind.is_list:
            found.setdefault(ours, []).append((int(match[2]), name))
    own, taken, set_aside = {}, set(), set()
    for ours, parts in found.items():
        numbers, theirs = zip(*sorted(parts), strict=True)
        try:
            if numbers != (-1,) and numbers != tuple(range(len(numbers))):
                raise InputError(
                    f"the columns {listing(theirs, 8)} are not one whole {ours}. Keep one column "
                    "of that name, or number them from 0 without a gap."
                )
            array = convert.to_kind(OWN[ours].kind, [*map(get, theirs)], theirs, raw)
        except InputError:
            if OWN[ours].life not in (Life.LEARNED, Life.RESULT) or ours in APPLIED:
                raise
            set_aside.update(theirs)  # The user's own, such as a status that is a number.
            continue
        taken.update(theirs)
        if array.null_count < len(array) or not OWN[ours].kind.is_list:
            own[ours] = array
    return own, [name for name in names if name not in taken], set_aside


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
