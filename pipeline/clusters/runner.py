"""Run a job's pipelines on Flink or Spark through one job server."""

import json
import logging
import shutil
import sys
import tempfile
import threading
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import apache_beam as beam
import grpc
from apache_beam.runners.portability.portable_runner import JobServiceHandle, PortableRunner
from apache_beam.runners.runner import PipelineResult

from ...filtering.sums.blocks import usable_cores
from ...schemas.errors import InputError, OfcalError
from ..running import beam_options
from ..running.runner import Build, Runner
from . import flink, spark, worker
from .diagnosis import NoSlotsError, explain
from .job_service import JobService, Supervisor, start_job_server
from .processes import Server, find_java

WORKER_COMMAND = Path(__file__).absolute().with_name("assets") / "worker"

_LOG = logging.getLogger(__name__)
#: Seconds for which a pass waits for the replacement of a lost task manager.
REPLACEMENT_SECONDS = 45


@dataclass
class ClusterRunner(Runner):
    """A `Runner` for Flink or Spark, which explains the failures that only clusters have.

    Attributes
    ----------
    server
        The job server, unless the user runs it.
    reports
        What the job server has said about the current pipeline.
    supervisor
        Sees whether the cluster gets on.
    """

    server: Server | None = None
    reports: list[str] = field(default_factory=list)
    supervisor: Supervisor = field(default_factory=Supervisor)

    def run(self, build: Build) -> PipelineResult:
        """Run a pipeline. If Flink lacks slots for it, wait for them, or make do with fewer.

        A standalone cluster fails a job at once if its slots are not there. To run a pipeline
        again is safe, since its results replace those of the same name.
        """
        for _ in range(3):
            try:
                return super().run(build)
            except NoSlotsError:
                if not (slots := self._wait_for_slots()):
                    raise
                self.parallelism = slots
                self.beam_args = [*self.beam_args, f"--parallelism={slots}"]
        return super().run(build)

    def _wait_for_slots(self) -> int:
        if self.supervisor.free_slots() is None:
            return 0
        _LOG.warning("Waiting up to %d s for %d task slots.", REPLACEMENT_SECONDS, self.parallelism)
        deadline = time.monotonic() + REPLACEMENT_SECONDS
        while (slots := self.supervisor.free_slots() or 0) < self.parallelism:
            if time.monotonic() > deadline:
                if slots:
                    _LOG.warning("Going on with %d of %d task slots.", slots, self.parallelism)
                return slots
            time.sleep(1)
        return self.parallelism

    def start(self, build: Build) -> PipelineResult:
        """Submit the pipeline that `build` fills, and return without waiting."""
        self.reports.clear()
        with self._job_server_alive():
            return super().start(build)

    def wait(self, result: PipelineResult) -> PipelineResult:
        """Wait for a started pipeline. Raise `OfcalError` if it fails; cancel it on Ctrl-C."""
        ended = Future[PipelineResult]()

        def wait_for_beam() -> None:
            try:
                ended.set_result(self._wait(result))
            except BaseException as error:
                ended.set_exception(error)

        # Beam's own wait cannot be broken off, so it gets a thread that may be left behind.
        threading.Thread(target=wait_for_beam, name="ofcal-wait", daemon=True).start()
        try:
            while not wait([ended], timeout=1).done:
                self.supervisor.check()
        except BaseException:
            with suppress(Exception):
                result.cancel()
            raise
        return ended.result()

    def _wait(self, result: PipelineResult) -> PipelineResult:
        try:
            with self._job_server_alive():
                return super().wait(result)
        except OfcalError:
            if not any(self.reports):
                raise
            raise explain(max(self.reports, key=len)) from None

    @contextmanager
    def _job_server_alive(self) -> Iterator[None]:
        try:
            yield
        except OfcalError as error:
            if not isinstance(cause := error.__cause__, grpc.RpcError):
                raise
            details = self.server.last_words() if self.server else "Its log says why."
            raise OfcalError(f"the job server failed or went away. {details}") from cause


@dataclass
class _Connected(PortableRunner):
    """Beam's portable runner over a connection that is already open."""

    service: JobService
    staged_jars: Sequence[Path]
    reports: list[str]

    def create_job_service(self, options: Any) -> JobServiceHandle:
        return _Submission(self, options)


class _Submission(JobServiceHandle):
    def __init__(self, runner: _Connected, options: Any) -> None:
        super().__init__(runner.service.stub, options)
        self._runner = runner

    def get_pipeline_options(self) -> Any:
        """Name the jars to stage to the job server alone: given them, the SDK would upload them."""
        options = super().get_pipeline_options()
        if jars := self._runner.staged_jars:
            options["beam:option:files_to_stage:v1"] = [str(jar) for jar in jars]
        return options

    def run(self, preparation_id: str) -> Any:
        job, messages, states = super().run(preparation_id)
        return job, self._noted(messages), states

    def _noted(self, messages: Iterator[Any]) -> Iterator[Any]:
        with suppress(grpc.RpcError):  # Beam's reading thread would end with a traceback.
            for message in messages:
                self._runner.reports.append(message.message_response.message_text)
                yield message


