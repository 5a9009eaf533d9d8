"""The gate for each cell: new constants replace earlier ones only if they are no worse.

`graded` judges the rows of a result. `carried` then gives each cell the better of its new row and
its earlier one. Both work on tables alone, so a store and a watch folder share them.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..findings import doubts_column, in_doubt
from ..keys import KEY_COLUMNS, Keys

#: How good the constants in a row are; why the cell kept earlier ones; and whose those are.
GRADE, HELD_BACK, KEPT_FROM = "grade", "held_back", "kept_from"
#: Why a cell keeps its constants if a result has no row for it.
ABSENT = "absent"
#: These say what the newest job found, even in a row whose constants are older.
_OF_THE_JOB = ("status", "reason", "n_events", "n_selected", "bad", "pedestal_shift")
#: Rows that differ in any of these cannot stand in one table.
_BINDING = ("made_with_fit", "made_with_polarity", "made_with_samples", "record_length")
#: These have one value in a table, and the newest job decides it.
_ADOPTED = ("made_with_model", "made_with_saturation", "made_with_period")


class Grade(IntEnum):
    """How good a cell's constants are, the worst first. The column holds the lower-case name."""

    UNCORRECTED = 0
    DOUBTED = 1
    POOLED = 2
    OK = 3


_WORDS = pa.array([grade.name.lower() for grade in Grade])


def grades(constants: pa.Table) -> np.ndarray:
    """Return the `Grade` (n,) of each row of a table that `graded` or `carried` made."""
    return pc.index_in(constants[GRADE], _WORDS).fill_null(0).to_numpy()  # type: ignore[attr-defined]


def graded(
    constants: pa.Table, accept: np.ndarray | None = None, hold: np.ndarray | None = None
) -> pa.Table:
    """Add the gate's columns to a result. One that has them, such as a window, keeps its own.

    Parameters
    ----------
    accept, hold
        (n,) bool: the cells that a person has declared good, and those declared doubtful.
    """
    status = constants["status"].to_numpy()
    grade = np.select([status == "ok", status == "pooled"], [Grade.OK, Grade.POOLED], 0)
    why, kept_from = np.full(len(status), None, object), pa.nulls(len(status), pa.string())
    why[grade == Grade.POOLED] = "too_few_events: corrected from its group"
    none = grade == Grade.UNCORRECTED
    why[none] = status[none] + ": " + constants["reason"].filter(none).fill_null("").to_numpy()
    doubted = in_doubt(constants) & ~none
    names = doubts_column(constants).filter(doubted).fill_null("a finding")
    grade[doubted], why[doubted] = Grade.DOUBTED, "in_doubt: " + names.to_numpy(False)
    if GRADE in constants.column_names:
        grade, kept_from = grades(constants), constants[KEPT_FROM]
        why = np.where(kept_from.is_valid().to_numpy(), constants[HELD_BACK].to_numpy(), why)
    if accept is not None:
        taken = np.logical_and(accept, constants["ofc_a"].is_valid().to_numpy())
        grade, why[taken] = np.where(taken, Grade.OK, grade), None
    if hold is not None:
        grade = np.where(hold, Grade.UNCORRECTED, grade)
        why = np.where(hold, "held: by a person's decision", why)
    columns = {GRADE: _WORDS.take(grade), HELD_BACK: pa.array(why, pa.string())}
    return _with_columns(constants, columns | {KEPT_FROM: kept_from})


def carried(new: pa.Table, earlier: pa.Table | None, earlier_name: str = "") -> pa.Table:
    """Return the constants in force once the `graded` table `new` has followed `earlier`.

    The rows of `new` come first, in their order, and then the cells that only `earlier` has. If
    the two tables have a `mismatch`, one of them is taken whole: `new`, unless it has no better
    constants than the prediction.
    """
    second_hand = new[KEPT_FROM].is_valid()
    own = _with_columns(new, {HELD_BACK: pc.if_else(second_hand, new[HELD_BACK], None)})  # type: ignore[attr-defined]
    if earlier is None:
        return own
    if mismatch(new, earlier):
        if grades(new).any():
            return own
        why = pa.repeat("too_few_events: no cell was corrected", len(earlier))
        return _kept(earlier, why, earlier_name)

    rows = Keys.from_table(earlier).find(Keys.from_table(new))
    was, now = np.append(grades(earlier), 0)[rows], grades(new)
    # Constants that `new` had itself only kept yield to equal ones, which a revert may have mended.
    held = np.flatnonzero((was > now) | (second_hand.to_numpy() & (was == now) & (rows >= 0)))
    absent = np.delete(np.arange(len(earlier)), rows[rows >= 0])
    if not len(held) and not len(absent):
        return own
    kept = _kept(earlier.take(rows[held]), new[HELD_BACK].take(held), earlier_name)
    found = [name for name in _OF_THE_JOB if name in new.column_names]
    kept = _with_columns(kept, {name: new[name].take(held) for name in found})
    kept = _with_followed_pedestal(kept, new.take(held))
    missing = _kept(earlier.take(absent), pa.repeat(ABSENT, len(absent)), earlier_name)

    order = np.concatenate([np.arange(len(new)), len(new) + len(held) + np.arange(len(absent))])
    order[held] = len(new) + np.arange(len(held))
    table = stacked([own, kept, missing]).take(order)
    first = np.zeros(len(table), np.int8)
    adopted = [name for name in _ADOPTED if name in new.column_names]
    return _with_columns(table, {name: new[name].take(first) for name in adopted})


