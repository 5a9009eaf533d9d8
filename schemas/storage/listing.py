"""From files, folders and globs to a sorted list of distinct files."""

from __future__ import annotations

import fnmatch
import os
import re
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.fs as pafs

from ..errors import InputError
from .urls import absolute, filesystem, is_local, join, redact

_MAGIC = re.compile(r"[*?\[]")
# What is listed here is never data. Anything else is read, or refused by name.
_NOT_DATA = re.compile(
    r"(readme|license|licence|copying|notice|changelog|sources|md5sums|sha\d+sums)"
    r"(\.(txt|tsv))?|manifest\.json|thumbs\.db|desktop\.ini|~\$.*|.*~|.*_\$folder\$"
    r"|.*_info\.txt|.*\.(crc|tmp|temp|part|partial|crdownload|inprogress|swp|lock|md|rst|log|md5"
    r"|sha1|sha256|png|jpe?g|svg|pdf|html?|xml|toml|ya?ml|ini|cfg|info|py|pyc|ipynb|sh)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class EventFile:
    """A file by its absolute path or URL, its size in bytes and its time of last change."""

    path: str
    size: int
    mtime_ns: int


def list_files(patterns: Sequence[str], *, allow_empty: bool = False) -> list[EventFile]:
    """Return the files that these files, folders and globs name, sorted and each once.

    Folders are searched to any depth. Folders and wildcards pass over names that begin with
    ``.`` or ``_`` (other than partitions such as ``_run=1``) and over what is plainly not data,
    such as a README or a checksum. A file that is named outright is always taken.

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
    return sorted(found.values(), key=lambda file: file.path)


def _why_empty(url: str) -> str:
    if is_local(url) and Path(url).is_dir():
        return "this folder holds no data files. Names that begin with . or _ are passed over."
    if _MAGIC.search(url):
        return "no file matches this pattern. Check it; ** matches folders to any depth."
    return "no such file or folder. Check the name."


def _hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _wanted(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Tell whether a file, or a folder above it, matches the parts of a glob."""
    if not pattern:
        return not any(map(_hidden, parts))
    if pattern[0] == "**":
        return _wanted(parts, pattern[1:]) or (
            bool(parts) and not _hidden(parts[0]) and _wanted(parts[1:], pattern)
        )
    return bool(parts) and _matches(parts[0], pattern[0]) and _wanted(parts[1:], pattern[1:])


def _matches(name: str, pattern: str) -> bool:
    if name == pattern:
        return True
    return fnmatch.fnmatchcase(name, pattern) and (pattern[:1] in "._" or not _hidden(name))


def _local(url: str) -> Iterator[tuple[object, EventFile]]:
    if os.path.lexists(url) or not _MAGIC.search(url):
        if os.path.lexists(url):
            yield from _walk(Path(url), set())
        return
    seen: set[object] = set()
    path = Path(url)
    for match in _glob(Path(path.anchor), path.parts[1:], set()):
        if match.is_dir() or not _NOT_DATA.fullmatch(match.name):
            yield from _walk(match, seen)


def _glob(folder: Path, pattern: Sequence[str], seen: set[object]) -> Iterator[Path]:
    """Unlike the standard glob: a name that exists is literal, and loops of links end."""
    if not pattern:
        yield folder
    elif not folder.is_dir():
        return
    elif pattern[0] == "**":
        if (state := (folder.resolve(), len(pattern))) not in seen:
            seen.add(state)
            yield from _glob(folder, pattern[1:], seen)
            for child in sorted(folder.iterdir()):
                if not _hidden(child.name):
                    yield from _glob(child, pattern, seen)
    elif os.path.lexists(folder / pattern[0]):
        yield from _glob(folder / pattern[0], pattern[1:], seen)
    elif _MAGIC.search(pattern[0]):
        for child in sorted(folder.iterdir()):
            if _matches(child.name, pattern[0]):
                yield from _glob(child, pattern[1:], seen)


def _walk(path: Path, seen: set[object]) -> Iterator[tuple[object, EventFile]]:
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
    elif identity not in seen:
        seen.add(identity)
        for child in sorted(path.iterdir(), key=str):
            if not (_hidden(child.name) or (_NOT_DATA.fullmatch(child.name) and child.is_file())):
                yield from _walk(child, seen)


def _remote(url: str) -> Iterator[tuple[object, EventFile]]:
    system, path = filesystem(url)
    info = system.get_file_info(path)
    if info.type == pafs.FileType.File:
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
    selector = pafs.FileSelector(path, allow_not_found=True, recursive=True)
    for info in system.get_file_info(selector):
        parts = info.path.removeprefix(path).strip("/").split("/")
        is_data = info.type == pafs.FileType.File and not _NOT_DATA.fullmatch(parts[-1])
        if is_data and _wanted(parts, pattern):
            name = join(base, *parts)
            yield name, EventFile(name, info.size, info.mtime_ns or 0)
