import os
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.reading import IDS, SAMPLES, assert_standard, read, write

from ofcal.schemas.errors import BadFileError, InputError
from ofcal.schemas.storage import urls
from ofcal.schemas.storage.listing import list_files

DATA = ["a.parquet", "day/2/c.root", "day/b.csv", "no_suffix", "readme_run.csv"]
OTHER = ["_SUCCESS", ".a.crc", "README.md", "b.parquet.tmp", "_temporary/x.parquet", ".git/y.csv"]


@pytest.fixture(params=["local", "memory"])
def folder(request, tmp_path):
    url = str(tmp_path) if request.param == "local" else f"memory://{tmp_path.name}"
    for name in DATA + OTHER:
        system, path = urls.filesystem(urls.join(url, name))
        system.create_dir(path.rpartition("/")[0])
        system.open_output_stream(path).close()
    return url


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("", DATA),
        ("*", DATA),
        ("*.parquet", DATA[:1]),
        ("**/*.csv", [DATA[2], DATA[4]]),
        ("d?y/[0-9]", DATA[1:2]),
        ("_temporary/*", ["_temporary/x.parquet"]),
        ("README.md", ["README.md"]),
    ],
)
def test_folders_and_globs(folder, pattern, expected):
    found = list_files([urls.join(folder, pattern)] * 2)
    assert [file.path for file in found] == [f"{folder}/{name}" for name in expected]


@pytest.mark.parametrize(
    ("name", "cause"), [("absent", "no such file"), ("*.x", "no file matches")]
)
def test_nothing_found(folder, name, cause):
    with pytest.raises(InputError, match=cause):
        list_files([folder, f"{folder}/{name}"])
    assert list_files([f"{folder}/{name}"], allow_empty=True) == []


def test_the_same_file_by_any_name_is_read_once(tmp_path, monkeypatch):
    path = Path(write(tmp_path / "a.parquet", cell_id=IDS, samples=SAMPLES))
    (tmp_path / "soft.parquet").symlink_to(path)
    (tmp_path / "loop").symlink_to(tmp_path)
    os.link(path, tmp_path / "hard.parquet")
    monkeypatch.chdir(tmp_path)
    assert_standard(read(".", "a.parquet", path.as_uri(), "**/*.parquet", f"../{tmp_path.name}"))


@pytest.mark.parametrize("name", ["run [1]", "50% é #2?", "a:b", os.fsdecode(b"caf\xe9")])
def test_any_characters_in_a_local_path(tmp_path, name):
    write(tmp_path / "plain" / "a.parquet", cell_id=IDS, samples=SAMPLES)
    folder = (tmp_path / "plain").rename(tmp_path / name)
    assert_standard(read(folder))
    assert_standard(read(folder / "*.parquet"))


def test_a_broken_link_is_not_passed_over(tmp_path):
    (tmp_path / "a.parquet").symlink_to(tmp_path / "gone")
    with pytest.raises(BadFileError, match=r"a.parquet: cannot be read"):
        read(tmp_path)


@pytest.mark.parametrize(
    "url", ["s3://key:hunter2/x@bucket/a", "nowhere://me:hunter2@h/a?t=hunter2"]
)
def test_credentials_stay_out_of_messages(url):
    with pytest.raises(InputError) as caught:
        list_files([url])
    assert "hunter2" not in str(caught.value)
    assert urls.redact("s3://bucket/me@lab/a") == "s3://bucket/me@lab/a"


def test_s3(monkeypatch):
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    try:
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        settings = {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "REGION": "us-east-1"}
        settings |= {"ENDPOINT_URL": endpoint, "ENDPOINT_URL_S3": endpoint}
        for name, value in (settings | {"EC2_METADATA_DISABLED": "true"}).items():
            monkeypatch.setenv(f"AWS_{name}", value)
        pytest.importorskip("boto3").client("s3").create_bucket(Bucket="events")
        system, path = urls.filesystem("s3://events/run 1/gain=2/a.parquet")
        pq.write_table(pa.table({"cell_id": IDS, "samples": SAMPLES}), path, filesystem=system)
        events = read("s3://events/run*/**/*.parquet", "s3://events/")
        assert_standard(events)
        assert events.gain == [2] * 4
        assert urls.filesystem("s3://events")[0] is system
    finally:
        server.stop()


def test_s3_keys_that_are_not_like_files(bucket):
    client = pytest.importorskip("boto3").client("s3")
    objects = {"run": b"", "run/day": b"", "run/day/a.csv": b"x", "empty": b"", "odd//b.csv": b"x"}
    for key, content in objects.items():
        client.put_object(Bucket=bucket.removeprefix("s3://"), Key=key, Body=content)
    found = list_files([f"{bucket}/run", f"{bucket}/empty"])
    assert [file.path for file in found] == [f"{bucket}/empty", f"{bucket}/run/day/a.csv"]
    for name in ("odd", "odd//b.csv", "**/*.csv"):
        with pytest.raises(InputError, match=r"odd//b\.csv: a key with //"):
            list_files([f"{bucket}/{name}"])
