"""Each event gets the constants of its own run or time, and the manifest says which."""

import hashlib
import json
import shutil
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv as pacsv
import pyarrow.parquet as pq
import pytest
from support import column, table_of
from support.store import events_of, prediction, pulse, write_result

from ofcal.filtering import Settings
from ofcal.pipeline.in_force import InForce
from ofcal.pipeline.inputs import Inputs
from ofcal.pipeline.publishing import Target, publish
from ofcal.pipeline.running.side_channel import offer
from ofcal.schemas import OfcalError
from ofcal.schemas.conditions.coverage import coverage_of
from ofcal.schemas.events.batch import ReadOptions
from ofcal.schemas.events.plan import plan, read_range
from ofcal.schemas.storage.listing import list_files
from ofcal.transforms.procedures.reconstruction import Choices

WIDTHS = {1: [52] * 3, 2: [54] * 3, 3: [54] * 3}


def write_mixed(name="e.parquet", runs=(1, 2, 3)):
    """Write the events of some runs in a random order."""
    events = pa.concat_tables([events_of(run, WIDTHS[run]) for run in runs])
    events = events.take(np.random.default_rng(0).permutation(len(events)))
    pq.write_table(events, name)
    return events


def manifest(folder):
    return json.loads(next(Path(folder).glob("*manifest.json")).read_text())


def passed(folder):
    return pq.read_table(folder)["passed"].to_numpy().mean()


@pytest.mark.parametrize("axis", ["run", "time"])
def test_each_event_gets_the_constants_of_its_own_run(ofcal, store, results, axis):
    for run in (1, 2, 3):
        start = {"from_run": run} if axis == "run" else {"from_time": f"2024-05-0{run}"}
        publish(results[run], Target(store, **start))
    runs = write_mixed()["run"].to_numpy()
    printed = ofcal(f"reconstruct e.parquet --conditions {store} -o out")
    assert "warning" not in printed and "--as-of 3 repeats" in printed
    assert passed("out") > 0.99
    assert manifest("out")["counts"]["rows_read"] == len(runs)
    assert [one["version"] for one in manifest("out")["inputs"]["constants"]] == [1, 2, 3]
    assert "s3cret" not in printed + json.dumps(manifest("out"))

    ofcal(f"reconstruct e.parquet --conditions {results[2]} -o folder")
    ours, theirs = pq.read_table("out"), pq.read_table("folder")
    assert ours.filter(runs > 1).equals(theirs.filter(runs > 1))
    assert theirs.filter(runs == 1)["passed"].to_numpy().mean() < 0.2


def test_as_of_repeats_a_reconstruction_exactly(ofcal, store, results):
    for run in (1, 2, 3):
        publish(results[run], Target(store))
    write_mixed()
    ofcal(f"reconstruct e.parquet --conditions {store} -o first")
    ofcal(f"revert {store} 2")
    ofcal(f"reconstruct e.parquet --conditions {store} -o now")
    ofcal(f"reconstruct e.parquet --conditions {store} --as-of 3 -o again")
    assert passed("now") < 0.5
    assert pq.read_table("again").equals(pq.read_table("first"))
    assert manifest("again")["inputs"]["constants"] == manifest("first")["inputs"]["constants"]
    line = "reconstruct e.parquet -o no --as-of 9 --conditions"
    assert "no version 9" in ofcal(f"{line} {store}", 2)
    assert "not one" in ofcal(f"{line} {results[1]}", 2)


def test_constants_outside_their_validity_are_warned_of(ofcal, results):
    publish(results[2], Target("k.db"))
    publish(results[6], Target("k.db"))
    events = write_mixed()
    for conditions in ("k.db", "k.db#run=2", results[2], f"{results[2]}/constants.parquet"):
        printed = ofcal(f"reconstruct e.parquet --conditions {conditions} -o out --overwrite")
        assert "1,200 rows lie outside the validity" in printed

    pq.write_table(events.drop_columns("run"), "none.parquet")
    assert "3,600 rows have no run" in ofcal("reconstruct none.parquet --conditions k.db -o a")
    printed = ofcal("reconstruct none.parquet --conditions k.db#run=2 -o b")
    assert printed.count("warning") == printed.count("within the Q² cut") == 1  # Run 1 misfits.
    runs = events["run"].to_numpy()
    pq.write_table(events.set_column(1, "run", pa.array(runs, mask=runs == 1)), "some.parquet")
    printed = ofcal("reconstruct some.parquet --conditions k.db -o c")
    assert "1,200 rows have no run" in printed and "lie outside" not in printed


def test_the_manifest_tells_two_files_of_one_name_apart(ofcal):
    write_mixed(runs=[1])
    for cells in (3, 4):
        pq.write_table(prediction(cells), "c.parquet")
        ofcal("reconstruct e.parquet --conditions c.parquet -o out --overwrite")
        digest = hashlib.sha256(Path("c.parquet").read_bytes()).hexdigest()
        assert manifest("out")["inputs"]["constants"] == [{"path": "c.parquet", "sha256": digest}]


