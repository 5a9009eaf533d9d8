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
    multi_pulse: Annotated[
        bool,
        typer.Option(
            "--multi-pulse",
            help="Fit the pulses of other crossings too; with an arrival model, at any time.",
        ),
    ] = False,
    as_of: Annotated[
        int | None,
        typer.Option(
            metavar="VERSION",
            help="Read a store as it was after this version, to repeat an earlier reconstruction.",
        ),
    ] = None,
    **options: Any,
) -> None:
    """Write each event's amplitude, time, Q² and p-value.

    An event passes if its Q² is within the cell's q2_cut or, with --efficiency or without that
    column, within the χ² quantile. With --multi-pulse it is the quantile for the event's own ndf.

    From a store or the folder of a watch, each event gets the constants of its own run or time.

    A saturated event is fitted on its other samples.
    """
    from ..jobs.reconstruct import reconstruct

    inputs, settings = inputs_of(events, options), settings_of(options)
    choices = {"stored_cuts": options["efficiency"] is None, "overwrite": options["overwrite"]}
    choices |= {"sum_x2": sum_x2, "multi_pulse": multi_pulse, "as_of": as_of}
    with execution_of(context, options) as execution:
        output = options["output"]
        summary = reconstruct(inputs, output, settings, execution, **choices)
    finish(summary)
