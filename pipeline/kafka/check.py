"""Follow a topic on a real broker through kills and a restart, and compare with a batch run.

``python -m ofcal.pipeline.kafka.check [--runner flink]`` exits with 0 if they agree.
"""

from __future__ import annotations

import argparse
import json
import logging
import signal
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import pyarrow.parquet as pq

from ...schemas.errors import OfcalError
from ...schemas.results.files import read_manifest
from ...schemas.results.watch_folder import STATUS, is_published, window_name
from ..clusters.check import compare_results, ofcal
from ..clusters.processes import Server
from .broker import Broker
from .topic import Topic, messages_of, send

CELLS, EVENTS, PARTITIONS, PARTS = 100, 6000, 3, 4
#: Without outlier cuts, one pass gives a batch run's shapes however the events are divided.
MODES = {"events": (), "sums": ("--one-pass", "--refine=0")}
#: What one pass judges under the constants in force, which depend on where the first batch ended.
SAME_IN_ONE_PASS = ("counts", "n_events", "n_selected", "n_used", "shape", "psi_error", "before")
#: Seconds that a job may take to catch up, which may include compiling and starting Flink.
PATIENCE = 900


@dataclass
class Job:
    """A watch in a process of its own."""

    folder: Path
    words: list[str]
    server: Server | None = None

    @property
    def window(self) -> Path:
        return self.folder / "out" / window_name(1, by_run=True)

    def start(self) -> None:
        self.folder.mkdir(exist_ok=True)
        own = [f"--output={self.folder}/out", f"--state={self.folder}/state"]
        command = [sys.executable, "-m", "ofcal.pipeline", "watch", *own, *self.words]
        self.server = Server("watch", command, self.folder / "log")

    def kill(self) -> None:
        if self.server is not None:
            self.server.stop()

    def counted(self) -> int:
        status = self.folder / "out" / STATUS
        return json.loads(status.read_text())["counts"]["rows_read"] if status.exists() else 0

    def published(self) -> int:
        if not is_published(str(self.window.parent), self.window.name):
            return 0
        return read_manifest(str(self.window))["counts"]["rows_read"]

    def wait_for(self, rows: int, published: bool = False) -> None:
        assert self.server is not None
        count = self.published if published else self.counted
        self.server.wait_until(lambda: count() >= rows, PATIENCE)


def check(folder: Path, broker: Broker, modes: Sequence[str], running: Sequence[str]) -> list[str]:
    """Return how the windows of the watches differ from batch runs over the same events."""
    data, url = folder / "data", broker.new_topic("events", PARTITIONS)
    size = (f"--cells={CELLS}", f"--events={EVENTS}", "--noise-events=0")
    ofcal("simulate", "-o", data, *size, "--pileup=0.02", "--run=1")
    events = pq.read_table(data / "events", columns=["cell_id", "run", "samples"])
    rows, conditions = len(events) // PARTS, f"--conditions={data}/conditions.parquet"

    def send_part(number: int) -> None:
        send(Topic.of(url), messages_of(events.slice(number * rows, rows)))

    common = [url, conditions, "--window=run", "--allowed-lateness=3s"]
    jobs = [Job(folder / mode, [*common, *MODES[mode], *running]) for mode in modes]
    with ExitStack() as stack:
        _say(f"Reading a backlog from {PARTITIONS} partitions")
        send_part(0)
        for job in jobs:
            stack.callback(job.kill)
            job.start()
        for job in jobs:
            job.wait_for(rows)
        _say("Killing the job while more events come")
        send_part(1)
        jobs[0].wait_for(rows + 1)
        send_part(2)
        for job in jobs:
            job.kill()
            job.start()
        for job in jobs:
            job.wait_for(3 * rows)
        _say("Killing the broker, and starting it again")
        broker.kill()
        broker.start()
        send_part(3)
        for job in jobs:
            job.wait_for(len(events), published=True)

    differences = []
    for mode, job in zip(modes, jobs, strict=True):
        _say(f"Calibrating the same events as a batch, to compare with the window of {mode}")
        ofcal("calibrate", data / "events", conditions, "-o", job.folder / "batch", *MODES[mode])
        found = compare_results(str(job.window), str(job.folder / "batch")).differences
        if mode == "sums":
            same = (*SAME_IN_ONE_PASS, "cells")  # The last word of a difference in form.
            found = [difference for difference in found if difference.split()[-1] in same]
        found += [f"{job.counted():,} rows were counted"] * (job.counted() != len(events))
        differences += [f"{mode}: {difference}" for difference in found]
    return differences


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the check on a new broker, and return the exit status."""
    parser = argparse.ArgumentParser(description="Compare a watch of a topic with a batch run.")
    parser.add_argument("--runner", choices=("direct", "flink"), default="direct")
    parser.add_argument("--mode", choices=MODES, help="Try one kind of watch, and not both.")
    given = parser.parse_args(arguments)
    logging.basicConfig(format="%(message)s", force=True)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    modes = [given.mode] if given.mode else list(MODES)
    _say("Starting a Kafka broker on loopback")
    try:
        with (
            tempfile.TemporaryDirectory(prefix="ofcal-check-") as folder,
            Broker(Path(folder, "broker")) as broker,
        ):
            differences = check(Path(folder), broker, modes, [f"--runner={given.runner}"])
    except OfcalError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    if differences:
        _say(f"The watch DIFFERS from the batch run in {'; '.join(differences)}")
        return 1
    _say(f"The watch agrees with the batch run: each of {CELLS * EVENTS:,} events counted once")
    return 0


def _say(text: str) -> None:
    print(f"== {text}", flush=True)


if __name__ == "__main__":
    sys.exit(main())
