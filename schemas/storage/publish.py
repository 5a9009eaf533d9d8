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
from .access import entries, flush, info, read_json, write_text
from .urls import filesystem, is_local, join, redact
from .work_folders import scratch_folder as scratch_folder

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
    shown = redact(url)
    with work_folders.write_errors(url):
        if info(url).is_file:
            raise InputError(f"{shown} is a file, but the output is a folder. Choose another name.")
        names, record = entries(url), _record_of(url, result_file)
    if record is None:
        if any(not name.startswith(work_folders.HIDDEN) for name in names):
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
    with work_folders.write_errors(url):
        found = info(url).type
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
    home = target if inside else work_folders.parent(target)
    with work_folders.work_folder(home, url) as staging:
        yield staging
        with work_folders.write_errors(url):
            new = _seal(staging, kind)
            _finish_copy(target)
            check_destination(url, overwrite, kind=kind)
            old = _owned(target)
            if theirs := (new - old) & entries(target, recursive=True).keys():
                raise InputError(
                    f"{redact(join(target, min(theirs)))} is not part of the old result, and the "
                    "new one would replace it. Move it away, or choose another folder."
                )
            if inside or not _rename_into_place(Path(staging), Path(target), old | new):
                _commit_by_pointer(staging, target)


@contextmanager
def publish_file(url: str, overwrite: bool) -> Iterator[str]:
    """Yield a staging URL whose content becomes the file `url` if the block ends without error."""
    check_file_destination(url, overwrite)
    target = work_folders.resolve(url)
    with work_folders.work_folder(work_folders.parent(target), url) as folder:
        staging = join(folder, posixpath.basename(filesystem(url)[1]))
        yield staging
        check_file_destination(url, overwrite)
        with work_folders.write_errors(url):
            _move(staging, target)


def _record_of(folder: str, locate: Callable[[str, str], str]) -> dict[str, Any] | None:
    """Return what `_seal` wrote into the manifest, or None if it is missing or someone else's."""
    for url in (locate(folder, name) for name in _MANIFESTS):
        with suppress(ValueError, KeyError, TypeError, AttributeError):
            record = (read_json(url) if info(url).is_file else {})[_RECORD]
            files = [name for name in record["files"] if not {"", ".."} & set(name.split("/"))]
            return {"kind": record["kind"], "files": files}
    return None


def _owned(folder: str) -> set[str]:
    """Return the names of the files that belong to the result in `folder`."""
    record = _record_of(folder, join)
    return {*record["files"], *_DERIVED} if record else set()


def _seal(staging: str, kind: str) -> set[str]:
    """List the staged files in their manifest, flush them all, and return their names."""
    listing = entries(staging, recursive=True)
    names = sorted(name for name, entry in listing.items() if entry.is_file)
    own = next((name for name in _MANIFESTS if name in names), None)
    if own is None:
        raise ValueError(f"a result folder needs a {MANIFEST}")
    manifest = read_json(join(staging, own)) | {_RECORD: {"kind": kind, "files": names}}
    write_text(join(staging, own), json.dumps(manifest, indent=2) + "\n")
    flush(*(join(staging, name) for name in listing), staging)
    return set(names)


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
            flush(staging)
            if any(target.iterdir()):
                _exchange(staging, target)
            else:
                staging.rename(target)
        except OSError:
            return False
    flush(target.parent)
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
    if is_local(target) and Path(staging).parents[1] != Path(target):
        with work_folders.work_folder(target, target) as inner:
            Path(staging).rename(inner)
            _commit_by_pointer(inner, target)
        return
    work = work_folders.parent(staging)
    # The copy removes the old manifest first, so the list of the old files is kept here.
    write_text(join(work, "replaces"), json.dumps(sorted(_owned(target))))
    write_text(join(work, "pointer"), posixpath.basename(work))
    flush(join(work, "replaces"), work)
    _move(join(work, "pointer"), join(target, work_folders.POINTER))
    _finish_copy(target)


def _finish_copy(target: str) -> None:
    """Give the files of a result that was committed by pointer their plain names."""
    if (committed := work_folders.committed_folder(target)) is None:
        return
    if (record := _record_of(target, result_file)) is None:
        raise OSError(f"the result that {work_folders.POINTER} names has lost its manifest")
    work, new = join(target, committed), set(record["files"])
    for name in (*_MANIFESTS, *sorted(set(read_json(join(work, "replaces"))) - new)):
        _delete(join(target, name))
    flush(target)
    store, path = filesystem(target)
    for folder in {posixpath.dirname(name) for name in new} - {""}:
        store.create_dir(join(path, folder))
    for name in sorted(new, key=lambda name: (name in _MANIFESTS, name)):
        _move(join(work, work_folders.FILES, name), join(target, name), spare=join(work, "copy"))
    _delete(join(target, work_folders.POINTER))
    flush(target)
    work_folders.remove(work)


def _delete(url: str) -> None:
    store, path = filesystem(url)
    with suppress(FileNotFoundError):
        store.delete_file(path)


def _move(source: str, target: str, spare: str | None = None) -> None:
    """Put a file in its place, atomically and durably. With a `spare` name, `source` stays."""
    store, path = filesystem(source)
    if store.type_name in _OBJECT_STORES:
        _copy_object(store, path, filesystem(target)[1])
        return
    if spare:
        _delete(spare)
        if is_local(source):
            with suppress(OSError):
                os.link(source, spare)  # needs no space, so a full disk cannot stop it halfway
        if not info(spare).is_file:
            store.copy_file(path, filesystem(spare)[1])
    flush(spare or source)
    store.move(filesystem(spare or source)[1], filesystem(target)[1])
    flush(work_folders.parent(target))


def _copy_object(store: pafs.FileSystem, source: str, target: str) -> None:
    if store.get_file_info(source).size <= _LARGEST_SERVER_COPY:
        store.copy_file(source, target)
    else:
        pafs.copy_files(source, target, source_filesystem=store, destination_filesystem=store)
