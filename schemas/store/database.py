"""Connecting to SQLite or PostgreSQL, with one writer at a time and errors fit for a log."""

from __future__ import annotations

import functools
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

import sqlalchemy as sa

from ..errors import InputError, OfcalError
from . import tables
from .address import is_postgresql, is_store, shown, sqlite_path

#: How long a job waits for another's lock, and for a server to answer its call.
LOCK_SECONDS, CONNECT_SECONDS = 600, 20
#: PostgreSQL's advisory lock that writers take: "ofcal" as a number.
_WRITER = int.from_bytes(b"ofcal")


@contextmanager
def connect(address: str, *, write: bool = False, create: bool = False) -> Iterator[sa.Connection]:
    """Yield a connection to a database that has no newer schema than this release's.

    With `write`, the block holds the writers' lock, and is one transaction that first brings the
    schema up to date. It is committed if the block ends without an error.
    """
    engine = _engine(address) if is_postgresql(address) else _file_engine(address, create)
    try:
        with engine.connect() as connection:
            if write:
                _lock(connection)
            found = _checked_schema(connection, address, create)
            if found < len(tables.MIGRATIONS) and (write or found):
                if not write:
                    _lock(connection)
                tables.migrate(connection)
                if not write:
                    connection.commit()
            yield connection
            connection.commit()
    except sa.exc.SQLAlchemyError as error:  # type: ignore[attr-defined]
        cause = " ".join(str(getattr(error, "orig", None) or type(error).__name__).split())
        for secret in (engine.url.password, *engine.url.normalized_query.get("password", ())):
            cause = cause.replace(secret, "***") if secret else cause
        remedy = (
            "Check the URL, the password, and that the server runs."
            if is_postgresql(address)
            else "Check that the file is whole, that its disk has room, and that you may use it "
            "and its folder."
        )
        raise OfcalError(
            f"{shown(address)}: the store cannot be used ({cause[:300]}). {remedy}"
        ) from None


def _lock(connection: sa.Connection) -> None:
    """Wait to be the only writer. Both databases free the lock if its holder dies."""
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    else:
        connection.exec_driver_sql(f"SET LOCAL lock_timeout = '{LOCK_SECONDS}s'")
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_WRITER})")


def _checked_schema(connection: sa.Connection, address: str, create: bool) -> int:
    found = tables.schema_version(connection)
    if found > len(tables.MIGRATIONS):
        raise InputError(
            f"{shown(address)}: a newer ofcal has brought this store to schema {found}, and this "
            f"one reads up to {len(tables.MIGRATIONS)}. Upgrade ofcal."
        )
    # A server's database may be shared, but a file with other tables is someone else's.
    if not found and connection.dialect.name == "sqlite":
        names = sa.inspect(connection).get_table_names()
        if names and tables.SCHEMA.name not in names:
            remedy = "Choose another name." if create else "Give the file that ofcal publish wrote."
            raise InputError(f"{shown(address)} is an SQLite database, but no store. {remedy}")
    return found


def _file_engine(address: str, create: bool) -> sa.Engine:
    path = sqlite_path(address)
    if path is None or "password=" in address:
        raise InputError(
            "A store is a local file, such as k.db, or a URL such as postgresql://HOST/DATABASE."
        )
    if not path.exists():
        if not create:
            raise InputError(f"{path}: there is no such store. ofcal publish makes one.")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    elif not is_store(str(path)) and (path.is_dir() or path.stat().st_size):
        raise InputError(f"{path} is not a store. Name an SQLite file, such as k.db.")
    return _sqlite(path.as_uri())


@functools.lru_cache(maxsize=8)
def _sqlite(uri: str) -> sa.Engine:
    """An engine is kept for its compiled statements. It holds no connection, so a job may fork."""

    def open_file() -> sqlite3.Connection:
        # Transactions are begun by `_lock`. The default journal keeps a store one file.
        return sqlite3.connect(f"{uri}?mode=rw", LOCK_SECONDS, isolation_level=None, uri=True)

    return sa.create_engine("sqlite://", creator=open_file, poolclass=sa.NullPool)


@functools.lru_cache(maxsize=8)
def _engine(address: str) -> sa.Engine:
    try:
        url = sa.make_url(address).set(drivername="postgresql+psycopg")
    except (sa.exc.ArgumentError, ValueError):  # type: ignore[attr-defined]
        url = None
    # Otherwise part of a password would be taken for the host, and so be looked up and quoted.
    if url is None or "@" in f"{url.host}{url.database}{url.username}":
        raise InputError(
            f"{shown(address)}: the URL is not of the form postgresql://USER@HOST:PORT/DATABASE. "
            "Put a password in PGPASSWORD or ~/.pgpass, or write its special characters as %40 "
            "and the like."
        )
    if "connect_timeout" not in url.query and "PGCONNECT_TIMEOUT" not in os.environ:
        url = url.update_query_dict({"connect_timeout": str(CONNECT_SECONDS)})
    try:
        # A writer must see what the one that it waited for has committed.
        return sa.create_engine(url, poolclass=sa.NullPool, isolation_level="READ COMMITTED")
    except ImportError:
        raise InputError(
            f"{shown(address)}: PostgreSQL needs psycopg. Install ofcal[postgresql]."
        ) from None
