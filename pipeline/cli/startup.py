"""Loading Beam and numba, which is most of the time of a small job."""

import functools
import gc
import logging
from importlib import import_module


@functools.cache
def load_engine() -> None:
    """Import what a pipeline needs, without the garbage collector searching it again and again."""
    # Beam reports on import that it lacks a client for BigQuery, which ofcal never uses.
    logging.getLogger().addFilter(lambda record: "apitools not found" not in str(record.msg))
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
