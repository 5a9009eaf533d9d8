"""Feed ``ofcal watch`` a file a second, and measure its memory and how soon windows appear.

    python benchmarks/soak.py [--seconds 600] [--window 10] [--cells 100] [--events 100]
                              [--one-pass]

The delay of a window runs from its end by the clock to the moment at which its folder is seen.
"""

from __future__ import annotations

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ofcal.filtering.simulation import Detector, Scenario
from ofcal.schemas.results.files import list_column
from ofcal.schemas.results.watch_folder import read_window, window_names

OFCAL = [sys.executable, "-m", "ofcal.pipeline"]


def resident_megabytes(pid: int) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.findall(r"VmRSS:\s*(\d+)", status)[0]) / 1000


def stored_megabytes(folder: Path) -> float:
    total = 0
    for path in folder.iterdir():
        with suppress(FileNotFoundError):  # A commit has just removed it.
            total += path.stat().st_size
    return total / 1e6


def soak(
    folder: Path, seconds: int, window: int, cells: int, events: int, one_pass: bool
) -> dict[str, object]:
    rng = np.random.default_rng(0)
    detector, cell = Detector.make(cells, rng), np.tile(np.arange(cells), events)
    conditions = {
        "cell_id": np.arange(cells),
        "shape": list_column(detector.predicted_shape),
        "derivative": list_column(detector.predicted_derivative),
        "pedestal": detector.pedestal,
        "sigma": detector.sigma,
        "autocorrelation": list_column(np.tile(detector.autocorrelation, (cells, 1))),
    }
    pq.write_table(pa.table(conditions), folder / "conditions.parquet")
    (folder / "in").mkdir()
    output = str(folder / "out")
    command = f"watch in --conditions conditions.parquet -o out --state state --window {window}s"
    with (folder / "log").open("w") as log:
        words = [*OFCAL, *command.split(), "--allowed-lateness", "30s", *["--one-pass"] * one_pass]
        job = subprocess.Popen(words, cwd=folder, stdout=log, stderr=log)
    memory, state, appeared = [], [], {}

    def wait_until(moment: float) -> None:
        while True:
            for name in window_names(output):
                appeared.setdefault(name, time.time())
            if time.time() >= moment:
                return
            time.sleep(0.05)

    try:
        while "watching" not in (folder / "log").read_text() and job.poll() is None:
            time.sleep(0.1)
        start = time.time()
        for second in range(seconds):
            wait_until(start + second)
            samples = detector.events(cell, Scenario(pileup=0.02), rng).samples
            times = ((time.time() - rng.random(len(cell))) * 1e6).astype("datetime64[us]")
            table = pa.table({"cell_id": cell, "samples": list_column(samples), "timestamp": times})
            pq.write_table(table, folder / "in" / f"{second:06}.parquet")
            memory.append(resident_megabytes(job.pid))
            state.append(stored_megabytes(folder / "state"))
        wait_until(time.time() + window + 10)
    finally:
        job.terminate()
        status = job.wait()

    wait_until(0)
    windows = [read_window(output, name) for name in window_names(output)]
    ends = {w.name: datetime.fromisoformat(w.manifest["validity"]["end"]) for w in windows}
    delays = np.array([appeared[name] - end.timestamp() for name, end in ends.items()])
    later = np.array(memory[seconds // 5 :])
    return {
        "exit_status": status,
        "rows_written": seconds * len(cell),
        "rows_in_results": sum(w.manifest["counts"]["rows_read"] for w in windows),
        "windows": len(windows),
        "windows_with_drift": sum(
            bool((w.manifest["drift"] or {}).get("drifted")) for w in windows
        ),
        "delay_s": {
            "first": round(float(delays[0]), 2),
            "median": round(float(np.median(delays)), 2),
            "longest": round(float(delays.max()), 2),
        },
        "resident_mb_by_minute": [round(value) for value in memory[59::60]],
        "resident_mb_per_minute": round(60 * np.polyfit(np.arange(len(later)), later, 1)[0], 2),
        "largest_state_mb": round(max(state), 1),
        "load_average": round(os.getloadavg()[1], 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("seconds", 600), ("window", 10), ("cells", 100), ("events", 100)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--one-pass", action="store_true")
    with tempfile.TemporaryDirectory() as folder:
        found = soak(Path(folder), **vars(parser.parse_args()))
    print("| What | Result |\n|---|---|", *(f"| {k} | {v} |" for k, v in found.items()), sep="\n")
    sys.exit(found["exit_status"] != 0 or found["rows_in_results"] != found["rows_written"])


if __name__ == "__main__":
    main()
