"""The job of ``ofcal calibrate --refine 0``, as a careful user would write it with other tools.

    python benchmarks/peers.py duckdb|polars|numpy|beam|decode FOLDER ANSWER.npz

Each peer makes two passes: the weighted sums with the Q² histograms before, then the histograms
after. All but Beam use every core. They do less than ofcal: no errors, verdicts, checks of the
input or result files, and they rely on the cell ids being 0, 1, 2...
"""

from __future__ import annotations

import functools
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq

EDGES = np.concatenate(
    [
        *(np.arange(*steps) for steps in ((0, 8, 0.5), (8, 20, 1), (20, 40, 2.5), (40, 95, 5))),
        np.outer(10.0 ** np.arange(2, 6), [1, 1.75, 3, 5.5]).ravel(),
        [1e6],
    ]
)
THREADS = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

#: Per-cell columns: pedestal p, threshold t, amplitude OFCs a0..., and r00... with Q² = |r·s|².
Constants = dict[str, np.ndarray]
#: Histograms (cells, bins) and, if asked for, Σ[dz/dÃ, z·s] with z = Ã − t²/Ã (cells, 1 + N).
Sums = tuple[np.ndarray, np.ndarray]
N, NDF = 5, 3


def calibrate(one_pass: Callable[[list[str], Constants, bool], Sums], folder: Path) -> Constants:
    table = pq.read_table(folder / "conditions.parquet")
    g, slope, lags = (
        table[name].combine_chunks().flatten().to_numpy().reshape(-1, N)
        for name in ("shape", "derivative", "autocorrelation")
    )
    sigma, index = table["sigma"].to_numpy(), np.arange(N)
    covariance = sigma[:, None, None] ** 2 * lags[:, abs(index[:, None] - index)]
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))

    def solve(shape: np.ndarray) -> tuple[np.ndarray, Constants]:
        q, r = np.linalg.qr(whiten @ np.stack([shape, -slope], axis=2), mode="complete")
        rotated = q.swapaxes(1, 2) @ whiten
        rows = {f"r{k}{j}": rotated[:, 2 + k, j].copy() for k in range(NDF) for j in range(N)}
        return np.linalg.solve(r[:, :2], rotated[:, :2])[:, 0], rows

    files = sorted(map(str, (folder / "events").glob("*.parquet")))
    a, residual = solve(g)
    gate = {"p": table["pedestal"].to_numpy(), "t": 5 * sigma}
    gate |= {f"a{j}": a[:, j].copy() for j in range(N)}
    before, sums = one_pass(files, gate | residual, True)
    pulse = sums[:, 1:] - sums[:, :1] * np.einsum("cij,cj->ci", covariance, a)
    shape = pulse / np.vecdot(a, pulse)[:, None]
    return {
        "shape": shape,
        "before": before,
        "after": one_pass(files, gate | solve(shape)[1], False)[0],
    }


def from_groups(groups: dict[str, np.ndarray], cells: int) -> Sums:
    """Spread the rows of a GROUP BY cell and bin."""
    histograms = np.zeros((cells, len(EDGES)), np.int64)
    histograms[groups["cell_id"], groups["bin"]] = groups["n"]
    sums = [np.bincount(groups["cell_id"], groups[n], cells) for n in groups if n.startswith("m")]
    return histograms, np.array(sums).T


def with_duckdb(files: list[str], constants: Constants, moments: bool) -> Sums:
    import duckdb
    import pyarrow as pa

    cells = len(constants["p"])
    database = duckdb.connect(config={"threads": THREADS})
    database.execute("SET enable_progress_bar = false")
    database.register(
        "constants", pa.table({"cell_id": np.arange(cells, dtype=np.int32)} | constants)
    )
    database.execute("CREATE TABLE c AS FROM constants")

    def dot(name: str) -> str:
        return " + ".join(f"{name}{j} * s{j}" for j in range(N))

    pulses = ", ".join(f"samples[{j + 1}] - p AS s{j}" for j in range(N))
    units = ", ".join(f"{dot(f'r{k}')} AS u{k}" for k in range(NDF))
    q2 = " + ".join(f"u{k} * u{k}" for k in range(NDF))
    tail = " ".join(f"WHEN q < {edge} THEN {i - 1}" for i, edge in enumerate(EDGES) if edge > 90)
    sums = [", sum(2 - z / a) AS m", *(f", sum(z * s{j}) AS m{j}" for j in range(N))] * moments
    query = f"""
        WITH pulse AS (SELECT c.*, {pulses} FROM read_parquet($files) JOIN c USING (cell_id)),
        fit AS (SELECT *, {dot("a")} AS a, {units} FROM pulse),
        kept AS (SELECT *, a - t * t / a AS z, {q2} AS q FROM fit WHERE a > t)
        SELECT cell_id, (CASE WHEN q < 8 THEN floor(2 * q) WHEN q < 20 THEN 8 + floor(q)
            WHEN q < 40 THEN 20 + floor(q / 2.5) WHEN q < 90 THEN 28 + floor(q / 5)
            {tail} ELSE {len(EDGES) - 1} END)::TINYINT AS bin, count(*) AS n {"".join(sums)}
        FROM kept GROUP BY ALL"""
    return from_groups(database.execute(query, {"files": files}).fetchnumpy(), cells)


