"""What driver and workers exchange through a folder."""

import json
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from ofcal.filtering.sums.cell_sums import CellSums
from ofcal.pipeline.running.side_channel import FolderExchange, installed
from ofcal.schemas.errors import BadFileError, OfcalError


def test_values_come_back_as_they_were_and_a_retry_counts_once(tmp_path):
    plain = {1: ("array", [None, 2.5, float("inf")]), "error": Counter({7: 2})}
    sums = CellSums(np.arange(2), np.arange(2), {"a": np.eye(2, dtype=np.uint32)}, Counter(n=3))
    table = pa.table({"shape": [[1.0, 2.0], None]}, metadata={"key": "value"})
    exchange = FolderExchange.offer(plain, str(tmp_path))
    assert exchange.task() == plain and type(exchange.task()["error"]) is Counter
    for _ in range(2):
        exchange.deliver("same", (sums, table, BadFileError("a.parquet", "cut short")))
    ((found, same_table, error),) = exchange.collect()
    assert found.arrays["a"].dtype == np.uint32 and found.absorb(sums).arrays["a"][1, 1] == 2
    assert found.tally == {"n": 6} and same_table.equals(table, check_metadata=True)
    assert isinstance(error, BadFileError) and str(error) == "a.parquet: cut short"
    assert exchange.collect() == []


@pytest.mark.parametrize("name", ["builtins:print", "ofcal.pipeline.clusters.check:Path"])
def test_nothing_but_ofcals_own_classes_is_built(tmp_path, name):
    exchange = FolderExchange.offer(None, str(tmp_path))
    outline = np.frombuffer(json.dumps([name, ["dict"]]).encode(), np.uint8)
    np.savez(f"{exchange.folder}/results/0.npz", outline=outline, writer=["", installed()])
    with pytest.raises(OfcalError, match="which workers do not exchange"):
        exchange.collect()
