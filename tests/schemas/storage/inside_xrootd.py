"""What `test_xrootd.py` runs where there is no network but loopback."""

import os
import tempfile
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import psutil
import pyarrow.parquet as pq
import pytest
import uproot
from support import digitisers
from support.reading import read, write

from ofcal.pipeline.clusters.check import compare_results
from ofcal.pipeline.clusters.processes import LOOPBACK, Server, free_ports
from ofcal.pipeline.running.side_channel import FolderExchange
from ofcal.schemas.errors import InputError
from ofcal.schemas.storage.publish import scratch_folder


@pytest.fixture(scope="module")
def grid():
    """A server, whose writable `url` lies in `folder`, and which has a folder that is read-only."""
    assert [name for name, link in psutil.net_if_stats().items() if link.isup] == ["lo"]
    with tempfile.TemporaryDirectory(prefix="ofcal-xrootd-") as name:
        home, (port,) = Path(name), free_ports(1)
        for folder in (home, home / "store", home / "archive"):
            folder.mkdir(exist_ok=True)
            folder.chmod(0o777)
        settings = [f"oss.localroot {home}", "all.export /store", "all.export /archive readonly"]
        settings += [f"all.adminpath {home}", f"all.pidpath {home}", f"xrd.port {port}"]
        (home / "config").write_text("\n".join([*settings, ""]))
        command = ["xrootd", "-c", home / "config", *["-R", "nobody"] * (os.geteuid() == 0)]
        with Server("XRootD server", command, home / "log") as server:
            server.wait_until(lambda: f":{port} initialization completed" in server.output())
            address = f"root://{LOOPBACK}:{port}"
            yield SimpleNamespace(server=address, url=f"{address}//store", folder=home / "store")


def test_every_kind_of_file_reads_as_it_does_locally(grid):
    records, folder = digitisers.pulses(50), grid.folder / "formats"
    write(folder / "deep" / "a.parquet", cell_id=[1] * 50, samples=records.tolist())
    (folder / "wave2.dat").write_bytes(digitisers.wavedump(records))
    np.savez(folder / "ch3.npz", x=records)
    with h5py.File(folder / "ch4.h5", "w") as file:
        file["x"] = records
    with uproot.recreate(folder / "b.root") as file:
        file["t"] = {"cell_id": np.full(50, 5), "samples": records}
    remote, local = read(f"{grid.url}/formats"), read(folder)
    assert (remote.cell_id, remote.samples) == (local.cell_id, records.tolist() * 5)
    assert set(read(f"{grid.url}/formats/**/*.parquet").cell_id) == {1}
    assert set(read(f"{grid.url}/formats/wave2.dat?authz=token").cell_id) == {2}
    with pytest.raises(InputError, match="no such file or folder"):
        read(f"{grid.url}/none")


def test_a_whole_job_on_the_server_equals_a_local_one(grid, ofcal, tmp_path):
    for place in (grid.url, tmp_path):
        ofcal(f"simulate -o {place}/data --cells 4 --events 500")
        job = f"{place}/data/events --conditions {place}/data/conditions.parquet"
        ofcal(f"calibrate {job} -o {place}/result --threshold 50")
        assert "--overwrite" in ofcal(f"calibrate {job} -o {place}/result", status=2)
        ofcal(f"calibrate {job} -o {place}/result --overwrite")
        ofcal(f"reconstruct {place}/data/events --conditions {place}/result -o {place}/rows")
        for _ in range(2):
            ofcal(f"export {place}/result -o {place}/constants.csv --overwrite")
    for there in (f"{grid.url}/result", str(grid.folder / "result")):
        assert not compare_results(there, str(tmp_path / "result")).differences
    ours, theirs = (pq.read_table(place / "rows") for place in (grid.folder, tmp_path))
    np.testing.assert_allclose(ours["amplitude"], theirs["amplitude"], rtol=1e-9)
    assert (grid.folder / "constants.csv").stat().st_size > 1000
    assert not list(grid.folder.rglob(".ofcal-*"))

    printed = ofcal(f"calibrate {job} -o {grid.server}//archive/result", status=1)
    assert "cannot write root://" in printed


def test_workers_exchange_results_through_the_server(grid):
    with (
        scratch_folder(f"{grid.url}/output") as scratch,
        closing(FolderExchange.offer("task", scratch)) as exchange,
    ):
        assert (exchange.task(), exchange.collect()) == ("task", [])
        for result in (np.zeros(3), np.arange(3_000_000)):  # A retry, in several requests.
            exchange.deliver("block", result)
        np.testing.assert_array_equal(exchange.collect(), [result])


def test_a_server_that_is_down_is_named():
    (port,) = free_ports(1)
    with pytest.raises(InputError, match=f"{port}//events: cannot be listed"):
        read(f"root://{LOOPBACK}:{port}//events")
