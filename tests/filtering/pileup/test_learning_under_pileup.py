"""Shapes learned through pile-up, against the simulation's truth."""

import csv
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from support import calibrate, column, measure_noise, rms
from support.trains import (
    BIPOLAR,
    PEDESTAL,
    TIMES,
    UNIPOLAR,
    events_of,
    measured,
    records_of,
    shapes_of,
)

from ofcal.filtering import optimal_filter
from ofcal.filtering.pileup.learning import supported_part
from ofcal.schemas.errors import InputError

CELLS, EVENTS, WIDER = 4, 10_000, 1.02


def errors_of(pulse, result, conditions):
    """The errors of the input shapes and the learned ones, on the amplitude scale of the input."""
    given, slope, noise = (column(conditions, n) for n in ("shape", "derivative", "covariance"))
    true = pulse.at(np.zeros(1))
    true = true / optimal_filter(given, noise.reshape(-1, 7, 7), slope).amplitude(true)[:, None]
    return given - true, column(result, "shape") - true


@pytest.mark.parametrize("options", [{}, {"one_pass": True}], ids=["default", "one pass"])
@pytest.mark.parametrize(("pulse", "occupancy"), [(UNIPOLAR, 0.1), (BIPOLAR, 0.5)])
def test_the_shape_is_learned_without_bias(pulse, occupancy, options):
    conditions = measured(pulse, occupancy, EVENTS, WIDER, CELLS)
    events = events_of(records_of(pulse, occupancy, CELLS * EVENTS, (10, 400))[0], CELLS)
    result = calibrate(events, conditions, **options)
    before, after = errors_of(pulse, result, conditions)
    assert rms(after) < 0.3 * rms(before)
    assert rms(after / column(result, "psi_error")) < 1.6
    assert set(column(result, "status")) == {"ok"}
    assert column(result, "chi2_restored").all()
    assert not column(result, "amplitude_dependent").any()
    assert not result.warnings


def test_gross_outliers_are_still_rejected():
    conditions = measured(UNIPOLAR, 0.1, EVENTS, WIDER, CELLS)
    records = records_of(UNIPOLAR, 0.1, CELLS * EVENTS, (10, 400))[0]
    records[::101, 5] += 1024  # A stuck bit.
    result = calibrate(events_of(records, CELLS), conditions)
    before, after = errors_of(UNIPOLAR, result, conditions)
    assert rms(after) < 0.3 * rms(before)


def test_a_correction_that_pileup_hides_is_not_applied():
    conditions = measured(UNIPOLAR, 0.5, 3000, 1.001, CELLS)
    result = calibrate(events_of(records_of(UNIPOLAR, 0.5, CELLS * 500)[0], CELLS), conditions)
    assert_allclose(column(result, "shape"), column(conditions, "shape"), atol=1e-12)
    assert any("4 of 4 cells with pile-up keep their input" in text for text in result.warnings)


def test_only_what_stands_out_of_a_correction_is_kept():
    covariance = np.diag([0, 1e-6, 1e-6, 1e2])[None]
    kept = supported_part(np.array([[0, 0.1, -0.1, 5]]), covariance, 1)
    assert_allclose(kept, [[0, 0.1, -0.1, 0]], atol=0.01)
    assert not supported_part(np.array([[0, 1e-3, -1e-3, 5]]), covariance, 1).any()


def test_triggers_show_the_train_and_clean_records_none():
    table = measured(UNIPOLAR, 0.1)
    assert column(table, "pileup_occupancy").mean() == pytest.approx(0.1, rel=0.25)
    assert column(table, "pileup_amplitude")[0] == pytest.approx(20, rel=0.25)
    middle = column(table, "quiet_record")[0, 3], column(table, "quiet_covariance")[0, 24]
    assert_allclose(middle, [PEDESTAL, 1], atol=0.4)
    assert "pileup_kurtosis" not in measured(UNIPOLAR, 0.0, 200, 1.0, 200).column_names
    quiet = np.rint(np.random.default_rng(0).normal(100.3, 0.3, (3000, 7)))
    assert "pileup_kurtosis" not in measure_noise(events_of(quiet), refine=0).table.column_names


