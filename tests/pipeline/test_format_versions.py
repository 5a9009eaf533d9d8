"""The files of format versions 2 and 3 open and carry on, and those of version 1 are migrated.

Never write the folders ``version_*`` again: they stand for what users have on their disks. The
events of both versions are those of `further_events`' detector, and ``wave0.dat`` holds the first
20 of the 300 records of ``ofcal simulate --cells 1 --digitiser 256`` that ``recorded`` was made
from, with ``--model arrival``. The store ``k.db`` has ``result`` from run 1, then ``model`` from
run 5, and then the revert of that.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from support import Simulated, column

from ofcal.filtering import Settings
from ofcal.pipeline.inputs import Inputs
from ofcal.pipeline.jobs.watch import open_watch
from ofcal.pipeline.running.passes import Execution
from ofcal.pipeline.streaming.watcher import Watch
from ofcal.report import load_result
from ofcal.schemas import read_conditions
from ofcal.schemas.conditions.context import context_of
from ofcal.schemas.versions import FORMAT_VERSION

ALL_TERMS = "arrival,nonlinear,variation"


@pytest.fixture(params=["version_2", "version_3"])
def old_files(request, tmp_path):
    shutil.copytree(Path(__file__).with_name(request.param), tmp_path, dirs_exist_ok=True)


def further_events(**scenario):
    detector = Simulated(2, 1, spread=0.005).detector
    return Simulated(2, 500, seed=1, detector=detector, **scenario)


@pytest.mark.parametrize(
    ("constants", "events"),
    [
        ("model", "varied"),
        ("model.csv", "varied"),
        ("recorded", "wave0.dat"),
        ("recorded.root", "wave0.dat"),
    ],
)
def test_stored_constants_give_the_same_amplitudes(ofcal, old_files, constants, events):
    ofcal(f"reconstruct {events} --conditions {constants} -o out")
    found, stored = (
        pq.read_table("out"),
        pq.read_table(f"{Path(constants).stem}-amplitudes.parquet"),
    )
    # Version 2 gave a record without a pulse the largest bump of its noise, which was wrong.
    pulse = ~column(found, "empty")[:20]
    assert pulse.sum() >= 19
    for name, tolerance in (("amplitude", 0.01), ("time", 0.01), ("q2", 0.05)):
        then, now = column(stored, name)[pulse], column(found, name)[:20][pulse]
        assert_allclose(now, then, 1e-4, tolerance)


def test_stored_results_open(ofcal, old_files):
    for folder in ("result", "model", "recorded", "windows", "windows-one-pass"):
        ofcal(f"report {folder}")
    assert load_result("model").cell(1).model.terms == tuple(ALL_TERMS.split(","))
    assert load_result("recorded").cell(0)["record_polarity"] == -1
    ofcal("compare result windows")


def test_exported_ofcs_of_long_records_apply_to_the_raw_samples(ofcal, old_files):
    assert "raw_ofc" in ofcal("export recorded -o k.csv")
    weights = read_conditions("k.csv").numbers("raw_ofc_a")[0]
    records = np.fromfile("wave0.dat", "<u2").reshape(20, -1)[:, -256:]
    fitted, pedestal = pq.read_table("recorded-amplitudes.parquet"), 15000
    shifts = np.rint(column(fitted, "time")).astype(int)
    aligned = np.array([np.roll(r, -shift) for r, shift in zip(records, shifts, strict=True)])
    found = (pedestal - aligned.astype(float)) @ weights
    # One pulse is smaller than the noise, so its fitted time means nothing: allow one count.
    assert_allclose(found, column(fitted, "amplitude"), rtol=0.002, atol=1)


@pytest.mark.parametrize(
    ("result", "events", "options", "scenario"),
    [
        ("result", "events", "--state state", {"pileup": 0.05, "jitter": 1}),
        (
            "model",
            "varied",
            f"--state model-state --model {ALL_TERMS}",
            {"arrival": 12, "nonlinearity": 0.05, "variation": 0.02},
        ),
    ],
)
def test_a_stored_state_carries_on(ofcal, old_files, result, events, options, scenario):
    job = f"calibrate {events} --conditions conditions.parquet -o latest {options}"
    assert "Nothing new" in ofcal(job)
    stored = load_result(result)
    assert_allclose(column(load_result("latest"), "shape"), column(stored, "shape"), atol=1e-3)

    pq.write_table(further_events(**scenario).events, f"{events}/second.parquet")
    ofcal(job)
    latest = load_result("latest")
    assert np.array_equal(column(latest, "n_events"), column(stored, "n_events") + 500)
    assert column(latest, "chi2_restored").all()
    assert_allclose(column(latest, "shape"), column(stored, "shape"), atol=0.01)


@pytest.mark.parametrize("mode", ["", "-one-pass"])
def test_a_stored_watch_carries_on(ofcal, old_files, mode):
    Path("incoming").mkdir()
    late = further_events(pileup=0.05, jitter=1)
    pq.write_table(late.events.append_column("run", pa.array([7] * 1000)), "incoming/2.parquet")
    inputs, settings = Inputs(["incoming"], ["conditions.parquet"]), Settings(one_pass=bool(mode))
    job = Watch(inputs, f"windows{mode}", f"watch-state{mode}", settings, None, 3)
    with open_watch(job, Execution(workers=1)) as (watcher, engine):
        for now in (20, 25, 30):
            watcher.poll(now)
            for pane in engine.panes():
                watcher.publish(pane, "DirectRunner")
    result = load_result(f"windows{mode}/run-0000000007")
    manifest = result.manifest
    assert (manifest["window"]["revision"], manifest["counts"]["rows_read"]) == (2, 1600)
    assert abs(late.shape_errors(result) / column(result, "psi_error")).max() < 4


def test_a_store_of_version_3_keeps_its_history_and_takes_more(ofcal, tmp_path):
    shutil.copytree(Path(__file__).with_name("version_3"), tmp_path, dirs_exist_ok=True)
    events = pq.read_table("varied").slice(0, 20)
    pq.write_table(events.append_column("run", pa.array([6] * 20)), "run6.parquet")
    ofcal("publish windows --to k.db")
    assert [entry["version"] for entry in json.loads(ofcal("history k.db --json"))] == [1, 2, 3, 4]

    ofcal("reconstruct run6.parquet --conditions result -o first")
    for version, expected in ((2, "model-amplitudes.parquet"), (4, "first")):
        ofcal(f"reconstruct run6.parquet --conditions k.db --as-of {version} -o out --overwrite")
        found, stored = (column(pq.read_table(name), "amplitude") for name in ("out", expected))
        assert_allclose(found, stored, 1e-4, 0.01)


def test_constants_of_version_1_get_their_options_as_columns(ofcal, tmp_path):
    shutil.copytree(Path(__file__).with_name("version_1"), tmp_path, dirs_exist_ok=True)
    manifest = json.loads(Path("result/manifest.json").read_text())
    manifest["options"]["saturation"] = 4095
    Path("result/manifest.json").write_text(json.dumps(manifest))
    options = {"fit": "time", "polarity": "positive"}
    assert context_of(read_conditions("result")) == options | {"saturation": 4095}
    for source, more in (("result", {"saturation": 4095}), ("export.root", {})):
        ofcal(f"export {source} -o k.csv --overwrite")
        exported = read_conditions("k.csv")
        assert context_of(exported) == options | more
        assert np.array_equal(exported.numbers("ofc_b"), column(load_result("result"), "ofc_b"))
        assert exported.column("status").to_pylist() == ["ok", "ok"]


def test_a_state_of_version_1_is_of_this_version_after_a_commit(ofcal, tmp_path):
    shutil.copytree(Path(__file__).with_name("version_1"), tmp_path, dirs_exist_ok=True)
    pq.write_table(further_events().events, "events/second.parquet")
    ofcal("calibrate events --conditions conditions.parquet -o latest --state state")
    assert json.loads(Path("state/state.json").read_text())["format_version"] == FORMAT_VERSION
