"""Arithmetic on whole rows of tables, for the kernels of the pulse model.

A table is a C-contiguous matrix of doubles whose width is a multiple of eight, as `new_table` makes
it. Each operation is a short loop over blocks of eight, which the processor takes at once, and is
written out where it is called. So one compilation serves every record length. No bounds are
checked.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ..compiled.jit import compiled

_BLOCK, _INDEX, _FLAGS = ir.VectorType(ir.DoubleType(), 8), ir.IntType(64), ("reassoc", "contract")
_ZERO = ir.Constant(_BLOCK, None)


@compiled
def new_table(rows: int, columns: int) -> np.ndarray:
    """Return a table of at least this width, whose blocks lie on cache lines. It is not cleared."""
    width = (columns + 7) // 8 * 8
    room = np.empty(rows * width + 8)
    start = -np.int64(room.ctypes.data) % 64 // 8
    return room[start : start + rows * width].reshape((rows, width))


class _Rows:
    """Writes the code of one operation, whose first argument is a table."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder, self.arguments = builder, arguments
        self._tables = {
            at: context.make_array(kind)(context, builder, arguments[at])
            for at, kind in enumerate(signature.args)
            if isinstance(kind, types.Array)
        }
        self.width, self.at = builder.extract_value(self._tables[0].shape, 1), _INDEX(0)

    def address(self, table: int, below: int = 0) -> Any:
        """Point at the current block of a table's row. The row is the argument after the table."""
        b, row = self.builder, self.builder.add(self.arguments[table + 1], _INDEX(below))
        offset = b.add(b.mul(row, self.width), self.at)
        return b.bitcast(b.gep(self._tables[table].data, [offset]), _BLOCK.as_pointer())

    def read(self, table: int, below: int = 0) -> Any:
        return self.builder.load(self.address(table, below), align=8)

    def write(self, block: Any) -> None:
        self.builder.store(block, self.address(0), 8)

    def times(self, number: Any, block: Any) -> Any:
        one = self.builder.insert_element(_ZERO, number, _INDEX(0))
        every = self.builder.shuffle_vector(
            one, one, ir.Constant(ir.VectorType(ir.IntType(32), 8), None)
        )
        return self.builder.fmul(every, block, flags=_FLAGS)

    def plus(self, one: Any, other: Any) -> Any:
        return self.builder.fadd(one, other, flags=_FLAGS)

    def each_block(self, body: Callable[[], Any]) -> None:
        """Loop at least once. Unrolled, the loop would be slower for a single block."""
        b = self.builder
        before, loop, after = b.block, b.append_basic_block(), b.append_basic_block()
        b.branch(loop)
        b.position_at_end(loop)
        self.at = b.phi(_INDEX)
        self.at.add_incoming(_INDEX(0), before)
        body()
        following = b.add(self.at, _INDEX(8))
        self.at.add_incoming(following, loop)
        back = b.cbranch(b.icmp_signed("<", following, self.width), loop, after)
        hint = b.module.add_metadata(["llvm.loop.unroll.disable"])
        itself = ir.MDValue(b.module, [], name=str(len(b.module.metadata)))
        itself.operands = (itself, hint)  # LLVM names a loop by a node that holds itself.
        back.set_metadata("llvm.loop", itself)
        b.position_at_end(after)


def _writing(value: Callable[[_Rows], Any]) -> Callable[..., Any]:
    def build(context: Any, *given: Any) -> Any:
        rows = _Rows(context, *given)
        rows.each_block(lambda: rows.write(value(rows)))
        return context.get_dummy_value()

    return build


@intrinsic
def _clear(_: Any, out: Any, i: Any) -> Any:
    return types.void(out, types.int64), _writing(lambda r: r.times(ir.DoubleType()(0), _ZERO))


@intrinsic
def _assign(_: Any, out: Any, i: Any, factor: Any, other: Any, j: Any) -> Any:
    signature = types.void(out, types.int64, types.float64, other, types.int64)
    return signature, _writing(lambda r: r.times(r.arguments[2], r.read(3)))


@intrinsic
def _add(_: Any, out: Any, i: Any, factor: Any, other: Any, j: Any) -> Any:
    signature = types.void(out, types.int64, types.float64, other, types.int64)
    return signature, _writing(lambda r: r.plus(r.read(0), r.times(r.arguments[2], r.read(3))))


@intrinsic
def _blend(_: Any, out: Any, i: Any, other: Any, j: Any, weights: Any) -> Any:
    def value(r: _Rows) -> Any:
        a, b, c, d = (
            r.times(r.builder.extract_value(r.arguments[4], q), r.read(2, q)) for q in range(4)
        )
        return r.plus(r.plus(a, b), r.plus(c, d))

    four = types.UniTuple(types.float64, 4)
    return types.void(out, types.int64, other, types.int64, four), _writing(value)


@intrinsic
def _dot(_: Any, one: Any, i: Any, other: Any, j: Any) -> Any:
    def build(*given: Any) -> Any:
        r = _Rows(*given)
        b, total = r.builder, cgutils.alloca_once(r.builder, _BLOCK)
        b.store(_ZERO, total)
        r.each_block(
            lambda: b.store(
                r.plus(b.load(total), b.fmul(r.read(0), r.read(2), flags=_FLAGS)), total
            )
        )
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _BLOCK])
        reduce = cgutils.get_or_insert_function(b.module, kind, "llvm.vector.reduce.fadd.v8f64")
        return b.call(reduce, [ir.DoubleType()(-0.0), b.load(total)], fastmath=_FLAGS)

    return types.float64(one, types.int64, other, types.int64), build


#: ``clear(out, i)``: out[i] = 0. In each of the others, both tables must be equally wide.
clear: Any = _clear
#: ``assign(out, i, factor, other, j)``: out[i] = factor·other[j]; ``add`` adds that.
assign: Any = _assign
add: Any = _add
#: ``blend(out, i, other, j, weights)``: out[i] = the weighted sum of other[j : j + 4].
blend: Any = _blend
#: ``dot(one, i, other, j)``: one[i]·other[j].
dot: Any = _dot