def test_stated_pileup_needs_its_mean():
    conditions = measured(UNIPOLAR, 0.1, EVENTS, WIDER, CELLS)
    stated = conditions.select(["cell_id", "shape", "derivative", "covariance", "pedestal"])
    stated = stated.append_column("pileup_noise", pa.array([8.7] * CELLS))
    events = events_of(records_of(UNIPOLAR, 0.1, CELLS * EVENTS, (10, 400))[0], CELLS)
    with pytest.raises(InputError, match="random triggers"):
        calibrate(events, stated)
    result = calibrate(events, stated.append_column("mean_record", conditions["mean_record"]))
    before, after = errors_of(UNIPOLAR, result, conditions)
    assert rms(after) < 0.3 * rms(before)


def test_from_a_pulse_table_to_amplitudes_by_the_commands(ofcal):
    np.savetxt("pulse.txt", np.c_[TIMES, BIPOLAR(TIMES / WIDER)])
    pq.write_table(events_of(records_of(BIPOLAR, 0.2, 8000, None, 1)[0]), "triggers.parquet")
    records, true = records_of(BIPOLAR, 0.2, 8000, (10, 400))
    Path("events").mkdir()
    ofcal("conditions pulse.txt --n-samples 7 -o shapes.parquet")
    printed = ofcal("noise triggers.parquet --conditions shapes.parquet --refine 0 -o c.parquet")
    assert "warning" not in printed
    for number, part in enumerate(np.split(records, 2)):
        pq.write_table(events_of(part), f"events/{number}.parquet")
        ofcal("calibrate events --conditions c.parquet --state state -o result --overwrite")
    tables = (pq.read_table(name) for name in ("result/constants.parquet", "c.parquet"))
    before, after = errors_of(BIPOLAR, *tables)
    assert rms(after) < 0.3 * rms(before)

    ofcal("export result -o constants.csv")
    assert "warning" not in ofcal(
        "reconstruct events --conditions constants.csv --multi-pulse -o r"
    )
    found = pq.read_table("r", page_checksum_verification=True)
    amplitude = column(found, "amplitude")
    assert np.std(amplitude - true * (amplitude @ true) / (true @ true)) < 3
    assert pa.types.is_integer(found["ndf"].type)

    part = Path("r/part-000000.parquet")
    stored = bytearray(part.read_bytes())
    stored[pq.read_metadata(part).row_group(0).column(1).data_page_offset + 1000] ^= 1
    part.write_bytes(stored)
    with pytest.raises(OSError, match="checksum"):
        pq.read_table(part, page_checksum_verification=True)


def test_exported_ofcs_and_their_offset_give_the_amplitudes_of_reconstruct(ofcal):
    records = records_of(UNIPOLAR, 0.3, 300)[0]
    pq.write_table(events_of(records), "events.parquet")
    triggers = records_of(UNIPOLAR, 0.3, 1000, (0, 1e-9), seed=1)[0]  # Their own crossing is empty.
    pq.write_table(events_of(triggers), "triggers.parquet")
    pq.write_table(shapes_of(UNIPOLAR), "shapes.parquet")
    ofcal("noise triggers.parquet --conditions shapes.parquet --refine 0 -o c.parquet")
    ofcal("ofc --conditions c.parquet -o ofcs.parquet")
    assert "amplitude_offset" in ofcal("export ofcs.parquet -o ofcs.csv")
    ofcal("reconstruct events.parquet --conditions ofcs.csv -o found")
    row = next(csv.DictReader(Path("ofcs.csv").read_text().splitlines()))
    by_hand = (records - float(row["pedestal"])) @ [float(row[f"ofc_a_{i}"]) for i in range(7)]
    offset = float(row["amplitude_offset"])
    assert abs(offset) > 1
    assert_allclose(by_hand - offset, column(pq.read_table("found"), "amplitude"), atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"one_pass": True}], ids=["default", "one pass"])
def test_a_change_of_luminosity_is_named_and_not_learned_as_the_shape(options):
    conditions = measured(UNIPOLAR, 0.1, EVENTS, WIDER, CELLS)
    events = events_of(records_of(UNIPOLAR, 0.05, CELLS * EVENTS, (10, 200))[0], CELLS)
    result = calibrate(events, conditions, **options)
    pulls = errors_of(UNIPOLAR, result, conditions)[1] / column(result, "psi_error")
    assert rms(pulls) < 1.6
    assert all("pileup_changed" in names for names in column(result, "findings"))
    assert any("random triggers" in text for text in result.warnings)
