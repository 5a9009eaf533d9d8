"""How a pass reaches the workers and its sums come back, outside the pipeline's own graph.

Constants for 500,000 cells are hundreds of megabytes, which Beam would pickle into the graph or
stream to each bundle as a side input. Workers in this process share the driver's objects
instead, and workers elsewhere open a file.
"""

from __future__ import annotations

import functools
import io
import itertools
import json
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow.fs as pafs

from ...filtering.sums.cell_sums import CellSums
from ...filtering.sums.request import SumRequest
from ...schemas.keys import Keys
from ...schemas.results.files import attempt
from ...schemas.storage.urls import filesystem, join
from ...schemas.storage.work_folders import remove
from ...transforms.bundle.worker import Task
from ...transforms.procedures.passes import Pass

_LOCAL: dict[int, tuple[Task, dict[int, CellSums]]] = {}
_HELD: dict[int, dict[int, CellSums]] = {}
_NUMBERS = itertools.count()


@dataclass
class _HeldSums(CellSums):
    """Sums that are encoded as a reference. Beam's local shuffle would copy them six times."""

    exchange: int = 0

    def __reduce__(self) -> tuple[Any, ...]:
        _HELD[self.exchange][id(self)] = self
        return _held, (self.exchange, id(self))


def _held(exchange: int, key: int) -> CellSums:
    return _HELD[exchange][key]


@dataclass(frozen=True)
class LocalExchange:
    """For workers that are threads of this process."""

    number: int

    @classmethod
    def offer(cls, task: Task) -> LocalExchange:
        number = next(_NUMBERS)
        _LOCAL[number], _HELD[number] = (task, {}), {}
        return cls(number)

    def task(self) -> Task:
        return _LOCAL[self.number][0]

    def empty(self) -> CellSums:
        return _HeldSums(exchange=self.number)

    def deliver(self, block: int, sums: CellSums) -> None:
        _LOCAL[self.number][1][block] = sums

    def collect(self) -> list[CellSums]:
        return list(_LOCAL[self.number][1].values())

    def close(self) -> None:
        del _LOCAL[self.number], _HELD[self.number]


@dataclass(frozen=True)
class FolderExchange:
    """For workers that share only a file system with the driver."""

    folder: str

    @classmethod
    def offer(cls, task: Task, scratch: str) -> FolderExchange:
        folder, step = join(scratch, f"pass-{next(_NUMBERS)}"), task.step
        store, path = filesystem(join(folder, "sums"))
        store.create_dir(path)
        request = step.request.as_arrays()
        _save(
            join(folder, "pass.npz"),
            cell=step.keys.cell,
            gain_phase=step.keys.gain_phase,
            role=step.role,
            **request,
        )
        return cls(folder)

    def task(self) -> Task:
        return _load_task(join(self.folder, "pass.npz"))

    def empty(self) -> CellSums:
        return CellSums()

    def deliver(self, block: int, sums: CellSums) -> None:
        """Write a block. A retry writes the same name, so nothing is delivered twice."""
        url = join(self.folder, "sums", f"{block}.npz")
        notes = json.dumps([sums.tally, sums.failures])
        _save(url, cell=sums.cell, gain_phase=sums.gain_phase, notes=notes, **sums.arrays)

    def collect(self) -> list[CellSums]:
        store, path = filesystem(join(self.folder, "sums"))
        blocks = []
        for entry in store.get_file_info(pafs.FileSelector(path, allow_not_found=True)):
            if entry.base_name.endswith(".npz"):
                stored = _load(join(self.folder, "sums", entry.base_name))
                cell, gain_phase, notes = (
                    stored.pop(name) for name in ("cell", "gain_phase", "notes")
                )
                tally, failures = json.loads(notes)
                blocks.append(CellSums(cell, gain_phase, stored, Counter(tally), failures))
        return blocks

    def close(self) -> None:
        remove(self.folder)


@functools.lru_cache(maxsize=1)
def _load_task(url: str) -> Task:
    stored = _load(url)
    keys, role = Keys(stored.pop("cell"), stored.pop("gain_phase")), stored.pop("role")
    return Task(Pass(keys, SumRequest.from_arrays(stored), role))


def _save(url: str, **values: Any) -> None:
    buffer = io.BytesIO()
    np.savez(buffer, **{name: value for name, value in values.items() if value is not None})
    with attempt(url) as stream:
        stream.write(buffer.getbuffer())


def _load(url: str) -> dict[str, Any]:
    store, path = filesystem(url)
    with store.open_input_stream(path) as stream:
        archive = np.load(io.BytesIO(stream.read()), allow_pickle=False)
    return {name: array if array.ndim else array.item() for name, array in archive.items()}
