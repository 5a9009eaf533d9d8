import dataclasses
import datetime as dt
import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.reading import IDS, SAMPLES, SHARED, assert_standard, gather, needs_shared, read, write

from ofcal.schemas.errors import BadFileError, InputError
from ofcal.schemas.events.batch import ReadOptions
from ofcal.schemas.events.plan import (
    FileRange,
    from_arrow,
    plan,
    read_range,
)
from ofcal.schemas.parsing.selection import parse_columns, parse_samples
from ofcal.schemas.storage.listing import list_files

DATA = Path(__file__).parent / "data"
NUMBERS = ["int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"]
NUMBERS += ["float16", "float32", "float64"]
NAN = float("nan")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "events.parquet"


@pytest.mark.parametrize("number", NUMBERS)
@pytest.mark.parametrize("form", [pa.list_, pa.large_list, lambda t: pa.list_(t, 3)])
def test_any_list_of_any_number(path, number, form):
    values = pa.array(np.array(SAMPLES, number).ravel())
    samples = pa.FixedSizeListArray.from_arrays(values, 3).cast(form(values.type))
    assert_standard(read(write(path, cell_id=np.array(IDS, number), samples=samples)))


def test_decimals_and_dictionaries(path):
    samples = [[Decimal(v) for v in row] for row in SAMPLES]
    assert_standard(read(write(path, cell_id=[Decimal(i) for i in IDS], samples=samples)))
    ids = pa.array(map(str, IDS)).dictionary_encode()
    gain = pa.array(["HIGH", "low", "Medium", "LARLOWGAIN"]).dictionary_encode()
    events = read(write(path, cell_id=ids, gain=gain, samples=SAMPLES))
    assert_standard(events)
    assert events.gain == [0, 2, 1, 2]


def test_pandas(path):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"cell_id": pd.Categorical(IDS), "samples": list(np.array(SAMPLES))})
    frame.set_index("cell_id").to_parquet(path)
    assert_standard(read(path))


@pytest.mark.parametrize("fixed", [False, True])
def test_polars(path, fixed):
    pl = pytest.importorskip("polars")
    kind = pl.Array(pl.Int16, 3) if fixed else pl.List(pl.Int16)
    gain = pl.Series(["HIGH", "LOW"] * 2, dtype=pl.Categorical)
    frame = pl.DataFrame({"cell_id": IDS, "gain": gain, "samples": pl.Series(SAMPLES, dtype=kind)})
    frame.write_parquet(path)
    assert_standard(read(path))
    assert gather(from_arrow(frame.to_arrow(), ReadOptions())).gain == [0, 2, 0, 2]
    holed = pl.Series([SAMPLES[0], None, *SAMPLES[2:]], dtype=kind)
    frame.with_columns(samples=holed).write_parquet(path)
    assert read(path).fault == [None, "null_samples", None, None]


def test_duckdb_with_partitions(tmp_path):
    duckdb = pytest.importorskip("duckdb")
    rows = "(7, 0, 5, [1, 20, 9]), (3, 1, 5, [2, 30, 14]), (NULL, 1, 6, [0, 0, 0])"
    duckdb.sql(
        f"COPY (FROM (VALUES {rows}) t(cell_id, gain, run, samples)) TO '{tmp_path}/out' "
        "(FORMAT parquet, PARTITION_BY (run, cell_id, gain))"
    )
    events = read(tmp_path / "out", extras=("run",))
    assert (events.cell_id, events.gain, events.no_key) == ([3, 7], [1, 0], 1)
    assert (events.samples, events.extras) == ([SAMPLES[1], SAMPLES[0]], {"run": [5, 5]})


@pytest.mark.parametrize("name", ["spark", "spark_legacy.parquet"])
def test_spark(name):
    """Written by Spark 3.5, with INT96 timestamps, _SUCCESS and checksum files."""
    events = read(DATA / name, extras=("timestamp",))
    assert (events.cell_id, events.gain) == ([10, 11, 10, 11], [0, 0, 1, 1])
    assert events.samples == [[i, 100 + i, 50 + i] for i in range(4)]
    assert events.extras["timestamp"] == [(1_700_000_000 + i) * 10**9 for i in range(4)]


