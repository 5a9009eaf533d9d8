"""Running one Beam pipeline after another in the same place."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from threading import Thread

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.runner import PipelineResult, PipelineRunner, PipelineState

from ...schemas.errors import OfcalError
from . import failures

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
    unbounded: list[PipelineResult] = field(default_factory=list)

    def run(self, build: Build) -> PipelineResult:
        """Run the pipeline that `build` fills, and wait for its end."""
        return self.wait(self.start(build))

    def start(self, build: Build) -> PipelineResult:
        """Submit the pipeline that `build` fills. Only the in-process runner waits for its end."""
        pipeline = beam.Pipeline(self.beam_runner, PipelineOptions(list(self.beam_args)))
        build(pipeline)
        with _explained():
            return pipeline.run()

    def keep_running(self, build: Build) -> Callable[[], None]:
        """Submit an unbounded pipeline. Return a function that raises once it has ended."""
        result, errors = self.start(build), [OfcalError("The streaming job has ended.")]

        def wait() -> None:
            try:
                self.wait(result)
            except OfcalError as error:
                errors.append(error)

        def check() -> None:
            if not thread.is_alive():
                raise errors[-1]

        (thread := Thread(target=wait, name="ofcal-stream", daemon=True)).start()
        self.unbounded.append(result)
        return check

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
