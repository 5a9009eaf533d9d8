"""The short version of benchmarks/kills.py, which checks the results after every kill."""

import json
import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[3] / "benchmarks" / "kills.py"


def test_sigkill_loses_and_repeats_nothing():
    ended = subprocess.run([sys.executable, SCRIPT, "--kills=4"], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    for found in json.loads(ended.stdout).values():
        assert found["kills"] == 2 and found["rows_counted"] == found["rows_written"]
