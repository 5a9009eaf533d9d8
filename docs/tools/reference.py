"""Write the pages of the reference that come from the code: ``python docs/tools/reference.py``.

They are committed, so that they can be read in the repository. A test holds them current.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import typer

from ofcal.pipeline.cli import app
from ofcal.pipeline.cli.help import COMMON_USE, grouped
from ofcal.schemas.own_columns import OWN, Kind, Life

FOLDER = Path(__file__).parents[1] / "reference"
NOTE = "<!-- Written by docs/tools/reference.py. Change the code, not this page. -->"
KINDS = {
    Kind.NUMBER: "number",
    Kind.COUNT: "integer",
    Kind.FLAG: "true or false",
    Kind.TEXT: "text",
    Kind.LIST: "list",
    Kind.RECORDS: "N numbers, or several such records",
    Kind.MATRIX: "N × N numbers",
}
LIVES = {
    Life.RESULT: ("The result of one job", "Each job computes these afresh."),
    Life.CONTEXT: ("How the records are read", "Every command adopts these and hands them on."),
    Life.PREDICTION: ("The prediction", "Every command hands these on."),
    Life.NOISE: ("The noise", "These are handed on until `ofcal noise` measures it again."),
    Life.LEARNED: (
        "The pulse model",
        "It belongs to its row's `shape`, so each calibration writes its own; `ofc` and `noise` "
        "hand it on. It is null in cells with a fixed shape.",
    ),
}


def columns() -> Iterator[str]:
    yield "# Columns of the constants\n"
    yield "These stand in [constants.parquet](formats.md#constantsparquet), beside the key, the"
    yield "shape and the noise. N is the number of samples that are fitted."
    for life, (title, sentence) in LIVES.items():
        yield f"\n## {title}\n\n{sentence}\n\n| Column | Holds | Meaning |\n|---|---|---|"
        own = [name for name, column in OWN.items() if column.life is life]
        for column, names in groupby(own, OWN.__getitem__):
            listed = ", ".join(f"`{name}`" for name in names)
            yield f"| {listed} | {KINDS[column.kind]} | {column.meaning} |"


def options() -> Iterator[str]:
    yield "# Commands and their options\n"
    yield "This is what `ofcal COMMAND --help` prints."
    yield "[Using the commands](commands.md) has what holds for all of them."
    commands: dict[str, Any] = typer.main.get_command(app).commands  # type: ignore[attr-defined]
    for name, command in commands.items():
        yield f"\n## ofcal {name}\n\n```console"
        yield from (f"$ ofcal {name} {words}" for words in COMMON_USE[name])
        yield f"```\n\n{inspect.cleandoc(command.help)}"
        for heading, parameters in grouped(command.params).items():
            yield f"\n**{heading}**\n"
            yield from map(described, parameters)


def described(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return f"- `{parameter.metavar or parameter.name.upper()}`: {parameter.help or ''}".rstrip()
    flag = " ".join(filter(None, [", ".join(parameter.opts), parameter.metavar]))
    words = [parameter.help or ""]
    if parameter.required:
        words.append("[required]")
    elif parameter.show_default and parameter.default is not None and not parameter.is_flag:
        words.append(f"[default: {parameter.default}]")
    return f"- `{flag}`: {' '.join(words)}"


def pages() -> dict[Path, str]:
    makers = {"columns.md": columns, "options.md": options}
    return {FOLDER / name: "\n".join([*make(), "", NOTE, ""]) for name, make in makers.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
