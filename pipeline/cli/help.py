"""The layout of ``--help``: a command's common use first, and its rare options in groups."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from typer.core import TyperCommand

#: How each command is most often called. The tests parse these lines.
COMMON_USE = {
    "simulate": ["-o sim --cells 50 --events 2000"],
    "conditions": ["pulse.txt --n-samples 7 -o shapes.parquet"],
    "noise": ["noise/ --conditions shapes.parquet -o conditions.parquet"],
    "ofc": ["--conditions conditions.parquet -o ofcs.parquet"],
    "inspect": ["wave0.dat -o look.png"],
    "calibrate": ["wave0.dat -o result", "events/ --conditions conditions.parquet -o result"],
    "watch": ["incoming/ --conditions conditions.parquet -o windows --state state"],
    "publish": ["result --to k.db", "result --to k.db --from-run 1042 --accept 17"],
    "history": ["k.db"],
    "revert": ["k.db 12 --note 'the pulser was on'"],
    "reconstruct": ["events/ --conditions result -o amplitudes"],
    "compare": ["monday tuesday"],
    "report": ["result"],
    "export": ["result -o constants.root"],
    "paper": ["-o paper"],
}

#: The flags that most users can pass over, under their headings. All others come first.
GROUPS = {
    "Reading the input": "samples phase column select noise-select skip-bad-files",
    "Describing the detector": "polarity saturation period pileup-noise",
    "Guiding the set-up without conditions": "noise pulse-window quiet-samples max-shift bins",
    "Tuning the method": "threshold fit estimator refine min-events flat keep-time lambda "
    "efficiency q2-edges",
    "Making the detector less ideal": "spread jitter empty pileup late bursts crosstalk arrival "
    "nonlinearity variation occupancy pileup-mean",
    "Where to run": "runner master workers",
}
_HEADING_OF = {f"--{flag}": heading for heading, flags in GROUPS.items() for flag in flags.split()}


def grouped(parameters: Iterable[Any]) -> dict[str, list[Any]]:
    """Return a command's parameters under their headings, in the order in which they are shown."""
    groups: dict[str, list[Any]] = {heading: [] for heading in ("Arguments", "Options", *GROUPS)}
    for parameter in parameters:
        if parameter.param_type_name == "argument":
            groups["Arguments"].append(parameter)
        else:
            groups[_HEADING_OF.get(max(parameter.opts, key=len), "Options")].append(parameter)
    return {heading: members for heading, members in groups.items() if members}


class Command(TyperCommand):
    """A command whose help has this layout."""

    def format_usage(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Common use"):
            for words in COMMON_USE[str(self.name)]:
                formatter.write(f"  ofcal {self.name} {words}\n")
        formatter.write_paragraph()
        super().format_usage(ctx, formatter)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        for heading, parameters in grouped(self.get_params(ctx)).items():
            if rows := [row for parameter in parameters if (row := parameter.get_help_record(ctx))]:
                with formatter.section(heading):
                    formatter.write_dl(rows)