def test_a_watch_folder_serves_as_conditions_and_is_published(ofcal, results):
    Path("windows").mkdir()
    Path("windows/watch.json").write_text("{}")
    for run in (1, 2):
        window = Path(shutil.copytree(results[run], f"windows/run-{run:010}"))
        content = manifest(window) | {"validity": {"run": run}}
        (window / "manifest.json").write_text(json.dumps(content))
    write_mixed()
    assert "warning" not in ofcal("reconstruct e.parquet --conditions windows -o out")
    assert passed("out") > 0.99
    printed = ofcal(f"reconstruct e.parquet --conditions {window} -o one")
    assert "2,400 rows lie outside" in printed and "which is run 2." in printed
    ofcal("publish windows --to k.db")
    ofcal("reconstruct e.parquet --conditions k.db -o stored")
    assert pq.read_table("stored").equals(pq.read_table("out"))


def test_a_nightly_job_is_one_line_and_other_commands_read_the_store(ofcal, store):
    pq.write_table(prediction(3), "c.parquet")
    for run, conditions in ((1, "c.parquet"), (2, store), (3, store)):
        pq.write_table(events_of(run, WIDTHS[run], 30 if run == 3 else 400), f"{run}.parquet")
        line = f"calibrate {run}.parquet --conditions {conditions} -o r{run} --publish {store}"
        assert f"run {run} onwards" in ofcal(line, 3 * (run == 3))
    digest = hashlib.sha256(Path("c.parquet").read_bytes()).hexdigest()
    assert manifest("r1")["inputs"]["constants"] == [{"path": "c.parquet", "sha256": digest}]
    assert manifest("r3")["inputs"]["constants"][0]["version"] == 2
    assert "s3cret" not in json.dumps(manifest("r3")) + ofcal(f"history {store} --json")
    ofcal(f"calibrate 1.parquet --conditions {store} -o again")
    assert manifest("again")["inputs"]["constants"][0]["version"] == 1

    ofcal(f"ofc --conditions {store} -o ofc.parquet")
    ofcal(f"export {store}#run=2 -o k.csv")
    expected = column(pq.read_table("r2/constants.parquet"), "ofc_a")
    np.testing.assert_allclose(column(pq.read_table("ofc.parquet"), "ofc_a"), expected, atol=1e-9)
    np.testing.assert_allclose(pacsv.read_csv("k.csv")["ofc_a_2"], expected[:, 2])


def test_a_job_that_cannot_publish_stops_before_it_calibrates(ofcal):
    pq.write_table(prediction(3), "c.parquet")
    pq.write_table(events_of(1, WIDTHS[1]).select(["cell_id", "samples"]), "e.parquet")
    line = "calibrate e.parquet --conditions c.parquet -o r"
    assert "neither run nor time" in ofcal(f"{line} --publish k.db", 2)
    assert "go with --publish" in ofcal(f"{line} --from-run 3", 2)
    assert not Path("r").exists()
    assert "onwards" in ofcal(f"{line} --publish k.db --from-time now")


def test_runs_and_times_are_found_with_and_without_a_footer(tmp_path):
    events = write_mixed(tmp_path / "e.parquet")
    pq.write_table(events, tmp_path / "bare.parquet", write_statistics=False)
    pq.write_table(events, tmp_path / "groups.parquet", row_group_size=7)
    text = events.set_column(1, "run", pa.repeat("first", len(events)))
    pq.write_table(text, tmp_path / "text.parquet")
    times = {"time": ["2024-05-01T00:00:00Z", "2024-05-03T00:00:01.199000Z"]}
    pq.write_table(events, tmp_path / "spark.parquet", use_deprecated_int96_timestamps=True)
    for name in ("e", "bare", "groups", "text", "spark"):
        work = plan(list_files([str(tmp_path / f"{name}.parquet")]), ReadOptions())
        found = coverage_of(work.pieces, work.options).described()
        assert found == (times if name == "text" else {"run": [1, 3]} | times)


def test_only_selected_events_decide_from_where_a_result_is_valid(tmp_path):
    write_mixed(tmp_path / "a.parquet", (1,))
    events = write_mixed(tmp_path / "b.parquet", (2, 3)).drop_columns("samples")
    seconds = events["timestamp"].cast(pa.timestamp("s"), safe=False)
    events = events.set_column(2, "timestamp", seconds)
    for i in range(3):
        events = events.append_column(f"sample_{i}", events["cell_id"])
    pacsv.write_csv(events, tmp_path / "c.csv")
    pq.write_table(events, tmp_path / "d.parquet")
    for names in (["a.parquet", "b.parquet"], ["c.csv"], ["d.parquet"]):
        files = list_files([str(tmp_path / name) for name in names])
        for select, last_day in (("run > 2", 3), (None, 3), ("run < 3", 2)):
            work = plan(files, ReadOptions(select=select))
            found = coverage_of(work.pieces, work.options).described()
            assert found["run"][0] == (3 if select == "run > 2" else 3 - len(names))
            assert found["time"][1].startswith(f"2024-05-0{last_day}T00:00:01")


