"""What the pulse model costs beside a fixed shape: ``python benchmarks/model_cost.py``.

Each figure is the CPU time of a whole process, and the best of two. The pulses arrive within ±6 ns,
widen by 5% at full scale and vary by 2% in width, and 5% of the records hold a second one.
"""

from __future__ import annotations

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

OFCAL = Path(sys.executable).with_name("ofcal")
PULSES = "--n-samples 7 --arrival 6 --nonlinearity .05 --variation .02 --pileup .05"
CALIBRATE = "calibrate data/events --conditions data/conditions.parquet"
RECONSTRUCT = "reconstruct data/events -o out --conditions"
JOBS = {
    "`calibrate`, fixed shape": f"{CALIBRATE} -o fixed",
    "`calibrate --model auto`": f"{CALIBRATE} --model auto -o auto",
    "`reconstruct`, fixed shape": f"{RECONSTRUCT} fixed",
    "`reconstruct`, model": f"{RECONSTRUCT} auto",
    "`reconstruct --multi-pulse`, fixed shape": f"{RECONSTRUCT} fixed --multi-pulse",
    "`reconstruct --multi-pulse`, model": f"{RECONSTRUCT} auto --multi-pulse",
}


def cpu_time(words: str, folder: str) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(
        [OFCAL, *words.split(), "--overwrite"], cwd=folder, check=True, capture_output=True
    )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        cpu_time(f"simulate -o data --cells 2000 --events 5000 {PULSES}", folder)
        print("| 10,000,000 rows | CPU time | Times the first |\n|---|---|---|")
        times = []
        for name, words in JOBS.items():
            times.append(min(cpu_time(words, folder) for _ in range(2)))
            print(f"| {name} | {times[-1]:.1f} s | {times[-1] / times[0]:.1f} |", flush=True)


if __name__ == "__main__":
    main()
