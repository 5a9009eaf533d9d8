import runpy
import threading
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow.parquet as pq
import pytest
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.util import assert_that
from numpy.testing import assert_allclose
from support import Simulated, calibrate, column, table_of

from ofcal.filtering import Settings
from ofcal.schemas import InputError, conditions_from_table
from ofcal.transforms import Calibrate, ReadEvents
from ofcal.transforms.bundle.event_cache import EventCache
from ofcal.transforms.bundle.threads import share_out


def pipeline():
    return beam.Pipeline("FnApiRunner", PipelineOptions([]))


def test_the_example_pipeline(tmp_path):
    sim = Simulated(3, 2000, pileup=0.1)
    pq.write_table(sim.events, tmp_path / "events.parquet", row_group_size=1000)
    pq.write_table(sim.conditions(), tmp_path / "conditions.parquet")
    example = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/own_pipeline.py"))
    example["main"](*(str(tmp_path / n) for n in ("events.parquet", "conditions.parquet", "out")))
    written = np.loadtxt(tmp_path / "out", usecols=range(2, 7))
    assert_allclose(written, column(sim.calibrate(threshold=4), "ofc_a"), rtol=1e-10)


def test_arrow_batches_in_and_the_cut_flow_in_counters():
    sim = Simulated(3, 1000, empty=0.3, rounding=False)
    sim.samples[:5, 2] = np.inf
    expected = sim.calibrate(refine=0, saturation=3800)
    shape = column(expected, "shape")

    def check(results):
        (result,) = results
        np.testing.assert_allclose(result.constants["shape"].to_pylist(), shape, rtol=1e-12)

    job = pipeline()
    step = Calibrate(conditions_from_table(sim.conditions()), Settings(refine=0, saturation=3800))
    assert_that(job | beam.Create([sim.events[:1000], sim.events[1000:]]) | step, check)
    found = job.run().metrics().query(MetricsFilter().with_namespace("ofcal"))["counters"]
    counters, counts = {c.key.metric.name: c.result for c in found}, expected.counts
    for name in ("rows_read", "not_finite", "saturated"):
        assert counters[name] == counts[name] > 0
    assert counters["selected"] == counts["used"]
    assert counters["not_selected"] == counts["below_threshold"]


def test_records_of_another_length_are_refused(tmp_path):
    sim = Simulated(1, 200)
    pq.write_table(table_of(cell_id=sim.cell, samples=sim.samples[:, :4]), tmp_path / "e.parquet")
    job = pipeline()
    events = job | ReadEvents(str(tmp_path))
    _ = events | Calibrate(conditions_from_table(sim.conditions()), Settings(refine=0))
    with pytest.raises(Exception, match="have 4 samples, but the conditions are for 5"):
        job.run()


def test_ids_that_name_events_are_refused():
    rows = 2_020_000
    events = table_of(cell_id=np.arange(rows), samples=np.zeros((rows, 5), np.int16))
    with pytest.raises(InputError, match="name a cell and not an event"):
        calibrate(events, Simulated(1, 1).conditions())


def test_threads_share_even_a_single_source_and_pass_errors_on():
    both, seen = threading.Barrier(2, timeout=30), []
    share_out([iter(range(1, 7))], lambda thread, item: (both.wait(), seen.append(item)), 2)
    assert sorted(seen) == [1, 2, 3, 4, 5, 6]
    with pytest.raises(ZeroDivisionError):
        share_out([iter(range(-50, 50))] * 3, lambda _, item: 1 / item, 3)


def test_the_spill_keeps_everything_or_nothing():
    parts = [
        (np.arange(3), None, np.ones((3, 5), np.int16)),
        (np.arange(2), np.arange(2), np.full((2, 5), 0.1)),
    ]
    roomy, tight = EventCache(), EventCache(room=100)
    for cache in (roomy, tight):
        for part in parts:
            cache.keep(*part)
    assert tight.chunks() is None
    for chunk, (cell, gain_phase, samples) in zip(roomy.chunks(), parts, strict=True):
        batch = roomy.read(chunk)
        assert np.array_equal(batch.cell, cell)
        assert np.array_equal(batch.gain_phase, gain_phase)
        assert np.array_equal(batch.samples, samples)
    roomy.close()


def test_a_damaged_file_is_refused_as_the_pipeline_is_built(tmp_path):
    (tmp_path / "run.parquet").write_bytes(b"PAR1 and no more")
    with pytest.raises(InputError, match=r"run\.parquet"):
        _ = beam.Pipeline() | ReadEvents(str(tmp_path))
