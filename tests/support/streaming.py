"""A simulated detector that writes event files into a folder, and ways to run jobs on them."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ofcal.filtering import Settings
from ofcal.filtering.simulation import Scenario
from ofcal.pipeline.cli import run
from ofcal.pipeline.inputs import Inputs
from ofcal.pipeline.jobs.watch import open_watch
from ofcal.pipeline.running.passes import Execution
from ofcal.pipeline.streaming.watcher import Watch
from ofcal.schemas.events.batch import ReadOptions
from ofcal.schemas.results.files import CONSTANTS, HISTOGRAMS, read_manifest, read_table
from ofcal.schemas.results.watch_folder import is_published, read_window, window_names
from support import Simulated, column, table_of

#: 2024-01-01T00:00:00Z
EPOCH = 1_704_067_200


class Site:
    """The folders ``in``, ``out`` and ``state``, and the conditions of some cells."""

    def __init__(self, root, cells=4, seed=0):
        self.root, self.cells = root, cells
        self.simulated = Simulated(cells, 1, seed, spread=0.005)
        self.rng = np.random.default_rng(seed + 1)
        self.inbox, self.out, self.state = (root / name for name in ("in", "out", "state"))
        self.conditions = root / "conditions.parquet"
        self.inbox.mkdir(parents=True)
        pq.write_table(self.simulated.conditions(), self.conditions)

    def table(self, events=150, cells=None, at=None, run=None, **scenario):
        """Events of each cell. `at` (seconds since 1970) and `run` are repeated over the rows."""
        cell = np.tile(np.arange(self.cells) if cells is None else cells, events)
        made = self.simulated.detector.events(cell % self.cells, Scenario(**scenario), self.rng)
        extras = {}
        if at is not None:
            seconds = np.resize(np.array(at, float), len(cell))
            ticks = (np.nan_to_num(seconds) * 1e6).astype(np.int64)
            extras["timestamp"] = pa.array(ticks, pa.timestamp("us"), mask=np.isnan(seconds))
        if run is not None:
            extras["run"] = np.resize(run, len(cell))
        return table_of(cell_id=cell, samples=made.samples, **extras)

    def write(self, name, *arguments, **options):
        path = self.inbox / f"{name}.parquet"
        pq.write_table(self.table(*arguments, **options), path)
        return path

    def words(self, command, *more):
        paths = [self.inbox, "--conditions", self.conditions, "-o", self.out, "--state", self.state]
        return [command, *map(str, [*paths, *more])]

    def calibrate(self, *more):
        return run(self.words("calibrate", *more))

    def at_once(self, *more, events=None):
        """Calibrate all the files in one run without a state, and return the folder."""
        words = [events or self.inbox, "--conditions", self.conditions, "-o", self.root / "whole"]
        assert run(["calibrate", *map(str, words), "--overwrite", *more]) in (0, 3)
        return self.root / "whole"

    def rows_by_window(self):
        out = str(self.out)
        windows = [read_window(out, name) for name in window_names(out) if is_published(out, name)]
        return {window.name: window.manifest["counts"]["rows_read"] for window in windows}

    def json(self, name):
        return json.loads((self.out / name).read_text())


@contextmanager
def watching(site, size=60, lateness=120, select=None, job=None, **settings):
    """Yield a function that makes one turn of the job, so many seconds after EPOCH.

    `job` has further fields of `Watch`.
    """
    inputs = Inputs([str(site.inbox)], [str(site.conditions)], ReadOptions(select=select))
    given = inputs, str(site.out), str(site.state), Settings(**settings), size, lateness
    with open_watch(Watch(*given, **(job or {})), Execution(workers=1)) as (watcher, engine):

        def turn(seconds):
            watcher.poll(EPOCH + seconds)
            for pane in engine.panes():
                watcher.publish(pane, "DirectRunner")
            return site.rows_by_window()

        yield turn


def constants(folder):
    return read_table(str(folder), CONSTANTS)


def histograms(folder):
    return read_table(str(folder), HISTOGRAMS)


def counts(folder):
    return read_manifest(str(folder))["counts"]


def assert_same_result(found, expected, leaving_out=()):
    """Counts are equal, and numbers agree to 1e-10."""
    assert counts(found) == counts(expected)
    for read in (constants, histograms):
        ours, theirs = read(found), read(expected)
        assert ours.schema.names == theirs.schema.names
        for name in set(ours.schema.names) - set(leaving_out):
            if "double" in str(ours[name].type):
                values = column(ours, name), column(theirs, name)
                np.testing.assert_allclose(*values, rtol=1e-10, atol=1e-10, err_msg=name)
            else:
                assert ours[name].equals(theirs[name]), name


@contextmanager
def started(words, log):
    """Run the command in a process of its own, which does not outlive the block."""
    with log.open("a") as stream:
        command = [sys.executable, "-m", "ofcal.pipeline", *words]
        process = subprocess.Popen(command, stdout=stream, stderr=stream)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(60)
        finally:
            process.kill()


def wait_for(condition, process, log, patience=180):
    """Wait until something holds while a process runs. The patience only keeps a hang finite."""
    deadline = time.monotonic() + patience
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, log.read_text()
        time.sleep(0.1)
