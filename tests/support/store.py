"""Runs with a known pulse, their results, and a PostgreSQL server on loopback."""

import os
import pwd
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

from ofcal.pipeline.manifest import described_options
from ofcal.pipeline.results import write_calibration
from ofcal.schemas.events.batch import ReadOptions

from . import calibrate, table_of

TIMES = np.arange(7) * 25.0 - 20
#: It has every kind of character that a URL must escape.
PASSWORD = "s3cret p@ss/w#rd"


def pulse(times, width):
    x = np.maximum(times, 0) / width
    return x**3 * np.exp(3 * (1 - x))


def prediction(cells):
    """Conditions whose pulse has a width of 50, where the true ones have about 52."""
    slope = (pulse(TIMES + 1e-3, 50) - pulse(TIMES - 1e-3, 50)) / 2e-3
    return table_of(
        cell_id=np.arange(cells),
        shape=np.tile(pulse(TIMES, 50), (cells, 1)),
        derivative=np.tile(slope, (cells, 1)),
        pedestal=np.full(cells, 1000.0),
        sigma=np.full(cells, 3.0),
    )


def events_of(run, widths, counts=400, late=0):
    """Pulses of one width in each cell. A run begins on the day of May 2024 with its number."""
    rng = np.random.default_rng(run)
    cell = rng.permutation(np.repeat(np.arange(len(widths)), counts))
    shapes = pulse(TIMES - np.reshape(late, (-1, 1)), np.reshape(widths, (-1, 1)))[cell]
    samples = 1000 + rng.uniform(200, 2000, (len(cell), 1)) * shapes
    start = np.datetime64("2024-04-30", "ms") + np.timedelta64(run, "D")
    return table_of(
        cell_id=cell,
        run=np.full(len(cell), run),
        timestamp=pa.array(start + np.arange(len(cell))),
        samples=samples + rng.normal(0, 3, samples.shape),
    )


def write_result(folder, run, widths, counts=400, late=0, **settings):
    """Calibrate such a run without Beam, and return the folder of its result."""
    result = calibrate(events_of(run, widths, counts, late), prediction(len(widths)), **settings)
    options = described_options(result.settings, ReadOptions())
    Path(folder).mkdir()
    record = {"options": options, "coverage": {"run": [run, run]}}
    write_calibration(result, str(folder), "calibrate", record)
    return str(folder)


@contextmanager
def postgresql():
    """Start a server in a temporary folder, and yield its port. Its user is ofcal."""
    found = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")) or [shutil.which("initdb")]
    if found[-1] is None:
        pytest.fail("These tests need PostgreSQL's initdb: install the package postgresql.")
    programs = Path(found[-1]).parent
    with tempfile.TemporaryDirectory() as home, socket.socket() as probe:
        who = {"cwd": home}
        Path(home, "password").write_text(PASSWORD)
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            nobody = pwd.getpwnam("nobody")
            for path in (home, f"{home}/password"):
                os.chown(path, nobody.pw_uid, nobody.pw_gid)
            who |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        options = "-D data -U ofcal -A scram-sha-256 --pwfile password -E UTF8 --no-locale -N"
        subprocess.run(
            [programs / "initdb", *options.split()], check=True, stdout=subprocess.DEVNULL, **who
        )
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        options = f"-D data -h 127.0.0.1 -p {port} -c unix_socket_directories= -c fsync=off"
        server = subprocess.Popen(
            [programs / "postgres", *options.split()], stderr=subprocess.DEVNULL, **who
        )
        try:
            ready = [programs / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(port)]
            while subprocess.run(ready).returncode:
                assert server.poll() is None, "PostgreSQL did not start"
                time.sleep(0.1)
            yield port
        finally:
            server.send_signal(signal.SIGINT)  # A fast shutdown, which does not wait for clients.
            server.wait()
