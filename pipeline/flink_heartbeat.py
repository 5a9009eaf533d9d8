"""Tell a Flink cluster that the driver lives.

The cluster cancels a job whose client has been silent for a minute, so that none outlives a
killed driver. Only Flink's own command line sends those heartbeats; Beam's job server does not.
"""

from __future__ import annotations

import http.client
import json
import threading
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .clusters.flink import rest

#: Seconds between two heartbeats, and for which each is good.
INTERVAL, TIMEOUT = 5, 60


@contextmanager
def heartbeats(address: str, job_name: str) -> Iterator[None]:
    """Keep the jobs of this name alive at ``HOST:PORT`` for as long as the block lasts."""
    done = threading.Event()

    def keep_beating() -> None:
        while not done.wait(INTERVAL):
            with suppress(OSError, http.client.HTTPException, ValueError):
                for job in rest(address, "jobs/overview")["jobs"]:
                    if job["name"] == job_name and job["end-time"] < 0:
                        _beat(address, job["jid"])

    threading.Thread(target=keep_beating, name="ofcal-flink-heartbeat", daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _beat(address: str, job: str) -> None:
    body = json.dumps({"expiredTimestamp": int(1000 * (time.time() + TIMEOUT))}).encode()
    url, headers = (
        f"http://{address}/jobs/{job}/clientHeartbeat",
        {"Content-Type": "application/json"},
    )
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(urllib.request.Request(url, body, headers, method="PATCH"), timeout=10).close()
