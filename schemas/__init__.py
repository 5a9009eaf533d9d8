"""Reading and validating users' files, and the stored formats. No Beam.

The names are imported on first use, so that ``ofcal --help`` does not wait for Arrow.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, OfcalError

if TYPE_CHECKING:
    from .conditions.table import conditions_from_table, read_conditions
    from .events.records import Records, record_reader
    from .events.sources import EventSource
    from .storage.publish import result_file

__all__ = [
    "EventSource",
    "InputError",
    "OfcalError",
    "Records",
    "conditions_from_table",
    "read_conditions",
    "record_reader",
    "result_file",
]

_HOMES = {
    "EventSource": ".events.sources",
    "Records": ".events.records",
    "conditions_from_table": ".conditions.table",
    "read_conditions": ".conditions.table",
    "record_reader": ".events.records",
    "result_file": ".storage.publish",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name], __name__), name)
