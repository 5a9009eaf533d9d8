"""Whole ``ofcal calibrate`` processes beside other tools and beside bare decoding.

    ./run_local.sh bench [PART...] [--rows N] [--repeat N] [--data DIR]

Prints the tables of docs/validation.md. The input files are kept for the next run; all parts
at full size need 8 GB. Times are the best of the repeats, with the files in the page cache.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow.parquet as pq
from datasets import LAR_CELLS, Dataset

from ofcal.schemas.results.files import matrix

PEERS = Path(__file__).with_name("peers.py")
OFCAL = Path(sys.executable).with_name("ofcal")
# An installed package has its bytecode, which a checkout gets only by writing it.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# A child's peak memory starts from its parent's, so a small process stands in between.
LAUNCHER = (
    "import resource, subprocess, sys, time; start = time.perf_counter();"
    "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL);"
    "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s | {self.megabytes:,.0f} MB"


@dataclass(frozen=True)
class Bench:
    rows: int
    repeat: int
    data: Path
    scratch: Path

    def cost(self, *command: object, repeat: int | None = None) -> Cost:
        runs = []
        for _ in range(repeat or self.repeat):
            words = [sys.executable, "-c", LAUNCHER, *map(str, command)]
            done = subprocess.run(words, capture_output=True, text=True)
            if done.returncode:
                sys.exit(f"{' '.join(words[3:])} failed:\n{done.stderr}")
            runs.append([float(word) for word in done.stdout.split()])
        seconds, peak = zip(*runs, strict=True)
        return Cost(min(seconds), max(peak) / (1e6 if sys.platform == "darwin" else 1e6 / 1024))

    def folder(self, dataset: Dataset) -> Path:
        """Make a dataset and read it into the page cache."""
        folder = dataset.make(self.data)
        os.sync()
        for file in (folder / "events").iterdir():
            file.read_bytes()
        return folder

    def ofcal(self, dataset: Dataset, *options: object, repeat: int | None = None) -> Cost:
        folder = self.folder(dataset)
        files = (folder / "events", "--conditions", folder / "conditions.parquet")
        output = ("-o", self.scratch / "result", "--overwrite")
        return self.cost(OFCAL, "calibrate", *files, *output, *options, repeat=repeat)

    def peer(self, name: str, dataset: Dataset, repeat: int | None = None) -> Cost:
        answer = self.scratch / "answer.npz"
        return self.cost(sys.executable, PEERS, name, self.folder(dataset), answer, repeat=repeat)

    def check_answer(self, name: str) -> None:
        """Stop unless the last peer's shapes and histograms are those of the last ofcal run."""
        theirs, result = np.load(self.scratch / "answer.npz"), self.scratch / "result"
        shape = matrix(pq.read_table(result / "constants.parquet")["shape"])
        histograms = pq.read_table(result / "q2_histograms.parquet")
        same = [np.array_equal(matrix(histograms[n]), theirs[n]) for n in ("before", "after")]
        if not (all(same) and abs(shape - theirs["shape"]).max() < 1e-10):
            sys.exit(f"{name} and ofcal disagree")

    def warm_up(self, n_samples: int = 5) -> None:
        """Compile the kernels."""
        for mode in ((), ("--one-pass",)):
            self.ofcal(Dataset(50_000, 10, n_samples=n_samples, pileup=0.05), *mode, repeat=1)

    def peers(self) -> None:
        dataset = Dataset(self.rows)
        heading(f"{self.rows:,} rows", "Time", "Peak memory", "Times ofcal's time")
        ours = self.ofcal(dataset, "--refine", 0)
        row("ofcal `--refine 0`", ours, "1")
        for name in ("duckdb", "polars", "numpy"):
            cost = self.peer(name, dataset, min(self.repeat, 2))
            self.check_answer(name)
            row(name, cost, f"{cost.seconds / ours.seconds:.1f}")
        bare = self.peer("decode", dataset)
        twice = replace(bare, seconds=2 * bare.seconds)
        row("two bare decodes", twice, f"{twice.seconds / ours.seconds:.2f}")

        small, smaller = (Dataset(rows, 200, group_rows=100_000) for rows in (600_000, 200_000))
        self.ofcal(small, "--refine", 0, repeat=1)
        first, second = self.peer("beam", smaller, 1), self.peer("beam", small, 1)
        self.check_answer("beam")
        seconds = (second.seconds - first.seconds) / (small.rows - smaller.rows) * self.rows
        cost = replace(second, seconds=seconds)
        row("Beam row by row, extrapolated", cost, f"{seconds / ours.seconds:.0f}")

    def options(self) -> None:
        clean, empty = Dataset(self.rows), Dataset(self.rows, empty=0.99)
        heading(f"{self.rows:,} rows, default options", "Time", "Peak memory", "Ratio")
        plain, bare = self.ofcal(clean, "--refine", 0), self.peer("decode", empty)
        cost = self.ofcal(clean)
        row("clean", cost, f"{cost.seconds / plain.seconds:.2f} × `--refine 0`")
        cost = self.ofcal(empty, "--min-events", 20)
        ratio = f"{cost.seconds / bare.seconds:.2f} × one bare decode ({bare.seconds:.2f} s)"
        row("99% empty, `--min-events 20`", cost, ratio)

    def pileup(self) -> None:
        clean, piled = Dataset(self.rows), Dataset(self.rows, pileup=0.05)
        titles = ("Time", "Peak memory", "Passes", "Shape error", "Pulls", "Ratio")
        heading(f"{self.rows:,} rows", *titles)
        plain = self.ofcal(clean)
        row("clean", plain, *self.accuracy(clean), "1")
        default = self.ofcal(piled)
        ratio = f"{default.seconds / plain.seconds:.2f} × clean"
        row("5% pile-up", default, *self.accuracy(piled), ratio)
        once, figures = self.ofcal(piled, "--one-pass"), self.accuracy(piled)
        bare, duckdb = self.peer("decode", piled), self.peer("duckdb", piled, 1)
        ratios = (
            f"{once.seconds / bare.seconds:.2f} × one bare decode ({bare.seconds:.2f} s); "
            f"{duckdb.seconds / once.seconds:.1f} × as fast as DuckDB ({duckdb.seconds:.1f} s)"
        )
        row("5% pile-up, `--one-pass`", once, *figures, ratios)

    def passes(self) -> None:
        dataset = Dataset(self.rows, pileup=0.05, spectrum="exponential")
        titles = ("Time", "Peak memory", "Passes", "Shape error", "Pulls", "Bare decodes")
        heading(f"{self.rows:,} rows, exponential spectrum, 5% pile-up", *titles)
        bare = self.peer("decode", dataset)
        row("one bare decode", bare, 1, "", "", 1)
        for title, options in (("default", ()), ("`--one-pass`", ("--one-pass",))):
            cost = self.ofcal(dataset, *options)
            row(title, cost, *self.accuracy(dataset), f"{cost.seconds / bare.seconds:.2f}")

    def pooling(self) -> None:
        cells = self.rows // 500
        heading(f"{cells:,} cells", "Time", "Peak memory", "Shape error", "Pulls", "Ratios")
        for events in (30, 150):
            dataset = Dataset(cells * events, cells, spectrum="exponential")
            alone = self.ofcal(dataset, "--min-events", 10)
            row(f"{events} events each, `--min-events 10`", alone, *self.accuracy(dataset)[1:], "")
            pooled = self.ofcal(dataset, "--min-events", 10, "--pool")
            ratios = pooled.seconds / alone.seconds, pooled.megabytes / alone.megabytes
            row(
                "with `--pool`",
                pooled,
                *self.accuracy(dataset)[1:],
                "{:.2f}, {:.2f}".format(*ratios),
            )

    def accuracy(self, dataset: Dataset) -> tuple[int, str, str]:
        """Return the last run's passes, and the RMS of its shapes' errors and of their pulls."""
        result = self.scratch / "result"
        constants = pq.read_table(result / "constants.parquet", columns=["shape", "psi_error"])
        error = matrix(constants["shape"]) - dataset.right_shapes()
        pulls = error / matrix(constants["psi_error"])
        passes = json.loads((result / "manifest.json").read_text())["passes"]
        return passes, f"{np.mean(error**2) ** 0.5:.2e}", f"{np.nanmean(pulls**2) ** 0.5:.2f}"

    def decoder(self) -> None:
        dataset = Dataset(self.rows, pileup=0.05)
        heading("5% pile-up", "With the page decoder", "With Arrow alone", "Faster by")
        for title, options in (("default", ()), ("`--one-pass`", ("--one-pass",))):
            own = self.ofcal(dataset, *options).seconds
            with patch.dict(os.environ, OFCAL_FAST_PARQUET="0"):
                arrow = self.ofcal(dataset, *options).seconds
            row(title, f"{own:.2f} s", f"{arrow:.2f} s", f"{arrow / own - 1:.0%}")

    def detector(self) -> None:
        rows = 2 * self.rows
        heading(f"{rows:,} rows, default options", "Time", "Peak memory", "Times the first")
        few = self.ofcal(Dataset(rows))
        row("20,000 cells", few, "1")
        whole = Dataset(rows, LAR_CELLS, gains=3, pileup=0.05)
        for mode in ((), ("--one-pass",)):
            many = self.ofcal(whole, *mode, repeat=1)
            title = ", ".join([f"{LAR_CELLS:,} cells × 3 gains", "5% pile-up", *mode])
            row(title, many, f"{many.seconds / few.seconds:.2f}")

    def scaling(self) -> None:
        heading("Rows", "Time", "Peak memory", "Times the first: time, memory")
        small = self.ofcal(Dataset(self.rows // 5))
        row(f"{self.rows // 5:,}", small, "1, 1")
        large = self.ofcal(Dataset(2 * self.rows))
        ratios = f"{large.seconds / small.seconds:.1f}, {large.megabytes / small.megabytes:.2f}"
        row(f"{2 * self.rows:,}", large, ratios)

    def layouts(self) -> None:
        base = Dataset(self.rows // 2)
        cases = {
            "shuffled rows": base,
            "sorted by cell": replace(base, order="sorted"),
            "in readout order": replace(base, order="readout"),
            "5,000 small files": replace(base, group_rows=-(-base.rows // 5000), file_groups=1),
            "one row group": replace(base, group_rows=base.rows, file_groups=1),
        }
        for n in (7, 10, 32):  # As many samples in all.
            rows = base.rows * 5 // n
            cases[f"{n} samples, {rows:,} rows"] = replace(
                base, rows=rows, n_samples=n, file_groups=1
            )
        heading(f"{base.rows:,} rows, default options", "Time", "Peak memory", "One bare decode")
        for title, dataset in cases.items():
            self.warm_up(dataset.n_samples)
            row(title, self.ofcal(dataset), f"{self.peer('decode', dataset, 1).seconds:.2f} s")

    def startup(self) -> None:
        heading("Start-up", "Time", "Peak memory", "Ratio")
        pairs = {
            "`ofcal --help`": (self.cost(OFCAL, "--help", repeat=10), "numpy"),
            "a job of 10,000 rows": (self.ofcal(Dataset(10_000, 10), repeat=5), "apache_beam"),
        }
        for title, (cost, module) in pairs.items():
            base = self.cost(sys.executable, "-c", f"import {module}", repeat=10).seconds
            row(title, cost, f"{cost.seconds / base:.2f} × `import {module}` ({base:.2f} s)")


PARTS = (
    *("passes", "pileup", "peers", "options", "decoder"),
    *("detector", "pooling", "scaling", "layouts", "startup"),
)


def heading(*titles: str) -> None:
    print()
    row(*titles)
    print("|---" * len(titles) + "|")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; default: all"
    )
    parser.add_argument("--rows", type=int, default=100_000_000, help="the size of the main case")
    parser.add_argument("--repeat", type=int, default=3)
    parser.add_argument("--data", type=Path, default=PEERS.parents[1] / "build" / "bench")
    given = parser.parse_args()
    if set(given.parts) - set(PARTS) or given.rows < 5_000_000:
        parser.error("name only known parts, and 5 million rows or more")
    started = time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(given.rows, given.repeat, given.data, Path(scratch))
        bench.warm_up()
        for part in given.parts or PARTS:
            getattr(bench, part)()
    print(f"\nThat took {(time.monotonic() - started) / 60:.0f} min; the files are in {given.data}")


if __name__ == "__main__":
    main()
