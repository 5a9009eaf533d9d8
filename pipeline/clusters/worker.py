"""Start one Python worker for Beam's PROCESS environment.

Beam's own boot program is a Go binary that ships only inside its container images. Since ofcal is
already installed on the node, all that is left of its work is to ask the engine for the endpoints.
"""

import argparse
import os
import sys
import threading
import time
from importlib.metadata import version

VERSIONS_VARIABLE = "OFCAL_DRIVER_VERSIONS"
EXIT_OTHER_VERSIONS = 78


def versions() -> str:
    """Return the versions that the driver and its workers must share to exchange DoFns."""
    python = ".".join(map(str, sys.version_info[:2]))
    return f"ofcal {version('ofcal')} with Beam {version('apache-beam')} on Python {python}"


def main() -> None:
    """Serve bundles until the engine closes the connection or dies."""
    parser = argparse.ArgumentParser(description="Start a Python worker for Flink or Spark.")
    parser.add_argument("--id", required=True)
    parser.add_argument("--provision_endpoint", required=True)
    arguments, _ = parser.parse_known_args()
    if os.environ.get(VERSIONS_VARIABLE, versions()) != versions():
        sys.exit(EXIT_OTHER_VERSIONS)
    threading.Thread(target=_exit_with_parent, args=(os.getppid(),), daemon=True).start()
    os.environ.update(_provision(arguments.id, arguments.provision_endpoint))

    from apache_beam.runners.worker import sdk_worker_main

    sdk_worker_main.main([])


def _provision(worker_id: str, endpoint: str) -> dict[str, str]:
    """Return the environment variables from which Beam's harness reads its configuration."""
    import grpc
    from apache_beam.portability.api import beam_provision_api_pb2, beam_provision_api_pb2_grpc
    from google.protobuf import json_format, text_format

    with grpc.insecure_channel(endpoint) as channel:
        service = beam_provision_api_pb2_grpc.ProvisionServiceStub(channel)
        info = service.GetProvisionInfo(
            beam_provision_api_pb2.GetProvisionInfoRequest(),  # pyright: ignore[reportAttributeAccessIssue]
            metadata=[("worker_id", worker_id)],
            timeout=60,
        ).info
    return {
        "WORKER_ID": worker_id,
        "PIPELINE_OPTIONS": json_format.MessageToJson(info.pipeline_options),
        "CONTROL_API_SERVICE_DESCRIPTOR": text_format.MessageToString(info.control_endpoint),
        "LOGGING_API_SERVICE_DESCRIPTOR": text_format.MessageToString(info.logging_endpoint),
        "RUNNER_CAPABILITIES": " ".join(info.runner_capabilities),
    }


def _exit_with_parent(parent: int) -> None:
    """Keep a worker whose engine was killed from finishing a bundle that is being run again."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


if __name__ == "__main__":
    main()
