"""How the kernels are compiled and cached.

numba builds into a kernel the constants and the kernels that it takes from other modules, but
notices a change only in the kernel's own file. So the name of each cache here holds a checksum of
the project's modules that the kernel's module imports, directly or through others.
"""

import inspect
import re
import sys
import zlib
from collections.abc import Callable
from functools import cache
from importlib.util import resolve_name
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
}
# Parsing the modules whole would add 50 ms to the start of every command.
_IMPORT = re.compile(r"^import (\S+)", re.MULTILINE)
_FROM_IMPORT = re.compile(r"^from (\S+) import (\([^)]*\)|.+)", re.MULTILINE)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a kernel on first use, cache it on disk, and let it release the GIL."""
    return _jit(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile one step of a kernel, to be written out in its callers."""
    return _jit(function, forceinline=True)


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    function.__qualname__ += f"_{_checksum_of_imports(function.__module__):x}"
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # No folder is writable, as on some batch workers.
        return numba.njit(**_OPTIONS, **options)(function)


@cache
def _checksum_of_imports(module: str) -> int:
    found: set[str] = set()
    waiting = [module]
    while waiting:
        new = _imports(waiting.pop()) - found
        found |= new
        waiting += new
    sources = (inspect.getsource(sys.modules[name]) for name in sorted(found))
    return zlib.crc32("".join(sources).encode())


@cache
def _imports(module: str) -> frozenset[str]:
    """Return the modules of its own project that a module imports at its top level."""
    source, package = inspect.getsource(sys.modules[module]), sys.modules[module].__package__
    names = set(_IMPORT.findall(source))
    for relative, listed in _FROM_IMPORT.findall(source):
        origin = resolve_name(relative, package)
        for name in re.findall(r"\w+", listed):  # Each is a module, or something in the origin.
            names.add(f"{origin}.{name}" if f"{origin}.{name}" in sys.modules else origin)
    project = module.partition(".")[0]
    return frozenset(n for n in names if n.partition(".")[0] == project and n in sys.modules)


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


@intrinsic
def _borrowed(_: Any, kind: Any) -> Any:
    def without_owner(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, types.Array):
            owner = context.data_model_manager[kind].get_field_position("meminfo")
            return builder.insert_value(value, ir.Constant(value.type.elements[owner], None), owner)
        for i, member in enumerate(getattr(kind, "types", ())):
            item = without_owner(context, builder, member, builder.extract_value(value, i))
            value = builder.insert_value(value, item, i)
        return value

    return kind(kind), lambda context, builder, _, given: without_owner(
        context, builder, kind, *given
    )


#: ``borrowed(arguments)``: the same arrays, in tuples of any depth, as views that own nothing.
#: numba then counts no references to them, which costs more than most steps of a kernel do. It is
#: only for a kernel's arguments, which its caller keeps alive.
borrowed: Any = _borrowed
