"""The job on real standalone Flink and Spark clusters. Nothing here skips."""

import ipaddress
import json
import os
import threading
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import apache_beam as beam
import numpy as np
import psutil
import pyarrow.parquet as pq
import pytest
from pyarrow import fs as pafs

from ofcal.filtering import Settings
from ofcal.filtering.simulation import Scenario
from ofcal.pipeline.clusters.check import SIMULATION, check, compare_results, ofcal
from ofcal.pipeline.clusters.standalone import standalone_cluster
from ofcal.pipeline.inputs import Inputs, fitted_to
from ofcal.pipeline.jobs.simulate import Size, simulate
from ofcal.pipeline.manifest import described_options
from ofcal.pipeline.results import write_calibration
from ofcal.pipeline.running.choose import open_runner
from ofcal.pipeline.running.passes import Execution
from ofcal.pipeline.running.side_channel import FolderExchange
from ofcal.schemas import read_conditions
from ofcal.schemas.errors import InputError
from ofcal.schemas.storage.publish import publish_folder
from ofcal.schemas.storage.urls import filesystem
from ofcal.transforms.bundle.worker import TALLY, Task
from ofcal.transforms.procedures.calibration import calibration
from ofcal.transforms.sum_cells import SumBundle

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module", params=["flink", "spark"])
def engine(request):
    return request.param


@pytest.fixture(scope="module")
def cluster(engine, s3):
    """Started after the store, so that its workers inherit the store's address."""
    with standalone_cluster(engine) as cluster:
        yield cluster
        started = [*psutil.Process(cluster.master.process.pid).children(recursive=True)]
        for worker in cluster.workers:
            if worker.process.poll() is None:
                started += psutil.Process(worker.process.pid).children(recursive=True)
    _, alive = psutil.wait_procs(started, timeout=5)
    assert [process for process in alive if process.status() != psutil.STATUS_ZOMBIE] == []


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """A simulation in one file of several pieces."""
    folder = tmp_path_factory.mktemp("engines") / "data"
    ofcal("simulate", "-o", folder, *SIMULATION)
    assert len(list((folder / "events").iterdir())) == 1
    return folder


@contextmanager
def only_loopback_listeners():
    """Fail if a process that the test has started listens on anything but loopback."""
    seen, done = set(), threading.Event()

    def watch():
        while not done.wait(1):
            ours = {process.pid for process in psutil.Process().children(recursive=True)}
            for found in psutil.net_connections("tcp"):
                if found.status == psutil.CONN_LISTEN and found.pid in ours:
                    seen.add(found.laddr)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    assert len(seen) > 2
    hosts = {host.removeprefix("::ffff:") for host, _ in seen}
    assert [host for host in hosts if not ipaddress.ip_address(host).is_loopback] == []


def test_the_default_job_equals_the_local_one(engine, cluster, tmp_path):
    with only_loopback_listeners():
        found = check(engine, tmp_path, cluster.address)
    print(f"on {engine}: {found}")
    assert found.differences == []
    manifest = json.loads((tmp_path / engine / "manifest.json").read_text())
    assert manifest["runner"] == f"{engine.title()}Runner"
    assert manifest["counts"]["outlier"] > 0
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(["data", "local", engine])


def test_one_pass_the_model_and_the_pool_equal_the_local_ones(engine, cluster, tmp_path):
    scenario = Scenario(arrival=4, nonlinearity=0.02)
    simulate(str(tmp_path / "data"), Size(cells=20, events=3000, noise_events=0), scenario)
    events = pq.read_table(tmp_path / "data" / "events")
    # Half of the cells are left so few events that they depend on their peers.
    events = events.filter((events["cell_id"].to_numpy() % 2 == 0) | (np.arange(60_000) % 151 == 0))
    for number in range(4):  # A piece each, so that both workers have sums to merge.
        pq.write_table(events.slice(7600 * number, 7600), tmp_path / f"{number}.parquet")
    inputs = Inputs([f"{tmp_path}/*.parquet"], [str(tmp_path / "data" / "conditions.parquet")])
    settings = Settings(model="arrival,nonlinear", refine=0, pool=True)
    inputs, conditions, settings = inputs.open(settings)
    work, runners = inputs.plan(inputs.files(), conditions), ("direct", engine)
    # Each pass is a pipeline, so there are few: no rejection, and then no cold start.
    modes = {"default": settings, "one": replace(settings, refine=1, one_pass=True)}
    for name, master in zip(runners, (None, cluster.address), strict=True):
        given = conditions
        with Execution(name, master=master).open(str(tmp_path / name)) as passes:
            for mode, chosen in modes.items():
                job = fitted_to(given, chosen, work)
                result = passes.run(calibration(*job), work.pieces, work.options)
                assert "arrival,nonlinear" in result.constants["terms"].to_pylist()
                assert set(result.constants["status"].to_pylist()) == {"ok", "pooled"}
                with publish_folder(str(tmp_path / name / mode), False) as folder:
                    record = {"options": described_options(job[1], work.options)}
                    write_calibration(result, folder, "calibrate", record)
                given = read_conditions([str(tmp_path / "direct/default/constants.parquet")])
    for mode in modes:
        found = compare_results(*(str(tmp_path / name / mode) for name in runners))
        print(f"{mode} with a model on {engine}: {found}")
        assert found.differences == []


