"""The short version of benchmarks/kills.py, which checks the results after every kill."""

import re
import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[3] / "benchmarks" / "kills.py"


def test_sigkill_loses_and_repeats_nothing():
    ended = subprocess.run([sys.executable, SCRIPT, "--kills=2"], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    rows = re.findall(r"kills 2; rows written ([\d,]+); rows counted ([\d,]+)", ended.stdout)
    assert len(rows) == 3 and all(written == counted for written, counted in rows)
