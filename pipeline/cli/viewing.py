"""The commands that show results or hand them on."""

from typing import Annotated

from typer import Argument, Option

from .preparing import _phases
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
    from ..jobs.report import write_page

    finish(write_page(folder, output, cell or (), overwrite))


def export(
    folder: Annotated[
        str,
        Argument(metavar="DIR", help="A result, one window of a watch, or a file of constants."),
    ],
    output: Annotated[
        str, Option("-o", "--output", metavar="FILE.root|FILE.csv", help="Where to write.")
    ],
    cell: Annotated[
        list[str] | None,
        Option(metavar="ID", help="Add this cell's Q² histograms to a ROOT file. Repeatable."),
    ] = None,
    phases: Annotated[
        str | None,
        Option(
            metavar="FIRST:LAST:STEP|A,B,...",
            help="Write OFCs for these delays of the samples, one row for each cell and phase.",
        ),
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write the constants as ROOT or CSV. Both read back as conditions."""
    from ..jobs.export import export

    grid = None if phases is None else _phases(phases)
    finish(export(folder, output, cell or (), overwrite, grid))


def paper(
    output: Annotated[str, Option("-o", "--output", metavar="DIR", help="Where to write.")],
    events: Annotated[
        int, Option(metavar="N", min=10_000, max=10_000_000, help="Events in each sample.")
    ] = 500_000,
    seed: Annotated[int, Option(metavar="N", min=0, help="Of the simulation.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Repeat the study of Delmastro's paper: figures, and numbers beside the paper's."""
    from ..jobs.paper import reproduce

    finish(reproduce(output, events, seed, overwrite))
