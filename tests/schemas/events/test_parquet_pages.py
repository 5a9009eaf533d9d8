"""The quick Parquet path gives what Arrow gives, or steps aside."""

import io

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.reading import read, write

from ofcal.schemas.events.batch import ReadOptions
from ofcal.schemas.events.fast_parquet import kernels, pages
from ofcal.schemas.events.fast_parquet.pages import UnusualError, quick_batches
from ofcal.schemas.events.formats.parquet import open_parquet
from ofcal.schemas.events.plan import plan, read_range
from ofcal.schemas.storage.listing import list_files


def events(rows, length=5, dtype="int16", distinct=3000, seed=0):
    rng = np.random.default_rng(seed)
    info = np.finfo("f4") if "float" in dtype else np.iinfo(dtype)
    choices = np.append(
        rng.integers(0, min(info.max, 2**40), distinct).astype(dtype),
        np.array([info.min, info.max], dtype),
    )
    values = rng.choice(choices[:distinct] if distinct == 1 else choices, rows * length)
    values[: len(values) // 4] = values[0]
    lists = pa.ListArray.from_arrays(np.arange(rows + 1, dtype=np.int32) * length, values)
    return pa.table({"cell_id": np.sort(rng.integers(0, 50, rows)), "samples": lists})


def written(table, **options):
    sink = io.BytesIO()
    pq.write_table(table, sink, **options)
    return sink.getvalue()


def quickly(content, rows=700):
    source = pa.BufferReader(content)
    file = open_parquet(source)
    groups = range(file.num_row_groups)
    batches = [b for group in groups for b in quick_batches(source, file, group, [0, 1], rows)]
    return pa.Table.from_batches(batches).to_pydict()


@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(
    st.integers(1, 900),
    st.sampled_from([2, 3, 5, 7, 8, 9, 32, 57, 64, 200]),
    st.sampled_from(
        [*(f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64)), "float32", "float64"]
    ),
    st.sampled_from([1, 2, 100, 70_000]),
    st.fixed_dictionaries(
        {
            "compression": st.sampled_from(["none", "snappy", "zstd", "gzip"]),
            "data_page_version": st.sampled_from(["1.0", "2.0"]),
            "use_dictionary": st.booleans(),
            "dictionary_pagesize_limit": st.sampled_from([500, 1 << 20]),
            "data_page_size": st.sampled_from([200, 1 << 20]),
            "write_batch_size": st.sampled_from([33, 1024]),
            "write_page_checksum": st.booleans(),
            "row_group_size": st.sampled_from([400, None]),
        }
    ),
    st.booleans(),
)
def test_regular_files_are_read_quickly_and_rightly(
    rows, length, dtype, distinct, options, required
):
    table = events(rows, length, dtype, distinct)
    if required:
        item = pa.field("element", pa.from_numpy_dtype(dtype), nullable=False)
        fields = [("cell_id", pa.int64(), False), ("samples", pa.list_(item, length), False)]
        table = table.cast(pa.schema([pa.field(*field) for field in fields]))
    assert quickly(written(table, **options)) == table.to_pydict()


