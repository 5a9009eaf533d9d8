"""``ofcal report``: from a result folder to one HTML page."""

from __future__ import annotations

import posixpath
from collections.abc import Sequence

from ..report.page import render
from ..report.result import chosen_rows, load_result
from ..schemas.publish import check_file_destination, publish_file
from ..schemas.scratch import write_errors
from ..schemas.storage import absolute, filesystem, join, redact
from .summary import Summary


def write_page(folder: str, output: str | None, cells: Sequence[str], overwrite: bool) -> Summary:
    result = load_result(folder)
    output = output or join(folder, "report.html")
    check_file_destination(output, overwrite)
    name = posixpath.basename(redact(absolute(folder)))
    page = render(result, name, chosen_rows(result, cells, folder))
    with publish_file(output, overwrite) as staging, write_errors(output):
        store, path = filesystem(staging)
        with store.open_output_stream(path) as stream:
            stream.write(page.html.encode(errors="replace"))
    verdict = f"{page.verdict['headline']}. {page.verdict['detail']}"
    return Summary([verdict, f"The report is in {redact(output)}"])
