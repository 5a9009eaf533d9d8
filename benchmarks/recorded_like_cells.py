"""What many like cells cost without conditions: ``python benchmarks/recorded_like_cells.py``.

The same records of 60 samples are calibrated with ``--pool`` as 4 cells and as many.
"""

from __future__ import annotations

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

LENGTH, FEW_CELLS = 60, 4


def records(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    since = np.maximum(np.arange(LENGTH) - 24 - rng.uniform(-1, 1, (count, 1)), 0) / 4
    pulses = rng.uniform(100, 1500, (count, 1)) * since**3 * np.exp(3 - 3 * since)
    return np.rint(500 + pulses + rng.normal(0, 3, pulses.shape)).astype(np.uint16)


def timed(folder: Path, samples: np.ndarray, cells: int) -> tuple[float, float]:
    """Return the wall time and the CPU time of one calibration."""
    lists = pa.FixedSizeListArray.from_arrays(samples.ravel(), LENGTH)
    table = pa.table({"cell_id": np.arange(len(samples)) % cells, "samples": lists})
    pq.write_table(table, folder / "events.parquet", row_group_size=100_000)
    command = [sys.executable, "-m", "ofcal.pipeline", "calibrate", "events.parquet", "--pool"]
    start, before = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(
        [*command, "-o", "out", "--overwrite"], cwd=folder, check=True, capture_output=True
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    used = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    return time.perf_counter() - start, used


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=1_000_000)
    parser.add_argument("--cells", type=int, default=5000)
    options = parser.parse_args()
    samples = records(options.records)
    with tempfile.TemporaryDirectory() as name:
        timed(Path(name), samples[:4000], 40)  # Compiles the kernels.
        few, many = (timed(Path(name), samples, cells) for cells in (FEW_CELLS, options.cells))
    print("| Cells | Wall time | CPU time |\n|---|---|---|")
    for cells, (wall, used) in (FEW_CELLS, few), (options.cells, many):
        print(f"| {cells:,} | {wall:.1f} s | {used:.1f} s |")
    print(f"| Ratio | {many[0] / few[0]:.1f} | {many[1] / few[1]:.1f} |")


if __name__ == "__main__":
    main()
