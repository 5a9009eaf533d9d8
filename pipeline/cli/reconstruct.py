"""The command line of ``ofcal reconstruct``."""

from typing import Annotated, Any

import typer

from .options import (
    EVENTS,
    OUTPUT,
    READING,
    RUNNING,
    execution_of,
    inputs_of,
    settings_of,
    shared,
)
from .terminal import finish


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
