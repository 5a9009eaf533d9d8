"""From files, folders and globs to a sorted list of distinct files."""

from __future__ import annotations

import contextlib
import fnmatch
import functools
import os
import re
import stat
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import pyarrow as pa
import pyarrow.fs as pafs

from ..errors import InputError
from ..events.compass_runs import repeated_files
from .urls import absolute, filesystem, is_local, join, redact

_MAGIC = re.compile(r"[*?\[]")
# What is listed here is never data. Anything else is read, or refused by name.
_NOT_DATA = re.compile(
    r"(readme|license|licence|copying|notice|changelog|sources|md5sums|sha\d+sums)"
    r"(\.(txt|tsv))?|manifest\.json|thumbs\.db|desktop\.ini|~\$.*|.*~|.*_\$folder\$"
    r"|.*_info\.txt|.*\.(crc|tmp|temp|part|partial|crdownload|inprogress|swp|lock|md|rst|log|md5"
    r"|sha1|sha256|png|jpe?g|svg|pdf|html?|xml|toml|ya?ml|ini|cfg|info|py|pyc|ipynb|sh|n42)"
    # What CoMPASS, WaveDump and the programs around LJH write beside their events.
    r"|hcompass.*\.root|.*@.*_([et]spectrum|psd|mcs)[a-z]*_.*\.txt\d?|wavedumpconfig.*|plotdata\.txt"
    r"|.*_(experiment_state\.txt|data_drop\.txt|external_trigger\.bin|mass\.hdf5)|comment\.txt",
    re.IGNORECASE,
)

#: The parts of a glob that are still to be matched. After ``**`` there may be several ways on.
Globs = frozenset[tuple[str, ...]]


@dataclass(frozen=True)
class EventFile:
    """A file by its absolute path or URL, its size in bytes and its time of last change.

    `repeated_in` names the files that were left out because they repeat its events. With a
    `span`, only the records that begin in those bytes are read (see `plan.whole_records`).
    """

    path: str
    size: int
    mtime_ns: int
    repeated_in: tuple[str, ...] = field(default=(), compare=False)
    span: range | None = field(default=None, compare=False)


def list_files(patterns: Sequence[str], *, allow_empty: bool = False) -> list[EventFile]:
    """Return the files that these files, folders and globs name, sorted and each once.

    Folders are searched to any depth. Folders and wildcards pass over names that begin with
    ``.`` or ``_`` (other than partitions such as ``_run=1``) and over what is plainly not data,
    such as a README or a checksum. A file that is named outright is always taken, unless it is
    CoMPASS's filtered copy of another.

    Raises
    ------
    InputError
        If a pattern names no file, unless `allow_empty` is set.
    """
    found: dict[object, EventFile] = {}
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if not os.fspath(pattern):
            raise InputError("A file name is empty. Is a shell variable not set?")
        url = absolute(pattern)
        try:
            files = list(_local(url) if is_local(url) else _remote(url))
        except (OSError, ValueError, pa.ArrowException) as error:
            raise InputError(
                f"{redact(url)}: cannot be listed ({redact(str(error))}). Check the name and "
                "your permission to read it."
            ) from None
        if not files and not allow_empty:
            raise InputError(f"{redact(url)}: {_why_empty(url)}")
        for identity, file in files:
            if identity not in found or file.path < found[identity].path:
                found[identity] = file
    listed = {file.path: file for file in sorted(found.values(), key=lambda file: file.path)}
    for repeat, path in repeated_files([path for path in listed if listed[path].size > 2]).items():
        listed[path] = replace(listed[path], repeated_in=(*listed[path].repeated_in, repeat))
        del listed[repeat]
    return list(listed.values())


def _why_empty(url: str) -> str:
    if is_local(url) and Path(url).is_dir():
        return "this folder holds no data files. Names that begin with . or _ are passed over."
    if _MAGIC.search(url):
        return "no file matches this pattern. Check it; ** matches folders to any depth."
    return "no such file or folder. Check the name."


