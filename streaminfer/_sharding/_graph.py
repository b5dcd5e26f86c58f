"""The passes of one fit, as graphs of tasks for Dask's scheduler."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import distributed
from dask import delayed

from streaminfer._model import M, Model, core_of, seeded
from streaminfer._sharding._tasks import Part, Reading, fit_shard, merge_parts
from streaminfer.errors import StreamInferError

_PILOT_ROWS = 50_000


def _merged(tasks: list[Any]) -> Any:
    """A tree of merges. It is fixed beforehand, so the result does not depend on which worker is first."""
    while len(tasks) > 1:
        pairs = zip(tasks[::2], tasks[1::2], strict=False)
        tasks = [*itertools.starmap(delayed(merge_parts), pairs), *tasks[len(tasks) // 2 * 2 :]]
    return tasks[0]


class Run:
    """The passes of one fit over its shards, which are Dask's delayed objects."""

    def __init__(
        self,
        client: Any,
        shards: list[Any],
        y: str | None,
        where: str | None,
        options: dict[str, Any],
        passes: int,
        progress: Callable[[int, int], object] | None,
    ) -> None:
        self.client = client
        self.shards = shards
        self.y, self.where = y, where
        self.options = options
        self.progress = progress or (lambda done, total: None)
        self.done = 0
        self.total = passes * len(shards)

    def start(self, empty: M, earlier: M) -> M:
        """The empty model that every shard starts from. Least squares needs no starting estimate."""
        if (len(self.shards) == 1 and not earlier.n) or not core_of(empty).needs_pilot:
            return empty
        pilot, used = earlier, 0
        needs = core_of(empty).needs
        while pilot.n < _PILOT_ROWS and used < len(self.shards):
            if needs and needs.knots_from_rows:
                # One model reads shard after shard, so that its knots are those of a single stream.
                (task,) = self._tasks(pilot, self.shards[used : used + 1], used, _PILOT_ROWS)
                pilot, used = self._compute(task, []).model, used + 1
                continue
            # The first shard, and then as many again as have been read.
            wanted = self.shards[used : 2 * used + 1]
            tasks = self._tasks(empty, wanted, used, _PILOT_ROWS - pilot.n)
            pilot = pilot.merge(self._compute(_merged(tasks), []).model)
            used += len(wanted)
        return seeded(pilot)

    def all_shards(self, empty: M) -> Part[M]:
        tasks = self._tasks(empty, self.shards)
        self.total = max(self.total, self.done + len(tasks))
        return self._compute(_merged(tasks), tasks)

    def _tasks(
        self, empty: Model, shards: list[Any], first: int = 0, most_rows: int | None = None
    ) -> list[Any]:
        reading = delayed(Reading(empty, self.y, self.where, self.options), traverse=False)
        return [
            delayed(fit_shard)(reading, shard, number, most_rows)
            for number, shard in enumerate(shards, first)
        ]

    def _compute(self, root: Any, leaves: list[Any]) -> Part[Any]:
        result, *futures = self.client.compute([root, *leaves])
        try:
            self.progress(self.done, self.total)
            for future in distributed.as_completed(futures, loop=self.client.loop):
                if future.status != "finished":
                    future.result()
                if future.key != result.key:
                    future.release()  # Or the shard's model would stay in memory after its merge.
                self.done += 1
                self.progress(self.done, self.total)
            return result.result()
        except distributed.KilledWorker as error:
            raise StreamInferError(
                "A shard killed every worker that tried it, most likely for lack of memory."
            ) from error
        except distributed.client.FutureCancelledError as error:
            raise StreamInferError(f"The cluster dropped the job: {error}") from error
        finally:
            # After a failure, this makes the scheduler drop the tasks that are left.
            for future in (result, *futures):
                future.release()
