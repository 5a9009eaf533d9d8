"""A nightly job that nobody watches, on a detector in which things go wrong.

    python benchmarks/unattended.py [--runs N] [--cells N] [--kills N] [--state] [-- OPTIONS]

Each run is calibrated with ``--publish``, by a job that may be killed and is then started again.
In the end all runs are reconstructed from the store, and held against the simulation's truth. The
exit status is 0 if 99% of the good pulses of live cells pass in every run but that of the step,
every change was listed, and no cell was listed that had not changed.

The jobs run one after another in one process, so that only a kill costs a new start.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import json
import multiprocessing
import sys
import tempfile
import time
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ofcal.pipeline import cli

TIMES = np.arange(7) * 25.0 - 20
NOISE, PEDESTAL, WIDTH = 3.0, 1000.0, 51.5
#: For each cell in a run: pulses, and the random triggers that are interleaved with them.
PULSES, RANDOM_TRIGGERS = 500, 250
#: The share of a run that an aborted one has, and the share of the pulses that have a second.
ABORTED, PILED_UP = 0.06, 0.02
#: The cells to which something happens.
DIES, SMALL_STEP, LARGE_STEP, CREEP, SHIFT = np.split(np.arange(29), [1, 5, 9, 13])


def pulse(times: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    x = np.maximum(times, 0) / width
    return x**3 * np.exp(3 * (1 - x))


def lists(rows: np.ndarray) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])


@dataclass(frozen=True)
class Story:
    """What happens in which run. The step comes halfway through its run."""

    widths: np.ndarray
    dead: range
    step: int
    shift: int
    aborted: set[int]

    @classmethod
    def of(cls, runs: int, cells: int, rng: np.random.Generator) -> Story:
        step, shift = runs // 2, 3 * runs // 4
        # No method could follow a change that only an aborted run has seen.
        whole = {1, step, step + 1, shift}
        others = [run for run in range(1, runs + 1) if run not in whole]
        aborted = set(rng.choice(others, max(runs // 12, 1), replace=False).tolist())
        widths = WIDTH * rng.normal(1, 0.01, cells)
        return cls(widths, range(runs // 5 + 1, runs // 3 + 2), step, shift, aborted)

    def changed_by(self, run: int) -> set[int]:
        steps = [*SMALL_STEP, *LARGE_STEP] if run >= self.step else []
        return {*CREEP, *steps, *(SHIFT if run >= self.shift else ())}

    def events(self, run: int, rng: np.random.Generator) -> pa.Table:
        share = ABORTED if run in self.aborted else 1
        triggers = rng.permutation(PULSES + RANDOM_TRIGGERS) < PULSES
        triggers = triggers[: round(share * len(triggers))]
        cells = len(self.widths)
        cell, physics = np.tile(np.arange(cells), len(triggers)), np.repeat(triggers, cells)
        before = self.widths.copy()
        before[CREEP] *= 1 + 0.0005 * run
        after = before.copy()
        after[SMALL_STEP] *= 1.01
        after[LARGE_STEP] *= 1.08
        stepped = run + np.linspace(0, 0.999, len(cell)) >= self.step + 0.5
        shapes = pulse(TIMES, np.append(before, after)[:, None])[cell + cells * stepped]

        lit = physics & ~(np.isin(cell, DIES) & (run in self.dead))
        second = lit & (rng.random(len(cell)) < PILED_UP)
        samples = rng.normal(PEDESTAL, NOISE, shapes.shape)
        samples += (lit * rng.uniform(200, 2000, len(cell)))[:, None] * shapes
        samples[second] += rng.uniform(100, 500, (second.sum(), 1)) * pulse(TIMES - 50, WIDTH)
        samples[np.isin(cell, SHIFT)] += 6 * (run >= self.shift)
        columns = {"cell_id": cell, "run": np.full(len(cell), run), "physics": physics}
        samples = lists(samples.round().astype(np.int16))
        return pa.table(columns | {"good": lit & ~second, "samples": samples})


def serve(pipe: Connection) -> None:
    """Run command lines, and send back the exit status and the output of each."""
    while words := pipe.recv():
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            status = cli.run(words)
        pipe.send((status, printed.getvalue()))


class Jobs:
    """The process that runs the commands."""

    def __init__(self) -> None:
        self.context, self.process = multiprocessing.get_context("forkserver"), None
        self.context.set_forkserver_preload(["ofcal.pipeline.jobs.calibrate"])

    def run(self, words: list[str], kill_after: float | None = None) -> str | None:
        """Return what a command printed, or None if it was killed."""
        if self.process is None:
            self.pipe, theirs = self.context.Pipe()
            self.process = self.context.Process(target=serve, args=(theirs,), daemon=True)
            self.process.start()
            theirs.close()
        self.pipe.send(words)
        if not self.pipe.poll(kill_after):
            self.process.kill()
            self.process.join()
            self.process = None
            return None
        status, printed = self.pipe.recv()
        if status not in (0, 3):
            sys.exit(f"ofcal {' '.join(words)} ended with {status}:\n{printed}")
        return printed

    def close(self) -> None:
        if self.process is not None and self.process.is_alive():
            self.pipe.send([])
            self.process.join()


def write_conditions(cells: int) -> None:
    slope = (pulse(TIMES + 1e-3, 50) - pulse(TIMES - 1e-3, 50)) / 2e-3
    columns = {
        "cell_id": np.arange(cells),
        "shape": lists(np.tile(pulse(TIMES, 50), (cells, 1))),
        "derivative": lists(np.tile(slope, (cells, 1))),
        "pedestal": np.full(cells, PEDESTAL),
        "sigma": np.full(cells, np.sqrt(NOISE**2 + 1 / 12)),
    }
    pq.write_table(pa.table(columns), "conditions.parquet")


def run_nights(story: Story, jobs: Jobs, options: argparse.Namespace) -> int:
    """Calibrate and publish each run. Return how many jobs were killed."""
    rng, killed, seconds = np.random.default_rng(options.seed + 1), 0, []
    doomed = rng.choice(np.arange(4, options.runs + 1), options.kills).tolist()
    for run in range(1, options.runs + 1):
        pq.write_table(story.events(run, rng), f"events/{run:04}.parquet")
        source = ["events", "--state", "state"] if options.state else [f"events/{run:04}.parquet"]
        words = ["calibrate", *source, "--conditions", "conditions.parquet", "-o", "latest"]
        words += ["--select", "physics", "--noise-select", "not physics"]
        words += ["--overwrite", "--publish", "k.db", *options.more]
        while run in doomed:
            doomed.remove(run)
            if jobs.run(words, rng.uniform(0, min(seconds))) is None:
                killed += 1
            elif run < options.runs:  # The job was quicker than its kill.
                doomed.append(run + 1)
        start = time.perf_counter()
        jobs.run(words)
        if run not in story.aborted and (took := time.perf_counter() - start) > 0.1:
            seconds.append(took)
    return killed


def passing(run: int, jobs: Jobs) -> np.ndarray:
    """Return, for each cell, how many good pulses the run has and how many of them pass."""
    events = f"events/{run:04}.parquet"
    jobs.run(["reconstruct", events, "--conditions", "k.db", "-o", "out", "--overwrite"])
    truth = pq.read_table(events, columns=["cell_id", "good"])
    cell, good = truth["cell_id"].to_numpy(), truth["good"].to_numpy()
    passed = pq.read_table("out", columns=["passed"])["passed"].to_numpy()
    return np.array([np.bincount(cell, good), np.bincount(cell, good & passed)])


def judge(story: Story, jobs: Jobs, runs: int) -> bool:
    counts = np.array([passing(run, jobs) for run in range(1, runs + 1) if run != story.step])
    shares = counts[:, 1].sum(axis=1) / counts[:, 0].sum(axis=1)
    print(f"Good pulses that pass: {shares.min():.2%} in the worst run, {shares.mean():.2%} mean.")
    groups = {"dies": DIES, "1% step": SMALL_STEP, "8% step": LARGE_STEP}
    groups |= {"creep": CREEP, "pedestal": SHIFT}
    history = json.loads(jobs.run(["history", "k.db", "--json"]))
    listed = [
        (entry["from_run"], cell["cell_id"])
        for entry in history
        for cell in (entry["drift"] or {}).get("cells", ())
    ]
    for name, cells in groups.items():  # So few cells could fail unseen among all the others.
        good, passed = counts[:, :, cells].sum(axis=2).T
        when = sorted({run for run, cell in listed if cell in cells})
        print(
            f"  {name}: {passed.sum() / good.sum():.2%} pass, "
            f"{(passed[good > 0] / good[good > 0]).min():.2%} in the worst run; "
            f"listed in {len(when)} runs {when[:8]}"
        )
    held = [
        (entry["from_run"], cell["cell_id"])
        for entry in history
        for cell in entry["gate"]["cells"]
        if entry["from_run"] not in story.aborted
        if not (cell["cell_id"] in DIES and entry["from_run"] in story.dead)
    ]
    wrong = [(run, cell) for run, cell in listed + held if cell not in story.changed_by(run)]
    missed = {*SMALL_STEP, *LARGE_STEP, *CREEP} - {cell for _, cell in listed}
    absent = set(range(1, runs + 1)) - {entry["from_run"] for entry in history}
    print(f"Unchanged cells that were listed or held back: {len(wrong)} {wrong[:8]}")
    print(f"Changed pulses that were never listed: {len(missed)} {sorted(map(int, missed))}")
    print(f"Versions: {len(history)}. Runs without one: {len(absent)}.")
    return shares.min() >= 0.99 and not (wrong or missed or absent)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--cells", type=int, default=1000, help="At least 30.")
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--state", action="store_true", help="Add each run to stored sums.")
    parser.add_argument("more", nargs="*", help="Further options of calibrate, after --.")
    options = parser.parse_args()
    story = Story.of(options.runs, options.cells, np.random.default_rng(options.seed))
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        contextlib.closing(Jobs()) as jobs,
    ):
        Path("events").mkdir()
        write_conditions(options.cells)
        killed = run_nights(story, jobs, options)
        print(
            f"{options.runs} runs of {options.cells:,} cells; {len(story.aborted)} aborted; "
            f"{killed} jobs killed. A cell is dead in runs {story.dead[0]} to {story.dead[-1]}, "
            f"the step is in run {story.step}, and the pedestal moves in run {story.shift}."
        )
        sys.exit(0 if judge(story, jobs, options.runs) else 1)


if __name__ == "__main__":
    main()