@pytest.mark.parametrize("form", ["flat", "regular", "lists", "records"])
def test_awkward(path, form):
    ak = pytest.importorskip("awkward")
    cells = ak.Array(
        {"cell_id": IDS, "samples": np.array(SAMPLES) if form == "regular" else SAMPLES}
    )
    events = ak.unflatten(cells, [3, 0, 1])
    if form == "lists":
        cells = ak.Array({"cell_id": events.cell_id, "samples": events.samples})
    elif form == "records":
        cells = ak.Array({"digits": events})
    ak.to_parquet(cells, path)
    assert_standard(read(path))
    assert_standard(gather(from_arrow(ak.to_arrow_table(cells), ReadOptions())))


def test_arrow_views_tensors_and_slices():
    tensor = pa.FixedShapeTensorArray.from_numpy_ndarray(np.array([[0, 0, 0], *SAMPLES]))
    views = pa.array([[0], *SAMPLES], pa.list_view(pa.int16()))
    for samples in (tensor, views, pa.array([None, *SAMPLES])):
        table = pa.table({"cell_id": [None, *IDS], "samples": samples}).slice(1)
        assert_standard(gather(from_arrow(table, ReadOptions())))


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("name", ["sample_{}", "SAMPLE{}", "Samples[{}]", "sample_{:02}"])
def test_wide_columns_in_any_order(path, first, name):
    columns = {name.format(i + first): [i, 100 + i] for i in sorted(range(12), key=str)[::-1]}
    write(path, Cell_ID=[1, 2], **columns)
    assert read(path).samples == [list(range(12)), list(range(100, 112))]
    assert read(path, samples=(8, None, None)).samples[0] == [8, 9, 10, 11]


def test_wide_columns_of_mixed_types_and_with_a_gap(path):
    columns = {"sample_0": np.uint16([65535, 1]), "sample_1": np.int16([-5, 1])}
    events = read(write(path, cell_id=[1, 2], **columns, sample_2=[0.5, None]))
    assert (events.samples[0], events.fault) == ([65535, -5, 0.5], [None, "null_samples"])
    with pytest.raises(InputError, match="gap or a repeat at sample_3"):
        read(write(path, cell_id=[1, 2], **columns, sample_3=[1, 1]))


@pytest.mark.parametrize("form", ["nested", "flat", "wide"])
def test_one_row_an_event(path, form):
    by_event = [SAMPLES[:3], [], SAMPLES[3:]]
    columns = {
        "nested": {"samples": by_event},
        "flat": {"samples": [np.ravel(event).astype(int) for event in by_event]},
        "wide": {f"sample_{i}": [[r[i] for r in event] for event in by_event] for i in range(3)},
    }[form]
    keys = {"cell_id": [IDS[:3], [], IDS[3:]], "gain": [[0, 1, 2], [], [1]], "event_id": [5, 6, 8]}
    events = read(write(path, **keys, **columns), extras=("event_id",))
    assert_standard(events)
    assert (events.gain, events.extras["event_id"]) == ([0, 1, 2, 1], [5, 5, 5, 8])


def test_an_event_whose_lists_disagree_does_not_shift_the_next(path):
    events = read(write(path, cell_id=[[1, 2], [3, 4]], samples=[SAMPLES[:1], SAMPLES[2:]]))
    assert events.fault == ["wrong_length", "wrong_length", None, None]
    assert events.samples[2:] == SAMPLES[2:]


def test_large_ids_stay_exact(tmp_path):
    ids = [2**53 + 1, 2**63, 2**64 - 1, None]
    for column in (
        pa.array(ids, pa.uint64()),
        [i and str(i) for i in ids],
        [i and hex(i) for i in ids],
    ):
        events = read(write(tmp_path / "a.parquet", cell_id=column, samples=SAMPLES))
        assert (events.cell_id, events.no_key) == (ids[:3], 1)


@pytest.mark.parametrize("ids", [np.float32([0x38000001] * 4), np.float64([2**53 + 2] * 4)])
def test_ids_that_a_float_has_rounded_are_refused(path, ids):
    with pytest.raises(InputError, match=r"row 1: .*64-bit integers"):
        read(write(path, cell_id=ids, samples=SAMPLES))


def test_faulty_rows_are_marked_by_cause_and_touch_no_other(path):
    rows = [[1, 2], [1, 2, 3], None, [1, None, 3], [NAN, 2, 3], [1, 2, -np.inf], [], [4, 5, 6]]
    events = read(write(path, cell_id=[*range(8), None], samples=[*rows, [7, 8, 9]]))
    assert events.fault == [
        *("wrong_length", None, "null_samples", "null_samples"),
        *("not_finite", "not_finite", "wrong_length", None),
    ]
    assert (events.samples[1], events.samples[7], events.no_key) == ([1, 2, 3], [4, 5, 6], 1)


