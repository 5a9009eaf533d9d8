"""The folder in which a job remembers its work. docs/guides/streaming.md describes the files.

Data files are written once under new names. Replacing ``state.json``, which names them, is the
one step that commits, and what it does not name is removed.
"""

from __future__ import annotations

import errno
import json
import math
import os
import re
import secrets
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ...filtering.sums.cell_sums import CellSums
from ...schemas.errors import InputError, OfcalError
from ...schemas.results.files import list_column, stamped
from ...schemas.storage.access import flush
from ...schemas.storage.locks import Lock, locked
from ...schemas.storage.urls import is_local, redact
from ...schemas.storage.work_folders import HIDDEN, resolve, write_errors
from ...schemas.versions import FORMAT_VERSION, check_version

RECORD, LOCK = "state.json", "lock"
_DATA = re.compile(r"(state|setup|sums|files|events)-[0-9a-f]{16}\.(json|parquet)")
_SUMS_KEY = b"ofcal.sums"


@dataclass
class State:
    """A state folder that this process has locked. `open_state` makes one.

    Attributes
    ----------
    record
        The content of ``state.json``. ``id`` tells this state from any other, ``generation``
        counts its commits, and ``data`` names its files.
    """

    folder: Path
    record: dict[str, Any]
    lock: Lock

    def new_file(self, kind: str, suffix: str) -> Path:
        """Name a data file. It lasts only if the next commit keeps it."""
        return self.folder / f"{kind}-{secrets.token_hex(8)}.{suffix}"

    def commit(self, content: dict[str, Any], keep: Collection[str]) -> None:
        """Store `content`, which refers to the data files in `keep`, all at once or not at all."""
        own = {"generation": self.record["generation"] + 1, "data": sorted(keep)}
        record = self.record | content | own | {"format_version": FORMAT_VERSION}
        name = self.write_json("state", record)
        with write_errors(str(self.folder)):
            flush(self.folder)
            self.lock.check()
            (self.folder / name).replace(self.folder / RECORD)
            flush(self.folder)
        self.record = record
        self.remove_stale()

    def remove_stale(self) -> None:
        """Remove the data files that the record does not name."""
        for name in set(os.listdir(self.folder)).difference(self.record["data"]):  # noqa: PTH208
            if _DATA.fullmatch(name):
                with suppress(OSError):
                    (self.folder / name).unlink()

    def write_json(self, kind: str, content: Any) -> str:
        with self._writing(kind, "json") as path:
            path.write_text(json.dumps(content, allow_nan=False))
        return path.name

    def read_json(self, name: str) -> Any:
        with reading(self.folder / name):
            return json.loads((self.folder / name).read_text())

    def write_sums(self, sums: CellSums, compression: str = "zstd") -> str:
        """Store sums as a table with a row for each cell and a column for each array."""
        arrays = {"cell": sums.cell, "sub": sums.gain_phase, **sums.arrays}
        shapes = {name: array.shape[1:] for name, array in arrays.items()}
        table = pa.table(
            {n: a if a.ndim == 1 else list_column(a, nullable=False) for n, a in arrays.items()},
            metadata={_SUMS_KEY: json.dumps({"shapes": shapes, "tally": sums.tally})},
        )
        with self._writing("sums", "parquet") as path:
            pq.write_table(
                table.replace_schema_metadata(stamped(table.schema).metadata),
                path,
                row_group_size=32_768,
                compression=compression,
                use_dictionary=False,
                write_statistics=False,
                write_page_checksum=True,
            )
        return path.name

    def read_sums(self, name: str) -> CellSums:
        path, arrays = self.folder / name, {}
        with reading(path), pq.ParquetFile(path, page_checksum_verification=True) as file:
            notes = json.loads(file.schema_arrow.metadata[_SUMS_KEY])
            rows = file.metadata.num_rows
            for array, shape in notes["shapes"].items():
                column = file.read([array])[array].combine_chunks()
                values = (column.flatten() if shape else column).to_numpy(False, writable=True)
                arrays[array] = values[: rows * math.prod(shape)].reshape(rows, *shape)
            return CellSums(arrays.pop("cell"), arrays.pop("sub"), arrays, Counter(notes["tally"]))

    @contextmanager
    def _writing(self, kind: str, suffix: str) -> Iterator[Path]:
        path = self.new_file(kind, suffix)
        try:
            with write_errors(str(self.folder)):
                yield path
                flush(path)
        except BaseException:
            path.unlink(missing_ok=True)
            raise


@contextmanager
def open_state(url: str, command: str) -> Iterator[State]:
    """Lock a state folder, new or made by the same command, for as long as the block lasts."""
    if not url:
        raise InputError("--state is empty. Is a shell variable not set?")
    if not is_local(url):
        raise InputError(
            f"--state {redact(url)}: the state needs a file system with locks, which an object "
            "store is not. Give a local or mounted folder; events and results may be anywhere."
        )
    folder = Path(resolve(url))
    _refuse_foreign(folder)
    with ExitStack() as stack:
        with write_errors(url):
            folder.mkdir(parents=True, exist_ok=True)
            try:
                lock = stack.enter_context(locked(folder / LOCK))
            except OSError as error:
                if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL):
                    raise
                raise InputError(
                    f"{folder} cannot be locked ({error.strerror}). Put the state on a file "
                    "system that has locks."
                ) from None
        state = State(folder, _read_record(folder, command), lock)
        state.remove_stale()
        try:
            yield state
        finally:
            # Only the disk knows whether a commit that broke off took effect.
            with suppress(OfcalError, OSError):
                lock.check()
                State(folder, _read_record(folder, command), lock).remove_stale()


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a failure to read or understand a file of the state into a message."""
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError, AttributeError, pa.ArrowException) as error:
        raise InputError(
            f"{path} is missing or damaged ({type(error).__name__}: {error}). Restore the state "
            "folder from a backup, or give a new --state to count all files afresh."
        ) from None


def is_within(url: str, folder: str) -> bool:
    """Tell whether a path or URL is `folder` or lies below it."""
    return f"{resolve(url)}/".startswith(resolve(folder).rstrip("/") + "/")


def _refuse_foreign(folder: Path) -> None:
    if folder.is_file():
        raise InputError(f"--state {folder} is a file, but the state is a folder. Choose another.")
    if not folder.is_dir() or (folder / RECORD).exists():
        return
    for name in sorted(path.name for path in folder.iterdir()):
        ours = name in (LOCK, RECORD) or _DATA.fullmatch(name) or name.startswith(HIDDEN)
        if not ours and name != "lost+found":
            raise InputError(
                f"--state {folder} holds {name}, which is no part of a state of ofcal. Choose a "
                "new or empty folder."
            )


def _read_record(folder: Path, command: str) -> dict[str, Any]:
    path = folder / RECORD
    if not path.exists():
        identity = {"command": command, "id": secrets.token_hex(8), "generation": 0, "data": []}
        return {"format_version": FORMAT_VERSION, **identity}
    with reading(path):
        record = json.loads(path.read_text())
        check_version(record["format_version"], path)
        if record["command"] != command:
            raise InputError(
                f"{folder} is the state of ofcal {record['command']}, which {command} cannot "
                "use. Give each job a --state of its own."
            )
        kinds = {"id": str, "generation": int, "data": list}
        return record | {name: kind(record[name]) for name, kind in kinds.items()}
