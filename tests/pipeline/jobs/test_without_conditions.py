"""``ofcal calibrate`` without conditions, ``ofcal inspect``, and what uses their constants."""

import csv
import json
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import column, public_data
from support.recorded import Digitiser, calibrate_files, write_records

from ofcal.pipeline.cli import run
from ofcal.pipeline.inputs import Inputs
from ofcal.pipeline.recorded import draw
from ofcal.schemas import conditions_from_table
from ofcal.schemas.errors import InputError
from ofcal.schemas.events.batch import ReadOptions
from ofcal.transforms.procedures.front_end import front_end_of, raw_weights

UP = Digitiser(length=200, onset=80, rails=(0, 3400))
DOWN = Digitiser(length=200, onset=60, sign=-1, pedestal=1400, fall=12)
CELLS = (UP, DOWN, replace(UP, rise=4, rails=(0, 65535)), replace(UP, occupancy=0))


def ofcal(*words):
    return run([str(word) for word in words])


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A folder with events of four cells and their result, and the truth of each cell."""
    folder = tmp_path_factory.mktemp("recorded")
    truth = [cell.records(300, seed) for seed, cell in enumerate(CELLS)]
    events = write_records(folder / "events.parquet", *(records for records, *_ in truth))
    assert ofcal("calibrate", events, "-o", folder / "result") == 0
    return folder, truth


def test_the_constants_record_each_cells_set_up(made):
    constants = pq.read_table(made[0] / "result" / "constants.parquet")
    assert constants["status"].to_pylist() == ["ok", "ok", "ok", "pooled"]
    assert constants["n_selected"][3].as_py() == 0
    assert constants["record_polarity"].to_pylist()[:3] == [1, -1, 1]
    assert constants["record_saturation"].to_pylist()[:3] == [3400, 0, None]
    manifest = json.loads((made[0] / "result" / "manifest.json").read_text())
    assert (manifest["options"]["model"], manifest["setup"]["time_unit"]) == ("auto", "samples")
    assert not any("unusable" in warning for warning in manifest["warnings"])


def test_reconstruct_needs_no_option(made):
    folder, truth = made
    given = ("--conditions", folder / "result" / "constants.parquet", "-o", folder / "out")
    assert ofcal("reconstruct", folder / "events.parquet", *given) == 0
    table = pq.read_table(folder / "out")
    for cell, (records, heights, late) in enumerate(truth[:3]):
        own = table.slice(300 * cell, 300)
        clipped = np.isin(records, CELLS[cell].rails).any(axis=1)
        assert np.array_equal(column(own, "status") == "saturated", clipped)
        assert column(own, "amplitude")[~clipped] == pytest.approx(heights[~clipped], rel=0.03)
        assert np.std((column(own, "time") - late)[~clipped]) < 0.05
        assert np.median(column(own, "pedestal")) == pytest.approx(CELLS[cell].pedestal, abs=0.5)


def test_exported_ofcs_give_heights_on_the_raw_samples(made):
    constants = pq.read_table(made[0] / "result" / "constants.parquet")
    weights = raw_weights(conditions_from_table(constants), column(constants, "ofc_a"))
    for cell, detector in enumerate(CELLS[:3]):
        pulses = detector.sign * 500 * detector.pulse(np.arange(-2, 3)[:, None] / 4)
        assert (pulses @ weights[cell]).max() == pytest.approx(500, rel=0.02)


def test_damaged_bins_are_refused(made):
    constants = pq.read_table(made[0] / "result" / "constants.parquet")
    place = constants.column_names.index("record_shifts")
    for table in (
        constants.drop_columns("record_filter"),
        constants.set_column(place, "record_shifts", [[[-500.0, 5.0]] * 4]),
    ):
        with pytest.raises(InputError, match="record_"):
            front_end_of(conditions_from_table(table))


def test_a_state_keeps_the_set_up_of_its_first_run(made, tmp_path, capsys):
    records = made[1][0][0]
    (tmp_path / "in").mkdir()
    command = ("calibrate", tmp_path / "in", "-o", tmp_path / "out", "--state", tmp_path / "state")
    seen = []
    assert ofcal(*command) == 0
    for number, part in enumerate((records[:150], records[150:])):
        write_records(tmp_path / "in" / f"{number}.parquet", part)
        assert ofcal(*command) == 0
        seen += pq.read_table(tmp_path / "out" / "constants.parquet").to_pylist()
    assert [row["n_events"] for row in seen] == [150, 300]
    assert seen[0]["record_edges"] == seen[1]["record_edges"]
    assert ofcal(*command, "--bins", 16) == 2
    assert "new --state" in capsys.readouterr().err


def test_the_draw_is_bounded_and_ignores_order_and_split(tmp_path, monkeypatch):
    monkeypatch.setattr(draw, "CELL_SAMPLES", 0)
    monkeypatch.setattr(draw, "_WAITING_SAMPLES", 1000)
    cells = [replace(UP, length=7, onset=1).records(600, seed)[0] for seed in range(2)]
    whole = [write_records(tmp_path / "all.parquet", *cells)]
    parts = [
        write_records(tmp_path / f"{i}.parquet", *(c[i::3][::-1] for c in cells)) for i in range(3)
    ]
    found = []
    for paths in (whole, parts):
        inputs = Inputs(paths, options=ReadOptions(whole=True))
        found.append(draw.draw(inputs.plan(inputs.files(), None), 2))
    assert found[1].counts.tolist() == [600, 600]
    for cell, records in enumerate(cells):
        assert len(found[0].records[cell]) == draw.FEWEST
        assert np.array_equal(found[0].records[cell], found[1].records[cell])
        kept = np.concatenate([found[1].records[cell], found[1].extremes[cell]])
        assert (kept.min(), kept.max()) == (records.min(), records.max())


def test_few_quiet_samples_and_odd_noise_are_warned_of(made, tmp_path, capsys):
    short = Digitiser(length=7, onset=1.3, rise=1.5, fall=1, jitter=0.1).records(300)[0]
    events = write_records(tmp_path / "long.parquet", made[1][0][0])
    for white, words in (4, None), (40, "over three times"), (0.5, "less than a third"):
        noise = replace(UP, occupancy=0, white=white).records(50)[0]
        assert (
            ofcal("inspect", events, "--noise", write_records(tmp_path / "n.parquet", noise)) == 0
        )
        said = capsys.readouterr().err
        assert words in said if words else not said
    assert ofcal("inspect", write_records(tmp_path / "short.parquet", short)) == 0
    assert "--noise" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("detector", "remedy"),
    [(replace(UP, onset=-2, jitter=0.2), "--noise FILES"), (CELLS[3], "no pulses")],
)
def test_it_says_what_to_give(detector, remedy, tmp_path):
    with pytest.raises(InputError, match=remedy):
        calibrate_files([write_records(tmp_path / "e.parquet", detector.records(100)[0])])


@pytest.mark.parametrize(
    "option",
    [("--pulse-window", "150:300"), ("--quiet-samples", "x"), ("--bins", 99), ("--max-shift", -1)],
)
def test_a_bad_option_is_named(made, option, capsys):
    assert ofcal("inspect", made[0] / "events.parquet", *option) == 2
    assert option[0] in capsys.readouterr().err


def test_inspect_lists_and_draws(made, tmp_path, capsys):
    assert ofcal("inspect", made[0] / "events.parquet", "-o", tmp_path / "look.svg") == 0
    said = capsys.readouterr().out
    assert all(words in said for words in ("Channels: 4", "1,200 of 200", "negative", "kind 1"))
    assert "Noise spectrum" in (tmp_path / "look.svg").read_text()


def test_the_noise_channel_of_compass_has_no_pulses():
    result = calibrate_files([str(public_data("legend") / "compass_test_data.BIN")], min_events=20)
    assert column(result, "status")[0] == "ok"
    assert column(result, "reason")[1].startswith("no pulses")


def test_nists_line_is_about_as_narrow_as_in_its_own_software(tmp_path):
    folder = public_data("nist_tes")
    pulses, noise = folder / "regress_chan1.ljh", folder / "regress_noise_chan1.ljh"
    assert ofcal("calibrate", pulses, "--noise", noise, "-o", tmp_path / "r") == 0
    given = ("--conditions", tmp_path / "r" / "constants.parquet", "-o", tmp_path / "out")
    assert ofcal("reconstruct", pulses, *given) == 0
    rows = csv.DictReader((folder / "mass_amplitudes.csv").read_text().splitlines())
    line = column(pq.read_table(tmp_path / "out"), "amplitude")[[r["in_line"] == "1" for r in rows]]
    assert line.std() / np.median(line) < 13.4e-4


def test_records_that_hold_only_a_large_tail_do_not_change_the_heights(tmp_path):
    rng, samples = np.random.default_rng(0), np.arange(100.0)
    heights, early = 60 + rng.exponential(500, 1200), rng.random(1200) < 0.15
    start = np.where(early, rng.uniform(-4, 0, 1200), rng.uniform(59.5, 60.5, 1200))
    since = np.maximum(samples - np.append(start, 60)[:, None], 0)
    pulses = (1 - np.exp(-since / 2)) ** 2 * np.exp(-since / 11)
    signal = heights[:, None] * pulses[:-1] / pulses[-1].max()
    records = np.rint(rng.normal(2000 + signal, 3)).astype(np.uint16)
    events = write_records(tmp_path / "e.parquet", records)
    assert ofcal("calibrate", events, "-o", tmp_path / "r") == 0
    assert ofcal("reconstruct", events, "--conditions", tmp_path / "r", "-o", tmp_path / "o") == 0
    found = column(pq.read_table(tmp_path / "o"), "amplitude")
    assert np.median((found / heights)[~early]) == pytest.approx(1, abs=0.01)
