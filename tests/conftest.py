import logging
import secrets
import threading
from dataclasses import dataclass, field

import pyarrow.parquet as pq
import pytest
from support import Simulated
from support.streaming import Site

from ofcal.pipeline.cli import run


@dataclass
class Store:
    """An S3-compatible server. Each watcher is called with (method, path) before a request."""

    endpoint: str = ""
    watchers: list = field(default_factory=list)


@pytest.fixture(scope="module")
def s3():
    """A `Store` on loopback, and the environment that points every client to it."""
    from moto.server import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    store, moto = Store(), DomainDispatcherApplication(create_backend_app)

    def watched(request, respond):
        for watcher in store.watchers:
            watcher(request["REQUEST_METHOD"], request["PATH_INFO"])
        return moto(request, respond)

    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    server = make_server("127.0.0.1", 0, watched, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    store.endpoint = f"http://127.0.0.1:{server.port}"
    with pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
            patch.delenv(name, raising=False)
        patch.setenv("AWS_ACCESS_KEY_ID", "testing")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "testing")
        patch.setenv("AWS_REGION", "us-east-1")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ENDPOINT_URL", store.endpoint)
        yield store
    server.shutdown()


@pytest.fixture
def bucket(s3):
    """The URL of a new, empty bucket."""
    import boto3

    name = f"test-{secrets.token_hex(4)}"
    boto3.client("s3", endpoint_url=s3.endpoint).create_bucket(Bucket=name)
    yield f"s3://{name}"
    s3.watchers.clear()


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.fixture
def ofcal(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder, check its exit status, and return what it printed."""
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        found = run(line.split())
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    return command


@pytest.fixture
def sim(tmp_path):
    """Four cells in e.parquet and c.parquet."""
    made = Simulated(4, 1500, spread=0.005, pileup=0.05, empty=0.2)
    pq.write_table(made.events, tmp_path / "e.parquet")
    pq.write_table(made.conditions(), tmp_path / "c.parquet")
    return made


def pytest_make_parametrize_id(val, argname):
    """Keep a file's bytes out of a test's name: compressed ones hold the time, and so would differ
    between the processes that share the tests."""
    return argname if isinstance(val, bytes) else None
