"""WaveDump, CoMPASS and LJH files."""

import gzip

import numpy as np
import pyarrow.parquet as pq
import pytest
from support.digitisers import compass, ljh, pulses, wavedump, wavedump_text
from support.reading import SHARED, needs_shared, read

from ofcal.schemas.errors import BadFileError, InputError
from ofcal.schemas.events import records
from ofcal.schemas.events.formats import framed
from ofcal.schemas.events.formats import wavedump_text as text_format

PULSES = pulses()


@pytest.fixture
def load(tmp_path):
    def load(content, name="data", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read(tmp_path / name, **options)

    return load


def assert_whole(events, expected, cells):
    assert events.samples == np.asarray(expected).tolist()
    assert events.cell_id == np.broadcast_to(cells, len(expected)).tolist()
    assert not any(events.fault)
    assert events.plan.warnings == []


@pytest.mark.parametrize("height", [0, 100])
@pytest.mark.parametrize(
    ("kind", "pedestal"),
    [*(("H", p) for p in (20, 255, 0x2020, 16000)), *(("B", p) for p in (20, 67, 128))],
)
def test_wavedump_sample_widths(load, kind, pedestal, height):
    rows = pulses(pedestal=pedestal, height=height)
    events = load(wavedump(rows, kind), extras=("event_id",))
    assert_whole(events, rows, 2)
    assert events.extras["event_id"] == list(range(6))


@pytest.mark.parametrize("fraction", [0, 0.375])
@pytest.mark.parametrize(
    ("name", "channel", "more", "cell"),
    [
        ("wave_10.dat", 2, (), 3010),
        ("wave_10.dat", 10, (0x8000, 407), 3010),
        ("TR_0_1.dat", 8, (), 3901),
        ("TR_0_1.dat", 16, (0x8000, 0), 3901),
    ],
)
def test_wavedump_floats_of_the_x742(load, name, channel, more, cell, fraction):
    rows = pulses(pedestal=2000) + fraction
    assert_whole(load(wavedump(rows, "f", 3, channel, more), name), rows, cell)


@pytest.mark.parametrize("chunk", [1 << 20, 200])
def test_wavedump_text(load, monkeypatch, chunk):
    monkeypatch.setattr(text_format, "_CHUNK_BYTES", chunk)
    text = wavedump_text(PULSES)
    for content in (text, text.rstrip(), text.replace("\n", "\r\n"), gzip.compress(text.encode())):
        assert_whole(load(content), PULSES, 2)
    rows = PULSES * [*[2] * 39, 1] + 0.25  # The last line is shorter than the one before.
    assert_whole(load(wavedump_text(rows, "TR_1_0", x742=True).rstrip()), rows, 910)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("wave5.dat", PULSES.astype("<u2").tobytes()),
        ("wave_5.dat", PULSES.astype("<f4").tobytes()),
        ("wave5.txt", "".join(f"{value}\n" for value in PULSES.ravel())),
    ],
    ids=["16 bits", "floats", "text"],
)
def test_wavedump_without_headers_needs_the_length(load, name, content):
    with pytest.raises(BadFileError, match="--column wavedump=1024"):
        load(content, name)
    assert_whole(load(content, name, columns=(("wavedump", "40"),)), PULSES, 5)


@pytest.mark.parametrize(("version", "header"), [(1, False), (2, True), (2, False)])
@pytest.mark.parametrize("flags", range(8, 16))
def test_compass_with_any_fields(load, version, header, flags):
    content = compass(PULSES, [0, 5] * 3, flags, version, header, board=2)
    assert_whole(load(content), PULSES, [2000, 2005] * 3)


@pytest.mark.parametrize("version", [1, 2])
def test_compass_without_waveforms(load, version):
    with pytest.raises(BadFileError, match="holds no waveforms"):
        load(compass([[]] * 10, [0] * 10, 13 if version == 1 else 5, version))


def test_compass_channels_of_different_lengths(load, monkeypatch):
    monkeypatch.setattr(framed, "_BLOCK_BYTES", 300)
    rows = [row if i % 3 else row[:10] for i, row in enumerate(pulses(30).tolist())] + [[]]
    events = load(compass(rows, [len(row) for row in rows]), n_samples=10)
    assert events.cell_id == [len(row) for row in rows]
    used = [row for row, fault in zip(events.samples, events.fault, strict=True) if not fault]
    assert used == rows[:-1:3]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("version", ["2.1.0", "2.2.1"])