def _hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _below(globs: Iterable[tuple[str, ...]], name: str) -> Globs:
    """Return what is left of the globs inside the file or folder of this name."""
    left = set()
    for glob in globs:
        if not glob or glob[0] == "**":
            left.update(_below([glob[1:]], name) if glob else (), () if _hidden(name) else [glob])
        elif _hidden(name) and glob[0][:1] not in "._":
            continue
        elif name == glob[0] or fnmatch.fnmatchcase(name, glob[0]):
            left.add(glob[1:])
    return frozenset(left)


def _is_wanted(name: str, globs: Globs) -> bool:
    return any(set(glob) <= {"**"} for glob in globs) and not _NOT_DATA.fullmatch(name)


def _local(url: str) -> Iterator[tuple[object, EventFile]]:
    # A name that exists is literal, even if it looks like a glob.
    base = next(path for path in (Path(url), *Path(url).parents) if os.path.lexists(path))
    glob = Path(url).relative_to(base).parts
    if not glob or (_MAGIC.search(glob[0]) and base.is_dir()):
        yield from _walk(base, frozenset([glob]), set())


def _walk(path: Path, globs: Globs, seen: set[object]) -> Iterator[tuple[object, EventFile]]:
    try:
        status = path.stat()
    except FileNotFoundError:
        if path.is_symlink():  # Listed, so that reading it fails by name.
            yield str(path), EventFile(str(path), 0, 0)
        return  # Otherwise its writer has just renamed it.
    identity = (status.st_dev, status.st_ino) if status.st_ino else str(path.resolve())
    if stat.S_ISREG(status.st_mode):
        yield identity, EventFile(str(path), status.st_size, status.st_mtime_ns)
    elif not stat.S_ISDIR(status.st_mode):
        raise InputError(
            f"{path}: this is a pipe or a device, and ofcal reads its input more than once. "
            "Save the data to a file."
        )
    elif (identity, globs) not in seen:  # Loops of links end here.
        seen.add((identity, globs))
        for child in sorted(path.iterdir(), key=str):
            if (left := _below(globs, child.name)) and (
                _is_wanted(child.name, left) or child.is_dir()
            ):
                yield from _walk(child, left, seen)


def _refuse_empty_names(system: pafs.FileSystem, path: str) -> None:
    if system.type_name == "s3" and "//" in path:
        raise InputError(
            f"s3://{path}: a key with // in it cannot be read. If the object is really named so, "
            "copy it to a key with single slashes."
        )


def _inside(system: pafs.FileSystem, path: str) -> list[pafs.FileInfo]:
    with contextlib.suppress(NotADirectoryError):
        found = system.get_file_info(pafs.FileSelector(path, allow_not_found=True, recursive=True))
        return [info for info in found if info.path != path]
    return []


def _remote(url: str) -> Iterator[tuple[object, EventFile]]:
    system, path = filesystem(url)
    _refuse_empty_names(system, path)
    info = system.get_file_info(path)
    # Some tools mark a folder on an object store with an empty object of the same name.
    if info.is_file and (info.size or not _inside(system, path)):
        yield url, EventFile(url, info.size, info.mtime_ns or 0)
        return
    base, pattern = url, []
    if info.type == pafs.FileType.NotFound:
        magic = _MAGIC.search(url)
        if magic is None:
            return
        base = url[: url.rfind("/", 0, magic.start())]
        pattern = url[len(base) + 1 :].split("/")
        system, path = filesystem(base)
    entries = _inside(system, path)
    folders = {info.path for info in entries if info.type == pafs.FileType.Directory}
    for info in entries:
        if not info.size and info.path in folders:
            continue
        parts = info.path.removeprefix(path).strip("/").split("/")
        left = functools.reduce(_below, parts, frozenset([tuple(pattern)]))
        if info.is_file and _is_wanted(parts[-1], left):
            _refuse_empty_names(system, info.path)
            name = join(base, *parts)
            yield name, EventFile(name, info.size, info.mtime_ns or 0)
