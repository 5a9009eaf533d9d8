"""Every test that takes `store` runs on SQLite, and under ``-m server`` on PostgreSQL."""

import secrets
from urllib.parse import quote

import pytest
from support.store import PASSWORD, postgresql, write_result


@pytest.fixture(scope="session")
def server():
    with postgresql() as port:
        yield port


@pytest.fixture
def database(server):
    """The URL of a new PostgreSQL database, with the password in it."""
    import psycopg

    name, host = f"test_{secrets.token_hex(4)}", f"127.0.0.1:{server}"
    url = f"postgresql://ofcal:{quote(PASSWORD, safe='')}@{host}"
    with psycopg.connect(f"{url}/postgres", autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
    return f"{url}/{name}"


@pytest.fixture(params=["sqlite", pytest.param("postgresql", marks=pytest.mark.server)])
def store(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "k.db")
    return request.getfixturevalue("database")


@pytest.fixture(scope="session")
def results(tmp_path_factory):
    """Results of three cells, by their run.

    Run 2 is 4% wider than the others. Run 3 was aborted, cell 1 is dark in run 4, and in run 5 the
    pulses of cell 2 come 12 ns late.
    """
    home = tmp_path_factory.mktemp("results")
    runs = {
        1: {},
        2: {"widths": [54] * 3},
        3: {"counts": 30},
        4: {"counts": [400, 0, 400]},
        5: {"late": [0, 0, 12]},
        6: {},
    }
    return {
        run: write_result(home / f"r{run}", run, **{"widths": [52] * 3} | changes)
        for run, changes in runs.items()
    }
