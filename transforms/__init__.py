"""Beam transforms, for use in any pipeline. See docs/python.md."""

from .calibrate import Calibrate, ReadEvents
from .procedure import Calibration

__all__ = ["Calibrate", "Calibration", "ReadEvents"]