@contextmanager
def open_cluster_runner(
    engine: str, workers: int | None, master: str | None, beam_args: Sequence[str], streaming: bool
) -> Iterator[Runner]:
    """Do the work of `open_runner` for the engine ``flink`` or ``spark``."""
    if streaming and engine == "spark":
        raise InputError(
            "Beam cannot stream Python pipelines on Spark. Use --runner flink, or schedule "
            "`ofcal calibrate --state DIR --runner spark`."
        )
    given = beam_options.parse(beam_args)[0]
    master = _master(engine, master, given)
    options = [*(["--streaming"] if streaming else []), *_worker_options(given)]
    with ExitStack() as stack:
        stack.enter_context(_without_stack_traces())
        server, endpoint, staged_jars, reports = None, given.job_endpoint, [], []
        supervisor = Supervisor()
        if endpoint:
            _LOG.warning("%s", skipped_by_endpoint(engine, streaming, beam_args))
            parallelism = given.parallelism if given.parallelism > 0 else workers or usable_cores()
            options += [f"--parallelism={parallelism}", f"--sdk_worker_parallelism={parallelism}"]
        else:
            java = find_java(given.job_server_java_launcher)
            folder = Path(tempfile.mkdtemp(prefix=f"ofcal-{engine}-"))
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            plan = flink.launch if engine == "flink" else spark.launch
            launch = plan(master, workers, given, streaming, folder)
            parallelism, staged_jars = launch.parallelism, launch.staged_jars
            options += launch.pipeline_options
            # Ends after the job server has stopped, so that no submission can follow it.
            stack.enter_context((supervisor := launch.supervisor).supervising())
            server, endpoint = stack.enter_context(
                start_job_server(java, launch, folder, given.job_server_jvm_properties)
            )
        service = stack.enter_context(JobService(endpoint))
        beam_options.reject_unknown(beam_args, service.option_names)
        runner = ClusterRunner(
            name=f"{engine.title()}Runner",
            in_process=False,
            threads=1,
            parallelism=parallelism or 1,
            beam_runner=_Connected(service, staged_jars, reports),
            beam_args=[*options, *beam_args],
            server=server,
            reports=reports,
            supervisor=supervisor,
        )
        if parallelism is None and server is not None:
            # Spark grants executors once an application has work.
            runner.run(lambda pipeline: pipeline | beam.Impulse())
            cores = spark.granted_cores(server.output()) or [1]
            runner.parallelism = sum(cores)
            runner.beam_args = [*options, f"--sdk_worker_parallelism={max(cores)}", *beam_args]
        try:
            yield runner
        finally:
            for result in runner.unbounded:
                with suppress(grpc.RpcError):
                    result.cancel()


def skipped_by_endpoint(engine: str, streaming: bool, beam_args: Sequence[str]) -> str:
    """Say what ofcal would have seen to, had it started the job server itself."""
    said = "With --job_endpoint, ofcal does not notice a cluster that stands still"
    if engine == "spark":
        return f"{said}, and Spark starts new executors for each pass."
    given = {argument.partition("=")[0] for argument in beam_args}
    usual = flink.STREAMING_OPTIONS if streaming else flink.batch_options(embedded=False)
    missing = " ".join(option for option in usual if option.partition("=")[0] not in given)
    return (
        f"{said}, wait for a lost task manager, or have the job cancelled if the driver is killed."
        + f" Nor does it set these, which you can add after `--`: {missing}" * bool(missing)
    )


def _master(engine: str, master: str | None, given: Namespace) -> str | None:
    """Return the cluster's address from ``--master`` or Beam's option, or None for embedded."""
    option = "flink_master" if engine == "flink" else "spark_master_url"
    theirs = getattr(given, option)
    if theirs in (getattr(beam_options.parse([])[0], option), "[local]"):
        theirs = None
    if master and theirs and master != theirs:
        raise InputError(f"--master {master} and --{option} {theirs} disagree. Give only one.")
    if master and given.job_endpoint:
        raise InputError("a job server has its cluster already: give --master or --job_endpoint")
    return master or theirs


def _worker_options(given: Namespace) -> list[str]:
    """Return the options that make the engine's own workers start the Python processes."""
    # Without the cache, every stage of a pipeline starts Python anew.
    options = ["--environment_cache_millis=10000"]
    if given.environment_type not in (None, "PROCESS"):
        return options
    options.append("--environment_type=PROCESS")
    if given.environment_config:
        return options
    if given.environment_options:
        if any(option.startswith("process_variables=") for option in given.environment_options):
            return options
        return [
            *options,
            f"--environment_option=process_variables={worker.VERSIONS_VARIABLE}={worker.versions()}",
        ]
    variables = {"OFCAL_PYTHON": sys.executable, worker.VERSIONS_VARIABLE: worker.versions()}
    config = json.dumps({"command": str(WORKER_COMMAND), "env": variables})
    return [*options, f"--environment_config={config}"]


@contextmanager
def _without_stack_traces() -> Iterator[None]:
    """Keep Beam from logging the job server's Java stack traces, which `explain` sums up."""

    def is_wanted(record: logging.LogRecord) -> bool:
        noise = record.module == "portable_runner" or "nparseable" in str(record.msg)
        return not noise or logging.root.isEnabledFor(logging.DEBUG)

    # The SDK also warns of each option that only the job server knows.
    loggers = (logging.root, logging.getLogger("apache_beam.options.pipeline_options"))
    for logger in loggers:
        logger.addFilter(is_wanted)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_wanted)