def with_polars(files: list[str], constants: Constants, moments: bool) -> Sums:
    import polars as pl

    cells, col = len(constants["p"]), pl.col

    def dot(name: str) -> Any:
        return pl.sum_horizontal(col(f"{name}{j}") * col(f"s{j}") for j in range(N))

    q2 = pl.sum_horizontal(dot(f"r{k}") ** 2 for k in range(NDF))
    sums = {"m": (2 - col("z") / col("a")).sum()}
    sums |= {f"m{j}": (col("z") * col(f"s{j}")).sum() for j in range(N)}
    groups = (
        pl.scan_parquet(files)
        .join(pl.LazyFrame({"cell_id": np.arange(cells, dtype=np.int32)} | constants), "cell_id")
        .with_columns(**{f"s{j}": col("samples").list.get(j) - col("p") for j in range(N)})
        .with_columns(a=dot("a"))
        .filter(col("a") > col("t"))
        .with_columns(
            z=col("a") - col("t") ** 2 / col("a"),
            bin=q2.map_batches(
                lambda q: pl.Series(EDGES).search_sorted(q, "right") - 1,
                pl.UInt32,
                is_elementwise=True,
            ),
        )
        .group_by("cell_id", "bin")
        .agg(n=pl.len(), **(sums if moments else {}))
        .collect(engine="streaming")
    )
    return from_groups({name: groups[name].to_numpy() for name in groups.columns}, cells)


def batches(file: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for batch in pq.ParquetFile(file).iter_batches(1 << 17, use_threads=False):
        samples = batch["samples"].flatten().to_numpy().reshape(len(batch), -1)
        yield batch["cell_id"].to_numpy(), samples


def with_numpy(files: list[str], constants: Constants, moments: bool) -> Sums:
    cells, bins = len(constants["p"]), len(EDGES)

    def one_file(file: str) -> Sums:
        histograms, sums = np.zeros(cells * bins, np.int64), np.zeros((1 + N, cells))
        for ids, samples in batches(file):
            cell = ids.astype(np.intp)
            s = np.subtract(samples.T, constants["p"][cell], order="C")
            a = sum(constants[f"a{j}"][cell] * s[j] for j in range(N))
            kept = np.flatnonzero(a > constants["t"][cell])
            cell, s, a = cell[kept], s.take(kept, axis=1), a[kept]
            units = (sum(constants[f"r{k}{j}"][cell] * s[j] for j in range(N)) for k in range(NDF))
            q2 = sum(unit * unit for unit in units)
            np.add.at(histograms, cell * bins + np.searchsorted(EDGES, q2, "right") - 1, 1)
            if moments:
                z = a - constants["t"][cell] ** 2 / a
                sums += [np.bincount(cell, w, cells) for w in (2 - z / a, *(z * s))]
        return histograms.reshape(cells, bins), sums.T

    with ThreadPoolExecutor(THREADS) as pool:
        return functools.reduce(lambda x, y: (x[0] + y[0], x[1] + y[1]), pool.map(one_file, files))


def with_beam(files: list[str], constants: Constants, moments: bool) -> Sums:
    import json
    import tempfile

    import apache_beam as beam
    from apache_beam.options.pipeline_options import PipelineOptions
    from apache_beam.runners.portability.fn_api_runner import FnApiRunner

    table, edges = np.column_stack(list(constants.values())), EDGES

    def measure(row: dict[str, Any]) -> Iterator[tuple[tuple[int, int], np.ndarray]]:
        own = table[row["cell_id"]]
        s = np.subtract(row["samples"], own[0])
        a, *units = own[2:].reshape(-1, len(s)) @ s
        if a > own[1]:
            z, at = a - own[1] ** 2 / a, np.searchsorted(edges, np.dot(units, units), "right") - 1
            yield (row["cell_id"], int(at)), np.array([1, 2 - z / a, *(z * s)] if moments else [1])

    options = PipelineOptions([])  # In one process: more would listen on every interface.
    with tempfile.TemporaryDirectory() as folder:
        with beam.Pipeline(FnApiRunner(), options) as pipeline:
            _ = (
                pipeline
                | beam.Create(files)
                | beam.io.ReadAllFromParquet()
                | beam.FlatMap(measure)
                | beam.CombinePerKey(sum)
                | beam.MapTuple(lambda key, sums: json.dumps([*key, *sums.tolist()]))
                | beam.io.WriteToText(f"{folder}/sums", num_shards=1, shard_name_template="")
            )
        rows = np.array(
            [json.loads(line) for line in Path(folder, "sums").read_text().splitlines()]
        )
    groups = dict(zip(("cell_id", "bin", "n"), rows[:, :3].T.astype(int), strict=True))
    return from_groups(groups | {f"m{j}": m for j, m in enumerate(rows[:, 3:].T)}, len(table))


def decode(folder: Path) -> None:
    """Decode every file once with pyarrow, on all cores, and do nothing with it."""

    def rows(file: Path) -> int:
        return sum(map(len, pq.ParquetFile(file).iter_batches(1 << 17, use_threads=False)))

    with ThreadPoolExecutor(THREADS) as pool:
        print(sum(pool.map(rows, sorted((folder / "events").glob("*.parquet")))))


PEERS = {"duckdb": with_duckdb, "polars": with_polars, "numpy": with_numpy, "beam": with_beam}

if __name__ == "__main__":
    if sys.argv[1] == "decode":
        decode(Path(sys.argv[2]))
    else:
        np.savez(sys.argv[3], **calibrate(PEERS[sys.argv[1]], Path(sys.argv[2])))
