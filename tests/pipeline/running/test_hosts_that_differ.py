"""A worker that lacks a path or runs other code, and a cluster that stands still. No Java runs."""

import shutil
import socket
import threading
from dataclasses import replace
from types import SimpleNamespace

import pytest
from support.reading import IDS, SAMPLES, read, write

from ofcal.pipeline.clusters import flink_rest, hosts, namespaces
from ofcal.pipeline.clusters import runner as cluster_runner
from ofcal.pipeline.clusters.diagnosis import NoSlotsError
from ofcal.pipeline.clusters.job_service import Supervisor
from ofcal.pipeline.clusters.runner import ClusterRunner, skipped_by_endpoint
from ofcal.pipeline.clusters.spark import SparkSupervisor
from ofcal.pipeline.running import side_channel
from ofcal.pipeline.running.runner import Runner
from ofcal.pipeline.running.side_channel import FolderExchange
from ofcal.schemas.errors import BadFileError, OfcalError
from ofcal.schemas.events.plan import read_range
from ofcal.schemas.storage.hosts import HostError

HERE = socket.gethostname()


def test_only_another_process_blames_its_host_and_only_for_what_it_cannot_see(tmp_path):
    work = read(write(path := tmp_path / "e.parquet", cell_id=IDS, samples=SAMPLES)).plan
    own, content = work.pieces[0], path.read_bytes()
    foreign = replace(own, planned_by="driver:1")
    assert len(next(read_range(foreign, work.options))) == 4
    path.write_bytes(content[:4] + bytes(len(content) - 4))
    with pytest.raises(BadFileError, match="damaged"):
        next(read_range(foreign, work.options))
    for spoil in (lambda: path.write_bytes(content[:-1]), path.unlink):
        spoil()
        with pytest.raises(HostError, match=f"worker on {HERE} cannot see {path}"):
            next(read_range(foreign, work.options))
        with pytest.raises(BadFileError):
            next(read_range(own, work.options))


def test_a_closed_exchange_is_not_a_lost_mount(tmp_path):
    exchange = FolderExchange.offer("task", str(scratch := tmp_path / "scratch"))
    exchange.close()
    for use in (exchange.task, lambda: exchange.deliver(0, None)):
        scratch.mkdir(exist_ok=True)
        with pytest.raises(FileNotFoundError):
            use()
        scratch.rmdir()
        with pytest.raises(HostError, match=f"worker on {HERE} cannot see {scratch}"):
            use()


def test_neither_side_takes_what_another_ofcal_wrote(tmp_path, monkeypatch):
    exchange = FolderExchange.offer("task", str(tmp_path))
    exchange.deliver(0, "result")
    monkeypatch.setattr(side_channel, "installed", lambda: "ofcal 0.3.0 (source other)")
    for use in (exchange.task, exchange.collect):
        with pytest.raises(HostError, match=rf"{HERE} runs ofcal 0.3.0 \(source other\), but"):
            use()


@pytest.mark.parametrize(("free", "used"), [([1, 2], 2), ([1], 1), ([0], None)])
def test_a_pass_waits_for_slots_and_then_takes_those_there_are(monkeypatch, free, used):
    clock, given = SimpleNamespace(now=0), []

    def run(self, build):
        given.append(list(self.beam_args))
        if len(given) == 1:
            raise NoSlotsError("too few")

    class Slots(Supervisor):
        def free_slots(self):
            return free[-1] if clock.now >= 20 else free[0]

    clock.monotonic, clock.sleep = lambda: clock.now, lambda s: setattr(clock, "now", clock.now + s)
    monkeypatch.setattr(cluster_runner, "time", clock)
    monkeypatch.setattr(Runner, "run", run)
    runner = ClusterRunner("FlinkRunner", False, 1, 2, None, [], supervisor=Slots())
    if used is None:
        with pytest.raises(NoSlotsError):
            runner.run(None)
    else:
        runner.run(None)
        assert (given[1], runner.parallelism) == ([f"--parallelism={used}"], used)
    assert clock.now == (20 if used == 2 else cluster_runner.REPLACEMENT_SECONDS + 1)


