"""Run jobs on Flink and Spark across four test hosts, of which one or two differ from the rest.

``python -m ofcal.pipeline.clusters.hosts [ENGINE] [TRIAL ...]`` exits with 0 if every trial ends
in the local result, or within two minutes in an error that says where the fault lies.
"""

from __future__ import annotations

import argparse
import logging
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pyarrow.parquet as pq

from ...schemas import limits
from ...schemas.errors import OfcalError
from ...schemas.results.files import CONSTANTS
from ..cli.logs import hush_beam
from . import downloads, spark
from .check import compare_results, ofcal
from .jars import find_jars
from .namespaces import Network, check_requirements, hosts_file, isolated_network
from .processes import Server, find_java
from .standalone import Cluster, standalone_cluster

ENGINES = ("flink", "spark")
HOSTS = DRIVER, MASTER, FIRST, SECOND = ("driver", "master", "worker1", "worker2")
#: Seconds within which a job must give its error, and after which it counts as silent for ever.
ERROR_SECONDS, LONGEST_SECONDS = 120, 600
_SIMULATION = ("--cells", "20", "--events", "750", "--noise-events", "0")


class TrialError(OfcalError):
    """A job ended in a wrong result, in an unclear error, or not at all."""


@dataclass
class Site:
    """A cluster on the test hosts, their shared folder, and local results to compare with."""

    engine: str
    network: Network
    cluster: Cluster
    folder: Path

    def __post_init__(self) -> None:
        self.events, self.constants = self.folder / "events", self.folder / "local" / "result"
        self.output = Path(tempfile.mkdtemp(prefix="output-", dir=self.folder))
        self.calibrate = _calibration(self.folder)
        self.reconstruct = ("reconstruct", self.events, "--conditions", self.constants)

    @contextmanager
    def hidden(self, folder: Path, *names: str) -> Iterator[None]:
        """Let some hosts see an empty folder in place of this one, as when a mount is lost."""
        with self.network.replaced(folder, Path(tempfile.mkdtemp(dir=self.folder)), *names):
            yield

    def job(
        self,
        *words: str | Path,
        blames: Sequence[str | Path] = (),
        beam_args: Sequence[str] = (),
        meanwhile: Callable[[Server], None] = lambda _: None,
    ) -> str:
        """Run a command on the cluster and judge its end. An error must name what it `blames`."""
        result, started = self.output / words[0], time.monotonic()
        command = [
            *self.network.hosts[DRIVER].enter,
            sys.executable,
            "-m",
            "ofcal.pipeline",
            *words,
        ]
        command += ["-o", result, "--runner", self.engine, "--master", self.cluster.address]
        log = self.folder / f"{self.output.name}-{words[0]}.log"
        with Server("job", [*command, "--", *beam_args], log) as job:
            meanwhile(job)
            while job.process.poll() is None:
                if time.monotonic() - started > LONGEST_SECONDS:
                    raise TrialError(f"no end after {LONGEST_SECONDS} s. {job.last_words()}")
                time.sleep(0.2)
        took = time.monotonic() - started
        if job.process.returncode == 0:
            self._compare(str(words[0]), result)
            return f"{words[0]} gave the local result in {took:.0f} s"
        error = job.output().strip().rpartition("\n")[2]
        if not blames or not all(str(word) in error for word in blames):
            raise TrialError(f"status {job.process.returncode}. {job.last_words()}")
        if took > ERROR_SECONDS:
            raise TrialError(f"its error came only after {took:.0f} s: {error}")
        return f"{words[0]} ended after {took:.0f} s with\n      {error}"

    def _compare(self, command: str, result: Path) -> None:
        if command == "calibrate":
            differences = compare_results(str(self.constants), str(result)).differences
        else:
            ours, local = (pq.read_table(path) for path in (result, self.folder / "local" / "rows"))
            differences = [
                name for name in ("cell_id", "amplitude", "passed") if ours[name] != local[name]
            ]
        if differences:
            raise TrialError(f"status 0, but the result differs in {'; '.join(differences)}")


