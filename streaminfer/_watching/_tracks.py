"""Sums with the rows that wait for their next block, and the forgetting of both."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from streaminfer._records import record
from streaminfer._watching._plan import Plan
from streaminfer._watching._seen import Seen
from streaminfer.features._rows import Rows, joined

STAMP = "stamp"
"""The role by which a row fades: its prediction's time or number, NaN if that time is wild."""
BLOCK = 16_384
_MOST_PARTS = 16
_LEAST_WEIGHT, _OLDEST = 1e-100, -300.0


class Sums(Protocol):
    def add(self, rows: Rows, plan: Plan, seen: Seen) -> Self: ...

    def decay(self, factor: float) -> Self: ...


S = TypeVar("S", bound=Sums)


@record("monitor-track", since=2)
class Track(Generic[S]):
    sums: S
    done: int = 0
    """The rows in `sums`."""
    pending: tuple[Rows, ...] = ()
    now: float = -np.inf
    """The stamp at which a row has its whole weight in `sums`."""

    @property
    def n(self) -> int:
        return self.done + sum(map(len, self.pending))

    def pushed(self, plan: Plan, seen: Seen, rows: Rows) -> Track[S]:
        track, (blocks, pending) = self, cut(self.pending, rows, BLOCK)
        for block in blocks:
            track = track._with_block(plan, seen, block)
        return replace(track, pending=pending)

    def closed(self, plan: Plan, seen: Seen) -> Track[S]:
        return self._with_block(plan, seen, joined(self.pending)) if self.pending else self

    def beside(self, other: Track[S], plan: Plan) -> tuple[Track[S], Track[S]]:
        """Both, faded to the later of their stamps."""
        now = max(self.now, other.now)
        return self._faded(now, plan), other._faded(now, plan)

    def _faded(self, now: float, plan: Plan) -> Track[S]:
        if plan.setup.half_life is None or now == -np.inf:
            return self
        factor = 2.0 ** max((self.now - now) / plan.setup.half_life, _OLDEST)
        return replace(self, sums=self.sums.decay(factor), now=now)

    def _with_block(self, plan: Plan, seen: Seen, rows: Rows) -> Track[S]:
        track, count = self, len(rows)
        if plan.setup.half_life is not None:
            stamps = (rows.others or {})[STAMP]
            track = self._faded(float(np.fmax.reduce(stamps, initial=self.now)), plan)
            shares = np.nan_to_num(np.exp2((stamps - track.now) / plan.setup.half_life))
            rows = replace(rows, weight=shares if rows.weight is None else shares * rows.weight)
        if rows.weight is not None and rows.weight.min() < _LEAST_WEIGHT:
            rows = rows[np.flatnonzero(rows.weight >= _LEAST_WEIGHT)]
        sums = track.sums.add(rows, plan, seen) if len(rows) else track.sums
        return Track(sums, self.done + count, (), track.now)


def cut(pending: tuple[Rows, ...], rows: Rows, size: int) -> tuple[Iterator[Rows], tuple[Rows, ...]]:
    """The whole blocks of `size` rows that `pending` and `rows` make, and a copy of what is left."""
    first = max(size - sum(map(len, pending)), 0)
    if len(rows) < first:
        kept = pending if len(pending) < _MOST_PARTS else ()
        return iter(()), (*kept, joined([*pending[len(kept) :], rows])) if len(rows) else pending
    end = len(rows) - (len(rows) - first) % size

    def blocks() -> Iterator[Rows]:
        yield joined([*pending, rows[:first]])
        for start in range(first, end, size):
            yield joined([rows[start : start + size]])

    return blocks(), (joined([rows[end:]]),) if end < len(rows) else ()
