"""``ofcal watch`` as one unbounded pipeline on a real Flink cluster."""

import signal
from collections import Counter

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.streaming import EPOCH, assert_same_result, started, wait_for

from ofcal.pipeline.clusters.flink_rest import rest
from ofcal.pipeline.clusters.standalone import standalone_cluster
from ofcal.schemas.results.watch_folder import window_name

pytestmark = pytest.mark.cluster


def test_windows_appear_live_and_totals_survive_a_killed_task_manager(site):
    log, expected, first = site.root / "log", Counter(), []

    def write(*minutes):
        tables = [site.table(at=EPOCH + 60 * minute, pileup=0.03) for minute in minutes]
        first.extend(table for table, minute in zip(tables, minutes, strict=True) if minute == 0)
        pq.write_table(pa.concat_tables(tables), site.inbox / f"{expected.total()}.parquet")
        for minute in minutes:
            expected[window_name(EPOCH + 60 * minute, False)] += 600

    with standalone_cluster("flink") as cluster:
        words = site.words("watch", "--window=1m", "--runner=flink", "--master", cluster.address)

        def checkpoints():
            (flink_job,) = rest(cluster.address, "jobs/overview")["jobs"]
            return rest(cluster.address, f"jobs/{flink_job['jid']}/checkpoints")["counts"]

        with started(words, log) as job:
            write(0), write(0, 1)
            wait_for(lambda: site.rows_by_window() == expected, job, log)
            done = checkpoints()["completed"]
            wait_for(lambda: checkpoints()["completed"] > done + 1, job, log)

            # The kill finds sums in a checkpoint, and files on their way into new and old windows.
            write(0, 2), write(2, 3)
            wait_for(lambda: site.json("watch.json")["counts"]["files"] == 4, job, log)
            cluster.workers[0].stop()
            write(0, 1, 4)
            wait_for(lambda: checkpoints()["restored"], job, log)
            wait_for(lambda: site.rows_by_window() == expected, job, log)
            job.send_signal(signal.SIGTERM)
            assert job.wait() == 0, log.read_text()

    assert site.rows_by_window() == expected and "Traceback" not in log.read_text()
    pq.write_table(pa.concat_tables(first), site.root / "first.parquet")
    whole = site.at_once(events=site.root / "first.parquet")
    assert_same_result(site.out / window_name(EPOCH, False), whole)
