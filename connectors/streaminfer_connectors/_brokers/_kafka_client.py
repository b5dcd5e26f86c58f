"""The consumer of one topic. One thread makes it, uses it and closes it."""

from __future__ import annotations

import contextlib
import math
import re
import threading
import time
from collections.abc import Iterator
from typing import Any

from confluent_kafka import OFFSET_INVALID, Consumer, KafkaException, TopicPartition

from .._base import HEARTBEAT, Notice, SourceError, SourceWarning
from .._options import Options
from .._values._names import suggestion
from . import _kafka_settings
from ._decoding import Decoder
from ._kafka_settings import Settings, StoppedError
from ._topic_identity import TopicIdentity

_REFRESH_SECONDS = 10.0
_RETRY_SECONDS = 1.0
_HOPELESS = re.compile(r".*AUTHORIZATION.*|_BAD_COMPRESSION|_NOT_IMPLEMENTED")
# librdkafka looks up the group's coordinator even if it joins no group. Reading goes on without it.
_OF_THE_GROUP = re.compile(r"GROUP_AUTHORIZATION_FAILED|.*COORDINATOR.*")

Ranges = dict[int, tuple[int, int]]


class Client:
    """Reads a topic from `offsets`, the next of each partition, until `stop` is set.

    `ids` are those that the topic must have, and gain those that it turns out to have.

    Some brokers, asked for a partition's end, give the start of its last batch. So where the end matters,
    it is taken from their answers to fetches instead.
    """

    def __init__(
        self,
        topic: str,
        settings: Settings,
        options: Options,
        offsets: dict[int, int],
        ids: dict[str, str],
        stop: threading.Event,
    ) -> None:
        self._broker = f"Kafka broker at {settings.consumer['bootstrap.servers']}"
        self._topic, self._offsets, self._stop = topic, offsets, stop
        self._reset, self._describe, self._finite = settings.reset, settings.describe, options.stop_at_end
        self._identity = TopicIdentity(topic, ids, settings)
        self._decoder = Decoder(topic, settings, options, stop)
        self._errors: list[Any] = []
        self._assigned: set[int] = set()
        self._refused: set[int] = set()
        self._past_end: set[int] = set()
        self._next_refresh = 0.0
        self._away = False
        own = {"error_cb": self._errors.append, "enable.partition.eof": self._finite}
        try:
            self._consumer: Any = Consumer(settings.consumer | own)
        except (KafkaException, TypeError, ValueError) as error:
            raise SourceError(f"The Kafka client refuses its settings: {self._describe(error)}.") from None

    def items(self) -> Iterator[Any]:
        """What `ItemSource.item_groups` takes. A broker that goes away is waited for."""
        try:
            if not (ranges := self._connect()):
                return
            if gone := self._offsets.keys() - ranges.keys():
                raise SourceError(
                    f"The topic {self._topic!r} has been replaced: it has no partition {min(gone)}."
                )
            if not self._offsets and self._reset == "latest":
                self._offsets.update({number: high for number, (_, high) in ranges.items()})
            yield from self._assign(ranges)
            self._errors.clear()
            ends = dict.fromkeys(ranges, math.inf)
            while not self._stop.is_set() and (ends or not self._finite):
                yield from self._messages(ends)
                yield from self._troubles()
                if time.monotonic() >= self._next_refresh:
                    yield from self._refresh()
            if not self._stop.is_set():
                with contextlib.suppress(KafkaException):
                    self._ranges(1.0)  # The topic may have been replaced since the last look.
        except StoppedError:
            return
        except KafkaException as error:
            raise SourceError(f"The {self._broker}: {self._describe(error)}.") from None
        finally:
            self._consumer.close()
            self._identity.close()
            self._decoder.close()

    def _connect(self) -> Ranges:
        patience = _kafka_settings.CONNECT_SECONDS
        deadline, wait = time.monotonic() + patience, 0.5
        while not self._stop.is_set():
            try:
                return self._ranges(wait)
            except KafkaException as error:
                self._consumer.poll(HEARTBEAT)
                causes = [cause for cause in self._errors if cause.name() != "_ALL_BROKERS_DOWN"] or [error]
                refused = any(cause.name() == "_AUTHENTICATION" for cause in self._errors)
                wait = min(2 * wait, deadline - time.monotonic())
                if refused or wait < HEARTBEAT:
                    what = "refused the login" if refused else f"did not answer within {patience:g} s"
                    raise SourceError(f"The {self._broker} {what}: {self._describe(causes[-1])}.") from None
        return {}

    def _ranges(self, wait: float) -> Ranges:
        """The first and the next offset of each partition that is not assigned."""
        metadata = self._consumer.list_topics(self._topic, timeout=wait)
        topic = metadata.topics[self._topic]
        if (
            topic.error
            and topic.error.name() in ("UNKNOWN_TOPIC_OR_PART", "_UNKNOWN_TOPIC")
            and not self._assigned
        ):
            near = suggestion(self._topic, list(self._consumer.list_topics(timeout=wait).topics))
            raise SourceError(f"The {self._broker} has no topic {self._topic!r}.{near}")
        if topic.error and topic.error.name() == "TOPIC_AUTHORIZATION_FAILED":
            raise SourceError(f"The {self._broker} does not let this user describe and read {self._topic!r}.")
        if topic.error or not topic.partitions:
            raise KafkaException(topic.error or "the topic has no partitions")
        self._identity.check(metadata, max(wait, 2))
        ranges = {}
        for number in sorted(topic.partitions.keys() - self._assigned):
            ranges[number] = self._consumer.get_watermark_offsets(
                self._partition(number), timeout=max(wait, 2)
            )
            if ranges[number] is None:
                raise KafkaException(f"partition {number} does not answer")
        return ranges

    def _partition(self, number: int, offset: int = OFFSET_INVALID) -> Any:
        return TopicPartition(self._topic, number, offset)

    def _fetched_end(self, number: int) -> float:
        high = self._consumer.get_watermark_offsets(self._partition(number), cached=True)[1]
        return high if high >= 0 else math.inf

    def _assign(self, ranges: Ranges) -> Iterator[Any]:
        for number, (low, high) in ranges.items():
            offset = self._offsets.setdefault(number, low)
            if offset > high and number in self._refused:
                raise self._replaced(number, high)
            if offset < low:
                lost = (
                    f"{self._topic}[{number}] dropped offsets {offset:,} to {low - 1:,} before they were read"
                )
                if self._reset == "error":
                    raise SourceError(f"{lost}, and auto.offset.reset is error.")
                yield SourceWarning.of("lost", f"{lost}.")
                self._offsets[number] = low
        yield {f"{self._topic}[{number}]": offset for number, offset in self._offsets.items()}
        self._consumer.incremental_assign([self._partition(n, self._offsets[n]) for n in ranges])
        self._assigned.update(ranges)
        self._refused.difference_update(ranges)
        self._next_refresh = time.monotonic() + _RETRY_SECONDS

    def _replaced(self, number: int, end: float) -> SourceError:
        return SourceError(
            f"The topic {self._topic!r} has been replaced or has lost messages: partition {number} was read "
            f"up to offset {self._offsets[number]:,}, but now ends at {end:,}."
        )

    def _messages(self, ends: dict[int, float]) -> Iterator[Any]:
        """One poll's messages. A partition leaves `ends` once it has been read to where it first ended."""
        for message in self._consumer.consume(2000, HEARTBEAT / 2):
            number, error = message.partition(), message.error()
            if error is None:
                if self._away:
                    self._away = False
                    yield Notice(f"The {self._broker} is back.")
                self._offsets[number] = message.offset() + 1
                yield from self._decoder.items(message)
                if ends.get(number) == math.inf:
                    ends[number] = self._fetched_end(number)
                if self._offsets[number] >= ends.get(number, math.inf):
                    del ends[number]
            elif error.name() == "_PARTITION_EOF":
                ends.pop(number, None)
            elif error.name() in ("_AUTO_OFFSET_RESET", "OFFSET_OUT_OF_RANGE") and number in self._assigned:
                self._consumer.incremental_unassign([self._partition(number)])
                self._assigned.discard(number)
                self._refused.add(number)
                self._next_refresh = 0.0
            else:
                self._errors.append(error)

    def _troubles(self) -> Iterator[Notice]:
        while self._errors:
            error = self._errors.pop(0)
            if _OF_THE_GROUP.fullmatch(error.name()):
                continue
            if error.fatal() or _HOPELESS.fullmatch(error.name()):
                raise KafkaException(error)
            # One dropped connection is routine; the client says when all are down.
            if not self._away and error.name() not in ("_TRANSPORT", "_TIMED_OUT"):
                self._away = True
                yield Notice(f"Waiting for the {self._broker}: {self._describe(error)}.")

    def _refresh(self) -> Iterator[Any]:
        """Take up new partitions and refused ones, and notice one that ends before what has been read."""
        # A new leader may briefly know less than the old one did, so it takes two looks.
        past_end = {number for number in self._assigned if self._offsets[number] > self._fetched_end(number)}
        if twice := past_end & self._past_end:
            raise self._replaced(min(twice), self._fetched_end(min(twice)))
        self._past_end = past_end
        try:
            ranges = self._ranges(1.0)
        except KafkaException:
            ranges = {}
        if ranges:
            yield from self._assign(ranges)
        unsettled = ranges or past_end or self._refused
        self._next_refresh = time.monotonic() + (_RETRY_SECONDS if unsettled else _REFRESH_SECONDS)
