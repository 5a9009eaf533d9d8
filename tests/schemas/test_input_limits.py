"""Input past a limit is refused quickly by a process that may use 2 GB."""

import gzip
import json
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ofcal.schemas import limits

SCRIPT = """
import json, resource, sys, time
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
from ofcal.pipeline.cli import config
from ofcal.schemas import errors
from ofcal.schemas.conditions import pulse_table, table as conditions
from ofcal.schemas.events import batch as events, plan as reading
from ofcal.schemas.storage import listing as files

readers = {
    "events": lambda path: reading.plan(files.list_files([path]), events.ReadOptions()),
    "conditions": lambda path: conditions.read_conditions([path]),
    "config": lambda path: config.read_config(path, {}),
    "pulse": pulse_table.read_pulse_table,
}
for file in files.list_files(sys.argv[1:]):
    start = time.process_time()
    try:
        readers[file.path.rpartition("/")[2].partition("_")[0]](file.path)
    except errors.InputError as error:
        print(json.dumps([str(error), time.process_time() - start]))
"""


def bomb(head, filler, mebibytes):
    return gzip.compress(head) + gzip.compress(filler * ((1 << 20) // len(filler))) * mebibytes


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap is Linux's")
def test_refusals_under_a_memory_cap(tmp_path):
    contents = {
        "events_line.gz": bomb(b"cell_id,samples\n1,", b"1 ", 4000),
        "events_quote.gz": bomb(b'cell_id,samples\n1,"', b"1" * 2000 + b"\n", 4000),
        "events_record.csv": b"cell_id,samples\n1," + b"1 " * (limits.MAX_RECORD_LENGTH + 1),
        "events_header.csv": b"a," * (3 << 20) + b"\n1\n",
        "conditions_csv.gz": bomb(b"cell_id,sigma,shape\n", b"1,1,1 2 3\n", 4000),
        "conditions_json.gz": bomb(b"[", b"[],", 4000),
        "pulse_table.gz": bomb(b"", b"1 2\n", 4000),
        "config_large": b"#" * (limits.MAX_CONFIG_BYTES + 1),
    }
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    record = pa.array([np.zeros(limits.MAX_RECORD_LENGTH + 1, np.int8)])
    pq.write_table(pa.table({"cell_id": [1], "samples": record}), tmp_path / "events_list.parquet")
    rows = pa.table({"sigma": pa.nulls(limits.MAX_CELLS + 1, pa.int8())})
    pq.write_table(rows, tmp_path / "conditions_rows.parquet")

    output = subprocess.check_output([sys.executable, "-c", SCRIPT, tmp_path], text=True)
    refusals = [json.loads(line) for line in output.splitlines()]
    assert len(refusals) == len(contents) + 2
    for message, seconds in refusals:
        assert "the limit" in message
        assert seconds < 10, message
