import bz2
import gzip

import numpy as np
import pytest
from support.reading import IDS, SAMPLES, assert_standard, read

from ofcal.schemas.errors import BadFileError
from ofcal.schemas.events.formats import csv
from ofcal.schemas.parsing import encoding

WIDE = "cell_id,sample_0,sample_1,sample_2\n7,1,20,9\n3,2,30,14\n7,3,40,19\n12,4,50,24\n"
COMPASS = "BOARD;CHANNEL;TIMETAG;ENERGY;ENERGYSHORT;FLAGS;PROBE_CODE;SAMPLES\r\n"


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        path = tmp_path / "events.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, **options)

    return load


FORMS = {
    "plain": WIDE,
    "no last newline": WIDE.strip(),
    "bom": WIDE.encode("utf-8-sig"),
    "utf-16": WIDE.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": WIDE.encode("utf-16-be"),
    "utf-32": WIDE.encode("utf-32"),
    "old mac": WIDE.replace("\n", "\r"),
    "code page": ("Données du 3 août, run 12\n\n" + WIDE).encode("cp1252"),
    "excel sep": "sep=;\n" + WIDE.replace(",", ";"),
    "spaces": WIDE.replace(",", "   "),
    "padded": WIDE.replace(",", " , "),
    "blank rows": WIDE.replace("\n", "\n\n,,,\n"),
    "trailing delimiter": WIDE.replace("\n", ",\n"),
    "comments": '# a 5" tube\n# ' + WIDE + "# end\n",
    "quoted": '"' + WIDE.replace(",", '","').replace("\n", '"\n"')[:-1],
    "joined files": WIDE.replace("7,3,", "cell_id,sample_0,sample_1,sample_2\n7,3,"),
    "hexadecimal": WIDE.replace("\n12,", "\n0x0C,"),
    "gzip": gzip.compress(WIDE.encode()),
    "bzip2": bz2.compress(WIDE.encode()),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("chunk", [7, 1 << 20])
def test_the_ways_people_save_a_table(load, monkeypatch, form, chunk):
    monkeypatch.setattr(encoding, "CHUNK_BYTES", chunk)
    assert_standard(load(FORMS[form]))


def test_real_writers(tmp_path):
    pd, duckdb = pytest.importorskip("pandas"), pytest.importorskip("duckdb")
    path = tmp_path / "events.csv"
    for samples in (SAMPLES, list(np.float32(SAMPLES)), [list(row) for row in np.int16(SAMPLES)]):
        pd.DataFrame({"cell_id": IDS, "samples": samples}).to_csv(path)
        assert_standard(read(path))
    frame = pd.DataFrame(np.float64(SAMPLES)).add_prefix("sample_").assign(cell_id=IDS)
    frame.to_csv(path, sep=";", decimal=",")
    assert_standard(read(path))
    duckdb.from_df(frame).select("cell_id, [sample_0, sample_1, sample_2] samples").to_csv(
        str(path)
    )
    assert_standard(read(path))
    np.savetxt(path, np.c_[IDS, SAMPLES], header="cell_id sample_0 sample_1 sample_2")
    assert_standard(read(path))


def test_compass_with_a_continuation_file(tmp_path):
    rows = ["0;3;1000;812;90;0x4000;1;10;11;12;13", "2;15;2000;5;1;0x4000;1;20;21;22;23"]
    (tmp_path / "DataR_run.CSV").write_text(COMPASS + "\r\n".join(rows) + "\r\n")
    (tmp_path / "DataR_run_1.CSV").write_text(
        "0;3;3000;1;1;0x0;1;30;31;32;33\n0;3;4000;1;1;0x0;1;30\n"
    )
    (tmp_path / "settings.xml").write_text("<configuration/>")
    events = read(tmp_path)
    assert events.cell_id == [3, 2015, 3, 3]
    assert events.samples[:3] == [[10, 11, 12, 13], [20, 21, 22, 23], [30, 31, 32, 33]]
    assert events.fault == [None, None, None, "wrong_length"]


def test_board_and_channel_of_unknown_origin_need_consent(load):
    content = "crate,board,channel,samples\n1,2,3,1 2 3\n"
    with pytest.raises(BadFileError, match="--column board=board"):
        load(content)
    assert load(content, columns=(("board", "board"),)).cell_id == [2003]


def test_faulty_rows(load):
    events = load(WIDE + "1,1,,3\n1,1,nan,3\n1,1,inf,3\n1,1,2\n1,1,2,3,4\n,1,2,3\nthe end\n")
    causes = ["null_samples", "not_finite", "not_finite", "wrong_length", "wrong_length"]
    assert (events.fault[4:], events.samples[:4], events.no_key) == (causes, SAMPLES, 2)


def test_keys_and_extras(load):
    events = load(
        "cell_id;Gain;phase;timestamp;samples\n"
        "18446744073709551615;HIGH;0,5;2024-01-01T01:00:00+01:00;1,5 2 3\n"
        "9007199254740993;low;1;2024-01-01 00:00:01;[1, 2, 3]\n",
        extras=("timestamp",),
    )
    assert (events.cell_id, events.gain, events.phase) == ([2**64 - 1, 2**53 + 1], [0, 2], [0.5, 1])
    assert events.samples == [[1.5, 2, 3], [1, 2, 3]]
    assert events.extras["timestamp"] == [1_704_067_200 * 10**9, 1_704_067_201 * 10**9]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WIDE + '"1,234",1,2,3', "line 6: cell_id is '1,234'"),
        (WIDE + "1,1,x2,3\n", "line 6: a sample has 'x2'"),
        (WIDE + '1,1,"1,234",3\n', "line 6: .*thousands"),
        (WIDE.replace(",", ";") + "1;1;1.234;3\n", "line 6: .*thousands"),
        (WIDE + '1,1,"2,3\n', "line 6 opens a quotation mark"),
        (WIDE.partition("\n")[2], "no line of column names"),
        ("5,1,2,3\n" + WIDE, "line 1 looks like data"),
        ('cell_id,samples\n1,"[1 2 ... 8 9]"\n', "line 2: .*shortened"),
        ("cell_id,samples\n9.39524E+08,1 2 3\n", "line 2: .*in full"),
        ("cell_id,samples,gain\n1,[1,2,3],0\n", "line 2 has 5 fields"),
        ("cell_id,gain,Gain,samples\n1,1,2,1 2 3\n", "more than one column could be gain"),
        ('[{"cell_id": 1, "samples": [1, 2, 3]}]', "JSON"),
        ("notes on the run\n", "no column cell_id"),
        (gzip.compress(WIDE.encode())[:-12], "truncated"),
        (bytes(range(256)), "none that ofcal reads"),
    ],
)
def test_refusals_name_the_line_and_cause(load, content, message):
    with pytest.raises(BadFileError, match=message):
        load(content)


def test_a_header_alone_is_an_empty_file(load):
    assert load(WIDE.partition("\n")[0]).plan.pieces == []


@pytest.mark.parametrize("size", [5, 9, 10, 31, 64])
def test_byte_ranges_give_each_row_once(load, monkeypatch, size):
    monkeypatch.setattr(csv, "PIECE_BYTES", size)
    events = load("A title\n" + WIDE.replace("\n", "\r\n"))
    assert len(events.plan.pieces) > 1
    assert_standard(events)


def test_an_error_in_a_later_range_has_its_line_in_the_file(load, monkeypatch):
    monkeypatch.setattr(csv, "PIECE_BYTES", 1 << 19)
    with pytest.raises(BadFileError, match="line 50006: "):
        load(WIDE + "100000,10000,20000,30000\n" * 50_000 + "1,1,x,3\n")
