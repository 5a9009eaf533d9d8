"""The expressions of ``--select``, such as ``trigger == "physics" and not flags & 0x80``.

Python's parser turns the text into a tree. Nothing of it is ever run: the functions here walk the
tree over whole columns, and refuse whatever is not a column, a value or one of the operators.
A value that is missing or NaN makes a comparison undecided, as in SQL, and a row is chosen only
if the whole expression is certainly true.
"""

from __future__ import annotations

import ast
import contextlib
import functools
import operator
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import types

from ..errors import InputError
from ..parsing.arrow import compute, is_text, nulls, plain, truth, view
from ..parsing.numbers import cast_all, numeric
from .run_and_time import timestamps

_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
}
_BITS = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
}
#: Quoted text, a name in backticks, or what ROOT's cuts spell otherwise than Python.
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|`[^`]+`|&&|\|\||!(?!=)|\b(?:true|false|null)\b""")
_AS_PYTHON = {"&&": "and", "||": "or", "!": "not", "true": "True", "false": "False", "null": "None"}
_MOST_CHARACTERS, _MOST_DEPTH = 20_000, 100
_EXAMPLE = """For example: trigger == "physics" and (flags & 0x80) == 0."""


@dataclass(frozen=True)
class Expression:
    """A parsed expression. `text` has one spelling for all that differ only in their spaces."""

    text: str
    names: tuple[str, ...]
    tree: ast.expr

    def holds(self, columns: Mapping[str, pa.Array], rows: int) -> np.ndarray:
        """Return in which rows the expression is true, given a column for each of `names`."""
        try:
            found = _truth(self.tree, columns)
        except OverflowError:
            raise InputError(f"in {self.text}, a number does not fit its column.") from None
        return np.broadcast_to(found.values & ~found.missing, rows)


@functools.lru_cache(maxsize=16)
def parse_expression(text: str, flag: str = "--select") -> Expression:
    """Parse and check an expression. `flag` is the option that an error names."""
    quoted: dict[str, str] = {}

    def as_python(found: re.Match[str]) -> str:
        if found[0].startswith("`"):
            quoted[stand_in := f"_quoted_{len(quoted)}_"] = found[0]
            return f" {stand_in} "
        return f" {_AS_PYTHON.get(found[0], found[0])} "

    try:
        if len(text) > _MOST_CHARACTERS:
            raise InputError(f"it is longer than {_MOST_CHARACTERS:,} characters.")
        tree = ast.parse(f"({_TOKEN.sub(as_python, text)}\n)", mode="eval").body
        for node in ast.walk(tree):
            if isinstance(node, ast.Name):
                node.id = quoted.get(node.id, node.id)
        names = tuple(dict.fromkeys(_checked_names(tree, 0)))
        if not names:
            raise InputError("it names no column.")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        why = "Write == to compare." if re.search(r"(?<![=!<>])=(?!=)", text) else _EXAMPLE
        raise InputError(f"{flag} {text[:80]!r} is not an expression. {why}") from None
    except InputError as error:
        raise InputError(f"{flag} {text[:80]!r}: {error} {_EXAMPLE}") from None
    return Expression(ast.unparse(tree), names, tree)


def _name(node: ast.expr) -> str | None:
    """Return the column that a node such as ``trigger`` or ``header.trigger`` names."""
    if isinstance(node, ast.Attribute) and (parent := _name(node.value)):
        return f"{parent}.{node.attr}"
    return node.id.strip("`") if isinstance(node, ast.Name) else None


