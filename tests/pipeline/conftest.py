import pyarrow.parquet as pq
import pytest
from support import Simulated

from ofcal.pipeline.cli import run


@pytest.fixture
def ofcal(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, check its exit status, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        found = run(line.split())
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    return command


@pytest.fixture
def sim(tmp_path):
    """Four cells in e.parquet and c.parquet."""
    made = Simulated(4, 1500, spread=0.005, pileup=0.05, empty=0.2)
    pq.write_table(made.events, tmp_path / "e.parquet")
    pq.write_table(made.conditions(), tmp_path / "c.parquet")
    return made