def own_and_good(constants: pa.Table) -> np.ndarray:
    """Return which rows (n,) are good, and were measured by the newest job."""
    return (grades(constants) == Grade.OK) & constants[KEPT_FROM].is_null().to_numpy()


def held_for_a_fault(held_back: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Return which cells (n,) kept earlier constants for another reason than a lack of events."""
    fault = pc.match_substring_regex(held_back, "^(in_doubt|bad_)")  # type: ignore[attr-defined]
    return fault.fill_null(False).to_numpy(zero_copy_only=False)


def not_good(new: pa.Table) -> pa.Table:
    """Return the rows of a `graded` table that `carried` may replace. See `as_offered`."""
    return new.filter(~own_and_good(new))


def as_offered(in_force: pa.Table, set_aside: pa.Table) -> pa.Table:
    """Undo `carried`: return the table `new`, given the result and what `not_good` set aside."""
    table = stacked([set_aside, in_force.filter(own_and_good(in_force))])
    return in_key_order(table.select(set_aside.column_names))


def last_good(constants: pa.Table) -> pa.Table:
    """Return gated constants with a status that is ``ok`` where they are good measurements.

    Any other row has the status of its job, or ``in_doubt`` if that was ``ok``.
    """
    status = constants["status"].to_numpy()
    good = (grades(constants) == Grade.OK) & constants["psi_error"].is_valid().to_numpy()
    status = np.where(good, "ok", np.where(status == "ok", "in_doubt", status))
    return _with_columns(constants, {"status": pa.array(status, pa.string())})


def as_applied(results: pa.Table) -> pa.Table:
    """Give each row that kept earlier constants the status of those, for whoever applies them."""
    if not {"status", GRADE, KEPT_FROM} <= set(results.column_names):
        return results
    kept = (results[KEPT_FROM].fill_null("").to_numpy() != "") & (grades(results) > 0)
    if not kept.any():
        return results
    theirs = np.where(grades(results) == Grade.POOLED, "pooled", "ok")
    status = np.where(kept, theirs, results["status"].to_numpy())
    columns = {"status": pa.array(status, pa.string())}
    if "reason" in results.column_names:
        columns["reason"] = pc.if_else(kept, "", results["reason"])  # type: ignore[attr-defined]
    return _with_columns(results, columns)


def mismatch(new: pa.Table, earlier: pa.Table) -> str | None:
    """Name what keeps the rows of two tables of constants from standing together, if anything."""
    ours, theirs = _form(new), _form(earlier)
    return next((name for name in ours if ours[name] != theirs[name]), None)


def _form(constants: pa.Table) -> dict[str, object]:
    def first(name: str) -> object:
        values = constants[name].drop_null() if name in constants.column_names else []
        return values[0].as_py() if len(values) else None

    return {
        **{name.replace("made_with_", "--"): first(name) for name in _BINDING},
        "number of samples": pc.max(pc.list_value_length(constants["shape"])).as_py(),  # type: ignore[attr-defined]
        "key": [name for name in KEY_COLUMNS[1:] if first(name) is not None],
    }


def stacked(tables: Sequence[pa.Table]) -> pa.Table:
    """Return the rows of several tables of constants, with null where one lacks a column.

    A user's column may have changed its type. It is then kept from the first table alone.
    """
    first, *others = tables
    fitting = [first]
    for table in filter(len, others):
        clashing = [f.name for f in table.schema if not _can_unify(first.schema, f)]
        if "cell_id" in clashing:  # Only one of them has an id that needs all 64 bits.
            unsigned = [t["cell_id"].cast(pa.uint64()) for t in tables]
            pairs = zip(tables, unsigned, strict=True)
            return stacked([_with_columns(t, {"cell_id": ids}) for t, ids in pairs])
        fitting.append(table.drop_columns(clashing))
    return pa.concat_tables(fitting, promote_options="permissive")


def in_key_order(constants: pa.Table) -> pa.Table:
    order = Keys.from_table(constants).order()
    return constants if (np.diff(order) == 1).all() else constants.take(order)


def _can_unify(schema: pa.Schema, field: pa.Field) -> bool:
    if field.name == "cell_id":
        return schema.field("cell_id").type == field.type
    try:
        pa.unify_schemas([schema, pa.schema([field])], promote_options="permissive")
    except pa.ArrowException:
        return False
    return True


def _with_followed_pedestal(kept: pa.Table, new: pa.Table) -> pa.Table:
    """Let a cell that lacked only pulses take the pedestal that its noise events have measured.

    No other constant depends on the pedestal, unless the records are turned over about it.
    """
    if "pedestal_shift" not in new.column_names:
        return kept
    followed = new["pedestal_shift"].is_valid().to_numpy()
    followed = followed & np.isin(new["status"].to_numpy(), ["too_few_events", "pooled"])
    for table in (kept, new):
        if "record_mirror" in table.column_names:
            followed &= table["record_mirror"].is_null().to_numpy()
    pedestal = pc.if_else(followed, new["pedestal"], kept["pedestal"])  # type: ignore[attr-defined]
    return _with_columns(kept, {"pedestal": pedestal})


def _kept(rows: pa.Table, why: pa.Array | pa.ChunkedArray, name: str) -> pa.Table:
    return _with_columns(rows, {HELD_BACK: why, KEPT_FROM: rows[KEPT_FROM].fill_null(name)})


def _with_columns(table: pa.Table, columns: dict[str, pa.Array | pa.ChunkedArray]) -> pa.Table:
    present = dict(zip(table.column_names, table.columns, strict=True))
    return pa.table(present | columns, metadata=table.schema.metadata)