@pytest.mark.parametrize("width", range(1, 19))
def test_indices_of_every_width(width):
    values = np.random.default_rng(0).permutation(np.arange((2**width + 6) // 5 * 5) % 2**width)
    lists = pa.FixedSizeListArray.from_arrays(values.astype(np.int32), 5).cast(pa.list_(pa.int32()))
    table = pa.table({"cell_id": np.arange(len(lists)), "samples": lists})
    assert quickly(written(table, dictionary_pagesize_limit=1 << 22), 50_000) == table.to_pydict()


def test_files_of_other_writers(tmp_path):
    table = events(30_000)
    pl.from_arrow(table).write_parquet(tmp_path / "polars")
    duckdb.from_arrow(table).write_parquet(str(tmp_path / "duckdb"))
    for name in ("polars", "duckdb"):
        assert quickly((tmp_path / name).read_bytes()) == table.to_pydict()


@pytest.mark.parametrize("length", [5, 32])
@pytest.mark.parametrize("kind", ["short then long", "null value", "null list", "empty list"])
def test_an_irregular_row_late_in_a_file_hands_over_to_arrow(tmp_path, kind, length):
    table, at = events(1_500_000 // length, length), 1_400_000 // length
    ones = [1] * length
    odd = {
        "short then long": [ones[1:], [*ones, 1]],
        "null value": [[None, *ones[1:]], ones],
        "null list": [None, ones + ones[1:]],
        "empty list": [[], ones + ones[1:]],
    }[kind]
    middle = pa.table({"cell_id": [0, 0], "samples": odd}, table.schema)
    pq.write_table(pa.concat_tables([table[:at], middle, table[at:]]), tmp_path / "e.parquet")
    with pytest.raises(UnusualError):
        quickly((tmp_path / "e.parquet").read_bytes(), 100_000)

    work = plan(list_files([str(tmp_path)]), ReadOptions())
    batches = [batch for piece in work.pieces for batch in read_range(piece, work.options)]
    samples = np.concatenate([batch.samples for batch in batches])
    assert [batch.fault is not None for batch in batches] == [False, True]
    expected = table["samples"].combine_chunks().flatten().to_numpy()
    assert np.array_equal(np.delete(samples, [at, at + 1], axis=0).ravel(), expected)


@pytest.mark.parametrize("compression", ["none", "snappy", "zstd"])
@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_damaged_pages_give_arrows_values_or_none(compression, version, rounds=250):
    options = {"data_page_size": 100, "write_batch_size": 100, "data_page_version": version}
    content = written(events(150, distinct=20), compression=compression, **options)
    pages = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    rng, stepped_aside = np.random.default_rng(0), 0
    for _ in range(rounds):
        damaged = bytearray(content)
        damaged[rng.integers(4, pages)] ^= 1 << rng.integers(8)
        try:
            ours = quickly(bytes(damaged))
        except UnusualError:
            stepped_aside += 1
            continue
        try:
            theirs = pq.read_table(io.BytesIO(damaged)).to_pydict()
        except (OSError, pa.ArrowException):
            theirs = quickly(content)  # The damage is in statistics or padding, which we skip.
        assert ours == theirs
    assert stepped_aside > rounds / 10


@settings(max_examples=500, deadline=None, derandomize=True, database=None)
@given(st.binary(max_size=40), st.integers(0, 300), st.integers(2, 70))
def test_no_bytes_lead_outside_their_buffers(content, count, length):
    """The kernels run as plain Python here, where an index out of bounds raises."""
    data = np.frombuffer(content, np.uint8).astype(np.int64)

    def word(data, at):
        assert 0 <= at <= len(data) - 8
        return np.uint64(int.from_bytes(content[at : at + 8], "little"))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "_word", word)
        for name in ("varint", "_slow_word"):
            patch.setattr(kernels, name, getattr(kernels, name).py_func)
        fields = np.empty((kernels.FIELDS,) * 2, np.int64)
        assert -1 <= kernels.read_header.py_func(data, fields) <= len(data)
        assert -1 <= kernels.follow_lists.py_func(data, count, length, count % length) < length
        kernels.levels_are.py_func(data, count, 1 + count % 3)
        kernels.look_up.py_func(data, np.arange(length), np.empty(count, int))


@pytest.mark.parametrize(("setting", "calls"), [("0", 0), ("", 1)])
def test_the_decoder_can_be_switched_off(tmp_path, monkeypatch, setting, calls):
    samples, seen = np.arange(30_000).reshape(-1, 5), []
    write(tmp_path / "e.parquet", cell_id=samples[:, 0], samples=samples.tolist())
    monkeypatch.setenv("OFCAL_FAST_PARQUET", setting)
    monkeypatch.setattr(pages, "quick_batches", lambda *a: seen.append(a) or quick_batches(*a))
    assert read(tmp_path).samples == samples.tolist()
    assert len(seen) == calls
