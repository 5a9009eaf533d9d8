"""What lets both jobs run unattended: the gate, the store, retention and metrics."""

import re
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from prometheus_client.parser import text_string_to_metric_families
from support import column, digitisers
from support.streaming import EPOCH, constants, watching

from ofcal.pipeline.cli import run
from ofcal.pipeline.publishing import Target
from ofcal.pipeline.streaming import orders, watcher
from ofcal.report import load_result
from ofcal.schemas.errors import OfcalError
from ofcal.schemas.storage import publish
from ofcal.schemas.storage.access import info
from ofcal.schemas.storage.hosts import HostError
from ofcal.schemas.store.history import open_store

ALERTS = Path(__file__).parents[3] / "deploy" / "alerts.yml"
FIRST = "20240101T000000Z"


def name_of(run_number):
    return f"run-{run_number:010}"


def metrics_in(path):
    """Return each sample's value by its name and by its labels other than the job's."""
    return {
        (sample.name, *(v for label, v in sample.labels.items() if label != "output")): sample.value
        for family in text_string_to_metric_families(path.read_text())
        for sample in family.samples
    }


def first_runs_in(store):
    with open_store(str(store)) as opened:
        return list(opened.starts_after(-1))


def test_a_thin_window_keeps_the_last_good_constants_and_a_step_across_it_is_listed(site):
    site.write("1", 600, run=1), site.write("2", 8, run=2)
    site.simulated.detector.shape[2, 1] += 0.005
    site.write("3", 600, run=3)
    path = site.root / "ofcal.prom"
    with watching(site, size=None, lateness=0, job={"metrics": str(path)}) as turn:
        turn(0)
    first, thin = (constants(site.out / name_of(number)) for number in (1, 2))
    assert set(thin["status"].to_pylist()) == {"too_few_events"}
    assert thin["kept_from"].to_pylist() == [name_of(1)] * 4
    np.testing.assert_array_equal(column(thin, "ofc_a"), column(first, "ofc_a"))
    drift = site.json(f"{name_of(3)}/manifest.json")["drift"]
    assert [cell["cell_id"] for cell in drift["cells"]] == [2]

    found = metrics_in(path)
    assert found["ofcal_rows", "in_windows"] == 4 * 1208 and found["ofcal_cells", "ok"] == 4
    assert found["ofcal_cells_drifted",] == found["ofcal_drifts_total",] == 1
    assert set(re.findall(r"ofcal_\w+", ALERTS.read_text())) <= {name for name, *_ in found}


def test_a_cell_that_a_window_lacks_keeps_its_constants(site):
    shared = site.simulated.conditions().slice(0, 1).drop_columns("cell_id")
    pq.write_table(shared, site.conditions)
    site.write("1", 300, cells=[0, 4], run=1), site.write("2", 300, cells=[4], run=2)
    with watching(site, size=None, lateness=0) as turn:
        turn(0)
    result = load_result(site.out / name_of(2))
    assert result.cell(0)["kept_from"] == name_of(1) and result.cell(4)["kept_from"] is None
    assert result.cell(0).q2_histogram("after").sum(flow=True) == 0


def test_old_windows_go_but_not_before_the_store_has_them(site, monkeypatch):
    def down(*_):
        raise OfcalError("the database is down")

    store = site.root / "k.db"
    job = {"size": None, "lateness": 0, "job": {"keep": 1, "target": Target(str(store))}}
    for number in range(1, 5):
        site.write(str(number), run=number)
    with monkeypatch.context() as patch, watching(site, refine=0, **job) as turn:
        patch.setattr(watcher, "publish", down)
        turn(0)
        assert len(turn(1)) == 4 and first_runs_in(store) == []
    site.write("5", run=5)
    with watching(site, refine=0, **job) as turn:
        turn(2)
        # The newest run may yet be revised, for which it needs the one before.
        assert list(turn(3)) == [name_of(4), name_of(5)]
    assert first_runs_in(store) == [1, 2, 3, 4, 5]


def test_a_scheduled_job_publishes_each_result_once_and_keeps_to_its_first_conditions(site):
    store, path = site.root / "k.db", site.root / "ofcal.prom"
    site.write("1", run=1)
    site.at_once("--publish", str(store))
    site.conditions = store
    for number in (2, 3):
        site.write(str(number), run=number)
        for _ in range(2):
            assert site.calibrate("--publish", store, "--metrics", path) == 0
    assert first_runs_in(store) == [1, 3]
    found = metrics_in(path)
    assert sum(value for key, value in found.items() if key[0] == "ofcal_rows") == 1800
    assert found["ofcal_cells_drifted",] == 0 and ("ofcal_lag_seconds",) in found


