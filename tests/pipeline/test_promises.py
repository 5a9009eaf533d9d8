"""What a release has made public keeps working, and what it has written keeps opening."""

import shutil
from importlib import import_module
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import typer
from numpy.testing import assert_allclose
from support import Simulated, column

from ofcal.filtering import Settings
from ofcal.pipeline.cli import app
from ofcal.pipeline.inputs import Inputs
from ofcal.pipeline.jobs.watch import open_watch
from ofcal.pipeline.running.passes import Execution
from ofcal.pipeline.streaming.watcher import Watch
from ofcal.report import load_result

NAMES = {
    "filtering": "Filter Settings corrected_shape noise_covariance optimal_filter "
    "pileup_covariance",
    "schemas": "EventSource InputError OfcalError Records conditions_from_table read_conditions "
    "record_reader result_file",
    "transforms": "Calibrate Calibration ReadEvents",
    "report": "Cell DrawnRecords PulseModel Result load_result",
}
METHOD = (
    "threshold fit estimator refine min-events flat polarity saturation keep-time lambda "
    "efficiency period q2-edges model one-pass pool noise-select"
)
SETUP = "noise pulse-window quiet-samples max-shift bins"
JOB = "conditions output config samples phase column select runner master workers"
FLAGS = {
    "simulate": "output overwrite config cells events spectrum seed noise-events gains n-samples "
    "spread jitter empty pileup late bursts crosstalk saturation arrival nonlinearity variation "
    "occupancy pileup-mean digitiser run topic kafka-config",
    "conditions": "output overwrite config n-samples period start phases derivative sigma "
    "autocorrelation pedestal pileup-noise gain",
    "noise": f"{JOB} overwrite skip-bad-files refine min-events polarity saturation",
    "ofc": "conditions output overwrite config fit flat efficiency samples phase column "
    "pileup-noise",
    "inspect": f"{SETUP} output overwrite config threshold fit polarity saturation period samples "
    "column select skip-bad-files",
    "calibrate": f"{JOB} {METHOD} {SETUP} overwrite skip-bad-files state metrics "
    "publish from-run from-time",
    "watch": f"{JOB} {METHOD} state window allowed-lateness publish metrics keep kafka-config",
    "publish": "to from-run from-time accept hold note config",
    "history": "json",
    "revert": "note",
    "reconstruct": f"{JOB} overwrite skip-bad-files fit polarity saturation efficiency sum-x2 "
    "multi-pulse as-of",
    "compare": "",
    "report": "output overwrite cell",
    "export": "output overwrite cell phases",
    "paper": "output overwrite events seed",
}


@pytest.mark.parametrize("module", NAMES)
def test_the_public_names(module):
    package = import_module(f"ofcal.{module}")
    assert sorted(package.__all__) == NAMES[module].split()
    assert all(callable(getattr(package, name)) for name in package.__all__)


def test_the_commands_and_their_flags():
    found = {
        name: {flag[2:] for option in command.params for flag in option.opts if flag[:2] == "--"}
        for name, command in typer.main.get_command(app).commands.items()
    }
    assert found == {name: set(flags.split()) for name, flags in FLAGS.items()}


@pytest.fixture
def version_1(tmp_path):
    """Copy the stored files, and return further events of their detector."""
    shutil.copytree(Path(__file__).with_name("version_1"), tmp_path, dirs_exist_ok=True)
    return Simulated(2, 500, spread=0.005, pileup=0.05, jitter=1)


def test_a_result_of_version_1_opens(ofcal, version_1):
    cell = load_result("result").cell(1)
    assert cell["n_events"] == 300
    assert cell.q2_histogram("after").sum(flow=True) == cell["n_selected"]
    for command in ("report result", "report windows", "export result -o c.csv"):
        ofcal(command)
    ofcal("compare result windows")
    ofcal("ofc --conditions result/constants.parquet -o again.parquet")
    assert_allclose(column(pq.read_table("again.parquet"), "ofc_b")[1], cell["ofc_b"])


def test_a_state_of_version_1_carries_on(ofcal, version_1):
    job = "calibrate events --conditions conditions.parquet -o latest --state state"
    assert "Nothing new" in ofcal(job)
    stored, solved = (load_result(folder).constants for folder in ("result", "latest"))
    for name in ("shape", "derivative", "psi_error", "n_used", "q2_mean_after"):
        assert_allclose(column(solved, name), column(stored, name), rtol=1e-10)

    pq.write_table(version_1.events, "events/second.parquet")
    ofcal(job)
    result = load_result("latest").constants
    assert column(result, "n_events").tolist() == [800, 800]
    assert abs(version_1.shape_errors(result) / column(result, "psi_error")).max() < 4


def test_a_watch_of_version_1_carries_on(ofcal, version_1):
    Path("incoming").mkdir()
    late = version_1.events.append_column("run", pa.array([7] * 1000))
    pq.write_table(late, "incoming/second.parquet")
    inputs = Inputs(["incoming"], ["conditions.parquet"])
    job = Watch(inputs, "windows", "watch-state", Settings(), None, 3)
    with open_watch(job, Execution(workers=1)) as (watcher, engine):
        for now in (0, 10):
            watcher.poll(now)
        for pane in engine.panes():
            watcher.publish(pane, "DirectRunner")
    manifest = load_result("windows/run-0000000007").manifest
    assert (manifest["window"]["revision"], manifest["counts"]["rows_read"]) == (2, 1600)
