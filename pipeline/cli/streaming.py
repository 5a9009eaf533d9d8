"""The commands that follow a detector over time."""

import re
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from ...schemas.errors import InputError
from .logs import job_log
from .options import METHOD, RUNNING, inputs_of, settings_of, shared
from .store import target_of
from .terminal import finish

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}
_LONGEST = 366 * 86_400

METRICS: Any = typer.Option(
    metavar="FILE", help="Write the job's health here, for Prometheus. Needs --state."
)
KAFKA_CONFIG: Any = typer.Option(
    metavar="FILE", help="Settings of Kafka's client, such as its security, as lines of NAME=VALUE."
)


@shared(
    "conditions", "output", "publish", *METHOD, "samples", "phase", "column", "select", *RUNNING
)
def watch(
    context: typer.Context,
    folder: Annotated[
        str,
        typer.Argument(
            metavar="FOLDER", help="Where event files arrive or grow; or kafka://HOST:PORT/TOPIC."
        ),
    ],
    state: Annotated[
        str, typer.Option(metavar="DIR", help="Where the job keeps what it has read.")
    ],
    window: Annotated[
        str, typer.Option(metavar="DURATION|run", help="Such as 30s, 10m, 1h or 1d.")
    ] = "10m",
    allowed_lateness: Annotated[
        str, typer.Option(metavar="DURATION", help="For how long late data revises a window.")
    ] = "1h",
    keep: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="Remove all but the latest N windows. [default: keep all]"
        ),
    ] = None,
    metrics: Annotated[str | None, METRICS] = None,
    kafka_config: Annotated[str | None, KAFKA_CONFIG] = None,
    **options: Any,
) -> None:
    """Follow a folder or a Kafka topic, and publish a result for each window of time or each run.

    Windows follow the timestamp column, or without one the time at which files arrive. SIGTERM
    stops the job, and the same command carries on from there.
    """
    size = None if window.strip().lower() == "run" else _seconds(window, "--window", 1)
    lateness = _seconds(allowed_lateness, "--allowed-lateness", 0)
    with _until_sigterm() as stopped, job_log():
        from ..jobs.watch import watch
        from ..running.passes import Execution
        from ..streaming.watcher import Watch

        inputs, settings = inputs_of([folder], options), settings_of(options)
        job = Watch(
            inputs,
            options["output"],
            state,
            settings,
            size,
            lateness,
            target_of(options),
            keep,
            metrics,
            kafka_config,
        )
        execution = Execution(options["runner"], options["workers"], options["master"], context.obj)
        summary = watch(job, execution, stopped)
    finish(summary)


def compare(
    old: Annotated[str, typer.Argument(metavar="OLD", help="A result folder.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="Another.")],
) -> None:
    """List the cells whose shape differs between two results; exit 1 if there are any.

    The limit allows for the number of cells. The folder of a watch stands for its latest window.
    """
    from ..jobs.compare import compare

    finish(compare(old, new))


def _seconds(text: str, flag: str, least: int) -> int:
    found = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) ?([smhd]?)", text.strip())
    seconds = round(float(found[1]) * _UNITS[found[2]], 6) if found else -1
    if not least <= seconds <= _LONGEST or seconds % 1:
        raise InputError(
            f"{flag} {text[:40]!r} is not a duration such as 30s, 10m, 1.5h or 1d"
            f"{', or the word run' if least else ''}. Give whole seconds from {least}s to 366d."
        )
    return int(seconds)


@contextmanager
def _until_sigterm() -> Iterator[Callable[[], bool]]:
    """Yield a function that tells whether SIGTERM has come. A second one acts as it did before."""
    received = []
    if threading.current_thread() is not threading.main_thread():
        yield bool
        return

    def note(number: int, _: object) -> None:
        received.append(number)
        signal.signal(signal.SIGTERM, before)

    before = signal.signal(signal.SIGTERM, note)
    try:
        yield lambda: bool(received)
    finally:
        signal.signal(signal.SIGTERM, before)
