"""A Kafka topic of JSON, Avro or Protobuf messages.

Partitions are assigned rather than subscribed to, and nothing is committed: the offsets are in the
position, so they are saved together with the rows that they stand for.
"""

from __future__ import annotations

import re
import threading
from collections.abc import Generator, Iterator
from typing import Any

from .._base import Cursor, Position, SourceError
from .._cursor_source import wrong_source_type
from .._extras import require
from .._objects._item_source import ItemSource
from .._objects._items import CAPACITY, Item, weight
from .._options import Options
from .._prefetch import prefetched
from ._kafka_settings import Settings

_ADDRESS = re.compile(r"kafka://([\w.:,\[\]-]+)/([\w.-]+)/?", re.ASCII | re.IGNORECASE)


class KafkaSource(ItemSource):
    """Every partition of one topic, from its earliest message or from the saved offsets.

    Its cursor also has the ids of the `topic` and its cluster, as far as the broker tells them.
    """

    source_type = "kafka"
    live = True

    def __init__(self, address: str, options: Options) -> None:
        match = _ADDRESS.fullmatch(address)
        if match is None:
            raise SourceError(
                "A Kafka address is kafka://HOST:PORT/TOPIC. Pass credentials with --kafka-option."
            )
        require("kafka", "Reading Kafka", "confluent_kafka")
        super().__init__(address, options)
        self._servers, self._topic = match.groups()
        self._settings = Settings(self._servers, options)
        self._ids: dict[str, str] = {}

    def position(self, rows: int | None = None) -> Position:
        position = super().position(rows)
        return position | {"cursor": position["cursor"] | {"topic": dict(self._ids)}}

    def resume_from(self, saved: Cursor | None) -> Cursor:
        if saved is None:
            raise wrong_source_type(self.name)
        for partition in saved.get("offsets", {}):
            if (topic := partition.rpartition("[")[0]) != self._topic:
                raise SourceError(f"its offsets are of the topic {topic!r}, not {self._topic!r}.")
        self._ids = dict(saved.get("topic", {}))
        return saved

    def item_groups(self, start: Cursor) -> Generator[list[Any], None, None]:
        from ._kafka_client import Client

        offsets = {int(key[len(self._topic) + 1 : -1]): at for key, at in start.get("offsets", {}).items()}

        def produce(stop: threading.Event) -> Iterator[Any]:
            return Client(self._topic, self._settings, self.options, offsets, self._ids, stop).items()

        return prefetched(produce, CAPACITY, lambda item: weight(item) if isinstance(item, Item) else 0)