def test_a_slice_from_the_end_needs_the_whole_length(path):
    rows = [[NAN, 1, 2, 3, None], [0, 1, 2, 3], [0, 4, 5, 6, 0], [0, 1, 2, 3, 4, 5]]
    events = read(write(path, cell_id=IDS, samples=rows), samples=(1, -1, None))
    assert events.fault == [None, "wrong_length", None, "wrong_length"]
    assert events.samples[::2] == [[1, 2, 3], [4, 5, 6]]
    assert (events.plan.options.n_samples, events.plan.options.record_length) == (3, 5)


def test_the_common_length_is_not_that_of_the_first_rows(path):
    offsets = np.cumsum([0] + [4] * 20_000 + [5] * 30_000)
    samples = pa.ListArray.from_arrays(offsets, np.ones(offsets[-1], np.int16))
    write(path, cell_id=np.zeros(50_000, int), samples=samples)
    assert plan(list_files([str(path)]), ReadOptions()).options.n_samples == 5


def test_files_that_differ_in_type_or_are_empty(tmp_path):
    write(tmp_path / "a.parquet", cell_id=np.int8(IDS[:2]), samples=list(np.float32(SAMPLES[:2])))
    write(tmp_path / "b.parquet", cell_id=np.uint64(IDS[2:]), samples=SAMPLES[2:])
    write(tmp_path / "c.parquet", cell_id=[], samples=[])
    (tmp_path / "d.parquet").touch()
    events = read(tmp_path, tmp_path / "a.parquet")
    assert_standard(events)
    assert "d.parquet: 0 bytes" in events.plan.warnings[0]
    assert read(tmp_path / "c.parquet").plan.pieces == []


def test_a_file_of_another_length_is_named(tmp_path):
    write(tmp_path / "a.parquet", cell_id=IDS, samples=SAMPLES)
    write(tmp_path / "b.parquet", cell_id=[1], **{f"sample_{i}": [1] for i in range(4)})
    events = read(tmp_path)
    assert events.fault == [None] * 4 + ["wrong_length"]
    assert "b.parquet: the records have 4 samples" in events.plan.warnings[0]


def test_lengths_that_do_not_fit_point_to_samples(path):
    write(path, cell_id=[1], samples=[list(range(100))])
    with pytest.raises(
        InputError, match=r"events.parquet: .*100 samples.* are for 5.*--samples 0:5"
    ):
        read(path, n_samples=5)
    with pytest.raises(InputError, match=r"needs 3 to 64.*--samples"):
        read(path)


def test_files_must_agree_on_the_key(tmp_path):
    write(tmp_path / "a.parquet", cell_id=IDS, samples=SAMPLES)
    write(tmp_path / "b.parquet", cell_id=IDS, gain=[1.02] * 4, samples=SAMPLES)
    with pytest.raises(InputError, match=r"a.parquet is keyed by cell_id, but .*b.parquet"):
        read(tmp_path)
    with pytest.raises(InputError, match=r"gain is '1.02'.*--column gain="):
        read(tmp_path / "b.parquet")
    assert read(tmp_path, columns=(("gain", ""),)).cell_id == IDS * 2


def test_missing_columns_list_those_found_and_can_be_mapped(path):
    write(path, channel=IDS, adc=SAMPLES)
    with pytest.raises(BadFileError, match=r"no column cell_id.*channel, adc.*--column cell_id="):
        read(path)
    columns = parse_columns(["cell_id=channel", "samples=ADC", "gain=Gian"])
    events = read(path, columns=columns)
    assert_standard(events)
    assert events.plan.warnings == ["--column gain=Gian: the event files have no column Gian."]


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "truncated"), (b"%PDF-1.4", "PDF"), (b"<html>404</html>", "not a Parquet file")],
)
def test_bad_files_stop_the_run_or_are_skipped(tmp_path, content, cause):
    good = Path(write(tmp_path / "a.parquet", cell_id=IDS, samples=SAMPLES))
    bad = tmp_path / "b.parquet"
    bad.write_bytes(content or good.read_bytes()[:-20])
    with pytest.raises(BadFileError, match=cause) as caught:
        read(tmp_path)
    assert pickle.loads(pickle.dumps(caught.value)).path == str(bad)
    events = read(tmp_path, skip_bad_files=True)
    assert_standard(events)
    assert cause in events.plan.skipped[str(bad)]


