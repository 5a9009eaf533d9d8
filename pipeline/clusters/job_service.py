"""Beam's job service, which takes a pipeline from Python and hands it to Flink or Spark."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

import grpc
from apache_beam.portability.api import beam_job_api_pb2, beam_job_api_pb2_grpc

from ...schemas.errors import InputError, OfcalError
from .processes import JVM_OPTIONS, LOOPBACK, Server, free_ports, is_listening

#: The job server's log, in its folder.
LOG = "job-server.log"


class Supervisor:
    """Looks after a driver's jobs on a cluster. This one, for an engine out of sight, cannot."""

    def supervising(self) -> AbstractContextManager[None]:
        """Return the context within which the cluster lets the jobs run. Its end cancels them."""
        return nullcontext()

    def check(self) -> None:
        """Raise `OfcalError` if it is of no use to wait any longer. Called every second."""

    def free_slots(self) -> int | None:
        """Return how many more bundles the cluster could run, if that can be known."""
        return None


@dataclass
class Launch:
    """How to start one engine's job server, and the options of the pipelines sent to it.

    Attributes
    ----------
    main_class, jars, jvm_options, arguments
        The parts of the Java command.
    staged_jars
        The jars that are sent to the cluster with each pipeline.
    pipeline_options
        Beam options that the user's own override.
    parallelism
        Bundles that run at once, or None if that is known only once the engine runs.
    """

    main_class: str
    jars: list[Path]
    jvm_options: list[str]
    arguments: list[str]
    staged_jars: list[Path]
    pipeline_options: list[str]
    parallelism: int | None
    environment: dict[str, str] = field(default_factory=dict)
    supervisor: Supervisor = field(default_factory=Supervisor)


class JobService:
    """A connection to a running job service.

    Attributes
    ----------
    option_names : set of str
        The pipeline options that its runner accepts.
    """

    def __init__(self, endpoint: str) -> None:
        if not is_listening(*host_and_port(endpoint, "--job_endpoint")):
            raise OfcalError(
                f"no Beam job server answers at {endpoint}. Start it, or leave out --job_endpoint "
                "and ofcal starts its own."
            )
        self._channel = grpc.insecure_channel(endpoint, [("grpc.enable_http_proxy", 0)])
        self.stub: Any = beam_job_api_pb2_grpc.JobServiceStub(self._channel)
        messages: Any = beam_job_api_pb2
        try:
            described = self.stub.DescribePipelineOptions(
                messages.DescribePipelineOptionsRequest(), timeout=60
            )
        except grpc.RpcError as error:
            self._channel.close()
            raise OfcalError(
                f"what listens at {endpoint} does not answer as a Beam job server. Give "
                "--job_endpoint the job server's port; the cluster's address goes in --master."
            ) from error
        self.option_names = {option.name for option in described.options}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._channel.close()


@contextmanager
def start_job_server(
    java: str, launch: Launch, folder: Path, jvm_options: Sequence[str]
) -> Iterator[tuple[Server, str]]:
    """Start a job server on loopback, with its files in `folder`. Yield it and its endpoint."""
    job_port, artifact_port = free_ports(2)
    command = [
        java,
        *JVM_OPTIONS,
        f"-Djava.io.tmpdir={folder}",
        *launch.jvm_options,
        *jvm_options,
        *("-cp", ":".join(map(str, launch.jars)), launch.main_class),
        *launch.arguments,
        f"--job-host={LOOPBACK}",
        f"--job-port={job_port}",
        f"--artifact-port={artifact_port}",
        "--expansion-port=-1",
        f"--artifacts-dir={folder / 'artifacts'}",
    ]
    # Keeps Google's clients, which no job uses, from looking for a metadata server.
    environment = {"NO_GCE_CHECK": "true", **launch.environment}
    with Server("job server", command, folder / LOG, environment) as server:
        server.wait_until(lambda: is_listening(LOOPBACK, job_port))
        yield server, f"{LOOPBACK}:{job_port}"


def host_and_port(address: str, option: str, default_port: int | None = None) -> tuple[str, int]:
    """Split ``[SCHEME://]HOST[:PORT]``. The message of a failure names `option`."""
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        host, port = parts.hostname, parts.port or default_port
    except ValueError:
        host = port = None
    if not host or not port:
        raise InputError(f"{option} must have the form HOST:PORT, not {address!r}")
    return host, port
