"""Follow a whole detector with ``watch --one-pass`` on a two-worker Flink cluster, and kill one.

    python benchmarks/flink_watch.py [--cells 182468] [--events 120] [--data DIR]

Half of the files are there at the start. Once they are counted the others arrive, and a task
manager is killed while they are being summed. The result must equal that of a local watch which
is given the files in the same two steps.
"""

from __future__ import annotations

import argparse
import json
import re
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from backlog import DATA, SPAN, peak_megabytes, published_rows, watching, with_times
from datasets import LAR_CELLS, Dataset

from ofcal.pipeline.clusters.check import compare_results
from ofcal.pipeline.clusters.flink_rest import rest
from ofcal.pipeline.clusters.standalone import standalone_cluster

#: A task manager's heap in megabytes, for each 1,000 cells and besides.
HEAP_FOR_CELLS, HEAP = 12, 896


def follow(
    dataset: Dataset, home: Path, folder: Path, kill: Callable[[], None], *options: str
) -> dict[str, str]:
    """Give a watch the files in two steps, calling `kill` in the second. Return what it took."""
    events, conditions = with_times(dataset, home)
    files, found = sorted(events.iterdir()), {}
    (folder / "in").mkdir(parents=True)

    def arrive(name: str, some: list[Path]) -> None:
        (folder / name).mkdir()
        for path in some:
            (folder / name / path.name).symlink_to(path)
        (folder / name).rename(folder / "in" / name)

    def counted() -> int:
        status = folder / "out" / "watch.json"
        return json.loads(status.read_text())["counts"]["files"] if status.exists() else 0

    arrive("first", files[: len(files) // 2])
    started = time.perf_counter()
    with watching(folder / "in", conditions, folder, f"--window={SPAN}s", *options) as job:
        pid, wait_for = job
        wait_for(lambda: counted() == len(files) // 2)
        found["First half counted, from the start"] = f"{time.perf_counter() - started:.0f} s"
        wait_for(lambda: published_rows(folder / "out"))
        arrive("second", files[len(files) // 2 :])
        started = time.perf_counter()
        if options:  # An order to sum holds tables for every cell; one to survey is small.
            orders = lambda: folder.glob("state/.ofcal-work-*/files/pass-*/pass.npz")  # noqa: E731
            wait_for(lambda: any(size_of(order) > 100 * dataset.cells for order in orders()))
            time.sleep(1)
            kill()
        wait_for(lambda: published_rows(folder / "out") == dataset.rows)
        found["Second half published"] = f"{time.perf_counter() - started:.0f} s"
        found["Peak memory of the driver"] = f"{peak_megabytes(pid):,.0f} MB"
    return found


def size_of(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=LAR_CELLS)
    parser.add_argument("--events", type=int, default=120, help="for each cell")
    parser.add_argument("--data", type=Path, default=DATA)
    given = parser.parse_args()
    rows, home = given.cells * given.events, given.data.absolute()
    dataset = Dataset(rows, given.cells, pileup=0.05, group_rows=-(-rows // 24), file_groups=3)
    heap = HEAP + HEAP_FOR_CELLS * given.cells // 1000
    with tempfile.TemporaryDirectory() as name:
        local, remote = Path(name, "local"), Path(name, "flink")
        follow(dataset, home, local, lambda: None)
        with standalone_cluster("flink", heap=heap) as cluster:
            options = "--runner=flink", f"--master={cluster.address}"
            found = follow(dataset, home, remote, cluster.workers[0].stop, *options)
            (job,) = rest(cluster.address, "jobs/overview")["jobs"]
            checkpoints = rest(cluster.address, f"jobs/{job['jid']}/checkpoints")
        shares = re.findall(r"the workers read (.*) of them", (remote / "log").read_text())[0]
        windows = (str(next(folder.glob("out/2024*"))) for folder in (local, remote))
        compared, counted = compare_results(*windows), published_rows(remote / "out")
    found = {
        "Cells": f"{given.cells:,}",
        "Rows written, and published": f"{rows:,}, {counted:,}",
        "Each worker's share of the rows, before the kill": shares,
        "Restores from a checkpoint": checkpoints["counts"]["restored"],
        "Heap of a task manager": f"{heap:,} MB",
        **found,
        "Against the local watch": "; ".join(compared.differences)
        or f"counts and histograms identical, constants within {compared.largest:.0e}",
    }
    print("| What | Result |\n|---|---|", *(f"| {k} | {v} |" for k, v in found.items()), sep="\n")
    sys.exit(bool(compared.differences))


if __name__ == "__main__":
    main()
