"""The mathematics of Optimal Filtering. No Beam, no I/O."""

from .ofc import Filter, corrected_shape, noise_covariance, optimal_filter, pileup_covariance
from .settings import Settings

__all__ = [
    "Filter",
    "Settings",
    "corrected_shape",
    "noise_covariance",
    "optimal_filter",
    "pileup_covariance",
]
