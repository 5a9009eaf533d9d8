"""Writers that are killed, and writers that compete, leave every version whole or absent."""

import itertools
import multiprocessing
import os
import time

import numpy as np
import pytest
import sqlalchemy as sa

from ofcal.pipeline.publishing import Target, publish
from ofcal.schemas.store import tables
from ofcal.schemas.store.database import connect
from ofcal.schemas.store.history import open_store

# A forked writer starts in milliseconds, with all that this process has imported.
FORK = multiprocessing.get_context("fork")
pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")
#: The results that are published in turn. In the second, cell 1 keeps earlier constants.
TURNS = (1, 4, 2)


def whole_versions(address, since=0):
    """Check the versions after `since`, and return how many there are in all."""
    with open_store(address) as store:
        entries = store.entries()
        assert [entry.version for entry in entries] == list(range(1, store.head + 1))
        assert sorted(i.source for i in store.intervals()) == [e.version for e in entries]
        for entry in entries[since:]:
            assert store.content(entry.set_aside) and store.content(entry.reference)
            assert len(store.table(store.in_force(entry.start).payload)) == 3
    return len(entries)


# The long series takes half a minute, so for SQLite too it runs with the servers' tests.
@pytest.mark.parametrize("kills", [12, pytest.param(200, marks=pytest.mark.server)])
def test_kills_leave_every_version_whole_or_absent(store, results, tmp_path, kills):
    def write(first, begun):
        def announce(_connection, _cursor, statement, *_):
            if statement.startswith(("INSERT", "\nCREATE")):
                os.write(begun, b".")

        sa.event.listen(sa.Engine, "before_cursor_execute", announce)
        for run in itertools.count(first):
            publish(results[TURNS[run % 3]], Target(store, run))

    for run in TURNS:  # What a first publication loads is then inherited.
        publish(results[run], Target(str(tmp_path / "warm.db")))
    rng, versions, cut_short = np.random.default_rng(0), 0, 0
    for _ in range(kills):
        listening, begun = os.pipe()
        writer = FORK.Process(target=write, args=(versions, begun))
        writer.start()
        os.close(begun)
        # Most of a publication is spent before it writes, so the kill waits for some writing.
        for _ in range(rng.integers(1, 4) if versions else rng.integers(1, 20)):
            assert os.read(listening, 1)
        time.sleep(rng.exponential(0.001))
        writer.kill()
        writer.join()
        os.close(listening)
        before, versions = versions, whole_versions(store, versions)
        cut_short += versions == before
    assert cut_short > kills // 10

    publish(results[6], Target(store, versions))
    assert whole_versions(store) == versions + 1
    with open_store(store) as opened, connect(store) as connection:
        named = {n for e in opened.entries() for n in (e.payload, e.set_aside, e.reference)}
        assert set(connection.scalars(sa.select(tables.PAYLOADS.c.sha256))) == named


def test_two_writers_at_once_lose_nothing(store, results):
    def write(runs):
        start.wait()
        for run in runs:
            publish(results[TURNS[run % 3]], Target(store, run))

    start = FORK.Barrier(2)
    writers = [FORK.Process(target=write, args=(range(first, 18, 2),)) for first in (0, 1)]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    assert [writer.exitcode for writer in writers] == [0, 0]
    assert whole_versions(store) == 18
    with open_store(store) as opened:
        for run in range(1, 18, 3):  # Whichever came first, cell 1 keeps the run before.
            before, now = (opened.table(opened.in_force(r).payload) for r in (run - 1, run))
            assert now["shape"][1] == before["shape"][1]
            assert now["shape"][0] != before["shape"][0]
