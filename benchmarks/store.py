"""How a store scales: many cells, many versions, and ``reconstruct`` beside a result folder.

    python benchmarks/store.py [--cells N] [--versions N] [--rows N] [--server URL]

It uses SQLite, or with --server new databases that it makes and drops on that PostgreSQL server.
Publishing and finding are timed inside this process, and ``reconstruct`` as a whole process.
"""

from __future__ import annotations

import argparse
import os
import secrets
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ofcal.filtering.simulation import Detector, Scenario
from ofcal.pipeline.cli import run
from ofcal.pipeline.jobs.store import revert
from ofcal.pipeline.publishing import Target, publish
from ofcal.schemas import read_conditions
from ofcal.schemas.results.files import list_column, matrix, write_table
from ofcal.schemas.store.history import open_store

MEASURED_CELLS = 500


def timed(job: Callable[[], object], repeat: int = 1) -> float:
    """Return the least wall time of a job."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times)


@contextmanager
def new_store(server: str | None) -> Iterator[str]:
    name = f"benchmark_{secrets.token_hex(4)}"
    if server is None:
        yield f"{name}.db"
        return
    import psycopg

    with psycopg.connect(server, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
        try:
            yield f"{server.rpartition('/')[0]}/{name}"
        finally:
            connection.execute(f"DROP DATABASE {name}")


def calibrated(detector: Detector, rng: np.random.Generator, folder: str) -> None:
    """Calibrate a run in which one cell in a hundred is dark, another each time."""
    cell = np.repeat(rng.permutation(MEASURED_CELLS)[MEASURED_CELLS // 100 :], 300)
    samples = list_column(detector.events(cell, Scenario(), rng).samples)
    pq.write_table(pa.table({"cell_id": cell, "samples": samples}), f"{folder}.parquet")
    assert run(["calibrate", f"{folder}.parquet", "--conditions", "c.parquet", "-o", folder]) == 0


def enlarge(folder: str, cells: int, rng: np.random.Generator) -> None:
    """Repeat a result's cells, changing the last digits so that they compress as real ones do."""
    table = pq.read_table(f"{folder}/constants.parquet").take(np.arange(cells) % MEASURED_CELLS)
    columns = dict(zip(table.column_names, table.columns, strict=True))
    columns["cell_id"] = pa.array(np.arange(cells))
    for name, column in columns.items():
        if column.type == pa.list_(pa.float64()) and name != "autocorrelation":
            values = matrix(column)
            columns[name] = list_column(values * rng.normal(1, 1e-9, values.shape))
    write_table(pa.table(columns, metadata=table.schema.metadata), f"{folder}/constants.parquet")


def add_versions(store: str, versions: int) -> None:
    publish("small", Target(store, 0))
    with open_store(store, write=True) as opened:
        first = opened.entry(1)
        for start in range(1, versions):
            opened.publish(replace(first, start=start))


def look_up(store: str, moment: int) -> tuple[float, float]:
    """Return the time to connect and find a run's interval, and to read its constants as well."""

    def find() -> None:
        with open_store(store) as opened:
            assert opened.in_force(moment).source == moment + 1

    return timed(find), timed(lambda: read_conditions(store, run=moment))


def reconstruct(conditions: str) -> float:
    command = [sys.executable, "-m", "ofcal.pipeline", "reconstruct", "events", "-o", "out"]
    command += ["--overwrite", "--conditions", conditions]
    return timed(lambda: subprocess.run(command, check=True, capture_output=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=200_000)
    parser.add_argument("--versions", type=int, default=10_000)
    parser.add_argument("--rows", type=int, default=20_000_000)
    parser.add_argument("--repeat", type=int, default=3)
    parser.add_argument("--server", metavar="URL", help="postgresql://USER@HOST/DATABASE")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    detector = Detector.make(MEASURED_CELLS, rng)

    with ExitStack() as stack:
        os.chdir(stack.enter_context(tempfile.TemporaryDirectory()))
        store, few, many = (stack.enter_context(new_store(options.server)) for _ in range(3))
        conditions = {
            "cell_id": np.arange(MEASURED_CELLS),
            "shape": list_column(detector.predicted_shape),
            "derivative": list_column(detector.predicted_derivative),
            "pedestal": detector.pedestal,
            "sigma": detector.sigma,
            "autocorrelation": list_column(np.tile(detector.autocorrelation, (MEASURED_CELLS, 1))),
        }
        pq.write_table(pa.table(conditions), "c.parquet")
        for folder in ("small", "r1", "r2", "r3"):
            calibrated(detector, rng, folder)
        print(f"\n{options.cells:,} cells")
        for number in (1, 2, 3):
            enlarge(f"r{number}", options.cells, rng)
            seconds = timed(lambda n=number: publish(f"r{n}", Target(store, n)))
            print(f"  publish version {number}: {seconds:.2f} s")
        if options.server is None:
            sizes = (Path(name).stat().st_size / 1e6 for name in (store, "r3/constants.parquet"))
            print("  the store has {:.0f} MB, and one result's constants {:.0f}".format(*sizes))
        for what, source in (("store", f"{store}#run=3"), ("folder", "r3")):
            print(f"  read from the {what}: {timed(lambda s=source: read_conditions(s), 2):.2f} s")

        Path("events").mkdir()
        for start in range(0, options.rows, 1_000_000):
            cell = rng.integers(options.cells, size=min(1_000_000, options.rows - start))
            samples = detector.events(cell % MEASURED_CELLS, Scenario(), rng).samples
            table = {"cell_id": cell, "run": np.full(len(cell), 3), "samples": list_column(samples)}
            pq.write_table(pa.table(table), f"events/{start}.parquet")
        pairs = [(reconstruct(store), reconstruct("r3")) for _ in range(options.repeat)]
        stored, plain = np.min(pairs, axis=0)
        print(
            f"  reconstruct {options.rows:,} rows: {stored:.2f} s from the store, {plain:.2f} s "
            f"from the folder ({stored / plain - 1:+.1%})"
        )
        print(f"  revert version 2, which 3 depends on: {timed(lambda: revert(store, 2)):.2f} s")

        print(f"{MEASURED_CELLS} cells")
        sizes = {few: 10, many: options.versions}
        for address, versions in sizes.items():
            add_versions(address, versions)
        times = [[look_up(a, int(rng.integers(n))) for a, n in sizes.items()] for _ in range(100)]
        for versions, (finding, reading) in zip(sizes.values(), np.median(times, 0), strict=True):
            print(
                f"  among {versions:,} versions: found in {1e3 * finding:.2f} ms, found and read "
                f"in {1e3 * reading:.1f} ms"
            )


if __name__ == "__main__":
    main()
