"""What the compiled kernels need from numba and LLVM."""

import zlib
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

# numba notices a change only in a kernel's own file, so these go into the name of its cache.
_HOME, _SHARED = files(str(__package__)), ("simd.py", "jit.py", "kernels.py", "tiles.py")
_STAMP = zlib.crc32(b"".join(_HOME.joinpath(name).read_bytes() for name in _SHARED))


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, cache on disk and release the GIL.

    Sums may be reordered and fused, but NaN and infinity keep their meaning.
    """
    function.__qualname__ += f"_{_STAMP:x}"
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, as on some batch workers.
        return numba.njit(**options)(function)


def length(n: int) -> tuple[int, ...]:
    """Return a tuple of n items, which makes n a compile-time constant: one kernel for each n."""
    return (0,) * n


def frozen(array: np.ndarray) -> np.ndarray:
    """Give numba one array type, C-contiguous and read-only, so that it compiles once."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@intrinsic
def _prefetch(_: Any, table: Any, row: Any, items: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, byte_pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte_pointer, word, word, word])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [byte_pointer], kind)
        array = context.make_array(table)(context, builder, arguments[0])
        offset = builder.mul(arguments[1], builder.extract_value(array.strides, 0))
        start = builder.gep(builder.bitcast(array.data, byte_pointer), [offset])
        index = arguments[2].type
        size = builder.mul(arguments[2], index(table.dtype.bitwidth // 8))
        size = builder.select(builder.icmp_signed(">", size, index(512)), index(512), size)
        with cgutils.for_range_slice(builder, index(0), size, index(64)) as (at, _count):
            builder.call(hint, [builder.gep(start, [at]), word(0), word(3), word(1)])
        last = builder.gep(start, [builder.sub(size, index(1))])
        builder.call(hint, [last, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(table, types.int64, types.int64), build


#: ``prefetch(table, row, items)``: start loading the first items of a row. Never faults.
prefetch: Any = _prefetch
