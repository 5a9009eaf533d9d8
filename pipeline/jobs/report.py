"""``ofcal report``: from a result or a watch folder to one HTML page."""

from __future__ import annotations

import posixpath
from collections.abc import Sequence

from ...report.page import render
from ...report.result import chosen_rows, load_result
from ...report.trends import MOST_WINDOWS, trends
from ...schemas.errors import InputError
from ...schemas.results import watch_folder
from ...schemas.storage.access import write_text
from ...schemas.storage.publish import check_file_destination, publish_file
from ...schemas.storage.urls import absolute, join, redact
from ...schemas.storage.work_folders import write_errors
from ..summary import Summary


def write_page(folder: str, output: str | None, cells: Sequence[str], overwrite: bool) -> Summary:
    watched = watch_folder.is_watch_folder(folder)
    names = watch_folder.window_names(folder)[-MOST_WINDOWS:] if watched else []
    published = (name for name in names if watch_folder.is_published(folder, name))
    windows = [watch_folder.read_window(folder, name) for name in published]
    if watched and not windows:
        raise InputError(
            f"{redact(folder)} is a watch folder with no window yet. Try again when ofcal watch "
            "has written one."
        )
    source = windows[-1].url if windows else folder
    result = load_result(source)
    output = output or join(folder, "report.html")
    check_file_destination(output, overwrite)
    chosen = chosen_rows(result, cells, source)
    name = posixpath.basename(redact(absolute(folder)))
    drifts = trends(windows, watch_folder.read_status(folder)) if watched else None
    page = render(result, name, chosen, drifts)
    with publish_file(output, overwrite) as staging, write_errors(output):
        write_text(staging, page.html)
    verdict = f"{page.verdict['headline']}. {page.verdict['detail']}"
    return Summary([verdict, f"The report is in {redact(output)}"])
