"""What the full pulse model costs beside a fixed shape: ``python benchmarks/model_cost.py``.

Whole ``ofcal calibrate`` processes are timed as in bench.py: `fixed` three times, the rest once.
The input files are kept in build/bench for the next run.
"""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest.mock import patch

import datasets
from bench import Bench

from ofcal.filtering.simulation import Scenario

FULL = ("--model", "arrival,nonlinear,variation")
ROWS = 20_000_000


@dataclass(frozen=True)
class WithEffects(datasets.Dataset):
    """Pulses that arrive within ±6 ns, widen by 5% at full scale and vary by 2% in width."""

    name: str = "effects"

    def _write(self, folder: Path, starts: list[int]) -> None:
        scenario = partial(Scenario, arrival=6, nonlinearity=0.05, variation=0.02)
        with patch.object(datasets, "Scenario", scenario):
            super()._write(folder, starts)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(ROWS, 1, Path(__file__).parents[1] / "build" / "bench", Path(scratch))
        bench.ofcal(WithEffects(100_000, 10), *FULL)  # This compiles the kernels.
        print("| Pulses | Cells | Rows | Model | Time | Peak memory | Ratio |")
        print("|---|---|---|---|---|---|---|")
        for name, data in ("Clean", datasets.Dataset(ROWS)), ("All effects", WithEffects(ROWS)):
            fixed, full = bench.ofcal(data, repeat=3), bench.ofcal(data, *FULL)
            start = f"| {name} | {data.cells:,} | {ROWS:,} |"
            print(start, f"fixed | {fixed} | |")
            print(start, f"full | {full} | {full.seconds / fixed.seconds:.1f} × the time |")
        few, many = (bench.ofcal(WithEffects(rows, 2000), *FULL) for rows in (ROWS // 10, ROWS))
        print(f"| All effects | 2,000 | {ROWS // 10:,} | full | {few} | |")
        ratio = many.megabytes / few.megabytes
        print(f"| All effects | 2,000 | {ROWS:,} | full | {many} | {ratio:.2f} × the memory |")


if __name__ == "__main__":
    main()
