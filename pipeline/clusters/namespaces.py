"""Test hosts on this machine: each has its own network, mounts and name, and none a route out.

The hosts hang on a bridge that lies in one more namespace, so nothing is added to the machine's own
network. A namespace lasts as long as the sleeping process that holds it, which ends with this one.
"""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from ...schemas.errors import OfcalError
from .processes import Server
from .standalone import Host

_SUBNET = "10.213.0"
_PACKAGES = {"ip": "iproute2", "unshare": "util-linux", "nsenter": "util-linux", "mount": "mount"}
_UNSHARE = ("unshare", "--net", "--mount", "--uts", "--propagation", "private")


def check_requirements() -> None:
    """Raise an `OfcalError` that lists what this machine lacks for making hosts."""
    lacking = ["Linux"] * (sys.platform != "linux") + ["root (use sudo)"] * (os.geteuid() != 0)
    lacking += [
        f"{tool} (apt install {package})"
        for tool, package in _PACKAGES.items()
        if not shutil.which(tool)
    ]
    if not lacking:
        trial = [*_UNSHARE, "ip", "link", "add", "one", "type", "veth", "peer", "name", "two"]
        if (done := subprocess.run(trial, capture_output=True, text=True, check=False)).returncode:
            lacking = [
                "the right to make namespaces and links, which a container has only with "
                f"--privileged ({done.stderr.strip()})"
            ]
    if lacking:
        raise OfcalError(f"the test hosts need {', and '.join(lacking)}.")


def run_on(host: Host, *command: str | Path) -> None:
    done = subprocess.run([*host.enter, *command], capture_output=True, text=True, check=False)
    if done.returncode:
        words = " ".join(map(str, command))
        raise OfcalError(f"`{words}` failed on the test host {host.name}: {done.stderr.strip()}")


@dataclass(frozen=True)
class Network:
    """Some hosts by name, and the faults that they can be given for the length of a block."""

    hosts: dict[str, Host]
    _switch: Host

    @contextmanager
    def replaced(self, path: Path, other: Path, *names: str) -> Iterator[None]:
        """Let these hosts see the file or folder `other` under the name `path`."""
        with ExitStack() as stack:
            for host in (self.hosts[name] for name in names):
                run_on(host, "mount", "--no-mtab", "--bind", other, path)
                stack.callback(run_on, host, "umount", "--no-mtab", "--lazy", path)
            yield

    def set_link(self, name: str, *, up: bool) -> None:
        """Pull a host's cable out of the bridge, or put it back. The host is not told."""
        state = ("master", "bridge0") if up else ("nomaster",)
        run_on(self._switch, "ip", "link", "set", f"to-{name}", *state)


def hosts_file(path: Path, names: Sequence[str], without: str = "") -> Path:
    """Write the ``/etc/hosts`` of a network of these names, and return its path."""
    lines = [f"{_SUBNET}.{n} {name}" for n, name in enumerate(names, 1) if name != without]
    path.write_text("\n".join(["127.0.0.1 localhost", *lines, ""]))
    return path


@contextmanager
def isolated_network(names: Sequence[str], folder: Path) -> Iterator[Network]:
    """Make hosts of these names. They see this machine's files, and keep their own in `folder`."""
    with ExitStack() as stack:

        def new_host(name: str) -> tuple[Host, int]:
            command = [*_UNSHARE, "sh", "-c", "echo ready; exec sleep infinity"]
            holder = stack.enter_context(Server(f"host {name}", command, folder / f"{name}.log"))
            holder.wait_until(lambda: "ready" in holder.output())
            enter = ("nsenter", f"--target={holder.process.pid}", "--net", "--mount", "--uts")
            return Host(name, (*enter, "env", "no_proxy=*")), holder.process.pid

        switch, _ = new_host("switch")
        run_on(switch, "ip", "link", "add", "bridge0", "up", "type", "bridge")
        (lookups := folder / "nsswitch.conf").write_text("passwd: files\nhosts: files\n")
        own_files = {
            "/etc/hosts": hosts_file(folder / "hosts", names),
            "/etc/nsswitch.conf": lookups,
        }
        network = Network({}, switch)
        for number, name in enumerate(names, 1):
            host, process = new_host(name)
            network.hosts[name] = host
            run_on(host, sys.executable, "-Sc", f"import socket; socket.sethostname({name!r})")
            for path in filter(os.path.exists, own_files):
                run_on(host, "mount", "--no-mtab", "--bind", own_files[path], path)
            peer = ("peer", "name", "eth0", "netns", str(process))
            run_on(switch, "ip", "link", "add", f"to-{name}", "up", "type", "veth", *peer)
            network.set_link(name, up=True)
            run_on(host, "ip", "address", "add", f"{_SUBNET}.{number}/28", "dev", "eth0")
            for link in ("eth0", "lo"):
                run_on(host, "ip", "link", "set", link, "up")
        yield network
