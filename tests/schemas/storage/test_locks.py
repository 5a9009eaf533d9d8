"""Locks where ``flock`` succeeds separately on each node."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from ofcal.schemas.storage import locks
from ofcal.schemas.storage.locks import LockedError, locked
from ofcal.schemas.storage.work_folders import remove_stale, scratch_folder

linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


def move_to_another_node(monkeypatch):
    """From here on, flock knows nothing of the locks that were taken before."""
    monkeypatch.setattr(locks.fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(locks, "_this_node", lambda: {"host": "b", "boot": "b", "processes": "b"})


def age(folder, seconds):
    for claim in locks.claims(folder):
        os.utime(claim, (time.time() - seconds,) * 2)


def test_a_job_on_another_node_is_refused_until_the_lease_runs_out(tmp_path, monkeypatch):
    with locked(tmp_path / "lock") as first:
        move_to_another_node(monkeypatch)
        age(tmp_path, locks.LEASE_SECONDS - 20)
        with pytest.raises(LockedError, match=f"process {os.getpid()}"), locked(tmp_path / "lock"):
            pass
        first.check()
        age(tmp_path, locks.LEASE_SECONDS + 20)
        with locked(tmp_path / "lock"), pytest.raises(LockedError, match="taken over"):
            first.check()
    assert [path.name for path in tmp_path.iterdir()] == ["lock"]


def test_a_living_holder_renews_its_lease(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "HEARTBEAT_SECONDS", 0.01)
    with locked(tmp_path / "lock") as lock:
        age(tmp_path, 1000)
        for _ in range(3000):
            if time.time() - lock.claim.stat().st_mtime < 100:
                return
            time.sleep(0.01)
    pytest.fail("the claim was never touched")


def test_another_node_leaves_a_live_work_folder_alone(tmp_path, monkeypatch):
    with scratch_folder(str(tmp_path / "out")) as scratch:
        move_to_another_node(monkeypatch)
        remove_stale(str(tmp_path))
        assert Path(scratch).is_dir()
        age(Path(scratch).parent, 7 * 3600)
        remove_stale(str(tmp_path))
        assert not Path(scratch).exists()


@linux
def test_a_restart_after_sigkill_needs_no_wait(tmp_path, monkeypatch):
    script = (
        "import sys, pathlib; from ofcal.schemas.storage.locks import locked\n"
        "with locked(pathlib.Path(sys.argv[1])): print(flush=True); input()"
    )
    command, pipe = [sys.executable, "-c", script, tmp_path / "lock"], subprocess.PIPE
    monkeypatch.setattr(locks.fcntl, "flock", lambda *_: None)
    with subprocess.Popen(command, stdin=pipe, stdout=pipe) as job:
        assert job.stdout and job.stdout.readline()
        with pytest.raises(LockedError, match=f"process {job.pid}"), locked(tmp_path / "lock"):
            pass
        job.kill()
    assert len(locks.claims(tmp_path)) == 1
    with locked(tmp_path / "lock") as lock:
        assert locks.claims(tmp_path) == {lock.claim}


@pytest.mark.parametrize("change", [{"boot": "earlier"}, {"processes": "a container", "host": "c"}])
def test_a_restart_after_a_reboot_or_in_a_new_container(tmp_path, monkeypatch, change):
    with locked(tmp_path / "lock") as lock:
        text = json.dumps(json.loads(lock.claim.read_text()) | change)
    lock.claim.write_text(text)
    age(tmp_path, 60)
    monkeypatch.setattr(locks, "_uptime", lambda: 40)
    with locked(tmp_path / "lock"):
        assert not lock.claim.exists()
