"""What the workers run. Each task is a pure function, so Dask may repeat it after losing a worker."""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Generator, Sequence
from typing import Any, Generic

from streaminfer._model import M, Model
from streaminfer._running._feed import Feeder, take_notices
from streaminfer._running._where import condition_of
from streaminfer.errors import DataError
from streaminfer_connectors import open_source
from streaminfer_connectors._shards import Shard

_MOST_NOTICES = 20


class Part(Generic[M]):
    """A model of some shards, with the first few distinct things that their sources had to say."""

    def __init__(self, model: M, notices: Sequence[str] = ()) -> None:
        self.model = model
        self.notices = list(notices)

    def note(self, message: str) -> None:
        if len(self.notices) < _MOST_NOTICES and message not in self.notices:
            self.notices.append(message)


class Reading:
    """How every shard is read, and the empty model that learns it."""

    def __init__(self, model: Model, y: str | None, where: str | None, options: dict[str, Any]) -> None:
        import cloudpickle

        # As bytes, since the threads of one worker share their tasks' arguments.
        self.model = cloudpickle.dumps(model)
        self.y, self.where = y, where
        self.options = options

    def learn(self, part: Part, piece: Any) -> Generator[None, None, None]:
        """Teach `piece` to the part's model, pausing after each batch."""
        with piece.open() if isinstance(piece, Shard) else open_source(piece, **self.options) as source:
            feeder = Feeder(source, self.y, self.options.get("on_error") == "skip", condition_of(self.where))
            for batch in source:
                notices = source.notices()
                take_notices(notices, part.model, part.note)
                if len(batch):
                    feeder.learn(part.model, batch, 0, len(batch), part.note, notices)
                yield
            take_notices(source.notices(), part.model, part.note)


def fit_shard(reading: Reading, shard: Any, number: int, most_rows: int | None = None) -> Part:
    """Learn a list of pieces of files, or partition `number` of a data frame; stop after `most_rows`."""
    part = Part(pickle.loads(reading.model))
    try:
        for piece in shard if isinstance(shard, list) else [shard]:
            with contextlib.closing(reading.learn(part, piece)) as batches:
                for _ in batches:
                    if most_rows is not None and part.model.n >= most_rows:
                        return part
    except DataError as error:
        if isinstance(shard, list):
            raise
        raise DataError(f"Partition {number}: {error}") from None
    return part


def merge_parts(left: Part[M], right: Part[M]) -> Part[M]:
    both = Part(left.model.merge(right.model), left.notices)
    for message in right.notices:
        both.note(message)
    return both