def _checked_names(node: ast.expr, depth: int) -> list[str]:
    """Return the columns under a node, and refuse anything that is not in the language."""
    if depth > _MOST_DEPTH:
        raise InputError("it is nested too deeply.")
    if name := _name(node):
        return [name]
    match node:
        case ast.Constant(value=int() | float()):
            parts = []
        case ast.BoolOp(values=parts):
            pass
        case ast.UnaryOp(operand=part) | ast.Call(ast.Name(id="abs"), [part], []):
            parts = [part]
        case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC | _BITS:
            parts = [left, right]
        case ast.Compare(left, [ast.Is() | ast.IsNot()], [ast.Constant(value=None)]):
            parts = [left]
        case ast.Compare(
            left, [ast.In() | ast.NotIn()], [ast.List(items) | ast.Tuple(items) | ast.Set(items)]
        ) if items:
            parts = [part for item in items for part in _compared(left, item)]
        case ast.Compare(left, ops, others) if all(type(op) in _COMPARISONS for op in ops):
            if any(isinstance(o, ast.BinOp) and type(o.op) in _BITS for o in others[:-1]):
                raise InputError("& and | bind more tightly than a comparison. Use and, or or.")
            pairs = zip([left, *others], others, strict=False)
            parts = [part for pair in pairs for part in _compared(*pair)]
        case _:
            raise InputError(f"{ast.unparse(node)[:40]} cannot be used here.")
    return [name for part in parts for name in _checked_names(part, depth + 1)]


