"""Copies, CoMPASS's folders, files of one channel, and the length of record that counts."""

import dataclasses
import pickle
import shutil

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from support import Simulated
from support.digitisers import compass, pulses
from support.reading import IDS, SAMPLES, assert_standard, gather, read, write

from ofcal.schemas.errors import BadFileError, InputError
from ofcal.schemas.events import copies
from ofcal.schemas.events.batch import ReadOptions
from ofcal.schemas.events.compass_runs import overlap_with_counted, repeated_files
from ofcal.schemas.events.plan import from_arrow, plan, read_extras
from ofcal.schemas.storage.listing import list_files


def test_copies_count_once(tmp_path):
    original = write(tmp_path / "a.parquet", cell_id=IDS, samples=SAMPLES)
    shutil.copy(original, tmp_path / "b.parquet")
    write(tmp_path / "run=2" / "c.parquet", cell_id=IDS, samples=SAMPLES)
    events = read(tmp_path)
    assert_standard(events)
    assert [f"same content as {original}" in why for why in events.plan.skipped.values()] == [
        True
    ] * 2


def test_files_that_differ_are_kept_and_seldom_read_in_full(tmp_path, monkeypatch):
    rows, hashed, digest = pulses(2000), [], copies._digest
    monkeypatch.setattr(copies, "_digest", lambda path: hashed.append(path[-5]) or digest(path))
    np.save(tmp_path / "ch1_a.npy", rows)
    np.save(tmp_path / "ch2_b.npy", rows + 2)
    np.save(tmp_path / "ch1_c.npy", rows + 1)
    rows[500, 3] += 1  # Between the probes.
    np.save(tmp_path / "ch1_d.npy", rows)
    events = read(tmp_path, samples=(0, 5, None))
    assert (len(events.samples), events.plan.skipped, hashed) == (8000, {}, ["a", "d"])


def test_a_compass_run_folder(tmp_path):
    rows = pulses(8)
    for name, kept in [
        ("RAW/DataR_CH0@DT5725_9_run", rows[:6]),
        ("RAW/DataR_CH0@DT5725_9_run_1", rows[6:]),
        ("UNFILTERED/Data_CH0@DT5725_9_run", rows),
        ("FILTERED/DataF_CH0@DT5725_9_run", rows[::2]),
    ]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.BIN").write_bytes(compass(kept, [0] * len(kept)))
    for name in ("RAW/HcompassR_run_1.root", "RAW/CH0@DT5725_9_EspectrumR_run_1.txt3", "run.info"):
        (tmp_path / name).write_text("1\n2\n")
    events = read(tmp_path)
    assert events.samples == rows.tolist()
    assert "and 1 more: not read, since CoMPASS" in events.plan.warnings[0]
    assert read(tmp_path / "FILTERED").samples == rows[::2].tolist()


def test_the_commands_count_a_compass_run_once(ofcal, tmp_path):
    made = Simulated(1, 300)
    pq.write_table(made.conditions(cell_id=[0]), "c.parquet")
    for name, lost in (("RAW/DataR_run", 0), ("FILTERED/DataF_run", 100), ("copy", 0)):
        (path := tmp_path / "run" / f"{name}.BIN").parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(compass(made.samples[lost:].astype(int), [0] * (300 - lost)))
    given = "--conditions c.parquet --workers 1"
    for command in ("calibrate --state s", "reconstruct"):
        assert "CoMPASS saved the same events" in ofcal(f"{command} run {given} -o {command[0]}")
    assert pq.read_table("c/constants.parquet")["n_events"].to_pylist() == [300]
    assert len(pq.read_table("r")) == 300
    assert "has been counted" in ofcal(f"calibrate --state s run/FILTERED {given} -o c", 2)


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ("r/RAW/DataR_run.BIN", "r/FILTERED/DataF_CH3@V1730_5_run.BIN", True),
        ("r/RAW/DataR_run.BIN", "r/RAW/SDataR_run.BIN", True),
        ("r/RAW/DataR_run.BIN", "r/RAW/DataR_run.CSV", True),
        ("r/UNFILTERED/CH0@V1730_5_Data_run.csv", "r/FILTERED/CH0@V1730_5_DataF_run.csv", True),
        ("r/DataR_CH0@V1730_5_run.BIN", "r/Data_CH0@V1730_5_run.BIN", True),
        ("r/DataR_CH0@V1730_5_run_1.BIN", "r/Data_CH0@V1730_5_run_2.BIN", False),
        ("r/RAW/DataR_CH0@V1730_5_run.BIN", "r/FILTERED/DataF_CH1@V1730_5_run.BIN", False),
        ("r/RAW/DataR_run.BIN", "s/FILTERED/DataF_run.BIN", False),
        ("r/RAW/monday.csv", "r/FILTERED/tuesday.csv", False),
    ],
)
def test_which_compass_files_hold_the_same_events(first, second, same):
    assert repeated_files([second, first]) == ({second: first} if same else {})
    assert bool(overlap_with_counted(first, [first, second])) == same


