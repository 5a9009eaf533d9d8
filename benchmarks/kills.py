"""Kill ``calibrate --state`` and ``watch`` at random moments, and check that nothing is lost.

    python benchmarks/kills.py [JOB...] [--kills 25] [--small-disk FOLDER]

The jobs are calibrate, watch, and one-pass for ``watch --one-pass``. Each gets that many kills,
and a new file before each. Half come at any time in the job, and half within 50 ms of its starting
to write a result. After each, whatever is visible must be whole. In the end every event must count
once.

With ``--small-disk``, an empty file system of a few megabytes, nothing is killed. Instead that
disk is filled, and the jobs get 4 kB more room on each try.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import multiprocessing
import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ofcal.filtering.simulation import Detector, Scenario
from ofcal.pipeline.cli import run
from ofcal.pipeline.jobs import watch
from ofcal.pipeline.streaming import watermarks
from ofcal.schemas.results.files import list_column, matrix
from ofcal.schemas.results.watch_folder import window_name

CELLS, EVENTS, EPOCH = 20, 120, 1_704_067_200

COMMANDS = {
    "calibrate": ("calibrate", "--refine=0"),
    "watch": ("watch", "--refine=0"),
    "one-pass": ("watch", "--one-pass"),
}

# Jobs are forked from this process, which has done the imports and loaded the kernels, and they
# poll without much of a pause. So the kills fall into the work.
JOBS, watch.POLL, watermarks.IDLE = multiprocessing.get_context("fork"), 0.02, 0.02


def job(words: list[str], log: Path) -> None:
    sys.stdout = sys.stderr = log.open("a", buffering=1)
    for standard in (1, 2):
        os.dup2(sys.stderr.fileno(), standard)
    sys.exit(run(words))


def rows_of(folder: Path, rows_by_file: Callable[[str], int]) -> int:
    """Check that a result is whole and covers exactly the files that it lists. Return its rows."""
    manifest = json.loads((folder / "manifest.json").read_text())
    constants = pq.read_table(folder / "constants.parquet")
    histograms = pq.read_table(folder / "q2_histograms.parquet")
    names = [Path(entry["path"]).name for entry in manifest["inputs"]["events"]]
    rows = manifest["counts"]["rows_read"]
    assert len(set(names)) == len(names) and rows == sum(map(rows_by_file, names)), folder
    assert constants["n_events"].to_pylist() == [rows // CELLS] * CELLS, folder
    for name in ("before", "after"):
        assert matrix(histograms[name]).sum(axis=1).tolist() == constants["n_selected"].to_pylist()
    return rows


class Trial:
    """One command, with its input under `home` and its state and output under `disk`."""

    def __init__(self, name: str, home: Path, disk: Path, rng: np.random.Generator) -> None:
        (self.command, mode), self.home, self.disk, self.rng = COMMANDS[name], home, disk, rng
        self._checked: dict[tuple[str, int], int] = {}
        self.out, self.log = disk / "out", home / "log"
        self.files: dict[str, Counter[str]] = {}
        self.detector = detector = Detector.make(CELLS, rng)
        (home / "in").mkdir(parents=True)
        self.log.touch()
        conditions = {
            "cell_id": np.arange(CELLS),
            "shape": list_column(detector.predicted_shape),
            "pedestal": detector.pedestal,
            "sigma": detector.sigma,
        }
        pq.write_table(pa.table(conditions), home / "conditions.parquet")
        self.common = [f"{home}/in", f"--conditions={home}/conditions.parquet", mode]

    def at_once(self) -> Path:
        """Calibrate all files in one run, in this process."""
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            status = run(["calibrate", *self.common, f"--output={self.home}/whole", "--overwrite"])
        assert status == 0
        return self.home / "whole"

    def add_file(self) -> None:
        """Write half of the events into a new minute, and half into that or an earlier one."""
        number, cell = len(self.files), np.tile(np.arange(CELLS), EVENTS)
        starts = EPOCH + 60 * np.array([number, self.rng.integers(number + 1)])
        table = {
            "cell_id": cell,
            "samples": list_column(self.detector.events(cell, Scenario(), self.rng).samples),
            "timestamp": starts.repeat(len(cell) // 2).astype("datetime64[s]"),
        }
        pq.write_table(pa.table(table), self.home / "in" / f"{number}.parquet")
        self.files[f"{number}.parquet"] = rows = Counter()
        for start in starts.tolist():
            rows[window_name(start, False)] += len(cell) // 2

    def start(self) -> BaseProcess:
        words = [self.command, *self.common, f"--output={self.out}", f"--state={self.disk}/state"]
        if self.command == "watch":
            words += ["--window=1m", "--allowed-lateness=1d"]
        process = JOBS.Process(target=job, args=(words, self.log), daemon=True)
        process.start()
        return process

    def visible_rows(self) -> int:
        if self.command == "calibrate":
            return rows_of(self.out, lambda f: self.files[f].total()) if self.out.exists() else 0
        if (latest := self.out / "latest.json").exists():
            assert (self.out / json.loads(latest.read_text())["window"]).is_dir()
        return sum(map(self._rows_of_window, self.out.glob("2024*")))

    def _rows_of_window(self, folder: Path) -> int:
        """Check each revision once: no file of a published one is written again."""
        revision = folder.name, max(path.stat().st_mtime_ns for path in (folder, *folder.iterdir()))
        if revision not in self._checked:
            self._checked[revision] = rows_of(folder, lambda name: self.files[name][folder.name])
        return self._checked[revision]

    def written_rows(self) -> int:
        return len(self.files) * CELLS * EVENTS

    def work_folders(self) -> set[str]:
        home = self.disk if self.command == "calibrate" else self.out
        return {path.name for path in home.glob(".ofcal-work-*")}

    def run_to_end(self) -> int:
        """Run until all is published, or the job ends. Return its exit status."""
        logged = len(self.log.read_text())
        process, deadline = self.start(), time.monotonic() + 300
        while process.is_alive() and self.command == "watch":
            assert time.monotonic() < deadline, self.log.read_text()
            counts = [json.loads(p.read_text())["counts"] for p in self.out.glob("2024*/*.json")]
            ready = "watching" in self.log.read_text()[logged:]
            if ready and sum(count["rows_read"] for count in counts) >= self.written_rows():
                process.terminate()
                process.join()
            time.sleep(0.03)
        process.join()
        assert process.exitcode is not None
        return process.exitcode

    def verdict(self) -> dict[str, float]:
        """Check the end result against what was written."""
        rows = {"rows_written": self.written_rows(), "rows_counted": self.visible_rows()}
        assert rows["rows_written"] == rows["rows_counted"], rows
        assert "Traceback" not in self.log.read_text(), self.log.read_text()
        if self.command == "watch":
            return {**rows, "windows": len(list(self.out.glob("2024*")))}
        folders = (self.out, self.at_once())
        ours, whole = (matrix(pq.read_table(f / "constants.parquet")["shape"]) for f in folders)
        difference = float(abs(ours - whole).max())
        assert difference < 1e-10
        return {**rows, "difference_from_one_run": difference}


def with_kills(trial: Trial, kills: int) -> dict[str, float]:
    for _ in range(2):
        trial.add_file()
        trial.at_once()  # Loads the kernels, or compiles them.
        began = time.monotonic()
        assert trial.run_to_end() == 0, trial.log.read_text()
        duration = time.monotonic() - began
    done = 0
    while done < kills:
        trial.add_file()
        known, process = trial.work_folders(), trial.start()
        if done % 2:
            for _ in range(1 if trial.command == "calibrate" else trial.rng.integers(1, 6)):
                while process.is_alive() and trial.work_folders() <= known:
                    time.sleep(0.001)
                known |= trial.work_folders()
        time.sleep(trial.rng.uniform(0, 0.05 if done % 2 else duration))
        process.kill()
        process.join()
        assert process.exitcode in (0, -9), trial.log.read_text()
        done += process.exitcode == -9
        trial.visible_rows()
    assert trial.run_to_end() == 0, trial.log.read_text()
    return {"kills": done, **trial.verdict()}


def with_full_disk(trial: Trial) -> dict[str, float]:
    trial.add_file()
    assert trial.run_to_end() == 0, trial.log.read_text()
    trial.add_file()
    ballast, failures = trial.disk / "ballast", 0
    ballast.write_bytes(bytes(shutil.disk_usage(trial.disk).free))
    while status := trial.run_to_end():
        assert status == 1 and "No space left" in trial.log.read_text().splitlines()[-1]
        trial.visible_rows()
        os.truncate(ballast, ballast.stat().st_size - 4096)
        failures += 1
        assert failures < 100, "the failed jobs use up the room that is freed"
    return {"failed_for_lack_of_space": failures, **trial.verdict()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", default=list(COMMANDS))
    parser.add_argument("--kills", type=int, default=25)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--small-disk", type=Path)
    given = parser.parse_args()
    rng = np.random.default_rng(given.seed)
    print("| Job | Result |\n|---|---|", flush=True)
    for name in given.jobs:
        with (
            tempfile.TemporaryDirectory() as home,
            tempfile.TemporaryDirectory(dir=given.small_disk) as disk,
        ):
            trial = Trial(name, Path(home), Path(disk), rng)
            found = with_full_disk(trial) if given.small_disk else with_kills(trial, given.kills)
        figures = "; ".join(
            f"{what.replace('_', ' ')} {n:{',' if isinstance(n, int) else '.0e'}}"
            for what, n in found.items()
        )
        print(f"| `{' '.join(COMMANDS[name])}` | {figures} |", flush=True)


if __name__ == "__main__":
    main()
