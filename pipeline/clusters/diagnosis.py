"""From a cluster's report of a failure, which is a Java stack trace, to a message for the user."""

import re
import sys

from ...schemas.errors import OfcalError
from ..running import failures
from . import worker

_OWN_WORKER = "name the nodes' own with `-- --environment_option=process_command=PATH`"
_RECURRING = re.compile(
    r"^(ofcal\.[\w.]+Error|FileNotFoundError|PermissionError): |Cannot run program"
    rf"|Process died with exit code {worker.EXIT_OTHER_VERSIONS}\b",
    re.MULTILINE,
)


class NoSlotsError(OfcalError):
    """Flink gave up on a job for want of task slots."""


def will_recur(report: str) -> bool:
    """Tell whether a failure comes from how a host is set up, so that trying again cannot help."""
    return bool(_RECURRING.search(report))


def explain(report: str) -> OfcalError:
    """Return the error to show for a job server's report of a failure."""
    if died := re.search(r"Process died with exit code (\d+)", report):
        if int(died[1]) == worker.EXIT_OTHER_VERSIONS:
            return OfcalError(
                f"the cluster's workers do not run the driver's {worker.versions()}. Install the "
                "same releases on both."
            )
        return OfcalError(
            f"a Python worker ended with status {died[1]} as it started. Every node needs ofcal "
            f"in the driver's environment, {sys.prefix}; otherwise {_OWN_WORKER}."
        )
    if missing := re.search(r'Cannot run program "(.*?)"', report):
        return OfcalError(
            f"the cluster's nodes cannot run {missing[1]}. Install ofcal there under the same "
            f"path as here, or {_OWN_WORKER}."
        )
    if "InvalidClassException" in report:
        return OfcalError(
            "the cluster and the job server run different releases of the engine. For Spark, "
            "point SPARK_HOME to the cluster's release; for Flink, use the job-server jar for it."
        )
    if "NoResourceAvailableException" in report:
        return NoSlotsError(
            "the Flink cluster has too few free task slots. It has lost a task manager, or other "
            "jobs hold them. Start task managers, or wait for those jobs to end."
        )
    if re.search("masters are unresponsive|stopped SparkContext|removed our application", report):
        return OfcalError(
            "the Spark master did not accept the job, or dropped it. Check that --master is its "
            "spark://HOST:PORT, that SPARK_HOME is the cluster's release, and that the workers "
            "can connect to this machine."
        )
    return failures.from_report(report)
