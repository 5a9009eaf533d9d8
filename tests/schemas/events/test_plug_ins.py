"""A format from another package, installed as pip would leave it."""

import pyarrow as pa
import pyarrow.feather
import pytest
from support.reading import IDS, SAMPLES, assert_standard, read

from ofcal.schemas.errors import BadFileError
from ofcal.schemas.events import sources

MODULE = """
import pyarrow as pa
from ofcal.schemas.events.decode import decode, record_lengths
from ofcal.schemas.events.layout import layout_of
from ofcal.schemas.events.sources import FilePlan

def recognises(source):
    return source.read_at(6, 0) == b"ARROW1"

def plan(source, path, options):
    file = pa.ipc.open_file(source)
    first, layout = file.get_batch(0), layout_of(file.schema, options, path)
    ranges = [(i, i + 1, len(first)) for i in range(file.num_record_batches)]
    return FilePlan(layout, ranges, record_lengths(first, layout))

def read(source, piece, options):
    data = pa.ipc.open_file(source).get_batch(piece.start)
    yield decode(data, layout_of(data.schema, options, piece.path), options)
"""


def test_a_plug_in_reads_what_is_otherwise_refused(tmp_path, monkeypatch, request):
    pa.feather.write_feather(pa.table({"cell_id": IDS, "samples": SAMPLES}), tmp_path / "e")
    with pytest.raises(BadFileError, match=r"Feather.*does not read"):
        read(tmp_path / "e")

    (tmp_path / "feather_events.py").write_text(MODULE)
    (info := tmp_path / "feather_events-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: feather-events\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[ofcal.event_sources]\nfeather = feather_events\n")
    monkeypatch.syspath_prepend(tmp_path)
    sources._plug_ins.cache_clear()
    request.addfinalizer(sources._plug_ins.cache_clear)
    events = read(tmp_path / "e")
    assert_standard(events)
    assert events.plan.pieces[0].format == "feather"
