import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import Simulated, column, table_of


def reconstructed(folder="r"):
    return pq.read_table(folder)


def test_reconstruct_equals_least_squares(ofcal, sim):
    pq.write_table(sim.events.append_column("event_id", pa.array(range(6000))), "e.parquet")
    ofcal("reconstruct e.parquet --conditions c.parquet -o r --fit time,pedestal --sum-x2")
    table = reconstructed()
    assert table["event_id"].to_pylist() == list(range(6000))
    for cell in range(4):
        design = np.column_stack(
            [sim.detector.predicted_shape[cell], -sim.detector.derivative[cell], np.ones(5)]
        )
        root, raw = np.linalg.cholesky(sim.covariance[cell]), sim.samples[sim.cell == cell].T
        fitted, q2, *_ = np.linalg.lstsq(np.linalg.solve(root, design), np.linalg.solve(root, raw))
        expected = {
            "amplitude": fitted[0],
            "time": fitted[1] / fitted[0],
            "pedestal": fitted[2],
            "q2": q2,
            "p_value": stats.chi2.sf(q2, 2),
            "sum_x2": ((raw - design @ fitted) ** 2).sum(axis=0),
            "passed": q2 < stats.chi2.isf(1e-3, 2),
        }
        for name, values in expected.items():
            assert_allclose(column(table, name)[sim.cell == cell], values, rtol=1e-7, atol=1e-8)


def test_reconstruct_applies_the_cut_and_rejects_pileup(ofcal, sim):
    ofcal("calibrate e.parquet --conditions c.parquet -o out --efficiency 0.9")
    job = "reconstruct e.parquet --conditions out/constants.parquet -o r --overwrite"
    for option, efficiency in (("", 0.9), ("--efficiency 0.99", 0.99), ("--fit amplitude", 0.999)):
        printed = ofcal(f"{job} {option}")
        passed = column(reconstructed(), "passed")
        assert passed[sim.truth.kind == 0].mean() == pytest.approx(
            efficiency, abs=(1 - efficiency) ** 0.5 / 20
        )
        assert passed[sim.truth.kind == 2].mean() < 0.03
        assert ("made with --fit time" in printed) == ("--fit" in option)


def test_reconstruct_keeps_every_row_with_its_status(ofcal, sim):
    pq.write_table(sim.conditions(bad=sim.ids == 1, sigma=[5, 5, 0, 5]), "c.parquet")
    pulse = [1000.0, 1500, 1700, 1600, 1400]
    samples = [pulse, pulse, pulse, pulse, [1000, 4095, 4095, 1600, 1400], pulse[:4], pulse]
    pq.write_table(pa.table({"cell_id": [0, 1, 2, 9, 3, 3, None], "samples": samples}), "e.parquet")
    ofcal("reconstruct e.parquet --conditions c.parquet -o r --saturation 4095")
    table = reconstructed()
    assert table["status"].to_pylist() == [
        "ok", "bad_channel", "bad_conditions", "no_conditions", "saturated", "wrong_length"
    ]  # fmt: skip
    assert table["amplitude"].is_valid().to_pylist() == [True, False, False, False, True, False]
    assert not column(table, "passed")[1:].any()
    counts = json.loads(Path("r/_manifest.json").read_text())["counts"]
    assert counts.pop("rows_read") == sum(counts.values()) == 7


def test_reconstruct_negative_pulses(ofcal, sim):
    ofcal("reconstruct e.parquet --conditions c.parquet -o up")
    pq.write_table(
        table_of(cell_id=sim.cell, samples=(8000 - sim.samples).astype(np.uint16)), "e.parquet"
    )
    pq.write_table(sim.conditions(pedestal=8000 - sim.detector.pedestal), "c.parquet")
    ofcal("reconstruct e.parquet --conditions c.parquet -o r --polarity negative")
    assert_allclose(
        column(reconstructed(), "amplitude"), column(reconstructed("up"), "amplitude"), atol=1e-9
    )


def test_ofc_gives_the_filters_of_the_conditions(ofcal, sim):
    pq.write_table(sim.conditions(cell_id=[3, 2, 1, None]), "c.parquet")
    ofcal("ofc --conditions c.parquet -o o.parquet")
    table = pq.read_table("o.parquet")
    assert table["cell_id"].to_pylist() == [1, 2, 3, None]
    assert_allclose(column(table, "ofc_b"), sim.predicted_filter().b[[2, 1, 0, 3]])
    assert not {"n_events", "psi"} & set(table.column_names)
    ofcal("ofc --conditions c.parquet -o o.parquet", 2)
    assert "writes Parquet" in ofcal("ofc --conditions c.parquet -o o.csv", 2)
    ofcal("ofc --conditions c.parquet -o flat.parquet --flat")
    assert_allclose(column(pq.read_table("flat.parquet"), "ofc_a").sum(axis=1), 1)


