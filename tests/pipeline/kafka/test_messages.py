"""Messages, topics and settings, without a broker."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import column
from support.reading import gather

from ofcal.pipeline.cli import run
from ofcal.pipeline.kafka import spool, topic
from ofcal.schemas.errors import InputError
from ofcal.schemas.events.batch import ReadOptions
from ofcal.schemas.events.plan import plan, read_range


def as_ipc(table, new=pa.ipc.new_stream):
    with new(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def test_messages_of_every_kind_come_out_of_the_spool_as_they_went_in(site, monkeypatch):
    monkeypatch.setattr(topic, "MESSAGE_BYTES", 2000)
    monkeypatch.setattr(spool, "_JOINED_BYTES", 5000)
    events = site.table(150)
    coded = events.set_column(0, "cell_id", events["cell_id"].cast(pa.string()).dictionary_encode())
    messages = [*topic.messages_of(events[:400]), as_ipc(events[400:500], pa.ipc.new_file)]
    messages += [as_ipc(coded[500:550]), as_ipc(coded[550:].take([*range(50)]))]
    held = spool.Spool(site.inbox)
    for offset, message in enumerate(messages, 7):
        held.add("kafka://a/b/0", offset, 0, spool.events_in(message, ReadOptions()))
    portions = held.close()
    edges = [(portion.start, portion.stop) for portion in portions]
    assert [start for start, _ in edges] == [7, *(stop for _, stop in edges[:-1])]
    assert edges[-1] == (5 + len(messages), 7 + len(messages))
    work = plan([portion.file for portion in portions], ReadOptions())
    found = gather(batch for piece in work.pieces for batch in read_range(piece, work.options))
    assert found.samples == column(events, "samples").tolist()
    assert found.cell_id == column(events, "cell_id").tolist()


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (None, "is empty"),
        (b'{"cell_id": 1}', "neither Parquet nor Arrow"),
        (as_ipc(pa.table({"cell_id": [1], "adc_counts_": [5]})), "no column samples"),
        (as_ipc(pa.table({"cell_id": ["left"], "samples": [[1, 2, 3, 4, 5]]})), "left"),
    ],
    ids=["empty", "foreign", "column", "value"],
)
def test_a_message_without_events_says_why(message, words):
    with pytest.raises(InputError, match=words):
        spool.events_in(message, ReadOptions())


def test_a_message_that_would_fill_the_memory_is_not_decoded(site, monkeypatch):
    monkeypatch.setattr(spool, "_MOST_VALUES", 1000)
    pq.write_table(site.table(), sink := pa.BufferOutputStream())
    with pytest.raises(InputError, match="smaller messages"):
        spool.events_in(sink.getvalue().to_pybytes(), ReadOptions())


def test_bad_usage_shows_no_password_and_writes_nothing(site, capsys):
    pytest.importorskip("confluent_kafka")
    (settings := site.root / "kafka.properties").write_text("# mine\nsasl.password hunter2\n")
    for source, more, words in [
        ("kafka://me:hunter2@127.0.0.1:9092/events", (), "goes in the file"),
        ("kafka://127.0.0.1:9092", (), "kafka://HOST:PORT/TOPIC"),
        ("kafka://127.0.0.1:9092/events", ("--kafka-config", settings), "line 2 is not"),
        (site.inbox, ("--kafka-config", settings), "is for a topic"),
    ]:
        site.inbox = source
        assert run(site.words("watch", *more)) == 2
        said = capsys.readouterr().err
        assert words in said and "hunter2" not in said
    assert not site.state.exists() and not site.out.exists()
