"""Small operations on one file or folder, by its path or URL."""

import json
import os
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import fs as pafs

from .urls import filesystem, is_local


def info(url: str) -> pafs.FileInfo:
    store, path = filesystem(url)
    return store.get_file_info(path)


def entries(url: str, *, recursive: bool = False) -> dict[str, pafs.FileInfo]:
    """Return what a folder holds, by relative name. A missing folder holds nothing."""
    store, path = filesystem(url)
    listing = store.get_file_info(pafs.FileSelector(path, True, recursive))
    return {os.path.relpath(entry.path, path): entry for entry in listing}


def create_file(url: str) -> pa.NativeFile:
    store, path = filesystem(url)
    return store.open_output_stream(path, compression=None)


def write_text(url: str, text: str) -> None:
    with create_file(url) as stream:
        stream.write(text.encode(errors="replace"))


def read_bytes(url: str) -> bytes:
    store, path = filesystem(url)
    with store.open_input_stream(path, compression=None) as stream:
        return stream.read()


def read_json(url: str) -> Any:
    return json.loads(read_bytes(url))


def flush(*urls: str | Path) -> None:
    """Force local files or folders to disk. Other stores do so when a file is closed."""
    for url in filter(is_local, map(str, urls)):
        descriptor = os.open(url, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
