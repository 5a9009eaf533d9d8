"""A Kafka topic by its URL, the settings of its clients, and sending events to it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from importlib.util import find_spec
from itertools import cycle
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ...schemas.errors import InputError, OfcalError

SCHEME = "kafka://"
#: Seconds to wait for a broker's answer.
TIMEOUT = 10.0
#: The columns of one message, before compression. A broker takes 1 MB unless told otherwise.
MESSAGE_BYTES = 900_000

_BROKER = r"(?:[\w.-]+|\[[0-9a-fA-F:]+\])(?::\d{1,5})?"
_URL = re.compile(rf"{SCHEME}({_BROKER}(?:,{_BROKER})*)/([A-Za-z0-9._-]{{1,249}})/?")
#: The client neither reports on itself to the broker, nor writes to standard error.
_DEFAULTS = {"client.id": "ofcal", "enable.metrics.push": False, "log_level": 0}


def is_topic(url: str) -> bool:
    return url.startswith(SCHEME)


@dataclass
class Topic:
    """A topic, and how to reach it.

    Attributes
    ----------
    settings
        The user's own, which may hold a password and so are never shown or stored.
    complaint
        The last reason that a client gave for not reaching a broker.
    """

    brokers: str
    name: str
    settings: dict[str, str] = field(default_factory=dict, repr=False)
    complaint: str = ""

    @classmethod
    def of(cls, url: str, settings_file: str | None = None) -> Topic:
        if (found := _URL.fullmatch(url)) is None:
            raise InputError(  # The URL is not shown, since a password may be what is wrong in it.
                "A topic is named as kafka://HOST:PORT/TOPIC, with commas between several brokers. "
                "A user name or password goes in the file of --kafka-config."
            )
        if find_spec("confluent_kafka") is None:
            raise InputError("Kafka needs a package that is missing: pip install 'ofcal[kafka]'")
        return cls(found[1], found[2], {} if settings_file is None else _settings(settings_file))

    def __str__(self) -> str:
        return f"{SCHEME}{self.brokers}/{self.name}"

    def client(self, kind: Any, usual: dict[str, Any], needed: dict[str, Any]) -> Any:
        """Make a client. The user's settings replace those that are `usual`, but not `needed`."""
        from confluent_kafka import KafkaError, KafkaException

        def note(error: Any) -> None:
            if error.code() != KafkaError._ALL_BROKERS_DOWN:
                self.complaint = error.str()

        needed = needed | {"bootstrap.servers": self.brokers, "error_cb": note}
        try:
            return kind(_DEFAULTS | usual | self.settings | needed)
        except (KafkaException, TypeError, ValueError) as error:
            raise InputError(
                f"--kafka-config: {reason_of(error)}. The names are those of librdkafka, such as "
                "security.protocol, sasl.mechanism, sasl.username, sasl.password and "
                "ssl.ca.location."
            ) from None


def reason_of(error: Exception) -> str:
    """Return the words of the client's exception."""
    cause = error.args[0]
    return str(cause.str() if hasattr(cause, "str") else cause).rstrip(".")


def messages_of(events: pa.Table) -> Iterator[bytes]:
    """Cut events into Parquet files that are small enough for a broker."""
    rows = max(MESSAGE_BYTES * len(events) // max(events.nbytes, 1), 1)
    for start in range(0, len(events), rows):
        sink = pa.BufferOutputStream()
        pq.write_table(
            events.slice(start, rows), sink, compression="zstd", write_page_checksum=True
        )
        yield sink.getvalue().to_pybytes()


def send(topic: Topic, messages: Iterable[bytes]) -> int:
    """Send messages to each partition in turn, and return their number once all have arrived."""
    from confluent_kafka import KafkaException, Producer

    usual = {"message.timeout.ms": 60_000, "queue.buffering.max.kbytes": 65_536}
    producer = topic.client(Producer, usual, {"enable.idempotence": True})
    outcomes: list[Any] = []
    try:
        found = producer.list_topics(topic.name, TIMEOUT).topics[topic.name]
        if found.error is not None:
            raise KafkaException(found.error)
        for message, partition in zip(messages, cycle(sorted(found.partitions))):
            while not _queued(producer, topic, message, partition, outcomes):
                producer.poll(0.1)
            if any(outcomes):
                break
        producer.flush()
        if failure := next(filter(None, outcomes), None):
            raise KafkaException(failure)
    except KafkaException as error:
        producer.poll(0)
        raise OfcalError(
            f"{topic} took {outcomes.count(None):,} messages, and no more: {reason_of(error)}. "
            f"Check the address and --kafka-config, and that the topic exists. {topic.complaint}"
        ) from None
    return len(outcomes)


def _queued(producer: Any, topic: Topic, message: bytes, partition: int, outcomes: list) -> bool:
    """Hand a message to the client, unless its queue is full. An error or None is its outcome."""
    try:
        producer.produce(
            topic.name, message, partition=partition, on_delivery=lambda e, _: outcomes.append(e)
        )
    except BufferError:
        return False
    return True


def _settings(path: str) -> dict[str, str]:
    try:
        lines = Path(path).read_text(encoding="utf-8-sig").splitlines()
    except (OSError, UnicodeError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
        raise InputError(
            f"--kafka-config {path} cannot be read: {cause}. Check the name."
        ) from None
    settings = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        if line and not line.startswith("#"):
            if (found := re.fullmatch(r"([a-z0-9._]+)\s*=\s*(.*)", line)) is None:
                raise InputError(
                    f"--kafka-config {path}: line {number} is not of the form NAME=VALUE, as in "
                    "security.protocol=SASL_SSL."
                )
            settings[found[1]] = found[2]
    return settings
