"""The ``ofcal`` command."""

from __future__ import annotations

import gc
import io
import signal
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from ...schemas.errors import InputError, OfcalError
from . import calibrate, noise, preparing, reconstruct, store, streaming, viewing
from .help import Command
from .logs import hush_beam, warnings_shown
from .terminal import say

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    preparing.simulate,
    preparing.conditions,
    noise.noise,
    preparing.ofc,
    calibrate.inspect,
    calibrate.calibrate,
    streaming.watch,
    store.publish,
    store.history,
    store.revert,
    reconstruct.reconstruct,
    streaming.compare,
    viewing.report,
    viewing.export,
    viewing.paper,
):
    app.command(cls=Command)(command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"ofcal {version('ofcal')}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    _: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Learn each cell's true pulse shape from data, so that Q² becomes a χ² again.

    Exit status: 0 done; 1 failed, or compare found a difference; 2 bad usage or input; 3 results
    written, but no cell could be corrected; 130 interrupted.
    """
    hush_beam()
    command = context.command.commands[context.invoked_subcommand]  # type: ignore[attr-defined]
    if context.obj and not any(parameter.name == "runner" for parameter in command.params):
        raise InputError(f"{command.name} runs no pipeline, so it takes no options after '--'.")


def run(arguments: Sequence[str]) -> int:
    """Run a command line in this process and return its exit status."""
    words = list(arguments)
    split = words.index("--") if "--" in words else len(words)
    try:
        with warnings_shown():
            app(words[:split], prog_name="ofcal", obj=tuple(words[split + 1 :]))
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return 130
    except OfcalError as error:
        say(str(error), "error", "red")
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        say(
            "Out of memory. Use fewer --workers, or calibrate the detector in parts.",
            "error",
            "red",
        )
        return 1
    except OSError as error:
        say(str(error), "error", "red")
        return 1
    return 0


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Unwind on SIGTERM as on Ctrl-C, so that clusters are stopped and work folders removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    status = run(sys.argv[1:])
    gc.freeze()  # Spares the interpreter a last collection of all that Beam and numba hold.
    sys.exit(status)
