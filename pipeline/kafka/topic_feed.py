"""A Kafka topic as the feed of a watch. The position of a partition is its next offset.

Offsets are stored in the state, by the commit that stores the events, and not with the broker.
The job joins no consumer group: it reads every partition itself.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Collection, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)

# The library documents this name here, but does not list it for type checkers.
from confluent_kafka.admin import AdminClient, OffsetSpec  # type: ignore[attr-defined]

from ...filtering.sums.blocks import usable_cores
from ...schemas.errors import BadFileError, InputError
from ...schemas.events.batch import ReadOptions
from ...schemas.parsing.blame import blame
from ...schemas.storage.work_folders import work_folder
from ..state.folder import RECORD, State, reading
from ..state.positions import Portion
from ..streaming.feed import MOST_LISTED, OutageError, Status
from .spool import Spool, events_in
from .topic import TIMEOUT, Topic, is_topic, reason_of

log = logging.getLogger(__name__)

#: A batch ends at this many bytes of events on the disk, or this many files.
BATCH_BYTES, BATCH_FILES = 512 << 20, 2000
#: Messages that are decoded at a time.
_AT_ONCE = 16
#: These bound what the client fetches ahead, and let it go on as soon as there is room again.
_USUAL = {
    "group.id": "ofcal",
    "queued.max.messages.kbytes": 32_768,
    "fetch.max.bytes": 16 << 20,
    "max.partition.fetch.bytes": 4 << 20,
    "fetch.queue.backoff.ms": 10,
}
_NEEDED = {
    "enable.auto.commit": False,
    "auto.offset.reset": "error",
    "enable.partition.eof": True,
    "isolation.level": "read_committed",
    "allow.auto.create.topics": False,
}


@contextmanager
def open_topic_feed(
    topic: Topic, options: ReadOptions, state: State, status: Status
) -> Iterator[TopicFeed]:
    with (
        work_folder(str(state.folder), str(state.folder)) as folder,
        closing(topic.client(Consumer, _USUAL, _NEEDED)) as consumer,
        ThreadPoolExecutor(usable_cores()) as pool,
    ):
        feed = TopicFeed(topic, options, status, consumer, pool, Path(folder))
        feed.restore(state)
        yield feed


class TopicFeed:
    """A `Feed` of all the partitions of a topic."""

    def __init__(
        self,
        topic: Topic,
        options: ReadOptions,
        status: Status,
        consumer: Any,
        pool: Executor,
        folder: Path,
    ) -> None:
        self._topic, self._options, self._status = topic, options, status
        self._consumer, self._pool, self._folder = consumer, pool, folder
        self._admin = topic.client(AdminClient, {}, {})
        #: The broker's id of the topic, which tells it from an earlier one of the same name.
        self._id: str | None = None
        #: Of each partition, the first offset that is not counted, and the first not fetched.
        self._counted: dict[int, int] = {}
        self._fetched: dict[int, int] = {}

    def restore(self, state: State) -> None:
        """Take the state's offsets. A job that has none must reach the topic to begin at all."""
        if (stored := state.record.get("topic")) is None:
            try:
                self._look()
            except OutageError as error:
                raise InputError(str(error)) from None
            return
        with reading(state.folder / RECORD):
            name, self._id = stored["name"], stored["id"]
            self._counted = {int(number): offset for number, offset in stored["offsets"].items()}
        if name != self._topic.name:
            raise InputError(
                f"{state.folder} was made from the topic {name}. Give that, or a new --state."
            )

    def batches(self, now: float) -> Iterator[list[Portion]]:
        ends = self._look()
        starts = {number: at for number, at in self._counted.items() if at <= ends.get(number, -1)}
        if self._fetched != starts:
            self._fetched = starts
            self._consumer.assign([TopicPartition(self._topic.name, *at) for at in starts.items()])
        while self._is_behind(ends):
            spool = Spool(self._folder)
            try:
                problem = self._fill(spool, ends)
                yield spool.close()
            finally:
                spool.discard()
            # Each portion has been entered or put off, and messages between them passed over.
            self._counted |= self._fetched
            self._status.changed = True
            if problem:
                self._fetched = {}
                raise OutageError(self._unreachable(problem))

    def confirm(self, portion: Portion) -> None:
        """Do nothing, since a message never changes."""

    def enter(self, portion: Portion, one_channel: Collection[str]) -> None:
        self._counted[int(portion.name.rpartition("/")[2])] = portion.stop
        self._status.changed = True

    def put_off(self, portion: Portion, error: InputError, now: float) -> None:
        reason = error.message if isinstance(error, BadFileError) else str(error)
        reason = reason.removeprefix(f"{portion.file.path}: ")
        self._pass_over(portion.name, range(portion.start, portion.stop), "bad_messages", reason)

    def forget(self, before: float) -> None:
        """Do nothing, since offsets take no more room as time goes by."""

    def stored(self) -> tuple[dict[str, Any], Collection[str]]:
        # Until an event has been counted, a restart with mended options reads all messages again.
        if not self._status.counts["rows_read"]:
            return {"topic": None}, ()
        offsets = {str(number): offset for number, offset in self._counted.items()}
        return {"topic": {"name": self._topic.name, "id": self._id, "offsets": offsets}}, ()

    def _look(self) -> dict[int, int]:
        """Return the end of each partition, having moved positions that the topic no longer has."""
        topic, name = self._topic, self._topic.name
        try:
            asked = self._admin.describe_topics(TopicCollection([name]), request_timeout=TIMEOUT)
            found = asked[name].result()
            numbers = [partition.id for partition in found.partitions]
            firsts = self._offsets(numbers, OffsetSpec.earliest())
            ends = self._offsets(numbers, OffsetSpec.latest())
        except KafkaException as error:
            raise OutageError(self._unreachable(reason_of(error))) from None
        topic.complaint, identity = "", str(found.topic_id)
        if self._id not in (None, identity):
            log.warning(
                "%s is not the topic that was read before: it was deleted and made again, or this "
                "is another cluster. All its messages are counted as new.",
                topic,
            )
            self._counted, self._fetched = {}, {}
        is_first, self._id = not self._counted, identity
        for number in numbers:
            if not is_first and number not in self._counted:
                log.warning(
                    "%s has the new partition %d, which is read from its start", topic, number
                )
                self._status.changed = True
            offset = self._counted.get(number, firsts[number] if is_first else 0)
            self._counted[number] = self._within(number, offset, firsts[number], ends[number])
        return ends

    def _offsets(self, numbers: list[int], which: Any) -> dict[int, int]:
        wanted = {TopicPartition(self._topic.name, number): which for number in numbers}
        asked = self._admin.list_offsets(
            wanted, isolation_level=IsolationLevel.READ_COMMITTED, request_timeout=TIMEOUT
        )
        return {partition.partition: answer.result().offset for partition, answer in asked.items()}

    def _within(self, number: int, offset: int, first: int, end: int) -> int:
        """Return the offset from which a partition can be read, and report a gap before it."""
        partition = f"{self._topic}/{number}"
        if offset < first:
            reason = (
                "the broker deleted them before they were read. Give the topic a longer retention "
                "than this job is ever stopped or behind."
            )
            self._pass_over(partition, range(offset, first), "lost_messages", reason)
            return first
        if offset > end:
            # A new leader may briefly give an old end, and going back would count events twice.
            self._status.pass_over(
                partition,
                f"it ends before offset {offset}, up to which it was counted, so the broker has "
                "lost messages. Reading goes on from that offset; a new --state reads all.",
            )
        return offset

    def _is_behind(self, ends: dict[int, int]) -> bool:
        return any(offset < ends[number] for number, offset in self._fetched.items())

    def _fill(self, spool: Spool, ends: dict[int, int]) -> str | None:
        """Fetch messages until the ends or a full batch. Return why not, if neither is reached."""
        heard = time.monotonic()
        while (
            self._is_behind(ends)
            and spool.bytes < BATCH_BYTES
            and len(spool.portions) < BATCH_FILES
        ):
            messages = self._consumer.consume(_AT_ONCE, 0.02)
            if messages:
                heard = time.monotonic()
            elif time.monotonic() > heard + TIMEOUT:
                return "it sends no messages"
            for message, events in zip(
                messages, self._pool.map(self._decode, messages), strict=True
            ):
                number, offset, error = message.partition(), message.offset(), message.error()
                if error is not None and error.code() != KafkaError._PARTITION_EOF:
                    return error.str()
                if offset < self._fetched[number]:
                    continue
                # The end of a partition has the offset of the next message.
                self._fetched[number] = offset + (error is None)
                partition = f"{self._topic}/{number}"
                if isinstance(events, str):
                    self._pass_over(partition, range(offset, offset + 1), "bad_messages", events)
                elif events is not None and len(events):
                    spool.add(partition, offset, max(message.timestamp()[1], 0), events)
        return None

    def _decode(self, message: Any) -> pa.Table | str | None:
        """Return the events of a message, or why it has none; None if it is only a notice."""
        if message.error() is not None:
            return None
        try:
            with blame(self._topic.name):
                return events_in(message.value(), self._options)
        except BadFileError as error:
            return error.message

    def _pass_over(self, partition: str, offsets: range, count: str, reason: str) -> None:
        where = f"offsets {offsets[0]} to {offsets[-1]}" if offsets[1:] else f"offset {offsets[0]}"
        status, name = self._status, f"{partition} {where}"
        if name not in status.passed_over:  # After a crash it is met again.
            status.counts[count] += len(offsets)
        status.pass_over(name, reason)
        for old in list(filter(is_topic, status.passed_over))[:-MOST_LISTED]:
            del status.passed_over[old]

    def _unreachable(self, reason: str) -> str:
        self._admin.poll(0)
        # The client's words end with how long it tried, which would make each complaint a new one.
        detail = self._topic.complaint.partition(" (after ")[0]
        return (
            f"{self._topic} cannot be read: {reason}{f' ({detail})' * bool(detail)}. Check the "
            "address and --kafka-config, and that the topic exists."
        )