def _is_quoted(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _compared(left: ast.expr, right: ast.expr) -> list[ast.expr]:
    """Return the sides of a comparison, without text that is compared with a column."""
    if _is_quoted(left) and _name(right):
        return [right]
    return [left] if _is_quoted(right) and _name(left) else [left, right]


class _Values(NamedTuple):
    """Numbers or truths, for each row or one for all, and which of them are missing."""

    values: Any
    missing: Any = np.False_


def _truth(node: ast.expr, columns: Mapping[str, pa.Array]) -> _Values:
    found = _evaluate(node, columns)
    return _Values(np.not_equal(found.values, 0), found.missing)


def _negated(found: _Values) -> _Values:
    return _Values(~found.values, found.missing)


def _any(parts: list[_Values]) -> _Values:
    """One part that is true decides, whatever is missing from the others."""
    true = functools.reduce(operator.or_, (part.values & ~part.missing for part in parts))
    return _Values(true, functools.reduce(operator.or_, (part.missing for part in parts)) & ~true)


def _all(parts: list[_Values]) -> _Values:
    return _negated(_any([_negated(part) for part in parts]))


def _evaluate(node: ast.expr, columns: Mapping[str, pa.Array]) -> _Values:
    if name := _name(node):
        return _numbers(columns[name], name)
    match node:
        case ast.Constant(value):
            return _Values(value)
        case ast.BoolOp(op, parts):
            return (_all if isinstance(op, ast.And) else _any)([_truth(p, columns) for p in parts])
        case ast.UnaryOp(ast.Not(), part):
            return _negated(_truth(part, columns))
        case ast.UnaryOp(op, part):
            values, missing = _evaluate(part, columns)
            if isinstance(op, ast.Invert):
                return _Values(~_whole(values, part), missing)
            return _Values(values * (-1 if isinstance(op, ast.USub) else 1), missing)
        case ast.Call(args=[part]):
            values, missing = _evaluate(part, columns)
            return _Values(abs(values), missing)
        case ast.BinOp():
            return _calculate(node, columns)
        case ast.Compare(left, [ast.Is() | ast.IsNot() as op], _):
            return _Values(_is_missing(left, columns) == isinstance(op, ast.Is))
        case ast.Compare(left, [ast.In() | ast.NotIn() as op], [items]):
            listed = getattr(items, "elts", ())
            found = _any([_compare(left, ast.Eq(), item, columns) for item in listed])
            return found if isinstance(op, ast.In) else _negated(found)
    assert isinstance(node, ast.Compare)
    steps = zip([node.left, *node.comparators], node.ops, node.comparators, strict=False)
    return _all([_compare(*step, columns) for step in steps])


def _calculate(node: ast.BinOp, columns: Mapping[str, pa.Array]) -> _Values:
    left, right = _evaluate(node.left, columns), _evaluate(node.right, columns)
    first, second, missing = left.values, right.values, left.missing | right.missing
    if (kind := type(node.op)) in _BITS:
        first, second = _whole(first, node.left), _whole(second, node.right)
        if kind in (ast.BitAnd, ast.BitOr) and np.result_type(first, second) == np.bool_:
            both = [_Values(first, left.missing), _Values(second, right.missing)]
            return _all(both) if kind is ast.BitAnd else _any(both)
        if kind in (ast.LShift, ast.RShift) and np.any((second < 0) | (second > 63)):
            raise InputError(f"in {ast.unparse(node)}, the shift must be 0 to 63 bits.")
        return _Values(_BITS[kind](first, second), missing)
    if kind in (ast.Div, ast.FloorDiv, ast.Mod):  # A division by zero has no value.
        missing, second = missing | (second == 0), second + (second == 0)
    return _Values(_ARITHMETIC[kind](first * 1, second * 1), missing)  # True counts as 1.


def _whole(values: Any, node: ast.expr) -> Any:
    """Return values for work on their bits. pandas stores integers with gaps as floats."""
    if np.asarray(values).dtype.kind != "f":
        return np.bool_(values) if isinstance(values, bool) else values
    if np.any((values != np.rint(values)) | (np.abs(values) > 2**53)):
        raise InputError(f"{ast.unparse(node)} is not a whole number, so it has no bits to test.")
    return np.asarray(values).astype(np.int64)


def _compare(
    left: ast.expr, op: ast.cmpop, right: ast.expr, columns: Mapping[str, pa.Array]
) -> _Values:
    compare = _COMPARISONS[type(op)]
    if not (_is_quoted(left) or _is_quoted(right)):
        first, second = _evaluate(left, columns), _evaluate(right, columns)
        return _Values(
            np.asarray(compare(first.values, second.values)), first.missing | second.missing
        )
    named, quoted = (right, left) if _is_quoted(left) else (left, right)
    name, text = _name(named) or "", ast.literal_eval(quoted)
    column = plain(columns[name])
    if types.is_null(column.type):
        return _Values(np.False_, np.True_)
    if is_text(column.type) and compare in (operator.eq, operator.ne):
        column = compute().utf8_trim_whitespace(column)
        same = truth(compute().equal(column, text))
        return _Values(same if compare is operator.eq else ~same, _is_missing(named, columns))
    if not (is_text(column.type) or types.is_temporal(column.type)):
        raise InputError(f"the column {name} holds numbers, so it cannot be {text[:40]!r}.")
    times, then = _numbers(timestamps(column).cast(pa.int64()), name), timestamps(pa.array([text]))
    sides = (times.values, view(then.cast(pa.int64())))
    return _Values(compare(*(sides if named is left else sides[::-1])), times.missing)


def _is_missing(node: ast.expr, columns: Mapping[str, pa.Array]) -> Any:
    column = plain(columns[name]) if (name := _name(node)) else None
    if column is not None and is_text(column.type):
        return ~truth(compute().not_equal(compute().utf8_trim_whitespace(column), ""))
    if column is not None and types.is_temporal(column.type):
        return truth(column.is_null())
    return _evaluate(node, columns).missing


def _numbers(column: pa.Array, name: str) -> _Values:
    """Return a column as numbers or truths. Whole numbers stay exact, from text too."""
    column = plain(column)
    if is_text(column.type):
        text = compute().utf8_trim_whitespace(column)
        text = compute().if_else(compute().equal(text, ""), None, text)
        for kind in (pa.bool_(), pa.int64(), pa.uint64()):
            with contextlib.suppress(pa.ArrowInvalid):
                column = cast_all(text, kind)
                break
    if types.is_boolean(column.type):
        return _Values(truth(column), truth(column.is_null()))
    column = numeric(column, name)
    values, null = view(column), nulls(column)
    missing = np.False_ if null is None else null
    if values.dtype.kind == "f":
        missing = missing | np.isnan(values)
    if missing.any():
        values = np.where(missing, 0, values)
    if values.dtype.kind != "f" and values.max(initial=0) < 2**63:
        values = values.astype(np.int64)  # A difference of unsigned numbers would wrap around.
    return _Values(values, missing)
