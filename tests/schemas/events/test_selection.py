"""``--select``: the language against SQLite's answers, and its columns in every format."""

import sqlite3

import awkward as ak
import h5py
import numpy as np
import pyarrow as pa
import pytest
import uproot
from support import digitisers
from support.reading import IDS, SAMPLES, gather, read, write

from ofcal.schemas.errors import BadFileError, InputError
from ofcal.schemas.events.batch import ReadOptions
from ofcal.schemas.events.expression import parse_expression
from ofcal.schemas.events.plan import from_arrow, read_range

KINDS, FLAGS = ["physics", "pedestal", "physics", "physics"], [0, 0, 130, 2]
PHYSICS = 'kind == "physics" and not flags & 0x80'


def chosen(text, **columns):
    arrays = {name: pa.array(column) for name, column in columns.items()}
    rows = len(next(iter(arrays.values())))
    return np.flatnonzero(parse_expression(text).holds(arrays, rows)).tolist()


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    ("ours", "sql"),
    [
        ("a != 2", "a != 2"),
        ("not a > 1 or x < 0.5", "not a > 1 or x < 0.5"),
        ("!(a == 1 && x > 0) || s == 'b'", "not (a = 1 and x > 0) or s = 'b'"),
        ("(a == 1) | (s != 'a')", "a = 1 or s != 'a'"),
        ("0 < a <= 3", "a > 0 and a <= 3"),
        ("a & 2 == 0", "(a & 2) = 0"),
        ("a >> 1 & 1 and ~a & 1", "(a >> 1) & 1 and ~a & 1"),
        ("a not in (1, 3) and s in ['a', 'c']", "a not in (1, 3) and s in ('a', 'c')"),
        ("abs(x - a) < 1.5", "abs(x - a) < 1.5"),
        ("-x / a > 0.1", "-x / a > 0.1"),
        ("a % 2 == 1 or a is None", "a % 2 = 1 or a is null"),
        ("s is not None and x is None", "s is not null and x is null"),
    ],
)
def test_expressions_choose_what_sql_does(ours, sql, as_text):
    rng = np.random.default_rng(1)
    full = {
        "a": rng.integers(0, 5, 300),
        "x": rng.normal(size=300),
        "s": rng.choice(list("abc"), 300),
    }
    columns = {n: [None if rng.random() < 0.2 else v for v in c.tolist()] for n, c in full.items()}
    database = sqlite3.connect(":memory:")
    database.execute("create table t (a, x, s)")
    database.executemany("insert into t values (?, ?, ?)", zip(*columns.values(), strict=True))
    expected = [row for (row,) in database.execute(f"select rowid - 1 from t where {sql}")]
    database.close()
    if as_text:
        columns = {n: ["" if v is None else f" {v}" for v in c] for n, c in columns.items()}
    assert 0 < len(expected) < 300
    assert chosen(ours, **columns) == expected


def test_values_keep_their_meaning():
    assert chosen("n == 9007199254740993", n=[2**53, 2**53 + 1]) == [1]
    assert chosen("n == 9007199254740993", n=[str(2**53), str(2**53 + 1)]) == [1]
    assert chosen("n & 0x8000000000000000", n=np.uint64([1, 2**63])) == [1]
    assert chosen("a - b < 0", a=np.uint8([1, 3]), b=np.uint8([2, 2])) == [0]
    assert chosen("x == 0.1", x=np.float32([0.1, 0.2])) == [0]
    assert chosen("x != 1", x=[np.nan, 2]) == [1]
    assert chosen("ok == true", ok=["True", "false"]) == chosen("ok", ok=[True, False]) == [0]
    assert chosen("`a b` == '!x && y'", **{"a b": ["y", "!x && y"]}) == [1]
    times = np.array(["2024-05-17T09:00", "2024-05-17T10:00"], "datetime64[s]")
    for column in (times, times.astype(str)):
        assert chosen("'2024-05-17T11:30+02:00' < t", t=column) == [1]
    assert parse_expression("a==1&&`b c`>2").text == parse_expression(" a == 1 and `b c` > 2").text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a = 1", "Write =="),
        ("a == 1 & b == 2", "bind more tightly"),
        ("print(a)", "cannot be used"),
        ("a ** 2 > 1", "cannot be used"),
        ("a[0] > 1", "cannot be used"),
        ("a + 'x' > 1", "cannot be used"),
        ("1 < 2", "no column"),
        ("", "cannot be used"),
        ("a" + " + a" * 500, "too deeply"),
    ],
)
def test_what_is_no_expression_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        parse_expression(text)


