"""`CalibrateWindows` under a `TestStream`, which sets the watermark by hand."""

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing import test_stream
from apache_beam.testing.util import assert_that
from apache_beam.transforms.window import TimestampedValue
from support import calibrate, column

from ofcal.filtering import Settings
from ofcal.schemas import conditions_from_table
from ofcal.schemas.events.batch import EventBatch, ReadOptions
from ofcal.schemas.events.window_store import ChunkWriter, WindowChunk
from ofcal.transforms.windows import CalibrateWindows


@pytest.mark.parametrize("settings", [{}, {"flat": True}], ids=str)
def test_windows_fire_on_time_and_again_for_late_data(site, settings):
    tables, parts = {}, {}
    for name in ("a", "b", "next", "late", "too late"):
        tables[name] = table = site.table(200, pileup=0.05)
        writer = ChunkWriter(site.root / f"{name}.parquet")
        writer.write(0, EventBatch(column(table, "cell_id"), None, column(table, "samples")))
        writer.close()
        parts[name] = WindowChunk(0, str(writer.path), (0,), len(table), source=name)

    def at(**times):
        return [TimestampedValue(parts[n.replace("_", " ")], t) for n, t in times.items()]

    stream = (
        test_stream.TestStream()
        .add_elements(at(a=1, next=12))
        .advance_watermark_to(9)
        .add_elements(at(b=5))
        .advance_watermark_to(11)
        .add_elements(at(late=3))
        .advance_watermark_to(16)
        .add_elements(at(too_late=4))
        .advance_watermark_to_infinity()
    )
    table = site.simulated.conditions()
    expected = {
        (start, names): calibrate([tables[name] for name in names], table, **settings)
        for start, names in [(0, ("a", "b")), (0, ("a", "b", "late")), (10, ("next",))]
    }

    def label(pane, window=beam.DoFn.WindowParam):
        names = tuple(sorted(part.source for part in pane.chunks))
        return (int(window.start), names), pane.outcome

    def check(panes):
        assert sorted(key for key, _ in panes) == sorted(expected)
        for key, result in panes:
            assert result.counts == expected[key].counts
            shapes = column(result, "shape"), column(expected[key], "shape")
            np.testing.assert_allclose(*shapes, atol=1e-10)

    conditions = conditions_from_table(table).with_length(5)
    windows = CalibrateWindows(conditions, Settings(**settings), ReadOptions(n_samples=5), 10, 5)
    with beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"])) as pipeline:
        assert_that(pipeline | stream | windows | beam.Map(label), check)
