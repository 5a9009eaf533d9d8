"""The command lines of ``ofcal publish``, ``history`` and ``revert``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...schemas.errors import InputError
from .options import shared
from .terminal import finish

if TYPE_CHECKING:
    from ..publishing import Target

_STORE = "An SQLite file, such as k.db, or postgresql://USER@HOST/DATABASE."
STORE: Any = typer.Argument(metavar="STORE", help=_STORE)
NOTE: Any = typer.Option(metavar="TEXT", help="Why, for the history.")


def target_of(options: dict[str, Any]) -> Target | None:
    """Return where ``--publish`` says that a job's results are to go."""
    from ..publishing import Target

    start = options.get("from_run"), options.get("from_time")
    if options["publish"] is not None:
        return Target(options["publish"], *start)
    if start != (None, None):
        raise InputError("--from-run and --from-time go with --publish. Name a store too.")
    return None


@shared("from_run", "from_time")
def publish(
    result: Annotated[
        str, typer.Argument(metavar="RESULT", help="A folder that calibrate or watch wrote.")
    ],
    to: Annotated[str, typer.Option(metavar="STORE", help=f"{_STORE} It is made if need be.")],
    accept: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CELL",
            help="Take this cell's constants although the gate would not; 'all' takes those of "
            "every corrected cell. Repeatable.",
        ),
    ] = None,
    hold: Annotated[
        list[str] | None,
        typer.Option(
            metavar="CELL", help="Let this cell keep its last good constants. Repeatable."
        ),
    ] = None,
    note: Annotated[str, NOTE] = "",
    **options: Any,
) -> None:
    """Make a result's constants valid from a run or a time, until later ones take over.

    A cell with too few events, or with a finding that puts its amplitudes in doubt, keeps its last
    good constants.
    """
    from ..jobs.store import publish
    from ..publishing import Decision, Target

    target = Target(to, options["from_run"], options["from_time"])
    finish(publish(result, target, Decision(tuple(accept or ()), tuple(hold or ()), note)))


def history(
    store: Annotated[str, STORE],
    as_json: Annotated[bool, typer.Option("--json", help="Print a list, oldest first.")] = False,
) -> None:
    """Show a store's versions: which constants are in force where, and why."""
    from ..jobs.store import history

    finish(history(store, as_json))


def revert(
    store: Annotated[str, STORE],
    version: Annotated[int, typer.Argument(metavar="VERSION", help="As ofcal history shows it.")],
    note: Annotated[str, NOTE] = "",
) -> None:
    """Withdraw a version of a store, as a new entry of its history. Nothing is deleted.

    Cells that later versions held back no longer keep its constants either. To undo a revert,
    revert it.
    """
    from ..jobs.store import revert

    finish(revert(store, version, note))
