"""``ofcal report``: from a result or a watch folder to one HTML page."""

from __future__ import annotations

import posixpath
from collections.abc import Sequence

from ...report.page import render
from ...report.result import chosen_rows, load_result
from ...report.trends import MOST_WINDOWS, trends
from ...schemas.errors import InputError
from ...schemas.results.watch_folder import (
    Window,
    is_published,
    is_watch_folder,
    read_status,
    read_window,
    window_names,
)
from ...schemas.storage.publish import check_file_destination, publish_file
from ...schemas.storage.urls import absolute, filesystem, join, redact
from ...schemas.storage.work_folders import write_errors
from ..summary import Summary


def write_page(folder: str, output: str | None, cells: Sequence[str], overwrite: bool) -> Summary:
    windows = _latest_windows(folder) if is_watch_folder(folder) else []
    source = windows[-1].url if windows else folder
    result = load_result(source)
    output = output or join(folder, "report.html")
    check_file_destination(output, overwrite)
    chosen = chosen_rows(result, cells, source)
    name = posixpath.basename(redact(absolute(folder)))
    page = render(result, name, chosen, trends(windows, read_status(folder)) if windows else None)
    with publish_file(output, overwrite) as staging, write_errors(output):
        store, path = filesystem(staging)
        with store.open_output_stream(path) as stream:
            stream.write(page.html.encode(errors="replace"))
    verdict = f"{page.verdict['headline']}. {page.verdict['detail']}"
    return Summary([verdict, f"The report is in {redact(output)}"])


def _latest_windows(folder: str) -> list[Window]:
    names = window_names(folder)[-MOST_WINDOWS:]
    windows = [read_window(folder, name) for name in names if is_published(folder, name)]
    if not windows:
        raise InputError(
            f"{redact(folder)} is a watch folder with no window yet. Try again when ofcal watch "
            "has written one."
        )
    return windows
