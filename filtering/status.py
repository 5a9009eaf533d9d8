"""What can become of a cell, and the words for it in the results."""

from __future__ import annotations

from enum import IntEnum, auto

import numpy as np

from .ofc import PROBLEMS

STATUSES = ("ok", "too_few_events", "pooled", "bad_channel", "no_conditions", "bad_conditions")


class Outcome(IntEnum):
    OK = 0
    SCALED_TO_PEAK = auto()
    UNSETTLED = auto()
    NOT_ONLY_NOISE = auto()
    MOVED = auto()
    NOT_IN_FORCE = auto()
    POOLED = auto()
    TOO_FEW = auto()
    NO_PULSES = auto()
    INVERTED = auto()
    MOSTLY_NOISE = auto()
    UNSUPPORTED = auto()
    NO_FILTER = auto()
    MASKED = auto()
    DEAD = auto()
    STUCK = auto()
    NOISY = auto()
    NO_CONDITIONS = auto()
    BAD_CONDITIONS = auto()
    BAD_COVARIANCE = auto()
    BAD_SHAPE = auto()
    BAD_DERIVATIVE = auto()


_WORDS = {
    Outcome.OK: ("ok", ""),
    Outcome.SCALED_TO_PEAK: ("ok", "the flat filter cannot see this pulse: scaled to a peak of 1"),
    Outcome.UNSETTLED: ("ok", "outlier rejection had not settled after the last --refine pass"),
    Outcome.NOT_ONLY_NOISE: ("ok", "the records seem to hold pulses, or a pattern, beside noise"),
    Outcome.MOVED: (
        "ok",
        "moved too far from the constants in force: learned from drawn pulses alone",
    ),
    Outcome.NOT_IN_FORCE: (
        "ok",
        "no constants were in force for this cell: learned from drawn pulses alone",
    ),
    Outcome.POOLED: ("pooled", "too few events: corrected with the help of the cell's group"),
    Outcome.TOO_FEW: ("too_few_events", "fewer usable events than --min-events"),
    Outcome.NO_PULSES: ("too_few_events", "no pulse above threshold: dead, or not illuminated"),
    Outcome.INVERTED: (
        "too_few_events",
        "inverted: the pulses are on the wrong side of the pedestal for this polarity",
    ),
    Outcome.UNSUPPORTED: ("too_few_events", "the data do not support a correction"),
    Outcome.MOSTLY_NOISE: ("too_few_events", "the selected events are mostly noise, or not finite"),
    Outcome.NO_FILTER: ("too_few_events", "the learned shape gives no filter for this fit"),
    Outcome.MASKED: ("bad_channel", "marked bad in the conditions"),
    Outcome.DEAD: ("bad_channel", "dead: the samples never change and show no signal"),
    Outcome.STUCK: ("bad_channel", "stuck: the samples never change within a record"),
    Outcome.NOISY: ("bad_channel", "noisy: over three times the stated noise, unlike other cells"),
    Outcome.NO_CONDITIONS: ("no_conditions", "no row of the conditions serves this cell"),
    Outcome.BAD_CONDITIONS: ("bad_conditions", "the conditions are unusable"),
    Outcome.BAD_COVARIANCE: ("bad_conditions", PROBLEMS[1]),
    Outcome.BAD_SHAPE: ("bad_conditions", PROBLEMS[2]),
    Outcome.BAD_DERIVATIVE: ("bad_conditions", PROBLEMS[3]),
}

#: The status and the reason of each `Outcome`, to be indexed by an array of them.
STATUS_OF, REASON_OF = (np.array([_WORDS[o][i] for o in Outcome], object) for i in (0, 1))


def is_corrected(outcome: np.ndarray) -> np.ndarray:
    return outcome <= Outcome.POOLED


def is_excluded(outcome: np.ndarray) -> np.ndarray:
    """Whether the cell itself, or its conditions, are at fault."""
    return outcome >= Outcome.MASKED


def with_filter_problems(outcome: np.ndarray, problem: np.ndarray) -> np.ndarray:
    """Return the outcomes, with those that are still OK marked by their `Filter.problem`."""
    found = (outcome == Outcome.OK) & (problem > 0)
    return np.where(found, Outcome.BAD_CONDITIONS + problem, outcome).astype(np.int8)
