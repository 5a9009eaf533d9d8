"""What the driver tells a Flink cluster directly, because Beam's job server does not."""

from __future__ import annotations

import http.client
import json
import re
import threading
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

#: Seconds between two heartbeats, and for which each is good.
INTERVAL, TIMEOUT = 5, 60
_ENDED = ("FINISHED", "CANCELED", "FAILED")
#: Beam does not pass on the id that Flink gives a job, and a name may be another driver's too.
#: This class of Flink's logs the id before it submits the job.
SUBMITTER = "org.apache.flink.client.program.rest.RestClusterClient"
_SUBMITTED = re.compile(r"Submitting job '.*' \(([0-9a-f]{32})\)\.$", re.MULTILINE)


def rest(address: str, path: str, method: str = "GET", body: object = None) -> Any:
    """Return the answer of Flink's REST interface at ``HOST:PORT``."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    data = None if body is None else json.dumps(body).encode()
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(f"http://{address}/{path}", data, headers, method=method)
    with direct.open(request, timeout=10) as response:
        return json.load(response)


def _running(address: str, log: Path) -> list[str]:
    """Return the ids of the unfinished jobs that the job server with this log has submitted."""
    own = set(_SUBMITTED.findall(log.read_text(errors="replace")))
    jobs = rest(address, "jobs/overview")["jobs"]
    return [job["jid"] for job in jobs if job["jid"] in own and job["state"] not in _ENDED]


@contextmanager
def own_jobs(address: str, log: Path) -> Iterator[None]:
    """Keep the jobs of the job server with this log alive while the block lasts, then cancel them.

    The cluster is told to cancel a job whose client falls silent, so that none outlives a killed
    driver. Only Flink's own command line sends the heartbeats by itself, and Beam's own
    cancellation only stops the job server's waiting.
    """
    done = threading.Event()

    def keep_beating() -> None:
        while not done.wait(INTERVAL):
            with suppress(OSError, http.client.HTTPException, ValueError):
                for job in _running(address, log):
                    until = {"expiredTimestamp": int(1000 * (time.time() + TIMEOUT))}
                    rest(address, f"jobs/{job}/clientHeartbeat", "PATCH", until)

    threading.Thread(target=keep_beating, name="ofcal-flink-heartbeat", daemon=True).start()
    try:
        yield
    finally:
        done.set()
        with suppress(OSError, http.client.HTTPException):
            for job in _running(address, log):
                rest(address, f"jobs/{job}?mode=cancel", "PATCH")
            deadline = time.monotonic() + 10
            while _running(address, log) and time.monotonic() < deadline:
                time.sleep(0.2)
