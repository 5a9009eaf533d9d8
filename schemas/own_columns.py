"""The columns that ofcal writes beside the key, shape and noise. See docs/reference/formats.md.

This one table says how each is read back from any format, when it is sliced by ``--samples``, and
when it goes out of date. A column that is not listed is the user's, and is only carried along.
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


def _columns(life: Life, **names: str) -> dict[str, Column]:
    return {n: Column(Kind[kind.upper()], life) for kind in names for n in names[kind].split()}


OWN = {
    **_columns(
        Life.CONTEXT,
        text="made_with_fit made_with_polarity made_with_model made_with_samples record_problem",
        number="made_with_saturation made_with_period record_saturation record_mirror",
        count="record_length record_polarity",
        list="record_edges record_shifts record_filter",
    ),
    **_columns(
        Life.PREDICTION,
        number="threshold_unit",
        list="record_pulse pulse_times pulse_values"
        " first_shape first_ofc_a first_ofc_b first_ofc_c",
        records="sample_times",
    ),
    **_columns(
        Life.NOISE,
        number="noise_records pileup_noise pileup_kurtosis pileup_reach pileup_amplitude",
        list="record_quiet",
        records="mean_record pileup_occupancy quiet_record random_records",
        matrix="quiet_covariance electronic_covariance",
    ),
    **_columns(
        Life.LEARNED,
        text="terms",
        number="template_excess template_events",
        list="template template_terms template_knots template_nonlinear template_modes"
        " template_amplitudes template_arrivals template_typical template_q2",
        records="template_slope template_pulses",
    ),
    **_columns(
        Life.RESULT,
        text="status reason suggested_model",
        count="n_events n_selected n_used ndf",
        number="time_offset time_offset_error amplitude_noise q2_mean_before q2_mean_after q2_cut"
        " q2_tail amplitude_scale amplitude_scale_error lambda_applied",
        flag="derivative_corrected chi2_restored amplitude_dependent far_from_prediction"
        " spread_in_time",
        list="psi psi_error psi_error_noise ofc_a ofc_b ofc_c raw_ofc_a raw_ofc_b raw_ofc_c",
    ),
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
