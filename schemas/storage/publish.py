"""Make results appear whole or not at all, even if the job is killed while it writes them.

A job writes into a hidden work folder. On a local disk that folder is flushed and then renamed to
the destination, or exchanged with the old result in one system call.

Where that is impossible (object stores, a mount point, replacing a result on NFS), the commit is
the writing of one small pointer file that names the work folder. From then on `result_file` leads
readers there, while the files are copied to their plain names: the old ``manifest.json`` goes
first and the new one comes last, and then the pointer is removed. So `result_file` always gives a
whole result, and the plain files are whole whenever ``manifest.json`` is among them. The next job
with the same destination finishes a copy that was cut short.
"""

import ctypes
import json
import os
import posixpath
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pyarrow import fs as pafs

from ..errors import InputError
from . import work_folders
from .urls import filesystem, is_local, join, redact
from .work_folders import scratch_folder

__all__ = [
    "MANIFEST",
    "TABLE_MANIFEST",
    "check_destination",
    "check_file_destination",
    "publish_file",
    "publish_folder",
    "result_file",
    "scratch_folder",
]

MANIFEST = "manifest.json"
#: Its name in a folder that is one table, since Parquet readers pass over a leading underscore.
TABLE_MANIFEST = "_" + MANIFEST
_MANIFESTS = (MANIFEST, TABLE_MANIFEST)
_RECORD = "published"
# Made from a result by a later command, and wrong for the result that replaces it.
_DERIVED = ("report.html",)
_OBJECT_STORES = ("s3", "gcs", "abfs")
_LARGEST_SERVER_COPY = 4 << 30
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def result_file(url: str, name: str) -> str:
    """Return the URL from which to read the file `name` of the result folder `url`."""
    committed = work_folders.committed_folder(url)
    return join(url, f"{committed}/{work_folders.FILES}/{name}" if committed else name)


def check_destination(url: str, overwrite: bool, *, kind: str = "calibration") -> None:
    """Raise `InputError` unless a result folder may be published at `url`.

    Parameters
    ----------
    url
        The destination. It may be missing or an empty folder.
    overwrite
        Whether it may also hold an earlier result.
    kind
        What the result is. It replaces only its own kind, so that a calibration never takes the
        place of the simulation that it reads.
    """
    store, path = filesystem(work_folders.resolve(url))
    shown = redact(url)
    with work_folders.write_errors(url):
        if store.get_file_info(path).type == pafs.FileType.File:
            raise InputError(f"{shown} is a file, but the output is a folder. Choose another name.")
        listing = store.get_file_info(pafs.FileSelector(path, allow_not_found=True))
        record = _record_of(url, result_file)
    if record is None:
        if any(not entry.base_name.startswith(work_folders.HIDDEN) for entry in listing):
            raise InputError(
                f"{shown} holds files that are not an ofcal result, and --overwrite replaces only "
                "results. Choose a new or empty folder."
            )
    elif record["kind"] != kind:
        raise InputError(
            f"{shown} holds a {record['kind']}, which --overwrite does not replace with a {kind}. "
            "Choose a new or empty folder."
        )
    elif not overwrite:
        raise InputError(
            f"{shown} already holds a result. Add --overwrite to replace it, or choose another "
            "folder."
        )


def check_file_destination(url: str, overwrite: bool) -> None:
    """Raise `InputError` unless one file may be published at `url`."""
    store, path = filesystem(work_folders.resolve(url))
    with work_folders.write_errors(url):
        found = store.get_file_info(path).type
    if found == pafs.FileType.Directory:
        raise InputError(f"{redact(url)} is a folder, but the output is a file. Give a file name.")
    if found == pafs.FileType.Unknown:
        raise InputError(f"{redact(url)} is not a regular file. Choose another name.")
    if found == pafs.FileType.File and not overwrite:
        raise InputError(
            f"{redact(url)} already exists. Add --overwrite to replace it, or choose another name."
        )


