"""The log of a job that nobody watches: one line an entry on standard error, with the UTC time."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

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


@contextmanager
def job_log() -> Iterator[None]:
    """Show ofcal's log for as long as the block lasts."""
    logger, handler = logging.getLogger("ofcal"), _Lines()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
