"""``ofcal watch`` on a real Kafka broker. ``./run_local.sh kafka`` adds SIGKILL and a batch run."""

import json
import time

import pytest
from support.streaming import EPOCH, watching

from ofcal.pipeline.cli import run
from ofcal.pipeline.kafka.topic import Topic, messages_of, send
from ofcal.pipeline.state.folder import State
from ofcal.schemas.errors import InputError

kafka = pytest.importorskip("confluent_kafka")

from confluent_kafka.admin import NewPartitions  # noqa: E402

from ofcal.pipeline.kafka import topic_feed  # noqa: E402
from ofcal.pipeline.kafka.broker import PASSWORD, USER, Broker  # noqa: E402

pytestmark = pytest.mark.server

FIRST, SECOND = "20240101T000000Z", "20240101T000100Z"


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Broker(tmp_path_factory.mktemp("broker")) as running:
        yield running


@pytest.fixture
def topic(broker, site):
    """A new topic of three partitions, which the site's jobs follow."""
    site.inbox = broker.new_topic(site.root.name, 3)
    return Topic.of(site.inbox)


def messages(site, count, at=EPOCH):
    """Return messages of 200 rows each."""
    return [next(messages_of(site.table(50, at=at))) for _ in range(count)]


def until(condition):
    """Wait for the broker to show a change that it has agreed to."""
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def partitions_of(broker, topic):
    found = broker.admin().list_topics(timeout=10).topics.get(topic.name)
    return len(found.partitions) if found else 0


@pytest.mark.parametrize("one_pass", [False, True])
def test_events_count_once_through_small_batches_and_deaths(site, topic, monkeypatch, one_pass):
    def die(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(topic_feed, "BATCH_BYTES", 1)
    send(topic, messages(site, 40, [EPOCH, EPOCH + 60]))
    with watching(site, one_pass=one_pass, refine=0) as turn:
        turn(60)
    send(topic, messages(site, 5))
    with (
        pytest.raises(KeyboardInterrupt),
        monkeypatch.context() as patch,
        watching(site, one_pass=one_pass, refine=0) as turn,
    ):
        patch.setattr(State, "commit", die)
        turn(61)
    with watching(site, one_pass=one_pass, refine=0) as turn:
        turn(62)
        assert turn(120) == {FIRST: 5000, SECOND: 4000}
    offsets = json.loads((site.state / "state.json").read_text())["topic"]["offsets"]
    assert offsets == {"0": 16, "1": 15, "2": 14}


def test_bad_messages_are_reported_and_cost_no_good_one(site, topic):
    good = messages(site, 5)
    timeless = next(messages_of(site.table(50)))
    send(topic, [*good[:3], b"hello", good[0][:-30], timeless, *good[3:]])
    with watching(site, one_pass=True, refine=0) as turn:
        turn(0)
        assert turn(60) == {FIRST: 1000}
    status = site.json("watch.json")
    reasons = [status["passed_over"][f"{topic}/{number} offset 1"] for number in range(3)]
    assert "neither Parquet" in reasons[0] and "damaged" in reasons[1]
    assert "no column timestamp" in reasons[2] and status["counts"]["bad_messages"] == 3


def test_new_partitions_lost_offsets_and_a_new_topic_are_reported(site, topic, broker, caplog):
    admin = broker.admin()
    send(topic, messages(site, 3))
    with watching(site, refine=0) as turn:
        turn(0)
    admin.create_partitions([NewPartitions(topic.name, 4)])[topic.name].result()
    until(lambda: partitions_of(broker, topic) == 4)
    send(topic, messages(site, 12))
    for answer in admin.delete_records([kafka.TopicPartition(topic.name, 1, 3)]).values():
        answer.result()
    with watching(site, refine=0) as turn:
        turn(1)
        assert turn(60) == {FIRST: 200 * (3 + 12 - 2)}
        assert "has the new partition 3" in caplog.text
        status = site.json("watch.json")
        assert "longer retention" in status["passed_over"][f"{topic}/1 offsets 1 to 2"]
        assert status["counts"]["lost_messages"] == 2

        admin.delete_topics([topic.name])[topic.name].result()
        until(lambda: not partitions_of(broker, topic))
        broker.new_topic(topic.name, 2)
        send(topic, messages(site, 20))
        until(lambda: turn(61) == {FIRST: 200 * 33})
        assert "deleted and made again" in caplog.text


def test_an_aborted_transaction_is_not_counted(site, topic):
    producer = topic.client(kafka.Producer, {}, {"transactional.id": "test"})
    producer.init_transactions(60)
    for end in (producer.commit_transaction, producer.abort_transaction):
        producer.begin_transaction()
        producer.produce(topic.name, messages(site, 1)[0], partition=0)
        producer.flush()
        end()
    with watching(site, refine=0) as turn:
        until(lambda: turn(0) == {} and site.json("watch.json")["counts"]["rows_read"])
        assert turn(60) == {FIRST: 200}


def test_a_password_comes_from_a_file_and_goes_nowhere(site, topic, broker, monkeypatch, capsys):
    site.inbox = site.inbox.replace(f":{broker.port}/", f":{broker.port_with_password}/")
    lines = f"security.protocol=SASL_PLAINTEXT\nsasl.mechanism=PLAIN\nsasl.username={USER}\n"
    job = {"size": None, "lateness": 0, "job": {"kafka_config": str(site.root / "kafka")}}

    (site.root / "kafka").write_text(f"{lines}sasl.password=wrong\n")
    with monkeypatch.context() as patch:
        patch.setattr(topic_feed, "TIMEOUT", 3.0)
        with pytest.raises(InputError, match="Authentication failed"), watching(site, **job):
            pass

    (site.root / "kafka").write_text(f"{lines}sasl.password = {PASSWORD}\n")
    size = ["--cells=4", "--events=200", "--run=7", f"--kafka-config={site.root}/kafka"]
    assert run(["simulate", "-o", str(site.root / "data"), "--topic", site.inbox, *size]) == 0
    with watching(site, refine=0, **job) as turn:
        assert turn(0) == {"run-0000000007": 800}
    written = [path for folder in (site.out, site.state) for path in folder.rglob("*.json")]
    assert PASSWORD not in "".join([*capsys.readouterr(), *(p.read_text() for p in written)])


def test_a_state_keeps_to_its_topic(site, topic, broker):
    send(topic, messages(site, 1))
    with watching(site, refine=0) as turn:
        turn(0)
    (site.root / "folder").mkdir()
    for source, words in ((site.root / "folder", "from a topic"), (f"{topic}x", "from the topic")):
        site.inbox = source
        with pytest.raises(InputError, match=words), watching(site, refine=0):
            pass
    site.state = site.root / "another"
    with pytest.raises(InputError, match="Unknown topic"), watching(site, refine=0):
        pass
