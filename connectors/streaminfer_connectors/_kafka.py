"""A Kafka topic of JSON messages.

Partitions are assigned rather than subscribed to, and nothing is committed: the offsets are in the
position, so they are saved together with the rows that they stand for.
"""

from __future__ import annotations

import logging
import re
import threading
import time
from collections.abc import Generator, Iterator
from typing import Any

from ._base import HEARTBEAT, Notice, SourceError
from ._item_source import ItemSource
from ._items import CAPACITY, Item, message_of, weight
from ._names import suggestion
from ._options import Options
from ._placed import Cursor, foreign
from ._prefetch import gathered

CONNECT_SECONDS = 10.0
_REFRESH_SECONDS = 10.0
_ADDRESS = re.compile(r"kafka://([\w.:,\[\]-]+)/([\w.-]+)/?", re.ASCII | re.IGNORECASE)
_DEFAULTS = {
    "group.id": "streaminfer",
    "client.id": "streaminfer",
    "queued.max.messages.kbytes": 16384,
    "fetch.queue.backoff.ms": 10,
    "reconnect.backoff.max.ms": 2000,
}
_FIXED = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "error",
    "allow.auto.create.topics": False,
}
_HARMLESS = re.compile(r"(security\.protocol|sasl\.mechanisms?|.*\.(ms|bytes|kbytes|location))")

# The client's own log would go to standard error, settings and all.
_SILENT = logging.Logger("streaminfer.kafka", logging.CRITICAL + 1)


