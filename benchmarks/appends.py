"""A writer appends, renames and rotates at random while a job is killed. Each record counts once.

    python benchmarks/appends.py [--formats NAME,...] [--jobs NAME,...] [--kills 100]

The writer works while the job runs, and its writes end anywhere within a record. It rotates in both
usual ways: by renaming the file, and by copying and then emptying it. In the end the job's sums are
compared with those of one batch run over the final files: for ``watch``, the counts and the Q²
histograms of all windows together, and for ``calibrate --state`` the shapes as well.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import shutil
import struct
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.process import BaseProcess
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from kills import JOBS, job

from ofcal.filtering.simulation import Detector, Scenario
from ofcal.pipeline.cli import run
from ofcal.pipeline.streaming import folder_feed
from ofcal.schemas.results.files import list_column, matrix

CELL, SAMPLES = 3, 16
COMMANDS = {
    "calibrate": ("calibrate", "--skip-bad-files"),
    "watch": ("watch", "--window=1s", "--allowed-lateness=1d"),
    "one-pass": ("watch", "--window=1s", "--allowed-lateness=1d", "--one-pass"),
}
folder_feed.SETTLE = 0.02


@dataclass(frozen=True)
class Format:
    """What a file begins with, and a record given its number and samples."""

    header: bytes
    record: Callable[[int, list[int]], bytes]
    options: tuple[str, ...] = ()


def _binary(samples: list[int]) -> bytes:
    return struct.pack(f"<{SAMPLES}H", *samples)


def _lines(*values: object) -> bytes:
    return "".join(f"{value}\n" for value in values).encode()


def _wavedump_text(number: int, samples: list[int]) -> bytes:
    head = [f"Record Length: {SAMPLES}", "BoardID: 31", f"Channel: {CELL}"]
    head += [f"Event Number: {number}", "Pattern: 0x0000", f"Trigger Time Stamp: {5000 * number}"]
    return _lines(*head, "DC offset (DAC): 0x1999", *samples)


_BARE = (f"--column=wavedump={SAMPLES}",)
_LJH = ("#LJH Memorial File Format", "Save File Format Version: 2.2.1", f"Total Samples: {SAMPLES}")
FORMATS = {
    "wavedump": Format(
        b"",
        lambda n, s: struct.pack("<6I", 24 + 2 * SAMPLES, 31, 0, CELL, n, 5000 * n) + _binary(s),
    ),
    "wavedump-bare": Format(b"", lambda _, s: _binary(s), _BARE),
    "wavedump-text": Format(b"", _wavedump_text),
    "wavedump-bare-text": Format(b"", lambda _, s: _lines(*s), _BARE),
    "compass": Format(
        struct.pack("<H", 0xCAE8),
        lambda n, s: struct.pack("<HHQIBI", 0, CELL, 10**6 * n, 0, 1, SAMPLES) + _binary(s),
    ),
    "ljh": Format(
        _lines(*_LJH, "#End of Header"),
        lambda n, s: struct.pack("<qq", n, 1_704_067_200_000_000 + 500 * n) + _binary(s),
    ),
    "csv": Format(
        _lines(",".join(["cell_id", *(f"sample_{i}" for i in range(SAMPLES))])),
        lambda _, s: _lines(",".join(map(str, [CELL, *s]))),
    ),
}


class Writer:
    """A DAQ that writes one channel into `folder`, and an operator who tidies up after it."""

    def __init__(self, folder: Path, form: Format, rng: np.random.Generator) -> None:
        self.folder, self.form, self.rng = folder, form, rng
        self.detector = Detector.make(CELL + 1, rng, SAMPLES)
        self.records = self.names = self.rotations = 0
        folder.mkdir()
        self.path, self._buffer = folder / f"live_ch{CELL}.dat", b""
        self._begin_file()

    def act(self) -> None:
        choice = self.rng.random()
        if choice < 0.8:
            self._make(self.rng.integers(1, 30))
            self.write(self.rng.integers(len(self._buffer) + 1))
        elif choice < 0.9:  # Any file may be renamed, the one being written included.
            old = self.rng.choice(sorted(self.folder.iterdir()))
            new = old.rename(self._new_name())
            self.path = new if old == self.path else self.path
        else:
            self.write()
            if choice < 0.95:
                self.path.rename(self._new_name())
            else:
                shutil.copy(self.path, self._new_name())
            self.rotations += 1
            self._begin_file()

    def write(self, size: int | None = None) -> None:
        """Append some of the buffer, or all."""
        size = len(self._buffer) if size is None else size
        with self.path.open("ab") as file:
            file.write(self._buffer[:size])
        self._buffer = self._buffer[size:]

    def _begin_file(self) -> None:
        self.path.write_bytes(b"")
        self._buffer = self.form.header
        self._make(4)

    def _make(self, count: int) -> None:
        for samples in self.detector.events(np.full(count, CELL), Scenario(), self.rng).samples:
            self._buffer += self.form.record(self.records, samples.tolist())
            self.records += 1

    def _new_name(self) -> Path:
        self.names += 1
        return self.folder / f"run{self.names}_ch{CELL}.dat"


class Trial:
    def __init__(self, home: Path, form: Format, name: str, rng: np.random.Generator) -> None:
        self.home, self.out, self.log = home, home / "out", home / "log"
        self.writer, (self.command, *self.own) = Writer(home / "in", form, rng), COMMANDS[name]
        detector = self.writer.detector
        conditions = {"cell_id": [CELL], "shape": list_column(detector.predicted_shape[CELL:])}
        conditions |= {"pedestal": detector.pedestal[CELL:], "sigma": detector.sigma[CELL:]}
        pq.write_table(pa.table(conditions), home / "conditions.parquet")
        self.common = [f"{home}/in", f"--conditions={home}/conditions.parquet", "--refine=0"]
        self.common += ["--min-events=2", *form.options]

    def start(self) -> BaseProcess:
        words = [self.command, *self.common, *self.own]
        words += [f"--output={self.out}", f"--state={self.home}/state"]
        process = JOBS.Process(target=job, args=(words, self.log), daemon=True)
        process.start()
        return process

    def results(self) -> list[Path]:
        return [self.out] if self.command == "calibrate" else sorted(self.out.glob("2*Z"))

    def counted(self) -> object:
        """Return the positions that the state has committed."""
        record = self.home / "state" / "state.json"
        return json.loads(record.read_text())["files"]["recent"] if record.exists() else []

    def rows(self) -> int:
        manifests = (json.loads((f / "manifest.json").read_text()) for f in self.results())
        return sum(manifest["counts"]["rows_read"] for manifest in manifests)

    def run_to_end(self) -> None:
        """Let the writer finish, and the job catch up."""
        self.writer.write()
        process, deadline = self.start(), time.monotonic() + 120
        while process.is_alive() and self.command == "watch":
            assert time.monotonic() < deadline, f"{self.rows()} rows\n{self.log.read_text()}"
            time.sleep(0.1)
            if self.rows() >= self.writer.records:
                time.sleep(1.2)  # Whatever is counted twice would be in the next window.
                process.terminate()
                process.join()
        process.join()
        assert process.exitcode == 0, self.log.read_text()

    def at_once(self) -> Path:
        more = [word for word in self.own if word == "--one-pass"]
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            status = run(
                ["calibrate", *self.common, f"--output={self.home}/whole", "--overwrite", *more]
            )
        assert status == 0
        return self.home / "whole"

    def check(self) -> None:
        def column(folder: Path, file: str, name: str) -> np.ndarray:
            return matrix(pq.read_table(folder / f"{file}.parquet")[name])

        whole, log = self.at_once(), self.log.read_text()
        assert self.rows() == self.writer.records and "Traceback" not in log, log
        total = sum(column(folder, "q2_histograms", "before") for folder in self.results())
        assert np.array_equal(total, column(whole, "q2_histograms", "before"))
        if self.command == "calibrate":
            shapes = [column(folder, "constants", "shape") for folder in (self.out, whole)]
            assert abs(shapes[0] - shapes[1]).max() < 1e-10


def with_kills(trial: Trial, kills: int, rng: np.random.Generator) -> None:
    trial.writer.write()
    trial.at_once()  # Loads the kernels, or compiles them.
    done, life = 0, 0.5
    while done < kills:
        trial.writer.act()
        before, process, actions = trial.counted(), trial.start(), rng.integers(1, 5)
        for pause in rng.uniform(0, 2 * life / actions, actions):
            process.join(pause)
            trial.writer.act()
        process.kill()
        process.join()
        # Status 2 is of a run that met a rename in each of its attempts.
        assert process.exitcode in (0, 2, 3, -9), trial.log.read_text()
        done += process.exitcode == -9
        # On any machine, about half of the jobs then get as far as a commit.
        life *= 0.7 if process.exitcode != -9 or trial.counted() != before else 1.4
    trial.run_to_end()
    trial.check()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--formats", default=",".join(FORMATS))
    parser.add_argument("--jobs", default=",".join(COMMANDS))
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    rng = np.random.default_rng(given.seed)
    print("| Format | Job | Kills | Commits | Rotations | Written | Counted |")
    print("|---|---|---:|---:|---:|---:|---:|", flush=True)
    for form in given.formats.split(","):
        for name in given.jobs.split(","):
            with tempfile.TemporaryDirectory() as home:
                trial = Trial(Path(home), FORMATS[form], name, rng)
                with_kills(trial, given.kills, rng)
                commits = json.loads(Path(home, "state", "state.json").read_text())["generation"]
                row = (
                    given.kills,
                    commits,
                    trial.writer.rotations,
                    trial.writer.records,
                    trial.rows(),
                )
            print(f"| {form} | {name} | {' | '.join(f'{n:,}' for n in row)} |", flush=True)


if __name__ == "__main__":
    main()
