"""An event that its constants cannot vouch for does not pass, and its status says why."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from support import rms
from support.trains import PEDESTAL, UNIPOLAR, model_of, reconstruct, shapes_of, with_columns

from ofcal.filtering import Settings
from ofcal.filtering.template.stored import as_columns
from ofcal.schemas import conditions_from_table
from ofcal.transforms.procedures.passing import hints

NOISE = np.random.default_rng(0).normal(size=(2000, 7))


def records(amplitude, time=0.0):
    amplitude, time = np.broadcast_arrays(amplitude, time)
    return PEDESTAL + amplitude[:, None] * UNIPOLAR.at(time) + NOISE[: len(time)]


def warned(found):
    conditions = conditions_from_table(shapes_of(UNIPOLAR))
    return " ".join(hints(conditions, found["counts"], Settings()))


@pytest.mark.parametrize("multi_pulse", [False, True])
@pytest.mark.parametrize("modelled", [False, True])
def test_sound_events_have_no_status_and_no_warning(multi_pulse, modelled):
    table = with_columns(shapes_of(UNIPOLAR), **as_columns(model_of(UNIPOLAR)) if modelled else {})
    found = reconstruct(records(np.geomspace(0.01, 3000, 2000)), table, multi_pulse)
    assert set(found["status"]) == {"ok"}
    assert found["passed"].mean() > 0.995
    assert not warned(found)


@pytest.mark.parametrize("multi_pulse", [False, True])
def test_only_amplitudes_that_the_constants_vouch_for_pass(multi_pulse):
    true = np.linspace(50, 1000, 200)
    broken = with_columns(shapes_of(UNIPOLAR), findings=["broken_response"])
    found = reconstruct(records(true), with_columns(broken, vouched_high=[500.0]), multi_pulse)
    assert ((found["status"] == "not_vouched") == (found["amplitude"] > 500)).all()
    assert not found["passed"][true > 505].any()
    assert found["passed"][true < 495].mean() > 0.97
    assert rms(found["amplitude"] - true) < 1.5
    assert "not_vouched" in warned(found)
    assert set(reconstruct(records(true), broken, multi_pulse)["status"]) == {"not_vouched"}


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"findings": ["too_narrow"]}, "in doubt"),
        ({"status": ["too_few_events"]}, "too few events"),
        ({"held_back": ["in_doubt"]}, "ofcal history"),
    ],
)
def test_events_of_doubtful_cells_pass_with_a_warning(columns, words):
    found = reconstruct(records([100.0] * 9), with_columns(shapes_of(UNIPOLAR), **columns), False)
    assert found["passed"].all()
    assert words in warned(found)


def test_a_loosened_cut_lets_no_pulse_pass_that_a_fixed_shape_reads_too_low():
    judged = {"q2_cut": [1e9], "ndf": [5], "chi2_restored": pa.array([False])}
    table, time = with_columns(shapes_of(UNIPOLAR), **judged), np.linspace(-20, 20, 200)
    found = reconstruct(records(1000.0, time), table, False)
    loss = 1 - found["amplitude"] / 1000
    assert set(found["status"][loss > 0.035]) == {"out_of_time"}
    assert (found["passed"] == (found["status"] == "ok")).all()
    assert found["passed"][loss < 0.01].all()


def test_a_model_does_not_vouch_for_what_it_cannot_know():
    model = replace(
        model_of(UNIPOLAR),
        terms=np.array([[True, True, False]]),
        amplitudes=np.array([[50.0, 500, 1000]]),
    )
    columns = as_columns(model)
    events = records([900.0, 1400, 1600, 900], [0, 0, 0, 60.0])
    found = reconstruct(events, with_columns(shapes_of(UNIPOLAR), **columns), False)
    assert found["status"].tolist() == ["ok", "ok", "too_high", "out_of_time"]
    assert found["passed"].tolist() == [True, True, False, False]


@pytest.mark.parametrize("multi_pulse", [False, True])
def test_empty_records_read_zero_and_are_marked(multi_pulse):
    table = with_columns(shapes_of(UNIPOLAR), **as_columns(model_of(UNIPOLAR)))
    true = np.where(np.arange(2000) < 200, 20.0, 0)
    found = reconstruct(records(true, 10.0), table, multi_pulse)
    assert abs(found["amplitude"][true == 0].mean()) < 0.06  # Three errors; a free time gives 0.7.
    assert found["p_value"][true == 0].mean() == pytest.approx(0.5, abs=0.02)
    assert (found["empty"] == (true == 0)).mean() > 0.998
    assert found["amplitude"][true > 0].mean() == pytest.approx(20, abs=0.2)
