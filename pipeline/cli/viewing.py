"""The commands that show results or hand them on."""

from typing import Annotated

from typer import Argument, Option

from .terminal import finish

Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]


def report(
    folder: Annotated[str, Argument(metavar="DIR", help="What calibrate or watch wrote.")],
    output: Annotated[
        str | None,
        Option("-o", "--output", metavar="FILE", help="Where to write. [default: DIR/report.html]"),
    ] = None,
    cell: Annotated[
        list[str] | None,
        Option(metavar="ID", help="Include this cell as well as the worst. Repeatable."),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write one HTML page that says whether a run is good and which cells need a look."""
    from ..page import write_page

    finish(write_page(folder, output, cell or (), overwrite))
