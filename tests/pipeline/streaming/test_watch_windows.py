"""``ofcal watch`` on the local runner. Most tests set the clock themselves."""

import os
import shutil
import signal
import time
from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import column
from support.streaming import EPOCH, assert_same_result, started, wait_for, watching

from ofcal.filtering import Settings
from ofcal.pipeline.cli import run
from ofcal.pipeline.inputs import Inputs
from ofcal.pipeline.jobs.watch import open_watch
from ofcal.pipeline.running.passes import Execution
from ofcal.pipeline.streaming.output import WindowFolder
from ofcal.pipeline.streaming.watcher import Watch
from ofcal.schemas.errors import InputError
from ofcal.schemas.events.batch import EventBatch, ReadOptions
from ofcal.schemas.events.window_store import ChunkWriter, WindowChunk
from ofcal.schemas.versions import FORMAT_VERSION

FIRST, SECOND, THIRD = (f"20240101T00{minute:02}00Z" for minute in range(3))


@pytest.fixture(params=[False, True], ids=["events", "sums"])
def one_pass(request):
    return request.param


def test_a_window_equals_a_batch_job_on_its_own_events(site):
    own = [site.table(200, at=EPOCH + t, pileup=0.05) for t in (0, 59.999999)]
    other = site.table(at=EPOCH + 60)
    pq.write_table(own[0], site.inbox / "a.parquet")
    pq.write_table(pa.concat_tables([other, own[1]]), site.inbox / "b.parquet")
    with watching(site) as turn:
        assert turn(61) == {FIRST: 1600}
    pq.write_table(pa.concat_tables(own), site.root / "own.parquet")
    expected = site.at_once("--workers", "1", events=site.root / "own.parquet")
    assert_same_result(site.out / FIRST, expected)
    validity = {"start": "2024-01-01T00:00:00+00:00", "end": "2024-01-01T00:01:00+00:00"}
    assert site.json(f"{FIRST}/manifest.json")["validity"] == validity
    pointer = {
        "format_version": FORMAT_VERSION,
        "window": FIRST,
        "revision": 1,
        "validity": validity,
    }
    assert site.json("latest.json") == pointer


def test_a_window_closes_by_itself_is_revised_and_then_final(site, one_pass):
    with watching(site, one_pass=one_pass) as turn:
        site.write("a", at=EPOCH + 10)
        assert turn(10) == turn(59) == {}
        (site.inbox / "a.parquet").unlink()
        assert turn(60) == {FIRST: 600}
        site.write("b", at=[EPOCH + 20, EPOCH + 70])
        assert turn(179) == {FIRST: 900, SECOND: 300}
        site.write("c", at=EPOCH + 30)
        assert turn(181) == {FIRST: 1500, SECOND: 300}
        site.write("d", at=[EPOCH + 30, EPOCH + 90, float("nan")])
        assert turn(182) == {FIRST: 1500, SECOND: 500}
        turn(300)
    assert site.json(f"{FIRST}/manifest.json")["window"]["revision"] == 3
    assert site.json("latest.json")["window"] == SECOND
    status = site.json("watch.json")
    assert status["counts"] == {
        "files": 4,
        "duplicate_files": 0,
        "rows_read": 2400,
        "in_windows": 2000,
        "too_late": 200,
        "no_window": 200,
    }
    assert [(late["window"], late["rows"]) for late in status["too_late"]] == [(FIRST, 200)]
    # In one pass, the constants that the last window taught outlive it.
    kinds = sorted(path.name.partition("-")[0] for path in site.state.glob("[!.]*"))
    assert kinds == ["lock", "state.json", *["sums"] * one_pass]


def test_old_data_is_not_late_and_a_wrong_clock_makes_none_so(site, one_pass):
    year = 365 * 86_400
    with watching(site, one_pass=one_pass, lateness=0, refine=0) as turn:
        site.write("a", at=EPOCH + 70), site.write("b", at=[EPOCH, EPOCH + 50 * year])
        assert turn(year) == {FIRST: 300}
        assert turn(year + 3) == {FIRST: 300, SECOND: 600}
        site.write("c", at=EPOCH + 80)
        assert turn(year + 4) == {FIRST: 300, SECOND: 1200}


