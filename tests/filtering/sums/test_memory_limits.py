"""The memory that a container or a batch system allows, and the threads that fit into it."""

import numpy as np
import pytest

from ofcal.filtering.sums.drawn import Draw
from ofcal.filtering.sums.request import SumRequest, selection_table
from ofcal.filtering.sums.steps import DrawPulses, SumProducts
from ofcal.filtering.sums.sum_table import SumTable
from ofcal.schemas.events.batch import ReadOptions
from ofcal.schemas.keys import Keys
from ofcal.transforms.bundle import worker
from ofcal.transforms.bundle.memory import usable_memory
from ofcal.transforms.procedures.passes import Pass


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/job/step", {"job/memory.max": "5000", "job/step/memory.max": "max"}, 5000),
        ("0::/", {"memory.max": "7000\n", "memory.high": "6000"}, 6000),
        ("5:cpu:/a\n4:memory:/slurm/9", {"memory/slurm/9/memory.limit_in_bytes": "300"}, 300),
        ("4:memory:/docker/f00", {"memory/memory.limit_in_bytes": "900"}, 900),
        ("4:memory:/", {"memory/memory.limit_in_bytes": str(2**63 - 4096)}, None),
        ("0::/mine\nnonsense", {"other/memory.max": "1"}, None),
    ],
)
def test_the_lowest_limit_above_this_process_counts(tmp_path, groups, files, expected):
    machine = usable_memory(tmp_path)
    for name, text in {f"sys/fs/cgroup/{n}": t for n, t in files.items()}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(groups)
    assert usable_memory(tmp_path) == (expected or machine)


@pytest.mark.parametrize(("memory", "threads"), [(1e6, 1), (5e8, 5), (1e11, 64)])
def test_threads_are_fewer_where_memory_is_short(monkeypatch, memory, threads):
    monkeypatch.setattr(worker, "usable_memory", lambda: int(memory))
    request = SumRequest(selection_table(np.ones((50_000, 5)), np.zeros(1), 5.0), (SumProducts(),))
    task = worker.Task(Pass(Keys.of(np.arange(50_000)), request, "first"))
    assert worker.Worker(task, ReadOptions(), threads=64).threads == threads


def test_a_few_cells_with_large_sums_reserve_little_address_space():
    selection = selection_table(np.ones((1, 32)), np.zeros(1), 5.0)
    table = SumTable(SumRequest(selection, (DrawPulses(4096),)), lambda ids, _: ids * 0)
    table.expect(np.zeros(1, np.int64), np.zeros(1, np.int64))
    table.find_slots(np.arange(30_000) % 3, np.zeros(30_000, np.int64), np.zeros(40_000, np.int64))
    assert sum(array.nbytes for array in table.arrays.values()) < 100e6


def test_a_large_draw_forgets_all_but_the_cells_that_need_it():
    sample = np.broadcast_to(np.arange(4, dtype="f4")[:, None, None], (4, 1, 20_000_000))
    draw = Draw(np.ones((4, 1), bool), sample, np.arange(4))
    draw.keep(np.array([False, False, True, False]))
    draw.sample = draw.sample[:, :, :1]
    assert len(draw.sample) == 2
    np.testing.assert_array_equal(draw(np.arange(4)).ravel(), [np.nan, np.nan, 2, np.nan])
