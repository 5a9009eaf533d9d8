"""``ofcal watch`` as one unbounded pipeline on a real Flink cluster."""

import os
import re
import signal
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.streaming import EPOCH, Site, assert_same_result, started, wait_for, watching

from ofcal.pipeline.clusters.flink_rest import rest
from ofcal.pipeline.clusters.standalone import standalone_cluster
from ofcal.pipeline.kafka.broker import Broker
from ofcal.pipeline.kafka.topic import Topic, messages_of, send
from ofcal.schemas.results.files import read_manifest
from ofcal.schemas.results.watch_folder import window_name

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def running():
    with standalone_cluster("flink") as cluster:
        yield cluster


@pytest.fixture
def cluster(running):
    """The cluster with two living workers."""
    if missing := 2 - sum(worker.process.poll() is None for worker in running.workers):
        running.add_workers(missing)
    return running


def last_job(cluster):
    jobs = rest(cluster.address, "jobs/overview")["jobs"]
    return max(jobs, key=lambda job: job["start-time"])


def checkpoints(cluster):
    return rest(cluster.address, f"jobs/{last_job(cluster)['jid']}/checkpoints")["counts"]


def on_flink(site, cluster, *more):
    return site.words("watch", "--window=1m", "--runner=flink", "--master", cluster.address, *more)


def test_a_topic_gives_the_windows_of_a_local_watch(tmp_path, cluster):
    local, site = Site(tmp_path / "local"), Site(tmp_path / "flink")
    log, tables = site.root / "log", [site.table(at=EPOCH + 60 * (n % 2)) for n in range(12)]
    with Broker(tmp_path / "broker") as broker:
        local.inbox = site.inbox = broker.new_topic("events", 3)
        send(Topic.of(site.inbox), (message for table in tables for message in messages_of(table)))
        with watching(local, one_pass=True, lateness=3600) as turn:
            turn(120)
            expected = turn(123)
        with started(on_flink(site, cluster, "--one-pass"), log) as job:
            wait_for(lambda: site.rows_by_window() == expected, job, log)
            job.send_signal(signal.SIGTERM)
            assert job.wait() == 0, log.read_text()

    assert list(expected.values()) == [3600, 3600] and "Traceback" not in log.read_text()
    for name in expected:
        assert read_manifest(str(site.out / name))["runner"] == "FlinkRunner"
        assert_same_result(site.out / name, local.out / name)


def test_windows_appear_live_and_totals_survive_a_killed_task_manager(site, cluster):
    log, expected, first = site.root / "log", Counter(), []

    def write(*minutes):
        tables = [site.table(at=EPOCH + 60 * minute, pileup=0.03) for minute in minutes]
        first.extend(table for table, minute in zip(tables, minutes, strict=True) if minute == 0)
        pq.write_table(pa.concat_tables(tables), site.inbox / f"{expected.total()}.parquet")
        for minute in minutes:
            expected[window_name(EPOCH + 60 * minute, False)] += 600

    with started(on_flink(site, cluster), log) as job:
        write(0), write(0, 1)
        wait_for(lambda: site.rows_by_window() == expected, job, log)
        done = checkpoints(cluster)["completed"]
        wait_for(lambda: checkpoints(cluster)["completed"] > done + 1, job, log)

        # The kill finds windows in a checkpoint, and files on their way into new and old ones.
        write(0, 2), write(2, 3)
        wait_for(lambda: site.json("watch.json")["counts"]["files"] == 4, job, log)
        cluster.workers[-2].stop()
        write(0, 1, 4)
        wait_for(lambda: checkpoints(cluster)["restored"], job, log)
        wait_for(lambda: site.rows_by_window() == expected, job, log)
        job.send_signal(signal.SIGTERM)
        assert job.wait() == 0, log.read_text()

    assert site.rows_by_window() == expected and "Traceback" not in log.read_text()
    assert last_job(cluster)["state"] == "CANCELED"
    pq.write_table(pa.concat_tables(first), site.root / "first.parquet")
    whole = site.at_once(events=site.root / "first.parquet")
    assert_same_result(site.out / window_name(EPOCH, False), whole)


def test_in_one_pass_the_workers_share_the_files_and_one_may_be_killed(tmp_path, cluster):
    """A local watch that is given the same files in the same two steps says what is right."""
    local, site = Site(tmp_path / "local", cells=40), Site(tmp_path / "flink", cells=40)
    log, minutes = site.root / "log", [EPOCH] * 40 + [EPOCH + 60] * 40

    def write(where, name, at):
        (where.inbox / f".{name}").mkdir()
        for number in range(4):
            where.write(f".{name}/{number}", 100, at=at, pileup=0.05)
        (where.inbox / f".{name}").rename(where.inbox / name)

    with watching(local, one_pass=True, lateness=3600) as turn:
        write(local, "a", EPOCH), turn(60), turn(63)
        write(local, "b", minutes), turn(120)
        expected = turn(123)
    write(site, "a", EPOCH)
    with started(on_flink(site, cluster, "--one-pass"), log) as job:
        wait_for(lambda: sum(site.rows_by_window().values()) == 16_000, job, log)
        assert re.findall("the workers read (.*) of them", log.read_text()) == ["50%, 50%"]
        wait_for(lambda: checkpoints(cluster)["completed"], job, log)

        # One worker is frozen, so the order waits for its share until it is killed.
        frozen = os.getpgid(cluster.workers[-1].process.pid)
        os.killpg(frozen, signal.SIGSTOP)
        write(site, "b", minutes)
        wait_for(lambda: list(site.state.glob(".ofcal-work-*/files/pass-*")), job, log)
        os.killpg(frozen, signal.SIGKILL)
        wait_for(lambda: site.rows_by_window() == expected, job, log)
        assert checkpoints(cluster)["restored"]
        job.send_signal(signal.SIGTERM)
        assert job.wait() == 0, log.read_text()

    assert list(expected.values()) == [24_000, 8000] and "Traceback" not in log.read_text()
    for name in expected:
        assert_same_result(site.out / name, local.out / name)
