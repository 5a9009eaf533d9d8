"""ofcal's log on standard error. A job that nobody watches has one line an entry, with the time."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from .terminal import say


def hush_beam() -> None:
    """Drop Beam's report, on import, that it lacks a client for BigQuery. ofcal never uses one."""
    logging.getLogger().addFilter(_is_not_about_bigquery)


def _is_not_about_bigquery(record: logging.LogRecord) -> bool:
    return "apitools not found" not in str(record.msg)


class _Lines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        when = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
        try:
            say(" ".join(record.getMessage().splitlines()), f"{when} {record.levelname}")
        except OSError:  # A log that cannot be written must not stop the job.
            self.handleError(record)


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage(), "warning", "yellow")


def job_log() -> AbstractContextManager[None]:
    """Show ofcal's whole log, with times, for as long as the block lasts."""
    return _shown(_Lines(), logging.INFO)


def warnings_shown() -> AbstractContextManager[None]:
    """Show what ofcal logs as a warning in the same way as the warnings of a result."""
    return _shown(_Warnings(), logging.WARNING)


@contextmanager
def _shown(handler: logging.Handler, level: int) -> Iterator[None]:
    logger = logging.getLogger("ofcal")
    before = logger.level, logger.handlers, logger.propagate
    logger.setLevel(level)
    logger.handlers, logger.propagate = [handler], False
    try:
        yield
    finally:
        logger.setLevel(before[0])
        logger.handlers, logger.propagate = before[1:]
