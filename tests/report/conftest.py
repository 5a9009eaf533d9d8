import os
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import Simulated, table_of
from support.report import ofcal, write_troubled_detector

from ofcal.schemas.results.watch_folder import window_names

QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)


@pytest.fixture(scope="session")
def troubled(tmp_path_factory):
    """The inputs and the result of a detector whose file names hold markup."""
    folder = tmp_path_factory.mktemp("troubled")
    events, conditions = folder / "<img src=x>.parquet", folder / "<b>&amp;.parquet"
    write_troubled_detector(events, conditions)
    result = folder / "<i>{{ 7 + 7 }}"
    assert ofcal("calibrate", events, "--conditions", conditions, "-o", result) == 0
    return SimpleNamespace(events=events, conditions=conditions, result=result)


@pytest.fixture(scope="session")
def healthy(tmp_path_factory):
    """Twelve sound cells of two gains; `calibrate` makes a further result with other options."""
    folder = tmp_path_factory.mktemp("healthy")
    sizes = ("--cells", 12, "--gains", 2, "--events", 400, "--noise-events", 0)
    assert ofcal("simulate", "-o", folder / "sim", *sizes) == 0
    events, conditions = folder / "sim/events", folder / "sim/conditions.parquet"

    def calibrate(output, *options, conditions=conditions, status=0):
        words = ("calibrate", events, "--conditions", conditions, "-o", output, *options)
        assert ofcal(*words) == status
        return output

    result = calibrate(folder / "result")
    return SimpleNamespace(events=events, conditions=conditions, result=result, calibrate=calibrate)


@pytest.fixture(scope="session")
def modelled(tmp_path_factory):
    """Two cells. The pulses of cell 0 need every term of the model, and those of cell 1 none."""
    folder = tmp_path_factory.mktemp("modelled")
    varied = Simulated(2, 3000, arrival=12, nonlinearity=0.05, variation=0.02)
    plain = Simulated(2, 3000, detector=varied.detector)
    samples = np.where(varied.cell[:, None] == 0, varied.samples, plain.samples)
    pq.write_table(table_of(cell_id=varied.cell, samples=samples), folder / "e.parquet")
    pq.write_table(varied.conditions(), folder / "c.parquet")
    job = ("calibrate", folder / "e.parquet", "--conditions", folder / "c.parquet")
    assert ofcal(*job, "--model", "auto", "-o", folder / "result") == 0
    return SimpleNamespace(
        job=job, events=folder / "e.parquet", result=folder / "result", detector=varied.detector
    )


@pytest.fixture(scope="session")
def watched(tmp_path_factory):
    """What ``ofcal watch`` wrote of four windows. Sample 1 of cell 3 rises by 0.01 in the third."""
    folder = tmp_path_factory.mktemp("watched")
    (folder / "events").mkdir()
    detector = Simulated(12, 1, spread=0.002).detector
    for window in range(4):
        detector.shape[3, 1] += 0.01 * (window == 2)
        made = Simulated(12, 500, seed=window, detector=detector)
        seconds = np.full(len(made.cell), 1_700_000_400 + 600 * window)
        events = made.events.append_column("timestamp", pa.array(seconds, pa.timestamp("s")))
        pq.write_table(events, folder / f"events/{window}.parquet")
    pq.write_table(Simulated(12, 1, detector=detector).conditions(), folder / "conditions.parquet")

    words = "watch events --conditions conditions.parquet -o windows --state state --workers 1"
    with subprocess.Popen(
        [sys.executable, "-m", "ofcal.pipeline", *words.split()], cwd=folder
    ) as job:
        try:
            for _ in range(3000):
                if job.poll() is not None or len(window_names(str(folder / "windows"))) == 4:
                    break
                time.sleep(0.1)
        finally:
            job.terminate()
    assert len(window_names(str(folder / "windows"))) == 4
    return folder / "windows"


@pytest.fixture(scope="module")
def browser():
    names = (os.environ.get("CHROMIUM"), "chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, (shutil.which(name) for name in names if name)), None)
    if path is None:
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("no Chromium is on PATH: install one, or set CHROMIUM to its path")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET.split())


@pytest.fixture
def visit(browser, tmp_path):
    """Write a folder's report and open it. No test may cause an error, an alert or a request."""
    context, complaints, requests, opened = browser.new_context(), [], [], []

    def open_report(folder, *options, width=1280):
        file = tmp_path / f"report{len(opened)}.html"
        assert ofcal("report", folder, "-o", file, *options) == 0
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 800})
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: complaints.append(str(what)))
        page.on("request", lambda request: requests.append(request.url))
        opened.append(file.as_uri())
        page.goto(opened[-1])
        return page

    yield open_report
    context.close()
    assert complaints == []
    assert requests == opened
