"""The options that commands share, and the objects that they become.

Nothing here imports NumPy, Arrow, numba or Beam before a command runs: ``--help`` stays quick.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from types import UnionType
from typing import TYPE_CHECKING, Any, Union, get_args, get_origin, get_type_hints

import typer

from ...schemas.errors import InputError
from .startup import load_engine
from .terminal import progress_bars

if TYPE_CHECKING:
    from ...filtering.settings import Settings
    from ..inputs import Inputs
    from ..running.passes import Execution


def _option(kind: Any, default: Any, flag: str, metavar: str | None, text: str) -> tuple[Any, Any]:
    shown = default is not None and default is not False
    return kind, typer.Option(
        default, *flag.split(), metavar=metavar, help=text, show_default=shown
    )


# fmt: off
SHARED = {
    "conditions": _option(list[str], ..., "--conditions", "FILE",
        "Shapes and noise: a file, a result, a store or a watch folder. Repeat to join several."),
    "publish": _option(str | None, None, "--publish", "STORE",
        "Also publish each result to this store: a file such as k.db, or a postgresql:// URL."),
    "from_run": _option(int | None, None, "--from-run", "N",
        "The first run that the constants are valid for. [default: that of their events]"),
    "from_time": _option(str | None, None, "--from-time", "TIME",
        "Or the first time, such as 2024-05-17T09:30:00Z or 'now'."),
    "output": _option(str, ..., "-o --output", "PATH", "Where to write."),
    "overwrite": _option(bool, False, "--overwrite", None, "Replace an earlier result."),
    "threshold": _option(float, 5.0, "--threshold", "K", "Keep events with amplitude > K·σ."),
    "fit": _option(str | None, None, "--fit", "amplitude|time|pedestal|time,pedestal",
        "What is fitted beside the amplitude. [default: time if there is a derivative]"),
    "estimator": _option(str, "weighted", "--estimator", "weighted|mean",
        "'mean' is the paper's plain mean."),
    "refine": _option(int, 8, "--refine", "N",
        "Correct a cell with outliers at most N times, a pass each; 0 cuts no outliers."),
    "min_events": _option(int, 100, "--min-events", "N", "The fewest events that a cell needs."),
    "flat": _option(bool, False, "--flat", None, "Start from the flat filter; no shape is needed."),
    "polarity": _option(str | None, None, "--polarity", "positive|negative",
        "Which way pulses go from the pedestal. [default: as the constants say, or positive]"),
    "saturation": _option(float | None, None, "--saturation", "ADC",
        "The ADC value at which a sample is saturated."),
    "keep_time": _option(bool, False, "--keep-time", None,
        "Keep the time origin instead of absorbing each cell's mean time offset."),
    "lam": _option(float, 0.0, "--lambda", "X", "Scale the corrected shape by 1 + X."),
    "efficiency": _option(float | None, None, "--efficiency", "FRACTION",
        "The share of good pulses that the Q² cut keeps. [default: 0.999]"),
    "period": _option(float | None, None, "--period", "NS",
        "The time between samples, where the conditions' derivative does not say. [default: 25]"),
    "q2_edges": _option(str | None, None, "--q2-edges", "0,X,...", "Edges of the Q² histograms."),
    "model": _option(str | None, None, "--model", "fixed|auto|arrival,nonlinear,variation",
        "The terms of the pulse model. [default: as the constants say; fixed with other "
        "conditions, auto without any]"),
    "one_pass": _option(bool, False, "--one-pass", None,
        "Read the events once, cutting and summing them under the constants in force."),
    "pool": _option(bool, False, "--pool", None,
        "Let like cells learn together: weigh each cell's own events against its group's."),
    "noise_select": _option(str | None, None, "--noise-select", "EXPRESSION",
        "The events without a pulse, such as 'trigger == 2'. Each run or window takes its "
        "pedestals and noise level from them."),
    "samples": _option(str | None, None, "--samples", "START:STOP[:STEP]",
        "Use this part of each record, as a Python slice."),
    "phase": _option(float | None, None, "--phase", "P",
        "Use only this phase of the conditions, for events that have none."),
    "column": _option(list[str] | None, None, "--column", "NAME=THEIRS",
        "Read ofcal's column NAME from the column THEIRS, or from that data set of an HDF5 or "
        "NumPy file. Repeatable."),
    "select": _option(str | None, None, "--select", "EXPRESSION",
        "Use only the events whose other columns satisfy this, as in 'trigger == 1 and not "
        "flags & 0x80'."),
    "skip_bad_files": _option(bool, False, "--skip-bad-files", None,
        "List damaged event files and pass over them, instead of stopping."),
    "runner": _option(str, "DirectRunner", "--runner", "NAME",
        "direct, flink, spark or another Beam runner. Beam's own options follow '--'."),
    "master": _option(str | None, None, "--master", "ADDRESS",
        "The Flink or Spark cluster. [default: an embedded one]"),
    "workers": _option(int | None, None, "--workers", "N", "In parallel. [default: all cores]"),
}
# fmt: on

OUTPUT = ("output", "overwrite")
METHOD = (
    *("threshold", "fit", "estimator", "refine", "min_events", "flat", "polarity", "saturation"),
    *(
        "keep_time",
        "lam",
        "efficiency",
        "period",
        "q2_edges",
        "model",
        "one_pass",
        "pool",
        "noise_select",
    ),
)
READING = ("samples", "phase", "column", "select", "skip_bad_files")
RUNNING = ("runner", "master", "workers")

EVENTS: Any = typer.Argument(metavar="EVENTS...", help="Event files, folders or globs.")


def shared(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Give a command these shared options, and ``--config``. It receives them as ``**options``."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        signature = inspect.signature(command, eval_str=True)
        own = [p for p in signature.parameters.values() if p.kind != p.VAR_KEYWORD]
        table = {name: SHARED[name] for name in names} | {"config": (str | None, _CONFIG)}
        added = [
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind
            )
            for name, (kind, default) in table.items()
        ]

        @functools.wraps(command)
        def run(**arguments: Any) -> Any:
            if "runner" in names:
                load_engine()
            return command(**arguments)

        run.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in own + added}
        return run

    return decorate


def _load_config(context: typer.Context, path: str | None) -> None:
    """Make a TOML file's values the defaults. One file may serve several commands."""
    if path is None:
        return
    from .config import read_config

    allowed, own = {}, {}
    # This command comes last, so that its own types hold.
    for command in [*context.find_root().command.commands.values(), context.command]:  # type: ignore[attr-defined]
        hints, own = get_type_hints(command.callback), {}
        for parameter in command.params:
            flag = max(parameter.opts, key=len)
            if flag.startswith("--") and flag != "--config":
                name, hint = flag[2:].replace("-", "_"), hints[parameter.name]
                kind = get_args(hint)[0] if get_origin(hint) in (Union, UnionType) else hint
                allowed[name], own[name] = get_origin(kind) or kind, parameter.name
    values = read_config(path, allowed)
    context.default_map = {own[name]: value for name, value in values.items() if name in own}