def alike(site: Site) -> str:
    """All hosts are alike."""
    return f"{site.job(*site.calibrate)}; {site.job(*site.reconstruct)}"


def older_constants(site: Site) -> str:
    """A worker has other constants under the same path."""
    with site.network.replaced(site.constants, site.folder / "local" / "older", SECOND):
        return site.job(*site.reconstruct, blames=(SECOND, "constants"))


def other_version(site: Site) -> str:
    """A worker has another ofcal of the same release number."""
    source = Path(limits.__file__)
    (other := site.output / source.name).write_text(f"{source.read_text()}# Changed.\n")
    with site.network.replaced(source, other, SECOND):
        return site.job(*site.calibrate, blames=(SECOND, "same ofcal"))


def lost_input(site: Site) -> str:
    """A worker has lost the input's mount, under --skip-bad-files."""
    with site.hidden(site.events, SECOND):
        return site.job(*site.calibrate, "--skip-bad-files", blames=(SECOND, site.events))


def lost_input_with_state(site: Site) -> str:
    """No worker sees the input, under --state and --skip-bad-files."""
    more = ("--skip-bad-files", "--state", site.output / "state")
    with site.hidden(site.events, FIRST, SECOND):
        return site.job(*site.calibrate, *more, blames=("on worker", site.events))


def conditions_on_driver(site: Site) -> str:
    """The conditions are only on the driver."""
    with site.hidden(site.constants, FIRST, SECOND):
        return site.job(*site.reconstruct, blames=("on worker", site.constants))


def unshared_output(site: Site) -> str:
    """The folder of the output is not shared."""
    with site.hidden(site.output, FIRST, SECOND):
        return site.job(*site.calibrate, blames=("on worker", site.output))


def unshared_state(site: Site) -> str:
    """The workers of watch do not see the folder of its state."""
    (state := site.output / "state").mkdir()
    watch = ("watch", *site.calibrate[1:], "--one-pass", "--state", state)
    with site.hidden(state, FIRST, SECOND):
        return site.job(*watch, blames=("on worker", state))


def unknown_driver(site: Site) -> str:
    """The workers cannot resolve the driver's name."""
    without = hosts_file(site.output / "hosts", HOSTS, without=DRIVER)
    with site.network.replaced(Path("/etc/hosts"), without, MASTER, FIRST, SECOND):
        return site.job(*site.calibrate)


def unreachable_driver(site: Site) -> str:
    """The workers are told an address of the driver at which they cannot reach it."""
    properties = ("spark.driver.host=nowhere", f"spark.driver.bindAddress={DRIVER}")
    options = [f"--job_server_jvm_properties=-D{setting}" for setting in properties]
    return site.job(*site.calibrate, beam_args=options, blames=("connect to this machine",))


def cut_link(site: Site) -> str:
    """A worker's link is cut during the first pass."""
    worker = site.cluster.workers[1]
    before = worker.output().count("to RUNNING")

    def cut(job: Server) -> None:
        job.wait_until(lambda: any(site.output.glob(".ofcal-work-*/*/pass-*/pass.npz")))
        if site.engine == "flink":  # Spark's executors are running by now.
            job.wait_until(lambda: worker.output().count("to RUNNING") > before)
        site.network.set_link(SECOND, up=False)

    try:
        return site.job(*site.calibrate, meanwhile=cut)
    finally:
        site.network.set_link(SECOND, up=True)


#: The trials in their order, with the engines that each is for. The last leaves a worker short.
TRIALS: dict[str, tuple[Callable[[Site], str], tuple[str, ...]]] = {
    trial.__name__.replace("_", "-"): (trial, engines)
    for trial, engines in (
        (alike, ENGINES),
        (older_constants, ENGINES),
        (other_version, ENGINES),
        (lost_input, ENGINES),
        (lost_input_with_state, ENGINES),
        (conditions_on_driver, ENGINES),
        (unshared_output, ENGINES),
        (unshared_state, ("flink",)),
        (unknown_driver, ("spark",)),
        (unreachable_driver, ("spark",)),
        (cut_link, ENGINES),
    )
}


