"""Joining several tables of conditions on the key."""

from __future__ import annotations

import itertools

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..keys import ANY_CELL, GAIN_MASK, HIGH_ID, PHASE_MASK, Keys
from ..limits import MAX_CELLS
from ..own_columns import OWN, Life
from ..parsing.arrow import Lists, compute, is_list, spans, truth
from .columns import Source, repeated
from .convert import floats

# The parts that a key has, as bits whose sum ranks keys as `Keys.match` does.
_CELL, _GAIN, _PHASE = 4, 2, 1


def join(sources: list[Source]) -> Source:
    """Return one table in which each row has what every file says of its key.

    Files with the same columns are parts of one table. Among the others, a row with a coarser
    key serves all the finer rows that it covers, and the finer of two values wins.
    """
    name = _name(sources)
    sources = [source for source in sources if len(source.keys)]
    if not sources:
        raise InputError(
            f"{name}: there are no rows of conditions. Check that it is the right file."
        )
    alike: dict[frozenset[str], list[Source]] = {}
    for source in sources:
        alike.setdefault(frozenset(source.values), []).append(source)
    tables = [_stack(parts) for parts in alike.values()]
    if len(tables) == 1:
        return tables[0]

    keys = tables[0].keys
    for table in tables[1:]:
        both = _combinations(keys, table.keys, name)
        keys = Keys.concatenate([keys, table.keys, *both]).unique()[0]
    rows = [table.keys.match(keys) for table in tables]
    values = {
        what: _choose(what, tables, rows, keys)
        for what in dict.fromkeys(what for table in tables for what in table.values)
    }
    extra: dict[str, pa.Array] = {}
    for table, found in zip(tables, rows, strict=True):
        for what, array in table.extra.items():
            if what not in extra and what in OWN:
                extra[what] = _choose_own(what, tables, rows, keys)
            elif what not in extra:
                extra[what] = array.take(pa.array(found, mask=found < 0))
    joined = _merged(tables, keys, values, extra)

    # A coarse row that only lends its values to finer ones is not a cell of its own.
    whole = np.ones(len(keys), bool)
    for needed in (("shape",), ("sigma", "covariance")):
        if have := [truth(values[what].is_valid()) for what in needed if what in values]:
            whole &= np.logical_or.reduce(have)
    keep, parts = np.ones(len(keys), bool), _parts(keys)
    for coarse in np.unique(parts[~whole]):
        finer = keys[(parts & coarse == coarse) & (parts != coarse)]
        if len(finer):
            rows = np.flatnonzero(~whole & (parts == coarse))
            keep[rows] = _only(finer, coarse).unique()[0].find(_only(keys[rows], coarse)) < 0
    return joined if keep.all() else joined.take(np.flatnonzero(keep))


def _name(sources: list[Source]) -> str:
    more = f" and {len(sources) - 3} more" if len(sources) > 3 else ""
    return " + ".join(source.name for source in sources[:3]) + more


def _merged(sources: list[Source], keys: Keys, values: dict, extra: dict) -> Source:
    found = list(dict.fromkeys(name for source in sources for name in source.found))
    metadata = {key: text for source in sources[::-1] for key, text in source.metadata.items()}
    warnings = [
        warning
        for source in sources
        for warning in source.warnings
        if not any(f"--column {what}=" in warning for what in values)
    ]
    return Source(_name(sources), keys, values, extra, found, metadata, warnings)


def _stack(parts: list[Source]) -> Source:
    if len(parts) == 1:
        return parts[0]
    keys = Keys.concatenate([part.keys for part in parts])
    _check_count(len(keys), _name(parts))
    if pair := repeated(keys):
        first, second = np.searchsorted(np.cumsum([len(p.keys) for p in parts]), pair, side="right")
        raise InputError(
            f"Duplicate key: {keys.describe(pair[0])} is in both {parts[first].name} and "
            f"{parts[second].name}, which have the same columns. Keep one of them."
        )
    values = {what: pa.concat_arrays([p.values[what] for p in parts]) for what in parts[0].values}
    extra = {}
    for what in dict.fromkeys(what for part in parts for what in part.extra):
        pieces = [pa.table({what: p.extra.get(what, pa.nulls(len(p.keys)))}) for p in parts]
        try:
            column = pa.concat_tables(pieces, promote_options="permissive")[what]
            extra[what] = column.combine_chunks()
        except pa.ArrowException:  # Such as numbers in one file and names in another.
            texts = [v if v is None else str(v) for t in pieces for v in t[what].to_pylist()]
            extra[what] = pa.array(texts, pa.string())
    return _merged(parts, keys, values, extra)


def _check_count(count: int, name: str) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"{name}: together they give {count:,} keys, past the limit of {MAX_CELLS:,}. Keep "
            "only the phases in use, or split the detector into parts."
        )


def _parts(keys: Keys) -> np.ndarray:
    no_id, gain, phase = (keys.gain_phase & m != 0 for m in (ANY_CELL, GAIN_MASK, PHASE_MASK))
    return _CELL * ~no_id + _GAIN * gain + _PHASE * phase


