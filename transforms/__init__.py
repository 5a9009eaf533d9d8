"""Beam transforms, for use in any pipeline. See docs/reference/python.md."""

from .calibrate import Calibrate
from .procedures.calibration import Calibration
from .read import ReadEvents

__all__ = ["Calibrate", "Calibration", "ReadEvents"]