def test_the_time_that_a_job_is_down_makes_nothing_late(site, one_pass):
    site.write("a", at=EPOCH + 10)
    with watching(site, one_pass=one_pass, refine=0) as turn:
        assert turn(10) == {}
    shutil.copy(site.inbox / "a.parquet", site.inbox / "copy.parquet")
    with watching(site, one_pass=one_pass, refine=0) as turn:
        turn(9000)
        site.write("b", at=[EPOCH + 20, EPOCH + 130])
        turn(9001)
        assert turn(9004) == {FIRST: 900, THIRD: 300}
    assert site.json("watch.json")["counts"]["duplicate_files"] == 1


def test_without_timestamps_windows_follow_arrival(site, one_pass):
    with watching(site, one_pass=one_pass, refine=0) as turn:
        os.utime(site.write("a"), (1, 1))
        assert turn(50) == {}
        site.write("b")
        assert turn(61) == {FIRST: 600}
        site.write("c")
        turn(55)  # The clock is set back.
        assert turn(120) == {FIRST: 600, SECOND: 1200}
    assert site.json(f"{FIRST}/manifest.json")["window"]["by"] == "arrival"


def test_a_run_closes_when_the_next_begins_or_files_stop(site, one_pass):
    nine, ten = "run-0000000009", "run-0000000010"
    with watching(site, one_pass=one_pass, size=None, refine=0) as turn:
        site.write("a", run=9)
        assert turn(0) == {}
        site.write("b", run=[9, 10])
        assert turn(1) == {nine: 900}
        site.write("c", run=9)
        assert turn(2) == {nine: 1500}
        assert turn(200) == {nine: 1500, ten: 300}
        site.write("d", run=[9, 10])
        turn(201)
        assert turn(300) == {nine: 1500, ten: 600}
    assert site.json("latest.json")["validity"] == {"run": 10}
    assert site.json("watch.json")["counts"]["too_late"] == 300


def test_unfinished_files_are_retried_and_hopeless_ones_recorded(site, one_pass):
    whole = site.write("slow", at=EPOCH).read_bytes()
    (site.inbox / "slow.parquet").write_bytes(whole[:-20])
    holed = site.write("holed", 5000, at=EPOCH).read_bytes()
    (site.inbox / "holed.parquet").write_bytes(holed[:5000] + bytes(50_000) + holed[55_000:])
    site.write("good", at=EPOCH)

    def passed_over():
        return {
            p.rpartition("/")[2]: why for p, why in site.json("watch.json")["passed_over"].items()
        }

    with watching(site, one_pass=one_pass, refine=0) as turn:
        turn(0)
        assert not passed_over()
        site.write("timeless"), site.write("good", at=EPOCH)
        turn(1), turn(20)
        reasons = passed_over()
        assert "damaged" in reasons["holed.parquet"] and "damaged" in reasons["slow.parquet"]
        assert "has changed" in reasons["good.parquet"]
        assert "no column timestamp" in reasons["timeless.parquet"]
        (site.inbox / "slow.parquet").write_bytes(whole)
        assert turn(60) == {FIRST: 1200}
        assert "slow.parquet" not in passed_over()


def test_a_text_file_must_rest_before_it_counts(site, one_pass):
    header = "cell_id," + ",".join(f"sample_{i}" for i in range(5)) + "\n"
    path = site.inbox / "a.csv"
    with watching(site, one_pass=one_pass, refine=0) as turn:
        for second, rows in enumerate((10, 20, 30)):
            path.write_text(header + "1,1050,1660,2000,1810,1555\n" * rows)
            turn(4 * second)
        turn(14)
        assert turn(60) == {FIRST: 30}


def test_batches_of_different_types_are_stored_exactly(tmp_path, site):
    table, writer = site.table(2), ChunkWriter(tmp_path / "events.parquet")
    cell, samples = column(table, "cell_id"), column(table, "samples")
    written = [samples, samples + 0.1, samples]
    for values in written:
        writer.write(0, EventBatch(cell, None, values))
    writer.close()
    part = WindowChunk(0, str(writer.path), tuple(writer.groups[0]), writer.rows[0])
    assert [b.samples.tolist() for b in part.batches(ReadOptions())] == [
        w.tolist() for w in written
    ]


