"""`Calibrate` beside the command, and in one pass over windowed and unbounded collections."""

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing import test_stream
from apache_beam.transforms import trigger
from apache_beam.transforms.window import FixedWindows, Sessions, TimestampedValue
from support import calibrate, column
from support.streaming import Site, constants, counts

from ofcal.filtering import Settings
from ofcal.pipeline.running.side_channel import LocalExchange
from ofcal.schemas import InputError, conditions_from_table, read_conditions
from ofcal.transforms import Calibrate, ReadEvents

AGAIN_IF_LATE = {
    "trigger": trigger.AfterWatermark(late=trigger.AfterCount(1)),
    "accumulation_mode": trigger.AccumulationMode.ACCUMULATING,
    "allowed_lateness": 5,
}


def results(source, step, streaming=False):
    """Return the results of a pipeline by (the start of their window, their rows)."""
    exchange = LocalExchange.offer(None)

    def note(result, window=beam.DoFn.WindowParam):
        name = max(int(window.start), 0), result.counts["rows_read"]
        exchange.deliver(name, (name, result))

    runner = "BundleBasedDirectRunner" if streaming else "FnApiRunner"
    with beam.Pipeline(runner, PipelineOptions(["--streaming"] * streaming)) as pipeline:
        _ = pipeline | source | step | beam.Map(note)
    return dict(exchange.collect())


def assert_like_the_command(result, folder):
    assert result.counts == counts(folder) and result.counts["used"] > 0
    expected = constants(folder)
    assert sorted(result.constants.column_names) == sorted(expected.column_names)
    np.testing.assert_allclose(column(result, "shape"), column(expected, "shape"), atol=1e-10)
    for name in ("status", "made_with_polarity", "made_with_samples"):
        assert result.constants[name].to_pylist() == expected[name].to_pylist()


@pytest.mark.parametrize("one_pass", [False, True])
def test_a_gain_that_only_the_conditions_have(site, one_pass):
    table = pq.read_table(site.conditions).append_column("gain", pa.array([1] * 4))
    pq.write_table(table, site.conditions)
    events = pq.read_table(site.write("a", 400, pileup=0.05))
    expected = site.at_once("--refine=1", *["--one-pass"] * one_pass)
    step = Calibrate(conditions_from_table(table), Settings(refine=1, one_pass=one_pass))
    source = beam.Create([events]) if one_pass else ReadEvents(str(site.inbox))
    assert_like_the_command(results(source, step)[0, 1600], expected)


def test_there_are_passes_enough_for_the_model(tmp_path):
    site = Site(tmp_path, cells=2)
    for name in "ab":  # So many rows that a first share is not all of them.
        site.write(name, 20_000, arrival=4, nonlinearity=0.02, pileup=0.02)
    expected = site.at_once("--model=auto", "--refine=1")
    step = Calibrate(read_conditions([str(site.conditions)]), Settings(model="auto", refine=1))
    result = results(ReadEvents(str(site.inbox)), step)[0, 80_000]
    assert_like_the_command(result, expected)
    assert result.constants["terms"].to_pylist() == constants(expected)["terms"].to_pylist()
    assert "arrival" in result.constants["terms"][0].as_py()


def test_constants_bring_their_samples_and_polarity(site):
    table = site.table(300)
    pedestal = site.simulated.detector.pedestal[column(table, "cell_id"), None]
    records = np.pad(2 * pedestal - column(table, "samples"), [(0, 0), (2, 0)])
    table = table.set_column(1, "samples", pa.array(list(records)))
    pq.write_table(table, site.inbox / "a.parquet")
    first = site.at_once("--samples=2:7", "--polarity=negative", "--refine=0")
    site.conditions = first.rename(site.root / "first") / "constants.parquet"
    expected = site.at_once("--one-pass")
    step = Calibrate(read_conditions([str(site.conditions)]), Settings(one_pass=True))
    for source in (ReadEvents(str(site.inbox)), beam.Create([table])):
        assert_like_the_command(results(source, step)[0, 1200], expected)


