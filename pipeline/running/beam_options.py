"""Check the Beam options that a user gives after ``--``. Beam itself drops unknown ones."""

import argparse
import difflib
from collections.abc import Collection, Sequence

from apache_beam.options.pipeline_options import PipelineOptions

from ...schemas.errors import InputError


def parse(arguments: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Return the values of the Python SDK's options, and the arguments that it does not know."""
    try:
        return _parser().parse_known_args(list(arguments))
    except argparse.ArgumentError as error:
        raise InputError(f"bad Beam option: {error}") from None


def reject_unknown(arguments: Sequence[str], runner_options: Collection[str] = ()) -> None:
    """Raise `InputError` for an option that neither the SDK nor the runner knows.

    `runner_options` are the names, without dashes, that a job server adds to those of the SDK.
    """
    if not arguments:
        return
    takes_value = False
    for argument in parse(arguments)[1]:
        flag, equals, _ = argument.partition("=")
        if flag.startswith("--") and flag[2:] in runner_options:
            takes_value = not equals
        elif takes_value and not flag.startswith("--"):
            takes_value = False
        else:
            known = [*vars(parse([])[0]), *runner_options]
            close = difflib.get_close_matches(flag.lstrip("-"), known, n=1, cutoff=0.8)
            hint = f"Did you mean --{close[0]}?" if close else "ofcal's own options go before `--`."
            raise InputError(f"{flag!r} is not a Beam option of this runner. {hint}")


def _parser() -> argparse.ArgumentParser:
    parsers = []  # Beam shows its parser to whoever may want to add options.
    PipelineOptions([]).get_all_options(add_extra_args_fn=parsers.append)
    parsers[0].exit_on_error = False
    return parsers[0]
