"""Hidden work folders beside a job's output, and the removal of those that dead jobs left."""

import errno
import fcntl
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..errors import OfcalError
from . import locks
from .access import entries, info, read_bytes, write_text
from .locks import HIDDEN as HIDDEN
from .urls import absolute, filesystem, is_local, join, redact

POINTER = HIDDEN + "commit"
"""A file that names the work folder, beside it, which holds a committed result."""
FILES = "files"
"""The subfolder of a work folder that its job writes into."""

_WORK = HIDDEN + "work-"
_ALIVE = "alive"
_STARTING_SECONDS = 60.0
_DEAD_AFTER_SECONDS = 6 * 3600.0
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_FORBIDDEN = (errno.EACCES, errno.EPERM, errno.EROFS)


@contextmanager
def scratch_folder(beside_url: str) -> Iterator[str]:
    """Yield the URL of an empty, hidden folder beside `beside_url`, and remove it afterwards."""
    url = resolve(beside_url)
    with work_folder(url if must_work_inside(url) else parent(url), beside_url) as files:
        yield files


@contextmanager
def work_folder(home: str, output: str) -> Iterator[str]:
    """Yield the URL of an empty folder, hidden in `home`. Messages speak of `output`."""
    name = _WORK + secrets.token_hex(6)
    work = join(home, name)
    with ExitStack() as stack:
        with write_errors(output):
            if is_local(home):
                stack.enter_context(_created(Path(filesystem(home)[1])))
            remove_stale(home)
            stack.callback(_remove_unless_committed, home, name)
            stack.enter_context(_locked(work) if is_local(home) else _beating(work))
            # Runs before the lock is released; the one above covers a failure to take it.
            stack.callback(_remove_unless_committed, home, name, FILES)
            store, path = filesystem(join(work, FILES))
            store.create_dir(path)
        try:
            yield join(work, FILES)
        except OSError as error:
            if error.errno in _FULL or name in str(error):
                raise _cannot_write(output, error) from error
            raise


@contextmanager
def write_errors(output: str) -> Iterator[None]:
    """Turn an `OSError` into an `OfcalError` that says why `output` cannot be written."""
    try:
        yield
    except OSError as error:
        raise _cannot_write(output, error) from error


def resolve(url: str) -> str:
    """Return `url` in absolute form and, if it is local, with symbolic links followed."""
    return os.path.realpath(absolute(url)) if is_local(url) else absolute(url)


def parent(url: str) -> str:
    """Return the folder that holds a resolved URL."""
    return url.rpartition("/")[0] or "/"


def must_work_inside(url: str) -> bool:
    """Return whether a resolved URL is a folder beside which nothing can be put, like a bucket."""
    if not is_local(url):
        return "/" not in url.partition("://")[2].strip("/")
    folder = Path(url)
    return folder.is_dir() and (folder.is_mount() or not os.access(folder.parent, os.W_OK))


def committed_folder(home: str) -> str | None:
    """Return the name of the work folder that the pointer in `home` names, if there is one."""
    try:
        name = read_bytes(join(home, POINTER)).decode(errors="replace")
    except (FileNotFoundError, NotADirectoryError):
        return None
    return name if name.startswith(_WORK) and name.removeprefix(_WORK).isalnum() else None


def remove(url: str) -> None:
    """Remove a folder and all that it holds, as far as possible."""
    store, path = filesystem(url)
    if is_local(url):
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            store.delete_dir(path)


def remove_stale(home: str) -> None:
    """Remove the work folders in `home` whose jobs are dead."""
    with suppress(OSError):
        for name in os.listdir(absolute(home)) if is_local(home) else entries(home):  # noqa: PTH208
            if name.startswith(_WORK) and _is_dead(join(home, name)):
                _remove_unless_committed(home, name)


def _remove_unless_committed(home: str, name: str, *inside: str) -> None:
    with suppress(OSError):
        if committed_folder(home) != name:
            remove(join(home, name, *inside))


def _is_dead(work: str) -> bool:
    if not is_local(work):
        beat = info(join(work, _ALIVE)).mtime
        return beat is not None and time.time() - beat.timestamp() > _DEAD_AFTER_SECONDS
    try:
        with Path(absolute(work), _ALIVE).open("r+b") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except FileNotFoundError:
        # Its job may be just about to take the lock.
        return time.time() - Path(absolute(work)).stat().st_mtime > _STARTING_SECONDS
    except OSError:
        return False
    claims = locks.claims(Path(absolute(work)))  # The lock may not be seen from this node.
    return not any(locks.live_holder(claim, time.time(), _DEAD_AFTER_SECONDS) for claim in claims)


@contextmanager
def _locked(work: str) -> Iterator[None]:
    """Show that a local folder is in use by a lock and a claim, as `locks` explains."""
    folder = Path(filesystem(work)[1])
    folder.mkdir()
    with locks.claimed(folder), (folder / "starting").open("wb") as lock:
        # Where the file system has no locks, other jobs cannot take one either and keep off.
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        (folder / "starting").rename(folder / _ALIVE)
        yield


@contextmanager
def _beating(work: str) -> Iterator[None]:
    """Show that a remote folder is in use by rewriting one of its files again and again."""
    store, path = filesystem(work)
    store.create_dir(path)
    write_text(join(work, _ALIVE), "")
    with locks.repeating(lambda: write_text(join(work, _ALIVE), "")):
        yield


@contextmanager
def _created(folder: Path) -> Iterator[None]:
    """Create a local folder and its parents, and afterwards remove those that stayed empty."""
    missing = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for path in missing:
            with suppress(OSError):
                path.rmdir()


def _cannot_write(output: str, error: OSError) -> OfcalError:
    cause = os.strerror(error.errno) if error.errno else redact(str(error))
    if error.errno in _FULL:
        remedy = "Free some space or choose another output location."
    elif error.errno in _FORBIDDEN:
        remedy = "Choose a location that you may write to."
    elif error.errno in (errno.ENOTDIR, errno.EEXIST):
        cause, remedy = "a part of that path is a file", "Choose another output location."
    else:
        remedy = "Check the location and your access to it."
    return OfcalError(f"cannot write {redact(output)}: {cause.rstrip('.')}. {remedy}")