def test_runs_that_were_set_up_apart_keep_their_own_bins(ofcal):
    rng, times = np.random.default_rng(0), np.arange(160.0)
    for run, (start, bins) in {1: (50, 16), 2: (70, 24)}.items():
        heights = rng.uniform(500, 2000, (500, 1))
        samples = 1000 + heights * pulse(times - start, 12) + rng.normal(0, 3, (500, 160))
        events = table_of(cell_id=np.zeros(500, int), run=np.full(500, run), samples=samples)
        pq.write_table(events, f"{run}.parquet")
        ofcal(f"calibrate {run}.parquet -o r{run} --bins {bins} --model fixed --publish k.db")
    ofcal("reconstruct 1.parquet 2.parquet --conditions k.db -o out")
    ofcal("reconstruct 2.parquet --conditions r2 -o own")
    assert pq.read_table("out").slice(500).equals(pq.read_table("own"))
    assert passed("out") > 0.95


def test_a_cell_that_was_held_back_for_a_fault_is_warned_of(ofcal, results):
    for run in (1, 5):
        publish(results[run], Target("k.db"))
    pq.write_table(events_of(5, [52] * 3, late=[0, 0, 12]), "e.parquet")
    assert "ofcal history" in ofcal("reconstruct e.parquet --conditions k.db -o out")


def test_a_cell_keeps_its_pulse_model_among_cells_with_other_ones(ofcal):
    rng = np.random.default_rng(0)
    for run, spread, counts in ((1, 4, 1500), (2, 1, [1500, 30])):
        cell = np.repeat([0, 1], counts)
        late = rng.uniform(-spread, spread, (len(cell), 1))
        shapes = pulse(np.arange(7) * 25.0 - 20 - 3 * late, 52)
        samples = 1000 + rng.uniform(200, 2000, late.shape) * shapes
        samples += rng.normal(0, 3, samples.shape)
        events = table_of(cell_id=cell, run=np.full(len(cell), run), samples=samples)
        pq.write_table(events, f"{run}.parquet")
        pq.write_table(prediction(2), "c.parquet")
        ofcal(f"calibrate {run}.parquet --conditions c.parquet --model arrival -o r{run}")
        ofcal(f"publish r{run} --to k.db --accept all")
    for name, conditions in {"kept": "k.db#run=2", "r1": "r1", "r2": "r2"}.items():
        ofcal(f"reconstruct 1.parquet --conditions {conditions} -o from_{name}")
    kept = column(pq.read_table("from_kept"), "amplitude")
    for rows, name in ((np.s_[:1500], "r2"), (np.s_[1500:], "r1")):
        own = column(pq.read_table(f"from_{name}"), "amplitude")
        np.testing.assert_allclose(kept[rows], own[rows], rtol=1e-9)


def test_versions_with_other_columns_are_not_reconstructed_together(ofcal, results, tmp_path):
    publish(results[1], Target("k.db"))
    publish(write_result(tmp_path / "r", 2, WIDTHS[2], fit="pedestal"), Target("k.db"))
    write_mixed()
    assert "apart" in ofcal("reconstruct e.parquet --conditions k.db -o out", 2)
    assert not Path("out").exists()


def test_workers_elsewhere_need_no_database_and_check_the_hashes(tmp_path, results):
    store, scratch = tmp_path / "k.db", tmp_path / "scratch"
    for run in (1, 2, 3, 4, 6):
        publish(results[run], Target(str(store)))
    write_mixed(tmp_path / "e.parquet", (1, 2))
    scratch.mkdir()
    inputs = Inputs([str(tmp_path / "e.parquet")], [str(store)], ReadOptions(extras=("run",)))
    driver = InForce.open(inputs, inputs.files(), Settings(), Choices())
    with closing(offer(driver.for_workers(str(scratch)), str(scratch))) as exchange:
        worker = exchange.task()
    store.unlink()
    assert sorted(worker.paths) == [0, 1, 4]  # The newest is for rows without a run.
    batch = next(read_range(driver.work.pieces[0], worker.work.options))
    assert worker(batch)[2]["passed"] > 0.99 * len(batch)

    (staged,) = worker.paths[1]
    shutil.copy(worker.paths[0][0], staged)
    with pytest.raises(OfcalError, match="not the constants that the job began with"):
        replace(worker)(batch)
    Path(staged).unlink()
    with pytest.raises(OfcalError, match=r"The worker on .* cannot read"):
        replace(worker)(batch)


@pytest.mark.cluster
def test_flink_gives_the_same_rows_from_a_store(ofcal, results):
    for run in (1, 2, 3):
        publish(results[run], Target("k.db"))
    write_mixed()
    write_mixed("f.parquet", (2,))
    ofcal("reconstruct e.parquet f.parquet --conditions k.db -o here")
    ofcal("reconstruct e.parquet f.parquet --conditions k.db -o flink --runner flink --workers 2")
    assert pq.read_table("flink").equals(pq.read_table("here"))
    assert manifest("flink")["inputs"]["constants"] == manifest("here")["inputs"]["constants"]
    assert passed("flink") > 0.99
