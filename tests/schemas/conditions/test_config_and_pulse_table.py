import numpy as np
import pytest
from support.reading import SHARED, needs_shared

from ofcal.pipeline.cli.config import read_config
from ofcal.schemas.conditions.pulse_table import read_pulse_table
from ofcal.schemas.errors import InputError

ALLOWED = {"threshold": float, "min_events": int, "flat": bool, "fit": str | None}
ALLOWED |= {"conditions": list[str], "column": list}
TOML = """# réglages
threshold = 4
min-events = 50
conditions = 'C:\\new\\a.csv'
[column]
cell_id = "chan"
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "input"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_toml_saved_on_windows(path, encoding):
    path.write_text(TOML, encoding, newline="\r\n")
    assert read_config(path, ALLOWED) == {
        "threshold": 4.0,
        "min_events": 50,
        "conditions": ["C:\\new\\a.csv"],
        "column": ["cell_id=chan"],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\ntreshold = 4", "line 2: unknown option 'treshold'. Did you mean threshold"),
        ("[calibrate]\nthreshold = 4", "under no .heading."),
        ("min_events = 1\nmin-events = 2", "given twice"),
        ("min_events = true", "whole number"),
        ("min_events = 1.5", "whole number"),
        ('flat = "false"', "true or false"),
        ("threshold = nan", "finite"),
        ("threshold = 4,5", "line 1.*decimal point"),
        ('conditions = "C:\\new\\table.csv"', "single quotes"),
        ('conditions = "C:\\Users"', "single quotes"),
        ('conditions = "é.csv"', "Save it as UTF-8"),
        ("column = {cell_id = 3}", "column.cell_id is 3"),
        ("a." * 5000 + "a = 1", "more than 100 parts"),
        ("a = " + "[" * 5000, "nested too deeply"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_configurations(path, content, message):
    path.write_text(content, "cp1252")
    with pytest.raises(InputError, match=f"input: .*{message}"):
        read_config(path, ALLOWED)


def test_a_missing_configuration(path):
    with pytest.raises(InputError, match="No such file"):
        read_config(path, ALLOWED)


@pytest.mark.parametrize(
    "content",
    [
        "** title **\n 401   N_bins (total)\n -0.5  0.0\n 0.0  1.0D0\n 0.5  0.25\n",
        "time,value\n-0.5,0\n0,1\n\n0.5,0.25 # tail\n",
        "t, g\n-0.5, 0\n0, 1\n0.5, 0.25",
        "\ufeffZeit;Wert\r\n-0,5;0\r\n0;1\r\n0,5;0,25\r\n",
        '"-0,5",0\n0,1\n"0,5","0,25"\n',
    ],
)
def test_pulse_tables(path, content):
    path.write_text(content, "utf-8")
    assert np.array(read_pulse_table(path)).tolist() == [[-0.5, 0, 0.5], [0, 1, 0.25]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0 1\n1 x\n2 1\n3 1", "line 2"),
        ("0 1 5\n1 1 5\n2 1 5", "two numbers"),
        ("0 1\n2 1\n1 1", "line 3: the time 1 follows 2"),
        ("0 1\n1 nan\n2 1", "line 2: NaN"),
        ("nothing", "0 rows"),
    ],
)
def test_bad_pulse_tables(path, content, message):
    path.write_text(content)
    with pytest.raises(InputError, match=message):
        read_pulse_table(path)


@needs_shared
def test_atlas_tile_tables():
    paths = list((SHARED / "atlas_tile").glob("*pulse*.dat"))
    assert len(paths) == 8
    for path in paths:
        expected = np.loadtxt(path, skiprows=0 if path.name.startswith("d") else 4, unpack=True)
        assert np.array_equal(read_pulse_table(path), expected)
