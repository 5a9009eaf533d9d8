"""The command lines of ``ofcal calibrate`` and ``ofcal inspect``."""

from typing import Annotated, Any

import typer

from ...schemas.errors import InputError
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
from .store import target_of
from .streaming import METRICS
from .terminal import finish

CONDITIONS: Any = typer.Option(
    "--conditions",
    metavar="FILE",
    help="Predicted shapes and noise. Repeat to join several files on the key. [default: found "
    "from the records]",
)
NOISE: Any = typer.Option(
    metavar="FILES",
    help="Records without pulses: a file, folder or quoted glob. Repeatable. [default: the "
    "samples before the pulse]",
)
WINDOW: Any = typer.Option(
    metavar="START:STOP", help="The samples that are fitted, once aligned. [default: found]"
)
QUIET: Any = typer.Option(
    metavar="START:STOP", help="The samples that hold only noise. [default: found]"
)
MAX_SHIFT: Any = typer.Option(
    metavar="N", help="Align records by at most N samples either way. [default: found]"
)
BINS: Any = typer.Option(
    metavar="N", help="Average the window into N bins. [default: 32, or 64 if that gains]"
)


@shared(*OUTPUT, "publish", "from_run", "from_time", *METHOD, *READING, *RUNNING)
def calibrate(
    context: typer.Context,
    events: Annotated[list[str], EVENTS],
    conditions: Annotated[list[str] | None, CONDITIONS] = None,
    state: Annotated[
        str | None,
        typer.Option(
            metavar="DIR", help="Keep the sums here, and read only files that they do not cover."
        ),
    ] = None,
    metrics: Annotated[str | None, METRICS] = None,
    noise: Annotated[list[str] | None, NOISE] = None,
    pulse_window: Annotated[str | None, WINDOW] = None,
    quiet_samples: Annotated[str | None, QUIET] = None,
    max_shift: Annotated[int | None, MAX_SHIFT] = None,
    bins: Annotated[int | None, BINS] = None,
    **options: Any,
) -> None:
    """Learn each cell's shape from events; write corrected OFCs and Q² histograms.

    Without --conditions, each cell's polarity, window, saturation, pedestal and noise are found
    from its records. --noise, --pulse-window, --quiet-samples, --max-shift and --bins guide
    that.
    """
    inputs = inputs_of(events, options | {"conditions": conditions})
    settings, overrides = (
        settings_of(options),
        _overrides(noise, pulse_window, quiet_samples, max_shift, bins),
    )
    output, overwrite, target = options["output"], options["overwrite"], target_of(options)
    if metrics is not None and state is None:
        raise InputError(
            "--metrics needs --state DIR, which keeps its counters. Without one, alert on the "
            "job's exit status and warnings, and on ofcal history --json."
        )
    with execution_of(context, options) as execution:
        if state is None:
            from ..jobs.calibrate import calibrate

            summary = calibrate(inputs, output, settings, execution, overwrite, overrides, target)
        else:
            from ..jobs.scheduled import calibrate_scheduled

            with job_log():
                summary = calibrate_scheduled(
                    inputs,
                    output,
                    state,
                    settings,
                    execution,
                    overwrite,
                    overrides,
                    target,
                    metrics,
                )
    finish(summary)


@shared(
    *("overwrite", "threshold", "fit", "polarity", "saturation", "period"),
    *("samples", "column", "select", "skip_bad_files"),
)
def inspect(
    events: Annotated[list[str], EVENTS],
    output: Annotated[
        str | None,
        typer.Option(
            "-o",
            "--output",
            metavar="FILE.png",
            help="Draw the pulses with their window, and the noise spectrum: PNG, PDF or SVG.",
        ),
    ] = None,
    noise: Annotated[list[str] | None, NOISE] = None,
    pulse_window: Annotated[str | None, WINDOW] = None,
    quiet_samples: Annotated[str | None, QUIET] = None,
    max_shift: Annotated[int | None, MAX_SHIFT] = None,
    bins: Annotated[int | None, BINS] = None,
    **options: Any,
) -> None:
    """Show what event files hold, and how calibrate would set itself up for them."""
    from ..jobs.inspect import inspect

    inputs, settings = inputs_of(events, options), settings_of(options)
    overrides = _overrides(noise, pulse_window, quiet_samples, max_shift, bins)
    finish(inspect(inputs, settings, overrides, output, options["overwrite"]))


def _overrides(
    noise: list[str] | None,
    pulse_window: str | None,
    quiet_samples: str | None,
    max_shift: int | None,
    bins: int | None,
) -> Any:
    from ..recorded.look import Overrides

    parts = _part(pulse_window, "--pulse-window"), _part(quiet_samples, "--quiet-samples")
    return Overrides(tuple(noise or ()), *parts, max_shift, bins)


def _part(text: str | None, flag: str) -> tuple[int, int] | None:
    if text is None:
        return None
    try:
        start, stop = text.split(":")
        return int(start or 0), int(stop)
    except ValueError:
        raise InputError(f"{flag} {text[:60]!r} is not START:STOP, such as 0:200.") from None
