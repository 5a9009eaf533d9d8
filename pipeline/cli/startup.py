"""Loading Beam and numba, which is most of the time of a small job."""

import ctypes
import functools
import gc
import sys
import warnings
from contextlib import suppress
from importlib import import_module
from importlib.abc import MetaPathFinder

#: Beam, Arrow and numba import these if they are installed, and do without them otherwise. Their
#: parts that ofcal uses need none of them, and they would add a third to the time of loading.
_UNUSED = ("pandas", "apache_beam.io.gcp.bigquery", "awkward")


class _Absent(MetaPathFinder):
    """Makes the `_UNUSED` modules look as if they were not installed."""

    def find_spec(self, fullname: str, *_: object) -> None:  # type: ignore[override]
        if fullname in _UNUSED:
            raise ModuleNotFoundError(f"{fullname} is left out to start sooner", name=fullname)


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
    sys.meta_path.insert(0, absent := _Absent())
    try:
        import_module("..running.passes", __package__)
        import_module("apache_beam.runners.portability.fn_api_runner")
        import_module("pyarrow").array([0])  # Arrow looks for pandas here, and only once.
        with warnings.catch_warnings(action="ignore"):  # That awkward's extension is not loaded.
            import_module("numba.core.entrypoints").init_all()
        gc.freeze()
    finally:
        sys.meta_path.remove(absent)
        gc.enable()
