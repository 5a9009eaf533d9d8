"""Results for people: the notebook API, the HTML page and the figures. No Beam, no numba."""

from .result import Cell, Result, load_result

__all__ = ["Cell", "Result", "load_result"]
