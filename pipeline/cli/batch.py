"""The commands that read a fixed set of event files."""

from typing import Annotated, Any

import typer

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


@shared(*OUTPUT, "refine", "min_events", "saturation", *READING, *RUNNING)
def noise(
    context: typer.Context,
    events: Annotated[list[str], EVENTS],
    conditions: Annotated[
        list[str] | None, typer.Option(metavar="SHAPES", help="Shapes to join the noise to.")
    ] = None,
    **options: Any,
) -> None:
    """Measure pedestals and noise covariances from noise runs."""
    from ..noise import measure

    inputs, settings = inputs_of(events, options | {"conditions": conditions}), settings_of(options)
    with execution_of(context, options) as execution:
        summary = measure(inputs, options["output"], settings, execution, options["overwrite"])
    finish(summary)


@shared("conditions", *OUTPUT, *METHOD, *READING, *RUNNING)
def calibrate(context: typer.Context, events: Annotated[list[str], EVENTS], **options: Any) -> None:
    """Learn each cell's shape from events; write corrected OFCs and Q² histograms."""
    from ..calibrate import calibrate

    inputs, settings = inputs_of(events, options), settings_of(options)
    with execution_of(context, options) as execution:
        summary = calibrate(inputs, options["output"], settings, execution, options["overwrite"])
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
    from ..reconstruct import reconstruct

    inputs, settings = inputs_of(events, options), settings_of(options)
    choices = {"stored_cuts": options["efficiency"] is None, "overwrite": options["overwrite"]}
    with execution_of(context, options) as execution:
        output = options["output"]
        summary = reconstruct(inputs, output, settings, execution, sum_x2=sum_x2, **choices)
    finish(summary)