def test_files_of_one_channel_take_their_cell_from_their_name(tmp_path):
    write(tmp_path / "run7_chan3.parquet", samples=SAMPLES, event_id=IDS, energy=[0.5] * 4)
    write(tmp_path / "search2" / "pmt-12" / "a.parquet", samples=SAMPLES)
    (tmp_path / "scope.csv").write_text("sample_0,sample_1,sample_2\n1,2,3\n")
    events = read(tmp_path)
    assert (events.cell_id, events.plan.warnings) == ([3] * 4 + [0] + [12] * 4, [])


@pytest.mark.parametrize(
    ("names", "told"),
    [(("left", "right"), True), (("det1_ch0", "det2_ch0"), True), (("a_ch1", "b_ch1"), False)],
)
def test_channels_are_not_merged_in_silence(tmp_path, names, told):
    for i, name in enumerate(names):
        np.save(tmp_path / name, pulses(seed=i))
    assert ["one channel" in warning for warning in read(tmp_path).plan.warnings] == [True] * told
    assert read(tmp_path, columns=(("cell_id", ""),)).plan.warnings == []


def test_a_column_that_may_tell_channels_apart(tmp_path):
    write(tmp_path / "a.parquet", samples=SAMPLES, detectorNumber=IDS)
    with pytest.raises(BadFileError, match="--column cell_id=detectorNumber"):
        read(tmp_path)
    assert read(tmp_path, columns=(("cell_id", ""),)).cell_id == [0] * 4
    write(tmp_path / "a.parquet", samples=SAMPLES, tube=IDS)
    assert "If one of tube tells channels apart" in read(tmp_path).plan.warnings[0]


@pytest.mark.parametrize("options", [{}, {"n_samples": 7}, {"samples": (0, 7, None)}])
@pytest.mark.parametrize("kind", ["parquet", "csv", "root"])
def test_zero_suppressed_records_do_not_set_the_length(tmp_path, kind, options):
    rows = [[1, 2]] * 30_000 + [list(range(7))] * 3 + [[1, 2]] * 40_000
    if kind == "parquet":
        write(tmp_path / "e", cell_id=[0] * len(rows), samples=rows)
    elif kind == "csv":
        lines = (f"0,{' '.join(map(str, row))},{'x' * 40}\n" for row in rows)
        (tmp_path / "e").write_text("cell_id,samples,note\n" + "".join(lines))
    else:
        samples = ak.unflatten(np.concatenate(rows), [len(row) for row in rows])
        with uproot.recreate(tmp_path / "e") as file:
            file["t"] = {"cell_id": np.zeros(len(rows), int), "samples": samples}
    work = plan(list_files([str(tmp_path)]), ReadOptions(**options))
    assert (work.options.record_length, work.options.n_samples) == (7, 7)
    assert "most records have 2 samples" in work.warnings[0]


class Quarters:
    n_in, n_samples = 100, 4

    def __call__(self, batch):
        return dataclasses.replace(batch, samples=batch.samples.reshape(-1, 4, 25).mean(axis=2))


def test_a_front_end_reduces_long_records(tmp_path):
    rows = pulses(4, 120)
    columns = {"cell_id": IDS, "samples": rows.tolist()}
    write(tmp_path / "a.parquet", **columns)
    with pytest.raises(InputError, match="needs 3 to 64"):
        read(tmp_path)
    assert read(tmp_path, whole=True).samples == rows.tolist()
    with pytest.raises(InputError, match="made from records of 100"):
        read(tmp_path, front_end=Quarters())
    events = read(tmp_path, front_end=Quarters(), samples=(20, None, None))
    assert events.samples == rows[:, 20:].reshape(4, 4, 25).mean(axis=2).tolist()
    options = pickle.loads(pickle.dumps(events.plan.options))
    assert (options.n_samples, options.record_length) == (4, 120)
    assert gather(from_arrow(pa.table(columns), options)).samples == events.samples


def test_the_run_is_read_without_the_samples(tmp_path):
    write(tmp_path / "a.parquet", cell_id=IDS, samples=SAMPLES, run=[1, 1, 2, 2])
    write(tmp_path / "run=3" / "b.parquet", cell_id=IDS, samples=SAMPLES)
    (tmp_path / "z.csv").write_text("cell_id,run,samples\n1,4,1 2 3\n")
    work = read(tmp_path, extras=("run",)).plan
    parts = (part["run"] for piece in work.pieces for part in read_extras(piece, work.options))
    assert [run.as_py() for part in parts for run in part] == [1, 1, 2, 2, 3, 3, 3, 3, 4]
