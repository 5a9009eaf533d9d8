"""The memory that a container or a batch system allows, and the threads that fit into it."""

import numpy as np
import pytest

from ofcal.filtering.sums.request import SumRequest, selection_table
from ofcal.filtering.sums.steps import SumProducts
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