def test_a_wait_that_would_never_end_is_broken_off():
    class Stalled(Supervisor):
        def check(self):
            raise OfcalError("it stands still")

    cancelled = threading.Event()
    result = SimpleNamespace(wait_until_finish=cancelled.wait, cancel=cancelled.set)
    with pytest.raises(OfcalError, match="stands still"):
        ClusterRunner("SparkRunner", False, 1, 2, None, [], supervisor=Stalled()).wait(result)
    assert cancelled.is_set()


@pytest.fixture
def flink(tmp_path, monkeypatch):
    """A supervisor, and the state of its one job as a stand-in for Flink reports it."""
    job = {"jid": 32 * "a", "state": "RUNNING", "tasks": {"running": 1}}
    cluster = SimpleNamespace(job=job, failures=[], answers=True)

    def rest(address, path, method="GET", body=None):
        if not cluster.answers:
            raise TimeoutError
        return {"jobs": [job], "exceptionHistory": {"entries": cluster.failures}}

    def fail(seconds, trace):
        entry = {"timestamp": 1000 * seconds, "stacktrace": trace, "endpoint": "node7:4000"}
        cluster.failures.insert(0, entry)
        cluster.supervisor.look(seconds)

    monkeypatch.setattr(flink_rest, "rest", rest)
    (tmp_path / "log").write_text(f"Submitting job 'ofcal' ({job['jid']}).\n")
    cluster.supervisor, cluster.fail = flink_rest.FlinkSupervisor("m:1", tmp_path / "log"), fail
    cluster.supervisor.look(0)
    return cluster


def test_flink_may_restart_but_not_for_the_same_missing_path_again(flink, caplog):
    missing = "Traceback (most recent call last):\n  File x\nFileNotFoundError: /state/feed"
    assert not caplog.text
    for seconds, trace in [(5, "TimeoutException: heartbeat"), (10, missing), (500, missing)]:
        flink.fail(seconds, trace)
        flink.supervisor.check()
    assert caplog.text.count("Flink restarts the job after a failure on node7") == 2
    flink.fail(510, missing)
    with pytest.raises(OfcalError, match=r"keeps failing on node7: .*/state/feed"):
        flink.supervisor.check()


def test_a_flink_that_stands_still_or_is_gone(flink, caplog):
    flink.job["tasks"]["running"] = 0
    for seconds in range(5, 400, 5):
        flink.supervisor.look(seconds)
    assert caplog.text.count("No task of the job has run") == 2
    flink.answers = False
    flink.supervisor.look(420)
    flink.supervisor.check()
    flink.supervisor.look(460)
    with pytest.raises(OfcalError, match="has not answered"):
        flink.supervisor.check()


def test_spark_may_queue_a_job_but_not_leave_it_without_executors(tmp_path, caplog):
    (log := tmp_path / "log").touch()
    supervisor = SparkSupervisor(log)

    def at(seconds, line=""):
        log.write_text(f"{log.read_text()}{line}\n")
        supervisor.look(seconds)

    for seconds in range(0, 400, 10):
        at(seconds)
    assert caplog.text.count("granted no executor") == 2
    at(400, "Granted executor ID app-1/0 on hostPort w:1 with 1 core(s), 1024.0 MiB RAM")
    at(450, "Registered executor NettyRpcEndpointRef(x) (w:2) with ID 0,  ResourceProfileId 0")
    at(1000)
    at(1001, "Lost executor 0 on w: worker lost")
    with pytest.raises(OfcalError, match="connect to this machine"):
        at(1100)


def test_a_job_endpoint_is_told_what_it_lacks():
    said = skipped_by_endpoint("flink", True, ["--execution_retry_delay=1"])
    assert "--checkpointing_interval=2000 --number_of_execution_retries=1000" in said
    assert "retry_delay" not in said


def test_the_check_on_hosts_says_what_it_lacks(monkeypatch):
    monkeypatch.setattr(namespaces.os, "geteuid", lambda: 1000)
    monkeypatch.setattr(shutil, "which", lambda tool: tool != "ip")
    with pytest.raises(OfcalError, match=r"need root .*, and ip \(apt install iproute2\)\.$"):
        namespaces.check_requirements()
    with pytest.raises(SystemExit):
        hosts.main(["spark", "unshared-state"])