def _only(keys: Keys, parts: int) -> Keys:
    mask = (HIGH_ID if parts & _CELL else 0) | (GAIN_MASK if parts & _GAIN else 0)
    mask |= PHASE_MASK if parts & _PHASE else 0
    return Keys(keys.cell if parts & _CELL else np.zeros_like(keys.cell), keys.gain_phase & mask)


def _combinations(left: Keys, right: Keys, name: str) -> list[Keys]:
    """Return the keys that combine a left and a right one and are finer than both."""
    both = []
    left_parts, right_parts = _parts(left), _parts(right)
    for p, q in itertools.product(np.unique(left_parts), np.unique(right_parts)):
        if p | q in (p, q):
            continue
        a, b = left[left_parts == p], right[right_parts == q]
        shared, code = Keys.concatenate([_only(a, p & q), _only(b, p & q)]).unique()
        code_a, code_b = code[: len(a)], code[len(a) :]
        count_a, count_b = (np.bincount(c, minlength=len(shared)) for c in (code_a, code_b))
        _check_count(int(count_a @ count_b), name)
        starts = np.cumsum(count_b) - count_b
        a = a[np.repeat(np.arange(len(a)), count_b[code_a])]
        b = b[np.argsort(code_b, kind="stable")[spans(starts[code_a], count_b[code_a])]]
        any_cell = a.gain_phase & b.gain_phase & ANY_CELL
        both.append(Keys(a.cell | b.cell, (a.gain_phase | b.gain_phase) & ~ANY_CELL | any_cell))
    return both


def _choose(what: str, tables: list[Source], rows: list[np.ndarray], keys: Keys) -> pa.Array:
    """Return one column for all keys, each value from the file with the finest key for it."""
    givers = [(t, found) for t, found in zip(tables, rows, strict=True) if what in t.values]
    pool = pa.concat_arrays([table.values[what] for table, _ in givers])
    valid = _given(what, pool)
    chosen, rank, giver = (np.full(len(keys), -1) for _ in range(3))
    offset = 0
    for i, (table, found) in enumerate(givers):
        offer = np.where((found >= 0) & valid[found + offset], _parts(table.keys)[found], -1)
        better = offer > rank
        tie = np.flatnonzero((offer == rank) & (rank >= 0))
        if what == "bad":  # Any file may mark a channel as bad.
            marked = truth(pool)
            better = (offer >= 0) & ~((rank >= 0) & marked[chosen])
        elif (differ := _differ(pool.take(chosen[tie]), pool.take(found[tie] + offset))).any():
            row = tie[differ.argmax()]
            raise InputError(
                f"Duplicate key: {givers[giver[row]][0].name} and {table.name} give different "
                f"values of {what} for {keys.describe(row)}. Remove the column from one of them."
            )
        chosen[better], rank[better], giver[better] = found[better] + offset, offer[better], i
        offset += len(table.keys)
    return pool.take(pa.array(chosen, mask=chosen < 0))


def _choose_own(what: str, tables: list[Source], rows: list[np.ndarray], keys: Keys) -> pa.Array:
    """Return one of ofcal's own columns for all keys, from the first file that may give it.

    A column that describes a file's noise is void where another file's noise wins, and likewise
    for the shape. Files must agree on how the records are read.
    """
    life = OWN[what].life
    basis = {Life.CONTEXT: (), Life.NOISE: ("sigma", "covariance")}.get(life, ("shape",))
    ranks = np.full((len(tables), len(keys)), -1)
    for rank, table, found in zip(ranks, tables, rows, strict=True):
        for order, name in enumerate(basis):  # A covariance wins over any sigma.
            if name in table.values:
                given = (found >= 0) & _given(name, table.values[name])[found]
                rank[given] = 2 * _CELL * order + _parts(table.keys)[found[given]]
    chosen = None
    for rank, table, found in zip(ranks, tables, rows, strict=True):
        if what not in table.extra:
            continue
        void = (rank < ranks.max(axis=0)) & any(name in table.values for name in basis)
        offer = table.extra[what].take(pa.array(found, mask=(found < 0) | void))
        if chosen is not None and life is Life.CONTEXT:
            both = np.flatnonzero(truth(chosen.is_valid()) & truth(offer.is_valid()))
            if (differ := _differ(chosen.take(both), offer.take(both))).any():
                raise InputError(
                    f"{_name(tables)}: the files give different values of {what} for "
                    f"{keys.describe(both[differ.argmax()])}, so they were not made for the same "
                    "records. Make them with the same options, or remove the column from one."
                )
        chosen = offer if chosen is None else compute().coalesce(chosen, offer)
    assert chosen is not None
    return chosen


def _given(what: str, values: pa.Array) -> np.ndarray:
    return ~np.isnan(floats(values)) if what == "sigma" else truth(values.is_valid())


def _differ(first: pa.Array, second: pa.Array) -> np.ndarray:
    if not is_list(first.type):
        return np.asarray(first) != np.asarray(second)
    a, b = Lists.of(first), Lists.of(second)
    if (differ := a.lengths != b.lengths).any():
        return differ
    x, y = floats(a.values), floats(b.values)
    differ[np.repeat(np.arange(len(first)), a.lengths)[(x != y) & ~(np.isnan(x) & np.isnan(y))]] = 1
    return differ
