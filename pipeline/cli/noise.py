"""The command line of ``ofcal noise``."""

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
