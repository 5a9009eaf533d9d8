"""What the user sees: progress, the closing summary, warnings and errors."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

import typer

from ..summary import Summary

if TYPE_CHECKING:
    from ..running.passes import Progress

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: str, label: str = "", colour: str | None = None) -> None:
    """Print a line, on standard error if it has a label, with control characters escaped."""
    text = _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)
    typer.echo(
        typer.style(f"{label}: ", colour, bold=True) + text if label else text, err=bool(label)
    )


def finish(summary: Summary) -> NoReturn:
    for warning in summary.warnings:
        say(warning, "warning", "yellow")
    for line in summary.lines:
        say(line)
    raise typer.Exit(summary.status)


@contextmanager
def progress_bars() -> Iterator[Progress | None]:
    """Yield a way to show a bar for each pass, or None if standard error is not a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = ("{task.description}", progress.BarColumn(), progress.TaskProgressColumn())
    with progress.Progress(
        *columns, progress.TimeElapsedColumn(), console=Console(stderr=True), transient=True
    ) as bars:

        def begin(title: str, rows: int) -> Callable[[int], None]:
            for earlier in bars.task_ids:
                bars.remove_task(earlier)
            task = bars.add_task(title, total=None)
            return lambda done: bars.update(task, total=rows, advance=done)

        yield begin