@pytest.mark.parametrize("cold", [True, False], ids=["cold start", "constants"])
def test_a_stream_gives_a_result_for_each_window_and_again_for_late_events(site, cold):
    given = site.simulated.conditions()
    if not cold:
        given = calibrate([site.table(500)], given).constants
    a, b, following, late, too_late = (site.table(n, pileup=0.05) for n in (200, 210, 300, 50, 7))
    stream = (
        test_stream.TestStream()
        .add_elements([TimestampedValue(a, 1)])
        .advance_watermark_to(9)
        .add_elements([TimestampedValue(b, 5)])
        .advance_watermark_to(11)
        .add_elements([TimestampedValue(late, 3)])
        .advance_watermark_to(16)
        .add_elements([TimestampedValue(too_late, 4)])
        .add_elements([TimestampedValue(following, 17)])
        .advance_watermark_to_infinity()
    )
    windows = beam.WindowInto(FixedWindows(10), **AGAIN_IF_LATE)
    step = Calibrate(conditions_from_table(given), Settings(one_pass=True))
    found = results(stream, windows | step, streaming=True)
    assert sorted(found) == [(0, 1640), (0, 1840), (10, 1200)]
    for key, tables in {(0, 1640): [a, b], (10, 1200): [following]}.items():
        expected = calibrate(tables, given, one_pass=True)
        assert found[key].counts == expected.counts
        np.testing.assert_allclose(
            column(found[key], "shape"), column(expected, "shape"), atol=1e-10
        )


@pytest.mark.parametrize(
    ("windows", "one_pass", "words"),
    [
        (beam.WindowInto(FixedWindows(10)), False, "one_pass=True"),
        (beam.Map(str), False, "one_pass=True"),
        (beam.Map(str), True, "never end"),
        (beam.WindowInto(Sessions(10)), True, "fixed or sliding"),
        (beam.WindowInto(FixedWindows(10), allowed_lateness=5), True, "ACCUMULATING"),
    ],
)
def test_collections_that_can_give_no_result_are_refused(site, windows, one_pass, words):
    pipeline = beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"]))
    events = pipeline | test_stream.TestStream().add_elements([0]) | windows
    with pytest.raises(InputError, match=words):
        _ = events | Calibrate(read_conditions([str(site.conditions)]), Settings(one_pass=one_pass))


def test_a_flat_start_needs_no_shape_and_any_other_is_refused(site):
    pq.write_table(site.simulated.conditions(shape=None, derivative=None), site.conditions)
    site.write("a", 300)
    conditions, events = read_conditions(site.conditions), ReadEvents(str(site.inbox))
    result = results(events, Calibrate(conditions, Settings(flat=True, refine=0)))[0, 1200]
    assert_like_the_command(result, site.at_once("--flat", "--refine=0"))
    with pytest.raises(InputError, match=r"conditions.parquet: no row has a shape.*sigma.*--flat"):
        results(ReadEvents(str(site.inbox)), Calibrate(conditions))


def test_the_samples_that_are_read_also_slice_the_conditions(site):
    site.write("a", 300)
    events = ReadEvents(str(site.inbox), samples=slice(1, 5))
    result = results(events, Calibrate(read_conditions(site.conditions), Settings(refine=0)))
    assert_like_the_command(result[0, 1200], site.at_once("--samples=1:5", "--refine=0"))


def test_a_stated_rail_reaches_constants_that_average_their_samples(site):
    """A bin of two samples hides a rail that only one of them reached."""
    table = site.table(300)
    records = np.repeat(column(table, "samples"), 2, axis=1) + np.tile([-300, 300], 5)
    records = records.clip(max=3500)
    pq.write_table(
        table.set_column(1, "samples", pa.array(list(records))), site.inbox / "a.parquet"
    )
    each = np.ones((4, 1), int)
    conditions = site.simulated.conditions(
        record_length=[10] * 4,
        record_polarity=[1] * 4,
        record_edges=each * np.arange(0, 11, 2),
        record_shifts=each * [0, 0],
        record_filter=each * np.ones(5),
    )
    pq.write_table(conditions, site.conditions)
    step = Calibrate(read_conditions(site.conditions), Settings(saturation=3500, refine=0))
    result = results(ReadEvents(str(site.inbox)), step)[0, 1200]
    assert result.counts["saturated"] == (records.max(axis=1) == 3500).sum() > 100
    assert_like_the_command(result, site.at_once("--saturation=3500", "--refine=0"))


def test_noise_events_and_pooling_are_the_same_in_both(site):
    pulses, empty = site.table(60), site.table(100, empty=1)
    table = pa.concat_tables([pulses, empty]).append_column("kind", pa.array([1] * 240 + [2] * 400))
    table = table.set_column(1, "samples", pa.array(list(column(table, "samples") + 6)))
    pq.write_table(table, site.inbox / "a.parquet")
    expected = site.at_once("--noise-select", "kind == 2", "--pool", "--refine=0")
    settings = Settings(noise_select="kind==2", pool=True, refine=0)
    step = Calibrate(read_conditions(site.conditions), settings)
    result = results(ReadEvents(str(site.inbox)), step)[0, 640]
    assert_like_the_command(result, expected)
    np.testing.assert_allclose(column(result, "pedestal_shift"), 6, atol=1)
    assert set(column(result, "status")) == {"pooled"}
