"""The join of predictions with labels that come in other rows, earlier or later.

Each id is remembered as a waiting prediction, a waiting label, or *done*: both have come, and any further row
with that id is a repeat. The entries lie in a few runs, each with a sorted index. A block looks its ids up in
every run, and adds a run of its own. Runs join as they grow, so no block has to copy them all.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaminfer._block import Array
from streaminfer._keyed._keys import grouped
from streaminfer._records import record
from streaminfer.features._rows import Rows, joined

GONE, PREDICTION, LABEL, DONE = range(4)


@record("waiting-run", since=2)
class Run:
    rows: Rows
    """In order of arrival. Their roles include the `id`, and when they `arrived`."""
    status: Array
    keys: Array
    """The ids, sorted: `keys[i]` is that of `rows[order[i]]`."""
    order: Array

    @staticmethod
    def of(rows: Rows, status: Array) -> Run:
        keys = _role(rows, "id")
        order = grouped(keys).order
        return Run(rows, status, keys[order], order)


class Limits(NamedTuple):
    most: int
    """The most predictions that wait, and likewise the most labels, and the most ids kept as done."""
    age: float | None
    """In the units of `arrived`."""


@record("waiting", since=2)
class Waiting:
    runs: tuple[Run, ...] = ()
    expired_predictions: int = 0
    expired_labels: int = 0
    repeated: int = 0
    doubled: int = 0
    """The ids that were done on both sides of a merge."""

    def count(self, status: int) -> int:
        return sum(int(np.count_nonzero(run.status == status)) for run in self.runs)

    def join(self, rows: Rows, limits: Limits) -> tuple[Waiting, Rows, Array, Array]:
        """Take rows that have an id, and a prediction or a label or both.

        Returns what waits after them; the pairs that they complete, in order; the row that completed each
        pair; and the rows that brought a new prediction. The first prediction and label of an id count.
        """
        groups = grouped(_role(rows, "id"))
        count, found, status, waited = len(rows), *self._find(groups.keys)
        # Each id's prediction and label as places in `both`. What has not come is at `absent`.
        both, absent = joined([rows, *waited]), count + len(groups.keys)
        earlier = np.full(len(status), absent)
        earlier[np.concatenate([np.zeros(0, dtype=np.intp), *(ids for ids, _ in found)])] = np.arange(
            count, len(both)
        )

        def first(values: Array, kind: int) -> Array:
            places = np.where(np.isnan(values[groups.order]), absent, groups.order)
            new = np.minimum.reduceat(places, groups.bounds[:-1])
            return np.where(status == kind, earlier, np.where(status == DONE, absent, new))

        prediction, label = first(rows.numbers[0], PREDICTION), first(rows.y, LABEL)
        useful = np.zeros(absent + 1, dtype=bool)
        useful[prediction] = useful[label] = True
        whole = (prediction < absent) & (label < absent)
        ends = np.maximum(*(np.where(side < count, side, -1) for side in (prediction, label)))

        complete = np.flatnonzero(whole)
        complete = complete[np.argsort(ends[complete])]
        if limits.age is not None:
            arrived = _role(both, "arrived")
            late = np.abs(arrived[prediction[complete]] - arrived[label[complete]]) > limits.age
            complete = complete[~late]
        too_late = int(whole.sum()) - len(complete)
        pairs = replace(both[prediction[complete]], y=both.y[label[complete]])

        runs = []
        for run, (ids, places) in zip(self.runs, found, strict=True):
            if whole[ids].any():
                run = replace(run, status=run.status.copy())
                run.status[places[whole[ids]]] = DONE
            runs.append(run)
        new = np.flatnonzero(status == GONE)
        new = new[np.argsort(np.minimum(prediction, label)[new])]
        if len(new):
            kinds = np.where(whole, DONE, np.where(prediction < absent, PREDICTION, LABEL)).astype(np.int8)
            runs.append(Run.of(both[np.minimum(prediction, label)[new]], kinds[new]))
        after = Waiting(
            tuple(runs),
            self.expired_predictions + too_late,
            self.expired_labels + too_late,
            self.repeated + count - int(useful[:count].sum()),
            self.doubled,
        )
        now = float(np.fmax.reduce(_role(rows, "arrived")))
        return after._within(limits, now), pairs, ends[complete], np.sort(prediction[prediction < count])

    def peek(self, key: int) -> tuple[int, float, float]:
        """The status of one id, and the first prediction and the label of its row."""
        for run in self.runs:
            at = run.keys.searchsorted(key)
            if at < len(run.keys) and run.keys[at] == key and run.status[place := run.order[at]] != GONE:
                return int(run.status[place]), run.rows.numbers[0][place], run.rows.y[place]
        return GONE, np.nan, np.nan

    def merge(self, other: Waiting, shift: float, limits: Limits) -> tuple[Waiting, Rows | None]:
        """With the entries of `other`, which arrived `shift` later than they say, and the pairs they make."""
        both, pairs, done, doubled = self, None, [], self.doubled + other.doubled
        if other.runs:
            rows = joined([run.rows for run in other.runs])
            rows = replace(rows, others={**(rows.others or {}), "arrived": _role(rows, "arrived") + shift})
            status = np.concatenate([run.status for run in other.runs])
            if len(waiting := np.flatnonzero((status == PREDICTION) | (status == LABEL))):
                both, pairs, _, _ = self.join(rows[waiting], limits)
            if len(places := np.flatnonzero(status == DONE)):
                groups = grouped(_role(rows, "id")[places])
                mine = both._find(groups.keys)[1]
                doubled += int(np.count_nonzero(mine == DONE))
                places = np.sort(places[groups.order[groups.bounds[:-1]]][mine == GONE])
                done = [Run.of(rows[places], status[places])] if len(places) else []
        both = Waiting(
            (*both.runs, *done),
            both.expired_predictions + other.expired_predictions,
            both.expired_labels + other.expired_labels,
            both.repeated + other.repeated,
            doubled,
        )
        return both._within(limits, -np.inf), pairs

    def _find(self, keys: Array) -> tuple[list[tuple[Array, Array]], Array, list[Rows]]:
        """For each run, which of `keys` wait in it and where; each key's status; and the rows that wait."""
        found, status = [], np.zeros(len(keys), dtype=np.int8)
        for run in self.runs:
            at = np.searchsorted(run.keys, keys).clip(max=len(run.keys) - 1)
            ids = np.flatnonzero(run.keys[at] == keys)
            places = run.order[at[ids]]
            kinds = run.status[places]
            status[ids[kinds != GONE]] = kinds[kinds != GONE]
            waits = (kinds == PREDICTION) | (kinds == LABEL)
            found.append((ids[waits], places[waits]))
        return found, status, [run.rows[places] for run, (_, places) in zip(self.runs, found, strict=True)]

    def _within(self, limits: Limits, now: float) -> Waiting:
        """Without the entries that are too old or too many, the oldest first."""
        statuses, lost = [run.status for run in self.runs], {}
        for kind in (PREDICTION, LABEL, DONE):
            total = self.count(kind)
            lost[kind] = 0
            for k, run in enumerate(self.runs):
                arrived = _role(run.rows, "arrived")
                aged = limits.age is not None and kind != DONE and np.fmin.reduce(arrived) < now - limits.age
                if (excess := total - lost[kind] - limits.most) > 0 or aged:
                    places = np.flatnonzero(run.status == kind)
                    drop = np.arange(len(places)) < excess
                    if limits.age is not None and aged:
                        drop |= arrived[places] < now - limits.age
                    statuses[k] = statuses[k].copy()
                    statuses[k][places[drop]] = GONE
                    lost[kind] += int(drop.sum())
        runs = [replace(run, status=status) for run, status in zip(self.runs, statuses, strict=True)]
        return Waiting(
            _compacted(runs, limits.most),
            self.expired_predictions + lost[PREDICTION],
            self.expired_labels + lost[LABEL],
            self.repeated,
            self.doubled,
        )


def _compacted(runs: list[Run], limit: int) -> tuple[Run, ...]:
    """Neighbours of like size join, up to half the limit, and a run that is mostly gone is rewritten."""
    kept: list[Run] = []
    for run in runs:
        parts, size = [run], np.count_nonzero(run.status)
        while kept and (before := np.count_nonzero(kept[-1].status)) <= min(2 * size, limit // 2 - size):
            parts, size = [kept.pop(), *parts], size + before
        if size and (len(parts) > 1 or 2 * size < len(run.status)):
            rows = joined([part.rows[np.flatnonzero(part.status)] for part in parts])
            run = Run.of(rows, np.concatenate([part.status[part.status != GONE] for part in parts]))
        if size:
            kept.append(run)
    return tuple(kept)


def _role(rows: Rows, name: str) -> Array:
    assert rows.others is not None
    return rows.others[name]
