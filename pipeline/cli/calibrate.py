"""The command line of ``ofcal calibrate``."""

from typing import Annotated, Any

import typer

from .logs import job_log
from .options import (
    EVENTS,
    METHOD,
    OUTPUT,
    READING,
    RUNNING,
    execution_of,
    inputs_of,
    settings_of,
    shared,
)
from .terminal import finish


@shared("conditions", *OUTPUT, *METHOD, *READING, *RUNNING)
def calibrate(
    context: typer.Context,
    events: Annotated[list[str], EVENTS],
    state: Annotated[
        str | None,
        typer.Option(
            metavar="DIR", help="Keep the sums here, and read only files that they do not cover."
        ),
    ] = None,
    **options: Any,
) -> None:
    """Learn each cell's shape from events; write corrected OFCs and Q² histograms."""
    inputs, settings = inputs_of(events, options), settings_of(options)
    output, overwrite = options["output"], options["overwrite"]
    with execution_of(context, options) as execution:
        if state is None:
            from ..jobs.calibrate import calibrate

            summary = calibrate(inputs, output, settings, execution, overwrite)
        else:
            from ..jobs.scheduled import calibrate_scheduled

            with job_log():
                summary = calibrate_scheduled(inputs, output, state, settings, execution, overwrite)
    finish(summary)