def pulse(time):
    return np.exp(-((time / 30) ** 2) / 2)


def test_conditions_from_a_pulse_serve_every_phase_from_end_to_end(ofcal):
    time = np.arange(-150, 150, 0.05)
    np.savetxt("pulse.dat", np.column_stack([time, pulse(time)]), header="a pulse")
    ofcal(
        "conditions pulse.dat --n-samples 7 --phases -2:2:0.5 --sigma 2 --pedestal 50 -o c.parquet"
    )
    rng = np.random.default_rng(0)
    phase, cell = rng.integers(-4, 5, 9000) / 2, rng.integers(2, size=9000)
    amplitude = rng.uniform(500, 900, (9000, 1))
    samples = (
        50
        + amplitude * pulse(25 * np.arange(-3, 4) + phase[:, None] - 0.3)
        + rng.normal(0, 2, (9000, 7))
    )
    pq.write_table(table_of(cell_id=cell, phase=phase, samples=samples), "e.parquet")
    ofcal("calibrate e.parquet --conditions c.parquet -o out --keep-time")
    table = pq.read_table("out/constants.parquet")
    assert table["phase"].to_pylist() == list(np.arange(-2, 2.5, 0.5)) * 2
    assert_allclose(column(table, "time_offset"), 0.3, atol=0.02)
    ofcal("reconstruct e.parquet --conditions out/constants.parquet -o r")
    assert column(reconstructed(), "time").mean() == pytest.approx(0.3, abs=0.005)
    assert (column(reconstructed(), "amplitude") - amplitude[:, 0]).std() < 1.5
    assert "Set --start" in ofcal("conditions pulse.dat --n-samples 7 --start 900 -o x.parquet", 2)


def test_pileup_noise_added_from_the_shape_is_what_a_noise_run_measures(ofcal):
    time, rng = np.arange(-150, 151, 1.0), np.random.default_rng(0)
    np.savetxt("pulse.dat", np.column_stack([time, pulse(time)]))
    stream = np.convolve(rng.normal(0, 3, 500_012), pulse(time[::25]), "valid")
    samples = (stream + rng.normal(0, 2, len(stream))).reshape(-1, 5)
    pq.write_table(table_of(cell_id=np.zeros(len(samples), int), samples=samples), "n.parquet")
    ofcal("noise n.parquet --refine 0 -o measured.parquet")
    ofcal("conditions pulse.dat --n-samples 5 --sigma 2 --pileup-noise 3 -o whole.parquet")
    ofcal("conditions pulse.dat --n-samples 5 --sigma 2 -o c.parquet")
    ofcal("ofc --conditions c.parquet --pileup-noise 3 -o window.parquet")
    measured, whole, window = (
        column(pq.read_table(f"{n}.parquet"), "covariance") for n in ("measured", "whole", "window")
    )
    assert_allclose(whole, measured, atol=0.3)
    assert_allclose(window, measured, atol=1.3)  # It lacks the tails beyond the five samples.


def test_noise_without_a_phase_serves_shapes_of_every_phase(ofcal):
    sim = Simulated(4, 300, empty=1, spread=0.005)
    pq.write_table(sim.events.filter(sim.cell < 3), "n.parquet")
    shapes = table_of(
        cell_id=[0, 0, 1, 1, 7], phase=[0, 1, 0, 1, 0], shape=np.eye(5), bad=[True] + [False] * 4
    )
    pq.write_table(shapes, "shapes.parquet")
    assert "match no conditions" in ofcal(
        "noise n.parquet --conditions shapes.parquet -o c.parquet"
    )
    table = pq.read_table("c.parquet")
    assert table["cell_id"].to_pylist() == [0, 0, 1, 1, 2, 7]
    assert table["bad"].to_pylist() == [True] + [False] * 5
    assert_allclose(
        column(table, "sigma"), [*sim.detector.sigma[[0, 0, 1, 1, 2]], np.nan], rtol=0.08
    )
    assert "--min-events" in ofcal("noise n.parquet --min-events 500 -o few.parquet", 3)


def test_reconstruct_warns_if_far_fewer_pass_than_in_the_calibration(ofcal, sim):
    ofcal("calibrate e.parquet --conditions c.parquet -o result")
    assert "within the Q² cut" not in ofcal("reconstruct e.parquet --conditions result -o same")
    level = sim.detector.pedestal[sim.cell, None]
    changed = level + (sim.samples - level) * [1, 1, 1, 1.05, 1.1]
    pq.write_table(table_of(cell_id=sim.cell, samples=changed), "changed.parquet")
    assert "within the Q² cut" in ofcal("reconstruct changed.parquet --conditions result -o other")
