"""What is particular to Spark: its installation, its properties and what its driver logs."""

import ipaddress
import re
import socket
from argparse import Namespace
from pathlib import Path

from ...filtering.sums.blocks import usable_cores
from ...schemas.errors import InputError, OfcalError
from . import downloads
from .jars import find_jars
from .job_service import Launch, host_and_port
from .processes import LOOPBACK, is_listening

# Spark has its own release of these, and two releases on one class path do not work together.
_PROVIDED = ("slf4j", "log4j", "jackson", "scala", "jcl-", "jul-", "kryo", "chill", "avro-")
# Spark itself uses private copies of these, and the job server needs newer ones.
_TOO_OLD = ("guava-", "gson-", "protobuf-java-")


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
        url, local, embedded = master or f"local[{workers}]", True, True
    else:
        url, local, embedded = *_reach(master), False
    if workers:
        properties |= {"spark.default.parallelism": workers, "spark.cores.max": workers}
    if local:
        properties |= {"spark.driver.host": LOOPBACK, "spark.driver.bindAddress": LOOPBACK}
    installed = [jar for jar in installed_jars() if not jar.name.startswith(_TOO_OLD)]
    jars = find_jars("beam-runners-spark-3", given.spark_job_server_jar, folder, _PROVIDED)
    return Launch(
        main_class="org.apache.beam.runners.spark.SparkJobServerDriver",
        jars=[*installed, *jars.class_path],
        jvm_options=[f"-D{key}={value}" for key, value in properties.items()],
        arguments=[f"--spark-master-url={url}"],
        staged_jars=jars.staged,
        pipeline_options=["--job_name=ofcal", f"--sdk_worker_parallelism={workers or 1}"],
        parallelism=workers if embedded else None,
        environment={"SPARK_LOCAL_IP": LOOPBACK} if local else {},
    )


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


def _reach(master: str) -> tuple[str, bool]:
    """Return the URL of a standalone master that answers, and whether it is on loopback."""
    if "://" in master and not master.startswith("spark://"):
        raise InputError(
            f"--master takes a standalone Spark master, spark://HOST:PORT, not {master!r}. For "
            "other cluster managers, start a job server and add `-- --job_endpoint=HOST:PORT`."
        )
    parts = master.removeprefix("spark://").split(",")
    addresses = [host_and_port(part, "--master", 7077) for part in parts]
    host = next((host for host, port in addresses if is_listening(host, port)), None)
    if host is None:
        raise OfcalError(
            f"no Spark master answers at {master}. --master takes the spark://HOST:PORT shown at "
            "the top of the master's web page; without --master, Spark runs embedded."
        )
    local = ipaddress.ip_address(socket.getaddrinfo(host, None)[0][4][0]).is_loopback
    return "spark://" + ",".join(f"{host}:{port}" for host, port in addresses), local