@contextmanager
def publish_folder(url: str, overwrite: bool, *, kind: str = "calibration") -> Iterator[str]:
    """Yield a staging URL whose files become the folder `url` if the block ends without error.

    The files must include ``manifest.json``, a JSON object. Their names and the `kind` are added
    to it under ``published``, so that a later `overwrite` removes these and keeps a user's own.
    """
    check_destination(url, overwrite, kind=kind)
    target = work_folders.resolve(url)
    inside = not is_local(target) or work_folders.must_work_inside(target)
    with work_folders.work_folder(
        target if inside else work_folders.parent(target), url
    ) as staging:
        yield staging
        with work_folders.write_errors(url):
            new = _seal(staging, kind)
            _finish_copy(target)
            check_destination(url, overwrite, kind=kind)
            old = _owned(target)
            _refuse_to_replace_others(target, new - old)
            if inside or not _rename_into_place(Path(staging), Path(target), old | new):
                _commit_by_pointer(staging, target)


@contextmanager
def publish_file(url: str, overwrite: bool) -> Iterator[str]:
    """Yield a staging URL whose content becomes the file `url` if the block ends without error."""
    check_file_destination(url, overwrite)
    target = work_folders.resolve(url)
    store, path = filesystem(target)
    with work_folders.work_folder(work_folders.parent(target), url) as folder:
        staging = join(folder, posixpath.basename(filesystem(url)[1]))
        yield staging
        check_file_destination(url, overwrite)
        with work_folders.write_errors(url):
            _move(store, filesystem(staging)[1], path)


def _read_json(url: str) -> Any:
    store, path = filesystem(url)
    with store.open_input_stream(path) as stream:
        return json.loads(stream.read())


def _read_record(manifest: str) -> dict[str, Any] | None:
    """Return what `_seal` wrote into a manifest, or None if it is missing or someone else's."""
    store, path = filesystem(manifest)
    if store.get_file_info(path).type != pafs.FileType.File:
        return None
    try:
        record = _read_json(manifest)[_RECORD]
        files = [name for name in record["files"] if not {"", ".."} & set(name.split("/"))]
        return {"kind": record["kind"], "files": files}
    except (ValueError, KeyError, TypeError, AttributeError):
        return None


def _record_of(folder: str, locate: Callable[[str, str], str]) -> dict[str, Any] | None:
    return next(filter(None, (_read_record(locate(folder, name)) for name in _MANIFESTS)), None)


def _owned(folder: str) -> set[str]:
    """Return the names of the files that belong to the result in `folder`."""
    record = _record_of(folder, join)
    return {*record["files"], *_DERIVED} if record else set()


def _seal(staging: str, kind: str) -> set[str]:
    """List the staged files in their manifest, flush them all, and return their names."""
    store, path = filesystem(staging)
    listing = store.get_file_info(pafs.FileSelector(path, recursive=True))
    names = sorted(posixpath.relpath(entry.path, path) for entry in listing if entry.is_file)
    own = next((name for name in _MANIFESTS if name in names), None)
    if own is None:
        raise ValueError(f"a result folder needs a {MANIFEST}")
    manifest = _read_json(join(staging, own)) | {_RECORD: {"kind": kind, "files": names}}
    with store.open_output_stream(f"{path}/{own}") as stream:
        stream.write((json.dumps(manifest, indent=2) + "\n").encode())
    _flush(store, *(entry.path for entry in listing), path)
    return set(names)


def _refuse_to_replace_others(target: str, names: set[str]) -> None:
    store, path = filesystem(target)
    for entry in store.get_file_info(pafs.FileSelector(path, True, recursive=True)):
        if (name := posixpath.relpath(entry.path, path)) in names:
            raise InputError(
                f"{redact(join(target, name))} is not part of the old result, and the new one "
                "would replace it. Move it away, or choose another folder."
            )


def _rename_into_place(staging: Path, target: Path, owned: set[str]) -> bool:
    """Publish by one atomic rename. Return False, with `target` untouched, if that cannot be."""
    if not target.exists():
        staging.rename(target)
    else:
        folders = {parent for name in owned for parent in Path(name).parents}
        others = [
            path
            for path in target.rglob("*")
            if (name := path.relative_to(target)) not in folders and name.as_posix() not in owned
        ]
        # A shell that stands in the folder, or a job that writes below it, needs it to stay.
        with suppress(FileNotFoundError):
            if Path.cwd().is_relative_to(target):
                return False
        if any(path.parent != target or path.is_dir() for path in others):
            return False
        try:
            for path in others:
                os.link(path, staging / path.name, follow_symlinks=False)
            staging.chmod(target.stat().st_mode)
            _flush(pafs.LocalFileSystem(), str(staging))
            if any(target.iterdir()):
                _exchange(staging, target)
            else:
                staging.rename(target)
        except OSError:
            return False
    _flush(pafs.LocalFileSystem(), str(target.parent))
    return True


