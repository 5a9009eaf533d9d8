"""What the driver asks and tells a Flink cluster directly, because Beam's job server does not."""

from __future__ import annotations

import http.client
import json
import logging
import re
import threading
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ...schemas.errors import OfcalError
from .diagnosis import explain, will_recur
from .job_service import Supervisor

#: Seconds between two heartbeats, and for which each is good.
INTERVAL, TIMEOUT = 5, 60
#: Seconds for which a failure is remembered, and between two warnings that a job stands still.
_MEMORY, _REMINDER = 120, 300
_ENDED = ("FINISHED", "CANCELED", "FAILED")
#: Beam does not pass on the id that Flink gives a job, and a name may be another driver's too.
#: This class of Flink's logs the id before it submits the job.
SUBMITTER = "org.apache.flink.client.program.rest.RestClusterClient"
_SUBMITTED = re.compile(r"Submitting job '.*' \(([0-9a-f]{32})\)\.$", re.MULTILINE)
_NO_ANSWER = (OSError, http.client.HTTPException, ValueError, KeyError)
_LOG = logging.getLogger(__name__)


def rest(address: str, path: str, method: str = "GET", body: object = None) -> Any:
    """Return the answer of Flink's REST interface at ``HOST:PORT``."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    data = None if body is None else json.dumps(body).encode()
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(f"http://{address}/{path}", data, headers, method=method)
    with direct.open(request, timeout=10) as response:
        return json.load(response)


class FlinkSupervisor(Supervisor):
    """Looks after the jobs that the job server with this `log` submits to a cluster."""

    def __init__(self, address: str, log: Path) -> None:
        self._address, self._log = address, log
        self._answered = self._worked = time.monotonic()
        self._patience = TIMEOUT
        self._last_told = ""
        self._error: OfcalError | None = None

    def check(self) -> None:
        if error := self._error:
            self._error = None
            raise error

    def free_slots(self) -> int:
        with suppress(*_NO_ANSWER):
            return rest(self._address, "overview")["slots-available"]
        return 0

    @contextmanager
    def supervising(self) -> Iterator[None]:
        """Keep the jobs alive while the block lasts, and then cancel them.

        The cluster is told to cancel a job whose client falls silent, so that none outlives a
        killed driver. Only Flink's own command line sends the heartbeats by itself, and Beam's
        own cancellation only stops the job server's waiting.
        """
        done = threading.Event()

        def keep_looking() -> None:
            while not done.wait(INTERVAL):
                self.look(time.monotonic())

        threading.Thread(target=keep_looking, name="ofcal-flink-heartbeat", daemon=True).start()
        try:
            yield
        finally:
            done.set()
            with suppress(*_NO_ANSWER):
                for job in self._running():
                    rest(self._address, f"jobs/{job['jid']}?mode=cancel", "PATCH")
                deadline = time.monotonic() + 10
                while self._running() and time.monotonic() < deadline:
                    time.sleep(0.2)

    def look(self, now: float) -> None:
        """Send the heartbeats, and see whether the jobs get on."""
        try:
            jobs = self._running()
            self._answered, self._error = now, None
            for job in jobs:
                until = {"expiredTimestamp": int(1000 * (time.time() + TIMEOUT))}
                rest(self._address, f"jobs/{job['jid']}/clientHeartbeat", "PATCH", until)
                self._look_at_failures(job["jid"])
            self._look_for_progress(jobs, now)
        except _NO_ANSWER:
            if now - self._answered > TIMEOUT:
                self._error = OfcalError(
                    f"the Flink cluster at {self._address} has not answered for {TIMEOUT} s. "
                    "Check its job manager and the network, and run the job again."
                )

    def _running(self) -> list[dict[str, Any]]:
        own = set(_SUBMITTED.findall(self._log.read_text(errors="replace")))
        jobs = rest(self._address, "jobs/overview")["jobs"]
        return [job for job in jobs if job["jid"] in own and job["state"] not in _ENDED]

    def _look_at_failures(self, job: str) -> None:
        """Tell why Flink restarts a job, and end one that would fail in the same way for ever."""
        failures = rest(self._address, f"jobs/{job}/exceptions")["exceptionHistory"]["entries"]
        if not failures:
            return
        last, *earlier = failures
        host = (last.get("endpoint") or last.get("location") or "").rpartition(":")[0]
        cause = explain(last["stacktrace"])
        where = f" on {host}" if host and f" {host} " not in str(cause) else ""
        recent = [e for e in earlier if last["timestamp"] - e["timestamp"] < 1000 * _MEMORY]
        if will_recur(last["stacktrace"]) and any(will_recur(e["stacktrace"]) for e in recent):
            self._error = OfcalError(f"the job keeps failing{where}: {cause}") if where else cause
        elif (told := f"Flink restarts the job after a failure{where}: {cause}") != self._last_told:
            _LOG.warning("%s", told)
            self._last_told = told

    def _look_for_progress(self, jobs: list[dict[str, Any]], now: float) -> None:
        if not jobs or any(job["tasks"]["running"] for job in jobs):
            self._worked, self._patience = now, TIMEOUT
        elif now - self._worked > self._patience:
            self._patience += _REMINDER
            _LOG.warning(
                "No task of the job has run for %.0f s. Has the Flink cluster free task slots?",
                now - self._worked,
            )
