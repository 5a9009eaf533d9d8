"""What is particular to ``ofcal watch --one-pass``. test_watch_windows.py runs both modes."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import column, table_of
from support.streaming import EPOCH, Site, assert_same_result, constants, watching

from ofcal.pipeline.cli import run
from ofcal.pipeline.state.folder import State
from ofcal.schemas.errors import InputError
from ofcal.transforms import job
from ofcal.transforms.bundle import share
from ofcal.transforms.procedures import prepare

FIRST, SECOND, THIRD = (f"20240101T00{minute:02}00Z" for minute in range(3))


@pytest.mark.parametrize("settings", [{}, {"flat": True}, {"model": "arrival"}], ids=str)
def test_a_window_equals_the_batch_job_in_one_pass(site, settings):
    site.write("a", 400, at=EPOCH, pileup=0.05), site.write("b", 400, at=EPOCH + 59, pileup=0.05)
    with watching(site, one_pass=True, **settings) as turn:
        turn(59)
        assert turn(60) == {FIRST: 3200}
    flags = [f"--{name}" if v is True else f"--{name}={v}" for name, v in settings.items()]
    assert_same_result(site.out / FIRST, site.at_once("--one-pass", *flags))
    assert site.json(f"{FIRST}/manifest.json")["passes"] == 1


@pytest.mark.parametrize("one_pass", [False, True])
def test_constants_that_were_set_up_from_long_records_serve_a_watch(site, one_pass):
    time = np.arange(100) - 30 - site.rng.uniform(-2, 2, (1500, 1))
    pulses = np.exp(-time.clip(0) / 15) - np.exp(-time.clip(0) / 3)
    records = (
        500 + site.rng.uniform(300, 3000, (1500, 1)) * pulses + site.rng.normal(0, 3, time.shape)
    )
    events = table_of(cell_id=np.zeros(1500, int), samples=records.round().astype(np.int16))
    pq.write_table(events, site.inbox / "a.parquet")
    assert run(["calibrate", str(site.inbox), "-o", str(site.root / "first"), "--model=fixed"]) == 0
    site.conditions = site.root / "first" / "constants.parquet"
    with watching(site, one_pass=one_pass) as turn:
        turn(0)
    with watching(site, one_pass=one_pass) as turn:
        assert turn(60) == {FIRST: 1500}
    assert_same_result(site.out / FIRST, site.at_once(*["--one-pass"] * one_pass))


def test_ten_times_the_rows_take_no_more_state_and_no_event_is_kept(tmp_path):
    sizes = []
    for events in (200, 2000):
        site = Site(tmp_path / str(events), cells=20)
        path = site.write("a", events, at=EPOCH, pileup=0.05)
        with watching(site, one_pass=True) as turn:
            turn(0)
            path.unlink()
            assert turn(60) == {FIRST: 20 * events}
        assert not list(site.state.glob("events-*"))
        sizes.append(sum(path.stat().st_size for path in site.state.iterdir()))
    assert sizes[1] < 1.05 * sizes[0]


def test_a_cold_start_takes_all_that_is_there_if_a_first_share_is_too_little(site, monkeypatch):
    for module in (share, job):
        monkeypatch.setattr(module, "FEW_ROWS", 0)
    site.write("a", 40, at=EPOCH)
    with watching(site, one_pass=True) as turn:
        turn(0)
        site.write("b", 500, at=EPOCH)
        assert turn(60) == {FIRST: 2160}
    assert column(constants(site.out / FIRST), "n_used").min() > 500


def test_in_a_backlog_a_moved_cell_says_so_and_the_next_window_has_recovered(site):
    site.write("a", 1000, at=EPOCH, pileup=0.05)
    site.simulated.detector.shape[2, 1] += 0.05
    site.write("b", 2000, at=[EPOCH + 60] * 4 + [EPOCH + 120] * 4, pileup=0.05)
    with watching(site, one_pass=True) as turn:
        turn(120)
        assert turn(180) == {FIRST: 4000, SECOND: 4000, THIRD: 4000}
    first, second, third = (constants(site.out / name) for name in (FIRST, SECOND, THIRD))
    assert np.flatnonzero(column(second, "n_used") < 800).tolist() == [2]
    assert second["reason"][2] != second["reason"][0]
    assert third["reason"].equals(first["reason"]) and column(third, "n_used").min() > 800
    assert abs(site.simulated.shape_errors(third) / column(third, "psi_error")).max() < 4


def test_neither_restarts_nor_a_death_before_the_commit_change_a_result(tmp_path, monkeypatch):
    def die(*_):
        raise KeyboardInterrupt

    steady, broken = Site(tmp_path / "steady"), Site(tmp_path / "broken")
    steps = [(0, [0]), (50, [10, 70]), (130, [20, 80]), (400, []), (401, [390]), (500, [])]

    def arrive(site, now, times):
        if times:
            site.write(str(now), 300, at=[EPOCH + t for t in times for _ in range(4)], pileup=0.05)

    with watching(steady, one_pass=True, lateness=3600) as turn:
        for now, times in steps:
            arrive(steady, now, times)
            turn(now), turn(now + 3)
    for now, times in steps:
        arrive(broken, now, times)
        with (
            pytest.raises(KeyboardInterrupt),
            watching(broken, one_pass=True, lateness=3600) as turn,
        ):
            monkeypatch.setattr(State, "commit", die)
            turn(now), die()
        monkeypatch.undo()
        with watching(broken, one_pass=True, lateness=3600) as turn:
            turn(now), turn(now + 3)
    assert broken.rows_by_window() == steady.rows_by_window()
    assert list(steady.rows_by_window().values()) == [2400, 1200, 1200]
    for name in steady.rows_by_window():
        assert_same_result(broken.out / name, steady.out / name)


def test_a_file_whose_events_are_refused_does_not_hold_up_the_others(site, monkeypatch):
    monkeypatch.setattr(prepare, "MAX_UNLISTED_CELLS", 100)
    site.write("a", at=EPOCH), site.write("ids", 1, np.arange(500), at=EPOCH)
    site.write("z", at=EPOCH)
    with watching(site, one_pass=True) as turn:
        turn(0), turn(20)
        assert turn(60) == {FIRST: 1200}
    ((path, reason),) = site.json("watch.json")["passed_over"].items()
    assert path.endswith("ids.parquet") and "name a cell and not an event" in reason


@pytest.mark.parametrize("one_pass", [False, True])
def test_rows_without_a_key_belong_to_no_window(site, one_pass):
    for name, at in (("one", EPOCH), ("two", [EPOCH, EPOCH + 60])):
        table = site.table(at=at)
        ids = pa.array(column(table, "cell_id"), mask=np.arange(600) < 10)
        pq.write_table(table.set_column(0, "cell_id", ids), site.inbox / f"{name}.parquet")
    with watching(site, one_pass=one_pass, refine=0) as turn:
        turn(60)
        assert turn(120) == {FIRST: 885, SECOND: 295}
    counts = site.json("watch.json")["counts"]
    assert (counts["rows_read"], counts["in_windows"], counts["no_window"]) == (1200, 1180, 20)


@pytest.mark.parametrize("one_pass", [False, True])
def test_a_state_keeps_its_mode(site, one_pass):
    site.write("a", at=EPOCH)
    with watching(site, one_pass=one_pass) as turn:
        turn(0)
    with pytest.raises(InputError, match="--one-pass was"), watching(site, one_pass=not one_pass):
        pass