def _exchange(first: Path, second: Path) -> None:
    """Swap two folders atomically. The standard library has no binding for this."""
    libc = ctypes.CDLL(None, use_errno=True)
    if sys.platform == "darwin":
        status = libc.renamex_np(bytes(first), bytes(second), _RENAME_EXCHANGE)
    elif hasattr(libc, "renameat2"):
        status = libc.renameat2(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE)
    else:
        raise OSError("this system cannot exchange folders")
    if status != 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _commit_by_pointer(staging: str, target: str) -> None:
    store, path = filesystem(target)
    if is_local(target) and Path(staging).parents[1] != Path(target):
        with work_folders.work_folder(target, target) as inner:
            Path(staging).rename(inner)
            _commit_by_pointer(inner, target)
        return
    work = posixpath.dirname(filesystem(staging)[1])
    # The copy removes the old manifest first, so the list of the old files is kept here.
    notes = {"replaces": json.dumps(sorted(_owned(target))), "pointer": posixpath.basename(work)}
    for name, text in notes.items():
        with store.open_output_stream(f"{work}/{name}") as stream:
            stream.write(text.encode())
    _flush(store, f"{work}/replaces", work)
    _move(store, f"{work}/pointer", f"{path.rstrip('/')}/{work_folders.POINTER}")
    _finish_copy(target)


def _finish_copy(target: str) -> None:
    """Give the files of a result that was committed by pointer their plain names."""
    committed = work_folders.committed_folder(target)
    if committed is None:
        return
    store, path = filesystem(target)
    path = path.rstrip("/")
    work = f"{path}/{committed}"
    if (record := _record_of(target, result_file)) is None:
        raise OSError(f"the result that {work_folders.POINTER} names has lost its manifest")
    new = set(record["files"])
    old = set(_read_json(join(target, f"{committed}/replaces")))
    for name in (*_MANIFESTS, *sorted(old - new)):
        with suppress(FileNotFoundError):
            store.delete_file(f"{path}/{name}")
    _flush(store, path)
    for folder in {posixpath.dirname(name) for name in new} - {""}:
        store.create_dir(f"{path}/{folder}")
    for name in sorted(new, key=lambda name: (name in _MANIFESTS, name)):
        _duplicate(store, f"{work}/{work_folders.FILES}/{name}", f"{path}/{name}", f"{work}/copy")
    store.delete_file(f"{path}/{work_folders.POINTER}")
    _flush(store, path)
    work_folders.remove(join(target, committed))


def _duplicate(store: pafs.FileSystem, source: str, target: str, spare: str) -> None:
    """Make `target` a copy of `source` in one step, by way of the name `spare` if need be."""
    if store.type_name in _OBJECT_STORES:
        _copy_object(store, source, target)
        return
    with suppress(FileNotFoundError):
        store.delete_file(spare)
    if store.type_name == "local":
        with suppress(OSError):
            os.link(source, spare)  # needs no space, so a full disk cannot stop the copy halfway
    if store.get_file_info(spare).type == pafs.FileType.NotFound:
        store.copy_file(source, spare)
    _move(store, spare, target)


def _move(store: pafs.FileSystem, source: str, target: str) -> None:
    """Put a file from a work folder in its place, atomically and durably."""
    if store.type_name in _OBJECT_STORES:
        _copy_object(store, source, target)
    else:
        _flush(store, source)
        store.move(source, target)
        _flush(store, posixpath.dirname(target))


def _copy_object(store: pafs.FileSystem, source: str, target: str) -> None:
    if store.get_file_info(source).size <= _LARGEST_SERVER_COPY:
        store.copy_file(source, target)
    else:
        pafs.copy_files(source, target, source_filesystem=store, destination_filesystem=store)


def _flush(store: pafs.FileSystem, *paths: str) -> None:
    """Force local files or folders to disk. Other stores do so when a file is closed."""
    if store.type_name != "local":
        return
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
