"""HDF5, LH5 and NumPy files."""

import h5py
import numpy as np
import pytest
from support.digitisers import pulses
from support.reading import read

from ofcal.schemas.errors import BadFileError
from ofcal.schemas.events import decode, records
from ofcal.schemas.events.formats import radware

PULSES = pulses(24, 10)
CUBE = PULSES.reshape(8, 3, 10)


def save_hdf5(path, attributes=(), **arrays):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[name] = values
        for name, values in dict(attributes).items():
            file[name].attrs.update(values)


def saver(function):
    def save(path, **arrays):
        with path.open("wb") as file:
            function(file, **arrays)

    return save


SAVERS = {"hdf5": save_hdf5, "npz": saver(np.savez), "compressed": saver(np.savez_compressed)}
ALL = SAVERS | {"npy": saver(lambda file, x: np.save(file, x))}


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(decode, "BATCH_VALUES", 70)
    monkeypatch.setattr(records, "PIECE_VALUES", 100)
    return tmp_path / "data"


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", ["<u2", ">i2", ">f4", "<i8", "<f2"])
@pytest.mark.parametrize("kind", ALL)
def test_any_array(path, kind, dtype, order):
    for array, cells in ((PULSES, [0] * 24), (CUBE, [0, 1, 2] * 8)):
        ALL[kind](path, x=np.array(array, dtype, order=order))
        events = read(path)
        assert (events.samples, events.cell_id) == (PULSES.tolist(), cells)
        assert events.plan.warnings == []


@pytest.mark.parametrize("kind", ALL)
def test_other_orders_of_axes(path, kind):
    ALL[kind](path, x=CUBE.transpose(1, 0, 2).copy())
    events = read(path, columns=(("axes", "pixels,events,samples"),))
    assert (events.samples, events.cell_id) == (PULSES.tolist(), [0, 1, 2] * 8)
    events = read(path, columns=(("axes", "event,channel,sample"),))
    assert (events.cell_id, events.plan.warnings) == (list(range(8)) * 3, [])
    ALL[kind](path, x=PULSES.T.copy())
    assert read(path, columns=(("axes", "samples,events"),)).samples == PULSES.tolist()


@pytest.mark.parametrize("kind", ALL)
def test_structured_arrays(path, kind):
    rows = np.zeros(24, [("channel", ">i2"), ("energy", "f4"), ("data", "u2", 10), ("gain", "u1")])
    rows["channel"], rows["data"], rows["gain"] = np.arange(24), PULSES, 2
    ALL[kind](path, x=rows)
    events = read(path)
    assert (events.samples, events.cell_id) == (PULSES.tolist(), list(range(24)))
    assert events.gain == [2] * 24


@pytest.mark.parametrize("kind", SAVERS)
def test_columns_beside_the_samples(path, kind):
    times = 1_700_000_000 + np.arange(8)
    SAVERS[kind](path, adc=CUBE, cell_id=[7, 5, 9], timestamp_s=times, run=4, dt_ns=2.5)
    events = read(path, extras=("run", "timestamp"))
    assert (events.cell_id, events.plan.period) == ([7, 5, 9] * 8, 2.5)
    assert events.extras == {"timestamp": np.repeat(times * 10**9, 3).tolist(), "run": [4] * 24}
    SAVERS[kind](path, adc=PULSES, board=[2] * 24, channel=[0, 1] * 12)
    assert read(path).cell_id == [2000, 2001] * 12


@pytest.mark.parametrize("kind", SAVERS)
def test_doubts_are_for_the_user_to_settle(path, kind):
    SAVERS[kind](path, a=PULSES, b=PULSES + 1, pmt=[3, 4] * 12)
    with pytest.raises(BadFileError, match="could hold the samples: a, b"):
        read(path)
    with pytest.raises(BadFileError, match="--column cell_id=pmt"):
        read(path, columns=(("samples", "b"),))
    events = read(path, columns=(("samples", "b"), ("cell_id", "pmt")))
    assert (events.samples, events.cell_id) == ((PULSES + 1).tolist(), [3, 4] * 12)
    assert events.plan.warnings == []
    SAVERS[kind](path, stream=PULSES.ravel())
    with pytest.raises(BadFileError, match=r"no array .* only: stream \(240,\)"):
        read(path)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("a pickle was loaded",)


@pytest.mark.parametrize("kind", ["npy", "npz"])
def test_pickles_are_never_loaded(path, kind):
    ALL[kind](path, x=np.array([Trap()]))
    with pytest.raises(BadFileError, match="pickled"):
        read(path)
    ALL["npz"](path, x=PULSES, settings=np.array([Trap()]))
    assert read(path).samples == PULSES.tolist()


def test_a_cut_off_npy_and_a_flipped_bit_in_an_npz(path):
    ALL["npy"](path, x=PULSES)
    path.write_bytes(path.read_bytes()[:-9])
    events = read(path)
    assert events.samples[:-1] == PULSES[:-1].tolist()
    assert (events.fault[-1], "cut off" in events.plan.warnings[0]) == ("wrong_length", True)
    ALL["npz"](path, x=pulses(400, 10))
    content = bytearray(path.read_bytes())
    content[20_000] ^= 1
    path.write_bytes(content)
    with pytest.raises(BadFileError, match="CRC"):
        read(path)


