"""Telling a store by its path or URL, and naming it without its password. No SQLAlchemy."""

from __future__ import annotations

import re
import sqlite3
from contextlib import closing
from pathlib import Path

from ..storage.urls import absolute, is_local, redact

_POSTGRESQL = re.compile(r"postgres(?:ql)?(?:\+\w+)?://", re.IGNORECASE)
_SQLITE_URL = "sqlite:///"
_SMALLEST_PAGE = 512
_SUFFIXES = (".db", ".sqlite", ".sqlite3")


def is_postgresql(address: str) -> bool:
    return _POSTGRESQL.match(address) is not None


def sqlite_path(address: str) -> Path | None:
    """Return the file of a path or of an ``sqlite:///`` URL; None for any other URL."""
    address = address.removeprefix(_SQLITE_URL)
    return Path(absolute(address)) if is_local(address) else None


def is_store(address: str) -> bool:
    """Tell whether this is a database's URL, or an SQLite file."""
    if is_postgresql(address) or address.startswith(_SQLITE_URL):
        return True
    path = sqlite_path(address)
    try:
        if path is None or not path.is_file():
            return False
        # A store whose first writer was killed is empty, or has a journal and no header yet.
        if path.stat().st_size < _SMALLEST_PAGE:
            return path.suffix in _SUFFIXES and not path.stat().st_size
        return Path(f"{path}-journal").exists() or _has_sqlite_header(path)
    except (OSError, ValueError):
        return False


def _has_sqlite_header(path: Path) -> bool:
    """Only SQLite may open the file: closing it otherwise would free this process's locks on it."""
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as database:
            database.execute("PRAGMA user_version")
    except sqlite3.Error as error:
        return error.sqlite_errorname == "SQLITE_CORRUPT"  # Damaged, or being written.
    return True


def shown(address: str) -> str:
    """Return any path or URL as messages and manifests give it.

    A password may hold any character, so all of a database's URL up to the last @ is left out,
    and so is its query.
    """
    if not (scheme := _POSTGRESQL.match(address)):
        return redact(absolute(address.removeprefix(_SQLITE_URL)))
    rest = re.split(r"[?&]\w*password=", address[scheme.end() :], flags=re.IGNORECASE)[0]
    return "postgresql://" + rest.rpartition("@")[2].partition("?")[0]
