"""Time ``watch --one-pass`` on a backlog, and weigh its memory and state.

    python benchmarks/backlog.py [--rows N] [--cells N] [--data DIR] [--kafka]

The rows have 5% pile-up and a timestamp in microseconds. Each time is that of a whole process:
``calibrate --one-pass`` to its end, ``watch`` until its last window is published. The input files
are kept for the next run. With ``--kafka`` the same rows are also read from a topic of three
partitions, on a broker that is started on this machine and shares its cores.
"""

from __future__ import annotations

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from datasets import Dataset

from ofcal.pipeline.kafka.topic import Topic, messages_of, send

OFCAL = [sys.executable, "-m", "ofcal.pipeline"]
#: The events of a dataset fill the hour that begins at 2024-01-01T00:00:00Z.
EPOCH, SPAN = 1_704_067_200, 3600
DATA = Path(__file__).parents[1] / "build" / "bench"


def with_times(dataset: Dataset, home: Path) -> tuple[Path, Path]:
    """Return the dataset's events with a timestamp that rises evenly, and its conditions."""
    folder, row = dataset.make(home), 0
    (timed := folder / "timed").mkdir(exist_ok=True)
    for path in sorted((folder / "events").iterdir()):
        rows = pq.read_metadata(path).num_rows
        if not (timed / path.name).exists():
            ticks = EPOCH * 10**6 + np.arange(row, row + rows) * (SPAN * 10**6) // dataset.rows
            table = pq.read_table(path).append_column("timestamp", [ticks.astype("datetime64[us]")])
            pq.write_table(table, timed / ".new", dataset.group_rows, compression="zstd")
            (timed / ".new").rename(timed / path.name)
        (timed / path.name).read_bytes()  # Into the page cache.
        row += rows
    return timed, folder / "conditions.parquet"


def published_rows(output: Path) -> int:
    manifests = (json.loads(path.read_text()) for path in output.glob("2024*/manifest.json"))
    return sum(manifest["counts"]["rows_read"] for manifest in manifests)


@contextmanager
def watching(
    events: Path | str, conditions: Path, folder: Path, *options: str
) -> Iterator[tuple[int, Callable[[Callable[[], object]], None]]]:
    """Run a watch in `folder`. Yield its process id, and a function that waits for a condition."""
    words = ["watch", events, "--conditions", conditions, "-o", "out", "--state", "state"]
    with (log := folder / "log").open("w") as stream:
        command = [*OFCAL, *words, "--one-pass", *options]
        job = subprocess.Popen(command, cwd=folder, stdout=stream, stderr=stream)

    def wait_for(condition: Callable[[], object]) -> None:
        deadline = time.monotonic() + 1800
        while not condition():
            if job.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"The watch failed:\n{log.read_text()}")
            time.sleep(0.1)

    try:
        yield job.pid, wait_for
    finally:
        job.terminate()
        job.wait()


def peak_megabytes(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) * 1.024e-3


def calibrate(dataset: Dataset, home: Path) -> float:
    events, conditions = with_times(dataset, home)
    with tempfile.TemporaryDirectory() as folder:
        words = ["calibrate", events, "--conditions", conditions, "-o", f"{folder}/out"]
        started = time.perf_counter()
        subprocess.run([*OFCAL, *words, "--one-pass"], check=True, capture_output=True)
        return time.perf_counter() - started


def into_topic(dataset: Dataset, home: Path, broker: Any) -> str:
    """Send a dataset's events to a new topic, and return its URL."""
    url = broker.new_topic(f"rows-{dataset.rows}", 3)
    tables = map(pq.read_table, sorted(with_times(dataset, home)[0].iterdir()))
    send(Topic.of(url), (message for table in tables for message in messages_of(table)))
    return url


def watch(
    dataset: Dataset, home: Path, windows: int, topic: str | None = None
) -> tuple[float, float, float]:
    """Return the seconds, and the megabytes of memory and of state."""
    events, conditions = with_times(dataset, home)
    with tempfile.TemporaryDirectory() as name:
        folder, started = Path(name), time.perf_counter()
        with watching(topic or events, conditions, folder, f"--window={SPAN // windows}s") as (
            pid,
            wait_for,
        ):
            wait_for(lambda: published_rows(folder / "out") == dataset.rows)
            seconds, memory = time.perf_counter() - started, peak_megabytes(pid)
        return seconds, memory, sum(p.stat().st_size for p in (folder / "state").iterdir()) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=float, default=100e6)
    parser.add_argument("--cells", type=int, default=20_000)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--kafka", action="store_true")
    given = parser.parse_args()
    whole, tenth = (Dataset(int(given.rows / n), given.cells, pileup=0.05) for n in (1, 10))
    home = given.data.absolute()
    calibrate(tenth, home)  # Compiles the kernels.
    batch = calibrate(whole, home)
    print("| Job | Rows | Windows | Time | Rate against `calibrate` | Peak memory | State |")
    print("|---|---:|---:|---:|---:|---:|---:|")
    print(f"| `calibrate --one-pass` | {whole.rows:,} | | {batch:.1f} s | | | |", flush=True)

    def row(source: str, dataset: Dataset, windows: int, topic: str | None = None) -> None:
        seconds, memory, state = watch(dataset, home, windows, topic)
        rate = f"{batch / seconds:.2f}" if dataset is whole else ""
        print(
            f"| `watch --one-pass`, {source} | {dataset.rows:,} | {windows} | {seconds:.1f} s | "
            f"{rate} | {memory:,.0f} MB | {state:,.1f} MB |",
            flush=True,
        )

    for dataset, windows in ((whole, 1), (whole, 6), (tenth, 1)):
        row("files", dataset, windows)
    if given.kafka:
        from ofcal.pipeline.kafka.broker import Broker

        with tempfile.TemporaryDirectory() as folder, Broker(Path(folder)) as broker:
            for dataset in (whole, tenth):
                row("Kafka", dataset, 1, into_topic(dataset, home, broker))


if __name__ == "__main__":
    main()
