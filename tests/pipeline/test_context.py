"""Constants carry the options that they were made with, in every format and to every command."""

from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from support import Simulated, column, table_of

from ofcal.filtering import Settings
from ofcal.pipeline.cli import run
from ofcal.schemas import InputError, conditions_from_table, read_conditions
from ofcal.transforms.procedures.prepare import prepare

MADE_WITH = "--polarity negative --samples 2:7 --fit pedestal --saturation 500"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Constants of negative pulses in samples 2 to 6 of nine. The last of three cells is dead."""
    home, sim = tmp_path_factory.mktemp("context"), Simulated(3, 600)
    pulses = np.where(sim.cell[:, None] == 2, 3000, 4000 - sim.samples).clip(500)
    records = np.pad(pulses, ((0, 0), (2, 2)), constant_values=3000).astype(np.int16)
    pq.write_table(table_of(cell_id=sim.cell, samples=records), home / "events.parquet")
    pq.write_table(table_of(cell_id=sim.cell, samples=records[:, 2:7]), home / "cut.parquet")
    pq.write_table(sim.conditions(pedestal=np.full(3, 3000.0)), home / "c.parquet")
    job = f"calibrate {home}/events.parquet --conditions {home}/c.parquet -o {home}/r {MADE_WITH}"
    assert run(job.split()) == 0
    for name in ("k.csv", "k.root"):
        assert run(["export", str(home / "r"), "-o", str(home / name)]) == 0
    stripped = pq.read_table(home / "r/constants.parquet").replace_schema_metadata()
    pq.write_table(stripped, home / "stripped.parquet")
    return home, sim


def command(capsys, words):
    capsys.readouterr()
    return run(words.split()), " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(
    ("constants", "events"),
    [(name, "events") for name in ("r", "k.csv", "k.root", "stripped.parquet")] + [("r", "cut")],
)
def test_reconstruct_needs_no_option(made, constants, events, tmp_path, capsys):
    home, sim = made
    job = f"reconstruct {home}/{events}.parquet --conditions {home}/{constants} -o {tmp_path}/out"
    status, said = command(capsys, job)
    assert (status, "made with" in said) == (0, False)
    out, true = pq.read_table(tmp_path / "out"), sim.truth.amplitude
    fate, working = column(out, "status"), sim.cell < 2
    assert set(fate[~working]) == {"bad_channel"}
    assert set(fate[working & (true > 2600)]) == {"saturated"}
    good = working & (true < 2400)
    assert_allclose(column(out, "amplitude")[good], true[good], rtol=0.02, atol=35)
    assert "pedestal" in out.column_names


def test_calibrate_and_ofc_take_the_options_over_and_hand_them_on(made, tmp_path, capsys):
    home, _ = made
    assert command(capsys, f"ofc --conditions {home}/k.csv -o {tmp_path}/o.parquet")[0] == 0
    job = f"calibrate {home}/events.parquet --conditions {tmp_path}/o.parquet -o {tmp_path}/r"
    assert command(capsys, job)[0] == 0
    first, second = (pq.read_table(folder / "r/constants.parquet") for folder in (home, tmp_path))
    context = [name for name in first.column_names if name.startswith("made_with_")]
    assert second.select(context).to_pylist() == first.select(context).to_pylist()
    assert_allclose(column(second, "shape"), column(first, "shape"), atol=1e-4)
    assert column(pq.read_table(tmp_path / "o.parquet"), "status")[2] == "bad_channel"


@pytest.mark.parametrize("verb", ["reconstruct", "calibrate", "noise"])
@pytest.mark.parametrize(
    ("flag", "status"), [("--polarity positive", 2), ("--samples 3:8", 2), ("--saturation 400", 0)]
)
def test_a_flag_that_differs_is_refused_or_warned_of(made, verb, flag, status, tmp_path, capsys):
    home, _ = made
    job = f"{verb} {home}/events.parquet --conditions {home}/k.csv -o {tmp_path}/out {flag}"
    found, said = command(capsys, job)
    assert found == status
    assert f"k.csv was made with {flag.split()[0]}" in said
    assert (tmp_path / "out").exists() == (status == 0)


def test_the_same_flags_again_raise_nothing(made, tmp_path, capsys):
    home, _ = made
    job = f"reconstruct {home}/events.parquet --conditions {home}/r -o {tmp_path}/o {MADE_WITH}"
    status, said = command(capsys, job)
    assert (status, "made with" in said) == (0, False)


def test_settings_left_at_their_defaults_give_way(made):
    constants = read_conditions([str(made[0] / "r")])
    _, settings = prepare(constants, Settings())
    assert (settings.polarity, settings.fit, settings.saturation) == ("negative", "pedestal", 500)
    with pytest.raises(InputError, match="turn every amplitude over"):
        prepare(constants, Settings(polarity="positive"))


def test_constants_of_version_1_give_their_options():
    constants = read_conditions([str(Path(__file__).with_name("version_1") / "result")])
    with pytest.raises(InputError, match="made with --polarity positive"):
        prepare(constants, Settings(polarity="negative"))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["positive", "negative"], "Apply such constants apart"),
        (["up", "up"], "made_with_polarity"),
    ],
)
def test_a_context_that_makes_no_sense_is_refused(values, message):
    table = Simulated(2, 1).conditions(made_with_polarity=values)
    with pytest.raises(InputError, match=message):
        prepare(conditions_from_table(table), Settings())
