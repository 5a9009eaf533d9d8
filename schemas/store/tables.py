"""The tables of a store, and the migrations that make them. docs/guides/store.md explains them.

No row is ever changed or deleted, and every row of the history names the version that wrote it.
So the store as of any version is just the rows up to that version, and readers need no lock.
"""

from __future__ import annotations

from collections.abc import Callable

import sqlalchemy as sa

_METADATA = sa.MetaData()
_HASH = sa.String(64)

#: One row for each migration that has been applied.
SCHEMA = sa.Table(
    "ofcal_schema",
    _METADATA,
    sa.Column("version", sa.Integer, primary_key=True, autoincrement=False),
)
#: Parquet files by their SHA-256, in parts, since neither database holds a value of over 1 GB.
PAYLOADS = sa.Table(
    "ofcal_payloads",
    _METADATA,
    sa.Column("sha256", _HASH, primary_key=True),
    sa.Column("part", sa.Integer, primary_key=True),
    sa.Column("content", sa.LargeBinary, nullable=False),
)
#: What people and jobs did. The columns are the fields of `history.Entry`.
VERSIONS = sa.Table(
    "ofcal_versions",
    _METADATA,
    sa.Column("version", sa.Integer, primary_key=True, autoincrement=False),
    sa.Column("created", sa.Text, nullable=False),
    sa.Column("axis", sa.Text, nullable=False),
    sa.Column("start", sa.BigInteger, nullable=False, index=True),
    sa.Column("reverts", sa.Integer),
    sa.Column("offer", _HASH),
    sa.Column("payload", _HASH),
    sa.Column("set_aside", _HASH),
    sa.Column("reference", _HASH),
    sa.Column("details", sa.Text, nullable=False),
)
#: What follows from that. Of the rows with one `start`, that of the highest `version` holds.
INTERVALS = sa.Table(
    "ofcal_intervals",
    _METADATA,
    sa.Column("start", sa.BigInteger, primary_key=True),
    sa.Column("version", sa.ForeignKey(VERSIONS.c.version), primary_key=True),
    sa.Column("source", sa.ForeignKey(VERSIONS.c.version)),
    sa.Column("payload", _HASH),
)


def _create_tables(connection: sa.Connection) -> None:
    _METADATA.create_all(connection)


def _forbid_changes(connection: sa.Connection) -> None:
    """Have the database itself refuse to change or delete a row, whoever asks."""
    complaint, names = "'an ofcal store only grows'", [PAYLOADS.name, VERSIONS.name, INTERVALS.name]
    if connection.dialect.name == "sqlite":
        statements = [
            f"CREATE TRIGGER {name}_no_{verb} BEFORE {verb} ON {name} "
            f"BEGIN SELECT RAISE(ABORT, {complaint}); END"
            for name in names
            for verb in ("update", "delete")
        ]
    else:
        statements = [
            "CREATE OR REPLACE FUNCTION ofcal_refuse() RETURNS trigger LANGUAGE plpgsql "
            f"AS $$ BEGIN RAISE EXCEPTION {complaint}; END $$"
        ] + [
            f"CREATE TRIGGER only_grows BEFORE UPDATE OR DELETE OR TRUNCATE ON {name} "
            "EXECUTE FUNCTION ofcal_refuse()"
            for name in names
        ]
    for statement in statements:
        connection.exec_driver_sql(statement)


#: Step n leads from schema n to n + 1. A new store goes through all of them, so each is exercised.
#: A released step never changes: before a table above does, give `_create_tables` its own copy.
MIGRATIONS: list[Callable[[sa.Connection], None]] = [_create_tables, _forbid_changes]


def schema_version(connection: sa.Connection) -> int:
    """Return how many migrations a database has had."""
    if not sa.inspect(connection).has_table(SCHEMA.name):
        return 0
    return connection.scalar(sa.select(sa.func.max(SCHEMA.c.version))) or 0


def migrate(connection: sa.Connection) -> None:
    """Bring a database up to date, within the caller's transaction and lock."""
    for done in range(schema_version(connection), len(MIGRATIONS)):
        MIGRATIONS[done](connection)
        connection.execute(SCHEMA.insert().values(version=done + 1))
