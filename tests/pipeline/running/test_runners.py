"""Choosing a runner, and the messages when it cannot be had. No cluster is started here."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
import zipfile
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import apache_beam as beam
import grpc
import psutil
import pytest

from ofcal.filtering.sums.blocks import usable_cores
from ofcal.pipeline.clusters import flink_rest, worker
from ofcal.pipeline.clusters import runner as cluster_runner
from ofcal.pipeline.clusters.processes import Server
from ofcal.pipeline.running.choose import open_runner
from ofcal.schemas.errors import BadFileError, InputError, OfcalError


@pytest.fixture
def tools(tmp_path, monkeypatch):
    """Return a function that puts a script on an otherwise empty PATH, with an empty cache."""
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("OFCAL_CACHE", str(tmp_path / "cache"))
    for name in ("JAVA_HOME", "SPARK_HOME"):
        monkeypatch.delenv(name, raising=False)

    def add(name, script):
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)

    add("java", """echo 'openjdk version "17.0.15"' >&2""")
    return add


@pytest.fixture
def closed_port():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


@contextmanager
def answering(content):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(content).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"


def refusal(name, kind=OfcalError, **options):
    with pytest.raises(kind) as raised, open_runner(name, **options):
        pass
    return str(raised.value)


@pytest.mark.parametrize("name", ["direct", "DirectRunner", "DIRECT"])
def test_the_local_runner_stays_in_this_process(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["ofcal", "--runner=nonsense", "--direct_num_workers=x"])
    monkeypatch.setattr(socket, "socket", None)
    out = tmp_path / "pid"
    with open_runner(name) as runner:
        runner.run(
            lambda p: p | beam.Impulse() | beam.Map(lambda _: out.write_text(str(os.getpid())))
        )
    assert (runner.in_process, runner.threads, runner.parallelism) == (True, usable_cores(), 1)
    assert out.read_text() == str(os.getpid())


@pytest.mark.parametrize("name", ["direct", "FnApiRunner"])
@pytest.mark.parametrize("mode", ["multi_processing", "multi_threading"])
def test_no_local_mode_starts_a_server(name, mode, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(grpc, "server", None)
    out, options = tmp_path / "pid", [f"--direct_running_mode={mode}", "--direct_num_workers=3"]
    with open_runner(name, beam_args=options) as runner:
        runner.run(
            lambda p: p | beam.Impulse() | beam.Map(lambda _: out.write_text(str(os.getpid())))
        )
    assert out.read_text() == str(os.getpid()) and "threads of this process" in caplog.text
    assert runner.threads * runner.parallelism == 3


def test_only_the_drivers_own_flink_jobs_are_cancelled(tmp_path, monkeypatch):
    ours, theirs = 32 * "a", 32 * "b"
    jobs = {jid: {"jid": jid, "name": "nightly", "state": "RUNNING"} for jid in (ours, theirs)}

    def rest(address, path, method="GET", body=None):
        if path.endswith("?mode=cancel"):
            jobs[path[5:37]]["state"] = "CANCELED"
        return {"jobs": list(jobs.values())}

    monkeypatch.setattr(flink_rest, "rest", rest)
    supervisor = flink_rest.FlinkSupervisor("", tmp_path / "log")
    with supervisor.supervising():
        pass  # The job server did not get as far as a log.
    with supervisor.supervising():
        (tmp_path / "log").write_text(
            f"INFO RestClusterClient - Submitting job 'nightly' ({ours}).\n"
        )
    assert [job["state"] for job in jobs.values()] == ["CANCELED", "RUNNING"]


@pytest.mark.parametrize(
    ("error", "kind", "text"),
    [
        (BadFileError("a.parquet", "truncated"), BadFileError, "a.parquet: truncated"),
        (InputError("no samples"), InputError, "no samples"),
        (ValueError("oops"), OfcalError, "a worker failed with ValueError: oops"),
    ],
)
def test_a_failure_is_the_workers_own_error_without_a_logged_traceback(error, kind, text, caplog):
    def fail(_):
        raise error

    with open_runner("direct") as runner, pytest.raises(kind) as raised:
        runner.run(lambda p: p | beam.Impulse() | beam.Map(str) | beam.Map(fail))
    assert str(raised.value) == text
    assert "Traceback" not in caplog.text


@pytest.mark.parametrize(
    ("name", "options", "text"),
    [
        ("flnk", {}, "choose direct, flink, spark"),
        ("direct", {"workers": 0}, "at least 1"),
        ("direct", {"master": "somewhere:1"}, "add --runner flink"),
        ("direct", {"beam_args": ["--paralelism=2"]}, "Did you mean --parallelism?"),
        ("direct", {"beam_args": ["--threshold", "5"]}, "own options go before"),
        ("direct", {"beam_args": ["--parallelism=many"]}, "invalid int value"),
        ("flink", {"master": "127.0.0.1:port"}, "HOST:PORT"),
        ("flink", {"master": "a:1", "beam_args": ["--flink_master=b:1"]}, "disagree"),
        ("flink", {"beam_args": ["--flink_job_server_jar=none.jar"]}, "not a Beam job-server"),
        ("spark", {"master": "k8s://somewhere"}, "--job_endpoint"),
        ("spark", {"streaming": True}, "--state"),
    ],
)
def test_bad_usage(tools, name, options, text):
    assert text in refusal(name, InputError, **options)


def test_missing_or_old_java(tools, tmp_path, monkeypatch):
    tools("java", """echo 'java version "1.8.0_392"' >&2""")
    assert "Java 8, which is too old" in refusal("flink")
    (tmp_path / "java").unlink()
    assert "Install Java 17" in refusal("spark")
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    assert "Correct or unset" in refusal("flink")


def test_missing_or_failing_maven_leaves_nothing_in_the_cache(tools, tmp_path):
    assert "apt install maven" in refusal("flink")
    tools("mvn", "echo '[ERROR] no route to the repository'; exit 1")
    assert "no route to the repository" in refusal("flink")
    assert not [path for path in (tmp_path / "cache").iterdir() if path.is_dir()]


def test_an_unreachable_cluster_is_reported_before_any_download(tools, closed_port, tmp_path):
    assert "no Flink cluster answers" in refusal("flink", master=closed_port)
    assert "no Flink cluster" in refusal("flink", beam_args=["--flink_master", closed_port])
    assert "no Spark master answers" in refusal("spark", master=f"spark://{closed_port}")
    for name in ("flink", "PortableRunner"):
        assert "no Beam job server" in refusal(name, beam_args=[f"--job_endpoint={closed_port}"])
    assert not (tmp_path / "cache").exists()


def test_mismatched_releases(tools, tmp_path, monkeypatch):
    old = {"flink-version": "1.15.4", "slots-available": 1, "slots-total": 1, "taskmanagers": 1}
    with answering(old) as address:
        assert "runs Flink 1.15.4" in refusal("flink", master=address)

    with zipfile.ZipFile(tmp_path / "old.jar", "w") as jar:
        jar.writestr("org/apache/beam/sdk/sdk.properties", "version=2.50.0\n")
    option = f"--flink_job_server_jar={tmp_path / 'old.jar'}"
    assert "is from Beam 2.50.0" in refusal("flink", beam_args=[option])

    (tmp_path / "jars").mkdir()
    (tmp_path / "jars" / "spark-core_2.13-4.0.0.jar").touch()
    monkeypatch.setenv("SPARK_HOME", str(tmp_path))
    assert "Spark 4.0.0 with Scala 2.13" in refusal("spark")


def test_a_worker_with_other_releases_refuses_to_start(closed_port):
    command = [cluster_runner.WORKER_COMMAND, "--id=1", f"--provision_endpoint={closed_port}"]
    variables = {"OFCAL_PYTHON": sys.executable, worker.VERSIONS_VARIABLE: "ofcal 0.0.1"}
    status = subprocess.run(command, env=os.environ | variables, check=False).returncode
    explained = cluster_runner.explain(
        f"IllegalStateException: Process died with exit code {status}"
    )
    assert "Install the same releases" in str(explained)


def test_a_java_stack_trace_is_reduced_to_its_cause():
    report = (
        "org.apache.flink.JobException: Recovery is suppressed\n\tat a.B.c(B.java:1)\n"
        "Caused by: java.lang.OutOfMemoryError: Java heap space\n\tat a.B.d(B.java:2)\n\t... 3 more"
    )
    assert str(cluster_runner.explain(report)) == "the job failed: Java heap space"


def test_a_server_that_fails_to_start_shows_its_log(tmp_path):
    command = ["/bin/sh", "-c", "echo Address in use; exit 1"]
    with (
        Server("job server", command, tmp_path / "log") as server,
        pytest.raises(OfcalError, match=r"(?s)job server did not start.*Address in use"),
    ):
        server.wait_until(lambda: False)


def test_servers_and_their_children_end_when_the_driver_is_killed(tmp_path):
    driver = (
        "import pathlib, sys; from ofcal.pipeline.clusters.processes import Server\n"
        "command = ['/bin/sh', '-c', 'sleep 60 & echo up; wait']\n"
        "server = Server('s', command, pathlib.Path(sys.argv[1]))\n"
        "server.wait_until(server.output); print(flush=True); server.process.wait()"
    )
    command = [sys.executable, "-c", driver, tmp_path / "log"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as job:
        assert job.stdout and job.stdout.readline()
        started = {process.pid for process in psutil.Process(job.pid).children(recursive=True)}
        job.send_signal(signal.SIGKILL)

    def running():
        everyone = psutil.process_iter(["status"])
        return started & {p.pid for p in everyone if p.info["status"] != psutil.STATUS_ZOMBIE}

    deadline = time.monotonic() + 5
    while running() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert len(started) == 3 and not running()
