"""``export --phases`` against pulses that are known between their samples."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import column, public_data
from support.report import ofcal

from ofcal.schemas import read_conditions

TIMES = 25.0 * np.arange(-3, 4)


def pulse(time):
    x = np.maximum(time + 52, 0) / 52
    return x**3 * np.exp(3 * (1 - x))


@pytest.fixture
def tabulated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    time = np.arange(-150, 300, 0.5)
    np.savetxt("pulse.txt", np.column_stack([time, pulse(time)]))
    words = "conditions pulse.txt --n-samples 7 --sigma 2 -o c.parquet"
    assert ofcal(*words.split()) == 0


@pytest.mark.parametrize("file", ["grid.csv", "grid.root"])
def test_each_phase_measures_a_pulse_of_that_phase(tabulated, capsys, file):
    assert ofcal("export", "c.parquet", "-o", file, "--phases=-12:12:1.5") == 0
    assert "warning" not in capsys.readouterr().err
    grid, phases = read_conditions(file), np.arange(-12, 12.1, 1.5)
    assert grid.keys.columns()["phase"].to_pylist() == phases.tolist()
    truth = pulse(TIMES + phases[:, None])
    assert np.vecdot(grid.numbers("ofc_a"), truth) == pytest.approx(1, abs=5e-4)
    late = pulse(TIMES + phases[:, None] - 0.5)
    assert np.vecdot(grid.numbers("ofc_b"), late) == pytest.approx(0.5, abs=0.02)
    assert ofcal("export", file, "-o", "again.csv", "--phases", "0,1") == 2
    assert "several phases" in capsys.readouterr().err


def test_a_pulse_known_only_at_its_samples_gives_a_warning(tabulated, capsys):
    bare = pq.read_table("c.parquet").select(["shape", "derivative", "sigma"])
    pq.write_table(bare, "bare.parquet")
    assert ofcal("export", "bare.parquet", "-o", "grid.csv", "--phases", "0,5") == 0
    assert "rest on interpolation" in capsys.readouterr().err
    assert read_conditions("grid.csv").shape[0] == pytest.approx(column(bare, "shape")[0])


def test_the_grid_agrees_with_atlas_tables(tmp_path, monkeypatch):
    tile = public_data("atlas_tile")
    monkeypatch.chdir(tmp_path)
    options = ("--n-samples", 7, "--sigma", 1, "-o", "c.parquet")
    assert ofcal("conditions", tile / "pulsehi_physics.dat", *options) == 0
    assert ofcal("ofc", "--conditions", "c.parquet", "--fit", "time,pedestal", "-o", "o") == 0
    assert ofcal("export", "o", "-o", "grid.csv", "--phases=-25:25:1") == 0
    theirs = np.loadtxt(next(tile.glob("ai_hi*of2*")))
    theirs = theirs[(abs(theirs[:, 0]) <= 25) & (theirs[:, 0] % 1 == 0)]
    assert read_conditions("grid.csv").numbers("ofc_a") == pytest.approx(theirs[:, 1:], abs=0.01)


def test_pile_up_noise_is_recorded_with_the_noise_without_it(tabulated):
    words = "conditions pulse.txt --n-samples 7 --sigma 2 --pileup-noise 3 -o three.parquet"
    assert ofcal(*words.split()) == 0
    assert ofcal("ofc", "--conditions", "three.parquet", "--pileup-noise", 4, "-o", "five") == 0
    for file, level in (("three.parquet", 3), ("five", 5)):
        conditions = read_conditions(file)
        assert conditions.numbers("pileup_noise").tolist() == [level]
        assert np.array_equal(conditions.numbers("electronic_covariance")[0], 4 * np.eye(7).ravel())
        kept = np.interp(TIMES, *(conditions.numbers(f"pulse_{n}")[0] for n in ("times", "values")))
        assert kept == pytest.approx(pulse(TIMES), abs=1e-4)
