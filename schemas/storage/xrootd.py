"""``root://`` as an Arrow file system, on XRootD's own client.

The fsspec plug-in would do for reading. Publishing also needs to tell a missing file from a
failure, to copy files, and to see in a listing what other hosts have just written.
"""

from __future__ import annotations

import errno
import io
import posixpath
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from typing import Any

import pyarrow as pa
import pyarrow.fs as pafs

# The library makes its names at run time, where a type checker cannot follow.
client: Any = import_module("XRootD.client")
flags: Any = import_module("XRootD.client.flags")

#: The protocol's error numbers (XProtocol.hh) that have a counterpart in the system's.
_ERRNO = {
    3009: errno.ENOSPC,
    3010: errno.EACCES,
    3011: errno.ENOENT,
    3016: errno.EISDIR,
    3018: errno.EEXIST,
    3021: errno.EDQUOT,
    3025: errno.EROFS,
}
#: Left to itself, the client tries a server that is down for ten minutes. The environment's
#: ``XRD_*`` variables override these.
_SETTINGS = {"ConnectionWindow": 15, "ConnectionRetry": 2, "RequestTimeout": 300}
_MOST_BYTES = 8 << 20
_MAY_READ = flags.AccessMode.UR | flags.AccessMode.UW | flags.AccessMode.GR | flags.AccessMode.OR
_MAY_ENTER = _MAY_READ | flags.AccessMode.UX | flags.AccessMode.GX | flags.AccessMode.OX

for _name, _value in _SETTINGS.items():
    client.EnvPutInt(_name, _value)


def _checked(answer: tuple[Any, Any], path: str) -> Any:
    """Return the response of a request, or raise the `OSError` that its status stands for."""
    status, response = answer
    if status.ok:
        return response
    if number := _ERRNO.get(status.errno):
        raise OSError(number, status.message.strip(), path)
    raise OSError(f"{path}: {status.message.strip()}")


class _File(io.RawIOBase):
    def __init__(self, url: str, path: str, *, writing: bool) -> None:
        self._file, self._path, self._writing, self._at = client.File(), path, writing, 0
        mode = flags.OpenFlags.DELETE if writing else flags.OpenFlags.READ
        _checked(self._file.open(url, mode, _MAY_READ if writing else 0), path)
        self._size = 0 if writing else _checked(self._file.stat(), path).size

    def readable(self) -> bool:
        return not self._writing

    def writable(self) -> bool:
        return self._writing

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = (0, self._at, self._size)[whence] + offset
        return self._at

    def read(self, size: int = -1) -> bytes:
        stop, parts = self._size if size < 0 else min(self._at + size, self._size), []
        while self._at < stop:
            wanted = min(stop - self._at, _MOST_BYTES)
            try:
                parts.append(_checked(self._file.read(self._at, wanted), self._path))
            except OSError as error:  # Without a number, it would be taken for damage.
                raise OSError(error.errno or errno.EIO, str(error)) from None
            if not parts[-1]:
                break
            self._at += len(parts[-1])
        return b"".join(parts)

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        for start in range(0, len(view), _MOST_BYTES):
            part = bytes(view[start : start + _MOST_BYTES])
            _checked(self._file.write(part, self._at), self._path)
            self._at += len(part)
        return len(view)

    def close(self) -> None:
        super().close()
        if self._file.is_open():
            answer = self._file.close()
            if self._writing:  # Only now does a server say whether it has everything.
                _checked(answer, self._path)


class XRootD(pafs.FileSystemHandler):
    """One server, as ``root://HOST``. `query` goes with each request, and may carry a token."""

    def __init__(self, server: str, query: str = "") -> None:
        self._server, self._query = server, f"?{query}" * bool(query)
        self._client = client.FileSystem(server)

    def _ask(self, request: str, path: str, *more: Any) -> Any:
        return _checked(getattr(self._client, request)(path + self._query, *more), path)

    def get_type_name(self) -> str:
        return "xrootd"

    def normalize_path(self, path: str) -> str:
        return path

    def get_file_info(self, paths: list[str]) -> list[pafs.FileInfo]:
        return [self._stat(path) for path in paths]

    def _stat(self, path: str) -> pafs.FileInfo:
        with suppress(FileNotFoundError):
            return _info(path, self._ask("stat", path))
        return pafs.FileInfo(path, pafs.FileType.NotFound)

    def get_file_info_selector(self, selector: pafs.FileSelector) -> list[pafs.FileInfo]:
        kind = self._stat(selector.base_dir).type
        if kind == pafs.FileType.NotFound and selector.allow_not_found:
            return []
        if kind == pafs.FileType.File:
            raise NotADirectoryError(selector.base_dir)
        return list(self._walk(selector.base_dir, selector.recursive))

    def _walk(self, folder: str, recursive: bool) -> Iterator[pafs.FileInfo]:
        """Yield what a folder holds, each subfolder after its own content."""
        for entry in self._ask("dirlist", folder, flags.DirListFlags.STAT):
            path = posixpath.join(folder, entry.name)
            info = _info(path, entry.statinfo) if entry.statinfo else self._stat(path)
            if recursive and info.type == pafs.FileType.Directory:
                with suppress(FileNotFoundError):  # Another job has just removed its work folder.
                    yield from self._walk(path, recursive)
            yield info

    def create_dir(self, path: str, recursive: bool) -> None:
        if self._stat(path).type != pafs.FileType.Directory:
            self._ask("mkdir", path, flags.MkDirFlags.MAKEPATH if recursive else 0, _MAY_ENTER)

    def delete_dir(self, path: str) -> None:
        self.delete_dir_contents(path)
        self._ask("rmdir", path)

    def delete_dir_contents(self, path: str, missing_dir_ok: bool = False) -> None:
        for info in self.get_file_info_selector(pafs.FileSelector(path, missing_dir_ok, True)):
            self._ask("rmdir" if info.type == pafs.FileType.Directory else "rm", info.path)

    def delete_root_dir_contents(self) -> None:
        raise OSError("ofcal does not empty a whole server")

    def delete_file(self, path: str) -> None:
        self._ask("rm", path)

    def move(self, src: str, dest: str) -> None:
        try:
            self._ask("mv", src, dest + self._query)
        except FileExistsError:  # Some kinds of server do not rename over a file.
            self.delete_file(dest)
            self._ask("mv", src, dest + self._query)

    def copy_file(self, src: str, dest: str) -> None:
        with self.open_input_file(src) as source, self.open_output_stream(dest, None) as copy:
            while data := source.read(_MOST_BYTES):
                copy.write(data)

    def open_input_file(self, path: str) -> pa.NativeFile:
        return pa.PythonFile(_File(f"{self._server}/{path}{self._query}", path, writing=False), "r")

    def open_input_stream(self, path: str) -> pa.NativeFile:
        return self.open_input_file(path)

    def open_output_stream(self, path: str, metadata: object) -> pa.NativeFile:
        return pa.PythonFile(_File(f"{self._server}/{path}{self._query}", path, writing=True), "w")

    def open_append_stream(self, path: str, metadata: object) -> pa.NativeFile:
        raise OSError("ofcal does not append to files on an XRootD server")


def _info(path: str, status: Any) -> pafs.FileInfo:
    if status.flags & flags.StatInfoFlags.IS_DIR:
        return pafs.FileInfo(path, pafs.FileType.Directory, mtime=status.modtime)
    return pafs.FileInfo(path, pafs.FileType.File, size=status.size, mtime=status.modtime)