def test_damage_within_a_file_and_a_replaced_file(path):
    table = pa.table({"cell_id": IDS, "samples": SAMPLES})
    pq.write_table(table, path, compression="none", write_page_checksum=True)
    work = plan(list_files([str(path)]), ReadOptions())
    path.write_bytes(path.read_bytes().replace(np.int64(30).tobytes(), np.int64(31).tobytes()))
    with pytest.raises(BadFileError, match="damaged"):
        list(read_range(work.pieces[0], work.options))
    write(path, cell_id=IDS[:1], samples=SAMPLES[:1])
    with pytest.raises(BadFileError, match="changed"):
        list(read_range(work.pieces[0], work.options))


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
@pytest.mark.parametrize("zone", [None, "UTC", "Europe/Zurich"])
def test_timestamps_in_any_unit_and_zone(path, unit, zone):
    times = pa.array([dt.datetime(2024, 1, 1, tzinfo=dt.UTC)] * 4, pa.timestamp(unit, zone))
    events = read(write(path, cell_id=IDS, samples=SAMPLES, timestamp=times), extras=("timestamp",))
    assert events.extras["timestamp"] == [1_704_067_200 * 10**9] * 4


def test_an_integer_timestamp_needs_its_unit(path):
    write(path, cell_id=IDS, samples=SAMPLES, timestamp=[1_704_067_200_123] * 4)
    work = read(path, extras=("timestamp",)).plan
    assert work.extras == ()
    assert "timestamp_ms" in work.warnings[0]
    events = read(path, extras=("timestamp",), columns=(("timestamp_ms", "timestamp"),))
    assert events.extras["timestamp"] == [1_704_067_200_123_000_000] * 4
    with pytest.raises(InputError, match="Check its unit"):
        read(path, extras=("timestamp",), columns=(("timestamp_s", "timestamp"),))


def test_tiny_row_groups_share_a_piece_that_survives_json(path):
    events = read(write(path, row_group_size=1, cell_id=IDS, samples=SAMPLES))
    (piece,) = events.plan.pieces
    assert_standard(events)
    assert piece.rows == 4
    assert {FileRange(**json.loads(json.dumps(dataclasses.asdict(piece))))} == {piece}


def test_a_large_row_group_comes_in_bounded_views_on_any_thread(path):
    n = 8000
    values = np.random.default_rng(1).integers(0, 65536, n * 1024, np.uint16)
    write(path, cell_id=np.arange(n), samples=pa.FixedSizeListArray.from_arrays(values, 1024))
    work = plan(list_files([str(path)]), ReadOptions(samples=(0, 5, None)))
    batches, found, before = (
        read_range(work.pieces[0], work.options),
        [],
        pa.total_allocated_bytes(),
    )
    with ThreadPoolExecutor(2) as pool:
        while (batch := pool.submit(next, batches, None).result()) is not None:
            assert pa.total_allocated_bytes() - before < 24 << 20
            assert not batch.cell.flags.owndata
            found.append(batch.samples)
    assert len(found) > 5
    assert np.array_equal(np.concatenate(found), values.reshape(n, 1024)[:, :5])


def test_plain_parquet_imports_nothing_heavy(path):
    write(path, cell_id=IDS, gain=[0] * 4, samples=SAMPLES)
    script = (
        "import sys; from ofcal.schemas.events import batch as events, plan as reading\n"
        "from ofcal.schemas.storage import listing as files\n"
        "p = reading.plan(files.list_files(sys.argv[1:]), events.ReadOptions())\n"
        "assert len(next(reading.read_range(p.pieces[0], p.options))) == 4\n"
        "print({'pandas', 'pyarrow.dataset', 'uproot', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, path], text=True) == "set()\n"


@needs_shared
def test_recorded_uint16_pulses():
    path = SHARED / "nist_tes" / "pulses.parquet"
    expected = [row[530:914:24] for row in pq.read_table(path)["samples"].to_pylist()]
    assert read(path, samples=parse_samples("530:914:24")).samples == expected


@pytest.mark.parametrize("text", ["5", "a:b", "1:2:3:4", "5:2", "0:0", "::0", "::-1", "1.5:4"])
def test_bad_slices(text):
    with pytest.raises(InputError, match="--samples"):
        parse_samples(text)


def test_option_texts():
    assert parse_samples(" -5: ") == (-5, None, None)
    assert parse_samples("2:-1:3") == (2, -1, 3)
    assert parse_columns(["Cell-ID = a=b"]) == (("cell_id", "a=b"),)
    for text, advice in [("chan=cell_id", "cell_id=chan"), ("sigm=x", "sigma"), ("x", "NAME=")]:
        with pytest.raises(InputError, match=advice):
            parse_columns([text])
