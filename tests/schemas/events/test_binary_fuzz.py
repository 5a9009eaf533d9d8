"""Damaged binary files give events or an `InputError`, quickly and in bounded memory."""

import io
import json
import os
import struct
import subprocess
import sys
import zipfile

import h5py
import numpy as np
import pytest
from support.digitisers import compass, ljh, pulses, wavedump, wavedump_text
from support.reading import read

from ofcal.schemas.errors import InputError

ROUNDS = int(os.environ.get("OFCAL_FUZZ_ROUNDS", "60"))
PULSES = pulses(6, 12)


def saved(function, *args, **arrays):
    function(buffer := io.BytesIO(), *args, **arrays)
    return buffer.getvalue()


def hdf5(buffer, **settings):
    with h5py.File(buffer, "w") as file:
        file.create_dataset("raw/waveform/values", **settings)
        file["raw/channel"] = np.arange(6)


FILES = {
    "wavedump": wavedump(PULSES),
    "x742": wavedump(PULSES + 0.5, "f", more=(0x8000, 5)),
    "wavedump_text": wavedump_text(PULSES).encode(),
    "compass_1": compass(PULSES, range(6), version=1),
    "compass_2": compass(PULSES, range(6)),
    "ljh_1": ljh(PULSES, "2.1.0"),
    "ljh_2": ljh(PULSES),
    "npy": saved(np.save, PULSES.astype("u2").reshape(3, 2, 12)),
    "npz": saved(np.savez_compressed, x=np.asfortranarray(PULSES), channel=np.arange(6)),
    "hdf5": saved(hdf5, data=PULSES, compression="gzip"),
}


@pytest.mark.parametrize("name", FILES)
def test_damaged_files(tmp_path, name):
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(ROUNDS):
        content = bytearray(FILES[name])
        for at in (len(content) * rng.random(rng.integers(1, 4)) ** 2).astype(int):
            new = [rng.bytes(1), b"\xff" * 4, bytes(4), b"9", b""][rng.integers(5)]
            content[at : at + (len(new) or rng.integers(1, len(content) + 2))] = new
        (tmp_path / "data").write_bytes(content)
        try:
            outcomes.add(bool(read(tmp_path / "data", extras=("timestamp", "event_id")).samples))
        except InputError as error:
            outcomes.add(str(error).partition(": ")[0])
    assert outcomes >= {True, str(tmp_path / "data")}


SCRIPT = """
import json, resource, sys, time
resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
from ofcal.schemas.errors import InputError
from ofcal.schemas.events.plan import ReadOptions, plan, read_range
from ofcal.schemas.storage.listing import list_files

for file in list_files(sys.argv[1:]):
    try:
        work = plan([file], ReadOptions(samples=(0, 5, None)))
        [len(batch) for piece in work.pieces for batch in read_range(piece, work.options)]
    except InputError as error:
        print(json.dumps(str(error)))
"""


def npy(shape, descr="<u2"):
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    return saved(np.lib.format.write_array_header_1_0, header) + bytes(1000)


def archive(buffer, content):
    with zipfile.ZipFile(buffer, "w") as file:
        file.writestr("x.npy", content)


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
def test_huge_sizes_in_headers_are_refused_under_a_memory_cap(tmp_path):
    most = struct.pack("<I", 0xFFFFFFF0)
    files = {
        "wavedump": most + FILES["wavedump"][4:],
        "compass": FILES["compass_2"][:23] + most + FILES["compass_2"][27:],
        "ljh": FILES["ljh_2"].replace(b"Samples: 12", b"Samples: 99999999999"),
        "npy_rows": npy((10**12, 100)),
        "npy_record": npy((1, 10**12)),
        "npy_field": npy((1,), [("x", "<u2", (10**9,))]),
        "npy_header": b"\x93NUMPY\2\0" + most + bytes(100),
        "npz": saved(archive, npy((10**12, 100))),
        "hdf5_rows": saved(hdf5, shape=(10**12, 100), dtype="u2", chunks=(10, 100)),
        "hdf5_record": saved(hdf5, shape=(6, 10**12), dtype="u2", chunks=(1, 100)),
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    output = subprocess.check_output([sys.executable, "-c", SCRIPT, tmp_path], timeout=120)
    messages = [json.loads(line) for line in output.splitlines()]
    assert len(messages) == len(files)
    assert [message for message in messages if "more memory" in message] == []
