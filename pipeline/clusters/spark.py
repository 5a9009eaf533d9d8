"""What is particular to Spark: its installation, its properties and what its driver logs."""

import ipaddress
import logging
import os
import re
import socket
import time
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from ...filtering.sums.blocks import usable_cores
from ...schemas.errors import InputError, OfcalError
from . import downloads
from .jars import Jars, find_jars
from .job_service import LOG, Launch, Supervisor, host_and_port
from .processes import LOOPBACK

# Spark has its own release of these, and two releases on one class path do not work together.
_PROVIDED = ("slf4j", "log4j", "jackson", "scala", "jcl-", "jul-", "kryo", "chill", "avro-")
# Spark itself uses private copies of these, and the job server needs newer ones.
_TOO_OLD = ("guava-", "gson-", "protobuf-java-")
#: Seconds for which a job may be without executors once it has been granted some.
EXECUTOR_SECONDS = 75
#: Seconds until the first warning that none is granted, and between the later ones.
_FIRST_REMINDER, _REMINDER = 30, 300
_LOG = logging.getLogger(__name__)


class SparkSupervisor(Supervisor):
    """Follows the driver's log. Spark waits for ever for executors that cannot reach the driver."""

    def __init__(self, log: Path) -> None:
        self._log, self._read = log, 0
        self._granted, self._alive = False, set[str]()
        self._since: float | None = None
        self._patience = _FIRST_REMINDER

    def check(self) -> None:
        self.look(time.monotonic())

    def look(self, now: float) -> None:
        was_granted = self._granted
        self._follow_log()
        if self._alive or self._since is None or self._granted != was_granted:
            self._since = now
        elif self._granted and now - self._since > EXECUTOR_SECONDS:
            raise OfcalError(
                f"no Spark executor has been in touch with the driver for {EXECUTOR_SECONDS} s. "
                "Check that the workers run and can connect to this machine. To tell them another "
                "address, add `-- --job_server_jvm_properties=-Dspark.driver.host=ADDRESS`."
            )
        elif not self._granted and now - self._since > self._patience:
            self._patience += _REMINDER
            _LOG.warning("Spark has granted no executor yet. Has it workers with free cores?")

    def _follow_log(self) -> None:
        with self._log.open("rb") as log:
            log.seek(self._read)
            lines = log.read().rpartition(b"\n")[0]
        self._read += len(lines)
        text = lines.decode(errors="replace")
        self._granted |= bool(granted_cores(text))
        self._alive |= set(re.findall(r"Registered executor .* with ID (\d+)", text))
        self._alive -= set(re.findall(r"(?:Lost executor|Executor lost:) (\d+)", text))


def launch(
    master: str | None, workers: int | None, given: Namespace, streaming: bool, folder: Path
) -> Launch:
    """Check the cluster at `master`, or plan an embedded one, and describe the job server.

    `given` holds the user's Beam options, and `folder` takes Spark's temporary files.
    """
    if given.parallelism > 0:
        workers = given.parallelism
    properties: dict[str, object] = {
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        # Keeps the executors from one pass to the next.
        "beam.spark.test.reuseSparkContext": "true",
    }
    if master is None or master.startswith("local[") or master == "local":
        workers = workers or usable_cores()
        url, own_address, embedded = master or f"local[{workers}]", LOOPBACK, True
    else:
        url, own_address, embedded = *_reach(master), False
    local = ipaddress.ip_address(own_address).is_loopback
    if workers:
        properties |= {"spark.default.parallelism": workers, "spark.cores.max": workers}
    if local:
        properties |= {"spark.driver.host": LOOPBACK, "spark.driver.bindAddress": LOOPBACK}
    elif not {"SPARK_LOCAL_IP", "SPARK_LOCAL_HOSTNAME"} & set(os.environ):
        # Spark would give the executors this machine's name, which they may not be able to resolve.
        properties["spark.driver.host"] = f"[{own_address}]" if ":" in own_address else own_address
    installed = [jar for jar in installed_jars() if not jar.name.startswith(_TOO_OLD)]
    jars = runner_jars(given.spark_job_server_jar, folder)
    return Launch(
        main_class="org.apache.beam.runners.spark.SparkJobServerDriver",
        jars=[*installed, *jars.class_path],
        jvm_options=[f"-D{key}={value}" for key, value in properties.items()],
        arguments=[f"--spark-master-url={url}"],
        staged_jars=jars.staged,
        pipeline_options=["--job_name=ofcal", f"--sdk_worker_parallelism={workers or 1}"],
        parallelism=workers if embedded else None,
        environment={"SPARK_LOCAL_IP": LOOPBACK} if local else {},
        supervisor=Supervisor() if embedded else SparkSupervisor(folder / LOG),
    )


def runner_jars(own_jar: str | None, folder: Path) -> Jars:
    return find_jars("beam-runners-spark-3", own_jar, folder, _PROVIDED)


def installed_jars() -> list[Path]:
    """Return Spark's own jars, after checking that Beam's runner can use their release."""
    home = downloads.spark_home()
    core = next((home / "jars").glob("spark-core_*.jar"), None)
    if core is None:
        raise OfcalError(f"{home} has no jars/spark-core_*.jar. Correct or unset SPARK_HOME.")
    scala, _, release = core.stem.removeprefix("spark-core_").partition("-")
    if scala != "2.12" or not release.startswith("3."):
        raise OfcalError(
            f"{home} is Spark {release} with Scala {scala}, but Beam's runner needs Spark 3 with "
            f"Scala 2.12. Point SPARK_HOME to such a release; ofcal is tested on "
            f"{downloads.SPARK_VERSION}."
        )
    return sorted((home / "jars").glob("*.jar"))


def granted_cores(log: str) -> list[int]:
    """Return the cores of each executor that the master has granted, from the driver's log."""
    return [int(cores) for cores in re.findall(r"Granted executor ID .* with (\d+) core", log)]


def _reach(master: str) -> tuple[str, str]:
    """Return the URL of a standalone master that answers, and this machine's address towards it."""
    if "://" in master and not master.startswith("spark://"):
        raise InputError(
            f"--master takes a standalone Spark master, spark://HOST:PORT, not {master!r}. For "
            "other cluster managers, start a job server and add `-- --job_endpoint=HOST:PORT`."
        )
    parts = master.removeprefix("spark://").split(",")
    addresses = [host_and_port(part, "--master", 7077) for part in parts]
    url = "spark://" + ",".join(f"{host}:{port}" for host, port in addresses)
    for address in addresses:
        with suppress(OSError), socket.create_connection(address, timeout=5) as connection:
            return url, connection.getsockname()[0]
    raise OfcalError(
        f"no Spark master answers at {master}. --master takes the spark://HOST:PORT shown at the "
        "top of the master's web page; without --master, Spark runs embedded."
    )
