"""The benchmarks' input files, made once and kept."""

from __future__ import annotations

import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ofcal.filtering import noise_covariance, optimal_filter
from ofcal.filtering.simulation import Detector, Scenario
from ofcal.schemas.results.files import list_column

LAR_CELLS = 182_468


@dataclass(frozen=True)
class Dataset:
    """Int16 samples in a list column of zstd Parquet, with pyarrow's default encodings.

    Attributes
    ----------
    order
        ``shuffled``, ``sorted`` by cell, or ``readout``: every cell of one trigger, then the next.
    group_rows, file_groups
        Rows in a row group, and row groups in a file.
    """

    rows: int
    cells: int = 20_000
    gains: int = 1
    n_samples: int = 5
    empty: float = 0.0
    pileup: float = 0.0
    order: str = "shuffled"
    group_rows: int = 1_000_000
    file_groups: int = 5
    spectrum: str = "flat"

    def make(self, home: Path) -> Path:
        """Return a folder with ``events/`` and ``conditions.parquet``, writing it if need be."""
        folder = home / "-".join(map(str, astuple(self)))
        if not (folder / "conditions.parquet").exists():
            (folder / "events").mkdir(parents=True, exist_ok=True)
            starts = list(range(0, self.rows, self.group_rows * self.file_groups))
            workers = min(os.cpu_count() or 1, len(starts))
            with ProcessPoolExecutor(workers) as pool:
                shares = [starts[i::workers] for i in range(workers)]
                list(pool.map(self._write, [folder] * workers, shares))
            pq.write_table(self._conditions(), folder / "conditions.parquet")
        return folder

    def right_shapes(self) -> np.ndarray:
        """Return what a calibration should find: the true shapes, on the prediction's scale."""
        d, _ = self._detector()
        covariance = noise_covariance(d.sigma, d.autocorrelation)
        predicted = optimal_filter(d.predicted_shape, covariance, d.predicted_derivative)
        return d.shape / predicted.amplitude(d.shape)[:, None]

    def _detector(self) -> tuple[Detector, dict[str, np.ndarray]]:
        rng = np.random.default_rng(0)
        keys = {"cell_id": np.arange(self.cells, dtype=np.int32)}
        if self.gains > 1:  # Sparse ids, like ATLAS's online identifiers.
            ids = 0x38000000 + 256 * np.sort(rng.choice(1 << 18, self.cells, replace=False))
            gains = np.tile(np.arange(self.gains, dtype=np.int8), self.cells)
            keys = {"cell_id": ids.astype(np.int32).repeat(self.gains), "gain": gains}
        return Detector.make(self.cells * self.gains, rng, self.n_samples), keys

    def _conditions(self) -> pa.Table:
        detector, keys = self._detector()
        lags = np.tile(detector.autocorrelation, (len(detector.sigma), 1))
        lists = {"shape": detector.predicted_shape, "derivative": detector.predicted_derivative}
        columns = {name: list_column(v) for name, v in (lists | {"autocorrelation": lags}).items()}
        return pa.table(keys | columns | {"pedestal": detector.pedestal, "sigma": detector.sigma})

    def _write(self, folder: Path, starts: list[int]) -> None:
        detector, keys = self._detector()
        scenario = Scenario(spectrum=self.spectrum, empty=self.empty, pileup=self.pileup)
        n = len(detector.sigma)
        for start in starts:
            rng, parts = np.random.default_rng(start), []
            stop = min(start + self.group_rows * self.file_groups, self.rows)
            path = folder / "events" / f"part-{start:012}-{stop:012}.parquet"
            # Unless they are sorted, a smaller dataset is the beginning of a larger one.
            twins = folder.parent.glob(f"*-{folder.name.partition('-')[2]}/conditions.parquet")
            same = [twin for other in twins for twin in other.parent.glob(f"events/{path.name}")]
            path.unlink(missing_ok=True)
            if same and self.order != "sorted":
                path.hardlink_to(same[0])
                continue
            for first in range(start, stop, 250_000):
                row = np.arange(first, min(first + 250_000, stop))
                orders = {"sorted": row * n // self.rows, "readout": row % n}
                cell = orders.get(self.order, rng.integers(n, size=len(row)))
                samples = list_column(detector.events(cell, scenario, rng).samples)
                parts.append(pa.table({k: v[cell] for k, v in keys.items()} | {"samples": samples}))
            table = pa.concat_tables(parts)
            pq.write_table(table, path, row_group_size=self.group_rows, compression="zstd")