def test_lh5_with_a_table_for_each_channel(path):
    arrays, attributes = {}, {}
    for i, table in enumerate(["ch1084803/raw", "ch1121600/raw", "ch0000007/raw"]):
        arrays[f"{table}/waveform/values"] = CUBE[:, i, : 10 if i < 2 else 6]
        arrays[f"{table}/waveform/dt"] = [0.016 if i < 2 else 1] * 8
        arrays |= {f"{table}/channel": [3] * 8, f"{table}/timestamp": [1.7e9 + 0.5] * 8}
        attributes |= {
            f"{table}/waveform/dt": {"units": "us"},
            f"{table}/timestamp": {"units": "s"},
        }
    save_hdf5(path, attributes, **arrays)
    events = read(path, extras=("timestamp",))
    assert events.cell_id == [7] * 8 + [1084803] * 8 + [1121600] * 8
    assert events.samples[8:] == CUBE[:, 0].tolist() + CUBE[:, 1].tolist()
    assert (events.plan.period, events.extras["timestamp"][0]) == (16, 1_700_000_000_500_000_000)
    assert "1 of its 3 tables" in events.plan.warnings[0]
    assert read(path, columns=(("samples", "ch112*"),)).cell_id == [1121600] * 8


@pytest.mark.parametrize(
    ("where", "name", "value", "period"),
    [
        ("/", "sample_rate", 250e6, 4),
        ("a", "Sampling Rate (MHz)", 500, 2),
        ("a/x", "dt", 1e-8, 10),
        ("a/x", "dt", 4, None),
        ("a", "sample_rate", 250, None),
    ],
)
def test_the_period_in_an_attribute(path, where, name, value, period):
    save_hdf5(path, {where: {name: value}}, **{"a/x": PULSES})
    assert read(path).plan.period == period


def test_records_of_varying_length(path):
    rows = [row[: 10 if i % 4 else 2] for i, row in enumerate(PULSES)]
    lists = {
        "flattened_data": np.concatenate(rows),
        "cumulative_length": np.cumsum([*map(len, rows)]),
    }
    save_hdf5(path, **{f"raw/waveform/values/{name}": values for name, values in lists.items()})
    first = read(path)
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("x", data=np.array(rows, object), dtype=h5py.vlen_dtype(np.int64))
    for events in (first, read(path)):
        assert events.samples == [row.tolist() if len(row) > 2 else [0] * 10 for row in rows]


# What LEGEND's lgdo 1.11 makes of WAVEFORM. The second has a block of each kind.
WAVEFORM = [40000 + 300 * i + i % 3 for i in range(50)] + [5 + i % 2 * 9 for i in range(10)]
ENCODED = {
    "uleb128_zigzag_diff": (
        "80f104da04da04d404da04da04d404da04da04d404da04da04d404da04da04d404da04da04d404da04da04d4"
        "04da04da04d404da04da04d404da04da04d404da04da04d404da04da04d404da04da04d404da04da04d404da"
        "04da04d404da04da04d404da04cfd606121112111211121112"
    ),
    "radware_sigcompress": (
        "003c003200221c40012af3cf3cf3cf3cf3cf3cf3cf3cc000000a00048005090909090900"
    ),
}


def save_encoded(path, codec, data):
    group = "ch5/raw/waveform_windowed/values"
    arrays = {
        f"{group}/encoded_data/flattened_data": np.frombuffer(data * 3, np.uint8),
        f"{group}/encoded_data/cumulative_length": len(data) * np.arange(1, 4),
        f"{group}/decoded_size": len(WAVEFORM),
    }
    save_hdf5(path, {group: {"codec": codec, "codec_shift": -32768}}, **arrays)


@pytest.mark.parametrize("codec", ENCODED)
def test_legends_compressed_waveforms(path, monkeypatch, codec):
    # As plain Python, the decoder raises if it leaves its arrays.
    monkeypatch.setattr(radware, "_compiled", radware.unpack)
    data = bytes.fromhex(ENCODED[codec])
    save_encoded(path, codec, data)
    assert read(path).samples == [WAVEFORM] * 3
    save_encoded(path, codec, data[:-4])
    with pytest.raises(BadFileError, match="damaged"):
        read(path)
    save_encoded(path, "zipzap", data)
    with pytest.raises(BadFileError, match="'zipzap', which ofcal cannot decode"):
        read(path)


def test_no_words_lead_the_radware_decoder_outside_its_arrays():
    rng, good = np.random.default_rng(0), bytes.fromhex(ENCODED["radware_sigcompress"])
    outcomes = set()
    for _ in range(500):
        words = np.frombuffer(good, ">u2").astype(np.int64)[: rng.integers(1, len(good))]
        words[rng.integers(len(words), size=2)] = rng.integers(50, size=2)
        ends, lengths = np.array([len(words)]), np.array([60])
        outcomes.add(radware.unpack(words, ends, lengths, np.empty(60, np.int16)))
    assert outcomes == {True, False}


@pytest.mark.parametrize("how", ["link", "virtual", "storage"])
def test_other_files_are_not_followed(path, how):
    save_hdf5(other := path.with_name("other"), x=PULSES)
    with h5py.File(path, "w") as file:
        if how == "link":
            file["x"] = h5py.ExternalLink(other, "x")
        elif how == "virtual":
            layout = h5py.VirtualLayout(PULSES.shape, PULSES.dtype)
            layout[:] = h5py.VirtualSource(other, "x", PULSES.shape)
            file.create_virtual_dataset("x", layout)
        else:
            file.create_dataset("x", PULSES.shape, "u1", external=[(other, 0, 240)])
    with pytest.raises(BadFileError, match="no array" if how == "link" else "does not follow"):
        read(path)


def test_an_unknown_filter_is_named(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("x", data=PULSES, compression=300, allow_unknown_filter=True)
    with pytest.raises(BadFileError, match=r"filter 300.*hdf5plugin"):
        read(path)
