"""What the tests of the reading layer share."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ofcal.schemas.events.batch import FAULTS, ReadOptions
from ofcal.schemas.events.plan import plan, read_range
from ofcal.schemas.keys import Keys
from ofcal.schemas.storage.listing import list_files

SHARED = Path(__file__).resolve().parents[3] / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared/data is absent")

IDS = [7, 3, 7, 12]
SAMPLES = [[1, 20, 9], [2, 30, 14], [3, 40, 19], [4, 50, 24]]


def write(path, row_group_size=None, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, row_group_size=row_group_size)
    return str(path)


def gather(batches):
    """Put batches end to end as plain lists, checking what `EventBatch` promises."""
    out = SimpleNamespace(cell_id=[], gain=[], phase=[], samples=[], fault=[], no_key=0, extras={})
    for batch in batches:
        assert batch.cell.dtype == np.int64
        assert batch.samples.flags.c_contiguous
        assert batch.samples.dtype.name in ("int16", "uint16", "int32", "float32", "float64")
        assert np.isfinite(batch.samples).all()
        gain_phase = (
            np.zeros(len(batch), np.int64) if batch.gain_phase is None else batch.gain_phase
        )
        for name, column in Keys(batch.cell, gain_phase).columns().items():
            getattr(out, name).extend(column.to_pylist())
        fault = np.zeros(len(batch), np.uint8) if batch.fault is None else batch.fault
        assert not batch.samples[fault != 0].any()
        out.samples += batch.samples.tolist()
        out.fault += [FAULTS[code - 1] if code else None for code in fault]
        out.no_key += batch.no_key
        for name, column in (batch.extras or {}).items():
            column = column.cast(pa.int64()) if name == "timestamp" else column
            out.extras.setdefault(name, []).extend(column.to_pylist())
    return out


def read(*paths, skip_bad_files=False, **options):
    files = list_files([str(path) for path in paths])
    work = plan(files, ReadOptions(**options), skip_bad_files=skip_bad_files)
    out = gather(batch for piece in work.pieces for batch in read_range(piece, work.options))
    out.plan = work
    return out


def assert_standard(events):
    assert (events.cell_id, events.samples) == (IDS, SAMPLES)
    assert not any(events.fault)
    assert events.no_key == 0
