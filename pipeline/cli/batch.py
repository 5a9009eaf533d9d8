"""The commands that read a fixed set of event files."""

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


@shared(*OUTPUT, "refine", "min_events", "polarity", "saturation", *READING, *RUNNING)
def noise(
    context: typer.Context,
    events: Annotated[list[str], EVENTS],
    conditions: Annotated[
        list[str] | None, typer.Option(metavar="SHAPES", help="Shapes to join the noise to.")
    ] = None,
    **options: Any,
) -> None:
    """Measure pedestals and noise covariances from noise runs."""
    from ..jobs.noise import measure

    inputs, settings = inputs_of(events, options | {"conditions": conditions}), settings_of(options)
    with execution_of(context, options) as execution:
        summary = measure(inputs, options["output"], settings, execution, options["overwrite"])
    finish(summary)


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


@shared("conditions", *OUTPUT, "fit", "polarity", "saturation", "efficiency", *READING, *RUNNING)
def reconstruct(
    context: typer.Context,
    events: Annotated[list[str], EVENTS],
    sum_x2: Annotated[
        bool, typer.Option("--sum-x2", help="Also write the unweighted Σx² that ATLAS uses.")
    ] = False,
    **options: Any,
) -> None:
    """Write each event's amplitude, time, Q² and p-value.

    An event passes if its Q² is within the cell's q2_cut or, with --efficiency or without that
    column, within the χ² quantile.
    """
    from ..jobs.reconstruct import reconstruct

    inputs, settings = inputs_of(events, options), settings_of(options)
    choices = {"stored_cuts": options["efficiency"] is None, "overwrite": options["overwrite"]}
    with execution_of(context, options) as execution:
        output = options["output"]
        summary = reconstruct(inputs, output, settings, execution, sum_x2=sum_x2, **choices)
    finish(summary)
