"""A flipped bit is found where the format has checksums, and encrypted columns are refused."""

import base64
import struct

import awkward as ak
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
import xxhash
from support.reading import IDS, SAMPLES, assert_standard, read

from ofcal.schemas.conditions.table import read_conditions
from ofcal.schemas.errors import BadFileError, InputError

MARK = 1234.5


def flip(path, pattern):
    content = bytearray(path.read_bytes())
    content[content.rindex(pattern)] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("quick", "01")
def test_parquet_pages(tmp_path, monkeypatch, quick):
    monkeypatch.setenv("OFCAL_FAST_PARQUET", quick)
    values = np.arange(30_000) / 2
    table = pa.table(
        {"cell_id": [0] * 6000, "samples": pa.FixedSizeListArray.from_arrays(values, 5)}
    )
    settings = {"compression": "none", "use_dictionary": False, "write_page_checksum": True}
    pq.write_table(table, tmp_path / "e", **settings)
    assert len(read(tmp_path).samples) == 6000
    flip(tmp_path / "e", struct.pack("<d", MARK))
    with pytest.raises(BadFileError, match="checksum"):
        read(tmp_path)


def write_rntuple(path, columns):
    """uproot writes no page checksums, so append the pages again as ROOT stores them."""
    with uproot.recreate(path, compression=None) as file:
        file.mkrntuple("t", ak.Array(columns).layout.form)
        file["t"].extend(ak.Array(columns))
    content = bytearray(path.read_bytes())
    with uproot.open(path) as file:
        where = file["t"].footer.cluster_group_records[0].page_list_link.locator
        pages = [page for column in file["t"].page_link_list[0] for page in column.pages]
    listing = content[where.offset : where.offset + where.num_bytes - 8]
    for page in pages:
        count, size, at = page.num_elements, page.locator.num_bytes, page.locator.offset
        old, new = (
            struct.pack("<iiQ", count, size, at),
            struct.pack("<iiQ", -count, size, len(content)),
        )
        listing = listing.replace(old, new)
        content += sealed(content[at : at + size])
    content[where.offset : where.offset + where.num_bytes] = sealed(listing)
    path.write_bytes(content)
    return new


def sealed(data):
    return data + struct.pack("<Q", xxhash.xxh3_64_intdigest(data))


@pytest.mark.parametrize("part", ["the page at", "a list of pages"])
def test_rntuples_of_events_and_of_conditions(tmp_path, part):
    rows, path = [[MARK, 1.0, 0.5]], tmp_path / "a.root"
    entry = write_rntuple(path, {"cell_id": [1], "samples": rows, "shape": rows, "sigma": [2.0]})
    assert read(path).samples == rows
    assert read_conditions([str(path)]).shape.tolist() == rows
    flip(path, struct.pack("<d", MARK) if part == "the page at" else entry[8:])
    for reader in (read, lambda path: read_conditions([str(path)])):
        with pytest.raises(InputError, match=f"damaged .the checksum of {part}"):
            reader(path)


@pytest.mark.parametrize("secret", ["cell_id", "owner"])
def test_encrypted_columns_under_a_plain_footer(tmp_path, secret):
    crypto = pytest.importorskip("pyarrow.parquet.encryption")

    class Keys(crypto.KmsClient):
        def wrap_key(self, key, master):
            return base64.b64encode(key)

    settings = crypto.EncryptionConfiguration(
        "a", column_keys={"b": [secret]}, plaintext_footer=True
    )
    factory = crypto.CryptoFactory(lambda _: Keys())
    properties = factory.file_encryption_properties(crypto.KmsConnectionConfig(), settings)
    samples = pa.array(SAMPLES, pa.list_(pa.int16(), 3))
    table = pa.table({"cell_id": IDS, "samples": samples, "owner": IDS})
    pq.write_table(table, tmp_path / "e", encryption_properties=properties)
    with pytest.raises(InputError, match=f"{secret} is encrypted"):
        read_conditions([str(tmp_path / "e")])
    if secret == "owner":
        assert_standard(read(tmp_path))
    else:
        with pytest.raises(BadFileError, match="cell_id is encrypted"):
            read(tmp_path)
