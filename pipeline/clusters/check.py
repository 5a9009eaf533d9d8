"""Run a calibration on a two-worker cluster on this machine and compare it with a local one.

``python -m ofcal.pipeline.clusters.check flink|spark`` exits with 0 if the two agree.
"""

import argparse
import logging
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...schemas.errors import OfcalError
from ...schemas.results.files import CONSTANTS, HISTOGRAMS, read_manifest, read_table
from ...schemas.storage.publish import MANIFEST
from ..cli.logs import hush_beam

TOLERANCE = 1e-10
SIMULATION = ("--cells", "100", "--events", "25000", "--pileup", "0.02", "--noise-events", "0")


@dataclass
class Comparison:
    """How two results differ.

    Attributes
    ----------
    largest
        The largest difference of two floats: absolute below 1, relative above.
    differences
        What is not equal: floats beyond `TOLERANCE`, and anything else at all.
    """

    largest: float = 0.0
    differences: list[str] = field(default_factory=list)


def compare_results(first: str, second: str) -> Comparison:
    """Compare the constants, histograms and counts of two result folders."""
    found = Comparison()
    for name in (CONSTANTS, HISTOGRAMS):
        ours, theirs = read_table(first, name), read_table(second, name)
        if ours.schema != theirs.schema or len(ours) != len(theirs):
            found.differences.append(f"{name}: the columns or the number of cells")
            continue
        for column in ours.column_names:
            gap = _gap(ours[column].combine_chunks(), theirs[column].combine_chunks())
            found.largest = max(found.largest, gap)
            if gap > TOLERANCE:
                found.differences.append(f"{name}: {column}")
    if read_manifest(first)["counts"] != read_manifest(second)["counts"]:
        found.differences.append(f"{MANIFEST}: counts")
    return found


def ofcal(*arguments: str | Path) -> None:
    """Run an ofcal command as a user would."""
    command = [sys.executable, "-m", "ofcal.pipeline", *arguments]
    if status := subprocess.run(command, stdin=subprocess.DEVNULL, check=False).returncode:
        raise OfcalError(f"ofcal {arguments[0]} ended with status {status}")


def check(engine: str, folder: Path, master: str) -> Comparison:
    """Simulate into `folder`, calibrate locally and on the cluster at `master`, and compare."""
    data, local, remote = folder / "data", folder / "local", folder / engine
    ofcal("simulate", "-o", data, *SIMULATION)
    job = ("calibrate", data / "events", "--conditions", data / "conditions.parquet")
    _say("Calibrating locally")
    ofcal(*job, "-o", local)
    _say(f"Calibrating on {engine.title()} at {master}")
    started = time.monotonic()
    ofcal(*job, "-o", remote, "--runner", engine, "--master", master)
    _say(f"{read_manifest(str(remote))['passes']} passes took {time.monotonic() - started:.0f} s")
    return compare_results(str(local), str(remote))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the check on a new cluster, and return the exit status."""
    parser = argparse.ArgumentParser(description="Compare a cluster's result with the local one.")
    parser.add_argument("engine", choices=("flink", "spark"))
    engine = parser.parse_args(arguments).engine
    logging.basicConfig(format="%(message)s", force=True)
    hush_beam()
    from .standalone import standalone_cluster

    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    _say(f"Starting a standalone {engine.title()} cluster with two workers")
    try:
        with (
            tempfile.TemporaryDirectory(prefix="ofcal-check-") as folder,
            standalone_cluster(engine) as cluster,
        ):
            found = check(engine, Path(folder), cluster.address)
    except OfcalError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    if found.differences:
        _say(f"{engine.title()} DIFFERS from the local result in {'; '.join(found.differences)}")
        return 1
    _say(
        f"{engine.title()} agrees with the local result: counts and histograms are identical, and "
        f"the constants differ by at most {found.largest:.1e}"
    )
    return 0


def _gap(ours: pa.Array, theirs: pa.Array) -> float:
    """Return the largest difference of two columns, which is infinite unless they hold floats."""
    if not ours.is_null().equals(theirs.is_null()):
        return np.inf
    if isinstance(ours, pa.ListArray | pa.LargeListArray):
        if not ours.value_lengths().equals(theirs.value_lengths()):
            return np.inf
        return _gap(ours.flatten(), theirs.flatten())
    if isinstance(ours, pa.FixedSizeListArray):
        return _gap(ours.flatten(), theirs.flatten())
    if not pa.types.is_floating(ours.type):
        return 0.0 if ours.to_pylist() == theirs.to_pylist() else np.inf
    a, b = (column.drop_null().to_numpy() for column in (ours, theirs))
    finite = np.isfinite(a) & np.isfinite(b)
    if not np.array_equal(a[~finite], b[~finite], equal_nan=True):
        return np.inf
    return float(np.max(abs(a[finite] - b[finite]) / np.maximum(1, abs(a[finite])), initial=0))


def _say(text: str) -> None:
    print(f"== {text}", flush=True)


if __name__ == "__main__":
    sys.exit(main())
