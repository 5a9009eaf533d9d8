"""The short versions of benchmarks/kills.py and appends.py, which check their own results."""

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


def test_nor_does_it_while_a_writer_appends_and_rotates():
    words = [SCRIPT.with_name("appends.py"), "--kills=3", "--formats=compass", "--jobs=calibrate"]
    ended = subprocess.run([sys.executable, *words], capture_output=True, text=True)
    assert ended.returncode == 0, ended.stderr
    *_, written, counted, _ = ended.stdout.splitlines()[-1].split("|")
    assert written == counted
