"""Results for people: the notebook API, the HTML page and the figures. No Beam, no numba."""

from .drawn_records import DrawnRecords
from .pulse_model import PulseModel
from .result import Cell, Result, load_result

__all__ = ["Cell", "DrawnRecords", "PulseModel", "Result", "load_result"]