def _parquet(path):
    write(path, cell_id=IDS, samples=SAMPLES, Kind=pa.array(KINDS).dictionary_encode(), flags=FLAGS)


def _whole_events(path):
    cells, samples = [IDS[:1], IDS[1:2], IDS[2:]], [SAMPLES[:1], SAMPLES[1:2], SAMPLES[2:]]
    write(path, cell_id=cells, samples=samples, kind=KINDS[:3], flags=[[0], [0], FLAGS[2:]])


def _csv(path):
    rows = zip(IDS, KINDS, FLAGS, SAMPLES, strict=True)
    lines = [f"{i},{kind},{flags:#x},{a},{b},{c}" for i, kind, flags, (a, b, c) in rows]
    path.write_text("\n".join(["cell_id,kind,flags,sample_0,sample_1,sample_2", *lines]))


def _root(path):
    columns = {"cell_id": np.array(IDS), "samples": np.array(SAMPLES), "flags": np.array(FLAGS)}
    with uproot.recreate(path) as file:
        file.mkrntuple("events", columns | {"kind": ak.Array(KINDS)})


def _hdf5(path):
    with h5py.File(path, "w") as file:
        file.update({"raw/samples": SAMPLES, "raw/cell_id": IDS, "kind": KINDS, "flags": FLAGS})


def _npz(path):
    with path.open("wb") as file:
        np.savez(file, samples=SAMPLES, cell_id=IDS, kind=KINDS, flags=FLAGS)


@pytest.mark.parametrize("save", [_parquet, _whole_events, _csv, _root, _hdf5, _npz])
def test_every_format_selects_and_counts(tmp_path, save):
    save(path := tmp_path / "events")
    events = read(path, select=PHYSICS)
    assert (events.cell_id, events.samples) == ([7, 12], [SAMPLES[0], SAMPLES[3]])
    assert not events.plan.warnings

    work = read(path, select=f"{PHYSICS} and cell_id > 7", noise_select="kind == 'pedestal'").plan
    (batch,) = read_range(work.pieces[0], work.options)
    assert (batch.cell.tolist(), batch.is_noise.tolist()) == ([3, 12], [True, False])
    assert batch.reading_counts() == {"rows_read": 4, "no_key": 0, "deselected": 2}
    with pytest.raises(BadFileError, match=r"names flag, .* Did you mean flags\?"):
        read(path, select="flag == 0")


def test_digitisers_select_by_their_headers(tmp_path):
    records = digitisers.pulses(4)
    files = {
        "timetag > 2e11 and energy == 798 and flags == 0x4000 and cell_id == 1": (
            digitisers.compass(records, [1, 2, 1, 1])
        ),
        "event_id >= 2 and pattern == 0": digitisers.wavedump(records),
        "event_id > 1 and channel == 2": digitisers.wavedump_text(records).encode(),
        "timestamp > '2017-07-14T02:40:00.0115Z' and subframe > 0": digitisers.ljh(records),
    }
    for text, content in files.items():
        (path := tmp_path / "events").write_bytes(content)
        assert read(path, select=text).samples == records[2:].tolist()


def test_other_events_may_have_any_length_and_key(tmp_path):
    path = write(
        tmp_path / "run=4" / "mixed.parquet",
        cell_id=["1", "?", "?"],
        samples=[[1, 2, 3], [0] * 8, [0] * 8],
        trigger=[1, 2, 2],
    )
    events = read(path, select="trigger == 1 and run == 4")
    assert (events.samples, events.fault, events.plan.warnings) == ([[1, 2, 3]], [None], [])
    with pytest.raises(InputError, match="chooses no record"):
        read(path, select="trigger == 3")
    with pytest.raises(InputError, match="row 2: cell_id is"):
        read(path, select="trigger == 2")
    with pytest.raises(InputError, match="holds numbers"):
        read(path, select="trigger == 'physics'")


def test_arrow_data_is_selected_too():
    table = pa.table({"cell_id": IDS, "samples": SAMPLES, "kind": KINDS, "flags": FLAGS})
    assert gather(from_arrow(table, ReadOptions(select=PHYSICS))).cell_id == [7, 12]
