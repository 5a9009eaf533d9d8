import errno
import itertools
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from pyarrow import fs as pafs

from ofcal.schemas.errors import InputError, OfcalError
from ofcal.schemas.storage import publish, work_folders
from ofcal.schemas.storage.publish import (
    check_destination,
    publish_file,
    publish_folder,
    result_file,
    scratch_folder,
)
from ofcal.schemas.storage.urls import filesystem, join

NAMES = ("constants.parquet", "parts/0.parquet")


def write(url, text):
    store, path = filesystem(url)
    store.create_dir(path.rpartition("/")[0])
    with store.open_output_stream(path) as stream:
        stream.write(text.encode())


def read(url):
    store, path = filesystem(url)
    with store.open_input_stream(path) as stream:
        return stream.read().decode()


def files(url):
    store, path = filesystem(url)
    listing = store.get_file_info(pafs.FileSelector(path, True, recursive=True))
    return {entry.path.removeprefix(f"{path}/") for entry in listing if entry.is_file}


def put(url, tag, overwrite=False, names=NAMES, **options):
    with publish_folder(url, overwrite, **options) as staging:
        for name in names:
            write(join(staging, name), tag)
        write(join(staging, "manifest.json"), json.dumps({"tag": tag}))


def tags(url, locate=result_file):
    manifest = json.loads(read(locate(url, "manifest.json")))
    return {manifest["tag"], *(read(locate(url, name)) for name in NAMES)}


def no_exchange(first, second):
    raise OSError(errno.EINVAL, "Invalid argument")


@pytest.fixture(params=["disk", "disk without exchange", "s3"])
def home(request, tmp_path, monkeypatch):
    if request.param == "disk without exchange":
        monkeypatch.setattr(publish, "_exchange", no_exchange)
    return request.getfixturevalue("bucket") if request.param == "s3" else str(tmp_path)


def test_overwrite_replaces_the_result_and_keeps_the_users_files(home):
    out = join(home, "a", "out")
    put(out, "old", names=(*NAMES, "stale.parquet"))
    write(join(out, "notes.txt"), "mine")
    write(join(out, "report.html"), "of the old result")
    with pytest.raises(InputError, match="--overwrite"):
        put(out, "new")
    put(out, "new", overwrite=True)
    assert tags(out, join) == {"new"}
    assert read(join(out, "notes.txt")) == "mine"
    assert files(home) == {f"a/out/{name}" for name in (*NAMES, "manifest.json", "notes.txt")}


def test_overwrite_keeps_a_users_subfolder(home):
    out = join(home, "out")
    put(out, "old")
    write(join(out, "plots/a.png"), "mine")
    put(out, "new", overwrite=True)
    assert tags(out, join) == {"new"}
    assert files(out) == {*NAMES, "manifest.json", "plots/a.png"}


def test_overwrite_never_replaces_what_is_not_the_same_kind_of_result(home):
    write(join(home, "theirs/manifest.json"), "[1]")
    put(join(home, "sim"), "sim", kind="simulation")
    put(join(home, "out"), "old", names=NAMES[:1])
    write(join(home, "out", NAMES[1]), "mine")
    before = files(home)
    for name, message in [("theirs", "not an ofcal"), ("sim", "simulation"), ("out", "not part")]:
        with pytest.raises(InputError, match=message):
            put(join(home, name), "new", overwrite=True)
    with pytest.raises(InputError, match="is a file"):
        check_destination(join(home, "theirs/manifest.json"), True)
    assert files(home) == before


def test_nothing_is_visible_before_the_end_or_left_after_a_failure(home):
    out = join(home, "out")
    with pytest.raises(KeyboardInterrupt), publish_folder(out, False) as staging:
        write(join(staging, "manifest.json"), "{}")
        assert not [name for name in files(out) if not name.startswith(".")]
        raise KeyboardInterrupt
    assert files(home) == set()


