"""A whole ``ofcal reconstruct`` process beside pyarrow reading its input and writing its output.

    python benchmarks/reconstruct.py [EVENTS_FOLDER CONDITIONS] [--threads N] [--repeat N]

Without arguments it makes 10 million rows of 20,000 cells. pyarrow does no arithmetic: for each
row group of the input, it writes as many rows of results that it already holds. It has the same
threads as ofcal, and writes with its own defaults and with ofcal's options.
"""

from __future__ import annotations

import argparse
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq


def copy(events: Path, results: Path, output: Path, threads: int, like_ofcal: bool) -> None:
    held = pq.read_table(results).combine_chunks()
    floats = [field.name for field in held.schema if pa.types.is_floating(field.type)]
    options = {
        "compression": {name: "none" if name in floats else "zstd" for name in held.column_names},
        "use_dictionary": ["status"],
        "write_page_checksum": True,
    }
    files = sorted(events.rglob("*.parquet"))
    groups = [
        (file, group) for file in files for group in range(pq.read_metadata(file).num_row_groups)
    ]

    def one(number: int) -> None:
        file, group = groups[number]
        rows = len(pq.ParquetFile(file).read_row_group(group, use_threads=False))
        table = pa.concat_tables([held] * (rows // len(held) + 1)).slice(0, rows)
        pq.write_table(table, output / f"{number}.parquet", **(options if like_ofcal else {}))

    output.mkdir()
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(one, range(len(groups))))


def cost(command: list[object], output: Path, repeat: int) -> tuple[float, float]:
    """Return the least wall time and the least CPU time of a command."""
    runs = []
    for _ in range(repeat):
        shutil.rmtree(output, ignore_errors=True)
        start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run([sys.executable, *map(str, command)], check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        runs.append((time.perf_counter() - start, sum(after[:2]) - sum(before[:2])))
    return min(wall for wall, _ in runs), min(cpu for _, cpu in runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="*", type=Path)
    parser.add_argument("--threads", type=int, default=os.cpu_count())
    parser.add_argument("--repeat", type=int, default=2)
    parser.add_argument("--copy", choices=("defaults", "ofcal"), help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.copy:
        events, results, output = given.inputs
        return copy(events, results, output, given.threads, given.copy == "ofcal")
    with tempfile.TemporaryDirectory() as scratch:
        if not given.inputs:
            from datasets import Dataset

            folder = Dataset(10_000_000, pileup=0.05).make(Path(scratch))
            given.inputs = [folder / "events", folder / "conditions.parquet"]
        (events, conditions), output = given.inputs, Path(scratch, "output")
        job = ["-m", "ofcal.pipeline", "reconstruct", events, "--conditions", conditions]
        ours = cost([*job, "-o", output, "--workers", given.threads], output, given.repeat)
        rows = sum(pq.read_metadata(part).num_rows for part in output.glob("part-*.parquet"))
        results = shutil.move(min(output.glob("part-*.parquet")), scratch)
        print(f"| {rows:,} rows | Wall time | CPU time | ofcal's wall time over it |")
        print("|---|---|---|---|")
        print(f"| `ofcal reconstruct` | {ours[0]:.1f} s | {ours[1]:.1f} s | |")
        for options, name in (("defaults", "its defaults"), ("ofcal", "ofcal's options")):
            peer = [
                __file__,
                events,
                results,
                output,
                "--copy",
                options,
                "--threads",
                given.threads,
            ]
            wall, cpu = cost(peer, output, given.repeat)
            print(f"| pyarrow, with {name} | {wall:.1f} s | {cpu:.1f} s | {ours[0] / wall:.2f} |")


if __name__ == "__main__":
    main()
