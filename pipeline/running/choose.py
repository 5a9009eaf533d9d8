"""Choose where a job's pipelines run: in this process, on Flink, on Spark or on another runner."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner
from apache_beam.runners.runner import create_runner

from ...filtering.sums.blocks import usable_cores
from ...schemas.errors import InputError
from . import beam_options
from .runner import Runner

log = logging.getLogger(__name__)


@contextmanager
def open_runner(
    name: str,
    *,
    workers: int | None = None,
    master: str | None = None,
    beam_args: Sequence[str] = (),
    streaming: bool = False,
) -> Iterator[Runner]:
    """Start what a runner needs, once for all the pipelines of a job, and stop it afterwards.

    Parameters
    ----------
    name
        ``direct``, ``flink`` or ``spark``, in any case and with or without ``Runner``. Any other
        name is handed to Beam.
    workers
        Threads of the local runner, or parallel bundles on a cluster. By default all there are.
    master
        The address of a Flink or Spark cluster. Without it the engine runs embedded.
    beam_args
        Beam's own options, as on a command line. They override ofcal's choices.
    streaming
        Whether the pipelines are unbounded.
    """
    if workers is not None and workers < 1:
        raise InputError(f"--workers must be at least 1, not {workers}")
    kind = name.lower().removesuffix("runner")
    if kind in ("flink", "spark"):
        from ..clusters.runner import open_cluster_runner

        with open_cluster_runner(kind, workers, master, beam_args, streaming) as runner:
            yield runner
        return
    if master is not None:
        raise InputError("--master names a cluster: add --runner flink or --runner spark")
    options = [*(["--streaming"] if streaming else []), *beam_args]
    if beam_args and (given := beam_options.parse(beam_args)[0]).direct_running_mode != "in_memory":
        # In the other modes Beam serves its workers on every interface, without authentication,
        # and hangs if one of them dies. The kernels release the GIL, so threads do as well.
        log.warning("--direct_running_mode: threads of this process stand in for Beam's workers")
        workers = workers or given.direct_num_workers or None
        options += ["--direct_running_mode=in_memory", "--direct_num_workers=1"]
    if kind == "direct":
        beam_options.reject_unknown(beam_args)
        # Beam's DirectRunner would first try to download its Prism binary.
        yield Runner("DirectRunner", True, workers or usable_cores(), 1, FnApiRunner(), options)
    else:
        yield _other_runner(name, workers, options)


def _other_runner(name: str, workers: int | None, beam_args: Sequence[str]) -> Runner:
    try:
        runner = create_runner(name)
    except (ValueError, ImportError, AttributeError) as error:
        raise InputError(
            f"cannot use the runner {name!r}: choose direct, flink, spark or a Beam runner that "
            f"is installed. Beam says: {error}"
        ) from None
    endpoint = beam_options.parse(beam_args)[0].job_endpoint
    if endpoint and endpoint != "embed":
        from ..clusters.job_service import JobService

        with JobService(endpoint) as service:
            beam_options.reject_unknown(beam_args, service.option_names)
    else:
        beam_options.reject_unknown(beam_args)
    return Runner(type(runner).__name__, False, 1, workers or usable_cores(), runner, beam_args)
