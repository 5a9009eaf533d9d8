"""Short vectors for the kernels, held in the processor's vector registers.

LLVM unrolls a loop over a few samples but does not vectorise it, so the kernels say what they mean
with these. A vector is of doubles, and has ``+``, ``-``, ``*``, ``/`` and ``<=`` (which gives
1 or 0) with another or with a number. No bounds are checked.

This is the project's only layer of vector code. It writes LLVM's instructions through interfaces
that numba may change, which is why pyproject.toml bounds numba and llvmlite from above.
"""

import operator
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_DOUBLE, _WORD = ir.DoubleType(), ir.IntType(32)
_FLAGS = ("reassoc", "contract")


class Lanes(types.Type):
    """numba's type of a vector."""

    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Lanes({count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(_DOUBLE, kind.count))


def _address(context: Any, builder: Any, table: Any, arguments: Any, count: int) -> Any:
    """Point at `count` items of a table, given the table, the row and the first column."""
    if (table.ndim, table.layout) != (2, "C"):
        raise TypeError(f"expected a C-contiguous matrix, not {table}")
    array = context.make_array(table)(context, builder, arguments[0])
    offset = builder.mul(arguments[1], builder.extract_value(array.shape, 1))
    start = builder.gep(array.data, [builder.add(offset, arguments[2])])
    kind = ir.VectorType(context.get_data_type(table.dtype), count)
    return builder.bitcast(start, kind.as_pointer())


def _shuffled(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """Pick lanes of a vector. Those past its end are zero."""
    mask = ir.Constant(ir.VectorType(_WORD, len(lanes)), lanes)
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), mask)


def _as_doubles(builder: Any, vector: Any, dtype: Any) -> Any:
    if isinstance(dtype, types.Integer):
        convert = builder.uitofp if dtype in types.unsigned_domain else builder.sitofp
    else:
        convert = builder.fpext
    return convert(vector, ir.VectorType(_DOUBLE, vector.type.count))


@intrinsic
def _load(_: Any, table: Any, row: Any, start: Any, size: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = builder.load(_address(context, builder, table, arguments, len(size)), align=1)
        return _as_doubles(builder, vector, table.dtype)

    return Lanes(len(size))(table, types.int64, types.int64, size), build


@intrinsic
def _pick(_: Any, values: Any, places: Any, start: Any, offset: Any, size: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, index = (
            builder.gep(context.make_array(kind)(context, builder, array).data, [first])
            for kind, array, first in ((values, *arguments[0:4:3]), (places, *arguments[1:3]))
        )
        vector = ir.Constant(ir.VectorType(context.get_data_type(values.dtype), len(size)), None)
        for lane in map(_WORD, range(len(size))):
            value = builder.load(builder.gep(source, [builder.load(builder.gep(index, [lane]))]))
            vector = builder.insert_element(vector, value, lane)
        return _as_doubles(builder, vector, values.dtype)

    return Lanes(len(size))(values, places, types.int64, types.int64, size), build


@intrinsic
def _store(_: Any, table: Any, row: Any, start: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _address(context, builder, table, arguments, vector.count), 1)
        return context.get_dummy_value()

    return types.void(table, types.int64, types.int64, vector), build


@intrinsic
def _add_to(_: Any, table: Any, row: Any, start: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        at = _address(context, builder, table, arguments, vector.count)
        builder.store(builder.fadd(builder.load(at, align=1), arguments[3], flags=_FLAGS), at, 1)
        return context.get_dummy_value()

    return types.void(table, types.int64, types.int64, vector), build


@intrinsic
def _total(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE, arguments[0].type])
        name = f"llvm.vector.reduce.fadd.v{vector.count}f64"
        add = cgutils.get_or_insert_function(builder.module, kind, name)
        return builder.call(add, [_DOUBLE(-0.0), arguments[0]], fastmath=_FLAGS)

    return types.float64(vector), build


@intrinsic
def _constant(_: Any, number: Any, size: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(builder, arguments[0], len(size))

    return Lanes(len(size))(types.float64, size), build


@intrinsic
def _where(_: Any, mask: Any, one: Any, other: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero = ir.Constant(arguments[0].type, None)
        return builder.select(builder.fcmp_ordered("!=", arguments[0], zero), *arguments[1:])

    return one(mask, one, other), build


@intrinsic
def _minimum(_: Any, one: Any, other: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments), *arguments)

    return one(one, other), build


def _function(name: str) -> Any:
    def typed(_: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind = ir.FunctionType(arguments[0].type, [arguments[0].type])
            full = f"llvm.{name}.v{vector.count}f64"
            function = cgutils.get_or_insert_function(builder.module, kind, full)
            return builder.call(function, arguments)

        return vector(vector), build

    return intrinsic(typed)


@intrinsic
def _bits(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = builder.bitcast(arguments[0], ir.VectorType(ir.IntType(64), vector.count))
        return builder.sitofp(words, arguments[0].type)

    return vector(vector), build


def _apply(builder: Any, instruction: str, left: Any, right: Any) -> Any:
    if instruction == "<=":
        one, zero = (ir.Constant(left.type, [value] * left.type.count) for value in (1.0, 0.0))
        return builder.select(builder.fcmp_ordered("<=", left, right), one, zero)
    return getattr(builder, instruction)(left, right, flags=_FLAGS)


def _define(symbol: Any, instruction: str) -> None:
    @type_callable(symbol)
    def _(_context: Any) -> Any:
        return lambda left, right: next((k for k in (left, right) if isinstance(k, Lanes)), None)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count = signature.return_type.count
        both = (_spread(builder, a, count) if a.type == _DOUBLE else a for a in arguments)
        return _apply(builder, instruction, *both)

    for kinds in ((Lanes, Lanes), (Lanes, types.float64), (types.float64, Lanes)):
        lower_builtin(symbol, *kinds)(build)


def _spread(builder: Any, number: Any, count: int) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(_DOUBLE, 1), None), number, _WORD(0))
    return _shuffled(builder, one, [0] * count)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
_define(operator.le, "<=")

#: ``load(table, row, start, length(n))``: n items of a row, as doubles.
load: Any = _load
#: ``pick(values, places, start, offset, length(n))``: ``values[places[start:start + n] + offset]``.
pick: Any = _pick
#: ``store(table, row, start, vector)`` and ``add_to(...)``, for a table of doubles.
store: Any = _store
add_to: Any = _add_to
#: ``constant(number, length(n))``: n times the number.
constant: Any = _constant
#: The sum of a vector's lanes.
total: Any = _total
#: Lane by lane: ``where(mask, one, other)``; the lower of two vectors, or the second if either is
#: NaN; the square root; the whole part; and the bits of a double, read as an integer.
where: Any = _where
minimum: Any = _minimum
sqrt: Any = _function("sqrt")
floor: Any = _function("floor")
bits: Any = _bits
