"""Loading Beam and numba, which is most of the time of a small job."""

import ctypes
import functools
import gc
import sys
from contextlib import suppress
from importlib import import_module


class _HideUnused:
    """Beam, Arrow and numba import these if they can, for features that no job uses."""

    def find_spec(self, name: str, path: object, target: object = None, /) -> None:
        if name in ("pandas", "scipy.linalg"):
            raise ModuleNotFoundError(name=name)


def _reuse_memory() -> None:
    """Stop glibc from giving each batch's arrays back to the system and faulting them in again."""
    trim_threshold, mmap_threshold = -1, -3  # From malloc.h.
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").mallopt(trim_threshold, 32 << 20)
        ctypes.CDLL("libc.so.6").mallopt(mmap_threshold, 6 << 20)


@functools.cache
def load_engine() -> None:
    """Import what a pipeline needs, without the garbage collector searching it again and again."""
    _reuse_memory()
    gc.disable()
    sys.meta_path.insert(0, hider := _HideUnused())
    try:
        import_module("..passes", __package__)
        import_module("apache_beam.runners.portability.fn_api_runner")
        # numba would import every installed extension, such as Awkward's. Our kernels use none.
        vars(import_module("numba.core.entrypoints"))["_already_initialized"] = True
        import_module("numba.core.registry").cpu_target.target_context.refresh()
        import_module("pyarrow").array([0])  # Arrow looks for pandas once, at its first array.
        gc.freeze()
    finally:
        sys.meta_path.remove(hider)
        gc.enable()
