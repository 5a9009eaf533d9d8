"""What is particular to Flink: its configuration and its pipeline options."""

import http.client
import json
import logging
import secrets
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path

from apache_beam.options.pipeline_options import FlinkRunnerOptions

from ...filtering.sums.blocks import usable_cores
from ...schemas.errors import InputError, OfcalError
from .downloads import FLINK_VERSION
from .flink_rest import INTERVAL, SUBMITTER, TIMEOUT, FlinkSupervisor, rest
from .jars import find_jars
from .job_service import LOG, Launch, Supervisor, host_and_port
from .processes import LOOPBACK

ON_LOOPBACK = {
    key: LOOPBACK
    for key in (
        "jobmanager.bind-host",
        "jobmanager.rpc.address",
        "rest.address",
        "rest.bind-address",
        "taskmanager.bind-host",
        "taskmanager.host",
    )
}
CHECKPOINT_FOLDER = "execution.checkpointing.dir"
_LOG = logging.getLogger(__name__)
STREAMING_OPTIONS = (
    "--checkpointing_interval=2000",
    "--number_of_execution_retries=1000",
    "--execution_retry_delay=2000",
)


def launch(
    master: str | None, workers: int | None, given: Namespace, streaming: bool, folder: Path
) -> Launch:
    """Check the cluster at `master`, or plan an embedded one, and describe the job server.

    `given` holds the user's Beam options, and `folder` takes the configuration file.
    """
    if given.parallelism > 0:
        workers = given.parallelism
    settings: dict[str, object] = {"execution.shutdown-on-attached-exit": "true"}
    if master is None:
        release, address = _minor(FLINK_VERSION), "[local]"
        parallelism = processes = workers or usable_cores()
        settings |= {**ON_LOOPBACK, CHECKPOINT_FOLDER: (folder / "checkpoints").as_uri()}
    else:
        if master.startswith("https://"):
            raise InputError(
                "ofcal's own job server reaches Flink without TLS. Start one with your site's "
                "Flink configuration and name it with `-- --job_endpoint=HOST:PORT`."
            )
        host, port = host_and_port(master, "--master", 8081)
        address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        release, slots, processes = _inspect(address)
        parallelism = workers or slots or 1
        # The cluster cancels a job whose driver has been killed.
        settings |= {
            "client.heartbeat.interval": f"{INTERVAL} s",
            "client.heartbeat.timeout": f"{TIMEOUT} s",
        }
    write_configuration(folder / "conf", settings)
    jars = find_jars(f"beam-runners-flink-{release}", given.flink_job_server_jar, folder)
    options = [
        f"--job_name=ofcal-{secrets.token_hex(4)}",
        f"--parallelism={parallelism}",
        f"--sdk_worker_parallelism={processes}",
        *(STREAMING_OPTIONS if streaming else batch_options(embedded=master is None)),
    ]
    return Launch(
        main_class="org.apache.beam.runners.flink.FlinkJobServerDriver",
        jars=jars.class_path,
        jvm_options=[
            "-Dorg.slf4j.simpleLogger.showDateTime=true",
            f"-Dorg.slf4j.simpleLogger.log.{SUBMITTER}=info",
        ],
        arguments=[f"--flink-master={address}", f"--flink-conf-dir={folder / 'conf'}"],
        staged_jars=jars.staged,
        pipeline_options=options,
        parallelism=parallelism,
        supervisor=FlinkSupervisor(address, folder / LOG) if master else Supervisor(),
    )


def write_configuration(folder: Path, settings: Mapping[str, object]) -> None:
    """Write Flink's ``config.yaml`` into `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    lines = (f"{key}: {json.dumps(value)}\n" for key, value in settings.items())
    (folder / "config.yaml").write_text("".join(lines))


def batch_options(*, embedded: bool) -> list[str]:
    return [
        # An embedded cluster has no worker to lose, so a failure there would only repeat itself.
        f"--number_of_execution_retries={0 if embedded else 5}",
        "--execution_retry_delay=2000",
        # Each bundle shuffles the sums of all its cells, so a worker's share should be one bundle.
        "--max_bundle_time_mills=1000000000",
        "--max_bundle_size=1000000000",
    ]


def _inspect(address: str) -> tuple[str, int, int]:
    """Return a cluster's minor release, its free slots, and its slots for each task manager."""
    try:
        overview = rest(address, "overview")
        release, slots = overview["flink-version"], overview["slots-available"]
        each = overview["slots-total"] // max(1, overview["taskmanagers"])
    except (OSError, http.client.HTTPException, ValueError, KeyError, TypeError) as error:
        raise OfcalError(
            f"no Flink cluster answers at {address} ({getattr(error, 'reason', error)}). --master "
            "takes the address of the job manager's web interface, usually port 8081; without "
            "--master, Flink runs embedded."
        ) from None
    if _minor(release) not in (supported := FlinkRunnerOptions.PUBLISHED_FLINK_VERSIONS):
        raise OfcalError(
            f"the cluster at {address} runs Flink {release}, but this release of Beam has runners "
            f"for {', '.join(supported)}. Use a cluster of one of those; ofcal is tested on "
            f"{FLINK_VERSION}."
        )
    if slots == 0:
        # Kubernetes and YARN start task managers on demand; a standalone cluster does not.
        _LOG.warning("The Flink cluster has no free task slot. The job waits for one.")
    return _minor(release), slots, max(1, each)


def _minor(release: str) -> str:
    return ".".join(release.split(".")[:2])