def test_dying_just_after_publishing_repeats_nothing(site, monkeypatch, one_pass):
    def die(*_):
        raise KeyboardInterrupt

    site.write("a", at=EPOCH)
    with pytest.raises(KeyboardInterrupt), watching(site, one_pass=one_pass, refine=0) as turn:
        monkeypatch.setattr(WindowFolder, "_point_to_latest", die)
        turn(0), turn(60)
    monkeypatch.undo()
    with watching(site, one_pass=one_pass, refine=0) as turn:
        assert turn(61) == {FIRST: 600}
    assert site.json("latest.json")["revision"] == 1


def test_each_window_is_compared_with_the_one_before(site, one_pass):
    site.write("a", 1000, at=[EPOCH] * 4 + [EPOCH + 60] * 4)
    site.simulated.detector.shape[2, 1] += 0.005
    site.write("b", 500, at=EPOCH + 120)
    with watching(site, one_pass=one_pass) as turn:
        turn(120), turn(180)
    first, second, third = (
        site.json(f"{n}/manifest.json")["drift"] for n in (FIRST, SECOND, THIRD)
    )
    assert first is None and (second["compared"], second["drifted"]) == (4, 0)
    assert third["against"] == SECOND
    assert [(cell["cell_id"], cell["sample"]) for cell in third["cells"]] == [(2, 1)]
    assert run(["compare", str(site.out / FIRST), str(site.out)]) == 1


def test_panes_that_a_runner_repeats_or_reorders_are_dropped(site):
    inputs = Inputs([str(site.inbox)], [str(site.conditions)])
    job = Watch(inputs, str(site.out), str(site.state), Settings(refine=0), 60, 120)
    with open_watch(job, Execution()) as (watcher, engine):
        panes = []
        for number in range(3):
            site.write(str(number), at=EPOCH + 59)
            watcher.poll(EPOCH + 59 + number), watcher.poll(EPOCH + 60 + number)
            panes += engine.panes()
        one, two, three = panes
        gapped = replace(two, chunks=three.chunks[::2])
        for pane, rows in [(one, 600), (gapped, 600), (three, 1800), (two, 1800), (three, 1800)]:
            watcher.publish(pane, "DirectRunner")
            assert site.rows_by_window() == {FIRST: rows}
    assert site.json("latest.json")["revision"] == 2


def test_a_restart_must_be_the_same_job(site):
    site.write("a", at=EPOCH)
    with watching(site) as turn:
        turn(0)
    changes = {"--window 60s": {"size": None}, "--threshold was": {"threshold": 3}}
    for words, change in (changes | {"--allowed-lateness 120s": {"lateness": 5}}).items():
        with pytest.raises(InputError, match=words), watching(site, **change):
            pass
    site.state = site.root / "another"
    with pytest.raises(InputError, match="another --state"), watching(site):
        pass


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (["--runner", "spark"], "ofcal calibrate --state"),
        (["--window", "0s"], "not a duration"),
        (["--window", "1.5s"], "whole seconds"),
        (["--allowed-lateness", "soon"], "not a duration"),
    ],
)
def test_bad_usage_writes_nothing(site, capsys, more, words):
    assert run(site.words("watch", *more)) == 2
    assert words in capsys.readouterr().err
    assert not site.out.exists() and not site.state.exists()


def test_the_command_publishes_while_it_runs_and_stops_on_sigterm(site):
    log = site.root / "log"
    with started(site.words("watch", "--window", "1s"), log) as job:
        for number in (1, 2):
            site.write(str(number), at=time.time())
            wait_for(lambda n=number: len(site.rows_by_window()) == n, job, log)
        job.send_signal(signal.SIGTERM)
        assert job.wait() == 0
    assert list(site.rows_by_window().values()) == [600, 600]
    assert "Z INFO: published" in log.read_text() and "Traceback" not in log.read_text()
