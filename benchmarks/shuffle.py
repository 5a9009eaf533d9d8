"""Measure what one worker bundle shuffles, and how fast one core works through it.

For each number of events, this simulates a detector with pile-up and makes every pass of a
calibration as one bundle on one thread, decoding the files each time as a cluster's worker does.
The bytes are the bundle's output in Beam's encoding. With --flink the job also runs on a
two-worker Flink cluster, and the bytes are those that Flink counts between its tasks.
"""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import apache_beam as beam

from ofcal.filtering import Settings
from ofcal.filtering.simulation import Scenario
from ofcal.filtering.sums.cell_sums import CellSums
from ofcal.pipeline.clusters.flink_rest import rest
from ofcal.pipeline.clusters.standalone import standalone_cluster
from ofcal.pipeline.inputs import Inputs, fitted_to
from ofcal.pipeline.jobs.calibrate import calibrate
from ofcal.pipeline.jobs.simulate import Size, simulate
from ofcal.pipeline.running.passes import Execution
from ofcal.transforms.bundle.share import first_share
from ofcal.transforms.bundle.worker import Task, Worker
from ofcal.transforms.procedures.calibration import calibration
from ofcal.transforms.procedures.passes import Pass, drive


def one_bundle(inputs: Inputs, settings: Settings) -> None:
    """Print a line for each pass of a calibration."""
    conditions = inputs.read_conditions()
    work = inputs.plan(inputs.files(), conditions)
    coder = beam.coders.registry.get_coder(tuple[int, CellSums])

    def measure(step: Pass) -> CellSums:
        pieces = first_share(work.pieces, step.share)
        rows = sum(piece.rows for piece in pieces)
        Worker(Task(step), work.options).add(pieces[-1:])  # loads the compiled kernels
        worker, started = Worker(Task(step), work.options), time.process_time()
        worker.add(pieces)
        blocks = list(worker.blocks())
        size = sum(len(coder.encode(block)) for block in blocks)
        seconds = time.process_time() - started
        sums = CellSums.join([block for _, block in blocks])
        print(
            f"{rows:>12,} {step.role:>8} {len(sums):>8,} {size:>12,} "
            f"{size / max(len(sums), 1):>10,.0f} {rows / seconds / 1e6:>14.1f}",
            flush=True,
        )
        return sums

    drive(calibration(*fitted_to(conditions, settings, work)), measure)


def on_flink(inputs: Inputs, output: str) -> Iterator[int]:
    """Yield, for each pass, the bytes that Flink's summing tasks sent."""
    with standalone_cluster("flink") as cluster:
        calibrate(inputs, output, Settings(refine=0), Execution("flink", master=cluster.address))
        jobs = rest(cluster.address, "jobs/overview")["jobs"]
        for job in sorted(jobs, key=lambda job: job["start-time"]):
            tasks = rest(cluster.address, f"jobs/{job['jid']}")["vertices"]
            yield tasks[-1]["metrics"]["read-bytes"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=2000)
    parser.add_argument("--events", type=int, nargs="+", default=[200, 1000, 10_000])
    parser.add_argument("--one-pass", action="store_true")
    parser.add_argument("--flink", action="store_true", help="also count on a Flink cluster")
    given = parser.parse_args()
    print("        rows     pass    cells        bytes bytes/cell Mrows/CPU-second")
    for events in given.events:
        with tempfile.TemporaryDirectory() as folder:
            data = Path(folder, "data")
            size = Size(cells=given.cells, events=events, noise_events=0)
            simulate(str(data), size, Scenario(pileup=0.02))
            inputs = Inputs([str(data / "events")], [str(data / "conditions.parquet")])
            one_bundle(inputs, Settings(one_pass=given.one_pass))
            if given.flink:
                sent = [f"{count:,}" for count in on_flink(inputs, f"{folder}/result")]
                print(f"On Flink with --refine 0, bytes of both workers by pass: {'; '.join(sent)}")


if __name__ == "__main__":
    main()
