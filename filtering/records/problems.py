"""Why a cell cannot be set up."""

from enum import Enum


class Problem(Enum):
    """The values are the reasons in the constants."""

    NO_PULSES = "no pulses: dead, or not illuminated"
    CONSTANT = "no pulses: the samples never change"
    NO_QUIET_SAMPLES = "no quiet samples before the pulse: give records without pulses with --noise"
    ALL_SATURATED = (
        "every pulse is saturated: lower the gain, or correct the rail with --saturation"
    )
    NO_FIT = "the records fit no pulse and noise: look at them with ofcal inspect"
