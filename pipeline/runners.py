"""Choose where a job's pipelines run: in this process, on Flink, on Spark or on another runner."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.runner import PipelineResult, PipelineRunner, PipelineState, create_runner

from ..schemas.errors import InputError, OfcalError
from . import beam_options, failures

Build = Callable[[beam.Pipeline], object]


@dataclass
class Runner:
    """Runs one pipeline after another in the same place. `open_runner` makes one.

    Attributes
    ----------
    name
        Beam's name for the runner, such as ``DirectRunner`` or ``FlinkRunner``.
    in_process
        Whether the DoFns run inside this process.
    threads
        How many threads a DoFn should use within one bundle.
    parallelism
        How many bundles run at the same time.
    beam_runner, beam_args
        What each pipeline is given.
    """

    name: str
    in_process: bool
    threads: int
    parallelism: int
    beam_runner: PipelineRunner
    beam_args: Sequence[str]

    def run(self, build: Build) -> PipelineResult:
        """Run the pipeline that `build` fills, and wait for its end."""
        return self.wait(self.start(build))

    def start(self, build: Build) -> PipelineResult:
        """Submit the pipeline that `build` fills. Only the in-process runner waits for its end."""
        pipeline = beam.Pipeline(self.beam_runner, PipelineOptions(list(self.beam_args)))
        build(pipeline)
        with _explained():
            return pipeline.run()

    def wait(self, result: PipelineResult) -> PipelineResult:
        """Wait for a started pipeline. Raise `OfcalError` if it fails; cancel it on Ctrl-C."""
        try:
            with _explained():
                state = result.wait_until_finish()
        except (KeyboardInterrupt, SystemExit):
            with suppress(Exception):
                result.cancel()
            raise
        if state in (PipelineState.FAILED, PipelineState.CANCELLED):
            raise OfcalError(f"the job ended as {state}; the log of the {self.name} says why")
        return result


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
        from .clusters.runner import open_cluster_runner

        with open_cluster_runner(kind, workers, master, beam_args, streaming) as runner:
            yield runner
        return
    if master is not None:
        raise InputError("--master names a cluster: add --runner flink or --runner spark")
    if kind == "direct":
        yield _local_runner(workers, beam_args)
    else:
        yield _other_runner(name, workers, [*(["--streaming"] if streaming else []), *beam_args])


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _local_runner(workers: int | None, beam_args: Sequence[str]) -> Runner:
    # Beam's DirectRunner would first try to download its Prism binary.
    from apache_beam.runners.portability.fn_api_runner.fn_runner import FnApiRunner

    threads, bundles, in_process = workers or usable_cores(), 1, True
    if beam_args:
        beam_options.reject_unknown(beam_args)
        given = beam_options.parse(beam_args)[0]
        if given.direct_running_mode != "in_memory":
            bundles = given.direct_num_workers or usable_cores()
            threads = max(1, threads // bundles)
            in_process = given.direct_running_mode == "multi_threading"
    return Runner("DirectRunner", in_process, threads, bundles, FnApiRunner(), beam_args)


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
        from .clusters.job_service import JobService

        with JobService(endpoint) as service:
            beam_options.reject_unknown(beam_args, service.option_names)
    else:
        beam_options.reject_unknown(beam_args)
    return Runner(type(runner).__name__, False, 1, workers or usable_cores(), runner, beam_args)


@contextmanager
def _explained() -> Iterator[None]:
    """Raise a failure as one `OfcalError`, and keep Beam from logging its traceback as well."""

    def without_traceback(record: logging.LogRecord) -> bool:
        return not record.exc_info

    logger = logging.getLogger("apache_beam.runners.common")
    logger.addFilter(without_traceback)
    try:
        yield
    except Exception as error:
        cause = failures.from_exception(error)
        if cause is error:
            raise
        raise cause from error
    finally:
        logger.removeFilter(without_traceback)