class KafkaSource(ItemSource):
    """Every partition of one topic, from its earliest message or from the saved offsets."""

    family = "kafka"
    live = True

    def __init__(self, address: str, options: Options) -> None:
        match = _ADDRESS.fullmatch(address)
        if match is None:
            raise SourceError(
                "A Kafka address is kafka://HOST:PORT/TOPIC. Pass credentials and settings with --kafka-option."
            )
        super().__init__(address, options)
        try:
            import confluent_kafka
        except ImportError:
            raise SourceError(
                'Reading Kafka needs the kafka extra: pip install "streaminfer[kafka]".'
            ) from None
        self._kafka: Any = confluent_kafka
        self._servers, self._topic = match.groups()
        self._settings = dict(options.kafka_options)
        reset = str(self._settings.get("auto.offset.reset", "earliest"))
        self._from_end = reset in ("latest", "largest", "end")
        if str(self._settings.get("enable.auto.commit", "false")).lower() not in ("false", "0"):
            raise SourceError("enable.auto.commit must stay off: offsets are saved in the checkpoint.")
        self._errors: list[Any] = []

    def _resume(self, saved: Cursor | None) -> Cursor:
        if saved is None:
            raise foreign(self.name)
        for partition in saved.get("offsets", {}):
            if (topic := partition.rpartition("[")[0]) != self._topic:
                raise SourceError(f"its offsets are of the topic {topic!r}, not {self._topic!r}.")
        return saved

    def _groups(self, start: Cursor) -> Generator[list[Any], None, None]:
        offsets = {
            int(key[len(self._topic) + 1 : -1]): offset for key, offset in start.get("offsets", {}).items()
        }
        return gathered(
            lambda stop: self._consume(offsets, stop),
            CAPACITY,
            lambda item: weight(item) if isinstance(item, Item) else 0,
        )

    def _consume(self, offsets: dict[int, int], stop: threading.Event) -> Iterator[Any]:
        """Runs on a thread, which owns the client. `offsets` has the next of each partition."""
        settings = _DEFAULTS | {"logger": _SILENT} | self._settings | _FIXED
        settings |= {"bootstrap.servers": self._servers, "error_cb": self._errors.append}
        settings["enable.partition.eof"] = self.options.stop_at_end
        try:
            consumer = self._kafka.Consumer(settings)
        except (self._kafka.KafkaException, TypeError, ValueError) as error:
            raise SourceError(f"The Kafka client refuses its settings: {self._describe(error)}.") from None
        try:
            ranges = self._connect(consumer, stop)
            if gone := offsets.keys() - ranges.keys() if ranges else None:
                raise SourceError(f"{self.name} has been replaced: it no longer has partition {min(gone)}.")
            yield from self._assign(consumer, ranges, offsets, self._from_end and not offsets)
            ends = {partition: high for partition, (_, high) in ranges.items()}
            yield from self._poll(consumer, offsets, ends, stop)
        except self._kafka.KafkaException as error:
            raise SourceError(f"{self.name}: {self._describe(error)}.") from None
        finally:
            consumer.close()

    def _connect(self, consumer: Any, stop: threading.Event) -> dict[int, tuple[int, int]]:
        deadline, wait = time.monotonic() + CONNECT_SECONDS, 0.5
        while not stop.is_set():
            try:
                return self._ranges(consumer, wait)
            except self._kafka.KafkaException as error:
                consumer.poll(HEARTBEAT)
                causes = [cause for cause in self._errors if cause.name() != "_ALL_BROKERS_DOWN"] or [error]
                refused = any(cause.name() == "_AUTHENTICATION" for cause in self._errors)
                wait = min(2 * wait, deadline - time.monotonic())
                if refused or wait < HEARTBEAT:
                    what = (
                        "refused the credentials"
                        if refused
                        else f"did not answer within {CONNECT_SECONDS:g} s"
                    )
                    raise SourceError(
                        f"The Kafka broker at {self._servers} {what}: {self._describe(causes[-1])}."
                    ) from None
        return {}

    def _ranges(self, consumer: Any, wait: float, known: Any = ()) -> dict[int, tuple[int, int]]:
        """The first and the next offset of each partition that is not among those `known`."""
        topic = consumer.list_topics(self._topic, timeout=wait).topics[self._topic]
        if topic.error is not None and topic.error.name() in ("UNKNOWN_TOPIC_OR_PART", "_UNKNOWN_TOPIC"):
            near = suggestion(self._topic, list(consumer.list_topics(timeout=wait).topics))
            raise SourceError(f"The Kafka broker at {self._servers} has no topic {self._topic!r}.{near}")
        if topic.error is not None or not topic.partitions:
            raise self._kafka.KafkaException(topic.error or "the topic has no partitions")
        ranges = {}
        for number in sorted(topic.partitions.keys() - set(known)):
            found = consumer.get_watermark_offsets(
                self._kafka.TopicPartition(self._topic, number), timeout=max(wait, 2)
            )
            if found is None:
                raise self._kafka.KafkaException(f"partition {number} does not answer")
            ranges[number] = found
        return ranges

    def _assign(
        self,
        consumer: Any,
        ranges: dict[int, tuple[int, int]],
        offsets: dict[int, int],
        from_end: bool = False,
    ) -> Iterator[Any]:
        for number, (low, high) in ranges.items():
            offset = offsets.setdefault(number, high if from_end else low)
            if offset > high:
                raise SourceError(
                    f"{self.name} has been replaced or has lost messages: partition {number} was read up to "
                    f"offset {offset:,}, but now ends at {high:,}."
                )
            if offset < low:
                yield Notice(
                    f"{self._topic}[{number}] dropped offsets {offset:,} to {low - 1:,} before they were read."
                )
                offsets[number] = low
        yield {f"{self._topic}[{number}]": offset for number, offset in offsets.items()}
        consumer.incremental_assign([self._kafka.TopicPartition(self._topic, n, offsets[n]) for n in ranges])

    def _poll(
        self, consumer: Any, offsets: dict[int, int], ends: dict[int, int], stop: threading.Event
    ) -> Iterator[Any]:
        """Messages, for ever or up to `ends`. A broker that goes away is waited for."""
        finite = self.options.stop_at_end
        unfinished = {number for number, end in ends.items() if offsets[number] < end}
        assigned, refresh, away = set(ends), time.monotonic() + _REFRESH_SECONDS, False
        self._errors.clear()
        while not stop.is_set() and (unfinished or not finite):
            for message in consumer.consume(2000, HEARTBEAT / 2):
                number, error = message.partition(), message.error()
                if error is None:
                    if away:
                        away = False
                        yield Notice(f"The Kafka broker at {self._servers} is back.")
                    if not finite or message.offset() < ends[number]:
                        offsets[number] = message.offset() + 1
                        yield message_of(message)
                    if message.offset() + 1 >= ends.get(number, 0):
                        unfinished.discard(number)
                elif error.name() == "_PARTITION_EOF":
                    unfinished.discard(number)
                elif error.name() in ("_AUTO_OFFSET_RESET", "OFFSET_OUT_OF_RANGE") and number in assigned:
                    consumer.incremental_unassign([self._kafka.TopicPartition(self._topic, number)])
                    assigned.discard(number)
                    refresh = 0.0
                else:
                    self._errors.append(error)
            while self._errors:
                error = self._errors.pop(0)
                if (
                    error.fatal()
                    or "AUTHORIZATION" in error.name()
                    or error.name() in ("_BAD_COMPRESSION", "_NOT_IMPLEMENTED")
                ):
                    raise self._kafka.KafkaException(error)
                if not away and error.name() not in ("_TRANSPORT", "_TIMED_OUT"):
                    away = True
                    yield Notice(f"Waiting for the Kafka broker at {self._servers}: {self._describe(error)}.")
            if time.monotonic() >= refresh:
                try:
                    ranges = self._ranges(consumer, 1.0, assigned)
                except self._kafka.KafkaException:
                    ranges = {}
                if ranges := {
                    number: found for number, found in ranges.items() if number in ends or not finite
                }:
                    yield from self._assign(consumer, ranges, offsets)
                    assigned.update(ranges)
                refresh = time.monotonic() + (_REFRESH_SECONDS if assigned >= offsets.keys() else 1.0)

    def _describe(self, error: Any) -> str:
        """What the client says, without the value of any setting that may be a secret."""
        if isinstance(error, Exception) and error.args:
            error = error.args[0]
        text = error.str() if hasattr(error, "str") else str(error)
        values = (str(value) for key, value in self._settings.items() if not _HARMLESS.fullmatch(key))
        for value in sorted(filter(None, values), key=len, reverse=True):
            whole = re.escape(value) if len(value) > 5 else rf"(?<![\w.]){re.escape(value)}(?![\w.])"
            text = re.sub(whole, "***", text)
        return re.sub(r" \(after \d+ms in state .*\)$", "", text).rstrip(".")
