"""``root://`` on a real XRootD server.

The server cannot be told to listen on loopback alone. So `inside_xrootd.py`, which starts it, runs
in a network namespace that has nothing else.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ofcal.schemas.errors import InputError
from ofcal.schemas.storage.listing import list_files


@pytest.mark.server
def test_input_and_output_on_a_real_server():
    assert shutil.which("xrootd"), "apt install xrootd-server"
    as_user = ["--map-current-user", "--keep-caps"] if os.geteuid() else []
    script = 'ip link set lo up && hostname localhost && exec "$@"'
    tests = ["-m", "pytest", "-q", "--tb=short", Path(__file__).with_name("inside_xrootd.py")]
    command = ["unshare", *as_user, "--net", "--uts", "sh", "-c", script, "-", sys.executable]
    done = subprocess.run([*command, *tests], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_missing_client_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "XRootD", None)
    monkeypatch.delitem(sys.modules, "ofcal.schemas.storage.xrootd", raising=False)
    with pytest.raises(InputError, match=r"pip install 'ofcal\[xrootd\]'"):
        list_files(["root://localhost//events"])
