"""Which records of which files are new, without calibrating them."""

import hashlib
import os
import shutil

import numpy as np
import pytest
from support import digitisers
from support.reading import gather

from ofcal.pipeline.inputs import Inputs
from ofcal.pipeline.state import positions
from ofcal.pipeline.state.folder import open_state
from ofcal.pipeline.state.new_files import NewFiles
from ofcal.schemas.errors import BadFileError
from ofcal.schemas.events.batch import ReadOptions
from ofcal.schemas.events.plan import plan, read_range

RECORDS = digitisers.pulses(300, 12).tolist()
OPTIONS = ReadOptions(n_samples=12, record_length=12)
SIZE = 24 + 2 * 12


def csv(records):
    names = ["cell_id", *(f"sample_{i}" for i in range(12))]
    rows = [names, *([3, *record] for record in records)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()


WRITERS = {
    "wavedump": digitisers.wavedump,
    "text": lambda records: digitisers.wavedump_text(records).encode(),
    "compass": lambda records: digitisers.compass(records, [1] * len(records)),
    "ljh": digitisers.ljh,
    "csv": csv,
}


class Job:
    """Reads what is new in a folder, as a run of the scheduled job does."""

    def __init__(self, root):
        self.inbox, self.state, self.counted = root / "in", str(root / "state"), []
        self.inbox.mkdir()
        self._writes = 0

    def write(self, name, content):
        (self.inbox / name).write_bytes(content)
        self._writes += 1
        os.utime(self.inbox / name, (self._writes, self._writes))

    def run(self, skip=False, meanwhile=None):
        with open_state(self.state, "calibrate") as state:
            files = NewFiles.listed(Inputs([str(self.inbox)], (), OPTIONS, skip), [], state)
            work = plan(files.claim(), OPTIONS, skip_bad_files=skip)
            events = gather(b for piece in work.pieces for b in read_range(piece, work.options))
            if meanwhile:
                meanwhile()
            warnings = files.enter(work)
            state.commit({"files": files.positions.stored()}, files.positions.segments)
        self.counted += events.samples
        return " ".join(warnings)

    def has_counted(self, records):
        return sorted(self.counted) == sorted(records)


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path)


@pytest.mark.parametrize("kind", WRITERS)
def test_records_count_once_through_appends_renames_copies_and_rotation(job, kind, monkeypatch):
    monkeypatch.setattr(positions, "_SEGMENT", 4)
    rng, names = np.random.default_rng(len(kind)), (f"old{i}" for i in range(1000))
    for first in range(0, 300, 100):
        content, live = WRITERS[kind](RECORDS[first : first + 100]), "live"
        for size in [*sorted(rng.integers(len(content), size=6)), len(content)]:
            job.write(live, content[:size])
            if (choice := rng.random()) < 0.2:
                live = (job.inbox / live).rename(job.inbox / next(names)).name
            elif choice < 0.6:  # A copy that was made earlier, or is not yet finished.
                job.write(next(names), content[: rng.integers(size // 2, size + 1)])
            if rng.random() < 0.7:
                assert "rewritten" not in job.run(skip=True)
        (job.inbox / live).rename(job.inbox / next(names))
    job.run(skip=True)
    assert job.has_counted(RECORDS)


def test_a_cut_off_record_waits_and_says_so(job):
    content = digitisers.wavedump(RECORDS)
    job.write("a", content[: 100 * SIZE + 30])
    assert "a: its last record is cut off" in job.run()
    assert job.has_counted(RECORDS[:100])
    job.write("a", content)
    assert job.run() == ""
    assert job.has_counted(RECORDS)


def test_rotation_by_copying_and_emptying_is_no_rewriting(job):
    job.write("live", digitisers.wavedump(RECORDS[:50]))
    job.run()
    job.write("saved", digitisers.wavedump(RECORDS[:80]))
    job.write("live", digitisers.wavedump(RECORDS[80:]))
    assert job.run() == ""
    assert job.has_counted(RECORDS)


def test_a_name_that_holds_another_run_is_counted_with_a_warning(job):
    job.write("live", digitisers.wavedump(RECORDS[:150]))
    job.run()
    job.write("live", digitisers.wavedump(RECORDS[150:]))
    assert "live has been rewritten with other records" in job.run()
    assert job.has_counted(RECORDS)


@pytest.mark.parametrize(("name", "record"), [("a", 0), ("a", 50), ("a", 99), ("b", 50)])
def test_one_changed_sample_is_noticed_even_if_the_file_has_grown(job, name, record):
    job.write("a", digitisers.wavedump(RECORDS[:100]))
    job.run()
    edited = bytearray(digitisers.wavedump(RECORDS))
    edited[record * SIZE + 24] ^= 1
    job.write(name, edited)
    with pytest.raises(BadFileError, match="changed since it was counted"):
        job.run()


def test_a_file_that_was_cut_short_is_noticed(job):
    job.write("a", digitisers.wavedump(RECORDS))
    job.run()
    job.write("a", digitisers.wavedump(RECORDS[:100]))
    assert "a is now shorter" in job.run()
    assert job.has_counted(RECORDS)


def test_a_file_may_grow_while_it_is_read_but_not_be_replaced(job):
    job.write("a", digitisers.wavedump(RECORDS[:100]))
    with pytest.raises(BadFileError, match="changed while it was read"):
        job.run(meanwhile=lambda: job.write("a", digitisers.wavedump(RECORDS[100:])))
    job.write("a", digitisers.wavedump(RECORDS[:100]))
    job.run(meanwhile=lambda: job.write("a", digitisers.wavedump(RECORDS)))
    job.run()
    assert job.has_counted(RECORDS)


@pytest.mark.parametrize("cut_off", [0, 10])
def test_a_file_that_an_earlier_release_counted_whole_goes_on(job, cut_off):
    content = digitisers.wavedump(RECORDS[:200])
    counted = content[: 100 * SIZE + cut_off]
    entry = [str(job.inbox / "live"), len(counted), 0, hashlib.sha256(counted).hexdigest()]
    with open_state(job.state, "calibrate") as state:
        state.commit({"files": {"segments": [], "recent": [entry]}}, [])
    job.write("saved", content)
    job.write("live", digitisers.wavedump(RECORDS[200:]))
    assert job.run() == ""
    # That release counted a cut-off record too, as an unusable row.
    assert job.has_counted(RECORDS[100 + bool(cut_off) :])


def test_files_without_a_cell_that_come_in_turn_are_said_to_merge_once(job):
    said = []
    for number, name in enumerate(("left", "right", "third", "ch4")):
        np.save(job.inbox / f"{name}.npy", RECORDS[10 * number : 10 * number + 10])
        said.append(job.run())
    assert "left.npy and" in said[1] and "right.npy" in said[1]
    assert said[0] == said[2] == said[3] == ""


def test_files_that_are_gone_and_old_can_be_forgotten(job, monkeypatch):
    monkeypatch.setattr(positions, "_SEGMENT", 1)
    for number, name in enumerate("abc"):
        job.write(name, digitisers.wavedump(RECORDS[10 * number : 10 * number + 10]))
        job.run()
    shutil.rmtree(job.inbox)
    with open_state(job.state, "calibrate") as state:
        known = positions.Positions(state)
        known.forget({str(job.inbox / "a")}, before_ns=3 * 10**9)
    assert [entry["path"][-1] for entry in known.described()] == ["a", "c"]
