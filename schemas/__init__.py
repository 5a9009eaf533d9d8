"""Reading and validating users' files, and the stored formats. No Beam.

The names are imported on first use, so that ``ofcal --help`` does not wait for Arrow.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, OfcalError

if TYPE_CHECKING:
    from .conditions.table import conditions_from_table, read_conditions
    from .storage.publish import result_file

__all__ = ["InputError", "OfcalError", "conditions_from_table", "read_conditions", "result_file"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = ".storage.publish" if name == "result_file" else ".conditions.table"
    return getattr(import_module(home, __name__), name)
