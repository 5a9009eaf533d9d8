"""Java servers that log to a file and cannot outlive the process that started them."""

import os
import re
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from ...schemas.errors import OfcalError

LOOPBACK = "127.0.0.1"
_OLDEST_JAVA = 11
_INSTALL_JAVA = "Install Java 17 (on Debian or Ubuntu: apt install openjdk-17-jre-headless)"
# Flink, Spark and Kryo reach into these packages.
_OPENED = (
    "java.io java.lang java.lang.invoke java.lang.reflect java.net java.nio java.text java.time "
    "java.util java.util.concurrent java.util.concurrent.atomic java.util.concurrent.locks "
    "sun.net.util sun.nio.ch sun.nio.cs sun.security.action sun.util.calendar"
)
JVM_OPTIONS = (
    *(f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in _OPENED.split()),
    # The arithmetic runs in Python, so a quick start is worth more than fast Java.
    "-XX:TieredStopAtLevel=1",
    "-XX:-UsePerfData",
)


class Server:
    """A child process that ends, with all its descendants, on `stop` or when this process dies.

    It shares a process group with a shell that waits on a pipe from this process and kills the
    group when the pipe closes. That holds even if this process gets SIGKILL.
    """

    def __init__(
        self,
        name: str,
        command: Sequence[str | Path],
        log: Path,
        environment: Mapping[str, str] | None = None,
    ) -> None:
        self.name = name
        self.log = log
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", "read _; kill -s KILL 0"], stdin=subprocess.PIPE, process_group=0
        )
        try:
            with log.open("ab") as output:
                self.process = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=subprocess.STDOUT,
                    env={**os.environ, **(environment or {})},
                    process_group=self._guard.pid,
                )
        except BaseException:
            self._guard.communicate()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def stop(self) -> None:
        """Send SIGKILL to the process and its descendants."""
        if self._guard.returncode is None:
            self._guard.communicate()
        self.process.kill()
        self.process.wait()

    def output(self) -> str:
        """Return what the process has logged."""
        return self.log.read_text(errors="replace")

    def wait_until(self, ready: Callable[[], object], seconds: float = 120) -> None:
        """Wait for `ready` to hold. Raise `OfcalError` if the process ends or time runs out."""
        deadline = time.monotonic() + seconds
        while not ready():
            if self.process.poll() is not None:
                raise OfcalError(f"the {self.name} did not start. {self.last_words()}")
            if time.monotonic() > deadline:
                raise OfcalError(
                    f"the {self.name} was not ready after {seconds:.0f} s. {self.last_words()}"
                )
            time.sleep(0.1)

    def last_words(self) -> str:
        """Return the end of the log, without stack frames, for a message."""
        lines = [line[:300] for line in self.output().splitlines() if line[:1].strip()]
        return "Its log ends:\n" + "\n".join(lines[-6:]) if lines else "Its log is empty."


def find_java(launcher: str = "java") -> str:
    """Return the path of a usable Java. The default is that of JAVA_HOME, or else of PATH."""
    if launcher == "java" and (home := os.environ.get("JAVA_HOME")):
        java = shutil.which(Path(home, "bin", "java"))
        if java is None:
            raise OfcalError(f"JAVA_HOME is {home}, which has no bin/java. Correct or unset it.")
    elif (java := shutil.which(launcher)) is None:
        raise OfcalError(
            f"Flink and Spark need Java, and {launcher!r} was not found. {_INSTALL_JAVA}, or set "
            "JAVA_HOME."
        )
    banner = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    found = re.search(r'version "(?:1\.)?(\d+)', banner.stderr + banner.stdout)
    if found is None:
        raise OfcalError(f"{java} does not run: {banner.stderr.strip()[:200]}. {_INSTALL_JAVA}.")
    if int(found[1]) < _OLDEST_JAVA:
        raise OfcalError(
            f"{java} is Java {found[1]}, which is too old for Beam. {_INSTALL_JAVA}, or point "
            "JAVA_HOME to it."
        )
    return java


def free_ports(count: int) -> list[int]:
    """Return distinct loopback ports that nothing listens on."""
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


def is_listening(host: str, port: int, seconds: float = 5) -> bool:
    """Return whether a TCP connection to the address succeeds."""
    try:
        socket.create_connection((host, port), timeout=seconds).close()
    except OSError:
        return False
    return True
