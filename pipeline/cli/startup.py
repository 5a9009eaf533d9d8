"""Loading Beam and numba, which is most of the time of a small job."""

import ctypes
import functools
import gc
from contextlib import suppress
from importlib import import_module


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
    try:
        import_module("..running.passes", __package__)
        import_module("apache_beam.runners.portability.fn_api_runner")
        gc.freeze()
    finally:
        gc.enable()
