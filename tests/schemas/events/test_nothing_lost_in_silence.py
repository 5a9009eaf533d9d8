"""Files that could be read wrongly, or in part, without a sign."""

import itertools

import h5py
import numpy as np
import pytest
from support import digitisers
from support.digitisers import pulses
from support.reading import read, write

from ofcal.schemas.conditions.pulse_table import read_pulse_table
from ofcal.schemas.errors import BadFileError, InputError

PULSES = pulses(24, 10)
AXES = ("event", "pixel", "sample")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def hdf5(path, attributes=(), **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
        for name, values in dict(attributes).items():
            file[name].attrs.update(values)
    return path


def camera(events, pixels, spread=20):
    cube = pulses(events * pixels, 30).reshape(events, pixels, 30)
    return cube + np.rint(np.random.default_rng(1).normal(0, spread, (pixels, 1))).astype(int)


def assert_is_camera(events, cube, ids=None):
    assert events.samples == cube.reshape(-1, 30).tolist()
    assert events.cell_id == list(range(cube.shape[1]) if ids is None else ids) * len(cube)


@pytest.mark.parametrize("size", [(2, 90), (9, 84), (40, 50), (60, 20), (70, 4)])
def test_a_camera_in_any_order_is_read_rightly_or_asked_about(path, size):
    cube = camera(*size)
    events = read(hdf5(path, x=cube))
    assert_is_camera(events, cube)
    assert not events.plan.warnings
    for order in list(itertools.permutations(range(3)))[1:]:
        hdf5(path, x=cube.transpose(order))
        labels = [AXES[axis] for axis in order]
        if order == (1, 0, 2) and size[1] <= 16:
            assert "70 events of 4 channels" in read(path).plan.warnings[0]
        else:
            with pytest.raises(BadFileError, match="--column axes="):
                read(path)
        assert_is_camera(read(path, columns=(("axes", ",".join(labels)),)), cube)
        with h5py.File(path, "a") as file:
            for axis, label in zip(file["x"].dims, labels, strict=True):
                axis.label = label
        assert_is_camera(read(path), cube)


def test_lists_beside_a_camera_tell_its_axes_and_its_pixels(path):
    cube, ids = camera(5, 40, spread=0), np.arange(40) * 3
    with pytest.raises(BadFileError, match="5 events of 40 channels, pass --column axes="):
        read(hdf5(path, x=cube))
    assert_is_camera(read(hdf5(path, x=cube, event_id=np.arange(5))), cube)
    assert_is_camera(read(hdf5(path, x=cube.transpose(1, 0, 2), pixel_id=ids)), cube, ids)
    counted = {"/": {"channels": 40, "channel": 1}}
    assert_is_camera(read(hdf5(path, counted, x=cube, event_id=np.arange(5))), cube)


def test_large_modules_do_not_share_ids(path):
    cube = camera(2, 1200)
    assert len(set(read(hdf5(path, module0=cube, module1=cube)).cell_id)) == 2400


def test_hdf5_links_are_named(path):
    links = {"ch1/x": h5py.ExternalLink("other.h5", "x"), "ch2": h5py.SoftLink("/gone")}
    events = read(hdf5(path, **{"ch0/x": PULSES}, **links))
    assert "nothing is read from ch1/x, ch2." in events.plan.warnings[0]
    with pytest.raises(BadFileError, match="nothing is read from ch1/x"):
        read(hdf5(path, **links))
    harmless = {"latest": h5py.SoftLink("raw"), "raw/channel": h5py.SoftLink("/meta/ids")}
    events = read(hdf5(path, **{"raw/x": PULSES, "meta/ids": np.arange(24)}, **harmless))
    assert (events.cell_id, events.plan.warnings) == (list(range(24)), [])


def test_a_channel_in_an_attribute(path):
    assert set(read(hdf5(path, {"/": {"Channel": "CH5"}}, x=PULSES)).cell_id) == {5}
    numbers = {"left": {"channel": 3}, "right/x": {"channel_number": 4, "board": 1}}
    events = read(hdf5(path, numbers, **{"left/x": PULSES, "right/x": PULSES}))
    assert events.cell_id == [3] * 24 + [1004] * 24
    with pytest.raises(BadFileError, match=r"channel has the shape \(20,\)"):
        read(hdf5(path, x=PULSES, channel=np.arange(20)))


def test_channels_with_different_periods(path):
    hdf5(path, {"dt": {"units": "ns"}}, x=PULSES, channel=[0, 1] * 12, dt=[16.0, 4.0] * 12)
    with pytest.raises(BadFileError, match=r"from 4 to 16.* --select 'dt == 4.0'"):
        read(path)
    assert read(path, select="dt == 4.0").plan.period == 4
    assert read(path, select="channel == 0").plan.period == 16
    with pytest.raises(BadFileError, match="different sampling periods"):
        read(hdf5(path, {"ch0": {"dt_ns": 4}, "ch1": {"dt_ns": 8}}, ch0=PULSES, ch1=PULSES))
    hdf5(path, {"ch0": {"dt_ns": 4}, "ch1": {"dt_ns": 8}}, ch0=PULSES[:, :8], ch1=PULSES[:3])
    assert read(path, samples=(0, 5, None)).fault == [None] * 24 + ["wrong_length"] * 3


@pytest.mark.parametrize(
    "attributes",
    [
        {"sample_rate": "250 MS/s"},
        {"Sampling rate (GS/s)": 0.25},
        {"fs": 250, "fs_units": "MSa/s"},
        {"sample_rate_MSPS": 250},
        {"dt": 0.004, "dt_unit": "\N{GREEK SMALL LETTER MU}s"},
        {"dt_\N{MICRO SIGN}s": 0.004},
        {"sampling_period": np.bytes_("4 nanoseconds")},
    ],
)
def test_units(path, attributes):
    work = read(hdf5(path, {"x": attributes}, x=PULSES)).plan
    assert (work.period, work.warnings) == (4, [])


def test_an_unknown_unit_is_told(path):
    work = read(hdf5(path, {"dt": {"units": "ticks"}}, x=PULSES, dt=4)).plan
    assert (work.period, "dt has no unit" in work.warnings[0]) == (None, True)


@pytest.mark.parametrize("kind", ["chunks", "npz", "tables"])
def test_rows_that_were_never_written(path, kind):
    room = np.concatenate([PULSES, np.zeros((76, 10), int)])
    if kind == "chunks":
        with h5py.File(path, "w") as file:
            file.create_dataset("x", (10**8, 10), "i2", chunks=(16, 10), fillvalue=-1)[:24] = PULSES
    elif kind == "npz":
        with path.open("wb") as file:
            np.savez_compressed(file, x=room)
    else:
        hdf5(path, ch0=np.concatenate([PULSES[:10], room[24:]]), ch1=room[10:])
    events = read(path)
    assert events.samples == PULSES.tolist()
    assert "never written" in events.plan.warnings[0]


def test_a_slice_from_the_start_takes_all_records_that_have_it(tmp_path):
    rows = [[0, 1, 2, 3, 4], [0, 5, 6, 7], [0, 1, 2], [0, 7, 8, 9, 0]]
    write(tmp_path / "a.parquet", cell_id=[1] * 4, samples=rows)
    write(tmp_path / "b.parquet", cell_id=[2], **{f"sample_{i}": [i] for i in range(9)})
    write(tmp_path / "c.parquet", cell_id=[3], samples=[list(range(1, 8))])
    events = read(tmp_path, samples=(1, 4, None))
    assert events.samples == [[1, 2, 3], [5, 6, 7], [0, 0, 0], [7, 8, 9], [1, 2, 3], [2, 3, 4]]
    assert events.fault.count("wrong_length") == 1
    assert "to 9 samples are used" in events.plan.warnings[0]


def test_signed_ljh(tmp_path):
    signed = pulses(6, 40, pedestal=0)
    (tmp_path / "a_chan1.ljh").write_bytes(digitisers.ljh(signed % 65536))
    events = read(tmp_path)
    assert (events.samples, "signed" in events.plan.warnings[0]) == (signed.tolist(), True)
    (tmp_path / "a_chan1.ljh").write_bytes(digitisers.ljh(signed + 32_700))
    (tmp_path / "a_err1.ljh").write_bytes(digitisers.ljh((signed - 2000) % 65536, channel=1))
    events = read(tmp_path)
    assert events.cell_id == [1] * 6 + [100_001] * 6
    assert events.samples == (signed + 32_700).tolist() + (signed - 2000).tolist()
    assert len(events.plan.warnings) == 1
    assert min(read(tmp_path / "a_chan1.ljh", columns=(("ljh", "signed"),)).samples[0]) < 0


@pytest.mark.parametrize(("pedestal", "kind"), [(15_000, "<u2"), (20, "<u2"), (52, "u1")])
def test_samples_without_headers_are_not_taken_for_another_format(path, pedestal, kind):
    records = pulses(3000, 100, pedestal, height=60)
    records.astype(kind).tofile(path)
    events = read(path, columns=(("wavedump", "100"),), samples=(20, 30, None))
    assert (events.samples, events.plan.warnings) == (records[:, 20:30].tolist(), [])


@pytest.mark.parametrize("as_text", [False, True])
def test_a_record_length_that_the_board_rounded(path, as_text):
    def read_as_400(records):
        if as_text:
            np.savetxt(path, records.ravel(), "%d")
        else:
            records.astype("<u2").tofile(path)
        return read(path, columns=(("wavedump", "400"),), samples=(0, 8, None))

    with pytest.raises(BadFileError, match="--column wavedump=406"):
        read_as_400(pulses(200, 406))
    assert "whole number of records" in " ".join(
        read_as_400(pulses(50, 406, height=0)).plan.warnings
    )
    dark = pulses(200, 400, height=0) + 300 * (np.random.default_rng(2).random((200, 400)) < 1e-3)
    assert not read_as_400(dark).plan.warnings


@pytest.mark.parametrize("kind", "fH")
@pytest.mark.parametrize("channels", [None, [2, 5, 6]])
def test_wavedump_2(tmp_path, kind, channels):
    path = tmp_path / "run_CH2.bin"
    path.write_bytes(content := digitisers.wavedump2(PULSES.reshape(8, 3, 10), channels, kind))
    events = read(path, extras=("event_id",))
    assert (events.samples, events.cell_id) == (PULSES.tolist(), (channels or [0, 1, 2]) * 8)
    assert (events.plan.period, events.extras["event_id"][-1]) == (8, 7)
    path.write_bytes(
        content[: -len(content) // 8 + 12] + b"\xff" + content[-len(content) // 8 + 13 :]
    )
    with pytest.raises(BadFileError, match="is damaged"):
        read(path)
    path.write_bytes(digitisers.wavedump2(PULSES[:, None], channels, kind, counted=False)[:-3])
    events = read(path)
    assert (events.samples[:-1], set(events.cell_id)) == (PULSES[:-1].tolist(), {2})
    assert "cut off" in events.plan.warnings[0]


def test_wavedump_2_as_text(path):
    lines = []
    for i, event in enumerate(PULSES.reshape(12, 2, 10)):
        lines += [f"Event n. {i}", f"TimeStamp: {i}", "Samples: 10", "1 Sample = 0.008 us"]
        lines += [
            "S\tCH: 0\tCH: 2",
            *(f"{n}\t{a:.2f}\t{b:.2f}" for n, (a, b) in enumerate(event.T)),
        ]
    path.write_text("\n".join([*lines, ""]))
    events = read(path)
    assert (events.samples, events.cell_id, events.plan.period) == (PULSES.tolist(), [0, 2] * 12, 8)
    path.write_text("\n".join(lines)[:-5])
    assert read(path).fault == [None] * 22 + ["wrong_length"] * 2


def test_a_bad_first_row_of_a_pulse_table(path):
    for first in ("0 x", "0", "O.0 0.1", "0,", "0 0.1 mV", "NA 0.1", "-5 0..1x"):
        path.write_text(f"time value\n{first}\n1 0.5\n2 1\n3 0.5\n")
        with pytest.raises(InputError, match="line 2"):
            read_pulse_table(path)
    for header in ("3", "3 rows", "Channel 12", "t g", "50 N_bins (per crossing)"):
        path.write_text(f"{header}\n1 0.5\n2 1\n3 0.5\n")
        assert len(read_pulse_table(path)[0]) == 3
