"""How a task reaches the workers and their results come back, outside the pipeline's own graph.

Constants for 500,000 cells are hundreds of megabytes, which Beam would pickle into the graph or
stream to each bundle as a side input. Workers in this process share the driver's objects
instead, and workers elsewhere open a file. Both kinds of exchange are used in the same way:

    with closing(offer(task, scratch)) as exchange:     # on the driver
        runner.run(...)    # workers call exchange.task() and exchange.deliver(name, result)
        results = exchange.collect()

A runner that retries delivers the same name again, which replaces the first result.
"""

from __future__ import annotations

import functools
import hashlib
import io
import itertools
import json
import socket
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass
from importlib.metadata import version
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.fs as pafs

from ...filtering.sums.cell_sums import CellSums
from ...schemas.errors import OfcalError
from ...schemas.results.files import attempt
from ...schemas.storage.access import entries, read_bytes
from ...schemas.storage.hosts import HostError, unseen
from ...schemas.storage.urls import filesystem, join
from ...schemas.storage.work_folders import parent, remove

_TASKS: dict[int, Any] = {}
_RESULTS: dict[int, dict[object, Any]] = {}
_HELD: dict[int, dict[int, CellSums]] = {}
_NUMBERS = itertools.count()
_CONTAINERS = {kind.__name__: kind for kind in (list, tuple, frozenset, dict, Counter)}


def offer(task: Any, scratch: str | None) -> LocalExchange | FolderExchange:
    """Open an exchange in the folder `scratch`, or without one in this process."""
    return LocalExchange.offer(task) if scratch is None else FolderExchange.offer(task, scratch)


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
    def offer(cls, task: Any) -> LocalExchange:
        number = next(_NUMBERS)
        _TASKS[number], _RESULTS[number], _HELD[number] = task, {}, {}
        return cls(number)

    def task(self) -> Any:
        return _TASKS[self.number]

    def empty(self) -> CellSums:
        return _HeldSums(exchange=self.number)

    def deliver(self, name: object, result: Any) -> None:
        _RESULTS[self.number][name] = result

    def collect(self) -> list[Any]:
        results = _RESULTS[self.number]
        return [results.pop(name) for name in list(results)]

    def close(self) -> None:
        del _TASKS[self.number], _RESULTS[self.number], _HELD[self.number]


@dataclass(frozen=True)
class FolderExchange:
    """For workers that share only a file system with the driver.

    Tasks and results are made of plain values, arrays, Arrow tables, and ofcal's own dataclasses
    and errors. They are no pickles: a file can name no other class, and no function. Each says
    which ofcal wrote it, and is refused by any other.
    """

    folder: str

    @classmethod
    def offer(cls, task: Any, scratch: str) -> FolderExchange:
        folder = join(scratch, f"pass-{next(_NUMBERS)}")
        store, path = filesystem(join(folder, "results"))
        store.create_dir(path)
        _save(join(folder, "pass.npz"), task)
        return cls(folder)

    def task(self) -> Any:
        with self._on_a_worker():
            return _load_task(join(self.folder, "pass.npz"))

    def empty(self) -> CellSums:
        return CellSums()

    def deliver(self, name: object, result: Any) -> None:
        with self._on_a_worker():
            _save(join(self.folder, "results", f"{name}.npz"), result)

    @contextmanager
    def _on_a_worker(self) -> Iterator[None]:
        """Let `FileNotFoundError` pass only if the driver has closed the exchange."""
        try:
            yield
        except FileNotFoundError as error:
            store, scratch = filesystem(parent(self.folder))
            if store.get_file_info(scratch).type == pafs.FileType.NotFound:
                raise unseen(parent(self.folder), error) from None
            raise
        except OSError as error:
            raise unseen(self.folder, error) from None

    def collect(self) -> list[Any]:
        """Take the results that have been delivered since the last call."""
        (store, path), results = filesystem(folder := join(self.folder, "results")), []
        for name in filter(lambda name: name.endswith(".npz"), entries(folder)):
            results.append(_load(join(folder, name)))
            store.delete_file(f"{path}/{name}")
        return results

    def close(self) -> None:
        remove(self.folder)


@functools.cache
def installed() -> str:
    """Return ofcal's version with a hash of its source, which also tells two checkouts apart."""
    digest, root = hashlib.sha256(), Path(__file__).absolute().parents[2]
    for package in ("filtering", "pipeline", "schemas", "transforms"):
        for path in sorted((root / package).rglob("[!.]*.py")):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"ofcal {version('ofcal')} (source {digest.hexdigest()[:12]})"


def _save(url: str, content: Any) -> None:
    """Write the arrays of a value, and an outline in JSON that says how they fit together."""
    arrays, buffer = [], io.BytesIO()

    def outline(value: Any) -> Any:
        kind = type(value)
        if isinstance(value, pa.Table):
            with pa.ipc.new_stream(sink := pa.BufferOutputStream(), value.schema) as writer:
                writer.write_table(value)
            return ["table", outline(np.frombuffer(sink.getvalue(), np.uint8))]
        if isinstance(value, np.ndarray):
            arrays.append(value)
            return ["array", f"arr_{len(arrays) - 1}"]
        if kind in _CONTAINERS.values():
            return [
                kind.__name__,
                *map(outline, value.items() if isinstance(value, dict) else value),
            ]
        if isinstance(value, OfcalError):
            return [f"{kind.__module__}:{kind.__name__}", outline(value.args)]
        if is_dataclass(value):
            given = {f.name: getattr(value, f.name) for f in fields(value) if f.init}
            return [f"{kind.__module__}:{kind.__name__}", outline(given)]
        return value.item() if isinstance(value, np.generic) else value

    text = json.dumps(outline(content))
    writer = np.array([socket.gethostname(), installed()])
    np.savez(buffer, *arrays, outline=np.frombuffer(text.encode(), np.uint8), writer=writer)
    with attempt(url) as stream:
        stream.write(buffer.getbuffer())


def _load(url: str) -> Any:
    archive = np.load(io.BytesIO(read_bytes(url)), allow_pickle=False)
    host, theirs = archive.get("writer", ("another host", "an ofcal older than 0.3"))
    if theirs != installed():
        raise HostError(
            f"{socket.gethostname()} runs {installed()}, but {host} runs {theirs}. Install the "
            "same ofcal on the driver and on every worker."
        )

    def build(outline: Any) -> Any:
        if not isinstance(outline, list):
            return outline
        name, *parts = map(build, outline)
        if name == "array":
            return archive[parts[0]]
        if name == "table":
            return pa.ipc.open_stream(pa.py_buffer(parts[0])).read_all()
        if container := _CONTAINERS.get(name):
            return container(dict(parts) if issubclass(container, dict) else parts)
        kind: Any = (
            resolve_name(name) if name.startswith("ofcal.") and "__main__" not in name else None
        )
        ours = isinstance(kind, type) and kind.__module__.startswith("ofcal.")
        if not ours or not (issubclass(kind, OfcalError) or is_dataclass(kind)):
            raise OfcalError(f"{url} is damaged: it names {name}, which workers do not exchange.")
        make: Any = kind
        return make(**parts[0]) if isinstance(parts[0], dict) else make(*parts[0])

    return build(json.loads(archive["outline"].tobytes()))


_load_task = functools.lru_cache(maxsize=1)(_load)