def test_ljh(load, version, ending):
    events = load(ljh(PULSES, version, ending), extras=("timestamp",))
    assert_whole(events, PULSES, 7)
    assert events.plan.period == 5120
    assert events.extras["timestamp"] == [1_500_000_000_010_000_000 + i * 10**6 for i in range(6)]


def test_ljh_goes_by_the_name_and_by_the_first_records_time(load):
    more = ["File First Record Time: 14 Jul 2017, 03:40:00 GMT", "Number of samples per point: 2"]
    content = ljh(PULSES, "2.1.0", channel=101, more=more)
    events = load(content, "run4_noise_chan1.ljh", extras=("timestamp",), samples=(0, 40, 4))
    assert set(events.cell_id) == {1}
    assert events.extras["timestamp"][0] == 1_500_003_600 * 10**9
    assert events.plan.period == 2 * 4 * 5120


def test_files_of_different_periods_are_not_mixed(tmp_path):
    for channel in (1, 2):
        (tmp_path / f"a_chan{channel}.ljh").write_bytes(ljh(PULSES, timebase=channel * 1e-6))
    with pytest.raises(InputError, match=r"every 1000 ns, but .* every 2000 ns"):
        read(tmp_path)


WRITERS = {
    "wavedump": wavedump,
    "wavedump_text": lambda rows: wavedump_text(rows).encode(),
    "compass": lambda rows: compass(rows, [2] * len(rows)),
    "compass 1": lambda rows: compass(rows, [2] * len(rows), version=1),
    "ljh": lambda rows: ljh(rows, channel=2),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_last_record_cut_off_anywhere_is_counted_and_told(load, name):
    whole, content = len(WRITERS[name](PULSES[:5])), WRITERS[name](PULSES)
    for end in [*range(whole + 1, len(content) - 2, 7), len(content) - 2]:
        events = load(content[:end])
        assert events.samples[:5] == PULSES[:5].tolist()
        assert (events.cell_id, events.fault) == ([2] * 6, [None] * 5 + ["wrong_length"])
        assert ["cut off" in warning for warning in events.plan.warnings] == [True], end


@pytest.mark.parametrize("name", ["wavedump", "compass", "ljh"])
def test_pieces_give_each_record_once(load, monkeypatch, name):
    for module in (framed, records):
        monkeypatch.setattr(module, "PIECE_VALUES", 300)
    events = load(WRITERS[name](rows := pulses(50)))
    assert len(events.plan.pieces) > 5
    assert sum(piece.rows for piece in events.plan.pieces) == 50
    assert_whole(events, rows, 2)


@pytest.mark.parametrize("name", ["wavedump", "compass"])
def test_lost_bytes_are_not_read_as_samples(load, name):
    content = WRITERS[name](pulses(50))
    with pytest.raises(BadFileError, match="damaged: no record begins at byte"):
        load(content[:2500] + content[2530:])


@needs_shared
@pytest.mark.parametrize(
    ("name", "converted", "period", "first"),
    [
        ("chan1", "pulses", 5120, "2015-08-13T22:08:55"),
        ("noise_chan1", "noise", 5120, "2015-08-13T21:07:26"),
        ("chan3", "pileup_pulses", 16000, "2017-11-16T22:23:34"),
    ],
)
def test_recorded_ljh(name, converted, period, first):
    events = read(SHARED / f"nist_tes/regress_{name}.ljh", whole=True, extras=("timestamp",))
    table = pq.read_table(SHARED / f"nist_tes/{converted}.parquet").to_pydict()
    assert (events.cell_id, events.samples) == (table["cell_id"], table["samples"])
    assert events.plan.period == period
    assert str(np.datetime64(events.extras["timestamp"][0], "ns")).startswith(first)


@needs_shared
@pytest.mark.parametrize(
    ("name", "shape", "cells", "cut_off"),
    [
        ("caen_wavedump", (293, 406), 1, 1),
        ("legend/*.BIN", (102, 1000), 2, 0),
        ("legend/*.lh5", (100, 5592), 17, 0),
        ("libra_compass", (8, 200), 1, 0),
    ],
)
def test_recorded_digitiser_files(name, shape, cells, cut_off):
    events = read(SHARED / name, whole=True)
    assert np.shape(events.samples) == (shape[0] + cut_off, shape[1])
    assert (len(set(events.cell_id)), events.fault.count("wrong_length")) == (cells, cut_off)
