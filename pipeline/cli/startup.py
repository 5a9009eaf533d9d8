"""Loading Beam and numba, which is most of the time of a small job."""

import functools
import gc
from importlib import import_module


@functools.cache
def load_engine() -> None:
    """Import what a pipeline needs, without the garbage collector searching it again and again."""
    gc.disable()
    try:
        import_module("..passes", __package__)
        import_module("apache_beam.runners.portability.fn_api_runner")
        # numba would import every installed extension, such as Awkward's. Our kernels use none.
        vars(import_module("numba.core.entrypoints"))["_already_initialized"] = True
        import_module("numba.core.registry").cpu_target.target_context.refresh()
        gc.freeze()
    finally:
        gc.enable()