def test_thousands_of_files_with_one_hot_cell_are_shared_evenly(engine, cluster, data, tmp_path):
    events = pq.ParquetFile(next((data / "events").iterdir())).read_row_group(0)
    events = events.select(["cell_id", "samples"]).slice(0, 2000 * 50)
    hot = np.where(np.arange(len(events)) % 10, 7, events["cell_id"].to_numpy())
    events = events.set_column(0, "cell_id", [hot])
    (tmp_path / "small").mkdir()
    for number in range(2000):
        pq.write_table(events.slice(50 * number, 50), tmp_path / "small" / f"{number}.parquet")
    inputs = Inputs([str(tmp_path / "small")], [str(data / "conditions.parquet")])
    conditions = inputs.read_conditions()
    work = inputs.plan(inputs.files(), conditions)
    first = next(calibration(*fitted_to(conditions, Settings(), work)))
    exchange = FolderExchange.offer(Task(first), str(tmp_path))
    log, tally = str(tmp_path / "bundles"), TALLY

    def note(block, sums):
        if block == tally:
            with Path(log).open("a") as file:
                print(os.getpgrp(), sums.tally["rows_read"], file=file)

    with open_runner(engine, master=cluster.address) as runner:
        assert (runner.parallelism, runner.threads, runner.in_process) == (2, 1, False)
        runner.run(
            lambda pipeline: (
                pipeline
                | beam.Create(work.pieces)
                | beam.ParDo(SumBundle(work.options), exchange.task)
                | beam.MapTuple(note)
            )
        )
    rows = Counter()
    for group, count in np.loadtxt(log, dtype=int, ndmin=2).tolist():
        rows[group] += count
    print(f"rows of each worker on {engine}: {list(rows.values())}")
    assert set(rows) == {os.getpgid(worker.process.pid) for worker in cluster.workers}
    assert rows.total() == len(events)
    assert min(rows.values()) > 0.4 * len(events)


def test_a_worker_killed_in_a_job_on_s3(engine, cluster, data, s3, bucket, tmp_path):
    store, root = filesystem(bucket)
    pafs.copy_files(str(data), f"{root}/data", destination_filesystem=store)
    tasks, both_at_work, lock = [], threading.Event(), threading.Lock()

    def kill_when_both_read(method, path):
        """Hold the first worker's reading of the one file until the second reads it too."""
        if method == "GET" and path.endswith("/pass.npz"):
            tasks.append(path)
        elif method == "GET" and "/events/" in path and tasks:
            with lock:
                if len(tasks) == 2 and not both_at_work.is_set():
                    cluster.workers[0].stop()
                    both_at_work.set()
            both_at_work.wait(60)

    s3.watchers.append(kill_when_both_read)
    for source, output, where in [
        (data, tmp_path / "local", ()),
        (f"{bucket}/data", f"{bucket}/out", ("--runner", engine, "--master", cluster.address)),
    ]:
        job = (f"{source}/events", "--conditions", f"{source}/conditions.parquet", "-o", output)
        ofcal("calibrate", *job, "--refine", "0", *where)

    assert both_at_work.is_set() and tasks[0] == tasks[1]
    assert cluster.workers[0].process.returncode == -9
    found = compare_results(str(tmp_path / "local"), f"{bucket}/out")
    print(f"on {engine}, after the kill: {found}")
    assert found.differences == []
    listing = store.get_file_info(pafs.FileSelector(root, recursive=True))
    assert {
        entry.base_name for entry in listing if entry.is_file and "/data/" not in entry.path
    } == {
        "constants.parquet",
        "q2_histograms.parquet",
        "manifest.json",
    }


def test_the_embedded_engine_reports_a_workers_own_error(engine):
    def fail(_):
        raise InputError("a.parquet has no samples.\nAdd them.")

    with (
        only_loopback_listeners(),
        open_runner(engine, workers=1) as runner,
        pytest.raises(InputError) as raised,
    ):
        runner.run(lambda pipeline: pipeline | beam.Impulse() | beam.Map(fail))
    assert str(raised.value) == "a.parquet has no samples.\nAdd them."
