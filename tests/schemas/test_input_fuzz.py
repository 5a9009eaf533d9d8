"""Seeded fuzzing of our own parsers. OFCAL_FUZZ=50 runs fifty times as many cases."""

import contextlib
import csv
import io
import json
import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support.reading import IDS, SAMPLES, read

from ofcal.pipeline.cli.config import read_config
from ofcal.schemas.conditions.pulse_table import read_pulse_table
from ofcal.schemas.conditions.table import read_conditions
from ofcal.schemas.errors import InputError
from ofcal.schemas.events.formats import csv as csv_format
from ofcal.schemas.keys import Keys
from ofcal.schemas.parsing import encoding
from ofcal.schemas.parsing.key_columns import cell_ids
from ofcal.schemas.parsing.numbers import parse_lists, parse_numbers
from ofcal.schemas.parsing.selection import parse_columns, parse_samples

fuzz = settings(
    max_examples=40 * int(os.environ.get("OFCAL_FUZZ", "1")),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
number = st.one_of(
    st.integers(-5000, 5000), st.floats(-1e6, 1e6), st.floats(-9, 9).map(lambda x: round(x, 3))
)
records = st.lists(st.lists(number, min_size=3, max_size=3), min_size=1, max_size=4)
TOKENS = [
    *"0159,;.\t\n\r \"'#[]{}:=-e|\\é\0",
    "0x",
    "nan",
    "null",
    "1e999",
    "9" * 25,
    "cell_id",
    "gain",
]
TOKENS += ["shape", "sample_1", "samples", "sigma", "[]", "{}", "true", "\\ud800", ",,", "\n\n"]
noise = st.lists(st.sampled_from(TOKENS), max_size=8).map("".join)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@st.composite
def saved(draw, name, rows, others):
    """A table as bytes, in a random dialect, and whether it has a mark that may be thousands."""
    delimiter, mark = draw(st.sampled_from(",;\t|")), draw(st.sampled_from(".,"))
    texts = [[repr(value).replace(".", mark) for value in row] for row in rows]
    doubtful = any(len(t.partition(mark)[2]) == 3 for row in texts for t in row)
    header = [f"{name}_{i}" for i in range(3)]
    if draw(st.booleans()):
        glue = draw(st.sampled_from([" ", ";", "|"] + [",", ", "] * (mark == ".")))
        brackets = draw(st.sampled_from(["[%s]", "%s", "(%s)", "{%s}"]))
        header, texts = [name], [[brackets % glue.join(row)] for row in texts]
    label = st.text('ab ,;"\n', max_size=4)
    table = [[*header, "note", *others]]
    table += [[*row, draw(label), *(v[i] for v in others.values())] for i, row in enumerate(texts)]
    order = draw(st.permutations(range(len(table[0]))))
    out = io.StringIO(draw(st.sampled_from(["", "Run 5, west side\n", "# 1,2\n\n"])))
    out.seek(0, io.SEEK_END)
    writer = csv.writer(
        out,
        delimiter=delimiter,
        quoting=draw(st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])),
        lineterminator=draw(st.sampled_from(["\n", "\r\n"])),
    )
    writer.writerows([row[i] for i in order] for row in table)
    return out.getvalue().encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]))), doubtful


@contextlib.contextmanager
def refused_only_if(doubtful):
    try:
        yield
    except InputError as error:
        if not (doubtful and "thousands" in str(error)):
            raise


@fuzz
@given(st.data(), records, st.sampled_from([3, 50, 1 << 20]))
def test_events_in_any_dialect_are_exact(folder, data, rows, chunk):
    ids = [data.draw(st.integers(0, 2**64 - 1)) for _ in rows]
    content, doubtful = data.draw(saved("samples", rows, {"cell_id": ids}))
    (folder / "a.csv").write_bytes(content)
    with pytest.MonkeyPatch.context() as patch, refused_only_if(doubtful):
        patch.setattr(encoding, "CHUNK_BYTES", chunk)
        patch.setattr(csv_format, "PIECE_BYTES", max(chunk, 40))
        events = read(folder / "a.csv")
        assert (events.cell_id, events.samples) == (ids, rows)


@fuzz
@given(st.data(), records)
def test_conditions_in_any_dialect_are_exact(folder, data, rows):
    others = {"cell_id": range(len(rows)), "sigma": range(1, 9)}
    content, doubtful = data.draw(saved("shape", rows, others))
    (folder / "a.csv").write_bytes(content)
    with refused_only_if(doubtful):
        conditions = read_conditions([folder / "a.csv"])
        assert conditions.shape.tolist() == rows
        assert conditions.sigma.tolist() == list(range(1, len(rows) + 1))