def test_a_result_that_a_crash_kept_from_the_store_gets_there_before_the_next(site, monkeypatch):
    def die(*_):
        raise KeyboardInterrupt

    store = site.root / "k.db"
    site.write("1", run=1)
    with monkeypatch.context() as patch:
        patch.setattr(publish, "_seal", die)
        assert site.calibrate("--publish", store) == 130
    site.write("2", run=2)
    assert site.calibrate("--publish", store) == 0
    assert first_runs_in(store) == [1, 2]


def test_the_age_of_constants_is_that_of_a_cell_s_last_good_run(site, monkeypatch):
    path = site.root / "ofcal.prom"
    for now, cells in ((1000.0, None), (5000.0, [0, 1, 2])):
        monkeypatch.setattr("ofcal.pipeline.jobs.scheduled.time.time", lambda now=now: now)
        site.write(str(now), cells=cells)
        assert site.calibrate("--metrics", path) == 0
    found = metrics_in(path)
    assert [found["ofcal_constants_age_seconds", c] for c in ("median", "oldest")] == [0, 4000]


def test_metrics_replace_nothing_else(site, capsys):
    assert site.calibrate("--metrics", site.conditions) == 2
    assert run(site.words("watch", "--metrics", site.root / "no" / "a.prom")) == 2
    said = capsys.readouterr().err
    assert "holds something else" in said and "folder that exists" in said


@pytest.mark.parametrize("one_pass", [False, True])
def test_a_file_that_grows_and_is_renamed_counts_once_in_a_watch(site, one_pass):
    records = column(site.table(300, cells=[2]), "samples").astype(int).tolist()
    content, path = digitisers.ljh(records, channel=2), site.inbox / "live.ljh"
    with watching(site, one_pass=one_pass, refine=0) as turn:
        for second, size in enumerate((1000, 1001, 4321)):
            path.write_bytes(content[:size])
            turn(6 * second)
    path.rename(site.inbox / "done.ljh").write_bytes(content)
    with watching(site, one_pass=one_pass, refine=0) as turn:
        turn(20)
        ((window, rows),) = turn(30).items()
    assert rows == 300 and site.json("watch.json")["counts"]["files"] == 1
    last = site.json(f"{window}/manifest.json")["inputs"]["events"][-1]
    assert last["bytes"] == len(content) and 0 < last["from_byte"] <= 4321


@pytest.mark.parametrize("one_pass", [False, True])
def test_rows_that_are_not_selected_have_a_fate_of_their_own(site, one_pass):
    site.write("a", at=[EPOCH, EPOCH + 60, EPOCH], run=[1, 1, 1, 2, 2])
    with watching(site, one_pass=one_pass, refine=0, select="run == 1") as turn:
        turn(60)
        assert sum(turn(120).values()) == 360
    counts = site.json("watch.json")["counts"]
    assert (counts["rows_read"], counts["deselected"], counts["no_window"]) == (600, 240, 0)


def test_a_file_that_keeps_growing_is_reported_if_it_is_of_no_use(site):
    records = column(site.table(30, cells=[2]), "samples").astype(int).tolist()
    with watching(site, size=None, refine=0) as turn:
        for number in range(3):
            (site.inbox / "a.ljh").write_bytes(digitisers.ljh(records[: 10 * number + 10]))
            turn(6 * number)
    (reason,) = site.json("watch.json")["passed_over"].values()
    assert "no column run" in reason


def test_a_worker_that_cannot_see_a_file_ends_the_job_unless_it_was_moved(site, monkeypatch):
    def renamed_meanwhile(url):
        path.rename(site.inbox / "b.parquet")
        return info(url)

    path = site.write("a", at=EPOCH)
    with watching(site, one_pass=True, refine=0) as turn:
        with monkeypatch.context() as patch:
            patch.setattr(orders, "info", lambda url: info(url + ".elsewhere"))
            with pytest.raises(HostError, match=r"cannot see .*a\.parquet"):
                turn(0)
            patch.setattr(orders, "info", renamed_meanwhile)
            turn(1)
        turn(2)
        assert turn(60) == {FIRST: 600}