def _calibration(folder: Path) -> tuple[str | Path, ...]:
    conditions = folder / "data" / "conditions.parquet"
    return ("calibrate", folder / "events", "--conditions", conditions, "--refine", "0")


def _prepare(folder: Path) -> None:
    """Simulate events in several files, so that every worker gets some, and work on them here."""
    ofcal("simulate", "-o", folder / "data", *_SIMULATION)
    events = pq.read_table(folder / "data" / "events")
    (folder / "events").mkdir()
    for number, start in enumerate(range(0, len(events), step := len(events) // 8)):
        pq.write_table(events.slice(start, step), folder / "events" / f"{number}.parquet")
    result, older = folder / "local" / "result", folder / "local" / "older"
    ofcal(*_calibration(folder), "-o", result)
    ofcal("reconstruct", folder / "events", "--conditions", result, "-o", folder / "local" / "rows")
    shutil.copytree(result, older)
    constants = pq.read_table(result / CONSTANTS)
    shifted = [constants["pedestal"].to_numpy() + 5]
    place = constants.column_names.index("pedestal")
    pq.write_table(constants.set_column(place, "pedestal", shifted), older / CONSTANTS)


def _fetch(engine: str, folder: Path) -> None:
    """Fill the cache from here, since the test hosts reach no network."""
    if engine == "flink":
        release = ".".join(downloads.FLINK_VERSION.split(".")[:2])
        find_jars(f"beam-runners-flink-{release}", None, folder)
    else:
        spark.runner_jars(None, folder)


def run_trials(engines: Sequence[str], names: Sequence[str], folder: Path) -> int:
    """Run some trials on some engines, and return how many failed."""
    _prepare(folder)
    passed = failed = 0
    with isolated_network(HOSTS, folder) as network:
        for engine in engines:
            if not (own := [n for n in TRIALS if n in names and engine in TRIALS[n][1]]):
                continue
            _fetch(engine, folder)
            servers = [network.hosts[name] for name in (MASTER, FIRST, SECOND)]
            with standalone_cluster(engine, hosts=servers) as cluster:
                for name in own:
                    trial = TRIALS[name][0]
                    print(f"== {engine} {name}: {trial.__doc__}", flush=True)
                    try:
                        print(f"   ok: {trial(Site(engine, network, cluster, folder))}", flush=True)
                        passed += 1
                    except OfcalError as error:
                        print(f"   FAILED: {error}", flush=True)
                        failed += 1
    print(f"hosts: {passed} passed, {failed} failed")
    return failed


def main(arguments: Sequence[str] | None = None) -> int:
    """Make the hosts, run the chosen trials, and return the exit status."""
    parser = argparse.ArgumentParser(
        prog="./run_local.sh hosts",
        description="Run jobs on Flink and Spark across test hosts that differ. Needs root.",
        epilog="\n".join(f"  {name:22} {trial.__doc__}" for name, (trial, _) in TRIALS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("words", nargs="*", metavar="flink|spark|TRIAL", help="default: all")
    words = parser.parse_args(arguments).words
    if unknown := set(words) - {*ENGINES, *TRIALS}:
        parser.error(f"{min(unknown)!r} is neither an engine nor one of: {', '.join(TRIALS)}")
    engines = [engine for engine in ENGINES if engine in words] or ENGINES
    names = [name for name in TRIALS if name in words] or list(TRIALS)
    if not any(engine in TRIALS[name][1] for name in names for engine in engines):
        parser.error(f"{names[0]} is not a trial of {engines[0]}")
    logging.basicConfig(format="%(message)s", force=True)
    hush_beam()
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        check_requirements()
        find_java()
        with tempfile.TemporaryDirectory(prefix="ofcal-hosts-") as folder:
            return 1 if run_trials(engines, names, Path(folder).resolve()) else 0
    except OfcalError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