@fuzz
@given(st.text("0123456789.,+-eExd _", max_size=7))
def test_a_number_is_what_python_makes_of_it_or_is_refused(word):
    with contextlib.suppress(InputError):
        value = parse_numbers(pa.array([word]), "x")[0].as_py()
        plain = word.strip().lower()
        if value is None:
            assert plain in ("", "-")
        elif "x" in plain:
            assert value == int(plain, 16)
        else:
            assert "," not in plain or "." in plain.partition(",")[2]
            assert value == float(plain.replace(",", "").replace("d", "e"))


@fuzz
@given(st.lists(st.integers(-(2**63), 2**64 - 1), min_size=1), st.sampled_from([str, hex]))
def test_ids_as_text_are_exact(ids, spell):
    part = cell_ids(pa.array([spell(i) if i >= 0 else str(i) for i in ids]), "cell_id")
    keys = Keys(
        part.values, np.zeros(len(ids), np.int64) if part.gain_phase is None else part.gain_phase
    )
    assert [keys.describe(row) for row in range(len(ids))] == [f"cell {i}" for i in ids]


@fuzz
@given(noise)
def test_options_and_lists_parse_or_are_refused(word):
    with contextlib.suppress(InputError):
        assert len(parse_samples(word)) == 3
    with contextlib.suppress(InputError):
        assert len(parse_columns([word])[0]) == 2
    with contextlib.suppress(InputError):
        assert len(parse_lists(pa.array([word]), "shape")) == 1


def parquet_bytes():
    sink = io.BytesIO()
    pq.write_table(pa.table({"cell_id": IDS, "samples": SAMPLES}), sink, row_group_size=2)
    return sink.getvalue()


def events(path):
    found = read(path, extras=("run", "timestamp"))
    assert len(found.cell_id) == len(found.samples)


def conditions(path):
    found = read_conditions([path], need_shape=True).with_length(None)
    assert np.isfinite(found.shape[found.problem == ""]).all()


def pulse(path):
    assert (np.diff(read_pulse_table(path)[0]) > 0).all()


def config(path):
    allowed = {"threshold": float, "column": list, "fit": str}
    assert set(read_config(path, allowed)) <= set(allowed)


ROW = {
    "cell_id": 1,
    "shape": [0.5, 1, 0.2],
    "sigma": 2,
    "covr": [0.1, 0],
    "bad": False,
    "group": "a",
}
SEEDS = {
    "wide": (events, b"cell_id,gain,sample_0,sample_1,sample_2,run\n1,0,5,6,7,1\n2,1,8,9.5,1,1\n"),
    "listed": (events, b'cell_id,samples,timestamp\n1,"[1, 2, 3]",2024-01-01\n2,4 5 6,\n'),
    "compass": (events, b"BOARD;CHANNEL;TIMETAG;SAMPLES\n0;1;5;10;11;12\n0;2;6;20;21;22\n"),
    "parquet": (events, parquet_bytes()),
    "csv": (conditions, b"cell_id;shape;sigma;covr;eta\n1;0,5 1 0,2;2;0 0;1\n;[1,2,3];1,5;;x\n"),
    "json": (conditions, json.dumps([ROW, ROW | {"cell_id": None}]).encode()),
    "pulse": (pulse, b"title\n 3 bins\n-1 0.0\n0 1.0\n1 0.5\n2 0.1\n"),
    "toml": (config, b'threshold = 5\nfit = "time"\n[column]\ncell_id = "chan"\n'),
}


@pytest.mark.parametrize("seed", SEEDS)
@fuzz
@given(
    st.lists(st.tuples(st.integers(0, 9999), st.integers(0, 6), noise, st.booleans()), max_size=3)
)
def test_a_mangled_file_is_read_or_refused_by_name(folder, seed, edits):
    load, content = SEEDS[seed]
    for at, removed, word, overwrite in edits:
        at, word = at % (len(content) + 1), word.encode()
        content = content[:at] + word + content[at + (len(word) if overwrite else removed) :]
    (folder / "mangled").write_bytes(content)
    try:
        load(folder / "mangled")
    except InputError as error:
        assert "mangled" in str(error)


json_keys = st.sampled_from([*ROW, "covariance", "phase", "1", "data", "columns", "x", ""])
json_values = st.recursive(
    st.one_of(st.none(), st.booleans(), st.integers(), st.floats(), noise, st.just([0.5, 1, 0.2])),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(json_keys, inner, max_size=3),
    max_leaves=8,
)


@fuzz
@given(
    json_values
    | st.lists(st.dictionaries(json_keys, json_values, max_size=2).map(ROW.__or__), max_size=2)
)
def test_any_json_is_read_or_refused_by_name(folder, value):
    (folder / "any.json").write_text(json.dumps(value))
    try:
        conditions(folder / "any.json")
    except InputError as error:
        assert "any.json" in str(error)
