"""``ofcal inspect``: what is in some event files, and how ``calibrate`` would set itself up."""

from __future__ import annotations

from ...filtering.settings import Settings
from ...schemas.errors import InputError
from ...schemas.storage.publish import check_file_destination, publish_file
from ...schemas.storage.urls import filesystem, redact
from ..inputs import Inputs, reading_warnings
from ..recorded.conditions import advice
from ..recorded.look import Overrides, first_look
from ..recorded.words import setup_lines, setup_warnings
from ..summary import Summary

KINDS = ("png", "pdf", "svg")


def inspect(
    inputs: Inputs,
    settings: Settings,
    overrides: Overrides,
    output: str | None = None,
    overwrite: bool = False,
) -> Summary:
    kind = (output or "").rpartition(".")[2].lower()
    if output is not None:
        if kind not in KINDS:
            raise InputError(
                f"{redact(output)}: this command draws a figure. Name it *.png, *.pdf or *.svg."
            )
        check_file_destination(output, overwrite)
    look = first_look(inputs, inputs.files(), settings, overrides)
    work = look.work
    period = "not in the files" if work.period is None else f"{work.period:g} ns"
    lines = [
        f"Format: {', '.join(work.formats)}",
        f"Files: {len({piece.path for piece in work.pieces}):,}",
        f"Channels: {len(look):,}",
        f"Records: {look.drawn.counts.sum():,} of {work.options.record_length:,} samples",
        f"Sampling period: {period}",
        *setup_lines(look, most=None),
    ]
    warnings = [*reading_warnings(work), *setup_warnings(look), *filter(None, [advice(look)])]
    if output is not None:
        from ..recorded.figure import MOST_CELLS, draw_figure

        with publish_file(output, overwrite) as staging:
            store, path = filesystem(staging)
            with store.open_output_stream(path, compression=None) as stream:
                stream.write(draw_figure(look, kind))
        some = f", of the {MOST_CELLS} cells with most records," * (len(look) > MOST_CELLS)
        lines.append(f"The figure{some} is in {redact(output)}")
    return Summary(lines, warnings)