_CONFIG = typer.Option(
    None,
    "--config",
    metavar="FILE.toml",
    help="Defaults for any of these options.",
    callback=_load_config,
    is_eager=True,
)


def numbers(text: str, flag: str) -> tuple[float, ...]:
    """Parse a comma-separated list."""
    try:
        return tuple(float(part) for part in text.split(","))
    except ValueError:
        raise InputError(
            f"{flag} {text[:60]!r} is not a list of numbers such as 0,1.5,3."
        ) from None


@contextmanager
def as_usage_error() -> Iterator[None]:
    """Report an object's complaint about a field as one about the option of that name."""
    try:
        yield
    except ValueError as error:
        name, must, rest = str(error).partition(" must ")
        flag = name if " " in name else "--" + {"lam": "lambda"}.get(name, name).replace("_", "-")
        raise InputError(f"{flag}{must}{rest[:200]}.") from None


def settings_of(options: dict[str, Any]) -> Settings:
    from ...filtering.settings import Settings
    from ...schemas.limits import MAX_HISTOGRAM_BINS

    given = {f.name: options[f.name] for f in fields(Settings) if options.get(f.name) is not None}
    if "fit" in given:
        parts = {part.strip() for part in given["fit"].lower().split(",")}
        given["fit"] = ",".join(sorted(parts - {"amplitude"}, reverse=True)) or "amplitude"
    if "q2_edges" in given:
        given["q2_edges"] = numbers(given["q2_edges"], "--q2-edges")
        if len(given["q2_edges"]) > MAX_HISTOGRAM_BINS:
            raise InputError(f"--q2-edges has more than {MAX_HISTOGRAM_BINS} edges. Give fewer.")
    with as_usage_error():
        return Settings(**given)


def inputs_of(events: list[str], options: dict[str, Any]) -> Inputs:
    from ...schemas.events.batch import ReadOptions
    from ...schemas.events.expression import parse_expression
    from ...schemas.parsing.selection import parse_columns, parse_samples
    from ..inputs import Inputs

    samples = None if options["samples"] is None else parse_samples(options["samples"])
    select = None if options.get("select") is None else parse_expression(options["select"]).text
    reading = ReadOptions(samples, parse_columns(options["column"] or ()), select=select)
    skip = options.get("skip_bad_files", False)
    return Inputs(
        events, options.get("conditions") or (), reading, skip, phase=options.get("phase")
    )


@contextmanager
def execution_of(context: typer.Context, options: dict[str, Any]) -> Iterator[Execution]:
    """Yield where to run, with progress bars for as long as the block lasts."""
    from ..running.passes import Execution

    with progress_bars() as progress:
        yield Execution(
            options["runner"], options["workers"], options["master"], context.obj, progress
        )