def test_the_top_of_a_bucket_or_an_empty_folder_can_hold_a_result(home):
    with scratch_folder(home):
        put(home, "new")
    assert files(home) == {*NAMES, "manifest.json"}


def test_a_commit_cut_short_at_any_step_shows_the_old_or_the_new_result(home, monkeypatch):
    class Killed(BaseException):
        pass

    seen = set()
    for last_step in itertools.count():
        out = join(home, f"out{last_step}")
        put(out, "old")
        steps = itertools.count()

        def die_before(function, steps=steps, last_step=last_step):
            def step(*arguments):
                if next(steps) == last_step:
                    raise Killed
                function(*arguments)

            return step

        with monkeypatch.context() as patch:
            for name in ("flush", "_copy_object"):
                patch.setattr(publish, name, die_before(getattr(publish, name)))
            try:
                put(out, "new", overwrite=True)
                break
            except Killed:
                pass
        (tag,) = tags(out)
        seen.add(tag)
        if "manifest.json" in files(out):
            assert len(tags(out, join)) == 1
        put(out, "third", overwrite=True)
        assert tags(out, join) == {"third"}
        assert files(out) == {*NAMES, "manifest.json"}
    assert seen == {"old", "new"}


def test_sigkill_leaves_a_whole_result_and_the_next_job_cleans_up(tmp_path):
    out = str(tmp_path / "out")
    loop = (
        "import itertools, sys; from test_publish import put\n"
        "for n in itertools.count(): put(sys.argv[1], str(n), True); print(flush=True)"
    )
    for delay in (0.003, 0.011, 0.029):
        command = [sys.executable, "-c", loop, out]
        with subprocess.Popen(command, cwd=Path(__file__).parent, stdout=subprocess.PIPE) as job:
            assert job.stdout and job.stdout.readline()
            time.sleep(delay)
            job.send_signal(signal.SIGKILL)
        assert len(tags(out, join)) == 1
    for folder in tmp_path.iterdir():
        os.utime(folder, (0, 0))
    put(out, "last", overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_scratch_of_a_live_job_is_kept_and_that_of_a_dead_one_is_removed(home):
    out = join(home, "out")
    with scratch_folder(out) as first:
        write(join(first, "sums"), "1")
        with scratch_folder(out):
            assert read(join(first, "sums")) == "1"
    assert files(home) == set()
    write(join(home, ".ofcal-work-0123/alive"), "")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(work_folders, "_DEAD_AFTER_SECONDS", -5)
        with scratch_folder(out):
            pass
    assert files(home) == set()


def test_one_file(home):
    out = join(home, "new", "ofc.parquet")
    for text, overwrite in [("old", False), ("new", True)]:
        with publish_file(out, overwrite) as staging:
            assert staging.endswith("/ofc.parquet")
            write(staging, text)
    with pytest.raises(InputError, match="--overwrite"), publish_file(out, False):
        pass
    with pytest.raises(InputError, match="is a folder"), publish_file(join(home, "new"), True):
        pass
    assert read(out) == "new"
    assert files(home) == {"new/ofc.parquet"}


def test_the_current_folder_and_a_symbolic_link_stay_what_they_are(tmp_path, monkeypatch):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to("real")
    put(str(tmp_path / "link"), "old")
    monkeypatch.chdir(tmp_path / "real")
    put(".", "new", overwrite=True)
    assert (tmp_path / "link").is_symlink()
    assert Path("constants.parquet").read_text() == "new"


def test_a_full_disk_is_explained_and_leaves_nothing(tmp_path):
    with (
        pytest.raises(OfcalError, match=r"cannot write .*out: No space left.*Free some space"),
        publish_folder(str(tmp_path / "new" / "out"), False),
    ):
        raise OSError(errno.ENOSPC, "write failed")
    assert list(tmp_path.iterdir()) == []


def test_a_file_in_the_way_is_explained(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OfcalError, match="a part of that path is a file"):
        put(str(tmp_path / "file" / "out"), "new")
