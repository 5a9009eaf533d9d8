"""The columns that ofcal writes beside the key, shape and noise.

This one table says what each means, how it is read back from any format, when it is sliced by
``--samples``, and when it goes out of date. The manual's list of columns is made from it. A column
that is not listed is the user's, and is only carried along.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto


class Kind(Enum):
    """What a row holds."""

    NUMBER = auto()
    COUNT = auto()
    FLAG = auto()
    TEXT = auto()
    #: Any number of numbers.
    LIST = auto()
    #: One number for each of the N samples, or several such records end to end.
    RECORDS = auto()
    #: N × N numbers.
    MATRIX = auto()

    @property
    def is_list(self) -> bool:
        return self in (Kind.LIST, Kind.RECORDS, Kind.MATRIX)


class Life(Enum):
    """How long a column stays true."""

    #: It says how the records are read, and every command hands it on.
    CONTEXT = auto()
    #: It came with the predicted shape, and every command hands it on.
    PREDICTION = auto()
    #: It came with the noise, and is handed on until the noise is measured again.
    NOISE = auto()
    #: It was learned with the shape, and is handed on until the next calibration.
    LEARNED = auto()
    #: It describes one job, and is not handed on.
    RESULT = auto()


@dataclass(frozen=True)
class Column:
    kind: Kind
    life: Life
    #: The manual's words for it. Columns that are described together have the same ones.
    meaning: str


# fmt: off
_TABLE = {
    Life.CONTEXT: (
        (Kind.TEXT, "made_with_fit made_with_polarity made_with_model",
            "The options that the constants were made with, the same in every row."),
        (Kind.NUMBER, "made_with_saturation made_with_period", "Likewise."),
        (Kind.TEXT, "made_with_samples",
            "`--samples`, in brackets, since a spreadsheet takes 10:20 for a time of day."),
        (Kind.COUNT, "record_length record_polarity",
            "After a calibration without conditions: the samples L in a record, and +1 or −1."),
        (Kind.NUMBER, "record_saturation", "The rail."),
        (Kind.NUMBER, "record_mirror",
            "The level about which a cell of the rarer polarity is turned over. Its raw pedestal "
            "is twice this, less `pedestal`."),
        (Kind.LIST, "record_edges",
            "N + 1 sample numbers. Value i is the mean of the samples from edge i up to edge i + "
            "1."),
        (Kind.LIST, "record_shifts record_filter",
            "The earliest and latest shift in whole samples, and the filter that finds the shift."),
        (Kind.TEXT, "record_problem", "Why the cell could not be set up."),
        (Kind.NUMBER, "record_undershoot_rail",
            "The level at which a pulse's undershoot is clipped. Such samples count as saturated."),
        (Kind.NUMBER, "record_least_height",
            "A record whose matched filter stays below this height is not aligned, but left at "
            "the cell's usual time."),
        (Kind.LIST, "record_arrivals",
            "The earliest and the latest shift at which the set-up saw pulses."),
    ),
    Life.PREDICTION: (
        (Kind.RECORDS, "sample_times",
            "The time of each value, in the unit of the derivative. Without it they are a period "
            "apart."),
        (Kind.LIST, "pulse_times pulse_values",
            "The finely sampled pulse from `ofcal conditions`, at up to 512 times."),
        (Kind.LIST, "record_pulse",
            "The mean pulse of a calibration without conditions: L values with a peak of 1."),
        (Kind.NUMBER, "threshold_unit",
            "The σ of `--threshold`, where it is not the noise level: the matched filter's noise."),
        (Kind.LIST, "first_shape first_ofc_a first_ofc_b first_ofc_c",
            "The prediction that began a chain of calibrations, and its OFCs. They hold the "
            "amplitude scale."),
        (Kind.TEXT, "record_findings", "The findings of the set-up from whole records."),
        (Kind.NUMBER, "record_offset",
            "How much later the pulse comes in this cell than in the median one, as the set-up "
            "found. `time_offset` includes it."),
        (Kind.NUMBER, "time_jitter",
            "Yours to give: the RMS of the pulses' times, in the unit of the derivative, for "
            "`--multi-pulse` with a fixed shape."),
    ),
    Life.NOISE: (
        (Kind.NUMBER, "noise_records",
            "How many records are behind the pedestal and the covariance; for long records, "
            "how many the quiet samples are worth."),
        (Kind.LIST, "record_quiet",
            "The start and stop of the samples before the pulse, if the noise came from those."),
        (Kind.RECORDS, "mean_record", "The mean of the noise records, in ADC counts."),
        (Kind.NUMBER, "pileup_noise", "The `--pileup-noise` that the covariance includes."),
        (Kind.MATRIX, "electronic_covariance", "The covariance without it."),
        (Kind.NUMBER, "pileup_kurtosis",
            "Only in cells whose random triggers show pile-up: the variance of their Q² over a "
            "χ²'s."),
        (Kind.NUMBER, "pileup_reach", "A Q² that pile-up alone does not reach."),
        (Kind.RECORDS, "pileup_occupancy",
            "For the crossing that peaks at each sample, the chance that it holds a pulse."),
        (Kind.NUMBER, "pileup_amplitude", "The size of those pulses."),
        (Kind.RECORDS, "quiet_record",
            "The mean record without the pulses that the multi-pulse fit takes on."),
        (Kind.MATRIX, "quiet_covariance", "The covariance without them."),
        (Kind.RECORDS, "random_records",
            "Up to 1,024 random triggers, kept if `noise` had no shapes to judge them by."),
    ),
    Life.LEARNED: (
        (Kind.TEXT, "terms", "The terms of the cell's pulse model, as `--model` spells them."),
        (Kind.LIST, "template_terms", "The same as 1 or 0 for arrival, nonlinear and variation."),
        (Kind.LIST, "template_knots",
            "The k knots of the cubic B-splines below. A cell with fewer repeats its last."),
        (Kind.LIST, "template template_nonlinear template_modes",
            "k + 2 coefficients for each curve, end to end: T₀; T₁ and T₂; the modes of Σ."),
        (Kind.NUMBER, "template_excess",
            "κ, the part of Σ that is a multiple of the noise's covariance."),
        (Kind.NUMBER, "template_photon_share",
            "The share of the reference pulse's variation whose variance grows as A, not as A²."),
        (Kind.NUMBER, "template_tails",
            "1/ν of the Student's t that describes how the pulses vary; 0 for a Gaussian."),
        (Kind.LIST, "template_q2_table",
            "Only where Q² is no χ²: 16 times an amplitude and the Q² that 98, 90, 70, 50, 30, 10 "
            "and 0.1% of the good pulses exceed there. The p-values and the cut follow from it."),
        (Kind.RECORDS, "template_slope",
            "The derivative for the time fit of a cell without `arrival`."),
        (Kind.LIST, "template_amplitudes",
            "The lowest, the reference and the highest amplitude. The shape is constant beyond "
            "them."),
        (Kind.LIST, "template_arrivals",
            "The earliest time searched, the earliest and latest seen, and the latest searched."),
        (Kind.LIST, "template_typical",
            "The first decile, the median and the last decile of the arrival time."),
        (Kind.NUMBER, "template_events", "How many events taught the model."),
        (Kind.RECORDS, "template_pulses",
            "12 of the cell's pulses, less the pedestal and made positive."),
        (Kind.LIST, "template_q2", "8 amplitudes, then the median Q² at each over that of a χ²."),
        (Kind.TEXT, "findings", "The names of the cell's findings, separated by commas."),
        (Kind.NUMBER, "vouched_low vouched_high",
            "The amplitudes that may still pass, in a cell whose findings say that some are "
            "wrong. Null is an open end."),
        (Kind.LIST, "template_walk",
            "With `nonlinear` and a time fit but no `arrival`: how the fitted time grows with the"
            " amplitude, and the error of that."),
    ),
    Life.RESULT: (
        (Kind.TEXT, "status reason",
         "What became of the cell, and why. `reason` may be empty, or name a doubt."),
        (Kind.TEXT, "grade",
            "In a store or a window: how good the row's constants are, as `ok`, `pooled`, "
            "`doubted` or `uncorrected`."),
        (Kind.TEXT, "held_back kept_from",
            "In a cell that kept its last good constants: why, and the version or window that "
            "measured them. `status`, `reason`, `n_events` and `n_selected` are the newest job's."),
        (Kind.COUNT, "n_events n_selected n_used",
            "All rows with this key; those above threshold; those that are no outliers either."),
        (Kind.LIST, "psi psi_error psi_error_noise",
            "The correction Ψ, its statistical error, and the noise run's part of that. Zero and "
            "null if there is no correction."),
        (Kind.NUMBER, "peer_share",
            "What a cell of a pool owes to its peers: the share of the variance of its own "
            "estimate that they took away, from 0 to 1."),
        (Kind.FLAG, "unlike_peers",
            "With `--pool`: the cell clearly differs from its peers, and keeps its own estimate."),
        (Kind.NUMBER, "pedestal_shift noise_ratio",
            "With `--noise-select`: the published pedestal less that of the conditions, and the "
            "published σ over theirs. Null if the cell has had too few noise events."),
        (Kind.NUMBER, "lambda_applied", "With `--lambda`: the λ that the shape was scaled by."),
        (Kind.NUMBER, "time_offset time_offset_error",
            "With a time fit: the pulses' mean time under the input shape."),
        (Kind.FLAG, "derivative_corrected",
            "With a time fit: whether the derivative came from the data."),
        (Kind.LIST, "ofc_a ofc_b ofc_c",
            "The OFCs for the amplitude, and for the time and pedestal where fitted. They apply "
            "to sample − pedestal, or to pedestal − sample with `--polarity negative`."),
        (Kind.NUMBER, "amplitude_noise", "The predicted RMS of the amplitude, in ADC counts."),
        (Kind.LIST, "raw_ofc_a raw_ofc_b raw_ofc_c",
            "Only in an export of long records: a weight for each sample as stored."),
        (Kind.COUNT, "ndf", "The degrees of freedom of Q²."),
        (Kind.NUMBER, "q2_mean_before q2_mean_after",
            "The mean Q² of the selected events, outliers included."),
        (Kind.NUMBER, "q2_cut",
            "The Q² below which an event passes. With `no_chi2` it holds at the median amplitude."),
        (Kind.NUMBER, "q2_tail", "The share of the events in the far tail of Q²."),
        (Kind.FLAG, "chi2_restored", "Whether Q² after the correction is a χ²."),
        (Kind.FLAG, "amplitude_dependent far_from_prediction spread_in_time",
            "Whether the shape changes with the amplitude, lies far from the prediction, or "
            "arrives at times too spread for one fixed shape."),
        (Kind.TEXT, "suggested_model", "The terms of `--model` that would help."),
        (Kind.NUMBER, "amplitude_scale amplitude_scale_error",
            "What the first prediction's OFCs read on the published shape, and the noise run's "
            "error on the scale."),
        (Kind.NUMBER, "amplitude_offset",
            "Only in an export of constants with pile-up: what `ofc_a` reads on the mean pile-up,"
            " to be taken off its amplitudes."),
    ),
}
# fmt: on
OWN = {
    name: Column(kind, life, meaning)
    for life, rows in _TABLE.items()
    for kind, names, meaning in rows
    for name in names.split()
}
#: The results that `reconstruct` applies, and that a user may therefore give by hand.
APPLIED = ("ndf", "q2_cut")
#: The columns that have other names in ATLAS's conditions ntuples, and so in a ROOT export.
ATLAS_NAMES = {
    "cell_id": "channelId",
    "gain": "Gain",
    "phase": "Phase",
    "ofc_a": "OFCa",
    "ofc_b": "OFCb",
    "ofc_c": "OFCc",
    "shape": "Shape",
    "derivative": "ShapeDer",
}


def names_of(*lives: Life) -> list[str]:
    """Return the columns that have one of these lives."""
    return [name for name, column in OWN.items() if column.life in lives]
